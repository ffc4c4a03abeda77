"""The public function `twfe`."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.core.absorb import Absorber, drop_singletons
from synthdid_py.core.controls import without_late_responses
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import OptionError, SynthdidError, count, listing
from synthdid_py.estimators.twfe import backends, decomposition, tables
from synthdid_py.estimators.twfe.notes import error_notes, regression_notes, sign_facts, trend_notes
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.estimators.twfe.result import TwfeResult
from synthdid_py.estimators.twfe.tables import Dummies, RegressionTables
from synthdid_py.inference.linear_placebos import Errors, Terms, describe, placebo_notes
from synthdid_py.inference.regression_placebos import RegressionPlacebos
from synthdid_py.inference.scores import Influence
from synthdid_py.inference.tests import Stacked, Student, Tests
from synthdid_py.notes import Note, info
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.frames import Answer, OnDemand

_ALIASES = {"CRV1": "cluster", "HC1": "hetero", "DK": "driscoll-kraay"}
_LABELS = {
    "cluster": "clustered",
    "hetero": "robust",
    "iid": "iid",
    "driscoll-kraay": "Driscoll-Kraay",
}
EVENT_TIME = "event time"  # its name in `Panel.extra`
INFERENCES = ("auto", *_LABELS, *_ALIASES)  # those that are standard errors


@estimator
def twfe(
    formula: str,
    data: Any,
    *,
    inference: str = "auto",
    vcov: str = "cluster",
    backend: str = "pyfixest",
    lags: int | None = None,
    reps: int | None = None,
    seed: int = 0,
    **shared: Unpack[Shared],
) -> TwfeResult:
    """Regress the outcome on the treatment and covariates, with unit and time fixed effects.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. The treatment may switch off again,
        and be interacted, as in ``treat:C(group)``. Further effects and trends go after the bar, as
        in ``| unit[time] + time + region^time``.
    data : DataFrame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    inference : {"auto", "cluster", "hetero", "iid", "driscoll-kraay", "placebo"}
        The standard errors; "auto" leaves them to `vcov`. Driscoll-Kraay errors need
        ``backend="linearmodels"``. With few treated clusters, "placebo" puts donors in their
        places, corrected for their sizes.
    vcov : {"cluster", "hetero", "iid", "driscoll-kraay"}
        The same option under pyfixest's name. Its values "CRV1", "HC1" and "DK" work too.
    backend : {"pyfixest", "linearmodels"}
        The package that fits the regression. Clustered errors are the same in both.
    lags : int, optional
        The lags in Driscoll-Kraay errors. Default: Newey and West's ``4 (T / 100)^(2/9)``.
    reps : int, optional
        For several treated clusters, the placebos behind the correlations in `Result.vcov`
        (default 500).
    seed : int
        The seed of those placebos.

    Returns
    -------
    TwfeResult
        Its event study and cohort effects are two more regressions, run when first asked for. It
        adds `bacon`, `plot_bacon` and `negative_weights` to the members of `Result`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict()
    {'treat': -0.072}
    """
    options = Options(**shared)
    check_choice("inference", inference, *INFERENCES, "placebo")
    check_choice("vcov", vcov, *_LABELS, *_ALIASES)
    check_choice("backend", backend, "pyfixest", "linearmodels")
    vcov = _ALIASES.get(vcov, vcov)
    if inference != "auto":
        if vcov not in ("cluster", _ALIASES.get(inference, inference)):
            raise OptionError(f"{inference=} and {vcov=} name different errors. Give one of them.")
        vcov = "cluster" if inference == "placebo" else _ALIASES.get(inference, inference)
    resampling = Resampling(reps, seed)
    if inference != "placebo":
        refuse_unused("without inference='placebo'", reps=reps, seed=seed or None)
    if vcov != "driscoll-kraay":
        refuse_unused("without vcov='driscoll-kraay'", lags=lags)
    elif backend != "linearmodels":
        raise SynthdidError("Driscoll-Kraay errors need backend='linearmodels'.")
    elif lags is not None:
        check_count("lags", lags, 0)

    study = read_study(formula, data, options, Needs("twfe", compares="rows", reads="rows"))
    draws = resampling if inference == "placebo" else None
    return estimate(study, partial(_fit, vcov=vcov, backend=backend, lags=lags, draws=draws))


class Coefficients(NamedTuple):
    """The main regression. Its arrays have the columns that are not collinear.

    Attributes
    ----------
    names, tests, collinear
        The listed coefficients, and the names that were dropped.
    x, within : (rows, columns)
        The regressors, the treatment first, and what the fixed effects leave of them.
    covariates
        Marks the panel's covariates that were kept.
    effect, residual : (rows,)
    """

    names: pd.Index
    tests: Student
    collinear: pd.Index
    fitted_by: str
    x: Floats
    within: Floats
    covariates: Bools
    effect: Floats
    residual: Floats


class Tested(NamedTuple):
    """The inference on the first coefficient. A subgroup's has its `influence`, or its `terms`."""

    name: str
    description: str
    effect: Tests
    notes: list[Note]
    influence: Influence | None = None
    terms: Terms | None = None


def _fit(
    study: Study, vcov: str, backend: str, lags: int | None, draws: Resampling | None
) -> Fit[TwfeResult]:
    """Run the main regression, and set up the other two. `draws` asks for placebo inference."""
    whole, panel = _samples(study)
    study = replace(study, panel=whole)
    _check_sample(panel, vcov, backend)
    if vcov == "driscoll-kraay" and lags is None:
        lags = int(4 * (panel.n_periods / 100) ** (2 / 9))
    model = Regression(panel, Absorber(panel), vcov, lags)
    main = _regress(model, backend, study.options.span[1])
    grid, outcomes = _grid(study)
    placebos = RegressionPlacebos(panel, draws) if draws else None
    if placebos:
        tested = _by_placebos(study, model, main, placebos)
    else:
        tested = _by_standard_errors(study, grid, model, main)
    by_event_time, by_cohort = _on_dummies(study, grid, model, main, tested.effect, placebos)

    regression = RegressionTables(
        errors=tested.name,
        description=f"{tested.description}; {main.fitted_by}",
        names=main.names,
        main=Stacked([tested.effect, _among(main.tests, slice(1, None))]),
        alpha=study.options.alpha,
        grid=grid,
        outcomes=outcomes,
        by_event_time=by_event_time,
        by_cohort=by_cohort,
        donor_weights=tables.weights(panel),
        paths=panel.irregular or tables.paths(panel, main.effect, main.residual),
        terms=tested.terms,
        resampling=draws or Resampling(),
    )
    bacon, signs = _decompositions(model, main)
    return Fit(
        result=TwfeResult,
        method="TWFE",
        title="Two-way fixed effects",
        study=study,
        used=panel,
        grid=grid,
        tables=regression,
        facts=sign_facts(panel, signs),
        notes=regression_notes(
            whole, main.collinear, tested.notes + trend_notes(model, main.within)
        ),
        estimand=_estimand(panel),
        needed_until=None if isinstance(grid, str) else grid.next_periods,
        influence=tested.influence,
        event_influence=regression.event_influence,
        extras={"_bacon": bacon, "_negative_weights": signs},
    )


def _decompositions(model: Regression, main: Coefficients) -> tuple[OnDemand[Answer], Answer]:
    """Set up Goodman-Bacon's decomposition, and count the negative weights."""
    panel, n_columns = model.panel, main.x.shape[1]
    if panel.names.interactions or n_columns > 1 + main.covariates.sum():
        reason = (
            "The regression has several columns for the treatment, from an interaction or from "
            "window=, so there is no one coefficient to decompose. Leave those out."
        )
        return OnDemand(partial(str, reason)), reason
    d = main.within[:, 0]
    if n_columns > 1:  # the first column of X inv(X'WX) is d over its weighted sum of squares
        hat = model.hat(main.within)[:, 0]
        d = hat / (model.absorber.weight @ hat**2)

    def bacon() -> Answer:
        y = model.absorber.residuals(panel.y[:, None])[:, 0]
        return decomposition.bacon(panel, d, y, has_covariates=n_columns > 1)

    return OnDemand(bacon), decomposition.negative_weights(panel, d)


def _by_standard_errors(
    study: Study, grid: Grid | str, model: Regression, main: Coefficients
) -> Tested:
    """Keep the regression's own tests."""
    errors = {
        "cluster": f"clustered by {model.panel.clusters.name} (CRV1)",
        "driscoll-kraay": f"Driscoll-Kraay, {count(model.lags or 0, 'lag')}",
    }.get(model.vcov, _LABELS[model.vcov])
    influence = None
    if study.subgroup:
        influence = model.influence(main.within, main.residual, main.tests.se[0], study.subgroup)
    return Tested(
        name=_LABELS[model.vcov],
        description=f"standard errors: {errors}; t({main.tests.df:,.0f})",
        effect=_among(main.tests, slice(1)),
        notes=error_notes(study.panel, grid, model, main.within, main.names),
        influence=influence,
    )


def _by_placebos(
    study: Study, model: Regression, main: Coefficients, placebos: RegressionPlacebos
) -> Tested:
    """Test the treatment by placebos. The covariates keep their clustered errors."""
    terms = placebos.terms(model.hat(main.within)[:, 0])
    errors, description = Errors.of([terms], placebos.deal), describe(placebos.deal)
    if len(main.names) > 1:
        description += f"; covariates clustered by {model.panel.clusters.name}"
    alpha, reps = study.options.alpha, placebos.resampling.reps
    return Tested(
        name="placebo",
        description=description,
        effect=errors.tests(main.tests.estimate[:1]),
        notes=placebo_notes(model.panel, placebos.residuals, errors, alpha, reps),
        terms=terms if study.subgroup else None,
    )


def _among(tests: Student, which: slice) -> Student:
    return Student(tests.estimate[which], tests.se[which], tests.df)


def _regress(model: Regression, backend: str, last_event: float) -> Coefficients:
    """Fit the main regression, without the columns that are collinear."""
    panel = model.panel
    x, names, is_effect = _regressors(panel, last_event)
    within = model.absorber.residuals(np.column_stack([x, panel.y]))
    keep = independent_columns(within[:, :-1], x, panel.weight)
    is_listed = np.arange(len(keep)) < len(names)
    if not keep[0 if panel.names.treatment_alone else is_effect & is_listed].any():
        raise _absorbed(panel)

    x, x_within, y_within = x[:, keep], within[:, :-1][:, keep], within[:, -1]
    if backends.can_fit(backend, model):
        fit, fitted_by = backends.fit_with(backend, model, x), f"fitted by {backend}"
    else:
        fit, fitted_by = model.fit(x_within, y_within), "fitted by least squares on demeaned data"
    listed, effects = is_listed[keep], is_effect[keep]
    return Coefficients(
        names=names[keep[is_listed]],
        tests=Student(fit.estimate[listed], fit.se[listed], fit.df),
        collinear=names[~keep[is_listed]],
        fitted_by=fitted_by,
        x=x,
        within=x_within,
        covariates=keep[is_listed & ~is_effect],
        effect=x[:, effects] @ fit.estimate[effects],
        residual=y_within - x_within @ fit.estimate,
    )


def _on_dummies(
    study: Study,
    grid: Grid | str,
    model: Regression,
    main: Coefficients,
    effect: Tests,
    placebos: RegressionPlacebos | None,
) -> tuple[OnDemand[Dummies | str], OnDemand[Dummies | str]]:
    """Set up the regressions by event time and by cohort, which run when they are asked for."""
    if isinstance(grid, str):
        return OnDemand(partial(str, grid)), OnDemand(partial(str, grid))
    whole, every_row = study.panel, model
    if whole is not model.panel:
        every_row = replace(model, panel=whole, absorber=Absorber(whole))
    covariates, draws = whole.x[:, main.covariates], placebos.resampling if placebos else None
    by_event_time = partial(tables.event_study, every_row, covariates, grid, draws, study.subgroup)
    if len(grid.cohorts) > 1:
        by_cohort = partial(tables.cohorts, model, main.x[:, 1:], main.x[:, 0], placebos)
        return OnDemand(by_event_time), OnDemand(by_cohort)
    only = Dummies(grid.cohorts, effect, None)
    return OnDemand(by_event_time), OnDemand(lambda: only)


def _samples(study: Study) -> tuple[Panel, Panel]:
    """Return the rows of the event study, and those of the main regression.

    The main regression leaves out the rows that may anticipate the treatment.
    """
    panel, anticipation = study.panel, study.options.anticipation
    if study.options.by is not None and panel.names.interactions:
        raise SynthdidError(
            f"The treatment is interacted ({listing(panel.names.interactions, 2)}), so a subgroup "
            "has no one effect. Leave out by=, or the interaction."
        )
    panel = drop_singletons(without_late_responses(panel, anticipation))
    # The outcome may be a view of the user's frame, which could change before it is used again.
    panel = replace(panel, y=panel.y.copy(), treated=panel.treated.copy())
    if not anticipation and np.isinf(study.options.span[1]):
        return panel, panel
    event = tables.event_times(panel)
    panel = replace(panel, extra=panel.extra | {EVENT_TIME: event.astype(float)})
    if not anticipation:
        return panel, panel
    anticipating = (event >= -anticipation) & (event < 0)
    finding = (
        f"The coefficient leaves out the {count(panel.n_rows(anticipating), 'row')} that may "
        f"anticipate the treatment. The event study has them, from event time {-1 - anticipation}."
    )
    main = drop_singletons(panel.noting(info("anticipating_rows", finding)).keep(~anticipating))
    return replace(panel, notes=main.notes), main


def _check_sample(panel: Panel, vcov: str, backend: str) -> None:
    if vcov == "cluster" and len(panel.clusters) < 2:
        raise SynthdidError(f"Clustered errors need more than one {panel.clusters.name}.")
    if backend == "linearmodels" and panel.shape == "repeated cross-sections":
        raise SynthdidError(
            "linearmodels needs one row for each unit and period. Use backend='pyfixest', or "
            "average the rows first."
        )


def _regressors(panel: Panel, last_event: float) -> tuple[Floats, pd.Index, Bools]:
    """Return the columns and their names, and mark those that hold the treatment.

    After `last_event` the treatment has columns of its own, which come last and have no names.
    """
    x, names = panel.x, list(panel.names.covariates)
    marks = [name in panel.names.interactions for name in names]
    if panel.names.treatment_alone:
        x = np.column_stack([panel.treated, x])
        names, marks = [panel.names.treatment, *names], [True, *marks]
    is_effect = np.array(marks)
    if np.isfinite(last_event) and (later := panel.extra[EVENT_TIME] > last_event).any():
        binned = np.where(later[:, None], x[:, is_effect], 0.0)
        x = np.column_stack([np.where(later[:, None] & is_effect, 0.0, x), binned])
        is_effect = np.append(is_effect, np.ones(binned.shape[1], bool))
    return x, pd.Index(names), is_effect


def _grid(study: Study) -> tuple[Grid | str, Floats]:
    """Return the cells that have rows and their mean outcomes, or why there are no such cells."""
    panel, n = study.panel, study.panel.n_periods
    if panel.names.interactions:
        reason = (
            f"The treatment is interacted ({listing(panel.names.interactions, 2)}), so it has no "
            "one effect by event time or cohort. Fit it alone, or use by= for subgroups."
        )
        return panel.irregular or reason, np.empty(0)
    if panel.irregular:
        return panel.irregular, np.average(
            panel.y, None, panel.weight * panel.treated, keepdims=True
        )
    cell = panel.start[panel.unit] * n + panel.time
    sizes = np.bincount(cell, panel.weight, n * (n + 1)).reshape(-1, n)[panel.cohorts]
    return study.grid(sizes.astype(float), sizes > 0), panel.cohort_means()[panel.cohorts]


def _absorbed(panel: Panel) -> SynthdidError:
    problem = f"The fixed effects absorb {panel.names.treatment!r}"
    if panel.further_effects and np.ptp(panel.start):
        return SynthdidError(
            f"{problem}: it does not vary once {listing(panel.further_effects)} is held fixed. "
            "Leave out the effect that is at the level of the treatment."
        )
    return SynthdidError(
        f"{problem}: all units are treated in the same periods. Add units that adopt later or "
        "never."
    )


def _estimand(panel: Panel) -> str:
    if panel.names.interactions:
        return "the treatment's effect as it varies with other variables"
    if len(panel.cohorts) == 1 and not panel.irregular:
        return "the average effect on the treated"
    return "a variance-weighted average of effects, some perhaps with negative weights"
