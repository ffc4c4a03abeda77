"""The tests and intervals of gmmsc, against slow literal versions."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, assert_same, noted
from test_gmmsc import (
    FIXED,
    POOL,
    POST,
    PRE,
    TOOLS,
    Y,
    frame,
    gaps,
    plain,
    run,
    sequential,
    table,
    two_step,
)

import synthdid_py as sd


def test_subsampling_against_literal_draws():
    fit, gap = run(Y, inference="subsampling", block_length=15, **FIXED), plain(Y, POOL, TOOLS)[0]
    shifts = [(plain(Y, POOL, TOOLS, slice(b, b + 15))[0] - gap)[PRE:].mean() for b in range(26)]
    cosines = np.cos(np.pi * np.outer([1, 2], np.arange(POST) + 0.5) / POST) * (2 / POST) ** 0.5
    noise = np.sqrt(((cosines @ gap[PRE:]) ** 2).mean() / POST)
    rng, n = np.random.default_rng(0), 400_000
    draws = rng.choice(shifts, n) * (15 / 25) ** 0.5 + rng.choice([-1, 1], n) * gap[:PRE].mean()
    assert fit.se().item() == pytest.approx(np.sqrt((draws**2).mean() + noise**2), rel=0.005)
    sizes, estimate = np.abs(draws + noise * rng.standard_t(2, n)), gap[PRE:].mean()
    for alpha in (0.05, 0.3):
        reach = fit.confint(alpha).iloc[0, 1] - estimate
        assert (sizes > reach).mean() == pytest.approx(alpha, abs=0.003)
    assert fit.pvalue().item() == pytest.approx((sizes > abs(estimate)).mean(), abs=0.003)


def test_end_of_sample_test_repeats_the_selection_without_each_window():
    fit = run(Y, inference="end_of_sample", instruments=TOOLS)
    for length, row in ((POST, fit.tidy().iloc[0]), (1, fit.event_study().loc[3])):
        windows = [np.arange(b, b + length) for b in range(PRE - length + 1)]
        sizes = [abs(two_step(Y, POOL, TOOLS, np.delete(range(PRE), w))[w].mean()) for w in windows]
        reached = (np.array(sizes) >= abs(row["Estimate"])).sum()
        assert row["Pr(>|t|)"] == pytest.approx((1 + reached) / (1 + len(sizes)))
        reach = sorted(sizes)[-int(0.05 * (1 + len(sizes)))]
        assert row["97.5%"] - row["Estimate"] == pytest.approx(reach)


def test_t_test():
    fit, folds = (
        run(Y, inference="ttest", folds=4, instruments=TOOLS),
        np.arange(PRE).reshape(4, 10),
    )
    own = [two_step(Y, POOL, TOOLS, np.delete(range(PRE), fold)) for fold in folds]
    effects = [gap[PRE:].mean() - gap[fold].mean() for gap, fold in zip(own, folds, strict=True)]
    se = np.sqrt(1 + 4 * 10 / POST) * np.std(effects, ddof=1) / 2
    assert (fit.coef().item(), fit.se().item()) == pytest.approx((np.mean(effects), se))
    np.testing.assert_allclose(
        fit.confint().iloc[0], stats.t.interval(0.95, 3, np.mean(effects), se)
    )
    assert noted(fit, "cross-fitted") and gaps(fit)[PRE:].mean() == pytest.approx(np.mean(effects))


def test_placebos_repeat_the_selection():
    fit = run(Y, inference="placebo", alpha=0.2)
    own = [sequential(Y)[0], *(sequential(np.roll(Y[1:], -j, axis=0))[0] for j in range(12))]
    ratios = np.array([abs(gap[PRE:].mean()) / np.linalg.norm(gap[:PRE]) for gap in own])
    assert fit.pvalue().item() == pytest.approx((ratios >= ratios[0]).mean())
    reach = np.sort(ratios[1:])[-2] * np.linalg.norm(own[0][:PRE])
    assert fit.confint().iloc[0, 1] - fit.coef().item() == pytest.approx(reach)


def test_conformal_tests_refit_on_all_periods():
    y = Y[:, : PRE + 1]
    fit, residuals = run(y, inference="conformal", **FIXED), plain(y, POOL, TOOLS, slice(None))[0]
    assert fit.pvalue().item() == pytest.approx((abs(residuals) >= abs(residuals[-1])).mean())
    y = y - fit.confint().iloc[0, 1] * frame(y)["treat"].to_numpy().reshape(y.shape)
    sizes = abs(plain(y, POOL, TOOLS, slice(None))[0])
    assert sizes[-1] == pytest.approx(np.sort(sizes[:-1])[-2])
    assert "no effect in any treated period" in str(fit.summary(full=True))


@pytest.mark.parametrize(
    "units, pre, post, expected",
    [
        (21, 40, 3, "placebo"),
        (21, 40, 12, "placebo"),
        (13, 40, 12, "prediction"),
        (4, 4, 5, "prediction"),
        (3, 40, 3, "end_of_sample"),
        (3, 40, 12, "subsampling"),
        (3, 12, 5, "ttest"),
    ],
)
def test_the_default_follows_the_donors_and_then_the_periods(units, pre, post, expected):
    y = np.random.default_rng(0).normal(size=(units, pre + post))
    fit = run(y, (pre,), inference="auto")
    assert fit.inference == expected and "Null tested: the average effect is zero" in str(
        fit.summary(full=True)
    )
    assert np.isfinite(pickle.loads(pickle.dumps(fit)).confint(0.1)).all(axis=None)


def test_a_setting_of_one_procedure_selects_it():
    for name, setting in (("subsampling", {"block_length": 9}), ("ttest", {"folds": 4})):
        assert_same(run(Y, inference="auto", **setting), run(Y, inference=name, **setting))
    with pytest.raises(sd.SynthdidError, match="holdout='first' has no effect"):
        run(Y, inference="placebo", holdout="first")


def test_too_few_periods_give_an_unbounded_interval():
    fit = run(table(6, 4, 5), (4,), inference="end_of_sample")
    assert np.isinf(fit.confint()).all(axis=None) and noted(fit, "overall interval is unbounded")
    assert fit.pvalue().item() == 1


@pytest.mark.parametrize("inference", ["subsampling", "end_of_sample", "ttest"])
def test_staggered_inference_at_any_n_jobs_and_order(inference):
    options = {"inference": inference, "instruments": TOOLS, "period_weights": [1] * 6 + [0] * 6}
    fit = run(Y, (40, 40, 50), **options)
    assert np.isfinite(fit.cohorts()["97.5%"]).all()
    assert_same(run(Y[[1, 0, 2, 6, 5, 4, 3, *TOOLS]], (40, 40, 50), n_jobs=2, **options), fit)


@pytest.mark.parametrize(
    "starts, options",
    [((40,), {"period_weights": 0.3 ** np.arange(20)}), ((40, 59), {"weights": "w"})],
)
def test_subsampling_sees_the_noise_of_a_period_with_most_of_the_weight(starts, options):
    covered, options = [], {"inference": "subsampling", **options}
    for seed in range(60):
        data = frame(table(post=20, seed=seed), starts)
        data["w"] = 1 + 200 * (data["unit"] == 1)
        fit = sd.gmmsc(FORMULA, data, constraint="none", instruments=TOOLS, **options)
        covered.append(fit.pvalue().item() > 0.05)
    assert np.mean(covered) >= 0.87  # 3 standard errors


def test_alpha_leaves_the_estimate_and_conformal_tests_refuse_unequal_weights():
    y = table(pre=12, post=3)
    fits = [run(y, (12,), inference="auto", alpha=alpha) for alpha in (0.05, 0.2)]
    assert fits[0].coef().item() == fits[1].coef().item()
    with pytest.raises(sd.SynthdidError, match="count all their periods alike"):
        run(y, (12,), inference="conformal", period_weights=[1, 2, 0])
