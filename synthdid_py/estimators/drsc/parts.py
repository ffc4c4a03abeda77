"""Prepare a stratum's part of a comparison: check its cells, choose bandwidths, and bin it."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import Cells
from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.drsc.binning import Nodes, local_floor, make_nodes, plug_in
from synthdid_py.estimators.drsc.moment import Moment
from synthdid_py.estimators.drsc.pools import Pool
from synthdid_py.estimators.drsc.settings import Settings
from synthdid_py.estimators.drsc.smoothers import Learner, LocalPolynomial
from synthdid_py.estimators.drsc.units import Stratum


class Entries(NamedTuple):
    """The outcomes that a comparison uses, one per unit and period. `unit` counts within `rows`."""

    rows: Ints
    unit: Ints
    period: Ints
    level: Floats
    value: Floats


class Part:
    """The units of one stratum in one comparison.

    Attributes
    ----------
    smallest : int
        The number of units in the smallest cell.
    bandwidths : (2, covariates) or None
        For the outcomes and for the propensity ratios, before the local floor.
    """

    def __init__(self, stratum: Stratum, pool: Pool, cells: Cells, settings: Settings):
        self.stratum, self.pool, self.settings = stratum, pool, settings
        self.cells, self.cross = cells, stratum.time is not None
        treated = np.intersect1d(np.flatnonzero(cells.start == pool.start), stratum.group)
        role = np.full(len(cells.start), -1)
        role[treated], role[pool.donors] = 0, 1 + np.arange(len(pool.donors))
        self.entries = entries = _entries(stratum, pool, role[stratum.group] >= 0)
        self.x, group = stratum.x[entries.rows], stratum.group[entries.rows]
        self.role = self.place = role[group]
        self.places = np.r_[treated if self.cross else treated[:1], pool.donors]
        if self.cross:
            role[self.places] = np.arange(len(self.places))
            self.place = role[group]
        balanced = not self.cross and len(entries.unit) == len(entries.rows) * pool.stop
        self.counted = entries.period == 0 if balanced else slice(None)
        self.count_periods = 1 if balanced else pool.stop
        self.smallest = self._check_cells(cells)
        self.bandwidths = self._bandwidths() if self.x.size and settings.learner is None else None
        self._smoothers: dict[float, tuple[Nodes, LocalPolynomial | Learner]] = {}

    def with_donors(self, donors: Ints) -> "Part":
        """Return the part with other donors, and the same bandwidths."""
        part = Part(self.stratum, replace(self.pool, donors=donors), self.cells, self.settings)
        part.bandwidths = self.bandwidths
        return part

    def refolded(self, stratum: Stratum) -> Self:
        """Return the part with its units in other folds. It shares the bandwidths and the grid."""
        part = copy(self)
        part.stratum = stratum
        part._check_cells(self.cells)
        return part

    def moment(self, coarsen: float = 1.0) -> tuple[Moment, bool]:
        """Bin the units. Also say whether that loses nothing."""
        if coarsen not in self._smoothers:
            self._smoothers[coarsen] = self._smoother(coarsen)
        grid, smoother = self._smoothers[coarsen]
        stratum, settings, entries = self.stratum, self.settings, self.entries
        shape = (settings.folds, len(self.places), self.pool.stop, len(grid.nodes))
        row = entries.rows[entries.unit]
        series = stratum.fold[row] * shape[1] + self.place[entries.unit]

        def binning(chosen: Any, periods: int, values: Floats) -> Any:
            from scipy.sparse import csc_array

            unit, cell = entries.unit[chosen], (series * periods + entries.period)[chosen]
            data = values[chosen, None] * grid.shares[unit]
            target = cell[:, None] * shape[3] + grid.corners[unit]
            filled = np.bincount(row[chosen], minlength=len(stratum.y)) * data.shape[1]
            size = (shape[0] * shape[1] * periods * shape[3], len(stratum.y))
            return csc_array((data.ravel(), target.ravel(), np.r_[0, filled.cumsum()]), size)

        counts = binning(self.counted, self.count_periods, stratum.weight[row])
        sums = binning(slice(None), shape[2], stratum.weight[row] * entries.value)
        fitting = smoother, settings.weighting, settings.own_means
        return Moment(self.pool, self.cross, counts, sums, shape, *fitting), grid.exact

    def widened(self, moment: Moment) -> Bools:
        """Mark the nodes at which the local floor exceeds the bandwidth for the outcomes."""
        if self.bandwidths is None or isinstance(moment.smoother, Learner):
            return np.zeros(moment.shape[3], bool)
        return moment.smoother.outcome_width > self.bandwidths[0, 0] / self.bandwidths[:, 0].min()

    def _smoother(self, coarsen: float) -> tuple[Nodes, LocalPolynomial | Learner]:
        if self.settings.learner is not None:
            return Nodes.on(self.x, np.arange(len(self.x))), Learner(self.x, self.settings.learner)
        if self.bandwidths is None:
            grid = Nodes.on(self.x, np.zeros(len(self.x), np.intp))
            return grid, LocalPolynomial(grid.nodes, 0, np.ones(1), np.ones(1))
        unit = self.bandwidths.min(axis=0)
        x = (self.x - self.x.min(axis=0)) / unit
        grid, chosen = make_nodes(x, coarsen), self.entries.unit[self.counted]
        cell = self.role[chosen] * self.count_periods + self.entries.period[self.counted]
        floor = local_floor(grid.nodes, x[chosen], cell)
        widths = (np.maximum(floor, h / unit[0]) for h in self.bandwidths[:, 0])
        return grid, LocalPolynomial(grid.nodes, self.settings.degree, *widths)

    def _bandwidths(self) -> Floats:
        if self.settings.bandwidth is not None:
            return np.array([self.settings.bandwidth] * 2)
        entries, n = self.entries, len(self.x)
        early = entries.period < self.pool.start
        unit, one = entries.unit[early], np.zeros(n, np.intp)
        groups, period = len(self.pool.donors) + 1, entries.period[early]
        cell = len(unit) / groups / self.pool.start
        outcome = plug_in(self.x[unit], entries.level[early], self.role[unit], period, cell, n)
        ratio = plug_in(self.x, (self.role == 0).astype(float), one, one, n / groups, n)
        return np.array([outcome, outcome * np.exp(np.log(ratio / outcome).mean())])

    def _check_cells(self, cells: Cells) -> int:
        """Refuse a cell with no unit to fit on."""
        entries, folds, k = self.entries, self.settings.folds, len(self.pool.donors)
        fold = self.stratum.fold[entries.rows[entries.unit]]
        shape = (len(self.places), self.pool.stop, folds)
        index = np.ravel_multi_index((self.place[entries.unit], entries.period, fold), shape)
        sizes = np.bincount(index, minlength=np.prod(shape)).reshape(shape)
        pooled = np.concatenate([sizes[:-k].sum(axis=0, keepdims=True), sizes[-k:]])
        empty, thin = sizes.sum(axis=2) == 0, np.count_nonzero(pooled, axis=2) < min(folds, 2)
        if not (empty.any() or thin.any()):
            return int(pooled.sum(axis=2).min())
        place, period = np.argwhere(empty if empty.any() else thin)[0]
        place -= len(empty if empty.any() else thin)  # from the end, where the donors are
        who = f"{cells.labels.name} {show(cells.labels[self.places[place]])}"
        if place < -k and not (self.cross and empty.any()):
            who = f"The cohort of {show(cells.dates[self.pool.start])}"
        found = 0 if empty.any() else int(pooled[place, period].sum())
        ways = ["pass folds=1" if found else "shorten the sample"]
        if self.stratum.name:
            ways.insert(0, "use coarser discrete covariates or subgroups")
        if place >= -k:
            ways.insert(0, "choose other donors=")
        raise SynthdidError(
            f"{who} has {count(found, 'row' if self.cross else 'usable unit')} in "
            f"{cells.periods.name} {show(cells.periods[period])}"
            f"{self.stratum.name and ' with ' + self.stratum.name}. Every donor must overlap with "
            f"the treated, and cross-fitting needs each cell in two folds: {', or '.join(ways)}."
        )


def _entries(stratum: Stratum, pool: Pool, member: Bools) -> Entries:
    if stratum.time is not None:
        rows = np.flatnonzero(member & (stratum.time < pool.stop))
        y = stratum.y[rows, 0]
        return Entries(rows, np.arange(len(rows)), stratum.time[rows], y, y)
    base = pool.start - 1
    rows = np.flatnonzero(member & ~np.isnan(stratum.y[:, base]))
    table = stratum.y[rows, : pool.stop]
    unit, period = np.nonzero(~np.isnan(table))
    level = table[unit, period]
    return Entries(rows, unit, period, level, level - table[unit, base] * (period != base))
