"""Have pyfixest or linearmodels fit the main regression."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.absorb import MOST_ITERATIONS, TOLERANCE
from synthdid_py.estimators.twfe.regression import Regression
from synthdid_py.inference.tests import Student


def can_fit(backend: str, model: Regression) -> bool:
    """Say whether a backend takes the fixed effects: neither has slopes, and one has only two."""
    if model.absorber.has_slopes:
        return False
    return backend == "pyfixest" or not model.panel.effects


def fit_with(backend: str, model: Regression, x: Floats) -> Student:
    """Regress the outcome on the independent columns `x` and the fixed effects."""
    panel, names = model.panel, [f"x{j}" for j in range(x.shape[1])]
    model.df_resid(len(names))  # refuses more parameters than rows
    # The backends' tolerances are absolute, so they get standardized variables.
    y_scale, x_scale = panel.y.std() or 1.0, x.std(axis=0)
    frame = pd.DataFrame((x - x.mean(axis=0)) / x_scale, columns=names).assign(
        y=(panel.y - panel.y.mean()) / y_scale,
        cluster=model.cluster,
        weight=model.absorber.weight,
        **{f"effect{j}": effect.level for j, effect in enumerate(model.absorber.effects)},
    )
    solve = _pyfixest if backend == "pyfixest" else _linearmodels
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        warnings.simplefilter("ignore", DeprecationWarning)  # the backends' own, not the user's
        estimate, variance = solve(model, frame, names)
    scale = y_scale / x_scale
    return Student(estimate * scale, np.sqrt(variance.clip(0)) * scale, model.df_t(len(names)))


def _pyfixest(model: Regression, frame: pd.DataFrame, names: list[str]) -> tuple[Floats, Floats]:
    import pyfixest as pf

    effects = [name for name in frame if name.startswith("effect")]
    fit = pf.feols(
        f"y ~ {' + '.join(names)} | {' + '.join(effects)}",
        frame,
        vcov={"CRV1": "cluster"} if model.vcov == "cluster" else model.vcov,
        weights="weight" if model.panel.names.weights else None,
        demeaner=pf.MapDemeaner(fixef_tol=TOLERANCE, fixef_maxiter=MOST_ITERATIONS),
        collin_tol=1e-14,
        copy_data=False,
    )
    return fit.coef()[names].to_numpy(), fit.se()[names].to_numpy() ** 2


def _linearmodels(
    model: Regression, frame: pd.DataFrame, names: list[str]
) -> tuple[Floats, Floats]:
    from linearmodels import PanelOLS

    frame = frame.set_index(["effect0", "effect1"]).sort_index()
    regression = PanelOLS(
        frame["y"], frame[names], weights=frame["weight"], entity_effects=True, time_effects=True
    )
    if model.vcov != "cluster":
        kind = {"iid": "unadjusted", "hetero": "robust"}.get(model.vcov, "kernel")
        options: dict[str, Any] = {"bandwidth": model.lags} if kind == "kernel" else {}
        fit = regression.fit(cov_type=kind, **options)
        return fit.params.to_numpy(), np.diag(fit.cov)
    fit = regression.fit(
        cov_type="clustered",
        clusters=frame["cluster"],
        debiased=False,
        auto_df=False,
        count_effects=False,
    )
    # The small-sample factor of pyfixest and Stata's reghdfe, which do not count the unit
    # effects because they are nested in the clusters.
    n, g = len(frame), len(model.panel.clusters)
    factor = g / (g - 1) * (n - 1) / model.df_resid(len(names))
    return fit.params.to_numpy(), np.diag(fit.cov) * factor
