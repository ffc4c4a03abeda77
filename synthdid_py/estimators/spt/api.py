"""The public function `spt`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.cells import cell_means, cell_notes
from synthdid_py.data.moments import build_for_cells
from synthdid_py.data.panel import Panel
from synthdid_py.data.sizes import without_small_donors
from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.spt import caveats, diagnostics, frames, notes, restrictions, set_notes
from synthdid_py.estimators.spt.analysis import Analysis, overall_interval
from synthdid_py.estimators.spt.estimands import Layout
from synthdid_py.estimators.spt.model import Model, trend_scale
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
from synthdid_py.report import numbers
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
    min_size: int | None = None,
    unbalanced: str = "keep",
    inference: str = "auto",
    statistic: str = "auto",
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
    untreated trend in every period. The result is the range of effects over the weights that fit
    the pre-trends, with a confidence set.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome with coefficients fitted within cluster-period cells on untreated rows; in a
        micro panel, on their one-period changes.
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
    min_size : int, optional
        Leave out the donors with fewer units, or with fewer rows in some cell of cross-sections.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    inference : {"auto", "weighted", "bootstrap", "studentized", "placebo", "none"}
        "auto" is the weighted test, or for an aggregate panel without `se` a permutation test. It
        is the paper's bootstrap with time or affine weights, `multiplier` or `step`.
    statistic : {"auto", "scaled", "raw"}
        What the permutation test ranks. "scaled" whitens the moments and divides by each unit's
        misfit before adoption; "raw" does neither. "auto" is scaled, except for time weights.
    se : str, optional
        A column with the standard errors of an aggregate panel's cells, taken as independent.
    multiplier : {"auto", "exponential", "normal"}
        For the bootstrap: row multipliers, or normal cell means with the same covariance, whose
        cost does not grow with the rows. "auto" is exponential up to 20 million units or rows
        times draws.
    step : float, optional
        The step of the bootstrap's numerical derivative. Default: ``n ** -0.49``.
    reps : int, optional
        The number of draws, or the most placebos with several treated clusters. Default: 1,000.
        The weighted test draws nothing, but `did_weights_test` and `low_rank_test` do.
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
    >>> fit.effect_range().round(2)
                 Lower bound  Upper bound
    Coefficient
    treat              -0.44         0.59
    """
    check_alpha(alpha)
    check_choice("control_group", control_group, "never", "not_yet")
    check_choice("unbalanced", unbalanced, "keep", "drop")
    if min_size is not None:
        check_count("min_size", min_size)
    gaps = restrictions.allowed_gaps(balance)
    assumption = _assumption(constraint, over, tolerance, gaps, max_weight)
    request = Request(inference, statistic, se, multiplier, step, reps, seed, n_jobs, progress)

    def trim(panel: Panel) -> Panel:
        way_out = "Pass control_group='not_yet' to use later adopters as donors."
        panel = panel.with_donors(way_out if control_group == "never" else None)
        return _window(panel, pre_periods)

    extra, noise = [*gaps, *filter(None, [se])], inference not in ("placebo", "none")
    panel = build_for_cells(
        formula, data, cluster, weights, unbalanced == "drop", extra=extra, noise=noise, trim=trim
    )
    panel = panel.balanced() if unbalanced == "drop" else panel
    panel, large = without_small_donors(panel, min_size, control_group == "not_yet")
    adjusted = adjust(panel)
    panel = adjusted.panel
    cells, group = cell_means(panel)
    layout = Layout(cells, control_group == "not_yet", pre_periods, np.bincount(group, large) > 0)
    scale, traits = trend_scale(cells), restrictions.group_traits(panel, group, gaps)
    assumption = replace(assumption, tolerance=tolerance / scale, balance=traits.ranges)
    settled = request.settle(adjusted, group, traits.pulls, layout, assumption)
    model = Model(layout, assumption, settled, traits.means, scale)
    restrictions.check_restrictions(assumption, layout, model.data, list(gaps))

    facts = {"Weights": notes.describe_assumption(model, list(gaps))}
    if adjusted.coefficients:
        slopes = (f"{name} ({value:.3g})" for name, value in adjusted.coefficients.items())
        facts["Adjusted for"] = ", ".join(slopes)
    facts["Inference"] = caveats.describe_inference(model, panel.shape, se)
    panel = panel.noting(*cell_notes(panel, cells), *notes.balance_notes(model, traits.varying))
    panel = panel.noting(*caveats.slope_notes(model, adjusted))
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
    if constraint == "affine" and any(any(ends) for ends in gaps.values()):
        raise SynthdidError("Affine weights take exact balance only. Give balance= without gaps.")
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
    facts["Fit"] = "not exact"
    if exact:
        digits = numbers.decimals(pd.Series(main.bounds))
        facts["Fit"] = f"exact, with bounds {numbers.span(main.bounds[0], main.bounds[1], digits)}"
    if feasibility:
        facts["Fit"] += f" (feasibility p = {feasibility.pvalue:.3f})"
    flags = caveats.flags(model)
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
            *set_notes.too_few(model, alpha),
            *set_notes.shape_notes(model, named, alpha),
            *set_notes.range_notes(main),
            *set_notes.end_notes(model, main),
            *notes.fit_notes(analysis, smallest),
            *caveats.inference_notes(model, panel.shape, reps_given),
        ),
        sample=Sample.of(panel),
        exact_fit=exact,
        smallest_tolerance=smallest,
        _title="Synthetic parallel trends",
        _facts=facts,
        _tidy=frames.frame([main], pd.Index([panel.names.treatment]), alpha),
        _intervals=partial(overall_interval, model) if tested else None,
        _event_study=event_study,
        _bands=partial(frames.bands, model, event_study, alpha) if tested else None,
        _cohorts=frames.frame(cohort_rows, labels, alpha),
        _weights=frames.weights(analysis),
        _counterfactual=frames.counterfactual(analysis, gaps),
        _flags=tuple(flags),
        _base_period="the weighted pre-periods" if over_time else -1,
        _model=model,
        _feasibility=feasibility,
    )
