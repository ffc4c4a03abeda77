"""Results with categories and trends depend on neither labels nor the coding of time."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from plain_design import markets
from support import ESTIMATORS, assert_same, noted, simulate

import synthdid_py as sd

METHODS = ESTIMATORS | {  # without an intercept, these see the levels too
    "plain sc": (sd.sc, {}),
    "plain gmmsc": (sd.gmmsc, {}),
    "optimized sdid": (sd.sdid, {"adjust": "optimized", "inference": "none"}),
}
TERMS = [
    "C(region):time",
    "C(region) * time + x",
    "C(alone):time",
    "C(rare) + x",
    "C(race):(time + I(time^2))",
    "z:C(time)",
    "z:time",
]
MONTHS = pd.period_range("2019-09", periods=8, freq="M")
CODINGS = [
    np.arange(2001, 2009),
    np.arange(8) * 5,
    MONTHS,
    MONTHS.to_timestamp(),
    MONTHS.strftime("%B %Y"),
    np.array([201949, 201950, 201951, 201952, 202001, 202002, 202003, 202004]),
    (MONTHS.year + MONTHS.month / 100).to_numpy(),
    MONTHS.strftime("%Y%m").astype(int),
    pd.date_range("2020-02-20", periods=8, freq="7D"),
]


@cache
def sample(shape):
    data, rng = (
        simulate(shape, donors=9, size=12 if shape == "micro" else 30),
        np.random.default_rng(0),
    )
    data["region"] = data["state"] % 3
    data["alone"] = data["region"].mask(data["state"] < 2, 3)
    data["rare"] = np.where((data["state"] == 0) & (data["x"] > 0.5), 3, data.index % 3)
    data["race"], data["z"] = data["unit"] // 2 % 3, rng.normal(size=500)[data["unit"]]
    data["y"] += 0.3 * (data["region"] + data["race"]) * data["time"] + data["rare"]
    return data


def outcome(name, term, data):
    """Return the fit, or None if it is refused."""
    estimator, options = METHODS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SynthdidWarning)
        try:
            return estimator(f"y ~ treat + {term} | unit + time", data, cluster="state", **options)
        except sd.SynthdidError:
            assert name == "drsc"  # which needs overlap in traits that are fixed over time
            return None


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(
    st.sampled_from(["micro", "cross"]),
    st.sampled_from(TERMS),
    st.permutations("abcd"),
    st.sampled_from(CODINGS),
)
def test_labels_and_the_coding_of_time_do_not_matter(name, shape, term, labels, coding):
    data = sample(shape)
    renamed = {c: np.array(labels)[data[c]] for c in ("region", "alone", "rare", "race")}
    recoded = data.assign(**renamed, time=coding[data["time"] - 1])
    fit, other = outcome(name, term, data), outcome(name, term, recoded)
    if fit is None:
        assert other is None
    elif name == "twfe":  # which may have no event study
        pd.testing.assert_series_equal(other.tidy().iloc[0], fit.tidy().iloc[0], rtol=1e-6)
    else:
        assert_same(other, fit, tolerance=1e-6)


@pytest.mark.parametrize("labels", ["abcd", "adcb", "dbca"])
@pytest.mark.parametrize("name", ["sdid", "sc", "gmmsc", "factor", "ascm"])
def test_the_treated_alone_in_a_region_get_the_donors_mean_trend(name, labels):
    data = simulate("aggregate", starts=(10,) * 3, donors=24, periods=14)
    region = np.where(data["state"] < 3, 0, 1 + data["state"] % 3)
    noise = 0.001 * np.random.default_rng(0).normal(size=len(data))
    data["y"] = np.array([0.2, -0.1, 0.2, 0.5])[region] * data["time"] + 2 * data["treat"] + noise
    data["region"] = np.array(list(labels))[region]
    formula = "y ~ treat + C(region):time | unit + time"
    with pytest.warns(sd.SynthdidWarning, match=r"'C\(region\):time' cannot be fitted"):
        fit = ESTIMATORS[name][0](formula, data, inference="none")
    assert fit.coef().iloc[0] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("method", ["dr", "reg", "ipw"])
def test_a_trait_times_time_is_the_trait_in_cross_sections(method):
    data = sample("cross")
    fit = sd.csdid("y ~ treat + x:time | unit + time", data, method=method)
    assert_same(fit, sd.csdid("y ~ treat + x | unit + time", data, method=method))
    assert noted(fit, "time is left out of x:time")


def test_a_covariate_that_the_donors_cannot_fit_is_not_dropped_quietly():
    data = simulate("aggregate").eval("own = x * (state < 2)")
    fit = sd.sdid("y ~ treat + own | unit + time", data)
    assert noted(fit, "'own' cannot be fitted", "not adjusted")
    assert_same(fit, sd.sdid("y ~ treat | unit + time", data))


@pytest.mark.parametrize("coding", CODINGS)
def test_unit_trends_do_not_depend_on_the_coding_of_time(coding):
    data, formula = sample("micro"), "y ~ treat | unit[time, I(time^2)] + time"
    fit = sd.twfe(formula, data.assign(time=coding[data["time"] - 1]))
    pd.testing.assert_frame_equal(fit.tidy(), sd.twfe(formula, data).tidy(), rtol=1e-7)
    assert noted(fit, "runs from 1") == (coding[-1] not in (2008, 35))


def test_a_design_does_not_depend_on_the_base_category():
    data = markets(12)
    region = pd.factorize(data["unit"])[0] % 3
    plans = [
        sd.design("y ~ C(region) | unit + time", data.assign(region=labels[region]), max_treated=3)
        for labels in (np.array(list("abc")), np.array(list("cab")))
    ]
    pd.testing.assert_frame_equal(*(plan.weights() for plan in plans), atol=1e-8)
