"""Fit batches of blocks, in the forms that the placebo and conformal tests ask for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.blocks import Blocks
from synthdid_py.estimators.sc.nested import Match, nested_weights
from synthdid_py.estimators.sc.predictors import Predictors
from synthdid_py.estimators.sc.weights import distances, penalized, sc_weights
from synthdid_py.estimators.sdid.weights import noise_level


class Solution(NamedTuple):
    """The weights and gaps of a batch of blocks, and with predictors how each was matched."""

    weights: Floats
    gaps: Floats
    matches: list[Match]


@dataclass(frozen=True, eq=False)
class Model:
    """The cell means, and the options that define the estimator."""

    blocks: Blocks
    predictors: Predictors | None
    intercept: bool
    penalty: float
    solver: str

    @cached_property
    def series(self) -> dict[int, tuple[Floats, Floats]]:
        """Each cohort's own series and its donors'."""
        pairs = {g: self.blocks.series(*self.blocks.roles(g)) for g in self.blocks.cohorts}
        return {cohort: (own[0], others[0]) for cohort, (own, others) in pairs.items()}

    @cached_property
    def solutions(self) -> list[Solution]:
        """The fit of each cohort."""
        return [self.solve(cohort, *self.blocks.roles(cohort)) for cohort in self.blocks.cohorts]

    @property
    def own_gaps(self) -> Floats:
        """The gaps of the real data: (cohorts, periods)."""
        return np.concatenate([solution.gaps for solution in self.solutions])

    @property
    def spread(self) -> float:
        """How far the donors typically lie from the treated series before adoption."""
        apart = [distances(*pair, g, self.intercept)[:, :g] for g, pair in self.series.items()]
        return float(np.median(np.sqrt([(a**2).mean(axis=1) for a in apart]))) or 1.0

    def gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None = None) -> Floats:
        """Return the treated series less its synthetic control."""
        return self.solve(cohort, treated, donors, sizes).gaps

    def solve(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None = None
    ) -> Solution:
        """Fit a batch of blocks that adopt in period `cohort`."""
        own, others = self.blocks.series(treated, donors, sizes)
        apart, matches = distances(own, others, cohort, self.intercept), []
        if self.predictors is not None:
            values = self.predictors.before(cohort)
            traits = _standardized(values, self.blocks.pool(values, treated, sizes), donors)
            pairs = zip(traits, apart[..., :cohort], strict=True)
            matches = [nested_weights(x, y, self.penalty) for x, y in pairs]
            weights = np.array([match.weights for match in matches])
        elif self.solver == "synthdid":
            from synthdid_py.solvers.frank_wolfe import frank_wolfe

            noise = noise_level(self.series[cohort][1], cohort)
            weights = np.array([frank_wolfe(a[:, :cohort], 1e-6 * noise, noise) for a in apart])
        else:
            weights = sc_weights(
                own, others, cohort, intercept=self.intercept, penalty=self.penalty
            )
        return Solution(weights, -np.einsum("bk,bkt->bt", weights, apart), matches)

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out of a cohort's series, and fit on all of `periods`."""
        own, others = self.series[cohort]
        apart = distances(-effect, others[:, periods] - own[periods], len(periods), self.intercept)
        return -penalized(apart, self.penalty) @ apart

    def backdated(self, periods: int) -> "Model":
        """Move every adoption `periods` earlier. The caller must not use the real post-periods."""
        cells = self.blocks.cells
        start = np.where(cells.start < self.blocks.n_periods, cells.start - periods, cells.start)
        model = replace(self, blocks=replace(self.blocks, cells=replace(cells, start=start)))
        if self.predictors is None:
            return model
        known = np.isfinite(self.predictors.before(model.blocks.cohorts[0]).sum(axis=0))
        return replace(model, predictors=self.predictors.keep(known))


def _standardized(values: Floats, own: Floats, donors: Ints) -> Floats:
    """Return the donors' predictors less the treated's, in standard deviations of the block."""
    apart = values[donors] - own[:, None]
    scale = np.pad(apart, ((0, 0), (0, 1), (0, 0))).std(axis=1, ddof=1, keepdims=True)
    return apart / np.where(scale > 1e-12 * np.abs(values).max(axis=0), scale, np.inf)
