"""Errors that combine cohorts, against literal versions. Each cohort must count by its weight."""

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, simulate, spt_analysis
from test_gmmsc import frame

import synthdid_py as sd
from synthdid_py.inference.subsampling import noise_of_average

# With uniform weights nothing is fitted, so a gap is a series less the donors' mean.
STARTS, SIZES = (40, 43), np.array([1.0, 3.0])
Y = np.random.default_rng(0).normal(size=(6, 45))
GAPS = Y[:2] - Y[2:].mean(axis=0)
TOTAL = SIZES @ [5, 2]


def run(inference, **options):
    data = frame(Y, STARTS)
    data["w"] = np.r_[SIZES, np.ones(4)][data["unit"]]
    options |= {"constraint": "uniform", "weights": "w", "alpha": 0.25}
    return sd.gmmsc(FORMULA, data, inference=inference, **options)


def overall(back=0):
    """Return the overall effect when both cohorts' treated periods are moved `back`."""
    return (
        SIZES @ [GAPS[0, 40 - back : 45 - back].sum(), GAPS[1, 43 - back : 45 - back].sum()] / TOTAL
    )


def test_the_end_of_sample_test_moves_all_cohorts_back_alike():
    fit, earlier = run("end_of_sample"), np.sort([abs(overall(back)) for back in range(5, 41)])
    assert fit.pvalue().item() == pytest.approx((1 + (earlier >= abs(overall())).sum()) / 37)
    assert fit.confint().iloc[0, 1] == pytest.approx(overall() + earlier[-9])


def test_the_t_test_counts_the_cohorts_treated_periods_by_their_shares():
    shares = SIZES * [5, 2] / TOTAL
    by_fold = [overall() - shares @ GAPS[:, s : s + 5].mean(axis=1) for s in (25, 30, 35)]
    se = np.std(by_fold, ddof=1) * np.sqrt(1 / 3 + 5 * shares @ [1 / 5, 1 / 2])
    expected = stats.t.interval(0.75, 2, np.mean(by_fold), se)
    np.testing.assert_allclose(run("ttest").confint().iloc[0], expected)


def test_conformal_tests_weigh_the_cohorts_by_size():
    # At event time 0 the test compares one weighted gap with the 40 before it.
    earlier = np.sort(abs(SIZES @ [GAPS[0, :40], GAPS[1, 3:43]]) / 4)
    for inference in ("conformal", "conformal_average"):
        fit = run(inference, window=(None, 0))
        assert fit.confint().iloc[0, 1] == pytest.approx(fit.coef().item() + earlier[-10])


def test_a_conformal_sum_is_a_constant_effect_times_the_periods():
    fit = sd.sc(FORMULA, frame(Y, (42,)), inference="conformal", alpha=0.2)
    np.testing.assert_allclose(fit.cumulative().iloc[-1, 4:6], 3 * fit.confint().iloc[0])


def test_the_noise_of_cohorts_that_move_together_does_not_average_out():
    rng, shares = np.random.default_rng(0), np.zeros((2, 400))
    shares[:, 200:] = 1 / 400
    before, series = [np.arange(200)] * 2, rng.normal(size=400)
    alone = noise_of_average(series[None], 2 * shares[:1], before[:1])[0]
    assert noise_of_average(np.array([series, series]), shares, before)[0] == pytest.approx(alone)
    assert noise_of_average(np.array([series, -series]), shares, before)[0] < 1e-6 * alone


def test_subsampling_blocks_grow_as_the_pre_periods_to_the_power_two_thirds():
    assert "blocks of 12 periods" in str(run("subsampling"))


def test_the_bootstrap_has_the_degrees_of_freedom_of_the_smaller_side():
    fit = sd.sdid(FORMULA, simulate("aggregate", (7,) * 12, donors=4), reps=30)
    reach = fit.confint().iloc[0, 1] - fit.coef().item()
    assert reach == pytest.approx(stats.t.isf(0.025, 3) * fit.se().item())


def test_the_bootstrap_redraws_the_cohorts_shares():
    data = simulate("aggregate", (7,) * 10 + (8,) * 20, donors=20, effect=0.0)
    data["y"] += 100.0 * data["treat"] * (data["first"] == 8)
    # Half the treated cells have an effect of 100. Their share moves 9 / 8 as much as the units'.
    expected = 100 * 9 / 8 * np.sqrt(2 / 9 / 30)
    assert sd.sdid(FORMULA, data, reps=300).se().item() == pytest.approx(expected, rel=0.15)


def test_spts_permutation_allows_for_a_donor_that_all_cohorts_share():
    rng, starts, covered = np.random.default_rng(0), (9, 10, 11, 12) * 4, []
    for _ in range(40):
        y = rng.normal(size=(17, 14)).cumsum(axis=1)
        fit = spt_analysis(FORMULA, frame(y, starts), reps=59)
        covered.append(fit.overall_test.pvalue(0.0) > 0.05)
    assert np.mean(covered) >= 0.85  # 3 standard errors
