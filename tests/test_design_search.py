"""The designs against brute force and the reference values, and searches that are cut short."""

from functools import cache
from itertools import combinations, count

import numpy as np
import pytest
from plain_design import FORMULA, WALMART, brute_force, fit, markets, random_options, walmart, wide
from support import noted, reference

import synthdid_py as sd
from synthdid_py.design import search, solve
from synthdid_py.design.objective import Objective

CLUSTERED = {"method": "clustered", "clusters": "region"}
CASES = [
    (10, {}),
    (12, {"max_treated": 3, "weights": "size"}),
    (9, {"min_treated": 7}),
    (9, {"min_treated": 4, "max_treated": 4, "min_weight": 0.25}),
    (9, {"penalty": 0.05}),
    (9, {"penalty": (0.001, 0.5), "standardize": False}),
    (10, {"cost": "cost", "budget": 11}),
    (10, {"include": [2, 9], "exclude": [1, 4], "max_treated": 4}),
    (8, {"method": "unit_level"}),
    (12, {"method": "unit_level", "max_treated": 2, "xi": 0.1, "penalty": (0.01, 0.1)}),
    (8, {"method": "unit_level", "xi": 0.01, "cost": "cost", "budget": 14, "include": [3]}),
    (12, CLUSTERED | {"weights": "size", "xi": 0.1}),
    (12, CLUSTERED | {"max_treated": 4, "xi": 0.01}),
    (12, CLUSTERED | {"min_treated": 8, "exclude": [5]}),
    (12, CLUSTERED | {"cost": "cost", "budget": 17, "xi": 0.01, "max_treated": 5}),
]


@cache
def solved(case):
    units, options = CASES[case]
    data, options = markets(units, 25, seed=case), options | {"blank_periods": 5}
    return data, options, brute_force(data, ["z1"], **options)


@pytest.fixture(params=["as shipped", "screen", "tree"])
def route(request, monkeypatch):
    """Local search solves most small problems, so the exact parts must also work without it."""
    if request.param != "as shipped":
        monkeypatch.setattr(search.Search, "_descend", lambda self, _: setattr(self, "moves", 1e9))
    if request.param == "tree":
        monkeypatch.setattr(search, "SCREENED", 3)


@pytest.mark.parametrize("case", range(len(CASES)))
def test_every_design_and_constraint_against_brute_force(case, route):
    data, options, (value, weights) = solved(case)
    plan = sd.design("y ~ z1 | unit + time", data, **options)
    assert (plan.objective, plan.gap, plan.status) == (pytest.approx(value, 1e-8), 0, "optimal")
    ours = plan.weights().to_numpy()
    mirrored = "method" not in options and not ours[:, 0] @ weights[:, 0]
    np.testing.assert_allclose(ours, weights[:, ::-1] if mirrored else weights, atol=1e-6)
    assert ours.min() == 0 and not (ours[:, 0] * ours[:, 1]).any()
    assert plan.treated == list(np.flatnonzero(ours[:, 0]) + 1)
    assert options.get("min_treated", 1) <= len(plan.treated) <= options.get("max_treated", 12)
    assert set(options.get("include", [])) <= set(plan.treated) - set(options.get("exclude", []))
    assert wide(data, "cost")[ours[:, 0] > 0, 0].sum() <= options.get("budget", np.inf)


@pytest.mark.filterwarnings("ignore:include forces")
@pytest.mark.parametrize("seed", range(14))
def test_random_constraints_are_met_or_refused_as_by_brute_force(seed):
    data, options = markets(7, 20, seed), random_options(np.random.default_rng(seed), 7)
    expected = brute_force(data, **options)
    if expected is None:
        with pytest.raises(sd.SynthdidError, match="treated|budget|include|exclude"):
            sd.design(FORMULA, data, **options)
    else:
        assert sd.design(FORMULA, data, **options).objective == pytest.approx(expected[0], 1e-8)


@pytest.mark.parametrize("dim", [2, 12])
def test_the_screen_keeps_every_set_below_the_cutoff(dim):
    x = np.random.default_rng(dim).normal(size=(9, dim))
    x[8] = x[7]
    objective = Objective(x, np.ones(9), None, (0.0, 0.0), 0.0)
    limits = search.Limits(np.array([4]), np.delete(np.arange(9), 4), 2, 5, np.arange(9.0), 21.0)
    sets = [s for k in range(2, 6) for s in combinations(range(9), k) if 4 in s and sum(s) <= 21]
    values = {s: fit(x[list(s)], x.mean(axis=0))[0] for s in sets}
    cutoff = np.median(list(values.values())) + 1e-6
    searching = search.Search(objective, limits, 0, lambda: None)
    kept, *_ = searching._candidates(limits, objective.root, search.Found(cutoff, limits.forced))
    assert {tuple(sorted(s[s >= 0])) for s in kept} == {s for s in sets if values[s] < cutoff}


@pytest.mark.parametrize("most", range(1, 6))
def test_walmart(most):
    (before, data), expected = walmart(), reference("design_walmart")["max_treated"][str(most)]
    plan = sd.design(WALMART, before, max_treated=most, blank_periods=28)
    assert (plan.treated, plan.gap) == (expected["stores"], 0)
    assert plan.objective == pytest.approx(expected["objective"], abs=5e-7)
    effects = plan.estimate(data, reps=99).event_study().loc[0:, "Estimate"]
    np.testing.assert_allclose(effects, expected["effects"], atol=600, rtol=0)


@pytest.mark.parametrize("options", [{}, {"penalty": 0.01}, {"cost": "cost", "budget": 99}])
def test_of_two_mirror_designs_the_smaller_side_is_treated(options):
    for seed in range(5):
        counts = (sd.design(FORMULA, markets(9, seed=seed), **options).weights() > 0).sum()
        assert counts["treated"] <= counts["control"]


def test_min_treated_binds_and_says_who_is_at_the_floor():
    data = markets()
    assert len(sd.design(FORMULA, data, penalty=100).treated) == 1
    plan = sd.design(FORMULA, data, penalty=100, min_treated=3)
    np.testing.assert_allclose(np.sort(plan.weights()["treated"])[-4:], [0, 0.01, 0.01, 0.98])
    assert noted(plan, "min_weight=0.01") and "weights of at least 0.01" in repr(plan)


def stop_after(monkeypatch, ticks, error):
    calls = count()

    def tick(self):
        if next(calls) >= ticks:
            raise error

    monkeypatch.setattr(solve._Solver, "tick", tick)


@pytest.mark.parametrize("case", [4, 8, 14])
@pytest.mark.parametrize("error, status", [(TimeoutError, "time"), (KeyboardInterrupt, "interr")])
def test_a_search_cut_short_brackets_the_optimum(case, error, status, monkeypatch):
    data, options, (optimum, _) = solved(case)
    monkeypatch.setattr(search, "SCREENED", 3)
    for ticks in (0, 5, 25):
        stop_after(monkeypatch, ticks, error)
        with pytest.warns(sd.SynthdidWarning, match="not proven optimal"):
            plan = sd.design("y ~ z1 | unit + time", data, **options)
        assert plan.status.startswith(status) and plan.gap > 0 and noted(plan, status, "gap")
        assert plan.objective * (1 - plan.gap) - 1e-9 <= optimum <= plan.objective + 1e-9
        assert "not proven optimal" in repr(plan) and ", proven" not in repr(plan)
        np.testing.assert_allclose(plan.weights().sum(), 1)


def test_the_time_limit_ends_a_hopeless_search():
    with pytest.warns(sd.SynthdidWarning, match="time_limit"):
        plan = sd.design(FORMULA, markets(70, 100), max_treated=20, time_limit=0.05)
    assert plan.status == "time limit" and 0 < plan.gap <= 1
    with pytest.warns(sd.SynthdidWarning, match="cut short"):
        frontier = plan.frontier(time_limit=0.1)
    assert frontier["objective"].is_monotonic_decreasing and frontier["gap"].iloc[-1] > 0


@pytest.mark.parametrize("options, first", [({}, 1), (CLUSTERED | {"include": [1, 4]}, 4)])
def test_the_frontier_is_the_design_for_each_limit(options, first):
    data = markets(12)
    frontier = sd.design(FORMULA, data, max_treated=4, **options).frontier(6)
    assert list(frontier.index) == list(range(first, 7)) and not frontier["gap"].any()
    for most, row in frontier.iterrows():
        plan = sd.design(FORMULA, data, max_treated=most, **options)
        assert (row["treated"], row["objective"]) == (plan.treated, pytest.approx(plan.objective))
        assert row["rms_blank"] == pytest.approx(np.sqrt((plan.paths()["gap"][-7:] ** 2).mean()))


def test_k_means_finds_separate_groups():
    data = markets(12)
    data["y"] += 100 * (data["unit"] % 3)
    found, given = (sd.design(FORMULA, data, method="clustered", clusters=c) for c in (3, "region"))
    assert found.clusters().groupby(given.clusters()).nunique().max() == 1
    assert given.clusters()[2] == "south"
    np.testing.assert_allclose(found.weights(), given.weights(), atol=1e-9)


def test_perfect_fits_get_the_most_even_controls_and_a_note():
    data = markets(20, 3)
    plan = sd.design(FORMULA, data, max_treated=2, blank_periods=1)
    x, control = wide(data)[:, :2], plan.weights()["control"].to_numpy()
    pool = plan.weights()["treated"].to_numpy() == 0
    even = np.linalg.pinv(np.c_[x[pool], np.ones(pool.sum())].T) @ np.r_[x.mean(axis=0), 1]
    assert even.min() > 0 and noted(plan, "not unique")
    np.testing.assert_allclose(control[pool], even, atol=1e-6)
