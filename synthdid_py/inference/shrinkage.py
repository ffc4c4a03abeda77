"""Steady the covariances of cell means that rest on few units or rows.

A test that divides by an estimated covariance rejects too often where the estimate happens to be
small. So every rule here only adds to a cluster's own estimate, and adds less the larger it is. The
constants were chosen by simulation, for tests at 5% on small clusters that differ from the rest.

`effective` is the number of equally weighted units that a mean is worth, so that a mean's variance
is one unit's divided by it, and its estimate has ``effective - 1`` degrees of freedom.
"""

import numpy as np

from synthdid_py.arrays import Floats

CELL_PRIOR = 30  # degrees of freedom that a cluster's variance is worth in each of its cells
SCALE_PRIOR = 10  # and that the typical cluster's scale is worth in each cluster


def bessel(squared: Floats, cubed: Floats) -> Floats:
    """Return the factor that unbiases a weighted mean's variance, from the sums of shares' powers.

    It is ``n / (n - 1)`` under equal weights, and far more where one unit has most of the weight,
    since that unit lies close to the mean whatever its error. A lone unit gets zero.
    """
    expected = np.maximum(squared - 2 * cubed + squared**2, squared * (1 - np.sqrt(squared)) ** 2)
    return np.where(squared < 1 - 1e-6, squared / expected.clip(1e-300), 0.0)


def cell_variances(own: Floats, effective: Floats) -> Floats:
    """Return the variances of independent cell means, (clusters, periods), from unbiased ones.

    The pooled model of a row's variance is a scale per cluster times a shape over the periods.
    """
    df = (effective - 1).clip(0)
    per_row = own * effective

    def mean(values: Floats, axis: int, weights: Floats = df) -> Floats:
        return (weights * values).sum(axis) / weights.sum(axis).clip(1e-300)

    rough = mean(per_row, 1)[:, None]
    varying = df * (rough > 0)
    # A period's shape starts from 1, lest a period without variation get a variance of zero.
    relative = mean(per_row / np.where(rough > 0, rough, 1.0), 0, varying)
    shape = _blend(relative, varying.sum(axis=0), 1.0, CELL_PRIOR)
    scale = _steadied(mean(per_row / shape, 1), df.sum(axis=1), df.sum(axis=1))
    blended = _blend(per_row, df, np.outer(scale, shape), CELL_PRIOR)
    return np.maximum(per_row, blended) / effective


def pooled_covariances(own: Floats, effective: Floats, in_pool: np.ndarray) -> Floats:
    """Fit one shape, with a scale per cluster, to unbiased covariances (clusters, dim, dim).

    Only the clusters `in_pool` inform the shape.
    """
    dim = own.shape[1]
    df = (1 / (1 / effective).mean(axis=1) - 1).clip(0)
    spread = np.sqrt(1 / effective)
    spread = spread[:, :, None] * spread[:, None, :]
    per_unit = own / spread

    # Each cluster's covariance enters the shape without its scale.
    rough = np.trace(per_unit, axis1=1, axis2=2) / dim
    say = df * in_pool * (rough > 1e-14 * rough.max())
    if not say.any():
        return np.zeros_like(own)
    terms = per_unit * (say / rough.clip(1e-300))[:, None, None]
    # With few units in all, the shape in turn leans on its stationary version.
    total = terms.sum(axis=0)
    total += 2 * dim * _stationary(total / say.sum())
    shape = total / (say.sum() + 2 * dim)

    # A cluster would look too quiet against a shape that it helped to fit, so it is left out.
    others = (total - terms) / (say.sum() + 2 * dim - say)[:, None, None]
    scale = np.trace(np.linalg.solve(others, per_unit), axis1=1, axis2=2) / dim
    return _steadied(scale, df * dim, df * in_pool)[:, None, None] * shape * spread


def pooled_share(dim: int, effective: Floats) -> Floats:
    """Return the multiple of the pooled covariance that is added to a cluster's own.

    With `dim` normal moments, ``dim / (dim + df)`` would give a quadratic form its right mean
    (Marchenko and Pastur's law). The rest allows for the form's longer tail, and for a wrong shape.
    """
    unknown = (dim + 4) / (dim + 4 + (effective - 1))
    return unknown * (1.25 + 0.25 * unknown)


def _stationary(covariance: Floats) -> Floats:
    """Return the stationary covariance with the same sum at each lag.

    Every lag's sum is divided by the same count, which keeps the matrix positive definite.
    """
    from scipy.linalg import toeplitz

    n = len(covariance)
    by_lag = np.array([np.trace(covariance, lag) / n for lag in range(n)])
    by_lag[0] *= 1 + 1e-6
    return toeplitz(by_lag)


def _blend(estimate: Floats, df: Floats, prior: Floats | float, prior_df: float) -> Floats:
    return (df * estimate + prior_df * prior) / (df + prior_df)


def _steadied(scale: Floats, df: Floats, say: Floats) -> Floats:
    """Raise the scales that are below the mean scale, the more the less is known of them."""
    typical = say @ scale / max(say.sum(), 1e-300)
    return np.maximum(scale, _blend(scale, df, typical, SCALE_PRIOR))
