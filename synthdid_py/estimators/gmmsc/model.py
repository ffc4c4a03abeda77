"""One fit for each treated group, averaged by cohort, in the forms that the tests ask for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.blocks import Blocks
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.roles import Roster
from synthdid_py.estimators.gmmsc.weights import Fit, Series, fit, fit_blocks
from synthdid_py.estimators.sc.predictors import Predictors


@dataclass(frozen=True, eq=False)
class Model:
    """The cell means, the units' roles and the options. It is a `refits.Model`."""

    blocks: Blocks
    roster: Roster
    spec: Spec
    predictors: Predictors | None = None

    @property
    def pool(self) -> Ints:
        """The groups that may be donors."""
        return self.roster.pool

    @property
    def most_moments(self) -> int:
        """The number of moments over time in the largest model that may be fitted."""
        spec, k = self.spec, len(self.pool)
        outside = max(len(self.roster.serving(g, self.roster.until[g])) for g in self.treated)
        units = outside + (k - 1) * (spec.selection != "none")
        return (not spec.terms) + units + spec.lags * (1 + k + outside)

    @property
    def least(self) -> int:
        """The fewest periods that a fit needs."""
        return self.spec.terms + (self.most_moments + 1 if self.spec.efficient else 2)

    @property
    def treated(self) -> list[int]:
        """The treated groups, by cohort and label."""
        cells = self.blocks.cells
        order = np.lexsort((cells.cluster, cells.start))
        return order[cells.start[order] < self.blocks.n_periods].tolist()

    @cached_property
    def values(self) -> Floats:
        """The series of the roster's groups, the complete ones net of the formula's covariates."""
        means, projection = self.blocks.cells.means, self.blocks.projection
        if projection is not None:
            means = means - projection.slopes(self.pool[None])[0] @ projection.x
        return np.concatenate([means, self.roster.short])

    @cached_property
    def fits(self) -> dict[int, Fit]:
        """The fit of each treated group."""
        periods = {g: self.before(self.roster.until[g])[None] for g in self.treated}
        return {g: fit(self._series(g), own, self.spec) for g, own in periods.items()}

    @cached_property
    def own_gaps(self) -> Floats:
        """The gaps of the real data: (cohorts, periods)."""
        gaps = {g: own.gaps[0] for g, own in self.fits.items()}
        return np.array([self._pooled(cohort, gaps) for cohort in self.blocks.cohorts])

    @property
    def own_weights(self) -> list[Floats]:
        """Each cohort's mean weights on the pool."""
        weights = {g: own.choice.weights[0] for g, own in self.fits.items()}
        return [self._pooled(cohort, weights) for cohort in self.blocks.cohorts]

    def before(self, cohort: int) -> Ints:
        """Return the periods that a cohort is fitted on: the first only supply the lags."""
        return np.arange(self.spec.lags, cohort)

    def refit(self, cohort: int, periods: Ints) -> tuple[Floats, Floats]:
        """Repeat selection and fit on each row of `periods`; return the gaps and the weights."""
        fits = {g: fit(self._series(g), periods, self.spec) for g in self._members(cohort)}
        gaps = self._pooled(cohort, {g: own.gaps for g, own in fits.items()})
        return gaps, self._pooled(cohort, {g: own.choice.weights for g, own in fits.items()})

    def subsample(self, cohort: int, blocks: Ints) -> Floats:
        """Return the gaps of fits on `blocks` of periods, with the roles as they were selected."""
        periods, gaps = self.before(cohort)[None], {}
        for g in self._members(cohort):
            donors = self.fits[g].choice.donors
            gaps[g] = fit_blocks(self._series(g), periods, blocks, donors, self.spec)
        return self._pooled(cohort, gaps)

    def gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats) -> Floats:
        """Select and fit for placebos, each with its real group's instrument-only units."""
        pairs = zip(self._members(cohort), treated.T, strict=True)
        series = (self._series(g, np.column_stack([own, donors])) for g, own in pairs)
        gaps = [fit(own, self.before(cohort)[None], self.spec).gaps for own in series]
        return np.average(gaps, 0, sizes)

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out, and fit on all of `periods` with the units untreated throughout."""
        gaps, outside = {}, self.values[self.roster.serving(-1, self.blocks.n_periods)]
        for g in self._members(cohort):
            spec, lost = self.spec, not len(outside) and len(self.roster.serving(g, cohort))
            if lost and spec.constraint != "uniform":
                spec = replace(spec, selection="sequential")
            series = self._series(g)._replace(outside=outside[None])
            series.own[0, periods] -= effect
            gaps[g] = fit(series, periods[None], spec).gaps[0, periods]
        return self._pooled(cohort, gaps)

    def _members(self, cohort: int) -> list[int]:
        return self.blocks.roles(cohort)[0][0].tolist()

    def _pooled(self, cohort: int, values: dict[int, Floats]) -> Floats:
        members = self._members(cohort)
        return np.average([values[g] for g in members], 0, self.blocks.cells.sizes[members])

    def _series(self, group: int, units: Ints | None = None) -> Series:
        """Gather a group's data. Each row of `units` replaces it and its pool."""
        units = np.append(group, self.pool)[None] if units is None else units
        cohort = self.roster.until[group]
        outside = self.values[self.roster.serving(group, cohort)]
        outside = np.broadcast_to(outside, (len(units), *outside.shape))
        traits = None if self.predictors is None else self.predictors.before(cohort)[units]
        return Series(self.values[units[:, 0]], self.values[units[:, 1:]], outside, traits)
