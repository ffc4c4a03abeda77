"""Say what the regression left out, and what is doubtful."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.absorb import Absorber
from synthdid_py.core.estimands import Grid
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.inference.clusters import FEW_CLUSTERS, Support, cluster_notes
from synthdid_py.inference.pretrends import residual_trend_notes
from synthdid_py.notes import Note, checks, doubt, info


def sample_notes(panel: Panel, collinear: pd.Index) -> list[Note]:
    """Name the `collinear` columns that a regression dropped, and the units that have gaps."""
    notes = []
    if len(collinear):
        finding = (
            f"Dropped as collinear with the fixed effects or other terms: {listing(collinear, 20)}."
        )
        sentence = f"left out as collinear: {listing(collinear)}."
        notes.append(info("collinear_covariates", finding, sentence=sentence))
    if (gaps := panel.incomplete_units()).any():
        finding = (
            f"The panel is unbalanced ({panel.units.name} {listing(panel.units[gaps])}). Every "
            "observed row is used."
        )
        notes.append(
            info("unbalanced_panel", finding, "unbalanced='drop' uses complete units only.")
        )
    return notes


def regression_notes(panel: Panel, collinear: pd.Index, on_errors: list[Note]) -> list[Note]:
    """Return the notes on a fit, from which the `collinear` columns were dropped."""
    notes = sample_notes(panel, collinear) + on_errors
    if panel.irregular:
        notes.append(
            info("no_event_study", f"{panel.irregular} There is therefore no event study.")
        )
    elif len(panel.cohorts) > 1:
        note = doubt(
            "staggered_adoption",
            "Adoption is staggered, so treated units serve as controls for later ones. If effects "
            "differ by cohort or over time, the coefficient is biased.",
            "Those of csdid and imputation are not. bacon() shows the comparisons behind it.",
            sentence="adoption is staggered, which biases the estimate if effects vary.",
        )
        notes.append(note)
    return notes


def sign_facts(panel: Panel, signs: pd.DataFrame | str) -> dict[str, str]:
    """Return the summary's line on negative weights, unless there is one date and none."""
    if isinstance(signs, str):
        return {}
    n, share, total = signs.loc["Negative"]
    if not n and not panel.irregular and len(panel.cohorts) == 1:
        return {}
    cells = f"{n:,.0f} of {signs['Cells'].sum():,} treated unit-periods"
    return {"Negative weights": f"{cells} ({share:.1%}), summing to {total:z.3f}"}


def error_notes(
    panel: Panel, grid: Grid | str, model: Regression, within: Floats, names: pd.Index
) -> list[Note]:
    """Say which standard errors are doubtful.

    `panel` has the event study's rows. `within` has the main regression's columns less their fixed
    effects, of which the first have these `names`.
    """
    if model.vcov == "cluster":
        return _cluster_notes(panel, grid, model, within, names)
    notes, vcov = [], model.vcov
    if len(panel.clusters) < len(panel.units):
        note = doubt(
            "not_clustered",
            f"With vcov={vcov!r}, the errors are not clustered by {panel.clusters.name}.",
            sentence=f"the standard errors are not clustered by {panel.clusters.name}.",
        )
        notes.append(note)
    if vcov == "driscoll-kraay" and panel.n_periods < 100:
        finding = f"Driscoll-Kraay errors are often too small with {panel.n_periods} periods."
        notes.append(doubt("few_periods", finding, sentence=finding))
    if vcov == "driscoll-kraay" and not panel.irregular and len(panel.cohorts) == 1:
        finding = "With one cohort, Driscoll-Kraay errors do not exist for single event times."
        sentence = "with one cohort, single event times have no Driscoll-Kraay errors."
        notes.append(info("no_standard_error", finding, sentence=sentence, scope="event study"))
    return notes


def _cluster_notes(
    panel: Panel, grid: Grid | str, model: Regression, within: Floats, names: pd.Index
) -> list[Note]:
    """Say which clustered errors rest on few clusters, on either side of the comparison."""
    hat = model.hat(within)
    if not panel.names.interactions or panel.n_treated_clusters <= FEW_CLUSTERS:
        overall = _support(model, hat[:, 0])
        if isinstance(grid, str) or overall.is_thin():
            return cluster_notes(overall, {}, {})
        return cluster_notes(overall, *_row_supports(panel, grid))
    effects = (panel.names.treatment, *panel.names.interactions)
    few = [
        name
        for name, column in zip(names, hat.T, strict=False)
        if name in effects and _support(model, column).is_thin()
    ]
    if not few:
        return []
    note = doubt(
        "thin_interactions",
        f"Few clusters stand behind {listing(few)}, so their clustered standard errors are "
        "unreliable and often far too small.",
        "by= gives subgroups, which inference='placebo' can test.",
        sentence=f"the errors of {listing(few)} are unreliable, for want of clusters.",
        stars=False,
        rows=few,
    )
    return [note]


@checks("whether the untreated trends differ")
def trend_notes(model: Regression, within: Floats) -> list[Note]:
    """Say if the treated and the never treated move apart in a fit to the untreated rows."""
    panel = model.panel
    if panel.irregular or not panel.never_treated.any() or model.vcov != "cluster":
        return []
    if _support(model, model.hat(within)[:, 0]).is_thin():  # the check rests on clustered errors
        return []
    untreated = panel.time < panel.start[panel.unit]
    x, weight = panel.x[untreated], panel.weight[untreated]
    left = Absorber(panel.keep(untreated)).residuals(np.column_stack([x, panel.y[untreated]]))
    x, y = left[:, :-1][:, independent_columns(left[:, :-1], x, weight)], left[:, -1]
    residual = y - x @ np.linalg.solve((x.T * weight) @ x, (x.T * weight) @ y)
    return residual_trend_notes(panel, untreated, residual)


def _support(model: Regression, hat: Floats) -> Support:
    """Judge the coefficient that has this column of ``X inv(X'WX)``."""
    panel, weight, n = model.panel, model.absorber.weight, model.panel.n_periods
    size = len(panel.clusters)
    # A shock to a cluster in one period enters the coefficient with the sum of its rows' loadings.
    loadings = np.bincount(model.cluster * n + panel.time, weight * np.abs(hat), size * n)
    variances = (loadings.reshape(size, n) ** 2).sum(axis=1)
    # A cluster pulls on the coefficient itself, and on the period effects by its weight.
    pull = np.bincount(model.cluster, weight * hat**2)
    leverage = pull / pull.sum() + np.bincount(model.cluster, weight) / weight.sum()
    is_treated = np.bincount(model.cluster, panel.treated) > 0
    return Support.of(variances * is_treated, variances * ~is_treated, leverage, corrected=True)


def _row_supports(panel: Panel, grid: Grid) -> tuple[dict[int, Support], dict[object, Support]]:
    """Judge each event time and cohort, as a comparison of its rows with the never treated."""
    size, cluster = len(panel.clusters), panel.cluster[panel.unit]
    start, never = panel.start[panel.unit], panel.never_treated[panel.unit]
    if not never.any():  # there is then no event study, and cohorts are compared with each other
        controls = np.bincount(cluster, panel.weight)
    else:
        controls = np.bincount(cluster, panel.weight * never)
    controls = controls / controls.sum()

    def judge(key: Ints, wanted: Ints) -> list[Support]:
        """Judge the treated rows that have each of the `wanted` keys, which are sorted."""
        rows = ~never & np.isin(key, wanted)
        cell = np.searchsorted(wanted, key[rows]) * size + cluster[rows]
        totals = np.bincount(cell, panel.weight[rows], len(wanted) * size).reshape(-1, size)
        return [Support.of_means(own / own.sum(), controls, corrected=True) for own in totals]

    times = grid.by_event_time.index.drop(grid.base, errors="ignore")
    times = times if never.any() else times[:0]
    events = dict(zip(times, judge(panel.time - start, times.to_numpy()), strict=True))
    if len(grid.cohorts) == 1:
        return events, {}
    return events, dict(zip(grid.cohorts, judge(start, grid.adoption), strict=True))
