"""The public function `spt`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.cells import cell_means, cell_notes
from synthdid_py.data.moments import build_for_cells
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.spt import diagnostics, frames, notes, restrictions
from synthdid_py.estimators.spt.estimands import Layout
from synthdid_py.estimators.spt.model import Analysis, Model, frame, trend_scale
from synthdid_py.estimators.spt.program import Assumption
from synthdid_py.estimators.spt.request import Request
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.estimators.spt.sampling import adjust
from synthdid_py.estimators.spt.tolerance import least_tolerance
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_count,
    check_number,
    checked,
    refuse_unused,
)
from synthdid_py.results.sample import Sample


@checked
def spt(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    constraint: str = "convex",
    over: str = "units",
    pre_periods: int | None = None,
    tolerance: float = 0.0,
    balance: restrictions.Balance = None,
    max_weight: float | None = None,
    control_group: str = "never",
    unbalanced: str = "keep",
    inference: str = "auto",
    se: str | None = None,
    multiplier: str = "auto",
    step: float | None = None,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> SptResult:
    """Bound a treatment effect under synthetic parallel trends (Liu, 2025).

    The assumption is that some weighted average of the donors' trends equals the treated group's
    untreated trend in every period. The bounds range over all weights that fit the pre-trends.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome with coefficients fitted within cluster-period cells on untreated rows.
    data : DataFrame, lazy frame or path
    cluster : str, optional
        The level at which treatment is assigned and donors are weighted. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    constraint : {"convex", "affine"}
        Affine weights may be negative; they give a point or the whole line.
    over : {"units", "time"}
        Weight the donors, or the pre-periods (Appendix B.1).
    pre_periods : int, optional
        Use only this many periods before each adoption, and so one trend fewer.
    tolerance : float
        Let every one-period trend, before and after adoption, miss by this much.
    balance : str, list or dict, optional
        Columns whose cluster means the weights must match. A dict gives the largest gap allowed,
        or a ``(lower, upper)`` range for donors minus treated.
    max_weight : float, optional
        A cap on every weight.
    control_group : {"never", "not_yet"}
        Whether later adopters are donors until they adopt.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    inference : {"auto", "bootstrap", "studentized", "placebo", "none"}
        "auto" is the paper's bootstrap, or for an aggregate panel without `se` a permutation test.
        "studentized" gives shorter sets for one cohort and large clusters.
    se : str, optional
        A column with the standard errors of an aggregate panel's cells, taken as independent.
    multiplier : {"auto", "exponential", "normal"}
        The paper's row multipliers, or normal cell means with the same covariance, whose cost does
        not grow with the rows. "auto" is exponential up to 20 million units or rows times draws.
    step : float, optional
        The step of the numerical derivative. Default: ``n ** -0.49``.
    reps : int, optional
        The number of draws, or the most placebos with several treated clusters. Default: 1,000.
    seed : int
    n_jobs : int
        Threads to use; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for work that takes more than two seconds.

    Returns
    -------
    SptResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.bounds().round(4)
                 Lower bound  Upper bound
    Coefficient
    treat             -0.247       0.0811
    """
    check_alpha(alpha)
    check_choice("control_group", control_group, "never", "not_yet")
    check_choice("unbalanced", unbalanced, "keep", "drop")
    gaps = restrictions.allowed_gaps(balance)
    assumption = _assumption(constraint, over, tolerance, gaps, max_weight)
    request = Request(inference, se, multiplier, step, reps, seed, n_jobs, progress)

    extra, noise = [*gaps, *filter(None, [se])], inference not in ("placebo", "none")
    panel = build_for_cells(
        formula, data, cluster, weights, unbalanced == "drop", extra=extra, noise=noise
    )
    way_out = "Pass control_group='not_yet' to use later adopters as donors."
    panel = _window(panel.with_donors(way_out if control_group == "never" else None), pre_periods)
    adjusted = adjust(panel.balanced() if unbalanced == "drop" else panel)
    panel = adjusted.panel
    cells, group = cell_means(panel)
    layout, scale = Layout(cells, control_group == "not_yet", pre_periods), trend_scale(cells)
    traits, ranges, balance_notes = restrictions.group_traits(panel, group, gaps)
    assumption = replace(assumption, tolerance=tolerance / scale, balance=ranges)
    model = Model(
        layout, assumption, request.settle(adjusted, group, layout, assumption), traits, scale
    )
    restrictions.check_restrictions(assumption, layout, model.data, list(gaps))

    facts = {"Weights": notes.describe_assumption(model, list(gaps))}
    if adjusted.coefficients:
        slopes = (f"{name} ({value:.3g})" for name, value in adjusted.coefficients.items())
        facts["Adjusted for"] = ", ".join(slopes)
    facts["Inference"] = notes.describe_inference(model, panel.shape, se)
    panel = panel.noting(*cell_notes(panel, cells), *balance_notes)
    return _fit(model, panel, alpha, facts, reps_given=reps is not None)


def _assumption(
    constraint: str, over: str, tolerance: float, gaps: dict, max_weight: float | None
) -> Assumption:
    check_choice("constraint", constraint, "convex", "affine")
    check_choice("over", over, "units", "time")
    check_number("tolerance", tolerance, zero=True)
    if max_weight is not None:
        check_number("max_weight", max_weight)
    if over == "time":
        refuse_unused("on time weights", tolerance=tolerance or None, balance=list(gaps) or None)
    if constraint == "affine" and max_weight is not None:
        raise SynthdidError("max_weight caps convex weights. Leave out it or constraint='affine'.")
    return Assumption(over == "time", constraint == "affine", max_weight or np.inf)


def _window(panel: Panel, pre_periods: int | None) -> Panel:
    """Leave out the periods before the first that any cohort uses."""
    if pre_periods is None:
        return panel
    check_count("pre_periods", pre_periods)
    first, last = panel.cohorts[[0, -1]]
    if pre_periods > last:
        raise SynthdidError(
            f"pre_periods={pre_periods}, but the cohort of {show(panel.periods[last])} has only "
            f"{count(int(last), 'pre-period')}."
        )
    if first <= pre_periods:
        return panel
    start = show(panel.periods[first - pre_periods])
    kept = panel.keep(panel.time >= first - pre_periods)
    return kept.noting(f"Periods before {start} are left out (pre_periods={pre_periods}).")


def _fit(
    model: Model, panel: Panel, alpha: float, facts: dict[str, str], reps_given: bool
) -> SptResult:
    """Bound and test every estimand, and assemble the result."""
    analysis, layout, over_time = Analysis(model), model.layout, model.assumption.over_time
    overall, events, cohorts = layout.overall(), layout.by_event_time(), layout.by_cohort()
    main, *rest = analysis.rows([overall, *events, *cohorts], alpha)
    event_rows, cohort_rows = rest[: len(events)], rest[len(events) :]
    labels = layout.cells.periods[layout.cells.cohorts]
    named = {"the overall effect": main}
    if len(cohorts) > 1:
        named |= {f"cohort {show(g)}": row for g, row in zip(labels, cohort_rows, strict=True)}
    if len(events) > 1:
        named |= {f"event time {e}": row for e, row in enumerate(event_rows)}

    exact, tested = analysis.bounder.exact(overall), model.inference.method != "none"
    smallest = np.nan if over_time else 0.0
    if not over_time and (model.assumption.tolerance or not exact):
        smallest = model.scale * least_tolerance(model.assumption, overall, analysis.data)
    feasibility = diagnostics.feasibility(analysis) if tested else None
    facts["Fit"] = ("exact" if exact else "not exact; bounds over the closest-fitting weights") + (
        f" (feasibility p = {feasibility.pvalue:.3f})" if feasibility else ""
    )
    flags = [] if exact else ["no weights fit exactly; the bounds are those of the closest fit."]
    if tested and np.isnan(main.hull.lower):
        flags.append("the confidence set is empty, so the data refute the assumption.")

    gaps = frames.pre_gaps(analysis)
    event_study = frames.event_study(model, gaps, event_rows, alpha)
    return SptResult(
        method="SPT",
        inference=model.inference.method,
        alpha=alpha,
        notes=(
            *panel.notes,
            *notes.set_notes(model, named, alpha, feasibility.pvalue if feasibility else np.nan),
            *notes.fit_notes(analysis, smallest),
            *notes.inference_notes(model, alpha, reps_given),
        ),
        sample=Sample.of(panel),
        exact_fit=exact,
        smallest_tolerance=smallest,
        _title="Synthetic parallel trends",
        _facts=facts,
        _tidy=frame([main], pd.Index([panel.names.treatment]), alpha),
        _intervals=model.intervals if tested else None,
        _event_study=event_study,
        _bands=partial(frames.bands, model, event_study, alpha) if tested else None,
        _cohorts=frame(cohort_rows, labels, alpha),
        _weights=frames.weights(analysis),
        _counterfactual=frames.counterfactual(analysis, gaps),
        _flags=tuple(flags),
        _base_period="the weighted pre-periods" if over_time else -1,
        _model=model,
        _feasibility=feasibility,
    )
