"""Least squares on the simplex: the one solver behind every set of donor weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SolverError


class Solution(NamedTuple):
    """Optimal weights and the objective there, with a leading axis if the input had one."""

    weights: Floats
    value: Floats


def simplex_least_squares(
    points: ArrayLike,
    target: ArrayLike = 0.0,
    *,
    ridge: ArrayLike = 0.0,
    linear: ArrayLike = 0.0,
    lower: ArrayLike = 0.0,
    upper: ArrayLike = np.inf,
    block: Ints | None = None,
    start: ArrayLike = 0.0,
) -> Solution:
    """Minimize ``|w @ points - target|^2 + ridge |w|^2 + linear @ w`` with ``sum(w) = 1``.

    The method is exact: it ends at the optimum after finitely many steps, also where the points
    are linearly dependent, which here means to within 3e-7 of their length. Any argument but
    `block` may have a leading axis, to solve a batch.

    Parameters
    ----------
    points : array (k, dim)
        One row per weight, such as a donor's pre-period series.
    target : array (dim,)
        The point to approach.
    ridge, linear : float, array (k,)
        Penalties on the weights.
    lower, upper : array (k,)
        Bounds on the weights. An upper bound of 0 leaves a point out; a lower bound of ``-inf``
        gives affine weights.
    block : int array (k,), optional
        Blocks 0, 1, ... each sum to one. Weights in block -1 have only their bounds.
    start : array (k,)
        A warm start. It need not be feasible.

    Returns
    -------
    Solution

    Examples
    --------
    >>> weights, value = simplex_least_squares([[0.0, 0.0], [4.0, 0.0]], [1.0, 2.0])
    >>> print(weights, value)
    [0.75 0.25] 4.0
    """
    from synthdid_py.solvers import kernel

    k, dim = np.shape(points)[-2:]
    given = (points, target, ridge, linear, lower, upper, start)
    shapes = ((k, dim), (dim,), (), (k,), (k,), (k,), (k,))
    arrays = [np.asarray(values, float) for values in given]
    sizes = {len(a) for a, shape in zip(arrays, shapes, strict=True) if a.ndim > len(shape)}
    batch = np.broadcast_shapes(*sizes)
    points, target, ridge, linear, lower, upper, start = map(_stack, arrays, shapes)
    size = batch[0] if batch else 1
    block = np.zeros(k, np.intp) if block is None else np.array(block, np.intp)
    weights = np.full((size, k), start)
    values, status = np.empty(size), np.empty(size, np.intp)
    most_free = (k if ridge.any() else min(k, dim)) + 1
    kernel.solve_batch(
        points, target, ridge, np.hstack([linear, 0 * linear[:, :1]]), block, lower, upper,
        weights, values, status,
        np.zeros((k + 1, dim)), np.full(block.max() + 2, k), np.empty(most_free, np.intp),
        np.empty((most_free, dim)), np.empty((most_free, most_free)),
        np.empty((7, max(k + 1, dim))),
    )  # fmt: skip
    _check(status.max(), values)
    return Solution(weights.reshape(*batch, k), values.reshape(batch)[()])


def shared_least_squares(
    points: Floats,
    targets: Floats,
    excluded: Ints,
    lower: Floats,
    upper: Floats,
    block: Ints,
    start: ArrayLike = 0.0,
) -> Solution:
    """Solve a batch of `simplex_least_squares` on the same points, each without some of them.

    It is much faster where the points far outnumber their dimension. Each block's rows must be
    adjacent, with one cap, and `start` must be zero or feasible.

    Examples
    --------
    >>> points = np.array([[0.0], [1.0], [4.0]])
    >>> limits = np.zeros(3), np.ones(3), np.zeros(3, int)
    >>> shared_least_squares(points, points, np.arange(3)[:, None], *limits).value.round(9)
    array([1., 0., 9.])
    """
    from synthdid_py.solvers.sifting import sift

    if lower[block >= 0].any():
        # Affine weights use every point, so there is nothing to sift. They can also be huge, and
        # would bring their rounding errors along as a start.
        lower, upper = (np.tile(ends, (len(targets), 1)) for ends in (lower, upper))
        for ends in (lower, upper):
            np.put_along_axis(ends, excluded, 0.0, axis=1)
        return simplex_least_squares(points, targets, lower=lower, upper=upper, block=block)
    weights = np.full((len(targets), len(points)), start, float)
    spans = np.array([np.flatnonzero(block == b)[[0, -1]] + [0, 1] for b in range(block.max() + 1)])
    centre, values = (block == 0) @ points / (block == 0).sum(), np.empty(len(targets))
    points = points - np.outer(block == 0, centre)  # a common level would only add rounding error
    inputs = points, points.T, targets - centre, excluded, block, spans, lower, upper
    _check(sift(*map(np.ascontiguousarray, inputs), weights, values), values)
    return Solution(weights, values)


def _check(status: int, values: Floats) -> None:
    from synthdid_py.solvers import kernel

    if status or not np.isfinite(values).all():
        reason = {
            kernel.OPTIMAL: "the input is not finite",
            kernel.INFEASIBLE: "no weights within their bounds sum to one",
            kernel.UNBOUNDED: "the objective has no minimum",
            kernel.STALLED: "it reached its iteration limit",
        }[status]
        raise SolverError(f"The solver for the weights failed: {reason}.")


def _stack(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Give `array` one leading axis, in the one memory layout that the kernel is compiled for."""
    if array.shape[1:] == shape and array.ndim and array.flags.carray:
        return array
    return np.full((len(array) if array.ndim > len(shape) else 1, *shape), array)
