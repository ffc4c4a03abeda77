"""The iterations of synthdid for R and sdid for Stata, to replicate their digits.

They stop short of the optimum, so the stopping rules are part of the answer. Each problem is to
minimize ``mean((w @ points)^2) + zeta^2 |w|^2`` over the simplex.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.solvers.compiling import cached_njit

FIRST_STAGE, MOST_STEPS = 100, 10_000
_compile = cached_njit(nogil=True, error_model="numpy")


def frank_wolfe(points: Floats, zeta: float, noise: float) -> Floats:
    """Take a few steps from uniform weights, drop the small weights, and go on from there."""
    points, enough = np.ascontiguousarray(points), (1e-5 * noise) ** 2
    weights = np.full(len(points), 1 / len(points))
    _descend(points, weights, zeta, enough, FIRST_STAGE)
    weights[weights <= weights.max() / 4] = 0.0
    weights /= weights.sum()
    _descend(points, weights, zeta, enough, MOST_STEPS)
    return weights


def frank_wolfe_with_slopes(
    problems: list[Floats], zetas: list[float], noise: float
) -> tuple[list[Floats], Floats]:
    """Minimize the sum of several problems, whose points are ``p[0] - slopes @ p[1:]``.

    Steps on the weights alternate with gradient steps of length 1, 1/2, 1/3, ... on the slopes.
    """
    problems = [np.ascontiguousarray(problem) for problem in problems]
    weights = [np.full(problem.shape[1], 1 / problem.shape[1]) for problem in problems]
    slopes, last = np.zeros(len(problems[0]) - 1), np.inf
    for step in range(MOST_STEPS + 1):
        gradient, value = np.zeros(len(slopes)), 0.0
        for problem, own, zeta in zip(problems, weights, zetas, strict=True):
            value += _step_given(problem, slopes, own, zeta, gradient)
        if step == MOST_STEPS or (step > 1 and abs(last - value) <= (1e-5 * noise) ** 2):
            break
        slopes, last = slopes - gradient / (step + 1), value
    return weights, slopes


@_compile
def _descend(points: Floats, w: Floats, zeta: float, enough: float, steps: int) -> None:
    last = np.inf
    for _ in range(steps):
        value = _step(points, w, zeta)
        if last - value <= enough:
            break
        last = value


@_compile
def _step(points: Floats, w: Floats, zeta: float) -> float:
    """Move `w` towards the steepest corner by exact line search, and return the objective."""
    k, dim = points.shape
    ridge, residual = dim * zeta**2, np.dot(w, points)
    slope = np.dot(points, residual)
    corner, mean_slope = 0, 0.0
    for j in range(k):
        slope[j] += ridge * w[j]
        mean_slope += w[j] * slope[j]
        if slope[j] < slope[corner]:
            corner = j
    curvature = ridge * (np.dot(w, w) - 2 * w[corner] + 1)
    for t in range(dim):
        curvature += (points[corner, t] - residual[t]) ** 2
    if curvature > 0:
        share = min(1.0, max(0.0, (mean_slope - slope[corner]) / curvature))
        for j in range(k):
            w[j] *= 1 - share
        w[corner] += share
        for t in range(dim):
            residual[t] += share * (points[corner, t] - residual[t])
    return (np.dot(residual, residual) + ridge * np.dot(w, w)) / dim


@_compile
def _step_given(problem: Floats, slopes: Floats, w: Floats, zeta: float, gradient: Floats) -> float:
    """Take one step at the given slopes, and add half the slopes' gradient to `gradient`."""
    points = problem[0].copy()
    for c in range(len(slopes)):
        for j in range(points.shape[0]):
            for t in range(points.shape[1]):
                points[j, t] -= slopes[c] * problem[c + 1, j, t]
    value = _step(points, w, zeta)
    residual = np.dot(w, points)
    for c in range(len(slopes)):
        gradient[c] -= np.dot(np.dot(w, problem[c + 1]), residual) / len(residual)
    return value
