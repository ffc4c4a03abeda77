"""Flag a difference-in-differences whose two sides already moved apart before adoption.

A Wald test of the leads inverts their covariance, and rejects far too often unless the clusters are
many times the leads. Here the leads' slope and their sum of squares are tested instead. Both are
led by the large movements, which are also what would bias the estimate.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.notes import Note, doubt

LEVEL = 0.05  # of each test; they mostly reject together
WEIGHT_DONORS = "sdid and spt do not assume parallel trends."


def divergence_notes(
    gaps: Floats, scores: Floats, shares: Floats, advice: str = WEIGHT_DONORS
) -> list[Note]:
    """Say if the gap between the treated and the controls changes before adoption.

    Parameters
    ----------
    gaps : (leads,)
        In the order of time, or its reverse.
    scores : (leads, clusters)
        Each cluster's term in their errors, or each draw's.
    shares : (leads,)
        The treated's weight behind each, so that leads which few cohorts have count little.
    """
    if len(gaps) < 2:
        return []
    # Both statistics measure from the mean, so that the base period does not matter.
    shares = shares / shares.sum()
    deviations = shares[:, None] * (np.eye(len(gaps)) - shares)
    slope = np.arange(len(gaps))[None] @ deviations
    if not any(_pvalue(mix @ gaps, mix @ scores) < LEVEL for mix in (slope, deviations)):
        return []
    note = doubt(
        "diverging_trends",
        "Before adoption, the treated and the controls move apart by more than chance explains. If "
        "that goes on, the estimate is biased.",
        f"The event study shows how. {advice}",
        sentence="trends differ before adoption, so the estimate may be biased.",
    )
    return [note]


def _pvalue(estimates: Floats, scores: Floats) -> float:
    """Test that some estimates are zero, by their sum of squares over its expectation."""
    from scipy.special import fdtrc

    covariance, by_cluster = scores @ scores.T, (scores**2).sum(axis=0)
    expected = by_cluster.sum()
    if not expected:
        return np.nan
    # Satterthwaite's degrees of freedom, for the sum of squares and for its estimated expectation.
    df = 1 / ((covariance / expected) ** 2).sum()
    df_expected = 1 / ((by_cluster / expected) ** 2).sum()
    return float(fdtrc(df, df * df_expected, estimates @ estimates / expected))
