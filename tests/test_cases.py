"""Inputs that users really bring, for every estimator."""

import dataclasses
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, REGRESSIONS, assert_same, noted, simulate

import synthdid_py as sd

every = pytest.mark.parametrize("name", ESTIMATORS)
weighting = pytest.mark.parametrize(
    "name", [name for name in ESTIMATORS if name not in REGRESSIONS]
)
placebos = pytest.mark.parametrize(
    "name", [n for n in ESTIMATORS if n not in (*REGRESSIONS, "csdid")]
)
shapes = pytest.mark.parametrize("shape", ["micro", "cross", "aggregate"])
ADOPTED = "y ~ adopted(first) | unit + time"


def run(name, data, formula=FORMULA, **options):
    function, quick = ESTIMATORS[name]
    return function(formula, data, **{"cluster": "state", **quick, **options})


@cache
def plain(name, shape="micro"):
    return run(name, simulate(shape))


def refused(name, data, *words, formula=FORMULA, **options):
    with pytest.raises(sd.SynthdidError) as caught:
        run(name, data, formula, **options)
    assert all(str(word) in str(caught.value) for word in words), caught.value


def dropping(name, data, *words, formula=FORMULA, **options):
    with pytest.warns(sd.SynthdidWarning, match="Dropped"):
        fit = run(name, data, formula, **options)
    assert noted(fit, *words), fit.notes
    return fit


@every
@shapes
def test_row_order_labels_and_index_do_not_matter(name, shape):
    data = simulate(shape).sample(frac=1, random_state=1)
    for column in ("unit", "state"):
        data[column] = data[column].map(lambda code: f"u{code * 7919 % 1009}")
    data["time"] = pd.PeriodIndex([pd.Period("2009Q3") + t for t in data["time"]])
    data["odd name!"], data[3] = np.nan, "text"
    data.index = pd.MultiIndex.from_arrays([[0] * len(data), data["state"]])
    before = data.copy()
    assert_same(run(name, data), plain(name, shape))
    pd.testing.assert_frame_equal(data, before)


@every
@shapes
@pytest.mark.parametrize("scale, shift", [(1e6, 0), (1e-6, 0), (1, 1e6)])
def test_the_outcomes_units_do_not_matter(name, shape, scale, shift):
    data = simulate(shape)
    fit = run(name, data.assign(y=data["y"] * scale + shift))
    assert_same(fit, plain(name, shape), scale, tolerance=1e-5)


@every
def test_time_as_text_and_uneven_time(name):
    data = simulate()
    fit = run(name, data.assign(time=[f"Q{t % 4 + 1}{2010 + t // 4}" for t in data["time"]]))
    assert_same(fit, plain(name))
    assert not noted(fit, "unevenly")
    fit = run(name, data.assign(time=data["time"] ** 2, first=data["first"] + 33), ADOPTED)
    assert_same(fit, plain(name))
    assert noted(fit, "unevenly") and noted(fit, "unobserved period", "40")


@every
def test_treatment_as_text_or_cohort(name):
    data = simulate()
    assert_same(run(name, data.assign(treat=data["treat"].map({0: "no", 1: "Yes"}))), plain(name))
    assert_same(run(name, data.fillna({"first": 0}), ADOPTED), plain(name))
    refused(name, data.assign(treat=data["treat"] * 2), "'treat'", "holds 2")
    refused(name, data.assign(treat=data["first"].notna()), "all periods", "adopted(")


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "twfe"])
def test_treatment_that_switches_off_is_refused(name):
    data = simulate()
    data.loc[(data["unit"] == 3) & (data["time"] == 8), "treat"] = 0
    refused(name, data, "switches off", "unit 3", "time 8", "twfe")


@every
def test_units_treated_from_the_start_are_dropped(name):
    data = simulate(starts=(7, 7, 1))
    fit = dropping(name, data, "first period", "12, 13")
    assert_same(fit, run(name, data[data["state"] != 2]))


@weighting
def test_no_never_treated_unit(name):
    refused(name, simulate(starts=(6,) * 2 + (8,) * 20, donors=0), "never-treated", "not_yet")


@every
def test_missing_outcomes_are_reported_and_can_be_dropped_whole(name):
    data = simulate()
    data.loc[(data["unit"] == 30) & (data["time"] == 2), "y"] = np.nan
    fit = dropping(name, data, "1 row", "'y'")
    assert noted(fit, "unbalanced", "30") and fit.nobs in (len(data) - 1, len(data) - 8)
    fit = dropping(name, data, "unbalanced='drop'", "unit 30", unbalanced="drop")
    assert_same(fit, run(name, data[data["unit"] != 30]))


@placebos
def test_missing_cells_are_counted_and_named(name):
    data = simulate("aggregate")
    data = data[~((data["unit"] == 5) & data["time"].isin([2, 3]))]
    refused(name, data, "2 of", "5 in 2", "5 in 3", "unbalanced='drop'")


@every
@pytest.mark.parametrize("lost, words", [("first.isna()", "never-treated"), ("first == 7", "of 7")])
def test_a_drop_that_loses_the_donors_or_a_cohort(name, lost, words):
    data = simulate()
    data.loc[data.eval(lost, engine="python"), "w"] = np.nan
    refused(name, data, "'w'", words, weights="w")


@every
def test_duplicates_and_units_in_two_clusters(name):
    for shape in ("micro", "aggregate"):
        data = simulate(shape)
        refused(name, pd.concat([data, data.iloc[[27]]]), "duplicate", "unit 3 in time 4")
    data = simulate()
    data.loc[27, "state"] = 9
    refused(name, data, "unit 3", "more than one state", "0, 9")


@every
def test_infinite_outcomes_and_bad_weights(name):
    data = simulate()
    hit = data.index == 27
    logged = "log(y) ~ treat | unit + time"
    refused(
        name, data.assign(y=np.exp(data["y"]) * ~hit), "log(y)", "unit 3 in time 4", formula=logged
    )
    refused(name, data.assign(w=1 - 2 * hit), "'w'", "negative", "unit 3 in time 4", weights="w")
    fit = dropping(name, data.assign(w=data["w"] * (data["unit"] != 30)), "zero", weights="w")
    assert_same(fit, run(name, data[data["unit"] != 30], weights="w"))


@every
@shapes
def test_constant_weights_change_nothing(name, shape):
    assert_same(run(name, simulate(shape).assign(w=37.5), weights="w"), plain(name, shape))


@every
def test_numbers_held_as_text(name):
    data = simulate()
    text = data["y"].map(repr).mask(data["unit"] == 30, ".")
    fit = dropping(name, data.assign(y=text), "'y'", "read as numbers")
    assert_same(fit, run(name, data[data["unit"] != 30]))
    refused(name, data.assign(y=text.replace(".", "n.d.")), "'y'", "'n.d.'")


@every
def test_misspellings_get_the_nearest_name(name):
    data = simulate()
    refused(name, data, "'taet'", "Did you mean 'treat'", formula="y ~ taet | unit + time")
    refused(name, data, "Did you mean 'state'", cluster="State")
    refused(name, data, "Did you mean 'cluster'", clusters="state")
    refused(name, data, "Did you mean 'drop'", unbalanced="dorp")
    refused(name, data, "alpha", alpha=95)


@every
def test_collinear_covariates_are_named_and_dropped(name):
    data = simulate().assign(double=lambda d: 2 * d["x"] + 1)
    fit = run(name, data, "y ~ treat + x + double | unit + time")
    assert noted(fit, "collinear", "double")
    assert_same(fit, run(name, data, "y ~ treat + x | unit + time"))


@every
def test_one_pre_period(name):
    data = simulate("aggregate", starts=(2,))
    if name in ("sdid", "sc", "gmmsc", "factor", "ascm"):
        return refused(name, data, "cohort of 2 has 1 pre-period", "at least")
    y = data.pivot(index="unit", columns="time", values="y").to_numpy()
    changes = y[:, 1:].mean(axis=1) - y[:, 0]
    effects, bounds = changes[0] - changes[1:], run(name, data).bounds().iloc[0]
    if name == "spt":
        np.testing.assert_allclose(bounds, [effects.min(), effects.max()])
    elif name == "drsc":
        assert effects.min() < bounds.mean() < effects.max()
    else:
        np.testing.assert_allclose(bounds, effects.mean())


@placebos
def test_placebos_need_enough_donors(name):
    fit = run(name, simulate("aggregate", starts=(7,), donors=18), inference="placebo")
    assert np.isinf(fit.confint()).all().all() and noted(fit, "unbounded", "19")
    assert np.isfinite(fit.confint(0.1)).all().all()
    data = simulate("aggregate", starts=(7,) * 4, donors=4)
    if name == "spt":  # its permutations move the treated too, so they need no spare donors
        assert np.isfinite(run(name, data, inference="placebo", reps=69).confint()).all().all()
    else:
        refused(name, data, "4 donors", "4 treated", "inference=", inference="placebo")


@placebos
def test_one_treated_units_placebos_need_no_seed(name):
    data = simulate("aggregate", starts=(7,))
    assert_same(*(run(name, data, inference="placebo", seed=seed) for seed in (0, 1)))


@placebos
def test_placebos_take_the_shares_of_the_treated(name):
    """Two treated units are as noisy as one, if that one has all the weight."""
    data = simulate("aggregate").assign(w=lambda d: 1 + 1e9 * (d["unit"] == 0))
    options = {"inference": "placebo", "reps": 400}
    if name == "spt":  # the scaled statistic's length also follows the treated units' own misfit
        options["statistic"] = "raw"
    both, alone = (
        run(name, rows, weights="w", **options) for rows in (data, data[data["unit"] != 1])
    )
    equal = run(name, data, **options)
    lengths = [np.ptp(fit.confint().to_numpy()) for fit in (equal, both)]
    assert lengths[1] > 1.15 * lengths[0]  # the ratio for independent noise is 1.41
    assert name != "sdid" or both.se().item() == pytest.approx(alone.se().item(), rel=0.1)


@every
def test_constant_series_and_identical_donors(name):
    data = simulate("aggregate", starts=(7,))
    np.testing.assert_allclose(run(name, data.assign(y=3.0 + data["treat"])).bounds(), 1)
    copies = run(name, data.assign(y=np.sin(data["time"]) + 2 * data["treat"]))
    np.testing.assert_allclose(copies.bounds(), 2)
    assert name in (*REGRESSIONS, "csdid", "drsc", "factor") or noted(copies, "not unique")


@every
@shapes
def test_every_member_of_the_result(name, shape):
    fit, data = plain(name, shape), simulate(shape)
    columns = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", "2.5%", "97.5%"]
    for table in (fit.tidy(), fit.event_study(), fit.cohorts()):
        assert list(table.columns[:6]) == columns
    assert (fit.tidy().index.name, fit.tidy().index[0]) == ("Coefficient", "treat")
    assert fit.event_study().index.name == "event_time" and {0, 1} <= set(fit.event_study().index)
    assert list(fit.cohorts().index) == [7] and fit.nobs == len(data)
    assert fit.bounds().iloc[0].mean() == pytest.approx(1, abs=0.6)
    lower, upper = fit.confint().iloc[0]
    assert (fit.pvalue().iloc[0] > 0.05) == (lower <= 0 <= upper)
    inner = fit.confint(0.2)
    assert list(inner.columns) == ["10.0%", "90.0%"] and lower <= inner.iloc[0, 0] <= upper
    assert list(fit.counterfactual().index) == list(range(1, 9))
    title = {"micro": "micro panel", "cross": "repeated cross-sections"}.get(
        shape, "aggregate panel"
    )
    assert title in str(fit.summary()) == repr(fit) and title in fit._repr_html_()
    assert r"\toprule" in fit.to_latex()
    assert all(figure.axes[0].has_data() for figure in (fit.plot(), fit.iplot(), fit.coefplot()))


@every
def test_weights_list_every_donor_and_sum_to_one(name):
    weights = plain(name).weights().filter(regex="^(weight|lower|upper)$")
    assert list(weights.index) == list(range(2, 22))
    np.testing.assert_allclose(weights.sum(), 1, atol=1e-9)
    assert name in ("drsc", "factor", "ascm") or weights.min().min() >= 0


@every
def test_results_are_immutable_and_keep_no_rows(name):
    fit = plain(name, "cross")
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.alpha = 0.1
    table = fit.tidy()
    table.iloc[:] = 0.0
    copy = pickle.loads(pickle.dumps(fit))
    assert_same(copy, run(name, simulate("cross")))
    pd.testing.assert_frame_equal(copy.confint(0.2), fit.confint(0.2))
    larger = run(name, simulate("cross", size=120))
    assert len(pickle.dumps(larger)) < len(pickle.dumps(fit)) + 5000


@weighting
def test_n_jobs_does_not_change_the_numbers(name):
    assert_same(run(name, simulate(), n_jobs=2), plain(name), tolerance=1e-12)
