"""The default test of an experiment, which allows for serial correlation."""

from functools import cache

import numpy as np
import pytest
from plain_design import (
    FORMULA,
    correlation,
    drifting,
    fit,
    literal_pvalue,
    markets,
    stand_ins,
    wide,
)
from scipy import stats
from support import assert_same, noted

import synthdid_py as sd
from synthdid_py.design.gaps import BlankGaps
from synthdid_py.design.permutation import Procedure
from synthdid_py.design.persistence import (
    MODELS,
    Persistence,
    fit_persistence,
    likeliest,
    placebo_gaps,
)
from synthdid_py.design.power import PowerCurve

DATA = drifting()
BEFORE = DATA[DATA["time"] <= 46]
BLANK = (*range(21, 31), *range(35, 45))  # with a hole, and two fitting periods after them
MEAN = Procedure("whitened", "mean", 199, 0)


@cache
def planned(blank=20):
    return sd.design(FORMULA, BEFORE, max_treated=2, blank_periods=blank)


def simulated(model, n, draws, seed=0):
    covariance = correlation(np.arange(n), *model)
    return np.random.default_rng(seed).multivariate_normal(np.zeros(n), covariance, draws)


def literal_model(series, times):
    """Maximize SciPy's normal density, with each row's variance by least squares."""

    def density(model):
        full = correlation(times, *model)
        variances = (series @ np.linalg.inv(full) * series).mean(axis=1)
        scaled = stats.multivariate_normal(cov=full).logpdf(series / np.sqrt(variances)[:, None])
        return np.sum(scaled - len(times) / 2 * np.log(variances))

    return max(MODELS, key=density)


@pytest.mark.parametrize("blank, alternative", [(20, "two-sided"), (BLANK, "less")])
def test_every_table_follows_the_manuals_steps(blank, alternative):
    plan, kind = planned(blank), alternative.replace("two-sided", "mean")
    result = plan.estimate(DATA, start=48, alternative=alternative)
    model = result._tables.blank.persistence
    assert model.share and f"coefficient {model.rho:g}" in str(result.summary(full=True))
    gaps = (plan.weights() @ [1, -1]).to_numpy() @ wide(DATA)
    times = np.r_[np.flatnonzero(plan.paths()["blank"]), 46]  # period 47 is blank too

    def pvalue(periods, effect=0.0):
        both = stand_ins(gaps[times], gaps[periods] - effect, np.r_[times, periods], model)
        return literal_pvalue(kind, *both)

    assert result.coef().item() == pytest.approx(gaps[47:].mean())
    assert result.pvalue().item() == pytest.approx(pvalue([47, 48, 49]))
    events = result.event_study()
    assert list(events.index) == [*(times - 47), 0, 1, 2]
    np.testing.assert_allclose(events["Estimate"], gaps[events.index + 47])
    np.testing.assert_allclose(events.loc[0:, "Pr(>|t|)"], [pvalue([t]) for t in (47, 48, 49)])
    assert result.cumulative()["Pr(>|t|)"][1] == pytest.approx(pvalue([47, 48]))
    for periods, upper in [([47, 48, 49], result.confint().iloc[0, 1]), ([49], events["97.5%"][2])]:
        assert pvalue(periods, upper - 1e-6) > 0.05 >= pvalue(periods, upper + 1e-6)
    observed = plan.weights()["treated"].to_numpy() @ wide(DATA)
    np.testing.assert_allclose(result._tables.observed(True), observed[events.index + 47])


def test_stand_ins_with_white_noise_and_uneven_periods():
    gaps, times = np.array([1.0, -0.5, 2.0, 3.0, 0.5, 4.0]), np.array([-9, -6, 0, 1, 2, 3])
    ours = Persistence(0.9, 0.6).whiten(gaps[:2], gaps[2:], times)
    expected = stand_ins(gaps[:2], gaps[2:], times, (0.9, 0.6))
    np.testing.assert_allclose(np.concatenate(ours), np.concatenate(expected))


def test_the_model_is_the_more_cautious_of_the_placebos_and_the_designs():
    """Placebos by NNLS. Units differ in level and in noise, as real ones do."""
    data = BEFORE.assign(y=(BEFORE["y"] - 100) * (1 + 9 * (BEFORE["unit"] == 1)))
    data["y"] += np.random.default_rng(0).normal(size=len(data)) + 8 * (data["unit"] % 6 == 0)
    blank = [*range(23, 47, 2)]
    population = sd.design(FORMULA, data, max_treated=1, blank_periods=blank)._problem.population
    y, times = wide(data), np.array(blank) - 1
    x = np.delete(y, times, axis=1)
    x = x / x.std(axis=0)
    gaps = np.array(
        [y[j] - fit(np.delete(x, j, 0), x[j])[1] @ np.delete(y, j, 0) for j in range(12)]
    )
    gaps = gaps[:, times] - np.delete(gaps, times, axis=1).mean(axis=1, keepdims=True)

    ours = placebo_gaps(population, True)  # in an order of its own
    np.testing.assert_allclose(np.sort(ours, axis=0), np.sort(gaps, axis=0), atol=1e-4)

    noise, trend = (-1.0) ** np.arange(12), np.arange(1.0, 13)
    pooled, own = literal_model(gaps, times), literal_model(trend[None], times)
    assert pooled.share and own != pooled
    assert fit_persistence(population, True, noise, times - 46) == pooled
    assert fit_persistence(population, True, trend, times - 46) == own


@pytest.mark.parametrize("model", [(0.0, 0.0), (0.6, 1.0), (0.9, 0.6)])
def test_many_series_of_unequal_variance_reveal_their_model(model):
    series = simulated(model, 30, 1500) * np.geomspace(1, 1e6, 1500)[:, None]
    assert likeliest(series, np.arange(30)) == model


def test_size_and_power_in_experiments_with_correlated_gaps():
    model, times = Persistence(0.8, 1.0), np.arange(-30, 0)
    rejections = []
    for gaps in simulated(model, 38, 400):
        blank, plain = (BlankGaps(gaps[:30], times, each) for each in (model, None))
        tests = [blank.test(gaps[30:], MEAN), plain.test(gaps[30:], MEAN)]
        tests.append(blank.test(gaps[30:] + 2, MEAN))
        rejections.append([test.run(0.05)[0] <= 0.05 for test in tests])
    size, papers, power = np.mean(rejections, axis=0)
    assert 0.01 < size < 0.075 and papers > 0.2

    blanks = [BlankGaps(gaps, times, model) for gaps in simulated(model, 30, 60, seed=1)]
    curves = [
        PowerCurve.of(b, 8, MEAN._replace(reps=50, seed=i), 0.05) for i, b in enumerate(blanks)
    ]
    assert np.mean([curve(0.0) for curve in curves]) == pytest.approx(0.05, abs=0.012)
    assert np.mean([curve(2.0) for curve in curves]) == pytest.approx(power, abs=0.1)


def test_power_draws_the_stand_ins_of_an_experiment_of_that_length():
    plan = planned()
    model = plan.estimate(DATA, reps=99)._tables.blank.persistence
    blank = plan.paths()["gap"].to_numpy()[-20:]
    sources = {"auto": stand_ins(blank, np.zeros(6), np.arange(26), model)[0], "permutation": blank}
    for inference, source in sources.items():
        effect = np.sign(source.mean()) * source.std()  # the way that the gaps lean
        table = plan.power(
            effect, 6, relative=False, inference=inference, statistic="mean", reps=300
        )
        assert 0.1 < table["power"][0] == PowerCurve(source, 6, "mean", 0.05, 300, 0)(effect) < 1


def test_intervals_are_finite_where_the_papers_are_and_grow_with_the_horizon():
    assert np.isfinite(planned(3).estimate(DATA).confint()).all(axis=None)  # 35 choices, 7 shifts
    events = planned().estimate(DATA).event_study().loc[0:]
    assert (np.diff(events["97.5%"] - events["2.5%"]) > 0).all()


def test_the_papers_test_by_name_is_doubted_where_gaps_last():
    plan = planned(4)  # too few blank periods to show the correlation by themselves
    named = plan.estimate(DATA, inference="permutation")
    gaps = named.event_study()["Estimate"].to_numpy()
    assert named.pvalue().item() == pytest.approx(literal_pvalue("absolute", gaps[:4], gaps[4:]))
    assert_same(plan.estimate(DATA, statistic="absolute"), named, tolerance=0)
    assert noted(named, "serially correlated", "inference='whitened'") and "†" in sd.etable([named])
    assert "†" not in sd.etable([plan.estimate(DATA)])
    with pytest.raises(sd.SynthdidError, match="Leave one of them out"):
        plan.estimate(DATA, inference="whitened", statistic="absolute")
    with pytest.raises(sd.SynthdidError, match="Did you mean 'whitened'"):
        plan.power(0.1, inference="whiten")


def test_blank_periods_among_the_fitted_are_doubted_only_where_gaps_last():
    assert "not the last" in sd.etable([planned(BLANK).estimate(DATA, reps=99)])
    assert not noted(planned(), "follow blank")
    assert not sd.design(FORMULA, markets(periods=46), max_treated=2, blank_periods=BLANK).notes


@pytest.mark.parametrize("t, codes", [(2.8, []), (2.9, ["biased_gaps"])])
def test_gaps_that_lean_are_noted_at_the_one_percent_level(t, codes):
    """With 19 degrees of freedom the critical value is 2.86."""
    data = markets(periods=46)
    plan = sd.design(FORMULA, data, max_treated=2, blank_periods=20)
    gaps = plan.paths()["gap"][-20:]
    data["y"] += (t * gaps.sem() - gaps.mean()) * (
        data["unit"].isin(plan.treated) & (data["time"] > 26)
    )
    leaning = sd.design(FORMULA, data, max_treated=2, blank_periods=20)
    assert [note.code for note in leaning.notes] == codes
