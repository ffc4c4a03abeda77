"""Put time labels in the order of time, never of the alphabet."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import distinct, is_text, read_numbers, reorder, value_labels
from synthdid_py.data.dates import DOTTED_MONTH, calendar_line, packed_dates, spaced_dates
from synthdid_py.data.numerals import MISSING
from synthdid_py.data.spellings import READERS, Reading, bare_numbers
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.notes import Note, info


def as_periods(
    column: pd.Series, name: str, note: Callable[[Note], None] = lambda _: None
) -> tuple[Ints, pd.Index, Floats]:
    """Return codes in the order of time (-1 for missing), the user's labels, and their instants."""
    codes, labels = distinct(column, name)
    if is_text(labels):
        present = [i for i, label in enumerate(labels) if not is_blank(label)]
        codes, labels = reorder(codes, labels, np.array(present, np.intp))
    if not len(labels):
        return codes, labels, np.empty(0)
    if getattr(column.dtype, "ordered", False):
        ranks = column.cat.categories.get_indexer(labels).astype(float)
        times = _with_categories(labels, ranks, name, note)
    else:
        reading = _encoded(labels, value_labels(column, name), name) or read_time(labels, name)
        times = reading.instants
        if reading.guess:
            note(reading.guess)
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


def _with_categories(
    labels: pd.Index, ranks: Floats, name: str, note: Callable[[Note], None]
) -> Floats:
    """Weigh the order of a Categorical against what its labels say. `labels` are sorted.

    Categories that are merely sorted are often so by default, and count for less.
    """
    merely_sorted = bool((np.diff(ranks) > 0).all())
    try:
        reading = read_time(labels, name)
    except SynthdidError:
        if merely_sorted:
            finding = (
                f"The time {name!r} follows its categories, which are sorted: {listing(labels)}."
            )
            note(info("period_order", finding))
        return ranks
    by_reading, by_rank = labels[np.argsort(reading.instants)], labels[np.argsort(ranks)]
    if by_reading.equals(by_rank) or len(set(reading.instants)) < len(labels):
        return reading.instants
    if not (reading.certain or merely_sorted):
        finding = f"The time {name!r} follows its categories ({listing(by_rank)}), not its labels."
        note(info("period_order", finding))
        return ranks
    if reading.cycle and (np.diff(reading.instants % reading.cycle) > 0).all():
        raise SynthdidError(
            f"The categories of {name!r} start at {show(by_rank[0])}, but its labels suggest a "
            f"start at {show(by_reading[0])}. Reorder the categories, or number the periods."
        )
    finding = f"The time {name!r} follows its labels ({listing(by_reading)}), not its categories."
    note(info("period_order", finding))
    return reading.instants


def _encoded(codes: pd.Index, names: dict[int, str], name: str) -> Reading | None:
    """Read the value labels, if Stata's ``encode`` numbered them out of the order of time."""
    if not names or not all(code in names for code in codes):
        return None
    labels = pd.Index([names[code] for code in codes])
    if not (labels.is_monotonic_increasing and labels.is_unique):
        return None
    try:
        reading = read_time(labels, name)
    except SynthdidError:
        return None
    if (np.diff(reading.instants) >= 0).all():
        return None
    order = listing(labels[np.argsort(reading.instants)])
    guess = info("period_order", f"The time {name!r} follows its labels ({order}), not its codes.")
    return replace(reading, guess=guess)


def is_blank(label: object) -> bool:
    """Say whether a label is empty text or a mark for a missing value, such as NA."""
    return isinstance(label, str) and label.strip().lower() in MISSING


def plain_text(label: object) -> str:
    """Write a label as the readers of `spellings` take it."""
    return show(label).strip().lower().replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")


def instants(labels: pd.Index, name: str) -> Floats:
    """Place labels on a line, so that equal steps of the calendar are equally long."""
    return read_time(labels, name).instants


def read_time(labels: pd.Index, name: str) -> Reading:
    """Read distinct labels of any type, or refuse them if they have no one order."""
    if is_numeric_dtype(labels.dtype):
        numbers = labels.to_numpy(float)
        return _numbers(numbers, [show(float(number)) for number in numbers], name)
    if isinstance(labels, pd.PeriodIndex):
        return Reading(np.array([period.ordinal for period in labels], float))
    if isinstance(labels, pd.TimedeltaIndex):
        return Reading(labels.total_seconds().to_numpy(float))
    if all(isinstance(label, date) for label in labels):
        dates = pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
        return Reading(calendar_line(dates), dates=dates)
    text = [plain_text(label) for label in labels]
    numbers, odd = read_numbers(pd.Series(labels))
    if spaced := spaced_dates(text):
        text = spaced
    elif not odd and not all(re.match(DOTTED_MONTH, label) for label in text):
        return _numbers(numbers, text, name)
    for reader in READERS:
        if reading := reader(text, name):
            return reading
    raise SynthdidError(
        f"The time {name!r} holds text that has no one order in time: {listing(labels)}. Use "
        "numbers, dates in one spelling, or an ordered Categorical."
    )


def _numbers(numbers: Floats, digits: list[str], name: str) -> Reading:
    """Read numbers, which may be years or pack a date, as 202004 does."""
    if not np.isfinite(numbers).all():
        return Reading(numbers)
    if packed := packed_dates(numbers):
        dates, unit = packed
        line = numbers if unit == "year" else calendar_line(dates)
        return Reading(line, dates=dates, unit=unit)
    if numbers.min() >= 1000:
        return Reading(numbers)
    return bare_numbers(Reading(numbers, certain=False, parse=_short_number), digits, name)


def _short_number(label: str) -> float | None:
    return float(label) if re.fullmatch(r"\d\d?", label) else None
