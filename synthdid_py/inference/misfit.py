"""Check that the treated are like their placebos: in fit before adoption, noise and size."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.model import DonorModel
from synthdid_py.data.panel import Panel
from synthdid_py.inference.residuals import cluster_series, sampling_noise
from synthdid_py.inference.sizes import effective_sizes, variance_ratios
from synthdid_py.notes import Note, doubt

# Beyond both limits, such tests reject over 10% of the time on real panels.
TIMES_TYPICAL = 1.5
SHARE_BETTER = 0.85
NOISIER = 1.5  # with this much more variance than its placebos, a 5% test rejects 11% of the time


def misfit_notes(model: DonorModel, placebo_gaps: Floats) -> list[Note]:
    """Say if the treated are fitted clearly worse than the placebos, and so have larger errors."""
    everyone = np.concatenate([model.gaps[None], placebo_gaps])
    misfits = model.study.grid.pre_rmspe(everyone, model.fitted)
    own, theirs = misfits[0], misfits[1:]
    limit = max(TIMES_TYPICAL * np.median(theirs), model.exact_misfit(placebo_gaps))
    n_better = int((theirs < own).sum())
    if own <= limit or n_better <= SHARE_BETTER * len(theirs):
        return []
    note = doubt(
        "poor_fit",
        f"Before adoption the treated are fitted worse than {n_better:,} of {len(theirs):,} "
        "placebos. They may be noisier than the donors or unlike them, and the intervals would "
        "then be too short.",
        "Compare the paths in plot(), and choose similar donors with donors=.",
        sentence="the treated are fitted worse than most placebos, so intervals may be too short.",
    )
    return [note]


def noise_notes(panel: Panel, treated: Ints, donors: Ints, onset: int) -> list[Note]:
    """Say where a correction for sizes cannot make the `donors` like the `treated` clusters."""
    notes = []
    if ratio := _excess_noise(panel, treated, donors, onset):
        times = "many" if np.isinf(ratio) else f"{ratio:,.1f}"
        note = doubt(
            "noisy_treated",
            f"Before adoption, the treated clusters' changes have {times} times the variance "
            "of the donors', after allowing for sizes. The intervals are then too short.",
            "Give the clusters' sizes with weights=, take logs of an outcome that grows with size, "
            "or choose similar donors with donors=.",
            sentence="the treated are noisier than the donors, so intervals may be too short.",
            stars=False,
        )
        notes.append(note)
    if _smaller_than_all(panel, treated, donors):
        note = doubt(
            "small_treated",
            "The treated are less than half as large as the smallest donor. The donors cannot show "
            "how noisy so small a cluster is, so the intervals may be too short.",
            sentence="the treated are smaller than all donors, so intervals may be too short.",
        )
        notes.append(note)
    return notes


def _smaller_than_all(panel: Panel, treated: Ints, donors: Ints) -> bool:
    """Compare effective rows. In a treated cluster, only the units that are ever treated count."""
    cluster = panel.cluster[panel.unit]
    is_ever_treated = np.bincount(panel.unit, panel.treated)[panel.unit] > 0
    counted = is_ever_treated | ~np.isin(cluster, treated)
    sizes = effective_sizes(panel.weight[counted], cluster[counted], len(panel.clusters))
    return bool(sizes[treated].mean() < sizes[donors].min() / 2)


def _excess_noise(panel: Panel, treated: Ints, donors: Ints, onset: int) -> float | None:
    """Return how much noisier the treated are than the donors before adoption, if clearly so."""
    from scipy.special import chdtri

    changes = np.diff(cluster_series(panel, panel.y)[:, :onset])
    changes = changes[:, (~np.isnan(changes[donors])).any(axis=0)]
    n_changes = (~np.isnan(changes)).sum(axis=1)
    treated, donors = (group[n_changes[group] > 0] for group in (treated, donors))
    if not len(treated) or len(donors) < 2:
        return None
    gaps = changes - np.nanmean(changes[donors], axis=0)
    squares = np.nansum(gaps**2, axis=1) / n_changes.clip(1)

    cluster, n_clusters = panel.cluster[panel.unit], len(panel.clusters)
    n_seen = np.bincount(pd.unique(cluster * panel.n_periods + panel.time) // panel.n_periods)
    sizes = 1 / sampling_noise(panel.weight, cluster, n_clusters) / n_seen
    ratios = variance_ratios(squares[donors], sizes[:, donors], sizes[:, treated])
    expected = (ratios * squares[donors]).mean(axis=1)

    # A cluster counts by its squared share. Chance alone gives a chi-squared over its degrees of
    # freedom, of which the overlap of neighbouring changes takes up to a third.
    emphasis = np.bincount(cluster, panel.weight)[treated] ** 2
    parts = emphasis * expected
    if parts.sum() <= 1e-20 * (emphasis @ squares[treated]):  # the donors all move as one
        return np.inf if squares[treated].max() > 1e-20 * panel.y.var() else None
    df = max(2 / 3 * parts.sum() ** 2 / (parts**2 / n_changes[treated]).sum(), 1.0)
    ratio = float(emphasis @ squares[treated] / parts.sum())
    return ratio if ratio > max(NOISIER, chdtri(df, 0.01) / df) else None
