"""Flag a difference-in-differences whose two sides already moved apart before adoption.

A Wald test of the leads inverts their covariance, and rejects far too often unless the clusters are
many times the leads. Here the leads' slope and their sum of squares are tested instead. Both are
led by the large movements, which are also what would bias the estimate.
"""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.panel import Panel
from synthdid_py.inference.residuals import cell_averages, totals
from synthdid_py.notes import Note, doubt

LEVEL = 0.05  # of each test; they mostly reject together
CLUSTERS_PER_RESTRICTION = 10  # with fewer, a 5% Wald test rejects about 10% of the time or more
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


def residual_trend_notes(panel: Panel, untreated: Bools, residual: Floats) -> list[Note]:
    """Run that check on the `residual` of a fit to the `untreated` rows."""
    n, size, rows = panel.n_periods, len(panel.clusters), np.flatnonzero(untreated)
    is_never = panel.never_treated[panel.unit[rows]]

    # The never treated's mean residual in each period, and each cluster's term in its error.
    never, own = rows[is_never], residual[is_never]
    time, weight = panel.time[never], panel.weight[never]
    means = cell_averages(own, weight, time, n)
    terms = weight * (own - means[time]) / totals(time, weight, n)[time]
    others = totals(time * size + panel.cluster[panel.unit[never]], terms, n * size).reshape(
        n, size
    )

    # Each treated row's gap to that mean, averaged by periods to adoption.
    rows, gap = rows[~is_never], residual[~is_never]
    gap = gap - means[panel.time[rows]]
    rows, gap = rows[~np.isnan(gap)], gap[~np.isnan(gap)]
    time, weight, unit = panel.time[rows], panel.weight[rows], panel.unit[rows]
    distance = panel.start[unit] - time
    is_seen = np.bincount(distance) > 0
    n_leads, lead = int(is_seen.sum()), (np.cumsum(is_seen) - 1)[distance]
    if n_leads < 2 or np.abs(gap).max() < 1e-8 * panel.y.std():
        return []
    mass = totals(lead, weight)
    share = weight / mass[lead]
    gaps = totals(lead, share * gap)

    # The error of a gap is that of the treated's mean, less the never treated's in its periods.
    terms = totals(lead * size + panel.cluster[unit], share * (gap - gaps[lead]), n_leads * size)
    in_period = totals(lead * n + time, share, n_leads * n).reshape(-1, n)
    return divergence_notes(gaps, terms.reshape(-1, size) - in_period @ others, mass)


class Wald(NamedTuple):
    """A chi-squared test."""

    statistic: float
    df: int
    pvalue: float


def wald(estimates: Floats, scores: Floats) -> Wald | None:
    """Test that all `estimates` are zero, unless the covariance of their `scores` is singular."""
    from scipy.special import chdtrc

    se = np.sqrt(np.einsum("ec,ec->e", scores, scores))
    if not (se > 0).all():
        return None
    # The statistic is the sum of the squared, standardized principal components.
    t, scores = estimates / se, scores / se[:, None]
    if len(scores) <= scores.shape[1]:
        values, vectors = np.linalg.eigh(scores @ scores.T)
    else:  # the clusters are fewer, and have the same components
        values, vectors = np.linalg.eigh(scores.T @ scores)
        vectors = scores @ vectors / np.sqrt(values.clip(1e-10))
    values, vectors = values[values > 1e-10], vectors[:, values > 1e-10]
    components = t @ vectors
    # Cohorts that are each other's controls may repeat a restriction; it then counts once.
    if np.abs(t - vectors @ components).max() >= 1e-6 * max(np.abs(t).max(), 1.0):
        return None
    statistic, df = float(components**2 @ (1 / values)), len(values)
    return Wald(statistic, df, float(chdtrc(df, statistic)))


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
