"""The small-sample corrections of spt's variances, where they have closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel
from synthdid_py.estimators.spt.sampling import adjust
from synthdid_py.inference import shrinkage


def changes(data):
    """Return the treated units' changes over two periods, and the donor's."""
    wide = data.pivot(index="unit", columns="time", values="y")
    is_treated = data.groupby("unit")["treat"].max() == 1
    return (wide[2] - wide[1])[is_treated], (wide[2] - wide[1])[~is_treated]


def standard_error(fit):
    return np.ptp(fit.confint().to_numpy()) / (2 * stats.norm.isf(0.025))


def test_without_shrinkage_a_cohorts_clusters_are_one_sample_with_welchs_error(monkeypatch):
    monkeypatch.setattr(shrinkage, "pooled_share", lambda _, effective: 0 * effective)
    data = simulate(starts=(2, 2), donors=1, periods=2, size=6)
    data["y"] += 2.0 * data["treat"] * data["state"]
    expected = np.hypot(*(side.sem() for side in changes(data)))
    assert standard_error(sd.spt(FORMULA, data, cluster="state")) == pytest.approx(expected)


def test_the_studentized_test_makes_the_inverse_variances_unbiased():
    data = simulate(starts=(2,), donors=1, periods=2, size=24)
    variance = sum(side.var(ddof=0) / (24 - 3) for side in changes(data))
    fit = sd.spt(FORMULA, data, cluster="state", inference="studentized")
    assert standard_error(fit) == pytest.approx(np.sqrt(variance))


def test_a_sampled_trait_is_one_more_degree_of_freedom():
    data = simulate(starts=(6,), donors=3, periods=6, size=30)
    data["trait"] = np.cos(data["unit"]) + np.array([0, 0.3, -0.3, 0])[data["state"]]
    test = sd.spt(FORMULA, data, cluster="state", balance=["trait"]).feasibility_test()
    assert 0 < test.pvalue < 1 and test.pvalue == pytest.approx(
        stats.chi2.sf(test.statistic, 4 + 1)
    )


def test_the_slopes_errors_are_corrected_for_leverage():
    data = simulate("cross", starts=(3,), donors=2, periods=3, size=4)
    adjusted = adjust(build_panel("y ~ treat + x | unit + time", data)).unshrunk()
    rows = data[data["treat"] == 0]
    x, y = (rows[v] - rows.groupby(["unit", "time"])[v].transform("mean") for v in "xy")
    residual, leverage = y - x * (x @ y) / (x @ x), x**2 / (x @ x) / (1 - 1 / 4)
    terms = x / (x @ x) * residual / (np.sqrt(1 - 1 / 4) * (1 - leverage))
    assert (adjusted.influence**2).sum() == pytest.approx((terms**2).sum())
