"""The public function `twfe`."""

from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.core.controls import onsets
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Options, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import OptionError, SynthdidError, count, listing
from synthdid_py.estimators.twfe import backends, tables
from synthdid_py.estimators.twfe.absorb import Absorber, drop_singletons
from synthdid_py.estimators.twfe.notes import regression_notes
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.estimators.twfe.tables import Dummies, RegressionTables
from synthdid_py.inference.tests import Student
from synthdid_py.notes import info
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.frames import OnDemand
from synthdid_py.results.result import Result

_ALIASES = {"CRV1": "cluster", "HC1": "hetero", "DK": "driscoll-kraay"}
_LABELS = {
    "cluster": "clustered",
    "hetero": "robust",
    "iid": "iid",
    "driscoll-kraay": "Driscoll-Kraay",
}
EVENT_TIME = "event time"  # its name in `Panel.extra`
INFERENCES = ("auto", *_LABELS, *_ALIASES)


@estimator
def twfe(
    formula: str,
    data: Any,
    *,
    inference: str = "auto",
    vcov: str = "cluster",
    backend: str = "pyfixest",
    lags: int | None = None,
    **shared: Unpack[Shared],
) -> Result:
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
    inference : {"auto", "cluster", "hetero", "iid", "driscoll-kraay"}
        The standard errors; "auto" leaves them to `vcov`. Driscoll-Kraay errors need
        ``backend="linearmodels"``.
    vcov : {"cluster", "hetero", "iid", "driscoll-kraay"}
        The same option under pyfixest's name. Its values "CRV1", "HC1" and "DK" work too.
    backend : {"pyfixest", "linearmodels"}
        The package that fits the regression. Clustered errors are the same in both.
    lags : int, optional
        The lags in Driscoll-Kraay errors. Default: Newey and West's ``4 (T / 100)^(2/9)``.

    Returns
    -------
    Result
        Its event study and cohort effects are two more regressions, run when first asked for.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict()
    {'treat': -0.072}
    """
    options = Options(**shared)
    check_choice("inference", inference, *INFERENCES)
    check_choice("vcov", vcov, *_LABELS, *_ALIASES)
    check_choice("backend", backend, "pyfixest", "linearmodels")
    vcov = _ALIASES.get(vcov, vcov)
    if inference != "auto":
        if vcov not in ("cluster", _ALIASES.get(inference, inference)):
            raise OptionError(f"{inference=} and {vcov=} name different errors. Give one of them.")
        vcov = _ALIASES.get(inference, inference)
    if vcov != "driscoll-kraay":
        refuse_unused("without vcov='driscoll-kraay'", lags=lags)
    elif backend != "linearmodels":
        raise SynthdidError("Driscoll-Kraay errors need backend='linearmodels'.")
    elif lags is not None:
        check_count("lags", lags, 0)

    study = read_study(formula, data, options, Needs("twfe", compares="rows", reads="rows"))
    return estimate(study, partial(_fit, vcov=vcov, backend=backend, lags=lags))


def _fit(study: Study, vcov: str, backend: str, lags: int | None) -> Fit[Result]:
    """Run the main regression, and set up the other two."""
    options = study.options
    whole, panel = _samples(study)
    study = replace(study, panel=whole)
    _check_sample(panel, vcov, backend)
    if vcov == "driscoll-kraay" and lags is None:
        lags = int(4 * (panel.n_periods / 100) ** (2 / 9))
    model = Regression(panel, Absorber(panel), vcov, lags)

    x, names, is_effect = _regressors(panel, options.span[1])
    within = model.absorber.residuals(np.column_stack([x, panel.y]))
    keep = independent_columns(within[:, :-1], x, panel.weight)
    is_listed = np.arange(len(keep)) < len(names)
    if not keep[0 if panel.names.treatment_alone else is_effect & is_listed].any():
        raise _absorbed(panel)
    is_covariate = keep[is_listed] & ~is_effect[is_listed]
    x, is_effect = x[:, keep], is_effect[keep]
    x_within, y_within = within[:, :-1][:, keep], within[:, -1]
    if backends.can_fit(backend, model):
        fitted, how = backends.fit_with(backend, model, x), f"fitted by {backend}"
    else:
        fitted, how = model.fit(x_within, y_within), "fitted by least squares on demeaned data"
    listed = is_listed[keep]
    main = Student(fitted.estimate[listed], fitted.se[listed], fitted.df)
    residual = y_within - x_within @ fitted.estimate

    grid, outcomes = _grid(study)
    if isinstance(grid, str) or study.subgroup:  # a subgroup reports its overall effect alone
        reason = grid if isinstance(grid, str) else ""
        by_event_time = by_cohort = OnDemand[Dummies | str](partial(str, reason))
    else:
        every_row = model if whole is panel else Regression(whole, Absorber(whole), vcov, lags)
        covariates = whole.x[:, is_covariate[1:]]
        by_event_time = OnDemand(partial(tables.event_study, every_row, covariates, grid))
        by_cohort = OnDemand(partial(tables.cohorts, model, x[:, 1:], x[:, 0]))
        if len(grid.cohorts) == 1:
            lone = Dummies(
                grid.cohorts, main.estimate[:1], main.se[:1, None] ** 2, model.df_t(len(listed))
            )
            by_cohort = OnDemand(lambda: lone)

    errors = {
        "cluster": f"clustered by {panel.clusters.name} (CRV1)",
        "driscoll-kraay": f"Driscoll-Kraay, {count(lags or 0, 'lag')}",
    }.get(vcov, _LABELS[vcov])
    effect = x[:, is_effect] @ fitted.estimate[is_effect]
    regression = RegressionTables(
        errors=_LABELS[vcov],
        description=f"standard errors: {errors}; t({main.df:,.0f}); {how}",
        names=names[keep[is_listed]],
        main=main,
        alpha=options.alpha,
        grid=grid,
        outcomes=outcomes,
        by_event_time=by_event_time,
        by_cohort=by_cohort,
        donor_weights=tables.weights(panel),
        path=panel.irregular or tables.counterfactual(panel, effect, residual),
    )
    influence = None
    if study.subgroup:
        influence = model.influence(x_within, residual, main.se[0], study.subgroup)
    return Fit(
        result=Result,
        method="TWFE",
        title="Two-way fixed effects",
        study=study,
        used=panel,
        grid=grid,
        tables=regression,
        notes=regression_notes(whole, vcov, names[~keep[is_listed]]),
        estimand=_estimand(panel),
        needed_until=None if isinstance(grid, str) else np.indices(grid.known.shape)[1] + 1,
        influence=influence,
    )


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
    if anticipation:
        late = panel.never_treated[panel.unit] & (
            panel.time >= onsets(panel, anticipation)[panel.unit]
        )
        cause = (
            f"of controls that adopt just after the sample and, with {anticipation=}, may respond"
        )
        panel = panel.drop(late, cause)
    panel = drop_singletons(panel)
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
