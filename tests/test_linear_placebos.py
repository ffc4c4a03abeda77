"""Placebo inference in twfe and csdid, against literal refits and known variances."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.cli.main import main
from synthdid_py.data.build import build_panel
from synthdid_py.inference.linear_placebos import DonorResiduals, Terms
from synthdid_py.inference.residuals import cluster_series, left_out_residuals

both = pytest.mark.parametrize("method", [sd.twfe, sd.csdid])
WITH_X = "y ~ treat + x | unit + time"
P = "Pr(>|t|)"


def placebo(method, data, /, formula=FORMULA, **options):
    return method(formula, data, cluster="state", inference="placebo", **options)


def codes(fit):
    return [note.code for note in fit.notes]


def estimates(fit):
    tables = fit.tidy().iloc[:1], fit.event_study().dropna(subset=P), fit.cumulative()
    return pd.concat(tables)


def refits(method, data, /, formula=FORMULA, get=estimates, **options):
    """Treat each donor in turn from period 4, without the treated cluster."""
    donors = data[data["state"] > 0]
    found = []
    for state in donors["state"].unique():
        moved = donors.assign(treat=(donors["state"] == state) & (donors["time"] >= 4))
        found.append(get(method(formula, moved, cluster="state", **options))["Estimate"])
    return np.abs(found)


def noise(sizes, starts, periods=4, seed=0, shocks=0.0):
    """Return cell means with variance shocks^2 + 1 / size. The first clusters are treated."""
    rng = np.random.default_rng(seed)
    unit, time = (a.ravel() for a in np.indices((len(sizes), periods)))
    y = rng.normal(size=len(unit)) * np.sqrt(shocks**2 + 1 / sizes[unit])
    first = np.r_[starts, np.full(len(sizes) - len(starts), np.inf)][unit]
    columns = {"y": y, "treat": time >= first, "w": sizes[unit]}
    return pd.DataFrame({"unit": unit, "state": unit, "time": time, **columns})


@pytest.mark.parametrize(
    ("method", "shape", "options"),
    [
        (sd.twfe, "micro", {"window": (-2, 0)}),
        (sd.csdid, "aggregate", {"anticipation": 1}),
        (sd.csdid, "cross", {"base_period": "varying"}),
    ],
)
def test_one_treated_cluster_is_ranked_among_literal_refits(method, shape, options):
    data = simulate(shape, (4,), donors=9, periods=5, size=3, effect=0.3)
    fit = placebo(method, data, alpha=0.2, **options)
    ours, theirs = estimates(fit), refits(method, data, **options)
    plain = estimates(method(FORMULA, data, cluster="state", **options))
    np.testing.assert_allclose(ours["Estimate"], plain["Estimate"])
    np.testing.assert_allclose(ours[P], (1 + (theirs >= ours["Estimate"].abs().values).sum(0)) / 10)
    np.testing.assert_allclose(ours["90.0%"] - ours["Estimate"], np.sort(theirs, axis=0)[-2])
    assert ours["Std. Error"].isna().all() and "each of 9 donors in turn" in str(fit)
    assert_same(placebo(method, data, alpha=0.2, seed=5, reps=30, **options), fit)
    with pytest.raises(sd.SynthdidError, match="no covariance"):
        fit.vcov()


def test_covariates_are_fitted_without_the_stand_in():
    data = simulate("aggregate", (4,), donors=9, periods=5, effect=0.3)
    fit = placebo(sd.csdid, data, WITH_X, alpha=0.1, method="reg")
    reach = fit.confint().iloc[0, 1] - fit.coef().iloc[0]
    theirs = refits(sd.csdid, data, WITH_X, sd.Result.tidy, method="reg").max()
    # The controls' own error is added where the treated's covariates make it larger than usual.
    assert theirs * (1 - 1e-9) <= reach < 1.1 * theirs


@both
def test_what_covariates_explain_is_no_placebo_error(method):
    data = simulate("aggregate", (4, 4), donors=12, periods=5)
    data["z"] = np.cos(data["unit"])
    formula = f"y ~ treat + {'z:time' if method is sd.twfe else 'z'} | unit + time"
    fit = placebo(method, data, formula)
    moved = placebo(method, data.eval("y = y + 50 * z * time"), formula)
    assert moved.se().iloc[0] == pytest.approx(fit.se().iloc[0])
    if method is sd.twfe:
        assert fit.se().iloc[1] == method(formula, data).se().iloc[1]


@both
def test_several_treated_get_the_two_sample_standard_error(method):
    data = simulate("aggregate", (4, 4, 4), donors=12, periods=5)
    fit = placebo(method, data)
    wide = data.pivot(index="state", columns="time", values="y").iloc[3:]
    base = wide[[1, 2, 3]].mean(axis=1) if method is sd.twfe else wide[3]
    changes = [wide[[4, 5]].mean(axis=1) - base, wide[4] - wide[3], wide[4] + wide[5] - 2 * wide[3]]
    rows = fit.tidy().iloc[0], fit.event_study().loc[0], fit.cumulative().loc[1]
    for change, row in zip(changes, rows, strict=True):
        # Residuals from a fit without the donor have 12 / 11 of the variance.
        se = change.std() * np.sqrt((1 / 3 + 2 / 3 / 12) * 12 / 11)
        assert se == pytest.approx(change.std() * np.sqrt(1 / 3 + 1 / 12), rel=0.01)
        assert row["Std. Error"] == pytest.approx(se)
        assert row["97.5%"] - row["Estimate"] == pytest.approx(stats.t.isf(0.025, 11) * se)
    assert fit.pvalue().iloc[0] >= 1 / 221  # there are 220 ways to choose 3 of 12
    expected = wide[[4, 5]].sub(wide[3], axis=0).cov() * (1 / 3 + 2 / 3 / 12) * 12 / 11
    np.testing.assert_allclose(fit.vcov().loc[0:, 0:], expected)
    assert placebo(method, data.eval("y = y + 99 * treat")).pvalue().iloc[0] == 1 / 221


@both
@pytest.mark.parametrize("own", [(1.0, 3.0, 2.0), (900.0, 300.0, 500.0)])
def test_errors_are_those_of_the_treated_clusters_sizes(method, own):
    sizes = np.r_[own, np.geomspace(1, 1000, 1500)]
    fit = placebo(method, noise(sizes, (1, 1, 1), periods=3, shocks=0.2), weights="w")
    # The variance in one period of the treated's weighted mean, and of the donors'.
    sides = sizes[:3], sizes[3:]
    period = sum((side / side.sum()) ** 2 @ (0.04 + 1 / side) for side in sides)
    rows = pd.concat([fit.tidy(), fit.event_study().loc[0:], fit.cumulative().loc[1:]])
    expected = np.sqrt(period * np.array([1.5, 2, 2, 6]))
    np.testing.assert_allclose(rows["Std. Error"], expected, rtol=0.12)


@both
def test_staggered_errors_add_up_the_clusters_weights_in_each_estimate(method):
    data = noise(np.ones(1503), (1, 1, 2), periods=3)
    fit = placebo(method, data)
    # With so many donors, both methods compare the treated with a known counterfactual.
    if method is sd.twfe:  # the treatment less its unit mean, squared: 2 / 3 for each cluster
        overall, cohorts = 1 / 2, [1.5 / 2, 1.5]
    else:  # five changes from a base, two of them in each early cluster
        overall, cohorts = (6 + 6 + 2) / 25, [1.5 / 2, 2]
    ours = pd.concat([fit.tidy(), fit.cohorts()])["Std. Error"]
    np.testing.assert_allclose(ours, np.sqrt([overall, *cohorts]), rtol=0.06)


@both
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_rows_give_the_sizes_of_micro_data(method, shape):
    """The treated clusters have 2 rows in a cell, and the donors 2 to 40."""
    rng = np.random.default_rng(0)
    state = np.repeat(np.arange(402), np.r_[2, 2, np.geomspace(2, 40, 400).astype(int)])
    person, time = (a.ravel() for a in np.indices((len(state), 2)))
    data = pd.DataFrame({"state": state[person], "time": time, "y": rng.normal(size=len(time))})
    data["unit"] = person if shape == "micro" else data["state"]
    fit = placebo(method, data.eval("treat = (state < 2) & (time == 1)"))
    assert fit.se().iloc[0] == pytest.approx(np.sqrt(2 / 4), rel=0.12)


@both
def test_cohorts_within_one_cluster_share_its_shock(method):
    data = simulate("micro", (4,), donors=9, periods=5, size=4)
    data["treat"] *= (data["time"] == 5) | (data["unit"] % 2 == 0)
    fit = placebo(method, data, alpha=0.2)
    assert "each of 9 donors in turn" in str(fit) and len(fit.cohorts()) == 2
    assert np.isfinite(fit.cohorts()["90.0%"]).all()


@both
def test_a_contrast_cancels_what_a_clusters_subgroups_share(method):
    data = simulate("micro", (4, 4), donors=12, periods=5, size=2).eval("g = unit % 2")
    wide = data.pivot(index=["state", "time", "treat"], columns="g", values="y")
    gaps = (wide[1] - wide[0]).rename("y").reset_index().eval("unit = state")
    for rows in (slice(None), data["state"] > 0):  # several treated, and one
        part = data[rows]
        ours = placebo(method, part, by="g", alpha=0.2).contrast(1, 0)
        expected = placebo(method, gaps[gaps["state"].isin(part["state"])], alpha=0.2).tidy()
        np.testing.assert_allclose(ours, expected)


def test_the_variances_of_subgroups_of_clusters_add_up():
    data = simulate("aggregate", (4,) * 4, donors=20, periods=5).eval("g = unit % 2")
    fit = placebo(sd.csdid, data, by="g")
    contrast = fit.contrast(1, 0).iloc[0]
    assert contrast["Std. Error"] == pytest.approx(np.hypot(*fit.subgroups()["Std. Error"]))
    reach = stats.t.isf(0.025, 9) * contrast["Std. Error"]
    assert contrast["97.5%"] - contrast["Estimate"] == pytest.approx(reach)


@both
def test_labels_units_and_the_effect_do_not_move_the_errors(method):
    data = simulate("micro", (3, 4, 4), donors=12, periods=5, size=3).sample(
        frac=0.9, random_state=0
    )
    fit = placebo(method, data, weights="w")
    other = data.assign(state=-data["state"], y=1e6 * data["y"] + 1e6, w=1e3 * data["w"])
    moved = placebo(method, other[::-1], weights="w")
    assert_same(moved, fit, 1e6)
    np.testing.assert_allclose(moved.vcov() / 1e12, fit.vcov(), rtol=1e-6)
    larger = placebo(method, data.eval("y = y + treat * time**2"), weights="w")
    assert larger.se().iloc[0] == pytest.approx(fit.se().iloc[0])
    assert_same(pickle.loads(pickle.dumps(fit)), fit)


@both
def test_a_donor_stands_in_where_it_has_rows(method):
    data = simulate("aggregate", (4,), donors=19, periods=5)
    data = data[(data["unit"] != 5) | (data["time"] != 5)]
    fit = placebo(method, data)
    assert noted(fit, "1 donor (5) cannot stand in") and "unbounded" not in codes(fit)
    assert list(np.isinf(fit.event_study().loc[0:, "97.5%"])) == [False, True]
    shifted = placebo(method, data.eval("y = y + 100 * (unit == 5)"))
    np.testing.assert_allclose(shifted.confint(), fit.confint())
    assert "unbounded" in codes(placebo(method, data[(data["unit"] != 5) | (data["time"] < 4)]))


def test_a_donor_that_lacks_periods_averages_those_that_it_has():
    values = np.array(
        [[1.0, 3.0, 10.0, 20.0], [1.0, np.nan, 10.0, 20.0], [np.nan, np.nan, 1.0, 2.0]]
    )
    residuals = DonorResiduals(None, values, np.ones((2, 3, 4)), np.ones(3))
    terms = residuals.terms(np.array([[-0.5, -0.5, 0.5, 0.5]]), np.ones((2, 1)), np.zeros(3))
    np.testing.assert_allclose(terms.table, [[13, 14, np.nan]])


@both
def test_a_cluster_of_treated_and_controls_cancels_its_shock_and_not_its_noise(method):
    """It has the one treated unit, and one of the ten controls."""
    data = noise(np.ones(11), (1,), periods=2).eval("state = unit * (unit > 1)")
    with mock.patch.object(Terms, "error", autospec=True, side_effect=Terms.error) as error:
        placebo(method, data)
    terms = error.call_args.args[0]
    n_columns = 2 if method is sd.twfe else 1  # two periods, or their change
    assert terms.weight[0] == pytest.approx(n_columns * (1 - 0.1) ** 2)
    assert terms.noise[0, 0] == pytest.approx(n_columns * (1 + 0.1**2))


def test_two_rounds_of_cross_sections_give_the_errors_of_a_panel():
    data = simulate("aggregate", (2, 2, 2), donors=12, periods=2)
    twice = placebo(sd.csdid, pd.concat([data, data]))
    assert twice.sample.shape == "repeated cross-sections"
    assert twice.se().iloc[0] == pytest.approx(placebo(sd.csdid, data).se().iloc[0])


@pytest.mark.parametrize(("method", "variance"), [("dr", 1), ("reg", 10), ("ipw", 10)])
def test_cross_sections_keep_the_noise_that_the_method_does_not_remove(method, variance):
    """The outcome is 3 x plus noise. Only 'dr' adjusts each period's sample for its own x."""
    rng = np.random.default_rng(0)
    state, time, _ = (a.ravel() for a in np.indices((402, 2, 20)))
    x, error = rng.normal(size=(2, len(state)))
    data = pd.DataFrame({"state": state, "unit": state, "time": time, "x": x, "y": 3 * x + error})
    fit = placebo(sd.csdid, data.eval("treat = (state < 2) & (time == 1)"), WITH_X, method=method)
    assert fit.se().iloc[0] == pytest.approx(np.sqrt(variance * 2 / 40), rel=0.1)


def test_a_small_region_keeps_little_of_its_clusters_residuals():
    """Each of 400 regions has two donors. Two treated clusters are in regions of their own."""
    data = noise(np.ones(802), (1, 1), periods=2).eval("region = unit // 2 % 400 + (unit == 1)")
    fit = placebo(sd.twfe, data, "y ~ treat | unit + region^time")
    truth = np.sqrt(2 * (1 + 1 / 2) / 2)
    assert truth < fit.se().iloc[0] < 1.6 * truth


@both
def test_too_few_donors(method):
    fit = placebo(method, simulate("aggregate", (4,), donors=18, periods=5))
    assert np.isinf(fit.confint()).all(axis=None) and noted(fit, "needs 19 placebos", "allow 18")
    with pytest.raises(sd.SynthdidError, match="3 donors and 3 treated. Leave out inference="):
        placebo(method, simulate("aggregate", (4,) * 3, donors=3, periods=5))


def test_what_placebos_cannot_test_is_refused():
    data = simulate("micro", (4,), donors=5, periods=5).eval("g = unit % 2")
    with pytest.raises(sd.SynthdidError, match="Use by="):
        placebo(sd.twfe, data, "y ~ treat * g | unit + time")
    with pytest.raises(sd.SynthdidError, match=r"state\^time absorbs"):
        placebo(sd.twfe, data.eval("treat = treat * g"), "y ~ treat | unit + state^time")
    with pytest.raises(sd.SynthdidError, match="different errors"):
        placebo(sd.twfe, data, vcov="hetero")
    with pytest.raises(sd.SynthdidError, match="reps=9 has no effect without inference='placebo'"):
        sd.twfe(FORMULA, data, reps=9)


def test_treated_clusters_that_are_noisier_than_their_size_explains_are_flagged():
    data = noise(np.r_[0.1, np.geomspace(1, 50, 39)], (15,), periods=20)
    data["y"] += 50 * data["treat"]
    assert codes(placebo(sd.csdid, data)) == ["noisy_treated"]
    assert "*" not in sd.etable(placebo(sd.csdid, data), "df").iloc[0, 0]
    assert sd.etable(placebo(sd.csdid, data, weights="w"), "df").iloc[0, 0].endswith("**")


def test_a_placebo_band_covers_all_event_times_together():
    fit = placebo(sd.csdid, noise(np.ones(603), (1, 1, 1), periods=9), reps=1999)
    band = fit.event_study(simultaneous=True).loc[0:]
    draws = np.random.default_rng(0).normal(size=(20_000, 9))
    critical = np.quantile(np.abs(draws[:, 1:] - draws[:, :1]).max(axis=1), 0.95) / np.sqrt(2)
    np.testing.assert_allclose(
        (band["97.5%"] - band["Estimate"]) / band["Std. Error"], critical, 0.05
    )


def test_one_clusters_band_measures_each_donor_by_the_others():
    data = noise(np.ones(10), (1,))
    band = placebo(sd.csdid, data, alpha=0.1).event_study(simultaneous=True).loc[0:]
    y = data["y"].to_numpy().reshape(10, 4)[1:]
    changes = y[:, 1:] - y[:, :1]
    gaps = (changes - changes.mean(axis=0)) * 9 / 8
    t = [gaps[j] / np.sqrt((np.delete(gaps, j, 0) ** 2).mean(axis=0)) for j in range(9)]
    reach = np.abs(t).max() * np.sqrt((gaps**2).mean(axis=0))
    np.testing.assert_allclose(band["95.0%"] - band["Estimate"], reach)


def test_residuals_are_those_of_fits_without_the_cluster():
    rng = np.random.default_rng(0)
    x, y, weight = rng.normal(size=(30, 3)), rng.normal(size=(30, 2)), rng.uniform(1, 3, (30, 1))
    cluster, root = np.arange(30) % 5, np.sqrt(weight)
    ours = left_out_residuals(y, x, weight[:, 0], cluster)
    for own in cluster == np.arange(5)[:, None]:
        slopes = np.linalg.lstsq((x * root)[~own], (y * root)[~own], rcond=None)[0]
        np.testing.assert_allclose(ours[own], (y - x @ slopes)[own])


def test_a_rotating_panel_shows_its_clusters_paths():
    data = simulate("micro", (4,), donors=2, periods=5, size=8)
    data = data[(data["time"] - data["unit"] % 4).isin([1, 2])]
    data = data.assign(y=data["unit"] + (data["state"] + 1) * data["time"] ** 2, treat=0)
    data.loc[(data["unit"] == 2) & (data["time"] == 4), "treat"] = 1
    panel = build_panel(FORMULA, data, "state", None)
    changes = np.diff(cluster_series(panel, panel.y))
    np.testing.assert_allclose(changes, np.outer([1, 2, 3], [3, 5, 7, 9]))


def test_the_command_line_takes_placebos_and_keeps_a_shared_seed(tmp_path, capsys):
    simulate("aggregate", (4, 4), donors=12, periods=5).to_csv(path := tmp_path / "a.csv")
    assert main(["twfe", FORMULA, str(path), "--inference", "placebo", "--reps", "20"]) == 0
    assert "corrected for cluster sizes" in " ".join(capsys.readouterr().out.split())
    assert main(["compare", FORMULA, str(path), "--methods", "twfe", "csdid", "--seed", "3"]) == 0
    assert "stars are left off" in capsys.readouterr().out
