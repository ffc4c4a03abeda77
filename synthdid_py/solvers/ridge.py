"""Simplex weights that are always unique: with a ridge penalty, or in its limit at zero.

Here the target is already subtracted: each problem minimizes ``|w @ points|^2 + ridge |w|^2``.
"""

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.solvers.simplex import simplex_least_squares

NUDGE = 1e-9  # a penalty that only breaks ties, as a share of the points' squared length
WIDE = 150  # with more points than this, the kernel's cubic cost in the positive weights shows


def ridge_weights(points: Floats, ridge: float = 0.0, allowed: Bools | bool = True) -> Floats:
    """Solve one problem, or a batch along the leading axes, with weights only on `allowed` points.

    Without a ridge several weights may fit equally well. The most even of them is returned.
    """
    shape = points.shape[:-1]
    points = points.reshape(-1, *points.shape[-2:])
    allowed = np.broadcast_to(allowed, shape).reshape(points.shape[:2])
    if ridge <= NUDGE * _size(points, allowed).min() * 1e-3:
        return _most_even(points, allowed).reshape(shape)
    return _with_ridge(points, np.full(len(points), ridge), allowed).reshape(shape)


def _with_ridge(
    points: Floats, ridge: Floats, allowed: Bools, start: Floats | None = None
) -> Floats:
    """Solve a batch with positive ridges. Wide problems go to the kernel only if a guess fails."""
    weights = np.zeros(allowed.shape) if start is None else start.copy()
    left = np.ones(len(points), bool)
    if allowed.sum(axis=1).max() > max(WIDE, points.shape[-1]):
        guess, left = _by_support(points, ridge, allowed)
        weights[~left] = guess[~left]
    if left.any():
        upper = np.where(allowed[left], np.inf, 0.0)
        weights[left], _ = simplex_least_squares(
            points[left], ridge=ridge[left], upper=upper, start=weights[left]
        )
    return weights


def is_unique(points: Floats) -> bool:
    """Say whether just one set of weights fits best, in one problem without a ridge."""
    best = simplex_least_squares(points).weights
    unused = best < 1e-12
    # The kernel's points are affinely independent, so any other optimum needs one of the rest.
    reward = NUDGE * _size(points, ~unused)
    other = simplex_least_squares(points, linear=-reward * unused, start=best).weights
    return bool(other[unused].sum() < 1e-4)


def _size(points: Floats, chosen: Bools) -> Floats:
    """Return the chosen points' geometric mean squared length, which a far point hardly moves."""
    squares = np.einsum("...t,...t->...", points, points)
    counted = chosen & (squares > 1e-20 * squares.max(axis=-1, keepdims=True))
    logs = np.log(np.where(counted, squares, 1.0))
    return np.exp(logs.sum(axis=-1) / counted.sum(axis=-1).clip(1))


def _most_even(points: Floats, allowed: Bools) -> Floats:
    weights, value = simplex_least_squares(points, upper=np.where(allowed, np.inf, 0.0))
    residual = weights[:, None] @ points
    slack = (points @ residual.swapaxes(1, 2))[..., 0] - value[:, None]
    length = np.sqrt(np.einsum("bkt,bkt->bk", points, points))
    scale = length * (weights * length).sum(axis=1, keepdims=True)
    tied = allowed & (slack <= 1e-11 * scale) | (weights > 0)
    again = (tied & (weights == 0)).any(axis=1)
    if again.any():
        weights[again] = _spread(points[again], weights[again], tied[again])
    return weights


def _spread(points: Floats, weights: Floats, tied: Bools) -> Floats:
    """Return the shortest weights with the same fit. Each pass aims off by the last one's miss."""
    ridge = NUDGE * _size(points, tied)
    target = fit = np.einsum("bk,bkt->bt", weights, points)
    for _ in range(3):
        weights = _with_ridge(points - target[:, None], ridge, tied, weights)
        target = target + fit - np.einsum("bk,bkt->bt", weights, points)
    return weights


def _by_support(points: Floats, ridge: Floats, allowed: Bools) -> tuple[Floats, Bools]:
    """Guess which weights are positive, at a cost linear in the number of points.

    Given that set, the weights solve a system as small as the points' dimension. A set that
    reproduces itself meets the conditions for the optimum. Also mark the problems that found none.
    """
    support, penalty = allowed, ridge[:, None, None] * np.eye(points.shape[2])
    for _ in range(40):
        n = support.sum(axis=1)[:, None]
        mean = (support / n)[:, None] @ points
        centred = points - mean
        gram = (centred * support[..., None]).swapaxes(1, 2) @ centred
        pull = np.linalg.solve(gram + penalty, mean.swapaxes(1, 2))
        weights = 1 / n - (centred @ pull)[..., 0]
        before, support = support, allowed & (weights > 0)
        left = (support != before).any(axis=1)
        if not left.any():
            break
    return weights * support, left
