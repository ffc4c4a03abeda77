"""The one averaging of effects: every reported number is a weighted mean over cohorts and periods.

With tau[g, t] the effect on cohort g in period t, and n[g] the cohort's size, an estimand is

    theta = sum(n[g] * v[g, t] * tau[g, t]) / sum(n[g] * v[g, t])

over some cells (g, t). The *emphasis* v is 1 unless the user weights the periods. These are the
aggregations of Callaway and Sant'Anna (2021, section 3).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints

Kind = Literal["overall", "event", "cohort", "calendar", "cell", "cumulative"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid:
    """The cohorts and periods of a fit, and the estimands over them.

    Attributes
    ----------
    treatment, cohorts, periods
        Labels.
    adoption : (cohorts,)
        Each cohort's first treated period, as a position.
    sizes : (cohorts, 1) or (cohorts, periods)
    known : (cohorts, periods)
        The cells that have an effect to report.
    window
        The first and last event time to report.
    emphasis : (cohorts, periods), optional
        The user's weights on the treated periods, in the overall and the cohorts' effects.
    """

    treatment: str
    cohorts: pd.Index
    periods: pd.Index
    adoption: Ints
    sizes: Floats
    known: Bools
    anticipation: int = 0
    window: tuple[float, float] = (-np.inf, np.inf)
    emphasis: Floats | None = None

    @property
    def onset(self) -> Ints:
        """Each cohort's first period that may respond. Fits use only the periods before it."""
        return self.adoption - self.anticipation

    @property
    def base(self) -> int:
        """The last event time without a response."""
        return -1 - self.anticipation

    @cached_property
    def event_time(self) -> Ints:
        """The event time of each cell."""
        return np.arange(len(self.periods)) - self.adoption[:, None]

    @property
    def before(self) -> Bools:
        """The cells before the onset."""
        return self.event_time <= self.base

    @property
    def base_periods(self) -> Ints:
        """The last period before the onset, for each cell."""
        return np.broadcast_to(self.onset[:, None] - 1, self.known.shape)

    @property
    def next_periods(self) -> Ints:
        """The period after each cell's own."""
        return np.indices(self.known.shape)[1] + 1

    @cached_property
    def shown(self) -> Bools:
        """The known cells within the window."""
        first, last = self.window
        return self.known & (self.event_time >= first) & (self.event_time <= last)

    @cached_property
    def treated(self) -> Bools:
        """The cells that the overall effect averages."""
        return self.shown & (self.event_time >= 0)

    @cached_property
    def overall(self) -> "Estimands":
        """The mean over all treated cells."""
        return self._as_one(self.emphasis)

    @cached_property
    def by_event_time(self) -> "Estimands":
        """The mean over the cohorts at each event time."""
        return self._by("event", self.shown, self.event_time, None)

    def at_event_times(self, times: pd.Index) -> "Estimands":
        """Return those of `by_event_time` that are among the `times`."""
        cells = self.shown & np.isin(self.event_time, times)
        return self._by("event", cells, self.event_time, None)

    @cached_property
    def by_cohort(self) -> "Estimands":
        """Each cohort's mean over its treated periods."""
        cohort = np.indices(self.known.shape)[0]
        return self._by("cohort", self.treated, cohort, self.cohorts, self.emphasis)

    @property
    def by_period(self) -> "Estimands":
        """The mean over the treated cohorts in each period."""
        return self._by("calendar", self.treated, np.indices(self.known.shape)[1], self.periods)

    @property
    def by_cell(self) -> "Estimands":
        """Each effect on its own."""
        names = ["cohort", self.periods.name]
        cohort, period = np.indices(self.known.shape).reshape(2, -1)
        labels = pd.MultiIndex.from_arrays(
            [self.cohorts[cohort], self.periods[period]], None, names
        )
        cell = np.arange(self.known.size).reshape(self.known.shape)
        return self._by("cell", self.shown, cell, labels)

    @property
    def cumulative(self) -> "Estimands":
        """The running sum of the event study from event time 0 on."""
        events = self._by("cumulative", self.treated, self.event_time, None)
        return replace(events, mix=np.tri(len(events)))

    def mean_over(self, kind: str) -> "Estimands":
        """Return the mean of the effects by "event" time, by "cohort" or by "calendar" period."""
        if kind == "cohort":  # each cohort counts by its size, however long it is treated
            return self._as_one(self.treated / self.treated.sum(axis=1, keepdims=True).clip(1))
        parts = self.cumulative if kind == "event" else self.by_period
        mix = np.full((1, len(parts)), 1 / len(parts))
        return replace(parts, kind="overall", index=self.overall.index, mix=mix)

    def uneven_cohorts(self) -> pd.Index:
        """Return the cohorts that lack an event time of the window which others have."""
        first, last = (0 if np.isinf(end) else end for end in self.window)
        cells = self.known & (self.event_time >= first) & (self.event_time <= last)
        n_events = cells.sum(axis=1)
        return self.cohorts[self.known.any(axis=1) & (n_events < len(set(self.event_time[cells])))]

    def backdated(self, lead: int) -> "Grid":
        """Move adoption to `lead` periods before the onset, and report up to the real onset."""
        known = self.treated.any(axis=1, keepdims=True) & self.before
        known &= (self.onset > lead)[:, None]
        return replace(
            self,
            adoption=self.onset - lead,
            known=known,
            anticipation=0,
            window=(-np.inf, lead - 1),
            emphasis=None,
        )

    def pre_rmspe(self, gaps: Floats, fitted: Bools | None = None) -> Floats:
        """Return the root mean squared gap before the onset, or in the cells `fitted`.

        Cohorts count as they do in the overall effect. `gaps` is (..., cohorts, periods).
        """
        fitted = self.before if fitted is None else fitted
        squares = np.where(fitted, gaps**2, 0.0).sum(axis=-1) / fitted.sum(axis=1)
        return np.sqrt(squares @ self.overall.weights(0).sum(axis=1))

    def stack(self, tables: dict[int, pd.DataFrame] | list[pd.DataFrame]) -> pd.DataFrame:
        """Stack a table for each cohort, or for some by position. One needs no index level."""
        tables = tables if isinstance(tables, dict) else dict(enumerate(tables))
        if len(tables) == 1:
            return next(iter(tables.values()))
        return pd.concat(tables.values(), keys=self.cohorts[list(tables)], names=["cohort"])

    def _as_one(self, emphasis: Floats | None) -> "Estimands":
        name = pd.Index([self.treatment], name="Coefficient")
        return self._by("overall", self.treated, np.zeros_like(self.event_time), name, emphasis)

    def _by(
        self,
        kind: Kind,
        cells: Bools,
        keys: Ints,
        labels: pd.Index | None,
        emphasis: Floats | None = None,
    ) -> "Estimands":
        """Average the `cells` that share a key. It is its own label, or a place in `labels`."""
        cohort, period = np.nonzero(cells)
        order = np.argsort(keys[cohort, period], kind="stable")
        cohort, period = cohort[order], period[order]
        distinct, part = np.unique(keys[cohort, period], return_inverse=True)
        index = pd.Index(distinct) if labels is None else labels[distinct]
        weight = np.ones(len(part)) if emphasis is None else emphasis[cohort, period]
        return Estimands(kind, index, self, cohort, period, weight, part)


@dataclass(frozen=True, eq=False)
class Estimands:
    """Labelled averages of the effects. Each is a *part*, a mean of some cells, or a mix of parts.

    Attributes
    ----------
    cohort, period, emphasis, part : (cells,)
        The cells that are used, sorted by the part that each belongs to.
    mix : (estimands, parts), optional
        The weight of each part in each estimand. Without it, the parts are the estimands.
    rebased
        Whether each cohort's effects are first measured from its last period without a response.
    """

    kind: Kind
    index: pd.Index
    grid: Grid
    cohort: Ints
    period: Ints
    emphasis: Floats
    part: Ints
    mix: Floats | None = None
    rebased: bool = False

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_lead(self) -> Bools:
        """Mark the estimands that lie before the onset, where a gap is a lack of fit."""
        after = ~self.grid.before[self.cohort, self.period]
        return self._mixed(self._sum(after.astype(float))) == 0

    def average(self, effects: Floats, sizes: Floats | None = None) -> Floats:
        """Turn effects (..., cohorts, periods) into estimates (..., estimands).

        `sizes` replaces the grid's, as in a bootstrap draw. An estimand with no size is NaN.
        """
        return self._mixed(self._part_means(effects, sizes))

    def weights(self, row: int) -> Floats:
        """Return the weight of each cell (cohorts, periods) in one estimand."""
        in_row = self.part == row if self.mix is None else self.mix[row, self.part]
        table = np.zeros(self.grid.known.shape)
        table[self.cohort, self.period] = self._shares * in_row
        return table

    def least(self, counts: Floats) -> Floats:
        """Return the smallest of the parts' `counts` behind each estimand."""
        if self.mix is None:
            return counts
        return np.where(self.mix != 0, counts, np.inf).min(axis=1)

    def members(self) -> Bools:
        """Mark the cohorts in each part: (parts, cohorts)."""
        marked = np.zeros((self.part[-1] + 1, len(self.grid.adoption)), bool)
        used = self.emphasis > 0
        marked[self.part[used], self.cohort[used]] = True
        return marked

    def jacobian(self, effects: Floats, column: Ints) -> Floats:
        """Return the derivatives in the effects, and after them in the cohorts' sizes.

        `column` (cohorts, periods) numbers the effects that are estimated, and is -1 elsewhere.
        Several cells may share one.
        """
        n_effects, n_cohorts = column.max() + 1, len(self.grid.adoption)
        jacobian = np.zeros((self.part[-1] + 1, n_effects + n_cohorts))

        # d theta / d tau[g, t] is the cell's share.
        place = column[self.cohort, self.period]
        np.add.at(jacobian, (self.part[place >= 0], place[place >= 0]), self._shares[place >= 0])

        # d theta / d n[g] = sum over t of share[g, t] * (tau[g, t] - theta) / n[g].
        apart = effects[self.cohort, self.period] - self._part_means(effects)[self.part]
        slopes = self._shares * apart / self._sizes(None)
        np.add.at(jacobian, (self.part, n_effects + self.cohort), slopes)
        return jacobian if self.mix is None else self.mix @ jacobian

    @cached_property
    def _shares(self) -> Floats:
        """Each cell's share of its part."""
        weight = self.emphasis * self._sizes(None)
        return weight / self._sum(weight)[self.part]

    def _sizes(self, sizes: Floats | None) -> Floats:
        sizes = self.grid.sizes if sizes is None else sizes
        return sizes[..., self.cohort, self.period if sizes.shape[-1] > 1 else 0]

    def _sum(self, values: Floats) -> Floats:
        """Add up the cells' values, on the last axis, within each part."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.part, prepend=-1)), axis=-1)

    def _part_means(self, effects: Floats, sizes: Floats | None = None) -> Floats:
        values = effects[..., self.cohort, self.period]
        if self.rebased:
            values = values - effects[..., self.cohort, self.grid.onset[self.cohort] - 1]
        weight = self.emphasis * self._sizes(sizes)
        total = self._sum(weight)
        return self._sum(weight * values) / np.where(total > 0, total, np.nan)

    def _mixed(self, parts: Floats) -> Floats:
        if self.mix is None:
            return parts
        missing = np.isnan(parts) @ (self.mix != 0).T  # a NaN spoils only the estimands that use it
        return np.where(missing, np.nan, np.nan_to_num(parts) @ self.mix.T)
