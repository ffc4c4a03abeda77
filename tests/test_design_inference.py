"""Estimates, the paper's permutation test, bias correction and power for a planned experiment."""

import pickle
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from plain_design import FORMULA, LITERAL, literal_pvalue, markets, wide
from scipy import stats
from support import assert_same, noted

import synthdid_py as sd
from synthdid_py.design.correction import PENALTIES
from synthdid_py.design.permutation import BlankTest
from synthdid_py.design.power import PowerCurve

TESTS = {
    "absolute": {},
    "mean": {"statistic": "mean"},
    "greater": {"alternative": "greater"},
    "less": {"alternative": "less"},
}
kinds = pytest.mark.parametrize("kind", TESTS)


@cache
def experiment(blank=8, after=3, effect=2.0):
    data = markets(periods=20 + blank + after)
    before = data[data["time"] <= 20 + blank]
    plan = sd.design(FORMULA, before, max_treated=3, blank_periods=blank, inference="permutation")
    on = data["unit"].isin(plan.treated) & (data["time"] > 20 + blank)
    return plan, data.assign(y=data["y"] + effect * on)


@kinds
@pytest.mark.parametrize("blank, after", [(8, 3), (24, 1)])
def test_pvalue_and_interval_follow_equation_17(kind, blank, after):
    plan, data = experiment(blank, after)
    fit, weights = plan.estimate(data, **TESTS[kind]), plan.weights()
    gaps = (weights["treated"] - weights["control"]).to_numpy() @ wide(data)
    placebo, effects = gaps[20:-after], gaps[-after:]
    np.testing.assert_allclose(fit.event_study()["Estimate"], gaps[20:])
    assert fit.coef().iloc[0] == pytest.approx(effects.mean())
    assert fit.pvalue().iloc[0] == pytest.approx(literal_pvalue(kind, placebo, effects))
    singles = [literal_pvalue(kind, placebo, e[None]) for e in effects]
    np.testing.assert_allclose(fit.event_study().loc[0:, "Pr(>|t|)"], singles)
    for alpha in (0.05, 0.2):
        ends = fit.confint(alpha).iloc[0]
        assert list(np.isinf(ends)) == [kind == "less", kind == "greater"]
        for end, step in zip(ends, (1e-6, -1e-6), strict=True):
            if np.isfinite(end):
                inside, outside = (
                    literal_pvalue(kind, placebo, effects - end - s) for s in (step, -step)
                )
                assert inside > alpha >= outside


def test_the_interval_spans_every_island_of_accepted_effects():
    grid, rivals = np.linspace(-8, 8, 1601), np.array(list(combinations(range(9), 4)))
    islands = 0
    for gaps in np.random.default_rng(0).normal(size=(30, 9)) * np.repeat([2, 1], [4, 5]):
        sums = np.abs(gaps - grid[:, None] * (np.arange(9) < 4))[:, rivals].sum(axis=2)
        accepted = grid[(sums >= sums[:, :1]).mean(axis=1) > 0.05]
        _, lower, upper = BlankTest(gaps[4:], gaps[:4], "absolute", 999, 0).run(0.05)
        assert ((lower <= accepted) & (accepted <= upper)).all()
        for end in (lower, upper) if np.isfinite(lower) else ():
            assert literal_pvalue("absolute", gaps[4:], gaps[:4] - end, tie=1e-8) > 0.05
        islands += (np.diff(accepted) > 0.015).any()
    assert islands


def test_sampling_approaches_the_exact_test_and_follows_its_seed():
    plan, data = experiment(12, 6, 0.7)
    exact, sampled = plan.estimate(data), plan.estimate(data, reps=4000)
    assert "exact, over 18,564" in repr(exact) and "4,000 random" in repr(sampled)
    p = exact.pvalue().iloc[0]
    assert sampled.pvalue().iloc[0] == pytest.approx(p, abs=3 * np.sqrt(p * (1 - p) / 4000))
    assert_same(sampled, plan.estimate(data, reps=4000), tolerance=0)
    assert not sampled.tidy().equals(plan.estimate(data, reps=4000, seed=1).tidy())


@kinds
def test_size_with_interchangeable_gaps(kind):
    gaps = np.random.default_rng(0).standard_t(4, (1000, 10))
    rate = np.mean([BlankTest(g[:6], g[6:], kind, 999, 0).run(0.1)[0] <= 0.1 for g in gaps])
    assert rate == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / 1000))


@pytest.mark.parametrize("slope, fault", [(3, "misleadingly short"), (30, "empty")])
def test_an_effect_that_varies_is_flagged_with_a_way_out(slope, fault):
    plan, data = experiment(24)
    assert "†" not in sd.etable([plan.estimate(data)])
    on = data["unit"].isin(plan.treated) * (data["time"] - 44).clip(lower=0)
    data = data.assign(y=data["y"] + slope * on)
    fit, mean = plan.estimate(data), plan.estimate(data, statistic="mean")
    lower, upper = mean.confint().iloc[0]
    assert fit.confint().isna().all(axis=None) == (fault == "empty")
    assert lower < 2 + 2 * slope < upper
    assert noted(fit, fault, "statistic='mean'", f"{lower:.5g}") and "†" in sd.etable([fit])


def test_too_few_periods_give_unbounded_intervals():
    plan, data = experiment(3, 2)
    fit = plan.estimate(data)
    assert np.isinf(fit.confint()).all(axis=None) and noted(fit, "needs 20", "has 10")
    plan, data = experiment()
    fit = plan.estimate(data)
    assert np.isinf(fit.event_study().loc[0:, "2.5%"]).all() and noted(fit, "need 19 blank")
    assert np.isinf(plan.mde(1)["effect"][0]) and plan.power(0.5, 1)["power"][0] == 0


def test_without_blank_periods_there_is_only_an_estimate():
    plan, data = experiment(0)
    fit = plan.estimate(data)
    assert noted(plan, "no blank periods") and fit.inference == "none"
    assert fit.coef().notna().all() and fit.confint(0.1).isna().all(axis=None)
    with pytest.raises(sd.SynthdidError, match="blank_periods"):
        plan.power(0.1)


def test_periods_before_the_start_are_blank():
    plan, data = experiment(8, 5)
    fit, gaps = (
        plan.estimate(data, start=31),
        plan.estimate(data).counterfactual()["gap"].to_numpy(),
    )
    assert list(fit.cohorts().index) == [31] and noted(fit, "Also blank: 2 periods")
    assert fit.pvalue().iloc[0] == pytest.approx(literal_pvalue("absolute", gaps[20:30], gaps[30:]))


def test_bias_correction_against_literal_regressions():
    plan, data = experiment()
    y, (w, v) = wide(data), plan.weights().to_numpy().T
    x, pool = y[:, :20] / y[:, :20].std(axis=0, ddof=1), np.flatnonzero(w == 0)

    def residuals(penalty):
        out = np.empty((len(y), 11))
        for j in range(len(y)):
            train = pool[pool != j]
            a, b = x[train] - x[train].mean(axis=0), y[train, 20:]
            slopes = np.linalg.solve(a.T @ a + penalty * np.eye(20), a.T @ b)
            out[j] = y[j, 20:] - b.mean(axis=0) - (x[j] - x[train].mean(axis=0)) @ slopes
        return out

    fits = map(residuals, PENALTIES * x[pool].var(axis=0).sum())
    best = min(fits, key=lambda errors: (errors[pool] ** 2).sum())
    fit = plan.estimate(data, bias_correction=True)
    np.testing.assert_allclose(fit.event_study()["Estimate"], (w - v) @ best, atol=1e-7)
    np.testing.assert_allclose(fit.weights().sum(), 1)


def test_bias_correction_removes_a_bias_that_the_predictors_explain():
    data = markets(variance=0.0)
    plan = sd.design(FORMULA, data[data["time"] <= 25], max_treated=1)
    plain, corrected = (
        plan.estimate(data, bias_correction=on).event_study()["Estimate"] for on in (False, True)
    )
    assert corrected.abs().mean() < plain.abs().mean() / 20


def test_the_result_is_a_whole_result():
    plan, data = experiment(24, 3)
    fit = plan.estimate(data)
    assert isinstance(fit, sd.Result) and (fit.nobs, fit.sample.n_treated_clusters) == (470, 3)
    pd.testing.assert_frame_equal(fit.weights(), plan.weights())
    np.testing.assert_allclose(fit.counterfactual()["gap"][:44], plan.paths()["gap"])
    np.testing.assert_allclose(fit.counterfactual()["counterfactual"][:44], plan.paths()["control"])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).confint(0.2), fit.confint(0.2))
    assert all(figure.axes[0].has_data() for figure in (fit.plot(), fit.iplot(), fit.coefplot()))
    assert r"\toprule" in fit.to_latex() and "permutation" in fit._repr_html_()


@kinds
def test_power_is_alpha_at_zero_and_the_target_at_the_detectable_effect(kind):
    plan, options = experiment()[0], TESTS[kind] | {"periods": 4, "reps": 2000}
    least = plan.mde(**options).iloc[0]
    table = plan.power([0, least["relative"], 2 * least["relative"]], **options)
    assert table["power"][0] == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 2000))
    assert table["power"][1] == pytest.approx(0.8, abs=0.002) and table["power"][2] > 0.95
    assert (least["effect"] < 0) == (kind == "less")
    assert least["effect"] == pytest.approx(least["relative"] * plan.paths()["treated"][-8:].mean())


def test_one_sided_power_with_normal_gaps_is_that_of_the_t_test():
    blank = stats.norm.ppf((np.arange(40) + 0.5) / 40)
    shift = 0.8 / blank.std() / np.sqrt(1 / 40 + 1 / 10)
    expected = stats.nct.sf(stats.t.ppf(0.95, 48), 48, shift)
    assert PowerCurve(blank, 10, "greater", 0.05, 4000, 0)(0.8) == pytest.approx(expected, abs=0.03)


def test_relative_effects_are_refused_where_they_mislead():
    data = markets()
    for outcome in ("np.log(y)", "I(y - 25)"):
        plan = sd.design(f"{outcome} ~ 1 | unit + time", data, max_treated=2)
        with pytest.raises(sd.SynthdidError, match="relative=False"):
            plan.power(0.01)
        table = plan.power([0.01, 0.02], [2, 3], relative=False, reps=50)
        assert list(table["effect"]) == [0.01, 0.02] * 2 and table["relative"].isna().all()


def test_drifting_blank_gaps_are_noted():
    plan, data = experiment(24, 3)
    assert not plan.notes
    drift = data["unit"].isin(plan.treated) * (data["time"] - 20).clip(lower=0)
    data = data.assign(y=data["y"] + drift)
    options = {"max_treated": 3, "blank_periods": 24, "inference": "permutation"}
    drifting = sd.design(FORMULA, data[data["time"] <= 44], **options)
    pd.testing.assert_frame_equal(drifting.weights(), plan.weights())
    for result in (drifting, drifting.estimate(data)):
        assert noted(result, "serially correlated") and noted(result, "far from zero")


def test_the_sum_and_the_percentage_of_an_experiment():
    data = sd.datasets.simulate_experiment()
    plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
    fit = plan.estimate(data, statistic="mean", alpha=0.2)
    sums, ends = fit.cumulative(), ["Estimate", "10.0%", "90.0%"]
    np.testing.assert_allclose(sums["Estimate"], fit.event_study().loc[0:, "Estimate"].cumsum())
    np.testing.assert_allclose(sums[ends].iloc[-1], len(sums) * fit.tidy()[ends].iloc[0])
    untreated = fit.counterfactual()["counterfactual"].iloc[-len(sums) :].mean()
    assert fit.percent()["Estimate"].item() == pytest.approx(100 * fit.coef().item() / untreated)


@kinds
def test_ties_count_against_rejection(kind):
    blank, after = np.array([0.1, -0.3, 0.3, 0.2, -0.2, 0.1]), np.array([0.1, 0.2])
    pvalue = BlankTest(blank, after, kind, 999, 0).run(0.2)[0]
    assert pvalue == pytest.approx(literal_pvalue(kind, blank, after))


def test_a_random_choice_of_the_experiments_own_periods_ties_at_every_effect():
    """It is one of 20 choices here. At 1 in 19, drawing it once leaves nothing to reject."""
    blank, after = np.array([0.1, -0.2, 0.3]), np.array([-9.0, -8.0, -7.0])
    ends = [BlankTest(blank, after, "mean", 18, seed).run(1 / 19)[2] for seed in range(200)]
    assert np.isinf(ends).mean() == pytest.approx(1 - 0.95**18, abs=3 * 0.5 / np.sqrt(200))


def test_single_periods_are_exact_whatever_reps_and_follow_alpha():
    plan, data = experiment(19, 2)
    fit = plan.estimate(data, alpha=0.2, reps=9)
    gaps = fit.event_study()["Estimate"].to_numpy()
    reach = np.sort(np.abs(gaps[:19]))[-4]  # 4 of 20 are at most 20%
    ends = fit.event_study().loc[0:, ["10.0%", "90.0%"]]
    np.testing.assert_allclose(ends, gaps[19:, None] + [-reach, reach])
    assert not noted(plan.estimate(data), "unbounded")


@pytest.mark.parametrize("kind, summed", [("absolute", "mean"), ("greater", "greater")])
def test_sums_are_tested_by_their_mean_and_keep_their_side(kind, summed):
    plan, data = experiment(8, 3, 0.7)
    fit = plan.estimate(data, **TESTS[kind])
    gaps = fit.event_study()["Estimate"].to_numpy()
    expected = [literal_pvalue(summed, gaps[:8], gaps[8 : 8 + n]) for n in (1, 2, 3)]
    np.testing.assert_allclose(fit.cumulative()["Pr(>|t|)"], expected)


@pytest.mark.parametrize("kind", ["absolute", "mean"])
def test_power_against_literal_tests_of_gaps_that_lean_to_one_side(kind):
    rng, rivals = np.random.default_rng(0), np.array(list(combinations(range(15), 3)))
    gaps = rng.normal(0.5, 1, (1000, 15)) - 1.8 * (np.arange(15) < 3)
    scores = LITERAL[kind](gaps[:, rivals])
    expected = ((scores >= scores[:, :1]).mean(axis=1) <= 0.1).mean()
    blank = 0.5 + stats.zscore(stats.norm.ppf((np.arange(12) + 0.5) / 12))
    assert PowerCurve(blank, 3, kind, 0.1, 4000, 0)(-1.8) == pytest.approx(expected, abs=0.055)


def test_power_follows_its_options_and_states_its_draws():
    plan = experiment()[0]
    table = plan.power(0, alpha=0.2, reps=1500)
    row = table.iloc[0]
    assert row["power"] == pytest.approx(0.2, abs=3 * np.sqrt(0.16 / 1500))
    assert row[["periods", "draws", "permutations"]].tolist() == [8, 1500, 999]
    assert row["mc_error"] == pytest.approx(stats.bernoulli(row["power"]).std() / np.sqrt(1500))
    assert "1,500 simulated" in table.attrs["notes"][0] and "only 8" in table.attrs["notes"][1]
    half = plan.mde(2, power=0.5, reps=300).iloc[0]
    assert half["permutations"] == 44  # all other choices of 2 in 10, so only the gaps are random
    first, second = (plan.power(half["relative"], 2, reps=300, seed=s)["power"][0] for s in (0, 1))
    assert first == pytest.approx(0.5, abs=0.01) and second != first


def test_the_correction_is_tuned_on_the_blank_periods_wherever_they_are():
    plan, data = experiment()
    order = [*range(21, 29), *range(1, 21), 29, 30, 31]
    moved = data.assign(time=data["time"].map(order.index) + 1)
    first = sd.design(FORMULA, moved[moved["time"] <= 28], max_treated=3, blank_periods=range(1, 9))
    ours, expected = (
        p.estimate(d, bias_correction=True) for p, d in [(first, moved), (plan, data)]
    )
    pd.testing.assert_frame_equal(ours.weights(), expected.weights())
