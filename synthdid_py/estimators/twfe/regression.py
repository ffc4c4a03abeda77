"""Least squares after the fixed effects are removed, in memory that does not grow with the dummies.

With ``X`` the regressors less their fixed effects, ``W`` the weights and ``e`` the residuals,

    b = inv(X'WX) X'Wy,    and row i's influence on b is inv(X'WX) x_i w_i e_i.

Every kind of standard error is a sum over those influences.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.absorb import Absorber
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError
from synthdid_py.inference.scores import Influence
from synthdid_py.inference.tests import Student

BLOCK_CELLS = 4_000_000  # rows times dummies that are in memory at once
MOST_SCORES = 25_000_000  # clusters times dummies, up to which all their scores are kept at once


class DummyFit(NamedTuple):
    """The coefficients of some dummies.

    `hats` gives the columns of ``X inv(X'WX) mix'``, in blocks, for a `mix` (sums, dummies), and
    `scores` the scores of those sums.
    """

    estimate: Floats
    covariance: Floats
    hats: Callable[[Floats], Iterator[Floats]]
    scores: Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Regression:
    """One sample, its fixed effects and its kind of standard errors."""

    panel: Panel
    absorber: Absorber
    vcov: str
    lags: int | None

    @cached_property
    def cluster(self) -> Ints:
        """Each row's cluster."""
        return self.panel.cluster[self.panel.unit]

    @cached_property
    def n_absorbed(self) -> int:
        """The parameters of the fixed effects that the small-sample factor counts."""
        return self.absorber.n_parameters(self.cluster if self.vcov == "cluster" else None)

    def df_resid(self, n_regressors: int) -> int:
        """Return the rows less the parameters."""
        df_resid = len(self.panel.y) - n_regressors - self.n_absorbed
        if df_resid < 1:
            raise SynthdidError(
                f"The regression has {n_regressors + self.n_absorbed:,} parameters and "
                f"{len(self.panel.y):,} rows, so its errors cannot be estimated. Use fewer terms."
            )
        return df_resid

    def df_t(self, n_regressors: int) -> int:
        """Return the degrees of freedom of the t distribution."""
        if self.vcov == "cluster":
            return len(self.panel.clusters) - 1
        return self.df_resid(n_regressors)

    def fit(self, x: Floats, y: Floats) -> Student:
        """Regress `y` on the independent columns `x`. The fixed effects are already removed."""
        hat, k = self.hat(x), x.shape[1]
        estimate = (self.absorber.weight * y) @ hat
        residual = y - x @ estimate
        if self.vcov == "iid":
            variance = self._residual_variance(residual, k) * (self.absorber.weight @ hat**2)
        else:
            variance = (self._scores(hat, residual, k) ** 2).sum(axis=0)
        return Student(estimate, np.sqrt(variance), self.df_t(k))

    def influence(self, x: Floats, residual: Floats, se: float, name: str) -> Influence:
        """Return the scores of the first coefficient of a subgroup, which has this `name`."""
        k = x.shape[1]
        return self.labelled(
            lambda: self._scores(self.hat(x)[:, :1], residual, k), np.array([se]), k, name
        )

    def labelled(
        self,
        scores: Callable[[], Floats],
        se: Floats,
        n_regressors: int,
        name: str,
        event_times: pd.Index | None = None,
    ) -> Influence:
        """Label a subgroup's `scores`, by what another subgroup's may have in common with them."""
        if self.vcov == "cluster":
            return Influence.of_clusters(scores().T, self.panel, event_times)
        if self.vcov in ("iid", "hetero"):  # its rows share no error with any other's
            table = pd.DataFrame([se], [name], event_times)
        else:
            ends = [*self.panel.periods, *(f"{lag + 1} after" for lag in range(self.lags or 0))]
            table = pd.DataFrame(scores(), pd.Index(ends, object), event_times)
        return Influence(table, pd.Series(self.df_t(n_regressors), table.columns))

    def fit_dummies(self, level: Ints, k: int, covariates: Floats) -> DummyFit | None:
        """Regress on dummies for `level` 0 to k - 1: None if they are collinear.

        The dummies ``D`` are never all built. With ``M`` the projection off the fixed effects and
        the covariates, ``X'WX = D'W (M D)``, which needs only a few columns of ``M D`` at a time.
        """
        from scipy import linalg, sparse

        weight = self.absorber.weight
        root = np.sqrt(weight)[:, None]
        basis = np.empty((len(level), 0))
        if covariates.size:
            basis = np.linalg.qr(self.absorber.residuals(covariates) * root)[0] / root

        def partial_out(columns: Floats) -> Floats:
            residuals = self.absorber.residuals(columns)
            if covariates.size:
                residuals -= basis @ ((basis.T * weight) @ residuals)
            return residuals

        rows = np.flatnonzero(level >= 0)
        dummies = sparse.csc_array((np.ones(len(rows)), (rows, level[rows])), (len(level), k))
        totals = dummies.T.multiply(weight).tocsr()  # D'W
        gram = np.hstack([totals @ partial_out(dummies[:, b].toarray()) for b in self._blocks(k)])

        # A pivot of the Cholesky factor is what the earlier dummies leave of a dummy's weight.
        try:
            factor = linalg.cholesky((gram + gram.T) / 2)
        except linalg.LinAlgError:
            return None
        if (factor.diagonal() ** 2 <= 1e-8 * totals.sum(axis=1)).any():
            return None
        inverse = linalg.cho_solve((factor, False), np.eye(k))
        y = partial_out(self.panel.y[:, None])[:, 0]
        estimate = inverse @ (totals @ y)
        residual = y - partial_out((dummies @ estimate)[:, None])[:, 0]
        n_regressors = k + covariates.shape[1]

        # X inv(X'WX) is M D inv(X'WX), again a few columns at a time.
        def hats_of(mix: Floats | None) -> Iterator[Floats]:
            mixed = inverse if mix is None else inverse @ mix.T
            return (partial_out(dummies @ mixed[:, b]) for b in self._blocks(mixed.shape[1]))

        def scores_of(mix: Floats | None) -> Floats:
            return np.hstack([self._scores(hat, residual, n_regressors) for hat in hats_of(mix)])

        if self.vcov == "iid":
            variance = self._residual_variance(residual, n_regressors)
            return DummyFit(estimate, variance * inverse, hats_of, scores_of)
        n_scores = {"cluster": len(self.panel.clusters), "hetero": len(level)}.get(self.vcov, 0)
        if n_scores * k <= MOST_SCORES:
            scores = scores_of(None)
            return DummyFit(estimate, scores.T @ scores, hats_of, scores_of)
        # The scores are S = A X inv(X'WX), with A the sums of weighted residuals by cluster or row.
        # So S'S = inv(X'WX) D'W M (A'S / w), in which S too is needed only a block at a time.
        spread = self._spreader(residual, n_regressors)
        sides = (spread(self._scores(hat, residual, n_regressors)) for hat in hats_of(None))
        covariance = inverse @ np.hstack([totals @ partial_out(side) for side in sides])
        return DummyFit(estimate, covariance, hats_of, scores_of)

    def _blocks(self, k: int) -> Iterator[slice]:
        width = max(BLOCK_CELLS // len(self.panel.y), 1)
        return (slice(start, start + width) for start in range(0, k, width))

    def hat(self, x: Floats) -> Floats:
        """Return ``X inv(X'WX)``."""
        root = np.sqrt(self.absorber.weight)[:, None]
        q, r = np.linalg.qr(x * root)
        return np.linalg.solve(r, q.T).T / root

    def _residual_variance(self, residual: Floats, n_regressors: int) -> float:
        return float(self.absorber.weight @ residual**2) / self.df_resid(n_regressors)

    def _correction(self, n_regressors: int) -> float:
        """Return the root of the small-sample factor on the variance."""
        n, df_resid, g = len(self.panel.y), self.df_resid(n_regressors), len(self.panel.clusters)
        return np.sqrt(g / (g - 1) * (n - 1) / df_resid if self.vcov == "cluster" else n / df_resid)

    def _scores(self, hat: Floats, residual: Floats, n_regressors: int) -> Floats:
        """Return the terms whose cross-products are the covariance of the coefficients of `hat`."""
        weighted = self.absorber.weight * residual * self._correction(n_regressors)
        influence = hat * weighted[:, None]
        if self.vcov == "hetero":
            return influence
        if self.vcov == "cluster":
            return _sums(self.cluster, influence)
        # Driscoll and Kraay take Newey and West's variance of the sums by period. That is the mean
        # square of their moving sums over lags + 1 periods.
        sums, width = _sums(self.panel.time, influence), (self.lags or 0) + 1
        moving = np.zeros((len(sums) + width - 1, sums.shape[1]))
        for lag in range(width):
            moving[lag : lag + len(sums)] += sums
        return moving / np.sqrt(width)

    def _spreader(self, residual: Floats, n_regressors: int) -> Callable[[Floats], Floats]:
        """Return the function that gives each row its cluster's scores, times its residual."""
        factor = residual[:, None] * self._correction(n_regressors)
        rows = self.cluster if self.vcov == "cluster" else slice(None)
        return lambda scores: scores[rows] * factor


def _sums(group: Ints, columns: Floats) -> Floats:
    return np.column_stack([np.bincount(group, column) for column in columns.T])
