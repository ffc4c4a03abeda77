"""factor against exact factor models and a slow literal version."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, noted, prop99, reference_file
from test_gmmsc import POST, PRE, frame, gaps, table

import synthdid_py as sd
from synthdid_py.estimators.factor_imputation import held_out_errors

Y = table(25)


def run(y, starts=(PRE,), **options):
    return sd.factor(FORMULA, frame(y, starts), **{"inference": "none", **options})


def plain(y, r, periods=slice(PRE), effects=True):
    level = y[1:].mean(axis=0) * effects
    net = y[1:] - level - (y[1:].mean(axis=1, keepdims=True) - y[1:].mean()) * effects
    x = np.linalg.eigh(net.T @ net)[1][:, ::-1][:, :r]
    x = np.column_stack([x, np.ones(len(x))]) if effects else x
    return y[0] - level - x @ np.linalg.lstsq(x[periods], (y[0] - level)[periods], rcond=None)[0]


@pytest.mark.parametrize("effects, found", [(True, 2), (False, 3)])
def test_the_threshold_finds_the_factors(effects, found):
    fit = run(Y, factors="threshold", fixed_effects=effects)
    assert f"{found}, by singular values" in str(fit.summary(full=True))
    np.testing.assert_allclose(gaps(fit), plain(Y, found, effects=effects), atol=1e-9)
    implied = Y[0] - fit.weights()["weight"].to_numpy() @ Y[1:]
    np.testing.assert_allclose(implied - implied[:PRE].mean() * effects, gaps(fit), atol=1e-9)


def test_cross_validation_leaves_out_each_pre_period():
    errors = [
        sum(plain(Y, r, np.delete(range(PRE), t))[t] ** 2 for t in range(PRE)) for r in range(11)
    ]
    np.testing.assert_allclose(gaps(run(Y, factors="cv")), plain(Y, np.argmin(errors)), atol=1e-9)


def xus_count(treated, starts, donors):
    """Leave out each pre-period of each treated unit, and add up all the squared errors."""

    def loss(r):
        return sum(
            plain(np.vstack([unit, donors]), r, np.delete(range(start), t))[t] ** 2
            for unit, start in zip(treated, starts, strict=True)
            for t in range(start)
        )

    return min(range(min(min(starts) - 2, len(donors) - 1, 10) + 1), key=loss)


@pytest.mark.parametrize("starts", [(9, 9, 9), (6, 6, 11), (4, 12, 13)])
def test_cross_validation_gives_all_treated_units_one_count(starts):
    counts = set()
    for seed in range(4):
        y = np.random.default_rng(seed).normal(size=(15, 16)).cumsum(axis=1)
        counts.add(best := xus_count(y[:3], starts, y[3:]))
        expected = run(y, starts, factors=best).cohorts()["Estimate"]
        np.testing.assert_allclose(run(y, starts, factors="cv").cohorts()["Estimate"], expected)
    assert len(counts) > 1


def test_each_placebo_cross_validates_its_own_stand_ins():
    y, starts = np.random.default_rng(0).normal(size=(8, 14)).cumsum(axis=1), (7, 10)
    estimates = []
    for pair in itertools.permutations(range(2, 8), 2):
        donors = np.delete(y, [0, 1, *pair], axis=0)
        r = xus_count(y[list(pair)], starts, donors)
        own = zip(pair, starts, strict=True)
        effects = [plain(np.vstack([y[i], donors]), r, slice(g))[g:] for i, g in own]
        estimates.append(np.concatenate(effects).mean())
    fit = run(y, starts, factors="cv", inference="placebo")
    assert fit.se().item() == pytest.approx(np.std(estimates))


def test_election_day_registration_as_in_xu():
    data = pd.read_csv(reference_file("turnout.csv"))
    fit = sd.factor("turnout ~ policy_edr | abb + year", data, factors="cv", inference="none")
    assert fit.coef().item() == pytest.approx(5.1305, abs=5e-5)
    assert "2, by cross-validation" in str(fit.summary(full=True))


@pytest.mark.parametrize("factors", ["horizon", "threshold", "cv", 2])
def test_an_exact_model_gives_the_effects_of_staggered_cohorts(factors):
    rng, starts = np.random.default_rng(0), (30, 30, 45)
    y = rng.normal(size=(12, 2)) @ rng.normal(size=(2, 52)) + rng.normal(size=(12, 1))
    y[:3] += (np.arange(52) >= np.array(starts)[:, None]) * [[1.0], [2.0], [4.0]]
    np.testing.assert_allclose(run(y, starts, factors=factors).cohorts()["Estimate"], [1.5, 4.0])


def test_no_factor_is_a_difference_in_differences():
    assert run(Y, factors=0).coef().item() == pytest.approx(
        sd.twfe(FORMULA, frame(Y)).coef().item()
    )
    assert noted(run(np.random.default_rng(0).normal(size=Y.shape)), "No factor was found")


def test_placebos_and_windows():
    own = [plain(Y, 2), *(plain(np.roll(Y[1:], -j, axis=0), 2) for j in range(24))]
    ratios = np.array([abs(gap[PRE:].mean()) / np.linalg.norm(gap[:PRE]) for gap in own])
    fit = run(Y, factors=2, inference="auto")
    assert fit.inference == "placebo"
    assert fit.pvalue().item() == pytest.approx((ratios >= ratios[0]).mean())
    windows = np.arange(PRE - POST + 1)[:, None] + np.arange(POST)
    reach = max(abs(plain(Y, 2, np.delete(range(PRE), w))[w].mean()) for w in windows)
    fit = run(Y, factors=2, inference="end_of_sample")
    assert fit.confint().iloc[0, 1] - fit.coef().item() == pytest.approx(reach)


def test_conformal_tests():
    y = Y[:, : PRE + 1]
    sizes = abs(plain(y, 2, slice(None)))
    assert run(y, factors=2, inference="conformal").pvalue().item() == (sizes >= sizes[-1]).mean()


@pytest.mark.parametrize("holdout, first", [(None, PRE - 3 * POST), ("first", 0)])
def test_the_t_test_holds_out_the_last_pre_periods_and_says_so_in_tables(holdout, first):
    folds = first + np.arange(3 * POST).reshape(3, -1)
    own = [plain(Y, 2, np.delete(range(PRE), fold)) for fold in folds]
    effects = [gap[PRE:].mean() - gap[fold].mean() for gap, fold in zip(own, folds, strict=True)]
    fit = run(Y, factors=2, inference="ttest", holdout=holdout)
    se = np.std(effects, ddof=1) * (4 / 3) ** 0.5
    assert (fit.coef().item(), fit.se().item()) == pytest.approx((np.mean(effects), se))
    assert f"the plain one is {plain(Y, 2)[PRE:].mean():.4g}" in " ".join(sd.etable(fit).split())


def test_the_default_count_predicts_held_out_donors_best_at_the_real_horizon():
    chosen = set()
    for seed, pre in ((0, 8), (1, 8), (2, 14), (3, 25)):
        y = np.random.default_rng(seed).normal(size=(6, 30)).cumsum(axis=1)
        # With five donors, each is a fold. At most two factors are tried.
        others = [np.roll(y[1:], -j, axis=0) for j in range(5)]
        losses = [sum((plain(z, r, slice(pre))[pre:] ** 2).sum() for z in others) for r in range(3)]
        chosen.add(best := int(np.argmin(losses)))
        np.testing.assert_allclose(gaps(run(y, (pre,))), plain(y, best, slice(pre)), atol=1e-9)
    assert len(chosen) > 1


def test_each_donor_gets_its_own_held_out_errors_in_any_order():
    y = np.random.default_rng(0).normal(size=(1, 12, 20)).cumsum(axis=2)
    errors = held_out_errors(y, 15, True)
    np.testing.assert_allclose(held_out_errors(y[:, ::-1], 15, True), errors[:, :, ::-1], atol=1e-9)
    y[0, 3, 15:] += 1000
    assert np.abs(held_out_errors(y, 15, True)[0, 0]).mean(axis=1).argmax() == 3


def test_many_donors_share_their_held_out_errors_but_no_placebo_counts_its_own():
    y = np.random.default_rng(0).normal(size=(33, 30)).cumsum(axis=1)
    model = run(y, (12,))._tables.model
    donors, errors = model.study.donors, model.held_out[12][0]
    errors[:], errors[3, 1:], errors[3, 0] = 1.0, 0.0, 100.0  # all but one donor want 3 factors
    pools = np.array([donors[1:], donors[:-1]])
    assert model.fit_groups(12, donors[[0, -1], None], pools, None).used.tolist() == [3, 0]


def test_an_estimate_that_hinges_on_the_count_is_flagged():
    formula, data = "PacksPerCapita ~ treated | State + Year", prop99()
    fit, one_more = (sd.factor(formula, data, factors=count) for count in ("horizon", 2))
    assert "Factors:     1," in str(fit.summary(full=True))
    assert f"one factor more gives {one_more.coef().item():.3g}" in " ".join(sd.etable(fit).split())
    methods = {name: {"inference": "none"} for name in ("factor", "sdid")}
    errors = sd.backtest(formula, data, methods=methods).tidy()["RMSE"]
    assert errors["factor"] < 1.25 * errors["sdid"]


def test_clear_factors_are_found_and_not_flagged():
    fits = [run(table(25, seed=seed)) for seed in range(20)]
    assert not any(note.casts_doubt for fit in fits for note in fit.notes)
    assert all(int(fit._facts["Factors"].partition(",")[0]) >= 2 for fit in fits)


def test_too_many_factors():
    assert noted(run(Y, (3,), factors="threshold"), "2 factors", "too few pre-periods")
    with pytest.raises(sd.SynthdidError, match="needs at least 5"):
        run(Y, (4,), factors=3)
    with pytest.raises(sd.SynthdidError, match="span only 3"):
        run(Y[:5], factors=4)
    with pytest.raises(sd.SynthdidError, match="Did you mean 'cv'"):
        run(Y, factors="CV")
