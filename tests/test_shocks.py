"""Intervals notice shocks to whole clusters, and placebos a treated group unlike the donors."""

import numpy as np
import pytest
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.inference.shocks import excess_variance

pytestmark = pytest.mark.filterwarnings("ignore:The confidence set is empty")


def flags(fit, code):
    return [note for note in fit.notes if note.code == code and note.casts_doubt]


def with_shocks(shape, size, seed):
    data = simulate(shape, starts=(9,), donors=12, periods=10, size=20, seed=seed)
    shocks = np.random.default_rng(seed + 100).normal(size=(13, 11))
    return data.assign(y=data["y"] + size * shocks[data["state"], data["time"]])


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_spt_flags_cluster_shocks_and_not_common_factors(shape):
    for seed in range(5):
        quiet = sd.spt(FORMULA, with_shocks(shape, 0.0, seed), cluster="state")
        shaken = sd.spt(FORMULA, with_shocks(shape, 0.5, seed), cluster="state")
        assert not flags(quiet, "cluster_shocks")
        assert "inference='placebo'" in flags(shaken, "cluster_shocks")[0]
    assert "shocks beyond sampling error" in " ".join(sd.etable(shaken).split())
    placebos = sd.spt(FORMULA, with_shocks(shape, 0.5, 0), cluster="state", inference="placebo")
    assert not flags(placebos, "cluster_shocks")


def test_stated_errors_are_checked_too():
    data = simulate("aggregate", starts=(9,), donors=12, periods=10)
    for se, flagged in ((0.42, False), (0.1, True)):  # the noise has a standard deviation of 0.42
        assert (
            bool(flags(sd.spt(FORMULA, data.assign(se=se), se="se"), "cluster_shocks")) == flagged
        )


def test_the_ratio_estimates_the_variance_beyond_strong_factors():
    rng = np.random.default_rng(0)
    variances = rng.uniform(0.5, 8, (200, 1)) * np.ones(100)
    common = 20 * rng.normal(size=(200, 4)) @ rng.normal(size=(4, 100)) + 99 * rng.normal(size=100)
    for true in (1.0, 3.0):
        trends = common + np.sqrt(true * variances) * rng.normal(size=(200, 100))
        ratio, pvalue = excess_variance(trends, variances)
        assert ratio == pytest.approx(true, rel=0.04) and (pvalue < 0.01) == (true > 1)


@pytest.mark.parametrize(
    "method, starts", [(sd.sdid, (13,)), (sd.sc, (13, 13)), (sd.factor, (13, 14))]
)
def test_unscaled_placebos_flag_a_treated_group_that_is_fitted_worse(method, starts):
    def flagged(seed, noise):
        data = simulate("aggregate", starts, donors=25, periods=16, seed=seed)
        data["y"] += noise * data["x"] * data["first"].notna()
        return bool(flags(method(FORMULA, data, reps=40), "poor_fit"))

    assert sum(flagged(seed, 0.0) for seed in range(10)) <= 1
    assert all(flagged(seed, 2.0) for seed in range(10))


@pytest.mark.parametrize("inference, options", [("bootstrap", {"reps": 60}), ("jackknife", {})])
def test_sdid_flags_a_trend_that_no_donors_match(inference, options):
    def flagged(seed, slope):
        data = simulate("aggregate", (9,) * 6 + (10,) * 6, donors=25, periods=11, seed=seed)
        data["y"] += slope * data["time"] * data["first"].notna()
        return bool(
            flags(sd.sdid(FORMULA, data, inference=inference, **options), "diverging_trends")
        )

    assert sum(flagged(seed, 0.0) for seed in range(10)) <= 2
    assert all(flagged(seed, 0.3) for seed in range(5))


@pytest.mark.parametrize("method", [sd.twfe, sd.csdid, sd.drsc])
def test_placebos_by_size_flag_what_sizes_cannot_correct(method):
    def codes(rows):
        fit = method(FORMULA, rows, cluster="state", inference="placebo")
        return {note.code for note in fit.notes} & {"noisy_treated", "small_treated"}

    data = simulate(starts=(9,), donors=20, periods=10, size=10)
    is_treated = data["state"] == 0
    assert not codes(data)
    assert codes(data.assign(y=data["y"] + 3 * is_treated * np.cos(2 * data["time"]))) == {
        "noisy_treated"
    }
    assert "small_treated" in codes(data[~is_treated | (data["unit"] < 4)])


def test_donors_without_any_noise_are_no_placebos_for_a_noisy_unit():
    data = simulate("aggregate", (9,), donors=22, periods=12)
    data["y"] *= data["unit"] == 0
    assert flags(sd.csdid(FORMULA, data, inference="placebo"), "noisy_treated")
    assert flags(sd.factor(FORMULA, data), "poor_fit")
