"""Apply the shared options to a panel: who may be a control, and which cohorts stay."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.cells import unit_groups
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, nearest, show
from synthdid_py.notes import info, warning
from synthdid_py.options import refuse_unused


def find_clusters(option: str, wanted: Any, labels: pd.Index, strict: bool = True) -> Bools:
    """Mark the `labels` that an option lists, by value or as they print.

    Unless `strict`, it may list others too, as it does for a subgroup.
    """
    values = set(labels)
    marked = np.zeros(len(labels), bool)
    if not all(pd.api.types.is_scalar(label) for label in wanted):
        raise SynthdidError(f"{option}={wanted!r} must be a list of values of {labels.name!r}.")
    if unmatched := [label for label in wanted if label not in values]:
        printed = pd.Index([show(label) for label in labels])
        marked |= printed.isin([show(label) for label in unmatched])
        for label in unmatched:
            if strict and show(label) not in printed:
                raise SynthdidError(
                    f"{option}= names {show(label)!r}, which is not a {labels.name} in the rows "
                    f"used. {nearest(show(label), sorted(printed))}"
                )
    return marked | labels.isin([label for label in wanted if label in values])


def is_listed(panel: Panel, donors: Any) -> Bools:
    """Mark the units whose cluster is among `donors`; all of them if that is None."""
    if donors is None:
        return np.ones(len(panel.units), bool)
    return find_clusters("donors", donors, panel.clusters, strict=False)[panel.cluster]


def keep_donors(panel: Panel, donors: Any, control_group: str | None, strict: bool) -> Panel:
    """Leave out the never-treated units outside `donors`."""
    if donors is None:
        return panel
    name = panel.clusters.name
    listed = find_clusters("donors", donors, panel.clusters, strict)
    usable = panel.never_treated
    if control_group == "not_yet":
        usable = panel.start > panel.cohorts[0]
    unusable = np.setdiff1d(np.flatnonzero(listed), panel.cluster[usable])
    if strict and len(unusable):
        way_out = ""
        if control_group == "never":
            way_out = " Later adopters can serve with control_group='not_yet'."
        raise SynthdidError(
            f"donors= names {name} {listing(panel.clusters[unusable])}, which is treated.{way_out}"
        )
    if not listed[panel.cluster[usable]].any():
        raise SynthdidError(
            f"donors= leaves no control. It must be a list of untreated values of {name!r}."
        )
    return without_unlisted(panel, donors)


def without_unlisted(panel: Panel, donors: Any) -> Panel:
    """Drop the never-treated units whose cluster is not among `donors`, and count them."""
    idle = panel.never_treated & ~is_listed(panel, donors)
    if not idle.any():
        return panel
    left_out = count(len(np.unique(panel.cluster[idle])), "untreated cluster")
    note = info("chosen_donors", f"donors= leaves out {left_out}.")
    return panel.keep(~idle[panel.unit]).noting(note)


def without_small_donors(panel: Panel, min_size: int | None, not_yet: bool) -> Panel:
    """Drop the never-treated clusters below `min_size`.

    A small cluster that adopts stays in its cohort. Under `not_yet` it must be no other's donor.
    """
    if min_size is None:
        return panel
    if panel.shape == "aggregate panel":
        refuse_unused("on an aggregate panel, which has one row per cell", min_size=min_size)
    sizes, never = _group_sizes(panel), panel.never_treated
    small = sizes < min_size
    measure = "units" if panel.shape == "micro panel" else "rows in a cell"
    if never.any() and small[never].all():
        raise SynthdidError(
            f"min_size={min_size} leaves no never-treated donor: the largest has "
            f"{sizes[never].max():,.0f} {measure}. Lower it."
        )
    barred = {"Left out": small & never}
    if not_yet:
        barred["Used only as treated"] = small & ~never & (panel.start > panel.cohorts[0])
    for verb, units in barred.items():
        if units.any():
            labels = panel.clusters[np.unique(panel.cluster[units])]
            finding = (
                f"{verb} {count(len(labels), 'donor')} with fewer than {min_size:,} {measure} "
                f"(min_size): {labels.name} {listing(labels, 50)}."
            )
            panel = panel.noting(info("small_donors", finding))
    panel = replace(panel, barred=~panel.may_serve | small)
    return panel.keep(~(small & never)[panel.unit])


def _group_sizes(panel: Panel) -> np.ndarray:
    """Give each unit the size of its group: its units or, in cross-sections, its smallest cell."""
    n = panel.n_periods
    group = unit_groups(panel)[0]
    if panel.shape == "micro panel":
        units = np.ones(len(group))
        if panel.collapsed:
            units[panel.unit] = panel.sums["units"]
        return np.bincount(group, units)[group]
    cell = group[panel.unit] * n + panel.time
    rows = np.bincount(cell, panel.sums.get("rows"), (group.max() + 1) * n)
    return rows.reshape(-1, n).min(axis=1)[group]


def onsets(panel: Panel, anticipation: int) -> Floats:
    """Return the first period in which each unit may respond; it is inf if there is none."""
    wait = np.inf if panel.wait is None else panel.wait
    return np.where(panel.never_treated, panel.n_periods + wait, panel.start) - anticipation


def with_base_periods(panel: Panel, anticipation: int) -> Panel:
    """Drop the cohorts that may respond from the first period on."""
    if not anticipation:
        return panel
    if panel.cohorts[-1] <= anticipation:
        raise SynthdidError(
            f"anticipation={anticipation} needs {anticipation + 1} pre-periods, and the last "
            f"cohort has {count(int(panel.cohorts[-1]), 'pre-period')}. Lower it."
        )
    early = listing(panel.periods[panel.cohorts[panel.cohorts <= anticipation]])
    cause = f"of units that adopt in {early}, as anticipation={anticipation} leaves no base period"
    return panel.drop(panel.start[panel.unit] <= anticipation, cause, cohorts_may_go=True)


def without_late_responses(panel: Panel, anticipation: int) -> Panel:
    """Drop the rows in which a control may respond, as it adopts just after the sample."""
    if not anticipation:
        return panel
    responds = panel.time >= onsets(panel, anticipation)[panel.unit]
    cause = f"of controls that adopt just after the sample and may respond ({anticipation=})"
    return panel.drop(responds & panel.never_treated[panel.unit], cause)


def no_quiet_controls(anticipation: int) -> SynthdidError:
    """Refuse an anticipation that leaves no control in any treated period."""
    return SynthdidError(
        f"With anticipation={anticipation}, every later cohort already responds when the first "
        "one adopts, so there are no controls. Lower it, or add never-treated units."
    )


def with_quiet_donors(panel: Panel, anticipation: int) -> Panel:
    """Make sure that no donor may respond, although some adopt just after the sample.

    Those are dropped. If all donors are such, the sample first ends before the last may respond.
    """
    if not anticipation:
        return panel
    end = onsets(panel, anticipation)[panel.never_treated].max()
    if end < panel.n_periods:
        if end <= panel.cohorts[0]:
            raise no_quiet_controls(anticipation)
        note = warning(
            "no_controls",
            f"With anticipation={anticipation}, all units may already respond from "
            f"{show(panel.periods[int(end)])} on, so those periods are left out.",
        )
        panel = panel.keep(panel.time < end).noting(note)
    late = panel.never_treated & (onsets(panel, anticipation) < panel.n_periods)
    cause = f"of donors that adopt just after the sample and, with {anticipation=}, may respond"
    return panel.drop(late[panel.unit], cause, cohorts_may_go=True)


def seen_through(panel: Panel, window: tuple[float, float]) -> Bools:
    """Mark the cohorts that have every event time of the `window`. An open end asks for nothing."""
    first, last = (0 if np.isinf(end) else end for end in window)
    seen = (panel.cohorts + first >= 0) & (panel.cohorts + last < panel.n_periods)
    if not seen.any():
        earliest, latest = -panel.cohorts[-1], panel.n_periods - 1 - panel.cohorts[0]
        raise SynthdidError(
            f"With balanced=True, no cohort is seen in all of the event times {first} to {last}. "
            f"The periods used reach from {earliest} at the earliest to {latest} at the latest. "
            "Narrow window=."
        )
    return seen
