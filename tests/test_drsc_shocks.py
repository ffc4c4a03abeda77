"""`drsc` where whole clusters have shocks: its check for them, and its placebos on micro data."""

import pickle
from itertools import combinations, permutations
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, noted, reference_file, simulate
from test_drsc import by_hand, design, point, refused, run, state_means
from test_drsc_pools import heaviest

import synthdid_py as sd
from synthdid_py.estimators.drsc import fitting, shocks, stand_ins
from synthdid_py.estimators.drsc.cell_errors import cell_errors
from synthdid_py.estimators.drsc.parts import Part

BANDWIDTHS = Part._bandwidths


def survey(sizes, shock=0.0, treated=1, seed=0, periods=6):
    """Cross-sections with parallel trends, apart from a shock to each cell."""
    rng, sizes = np.random.default_rng(seed), np.asarray(sizes)
    cell = np.arange(len(sizes) * periods).repeat(sizes.repeat(periods))
    state, time = np.divmod(cell, periods)
    y = rng.normal(size=len(sizes))[state] + shock * rng.normal(size=cell.max() + 1)[cell]
    treat = (state < treated) & (time == periods - 1)
    y += rng.normal(size=len(y)) + 0.3 * time
    return pd.DataFrame({"unit": state, "state": state, "time": time, "y": y, "treat": treat})


def flagged(data, formula=FORMULA, **options):
    fit = run(data, formula, reps=2, folds=1, **options)
    return any(note.code == "cluster_shocks" for note in fit.notes)


def placebo(data, formula=FORMULA, **options):
    return sd.drsc(formula, data, cluster="state", inference="placebo", **options)


def reach(table):
    return np.ptp(table.iloc[0, -2:].to_numpy(float)) / 2


@pytest.fixture
def samples(monkeypatch):
    """Record the samples that are checked for shocks, in place of checking them."""
    seen = []
    monkeypatch.setattr(fitting, "shock_notes", lambda sample: seen.append(sample) or [])
    return seen


@pytest.mark.parametrize("cross", [False, True])
def test_the_cells_sampling_covariance_is_the_textbooks(samples, cross):
    data = design(cross_sections=cross, size=600)
    data = data.assign(y=data["y"] * (1 + (data["state"] == 1)), w=1 + 9 * data["d"])
    run(data, FORMULA, reps=2, weights="w")
    errors, rows = cell_errors(samples[0]), data[data["state"] == 1]
    own = samples[0].cells.cells.labels.get_loc(1)
    share = rows["w"] / rows.groupby("time")["w"].transform("sum")
    means = (share * rows["y"]).groupby(rows["time"]).sum()
    scores = share * (rows["y"] - rows["time"].map(means))
    scores = pd.get_dummies(rows["time"]).mul(scores, axis=0)
    scores = scores if cross else scores.groupby(rows["unit"]).sum()
    np.testing.assert_allclose(errors.means[own] + data["y"].mean(), means)
    np.testing.assert_allclose(errors.covariance[own], scores.T @ scores, rtol=0.05, atol=1e-12)


def test_the_misfits_are_chi_squared_without_shocks(samples):
    for seed in range(40):
        data = survey([40, 4, 30, 120], seed=seed)
        run(data.assign(y=data["y"] + 5 * data["treat"]), FORMULA, reps=2, nonnegative=True)
    misfits = []
    for sample in samples:
        errors, cells, (pool,) = cell_errors(sample), sample.cells.cells, sample.pools
        trend = shocks.trend_misfit(errors, np.arange(4), 0, cells.start)
        later = shocks.trend_misfit(errors, pool.donors, 4, np.full(3, 6))
        misfits.append([trend, later, shocks.weights_misfit(errors, cells.shares(5), pool, False)])
    squares, df = np.sum(misfits, axis=0).T
    assert df.tolist() == [40 * 14, 40 * 2, 40 * 3]
    assert (np.abs(squares - df) < 3 * np.sqrt(2 * df)).all()


def test_shocks_are_flagged_in_the_table_with_the_way_out():
    data = survey([100] * 4, shock=0.3)
    fit = run(data, FORMULA)
    assert noted(fit, "shocks of their own", "inference='placebo'")
    assert "shocks beyond sampling error" in " ".join(fit.to_latex().split())
    assert np.isnan(fit.unit_effects()["2.5%"]).all()
    assert not noted(placebo(data), "shocks of their own")
    assert flagged(data.assign(y=data.groupby(["state", "time"])["y"].transform("mean")))
    assert sum(flagged(survey([100] * 4, 0.3, seed=seed)) for seed in range(10)) == 10
    assert sum(flagged(survey([100] * 4, seed=seed)) for seed in range(10)) <= 2


def test_clusters_outside_the_list_of_donors_show_shocks_too():
    calm, stormy = survey([100] * 24), survey([100] * 24, shock=0.3)
    data = calm.where(calm["state"] < 2, stormy)
    assert flagged(data, donors=[1]) and not flagged(data[data["state"] < 2])
    assert flagged(data[(data["state"] != 9) | (data["time"] != 2)], donors=[1])


@pytest.mark.parametrize("holds", ["parallel", "synthetic", "neither"])
def test_differences_that_an_assumption_accounts_for_are_no_shocks(holds):
    assert flagged(design(holds), "y ~ treat + x + d | unit + time") == (holds == "neither")


def test_trends_that_covariates_account_for_are_no_shocks():
    data = survey([200] * 4)
    x = np.random.default_rng(1).normal(size=len(data)) * (1 + 0.1 * data["state"])
    for covariate, effect in ((x, x**2), (abs(x) > 1, 6.0 * (abs(x) > 1))):
        rows = data.assign(x=covariate, y=data["y"] + np.cos(2 * data["time"]) * effect)
        assert flagged(rows, donors=[3])
        assert not flagged(rows, "y ~ treat + x | unit + time", donors=[3])
    more = (np.arange(len(data)) % 8 < 1 + 2 * data["state"]).astype(int)
    rows = data.assign(g=more, y=data["y"] + np.cos(2 * data["time"]) * more)
    assert flagged(rows, donors=[3]) and not flagged(rows, donors=[3], by="g")


def test_the_check_ignores_the_effect_and_sees_moderate_shocks(samples):
    run(survey([100, 100, 100, 2]).eval("y = y + 5 * treat"), FORMULA, reps=2, donors=[1])
    (sample,) = samples
    assert not shocks.shock_notes(sample)
    # A cluster with two rows in each cell takes its variance mostly from the others.
    errors = cell_errors(sample)
    lone = sample.cells.cells.labels.get_loc(3)
    np.testing.assert_allclose(np.diag(errors.covariance[lone]), 1 / 2, rtol=0.25)
    # A misfit with p = 0.01 is flagged, and one with p = 0.1 is not.
    misfit = shocks.trend_misfit(errors, np.arange(4), 0, sample.cells.cells.start)
    for pvalue in (0.01, 0.1):
        shrunk = errors.covariance * misfit.squares / stats.chi2.isf(pvalue, misfit.df)
        with mock.patch.object(
            shocks, "cell_errors", lambda _, v=shrunk: errors._replace(covariance=v)
        ):
            assert bool(shocks.shock_notes(sample)) == (pvalue < 0.05)


def test_a_moderate_common_factor_is_told_from_shocks_by_many_clusters():
    data = survey([100] * 16, periods=14)
    loading = np.r_[0.0, -1, 1, np.linspace(-1, 1, 13)][data["state"]]
    level = data.groupby("state")["y"].transform("mean")
    data["y"] += 0.4 * loading * np.cos(2 * data["time"]) - level
    assert not flagged(data, donors=[1, 2]) and flagged(data[data["state"] < 3])


def test_cps_incomes_are_flagged_and_get_placebos_by_default():
    data = pd.read_parquet(reference_file("cps_minimum_wage.parquet"))
    data["treat"] = (data["state"] == 2) & (data["year"] >= 2003)
    formula = "income ~ treat | state + year"
    assert flagged(data[data["state"].isin([2, 51, 33, 24])], formula)
    fit = sd.drsc(formula, data)
    assert fit.inference == "placebo" and np.isfinite(reach(fit.tidy()))


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_each_placebo_is_the_fit_with_that_cluster_treated(shape):
    data = simulate(shape, starts=(7,), donors=6, size=40)
    data["d"] = data.groupby(["state", "time"]).cumcount() % 2
    data["x"] = np.sin(data["unit" if shape == "micro" else "x"]).round(1)
    formula, options = "y ~ treat + x + d | unit + time", {"bandwidth": 3.0, "folds": 1}
    errors = []
    for g in (3, 4, 5, 6):
        moved = data[data["state"] > 0].eval(f"treat = state == {g} and time >= 7")
        errors.append(point(moved, formula, donors=[1, 2], **options).event_study()["Estimate"])
    errors = np.array(errors)[:, -2:]
    fit = placebo(data, formula, donors=[1, 2], alpha=0.2, **options)
    assert fit.coef().equals(point(data, formula, donors=[1, 2], **options).coef())
    assert reach(fit.tidy()) == pytest.approx(np.abs(errors.mean(axis=1)).max())
    assert reach(fit.event_study().loc[1:]) == pytest.approx(np.abs(errors[:, 1]).max())
    assert noted(fit, "4 untreated clusters outside donors=") and not noted(fit, "stand in too")


def test_the_default_repeats_the_choice_of_donors_in_placebos():
    data = survey([10] * 20, shock=0.3)
    means, errors = state_means(data), []
    for g in range(1, 20):
        donors = heaviest(means, g, [d for d in range(1, 20) if d != g], 5, 3)
        errors.append(by_hand(means, g, donors, 5)[-1])
    fit = sd.drsc(FORMULA, data)
    assert reach(fit.tidy()) == pytest.approx(np.abs(errors).max())
    assert not noted(fit, "smallest cell")
    assert run(data[data["state"] < 19], FORMULA).inference == "bootstrap"
    assert run(data, FORMULA, donors=[1, 2]).inference == "bootstrap"


def test_placebos_of_several_clusters_keep_the_error_of_their_shared_donors():
    data = survey([20] * 12, shock=0.3).eval("treat = state < 3 and time >= 4")
    means, errors = state_means(data), []
    for three in combinations(range(5, 12), 3):
        means.loc[99] = means.loc[list(three)].mean()
        errors.append(by_hand(means, 99, [3, 4], 4)[4:])
    fit, se = placebo(data, donors=[3, 4]), np.sqrt(np.mean(np.mean(errors, axis=1) ** 2))
    df = 1 / ((3 / 7) ** 2 + (4 / 7) ** 2 / 6)
    assert fit.se().iloc[0] == pytest.approx(se) and f"t({df:.3g})" in str(fit)
    assert reach(fit.tidy()) == pytest.approx(se * stats.t.ppf(0.975, df))
    np.testing.assert_allclose(fit.vcov(), np.transpose(errors) @ errors / 35)


def test_stand_ins_take_the_shares_of_the_treated():
    """With one treated cluster far larger than the other, a placebo is nearly one cluster's."""
    data = survey([20] * 12, shock=1.0, treated=2).eval("w = 1 + 1e6 * (state == 0)")
    means = state_means(data)
    errors = [by_hand(means, g, [2], 5)[-1] for g in range(3, 12)]
    fit = placebo(data, donors=[2], weights="w")
    assert fit.se().iloc[0] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=0.15)


@pytest.mark.parametrize("size", [10, 1000])
def test_placebos_are_corrected_for_the_size_of_the_treated(size):
    """Without shocks, a difference in differences has the variance 2 / size on each side."""
    sizes = [size, size, 5000, *np.geomspace(10, 1000, 60).astype(int)]
    fit = placebo(survey(sizes, treated=2, periods=2), donors=[2], reps=200)
    assert 0.6 < fit.se().iloc[0] / np.sqrt(1 / size + 2 / 5000) < 1.7
    assert "corrected for cluster sizes" in " ".join(str(fit).split())


def test_with_few_clusters_donors_stand_in_or_the_reason_is_given():
    data = survey([20] * 6, shock=0.3)
    means, fit = state_means(data), placebo(data, donors=[1, 2, 3], alpha=1 / 6)
    errors = [by_hand(means, g, [d for d in (1, 2, 3) if d != g], 5)[-1] for g in range(1, 6)]
    assert reach(fit.tidy()) == pytest.approx(np.abs(errors).max()) and noted(fit, "stand in too")
    fit = placebo(data, donors=[1])
    assert np.isinf(reach(fit.tidy())) and noted(fit, "unbounded", "needs 19", "allow 4")
    two = data[data["state"] < 2]
    refused(two, "1 donor", "inference='bootstrap'", formula=FORMULA, inference="placebo")
    with pytest.raises(sd.SynthdidError, match="inference='bootstrap'"):
        fit.trend_test()


def test_subgroups_share_their_stand_ins():
    data = survey([20] * 7, shock=0.3)
    data["g"] = np.arange(len(data)) % 2
    fit = pickle.loads(pickle.dumps(placebo(data, donors=[1, 2], by="g", alpha=0.2)))
    first, second = (
        np.array([by_hand(state_means(rows), g, [1, 2], 5)[-1] for g in range(3, 7)])
        for _, rows in data.groupby("g")
    )
    assert reach(fit.tidy()) == pytest.approx(np.abs(first + second).max() / 2)
    assert reach(fit.subgroups().iloc[1:]) == pytest.approx(np.abs(second).max())
    assert reach(fit.contrast(0, 1)) == pytest.approx(np.abs(first - second).max())


def test_staggered_placebos_follow_each_cohorts_pools_and_survey_weights():
    data = simulate("cross", starts=(6, 7), donors=6, size=8)
    data["w"] = np.tile([1.0, 3.0], 4).repeat(8)[np.arange(len(data)) % 64]
    means = data.eval("y = y * w / 2").pivot_table("y", "state", "time")
    errors = []
    for first, second in permutations(range(4, 8), 2):
        early = by_hand(means, first, [1, 2, 3], 5)[5], *by_hand(means, first, [2, 3], 5)[6:]
        errors.append([np.mean(early), by_hand(means, second, [2, 3], 6)[6:].mean()])
    options = {"control_group": "not_yet", "weights": "w", "alpha": 0.1}
    fit = placebo(data, donors=[1, 2, 3], **options)
    np.testing.assert_allclose(fit.cohorts()["Std. Error"], np.sqrt(np.mean(np.square(errors), 0)))


def test_outsiders_join_in_the_periods_of_the_fit_and_are_measured_by_subgroup(samples):
    data = survey([20] * 5, periods=7).eval("w = 1 + 2 * (y > 0)")
    data["g"] = np.arange(len(data)) % 4 < 1 + (data["state"] == 4)
    data = data[(data["state"] > 1) | (data["time"] > 0)]
    options = {"donors": [1], "weights": "w", "by": "g"}
    with mock.patch.object(stand_ins, "StandInPlacebos", wraps=stand_ins.StandInPlacebos) as spy:
        placebo(data, **options)
    sizes = spy.call_args.kwargs["sizes"]
    rows = data.query("g and time > 0").groupby("state")["w"]
    assert sorted(sizes) == pytest.approx(sorted(rows.sum() ** 2 / rows.agg(lambda w: w @ w) / 6))
    run(data, FORMULA, reps=2, **options)
    cells = samples[0].cells.cells
    means = data.query("state == 4").groupby("time").apply(lambda r: r["y"] @ r["w"] / r["w"].sum())
    np.testing.assert_allclose(cells.means[cells.labels.get_loc(4)], means.loc[1:])


def test_placebos_use_the_bandwidths_of_the_real_fit():
    data = simulate("micro", starts=(7,), donors=5, size=200)
    data["x"] = np.sin(data["unit"]).round(1)
    data["y"] += 3 * data["x"] ** 2
    fit = placebo(data, "y ~ treat + x | unit + time", donors=[1, 2], folds=1, alpha=0.25)
    with mock.patch.object(Part, "_bandwidths", autospec=True) as rule:
        # Any bandwidth that is chosen for more than the real donors would spoil the placebos.
        rule.side_effect = lambda part: BANDWIDTHS(part) * (1 + 9 * (len(part.pool.donors) > 2))
        again = placebo(data, "y ~ treat + x | unit + time", donors=[1, 2], folds=1, alpha=0.25)
    assert reach(again.tidy()) == reach(fit.tidy())


def test_refits_keep_the_inference_of_the_fit():
    fit = sd.drsc(FORMULA, survey([10] * 12, treated=2))  # 45 pairs can stand in, but 10 clusters
    assert fit.inference == "placebo" and np.isinf(fit.unit_effects()["97.5%"]).all()


@pytest.mark.parametrize(
    "late, early, expected",
    [
        (0.0, 0.0, False),
        (0.5, 0.0, False),  # the weights still fit
        (0.0, 0.5, False),  # the donors are still parallel
        (0.5, 0.5, True),  # both misfits are small beside the paths, but no sampling error
    ],
)
def test_one_assumption_must_fit_within_sampling_error(late, early, expected):
    data = design("both", size=300)
    path = np.array([[9, -9, 0, 0, 0], [0, 9, -9, 0, 0], [-9, 0, 9, 0, late], [0, early, 0, 0, 0]])
    noise = np.random.default_rng(0).normal(size=len(data))
    assert flagged(data.assign(y=path[data["state"], data["time"] - 1] + noise)) == expected


def test_every_cohort_needs_an_assumption_that_fits():
    data = design("synthetic", staggered=True)
    formula = "y ~ treat + x + d | unit + time"
    assert not flagged(data, formula)
    assert flagged(data.assign(y=data["y"] + (data["state"] == 4) * (data["time"] == 2)), formula)
