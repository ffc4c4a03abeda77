"""Put time labels in the order of time, never of the alphabet."""

import re
from datetime import date

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import distinct, is_text, read_numbers, reorder
from synthdid_py.data.dates import DOTTED_MONTH, disagreement, read_dates
from synthdid_py.data.numerals import MISSING
from synthdid_py.errors import SynthdidError, listing, show

# Parts of a year, as Stata and spreadsheets write them: 2010q4, Q42010, 2008m11, 2010w7, 2010h2.
_PARTS = {"h": 2, "q": 4, "m": 12, "w": 53}
_YEAR_PARTS = (
    r"(?P<year>\d{4})[ :/_-]?(?P<kind>[hqmw])(?P<part>\d\d?)",
    r"(?P<kind>[hqmw])(?P<part>\d\d?)[ :/_-]?(?P<year>\d{4})",
    r"(?P<part>\d)(?P<kind>[hq])[ :/_-]?(?P<year>\d{4})",
)


def as_periods(column: pd.Series, name: str) -> tuple[Ints, pd.Index, Floats]:
    """Return codes in the order of time (-1 for missing), the user's labels, and their instants."""
    codes, labels = distinct(column, name)
    if is_text(labels):
        present = [i for i, label in enumerate(labels) if not is_blank(label)]
        codes, labels = reorder(codes, labels, np.array(present, np.intp))
    try:
        times = instants(labels, name)
    except SynthdidError:
        if not getattr(column.dtype, "ordered", False):
            raise
        times = column.cat.categories.get_indexer(labels).astype(float)
    if not np.isfinite(times).all():
        raise SynthdidError(f"The time {name!r} holds {listing(labels[~np.isfinite(times)])}.")
    order = np.argsort(times)
    codes, labels = reorder(codes, labels, order)
    times = times[order]
    for i in np.flatnonzero(np.diff(times) == 0):
        raise SynthdidError(
            f"The time {name!r} spells one period in two ways, {labels[i]!r} and "
            f"{labels[i + 1]!r}. Use one spelling."
        )
    return codes, labels, times


def is_blank(label: object) -> bool:
    """Say whether a label is empty text or a mark for a missing value, such as NA."""
    return isinstance(label, str) and label.strip().lower() in MISSING


def instants(labels: pd.Index, name: str) -> Floats:
    """Place labels on a line, so that equal steps of the calendar are equally long."""
    if is_numeric_dtype(labels.dtype):
        return labels.to_numpy(float)
    if isinstance(labels, pd.PeriodIndex):
        return np.array([period.ordinal for period in labels], float)
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.total_seconds().to_numpy(float)
    if all(isinstance(label, date) for label in labels):
        return _calendar(pd.DatetimeIndex(labels))
    text = [show(label).strip().lower() for label in labels]
    numbers, odd = read_numbers(pd.Series(labels))
    packed = [re.fullmatch(r"(\d\d)?(\d\d)((?:19|20)\d\d)", label) for label in text]
    if all(packed) and any(label.startswith("0") for label in text):  # such as 01312020
        text = [" ".join(filter(None, found.groups())) for found in packed if found]
    elif not odd and not all(re.match(DOTTED_MONTH, label) for label in text):
        return numbers
    for reader in (_year_parts, _year_spans, _dates, _numbered):
        times = reader(text, name)
        if times is not None:
            return times
    raise SynthdidError(
        f"The time {name!r} holds text that has no one order in time: {listing(labels)}. Use "
        "numbers, dates in one spelling, or an ordered Categorical."
    )


def _calendar(dates: pd.DatetimeIndex) -> Floats:
    """Count months where the dates step by months, and seconds otherwise."""
    dates = dates.tz_localize(None)
    monthly = dates.is_month_end.all() or dates.day.nunique() == 1
    if monthly and (dates == dates.normalize()).all():
        return np.asarray(dates.year * 12 + dates.month, float)
    return (dates - pd.Timestamp(0)).total_seconds().to_numpy(float)


def _year_parts(text: list[str], name: str) -> Floats | None:
    times, kinds = [], set()
    for label in text:
        found = next(filter(None, (re.fullmatch(p, label) for p in _YEAR_PARTS)), None)
        if found is None or not 1 <= int(found["part"]) <= _PARTS[found["kind"]]:
            return None
        kinds.add(found["kind"])
        times.append((int(found["year"]), int(found["part"])))
    if len(kinds) > 1:
        return None
    years, parts = np.array(times, float).T
    kind = kinds.pop()
    return years * (max(52, parts.max()) if kind == "w" else _PARTS[kind]) + parts


def _year_spans(text: list[str], name: str) -> Floats | None:
    """Read fiscal and school years, such as 2010-11 and 2010/2011."""
    found = [re.fullmatch(r"(?:[a-z]y ?)?(\d{4})\W(\d\d|\d{4})", label) for label in text]
    years = [int(m[1]) for m in found if m and str(int(m[1]) + 1).endswith(m[2])]
    return np.array(years, float) if len(years) == len(text) else None


def _dates(text: list[str], name: str) -> Floats | None:
    readings = read_dates(text)
    if not readings:
        return None
    if doubt := disagreement(readings):
        how = "both day first and month first" if "ymd" not in readings else "in several orders"
        raise SynthdidError(
            f"The time {name!r} reads {how}: {text[doubt[0]]!r} could be {doubt[1]}. Read the "
            "file with that option, or convert the column with pd.to_datetime(..., format=...)."
        )
    return _calendar(next(iter(readings.values())))


def _numbered(text: list[str], name: str) -> Floats | None:
    """Read labels such as 't9' and 't10', which differ only in one number."""
    found = [re.fullmatch(r"(\D*?)((?:(?<![^\s])-)?\d+)(\D*)", label) for label in text]
    matches = [match for match in found if match]
    if len(matches) < len(text) or len({(m[1], m[3]) for m in matches}) > 1:
        return None
    numbers = np.array([float(match[2]) for match in matches])
    if matches[0][1].endswith("-"):  # 't-2' is before 't-1', but 'wave-2' is after 'wave-1'
        return None
    return numbers
