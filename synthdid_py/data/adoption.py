"""Find when each unit adopts the treatment."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import factorize, read_numbers, value_labels
from synthdid_py.data.periods import is_blank
from synthdid_py.data.timeline import on_one_line
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.notes import Note, info

FAR = 10**6  # periods after the sample, beyond which the date of adoption does not matter


@dataclass(frozen=True)
class Adoption:
    """A cohort column, waiting to be compared with the time column."""

    cohort: pd.Series
    never: Any


def adopted(cohort: pd.Series, never: Any = ...) -> Adoption:
    """Build the treatment from the period of adoption, inside a formula.

    Parameters
    ----------
    cohort : column
        Each unit's first treated period, written as the time column is, or a date within that
        period. NaN, NaT and inf mean never treated.
    never : value or None, optional
        One more value that means never treated. The default is 0, unless 0 is an observed
        period: then say ``never=0``, or ``never=None`` if 0 is a period of adoption.

    Returns
    -------
    Adoption
        A marker that the estimators turn into a 0/1 treatment.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ adopted(restored) | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict()
    {'adopted(restored)': -0.072}
    """
    if np.ndim(cohort) != 1:
        raise SynthdidError("adopted() takes a column that holds each unit's first treated period.")
    return Adoption(cohort if isinstance(cohort, pd.Series) else pd.Series(cohort), never)


def cohort_starts(
    adoption: Adoption, name: str, periods: pd.Index, note: Callable[[Note], None]
) -> Ints:
    """Return each row's first treated period as a position; ``n = len(periods)`` means never.

    Adoption after the sample is ``n + 1`` for the very next period, ``n + 2`` for the one after.
    """
    codes, values = factorize(adoption.cohort)
    cohorts = pd.Series(_decoded(list(values), adoption.cohort, name, periods), dtype=object)
    numbers = read_numbers(cohorts)[0]
    stata_zero = np.array([_is_stata_zero(value) for value in cohorts], bool)
    if stata_zero.any() and not any(map(_is_stata_zero, periods)):
        if adoption.never is ...:
            raise SynthdidError(
                f"In {name}, {show(cohorts[stata_zero].iloc[0])} is how Stata shows 0 as a date. "
                f"Write {name[:-1]}, never=0) if it means never treated, or {name[:-1]}, "
                "never=None) if it is a date of adoption."
            )
        numbers = np.where(stata_zero, 0, numbers)
    never = 0 if adoption.never is ... else adoption.never
    times = read_numbers(pd.Series(periods))[0]
    passes_99 = times[0] > times[-1] and times[-1] >= 0 and times[0] < 100  # years such as 99, 01
    if adoption.never is ... and ((times == 0).any() or passes_99) and (numbers == 0).any():
        raise SynthdidError(
            f"In {name}, 0 could mean never treated or adoption in the period 0. Write "
            f"{name[:-1]}, never=0) or {name[:-1]}, never=None)."
        )
    coded_never = np.array([never in pair for pair in zip(cohorts, numbers, strict=True)], bool)
    if passes_99 and never == 0 and coded_never.sum() > 1:  # beside 0, the text 00 is a year
        coded_never &= np.array([value != "00" for value in cohorts], bool)
    dated = ~(coded_never | np.isinf(numbers) | np.array(list(map(is_blank, cohorts)), bool))
    starts = np.full(len(cohorts) + 1, len(periods))
    starts[:-1][dated] = _positions(cohorts[dated], periods, name, note)
    return starts[codes]


def _positions(
    cohorts: pd.Series, periods: pd.Index, name: str, note: Callable[[Note], None]
) -> Ints:
    """Find the period of each cohort: the one that it names, or holds it, or is observed next."""
    places = {period: i for i, period in enumerate(periods)}
    positions = np.array([places.get(cohort, -1) for cohort in cohorts], np.intp)
    others = cohorts[positions < 0]
    if others.empty:
        return positions
    line = on_one_line(periods, list(others), name)
    if line is None:
        raise SynthdidError(
            f"{name} holds {listing(others)}, which cannot be compared with periods such as "
            f"{show(periods[0])}. Write it as {periods.name!r} is written (in Stata, give it the "
            "same format), with NaN for units that are never treated, or name their code with "
            "never=."
        )
    times, adoptions = line.periods, line.adoptions
    for assumption in line.notes:
        note(assumption)
    late = adoptions > times[-1]
    between = ~late & (adoptions > times[0]) & ~np.isin(adoptions, times)
    if late.any():
        note(
            info(
                "late_adoption",
                f"Units that adopt after the last period ({listing(others[late])}) count as never "
                "treated.",
            )
        )
    if between.any():
        note(
            info(
                "adoption_between_periods",
                f"Adoption in an unobserved period ({listing(others[between])}) counts from the "
                "next observed one.",
            )
        )
    ahead = np.ceil((adoptions - times[-1]) / _usual_step(times) - 1e-9).clip(1, FAR)
    positions[positions < 0] = np.where(late, len(times) + ahead, np.searchsorted(times, adoptions))
    return positions


def _usual_step(times: Floats) -> float:
    """Return the step by which the periods would go on after the sample.

    It is the longest step that recurs, such as a weekend or 31 days, so that no adoption seems
    further off than it is. If none recurs, it is the last.
    """
    steps = np.diff(times)
    lengths, counts = np.unique(steps, return_counts=True)
    if (counts > 1).any():
        return lengths[counts > 1].max()
    return steps[-1] if len(steps) else 1.0


def _is_stata_zero(value: object) -> bool:
    start = value.start_time if isinstance(value, pd.Period) else value
    return isinstance(start, date) and (start.year, start.month, start.day) == (1960, 1, 1)


def _decoded(cohorts: list, column: pd.Series, name: str, periods: pd.Index) -> list:
    """Follow a cohort's value labels where they name periods that its codes do not.

    Stata's ``encode`` numbers each variable on its own, so that the codes cannot be compared.
    """
    variable = re.fullmatch(r"adopted\(`?([^`,()]*)`?(,.*)?\)", name)
    own = value_labels(column, variable[1]) if variable else {}
    if not own:
        return cohorts
    times = value_labels(column, str(periods.name))
    by_name = {times.get(period, show(period)): period for period in periods}
    if all(by_name.get(own.get(code, ""), code) == code for code in cohorts):
        return cohorts
    return [
        by_name.get(own[code], own[code]) if own.get(code) and code else code for code in cohorts
    ]


def switch_points(group: Ints, size: int, time: Ints, treated: Floats, n: int) -> tuple[Ints, Ints]:
    """Return each group's first treated period (`n` if none) and last untreated one (or -1)."""
    first_on, last_off = np.full(size, n), np.full(size, -1)
    np.minimum.at(first_on, group, np.where(treated == 1, time, n))
    np.maximum.at(last_off, group, np.where(treated == 0, time, -1))
    return first_on, last_off
