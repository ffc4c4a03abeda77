"""Count the clusters, units and rows behind each event time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.controls import onsets
from synthdid_py.core.estimands import Grid
from synthdid_py.core.study import Study

SIDES, MEASURES = ("Treated", "Control"), ("clusters", "units", "rows")


@dataclass(frozen=True, eq=False)
class Attendance:
    """Who has a row in which period. It is much smaller than the panel, and has no outcomes.

    Attributes
    ----------
    unit, time, rows : one entry per row of the panel
        `rows` counts the user's rows behind each, if an engine has aggregated them.
    cluster, start, serves_until : one entry per unit
        A unit can be a control in the periods before `serves_until`.
    needed_until : (cohorts, periods)
        The period before which the controls of each effect must not respond.
    bases : (cohorts, periods), optional
        The period in which a panel's unit must also have a row, to count for each effect.
    group_units : one entry per unit
        If an engine has aggregated a micro panel, our units are groups of this many of the user's.
    """

    grid: Grid
    unit: np.ndarray
    time: np.ndarray
    rows: Floats | None
    cluster: Ints
    start: Ints
    serves_until: Floats
    needed_until: Ints
    bases: Ints | None
    group_units: Floats | None

    @classmethod
    def of(
        cls, study: Study, grid: Grid, needed_until: Ints | None, bases: Ints | None
    ) -> "Attendance":
        """Keep what the counts need. By default a control lasts through the period and the base."""
        panel = study.panel
        if needed_until is None:
            needed_until = np.maximum(grid.next_periods, grid.onset[:, None])
        may_serve = panel.may_serve
        if study.needs.compares == "rows":  # a regression compares with every untreated row
            may_serve = may_serve | ~panel.never_treated
        elif not study.not_yet:
            may_serve = may_serve & panel.never_treated
        group_units = None
        if panel.collapsed_unit is not None:
            group_units = np.zeros(len(panel.units))
            group_units[panel.unit] = panel.sums["units"]
        return cls(
            grid,
            panel.unit.astype(np.min_scalar_type(len(panel.units))),
            panel.time.astype(np.min_scalar_type(panel.n_periods)),
            panel.sums.get("rows"),
            panel.cluster,
            panel.start,
            np.where(may_serve, onsets(panel, grid.anticipation), -np.inf),
            needed_until,
            None if panel.shape == "repeated cross-sections" else bases,
            group_units,
        )

    def table(self) -> pd.DataFrame:
        """Count both sides at each event time. A row that serves several cohorts counts once."""
        order = np.argsort(self.time, kind="stable")
        in_period = np.split(order, np.cumsum(np.bincount(self.time))[:-1])
        events, lines = self.grid.by_event_time, []
        for part in range(len(events)):
            treated, controls = [], []
            cells = events.part == part
            # An event time falls in a different period for each cohort.
            for cohort, period in zip(events.cohort[cells], events.period[cells], strict=True):
                rows = in_period[period]
                if self.bases is not None:
                    in_base = self.unit[in_period[self.bases[cohort, period]]]
                    rows = rows[np.isin(self.unit[rows], in_base)]
                unit = self.unit[rows]
                member: Bools = self.start[unit] == self.grid.adoption[cohort]
                quiet = self.serves_until[unit] >= self.needed_until[cohort, period]
                if member.any():
                    treated.append(rows[member])
                    controls.append(rows[quiet & ~member])
            lines.append([*self._count(treated), *self._count(controls)])
        columns = [f"{side} {measure}" for side in SIDES for measure in MEASURES]
        table = pd.DataFrame(lines, events.index, columns)
        table = table[table["Treated rows"] > 0]
        return table.astype("Int64" if table.isna().any(axis=None) else "int64")

    def _count(self, by_period: list[Ints]) -> tuple[float, float, float]:
        """Return the distinct clusters, the distinct units, and the rows."""
        rows = np.concatenate([np.empty(0, np.intp), *by_period])
        units = pd.unique(self.unit[rows])
        n_clusters = len(pd.unique(self.cluster[units]))
        if self.rows is None:
            return n_clusters, len(units), len(rows)
        n_units: float = len(units)
        if self.group_units is not None:
            # An engine knows how many units a cell has, but not which. Across several cells, the
            # number is known only if one of them holds the whole group.
            most = np.zeros(len(self.start))
            np.maximum.at(most, self.unit[rows], self.rows[rows])
            several = np.bincount(self.unit[rows], minlength=len(most)) > 1
            n_units = np.nan if (several & (most < self.group_units)).any() else most.sum()
        return n_clusters, n_units, self.rows[rows].sum()
