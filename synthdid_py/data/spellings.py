"""Read each spelling of time that is not a whole date: 2010q4, FY96, 98/99, Mar 01, wave 3.

A reader takes labels in lower case, and returns None unless it can read them all.
"""

import calendar
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.cycles import CENTURY, cut_open, full_years, uneven_share
from synthdid_py.data.dates import (
    MONTH_NAMES,
    calendar_line,
    disagreement,
    month_starts,
    names_a_month,
    read_dates,
)
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.notes import Note, info

SHORT_YEARS = "Years of two digits in {!r} were read as {:.0f} to {:.0f}."
CATEGORICAL = "or make it an ordered Categorical with the periods in the order of time"


@dataclass(frozen=True, eq=False)
class Reading:
    """Labels as points in time.

    Attributes
    ----------
    instants
        Their places on a line, on which equal steps of the calendar are equally long.
    certain
        Whether the labels leave no doubt of their order, as those with a whole year do.
    guess
        A note on what was assumed to order them.
    parse, cycle
        How to put another label of this spelling on the line, and after how long labels repeat.
    dates, unit
        Where they begin on the calendar, if known, and how long they last, if the labels say so:
        "year", "half-year", "quarter", "month", "week" or "day".
    """

    instants: Floats
    certain: bool = True
    guess: Note | None = None
    parse: Callable[[str], float | None] | None = None
    cycle: float | None = None
    dates: pd.DatetimeIndex | None = None
    unit: str | None = None


def _parse_all(parse: Callable[[str], float | None], text: list[str]) -> Floats | None:
    values = [parse(label) for label in text]
    return None if None in values else np.array(values, float)


def in_a_century(reading: Reading, parts: int, name: str) -> Reading:
    """Order a reading whose years have two digits, and `parts` periods each."""
    cut = cut_open(reading.instants, CENTURY * parts)
    years = full_years(cut.line // parts)
    if cut.turns and not cut.clear:
        raise SynthdidError(
            f"The time {name!r} has years of two digits that could begin in more than one place, "
            f"such as {years.min() % CENTURY:02.0f} or {reading.instants.min() // parts:02.0f}. "
            f"Write the years with four digits, {CATEGORICAL}."
        )
    guess = None
    if cut.turns or not cut.clear:
        guess = info("two_digit_years", SHORT_YEARS.format(name, years.min(), years.max()))
    return replace(reading, instants=cut.line, certain=False, guess=guess, cycle=CENTURY * parts)


# Parts of a year, as Stata, Eurostat and spreadsheets write them: 2010q4, Q42010, 4Q10, 2017-S1.
# A T is a quarter in French and Spanish, and a term of three in English.
_PARTS = {"h": 2, "s": 2, "t": 4, "q": 4, "m": 12, "w": 53}
_UNITS = {2: "half-year", 4: "quarter", 12: "month"}
_KIND = r"(?P<kind>h|s(?:em(?:ester)?)?|t(?:rim)?|q(?:tr|uarter)?|m|w(?:k|eek)?)"
_GAP = r"[ :/_.-]{0,3}"
_FISCAL = r"(?P<fiscal>[fas]y ?)?'?"
_YEAR_PARTS = (
    rf"{_FISCAL}(?P<year>\d{{4}}|\d\d){_GAP}{_KIND} ?(?P<part>\d\d?)",
    rf"{_KIND} ?(?P<part>\d\d?){_GAP}{_FISCAL}(?P<year>[12]\d{{3}})",
    rf"{_KIND} ?(?P<part>\d\d?)(?!\d){_GAP}{_FISCAL}(?P<year>\d\d)",
    rf"(?P<kind>q)(?P<part>\d){_FISCAL}(?P<year>\d\d)",
    rf"(?P<part>\d)(?P<kind>[hqst]){_GAP}{_FISCAL}(?P<year>[12]\d{{3}}|\d\d)",
)


def _match_part(label: str) -> re.Match | None:
    found = next(filter(None, (re.fullmatch(form, label) for form in _YEAR_PARTS)), None)
    return found if found and 1 <= int(found["part"]) <= _PARTS[found["kind"][0]] else None


def _count_parts(kind: str, parts: int, digits: int, label: str) -> float | None:
    found = _match_part(label)
    if found is None or found["kind"][0] != kind or len(found["year"]) < digits:
        return None
    return int(found["year"][-digits:]) * parts + min(int(found["part"]), parts + 1) - 1


def year_parts(text: list[str], name: str) -> Reading | None:
    """Read halves, quarters, months and weeks of a year."""
    found = [match for match in map(_match_part, text) if match]
    if len(found) < len(text) or len({(m["kind"][0], len(m["year"])) for m in found}) > 1:
        return None
    kind, digits = found[0]["kind"][0], len(found[0]["year"])
    part = np.array([int(match["part"]) for match in found])
    parts = max({"w": 52, "t": 3}.get(kind, _PARTS[kind]), int(part.max()))
    parse = partial(_count_parts, kind, parts, digits)
    reading = Reading(np.array([parse(label) for label in text], float), parse=parse)
    years = reading.instants // parts
    if digits == 2:
        reading = in_a_century(reading, parts, name)
        years = full_years(reading.instants // parts)

    # A fiscal year may begin in any month, and only ISO's weeks have one definition.
    if any(match["fiscal"] for match in found) or not 1700 <= years.min() <= years.max() <= 2200:
        return reading
    if parts in _UNITS:
        dates = month_starts(years, (part - 1) * 12 // parts + 1)
        return replace(reading, dates=dates, unit=_UNITS[parts])
    if all(re.fullmatch(r"\d{4}-w\d\d", label) for label in text):
        fourth = pd.to_datetime([f"{year:.0f}-01-04" for year in years])  # always in week 1
        mondays = fourth + pd.to_timedelta(7 * (part - 1) - fourth.day_of_week, unit="D")
        return replace(reading, dates=mondays, unit="week")
    return reading


def _first_year(digits: int, label: str) -> float | None:
    found = re.fullmatch(r"(?:[a-z]y ?)?'?(\d{4}|\d\d) ?\W ?'?(\d\d|\d{4})", label)
    if not found or len(found[1]) < digits or (int(found[1]) + 1 - int(found[2])) % CENTURY:
        return None
    if len(found[1]) == len(found[2]) == 4 and int(found[1]) + 1 != int(found[2]):
        return None
    return int(found[1][-digits:])


def year_spans(text: list[str], name: str) -> Reading | None:
    """Read fiscal and school years, such as 2010-11, 2010/2011 and 98/99."""
    for digits in (4, 2):
        parse = partial(_first_year, digits)
        if (years := _parse_all(parse, text)) is not None:
            reading = Reading(years, parse=parse)
            return reading if digits == 4 else in_a_century(reading, 1, name)
    return None


_MONTH_AND_NUMBER = (
    rf"(?P<month>{MONTH_NAMES})\W*(?P<number>\d\d?)(?:st|nd|rd|th)?",
    rf"(?P<number>\d\d?)(?:st|nd|rd|th)?\W*(?P<month>{MONTH_NAMES})\.?",
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _month_and_number(label: str) -> tuple[int, int] | None:
    found = next(filter(None, (re.fullmatch(form, label) for form in _MONTH_AND_NUMBER)), None)
    return (_MONTHS.index(found["month"][:3]) + 1, int(found["number"])) if found else None


def _day_of_year(year: int, label: str) -> float | None:
    month, day = _month_and_number(label) or (1, 0)
    if not 1 <= day <= calendar.monthrange(year, month)[1]:
        return None
    return pd.Timestamp(year, month, day).day_of_year - 1


def _days_without_year(text: list[str], name: str) -> tuple[Reading, float, bool] | None:
    """Return the evenest reading as days, its uneven share, and whether its start is clear."""
    candidates = []
    for year, length in ((2001, 365), (2000, 366)):
        parse = partial(_day_of_year, year)
        if (days := _parse_all(parse, text)) is None:
            continue
        cut = cut_open(days, length)
        dates = pd.Timestamp(year, 1, 1) + pd.to_timedelta(days, unit="D")
        steps = cut.line
        if dates.day.nunique() == 1 or dates.is_month_end.all():
            steps = dates.month.to_numpy() + 12 * (cut.line > days)
        first, last = text[cut.line.argmin()].title(), text[cut.line.argmax()].title()
        guess = info(
            "period_spelling",
            f"The time {name!r} was read as days without a year, from {first} to {last}.",
        )
        reading = Reading(cut.line, False, guess, parse, length, unit="day")
        candidates.append((reading, uneven_share(steps), cut.clear))
    return min(candidates, key=lambda candidate: candidate[1], default=None)


def months_and_numbers(text: list[str], name: str) -> Reading | None:
    """Read labels such as 'Mar 01', which is March 2001 or the first of March.

    Where the two readings order the labels differently, the one with even steps wins.
    """
    pairs = [pair for pair in map(_month_and_number, text) if pair]
    if len(pairs) < len(text):
        return None
    month, number = np.array(pairs, float).T
    doubt = SynthdidError(
        f"The time {name!r} holds labels that could be months of a year or days without one, and "
        f"have no one order in time: {listing(label.title() for label in text)}. Add the year "
        f"with four digits, {CATEGORICAL}."
    )
    as_days = _days_without_year(text, name)
    if as_days is None:
        return _months_of_short_years(month, number, name)
    days, uneven_days, clear = as_days
    months = cut_open(12 * number + month - 1, 12 * CENTURY).line
    uneven_months = uneven_share(months)
    same_order = np.array_equal(np.argsort(months), np.argsort(days.instants))

    def wins(uneven: float, rival: float) -> bool:
        return uneven < 0.3 and uneven < rival / 2

    if clear and wins(uneven_days, uneven_months):
        if len(set(number)) == 1 and number[0] != 1:  # Nov 15 to Feb 15, or four months of 2015
            raise doubt
        return days
    if not (same_order or wins(uneven_months, uneven_days) or len(set(number)) == 1):
        raise doubt
    reading = _months_of_short_years(month, number, name)
    if same_order and len(set(month)) > 1:
        return reading
    first, last = text[months.argmin()].title(), text[months.argmax()].title()
    guess = info(
        "period_spelling",
        f"The time {name!r} was read as months and years, from {first} to {last}.",
    )
    return replace(reading, guess=guess)


def _count_months(label: str) -> float | None:
    pair = _month_and_number(label)
    return None if pair is None else 12 * pair[1] + pair[0] - 1


def _months_of_short_years(month: Floats, year: Floats, name: str) -> Reading:
    reading = in_a_century(Reading(12 * year + month - 1, parse=_count_months), 12, name)
    dates = month_starts(full_years(reading.instants // 12), month)
    return replace(reading, dates=dates, unit="month")


def whole_dates(text: list[str], name: str) -> Reading | None:
    """Read days, or months with their year, in the one order that fits them all."""
    readings = read_dates(text)
    if not readings:
        return None
    if doubt := disagreement(readings):
        how = "both day first and month first" if "ymd" not in readings else "in several orders"
        raise SynthdidError(
            f"The time {name!r} reads {how}: {text[doubt[0]]!r} could be {doubt[1]}. Read the "
            "file with that option, or convert the column with pd.to_datetime(..., format=...)."
        )
    dates = next(iter(readings.values()))
    months = all(map(names_a_month, text))
    reading = Reading(calendar_line(dates), dates=dates, unit="month" if months else None)
    first, last = dates.year.min(), dates.year.max()
    if all(re.search(r"\d{4}", label) for label in text) or first // 100 == last // 100:
        return reading
    guess = info("two_digit_years", SHORT_YEARS.format(name, first, last))
    return replace(reading, certain=False, guess=guess)


_YEAR_WORD = r"'|([facst]y|fye|fiscal|(fiscal|school|academic)\W*year)[\W_]*|(y|yr|year)[ '_]*"
_CYCLES = {r"(k?w|wk|week)[\W_]*": (52, 53), r"(m|mo|month)[\W_]*": (12,), r"(q|quarter)\W*": (4,)}


def _number_between(before: str, after: str, label: str) -> float | None:
    found = re.fullmatch(rf"{re.escape(before)}(-?\d+){re.escape(after)}", label)
    return float(found[1]) if found else None


def numbered(text: list[str], name: str) -> Reading | None:
    """Read labels such as 't9' and 't10', or FY99 and FY00, which differ only in one number."""
    found = [re.fullmatch(r"(\D*?)((?:(?<![^\s])-)?\d+)(\D*)", label) for label in text]
    matches = [match for match in found if match]
    if len(matches) < len(text) or len({(m[1], m[3]) for m in matches}) > 1:
        return None
    before, after, digits = matches[0][1], matches[0][3], [match[2] for match in matches]
    numbers = np.array(digits, float)
    parse = partial(_number_between, before, after)
    reading = Reading(numbers, certain=bool(numbers.min() >= 1000), parse=parse)
    two_digits = all(re.fullmatch(r"\d\d", number) for number in digits)
    if two_digits and re.fullmatch(_YEAR_WORD, before):
        return in_a_century(reading, 1, name)
    if before.endswith("-"):  # 't-2' is before 't-1', but 'wave-2' is after 'wave-1'
        return None
    for word, lengths in _CYCLES.items():
        if re.fullmatch(word, before):
            _refuse_new_year(text, numbers, lengths, name)
    return bare_numbers(reading, digits, name)


def _refuse_new_year(text: list[str], numbers: Floats, lengths: tuple[int, ...], name: str) -> None:
    """Refuse weeks, months or quarters that would follow each other across the end of a year."""
    for length in lengths:
        cut = cut_open(numbers, length)
        within = numbers.min() >= 1 and numbers.max() <= length
        if within and cut.turns and np.ptp(cut.line) == len(numbers) - 1:
            raise SynthdidError(
                f"The time {name!r} has no year, and could start at {text[numbers.argmin()]!r} or "
                f"run from {text[cut.line.argmin()]!r} into the next year. Add the year, "
                f"{CATEGORICAL}."
            )


def bare_numbers(reading: Reading, digits: list[str], name: str) -> Reading:
    """Check numbers for years of two digits that pass 99. `digits` are the numbers as written.

    Leading zeros show that they may be years. Without them, the user must say.
    """
    numbers = reading.instants
    padded = len(set(map(len, digits))) == 1 and any(re.match(r"0\d", own) for own in digits)
    if padded and len(digits[0]) > 2 and all(re.match(r"\d\d", own) for own in digits):
        cut = cut_open(np.array([own[:2] for own in digits], float), CENTURY)  # as in 9912, 0001
        if cut.turns and cut.margin >= 10 and cut.line.min() >= 50:
            raise _maybe_years(name, digits, cut.line)
    if numbers.min() < 0 or numbers.max() >= CENTURY or (numbers % 1).any():
        return reading
    cut = cut_open(numbers, CENTURY)
    if not (cut.turns and cut.clear and cut.line.min() >= 50):
        return reading
    likely = cut.margin >= 10 or uneven_share(cut.line) == 0
    if padded and likely:
        return in_a_century(reading, 1, name)
    if padded or (likely and len(numbers) > 2):
        raise _maybe_years(name, digits, cut.line)
    guess = info(
        "two_digit_years",
        f"The time {name!r} was read as plain numbers, from {numbers.min():.0f} to "
        f"{numbers.max():.0f}.",
        "If they are years that pass 2000, write them with four digits.",
    )
    return replace(reading, guess=guess)


def _maybe_years(name: str, digits: list[str], line: Floats) -> SynthdidError:
    return SynthdidError(
        f"The time {name!r} could start at {min(digits, key=float)}, or hold years of two digits "
        f"and start at {digits[line.argmin()]}. Write any years with four digits, {CATEGORICAL}."
    )


READERS = (year_parts, year_spans, months_and_numbers, whole_dates, numbered)
