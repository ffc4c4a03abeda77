"""One fit for each treated group, averaged by cohort."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.model import DonorModel, Solution
from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.roles import Roster
from synthdid_py.estimators.gmmsc.selection import selection_rule
from synthdid_py.estimators.gmmsc.weights import Series, UnitFit, fit, fit_blocks
from synthdid_py.estimators.predictors import Predictors


@dataclass(frozen=True, eq=False)
class GmmControl(DonorModel[Solution]):
    """The cell means, the units' roles and the options. The study's donors are the *pool*."""

    roster: Roster
    spec: Spec
    predictors: Predictors | None = None

    @property
    def treated(self) -> list[int]:
        """The treated groups, by cohort and label."""
        cells = self.study.cells
        order = np.lexsort((cells.cluster, cells.start))
        return order[cells.start[order] < self.study.n_periods].tolist()

    def instruments(self, group: int) -> Ints:
        """Return the units outside the pool that serve a treated group as instruments."""
        return self.roster.serving(group, self.roster.until[group])

    @property
    def most_moments(self) -> int:
        """The number of moments over time in the largest model that may be fitted."""
        spec, n_pool = self.spec, len(self.study.donors)
        n_outside = max(len(self.instruments(group)) for group in self.treated)
        moments = n_outside + spec.lags * (1 + n_pool + n_outside)
        if spec.selection != "none":  # all of the pool but one donor may become instruments
            moments += n_pool - 1
        return moments if spec.terms else moments + 1  # an intercept uses up the constant

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return self.spec.terms + (self.most_moments + 1 if self.spec.efficient else 2)

    @cached_property
    def values(self) -> Floats:
        """The series of the roster's groups, the complete ones net of the formula's covariates."""
        means, projection = self.study.cells.means, self.study.projection
        if projection is not None:
            means = means - projection.slopes(self.study.donors[None])[0] @ projection.x
        return np.concatenate([means, self.roster.short])

    @cached_property
    def unit_fits(self) -> dict[int, UnitFit]:
        """The fit of each treated group."""
        periods = {g: self.pre_periods(self.roster.until[g])[None] for g in self.treated}
        return {g: fit(self._series(g), periods[g], self.spec) for g in self.treated}

    @cached_property
    def solutions(self) -> list[Solution]:
        """Each cohort's mean gaps and weights."""
        cohorts = [self.study.members(cohort) for cohort in self.study.cohorts]
        sizes = self.study.cells.sizes
        return [_mean([self.unit_fits[g] for g in groups], sizes[groups]) for groups in cohorts]

    def pre_periods(self, cohort: int) -> Ints:
        """Return the periods that a cohort is fitted on: the first only supply the lags."""
        return np.arange(self.spec.lags, cohort)

    def fit_groups(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None
    ) -> Solution:
        """Select and fit for placebos, each with its real group's instrument-only units."""
        members, periods, fits = self.study.members(cohort), self.pre_periods(cohort)[None], []
        for group, stand_ins in zip(members, treated.T, strict=True):
            series = self._series(group, np.column_stack([stand_ins, donors]))
            fits.append(fit(series, periods, self.spec))
        return _mean(fits, self.study.cells.sizes[members] if sizes is None else sizes)

    def fit_periods(self, cohort: int, periods: Ints) -> Solution:
        """Repeat selection and fit on each row of `periods`."""
        members = self.study.members(cohort)
        fits = [fit(self._series(group), periods, self.spec) for group in members]
        return _mean(fits, self.study.cells.sizes[members])

    def fit_blocks(self, cohort: int, blocks: Ints) -> Floats:
        """Return the gaps of fits on `blocks` of periods, with the roles as they were selected."""
        members, periods, gaps = self.study.members(cohort), self.pre_periods(cohort)[None], []
        for group in members:
            donors = self.unit_fits[group].choice.donors
            gaps.append(fit_blocks(self._series(group), periods, blocks, donors, self.spec))
        return np.average(gaps, 0, self.study.cells.sizes[members])

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out, and fit on all of `periods` with the units untreated throughout."""
        members, gaps = self.study.members(cohort), []
        outside = self.values[self.roster.serving(-1, self.study.n_periods)]
        for group in members:
            spec, lost_all = self.spec, not len(outside) and len(self.instruments(group))
            if lost_all and spec.constraint != "uniform":
                spec = replace(spec, selection="sequential")
            series = self._series(group)._replace(outside=outside[None])
            series.own[0, periods] -= effect
            gaps.append(fit(series, periods[None], spec).gaps[0, periods])
        return np.average(gaps, 0, self.study.cells.sizes[members])

    def backdated(self, lead: int) -> Self:
        """Move the instruments' dates too."""
        study, predictors = self.study.backdated(lead), self.predictors
        if predictors is not None:
            predictors = predictors.known_before(study.cohorts[0])
        roster = self.roster.backdated(study.cells.start, study.n_periods)
        return replace(self, study=study, roster=roster, predictors=predictors)

    def in_blocks(self, cohort: int, blocks: Ints) -> Self:
        """Average the instruments' series too."""
        roster = self.roster.in_blocks(cohort, blocks, self.study.n_periods)
        return replace(self, study=self.study.in_blocks(cohort, blocks), roster=roster)

    def check(self) -> None:
        """Refuse a fit without instruments, and efficient weighting of too many moments."""
        spec, labels, n_pool = self.spec, self.roster.labels, len(self.study.donors)
        if spec.constraint == "uniform":
            return
        for group in self.treated:
            n_outside = len(self.instruments(group))
            supplied = n_outside > spec.differences or spec.lags or self.predictors is not None
            if not supplied and (selection_rule(spec, n_outside) != "sequential" or n_pool == 1):
                raise SynthdidError(
                    f"{labels.name} {show(labels[group])} has {count(n_outside, 'instrument')} "
                    f"outside a pool of {n_pool:,}, too few to fit. Name some in instruments=, or "
                    "use selection='sequential' with a larger pool."
                )
        if self.n_pre < self.min_periods:
            raise SynthdidError(
                f"Efficient weighting of up to {self.most_moments:,} moments needs "
                f"{self.min_periods:,} pre-periods to fit on, and there are {self.n_pre:,}. Use "
                "weighting='identity', or fewer instruments with selection='none'."
            )

    def _series(self, group: int, units: Ints | None = None) -> Series:
        """Gather a group's data. Each row of `units` replaces it and its pool."""
        units = np.append(group, self.study.donors)[None] if units is None else units
        outside = self.values[self.instruments(group)]
        outside = np.broadcast_to(outside, (len(units), *outside.shape))
        traits = None
        if self.predictors is not None:
            traits = self.predictors.before(self.roster.until[group])[units]
        return Series(self.values[units[:, 0]], self.values[units[:, 1:]], outside, traits)


def _mean(fits: list[UnitFit], sizes: Floats) -> Solution:
    """Average the fits of a cohort's groups by their sizes."""
    gaps = np.average([each.gaps for each in fits], 0, sizes)
    return Solution(gaps, np.average([each.choice.weights for each in fits], 0, sizes))
