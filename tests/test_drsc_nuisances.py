"""`drsc`'s bandwidths and learners, and its notes on the nuisances."""

from unittest import mock

import literal_drsc as literal
import numpy as np
import pytest
from support import FORMULA, assert_same, noted, simulate
from test_drsc import design, point, run, spied, state_means  # noqa: F401

from synthdid_py.estimators.drsc import binning, diagnostics, smoothers

# ruff: noqa: F811


@pytest.mark.parametrize("names", [["x"], ["x", "z"]])
def test_outcomes_and_ratios_get_their_own_rule_of_thumb(spied, names):
    data = design("parallel", size=200)
    z = np.random.default_rng(0).normal(size=800)[data["unit"]]
    data = data.assign(z=z * np.where(data["state"] == 3, 0.7, 1))
    data["y"] += np.sin(6 * data["x"]) + (data["time"] == 5) * 9 * data["x"] ** 2
    point(data, f"y ~ treat + {' + '.join(names)} | unit + time", folds=1)
    early, first, none = data[data["time"] < 5], data[data["time"] == 1], np.zeros(800)
    outcome, ratio = [], []
    for name in names:
        outcome.append(literal.rule_of_thumb(*early[[name, "y", "state", "time"]].to_numpy().T))
        treated = (first["state"] == 3).to_numpy(float)
        ratio.append(literal.rule_of_thumb(first[name].to_numpy(), treated, none, none))
    # The ratios' bandwidths keep the outcomes' proportions, and their own geometric mean.
    ratio = np.multiply(outcome, (np.prod(ratio) / np.prod(outcome)) ** (1 / len(names)))
    rate = 200 ** (-1 / (4 + len(names))) * 800 ** (1 / 5 - 1 / 3.5)
    np.testing.assert_allclose(spied[0][0].bandwidths, rate * np.array([outcome, ratio]), 1e-6)
    assert not np.allclose(outcome, ratio, rtol=0.05)


def test_the_bandwidth_has_limits_and_a_given_one_is_used(spied):
    x, none = np.linspace(0, 1, 201), np.zeros(201, int)
    sharp = binning.plug_in(x[:, None], x**2, none, none, 1, 1)
    assert sharp == pytest.approx(0.3 * x[5:-5].std())
    point(design(size=100), bandwidth=0.4, folds=1)
    assert spied[0][0].bandwidths.tolist() == [[0.4], [0.4]]


def test_the_ratio_is_fitted_with_its_own_bandwidth():
    rng, x = np.random.default_rng(0), np.linspace(0, 3, 12)[:, None]
    treated, donor = rng.uniform(1, 2, (2, 12, 1))
    smoother = smoothers.LocalPolynomial(x, 1, np.full(12, 5.0), np.full(12, 0.5))
    both, weight, is_donor = np.vstack([x, x]), np.r_[treated, donor][:, 0], np.arange(24) >= 12
    expected = literal.ratio(*literal.local(x[4], both, 0.5, 1), weight, ~is_donor, is_donor)
    assert smoother.ratio(treated, donor)[4, 0] == pytest.approx(expected)


def test_a_saturated_learner_equals_strata():
    linear = pytest.importorskip("sklearn.linear_model").LinearRegression()
    data, formula = design("neither", size=100), "y ~ treat + d | unit + time"
    data = data.assign(d=1 * ((data["unit"] % 5 == 0) ^ (data["state"] == 3)))
    assert_same(point(data, formula, learner=linear, folds=1), point(data, formula))


def test_a_learner_without_weights_gets_repeated_rows():
    nearest = pytest.importorskip("sklearn.neighbors").KNeighborsRegressor(80)
    weighted = smoothers.Learner(np.arange(80.0)[:, None], nearest)
    counts, y = np.repeat([[1.0], [3.0]], 40, axis=0), np.repeat([[0.0], [1.0]], 40, axis=0)
    assert weighted.regress(counts, counts * y) == pytest.approx(0.75)


def test_weights_are_averaged_over_the_treated_of_the_base_period():
    data, formula = design("synthetic", size=100), "y ~ treat + d | unit + time"
    gone = (data["state"] == 3) & (data["time"] == 5) & (data["d"] == 1) & (data["unit"] % 5 > 0)
    np.testing.assert_allclose(
        point(data[~gone], formula).weights(), point(data, formula).weights()
    )


def test_the_weights_of_shrinking_pools_are_averaged_over_the_treated_periods():
    data = design("neither", staggered=True, size=50)
    means = state_means(data).loc[[3, 0, 1, 2, 4]].to_numpy()[:, :4]
    expected = (literal.synthetic(means) + np.r_[literal.synthetic(means[:4]), 0]) / 2
    fit = point(data, FORMULA, control_group="not_yet")
    np.testing.assert_allclose(fit.weights().loc[5, "weight"], expected)


def test_weights_that_extrapolate_are_noted_in_any_cohort():
    """The first cohort is a mix of two donors, and the second lies beyond them."""
    for shape in ("aggregate", "micro"):
        data = simulate(shape, starts=(6, 7), donors=2, size=20)
        data["y"] = 0.01 * data["y"] + np.array([0.5, 3, 0, 1])[data["state"]] * data["time"]
        assert noted(point(data, FORMULA), "absolute values sum to 5")
        assert not noted(point(data[data["state"] != 1], FORMULA), "ill-conditioned")


def test_either_sign_of_poor_overlap_is_enough():
    data = design(size=300).assign(d=0)
    with mock.patch.object(diagnostics, "_overlap_notes", return_value=[]) as spy:
        point(data, folds=1)
    (health,), cells = spy.call_args.args
    assert not diagnostics._overlap_notes([health], cells)
    for sign in ({"rare": np.r_[0, 0.06, 0]}, {"cover": np.r_[1, 0.7, 1]}):
        (note,) = diagnostics._overlap_notes([health._replace(**sign)], cells)
        assert (note.code, note.severity) == ("poor_overlap", "doubt")


@pytest.mark.filterwarnings("ignore:The estimate may have exploded")
def test_heavy_tailed_draws_are_noted():
    """With as many donors as periods and nothing to tell them apart, the draws are a ratio's."""
    data = simulate("cross", starts=(2,), donors=2, periods=2, size=200)
    data["y"] = np.random.default_rng(0).normal(size=len(data)) + 0.2 * (data["state"] == 0)
    assert noted(run(data, FORMULA, reps=199), "heavy-tailed")
    assert not noted(run(data, FORMULA, reps=199, donors=[1]), "heavy-tailed")
