"""Decide which cohorts and periods are compared with which."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, warn


class Cell(NamedTuple):
    """One group-time effect: a cohort's change from `base` to `time`, less its controls' change.

    All are positions of periods. `controls` are the groups that serve, as `control_groups` numbers
    them.
    """

    cohort: int
    time: int
    base: int
    controls: tuple[int, ...]


def control_groups(panel: Panel, anticipation: int) -> Ints:
    """Return each unit's group: its cohort, or the number of periods `n` if it never responds.

    A unit that adopts after the sample, but may respond within it, is in group ``n + 1 + wait``.
    """
    if panel.wait is None:
        return panel.start
    responds = panel.wait < anticipation
    return np.where(responds, panel.n_periods + 1 + panel.wait, panel.start).astype(np.intp)


def plan_cells(
    panel: Panel, not_yet: bool, universal: bool, anticipation: int
) -> tuple[Panel, list[Cell]]:
    """Return the rows that can be used, and the cells in the order of cohort and time."""
    panel = _with_base_periods(panel, anticipation)
    has_never = (panel.start == panel.n_periods).any()
    panel = panel.with_donors(None if not_yet else "Pass control_group='not_yet'.")
    n, cohorts = panel.n_periods, panel.cohorts.tolist()
    groups = control_groups(panel, anticipation)

    # The first period in which each group of controls may respond to its treatment.
    responds = {g: g - anticipation for g in cohorts if not_yet}
    for group in np.unique(groups[groups >= n]).tolist():
        responds[group] = n if group == n else group - 1 - anticipation
    cells = []
    for g in cohorts:
        last_quiet = g - 1 - anticipation  # the cohort's last period without a response
        for t in range(n):
            base = last_quiet if universal or t > last_quiet else t - 1
            controls = tuple(h for h, first in responds.items() if h != g and first > max(t, base))
            if base not in (-1, t) and controls:
                cells.append(Cell(g, t, base, controls))
    if not any(cell.time >= cell.cohort for cell in cells):
        raise SynthdidError(
            f"With anticipation={anticipation}, every later cohort already responds when the first "
            "one adopts, so there are no controls. Lower it, or add never-treated units."
        )

    if has_never and (late := groups > n).any():
        panel = panel.noting(
            f"With anticipation={anticipation}, the units that adopt within "
            f"{count(anticipation, 'period')} of the sample's end ({panel.units.name} "
            f"{listing(panel.units[late])}) are controls only until they may respond."
        )
    if len(bare := panel.periods[max(responds.values()) :]):
        note = (
            f"With anticipation={anticipation}, all units may already respond, so there are no "
            f"controls in {listing(bare)}, and no effects."
        )
        panel = panel.noting(warn(note) if has_never else note)
    return panel, cells


def _with_base_periods(panel: Panel, anticipation: int) -> Panel:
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
