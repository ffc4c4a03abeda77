"""The effects over the weights that fit nearly as well as the best, by a fixed measure of misfit.

This goes beyond the paper. Where the sampling error is known, `search` measures the misfit instead.
"""

from functools import cache

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError
from synthdid_py.estimators.spt.covariance import KNOWN
from synthdid_py.estimators.spt.layout import Part
from synthdid_py.estimators.spt.program import BALANCE_WEIGHT, Assumption, Groups, Limits
from synthdid_py.estimators.spt.scaled import with_members
from synthdid_py.estimators.spt.spread import Spread
from synthdid_py.solvers.simplex import shared_least_squares

STIFF = 1 / (KNOWN * BALANCE_WEIGHT)  # on the moments of balance, which must hold
MOST_DONORS = 200  # whose misfits are measured; of more, an even sample is taken


def effects_within(points: Floats, effects: Floats, limits: Limits, budget: float) -> Floats:
    """Return the least and greatest ``w @ effects`` with ``|w @ points|^2`` at most `budget`.

    The budget must exceed the smallest misfit. Minimizing ``misfit - 2 tilt effect`` traces the
    best trade between the two, and the misfit grows with the tilt until it meets the budget.
    """
    from scipy.optimize import brentq

    start = limits.solve(points).weights
    room = budget - np.sum((start @ points) ** 2)
    centred = effects - (start @ effects) * (limits.block == 0)
    spread = float(np.ptp(centred))
    if spread == 0 or room <= 0:
        return np.full(2, start @ effects)

    def end(side: int) -> float:
        weights = start

        @cache
        def fit(log_tilt: float) -> tuple[float, float]:
            nonlocal weights
            linear = -2 * side * np.exp(log_tilt) * centred
            weights = limits.solve(points, start=weights, linear=linear).weights
            return float(np.sum((weights @ points) ** 2) - budget), float(weights @ effects)

        low = float(np.log(room / spread))
        while fit(low)[0] > 0:
            low -= 2
        for _ in range(11):
            high = low + 2
            if fit(high)[0] > 0:
                log_tilt = brentq(lambda x: fit(x)[0], low, high, xtol=1e-5)
                excess, effect = fit(log_tilt)
                return effect - side * excess / (2 * np.exp(log_tilt))  # along the tangent
            low = high
        return fit(low)[1]  # the budget does not bind

    try:
        return np.array([end(-1), end(1)])
    except SolverError:
        if np.isfinite(limits.lower).all():
            raise
        return np.array([-np.inf, np.inf])  # affine weights can move the effect at no cost


class DonorNoise:
    """A cohort's whitened pre-trends, and the misfit that is within their noise.

    The noise is the misfit of the median donor when the others fit it, scaled to a mean of the
    cohort's size, or the cohort's own smallest misfit if that is larger. Time weights are fitted
    to the donors, so there the two are the same.
    """

    def __init__(self, assumption: Assumption, part: Part, data: Groups) -> None:
        self.limits, n_trends = assumption.limits((part,)), assumption.n_moments(part)
        self.points = points = assumption.program(part, data)[:, :-1].copy()
        typical = 0.0
        if not assumption.over_time:
            spread = Spread(assumption.moments(with_members(part, data.start), data)[0])
            points[:, :n_trends] = points[:, :n_trends] @ spread.whitener
            points[:, n_trends:] *= STIFF
            sizes = data.sizes[data.start == part.cohort]
            typical = _median_misfit(points[: len(part.donors), :n_trends], assumption.affine)
            typical *= sizes @ sizes / sizes.sum() ** 2
        least = float(self.limits.solve(points).value)
        self.budget = least + max(least, typical)

    def effect_range(self, effects: Floats, bounds: Floats) -> Floats:
        """Return the range of the effects within the budget; without any noise, the `bounds`."""
        if self.budget < 1e-9 or np.isinf(bounds).any():
            return bounds
        return effects_within(self.points, effects, self.limits, self.budget)


def _median_misfit(trends: Floats, affine: bool) -> float:
    n = len(trends)
    if n < 2:
        return 0.0
    chosen = np.unique(np.linspace(0, n - 1, MOST_DONORS).round().astype(int))
    limits = np.full(n, -np.inf if affine else 0.0), np.full(n, np.inf), np.zeros(n, np.intp)
    fits = shared_least_squares(trends, trends[chosen], chosen[:, None], *limits)
    return float(np.median(fits.value))
