"""`drsc`'s choice of donors, its splits into folds, and its effects by treated cluster."""

import pickle
from itertools import combinations

import literal_drsc as literal
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from support import FORMULA, assert_same, noted, simulate
from test_drsc import by_hand, design, group_starts, point, refused, run, state_means

import synthdid_py as sd
from synthdid_py.estimators.drsc import bootstrap, micro, selection


def heaviest(means, treated, candidates, start, size):
    """Choose donors by a penalized synthetic control, with a general solver."""
    gaps = (means.loc[candidates] - means.loc[treated]).to_numpy()[:, :start]
    distance, n = (gaps**2).sum(axis=1), len(candidates)
    weights = minimize(
        lambda w: (w @ gaps) @ (w @ gaps) + 0.01 * w @ distance,
        np.full(n, 1 / n),
        jac=lambda w: 2 * gaps @ (w @ gaps) + 0.01 * distance,
        method="SLSQP",
        bounds=[(0, 1)] * n,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        options={"ftol": 1e-14, "maxiter": 500},
    ).x
    return sorted(np.array(candidates)[np.lexsort((distance, -weights.round(5)))[:size]])


def test_cell_means_are_not_split():
    data, formula = design("synthetic", size=100), "y ~ treat + d | unit + time"
    assert_same(point(data, formula, seed=4), point(data, formula, folds=1))
    assert "cross-fitting: none" in str(point(data, formula).summary(full=True))
    assert "2 folds, median of 11 splits" in str(point(data).summary(full=True))
    assert "2 folds (seed 0)" in str(point(data, formula, folds=2).summary(full=True))


def test_the_median_of_splits_and_its_interval_equal_the_literal_formulas(monkeypatch):
    seen, fit_parts = [], micro.fit_parts

    def spy(strata, *settings):
        seen.append(strata[0][0])
        return fit_parts(strata, *settings)

    monkeypatch.setattr(micro, "fit_parts", spy)
    data = design("synthetic", size=40)
    data = data.assign(x=data["x"].round(1), d=0)
    fit = run(data, splits=3, reps=3, alpha=0.25)
    estimates, draws, starts = [], [], group_starts(data)
    for split, part in enumerate(seen):
        drawn = bootstrap.multipliers(160, 1, 0, 0, 0, split)[:, 0]
        for values, multipliers in ((estimates, 1.0), (draws, drawn)):
            total, mass = literal.part_totals(part, starts, multipliers)
            values.append(total[-1] / mass)
    median = np.median(estimates)
    reach = np.abs(np.array(draws) - median).max()
    assert len(set(estimates)) == 3
    np.testing.assert_allclose(fit.confint().iloc[0], [median - reach, median + reach], atol=1e-5)
    assert fit.weights()["weight"].sum() == pytest.approx(1)


def test_strata_batches_and_splits_have_draws_of_their_own():
    keys = [(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)]
    draws = [bootstrap.multipliers(4000, 1, *key)[:, 0] for key in keys]
    np.testing.assert_allclose(np.cov(draws), np.eye(5), atol=0.15)


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_too_many_donors_are_chosen_from_the_pre_periods(shape):
    data = simulate(shape, starts=(7,), donors=12, size=20)
    chosen = heaviest(state_means(data), 0, list(range(1, 13)), 6, 3)
    fit = run(data, FORMULA)
    assert list(fit.weights().index) == chosen and "3 of 12, chosen" in str(fit.summary(full=True))
    assert noted(fit, "synthetic control", "state " + ", ".join(map(str, chosen)))
    assert_same(fit, run(data, FORMULA, donors=chosen))
    np.testing.assert_allclose(fit.counterfactual()["observed"], state_means(data).loc[0])
    later = data.assign(y=data["y"] + (data["time"] >= 7) * 9 * np.sin(data["state"]))
    assert list(point(later, FORMULA).weights().index) == chosen
    assert len(point(data, FORMULA, max_donors=5).weights()) == 5
    assert len(point(data, FORMULA, ridge=0.1).weights()) == 12
    refused(data, "7 periods", "8 donors", "max_donors=", "ridge=", formula=FORMULA, max_donors=8)


def test_the_choice_starts_where_the_periods_run_out_and_stays_in_refits():
    data = simulate("micro", starts=(7,), donors=8)
    assert len(point(data[data["state"] < 8], FORMULA, nonnegative=True).weights()) == 7
    fit, means = point(data, FORMULA), state_means(data)
    for left_out, estimate in fit.leave_one_out()["Estimate"].items():
        donors = heaviest(means, 0, [g for g in range(1, 9) if g != left_out], 6, 3)
        assert estimate == pytest.approx(by_hand(means, 0, donors, 6)[6:].mean())
    early = by_hand(means, 0, heaviest(means, 0, list(range(1, 9)), 3, 2), 3)
    assert fit.placebo_in_time(leads=3)["Estimate"].iloc[0] == pytest.approx(early[3:6].mean())


def test_a_donor_without_units_like_the_treated_is_not_chosen():
    data = simulate("micro", starts=(7,), donors=12).eval("d = unit % 2")
    formula = "y ~ treat + d | unit + time"
    best = point(data, formula).weights()["weight"].idxmax()
    fit = point(data.assign(d=data["d"] * (data["state"] != best)), formula)
    assert best not in fit.weights().index and "3 of 11" in str(fit.summary(full=True))


def test_aggregate_placebos_choose_their_own_donors():
    data = simulate("aggregate", starts=(11,), donors=19, periods=11)
    means, effects = state_means(data), []
    for g in range(20):
        donors = heaviest(means, g, [d for d in range(1, 20) if d != g], 10, 4)
        effects.append(by_hand(means, g, donors, 10)[-1])
    fit, reach = sd.drsc(FORMULA, data), np.abs(effects[1:]).max()
    np.testing.assert_allclose(fit.confint().iloc[0], [effects[0] - reach, effects[0] + reach])
    assert not noted(fit, "few for so many donors")


@pytest.mark.parametrize("shape", ["aggregate", "micro"])
def test_each_pool_of_later_adopters_has_its_own_choice(shape):
    data = simulate(shape, starts=(5, *[6] * 8), donors=3, periods=6)
    means = state_means(data)
    fit = point(data, FORMULA, control_group="not_yet", max_donors=2)
    pools = [heaviest(means, 0, list(range(first, 12)), 4, 2) for first in (1, 9)]
    expected = [by_hand(means, 0, pools[0], 4)[4], by_hand(means, 0, pools[1], 4)[5]]
    np.testing.assert_allclose(fit.group_time().loc[5].loc[5:, "Estimate"], expected)
    assert pools[0] != pools[1] and set(fit.weights().loc[5].index) == {*pools[0], *pools[1]}
    if shape == "aggregate":  # a placebo chooses among all later adopters too
        model, at = fit._effects.model, fit._effects.model.study.cells.labels.get_indexer
        for g in (9, 10, 11):
            rest = [d for d in (9, 10, 11) if d != g]
            gaps = model.placebo_gaps(4, at([g])[None], at(rest)[None], np.ones(1))
            donors = heaviest(means, g, [*range(1, 9), *rest], 4, 2)
            assert gaps[0, 4] == pytest.approx(by_hand(means, g, donors, 4)[4])


def test_among_exact_fits_the_nearest_donors_are_chosen():
    levels = np.array([-9.0, 9, -5, 5, -1, 1, -7, 7])[None, :, None] * np.ones(2)
    assert selection.best_donors(levels, np.zeros((1, 2)), 2).tolist() == [[4, 5]]
    assert selection.best_donors(levels + 3.5, np.zeros((1, 2)), 2).tolist() == [[2, 4]]


def test_unit_effects_are_those_of_each_cluster_alone():
    data = design("synthetic", staggered=True, size=300)
    twin = design("synthetic", staggered=True, size=10, seed=1).query("state == 3")
    data = pd.concat([data, twin.assign(state=5, unit=twin["unit"] + 5000)])
    formula = "y ~ treat + x | unit + time"
    fit = run(data, formula, folds=1)
    table = fit.unit_effects()
    assert table["cohort"].to_dict() == {3: 5, 4: 6, 5: 5} and table.index.name == "treated"
    assert list(table.columns[:3]) == ["cohort", "Estimate", "Pre RMSPE"]
    alone = run(data[data["state"].isin([0, 1, 2, 4])], formula, folds=1)
    np.testing.assert_allclose(
        table.loc[4, alone.tidy().columns].astype(float), alone.tidy().iloc[0]
    )
    misfit = np.sqrt((alone.event_study().loc[:-1, "Estimate"] ** 2).mean())
    assert table.loc[4, "Pre RMSPE"] == pytest.approx(misfit)
    assert "small_cells" in table.loc[5, "Caveats"]
    assert np.isnan(table.loc[5, "2.5%"]) and np.isfinite(table.loc[5, "Estimate"])
    with pytest.raises(sd.SynthdidError, match="pickled"):
        pickle.loads(pickle.dumps(fit)).unit_effects()


def test_unit_effects_with_later_adopters_and_a_cluster_that_cannot_be_fitted():
    data = simulate("aggregate", starts=(7, 7, 8), donors=3)
    means, fit = state_means(data), point(data, FORMULA, control_group="not_yet")
    expected = (by_hand(means, 1, [2, 3, 4, 5], 6)[6] + by_hand(means, 1, [3, 4, 5], 6)[7]) / 2
    table = pickle.loads(pickle.dumps(fit)).unit_effects()
    assert table.loc[1, "Estimate"] == pytest.approx(expected)
    never = sd.drsc(FORMULA, simulate("aggregate", (7, 8), 4), alpha=0.2, ridge=1).unit_effects()
    alone = sd.drsc(
        FORMULA, simulate("aggregate", (7, 8), 4).query("state != 1"), alpha=0.2, ridge=1
    )
    assert never.loc[0, alone.confint().columns[1]] == pytest.approx(alone.confint().iloc[0, 1])

    data = simulate("micro", donors=2).query("state != 1 or unit == 6")
    table = point(data, FORMULA, folds=2).unit_effects()
    assert table["Estimate"].isna().tolist() == [False, True] and "folds=1" in table["Caveats"][1]


def test_a_donor_whose_few_units_might_share_a_fold_is_not_chosen():
    data = simulate("micro", starts=(7,), donors=12)
    thin = data[(data["state"] != 5) | (data["time"] != 2) | (data["unit"] % 6 < 3)]
    assert "3 of 11" in str(point(thin, FORMULA, folds=2, nonnegative=True).summary(full=True))
    assert "3 of 12" in str(point(thin, FORMULA, nonnegative=True).summary(full=True))


def test_aggregate_clusters_and_their_stand_ins_count_by_the_weights_of_the_treated():
    data = simulate("aggregate", starts=(8, 8), donors=4).eval("w = 1 + 3 * (state == 0)")
    means = state_means(data)

    def effect(large, small, donors):
        means.loc[9] = 0.8 * means.loc[large] + 0.2 * means.loc[small]
        return by_hand(means, 9, donors, 7)[-1]

    # Every pair stands in once, and its two members take the larger place by turns.
    pairs = [pair[:: (-1) ** i] for i, pair in enumerate(combinations(range(4), 2))]
    with pytest.warns(sd.SynthdidWarning, match="few for so many donors"):
        fit = sd.drsc(FORMULA, data, weights="w", alpha=0.2)
    donors = list(fit._effects.model.study.cells.labels[fit._effects.model.study.donors])
    errors = [
        effect(donors[a], donors[b], [g for g in donors if g not in (donors[a], donors[b])])
        for a, b in pairs
    ]
    assert fit.coef().iloc[0] == pytest.approx(effect(0, 1, donors))
    assert fit.se().iloc[0] == pytest.approx(np.std(errors))


def test_a_placebo_in_time_moves_the_horizon():
    data = simulate("micro", starts=(7,), donors=2)
    expected = by_hand(state_means(data), 0, [1, 2], 4)[4:6].mean()
    table = point(data, FORMULA, horizon=0).placebo_in_time(leads=2)
    assert table["Estimate"].iloc[0] == pytest.approx(expected)
