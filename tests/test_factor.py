"""factor against exact factor models and a slow literal version."""

import numpy as np
import pytest
from support import FORMULA, noted
from test_gmmsc import POST, PRE, frame, gaps, table

import synthdid_py as sd

Y = table(25)


def run(y, starts=(PRE,), **options):
    return sd.factor(FORMULA, frame(y, starts), **{"inference": "none", **options})


def plain(y, r, periods=slice(PRE), effects=True):
    level = y[1:].mean(axis=0) * effects
    net = y[1:] - level - (y[1:].mean(axis=1, keepdims=True) - y[1:].mean()) * effects
    x = np.linalg.eigh(net.T @ net)[1][:, ::-1][:, :r]
    x = np.column_stack([x, np.ones(len(x))]) if effects else x
    return y[0] - level - x @ np.linalg.lstsq(x[periods], (y[0] - level)[periods], rcond=None)[0]


@pytest.mark.parametrize("effects, found", [(True, 2), (False, 3)])
def test_the_threshold_finds_the_factors(effects, found):
    fit = run(Y, fixed_effects=effects)
    assert f"{found}, by singular values" in str(fit)
    np.testing.assert_allclose(gaps(fit), plain(Y, found, effects=effects), atol=1e-9)
    implied = Y[0] - fit.weights()["weight"].to_numpy() @ Y[1:]
    np.testing.assert_allclose(implied - implied[:PRE].mean() * effects, gaps(fit), atol=1e-9)


def test_cross_validation_leaves_out_each_pre_period():
    errors = [
        sum(plain(Y, r, np.delete(range(PRE), t))[t] ** 2 for t in range(PRE)) for r in range(11)
    ]
    np.testing.assert_allclose(gaps(run(Y, factors="cv")), plain(Y, np.argmin(errors)), atol=1e-9)


@pytest.mark.parametrize("factors", ["threshold", "cv", 2])
def test_an_exact_model_gives_the_effects_of_staggered_cohorts(factors):
    rng, starts = np.random.default_rng(0), (30, 30, 45)
    y = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 52)) + rng.normal(size=(12, 1))
    y[:3] += (np.arange(52) >= np.array(starts)[:, None]) * [[1.0], [2.0], [4.0]]
    np.testing.assert_allclose(run(y, starts, factors=factors).cohorts()["Estimate"], [1.5, 4.0])


def test_no_factor_is_a_difference_in_differences():
    assert run(Y, factors=0).coef().item() == pytest.approx(
        sd.twfe(FORMULA, frame(Y)).coef().item()
    )
    assert noted(run(np.random.default_rng(0).normal(size=Y.shape)), "No factor was found")


def test_placebos_and_windows():
    own = [plain(Y, 2), *(plain(np.roll(Y[1:], -j, axis=0), 2) for j in range(24))]
    ratios = np.array([abs(gap[PRE:].mean()) / np.linalg.norm(gap[:PRE]) for gap in own])
    fit = run(Y, inference="auto")
    assert fit.inference == "placebo"
    assert fit.pvalue().item() == pytest.approx((ratios >= ratios[0]).mean())
    windows = np.arange(PRE - POST + 1)[:, None] + np.arange(POST)
    reach = max(abs(plain(Y, 2, np.delete(range(PRE), w))[w].mean()) for w in windows)
    fit = run(Y, inference="end_of_sample")
    assert fit.confint().iloc[0, 1] - fit.coef().item() == pytest.approx(reach)


def test_conformal_and_cross_fitted_tests():
    y = Y[:, : PRE + 1]
    sizes = abs(plain(y, 2, slice(None)))
    assert run(y, inference="conformal").pvalue().item() == (sizes >= sizes[-1]).mean()
    folds = np.arange(3 * POST).reshape(3, -1)
    own = [plain(Y, 2, np.delete(range(PRE), fold)) for fold in folds]
    effects = [gap[PRE:].mean() - gap[fold].mean() for gap, fold in zip(own, folds, strict=True)]
    fit, se = run(Y, inference="ttest"), np.std(effects, ddof=1) * (4 / 3) ** 0.5
    assert (fit.coef().item(), fit.se().item()) == pytest.approx((np.mean(effects), se))


def test_too_many_factors():
    assert noted(run(Y, (3,)), "2 factors", "too few pre-periods")
    with pytest.raises(sd.SynthdidError, match="needs at least 5"):
        run(Y, (4,), factors=3)
    with pytest.raises(sd.SynthdidError, match="span only 3"):
        run(Y[:5], factors=4)
    with pytest.raises(sd.SynthdidError, match="Did you mean 'cv'"):
        run(Y, factors="CV")
