"""The public function `sc`."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.shared import Options, Resampling, Shared, as_list, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.errors import OptionError, SynthdidError, count, listing, nearest, show
from synthdid_py.estimators.predictors import (
    Predictors,
    Wanted,
    columns_of,
    early_periods,
    parse_predictors,
    read_predictors,
)
from synthdid_py.estimators.sc.model import SyntheticControl
from synthdid_py.estimators.sc.result import ScResult, require_period_refits
from synthdid_py.inference.choice import PROCEDURES, needs_prediction, or_prediction
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.placebo import REPS, Placebos, count_placebos
from synthdid_py.inference.prediction import LEAST_DONORS
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_choice, check_number, check_numbers, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.robustness import DonorEffects

INFERENCES = (
    "placebo",
    "prediction",
    "conservative_prediction",
    "conformal",
    "conformal_average",
    "none",
)
SEARCHED_REPS = 199  # placebos by default, when each needs a search over the predictors' importance


@estimator
def sc(
    formula: str,
    data: Any,
    *,
    predictors: Wanted = None,
    fit_periods: Iterable[Hashable] | None = None,
    v: Sequence[float] | Mapping[str, float] | None = None,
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
        A column may be a transform, such as ``"log(income)"``.
    fit_periods : list, optional
        The pre-periods in which the outcome is to be tracked, as Synth's ``time.optimize.ssr``.
        Default: all.
    v : list or dict, optional
        The importance of each standardized predictor, as Synth's ``custom.v``: in their order, or
        by their names in `ScResult.balance`. Default: that which tracks the outcome best.
    intercept : bool
        Let the synthetic control differ from the treated group by a constant.
    penalty : float
        Abadie and L'Hour's lambda, which favours donors that each resemble the treated group.
    solver : {"exact", "synthdid"}
        "synthdid" stops where R's ``synthdid::sc_estimate`` stops, to replicate its estimates.
    inference : {"auto", "placebo", "prediction", "conservative_prediction", "conformal", \
"conformal_average", "none"}
        "auto" is placebo. Where the donors are too few for that and the periods are not, it is
        conformal or, if the gaps before adoption trend or wander, prediction. A test that would
        leave the effect unbounded gives way to conservative prediction.
        Placebos give a rank test for one treated cluster, and standard errors for several.
    reps : int, optional
        The most placebos with several treated clusters. Default: 500, or 199 if v is searched.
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
    check_number("penalty", penalty, zero=True)
    check_choice("solver", solver, "exact", "synthdid")
    check_choice("inference", inference, "auto", *INFERENCES)
    if solver == "synthdid":
        refuse_unused("with solver='synthdid'", predictors=predictors, penalty=penalty or None)
        refuse_unused("with solver='synthdid'", fit_periods=fit_periods)
    if predictors is None:
        refuse_unused("without predictors=", v=v)
    when = as_list(fit_periods)
    given = dict(v.items()) if isinstance(v, Mapping | pd.Series) else as_list(v)
    wanted = parse_predictors(predictors)

    def fit(study: Study) -> Fit[ScResult]:
        cells, group = cell_study(study)
        traits, skipped = read_predictors(
            study.responding, group, cells.cells.labels, wanted, bool(intercept)
        )
        periods = None if when is None else _fit_periods(study, when, 1 + bool(intercept))
        importance = None
        if traits is not None and given is not None:
            importance = _importance(given, traits, len(wanted))
        settings = bool(intercept), float(penalty), solver, periods, importance
        model = SyntheticControl(cells, traits, *settings)
        # The result keeps placebos for placebos() and its plot, even if they are too few to test.
        first_choice = _procedure(model, inference, resampling)
        procedure = or_prediction(first_choice) if inference == "auto" else first_choice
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
            predictors=columns_of(wanted),
            extras={"_model": model, "_procedure": first_choice},
        )

    needs = Needs("sc", 2 if intercept or solver == "synthdid" else 1, columns=columns_of(wanted))
    return estimate(read_study(formula, data, options, needs), fit)


def _fit_periods(study: Study, when: list, least: int) -> Ints:
    """Find the periods. Each cohort is fitted on those before its own onset."""
    panel = study.responding
    periods = early_periods(panel, when, "fit_periods=", panel.cohorts[-1])
    if (periods < panel.cohorts[0]).sum() < least:
        raise SynthdidError(
            f"fit_periods= must hold at least {count(least, 'period')} before "
            f"{show(panel.periods[panel.cohorts[0]])}, to fit the first cohort on."
        )
    return periods


def _importance(given: dict | list, predictors: Predictors, n_listed: int) -> Floats:
    """Read `v` as one number for each predictor that the user has listed."""
    names = list(predictors.names)
    if isinstance(given, dict):
        for name in given.keys() - set(names):
            raise SynthdidError(f"v= names {name!r}, which is no predictor. {nearest(name, names)}")
        if lacking := [name for name in names if name not in given]:
            raise SynthdidError(f"v= lacks the predictor {listing(lacking)}. Give each a number.")
        values = np.zeros(n_listed)
        values[predictors.places] = check_numbers("v", [given[name] for name in names])
    else:
        values = np.array(check_numbers("v", given))
    if len(values) != n_listed:
        raise OptionError(f"v= has {count(len(values), 'number')}, and predictors= {n_listed}.")
    if not values[predictors.places].any():
        raise SynthdidError("v= is zero for every predictor that varies. Give one of them weight.")
    return values


def _procedure(model: SyntheticControl, name: str, resampling: Resampling) -> Refits:
    """Set up the inference."""
    if name == "auto":
        name = _choose(model)
    if name == "placebo":
        other = "conformal" if model.can_refit_periods else "none"
        reps = SEARCHED_REPS if model.searches else REPS
        return Placebos(model, resampling, default_reps=reps, way_out=f"Use inference={other!r}.")
    resampling.refuse_draws(name)
    if name.startswith("conformal"):
        require_period_refits(model)
    return PROCEDURES[name](model, resampling)


def _choose(model: SyntheticControl) -> str:
    """Name the first choice of "auto": placebo, unless only the periods suffice for the level."""
    n_periods, needed = model.study.n_periods, reps_needed(model.study.alpha)
    n_placebos = count_placebos(model.placebo_units(), n_periods)
    # The mean of as many treated as there are donors fits far better than it can be predicted.
    prediction = "prediction" if n_placebos else "conservative_prediction"
    if (
        model.periods is not None
        and n_placebos < needed
        and len(model.study.donors) >= LEAST_DONORS
    ):
        return prediction  # conformal tests would have to fit the other periods too
    if not model.can_refit_periods:
        return "placebo"
    if not n_placebos or n_placebos < needed < n_periods:
        return prediction if needs_prediction(model) else "conformal"
    return "placebo"
