"""Small seeded data sets, the reference data, and comparisons of whole results."""

import inspect
import json
import os
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import synthdid_py as sd
from synthdid_py.estimators.spt.analysis import Analysis

FORMULA = "y ~ treat | unit + time"
REFERENCE = Path(
    os.environ.get("SYNTHDID_REFERENCE_DATA", Path(__file__).parents[2] / "shared" / "data")
)


def reference_file(name):
    if not (REFERENCE / name).exists():
        pytest.skip(f"no reference data in {REFERENCE}")
    return REFERENCE / name


@cache
def reference(key):
    return json.loads(reference_file("reference.json").read_text())[key]


def prop99():
    return pd.read_csv(reference_file("prop99.csv"), sep=";")


def mpdta():
    data = pd.read_csv(reference_file("mpdta.csv")).rename(columns={"first.treat": "first"})
    return data.assign(state=data["countyreal"] // 1000)


def simulate(shape="micro", starts=(7, 7), donors=20, periods=8, size=6, seed=0, effect=1.0):
    """Times run 1, 2, ...; cluster k adopts in `starts[k]`. Trends are parallel up to a factor.

    `shape` is 'micro' (pass cluster='state'), 'cross' or 'aggregate'.
    """
    rng = np.random.default_rng(seed)
    k, size = len(starts) + donors, 1 if shape == "aggregate" else size
    state, member, time = (a.ravel() for a in np.indices((k, size, periods)))
    unit = state * size + member if shape == "micro" else state
    first = np.r_[starts, np.full(donors, np.nan)][state]
    loading = np.r_[np.zeros(len(starts)), rng.normal(size=donors)]
    x = rng.normal(size=len(state))
    treat = (time + 1 >= first).astype(int)
    y = rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=periods)[time]
    y += 0.3 * loading[state] * rng.normal(size=periods)[time] + 0.3 * x + effect * treat
    y += 0.3 * rng.normal(size=len(y))
    w = (
        rng.uniform(0.5, 2, unit.max() + 1)[unit]
        if shape != "cross"
        else rng.uniform(0.5, 2, len(y))
    )
    columns = {"y": y, "treat": treat, "first": first, "x": x, "w": w}
    return pd.DataFrame({"unit": unit, "state": state, "time": time + 1, **columns})


def spt_analysis(formula, data, **options):
    """Set `spt` up without reporting every estimand, for tests that repeat it many times."""
    stop_early = {"_bound": lambda model, *_: model, "estimate": lambda study, fit: fit(study)}
    with mock.patch.multiple("synthdid_py.estimators.spt.api", **stop_early):
        return Analysis(inspect.unwrap(sd.spt)(formula, data, **options))


def numbers(fit):
    """Return a fit's reported numbers: those in the outcome's units, and those free of units."""
    tables = pd.concat([fit.tidy().iloc[:1], fit.event_study(), fit.cohorts()], ignore_index=True)
    free = ["t value", "Pr(>|t|)"]
    scaled = tables.select_dtypes("number").drop(columns=free).to_numpy().ravel()
    gaps = fit.counterfactual().filter(like="gap").to_numpy().ravel()
    weights = np.sort(fit.weights().select_dtypes("number").to_numpy(float), axis=0).ravel()
    return np.r_[scaled, gaps], np.r_[tables[free].to_numpy().ravel(), weights]


def assert_same(fit, expected, scale=1.0, tolerance=1e-7):
    for ours, theirs, factor in zip(numbers(fit), numbers(expected), (scale, 1.0), strict=True):
        np.testing.assert_allclose(ours / factor, theirs, rtol=tolerance, atol=tolerance)


def noted(fit, *words):
    """Say whether one note holds all the words."""
    return any(all(word in note for word in words) for note in fit.notes)


REGRESSIONS = ("twfe", "imputation")  # they take every row, and further fixed effects
# Every estimator, with options that make it quick. `test_cases.py` runs them all.
ESTIMATORS = {
    "twfe": (sd.twfe, {}),
    "drsc": (sd.drsc, {"ridge": 1.0, "folds": 1, "reps": 59}),
    "spt": (sd.spt, {"reps": 59}),
    "csdid": (sd.csdid, {}),
    "sdid": (sd.sdid, {}),
    "sc": (sd.sc, {"intercept": True}),
    "gmmsc": (sd.gmmsc, {"intercept": True}),
    "factor": (sd.factor, {}),
    "imputation": (sd.imputation, {}),
    "ascm": (sd.ascm, {"intercept": True}),
}
