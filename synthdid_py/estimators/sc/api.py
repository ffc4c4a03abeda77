"""The public function `sc`."""

from typing import Any, Unpack

from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.estimators.predictors import Wanted, parse_predictors, read_predictors
from synthdid_py.estimators.sc.model import SyntheticControl
from synthdid_py.estimators.sc.result import ScResult, require_period_refits
from synthdid_py.inference.choice import PROCEDURES, needs_prediction
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.placebo import REPS, Placebos, count_placebos
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_choice, check_flag, check_number, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.robustness import DonorEffects

INFERENCES = ("placebo", "prediction", "conformal", "conformal_average", "none")
SEARCHED_REPS = 199  # placebos by default, when each needs a search over the predictors' importance


@estimator
def sc(
    formula: str,
    data: Any,
    *,
    predictors: Wanted = None,
    intercept: bool = False,
    penalty: float = 0.0,
    solver: str = "exact",
    inference: str = "auto",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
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
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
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
    inference : {"auto", "placebo", "prediction", "conformal", "conformal_average", "none"}
        "auto" is placebo. Where the donors are too few for that and the periods are not, it is
        conformal or, if the gaps before adoption trend or wander, prediction.
        Placebos give a rank test for one treated cluster, and standard errors for several.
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
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    check_flag("intercept", intercept)
    check_number("penalty", penalty, zero=True)
    check_choice("solver", solver, "exact", "synthdid")
    check_choice("inference", inference, "auto", *INFERENCES)
    if solver == "synthdid":
        refuse_unused("with solver='synthdid'", predictors=predictors, penalty=penalty or None)
    wanted = parse_predictors(predictors)

    def fit(study: Study) -> Fit[ScResult]:
        cells, group = cell_study(study)
        traits, skipped = read_predictors(
            study.responding, group, cells.cells.labels, wanted, bool(intercept)
        )
        model = SyntheticControl(cells, traits, bool(intercept), float(penalty), solver)
        procedure = _procedure(model, inference, resampling)
        return Fit(
            result=ScResult,
            method="SC",
            title="Synthetic control",
            study=study,
            grid=cells.grid,
            tables=DonorEffects.of(procedure),
            facts=model.facts(),
            notes=[*cells.notes, *skipped, *model.notes()],
            base_period="the mean gap before adoption" if intercept else "the synthetic control",
            extras={"_model": model, "_procedure": procedure},
        )

    columns = tuple(dict.fromkeys(column for column, _ in wanted))
    needs = Needs("sc", 2 if intercept or solver == "synthdid" else 1, columns=columns)
    return estimate(read_study(formula, data, options, needs), fit)


def _procedure(model: SyntheticControl, name: str, resampling: Resampling) -> Refits:
    """Set up the inference."""
    if name == "auto":
        name = _choose(model)
    if name == "placebo":
        other = "conformal" if model.can_refit_periods else "none"
        reps = REPS if model.predictors is None else SEARCHED_REPS
        return Placebos(model, resampling, default_reps=reps, way_out=f"Use inference={other!r}.")
    resampling.refuse_draws(name)
    if name.startswith("conformal"):
        require_period_refits(model)
    return PROCEDURES[name](model, resampling)


def _choose(model: SyntheticControl) -> str:
    """Settle ``inference="auto"``: placebo, unless only the periods suffice for the level."""
    if not model.can_refit_periods:
        return "placebo"
    n_periods, needed = model.study.n_periods, reps_needed(model.study.alpha)
    n_placebos = count_placebos(model.placebo_units(), n_periods)
    if not n_placebos or n_placebos < needed < n_periods:
        return "prediction" if needs_prediction(model) else "conformal"
    return "placebo"
