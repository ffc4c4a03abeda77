"""What an estimator that weights donors must supply, and the refits that follow from it.

A *gap* is the treated series less its counterfactual: a misfit before the onset, and an effect
from then on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.cell_study import CellStudy

BATCH_CELLS = 1_000_000  # donors times periods times problems that are fitted at once


@dataclass(frozen=True, eq=False)
class Solution:
    """The fits of a batch: `gaps` is (batch, periods), and `weights` is (batch, donors)."""

    gaps: Floats
    weights: Floats


S = TypeVar("S", bound=Solution)


class PlaceboUnits(NamedTuple):
    """What placebos move about. `start` is the number of periods for a donor, and more if idle."""

    start: Ints
    sizes: Floats
    labels: pd.Index


@dataclass(frozen=True, eq=False)
class DonorModel(ABC, Generic[S]):
    """An estimator on cell means. With `fit_groups` alone, it has placebos in space and time."""

    study: CellStudy

    df_per_donor: ClassVar[float] = 1.0  # that a donor's error of prediction adds to the others'

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return 1

    @property
    def batch(self) -> int:
        """The number of problems to fit at once."""
        return int(np.clip(BATCH_CELLS // self.study.cells.means.size, 1, 50))

    @abstractmethod
    def fit_groups(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None) -> S:
        """Fit the groups `treated` (batch, n), pooled by `sizes`, with `donors` (batch, k)."""

    def fit_periods(self, cohort: int, periods: Ints) -> Solution:
        """Fit a real cohort on each row of `periods`, for the tests that hold periods out."""
        raise NotImplementedError

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out of a cohort's series, and fit all `periods`, for conformal tests."""
        raise NotImplementedError

    def fit_blocks(self, cohort: int, blocks: Ints) -> Floats:
        """Return a real cohort's gaps when it is fitted on short `blocks`, for subsampling."""
        return self.fit_periods(cohort, blocks).gaps

    def pre_periods(self, cohort: int) -> Ints:
        """Return the periods that a cohort is fitted on."""
        return np.arange(cohort)

    @property
    def n_pre(self) -> int:
        """The number of periods that the first cohort is fitted on."""
        return len(self.pre_periods(self.study.cohorts[0]))

    @property
    def widest_range(self) -> float:
        """The widest range of the groups' means in any period, or 1 if they never differ."""
        return float(np.ptp(self.study.cells.means, axis=0).max()) or 1.0

    @cached_property
    def solutions(self) -> list[S]:
        """The fit of each real cohort, as a batch of one."""
        study = self.study
        return [self.fit_groups(cohort, *study.roles(cohort), None) for cohort in study.cohorts]

    @cached_property
    def gaps(self) -> Floats:
        """The gaps of the real data: (cohorts, periods)."""
        return np.concatenate([solution.gaps for solution in self.solutions])

    @property
    def weights(self) -> Floats:
        """Each cohort's weight on every group: (cohorts, groups)."""
        return self.on_groups(np.concatenate([solution.weights for solution in self.solutions]))

    def on_groups(self, weights: Floats) -> Floats:
        """Spread weights on the donors, (cohorts, donors), over all groups."""
        table = np.zeros((len(weights), len(self.study.cluster)))
        table[:, self.study.donors] = weights
        return table

    def listed(self, cohort: int) -> Ints:
        """Return the groups that a cohort's table of weights lists."""
        return self.study.cells.never_treated

    @property
    def fitted(self) -> Bools:
        """Mark the cells (cohorts, periods) that the weights are fitted on."""
        periods = np.arange(self.study.n_periods)
        return np.array([np.isin(periods, self.pre_periods(g)) for g in self.study.cohorts])

    def placebo_units(self) -> PlaceboUnits:
        """Return the groups, as placebos see them."""
        cells, n = self.study.cells, self.study.n_periods
        start = np.where(cells.start < n, cells.start, n + 1)
        start[self.study.donors] = n
        return PlaceboUnits(start, cells.sizes, cells.labels)

    def placebo_gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats) -> Floats:
        """Fit a batch of placebos, given as positions among the `placebo_units`."""
        return self.fit_groups(cohort, treated, donors, sizes).gaps

    def placebo_cohorts(self, treated: list[Ints], donors: Ints, sizes: list[Floats]) -> Floats:
        """Do so for each cohort's stand-ins, with the same donors: (batch, cohorts, periods)."""
        cohorts = zip(self.study.cohorts, treated, sizes, strict=True)
        return np.stack([self.placebo_gaps(g, own, donors, n) for g, own, n in cohorts], axis=1)

    def held_out_misfits(self) -> Floats | None:
        """Return better yardsticks than the pre-period RMSPE, if the method has them.

        They are (1 + donors, cohorts): the treated's, and each donor's when it stands in alone.
        """
        return None

    def exact_misfit(self, placebo_gaps: Floats) -> float:
        """Return the pre-period RMSPE below which a fit counts as exact."""
        return 1e-6 * float(np.median(np.linalg.norm(placebo_gaps, axis=-1))) / np.sqrt(self.n_pre)

    def residual_scale(self) -> float:
        """Return the size of a typical residual, which is positive even after an exact fit."""
        misfit = np.sqrt((self.gaps[:, : self.study.cohorts[0]] ** 2).mean())
        return max(float(misfit), self.widest_range / 1000)

    def without_donor(self, group: int) -> Self:
        """Return the model with one donor fewer."""
        return replace(self, study=self.study.without_donor(group))

    def backdated(self, lead: int) -> Self:
        """Return the model as if adoption came `lead` periods before the onset."""
        return replace(self, study=self.study.backdated(lead))

    def in_blocks(self, cohort: int, blocks: Ints) -> Self:
        """Return one cohort's model on the means of each row of periods; the last is treated."""
        return replace(self, study=self.study.in_blocks(cohort, blocks))


@dataclass(frozen=True, eq=False)
class SeriesModel(DonorModel[S]):
    """An estimator that is one function of the series, `solve`. It has every kind of inference."""

    def traits(self, cohort: int) -> Floats | None:
        """Return any values (groups, traits) that `series` is to append after the last period."""
        return None

    def series(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the pooled treated series and the donors', as `prepare` and `solve` get them."""
        y_treated, y_donors = self.study.series(treated, donors, sizes)
        traits = self.traits(cohort)
        if traits is None:
            return y_treated, y_donors
        own = self.study.pooled(traits, treated, sizes)
        return np.hstack([y_treated, own]), np.dstack([y_donors, traits[donors]])

    def prepare(self, donors: Floats, groups: Ints, cohort: int) -> Any:
        """Do the work on `donors` (batch, donors, periods) that a cohort's fits can share.

        They are the series of the `groups`.
        """
        return donors

    @abstractmethod
    def solve(self, treated: Floats, donors: Any, periods: Ints) -> S:
        """Fit `treated` (batch, periods) with the prepared `donors`, on `periods` (batch, n).

        Any of the three may have a batch of one, which then serves all problems.
        """

    @cached_property
    def prepared(self) -> dict[int, Any]:
        """The real donors, prepared for each cohort."""
        roles = self.study.roles(self.study.cohorts[0])
        return {g: self.prepare(self.series(g, *roles)[1], roles[1], g) for g in self.study.cohorts}

    @cached_property
    def treated(self) -> dict[int, Floats]:
        """Each cohort's pooled series, as a batch of one."""
        return {g: self.series(g, *self.study.roles(g))[0] for g in self.study.cohorts}

    @cached_property
    def solutions(self) -> list[S]:
        """The fit of each real cohort."""
        return [self.fit_periods(g, self.pre_periods(g)[None]) for g in self.study.cohorts]

    def fit_groups(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None) -> S:
        """Fit other groups on the cohort's pre-periods."""
        y_treated, y_donors = self.series(cohort, treated, donors, sizes)
        prepared = self.prepare(y_donors, donors, cohort)
        return self.solve(y_treated, prepared, self.pre_periods(cohort)[None])

    def fit_periods(self, cohort: int, periods: Ints) -> S:
        """Fit the cohort on other periods."""
        return self.solve(self.treated[cohort], self.prepared[cohort], periods)

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Fit the cohort with the effect taken out."""
        untreated = self.treated[cohort].copy()
        untreated[0, periods] -= effect
        return self.solve(untreated, self.prepared[cohort], periods[None]).gaps[0, periods]
