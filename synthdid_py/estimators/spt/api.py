"""The public function `spt`."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.cell_study import average_cells
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.cells import average, cell_notes
from synthdid_py.errors import OptionError, SolverError, SynthdidError, show
from synthdid_py.estimators.spt import caveats, diagnostics, notes, restrictions, set_notes, sets
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.estimators.spt.layout import Estimand, Layout
from synthdid_py.estimators.spt.model import Model, trend_scale
from synthdid_py.estimators.spt.procedure import InferenceOptions
from synthdid_py.estimators.spt.program import Assumption
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.estimators.spt.sampling import adjust, fitted_slopes
from synthdid_py.estimators.spt.sensitivity import least_tolerance
from synthdid_py.estimators.spt.shares import SharePath
from synthdid_py.options import check_choice, check_count, check_number, refuse_unused
from synthdid_py.report import numbers
from synthdid_py.results.assemble import Fit, estimate


@estimator
def spt(
    formula: str,
    data: Any,
    *,
    constraint: str = "convex",
    over: str = "units",
    pre_periods: int | None = None,
    tolerance: float = 0.0,
    balance: restrictions.Balance = None,
    max_weight: float | None = None,
    min_share: float = 0.0,
    effect_range: str = "adjusted",
    control_group: str = "never",
    inference: str = "auto",
    statistic: str = "auto",
    se: str | None = None,
    multiplier: str = "auto",
    step: float | None = None,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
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
        micro panel, on their one-period changes. In an aggregate panel the coefficients come from
        a two-way fixed effects regression on the never treated.
    data : DataFrame, lazy frame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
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
    min_share : float
        The least share of the controls that the comparison group must draw on. Each weight is at
        most the donor's share of the controls' units, rows or `weights`, divided by this. 0 is the
        paper's assumption, and 1 is parallel trends.
    effect_range : {"adjusted", "unadjusted"}
        "adjusted" measures effects as the test does, so that the range lies within the 95% set.
        "unadjusted" measures them from the last pre-period as it was sampled.
    control_group : {"never", "not_yet"}
        Whether later adopters are donors until they adopt.
    inference : {"auto", "weighted", "bootstrap", "studentized", "placebo", "prediction", "none"}
        "auto" is the weighted test, or the paper's bootstrap with time or affine weights,
        `multiplier` or `step`. For an aggregate panel without `se` it is a permutation test or,
        where that leaves the effect unbounded, a prediction interval.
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
    treat              -0.33         0.26
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    if pre_periods is not None:
        check_count("pre_periods", pre_periods)
    gaps = restrictions.allowed_gaps(balance)
    check_choice("effect_range", effect_range, "adjusted", "unadjusted")
    assumption = _assumption(constraint, over, tolerance, gaps, max_weight, min_share)
    testing = InferenceOptions(inference, statistic, se, multiplier, step, resampling)

    def fit(study: Study) -> Fit[SptResult]:
        # Take the covariates' effect out of the rows, and average them.
        adjusted = adjust(study.responding)
        net = replace(study.panel, y=adjusted.panel.y, notes=adjusted.panel.notes)
        cells, group = average_cells(replace(study, panel=net))
        outcomes = cells.observed
        if adjusted.coefficients:
            means = average(study.panel, study.panel.y, group)
            outcomes = np.array([cells.cells.shares(cohort) @ means for cohort in cells.cohorts])

        layout = Layout(cells, study.not_yet, pre_periods)
        scale = trend_scale(cells.cells)
        traits = restrictions.group_traits(adjusted.panel, group, gaps)
        scaled = replace(assumption, tolerance=tolerance / scale, balance=traits.ranges)
        procedure = testing.procedure(adjusted, group, traits.pulls, layout, scaled)
        by_placebos = procedure.method == "placebo"
        covariates = fitted_slopes(adjusted, group, scale) if by_placebos else None
        is_adjusted = effect_range == "adjusted"
        model = Model(layout, scaled, procedure, traits.means, scale, is_adjusted, covariates)
        restrictions.check_restrictions(scaled, layout, model.data, list(gaps))

        facts = {"Weights": notes.describe_assumption(model, list(gaps))}
        if adjusted.coefficients:
            slopes = (f"{name} ({value:.3g})" for name, value in adjusted.coefficients.items())
            facts["Adjusted for"] = ", ".join(slopes)
        noted = replace(study.panel, notes=net.notes).noting(
            *cell_notes(study.panel, cells.cells),
            *notes.balance_notes(model, traits.varying),
            *caveats.slope_notes(model, adjusted),
        )
        return _bound(model, replace(study, panel=noted), outcomes, facts, testing)

    needs = Needs(
        "spt",
        most_pre_periods=pre_periods,
        control_group=control_group,
        columns=(*gaps, *([se] if se else [])),
        noise=inference not in ("placebo", "prediction", "none"),
    )
    return estimate(read_study(formula, data, options, needs), fit)


def _assumption(
    constraint: str,
    over: str,
    tolerance: float,
    gaps: dict,
    max_weight: float | None,
    min_share: float,
) -> Assumption:
    check_choice("constraint", constraint, "convex", "affine")
    check_choice("over", over, "units", "time")
    check_number("tolerance", tolerance, zero=True)
    if max_weight is not None:
        check_number("max_weight", max_weight)
    restrictions.check_share(min_share)
    if min_share and (over == "time" or constraint == "affine"):
        raise OptionError(
            "min_share caps convex weights on donors. Use it with over='units' and "
            "constraint='convex', or leave it out."
        )
    if over == "time":
        refuse_unused("on time weights", tolerance=tolerance or None, balance=list(gaps) or None)
    if constraint == "affine" and max_weight is not None:
        raise SynthdidError("max_weight caps convex weights. Leave out it or constraint='affine'.")
    if constraint == "affine" and any(any(ends) for ends in gaps.values()):
        raise SynthdidError("Affine weights take exact balance only. Give balance= without gaps.")
    cap = max_weight or np.inf
    return Assumption(over == "time", constraint == "affine", cap, min_share=float(min_share))


def _smallest_tolerance(analysis: Analysis, exact: bool) -> float:
    """Return the tolerance that an exact fit needs; NaN for time weights, or if unsolved."""
    model = analysis.model
    if model.assumption.over_time:
        return np.nan
    if exact and not model.assumption.tolerance:
        return 0.0
    try:
        least = least_tolerance(model.assumption, model.layout.overall(), analysis.data)
    except SolverError:  # it is only advice, and must not cost the fit
        return np.nan
    return model.scale * least


def _bound(
    model: Model, study: Study, outcomes: Floats, facts: dict[str, str], testing: InferenceOptions
) -> Fit[SptResult]:
    """Bound and test every estimand."""
    analysis, layout, grid = Analysis(model), model.layout, model.layout.grid
    alpha, shape, over_time = study.options.alpha, study.panel.shape, model.assumption.over_time
    overall, events, cohorts = (
        layout.overall(),
        layout.by_event_time(),
        layout.split(grid.by_cohort),
    )
    main, *rest = analysis.rows([overall, *events, *cohorts], alpha)
    if np.isinf(main.hull[:2]).any() and (predicting := testing.with_prediction(model)):
        return _bound(predicting, study, outcomes, facts, testing)
    event_rows, cohort_rows = rest[: len(events)], rest[len(events) :]
    # The rows that notes may name, and their estimands.
    named, estimands = {set_notes.OVERALL: main}, dict[str, Estimand]()
    if len(cohorts) > 1:
        names = [f"cohort {show(g)}" for g in grid.by_cohort.index]
        named |= zip(names, cohort_rows, strict=True)
        estimands |= zip(names, cohorts, strict=True)
    if len(events) > 1:
        names = [f"event time {e}" for e in grid.by_event_time.index[-len(events) :]]
        named |= zip(names, event_rows, strict=True)
        estimands |= zip(names, events, strict=True)

    exact = analysis.bounder.exact(overall)
    smallest = _smallest_tolerance(analysis, exact)
    feasibility = None if model.inference.method == "none" else diagnostics.feasibility(analysis)
    facts["Fit"] = "exact" if exact else "not exact"
    if feasibility:
        facts["Fit"] += f" (p = {feasibility.pvalue:.3f} for the null that some weights fit)"
    if exact:
        digits = numbers.places(np.abs(main.bounds).max())
        facts["Exact fits"] = f"with bounds {numbers.span(main.bounds[0], main.bounds[1], digits)}"

    misses = sets.pre_misses(analysis, overall)
    weights = sets.weights(analysis)
    ranges = sets.ranges_by_cell(analysis, events, event_rows)
    paths = {p: sets.counterfactual(analysis, p, path, ranges) for p, path in misses.items()}
    tables = sets.Sets(
        model=model,
        description=caveats.describe_inference(model, shape, testing.se),
        outcomes=outcomes,
        main=main,
        events=sets.event_study(model, misses, event_rows),
        by_cohort=sets.frame(cohort_rows, grid.by_cohort.index, alpha),
        end_weights=weights,
        paths=sets.stack(model, paths),
    )
    # The misses before the onset are those of the overall effect, and so are their donors.
    needed_until = grid.next_periods
    for part in overall:
        needed_until[layout.study.cohorts.index(part.cohort), : part.cohort] = part.post.stop
    first_used = -np.inf if layout.pre_periods is None else grid.base + 1 - layout.pre_periods
    if over_time:  # its event study has no leads
        first_used = grid.base + 1
    return Fit(
        result=SptResult,
        method="SPT",
        title="Synthetic parallel trends",
        study=study,
        grid=replace(grid, known=grid.known & (grid.event_time >= first_used)),
        tables=tables,
        facts=facts,
        notes=[
            *set_notes.too_few(model, alpha),
            *set_notes.shape_notes(model, named, alpha),
            *set_notes.range_notes(main),
            *set_notes.prediction_notes(model, estimands),
            *set_notes.end_notes(model, main),
            *notes.fit_notes(analysis, smallest),
            *caveats.inference_notes(model, shape, testing.resampling.reps is not None),
        ],
        base_period="the weighted pre-periods" if over_time else grid.base,
        needed_until=needed_until,
        extras={
            "exact_fit": exact,
            "smallest_tolerance": smallest,
            "_model": model,
            "_shares": SharePath(model, main),
            "_feasibility": feasibility,
        },
    )
