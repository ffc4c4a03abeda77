"""The public function `sc`."""

from typing import Any

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.data.moments import build_for_cells
from synthdid_py.errors import listing
from synthdid_py.estimators.blocks import Work, make_blocks
from synthdid_py.estimators.sc import testing
from synthdid_py.estimators.sc.model import Model, Solution
from synthdid_py.estimators.sc.predictors import Wanted, parse, read
from synthdid_py.estimators.sc.result import ScResult
from synthdid_py.estimators.sc.weights import distances
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_flag,
    check_number,
    check_resampling,
    checked,
    refuse_unused,
)
from synthdid_py.results.sample import Sample
from synthdid_py.solvers.ridge import is_unique


@checked
def sc(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    predictors: Wanted = None,
    intercept: bool = False,
    penalty: float = 0.0,
    solver: str = "exact",
    inference: str = "auto",
    unbalanced: str = "keep",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> ScResult:
    """Estimate a treatment effect by synthetic control.

    The counterfactual is the convex combination of never-treated donors that best matches the
    treated group before adoption. Clusters that adopt together are pooled and matched as one.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome, with slopes from a fixed effects regression on the donors. To match on a variable
        instead, use `predictors`.
    data : DataFrame, lazy frame or path
    cluster : str, optional
        The level at which treatment is assigned and donors are weighted. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    predictors : list, optional
        What to match instead of the outcome in every pre-period: columns, averaged over the
        pre-periods, or ``(column, periods)`` pairs with one period or a list of all to average.
        Their importance is chosen so that the outcome is tracked best.
    intercept : bool
        Let the synthetic control differ from the treated group by a constant.
    penalty : float
        Abadie and L'Hour's lambda, which favours donors that each resemble the treated group.
    solver : {"exact", "synthdid"}
        "synthdid" stops where R's ``synthdid::sc_estimate`` stops, to replicate its estimates.
    inference : {"auto", "placebo", "conformal", "none"}
        "auto" is placebo, or conformal where the donors are too few and the periods are not.
        Placebos give a rank test for one treated cluster, and standard errors for several.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    reps : int, optional
        The most placebos with several treated clusters. Default: 500, or 199 with predictors.
    seed : int
    n_jobs : int
        Threads for the placebos; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for placebos that take more than two seconds.

    Returns
    -------
    ScResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sc("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict(), fit.pvalue().round(3).to_dict()
    ({'treat': -0.079}, {'treat': 0.422})
    """
    check_alpha(alpha)
    check_flag("intercept", intercept)
    check_number("penalty", penalty, zero=True)
    check_choice("solver", solver, "exact", "synthdid")
    check_choice("inference", inference, "auto", "placebo", "conformal", "none")
    check_resampling(reps, seed, n_jobs)
    if solver == "synthdid":
        refuse_unused("with solver='synthdid'", predictors=predictors, penalty=penalty or None)
    wanted = parse(predictors)

    extra = dict.fromkeys(column for column, _ in wanted)
    panel = build_for_cells(formula, data, cluster, weights, unbalanced == "drop", extra=extra)
    least = 2 if intercept or solver == "synthdid" else 1
    panel, blocks, group = make_blocks(panel, "sc", least, unbalanced)
    traits, skipped = read(panel, group, blocks.cells.labels, wanted, bool(intercept))
    model = Model(blocks, traits, bool(intercept), float(penalty), solver)

    inference = testing.choose(model, alpha) if inference == "auto" else inference
    if inference == "placebo":
        found = testing.placebo(model, Work(alpha, reps, seed, n_jobs, progress))
    else:
        refuse_unused(f"with inference={inference!r}", reps=reps, seed=seed or None)
        found = testing.Inference(None, "none", [])
        found = testing.conformal(model, alpha) if inference == "conformal" else found
    shares = [solution.weights[0] for solution in model.solutions]
    return ScResult(
        method="SC",
        inference=inference,
        notes=(*panel.notes, *skipped, *_notes(model), *found.notes),
        sample=Sample.of(panel),
        _title="Synthetic control",
        _facts=_facts(model) | {"Inference": found.description},
        _base_period="the mean gap before adoption" if intercept else "the synthetic control",
        _flags=found.flags,
        _model=model,
        _placebos=found.placebos,
        **blocks.fields(panel.names.treatment, model.own_gaps, shares, found.tests, alpha),
    )


def _facts(model: Model) -> dict[str, str]:
    matched = "the outcome in every pre-period"
    if model.predictors is not None:
        matched = listing(model.predictors.names, 20)
    matched += "; with an intercept" * model.intercept
    matched += f"; penalty {model.penalty:g}" * bool(model.penalty)
    matched += "; solved as in R" * (model.solver == "synthdid")
    used = np.max([solution.weights[0] for solution in model.solutions], axis=0) > 1e-6
    misfit = testing.pre_rmspe(model.blocks, model.own_gaps)[0]
    misfit *= misfit > testing.EXACT * model.spread
    fit = f"pre-period RMSPE {misfit:.4g}, with weight on {used.sum():,} of {len(used):,} donors"
    return {"Matched on": matched, **model.blocks.facts(), "Fit": fit}


def _notes(model: Model) -> list[str]:
    """Name the cohorts whose weights are not unique, or that no convex weights can reach."""
    loose, outside, periods = [], [], model.blocks.cells.periods
    for (cohort, pair), solution in zip(model.series.items(), model.solutions, strict=True):
        points = distances(*pair, cohort, model.intercept)[:, :cohort]
        if not _unique(model, cohort, points, solution):
            loose.append(cohort)
        if not model.intercept and np.abs(np.sign(points.mean(axis=1)).mean()) == 1:
            outside.append(cohort)
    notes = []
    if loose:
        used = "the most even"
        if model.penalty or model.solver == "synthdid":
            used = "those at which the solver stopped"
        elif model.predictors is not None:
            used = "those that track the outcome best"
        notes.append(
            f"The weights are not unique for the cohort of {listing(periods[loose])}: several "
            f"match equally well, and {used} are used. Others may give another estimate; spt "
            "bounds the effect over all weights that fit the trends."
        )
    if outside:
        notes.append(
            f"The cohort of {listing(periods[outside])} lies above or below all donors before "
            "adoption, so the estimate includes a gap in levels. Use intercept=True, or sdid."
        )
    return notes


def _unique(model: Model, cohort: int, points: Floats, solution: Solution) -> bool:
    if model.predictors is not None:
        if solution.matches[0].exact:
            return False
        points = model.predictors.before(cohort)[model.blocks.cells.never_treated]
    elif not model.penalty:
        return is_unique(points)
    # In these two cases, only donors that are each other's copies tie.
    used = points[solution.weights[0] > 1e-6]
    return bool(np.isclose(points[:, None], used, 1e-12, 0).all(axis=2).sum() == len(used))
