"""The effect in one subgroup less that in another, overall or by event time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, warn
from synthdid_py.inference.tests import Student
from synthdid_py.report.view import BOUNDS, MISS, RANGE, interval_names
from synthdid_py.results.frames import available, tested_frame, tidy_frame
from synthdid_py.results.tables import Tables

LEAST_PVALUE, BISECTIONS = 1e-6, 12
BONFERRONI = "Bonferroni"
Interval = Callable[[float], Floats]  # from alpha to the two ends


class Contrast(NamedTuple):
    """A tidy table of differences, and the name of its inference."""

    table: pd.DataFrame
    inference: str


def contrast(
    first: Tables, second: Tables, alpha: float, by_event_time: bool, errors: pd.DataFrame | None
) -> Contrast:
    """Subtract two subgroups' effects, and test those differences whose terms both have a test.

    `errors` has the `se` and `df` of each difference, if they come from influence scores.
    """
    ours, theirs = _common_rows(first, second, by_event_time)
    table = tidy_frame(ours.index, alpha, estimate=ours["Estimate"] - theirs["Estimate"])
    tested = ours.index[ours["Pr(>|t|)"].notna() & theirs["Pr(>|t|)"].notna()]
    difference, times = table.loc[tested, "Estimate"].to_numpy(), tested if by_event_time else None

    if tested.empty:
        inference = "none"
    elif errors is not None:
        se, df = errors.loc[tested, ["se", "df"]].to_numpy(float).T
        table.loc[tested] = tested_frame(Student(difference, se, df), tested, alpha)
        # The scores are paired themselves, also where each subgroup's own test draws from them.
        inference = "clustered" if first.inference_name == "bootstrap" else first.inference_name
    elif tests := first.contrast(second, difference, times):
        table.loc[tested] = tested_frame(tests, tested, alpha)
        inference = first.row_inference(by_event_time).get(tested[0], first.inference_name)
    else:
        for row in tested:
            time = row if by_event_time else None
            joined = _bonferroni(_interval(first, time), _interval(second, time), alpha)
            table.loc[row, ["Pr(>|t|)", *interval_names(alpha)]] = joined
        inference = BONFERRONI

    # Each subgroup has its own weights, so any effect of one can meet any of the other.
    for lower, upper in (BOUNDS, RANGE):
        if lower in ours:
            table[lower], table[upper] = ours[lower] - theirs[upper], ours[upper] - theirs[lower]
    if MISS in ours:
        table.insert(list(table).index(RANGE[0]), MISS, ours[MISS])
    return Contrast(table, inference)


def negated(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Turn the table of a - b into that of b - a."""
    result = table.copy()
    result[["Estimate", "t value"]] = 0.0 - table[["Estimate", "t value"]]
    for lower, upper in (interval_names(alpha), BOUNDS, RANGE):
        if lower in table:
            result[lower], result[upper] = -table[upper], -table[lower]
    return result


def _common_rows(
    first: Tables, second: Tables, by_event_time: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return both overall effects, or both event studies at the event times that they share."""
    if not by_event_time:
        return first.overall().iloc[:1].set_axis([0]), second.overall().iloc[:1].set_axis([0])
    ours, theirs = available(first.event_study()), available(second.event_study())
    times = ours.index.intersection(theirs.index)
    if times.empty:
        raise SynthdidError(
            "The two subgroups have no event time in common. See event_study(subgroup=...)."
        )
    return ours.loc[times], theirs.loc[times]


def _interval(tables: Tables, time: int | None) -> Interval:
    if time is None:
        return lambda alpha: tables.intervals(alpha)[0]
    return tables.event_interval(time)


def _bonferroni(first: Interval, second: Interval, alpha: float) -> list[float]:
    """Return the p-value and the ends of a difference, however its terms depend on each other.

    Intervals at the level 1 - alpha / 2 both cover with a probability of at least 1 - alpha. Then
    the difference lies between (lower - upper) and (upper - lower).
    """

    def interval(level: float) -> Floats:
        return first(level / 2) - second(level / 2)[::-1]

    def holds_zero(ends: Floats) -> bool:
        return bool(ends[0] <= 0 <= ends[1])

    ends = interval(alpha)
    if np.isnan(ends).any():
        warn("The contrast has no confidence set, as that of one of the subgroups is empty.")
        return [np.nan, *ends]
    if np.isinf(ends).all():
        warn(
            f"The contrast's interval is unbounded: it joins the subgroups' intervals at alpha="
            f"{alpha / 2:g}, and one of those is. Use more donors or a larger alpha."
        )
    # The p-value is the smallest alpha that excludes zero. Bisect, and end on the safe side.
    accepted, rejected = (alpha, 1.0) if holds_zero(ends) else (LEAST_PVALUE, alpha)
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(accepted * rejected))
        if holds_zero(interval(middle)):
            accepted = middle
        else:
            rejected = middle
    return [rejected, *ends]
