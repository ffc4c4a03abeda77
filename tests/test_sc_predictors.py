"""Synth's options in sc: the fitting window, given importances, transforms and balance."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import nnls
from support import FORMULA, assert_same, noted, reference_file, simulate

import synthdid_py as sd

DATA = simulate("aggregate", starts=(11,), donors=20, periods=13, seed=3)
DATA["x"] += 2.0 * (DATA["unit"] == 0)  # so that the predictors cannot all be matched
THREE = [("x", 1), ("x", 2), ("x", range(3, 9))]


def wide(column):
    return DATA.pivot(index="unit", columns="time", values=column)


def convex(points):
    return nnls(np.vstack([points[1:].T, np.full(len(points) - 1, 1e5)]), np.r_[points[0], 1e5])[0]


@pytest.mark.parametrize(
    "options", [{}, {"intercept": True}, {"predictors": THREE[:2], "v": [1, 2]}]
)
def test_fit_periods_equal_dropping_the_other_pre_periods(options):
    periods = [1, 2, 4, 5, 6, 8, 9]
    ours = sd.sc(FORMULA, DATA, fit_periods=periods, **options)
    by_hand = sd.sc(FORMULA, DATA[DATA["time"].isin([*periods, 11, 12, 13])], **options)
    for member in ("tidy", "weights", "placebos", "balance"):
        pd.testing.assert_frame_equal(getattr(ours, member)(), getattr(by_hand, member)())
    assert len(ours.counterfactual()) == 13


def test_fit_periods_steer_the_search_and_stop_at_each_onset():
    options = {"predictors": THREE, "inference": "none"}
    gaps = [
        sd.sc(FORMULA, DATA, fit_periods=periods, **options).counterfactual()["gap"] ** 2
        for periods in ([9, 10], None)
    ]
    assert gaps[0].loc[9:10].sum() < gaps[1].loc[9:10].sum()
    assert gaps[0].loc[:10].sum() > gaps[1].loc[:10].sum()

    data = simulate("aggregate", starts=(7, 10), donors=4, periods=12)
    fit = sd.sc(FORMULA, data, fit_periods=range(3, 10))
    assert fit.inference == "prediction"
    later = sd.sc(FORMULA, data[data["time"] >= 3], inference="prediction")
    np.testing.assert_allclose(fit.tidy(), later.tidy())


def test_a_given_importance_weights_the_standardized_predictors():
    v, x = np.array([5.0, 1.0, 0.2]), wide("x")
    values = np.column_stack([x[1], x[2], x.loc[:, 3:8].mean(axis=1)])
    fit = sd.sc(FORMULA, DATA, predictors=THREE, v=v)
    weights = convex(values / values.std(axis=0) * np.sqrt(v))
    np.testing.assert_allclose(fit.weights()["weight"], weights, atol=1e-6)

    table = fit.balance()
    np.testing.assert_allclose(table["importance"], v / v.sum())
    gaps = (values[0] - weights @ values[1:]) / values[1:].std(axis=0, ddof=1)
    np.testing.assert_allclose(table["std_gap"], gaps, atol=1e-6)
    assert_same(sd.sc(FORMULA, DATA, predictors=THREE, v=table["importance"][::-1]), fit)
    # A constant predictor is dropped, and takes its number with it.
    padded = sd.sc(FORMULA, DATA.assign(one=1), predictors=["one", *THREE], v=[9, *v])
    assert_same(padded, fit)


def test_transforms_equal_columns():
    data = DATA.assign(logged=np.log(DATA["w"]), ratio=DATA["x"] / DATA["w"])
    options = {"v": [1, 1], "inference": "none"}
    ours = sd.sc(FORMULA, data, predictors=["log(w)", ("x / w", [1, 2])], **options)
    assert_same(ours, sd.sc(FORMULA, data, predictors=["logged", ("ratio", [1, 2])], **options))
    assert list(ours.balance().index) == ["log(w)", "x / w (1, 2)"]
    lazy = pytest.importorskip("polars").from_pandas(data).lazy()
    with pytest.raises(sd.SynthdidError, match="Compute the column in your engine"):
        sd.sc(FORMULA, lazy, predictors=["log(w)"])


def test_without_predictors_the_balance_is_that_of_the_outcome():
    fit = sd.sc(FORMULA, DATA, intercept=True, inference="none")
    table, path = fit.balance(), fit.counterfactual().loc[:10]
    np.testing.assert_allclose(table[["treated", "synthetic"]], path.iloc[:, :2])
    np.testing.assert_allclose(table["donor_mean"], wide("y").loc[1:, :10].mean())


def test_a_predictor_that_the_search_gives_up_is_named():
    data = pd.read_csv(reference_file("prop99_predictors.csv"))
    data["treat"] = (data["state"] == "California") & (data["year"] >= 1989)
    predictors = ["lnincome", *(("cigsale", year) for year in (1975, 1980, 1988))]
    options = {"predictors": predictors, "inference": "none"}
    searched, given = (
        sd.sc("cigsale ~ treat | state + year", data, v=v, **options) for v in (None, [0, 1, 1, 1])
    )
    assert noted(searched, "collapsed", "lnincome by", "v=") and not noted(searched, "cigsale (")
    assert not noted(given, "collapsed")


def test_the_placebo_plot_can_leave_out_poor_fits():
    fit = sd.sc(FORMULA, DATA)
    squares = fit.placebos()["Pre RMSPE"] ** 2
    shown = (squares.iloc[1:] <= 1.5 * squares.iloc[0]).sum()
    every, some = (fit.plot_placebos(cutoff=cutoff).axes[0] for cutoff in (None, 1.5))
    assert 0 < shown < 20 and len(every.lines) - len(some.lines) == 20 - shown
    assert f"{shown} of 20 placebos" in some.texts[0].lines[0]
    with pytest.raises(sd.SynthdidError, match="leaves no placebo"):
        fit.plot_placebos(cutoff=1e-9)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"fit_periods": [10, 11]}, "1 to 10.*include 11"),
        ({"fit_periods": [3], "intercept": True}, "at least 2 periods"),
        ({"fit_periods": [3], "inference": "conformal"}, "fit_periods"),
        ({"fit_periods": [3], "solver": "synthdid"}, "no effect"),
        ({"v": [1]}, "without predictors="),
        ({"predictors": THREE, "v": [1, 2]}, "2 numbers, and predictors= 3"),
        ({"predictors": THREE, "v": [1, 2, -1]}, "zero or a positive"),
        ({"predictors": THREE, "v": [0, 0, 0]}, "zero for every"),
        ({"predictors": ["x", "w"], "v": {"x": 1}}, "lacks the predictor w"),
        ({"predictors": ["x"], "v": {"X": 1}}, "Did you mean 'x'"),
        ({"predictors": ["log(0 * w)"]}, "infinite for unit 0"),
        ({"predictors": ["log(ww)"]}, "ww"),
        ({"predictors": ["log(w"]}, "is no column"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.sc(FORMULA, DATA, **options)
