"""Correct placebo errors for the sizes of the clusters (Ferman and Pinto, 2019).

A cluster's mean has a shock of its own, and sampling error that falls with its size M:

    Var(error) = A + B / M,    with A, B >= 0.

Donors that are larger than the treated cluster therefore give placebos that are too small. Each is
multiplied by the root of (A + B / M_treated) / (A + B / M_donor), which depends only on A / B.

The paper fits A and B by least squares on the squared errors. Where the treated cluster is the
smallest or the largest, the error of that fit alone makes a 5% test reject over 10% of the time.
So we average over the values of A / B by their likelihood, and leave each donor out of its own fit,
as the treated cluster is left out.
"""

import numpy as np

from synthdid_py.arrays import Floats, Ints

N_CANDIDATES = 25  # values of A / B
REACH = 30.0  # they run from A = B / (30 x the largest size) to A = 30 B / the smallest size


def effective_sizes(weight: Floats, group: Ints, n_groups: int = 0) -> Floats:
    """Count the equally weighted rows that would give each group's mean its variance (Kish).

    A group without rows has size zero.

    Examples
    --------
    >>> effective_sizes(np.array([1.0, 1.0, 1.0, 3.0]), np.array([0, 0, 1, 1])).tolist()
    [2.0, 1.6]
    """
    total, squares = (np.bincount(group, w, n_groups) for w in (weight, weight**2))
    return total**2 / np.where(squares > 0, squares, 1.0)


def pooled_size(sizes: Floats, shares: Floats) -> Floats:
    """Return the size M for which a weighted sum of clusters has variance (A + B / M) sum(share^2).

    `sizes` is (..., clusters), and `shares` is (clusters,) or (clusters, sums).

    Examples
    --------
    >>> float(pooled_size(np.array([2.0, 8.0]), np.array([0.5, 0.5])))
    3.2
    """
    return (shares**2).sum(axis=0) / ((1 / sizes) @ shares**2)


def error_scales(
    errors: Floats, sizes: Floats, target: Floats, pooled: Floats | None = None
) -> Floats:
    """Return the factors that give placebos the variance they would have at the treated's size.

    Parameters
    ----------
    errors : (donors, estimands)
        The error of each donor as the only stand-in. Each estimand gets its own A and B.
    sizes : (donors,) or (donors, estimands)
    target : float or (estimands,)
        The size of the treated, or their `pooled_size`.
    pooled : (placebos, estimands), optional
        The `pooled_size` of placebos with several stand-ins. The factors are then for those.

    Examples
    --------
    >>> sizes = np.geomspace(1, 1000, 40)
    >>> errors = (np.resize([1, -1], 40) / np.sqrt(sizes))[:, None]
    >>> float(np.abs(errors * error_scales(errors, sizes, np.array(4.0))).mean().round(1))
    0.5
    """
    sizes = np.broadcast_to(sizes.reshape(len(errors), -1), errors.shape)
    target = np.broadcast_to(target, errors.shape[1:])
    ratios = np.ones(errors.shape if pooled is None else pooled.shape)
    for k in np.flatnonzero(~np.isnan(errors[0])):
        own = None if pooled is None else pooled[:, k]
        ratios[:, k] = variance_ratios(errors[:, k] ** 2, sizes[:, k], target[[k]], own)[0]
    return np.sqrt(ratios)


def variance_ratios(
    squares: Floats, sizes: Floats, targets: Floats, pooled: Floats | None = None
) -> Floats:
    """Return the variance at each of the `targets` over that of each donor: (targets, donors).

    Parameters
    ----------
    squares, sizes : (donors,)
        The donors' squared errors and sizes.
    targets : (targets,)
        The sizes of the treated. All sizes may have a leading axis of several measures, such as
        rows and total weight. The errors then decide between the measures too.
    pooled : (placebos,), optional
        Other sizes to divide by, in place of the donors'.
    """
    below = np.atleast_2d(sizes if pooled is None else pooled)
    noise = 1 / np.hstack([np.atleast_2d(sizes), np.atleast_2d(targets), below])
    n, n_targets = len(squares), targets.shape[-1]
    noise = noise[noise.max(axis=1) > noise.min(axis=1) * (1 + 1e-9)]  # the measures that vary
    if not len(noise) or n < 2 or not squares.any():
        return np.ones((n_targets, below.shape[1]))

    # The variance at every size under each candidate, up to a common factor.
    a_over_b = np.geomspace(noise.min(axis=1) / REACH, noise.max(axis=1) * REACH, N_CANDIDATES)
    variances = (a_over_b[:, :, None] + noise).reshape(-1, noise.shape[1])
    variances /= variances.max(axis=1, keepdims=True)
    of_donors, of_targets, of_placebos = np.split(variances, [n, n + n_targets], axis=1)

    def total(values: Floats) -> Floats:
        """Add up over the donors. One that is to be rescaled is left out of its own sum."""
        everyone = values.sum(axis=1, keepdims=True)
        return everyone - values if pooled is None else everyone

    # The normal log likelihood, at the best value of the common factor.
    standardized = squares / squares.max() / of_donors
    least = 1e-12 * standardized.sum(axis=1, keepdims=True)  # if one donor holds all the error
    n_fitted = n - 1 if pooled is None else n
    misfit = total(np.log(of_donors)) + n_fitted * np.log(total(standardized).clip(least))

    # Average the ratio over the candidates, by their probabilities. Its root mean square leans
    # towards the larger ratios, since too short an interval is the worse mistake.
    chance = np.exp(-0.5 * (misfit - misfit.min(axis=0)))
    return np.sqrt(of_targets.T**2 @ (chance / chance.sum(axis=0) / of_placebos**2))
