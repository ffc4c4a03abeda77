"""Read text as dates, in every order of day, month and year that fits all of it."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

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
_MONTHS = (
    "jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    "sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?"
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


def _split(label: str) -> tuple[str, float]:
    """Return a label's day in plain spelling, and the seconds since midnight."""
    seconds = 0.0
    if clock := _CLOCK.search(label):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        seconds = 3600 * hour + 60 * int(clock[2]) + float(clock[3] or 0)
        label = label[: clock.start()]
    label = re.sub(_MONTHS, lambda month: f" {month[0][:3]} ", _NOISE.sub(" ", label))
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
