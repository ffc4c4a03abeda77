"""Find the covariates that add nothing to those before them."""

import numpy as np

from synthdid_py.arrays import Bools, Floats


def independent_columns(residuals: Floats, original: Floats, weight: Floats) -> Bools:
    """Mark the columns to keep, preferring earlier ones.

    `residuals` are the columns of `original` after any fixed effects were removed. A column goes
    if under a millionth of its standard deviation is its own, or if it is constant.
    """
    gram = (residuals * weight[:, None]).T @ residuals
    spread = weight @ (original - weight @ original / weight.sum()) ** 2
    floor = 1e-12 * spread + 1e-26 * (weight @ original**2)
    keep = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        if gram[j, j] > floor[j]:
            keep[j] = True
            gram = gram - np.outer(gram[j], gram[j] / gram[j, j])
    return keep
