"""The checked rows that every estimator starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.columns import reorder
from synthdid_py.data.fixed_effects import FixedEffect
from synthdid_py.data.formula.matrix import Origin
from synthdid_py.errors import SynthdidError, count, listing, show, warn

Shape = Literal["micro panel", "repeated cross-sections", "aggregate panel"]


@dataclass(frozen=True)
class Names:
    """What the user called things. Unit, time and cluster are the names of their labels.

    Attributes
    ----------
    origins
        The term behind each of the `covariates`.
    interactions
        The covariates that hold the treatment, as ``treat:female`` does.
    treatment_alone
        Whether the treatment is also a term of its own.
    """

    formula: str
    outcome: str
    treatment: str
    covariates: tuple[str, ...]
    weights: str | None
    labels: tuple[tuple[str, str], ...] = ()  # variable labels, as Stata files have them
    origins: tuple[Origin, ...] = ()
    interactions: tuple[str, ...] = ()
    treatment_alone: bool = True

    def label(self, name: str) -> str:
        """Return a variable's label, or its name."""
        return dict(self.labels).get(name, name)


@dataclass(frozen=True, eq=False)
class Panel:
    """Rows in the user's order, with units, periods and clusters coded 0, 1, ...

    Attributes
    ----------
    y, treated, x, weight, unit, time, extra
        One entry per row. `treated` is 0 or 1, `weight` is 1 without survey weights, and `extra`
        holds further numeric columns by name.
    units, periods, clusters
        The labels of the codes. Periods are in the order of time.
    instants
        Where the periods lie on the calendar.
    cluster, start
        One entry per unit: its cluster, and its first treated period (`n_periods` if never).
    effects
        All fixed effects, if the formula has more than a constant for each unit and period.
    irregular
        Why the treatment is not a one-time adoption, or None. `start` means nothing if it is set.
    collapsed_unit
        The name of the user's units, if an engine has aggregated them and ours are their groups.
    """

    names: Names
    y: Floats
    treated: Floats
    x: Floats
    weight: Floats
    unit: Ints
    time: Ints
    extra: dict[str, Floats]
    units: pd.Index
    periods: pd.Index
    clusters: pd.Index
    instants: Floats
    cluster: Ints
    start: Ints
    shape: Shape = "aggregate panel"
    effects: tuple[FixedEffect, ...] = ()
    irregular: str | None = None
    notes: tuple[str, ...] = ()
    collapsed_unit: str | None = None

    @property
    def collapsed(self) -> bool:
        """Whether each row is a cell that an engine aggregated; see `data.engine.collapse`."""
        return "#rows" in self.extra

    def n_rows(self, rows: Bools | slice = slice(None)) -> int:
        """Count the user's rows behind some of ours."""
        return int(self.extra["#rows"][rows].sum()) if self.collapsed else len(self.y[rows])

    @property
    def n_units(self) -> int:
        """The number of the user's units."""
        if self.collapsed_unit is None:
            return len(self.units)
        return int(self.extra["#units"][self.time == 0].sum())

    @property
    def n_periods(self) -> int:
        """The number of observed periods, which is also the `start` of never-treated units."""
        return len(self.periods)

    @property
    def cohorts(self) -> Ints:
        """The distinct periods of adoption, as positions."""
        return np.flatnonzero(np.bincount(self.start)[: self.n_periods])

    @cached_property
    def n_treated_clusters(self) -> int:
        """The number of clusters with a treated row."""
        return int(np.count_nonzero(np.bincount(self.cluster[self.unit[self.treated == 1]])))

    def noting(self, *notes: str) -> "Panel":
        """Return the panel with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def place(self, unit: int, time: int) -> str:
        """Name a unit and period, as in 'state 6 in year 2004'."""
        return (
            f"{self.units.name} {show(self.units[unit])} in "
            f"{self.periods.name} {show(self.periods[time])}"
        )

    def locate(self, rows: Bools) -> str:
        """Name the first of some rows, and count the others."""
        first, others = rows.argmax(), self.n_rows(rows) - 1
        where = self.place(self.unit[first], self.time[first])
        return where + (f" and {count(others, 'more row')}" if others else "")

    def keep(self, rows: Bools) -> "Panel":
        """Return the chosen rows, without the units, periods and clusters that they leave empty."""
        unit, units, kept_units = _compact(self.unit[rows], self.units)
        time, periods, kept_periods = _compact(self.time[rows], self.periods)
        cluster, clusters, _ = _compact(self.cluster[kept_units], self.clusters)
        return replace(
            self,
            y=self.y[rows],
            treated=self.treated[rows],
            x=self.x[rows],
            weight=self.weight[rows],
            extra={name: values[rows] for name, values in self.extra.items()},
            effects=tuple(effect.keep(rows) for effect in self.effects),
            unit=unit,
            units=units,
            time=time,
            periods=periods,
            instants=self.instants[kept_periods],
            cluster=cluster,
            clusters=clusters,
            start=np.searchsorted(kept_periods, self.start[kept_units]),
        )

    def drop(self, rows: Bools, cause: str, *, cohorts_may_go: bool = False) -> "Panel":
        """Drop rows with a note and a warning, unless that loses every donor or a whole cohort.

        `cause` completes 'Dropped 3 rows ...'.
        """
        if not rows.any():
            return self
        left = ~rows
        start = self.start[self.unit]
        lost = []
        if not left.any():
            lost.append("row")
        elif self.irregular is None:
            never = start == self.n_periods
            if never.any() and not never[left].any():
                lost.append("never-treated unit")
            for kind, on in (("treated", 1), ("pre-treatment", 0)):
                own = ~never & (self.treated == on)
                for g in [] if cohorts_may_go else np.setdiff1d(start[own], start[own & left]):
                    lost.append(f"{kind} row of the cohort of {show(self.periods[g])}")
        if lost:
            raise SynthdidError(
                f"Dropping the {count(self.n_rows(rows), 'row')} {cause} leaves no {lost[0]}. "
                "Repair those rows, or leave out what needs them."
            )
        kept = self.keep(left)
        note = f"Dropped {count(self.n_rows(rows), 'row')} {cause}."
        for before, after in ((self.units, kept.units), (self.periods, kept.periods)):
            if len(after) < len(before):
                note += f" No row is left of {before.name} {listing(before[~before.isin(after)])}."
        return kept.noting(warn(note))

    def incomplete_units(self) -> Bools:
        """Mark the units that are not observed in every period."""
        cells = self.unit
        if self.shape == "repeated cross-sections":
            cells = pd.unique(self.unit * self.n_periods + self.time) // self.n_periods
        return np.bincount(cells, minlength=len(self.units)) < self.n_periods

    def balanced(self) -> "Panel":
        """Drop the units that are not observed in every period."""
        cause = f"of units that lack a period with {self.names.outcome!r} (unbalanced='drop')"
        return self.drop(self.incomplete_units()[self.unit], cause)

    def with_donors(self, way_out: str | None) -> "Panel":
        """Make sure that some unit is untreated to the end.

        If none is, refuse with `way_out`. If that is None, as under ``control_group="not_yet"``,
        end the sample before the last cohort adopts, which makes that cohort the donors.
        """
        if (self.start == self.n_periods).any():
            return self
        if len(self.cohorts) == 1:
            way_out = "All adopt in the same period; add units that adopt later or never."
        if way_out is not None:
            raise SynthdidError(
                f"Every {self.units.name} is treated at some time, so there are no never-treated "
                f"donors. {way_out}"
            )
        last = self.cohorts[-1]
        return self.keep(self.time < last).noting(
            f"No unit is untreated from {show(self.periods[last])} on, so those periods are left "
            "out, and the cohort that adopts then serves only as donors."
        )

    def require_pre_periods(self, least: int, method: str) -> None:
        """Refuse a cohort with fewer than `least` periods before its treatment."""
        first = int(self.cohorts[0])
        if first < least:
            raise SynthdidError(
                f"The cohort of {show(self.periods[first])} has {count(first, 'pre-period')}, and "
                f"{method} needs at least {least}. Drop that cohort, or use a method that needs "
                "fewer, such as spt."
            )


def _compact(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index, Ints]:
    kept = np.flatnonzero(np.bincount(codes, minlength=len(labels)))
    return *reorder(codes, labels, kept), kept
