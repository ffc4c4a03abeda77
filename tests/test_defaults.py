"""A default test that leaves the effect unbounded gives way to one that does not."""

import numpy as np
import pytest
from scipy import stats
from support import FORMULA, assert_same, simulate

import synthdid_py as sd

CONSERVATIVE = "conservative_prediction"
SMALL_ALPHA, TWO_DONORS = ((7,), 20, 0.01, "placebo"), ((6,), 2, 0.05, "end_of_sample")


@pytest.mark.parametrize(
    "method, starts, donors, alpha, unbounded",
    [
        (sd.sc, (7,) * 9, 6, 0.05, "conformal"),
        (sd.sc, (5, 5, 7, 7), 4, 0.05, "conformal"),
        (sd.sc, (7,), 8, 0.05, "placebo"),
        (sd.sc, *SMALL_ALPHA),
        *((m, *d) for m in (sd.ascm, sd.factor, sd.gmmsc) for d in (SMALL_ALPHA, TWO_DONORS)),
    ],
)
def test_an_unbounded_default_gives_way(method, starts, donors, alpha, unbounded):
    data = simulate("aggregate", starts, donors)
    fit, other = (method(FORMULA, data, alpha=alpha, inference=i) for i in ("auto", unbounded))
    assert np.isinf(other.confint()).all(axis=None) and np.isfinite(fit.confint()).all(axis=None)
    assert fit.inference == CONSERVATIVE and fit.coef().equals(other.coef())
    assert_same(fit, method(FORMULA, data, alpha=alpha, inference=CONSERVATIVE))


def test_conservative_prediction_is_the_donors_errors_where_the_treated_fit_best():
    data = simulate("aggregate", (7,) * 30, 10)
    donors = data[data["first"].isna()]
    errors = []
    for unit in donors["unit"].unique():
        alone = donors.assign(treat=(donors["unit"] == unit) & (donors["time"] >= 7))
        errors.append(sd.sc(FORMULA, alone, inference="none").coef().item())
    # Make the treated an average of the donors, so that no donor is fitted better.
    mean = data["time"].map(donors.groupby("time")["y"].mean())
    fit = sd.sc(FORMULA, data.assign(y=data["y"].where(data["first"].isna(), mean)))
    reach = max(stats.t.ppf(0.975, 9) * np.sqrt(np.mean(np.square(errors))), *np.abs(errors))
    np.testing.assert_allclose(fit.confint().iloc[0] - fit.coef().item(), [-reach, reach])


def test_what_belongs_to_placebos_still_works_where_they_gave_way():
    data = simulate("aggregate", (7,), 8)
    fit, placebo = (sd.sc(FORMULA, data, reps=50, seed=1, inference=i) for i in ("auto", "placebo"))
    assert fit.inference == CONSERVATIVE and fit.placebos().equals(placebo.placebos())
    assert sd.ascm(FORMULA, simulate("aggregate"), alpha=0.001, reps=50).inference == CONSERVATIVE


def test_sc_never_scales_errors_down_by_default_for_more_treated_than_donors():
    data = simulate("aggregate", (22,) * 6, 5, periods=24)
    drifting = data.assign(y=data["y"] + data["first"].notna() * data["time"])
    assert sd.sc(FORMULA, drifting).inference == CONSERVATIVE
    assert sd.sc(FORMULA, data, fit_periods=range(10, 20)).inference == CONSERVATIVE


def test_sc_with_predictors_takes_more_treated_than_donors():
    fit = sd.sc(FORMULA, simulate("aggregate", (7,) * 5, 4), predictors=["x", "y"], v=[1, 1])
    assert np.isfinite(fit.confint()).all(axis=None)


@pytest.mark.parametrize("method", [sd.sc, sd.ascm, sd.factor, sd.gmmsc])
def test_two_donors_and_a_covariate(method):
    fit = method("y ~ treat + x | unit + time", simulate("aggregate", (6,), 2))
    assert np.isfinite(fit.confint()).all(axis=None)


def test_spt_predicts_where_enough_placebos_still_reject_nothing():
    names = set()
    for seed in range(6):
        data = simulate("aggregate", (7,) * 3, 3, seed=seed)
        fit, placebo = (sd.spt(FORMULA, data, inference=i) for i in ("auto", "placebo"))
        name = "prediction" if np.isinf(placebo.confint()).any(axis=None) else "placebo"
        assert fit.confint().equals(sd.spt(FORMULA, data, inference=name).confint())
        assert fit.inference == name and np.isfinite(fit.confint()).all(axis=None)
        names.add(name)
    assert "prediction" in names
