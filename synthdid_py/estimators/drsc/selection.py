"""Choose a few donors from many, by the periods before the onset alone.

The paper's application keeps the states with the most weight in a synthetic control. So does this.
"""

import math

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.solvers.simplex import simplex_least_squares

NEARNESS = 0.01  # small enough to decide only among weights that fit about equally well


def usual_size(n_pre: int) -> int:
    """Keep far fewer donors than periods, or weights of either sign would fit the noise."""
    return min(math.isqrt(n_pre) + 1, n_pre)


def best_donors(candidates: Floats, treated: Floats, size: int) -> Ints:
    """Return the places of `size` of the `candidates` (batch, n, periods), in ascending order.

    Many convex weights fit few periods exactly. The penalty of Abadie and L'Hour (2021) takes those
    on the donors nearest to `treated` (batch, periods):

        minimize |sum of w[j] gap[j]|^2 + NEARNESS * sum of w[j] |gap[j]|^2.
    """
    gaps = candidates - treated[:, None]
    distances = (gaps**2).sum(axis=2)
    weights = simplex_least_squares(gaps, linear=NEARNESS * distances).weights
    # The heaviest come first, and the nearest fill the places that are left.
    order = np.lexsort((distances, -weights.round(9)), axis=1)
    return np.sort(order[:, :size], axis=1)
