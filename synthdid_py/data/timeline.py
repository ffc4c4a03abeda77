"""Put the periods and the dates of adoption on one line, however each is written.

A date that falls within a period gets that period's place, so the period counts as treated.
"""

import re
from collections.abc import Callable
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.columns import read_numbers
from synthdid_py.data.cycles import CENTURY, nearest_turn
from synthdid_py.data.dates import (
    DOTTED_MONTH,
    calendar_line,
    disagreement,
    names_a_month,
    packed_dates,
    read_dates,
    spaced_dates,
)
from synthdid_py.data.periods import plain_text, read_time
from synthdid_py.data.spellings import Reading, year_parts
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.notes import Note, info, warning

MONTHS_IN = {"year": 12, "half-year": 6, "quarter": 3, "month": 1}
DAYS_IN = {"week": 7, "day": 1}
WHOLE_DAY = "a whole day"
MONDAY = pd.Timestamp("1970-01-05")


class Timeline(NamedTuple):
    """The places of the periods and of the adoptions, and what was assumed to find them."""

    periods: Floats
    adoptions: Floats
    notes: tuple[Note, ...] = ()


class _Calendar(NamedTuple):
    """A numbering of all periods, observed or not; a date in each observed one; their meaning."""

    number: Callable[[pd.DatetimeIndex], Floats]
    dates: pd.DatetimeIndex
    meaning: str = ""


def on_one_line(periods: pd.Index, cohorts: list, name: str) -> Timeline | None:
    """Place cohorts that match no period exactly. Return None if they cannot be compared."""
    try:
        reading = read_time(periods, str(periods.name))
    except SynthdidError:  # only a Categorical's order made sense of them
        return None
    if not (np.diff(reading.instants) > 0).all():
        return None
    if isinstance(periods, pd.TimedeltaIndex):
        if not all(isinstance(cohort, pd.Timedelta) for cohort in cohorts):
            return None
        return Timeline(reading.instants, np.array([own.total_seconds() for own in cohorts]))
    if line := _as_numbers(periods, reading, cohorts) or _spelt_alike(periods, reading, cohorts):
        return line
    return _on_the_calendar(periods, reading, cohorts, name)


def _numbers(labels: pd.Index | list) -> Floats | None:
    numbers, odd = read_numbers(pd.Series(list(labels), dtype=object))
    return None if odd else numbers


def _as_numbers(periods: pd.Index, reading: Reading, cohorts: list) -> Timeline | None:
    """Compare numbers with numbers, unless they spell dates that need the calendar."""
    times, adoptions = _numbers(periods), _numbers(cohorts)
    if times is None or adoptions is None or reading.cycle or not (np.diff(times) > 0).all():
        return None
    if reading.dates is not None or isinstance(periods, pd.PeriodIndex):
        days = times.min() >= 10**7  # as 20200401, which may stand for April
        finer = days or adoptions.min() >= 5 * times.max()
        if not packed_dates(times) or (finer and packed_dates(adoptions)):
            return None
        # 202101 comes directly after 202012. Codes that are no date lie far before or after.
        near = np.abs(adoptions / times[-1] - 1) < 0.1
        packed = packed_dates(np.r_[times, adoptions[near]])
        if packed and packed[1] != "year":
            line = calendar_line(packed[0])
            placed = np.where(adoptions > times[-1], np.inf, -np.inf)
            placed[near] = line[len(times) :]
            return Timeline(line[: len(times)], placed)
    # Beside periods 01 to 08, is 99 a later number or an earlier year?
    doubtful = (adoptions < CENTURY) & (nearest_turn(adoptions, times, CENTURY) != adoptions)
    padded = any(str(label).startswith("0") for label in [*periods, *cohorts] if label != 0)
    if padded and doubtful.any() and all(len(plain_text(label)) == 2 for label in periods):
        note = warning(
            "two_digit_years",
            f"Adoption in {listing(np.array(cohorts, object)[doubtful])} was read as a plain "
            "number.",
            "If it is a year of another century, write all years with four digits.",
        )
        return Timeline(times, adoptions, (note,))
    return Timeline(times, adoptions)


def _spelt_alike(periods: pd.Index, reading: Reading, cohorts: list) -> Timeline | None:
    """Read the cohorts in the spelling of the periods, and as near to them as it allows."""
    if reading.parse is None:
        return None
    parsed = [reading.parse(plain_text(cohort)) for cohort in cohorts]
    if None in parsed:
        return None
    adoptions = np.array(parsed, float)
    if reading.cycle:
        adoptions = nearest_turn(adoptions, reading.instants, reading.cycle)
    notes = _weekly(periods, reading.instants, adoptions) if reading.unit == "day" else ()
    return Timeline(reading.instants, adoptions, notes)


def _weekly(periods: pd.Index, days: Floats, adoptions: Floats) -> tuple[Note, ...]:
    """Warn of adoption between weekly dates, which could begin their weeks or end them."""
    steps = np.diff(days)
    weekly = len(steps) and steps.min() == 7 and not (steps % 7).any()
    near = (adoptions > days[0]) & (adoptions < days[-1] + 7)
    if not (weekly and ((adoptions[near] - days[0]) % 7).any()):
        return ()
    note = warning(
        "weekly_dates",
        f"Each value of {periods.name!r} was taken as the last day of its week.",
        "If it is the first, the week of adoption counts as untreated: date each adoption to the "
        "start of its week.",
    )
    return (note,)


def _on_the_calendar(
    periods: pd.Index, reading: Reading, cohorts: list, name: str
) -> Timeline | None:
    calendar = _calendar(periods, reading)
    spans = None if calendar is None else _cohort_spans(cohorts, periods, name)
    if calendar is None or spans is None:
        return None
    first, last = spans
    times, adoptions = calendar.number(calendar.dates), calendar.number(first)
    labels, notes = np.array(cohorts, object), []
    if (longer := calendar.number(last) != adoptions).any():
        notes.append(
            info(
                "coarse_adoption",
                f"Adoption in {listing(labels[longer])} covers more than one {periods.name}, and "
                "counts from its beginning.",
            )
        )
    if calendar.meaning and (within := np.isin(adoptions, times) & ~longer).any():
        where = periods[np.searchsorted(times, adoptions[within][0])]
        notes.append(
            info(
                "adoption_within_period",
                f"Each value of {periods.name!r} was taken as {calendar.meaning}. A period counts "
                f"as treated if adoption falls within it, as {show(labels[within][0])} does in "
                f"{show(where)}.",
            )
        )
    zone = getattr(periods[0], "tzinfo", None)
    if any(str(getattr(cohort, "tzinfo", None)) != str(zone) for cohort in cohorts):
        clock = f"in the time zone of {periods.name!r}, {zone}" if zone else "in their local time"
        notes.append(info("time_zone", f"Dates of adoption were taken {clock}."))
    between = (adoptions > times[0]) & (adoptions < times[-1]) & ~np.isin(adoptions, times)
    if calendar.meaning == WHOLE_DAY and (weekly := _weekly(periods, times, adoptions)):
        notes += weekly
    elif between.any() and reading.dates is not None and reading.unit is None:
        notes.append(
            info(
                "longer_periods",
                f"If each value of {periods.name!r} begins a longer period, such as a fiscal year, "
                "date each adoption to the beginning of its period.",
            )
        )
    return Timeline(times, adoptions, tuple(notes))


def _numbering(unit: str) -> Callable[[pd.DatetimeIndex], Floats]:
    def number(dates: pd.DatetimeIndex) -> Floats:
        if unit in MONTHS_IN:
            return np.asarray((dates.year * 12 + dates.month - 1) // MONTHS_IN[unit], float)
        return np.asarray((dates.normalize() - MONDAY).days // DAYS_IN[unit], float)

    return number


def _calendar(periods: pd.Index, reading: Reading) -> _Calendar | None:
    """Find which stretch of the calendar each period stands for."""
    if isinstance(periods, pd.PeriodIndex):

        def number(dates: pd.DatetimeIndex) -> Floats:
            ordinals = np.array([pd.Period(day, periods.freq).ordinal for day in dates])
            return ((ordinals - periods[0].ordinal) // periods.freq.n).astype(float)

        return _Calendar(number, periods.start_time)
    dates = reading.dates
    if dates is None:
        return None
    if reading.unit:
        meaning = "an ISO week" if reading.unit == "week" else f"a calendar {reading.unit}"
        return _Calendar(_numbering(reading.unit), dates, meaning)
    days = dates.normalize()
    if (dates - days).nunique() > 1:  # instants, which stand for nothing longer
        return _Calendar(lambda own: (own - MONDAY).total_seconds().to_numpy(float), dates)

    # Dates that all begin, or all end, the same part of a year stand for that part.
    months = np.asarray(days.year * 12 + days.month - 1)
    step = np.gcd.reduce(np.diff(months), initial=12)
    for end, marked, edges in (
        ("first", days.is_month_start, months),
        ("last", days.is_month_end, months + 1),
    ):
        if marked.all():
            fitting = (u for u, n in MONTHS_IN.items() if n == step and not (edges % n).any())
            unit = next(fitting, "month")
            meaning = f"the {unit} of which it is the {end} day"
            return _Calendar(_numbering(unit), dates, meaning)
    if (days.day_of_week == 0).all() and 7 in (days[1:] - days[:-1]).days:
        return _Calendar(_numbering("week"), dates, "the week that begins on that Monday")
    return _Calendar(_numbering("day"), dates, WHOLE_DAY)


def _cohort_spans(
    cohorts: list, periods: pd.Index, name: str
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex] | None:
    """Return the first and the last moment that each cohort covers, on the periods' clock."""
    written = [cohort for cohort in cohorts if not isinstance(cohort, date | pd.Period)]
    spans = _written_spans(written, periods, name) if written else []
    if spans is None:
        return None
    zone, read = getattr(periods[0], "tzinfo", None), iter(spans)
    ends = []
    for cohort in cohorts:
        if isinstance(cohort, pd.Period):
            ends.append((cohort.start_time, cohort.end_time.floor("s")))
        elif isinstance(cohort, date):
            moment = pd.Timestamp(cohort)
            if zone and moment.tz:
                moment = moment.tz_convert(zone)
            ends.append((moment.tz_localize(None),) * 2)
        else:
            ends.append(next(read))
    first, last = zip(*ends, strict=True)
    return pd.DatetimeIndex(first), pd.DatetimeIndex(last)


def _written_spans(
    cohorts: list, periods: pd.Index, name: str
) -> list[tuple[pd.Timestamp, pd.Timestamp]] | None:
    """Read cohorts that are text, or numbers that pack a day or a month."""
    text, numbers = [plain_text(cohort) for cohort in cohorts], _numbers(cohorts)
    # Periods that are written as dates too may settle the order of day and month.
    alike = [plain_text(period) for period in periods if isinstance(period, str)]
    spaced = spaced_dates([*text, *alike]) or spaced_dates(text)
    units: list[str | None]
    if parts := year_parts(text, name):
        dates, units = parts.dates, [parts.unit] * len(text)
    elif numbers is not None and not (spaced or all(re.match(DOTTED_MONTH, own) for own in text)):
        packed = packed_dates(numbers)
        if packed is None or packed[1] == "year":  # 2004 could be any day of that year
            return None
        dates, units = packed[0], [packed[1]] * len(text)
    else:
        together = spaced or [*text, *alike]
        text = together[: len(text)]
        readings = read_dates(together) or read_dates(text)
        if readings and (doubt := disagreement(readings)) and doubt[0] < len(text):
            raise SynthdidError(
                f"In {name}, {text[doubt[0]]!r} could be {doubt[1]}. Read the file with that "
                "option, or convert the column with pd.to_datetime(..., format=...)."
            )
        dates = next(iter(readings.values()))[: len(text)] if readings else None
        units = ["month" if names_a_month(label) else None for label in text]
    if dates is None:
        return None
    return [(first, _last_moment(first, unit)) for first, unit in zip(dates, units, strict=True)]


def _last_moment(first: pd.Timestamp, unit: str | None) -> pd.Timestamp:
    if unit is None:
        return first
    length = pd.DateOffset(months=MONTHS_IN.get(unit, 0), days=DAYS_IN.get(unit, 0))
    return first + length - pd.Timedelta(seconds=1)
