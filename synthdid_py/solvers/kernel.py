"""The compiled active-set method behind `simplex_least_squares`.

It minimizes ``|points' w - target|^2 + ridge |w|^2 + linear' w`` over ``lower <= w <= upper``,
where the weights of each block sum to one.

Each block has an *anchor*, the weight that absorbs the sum constraint. The *free* weights move
along their point's difference from its anchor, and the Gram matrix of those differences is kept as
a Cholesky factor that is updated when a weight enters or leaves. All other weights are *held*,
usually on a bound. Only the free weights' Gram matrix is ever formed, so memory is linear in the
number of points, and the residual comes from the points themselves, at full precision.

The code is plain loops because array expressions multiply numba's compile time.
"""

from typing import Any

import numpy as np
from numba import njit

from synthdid_py.arrays import Floats, Ints
from synthdid_py.solvers.compiling import cached_njit

OPTIMAL, INFEASIBLE, UNBOUNDED, STALLED = range(4)

FLAT = 1e-13  # a slope below this share of its rounding scale counts as zero
DEPENDENT = 1e-13  # as does a squared Cholesky pivot below this share of its diagonal entry
WELL_APART = 1e-2  # a squared pivot above this share keeps the factor well conditioned

# Nothing here allocates, so reference counts can go. That and fewer wrappers cut compile time.
_FLAGS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
_INNER: dict[str, Any] = _FLAGS | {"no_cpython_wrapper": True}  # callable from compiled code only
ALLOCATING: dict[str, Any] = _FLAGS | {"_nrt": True}  # for other modules' code that makes arrays
_compile = njit(**_INNER)


@_compile
def _dot(a: Floats, b: Floats, n: int) -> float:
    total = 0.0
    for i in range(n):
        total += a[i] * b[i]
    return total


@_compile
def _forward(chol: Floats, x: Floats, n: int) -> None:
    for i in range(n):
        x[i] = (x[i] - _dot(chol[i], x, i)) / chol[i, i]


@_compile
def _backward(chol: Floats, x: Floats, n: int) -> None:
    for i in range(n - 1, -1, -1):
        value = x[i] / chol[i, i]
        x[i] = value
        for k in range(i):
            x[k] -= chol[i, k] * value


@_compile
def _append(
    j: int, n: int, points: Floats, ridge: float, block: Ints, anchor: Ints,
    free: Ints, edges: Floats, chol: Floats, least: float,
) -> bool:  # fmt: skip
    """Write weight `j` into row `n` of the factor; say whether its pivot's share passes `least`."""
    dim = points.shape[1]
    a = anchor[block[j]]
    for t in range(dim):
        edges[n, t] = points[j, t] - points[a, t]
    free[n] = j
    shared = ridge if block[j] >= 0 else 0.0
    for i in range(n + 1):
        chol[n, i] = _dot(edges[i], edges[n], dim) + (shared if block[free[i]] == block[j] else 0.0)
    diagonal = chol[n, n] + ridge
    _forward(chol, chol[n], n)
    pivot = diagonal - _dot(chol[n], chol[n], n)
    chol[n, n] = np.sqrt(max(pivot, 0.0))
    return pivot > least * diagonal and n + 1 < len(free)


@_compile
def _factorize(
    points: Floats, ridge: float, block: Ints, lo: Floats, hi: Floats, w: Floats, anchor: Ints,
    free: Ints, edges: Floats, chol: Floats, deferred: Floats,
) -> int:  # fmt: skip
    """Free as many of the weights between their bounds as are independent, and count them.

    Unbounded weights on nearly dependent points would grow huge and lose their digits. So such a
    point is `deferred` until all others have had their turn, which is threshold pivoting.
    """
    k = len(block)
    n = k - k  # a zero that numba does not take for a literal
    for j in range(k):
        deferred[j] = 0.0
        if lo[j] < w[j] < hi[j] and anchor[block[j]] != j:
            is_unbounded = lo[j] == -np.inf and ridge == 0
            least = WELL_APART if is_unbounded else DEPENDENT
            if _append(j, n, points, ridge, block, anchor, free, edges, chol, least):
                n += 1
            elif is_unbounded:
                deferred[j] = 1.0
    for j in range(k):
        if deferred[j] and n + 1 < len(free):
            n += _append(j, n, points, ridge, block, anchor, free, edges, chol, DEPENDENT)
    return n


@_compile
def _delete(i: int, n: int, free: Ints, edges: Floats, chol: Floats) -> None:
    """Remove row `i` of the factor and rotate it back to a triangle."""
    for k in range(i, n - 1):
        free[k] = free[k + 1]
        for t in range(edges.shape[1]):
            edges[k, t] = edges[k + 1, t]
        for t in range(k + 2):
            chol[k, t] = chol[k + 1, t]
    for k in range(i, n - 1):
        length = np.sqrt(chol[k, k] ** 2 + chol[k, k + 1] ** 2)
        cos, sin = chol[k, k] / length, chol[k, k + 1] / length
        for row in range(k, n - 1):
            left, right = chol[row, k], chol[row, k + 1]
            chol[row, k], chol[row, k + 1] = cos * left + sin * right, cos * right - sin * left


@_compile
def _fill(w: Floats, length: Floats, block: Ints, n_blocks: int, lo: Floats, hi: Floats) -> bool:
    """Move `w` into its bounds and make each block sum to one, nearest points first."""
    for j in range(len(block)):
        w[j] = min(max(w[j], lo[j]), hi[j])
    for b in range(n_blocks):
        need = 1.0
        for j in range(len(block)):
            if block[j] == b:
                need -= w[j]
        while abs(need) > 1e-14:
            best = -1
            for j in range(len(block)):
                room = w[j] < hi[j] if need > 0 else w[j] > lo[j]
                if block[j] == b and room and (best < 0 or length[j] < length[best]):
                    best = j
            if best < 0:
                if abs(need) > 1e-12:
                    return False
                break
            moved = min(max(w[best] + need, lo[best]), hi[best])
            need = 0.0 if lo[best] < moved < hi[best] else need - (moved - w[best])
            w[best] = moved
    return True


@_compile
def _roomiest(b: int, preferred: int, w: Floats, block: Ints, lo: Floats, hi: Floats) -> int:
    """Find the weight of block `b` that is furthest from its bounds, to serve as its anchor."""
    best, most = -1, -1.0
    for j in range(len(block)):
        room = min(w[j] - lo[j], hi[j] - w[j])
        if block[j] == b and room >= most:
            on_tie = j == preferred or (best != preferred and w[j] > w[best])
            if room > most or on_tie:
                best, most = j, room
    return best


@_compile
def _residual(points: Floats, offset: Floats, w: Floats, length: Floats, out: Floats) -> float:
    """Write the residual, and return the size of the terms that were summed to give it."""
    size = np.sqrt(_dot(offset, offset, len(out)))
    for t in range(len(out)):
        out[t] = offset[t]
    for j in range(len(w)):
        weight = w[j]
        if weight != 0.0:
            size += (abs(weight) + FLAT) * length[j]  # or weights could shrink towards 0 for ever
            for t in range(len(out)):
                out[t] += weight * points[j, t]
    return size


@_compile
def _steepest(
    points: Floats, residual: Floats, ridge: float, linear: Floats, block: Ints, lo: Floats,
    hi: Floats, w: Floats, anchor: Ints, length: Floats, size: float, slope: Floats, tried: Floats,
) -> int:  # fmt: skip
    """Write half the gradient into `slope`, and return the weight most worth moving, or -1."""
    for j in range(len(block)):
        slope[j] = _dot(points[j], residual, len(residual)) + ridge * w[j] + linear[j] / 2
    best, steepest = -1, 0.0
    for j in range(len(block)):
        a = anchor[block[j]]
        gain, span = slope[j] - slope[a], length[j] + length[a]
        noise = FLAT * (span * size + abs(linear[j]) + abs(linear[a]))
        if not tried[j] and ((gain < -noise and w[j] < hi[j]) or (gain > noise and w[j] > lo[j])):
            score = abs(gain) / (span + size + 1e-300)
            if score > steepest:
                best, steepest = j, score
    return best


@_compile
def _solve(
    points: Floats, offset: Floats, ridge: float, linear: Floats, block: Ints, lo: Floats,
    hi: Floats, w: Floats, anchor: Ints, free: Ints, edges: Floats, chol: Floats, work: Floats,
) -> tuple[int, float]:  # fmt: skip
    """Solve one problem in place. Index `k` is a zero point that anchors the blockless weights."""
    k, dim = len(block), points.shape[1]
    length, slope, move, step, tried = work[0], work[1], work[2], work[3], work[4]
    residual = work[5][:dim]
    for j in range(k + 1):
        length[j] = np.sqrt(_dot(points[j], points[j], dim) + ridge)
        slope[j] = tried[j] = 0.0
    if not _fill(w, length, block, len(anchor) - 1, lo, hi):
        return INFEASIBLE, np.nan
    for b in range(len(anchor) - 1):
        anchor[b] = _roomiest(b, k, w, block, lo, hi)

    none = k - k  # a zero that numba does not take for a literal, and compile every helper for
    n, refactor, settled = none, True, False
    for _ in range(200 + 50 * k):
        if refactor:
            n = _factorize(points, ridge, block, lo, hi, w, anchor, free, edges, chol, move)
            refactor, settled = False, False

        size = _residual(points, offset, w, length, residual)
        moving, entering = n, none - 1
        if settled:  # the free weights are optimal: look for a held one worth moving
            entering = _steepest(
                points,
                residual,
                ridge,
                linear,
                block,
                lo,
                hi,
                w,
                anchor,
                length,
                size,
                slope,
                tried,
            )
            if entering < 0:
                value = _dot(residual, residual, dim) + ridge * _dot(w, w, k) + _dot(linear, w, k)
                return OPTIMAL, value
            for i in range(n):
                if free[i] == entering:  # rounding left it unsettled: take one more Newton step
                    entering = none - 1
            if entering >= 0:
                moving = n + 1
                n += _append(
                    entering, n, points, ridge, block, anchor, free, edges, chol, DEPENDENT
                )

        flat = moving > n
        if flat:  # the entering point depends on the free ones: trade it for them
            step[n] = 1.0 if slope[entering] < slope[anchor[block[entering]]] else -1.0
            for i in range(n):
                step[i] = -step[n] * chol[n, i]
        else:  # Newton's step over the free weights
            for i in range(n):
                j, a = free[i], anchor[block[free[i]]]
                pull = ridge * (w[j] - (w[a] if a < k else 0.0)) + (linear[j] - linear[a]) / 2
                step[i] = -_dot(edges[i], residual, dim) - pull
            _forward(chol, step, n)
        _backward(chol, step, n)

        for j in range(k + 1):
            move[j] = 0.0
        for i in range(moving):
            move[free[i]] = step[i]
            move[anchor[block[free[i]]]] -= step[i]
        blocker, reach = -1, np.inf if flat else 1.0
        for j in range(k):
            if move[j] != 0.0:
                room = ((hi[j] if move[j] > 0 else lo[j]) - w[j]) / move[j]
                if room < reach:
                    reach, blocker = room, j

        if flat:  # go to the bound if the objective falls all the way; otherwise stay
            tilt = _dot(linear, move, k)
            if blocker < 0 and tilt < -1e-9 * np.sqrt(
                _dot(linear, linear, k) * _dot(move, move, k)
            ):
                return UNBOUNDED, np.nan
            rise = tilt + ridge * (2 * _dot(w, move, k) + reach * _dot(move, move, k))
            for t in range(dim):
                change = 0.0
                for i in range(moving):
                    change += step[i] * edges[i, t]
                rise += change * (2 * residual[t] + reach * change)
            if blocker < 0 or rise >= 0:
                tried[entering], settled = 1.0, False
                continue

        for j in range(k):
            w[j] = min(max(w[j] + reach * move[j], lo[j]), hi[j])
            if entering >= 0 or blocker >= 0:
                tried[j] = 0.0
        settled = blocker < 0
        if blocker >= 0:
            w[blocker] = hi[blocker] if move[blocker] > 0 else lo[blocker]
            refactor = anchor[block[blocker]] == blocker
            if refactor:
                anchor[block[blocker]] = _roomiest(block[blocker], entering, w, block, lo, hi)
            for i in range(n):
                if free[i] == blocker:
                    _delete(i, n, free, edges, chol)
                    n -= 1
                    break
    return STALLED, np.nan


@cached_njit(nogil=True, **_FLAGS)
def solve_batch(
    points: Floats, targets: Floats, ridge: Floats, linear: Floats, block: Ints, lower: Floats,
    upper: Floats, weights: Floats, values: Floats, status: Ints, centred: Floats, anchor: Ints,
    free: Ints, edges: Floats, chol: Floats, work: Floats,
) -> None:  # fmt: skip
    """Solve every problem, starting from and overwriting `weights`.

    An input with one row serves all problems. The arrays after `status` are scratch space.
    """
    k, dim = len(block), targets.shape[1]
    offset = work[6][:dim]
    for p in range(len(weights)):
        own, target = points[p % len(points)], targets[p % len(targets)]
        # The first block's weights sum to one, so its points can be measured from the one nearest
        # the target. That keeps a large level, or a distant target, out of their sums.
        origin, least = -1, np.inf
        for j in range(k):
            distance = 0.0
            for t in range(dim):
                distance += (own[j, t] - target[t]) ** 2
            if block[j] == 0 and distance < least:
                origin, least = j, distance
        for t in range(dim):
            offset[t] = (own[origin, t] if origin >= 0 else 0.0) - target[t]
        for j in range(k):
            inside = 1.0 if block[j] == 0 else 0.0
            for t in range(dim):
                centred[j, t] = own[j, t] - inside * own[origin, t]
        status[p], values[p] = _solve(
            centred, offset, ridge[p % len(ridge)], linear[p % len(linear)], block,
            lower[p % len(lower)], upper[p % len(upper)], weights[p],
            anchor, free, edges, chol, work,
        )  # fmt: skip
