"""ascm against augsynth's numbers, and against an outcome model that is refitted for each fold."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import nnls
from support import FORMULA, noted, reference, reference_file

import synthdid_py as sd

PRE = 14


def table(units=9, seed=0):
    """Two factors and noise. The first unit lies somewhat outside the others."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(units, 2))
    loadings[0] = 1.1 * loadings.max(axis=0)
    y = loadings @ rng.normal(size=(2, PRE + 4)) + rng.normal(size=(units, 1))
    return y + 0.4 * rng.normal(size=y.shape), loadings[:, 0] + 0.3 * rng.normal(size=units)


def frame(y, z=0.0, starts=(PRE,)):
    unit, time = (index.ravel() for index in np.indices(y.shape))
    first = np.r_[starts, np.full(len(y) - len(starts), np.inf)][unit]
    columns = {"y": y.ravel(), "z": (z + np.zeros(len(y)))[unit], "treat": time >= first}
    return pd.DataFrame({"unit": unit, "time": time, **columns})


def literal(y, periods, penalty, intercept=False, traits=None):
    """Return the gaps of synthetic control, less the bias by a ridge regression."""
    if intercept:
        y = y - y[:, periods].mean(axis=1, keepdims=True)
    x = y[:, periods] if traits is None else np.column_stack([y[:, periods], traits])
    x = x - x[1:].mean(axis=0)
    weights = nnls(np.vstack([x[1:].T, np.full(len(x) - 1, 1e5)]), np.r_[x[0], 1e5])[0]
    later = y[1:] - y[1:].mean(axis=0)
    slopes = np.linalg.solve(x[1:].T @ x[1:] + penalty * np.eye(x.shape[1]), x[1:].T @ later)
    return y[0] - weights @ y[1:] - (x[0] - weights @ x[1:]) @ slopes


def test_kansas_as_in_augsynth():
    expected, data = reference("ascm_kansas"), pd.read_csv(reference_file("kansas.csv"))
    formula = "lngdpcapita ~ treated | state + year_qtr"
    fit = sd.ascm(formula, data)
    assert fit.extrapolation()["Penalty"].item() == pytest.approx(expected["penalty"], abs=1e-7)
    plain, att = expected["att_without_ridge"], expected["att"]
    np.testing.assert_allclose(fit.bias().iloc[0], [plain, att, plain - att], atol=1e-6)
    given = sd.ascm(formula, data, penalty=expected["penalty"], inference="none")
    assert [fit.coef().item(), given.coef().item()] == pytest.approx([att] * 2, abs=1e-6)


@pytest.mark.parametrize("units", [9, 25])
@pytest.mark.parametrize("intercept, balanced", [(False, False), (True, False), (True, True)])
def test_against_a_ridge_regression_for_each_fold(units, intercept, balanced):
    y, z = table(units)
    options = {"intercept": intercept, "predictors": ["z"] if balanced else None}
    fit, pre = sd.ascm(FORMULA, frame(y, z), inference="none", **options), np.arange(PRE)
    net = y[1:, pre] - y[1:, pre].mean(axis=0)
    net = net - intercept * net.mean(axis=1, keepdims=True)
    traits = z * net.std(ddof=1) / z[1:].std(ddof=1) if balanced else None

    search = fit.cross_validation()
    for penalty, row in search.iloc[[0, 4, 9]].iterrows():
        errors = [
            literal(y, np.delete(pre, t), penalty, intercept, traits)[t] ** 2 for t in pre[:-1]
        ]
        expected = np.mean(errors), np.std(errors, ddof=1) / np.sqrt(PRE - 1)
        assert (row["MSE"], row["Std. Error"]) == pytest.approx(expected, rel=1e-6)
    best = search.loc[search["MSE"].idxmin()]
    penalty = search.index[search["MSE"] <= best["MSE"] + best["Std. Error"]].max()
    assert list(search.index[search["Chosen"]]) == [penalty]
    gaps = literal(y, pre, penalty, intercept, traits)
    np.testing.assert_allclose(fit.counterfactual()["gap"], gaps, atol=1e-6)


def test_the_penalty_runs_from_synthetic_control_to_an_exact_fit():
    y, z = table(25)
    data, options = frame(y, z), {"inference": "none"}
    plain = sd.sc(FORMULA, data, **options)
    stiff, loose = (sd.ascm(FORMULA, data, penalty=value, **options) for value in (1e12, 1e-9))
    np.testing.assert_allclose(stiff.weights(), plain.weights(), atol=1e-8)
    np.testing.assert_allclose(loose.counterfactual()["gap"][:PRE], 0, atol=1e-7)
    np.testing.assert_allclose(loose.bias(True)["SC"], plain.event_study()["Estimate"])

    weights, row = loose.weights()["weight"], loose.extrapolation().iloc[0]
    assert row["Negative weights"] == (weights < 0).sum()
    assert row["Their sum"] == pytest.approx(weights.clip(upper=0).sum())
    assert row["Distance from SC"] == pytest.approx(
        np.linalg.norm(weights - plain.weights()["weight"])
    )
    assert "extrapolate far" in sd.etable(loose) and not noted(stiff, "extrapolates")
    matched = sd.ascm(FORMULA, data, penalty=1e-9, predictors=["z"], **options).balance()
    assert matched.loc["z", "synthetic"] == pytest.approx(z[0])


def test_a_penalty_that_rounding_would_swallow():
    y = table(25)[0]
    fit = sd.ascm(FORMULA, frame(1e9 * y), penalty=1, intercept=True, inference="none")
    gaps = literal(y, np.arange(PRE), 1e-7, intercept=True)
    np.testing.assert_allclose(fit.counterfactual()["gap"] / 1e9, gaps, atol=1e-4)


def test_cohorts_are_pooled_and_fitted_one_by_one():
    y, _ = table(14)
    fit = sd.ascm(FORMULA, frame(y, starts=(PRE, PRE, PRE - 3)), inference="none")
    for cohort, own in ((PRE, y[:2].mean(axis=0)), (PRE - 3, y[2])):
        penalty = fit.extrapolation().loc[cohort, "Penalty"]
        gaps = literal(np.vstack([own, y[3:]]), np.arange(cohort), penalty)
        np.testing.assert_allclose(fit.counterfactual().loc[cohort, "gap"], gaps, atol=1e-6)


@pytest.mark.parametrize("units", [21, 9])
def test_a_lone_stand_in_is_cross_validated_like_the_treated(units):
    y = table(units)[0]
    fit = sd.ascm(FORMULA, frame(y))
    fits = [
        sd.ascm(FORMULA, frame(np.roll(y[1:], -j, 0)), inference="none") for j in range(units - 1)
    ]
    own, *theirs = (
        np.sqrt(f.cross_validation().query("Chosen")["MSE"].item()) for f in [fit, *fits]
    )
    effects = np.array([f.coef().item() for f in fits])
    if fit.inference == "placebo":
        reach = np.abs(effects * own / theirs).max()
        assert np.ptp(fit.confint().to_numpy()) / 2 == pytest.approx(reach, rel=1e-6)
    else:
        floor = np.median(theirs) / 4
        errors = effects * np.hypot(own, floor) / np.hypot(theirs, floor)
        assert fit.se().item() == pytest.approx(np.sqrt(np.mean(errors**2)))
        reach = max(stats.t.isf(0.025, 3.5) * fit.se().item(), np.abs(errors).max())
        assert np.ptp(fit.confint().to_numpy()) / 2 == pytest.approx(reach)


def test_conformal_tests_keep_the_penalty():
    y = table(21)[0]
    penalty = sd.ascm(FORMULA, frame(y), inference="none").extrapolation()["Penalty"].item()
    residuals = np.abs(literal(y, np.arange(PRE + 1), penalty)[: PRE + 1])
    conformal = sd.ascm(FORMULA, frame(y), inference="conformal", alpha=0.2, window=(None, 0))
    assert conformal.pvalue().item() == pytest.approx((residuals >= residuals[-1]).mean())


@pytest.mark.parametrize("inference", ["prediction", "ttest", "end_of_sample", "conformal_average"])
def test_an_effect_moves_every_kind_of_interval_by_its_size(inference):
    data = frame(*table())
    options = {"inference": inference, "alpha": 0.4, "predictors": ["z"], "window": (None, 1)}
    fits = [
        sd.ascm(FORMULA, data.assign(y=data["y"] + k * data["treat"]), **options) for k in (0, 3)
    ]
    assert np.isfinite(fits[0].confint()).all(axis=None)
    np.testing.assert_allclose(fits[1].confint() - fits[0].confint(), 3, atol=1e-5)


def test_refusals():
    data = frame(table()[0])
    for call, words in [
        (lambda: sd.ascm(FORMULA, data, penalty=0), "positive"),
        (lambda: sd.ascm(FORMULA, data, penalty="CV"), "Did you mean 'cv'"),
        (lambda: sd.ascm(FORMULA, data[data["time"] >= PRE - 2]), "penalty='cv' needs at least 3"),
        (sd.ascm(FORMULA, data, penalty=1).cross_validation, "penalty='cv'"),
    ]:
        with pytest.raises(sd.SynthdidError, match=words):
            call()
