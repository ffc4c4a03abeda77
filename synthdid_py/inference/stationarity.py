"""The doubt that attaches to any test that takes earlier gaps to be like the treated periods'."""

import numpy as np

from synthdid_py.core.model import DonorModel
from synthdid_py.notes import Note, doubt

PERSISTENT = 0.3  # the autocorrelation from which such tests reject too often on real panels


def gaps_drift(model: DonorModel) -> bool:
    """Say whether the gaps before adoption trend or wander, by their first autocorrelation."""
    periods = model.pre_periods(model.study.cohorts[0])
    shares = model.study.grid.overall.weights(0).sum(axis=1)
    gaps = (shares @ model.gaps)[periods]
    gaps = gaps - gaps.mean()
    if gaps.std() <= 1e-9 * model.widest_range:  # an exact fit shows nothing
        return False
    autocorrelation = gaps[1:] @ gaps[:-1] / (gaps @ gaps)

    # Independent gaps have an autocorrelation near -1 / n, with the standard error 1 / sqrt(n).
    n = len(gaps)
    return bool(autocorrelation > max(PERSISTENT, 1.645 / np.sqrt(n) - 1 / n))


def drift_notes(model: DonorModel) -> list[Note]:
    """Flag gaps that drift."""
    if not gaps_drift(model):
        return []
    note = doubt(
        "trending_gaps",
        "The gaps before adoption trend or wander, and this test needs them stationary. Its "
        "intervals are likely too short, the later ones most.",
        "inference='placebo' and 'prediction' do not need that, given enough donors.",
        sentence="the gaps before adoption trend or wander, so the intervals are likely too short.",
    )
    return [note]
