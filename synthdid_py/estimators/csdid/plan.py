"""Decide which cohorts and periods are compared with which."""

from typing import NamedTuple

from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, warn


class Cell(NamedTuple):
    """One group-time effect: a cohort's change from `base` to `time`, less its controls' change.

    All are positions of periods. `controls` are the periods in which the controls adopt, with the
    number of periods for never.
    """

    cohort: int
    time: int
    base: int
    controls: tuple[int, ...]


def plan_cells(
    panel: Panel, not_yet: bool, universal: bool, anticipation: int
) -> tuple[Panel, list[Cell]]:
    """Return the rows that can be used, and the cells in the order of cohort and time."""
    panel = _with_base_periods(panel, anticipation)
    has_never = (panel.start == panel.n_periods).any()
    panel = panel.with_donors(None if not_yet else "Pass control_group='not_yet'.")
    n, cohorts = panel.n_periods, panel.cohorts.tolist()

    # The first period in which each group of controls may respond to its treatment.
    responds = {g: g - anticipation for g in cohorts if not_yet}
    responds[n] = n if has_never else n - anticipation
    cells = []
    for g in cohorts:
        for t in range(n):
            base = g - 1 - anticipation if universal or t >= g else t - 1
            controls = tuple(h for h, first in responds.items() if h != g and first > max(t, base))
            if base not in (-1, t) and controls:
                cells.append(Cell(g, t, base, controls))
    if not any(cell.time >= cell.cohort for cell in cells):
        raise SynthdidError(
            f"With anticipation={anticipation}, every later cohort already responds when the first "
            "one adopts, so there are no controls. Lower it, or add never-treated units."
        )
    if anticipation and not has_never:
        panel = panel.noting(
            f"With anticipation={anticipation}, there are no controls in "
            f"{listing(panel.periods[n - anticipation :])} either, and so no effects."
        )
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
    if any("adopt after the last period" in note for note in panel.notes):
        panel = panel.noting(
            warn(
                f"Units that adopt within {count(anticipation, 'period')} of the sample's end may "
                "already respond, yet serve as controls. If there are any, drop them."
            )
        )
    early = listing(panel.periods[panel.cohorts[panel.cohorts <= anticipation]])
    cause = f"of units that adopt in {early}, as anticipation={anticipation} leaves no base period"
    return panel.drop(panel.start[panel.unit] <= anticipation, cause, cohorts_may_go=True)
