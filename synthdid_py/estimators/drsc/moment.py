"""The moment (3), cross-fitted as in (6), for one stratum and comparison and a batch of draws.

Arrays have the axes (folds, groups, periods, nodes, draws). Group 0 is the treated cohort.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError
from synthdid_py.estimators.drsc.pools import Pool, Weighting
from synthdid_py.estimators.drsc.smoothers import Learner, LocalPolynomial


class Totals(NamedTuple):
    """Sums over the treated, which add up across strata. The last axis is the draw.

    `effect` and `change` (the outcome's, since the base period) are divided by `mass`, period by
    period, as is `by_donor`, the effect with all weight on one donor. `level` (the outcome in the
    base period) and `weights` are divided by the mass of the base period.
    """

    mass: Floats
    effect: Floats
    by_donor: Floats
    change: Floats
    level: Floats
    weights: Floats


class Piece(NamedTuple):
    """One stratum's totals in one pool. Their last axis holds the estimate and then its draws."""

    subgroup: int
    pool: Pool
    totals: Totals


def add_up(pieces: list[Piece]) -> dict[Pool, Totals]:
    """Sum the totals of each pool over the strata, in the order of cohorts and periods."""
    pools = sorted({piece.pool for piece in pieces}, key=lambda pool: (pool.start, pool.first))
    sums = {}
    for pool in pools:
        fields = zip(*(piece.totals for piece in pieces if piece.pool is pool), strict=True)
        sums[pool] = Totals(*(np.sum(field, axis=0) for field in fields))
    return sums


class Fitted(NamedTuple):
    """Each fold's own data, and the nuisances that were fitted on the other folds."""

    counts: Floats
    sums: Floats
    levels: Floats
    reference: Floats
    ratio: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Moment:
    """One stratum's part of a comparison.

    `counts` and `sums` are sparse matrices that turn multipliers into binned data of the given
    `shape`. In a panel the sums are of changes since the base period, which itself holds levels,
    and a balanced panel has one set of counts for all periods. In cross-sections each treated
    cluster has its own place until its periods are normalized.
    """

    pool: Pool
    cross: bool
    counts: Any
    sums: Any
    shape: tuple[int, int, int, int]
    smoother: LocalPolynomial | Learner
    weighting: Weighting
    own_means: bool

    def fit(self, multipliers: Floats) -> Fitted:
        """Fit every nuisance under each column of multipliers."""
        return self.fit_binned(*self.bin(multipliers))

    def fit_binned(self, counts: Floats, sums: Floats) -> Fitted:
        """Fit every nuisance to binned data."""
        # Each fold's nuisances are fitted on all the other folds.
        train, train_sums = (a.sum(axis=0) - a if len(a) > 1 else a for a in (counts, sums))
        start, regress = self.pool.start, self.smoother.regress
        if self.own_means:
            means = regress(train, train_sums)
            reference = means[:, 1:]
        else:
            means = regress(train[:, :, :start], train_sums[:, :, :start])
            reference = regress(*(a[:, 1:].sum(axis=1, keepdims=True) for a in (train, train_sums)))
        levels = means[:, :, :start].transpose(0, 3, 4, 1, 2).copy()
        if not self.cross:
            levels[..., :-1] += levels[..., -1:]
        pooled = train.sum(axis=2, keepdims=True) if self.cross else train
        ratio = self.smoother.ratio(pooled[:, :1], pooled[:, 1:])
        if not all(np.isfinite(a).all() for a in (levels, reference, ratio)):
            raise SolverError(
                "A regression on the covariates is not finite. Use a larger bandwidth=, a lower "
                "degree= or another learner=."
            )
        weights = self.weighting(levels[..., 1:, :], levels[..., 0, :]).transpose(0, 3, 1, 2)
        return Fitted(counts, sums, levels, reference, ratio, np.ascontiguousarray(weights))

    def totals(self, fitted: Fitted) -> Totals:
        """Evaluate the moment. As the weights sum to one, it averages one moment per donor."""
        counts, sums, _, reference, ratio, weights = fitted
        base, treated = self.pool.start - 1, counts[:, 0]
        # Equation (3): the treated's residual from the reference trend, less each donor's
        # residual reweighted by the propensity ratio.
        moments = sums[:, :1] - reference * counts[:, :1]
        moments = moments - ratio * (sums[:, 1:] - reference * counts[:, 1:])
        outcome = sums[:, 0].sum(axis=(0, 2))

        def since_base(values: Floats) -> Floats:
            is_base = np.arange(self.pool.stop)[:, None] == base
            return values - values[..., [base], :] if self.cross else values * ~is_base

        return Totals(
            np.broadcast_to(treated.sum(axis=(0, 2)), outcome.shape),
            since_base(np.einsum("fgtnd,fgnd->td", moments, weights)),
            since_base(moments.sum(axis=(0, 3))),
            since_base(outcome),
            outcome[base],
            np.einsum("fgnd,fnd->gd", weights, self.typical(treated)),
        )

    def typical(self, counts: Floats) -> Floats:
        """Remove the axis of periods: average cross-sections, and take a panel's base period."""
        if self.cross or counts.shape[-3] == 1:
            return counts.mean(axis=-3)
        return counts[..., self.pool.start - 1, :, :]

    def bin(self, multipliers: Floats) -> tuple[Floats, Floats]:
        """Return the weight and the weighted outcome at each node, under each column."""
        folds, places, _, nodes = self.shape
        shape = (folds, places, -1, nodes, multipliers.shape[1])
        counts, sums = (
            (matrix @ multipliers).reshape(shape) for matrix in (self.counts, self.sums)
        )
        if not self.cross:
            return counts, sums
        mass = counts.sum(axis=(0, 3), keepdims=True)
        factor, last = mass.mean(axis=2, keepdims=True) / mass, places - len(self.pool.donors) - 1
        for values in (counts, sums):
            values *= factor
            if last:
                values[:, last] += values[:, :last].sum(axis=1)
        return counts[:, last:], sums[:, last:]
