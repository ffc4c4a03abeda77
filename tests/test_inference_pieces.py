"""Degrees of freedom, correlations and shares, which an estimate's standard error does not show."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.core.shared import Resampling
from synthdid_py.data.build import build_panel
from synthdid_py.inference.multipliers import group_samples
from synthdid_py.inference.placebo import deal
from synthdid_py.inference.scores import Influence, sign_draws


def critical_values(table):
    return ((table["97.5%"] - table["Estimate"]) / table["Std. Error"]).to_numpy()


def test_a_deal_is_random_and_gives_every_donor_every_place():
    drawn = deal(np.arange(40), [3], 20, 0).stand_ins
    assert len(drawn) == 20 and list(drawn[0]) != [0, 1, 2]
    every = deal(np.arange(9), [2], 100, 0).stand_ins
    assert len(every) == 36 and all(len(set(place)) == 9 for place in every.T)


def test_stand_ins_take_the_shares_of_the_treated():
    """One of two treated clusters has all the weight, so the placebos are single donors."""
    data = simulate("aggregate", (7, 7), donors=30).eval("w = 1 + 1e6 * (unit == 0)")
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    both = sd.sdid(FORMULA, data, weights="w", inference="placebo")
    alone = sd.sdid(FORMULA, data[data["unit"] != 1], inference="placebo")
    assert both.se().iloc[0] == pytest.approx(alone.se().iloc[0], rel=0.1)

    # The size that the correction aims at is then that cluster's too.
    placebos = both._tables.inference
    placebos = replace(placebos, sizes=1.0 + placebos.units.labels.to_numpy())
    sized = placebos._sized(placebos.grid.overall, placebos.deal.stand_ins)
    assert sized.target[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("method", "df"), [(sd.sdid, 9), (sd.csdid, 2), (sd.twfe, 2)], ids=["sdid", "csdid", "twfe"]
)
def test_a_contrast_has_the_df_of_its_smallest_side(method, df):
    """The subgroups have 3 and 6 treated clusters, and 10 and 20 donors."""
    data = simulate("aggregate", (7,) * 9, donors=30).eval("g = unit % 3 == 0")
    options = {"inference": "placebo", "reps": 30} if method is sd.sdid else {}
    contrast = method(FORMULA, data, by="g", **options).contrast(True, False)
    assert critical_values(contrast) == pytest.approx(stats.t.isf(0.025, df))


def test_a_difference_of_scores_pairs_them_by_label():
    first = Influence(pd.DataFrame([3.0, 1.0], ["a", "b"]), pd.Series([4]))
    second = Influence(pd.DataFrame([1.0, 4.0], ["b", "c"]), pd.Series([9]))
    assert first.minus(second).loc[0].to_dict() == {"se": 5, "df": 4}


def test_a_ranked_contrast_grows_with_the_treated_clusters_misfit():
    first = simulate("aggregate", (7,)).assign(g=0)
    noise = 1e-3 * np.random.default_rng(1).normal(size=len(first))

    def length(factor):
        own = noise * np.where(first["unit"] == 0, factor, 1)
        second = first.assign(g=1, unit=first["unit"] + 100, y=first["y"] + own)
        fit = sd.sc(FORMULA, pd.concat([first, second]), cluster="state", by="g")
        return np.ptp(fit.contrast(1, 0).iloc[0, 4:6])

    assert length(100) > 10 * length(1)


def test_driscoll_kraay_subgroups_share_their_periods_shocks():
    first = simulate("aggregate", (5, 7), donors=5).assign(g=0)
    second = first.assign(g=1, unit=first["unit"] + 100, y=first["y"] + first["treat"])
    options = {"backend": "linearmodels", "vcov": "DK", "by": "g"}
    fit = sd.twfe(FORMULA, pd.concat([first, second]), **options)
    assert fit.contrast(1, 0)["Std. Error"].item() < 1e-6 * fit.se().iloc[1]


def test_a_regressions_cohorts_use_t_on_the_clusters():
    cohorts = sd.twfe(FORMULA, simulate("aggregate", (5, 7), donors=5)).cohorts()
    assert critical_values(cohorts) == pytest.approx(stats.t.isf(0.025, 6))


def test_bootstrap_covariances_and_analytic_bands_keep_the_correlations():
    """A noisy base period makes all event times one and the same estimate."""
    data = simulate("aggregate", (2,) * 20, effect=0)
    data["y"] += 100 * (data["time"] == 1) * np.random.default_rng(0).normal(size=len(data))
    analytic = sd.csdid(FORMULA, data)
    band = analytic.event_study(simultaneous=True).loc[0:]
    assert critical_values(band) == pytest.approx(1.96, abs=0.05)
    bootstrap = sd.csdid(FORMULA, data, inference="bootstrap", reps=4000)
    np.testing.assert_allclose(bootstrap.vcov(), analytic.vcov(), rtol=0.1)


def test_random_signs_are_plus_and_minus_one():
    draws = sign_draws(np.array([[1.0, 10.0]]), 1, 100, Resampling())
    assert set(draws[:, 0]) == {-11, -9, 9, 11}


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_multipliers_reweight_the_rows(shape):
    """Each draw is the change in the weighted means when the weights are multiplied."""
    data = simulate(shape, (3,), donors=1, periods=3, size=4)
    panel = build_panel(FORMULA, data, "state", "w")
    group, scores = panel.cluster, panel.x.sum(axis=1, keepdims=True) + 1.0
    sample = group_samples(panel, panel.y, group, scores, canonical=False)[0]
    y, w = (data[name].to_numpy()[:12].reshape(4, 3) for name in "yw")
    size = (4, 1) if shape == "micro" else (4, 3)
    multipliers = np.random.default_rng(0).standard_exponential(size)
    moved = np.average(y, 0, w * multipliers) - np.average(y, 0, w)
    if shape == "micro":  # a panel's series is measured from its first period
        moved -= moved[0]
    score = ((multipliers - 1) * np.ones((4, 3))).sum()
    np.testing.assert_allclose(
        sample.draw(np.random.default_rng(0), 1)[0], [*moved, score], 0, 1e-12
    )
    shares = w / w.sum(axis=0)
    np.testing.assert_allclose(sample.powers, [(shares**2).sum(axis=0), (shares**3).sum(axis=0)])
