"""Smoothness, by fixed-length confidence intervals (Rambachan and Roth's Delta^SD).

The event study is beta = tau + delta, and no second difference of delta may exceed m. An estimator
has a bounded bias only if it cancels every linear trend, and so is a weighted sum of beta's second
differences. With weights a, and V the covariance of those,

    largest bias = m * sum(|a|),    variance = a' V a.

The target fixes the weights from the base period on. The earlier ones are free: they trade bias
against variance, and are chosen to make the interval shortest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError, SynthdidError
from synthdid_py.estimators.honest.target import Restriction
from synthdid_py.solvers.quadratic import Lasso


class Estimator(NamedTuple):
    """A linear estimator's value, largest bias and standard error, and its free weights."""

    estimate: float
    bias: float
    se: float
    free: Floats

    def half_length(self, alpha: float) -> float:
        """Return the 1 - alpha quantile of |N(bias, se^2)|."""
        from scipy.optimize import brentq
        from scipy.special import ndtr, ndtri

        shift = self.bias / self.se

        def excess(z: float) -> float:
            return ndtr(-z) + ndtr(-z - 2 * shift) - alpha

        # It lies between the one-sided and the two-sided critical value beyond the bias.
        z = brentq(excess, -ndtri(alpha) - 1e-6, -ndtri(alpha / 2) + 1e-6, xtol=1e-13)
        return self.bias + z * self.se


@dataclass(frozen=True, eq=False)
class Smoothness(Restriction):
    """The shortest interval of fixed length. Its estimator depends on the level."""

    alpha: float = 0.05

    @cached_property
    def _curvature(self) -> tuple[Floats, Floats]:
        """The second differences, and their covariance."""
        return self.target.differences(2)

    @cached_property
    def _fixed(self) -> Floats:
        """The weights that the target fixes."""
        return self.target.weights_on_differences(2)

    def _estimator(self, free: Floats) -> Estimator:
        a, (curvature, covariance) = np.r_[free, self._fixed], self._curvature
        se = np.sqrt(max(a @ covariance @ a, 0.0))
        if se <= 1e-6 * self.target.se:
            raise _singular(self.target.base)
        return Estimator(float(a @ curvature), self.m * np.abs(a).sum(), float(se), free)

    @cached_property
    def _variance(self) -> tuple[Floats, Floats, Floats]:
        """Return Q and q, by which the variance is x'Qx + 2 q'x + constant, and the best x."""
        n_free, covariance = self.target.base - 1, self._curvature[1] / self.target.se**2
        quadratic, linear = covariance[:n_free, :n_free], covariance[:n_free, n_free:] @ self._fixed
        best = np.linalg.lstsq(quadratic, -linear, rcond=1e-13)[0].astype(float)
        return quadratic, linear, best

    @cached_property
    def _chosen(self) -> dict[float, Estimator]:
        return {}

    def shortest(self, alpha: float) -> Estimator:
        """Return the estimator whose interval at this level is shortest."""
        if alpha not in self._chosen:
            self._chosen[alpha] = self._search(alpha)
        return self._chosen[alpha]

    def _search(self, alpha: float) -> Estimator:
        """Search over the budget for sum(|a|), in which the shortest length is convex."""
        from scipy.optimize import minimize_scalar

        quadratic, linear, most_precise = self._variance
        ends = [self._estimator(most_precise), self._estimator(0 * most_precise)]
        most = np.abs(most_precise).sum()
        if not self.m or not most:
            return ends[0]
        program = Lasso(quadratic, linear)

        def within(budget: float) -> Estimator:
            return self._estimator(program.minimize(budget))

        search = minimize_scalar(
            lambda budget: within(budget).half_length(alpha),
            bounds=(0, most),
            method="bounded",
            options={"xatol": 1e-6 * most},
        )
        if not search.success:
            raise SolverError("The search for the shortest interval did not converge.")
        return min([*ends, within(search.x)], key=lambda each: each.half_length(alpha))

    def bounds(self) -> Floats:
        """Continue the slope at the base, and let it change by m in every later period."""
        # The gap must equal the leads, so none is allowed if their own slope changes by more.
        of_leads = self._curvature[0][: self.target.base - 1]
        if np.abs(of_leads).max(initial=0) > self.m + 1e-9 * self.target.se:
            return np.full(2, np.nan)
        return self.target.bounds(2, self.m)

    def margin(self, theta: float, alpha: float) -> float:
        """Return how far `theta` lies inside the interval."""
        estimator = self.shortest(alpha)
        return estimator.half_length(alpha) - abs(estimator.estimate - theta)

    def interval(self, alpha: float) -> Floats:
        """Return the shortest interval."""
        estimator = self.shortest(alpha)
        return estimator.estimate + np.array([-1, 1]) * estimator.half_length(alpha)

    def pvalue(self, theta: float) -> float:
        """Return the chance that the fit's estimator, at its largest bias, lies as far off."""
        from scipy.special import ndtr

        estimate, bias, se, _ = self.shortest(self.alpha)
        distance = abs(estimate - theta)
        return float(ndtr((bias - distance) / se) + ndtr((-bias - distance) / se))

    def leads_fitted(self, alpha: float) -> int:
        """Count the free weights that are not zero."""
        return int((np.abs(self.shortest(alpha).free) > 1e-6).sum())


def _singular(n_leads: int) -> SynthdidError:
    return SynthdidError(
        f"The covariance of the event study is singular, as it is with too few clusters for its "
        f"{n_leads:,} leads, so some estimator seems to have no error. Fit with fewer leads, such "
        "as window=(-4, None), or use restriction='relative'."
    )
