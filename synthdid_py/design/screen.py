"""List the treated sets that might beat a cutoff, at a few nanoseconds a set.

Letting weights be negative can only improve a fit, and gives it a closed form. With the Gram
matrix ``G`` of a set, ``p = 1'G⁻¹1``, ``q = 1'G⁻¹l`` and ``r = l'G⁻¹l``, the minimum of
``w'Gw + l'w`` over ``sum(w) = 1`` is ``(1 + q/2)² / p - r/4``. Sets that share their first units
share the first rows of the Cholesky factor, so one more unit costs a handful of operations.
"""

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.solvers.compiling import cached_njit

MARGIN = 1e-8  # of r, against the cancellation in the closed form


@cached_njit(
    nogil=True, fastmath={"contract"}, error_model="numpy", no_cfunc_wrapper=True, _nrt=False
)
def screen(
    gram: Floats, linear: Floats, cost: Floats, units: Ints, fixed: int, fewest: int, most: int,
    budget: float, cutoff: float, sets: Ints, pick: Ints, work: Floats, sums: Floats,
) -> int:  # fmt: skip
    """Write into `sets` those whose bound is below `cutoff`; stop when it is full, and count them.

    A set is the first `fixed` of `units` and any of the others, within the limits on size and
    cost. Rows are padded with -1. `gram` must be positive definite. The arrays after `sets` are
    scratch space, with one row for each size.
    """
    n, found, depth = len(units), 0, 0
    chol, pivot, one, lin = work[0], work[1], work[2], work[3]
    for j in range(n):
        pivot[0, j], one[0, j], lin[0, j] = gram[units[j], units[j]], 1.0, linear[units[j]]
    for k in range(4):
        sums[0, k] = 0.0
    pick[0] = -1
    while depth >= 0:
        size = depth + 1
        last = size if size <= fixed else n - max(fewest - size, 0)
        counts, grows = size >= fewest and size >= fixed, size < most
        p0, q0, r0, spent = sums[depth, 0], sums[depth, 1], sums[depth, 2], sums[depth, 3]
        i, p, q, r = pick[depth] + 1, 0.0, 0.0, 0.0
        while i < last:
            if spent + cost[units[i]] <= budget:
                inverse, a, b = 1.0 / pivot[depth, i], one[depth, i], lin[depth, i]
                p, q, r = p0 + a * a * inverse, q0 + a * b * inverse, r0 + b * b * inverse
                if counts and not (1 + q / 2) * (1 + q / 2) >= p * (cutoff + r * (0.25 + MARGIN)):
                    for k in range(most):
                        sets[found, k] = units[pick[k]] if k < depth else -1
                    sets[found, depth] = units[i]
                    found += 1
                    if found == len(sets):
                        return found
                if grows:
                    break
            i += 1
        if i >= last:
            depth -= 1
            continue

        # Add unit i: eliminate it from the units after it.
        pick[depth] = pick[size] = i
        sums[size, 0], sums[size, 1], sums[size, 2] = p, q, r
        sums[size, 3] = spent + cost[units[i]]
        scale = 1.0 / np.sqrt(pivot[depth, i])
        a, b, row = one[depth, i] * scale, lin[depth, i] * scale, gram[units[i]]
        for j in range(i + 1, n):
            entry = row[units[j]]
            for k in range(depth):
                entry -= chol[k, i] * chol[k, j]
            entry *= scale
            chol[depth, j] = entry
            pivot[size, j] = pivot[depth, j] - entry * entry
            one[size, j], lin[size, j] = one[depth, j] - entry * a, lin[depth, j] - entry * b
        depth = size
    return found
