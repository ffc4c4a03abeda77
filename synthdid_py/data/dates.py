"""Read text as dates, in every order of day, month and year that fits all of it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats

ORDERS = ("dmy", "mdy", "ymd")
DOTTED_MONTH = r"^(0?[1-9]|1[0-2])\.(19|20)\d\d$"  # 01.2020, which would pass for a number

# Formats, once punctuation has become one space and months have three letters.
_CLEAR = ["%Y %m %d", "%Y %m", "%m %Y", "%b %Y", "%Y %b", "%d %b %Y", "%b %d %Y", "%Y %b %d"]
_CLEAR += ["%b %y", "%b %d %y"]
_BY_ORDER = {
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%d %b %y"),
    "ymd": ("%y %m %d",),
}
MONTH_NAMES = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:tember|t)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
)
_CLOCK = re.compile(
    r"[t ](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|gmt|[+-]\d\d:?(?:\d\d)?)?$"
)
_NOISE = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b( of)?|[年月日]")


def read_dates(labels: Iterable[str]) -> dict[str, pd.DatetimeIndex]:
    """Return the dates under each order that reads every label. Times are the local clock's."""
    parts = [_split(label.strip().lower()) for label in labels]
    days = pd.Index([day for day, _ in parts], dtype=object)
    clock = pd.to_timedelta([seconds for _, seconds in parts], unit="s")
    clear = _fill(days, np.full(len(days), np.datetime64("NaT", "us")), _CLEAR)
    readings = {}
    for order, forms in _BY_ORDER.items():
        dates = pd.DatetimeIndex(_fill(days, clear.copy(), forms))
        if not dates.hasnans and not _half_converted(days, dates):
            readings[order] = dates + clock
    return readings


def disagreement(readings: dict[str, pd.DatetimeIndex]) -> tuple[int, str] | None:
    """Find a label that the orders read differently, and say what it could be."""
    (order, first), *others = readings.items()
    for other, dates in others:
        for i in np.flatnonzero(first != dates).tolist():
            return i, (
                f"{first[i]:%d %B %Y} (date_order={order!r}) or "
                f"{dates[i]:%d %B %Y} (date_order={other!r})"
            )
    return None


def names_a_month(label: str) -> bool:
    """Say whether a label that reads as a date has no day, as 2020-04 and Apr 2020 have none."""
    return len(re.findall(r"\d+|[a-z]+", label.lower())) == 2


def calendar_line(dates: pd.DatetimeIndex) -> Floats:
    """Count months where the dates step by months, and seconds otherwise."""
    monthly = dates.is_month_end.all() or dates.day.nunique() == 1
    if monthly and (dates - dates.normalize()).nunique() == 1:
        return np.asarray(dates.year * 12 + dates.month, float)
    return (dates - pd.Timestamp(0)).total_seconds().to_numpy(float)


def packed_dates(numbers: Floats) -> tuple[pd.DatetimeIndex, str | None] | None:
    """Read whole numbers such as 2020, 20202, 202004 and 20200405, with the unit that they name.

    Where the part of the year starts again after 4, as in 201004 and 201101, it is a quarter.
    """
    if numbers.min() < 1 or (numbers % 1).any():
        return None
    digits = len(f"{numbers.max():.0f}")
    if digits not in (4, 5, 6, 8):
        return None
    year, part = np.divmod(numbers.astype(np.int64), 10 ** (digits - 4))
    if year.min() < 1700 or year.max() > 2200:
        return None
    several_years = year.min() < year.max()
    unit, month, day = None, part // 100, part % 100
    if digits == 4:
        unit, month, day = "year", part + 1, part + 1
    elif digits == 5 or (digits == 6 and part.max() == 4 and part.min() == 1 and several_years):
        unit, month, day = "quarter", 3 * part - 2, np.ones_like(part)
    elif digits == 6:
        unit, month, day = "month", part, np.ones_like(part)
    if month.min() < 1 or month.max() > 12:
        return None
    dates = month_starts(year, month) + pd.to_timedelta(day - 1, unit="D")
    return (dates, unit) if (dates.month == month).all() else None


def month_starts(year: np.ndarray, month: np.ndarray) -> pd.DatetimeIndex:
    """Return the first day of each month."""
    months = (12 * (year - 1970) + month - 1).astype(np.int64).astype("datetime64[M]")
    return pd.DatetimeIndex(months.astype("datetime64[us]"))


def spaced_dates(text: list[str]) -> list[str] | None:
    """Put spaces into dates such as 01312020, if a leading zero shows that they are no numbers."""
    packed = [re.fullmatch(r"(\d\d)?(\d\d)((?:19|20)\d\d)", label) for label in text]
    if not (all(packed) and any(label.startswith("0") for label in text)):
        return None
    return [" ".join(filter(None, found.groups())) for found in packed if found]


def _split(label: str) -> tuple[str, float]:
    """Return a label's day in plain spelling, and the seconds since midnight."""
    seconds = 0.0
    if clock := _CLOCK.search(label):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        label = label[: clock.start()]
    label = re.sub(MONTH_NAMES, lambda month: f" {month[0][:3]} ", _NOISE.sub(" ", label))
    return re.sub(r"[\W_]+", " ", label).strip(), seconds


def _fill(days: pd.Index, dates: np.ndarray, forms: Iterable[str]) -> np.ndarray:
    """Read the days that are still NaT with each format in turn."""
    for form in forms:
        left = np.isnat(dates)
        if left.any():
            found = pd.to_datetime(days[left], format=form, errors="coerce")
            dates[left] = _one_century(found) if "%y" in form else found
    return dates


def _one_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Keep two-digit years together: strptime would put 68 ninety-nine years after 69."""
    years = np.unique(dates.dropna().year)
    gaps = np.diff(years, append=years[:1] + 100)
    if not len(years):
        return dates
    return dates.where(~(dates.year > years[gaps.argmax()]), dates - pd.DateOffset(years=100))


def _half_converted(days: pd.Index, dates: pd.DatetimeIndex) -> bool:
    """Spot a spreadsheet that swapped day and month where it could, and left the rest as text."""
    converted = np.asarray(days.str.fullmatch(r"\d{4} \d+ \d+"), bool)
    left = np.asarray(days.str.fullmatch(r"\d\d? \d\d? \d+"), bool)
    if not (converted.any() and left.any()):
        return False
    return bool((dates.day[converted] <= 12).all() and (dates.day[left] > 12).all())
