"""Units that enter treated, weights that change, gaps with a cause, and late adopters."""

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, REGRESSIONS, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.data import cells
from synthdid_py.data.build import build_panel
from synthdid_py.inference.multipliers import group_samples

ADOPTED = "y ~ adopted(first) | unit + time"
every = pytest.mark.parametrize("name", ESTIMATORS)
quiet = pytest.mark.filterwarnings("ignore::synthdid_py.SynthdidWarning")


def run(name, data, formula=FORMULA, **options):
    method, quick = ESTIMATORS[name]
    return method(formula, data, **{"cluster": "state", **quick, **options})


def small(shape="micro", **options):
    return simulate(shape, **{"starts": (5, 5), "donors": 6, "periods": 6, **options})


def drifting(data):
    """Let weight move towards the units with high levels, and return each row's level too."""
    level = np.random.default_rng(1).normal(size=data["unit"].max() + 1)[data["unit"]]
    return data.assign(w=data["w"] * np.exp(0.2 * level * data["time"])), 50 * level


@quiet
@every
@pytest.mark.parametrize("shape, formula", [("micro", FORMULA), ("aggregate", ADOPTED)])
def test_units_that_enter_treated_are_dropped(name, shape, formula):
    data = small(shape, starts=(5, 5, 5))
    data = data[(data["unit"] != 0) | (data["time"] == 6)]
    data = data.assign(y=data["y"].mask((data["unit"] == 1) & (data["time"] < 5)))
    fit, by_hand = (run(name, rows, formula) for rows in (data, data[data["unit"] > 1]))
    assert_same(fit, by_hand)
    assert noted(fit, "already treated", "unit 0, 1") and fit.sample == by_hand.sample


def test_an_entrant_has_no_say_in_its_clusters_date():
    data = small()
    data.loc[data["unit"] == 0, "treat"] = 1
    data = data[
        ~((data["unit"] == 0) & (data["time"] < 3) | (data["unit"] == 1) & (data["time"] > 3))
    ]
    with pytest.warns(sd.SynthdidWarning, match="already treated"):
        panel = build_panel(FORMULA, data, "state")
    assert panel.units[0] == 1 and panel.start[0] == 4 and list(panel.cohorts) == [4]


@quiet
def test_a_rotating_panel_keeps_the_entrants_that_its_chain_needs():
    data = simulate(starts=(4, 4), donors=6, size=9)
    entry = data["unit"] % 9 - 1  # each unit is seen three times
    data = data[data["time"].between(entry, entry + 2)]
    data = data.assign(y=10.0 * data["unit"] + np.sin(data["time"]) + 2 * data["treat"])
    fit = run("sdid", data)
    assert fit.coef().item() == pytest.approx(2) and noted(fit, "Kept", "already treated")
    assert noted(run("csdid", data), "Dropped", "already treated")


def test_cross_sections_drop_a_state_that_enters_treated_but_not_redrawn_villages():
    data = small("cross")
    with pytest.warns(sd.SynthdidWarning, match="already treated"):
        fit = run("csdid", data[(data["unit"] > 0) | (data["time"] > 4)], ADOPTED)
    assert_same(fit, run("csdid", data[data["unit"] > 0], ADOPTED))
    villages = data.assign(unit=data["unit"] + 10 * data["time"] * (data["unit"] > 0))
    fit = sd.csdid(ADOPTED, villages)
    assert fit.coef().item() == pytest.approx(sd.csdid(ADOPTED, data).coef().item())
    assert fit.nobs == len(data) and noted(fit, "seen only when treated")


@pytest.mark.parametrize(
    "name, options",
    [
        *((name, {}) for name in ESTIMATORS if name not in ("twfe", "csdid", "drsc")),
        *(("spt", {"inference": kind}) for kind in ("bootstrap", "placebo")),
        ("spt", {"inference": "studentized", "reps": None}),
        ("sdid", {"inference": "bootstrap", "reps": 20}),
        ("sdid", {"inference": "jackknife"}),
    ],
)
@quiet
def test_unit_effects_cancel_when_weights_change(name, options):
    studentized = options.get("inference") == "studentized"  # needs large cells, and no covariates
    data, level = drifting(small(size=150 if studentized else 6))
    formula = FORMULA if studentized else "y ~ treat + x | unit + time"
    fit, moved = (
        run(name, rows, formula, weights="w", **options)
        for rows in (data, data.assign(y=data["y"] + level))
    )
    for table in ("tidy", "cohorts"):
        pd.testing.assert_frame_equal(getattr(moved, table)(), getattr(fit, table)(), atol=1e-6)


def test_drsc_keeps_each_units_first_weight():
    data = drifting(small())[0]
    first = data.assign(w=data.groupby("unit")["w"].transform("first"))
    assert_same(run("drsc", data, weights="w"), run("drsc", first, weights="w"))


@every
def test_a_planted_effect_comes_back_when_weights_change(name):
    data, level = drifting(small())
    fit = run(name, data.assign(y=level + np.sin(data["time"]) + 2 * data["treat"]), weights="w")
    np.testing.assert_allclose(fit.bounds(), 2, atol=1e-6)


def test_chained_means_and_their_covariance_against_a_literal_version():
    """A unit's pull on the series is its derivative in a multiplier on that unit's weights."""
    data = drifting(small(starts=(5,), donors=1, size=12))[0].drop([3, 20, 30])
    own = data[data["state"] == 0]
    y, w = (own.pivot(index="unit", columns="time", values=name).to_numpy() for name in "yw")

    def series(multiplier):
        change = np.diff(y)
        weight = np.where(np.isnan(change), 0, w[:, :-1]) * multiplier[:, None]
        return np.r_[0, np.cumsum(np.nansum(weight * change, axis=0) / weight.sum(axis=0))]

    panel = build_panel(FORMULA, data, "state", "w")
    found, group = cells.cell_means(panel)
    means = found.means[group[0]]
    np.testing.assert_allclose(means - means[0], series(np.ones(12)), atol=1e-12)
    pulls = np.array([(series(1 + h) - series(1 - h)) / 2e-5 for h in 1e-5 * np.eye(12)])
    samples = group_samples(panel, panel.y, group, panel.weight[:, None], canonical=True)
    np.testing.assert_allclose(samples[group[0]].covariance()[:6, :6], pulls.T @ pulls, atol=1e-9)


def test_a_weight_that_belongs_to_the_cluster_leaves_the_plain_means():
    data = small().assign(w=lambda d: d["w"] * (1 + d["state"] * d["time"]))
    panel = build_panel(FORMULA, data, "state", "w")
    found, group = cells.cell_means(panel)
    sums = data.assign(y=data["w"] * data["y"]).groupby(["state", "time"])[["y", "w"]].sum()
    np.testing.assert_allclose(found.means, (sums["y"] / sums["w"]).unstack().loc[found.labels])
    assert not cells.weights_shift(panel, group)


def test_an_experiment_with_changing_weights_also_from_a_plan_of_plain_means(monkeypatch):
    data, level = drifting(simulate(starts=(), donors=6))
    data["y"] = level + np.sin(data["time"])
    options = {"cluster": "state", "weights": "w", "max_treated": 2}
    plans = [sd.design("y ~ 1 | unit + time", data[data["time"] < 7], **options)]
    with monkeypatch.context() as patch:
        patch.setattr(type(build_panel(FORMULA, small())), "weights_vary", False)
        plans.append(sd.design("y ~ 1 | unit + time", data[data["time"] < 7], **options))
    for plan in plans:
        effect = 2 * data["state"].isin(plan.treated) * (data["time"] >= 7)
        fit = plan.estimate(data.assign(y=data["y"] + effect))
        assert np.diff(fit.counterfactual()["gap"]) == pytest.approx([0] * 5 + [2, 0], abs=1e-9)
        assert noted(fit, "release 0.1") == (plan is plans[1])


@quiet
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in REGRESSIONS])
@pytest.mark.parametrize("column", ["x", "w", "treat"])
@pytest.mark.parametrize("unbalanced", ["keep", "drop"])
def test_a_gap_is_blamed_on_the_column_that_is_missing(name, column, unbalanced):
    data = small()
    data[column] = data[column].mask(data["first"].isna() & (data["time"] == 4))
    options = {"weights": "w", "unbalanced": unbalanced}
    with pytest.raises(sd.SynthdidError, match=f"'{column}' is missing") as caught:
        run(name, data, "y ~ treat + x | unit + time", **options)
    assert "'y'" not in str(caught.value) and "Pass unbalanced" not in str(caught.value)


@quiet
def test_dropping_incomplete_units_is_offered_where_it_works():
    data = small("aggregate")
    data["x"] = data["x"].mask((data["unit"] == 4) & (data["time"] == 2))
    formula = "y ~ treat + x | unit + time"
    with pytest.raises(sd.SynthdidError, match="4 in 2.*'x' is missing.*Pass unbalanced='drop'"):
        run("sdid", data, formula)
    assert run("sdid", data, formula, unbalanced="drop").nobs == len(data) - 6


@pytest.mark.parametrize("shape", ["micro", "cross"])
@pytest.mark.parametrize("control_group", ["never", "not_yet"])
def test_units_that_adopt_just_after_the_sample_are_no_controls_once_they_may_respond(
    shape, control_group
):
    data = simulate(shape, starts=(5, 5, 7, 7, 8, 8, 9, 9), donors=3, periods=6)
    data["y"] += 9 * (data["time"] - data["first"]).between(-2, -1)
    options = {"anticipation": 2, "control_group": control_group}
    fit = run("csdid", data, ADOPTED, **options)
    means = {
        t: data[~data["first"].between(5, t + 2)].groupby("time")["y"].mean() for t in range(3, 7)
    }
    means[3] = means[4] = data[data["first"] != 5].groupby("time")["y"].mean()
    own = data[data["first"] == 5].groupby("time")["y"].mean()
    expected = [own[t] - own[2] - (means[t][t] - means[t][2]) for t in range(3, 7)]
    np.testing.assert_allclose(fit.group_time()["Estimate"].iloc[2:], expected)
    assert noted(fit, "controls only until they may respond")


@quiet
def test_a_last_period_without_outcomes_does_not_bring_adoption_closer():
    data = simulate(starts=(5, 5, 9, 9), donors=3)
    fit = run("csdid", data.assign(y=data["y"].mask(data["time"] == 8)), ADOPTED, anticipation=2)
    assert_same(fit, run("csdid", data[data["time"] < 8], ADOPTED, anticipation=2))
    assert noted(fit, "controls only until they may respond")


def test_a_varying_base_stays_before_the_periods_of_anticipation():
    data = simulate(starts=(6, 6), donors=3)
    varying, universal = (
        run("csdid", data, anticipation=2, base_period=base).event_study()
        for base in ("varying", "universal")
    )
    pd.testing.assert_frame_equal(varying.loc[-2:], universal.loc[-2:])
    assert varying.loc[-3, "Estimate"] == pytest.approx(-universal.loc[-4, "Estimate"])
