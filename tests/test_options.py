"""Each shared option, on every estimator, against doing the same by hand."""

import inspect
import pickle
import warnings
from dataclasses import fields
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import ESTIMATORS, FORMULA, REGRESSIONS, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.core.shared import Options, Shared

ADOPTED = "y ~ adopted(first) | unit + time"
ENDS = ["Lower bound", "Upper bound"]
every = pytest.mark.parametrize("name", ESTIMATORS)
points = pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "spt"])
on_cells = pytest.mark.parametrize("name", ["sc", "sdid", "spt", "gmmsc", "factor", "ascm"])
weighting = pytest.mark.parametrize(
    "name", ["sc", "sdid", "spt", "gmmsc", "factor", "drsc", "ascm"]
)
with_pyfixest = pytest.mark.filterwarnings("ignore::DeprecationWarning")
later_adopters = pytest.mark.parametrize("name", ["csdid", "drsc", "spt"])


@cache
def panel(starts=(8, 8), donors=9, shape="micro"):
    """Eleven periods. The effect grows, and is larger in the subgroup g = 1."""
    data = simulate(shape, starts, donors, periods=11, size=8, effect=0.0)
    data["g"] = data["unit"] % 2 if shape == "micro" else np.arange(len(data)) // 11 % 2
    since = (data["time"] - data["first"]).fillna(0)
    return data.assign(y=data["y"] + 20 + data["treat"] * (1 + 0.3 * since + data["g"]))


def run(name, data, formula=FORMULA, **options):
    function, quick = ESTIMATORS[name]
    quick = {"reps": 39} | quick if name in ("sc", "sdid", "gmmsc", "factor", "ascm") else quick
    return function(formula, data, cluster="state", **quick | options)


@cache
def plain(name):
    return run(name, panel())


def estimates(table):
    """Return the estimates or, for a set, the bounds."""
    return table[ENDS if ENDS[0] in table else ["Estimate"]].to_numpy()


def numbers(table):
    return table.select_dtypes("number").to_numpy(float)


def close(ours, theirs):
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)


def moved(data, periods):
    first = data["first"] - periods
    return data.assign(first=first, treat=(data["time"] >= first).astype(int))


@every
def test_every_estimator_shows_and_explains_the_options(name):
    function = ESTIMATORS[name][0]
    assert set(Shared.__annotations__) == {field.name for field in fields(Options)}
    for option in Shared.__annotations__:
        assert option in inspect.signature(function).parameters
        assert f"\n{option} : " in function.__doc__


@every
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_donors_equal_dropping_the_others(name, shape):
    data, donors = panel(shape=shape), [2, 3, 5, 6, 8, 9, 10]
    only = {"instruments": [0, 1]} if name == "gmmsc" else {}  # or the others would be instruments
    fit = run(name, data, donors=donors, **only)
    by_hand = run(name, data[data["state"].isin([0, 1, *donors])])
    if name == "gmmsc":  # it lists the unused clusters too
        close(numbers(fit.event_study()), numbers(by_hand.event_study()))
    else:
        assert_same(fit, by_hand)
    assert set(fit.counts()["Control clusters"]) == {7}


@later_adopters
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_an_unlisted_later_adopter_is_no_control(name, shape):
    data = panel((6, 6, 9, 9), shape=shape)
    options = {"control_group": "not_yet", "window": (-2, 1)}
    fit = run(name, data, donors=[2, *range(4, 13)], **options)
    by_hand = run(name, data[data["state"] != 3], **options)
    close(estimates(fit.cohorts())[0], estimates(by_hand.cohorts())[0])
    assert fit.sample.n_treated_clusters == 4


@later_adopters
def test_the_last_listed_cohort_becomes_the_donors(name):
    data = panel((5, 5, 8, 8, 10, 10), donors=0)
    fit = run(name, data, donors=[2, 3], control_group="not_yet")
    assert_same(fit, run(name, data[data["state"] < 4], control_group="not_yet"))


@every
def test_min_size_equals_dropping_the_small_donors(name):
    data = panel()
    data = data[~data["state"].isin([4, 7]) | (data["unit"] % 8 < 3)]
    fit = run(name, data, min_size=4)
    assert_same(fit, run(name, data[~data["state"].isin([4, 7])]))
    assert noted(fit, "min_size", "state 4, 7")


@every
def test_a_window_reports_its_event_times_and_averages_from_zero(name):
    data, full = panel(), plain(name).event_study()
    fit = run(name, data, window=(-3, 1))
    assert list(fit.event_study().index) == list(fit.counts().index) == [-3, -2, -1, 0, 1]
    close(estimates(fit.event_study()), estimates(full.loc[-3:1]))
    if name in ("twfe", "spt"):  # they equal a sample that ends with the window
        close(estimates(fit.tidy()), estimates(run(name, data[data["time"] <= 9]).tidy()))
    else:
        close(fit.coef().iloc[0], full.loc[0:1, "Estimate"].mean())
    close(estimates(fit.cohorts()), estimates(fit.tidy()))


@every
def test_a_window_around_all_the_data_changes_nothing(name):
    data = panel((6, 8, 8))
    fit = run(name, data, window=(None, 20))
    assert_same(fit, run(name, data))
    assert noted(fit, "window ends at event time 20", "end at 5")


@with_pyfixest
def test_twfe_puts_the_other_event_times_into_two_bins():
    import pyfixest as pf

    data = panel((5, 8, 8))
    event = (data["time"] - data["first"]).fillna(-1).astype(int)
    data = data.assign(event=event.clip(-3, 2), early=data["treat"] * (event <= 1), late=event > 1)
    fit, errors = run("twfe", data, window=(-2, 1)), {"vcov": {"CRV1": "state"}}
    binned = pf.feols("y ~ i(event, ref=-1) | unit + time", data, **errors)
    close(numbers(fit.event_study().drop(-1)), binned.tidy().to_numpy()[1:-1])
    main = pf.feols("y ~ early + late | unit + time", data, **errors)
    close(numbers(fit.tidy()), main.tidy().to_numpy()[:1])


@every
def test_balanced_equals_dropping_the_cohorts_that_are_not_seen_throughout(name):
    data = panel((4, 7, 7, 10))
    fit = run(name, data, window=(-4, 2), balanced=True)
    assert_same(fit, run(name, data[~data["first"].isin([4, 10])], window=(-4, 2)))
    assert noted(fit, "Left out", "4, 10") and set(fit.counts()["Treated clusters"]) == {2}


@later_adopters
def test_an_unbalanced_cohort_still_serves_as_a_control(name):
    data, options = panel((6, 6, 10, 10)), {"control_group": "not_yet", "window": (-2, 2)}
    fit = run(name, data, balanced=True, **options)
    close(numbers(fit.tidy()), numbers(run(name, data, **options).cohorts().iloc[:1]))
    assert list(fit.cohorts().index) == [6] and set(fit.counts()["Control clusters"]) == {11}


@every
def test_anticipation_equals_an_earlier_adoption_averaged_from_the_real_one(name):
    data = panel((7, 9, 9))
    fit, earlier = run(name, data, anticipation=2), run(name, moved(data, 2))
    assert list(fit.event_study().index) == list(earlier.event_study().index - 2)
    close(numbers(fit.event_study()), numbers(earlier.event_study()))
    assert list(fit.cohorts().index) == [7, 9] and fit.sample.adoptions == (7, 9)

    since = data["time"] - data["first"]
    if name == "twfe":
        close(numbers(fit.tidy()), numbers(run(name, data[~since.isin([-2, -1])]).tidy()))
    elif name != "spt":
        sizes = fit.counts().loc[0:, "Treated units"]
        close(fit.coef().iloc[0], np.average(fit.event_study().loc[0:, "Estimate"], weights=sizes))


@every
def test_no_fit_uses_the_periods_that_may_anticipate(name):
    data = panel()
    early = (data["time"] - data["first"]).isin([-2, -1]) * (5 + data["unit"] % 3)
    fit = run(name, data.assign(y=data["y"] + early), anticipation=2)
    close(estimates(fit.tidy()), estimates(run(name, data, anticipation=2).tidy()))


@every
def test_a_donor_that_adopts_just_after_the_sample_may_anticipate_too(name):
    data = panel()
    data = data.assign(first=data["first"].mask(data["state"] == 5, 12))
    response = 9.0 * ((data["state"] == 5) & (data["time"] == 11))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SynthdidWarning)
        quiet = run(name, data, ADOPTED, anticipation=1)
        fit = run(name, data.assign(y=data["y"] + response), ADOPTED, anticipation=1)
    close(estimates(fit.tidy()), estimates(quiet.tidy()))
    assert noted(fit, "anticipation=1", "respond")


@on_cells
def test_a_lazy_frame_takes_the_same_options(name):
    data = panel((4, 8, 8), donors=11)
    data = data.assign(first=data["first"].mask(data["state"] == 5, 12))
    data = data[(data["state"] != 6) | (data["unit"] % 8 < 3)]
    options = {"window": (-5, 2), "balanced": True, "anticipation": 1, "min_size": 4}
    options |= {} if name == "gmmsc" else {"donors": range(3, 13)}
    with pytest.warns(sd.SynthdidWarning, match="adopt just after"):
        fits = [run(name, d, ADOPTED, **options) for d in (pl.from_pandas(data).lazy(), data)]
    assert_same(*fits, tolerance=1e-6)
    pd.testing.assert_frame_equal(fits[0].counts(), fits[1].counts())


@every
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_subgroups_equal_fits_on_their_own_rows(name, shape):
    data = panel(shape=shape)
    fit = run(name, data, by="g")
    by_hand = pd.concat([run(name, data[data["g"] == g]).tidy() for g in (0, 1)])
    assert list(fit.tidy().index) == ["treat", "treat (g=0)", "treat (g=1)"]
    if name == "drsc":  # its subgroups are strata of one fit, and share that fit's draws
        close(estimates(fit.subgroups()), estimates(by_hand))
    else:
        close(numbers(fit.subgroups()), numbers(by_hand))
        close(numbers(fit.tidy())[:1], numbers(run(name, data).tidy()))

    ours, (first, second) = fit.contrast(1, 0), estimates(by_hand)
    close(estimates(ours)[0], second - first[::-1])
    lower, upper = ours.iloc[0, 4:6]
    assert np.isfinite([lower, upper]).all()
    assert (ours["Pr(>|t|)"].item() > 0.05) == (lower <= 0 <= upper)
    close(numbers(fit.contrast(0, 1))[0, 4:6], [-upper, -lower])


@every
def test_counts_equal_counting_rows(name):
    data = panel((6, 8, 8))
    data = data[(data["unit"] % 8 > 1) | (data["time"] != 9)]
    counts = run(name, data).counts()
    event = data["time"] - data["first"]
    for time, ours in counts.iterrows():
        treated = data[event == time]
        controls = data[data["first"].isna() & data["time"].isin(treated["time"])]
        if name in REGRESSIONS:  # these also compare with the cohort that has not adopted yet
            periods = treated[["time", "first"]].drop_duplicates()
            others = data[event < 0].merge(periods, on="time", suffixes=("", " served"))
            controls = pd.concat([controls, others[others["first"] != others["first served"]]])
        sides = [[d["state"].nunique(), d["unit"].nunique(), len(d)] for d in (treated, controls)]
        assert list(ours) == [*sides[0], *sides[1]]
    assert list(counts.index) == list(range(-5 if name == "imputation" else -7, 6))


@every
def test_cumulative_sums_the_event_study(name):
    fit = plain(name)
    total, events = fit.cumulative(), fit.event_study().loc[0:]
    close(numbers(total)[0], numbers(events)[0])
    if name == "twfe":  # its coefficient has another base than its event study
        close(total["Estimate"], events["Estimate"].cumsum())
        return
    # With one cohort, the sum is the overall effect of a window times its length.
    scaled = total.columns.drop(["t value", "Pr(>|t|)"])
    close(
        numbers(total.loc[[2], scaled]),
        3 * numbers(run(name, panel(), window=(0, 2)).tidy()[scaled]),
    )


def test_spt_bounds_a_staggered_sum_with_one_set_of_weights_per_cohort():
    from scipy.optimize import linprog

    data = panel((3, 10), donors=30, shape="aggregate")
    y, ends = data.pivot(index="state", columns="time", values="y").to_numpy(copy=True), np.zeros(2)
    y[:2] = y[2:].mean(axis=0) + np.arange(11) * (
        np.arange(11) >= [[2], [9]]
    )  # weights fit exactly
    for unit, start, shares in ((0, 2, [0.5, 0.5, 1.0]), (1, 9, [0.5, 0.5])):
        gaps = y[unit] - y[2:]
        effects = (gaps[:, start : start + len(shares)] - gaps[:, [start - 1]]) @ shares
        fits = np.vstack([np.diff(gaps[:, :start]).T, np.ones(30)]), np.eye(start)[-1]
        ends += [s * linprog(s * effects, A_eq=fits[0], b_eq=fits[1]).fun for s in (1, -1)]
    fit = sd.spt(FORMULA, data.assign(y=y.ravel()), inference="none")
    close(fit.cumulative().loc[2, ENDS], ends)


@points
def test_vcov_holds_the_errors_of_the_event_study_and_of_its_sums(name):
    fit = run(name, panel((6, 6, 8, 8)))
    vcov, events = fit.vcov(), fit.event_study()["Std. Error"].dropna()
    assert list(vcov.index) == list(vcov.columns) == list(events.index)
    close(np.sqrt(np.diag(vcov)), events)
    assert np.linalg.eigvalsh(vcov).min() > -1e-12
    se = np.sqrt(vcov.loc[0:, 0:].to_numpy().sum())
    # drsc's errors are interquartile ranges, which do not add up exactly.
    assert fit.cumulative()["Std. Error"].iloc[-1] == pytest.approx(
        se, 0.3 if name == "drsc" else 1e-6
    )


@pytest.mark.parametrize("vcov", ["cluster", "hetero", "iid"])
@pytest.mark.parametrize("most_scores", [0, 10**6])
@with_pyfixest
def test_twfe_vcov_equals_pyfixest(monkeypatch, vcov, most_scores):
    import pyfixest as pf

    monkeypatch.setattr("synthdid_py.estimators.twfe.regression.MOST_SCORES", most_scores)
    data = panel((6, 8, 8))
    data = data.assign(event=(data["time"] - data["first"]).fillna(-1).astype(int))
    fit = run("twfe", data, "y ~ treat + x | unit + time", weights="w", inference=vcov)
    errors = {"CRV1": "state"} if vcov == "cluster" else vcov
    theirs = pf.feols("y ~ i(event, ref=-1) + x | unit + time", data, errors, weights="w")
    events = np.array(["event" in name for name in theirs.coef().index])
    close(fit.vcov(), theirs._vcov[np.ix_(events, events)])


@every
def test_percent_is_the_effect_over_the_counterfactual(name):
    fit, data = plain(name), panel()
    observed = data.loc[data["treat"] == 1, "y"].mean()
    columns = fit.tidy().columns.drop(["Std. Error", "t value", "Pr(>|t|)"])
    effect = numbers(fit.tidy()[columns])
    close(numbers(fit.percent()[columns]), 100 * effect / (observed - effect))
    assert fit.percent()["Pr(>|t|)"].item() == fit.pvalue().item()

    observed = data.loc[data["time"] - data["first"] == 2, "y"].mean()
    effect = estimates(fit.event_study().loc[[2]])
    close(estimates(fit.percent(event_study=True).loc[[2]]), 100 * effect / (observed - effect))


def test_percent_of_a_logged_outcome_is_that_of_the_outcome():
    fit = run("csdid", panel(), "log(y) ~ treat | unit + time")
    close(fit.percent().iloc[0, [0, 4, 5]], 100 * np.expm1(fit.tidy().iloc[0, [0, 4, 5]]))


@weighting
@pytest.mark.parametrize("shape", ["micro", "aggregate"])
def test_a_placebo_in_time_equals_an_earlier_adoption_in_the_pre_periods(name, shape):
    data = panel(shape=shape)
    fit, by_hand = run(name, data), run(name, moved(data[data["time"] < 8], 2))
    assert list(fit.placebo_in_time().index) == [1, 2, 3]
    ours, theirs = fit.placebo_in_time(leads=2), by_hand.tidy()
    assert list(ours.columns) == list(theirs.columns)
    # spt measures its noise once, on all periods. gmmsc's stand-ins take their places in an order
    # that depends on all periods, and each place has its own instruments.
    if name in ("spt", "gmmsc"):
        close(estimates(ours), estimates(theirs))
    else:
        close(numbers(ours), numbers(theirs))
    path = fit.placebo_in_time(periods=2)
    close(path.filter(like="gap"), by_hand.counterfactual().filter(like="gap"))
    assert list(path.index[path["held_out"]]) == [6, 7]


@weighting
def test_a_staggered_placebo_in_time_sees_no_real_effect(name):
    data = panel((7, 9, 9))
    given = {"penalty": 0.1} if name == "ascm" else {}  # too few periods to cross-validate
    louder = data.assign(y=data["y"] + 7 * data["treat"] * (1 + data["state"]))
    fits = [run(name, each, anticipation=1, **given) for each in (data, louder)]
    close(*(estimates(fit.placebo_in_time(leads=2)) for fit in fits))
    assert list(fits[0].placebo_in_time(periods=2).index.unique("cohort")) == [7, 9]


@weighting
@pytest.mark.parametrize("shape", ["micro", "aggregate"])
def test_leave_one_out_equals_dropping_each_donor(name, shape):
    data = panel((6, 8), shape=shape)
    table = run(name, data).leave_one_out()
    assert list(table.columns[:2]) == ["Estimate", "Pre RMSPE"] and table.index.name == "state"
    for donor in table.index[[0, -1]]:
        by_hand = run(name, data[data["state"] != donor])
        close(estimates(table.loc[[donor]]), estimates(by_hand.tidy()))


@every
def test_a_pickled_result_answers_the_same_questions(name):
    fit = run(name, panel(), by="g", window=(-2, 2))
    copy = pickle.loads(pickle.dumps(fit))
    for ask in (sd.Result.cumulative, sd.Result.counts, sd.Result.percent):
        pd.testing.assert_frame_equal(ask(copy), ask(fit))
    pd.testing.assert_frame_equal(copy.contrast(1, 0), fit.contrast(1, 0))
    assert [note.code for note in copy.notes] == [note.code for note in fit.notes]


@pytest.mark.parametrize(
    "name, ask, words",
    [
        ("spt", sd.Result.vcov, "no standard errors"),
        ("twfe", sd.Result.leave_one_out, "methods that weight donors"),
        ("csdid", sd.Result.placebo_in_time, "rows before adoption are its placebos"),
        ("sc", sd.Result.subgroups, "Pass by="),
        ("sdid", lambda fit: fit.placebo_in_time(leads=6), "needs 8 pre-periods"),
        ("sdid", lambda fit: fit.placebo_in_time(1, leads=1), "not both"),
        ("drsc", lambda fit: pickle.loads(pickle.dumps(fit)).leave_one_out(), "pickled"),
    ],
)
def test_a_refused_question_says_why(name, ask, words):
    with pytest.raises(sd.SynthdidError, match=words):
        ask(plain(name))


@every
@pytest.mark.parametrize(
    "options, words",
    [
        ({"window": 3}, "pair of whole numbers"),
        ({"window": (1, 3)}, "must hold event time 0"),
        ({"balanced": True}, "add window="),
        ({"window": (-2, 9), "balanced": True}, "no cohort is seen.*3 at the latest"),
        ({"anticipation": 7}, "needs 8 pre-periods"),
        ({"donors": [2, 99]}, "'99', which is not a state"),
        ({"donors": [0, 2]}, "treated"),
        ({"min_size": 9}, "largest has 8 units"),
        ({"by": "gg"}, "Did you mean 'g'"),
        ({"windows": (0, 1)}, "Did you mean 'window'"),
    ],
)
def test_a_bad_option_says_why(name, options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        run(name, panel(), **options)


def test_a_subgroup_without_controls_is_named():
    data = panel().assign(half=lambda d: d["state"] > 0)
    with pytest.raises(sd.SynthdidError, match="fails for half=False.*never-treated"):
        run("csdid", data, by="half")


def test_percent_needs_a_positive_counterfactual():
    with pytest.raises(sd.SynthdidError, match="not positive"):
        run("csdid", panel(), "I(y - 30) ~ treat | unit + time").percent()
    for outcome in ("log10(y)", "log(y + 1)", "log1p(y)"):
        with pytest.raises(sd.SynthdidError, match="Write the outcome as log"):
            run("csdid", panel(), f"{outcome} ~ treat | unit + time").percent()


@pytest.mark.parametrize(
    "name, common, old",
    [
        ("twfe", {"inference": "hetero"}, {"vcov": "HC1"}),
        ("csdid", {"inference": "cluster"}, {"inference": "analytic"}),
        ("drsc", {"constraint": "convex"}, {"nonnegative": True}),
    ],
)
def test_the_common_spelling_equals_the_old_one(name, common, old):
    assert_same(run(name, panel(), **common), run(name, panel(), **old))


def test_a_window_equals_drscs_horizon():
    window, horizon = run("drsc", panel(), window=(None, 1)), run("drsc", panel(), horizon=1)
    close(numbers(window.tidy()), numbers(horizon.tidy()))


def test_compare_hands_the_options_to_every_method():
    options = {"window": (-2, 1), "anticipation": 1, "by": "g", "donors": list(range(3, 11))}
    methods = {name: ESTIMATORS[name][1] for name in ("twfe", "csdid", "spt")}
    both = sd.compare(FORMULA, panel(), cluster="state", methods=methods, **options)
    for name in methods:
        alone = run(name, panel(), **options)
        assert_same(both[name], alone)
        close(numbers(both.contrast(1, 0).loc[name])[:, :6], numbers(alone.contrast(1, 0))[:, :6])
    assert list(both.event_study().index.unique("event_time")) == [-2, -1, 0, 1]


@pytest.mark.parametrize("name", ["twfe", "csdid", "sdid"])
def test_a_subgroup_that_lacks_periods_is_flagged(name):
    data = panel()
    with pytest.warns(sd.SynthdidWarning, match="g=1: It has no rows to use in time 10, 11"):
        fit = run(name, data[(data["g"] == 0) | (data["time"] < 10)], by="g")
    assert "for g=1, the effect averages other periods" in sd.etable(fit)


def test_a_contrast_does_not_depend_on_the_subgroups_labels():
    data = panel((6, 8, 8))
    fit, renamed = run("sdid", data, by="g"), run("sdid", data.assign(g=5 - data["g"]), by="g")
    close(numbers(fit.contrast(1, 0)), numbers(renamed.contrast(4, 5)))


@pytest.mark.filterwarnings("ignore:Dropped 1 group-time effect")
@pytest.mark.parametrize("name", ["twfe", "csdid"])
def test_a_cohort_with_a_hole_is_unbalanced_and_has_no_later_sums(name):
    data = panel((5, 5, 8, 8))
    data = data[(data["first"] != 8) | (data["time"] != 9)]
    fit = run(name, data, window=(-2, 2), balanced=True)
    assert_same(fit, run(name, data[data["first"] != 8], window=(-2, 2)))
    with pytest.warns(sd.SynthdidWarning, match="Event time 1 has no effect"):
        sums = run(name, data[data["first"] != 5]).cumulative()
    assert list(sums["Estimate"].dropna().index) == [0]


def test_csdid_counts_and_scales_by_the_units_that_have_the_base_period():
    data = panel()
    lacking = (data["state"] < 2) & (data["unit"] % 8 > 0)
    data = data.assign(y=data["y"] + 100 * lacking)
    fit, by_hand = run("csdid", data[~lacking | (data["time"] != 7)]), run("csdid", data[~lacking])
    pd.testing.assert_frame_equal(fit.counts(), by_hand.counts())
    close(numbers(fit.percent()), numbers(by_hand.percent()))


def test_anticipation_through_chained_trends_is_flagged():
    data = panel()
    data = data[(data["unit"] > 3) | (data["time"] != 8)]
    for frame in (data, pl.from_pandas(data).lazy()):
        assert "anticipation may still bias" in sd.etable(run("sdid", frame, anticipation=1))


def test_gmmsc_may_list_a_donor_that_min_size_leaves_out():
    data = panel()
    data = data[(data["state"] != 5) | (data["unit"] % 8 < 3)]
    fit = run("gmmsc", data, donors=range(2, 10), min_size=4)
    assert_same(fit, run("gmmsc", data[data["state"] != 5], donors=[2, 3, 4, 6, 7, 8, 9]))
