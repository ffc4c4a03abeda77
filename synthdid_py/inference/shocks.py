"""Check on the donors whether whole clusters have shocks, which sampling error does not cover.

An interval from sampling error takes each cluster's true path as fixed. That is safe if the paths
differ by a few common factors, which weights can match. It is not if every cluster has shocks of
its own, which no other cluster shares. So we take the factors out of the donors' trends, and
compare what is left with its sampling variance.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.notes import Note, doubt

MOST_FACTORS = 4
LEAST_UNITS = 5  # with fewer in effect, a cluster's sampling variance is too poorly measured
LARGE = 2.5  # the ratio of variances from which sampling-based intervals fail
LEVEL = 0.01


def excess_variance(trends: Floats, variances: Floats) -> tuple[float, float]:
    """Return the variance of the donors' own trends over their sampling variance, and its p-value.

    Both arrays are (donors, trends). Without shocks the ratio is about one, or somewhat less.
    """
    from scipy.special import chdtrc

    n_donors, n_trends = trends.shape
    if n_donors < 2:
        return np.nan, np.nan

    # Give every donor errors of variance one on average, after removing the common trend.
    precision = 1 / variances.mean(axis=1)
    common = precision @ trends / precision.sum()
    standardized = (trends - common) * np.sqrt(precision)[:, None]

    # The leading principal components are the factors. They may take half of the dimensions.
    n_factors = min(MOST_FACTORS, min(n_donors - 1, n_trends) // 2)
    left = (np.linalg.svd(standardized, compute_uv=False)[n_factors:] ** 2).sum()
    df = (n_donors - 1 - n_factors) * (n_trends - n_factors)

    # Adjacent trends share a cell, and so may be correlated by -1/2. That costs a third of the df.
    return float(left / df), float(chdtrc(df / 1.5, left / 1.5))


def shock_notes(trends: Floats, variances: Floats, effective: Floats, advice: str) -> list[Note]:
    """Flag shocks in the donors' one-period `trends`, given their sampling `variances`.

    `effective` counts the units or rows behind each donor's variances; it is inf if they are given.
    """
    measured = (effective >= LEAST_UNITS) & (variances.mean(axis=1) > 1e-14 * trends.var())
    ratio, pvalue = excess_variance(trends[measured], variances[measured])
    if not (ratio > LARGE and pvalue < LEVEL):
        return []
    finding = (
        f"The donors' trends vary {ratio:,.1f} times as much as sampling error and common factors "
        "explain."
    )
    return [cluster_shocks(finding, advice)]


def cluster_shocks(evidence: str, advice: str) -> Note:
    """Say that an interval leaves such shocks out."""
    return doubt(
        "cluster_shocks",
        f"{evidence} So whole clusters have shocks of their own, which this inference leaves out.",
        advice,
        sentence="clusters have shocks beyond sampling error, so the interval may be too short.",
    )
