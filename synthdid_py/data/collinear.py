"""Find the covariates that add nothing to those before them, and drop them whatever the labels.

Which dummy of ``C(region):t`` is dropped as collinear depends on how the regions are named. Rows
whose own dummy goes would get the slope of the base level, and so the estimate would depend on it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.formula.matrix import Origin


class Fitted(NamedTuple):
    """The rows that fit the slopes: covariates less fixed effects, weights, and what is kept."""

    residuals: Floats
    weight: Floats
    keep: Bools


def independent_columns(residuals: Floats, original: Floats, weight: Floats) -> Bools:
    """Mark the columns to keep, preferring earlier ones.

    `residuals` are the columns of `original` after any fixed effects were removed. A column goes
    if under a millionth of its standard deviation is its own, or if it is constant.
    """
    gram = (residuals * weight[:, None]).T @ residuals
    spread = weight @ (original - weight @ original / weight.sum()) ** 2
    # Changes can vary where levels do not: a first period's dummy is zero in all later rows.
    floor = 1e-12 * np.maximum(spread, gram.diagonal()) + 1e-26 * (weight @ original**2)
    return independent_in(gram, floor)


def independent_in(gram: Floats, floor: Floats) -> Bools:
    """Mark the columns of which the earlier ones leave a sum of squares above their `floor`."""
    keep = np.zeros(len(gram), bool)
    for j in range(len(gram)):
        if gram[j, j] > floor[j]:
            keep[j] = True
            gram = gram - np.outer(gram[j], gram[j] / gram[j, j])
    return keep


def tied_to_kept(origins: Sequence[Origin], keep: Bools) -> Bools:
    """Mark the dropped columns that other labels would have swapped with a kept one.

    They are the dummies of a term that is kept in part, and its margins: t, for ``C(region):t``.
    """
    kept = {origin for origin, own in zip(origins, keep, strict=True) if own and origin.categories}
    return _margins(origins, kept) & ~keep


def without_base_level(
    x: Floats, weight: Floats, origins: Sequence[Origin], fits: Sequence[Fitted]
) -> Floats:
    """Return `x` without the part that depends on which dummies the `fits` dropped.

    In the fitted rows, a dropped dummy is a combination of the kept columns and the fixed effects.
    Take that combination from it in all rows. The remainder is, say, the common trend t, or the
    dummy of a level that those rows lack. Another base level would add a multiple of it to the
    adjustment x'b, so it is partialled out of the term's columns. That changes no fitted slope, and
    gives an unseen level the mean of the others.
    """
    tied = [tied_to_kept(origins, fit.keep) for fit in fits]
    if not np.any(tied):
        return x
    root = np.sqrt(weight)[:, None]
    centred = root * (x - np.average(x, axis=0, weights=weight))
    spread = np.linalg.norm(centred, axis=0)
    spread[spread == 0] = 1.0
    centred /= spread

    remainders = []
    for fit, dropped in zip(fits, tied, strict=True):
        within = np.sqrt(fit.weight)[:, None] * fit.residuals / spread
        combination = np.linalg.lstsq(within[:, fit.keep], within[:, dropped], rcond=None)[0]
        remainders.append(centred[:, dropped] - centred[:, fit.keep] @ combination)
    basis, sizes, _ = np.linalg.svd(np.hstack(remainders), full_matrices=False)
    basis = basis[:, sizes > 1e-6]

    lost = {origin for origin, own in zip(origins, np.any(tied, axis=0), strict=True) if own}
    terms = {term for term in origins if any(origin.is_margin_of(term) for origin in lost)}
    affected = _margins(origins, terms)
    left = centred[:, affected] - basis @ (basis.T @ centred[:, affected])
    left[:, np.linalg.norm(left, axis=0) < 1e-9] = 0.0  # rounding error must not pass for a column
    result = x.copy()
    result[:, affected] = left * spread[affected] / root
    return result


def pseudo_inverse(gram: Floats, floor: float) -> Floats:
    """Invert cross-products, or a stack of them, but for the eigenvalues up to `floor`.

    For orthonormal covariates, this picks from all slopes that fit those with the least variance
    of x'b, a choice that does not depend on the labels.
    """
    values, vectors = np.linalg.eigh(gram)
    reciprocal = 1 / np.where(values > floor, values, np.inf)
    return (vectors * reciprocal[..., None, :]) @ vectors.swapaxes(-1, -2)


def _margins(origins: Sequence[Origin], terms: set[Origin]) -> Bools:
    """Mark the columns of some terms and of their margins."""
    marked = {origin for origin in set(origins) if any(map(origin.is_margin_of, terms))}
    return np.array([origin in marked for origin in origins], bool)
