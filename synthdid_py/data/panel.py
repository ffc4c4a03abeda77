"""The checked rows that every estimator starts from."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.columns import one_per_group, reorder
from synthdid_py.data.fixed_effects import FixedEffect
from synthdid_py.data.formula.matrix import Origin
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import Note, info, warning

Shape = Literal["micro panel", "repeated cross-sections", "aggregate panel"]
INCOMPLETE = "of units that lack a period (unbalanced='drop')"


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


class Dropped(NamedTuple):
    """Why some rows were dropped, and the labels of each unit and period that they were in."""

    cause: str
    units: pd.Index
    clusters: pd.Index
    periods: pd.Index
    whole_units: bool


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
    sums
        One entry per row, if each is a cell that an engine aggregated: what the rows behind it
        would have told. See `data.engine.collapse`.
    wait
        One entry per unit, for those that adopt after the sample: the number of periods between
        its end and their adoption, so 0 for the very next. It is inf for all other units, and
        None if there are none.
    barred
        One entry per unit, or None: the units that the user's options rule out as controls.
    dropped
        What `drop` took out, so that a later error can name the cause of a gap.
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
    notes: tuple[Note, ...] = ()
    collapsed_unit: str | None = None
    sums: dict[str, Floats] = field(default_factory=dict)
    wait: Floats | None = None
    barred: Bools | None = None
    dropped: tuple[Dropped, ...] = ()

    @property
    def collapsed(self) -> bool:
        """Whether each row is a cell that an engine aggregated; see `data.engine.collapse`."""
        return bool(self.sums)

    def n_rows(self, rows: Bools | slice = slice(None)) -> int:
        """Count the user's rows behind some of ours."""
        return int(self.sums["rows"][rows].sum()) if self.collapsed else len(self.y[rows])

    @property
    def n_units(self) -> int:
        """The number of the user's units."""
        if self.collapsed_unit is None:
            return len(self.units)
        first_rows = np.unique(self.unit, return_index=True)[1]
        return int(self.sums["units"][first_rows].sum())

    @property
    def n_periods(self) -> int:
        """The number of observed periods, which is also the `start` of never-treated units."""
        return len(self.periods)

    @property
    def cohorts(self) -> Ints:
        """The distinct periods of adoption, as positions."""
        return np.flatnonzero(np.bincount(self.start)[: self.n_periods])

    @property
    def never_treated(self) -> Bools:
        """Mark the units that are untreated to the end."""
        return self.start == self.n_periods

    @property
    def may_serve(self) -> Bools:
        """Mark the units that may be controls while they are untreated."""
        return np.ones(len(self.units), bool) if self.barred is None else ~self.barred

    @property
    def further_effects(self) -> tuple[str, ...]:
        """The names of the fixed effects beyond the units' and the periods' constants."""
        return tuple(effect.name for effect in self.effects if effect.further)

    @cached_property
    def n_treated_clusters(self) -> int:
        """The number of clusters with a treated row."""
        return int(np.count_nonzero(np.bincount(self.cluster[self.unit[self.treated == 1]])))

    @cached_property
    def weights_vary(self) -> bool:
        """Whether this is a micro panel in which some unit's weight changes over time."""
        if self.shape != "micro panel" or self.names.weights is None or self.collapsed:
            return False
        unit_weight = np.empty(len(self.units))
        unit_weight[self.unit] = self.weight
        return bool((unit_weight[self.unit] != self.weight).any())

    def noting(self, *notes: Note) -> "Panel":
        """Return the panel with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def cohort_means(self) -> Floats:
        """Return the plain mean outcome by `start` and period; NaN where there is no row."""
        n = self.n_periods
        cell = self.start[self.unit] * n + self.time
        sums = np.bincount(cell, self.weight * self.y, n * (n + 1))
        totals = np.bincount(cell, self.weight, n * (n + 1))
        return (sums / np.where(totals > 0, totals, np.nan)).reshape(-1, n)

    def first_rows(self) -> Ints:
        """Return, for each row, the row of its unit's first period."""
        # Code each row so that the smallest code of a unit is that of its first period.
        codes = self.time * len(self.y) + np.arange(len(self.y))
        first = np.full(len(self.units), np.iinfo(np.intp).max)
        np.minimum.at(first, self.unit, codes)
        return (first % len(self.y))[self.unit]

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

    def per_unit(self, codes: Ints) -> tuple[Ints, int | None]:
        """Collapse row codes to one per unit. Also return a unit whose codes differ, if any."""
        return one_per_group(codes, self.unit, len(self.units))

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
            sums={name: values[rows] for name, values in self.sums.items()},
            unit=unit,
            units=units,
            time=time,
            periods=periods,
            instants=self.instants[kept_periods],
            cluster=cluster,
            clusters=clusters,
            start=np.searchsorted(kept_periods, self.start[kept_units]),
            wait=self._wait_after(kept_periods, kept_units),
            barred=None if self.barred is None else self.barred[kept_units],
        )

    def _wait_after(self, periods: Ints, units: Ints) -> Floats | None:
        """Return `wait` for some units, in a sample that ends with the last of `periods`."""
        end = periods[-1] + 1 if len(periods) else 0
        if self.wait is None and end == self.n_periods:
            return None
        beyond = np.inf if self.wait is None else self.wait
        adoption = np.where(self.start < self.n_periods, self.start, self.n_periods + beyond)
        return np.where(adoption >= end, adoption - end, np.inf)[units]

    def drop(self, rows: Bools, cause: str, *, cohorts_may_go: bool = False) -> "Panel":
        """Drop rows with a note and a warning, unless that loses every donor or a whole cohort.

        `cause` completes 'Dropped 3 rows ...'.
        """
        if not rows.any():
            return self
        if lost := self.lost_without(rows, cohorts_may_go=cohorts_may_go):
            raise SynthdidError(
                f"Dropping the {count(self.n_rows(rows), 'row')} {cause} leaves no {lost}. "
                "Repair those rows, or leave out what needs them."
            )
        kept = self.keep(~rows)
        note = f"Dropped {count(self.n_rows(rows), 'row')} {cause}."
        for before, after in ((self.units, kept.units), (self.periods, kept.periods)):
            if len(after) < len(before) and len(gone := before[~before.isin(after)].unique()):
                note += f" No row is left of {before.name} {listing(gone)}."
        cells = pd.unique(self.unit[rows] * self.n_periods + self.time[rows])
        unit, time = np.divmod(cells, self.n_periods)
        places = self.units[unit], self.clusters[self.cluster[unit]], self.periods[time]
        dropped = Dropped(cause, *places, whole_units=cohorts_may_go)
        return replace(kept, dropped=(*self.dropped, dropped)).noting(warning("dropped_rows", note))

    def lost_without(self, rows: Bools, *, cohorts_may_go: bool = False) -> str | None:
        """Name what no method could do without, if only these rows have it."""
        left = ~rows
        if not left.any():
            return "row"
        if self.irregular is not None:
            return None
        start = self.start[self.unit]
        never = start == self.n_periods
        if never.any() and not never[left].any():
            return "never-treated unit"
        if cohorts_may_go:
            return None
        for kind, on in (("treated", 1), ("pre-treatment", 0)):
            own = ~never & (self.treated == on)
            for g in np.setdiff1d(start[own], start[own & left]):
                return f"{kind} row of the cohort of {show(self.periods[g])}"
        return None

    def why_missing(self, labels: pd.Index | None = None, periods: pd.Index | None = None) -> str:
        """Say what was dropped from some units or clusters in some periods; by default, from any.

        The answer is a sentence with a space before it, or empty if nothing was.
        """
        causes = []
        for dropped in self.dropped:
            # Units that went whole leave a gap in their own cluster, and not in a period as such.
            there = np.full(len(dropped.periods), labels is not None or not dropped.whole_units)
            if labels is not None:
                by_unit = labels.name == dropped.units.name
                there &= (dropped.units if by_unit else dropped.clusters).isin(labels)
            if periods is not None:
                there &= dropped.periods.isin(periods)
            if there.any():
                causes.append(dropped.cause)
        if not causes:
            return ""
        return f" The rows {', and those '.join(causes)} were dropped there."

    def incomplete_units(self) -> Bools:
        """Mark the units that are not observed in every period."""
        cells = self.unit
        if self.shape == "repeated cross-sections":
            cells = pd.unique(self.unit * self.n_periods + self.time) // self.n_periods
        return np.bincount(cells, minlength=len(self.units)) < self.n_periods

    def balanced(self) -> "Panel":
        """Drop the units that are not observed in every period."""
        if self.collapsed_unit is not None:  # the engine has dropped them
            return self
        rows = self.incomplete_units()[self.unit]
        if rows.any():
            self.require_complete(rows, self.n_rows(rows))
        return self.drop(rows, INCOMPLETE)

    def require_complete(self, rows: Bools, n_rows: int) -> None:
        """Refuse ``unbalanced="drop"`` if it takes `rows`, and with them something essential."""
        if lost := self.lost_without(rows):
            why = self.why_missing(self.clusters[np.unique(self.cluster[self.unit[rows]])])
            raise SynthdidError(
                f"Dropping the {count(n_rows, 'row')} {INCOMPLETE} leaves no {lost}.{why} Fill "
                "the gaps, or leave out the periods that have them for all units."
            )

    def with_donors(self, way_out: str | None) -> "Panel":
        """Make sure that some unit is untreated to the end.

        If none is, refuse with `way_out`. If that is None, as under ``control_group="not_yet"``,
        end the sample before the last cohort adopts, which makes that cohort the donors.
        """
        if self.never_treated.any():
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
            info(
                "no_never_treated",
                f"No unit is untreated from {show(self.periods[last])} on, so those periods are "
                "left out, and the cohort that adopts then serves only as donors.",
            )
        )

    def require_adoption(self) -> None:
        """Refuse a treatment that is not a one-time adoption."""
        if self.irregular:
            raise SynthdidError(f"{self.irregular} Of the estimators, only twfe allows that.")

    def require_pre_periods(self, least: int, method: str, anticipation: int = 0) -> None:
        """Refuse a cohort with fewer than `least` periods before it may respond."""
        first, last = self.cohorts[[0, -1]] - anticipation
        if first < least:
            way_out = "Drop that cohort" if last >= least else "Add earlier periods"
            quiet = f" before the {anticipation} of anticipation=" if anticipation else ""
            raise SynthdidError(
                f"The cohort of {show(self.periods[self.cohorts[0]])} has "
                f"{count(int(first), 'pre-period')}{quiet}, and {method} needs at least {least}."
                f"{self._why_periods_went()} {way_out}, or use a method that needs fewer, such as "
                "spt."
            )

    def _why_periods_went(self) -> str:
        """Say what was dropped from the periods that have no row left."""
        gone = [own.periods[~own.periods.isin(self.periods)] for own in self.dropped]
        return self.why_missing(periods=gone[0].append(gone[1:])) if gone else ""


def _compact(codes: Ints, labels: pd.Index) -> tuple[Ints, pd.Index, Ints]:
    kept = np.flatnonzero(np.bincount(codes, minlength=len(labels)))
    return *reorder(codes, labels, kept), kept
