"""How far the assumption must be relaxed: linear programs in the tolerance. Not in the paper."""

import numpy as np

from synthdid_py.estimators.spt.estimands import Estimand
from synthdid_py.estimators.spt.program import Assumption, Groups
from synthdid_py.solvers.linear import Polytope


def least_tolerance(
    assumption: Assumption, estimand: Estimand, data: Groups, effect: float | None = None
) -> float:
    """Return the smallest tolerance at which some weights fit, and give `effect` if set."""
    edges = np.cumsum([0, *(len(part.donors) for part in estimand)])
    constraints = []  # on the weights of all parts, then the tolerance

    def require(row: np.ndarray, least: float, most: float) -> None:
        constraints.append((row, least, most))

    def within(row: np.ndarray, value: float, tolerances: float) -> None:
        require(np.r_[row, -tolerances], -np.inf, value)
        require(np.r_[row, tolerances], value, np.inf)

    average, horizon = np.zeros(edges[-1]), 0.0
    for part, first, last in zip(estimand, edges, edges[1:], strict=False):
        padding = (first, edges[-1] - last)
        points, effects = assumption.moments(part, data)
        for trend in points.T:
            within(np.pad(trend, padding), 0.0, 1.0)
        for gaps, allowed in zip(
            assumption.imbalance(part, data).T, assumption.balance, strict=True
        ):
            require(np.r_[np.pad(gaps, padding), 0.0], *allowed)
        require(np.r_[np.pad(np.ones(last - first), padding), 0.0], 1.0, 1.0)
        average[first:last] = part.share * effects
        horizon += part.share * assumption.horizon(part)
    if effect is not None:
        within(average, effect, horizon)

    least = np.r_[np.full(edges[-1], -np.inf if assumption.affine else 0.0), 0.0]
    most = np.r_[np.full(edges[-1], assumption.max_weight), np.inf]
    cost = np.r_[np.zeros(edges[-1]), 1.0]
    rows, lower, upper = map(np.array, zip(*constraints, strict=True))
    return float(Polytope(rows, lower, upper, least, most).minimize(cost)[-1])
