"""The tables of a result, beside its coefficients."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.results.frames import counterfactual_frame

MOST_DUMMIES = 5_000  # their cross-products take 200 MB, and are inverted


def event_study(model: Regression, covariates: Floats, alpha: float) -> pd.DataFrame | str:
    """Replace the treatment by a dummy for each event time but -1."""
    panel = model.panel
    start = panel.start[panel.unit]
    event = np.where(start < panel.n_periods, panel.time - start, -1)
    times = pd.Index(np.unique(event[event != -1]))
    table = _by_dummies(model, times.get_indexer(event), times, covariates, alpha)
    if table is None:
        return _why_collinear(panel)
    if not isinstance(table, str):
        table = table.reindex(times.union([-1]))
        table.loc[-1, "Estimate"] = 0.0
    return table


def cohorts(model: Regression, covariates: Floats, alpha: float) -> pd.DataFrame | str:
    """Replace the treatment by one for each cohort."""
    panel = model.panel
    level = np.searchsorted(panel.cohorts, panel.start[panel.unit])
    level = np.where(panel.treated == 1, level, -1)
    table = _by_dummies(model, level, panel.periods[panel.cohorts], covariates, alpha)
    if table is None:
        return (
            "The cohorts' treatments are collinear with the fixed effects or the covariates, as "
            "when a cohort has no treated row, or no control beside it. Use csdid."
        )
    return table


def _by_dummies(
    model: Regression, level: Ints, index: pd.Index, covariates: Floats, alpha: float
) -> pd.DataFrame | str | None:
    """Tabulate a dummy for each entry of `index`, or return None if they are collinear."""
    if len(index) > MOST_DUMMIES:
        return f"A regression on {len(index):,} dummies is too large. Use coarser periods."
    if len(index) + covariates.shape[1] + model.n_absorbed >= len(level):
        return f"There are too few rows for a regression on {len(index):,} dummies."
    fit = model.fit_dummies(level, len(index), covariates)
    return None if fit is None else fit.tidy(index, alpha)


def _why_collinear(panel: Panel) -> str:
    """Find what leaves the event-time dummies unidentified."""
    problem = "The event-time dummies are collinear with"
    if not (panel.start == panel.n_periods).any():
        return (
            f"{problem} the fixed effects, as no {panel.units.name} is never treated. Use csdid "
            "with control_group='not_yet'."
        )
    terms = [*panel.further_effects, *(origin.term for origin in panel.names.origins)]
    if not terms:
        return (
            f"{problem} the fixed effects: some periods lack never-treated rows, or some treated "
            "units lack event time -1. Fill those gaps, or leave out those periods or units."
        )
    return (
        f"{problem} the fixed effects and {listing(dict.fromkeys(terms))}. A trend of the treated, "
        "for one, cannot be told from effects that grow with event time. For an event study, "
        "leave such terms out."
    )


def weights(panel: Panel) -> pd.DataFrame | str:
    """Give the never-treated clusters' shares, by which a balanced regression weights them."""
    never = panel.start[panel.unit] == panel.n_periods
    if not never.any():
        return "There is no never-treated unit, so the regression has no donors to list."
    if panel.further_effects:
        return f"With {listing(panel.further_effects)} absorbed, donors have no one set of weights."
    sizes = np.bincount(panel.cluster[panel.unit], panel.weight * never)
    donors = np.flatnonzero(sizes)
    return pd.DataFrame({"weight": sizes[donors] / sizes.sum()}, panel.clusters[donors])


def counterfactual(panel: Panel, effect: Floats, residual: Floats) -> pd.DataFrame:
    """Average the treated units. Their gap is the effect plus their residual less the donors'."""
    ever = panel.start[panel.unit] < panel.n_periods

    def mean(values: Floats, rows: np.ndarray) -> Floats:
        totals = np.bincount(panel.time, panel.weight * rows)
        return np.bincount(panel.time, panel.weight * rows * values) / np.where(
            totals, totals, np.nan
        )

    gap = mean(effect + residual, ever) - np.nan_to_num(mean(residual, ~ever))
    observed = mean(panel.y, ever)
    return counterfactual_frame(panel.periods, observed, observed - gap)
