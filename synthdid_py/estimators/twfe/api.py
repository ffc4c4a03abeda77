"""The public function `twfe`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.build import build_panel
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.twfe import backends, tables
from synthdid_py.estimators.twfe.absorb import Absorber, drop_singletons
from synthdid_py.estimators.twfe.notes import regression_notes
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.options import check_alpha, check_choice, check_count, checked, refuse_unused
from synthdid_py.results.frames import OnDemand
from synthdid_py.results.result import Result
from synthdid_py.results.sample import Sample

_ALIASES = {"CRV1": "cluster", "HC1": "hetero", "DK": "driscoll-kraay"}
_LABELS = {
    "cluster": "clustered",
    "hetero": "robust",
    "iid": "iid",
    "driscoll-kraay": "Driscoll-Kraay",
}


@checked
def twfe(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    vcov: str = "cluster",
    backend: str = "pyfixest",
    lags: int | None = None,
    unbalanced: str = "keep",
) -> Result:
    """Regress the outcome on the treatment and covariates, with unit and time fixed effects.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. The treatment may switch off again,
        and be interacted, as in ``treat:C(group)``. Further effects and trends go after the bar, as
        in ``| unit[time] + time + region^time``.
    data : DataFrame or path
    cluster : str, optional
        The level at which treatment is assigned and errors are clustered. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    vcov : {"cluster", "hetero", "iid", "driscoll-kraay"}
        The standard errors. pyfixest's names "CRV1", "HC1" and "DK" work too. Driscoll-Kraay
        errors need ``backend="linearmodels"``.
    backend : {"pyfixest", "linearmodels"}
        The package that fits the regression. Clustered errors are the same in both.
    lags : int, optional
        The lags in Driscoll-Kraay errors. Default: Newey and West's ``4 (T / 100)^(2/9)``.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.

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
    check_alpha(alpha)
    check_choice("vcov", vcov, *_LABELS, *_ALIASES)
    check_choice("backend", backend, "pyfixest", "linearmodels")
    check_choice("unbalanced", unbalanced, "keep", "drop")
    vcov = _ALIASES.get(vcov, vcov)
    if vcov != "driscoll-kraay":
        refuse_unused("without vcov='driscoll-kraay'", lags=lags)
    elif backend != "linearmodels":
        raise SynthdidError("Driscoll-Kraay errors need backend='linearmodels'.")
    elif lags is not None:
        check_count("lags", lags, 0)

    panel = build_panel(formula, data, cluster, weights, absorbing=False)
    panel = drop_singletons(panel.balanced() if unbalanced == "drop" else panel)
    if vcov == "cluster" and len(panel.clusters) < 2:
        raise SynthdidError(f"Clustered errors need more than one {panel.clusters.name}.")
    if backend == "linearmodels" and panel.shape == "repeated cross-sections":
        raise SynthdidError(
            "linearmodels needs one row for each unit and period. Use backend='pyfixest', or "
            "average the rows first."
        )
    if vcov == "driscoll-kraay" and lags is None:
        lags = int(4 * (panel.n_periods / 100) ** (2 / 9))
    # The outcome may be a view of the user's frame, which could change before it is used again.
    panel = replace(panel, y=panel.y.copy(), treated=panel.treated.copy())
    model = Regression(panel, Absorber(panel), vcov, lags)

    x, names, is_effect = _regressors(panel)
    within = model.absorber.residuals(np.column_stack([x, panel.y]))
    keep = independent_columns(within[:, :-1], x, panel.weight)
    if not keep[0 if panel.names.treatment_alone else is_effect].any():
        raise _absorbed(panel)
    x, is_effect = x[:, keep], is_effect[keep]
    x_within, y_within = within[:, :-1][:, keep], within[:, -1]
    if backends.can_fit(backend, model):
        main, how = backends.fit_with(backend, model, x), f"fitted by {backend}"
    else:
        main, how = model.fit(x_within, y_within), "fitted by least squares on demeaned data"
    tidy = main.tidy(names[keep], alpha)

    event_study, cohorts = _by_time_and_cohort(model, x[:, ~is_effect], tidy, alpha)
    effect = x[:, is_effect] @ main.estimate[is_effect]
    residual = y_within - x_within @ main.estimate
    errors = {
        "cluster": f"clustered by {panel.clusters.name} (CRV1)",
        "driscoll-kraay": f"Driscoll-Kraay, {count(lags or 0, 'lag')}",
    }.get(vcov, _LABELS[vcov])
    return Result(
        method="TWFE",
        inference=_LABELS[vcov],
        alpha=alpha,
        notes=(*panel.notes, *regression_notes(panel, vcov, names[~keep])),
        sample=Sample.of(panel),
        _title="Two-way fixed effects",
        _facts={"Inference": f"standard errors: {errors}; t({main.df:,.0f}); {how}"},
        _tidy=tidy,
        _intervals=main,
        _event_study=event_study,
        _cohorts=cohorts,
        _weights=tables.weights(panel),
        _counterfactual=panel.irregular or tables.counterfactual(panel, effect, residual),
        _estimand=_estimand(panel),
    )


def _regressors(panel: Panel) -> tuple[Floats, pd.Index, Bools]:
    """Return the columns and their names, and mark those that hold the treatment."""
    x, names = panel.x, list(panel.names.covariates)
    is_effect = [name in panel.names.interactions for name in names]
    if panel.names.treatment_alone:
        x = np.column_stack([panel.treated, x])
        names, is_effect = [panel.names.treatment, *names], [True, *is_effect]
    return x, pd.Index(names), np.array(is_effect)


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


def _by_time_and_cohort(
    model: Regression, covariates: Floats, tidy: pd.DataFrame, alpha: float
) -> tuple[OnDemand | str, pd.DataFrame | OnDemand | str]:
    """Return the event study and the cohorts' effects, or the reason why there are none."""
    panel = model.panel
    if panel.irregular:
        return panel.irregular, panel.irregular
    if panel.names.interactions:
        reason = (
            f"The treatment is interacted ({listing(panel.names.interactions, 2)}), so it has no "
            "one effect by event time or cohort. Fit it alone, or each subgroup on its own."
        )
        return reason, reason
    event_study = OnDemand(partial(tables.event_study, model, covariates, alpha))
    if len(panel.cohorts) == 1:
        return event_study, tidy.iloc[:1].set_axis(panel.periods[panel.cohorts])
    return event_study, OnDemand(partial(tables.cohorts, model, covariates, alpha))


def _estimand(panel: Panel) -> str:
    if panel.names.interactions:
        return "the treatment's effect as it varies with other variables"
    if len(panel.cohorts) == 1 and not panel.irregular:
        return "the average effect on the treated"
    return "a variance-weighted average of effects, some perhaps with negative weights"
