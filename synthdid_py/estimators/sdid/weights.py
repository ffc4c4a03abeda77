"""The unit and time weights of one cohort, on plain arrays.

`treated` is (periods,) and `donors` is (donors, periods). The points of the two problems can also
be had for a batch, along leading axes; `present` then marks the donors that each problem has.
"""

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.solvers.ridge import ridge_weights


def unit_weights(treated: Floats, donors: Floats, n_pre: int, n_treated: int = 1) -> Floats:
    """Weight the donors to run parallel to `treated`, the mean of `n_treated` units."""
    zeta = unit_penalty(donors, n_pre, n_treated)
    return ridge_weights(unit_points(treated, donors, n_pre), n_pre * zeta**2)


def time_weights(donors: Floats, n_pre: int) -> Floats:
    """Weight the pre-periods to predict the donors' later mean, up to a constant."""
    return ridge_weights(time_points(donors, n_pre, np.ones(donors.shape[:-1], bool)))


def noise_level(donors: Floats, n_pre: int) -> float:
    """Return the standard deviation of the donors' one-period changes before adoption."""
    changes = np.diff(donors[..., :n_pre])
    return float(changes.std(ddof=1)) if changes.size > 1 else 0.0


def unit_penalty(donors: Floats, n_pre: int, n_treated: int) -> float:
    """Return the paper's zeta, whose square weighs the ridge against the mean squared gap."""
    return (n_treated * (donors.shape[-1] - n_pre)) ** 0.25 * noise_level(donors, n_pre)


def unit_points(treated: Floats, donors: Floats, n_pre: int) -> Floats:
    """Return each donor's distance from the treated series before adoption, less its mean."""
    apart = donors[..., :n_pre] - treated[..., None, :n_pre]
    return apart - apart.mean(axis=-1, keepdims=True)


def time_points(donors: Floats, n_pre: int, present: Bools) -> Floats:
    """Return each pre-period's distance from the later mean, less its mean over the donors."""
    apart = donors[..., :n_pre] - donors[..., n_pre:].mean(axis=-1, keepdims=True)
    mask = present[..., None]
    mean = (apart * mask).sum(axis=-2, keepdims=True) / mask.sum(axis=-2, keepdims=True)
    return ((apart - mean) * mask).swapaxes(-1, -2)
