"""The public function `factor`."""

from typing import Any

from synthdid_py.data.moments import build_for_cells
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators import refits
from synthdid_py.estimators.blocks import Work, make_blocks
from synthdid_py.estimators.factor.model import THRESHOLD, Model
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_count,
    check_flag,
    check_resampling,
    checked,
)
from synthdid_py.results.result import Result
from synthdid_py.results.sample import Sample

RULES = {"threshold": f"singular values above {THRESHOLD} medians", "cv": "cross-validation"}


@checked
def factor(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    factors: int | str = "threshold",
    fixed_effects: bool = True,
    inference: str = "auto",
    folds: int | None = None,
    unbalanced: str = "keep",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> Result:
    """Estimate a treatment effect by interactive fixed effects imputation (Xu, 2017).

    The factors are the principal components of the never-treated clusters. A regression on them
    before adoption gives each cohort's loadings, and so its counterfactual.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome, with slopes from a fixed effects regression on the donors.
    data : DataFrame, lazy frame or path
    cluster : str, optional
        The level at which treatment is assigned and rows are averaged. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    factors : {"threshold", "cv"} or int
        The number of factors: that of the singular values above 2.858 times their median, the one
        up to 10 that best predicts held-out pre-periods, or the one given.
    fixed_effects : bool
        Add unit and period effects to the factors. Without them, as in Fry's simulations, the
        estimate depends on the outcome's origin.
    inference : {"auto", "placebo", "end_of_sample", "ttest", "conformal", "none"}
        "auto" is the end-of-sample test with few treated periods and many before, and otherwise
        placebos or, with too few donors, the t-test.
    folds : int, optional
        Of the t-test. Default: 3.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    reps : int, optional
        The most placebos with several treated clusters. Default: 500.
    seed : int
    n_jobs : int
        Threads for the refits; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for refits that take more than two seconds.

    Returns
    -------
    Result

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc(50, 0, effect=2.0)
    >>> fit = sd.factor("y ~ treat | country + year", data, factors=4)
    >>> fit.inference, len(fit.weights())
    ('placebo', 50)
    """
    check_alpha(alpha)
    if isinstance(factors, str):
        check_choice("factors", factors, *RULES)
    else:
        check_count("factors", factors, 0)
    check_flag("fixed_effects", fixed_effects)
    check_choice("inference", inference, "auto", *refits.METHODS)
    check_resampling(reps, seed, n_jobs)
    work = Work(alpha, reps, seed, n_jobs, progress)

    panel = build_for_cells(formula, data, cluster, weights, unbalanced == "drop")
    least = 1 + fixed_effects + (0 if isinstance(factors, str) else factors)
    panel, blocks, _ = make_blocks(panel, f"factor with factors={factors!r}", least, unbalanced)
    model = Model(blocks, factors, bool(fixed_effects))
    doubts = _doubts(model)
    inference = refits.choose(model) if inference == "auto" else inference
    refits.check_settings(inference, folds, work)
    found = refits.infer(model, inference, folds, work)
    return Result(
        method="Factor",
        inference=inference,
        notes=(*panel.notes, *doubts, *found.notes),
        sample=Sample.of(panel),
        _title="Interactive fixed effects imputation",
        _facts={"Factors": _describe(model), **blocks.facts(), **found.facts()},
        _base_period="the mean gap before adoption" if fixed_effects else "the factor model",
        **found.fields(model, panel.names.treatment, alpha),
    )


def _describe(model: Model) -> str:
    used = [int(solution.used[0]) for solution in model.solutions]
    text = str(used[0]) if len(set(used)) == 1 else f"{listing(used, 20)} for the cohorts in turn"
    text += f", by {RULES[model.factors]}" if isinstance(model.factors, str) else ""
    return text + "; with unit and period effects" * model.fixed_effects


def _doubts(model: Model) -> list[str]:
    """Refuse more factors than the donors have, and say where a rule's count was not usable."""
    rank, blocks = int((model.components.values > 0).sum()), model.blocks
    if not isinstance(model.factors, str):
        if model.factors > rank:
            raise SynthdidError(
                f"factors={model.factors} is too many: the series of "
                f"{count(len(model.pool), 'donor')} span only {rank}. Use at most that."
            )
        return []
    cut = [solution.used[0] < solution.wanted[0] for solution in model.solutions]
    if any(cut):
        return [
            f"The donors show {count(int(model.solutions[0].wanted[0]), 'factor')}, but the cohort "
            f"of {listing(blocks.cells.periods[blocks.cells.cohorts[cut]])} has too few "
            "pre-periods for that many, and uses only the strongest."
        ]
    if not any(solution.used[0] for solution in model.solutions):
        rest = "a difference in differences" if model.fixed_effects else "the treated mean itself"
        return [f"No factor was found, so the estimate is {rest}. Set factors= to include some."]
    return []
