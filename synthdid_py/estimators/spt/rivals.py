"""Where DiD, SC and SDID fall against the bounds (sections 3.2 and 3.3).

Each picks one set of convex weights. If those fit the pre-trends, the effect that they give under
synthetic parallel trends lies within the bounds.
"""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.estimators.sc.weights import sc_weights
from synthdid_py.estimators.sdid.weights import time_weights, unit_weights
from synthdid_py.estimators.spt.estimands import Part
from synthdid_py.estimators.spt.model import Model


def _choices(model: Model, part: Part) -> dict[str, tuple[Floats, Floats]]:
    """Return each method's gaps from the first pre-period on, and its weights on pre-periods."""
    cells, n_pre = model.layout.cells, len(part.pre)
    treated = (cells.shares(part.cohort) @ cells.means)[part.pre.start :]
    donors, sizes = cells.means[part.donors, part.pre.start :], cells.sizes[part.donors]
    choices = {
        "DiD": (sizes / sizes.sum(), np.eye(n_pre)[-1]),
        "SC": (sc_weights(treated, donors, n_pre), np.zeros(n_pre)),
    }
    if n_pre > 1:
        units = unit_weights(treated, donors, n_pre, int((cells.start == part.cohort).sum()))
        choices["SDID"] = units, time_weights(donors, n_pre)
    return {name: (treated - units @ donors, times) for name, (units, times) in choices.items()}


def point_estimates(model: Model, bounds: Floats) -> pd.DataFrame:
    """Tabulate the estimates, their distance from the bounds, and their weights' misses."""
    parts = model.layout.overall()
    choices, rows = [_choices(model, part) for part in parts], {}
    for name in min(choices, key=len):
        estimate, from_base, misses = 0.0, 0.0, []
        for part, (gaps, times) in zip(parts, (choice[name] for choice in choices), strict=True):
            before, after = gaps[: len(times)], gaps[len(times) :].mean()
            estimate += part.share * (after - times @ before)
            from_base += part.share * (after - before[-1])
            misses += list(np.abs(np.diff(before)))
        outside = estimate - np.clip(estimate, *bounds)
        rows[name] = {
            "Estimate": estimate,
            "Outside bounds by": outside if abs(outside) > 1e-9 * model.scale else 0.0,
            "Effect since -1": from_base,
            "RMS pre-trend miss": np.sqrt(np.mean(np.square(misses or [0.0]))),
            "Largest pre-trend miss": max(misses, default=0.0),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
