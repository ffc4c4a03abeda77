"""Prediction intervals and the conformal test of the average, and the flags on tests over time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, reference_file, simulate
from test_gmmsc import frame, gaps, table

import synthdid_py as sd
from synthdid_py.inference.prediction import HeavierTail

METHODS = [sd.gmmsc, sd.factor, sd.sc]


def walks(units, periods, seed=0):
    return np.random.default_rng(seed).normal(size=(units, periods)).cumsum(axis=1)


def codes(fit):
    return {note.code for note in fit.notes if note.casts_doubt}


def test_prediction_against_a_fit_for_each_donor_and_cohort():
    y, starts = walks(8, 20), (12, 15)
    fit = sd.sc(FORMULA, frame(y, starts), inference="prediction")

    def gap(own, donors, start):
        return gaps(sd.sc(FORMULA, frame(np.vstack([own, donors]), (start,)), inference="none"))

    errors = []
    for own, start in zip(y, starts, strict=False):
        theirs = np.array([gap(y[2 + j], np.delete(y[2:], j, 0), start) for j in range(6)])
        squares = (np.vstack([gap(own, y[2:], start), theirs])[:, :start] ** 2).mean(axis=1)
        squares += np.median(np.sqrt(squares[1:])) ** 2 / 16
        errors.append(theirs[:, start:] * np.sqrt(squares[0] / squares[1:, None]))
    se = np.sqrt((np.hstack(errors).mean(axis=1) ** 2).mean())
    sizes, estimate = np.sort(abs(np.hstack(errors).mean(axis=1))), fit.coef().item()
    for alpha, observed in (
        (0.05, sizes[-1]),
        (0.15, sizes[-1]),
        (0.3, sizes[-2]),
        (0.5, sizes[-4]),
    ):
        reach = max(stats.t.isf(alpha / 2, 5) * se, observed)
        np.testing.assert_allclose(fit.confint(alpha).iloc[0], [estimate - reach, estimate + reach])
    pvalue = max(2 * stats.t.sf(abs(estimate) / se, 5), (sizes >= abs(estimate)).mean())
    assert fit.pvalue().item() == pytest.approx(pvalue)

    early = (errors[0][:, :5] + errors[1]) / 2
    np.testing.assert_allclose(fit.vcov().loc[:4, :4], early.T @ early / 6)
    np.testing.assert_allclose(fit.event_study().loc[0:4, "Std. Error"] ** 2, (early**2).mean(0))
    assert fit.event_study().loc[:-1, "Std. Error"].isna().all()


def test_no_effect_is_significant_that_a_donor_shows_too():
    errors = np.r_[np.full(14, 0.1), 5.0][:, None]
    tests = HeavierTail(np.array([4.0]), errors, len(errors) - 1.0)
    assert tests.pvalues().item() == pytest.approx(1 / 15) and 4 / tests.se.item() > 3
    np.testing.assert_allclose(tests.intervals(0.05), [[-1, 9]])


@pytest.mark.parametrize("method", METHODS)
def test_default_intervals_cover_random_walks_and_grow_with_the_horizon(method):
    # The treated unit is three times as volatile as its six donors.
    panels = (walks(7, 36, seed) * (1 + 2 * np.eye(7, 1)) for seed in range(60))
    fits = [method(FORMULA, frame(y, (24,))) for y in panels]
    events = pd.concat([fit.event_study().loc[0:] for fit in fits])
    lengths = (events["97.5%"] - events["2.5%"]).groupby(level=0).median()
    assert lengths[11] > 1.5 * lengths[0]
    assert (events["Pr(>|t|)"] <= 0.05).mean() < 0.12
    assert np.mean([fit.pvalue().item() <= 0.05 for fit in fits]) < 0.135  # 3 standard errors


@pytest.mark.parametrize("end", [1992, 2003])
def test_the_defaults_hold_on_the_other_countries_of_the_german_study(end):
    data = sd.read(reference_file("germany.dta")).query("year <= @end")
    data["treat"] = (data["country"] == "West Germany") & (data["year"] >= 1990)
    methods = ["gmmsc", "factor", "sc"]
    test = sd.backtest("gdp ~ treat | country + year", data, methods=methods, event_study=True)
    assert (test.tidy()["Rejection rate"] <= 2 / 16).all()
    assert (test.runs(event_study=True).groupby("method")["Rejects"].mean() <= 0.12).all()
    assert np.isfinite(test.tidy()["Length"]).all()


def test_prediction_needs_two_donors_and_survives_exact_fits():
    with pytest.raises(sd.SynthdidError, match="need 2 donors"):
        sd.factor(FORMULA, frame(walks(2, 30), (20,)), inference="prediction")
    y = np.random.default_rng(0).normal(size=(9, 6))
    y[1:, :4] = np.arange(4)  # every donor is fitted exactly, and the treated unit is not
    fit = sd.factor(FORMULA, frame(y, (4,)), factors=0)
    errors = (y[1:, 4:].mean(axis=1) - y[1:, 4:].mean()) * 8 / 7
    assert fit.se().item() == pytest.approx(np.sqrt((errors**2).mean()))
    assert "poor_fit" in codes(fit)


def test_with_two_donors_only_drifting_gaps_call_for_prediction():
    for method in METHODS:
        assert method(FORMULA, frame(walks(3, 43))).inference == "prediction"
        assert method(FORMULA, frame(np.diff(walks(3, 44)))).inference != "prediction"


@pytest.mark.parametrize("inference", ["end_of_sample", "subsampling", "conformal"])
def test_tests_over_time_flag_gaps_that_drift(inference):
    options = {"inference": inference, "constraint": "uniform", "window": (None, 3)}
    for y, drifts in ((walks(6, 44), True), (np.diff(walks(6, 45)), False)):
        fit = sd.gmmsc(FORMULA, frame(y), **options)
        assert ("trending_gaps" in codes(fit)) == drifts
        assert ("trend or wander" in sd.etable(fit, event_study=True)) == drifts


@pytest.mark.parametrize("method", METHODS)
def test_the_conformal_test_of_the_average_is_that_of_block_means(method):
    y, pre = table(7, 41, 2), 41
    y[0, pre:] += [9.0, -8.0]  # an effect that is far from constant
    fit = method(FORMULA, frame(y, (pre,)), inference="conformal_average", alpha=0.1)
    means = y[:, 1:].reshape(7, 21, 2).mean(axis=2)
    blocks = method(FORMULA, frame(means, (20,)), inference="conformal", alpha=0.1)
    assert fit.pvalue().item() == blocks.pvalue().item()
    np.testing.assert_allclose(fit.confint(), blocks.confint(), atol=1e-6)
    lower, upper = fit.confint().iloc[0]
    assert lower < 0.5 < upper and "constant_effect" not in codes(fit)
    assert "21 separate blocks" in str(fit)


def test_the_conformal_test_of_the_average_has_its_size_under_staggered_changing_effects():
    starts, rejected = (38, 39), []
    effect = np.zeros((6, 41))
    effect[0, 38:], effect[1, 39:] = [6.0, -2.0, -4.0], [-5.0, 5.0]
    for seed in range(40):
        y = np.random.default_rng(seed).normal(size=(6, 41)) + effect
        fit = sd.sc(FORMULA, frame(y, starts), inference="conformal_average")
        rejected.append(fit.pvalue().item() <= 3 / 13)
    assert np.mean(rejected) == pytest.approx(3 / 13, abs=0.2)  # 3 standard errors
    assert np.isinf(fit.confint()).all(axis=None)
    assert any("19 times as many periods" in note for note in fit.notes)
    assert fit.cumulative()["Pr(>|t|)"].notna().tolist() == [True, True, False]


def test_conformal_sets_with_holes_or_without_their_estimate_are_flagged_in_tables():
    seen = set()
    for seed in range(10):
        fit = sd.sc(FORMULA, frame(walks(6, 20, seed), (12,)), inference="conformal", alpha=0.2)
        (lower, upper), text = fit.confint().iloc[0], " ".join(sd.etable(fit).split())
        outside = fit.coef().item() < lower or fit.coef().item() > upper
        assert ("rejects the estimate itself" in text) == outside
        seen |= {"outside"} if outside else set()
        inside = np.linspace(max(lower, -20), min(upper, 20), 80)[1:-1]
        if "has holes" in text:
            seen.add(any(fit.conformal_test(effect).pvalue <= 0.2 for effect in inside))
        elif lower <= 0 <= upper:
            assert fit.pvalue().item() > 0.2
    assert seen >= {True, "outside"}


@pytest.mark.parametrize("start, flagged", [(11, True), (12, False)])
def test_scales_from_few_pre_periods_are_flagged(start, flagged):
    data = simulate("aggregate", starts=(start,), donors=6, periods=13)
    fit = sd.factor(FORMULA, data)
    assert fit.inference == "prediction"
    assert any(note.code == "rough_scales" for note in fit.notes) == flagged
