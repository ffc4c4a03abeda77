"""Inputs that users bring to `design` and to `Plan.estimate`."""

import dataclasses
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from plain_design import FORMULA, markets, wide
from support import assert_same, noted

import synthdid_py as sd

DATA = markets(12)
BEFORE = DATA[DATA["time"] <= 26]
METHODS = {
    "base": {"max_treated": 3},
    "mirror": {},
    "unit_level": {"method": "unit_level", "max_treated": 3, "penalty": 0.01},
    "k-means": {"method": "clustered", "clusters": 2, "max_treated": 4},
}
methods = pytest.mark.parametrize("method", METHODS)


def run(data, method="base", formula=FORMULA, **options):
    before = data[(DATA["time"] <= 26).reindex(data.index).to_numpy()]
    plan = sd.design(formula, before, **METHODS[method], **options)
    return plan, plan.estimate(data, bias_correction=True)


@cache
def plain(method="base", standardize=True):
    return run(DATA, method, standardize=standardize)


def refused(call, *words):
    with pytest.raises(sd.SynthdidError) as caught:
        call()
    assert all(str(word) in str(caught.value) for word in words), caught.value


@methods
def test_row_order_labels_and_time_as_text_do_not_matter(method):
    names = {unit: f"u{unit * 7919 % 1009}" for unit in range(1, 13)}
    data = DATA.sample(frac=1, random_state=1)
    data = data.assign(
        unit=data["unit"].map(names), time=[f"Q{t % 4 + 1}{2010 + t // 4}" for t in data["time"]]
    )
    data["odd name!"], data[3] = np.nan, "text"
    untouched, (plan, fit) = data.copy(), run(data, method)
    assert plan.treated == sorted(names[unit] for unit in plain(method)[0].treated)
    assert_same(fit, plain(method)[1])
    pd.testing.assert_frame_equal(data, untouched)


@pytest.mark.parametrize("method, standardize", list(zip(METHODS, [True, False] * 2, strict=True)))
@pytest.mark.parametrize("scale, shift", [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_outcomes_units_do_not_matter(method, scale, shift, standardize):
    expected = plain(method, standardize)
    plan, fit = run(DATA.assign(y=DATA["y"] * scale + shift), method, standardize=standardize)
    assert plan.treated == expected[0].treated
    assert_same(fit, expected[1], scale, tolerance=1e-5)


def test_constant_weights_and_useless_covariates_change_nothing():
    assert_same(run(DATA.assign(w=37.5), weights="w")[1], plain()[1])
    data = DATA.assign(double=2 * DATA["z1"] + 1)
    plan, fit = run(data, formula="y ~ 1 + z1 + double + time | unit + time")
    assert noted(plan, "double, time", "collinear")
    assert_same(fit, run(DATA, formula="y ~ z1 | unit + time")[1])


def test_covariates_enter_as_their_means_over_the_fitting_periods():
    means = wide(DATA, "y_treated")[:, :20].mean(axis=1)
    plan, fit = run(DATA, formula="y ~ y_treated + C(region) | unit + time")
    data = DATA.assign(m=means[DATA["unit"] - 1])
    assert_same(fit, run(data, formula="y ~ m + C(region) | unit + time")[1])
    assert noted(plan, "Means", "y_treated")


@pytest.mark.parametrize("outcome", ["`my y`", "np.sqrt(`my y`)", "{`my y` + 1}"])
def test_the_estimate_needs_only_the_outcome(outcome):
    data = DATA.rename(columns={"y": "my y", "unit": "the.unit"})
    formula = f"{outcome} ~ z1 | `the.unit` + time"
    plan = sd.design(formula, data[data["time"] <= 26], max_treated=2, weights="size")
    fit = plan.estimate(data[["my y", "the.unit", "time"]].set_index(["the.unit", "time"]))
    assert fit.sample.names.formula == formula
    np.testing.assert_allclose(fit.counterfactual()["gap"][:26], plan.paths()["gap"])


def test_rows_are_averaged_to_the_level_of_assignment():
    swing = np.random.default_rng(0).normal(size=len(DATA))
    shops = pd.concat(
        DATA.assign(shop=10 * DATA["unit"] + i, y=DATA["y"] + step * swing, w=w * DATA["size"])
        for i, (step, w) in enumerate([(3, 1), (-1, 3)])
    )
    expected = run(DATA, weights="size")[1]
    assert_same(run(shops, weights="w")[1], expected)
    plan, fit = run(shops, formula="y ~ 1 | shop + time", cluster="unit", weights="w")
    assert_same(fit, expected)
    closing = plan.estimate(shops[(shops["shop"] % 10 == 1) | (shops["time"] < 30)])
    assert noted(closing, "unbalanced")
    np.testing.assert_allclose(closing.counterfactual()["gap"][:26], plan.paths()["gap"])


def test_missing_cells_are_named_and_can_be_dropped():
    data = DATA[~((DATA["unit"] == 5) & DATA["time"].isin([2, 3]))]
    refused(lambda: run(data), "2 of", "5 in 2", "5 in 3", "unbalanced='drop'")
    with pytest.warns(sd.SynthdidWarning, match="Dropped|not in the plan"):
        plan, fit = run(data, unbalanced="drop")
    assert noted(plan, "unit 5") and noted(fit, "unit 5", "not in the plan")
    assert_same(fit, run(DATA[DATA["unit"] != 5])[1])


def test_identical_units_and_constant_periods_get_an_answer():
    data = DATA.assign(y=DATA["y"].where(DATA["time"] > 1, 7.0))
    data = pd.concat([data, data.assign(unit=data["unit"] + 12)])
    plan = sd.design(FORMULA, data, max_treated=2)
    assert noted(plan, "identical", "not unique") and np.isfinite(plan.objective)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"min_treated": 4, "max_treated": 3}, ["min_treated=4", "max_treated=3"]),
        ({"min_treated": 12}, ["min_treated=12", "at most 11"]),
        ({"min_treated": 3, "min_weight": 0.4}, ["min_treated=3", "min_weight=0.4"]),
        ({"include": [1, 2, 3], "min_weight": 0.4}, ["include", "min_weight=0.4"]),
        ({"include": [1, 2, 3], "max_treated": 2}, ["max_treated=2", "include"]),
        ({"include": [1, 2], "exclude": 2}, ["both name 2"]),
        ({"include": range(1, 13)}, ["include", "control"]),
        ({"exclude": range(1, 13)}, ["exclude", "no unit to treat"]),
        ({"exclude": "3"}, ["exclude", "'3'", "1, 2, 3"]),
        ({"cost": "cost", "budget": 0.5}, ["budget=0.5", "cheapest"]),
        ({"cost": "cost"}, ["cost=", "no effect"]),
        ({"budget": 3}, ["needs cost="]),
        ({"cost": "y", "budget": 3}, ["'y' changes within unit"]),
        ({"cost": "debt", "budget": 3}, ["'debt' is negative"]),
        ({"cost": "holes", "budget": 3}, ["'holes' is missing", "unit 4"]),
        ({"method": "clustered"}, ["needs clusters="]),
        ({"method": "clustered", "clusters": "region", "max_treated": 2}, ["each cluster", "3"]),
        ({"method": "clustered", "clusters": "region", "exclude": [1, 4, 7, 10]}, ["north"]),
        ({"method": "clustered", "clusters": "unit"}, ["There is one unit"]),
        ({"method": "clustered", "clusters": "holes"}, ["'holes' is missing"]),
        ({"method": "clustered", "clusters": "regoin"}, ["Did you mean 'region'"]),
        ({"method": "clustered", "clusters": 7}, ["no 7 clusters"]),
        ({"clusters": 2}, ["clusters=2", "no effect"]),
        ({"xi": 2}, ["xi=2", "no effect"]),
        ({"method": "unit-level"}, ["Did you mean 'unit_level'"]),
        ({"max_treat": 2}, ["Did you mean 'max_treated'"]),
        ({"penalty": (1, -1)}, ["penalty=-1"]),
        ({"min_weight": 0}, ["min_weight=0"]),
        ({"blank_periods": 26}, ["blank_periods=26", "26 periods"]),
        ({"time_limit": 0}, ["time_limit=0"]),
        ({"weights": "debt"}, ["'debt' are negative"]),
    ],
)
def test_impossible_or_idle_options_are_named(options, words):
    data = BEFORE.assign(debt=-1, holes=np.where(BEFORE["unit"] == 4, np.nan, 1))
    refused(lambda: sd.design(FORMULA, data, **options), *words)


def test_data_that_allow_no_design():
    refused(lambda: sd.design("y ~ 1 | unit", BEFORE), "outcome ~ 1 + covariates")
    refused(lambda: sd.design("y ~ y | unit + time", BEFORE), "uses the outcome in")
    refused(lambda: sd.design(FORMULA, BEFORE[BEFORE["unit"] == 1]), "two or more")
    refused(lambda: sd.design(FORMULA, BEFORE.assign(y=BEFORE["time"])), "same for every unit")
    refused(lambda: sd.design(FORMULA, pd.concat([BEFORE, BEFORE[:1]])), "duplicate")
    assert sd.design(FORMULA, BEFORE[BEFORE["time"] == 1], max_treated=1).gap == 0


def test_a_raw_column_that_drowns_the_others_is_refused():
    data = BEFORE.assign(z=1e8 * np.exp(np.sin(BEFORE["unit"])))
    with pytest.raises(sd.SynthdidError, match="spreads differ"):
        sd.design("y ~ 1 + z | unit + time", data, max_treated=3, standardize=False)


def test_blank_periods_of_an_incomplete_unit_do_not_reach_the_fit():
    data = BEFORE[(BEFORE["unit"] != 3) | (BEFORE["time"] < 25)].assign(
        state=lambda d: d["unit"] % 6
    )
    moved = data.assign(y=data["y"] + 50 * ((data["unit"] == 3) & (data["time"] > 20)))
    plans = [sd.design(FORMULA, d, cluster="state", blank_periods=6) for d in (data, moved)]
    pd.testing.assert_frame_equal(*(plan.weights() for plan in plans), atol=1e-9)


def test_dates_match_another_spelling():
    dates = pd.Timestamp("2020-01-05") + pd.to_timedelta(7 * DATA["time"], "D")
    text = DATA.assign(time=dates.dt.strftime("%d-%m-%Y"))
    plan, fit = run(text)
    assert plan.estimate(DATA.assign(time=dates), bias_correction=True).coef().equals(fit.coef())


def test_a_budget_that_is_met_to_rounding():
    data = BEFORE.assign(cost=BEFORE["unit"] / 10)
    assert sd.design(FORMULA, data, cost="cost", budget=0.3, min_treated=2).treated == [1, 2]


def test_data_that_do_not_match_the_plan_are_refused():
    plan = plain()[0]
    unit, (own, time) = plan.treated[0], (DATA["unit"] == plan.treated[0], DATA["time"])
    inserted = pd.concat([DATA, DATA[time == 3].assign(time=3.5)])
    for data, *words in [
        (BEFORE, "end with the plan's last period, 26"),
        (DATA[~own], f"lack unit {unit}"),
        (DATA.assign(unit=DATA["unit"].astype(str)), "lack unit", "'1'"),
        (DATA[time > 20], "lack time 1, 2"),
        (inserted, "4 directly follows 3"),
        (pd.concat([BEFORE, DATA]), "duplicates"),
        (DATA[~(own & (time == 28))], "missing in 1 cell", f"{unit} in 28"),
        (DATA.assign(y=DATA["y"] + 0.01 * (own & (time == 24))), f"unit {unit} in 24", "1 cell"),
        (DATA.assign(unit=13 - DATA["unit"]), "differs in 312 cells"),
    ]:
        refused(lambda data=data: plan.estimate(data), "do not match the plan", *words)
    refused(lambda: plan.estimate(DATA, start=26), "start=26", "27, 28")
    refused(lambda: plan.estimate(DATA, statistic="absolute", alternative="less"), "no sign")
    refused(lambda: plan.estimate(DATA, bias_corection=True), "'bias_correction'")
    refused(lambda: plan.power("much"), "effects=")
    refused(lambda: plan.power(0.1, 2.5), "periods=2.5")
    refused(lambda: plan.mde(power=80), "power=80")
    refused(plan.clusters, "method='clustered'")


def test_harmless_differences_from_the_plan_are_noted():
    plan = sd.design(FORMULA, BEFORE[BEFORE["time"] > 2], penalty=1)
    idle = plan.weights().sum(axis=1).idxmin()
    data = DATA[(DATA["unit"] != idle) | (DATA["time"] < 29)].astype({"y": "float32"})
    fit = plan.estimate(data)
    assert noted(fit, f"unit {idle}", "without weight") and noted(fit, "before 3")
    assert_same(fit, plan.estimate(DATA), tolerance=1e-4)


def test_dates_match_their_text():
    weeks = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * DATA["time"], "D")
    plan, expected = run(DATA.assign(time=weeks))[0], plain()[0].estimate(DATA, start=28)
    day = pd.Timestamp("2024-07-15")
    for time, start in [
        (weeks, "2024-07-15"),
        (weeks.astype(str), day),
        (weeks.dt.date, day.date()),
    ]:
        assert_same(plan.estimate(DATA.assign(time=time), start=start), expected)


def test_a_plan_is_immutable_picklable_and_shows_itself():
    plan = run(DATA.assign(unit=DATA["unit"].map("<b>${}_$".format)))[0]
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.notes = ()
    table = plan.weights()
    table.iloc[:] = 0.0
    copy = pickle.loads(pickle.dumps(plan))
    assert repr(copy) == str(plan.summary()) and copy.weights().to_numpy().any()
    assert pickle.loads(pickle.dumps(sd.design)) is sd.design
    assert "proven optimal" in repr(plan) and "<b>" not in plan._repr_html_()
    for kind in ("fit", "gap", "weights"):
        figure = plan.plot(kind)
        figure.canvas.draw()
        assert figure.axes[0].has_data() and plan.plot(kind, ax=figure.axes[0]) is figure
