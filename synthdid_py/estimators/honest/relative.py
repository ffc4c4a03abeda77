"""Relative magnitudes, by the conditional least-favourable hybrid test.

The event study is beta = tau + delta, and its *steps* are its first differences (Rambachan and
Roth's Delta^RM) or its second differences (Delta^SDRM). No step of delta after the base may exceed
m times the largest before it. That is a union of *cases*, one for each earlier step s and each
sign. In a case, with p = m * sign * step[s], it says

    u[t] - p <= 0   and   -u[t] - p <= 0,   where u[t] = step[t] - (the step of tau),

for each later step t. The target theta is sum(c[t] * the step of tau), and the rest of tau is free.
Andrews, Roth and Pakes (2023) test theta by a linear program: eta is the least number of standard
errors by which some tau violates those inequalities. By duality, eta is the largest of some sums
of the inequalities in which the free part of tau cancels. With z = sum(c[t] * u[t]), which is
an estimate less theta, they are

    z - sum(|c|) p,   -z - sum(|c|) p,   and for each t, -2 p,

each divided by the same sum of the inequalities' standard errors. So the program is solved for all
data at once, and the test is a function of the two normal variables z and p.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError
from synthdid_py.estimators.honest.target import Restriction
from synthdid_py.inference.inversion import invert

FIRST_STAGE = 0.1  # the share of alpha that the least-favourable test takes, kappa / alpha
ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)
LEAST_LEVEL, MOST_LEVEL = 1e-12, 1 - 1e-9  # between which a p-value is sought
ROUNDING = 1e-9  # in standard errors


@dataclass(frozen=True, eq=False)
class RelativeMagnitudes(Restriction):
    """The test of all cases at once. Arrays have a leading axis for the cases."""

    order: int = 1  # of the differences that are restricted

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The steps, and their covariance."""
        return self.target.differences(self.order)

    @property
    def _n_earlier(self) -> int:
        """The number of steps that end at the base or before it."""
        return self.target.base + 1 - self.order

    @cached_property
    def _estimate(self) -> float:
        """The estimate in z."""
        return self.target.extrapolated(self.order)

    @cached_property
    def _program(self) -> tuple[Floats, Floats, Floats]:
        """Each case's p, the covariance of (z, p), and the dual's vertices as weights on those."""
        (steps, covariance), c = self._steps, self.target.weights_on_differences(self.order)
        earlier, later = np.tile(np.arange(self._n_earlier), 2), slice(self._n_earlier, None)
        multiple = self.m * np.repeat([1.0, -1.0], self._n_earlier)
        p_variance = multiple**2 * covariance[earlier, earlier]
        with_later = multiple[:, None] * covariance[earlier, later]

        joint = np.empty((len(earlier), 2, 2))
        joint[:, 0, 0] = c @ covariance[later, later] @ c
        joint[:, 0, 1] = joint[:, 1, 0] = with_later @ c
        joint[:, 1, 1] = p_variance

        # The standard errors of the inequalities u - p and -u - p: (cases, later steps).
        variances = covariance.diagonal()[later] + p_variance[:, None]
        rise = np.sqrt((variances - 2 * with_later).clip(1e-12 * variances))
        fall = np.sqrt((variances + 2 * with_later).clip(1e-12 * variances))

        # The sum for z takes u - p where c is positive, and -u - p where it is negative. The sum
        # for -z takes the others.
        positive, negative, total = c.clip(0), (-c).clip(0), np.abs(c).sum()
        errors = [rise @ positive + fall @ negative, fall @ positive + rise @ negative]
        # The sums -2 p are multiples of each other, so only the two extreme ones can be largest.
        errors += [(rise + fall).min(axis=1), (rise + fall).max(axis=1)]
        sums = np.array([[1, -total], [-1, -total], [0, -2], [0, -2]])
        return multiple * steps[earlier], joint, sums / np.column_stack(errors)[..., None]

    @cached_property
    def _vertex_covariance(self) -> Floats:
        _, joint, vertices = self._program
        return vertices @ joint @ vertices.swapaxes(1, 2)

    @cached_property
    def _heights(self) -> Floats:
        """The values of eta on the unit circle of the standardized (z, p): (cases, angles)."""
        _, joint, vertices = self._program
        values, vectors = np.linalg.eigh(joint)
        root = vectors * np.sqrt(values.clip(0))[:, None]
        return (vertices @ root @ [np.cos(ANGLES), np.sin(ANGLES)]).max(axis=1)

    def least_favourable(self, kappa: float) -> Floats:
        """Return the 1 - kappa quantile of eta when all inequalities bind, without simulation.

        In polar coordinates eta is radius * height(angle), and half the squared radius is
        exponential. So P(eta > q) is the mean over the angles of exp(-q^2 / (2 height^2)).
        """
        from scipy.special import ndtri

        highest = self._heights.max(axis=1, keepdims=True)
        rates = (highest / self._heights.clip(1e-6 * highest)) ** 2
        # Newton's method, on the log of that tail in x = (q / highest)^2 / 2. It is convex and
        # falls, so the steps rise to the root from a single normal's quantile, which is too low.
        x = np.full(highest.shape, ndtri(kappa) ** 2 / 2)
        for _ in range(50):
            terms = np.exp(-x * rates)
            tail, slope = (a.mean(axis=1, keepdims=True) for a in (terms, terms * rates))
            step = np.log(tail / kappa) * tail / slope
            x += step
            if np.abs(step).max() < 1e-10:
                return (highest * np.sqrt(2 * x))[:, 0]
        raise SolverError("The least-favourable critical value did not converge.")

    def _margin(self, theta: float, alpha: float, limit: Floats) -> float:
        """Return the most that any case's conditional p-value has to spare, given its `limit`."""
        from scipy.special import log_ndtr

        p, _, vertices = self._program
        values = vertices[..., 0] * (self._estimate - theta) + vertices[..., 1] * p[:, None]
        cases, best = np.arange(len(p)), values.argmax(axis=1)
        eta, covariances = values[cases, best], self._vertex_covariance[cases, best]
        variance = covariances[cases, best].clip(1e-24)

        # Hold fixed what is independent of eta. As eta moves, each other vertex then gains on it at
        # a constant rate, and overtakes it at some point. Between the nearest two, eta is normal.
        gain = covariances / variance[:, None] - 1
        moves = np.abs(gain) > 1e-10
        overtakes = eta[:, None] + (eta[:, None] - values) / np.where(moves, gain, 1.0)
        lower = np.where(moves & (gain < 0), overtakes, -np.inf).max(axis=1)
        upper = np.where(moves & (gain > 0), overtakes, np.inf).min(axis=1)
        upper = np.minimum(upper, limit)  # the first stage has rejected the rest

        pvalues = 1.0 * (eta <= ROUNDING)  # the estimates themselves meet the inequalities
        tested = (eta > ROUNDING) & (eta < upper)
        ends = np.array([lower, eta, upper])[:, tested] / np.sqrt(variance[tested])
        beyond_lower, beyond, beyond_upper = log_ndtr(-ends)
        share = np.expm1(beyond_upper - beyond) / np.expm1(beyond_upper - beyond_lower)
        pvalues[tested] = np.exp(beyond - beyond_lower) * share
        kappa = FIRST_STAGE * alpha
        return float(pvalues.max() - (alpha - kappa) / (1 - kappa))

    def margin(self, theta: float, alpha: float) -> float:
        """Return a number that is negative if `theta` is rejected."""
        return self._margin(theta, alpha, self.least_favourable(FIRST_STAGE * alpha))

    def bounds(self) -> Floats:
        """Let every later step be m times the largest estimated one before the base."""
        largest = np.abs(self._steps[0][: self._n_earlier]).max()
        return self.target.bounds(self.order, self.m * largest)

    def interval(self, alpha: float) -> Floats:
        """Find the first and the last value that some case accepts."""
        limit = self.least_favourable(FIRST_STAGE * alpha)
        # The first stage rejects all values that lie further than this from the bounds.
        reach = float((limit / np.abs(self._program[2][:, :2, 0]).min(axis=1)).max())
        lower, upper = self.bounds()
        hull = invert(
            lambda theta: self._margin(theta, alpha, limit),
            (lower, upper),
            step=reach / 8,
            reach=reach,
            finds_holes=False,
        )
        return np.array(hull[:2])

    def pvalue(self, theta: float) -> float:
        """Return the smallest level at which `theta` is rejected."""
        from scipy.optimize import brentq

        def margin(log_alpha: float) -> float:
            return self.margin(theta, np.exp(log_alpha))

        least, most = np.log([LEAST_LEVEL, MOST_LEVEL])
        if margin(most) >= 0:
            return 1.0
        if margin(least) < 0:
            return LEAST_LEVEL
        return float(np.exp(brentq(margin, least, most, xtol=1e-9)))
