"""The studentized test, which goes beyond the paper.

An effect is rejected if ``min_w m(w)' V(w)^-1 m(w)`` exceeds a chi-squared quantile, where
``V(w) = V_treated + sum_k w_k^2 V_k``. At the true weights the statistic is chi-squared, so the
minimum is no larger and the test is valid.

The statistic is not convex: piling weight on one donor raises ``V``, so each donor can own a local
minimum, and a missed one would make the set too short. Searches therefore start from every donor,
and an end is final only once a fresh search from every donor fails to move it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError, SynthdidError
from synthdid_py.estimators.spt.estimands import Part
from synthdid_py.estimators.spt.program import Assumption, Groups
from synthdid_py.inference.inversion import Hull
from synthdid_py.solvers.simplex import simplex_least_squares

SETTLED = 1e-9  # a search ends when a step promises less than this share of the statistic
MOST_STEPS = 5000


@dataclass(frozen=True, eq=False)
class Moments:
    """Each donor's moments and their covariances. Weights have one row per search."""

    points: Floats
    treated: Floats
    donors: Floats
    max_weight: float

    def without_post(self) -> "Moments":
        """Return the pre-trend moments alone."""
        pre = slice(-1)
        return Moments(
            self.points[:, pre], self.treated[pre, pre], self.donors[:, pre, pre], self.max_weight
        )

    def whitener(self, weights: Floats) -> Floats:
        """Return the inverse of the Cholesky factor of ``V(w)``."""
        from scipy.linalg.lapack import dtrtri

        roots = np.linalg.cholesky(self.treated + np.tensordot(weights**2, self.donors, 1))
        return np.array([dtrtri(root, lower=True)[0] for root in roots])

    def standardized(self, weights: Floats, whitener: Floats, effect: Floats) -> Floats:
        """Return the moments at each search's effect, as independent standard normals."""
        moments = weights @ self.points
        moments[:, -1] -= effect
        return (whitener @ moments[..., None])[..., 0]

    def ends(self, weights: Floats, whitener: Floats, critical: float, side: int) -> Floats:
        """Return the furthest effect on one side that each set of weights accepts."""
        z = self.standardized(weights, whitener, np.zeros(len(weights)))
        room = np.sqrt((critical - (z[:, :-1] ** 2).sum(axis=1)).clip(0))
        return (z[:, -1] + side * room) / whitener[:, -1, -1]

    def descend(
        self, weights: Floats, aim: Callable[[Floats, Floats], Floats]
    ) -> tuple[Floats, Floats]:
        """Lower the statistic at the effect ``aim(weights, whitener)``; return where it settles.

        Each step minimizes a quadratic model over the simplex. The model has the true gradient, and
        the true Hessian less its one concave term.
        """
        whitener, stride, settled = self.whitener(weights), np.ones(len(weights)), []
        for _ in range(MOST_STEPS):
            effect = aim(weights, whitener)
            z = self.standardized(weights, whitener, effect)
            value, dual = (z**2).sum(axis=1), (z[:, None, :] @ whitener)[:, 0]
            bend = weights[..., None] * np.tensordot(dual, self.donors, (1, 2))
            gradient = 2 * ((self.points - bend) @ dual[..., None])[..., 0]
            tangents = (self.points - 2 * bend) @ whitener.swapaxes(1, 2)
            here = (weights[:, None, :] @ tangents)[:, 0]
            goal, model = simplex_least_squares(
                tangents, here, linear=gradient, upper=self.max_weight, start=weights
            )
            promise = (gradient * weights).sum(axis=1) - model
            going = stride * promise > SETTLED * (1 + value)
            settled += list(zip(weights[~going], value[~going], strict=True))
            going[going] = _distinct(weights[going], value[going])
            if not going.any():
                ends, values = map(np.array, zip(*settled, strict=True))
                keep = _distinct(ends, values)
                return ends[keep], values[keep]

            weights, whitener, stride = weights[going], whitener[going], stride[going]
            trial = weights + stride[:, None] * (goal[going] - weights)
            new = self.whitener(trial)
            better = (self.standardized(trial, new, effect[going]) ** 2).sum(axis=1) < value[going]
            weights[better], whitener[better] = trial[better], new[better]
            stride = np.where(better, np.minimum(2 * stride, 1.0), stride / 2)
        raise SolverError("The studentized search did not settle. Use inference='bootstrap'.")


def _distinct(weights: Floats, values: Floats) -> np.ndarray:
    """Mark the best of each set of searches that have met."""
    norms = (weights**2).sum(axis=1)
    met = norms[:, None] + norms - 2 * weights @ weights.T < 1e-6
    rank = np.argsort(np.argsort(values, kind="stable"))
    return ~(met & (rank < rank[:, None])).any(axis=1)


class Studentized:
    """The studentized test of one cohort's effect.

    `covariances` holds each group's covariance of its series and its size, and `inflation` the
    factor that makes its inverse unbiased.
    """

    def __init__(
        self,
        assumption: Assumption,
        part: Part,
        data: Groups,
        covariances: Floats,
        inflation: Floats,
    ) -> None:
        n = data.means.shape[1]
        unit = np.eye(n)
        post = unit[part.post].mean(axis=0) - unit[part.pre[-1]]
        to_moments = np.vstack([np.diff(unit[part.pre], axis=0), post])
        own = data.start == part.cohort
        pooling = (
            np.concatenate(
                [
                    data.sizes[own, None, None] * to_moments,
                    ((data.means[own] - data.treated(part.cohort)) @ to_moments.T)[..., None],
                ],
                axis=2,
            )
            / data.sizes[own].sum()
        )
        inflated = covariances * inflation[:, None, None]
        treated = (pooling @ inflated[own] @ pooling.swapaxes(1, 2)).sum(axis=0)
        donors = to_moments @ inflated[part.donors, :n, :n] @ to_moments.T
        spectrum = np.linalg.eigvalsh(treated)
        if spectrum[0] <= 1e-10 * spectrum[-1] or spectrum[0] < 1e-20:
            raise SynthdidError(
                "inference='studentized' needs sampling error in every trend of the treated group, "
                "and its covariance is singular. Use inference='bootstrap'."
            )
        points = np.column_stack(assumption.moments(part, data))
        self._moments = Moments(points, treated, donors, assumption.max_weight)
        self._dim, k = len(to_moments), len(points)
        corners = simplex_least_squares(np.eye(k), np.eye(k), upper=assumption.max_weight).weights
        self._starts = np.vstack([np.full(k, 1 / k), corners])

    @cached_property
    def _pre_fits(self) -> tuple[Floats, Floats]:
        """The local minima of the statistic without the post moment."""
        if self._dim == 1:
            return self._starts, np.zeros(len(self._starts))
        return self._moments.without_post().descend(self._starts, lambda w, _: np.zeros(len(w)))

    def _search(self, effect: float) -> tuple[Floats, Floats]:
        starts = np.vstack([self._starts, self._pre_fits[0]])
        return self._moments.descend(starts, lambda w, _: np.full(len(w), effect))

    def _end(self, critical: float, side: int) -> float:
        """Push every admissible set of weights to its furthest effect, until none gets further."""
        moments, (weights, values) = self._moments, self._pre_fits

        def aim(weights: Floats, whitener: Floats) -> Floats:
            return moments.ends(weights, whitener, critical, side)

        weights, end = weights[values <= critical], -np.inf
        while len(weights):
            weights = moments.descend(weights, aim)[0]
            whitener = moments.whitener(weights)
            furthest = float((side * aim(weights, whitener)).max())
            if furthest <= end + 1e-6 / whitener[:, -1, -1].max():
                break
            end = furthest
            weights = self._search(side * end)[0]
            z = moments.standardized(weights, moments.whitener(weights), np.zeros(len(weights)))
            weights = weights[(z[:, :-1] ** 2).sum(axis=1) <= critical]
        return side * end

    def pvalue(self, effect: float) -> float:
        """Test one value of the effect."""
        from scipy.special import chdtrc

        return float(chdtrc(self._dim, self._search(effect)[1].min()))

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the hull of the effects that are not rejected."""
        from scipy.special import chdtri

        critical = chdtri(self._dim, alpha)
        if self._pre_fits[1].min() > critical:
            return Hull(np.nan, np.nan)
        return Hull(self._end(critical, -1), self._end(critical, 1))

    def feasibility(self) -> tuple[float, float]:
        """Test that some weights fit the pre-trends."""
        from scipy.special import chdtrc

        statistic = float(self._pre_fits[1].min())
        return statistic, float(chdtrc(self._dim - 1, statistic)) if self._dim > 1 else 1.0
