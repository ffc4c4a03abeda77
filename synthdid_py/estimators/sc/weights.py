"""The synthetic control weights of one block, on plain arrays.

`treated` is (periods,) and `donors` is (donors, periods). Leading axes make a batch.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.solvers.ridge import ridge_weights
from synthdid_py.solvers.simplex import simplex_least_squares


def sc_weights(
    treated: Floats, donors: Floats, n_pre: int, *, intercept: bool = False, penalty: float = 0.0
) -> Floats:
    """Weight the donors to match `treated` in the first `n_pre` periods.

    Of several weights that fit equally well, the most even are returned.
    """
    points = distances(treated, donors, n_pre, intercept)[..., :n_pre]
    return penalized(points, penalty) if penalty else ridge_weights(points)


def distances(treated: Floats, donors: Floats, n_pre: int, intercept: bool) -> Floats:
    """Return each donor less the treated series; with an intercept, less its pre-period mean."""
    apart = donors - treated[..., None, :]
    return apart - apart[..., :n_pre].mean(axis=-1, keepdims=True) if intercept else apart


def penalized(points: Floats, penalty: float, start: Floats | float = 0.0) -> Floats:
    """Minimize the misfit plus `penalty` times the donors' own (Abadie and L'Hour, 2021)."""
    linear = penalty * np.einsum("...t,...t->...", points, points) if penalty else 0.0
    return simplex_least_squares(points, linear=linear, start=start).weights
