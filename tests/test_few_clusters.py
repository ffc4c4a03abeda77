"""Errors that rest on few clusters, and trends that diverge, are flagged in every table."""

import pickle

import numpy as np
import pytest
from support import FORMULA, mpdta, simulate

import synthdid_py as sd
from synthdid_py.inference.clusters import Support
from synthdid_py.inference.pretrends import divergence_notes

both = pytest.mark.parametrize("method", [sd.twfe, sd.csdid])


def flags(fit):
    return {n.code: n for n in fit.notes if n.casts_doubt and n.code != "staggered_adoption"}


def parallel(starts, donors, periods=6):
    """Return a panel with a large effect, whose sides have exactly the same mean noise."""
    data = simulate("aggregate", starts, donors, periods)
    means = data.groupby([data["first"].fillna(0), "time"])["y"].transform("mean")
    return data.assign(y=data["y"] - means + 5 * data["treat"])


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    ("treated", "controls"), [(np.ones(8), 30), (np.ones(20), 7), (0.9 ** np.arange(25), 25)]
)
def test_the_expected_rejection_rate_is_that_of_a_simulation(treated, controls, corrected):
    from scipy import stats

    shares = treated / treated.sum(), np.full(controls, 1 / controls)
    rng, error, variance, n = np.random.default_rng(0), 0.0, 0.0, len(treated) + controls
    for own in shares:
        shocks = rng.normal(size=(20_000, len(own)))
        error = shocks @ own - error
        variance += (shocks - (shocks @ own)[:, None]) ** 2 @ own**2
    critical = stats.t.isf(0.025, n - 1) * np.sqrt(n / (n - 1)) if corrected else 1.96
    sides = np.pad(shares[0], (0, controls)), np.pad(shares[1], (len(treated), 0))
    rate = (np.abs(error) > critical * np.sqrt(variance)).mean()
    assert Support.of_means(*sides, corrected).rate == pytest.approx(rate, abs=0.008)


@pytest.mark.parametrize(
    ("method", "shape", "options"),
    [
        (sd.twfe, "aggregate", {}),
        (sd.twfe, "cross", {}),
        (sd.csdid, "aggregate", {}),
        (sd.csdid, "cross", {"inference": "bootstrap"}),
        (sd.csdid, "micro", {"cluster": "state", "control_group": "not_yet"}),
    ],
)
def test_one_treated_cluster_gets_a_dagger_and_no_stars(method, shape, options):
    fit = pickle.loads(pickle.dumps(method(FORMULA, simulate(shape, (7,), size=2), **options)))
    assert fit.pvalue().iloc[0] < 0.01 and "inference='placebo'" in fit.notes[0].advice
    for event_study in (False, True):
        cells = sd.etable(fit, "df", event_study=event_study).iloc[:, 0]
        assert cells.iloc[0].endswith("†") and not cells.str.contains("*", regex=False).any()
    assert "<0.001†" in str(fit) and "- † With 1 treated cluster" in str(fit)
    assert fit.__maketables_coef_table__["p"].isna().all()
    assert "With 1 treated cluster" in fit.__maketables_stat__("Caveats")


def test_every_format_says_why_the_stars_are_missing():
    fits = sd.compare(FORMULA, parallel((4,), 20), methods=["twfe", "csdid"])
    for kind in ("text", "md", "tex", "html", "typst"):
        assert "stars are left off" in fits.etable(kind).replace("\\", "")
    assert "stars are left off" in str(fits) and "left off" not in fits.etable(stars=False)
    sound = sd.twfe(FORMULA, parallel((4,) * 20, 20))
    assert "left off" not in sd.etable(sound) and sd.etable(sound, "df").iloc[0, 0] == "5.000***"
    assert "Caveats" not in sound.__maketables_default_stat_keys__
    assert sound.__maketables_coef_table__["p"].notna().all()


@both
def test_the_flag_follows_the_weights_and_not_the_count(method):
    data = parallel((4,) * 25, 25)
    assert not flags(method(FORMULA, data))
    for first, side in ((0, "treated"), (25, "control")):
        data["w"] = np.where(data["unit"].between(first, first + 2), 100.0, 1.0)
        note = flags(method(FORMULA, data, weights="w"))[f"few_{side}_clusters"]
        assert f"25 {side} clusters that count as 3 equal ones" in note and not note.stars
    assert "few_treated_clusters" in flags(method(FORMULA, parallel((4,) * 8, 40)))
    assert "few_treated_clusters" in flags(method(FORMULA, parallel((4,) * 5, 6)))
    assert "few_control_clusters" in flags(method(FORMULA, parallel((4,) * 40, 7)))
    assert "few_control_clusters" in flags(method(FORMULA, parallel((4,) * 6, 5)))


def test_a_regression_on_many_cohorts_needs_few_never_treated():
    fit = sd.twfe(FORMULA, parallel((2, 3, 4, 5, 6) * 10, 2))
    assert list(flags(fit)) == ["small_cohorts"] and "5.000***" in sd.etable(fit, "text")


@both
def test_only_the_event_times_that_rest_on_few_clusters_lose_their_stars(method):
    fit = method(FORMULA, parallel((3,) * 2 + (5,) * 24, 30))
    assert flags(fit)["small_cohorts"].rows == (2, 3)
    assert "the cohort of 3 and event times 2, 3" in flags(fit)["small_cohorts"]
    cells = sd.etable(fit, "df", event_study=True).iloc[:, 0]
    assert "***" in cells["1"] and "*" not in cells["2"] and cells["2"].endswith("†")
    assert cells["1"].endswith("†") == (method is sd.twfe)  # whose other doubt is the staggering
    assert "***" in sd.etable(fit, "df").iloc[0, 0]


@pytest.mark.parametrize(("n_early", "rows"), [(8, (2, 3)), (14, None)])
def test_event_times_are_held_to_a_laxer_rate_than_the_overall_effect(n_early, rows):
    note = flags(sd.csdid(FORMULA, parallel((3,) * n_early + (5,) * 24, 60))).get("small_cohorts")
    assert (note and note.rows) == rows


def test_a_thin_cohort_among_sound_event_times_marks_no_table():
    fit = sd.csdid(FORMULA, parallel((3,) * 20 + (4,) + (5,) * 20, 30))
    assert "the cohort of 4." in flags(fit)["small_cohorts"]
    assert "†" not in sd.etable(fit) + sd.etable(fit, event_study=True)


@both
def test_only_the_subgroup_with_few_clusters_loses_its_stars(method):
    data = parallel((4,) * 24, 30).eval("g = unit % 12 == 0")
    cells = sd.etable(method(FORMULA, data, by="g"), "df").iloc[:, 0]
    assert cells["treat"].endswith("***") and cells["treat (g=False)"].endswith("***")
    assert cells["treat (g=True)"].endswith("†") and "*" not in cells["treat (g=True)"]


def test_only_the_thin_interaction_loses_its_stars():
    data = parallel((4,) * 24, 30).eval("g = unit < 2")
    cells = sd.etable(sd.twfe("y ~ treat:C(g) | unit + time", data), "df").iloc[:, 0]
    assert (
        cells.iloc[0].endswith("***") and cells.iloc[2].endswith("†") and "*" not in cells.iloc[2]
    )


@both
def test_many_similar_counties_carry_no_flag(method):
    assert not flags(method("lemp ~ adopted(first) | countyreal + year", mpdta()))


@pytest.mark.parametrize(
    ("method", "options"), [(sd.twfe, {}), (sd.csdid, {}), (sd.csdid, {"base_period": "varying"})]
)
def test_trends_are_flagged_where_a_two_sample_test_rejects(method, options):
    data = parallel((5,) * 40, 40)
    slopes = data[data["time"] < 5].pivot(index="unit", columns="time", values="y") @ [-3, -1, 1, 3]
    se = np.sqrt(slopes[:40].var() / 40 + slopes[40:].var() / 40) / 10

    def fit(t):
        drift = t * se * data["time"] * (data["unit"] < 40)
        return method(FORMULA, data.assign(y=data["y"] + drift), **options)

    assert not flags(fit(1.8)) and flags(fit(2.2))["diverging_trends"].stars
    zigzag = data["time"].isin([2, 3]) * (data["unit"] < 40)  # which has no slope
    assert "diverging_trends" in flags(
        method(FORMULA, data.assign(y=data["y"] + zigzag), **options)
    )


def test_trends_that_the_formula_allows_for_are_not_flagged():
    data = parallel((5,) * 40, 40).eval("y = y + time * (unit < 40)")
    assert not flags(sd.twfe("y ~ treat | unit[time] + time", data))
    data = parallel((5,) * 40, 40).eval(
        "y = y + 5 * treat.shift(-1, fill_value=0)", engine="python"
    )
    assert not flags(sd.csdid(FORMULA, data, anticipation=1))


def test_parallel_random_walks_are_seldom_flagged():
    rng, sign = np.random.default_rng(0), np.repeat([1 / 20, -1 / 20], 20)
    flagged = []
    for _ in range(1000):
        paths = rng.normal(size=(8, 2, 20)).cumsum(axis=0)
        scores = (paths - paths.mean(axis=2, keepdims=True)).reshape(8, -1) * sign
        flagged.append(bool(divergence_notes(paths.reshape(8, -1) @ sign, scores, np.ones(8))))
    assert 0.03 < np.mean(flagged) < 0.09
