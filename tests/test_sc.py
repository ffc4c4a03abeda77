"""Synthetic control, and the placebo and conformal tests that it shares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import FORMULA, assert_same, noted, prop99, reference, reference_file, simulate

import synthdid_py as sd
from synthdid_py.estimators.sc.weights import sc_weights
from synthdid_py.inference.assignments import assignments, count_assignments

PROP99 = "PacksPerCapita ~ treated | State + Year"


def long_panel(starts=(28,), donors=8, **options):
    data = simulate("aggregate", starts, donors, periods=30, **options)
    return data, data.pivot(index="unit", columns="time", values="y").to_numpy()


def slow(target, donors, penalty=0.0, intercept=False):
    """Fit on all the periods given, by SLSQP."""
    apart, k = donors - target, len(donors)
    apart = apart - intercept * apart.mean(axis=1, keepdims=True)
    own = penalty * (apart**2).sum(axis=1)
    return minimize(
        lambda w: (((w @ apart) ** 2).sum() + own @ w, 2 * apart @ (w @ apart) + own),
        np.full(k, 1 / k),
        jac=True,
        bounds=[(0, 1)] * k,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-13,
    ).x


def test_prop99():
    fit, expected = sd.sc(PROP99, prop99()), reference("prop99")
    assert fit.coef().iloc[0] == pytest.approx(expected["exact_optimum"]["sc"], abs=1e-6)
    squares = (fit.counterfactual().loc[:1988, "gap"] ** 2).sum()
    assert squares == pytest.approx(expected["exact_optimum"]["sc_pre_ssr"], abs=1e-6)
    assert not fit.notes and len(fit.placebos()) == 39
    as_r = sd.sc(PROP99, prop99(), solver="synthdid", inference="none")
    assert as_r.coef().iloc[0] == pytest.approx(expected["r_synthdid"]["sc"], abs=1e-8)


def test_prop99_with_the_papers_predictors():
    data = pd.read_csv(reference_file("prop99_predictors.csv"))
    data["treat"] = (data["state"] == "California") & (data["year"] >= 1989)
    predictors = [(name, range(1980, 1989)) for name in ("lnincome", "age15to24", "retprice")]
    predictors += [("beer", range(1984, 1989)), *(("cigsale", t) for t in (1975, 1980, 1988))]
    fit = sd.sc("cigsale ~ treat | state + year", data, predictors=predictors, inference="none")
    paper = {"Colorado": 0.164, "Connecticut": 0.069, "Montana": 0.199, "Nevada": 0.234}
    ours = fit.weights().query("weight > 1e-6")["weight"].to_dict()
    assert ours == pytest.approx(paper | {"Utah": 0.334}, abs=0.005)  # the paper's Table 2
    sales = data.query("year < 1989").pivot(index="year", columns="state", values="cigsale")
    theirs = sales["California"] - sales[list(ours)] @ [*paper.values(), 0.334]
    assert (fit.counterfactual().loc[:1988, "gap"] ** 2).sum() < (theirs**2).sum()
    assert fit.balance().loc["beer (1984 to 1988)", "treated"] == pytest.approx(24.28)
    with pytest.warns(sd.SynthdidWarning, match="Left out.*beer"):
        fit.placebo_in_time(5)


def test_conformal_rhode_island():
    data = pd.read_csv(reference_file("rhode_island.csv"))
    data["treat"] = (data["state"] == "Rhode Island") & (data["year"] >= 2004)
    fit = sd.sc("log_rate ~ treat | state + year", data, inference="conformal", alpha=0.1)
    expected = reference("conformal_rhode_island")
    assert fit.pvalue().iloc[0] == fit.conformal_test().pvalue == expected["p_value"]
    lower, upper = 100 * fit.event_study().loc[0:, ["5.0%", "95.0%"]].to_numpy().T
    on_grid = np.column_stack([np.ceil(lower), np.floor(upper)]) / 100
    np.testing.assert_allclose(on_grid, list(expected["intervals"].values()))


@pytest.mark.parametrize("options", [{}, {"intercept": True}, {"penalty": 0.2}])
def test_weights_match_a_general_solver(options):
    data, y = long_panel((28, 28))
    fit, treated = sd.sc(FORMULA, data, **options), y[:2].mean(axis=0)
    weights = slow(treated[:27], y[2:, :27], **options)
    np.testing.assert_allclose(fit.weights()["weight"], weights, atol=1e-6)
    np.testing.assert_allclose(sc_weights(treated, y[2:], 27, **options), weights, atol=1e-6)
    gap = treated - weights @ y[2:]
    gap -= gap[:27].mean() * ("intercept" in options)
    np.testing.assert_allclose(fit.event_study()["Estimate"], gap, atol=1e-5)


def test_a_large_penalty_picks_the_nearest_donor():
    data, y = long_panel()
    weights = sd.sc(FORMULA, data, penalty=1e4).weights()["weight"].to_numpy()
    assert weights[((y[1:] - y[0])[:, :27] ** 2).sum(axis=1).argmin()] == 1


def test_placebo_ranks_and_their_interval():
    data, y = long_panel(donors=20)
    fit, gaps = sd.sc(FORMULA, data, alpha=0.1), []
    for j in range(21):
        pool = np.delete(y, [0, j], axis=0)
        gaps.append(y[j] - slow(y[j, :27], pool[:, :27]) @ pool)
    before, after = np.split(np.array(gaps), [27], axis=1)
    rmspe = np.sqrt((before**2).mean(axis=1))
    table = fit.placebos().sort_index()
    np.testing.assert_allclose(table["Ratio"], np.sqrt((after**2).mean(axis=1)) / rmspe, rtol=1e-4)

    def pvalue(effect):
        statistics = np.abs(after.mean(axis=1) - effect * (np.arange(21) == 0)) / rmspe
        return (statistics >= statistics[0]).mean()

    assert fit.pvalue().iloc[0] == pytest.approx(pvalue(0))
    for end, outward in zip(fit.confint().iloc[0], (-1e-3, 1e-3), strict=True):
        assert pvalue(end + outward) <= 0.1 < pvalue(end - outward)
    assert len(fit.plot_placebos().axes[0].lines) == 21 + 2


def test_several_treated_clusters_get_standard_errors():
    data, y = long_panel((25, 28))
    fit = sd.sc(FORMULA, data)
    early, late = (
        (y[j] - slow(y[j, :pre], y[2:, :pre]) @ y[2:])[pre:] for j, pre in enumerate((24, 27))
    )
    assert fit.coef().iloc[0] == pytest.approx(np.r_[early, late].mean(), abs=1e-5)
    placebos = fit.placebos().iloc[1:]
    assert len(placebos) == 8 * 7 and "Pr(>=Ratio)" not in placebos
    assert fit.se().iloc[0] == pytest.approx(placebos["Estimate"].std(ddof=0))
    assert fit.event_study().loc[:-1].iloc[:, 1:].isna().all(axis=None)


@pytest.mark.parametrize("intercept", [False, True])
def test_conformal_tests_and_their_interval(intercept):
    data, y = long_panel()
    fit = sd.sc(FORMULA, data, intercept=intercept, alpha=0.1)

    def pvalue(effect):
        treated = y[0] - np.r_[np.zeros(27), np.full(3, effect)]
        residuals = treated - slow(treated, y[1:], intercept=intercept) @ y[1:]
        residuals -= intercept * residuals.mean()
        sums = np.array([np.abs(np.roll(residuals, shift)[27:]).sum() for shift in range(30)])
        return (sums >= sums[0]).mean()

    assert fit.inference == "conformal" and noted(fit, "same effect in all treated periods")
    for effect in (0, 1.0, [0.5, 1.5, 1]):
        assert fit.conformal_test(effect).pvalue == pytest.approx(pvalue(effect))
    for end, outward in zip(fit.confint().iloc[0], (-1e-3, 1e-3), strict=True):
        assert pvalue(end + outward) <= 0.1 < pvalue(end - outward)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.confint(0.2), fit.confint(0.2))


def test_conformal_sets_can_be_empty_or_unbounded():
    data, _ = long_panel()
    swinging = data.assign(y=data["y"] + 30 * data["treat"] * (data["time"] - 29) ** 3)
    fit = sd.sc(FORMULA, swinging, alpha=0.2, inference="conformal")
    assert fit.confint().isna().all(axis=None) and noted(fit, "empty")
    fit = sd.sc(FORMULA, simulate("aggregate"), inference="conformal")
    assert np.isinf(fit.confint()).all(axis=None) and noted(fit, "unbounded", "19 pre-periods")


def test_too_few_placebos_give_an_unbounded_interval():
    fit = sd.sc(FORMULA, simulate("aggregate", (7,), 18), inference="placebo")
    assert fit.confint().iloc[0].tolist() == [-np.inf, np.inf] and noted(fit, "19", "unbounded")
    assert np.isfinite(fit.confint(0.1)).all(axis=None)


@pytest.mark.parametrize(
    "options", [{}, {"predictors": ["x", "y", ("y", 20)]}, {"intercept": True}]
)
def test_placebo_in_time_and_leave_one_out_equal_refits(options):
    data, _ = long_panel((25, 28))
    options = options | {"inference": "none"}
    fit = sd.sc(FORMULA, data, **options)
    earlier = data.assign(treat=data["time"] >= data["first"] - 3)
    table, expected = fit.placebo_in_time(3), sd.sc(FORMULA, earlier, **options).counterfactual()
    for cohort in (25, 28):
        gap = expected.loc[cohort - 3, "gap"].iloc[: cohort - 1]
        np.testing.assert_allclose(table.loc[cohort, "gap"], gap, atol=1e-9)
    assert list(table.query("held_out").loc[25].index) == [22, 23, 24]
    for unit, estimate in fit.leave_one_out()["Estimate"].iloc[:2].items():
        without = sd.sc(FORMULA, data[data["unit"] != unit], **options)
        assert estimate == pytest.approx(without.coef().iloc[0], abs=1e-6)


def test_an_intercept_refuses_predictors_in_the_outcomes_levels():
    with pytest.raises(sd.SynthdidError, match="predictor 'y' would match those levels"):
        sd.sc(FORMULA, simulate("aggregate"), predictors=["x", ("y", 3)], intercept=True)


def test_later_entrants_do_not_move_earlier_levels():
    data = simulate(starts=(7,))
    entrant = data[(data["unit"] == 0) & (data["time"] >= 6)].assign(unit=999)
    near, far = (
        sd.sc(FORMULA, pd.concat([data, entrant.assign(y=entrant["y"] + gap)]), cluster="state")
        for gap in (0, 100)
    )
    assert_same(far, near)


def test_the_search_over_v_beats_a_grid():
    data, y = long_panel(donors=4, seed=1)
    predictors = [("x", t) for t in (1, 2, 3)]
    fit = sd.sc(FORMULA, data, predictors=predictors, inference="none")
    x = data.pivot(index="unit", columns="time", values="x").to_numpy()[:, :3]
    x = x / x.std(axis=0, ddof=1)

    def loss(v):
        return (((y[0] - slow(x[0] * np.sqrt(v), x[1:] * np.sqrt(v)) @ y[1:])[:27]) ** 2).sum()

    ours = (fit.counterfactual().loc[:27, "gap"] ** 2).sum()
    assert ours <= min(map(loss, np.random.default_rng(0).dirichlet([1, 1, 1], 60))) + 1e-6
    assert not noted(fit, "not unique")


def test_an_exact_match_of_the_predictors_tracks_the_outcome_best():
    data, _ = long_panel(donors=20)
    plain = sd.sc(FORMULA, data, inference="none").weights()["weight"]
    trait = pd.Series(np.random.default_rng(0).normal(size=21))
    trait[0] = plain @ trait[1:]  # so that the outcome-only weights match it too
    fit = sd.sc(FORMULA, data.assign(z=data["unit"].map(trait)), predictors="z", inference="none")
    np.testing.assert_allclose(fit.weights()["weight"], plain, atol=1e-5)
    assert noted(fit, "not unique", "track the outcome best")


@pytest.mark.parametrize(
    "design, options",
    [
        ({"starts": (4,), "donors": 25}, {}),
        ({"starts": (5, 7)}, {"reps": 40, "penalty": 0.1}),
        ({"starts": (26, 28), "donors": 6, "periods": 30}, {"inference": "conformal"}),
        ({"starts": (7,), "donors": 5}, {"predictors": ["x", ("y", 2), ("y", 6)], "alpha": 0.2}),
    ],
)
def test_labels_and_units_do_not_matter(design, options):
    data = simulate("aggregate", **design)
    other = data.sample(frac=1, random_state=0).assign(unit=-data["unit"], y=1e6 * data["y"] + 1e6)
    assert_same(sd.sc(FORMULA, other, **options), sd.sc(FORMULA, data, **options), 1e6, 1e-5)


def test_weights_that_are_not_unique():
    data, _ = long_panel()
    weights = sd.sc(FORMULA, data).weights()["weight"]
    twins = pd.concat([data, data[data["unit"] == weights.idxmax()].assign(unit=99)])
    fit = sd.sc(FORMULA, twins)
    assert noted(fit, "not unique", "most even")
    assert fit.weights().loc[99, "weight"] == pytest.approx(weights.max() / 2)
    assert noted(sd.sc(FORMULA, twins, penalty=0.01), "not unique")
    wide = sd.sc(FORMULA, simulate("aggregate", (3,), 40))
    assert noted(wide, "not unique") and noted(wide, "fitted exactly")
    assert np.abs(wide.counterfactual().loc[:2, "gap"]).max() < 1e-10
    constant = sd.sc(FORMULA, data.assign(y=2.0 * data["treat"]))
    np.testing.assert_allclose(constant.confint(), 2, atol=1e-6)


def test_notes_on_levels_and_predictors():
    data, _ = long_panel()
    data = data.assign(
        y=data["y"] + 50 * (data["unit"] == 0), one=1, x=data["x"].mask(data.index == 3)
    )
    fit = sd.sc(FORMULA, data, predictors=["x", "one"], inference="none")
    assert noted(fit, "above or below", "intercept=True")
    assert noted(fit, "Missing", "x") and noted(fit, "Dropped", "one")


@pytest.mark.parametrize(
    "options, words",
    [
        ({"predictors": ["xx"]}, "Did you mean 'x'"),
        ({"predictors": [("x", 7)]}, "before the first adoption, 1 to 6. They include 7"),
        ({"predictors": ["first"]}, "'first' has no value before 7 for unit 2"),
        ({"predictors": [3]}, "list of names or pairs"),
        ({"predictors": "x", "inference": "conformal"}, "inference='placebo'"),
        ({"predictors": "x", "solver": "synthdid"}, "no effect with solver"),
        ({"penalty": -1}, "zero or a positive"),
        ({"inference": "conformal", "reps": 99}, "reps=99 has no effect"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.sc(FORMULA, simulate("aggregate"), **options)


def test_refusals_of_the_checks():
    fit = sd.sc(FORMULA, simulate("aggregate"), inference="none")
    for call, words in [
        (fit.placebos, "inference='placebo'"),
        (lambda: fit.placebo_in_time(6), "6 pre-periods"),
        (lambda: fit.conformal_test([1, 2, 3]), "or 2"),
        (lambda: sd.sc(FORMULA, simulate("aggregate", donors=2), inference="placebo"), "conformal"),
    ]:
        with pytest.raises(sd.SynthdidError, match=words):
            call()


def test_assignments_are_listed_or_drawn():
    orders, complete = assignments([1, 2, 3], 59, 0)
    assert complete and len(np.unique(orders, axis=0)) == count_assignments([1, 2, 3]) == 60
    orders, complete = assignments([1, 2, 3], 58, 0)
    assert not complete and len(orders) == 59 and list(orders[0]) == list(range(6))
    assert assignments([1, 99], 2, 0)[1]
