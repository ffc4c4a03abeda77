"""The range of the overall effect against the misfit allowed. It goes beyond the paper."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.ranges import STIFF, effects_within
from synthdid_py.options import check_numbers

STEPS = 40


def frontier(
    model: Model, rivals: pd.DataFrame, misfits: Iterable[float] | None = None
) -> pd.DataFrame:
    """Tabulate the effects of the weights whose root mean squared pre-trend miss is at most each.

    `rivals` is the table of `point_estimates`. The mean runs over all cohorts' pre-trends.
    """
    model = model.with_tolerance(0)  # the misfit takes the tolerance's place
    assumption, estimand = model.assumption, model.layout.overall()
    bounder = Analysis(model).bounder
    misses = np.concatenate([bounder.admissible(part).misses for part in estimand])
    if not len(misses):
        raise SynthdidError("With one pre-period there is no pre-trend to miss. See bounds().")
    least = 0.0 if bounder.exact(estimand) else float(np.sqrt(np.mean(misses**2))) * model.scale
    closest = bounder.bounds(estimand)

    joint, limits = assumption.joint(estimand, model.data), assumption.limits(estimand)
    for part, (_, columns) in zip(estimand, assumption.places(estimand), strict=True):
        joint[:, columns.start + assumption.n_moments(part) : columns.stop] *= STIFF

    def effects(misfit: float) -> Floats:
        if misfit < least * (1 - 1e-9):
            return np.full(2, np.nan)
        if misfit <= least + 1e-6 * model.scale or np.isinf(closest).any():
            return closest * model.scale
        budget = len(misses) * (misfit / model.scale) ** 2
        return effects_within(joint[:, :-1], joint[:, -1], limits, budget) * model.scale

    marks = rivals["RMS pre-trend miss"]
    if misfits is None:
        most = max(1.15 * marks.max(), 2 * least) or model.scale
        # The range opens like a square root, so the steps start small.
        grid = least + (most - least) * np.linspace(0, 1, STEPS + 1) ** 2
        misfits = np.unique(np.r_[grid, marks])
    index = pd.Index(check_numbers("misfits", misfits), name="misfit")
    table = pd.DataFrame(
        [effects(misfit) for misfit in index], index, ["Lower bound", "Upper bound"]
    )
    return table.assign(Method=[", ".join(marks.index[marks == misfit]) for misfit in index])
