"""Least squares after the fixed effects are removed, in memory that does not grow with the dummies.

With ``X`` the regressors less their fixed effects, ``W`` the weights and ``e`` the residuals,

    b = inv(X'WX) X'Wy,    and row i's influence on b is inv(X'WX) x_i w_i e_i.

Every kind of standard error is a sum over those influences.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.twfe.absorb import Absorber
from synthdid_py.results.frames import Wald

BLOCK_CELLS = 4_000_000  # rows times dummies that are in memory at once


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

    def fit(self, x: Floats, y: Floats) -> Wald:
        """Regress `y` on the independent columns `x`. The fixed effects are already removed."""
        root = np.sqrt(self.absorber.weight)
        q, r = np.linalg.qr(x * root[:, None])
        hat = np.linalg.solve(r, q.T).T / root[:, None]  # X inv(X'WX)
        estimate = (self.absorber.weight * y) @ hat
        variance = self._variances(hat, y - x @ estimate, x.shape[1])
        return Wald(estimate, np.sqrt(variance), self.df_t(x.shape[1]))

    def fit_dummies(self, level: Ints, k: int, covariates: Floats) -> Wald | None:
        """Regress on dummies for `level` 0 to k - 1, or return None if they are collinear.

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
        variances = [
            self._variances(partial_out(dummies @ inverse[:, block]), residual, n_regressors)
            for block in self._blocks(k)
        ]
        return Wald(estimate, np.sqrt(np.concatenate(variances)), self.df_t(n_regressors))

    def _blocks(self, k: int) -> Iterator[slice]:
        width = max(BLOCK_CELLS // len(self.panel.y), 1)
        return (slice(start, start + width) for start in range(0, k, width))

    def _variances(self, hat: Floats, residual: Floats, n_regressors: int) -> Floats:
        """Return the variances of the coefficients whose columns of ``X inv(X'WX)`` are `hat`."""
        weight, n, df_resid = self.absorber.weight, len(residual), self.df_resid(n_regressors)
        if self.vcov == "iid":
            return (weight @ residual**2) / df_resid * (weight @ hat**2)
        influence = hat * (weight * residual)[:, None]
        if self.vcov == "hetero":
            return n / df_resid * (influence**2).sum(axis=0)
        if self.vcov == "cluster":
            g = len(self.panel.clusters)
            sums = _sums(self.cluster, influence)
            return g / (g - 1) * (n - 1) / df_resid * (sums**2).sum(axis=0)
        # Driscoll and Kraay: Newey and West's variance of the sums by period.
        sums, lags = _sums(self.panel.time, influence), self.lags or 0
        variances = (sums**2).sum(axis=0)
        for lag in range(1, min(lags, len(sums) - 1) + 1):
            variances += 2 * (1 - lag / (lags + 1)) * (sums[lag:] * sums[:-lag]).sum(axis=0)
        return n / df_resid * variances.clip(0)


def _sums(group: Ints, columns: Floats) -> Floats:
    return np.column_stack([np.bincount(group, column) for column in columns.T])
