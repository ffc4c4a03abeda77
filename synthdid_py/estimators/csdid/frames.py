"""Label the estimates with the user's own periods and clusters."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Ints
from synthdid_py.data.panel import Panel
from synthdid_py.estimators.csdid.averages import averages
from synthdid_py.estimators.csdid.effects import Effects
from synthdid_py.estimators.csdid.inference import Table, Uncertainty
from synthdid_py.results.frames import by_cohort, counterfactual_frame


def tables(
    panel: Panel, effects: Effects, uncertainty: Uncertainty, base: int | None, alpha: float
) -> tuple[dict[str, Table], dict[str, Table]]:
    """Return the tables and the summaries. `base` is the event time of a universal base period."""
    (estimates, summaries), periods = averages(effects), panel.periods

    def cells(cohort: Ints, time: Ints) -> pd.Index:
        order = np.lexsort((time, cohort))
        labels = [periods[cohort[order]], periods[time[order]]]
        return pd.MultiIndex.from_arrays(labels, names=["cohort", periods.name])

    indexes = {
        "group_time": cells(effects.cohort, effects.time),
        "event": pd.Index(estimates["event"].keys),
        "cohort": periods[estimates["cohort"].keys],
        "calendar": periods[estimates["calendar"].keys],
    }
    layouts = dict(indexes)
    if base is not None:
        layouts["event"] = indexes["event"].union([base])
        layouts["group_time"] = cells(
            np.r_[effects.cohort, effects.cohorts], np.r_[effects.time, effects.cohorts + base]
        )
    term = pd.Index([panel.names.treatment], name="Coefficient")
    return (
        {k: uncertainty.table(v, indexes[k], layouts[k], alpha) for k, v in estimates.items()},
        {k: uncertainty.table(v, term, term, alpha) for k, v in summaries.items()},
    )


def weights(panel: Panel, effects: Effects) -> pd.DataFrame:
    """List each cohort's control clusters, with the weights that its average effect gives them."""
    parts = {}
    for g, weight in effects.donors.items():
        if (served := ~np.isnan(weight)).any():
            parts[g] = pd.DataFrame({"weight": weight[served]}, panel.clusters[served])
    return by_cohort(panel.periods, parts)


def counterfactual(panel: Panel, effects: Effects, base: int | None) -> pd.DataFrame:
    """Return each cohort's mean outcome, and that mean less its group-time effects."""
    n = panel.n_periods
    cell = panel.start[panel.unit] * n + panel.time
    sums, totals = (
        np.bincount(cell, values, n * (n + 1)).reshape(-1, n)
        for values in (panel.weight * panel.y, panel.weight)
    )
    observed, gap = sums / np.where(totals > 0, totals, np.nan), np.full(sums.shape, np.nan)
    gap[effects.cohort, effects.time] = effects.estimate
    if base is not None:
        gap[effects.cohorts, effects.cohorts + base] = 0.0
    parts = {
        g: counterfactual_frame(panel.periods, observed[g], observed[g] - gap[g])
        for g in effects.cohorts.tolist()
    }
    return by_cohort(panel.periods, parts)
