"""Trimming and balance in csdid, against a literal doubly robust estimator."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, noted

import synthdid_py as sd

WITH_X = "y ~ treat + x | unit + time"


def sample(n=120, outlier=False):
    """Return units with a covariate, a weight, a group and a change, and their long frame."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=n), rng.uniform(0.5, 2, n)
    d = 1.0 * (rng.logistic(size=n) < 1.5 * x)
    change = x**2 + d + rng.normal(size=n)
    if outlier:  # a light control far among the treated, with odds to outweigh all others
        x[0], w[0], d[0], change[0] = 6.0, 0.02, 0.0, 100.0
    units = pd.DataFrame({"unit": range(n), "x": x, "w": w})
    periods = units.assign(time=1, y=0.0, treat=0.0), units.assign(time=2, y=change, treat=d)
    return (np.c_[np.ones(n), x], w, d, change), pd.concat(periods)


def odds(x, w, d, trim):
    beta = np.zeros(2)
    for _ in range(12):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (d - p)))
    return w * (1 - d) * (p < trim) * np.exp(x @ beta)


def literal(x, w, d, change, method, trim):
    root = np.sqrt(w * (1 - d))
    fitted = x @ np.linalg.lstsq(x * root[:, None], change * root, rcond=None)[0]
    residual = change - (method == "dr") * fitted
    return np.average(residual, weights=w * d) - np.average(residual, weights=odds(x, w, d, trim))


@pytest.mark.parametrize("method", ["dr", "ipw"])
def test_trimmed_estimates_and_errors(method):
    (x, w, d, change), data = sample()
    fit = sd.csdid(WITH_X, data, weights="w", method=method, trim=0.7)
    assert fit.coef().item() == pytest.approx(literal(x, w, d, change, method, 0.7))
    slopes = [
        np.subtract(
            *(literal(x, w * (1 + h * unit), d, change, method, 0.7) for h in (1e-6, -1e-6))
        )
        for unit in np.eye(len(w))
    ]
    assert fit.se().item() == pytest.approx(np.linalg.norm(slopes) / 2e-6, rel=1e-5)
    n_trimmed = ((odds(x, w, d, 0.7) == 0) & (d == 0)).sum()
    assert noted(fit, f"up to {n_trimmed} controls") and "trimmed at" in sd.etable(fit)


def test_one_extreme_control_is_flagged_and_can_be_trimmed():
    arrays, data = sample(outlier=True)
    with pytest.warns(sd.SynthdidWarning, match="Poor overlap.*trim=0.995"):
        whole = sd.csdid(WITH_X, data, weights="w")
    assert "overlap is poor" in sd.etable(whole) and whole.coef().item() < -20
    trimmed = sd.csdid(WITH_X, data, weights="w", trim=0.995)
    assert trimmed.coef().item() == pytest.approx(literal(*arrays, "dr", 0.995))
    assert abs(trimmed.coef().item() - 1) < 1.5
    data = sample()[1]
    assert_same(sd.csdid(WITH_X, data, trim=0.995), sd.csdid(WITH_X, data))


def test_the_balance_table():
    (x, w, d, _), data = sample()
    means = [np.average(x[:, 1], weights=v) for v in (w * d, w * (1 - d), odds(x, w, d, 0.8))]
    variances = [np.cov(x[:, 1], aweights=v, ddof=0) for v in (w * d, w * (1 - d))]
    gaps = (means[0] - np.array(means[1:])) / np.sqrt(np.mean(variances))
    table = sd.csdid(WITH_X, data, weights="w", trim=0.8).balance()
    np.testing.assert_allclose(table.loc["x"], [*means, *gaps], rtol=1e-6)
    by_regression = sd.csdid(WITH_X, data, method="reg").balance()
    assert by_regression.loc["x", "weighted_std_gap"] == pytest.approx(0, abs=1e-12)
    with pytest.raises(sd.SynthdidError, match="no covariates"):
        sd.csdid(FORMULA, data).balance()


@pytest.mark.parametrize(
    "formula, options, words",
    [
        (WITH_X, {"trim": 0}, "above 0"),
        (WITH_X, {"trim": 99.5}, "such as 0.995"),
        (WITH_X, {"trim": 1e-9}, "no control"),
        (WITH_X, {"trim": 0.9, "method": "reg"}, "no propensity score"),
        (FORMULA, {"trim": 0.9}, "without covariates"),
    ],
)
def test_refusals(formula, options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.csdid(formula, sample()[1], **options)
