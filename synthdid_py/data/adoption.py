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
from synthdid_py.data.periods import instants, is_blank
from synthdid_py.errors import SynthdidError, listing, show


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
        Each unit's first treated period, written as the time column is. NaN, NaT and inf mean
        never treated.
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
    adoption: Adoption, name: str, periods: pd.Index, note: Callable[[str], None]
) -> Ints:
    """Return each row's first treated period as a position; ``len(periods)`` means never."""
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
    zero_observed = (read_numbers(pd.Series(periods))[0] == 0).any()
    if adoption.never is ... and zero_observed and (numbers == 0).any():
        raise SynthdidError(
            f"In {name}, 0 could mean never treated or adoption in the observed period 0. Write "
            f"{name[:-1]}, never=0) or {name[:-1]}, never=None)."
        )
    dated = ~np.array(
        [
            is_blank(value) or np.isinf(number) or never in (value, number)
            for value, number in zip(cohorts, numbers, strict=True)
        ],
        bool,
    )
    times, adoptions = _on_one_line(periods, cohorts[dated], name)
    starts = np.full(len(cohorts) + 1, len(periods))
    starts[:-1][dated] = np.searchsorted(times, adoptions)
    late = adoptions > times[-1]
    between = ~late & (adoptions > times[0]) & ~np.isin(adoptions, times)
    if late.any():
        note(
            f"Units that adopt after the last period ({listing(cohorts[dated][late])}) count as "
            "never treated."
        )
    if between.any():
        note(
            f"Adoption in an unobserved period ({listing(cohorts[dated][between])}) counts from "
            "the next observed one."
        )
    return starts[codes]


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


def _on_one_line(periods: pd.Index, cohorts: pd.Series, name: str) -> tuple[Floats, Floats]:
    """Read the periods and the cohorts together, so that they share one spelling and scale."""
    positions = periods.get_indexer(pd.Index(list(cohorts), dtype=object))
    if (positions >= 0).all():
        return np.arange(len(periods), dtype=float), positions.astype(float)
    values = list(cohorts)
    if isinstance(periods, pd.PeriodIndex):
        values = [pd.Period(v, periods.freq) if isinstance(v, date) else v for v in values]
    try:
        times = instants(pd.Index([*periods, *values]), name)
        if (np.diff(times[: len(periods)]) > 0).all():
            return times[: len(periods)], times[len(periods) :]
    except (TypeError, ValueError):
        pass
    raise SynthdidError(
        f"{name} holds {listing(cohorts[positions < 0])}, which cannot be compared with periods "
        f"such as {show(periods[0])}. Write it as {periods.name!r} is written (in Stata, give it "
        "the same format), with NaN for units that are never treated, or name their code with "
        "never=."
    )


def switch_points(group: Ints, size: int, time: Ints, treated: Floats, n: int) -> tuple[Ints, Ints]:
    """Return each group's first treated period (`n` if none) and last untreated one (or -1)."""
    first_on, last_off = np.full(size, n), np.full(size, -1)
    np.minimum.at(first_on, group, np.where(treated == 1, time, n))
    np.maximum.at(last_off, group, np.where(treated == 0, time, -1))
    return first_on, last_off
