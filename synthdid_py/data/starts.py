"""Give each unit its first treated period, and drop the units that are never seen untreated."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Ints
from synthdid_py.data.adoption import switch_points
from synthdid_py.data.cells import unit_groups
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import Note, info


class Dates(NamedTuple):
    """Each unit's start, the units whose start is unsure, and each cluster's (-1 for none)."""

    start: Ints
    unsure: Bools
    shared: Ints


def date_adoption(panel: Panel, row_start: Ints | None) -> Panel:
    """Set each unit's `start`. Rows that are dropped later still tell when it adopted.

    `row_start` comes from `adoption.cohort_starts`, or is None for a 0/1 treatment.
    """
    if row_start is not None:
        return _from_cohorts(panel, row_start)
    name, n = panel.names.treatment, panel.n_periods
    start, last_off = switch_points(panel.unit, len(panel.units), panel.time, panel.treated, n)
    for u in np.flatnonzero(last_off >= start).tolist():
        own = panel.unit == u
        t = panel.time[own & (panel.treated == 0) & (panel.time >= start[u])].min()
        problem = f"switches off again for {panel.place(u, t)}."
        if (panel.treated[own & (panel.time == t)] == 1).any():
            problem = (
                f"is both on and off for {panel.place(u, t)}. Remove duplicate rows, or give "
                "treated and untreated groups their own unit labels."
            )
        return replace(panel, start=start, irregular=f"The treatment {name!r} {problem}")
    if (last_off == start - 1).all():  # no gap hides a switch
        return replace(panel, start=start)

    usable = np.isfinite(panel.y) & np.isfinite(panel.x).all(axis=1) & (panel.weight > 0)
    seen_treated = _with_row(panel, usable & (panel.treated == 1))
    entrant = seen_treated & ~_with_row(panel, usable & (panel.treated == 0))
    dates = share_dates(panel.cluster, start, last_off, entrant, n)
    if dates.unsure.any():
        which = f"{panel.units.name} {listing(panel.units[dates.unsure])}:"
        panel = panel.noting(undated_note(which))
    return replace(panel, start=dates.start)


def undated_note(opening: str) -> Note:
    """Say how a switch that a gap hides is dated. `opening` names the units."""
    return info(
        "undated_adoption",
        f"{opening} the period before the first treated row is not observed, so adoption is dated "
        "to that row.",
        "Use adopted() to give the true date.",
    )


def _from_cohorts(panel: Panel, row_start: Ints) -> Panel:
    n, wait = panel.n_periods, None
    if row_start.max() > n:
        late = row_start > n
        wait = np.full(len(panel.units), np.inf)
        np.minimum.at(wait, panel.unit[late], row_start[late] - (n + 1.0))
        row_start = np.minimum(row_start, n)
    start, split = panel.per_unit(row_start)
    if split is not None:
        raise SynthdidError(
            f"{panel.names.treatment} changes within {panel.units.name} "
            f"{show(panel.units[split])}. Give all rows of a unit the same period of adoption, "
            "also before it is treated."
        )
    return replace(panel, start=start, wait=wait)


def share_dates(cluster: Ints, start: Ints, last_off: Ints, entrant: Bools, n: int) -> Dates:
    """Let a unit with gaps in its rows adopt with its cluster, where the cluster's units agree.

    An `entrant` has no untreated row to use. It has no say, so that dropping it changes no date.
    """
    first_on, latest_off = np.full(cluster.max() + 1, n), np.full(cluster.max() + 1, -1)
    np.minimum.at(first_on, cluster[~entrant], start[~entrant])
    np.maximum.at(latest_off, cluster[~entrant], last_off[~entrant])
    shared = np.where(latest_off < first_on, first_on, -1)
    joins = (shared[cluster] >= 0) & (start >= shared[cluster])
    start = np.where(joins, shared[cluster], start)
    last_off = np.where(joins, latest_off[cluster], last_off)
    return Dates(start, (start < n) & (last_off < start - 1) & ~entrant, shared)


def drop_already_treated(panel: Panel, chained: bool) -> Panel:
    """Drop the units without an untreated row, whose own change shows no effect.

    Two kinds of data cannot do without the units that enter after their adoption, and keep them:
    a rotating panel whose trends are `chained`, and cross-sections that draw new units each period.
    """
    cause = "of units treated from the first period, which have no pre-period"
    if not panel.start.all():
        panel = panel.drop(panel.start[panel.unit] == 0, cause, cohorts_may_go=True)
    entrant = ~_with_row(panel, panel.treated == 0)
    if not entrant.any():
        return panel
    if _units_are_redrawn(panel):
        return panel.noting(
            info(
                "treated_entrants",
                f"{panel.units.name} {listing(panel.units[entrant])}: seen only when treated, and "
                "kept since most units of these cross-sections lack a period.",
                "Their date of adoption is known only from adopted().",
            )
        )
    if chained and (needed := _needed_for_chain(panel, entrant)).any():
        panel = panel.noting(
            info(
                "treated_entrants",
                f"Kept {count(panel.n_rows(needed[panel.unit]), 'row')} of units that enter "
                f"already treated, since a treated {panel.clusters.name} has no other unit in some "
                "period. Their trends carry on those of the units seen before adoption.",
            )
        )
        entrant &= ~needed
    cause = "of units that are already treated when first observed, which have no pre-period"
    return panel.drop(entrant[panel.unit], cause, cohorts_may_go=True)


def _with_row(panel: Panel, rows: Bools) -> Bools:
    """Mark the units that have one of these rows."""
    marked = np.zeros(len(panel.units), bool)
    marked[panel.unit[rows]] = True
    return marked


def _units_are_redrawn(panel: Panel) -> bool:
    """Recognize cross-sections whose units, such as villages, are mostly not followed over time."""
    if panel.collapsed_unit is not None:
        return False
    cells, cell = np.unique(panel.unit * panel.n_periods + panel.time, return_inverse=True)
    several_rows = np.bincount(cell, panel.sums.get("rows")) > 1
    complete = np.bincount(cells // panel.n_periods) == panel.n_periods
    return bool(several_rows.mean() > 0.5 and complete.mean() < 0.5)


def _needed_for_chain(panel: Panel, entrant: Bools) -> Bools:
    """Mark the entrants that join a group seen before adoption, if such a group runs out."""
    group = unit_groups(panel)[0]
    seen = np.zeros((2, group.max() + 1, panel.n_periods), bool)
    seen[entrant[panel.unit].astype(np.intp), group[panel.unit], panel.time] = True
    others, entrants = seen
    anchored = others.any(axis=1)
    runs_out = (entrants & ~others)[anchored].any()
    return entrant & anchored[group] & runs_out
