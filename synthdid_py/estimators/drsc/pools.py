"""Who is compared with whom: the donor pool of each cohort and period (section 5)."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Ints
from synthdid_py.data.cells import Cells
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, nearest, show


@dataclass(frozen=True, eq=False)
class Comparison:
    """One cohort against one pool of donors, which are groups of the `Cells`.

    It uses the periods before `stop`, and gives the effects from `first` to there. A cohort's
    first comparison has `first` 0, and so also gives the gaps before adoption.
    """

    start: int
    donors: Ints
    first: int
    stop: int


def choose_donors(panel: Panel, donors: object, not_yet: bool) -> tuple[Panel, pd.Index]:
    """Leave out the never-treated units outside `donors`. Also return the clusters allowed."""
    if donors is None:
        return panel, panel.clusters
    name = panel.clusters.name
    if isinstance(donors, str) or not isinstance(donors, Iterable) or not (chosen := list(donors)):
        raise SynthdidError(f"donors={donors!r} must be a list of values of {name!r}.")
    for label in chosen:
        if not pd.api.types.is_scalar(label) or label not in panel.clusters:
            raise SynthdidError(
                f"donors= lists {label!r}, which is not a {name} in the rows used. "
                f"{nearest(label, panel.clusters)}"
            )
    listed, never = panel.clusters.isin(chosen), panel.start == panel.n_periods
    usable = panel.start > panel.cohorts[0] if not_yet else never
    if (unusable := np.setdiff1d(np.flatnonzero(listed), panel.cluster[usable])).size:
        way_out = "" if not_yet else " Later adopters can serve with control_group='not_yet'."
        raise SynthdidError(
            f"donors= lists {name} {listing(panel.clusters[unusable])}, which is treated.{way_out}"
        )
    idle = never & ~listed[panel.cluster]
    if not idle.any():
        return panel, panel.clusters[listed]
    left_out = count(len(np.unique(panel.cluster[idle])), "untreated cluster")
    kept = panel.keep(~idle[panel.unit]).noting(f"donors= leaves out {left_out}.")
    return kept, panel.clusters[listed]


def comparisons(
    cells: Cells, allowed: Bools, not_yet: bool, horizon: int | None
) -> list[Comparison]:
    """List each cohort's pools. A pool of later adopters is fixed by a horizon, or else shrinks."""
    n, found = len(cells.periods), []
    for start in cells.cohorts.tolist():
        stop = n if horizon is None else min(start + horizon + 1, n)
        stops = [stop]
        if not_yet and horizon is None:
            stops = np.unique(np.r_[cells.start[allowed & (cells.start > start)], n]).tolist()
        for first, stop in zip([0, *stops], stops, strict=False):
            donors = np.flatnonzero(allowed & (cells.start >= (stop if not_yet else n)))
            if not len(donors):
                raise SynthdidError(
                    f"The cohort of {show(cells.periods[start])} has no donor that is untreated "
                    f"in {show(cells.periods[stop - 1])}. List more clusters in donors=."
                )
            found.append(Comparison(start, donors, first, stop))
    return found


def require_periods(cells: Cells, pools: list[Comparison]) -> None:
    """Refuse pools whose weights the pre-periods cannot identify."""
    for pool in pools:
        if len(pool.donors) > pool.start + 1:
            raise SynthdidError(
                "The weights need at least as many periods as donors, and the cohort of "
                f"{show(cells.periods[pool.start])} has {count(pool.start + 1, 'period')} up to "
                f"and including its adoption for {count(len(pool.donors), 'donor')}. Choose at "
                f"most {pool.start + 1} with donors=[...], or penalize the weights with ridge=0.01 "
                "or the like, which is outside the paper's theory."
            )
