"""The doubt that attaches to placebos that are not scaled by their fit before adoption."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.model import DonorModel
from synthdid_py.notes import Note, doubt

# Beyond both limits, such tests reject over 10% of the time on real panels.
TIMES_TYPICAL = 1.5
SHARE_BETTER = 0.85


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
        "inference='prediction' in sc, gmmsc and factor scales the errors by the misfit.",
        sentence="the treated are fitted worse than most placebos, so intervals may be too short.",
    )
    return [note]
