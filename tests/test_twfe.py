"""Two-way fixed effects against reference values and plain dummy regressions."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, mpdta, noted, reference, simulate

import synthdid_py as sd

backends = pytest.mark.parametrize("backend", ["pyfixest", "linearmodels"])


def by_dummies(data, columns, weighted=False):
    """Return the coefficients on `columns`, and each row's influence on them."""
    effects = pd.get_dummies(data[["unit", "time"]].astype(str), dtype=float)
    x = np.column_stack([columns, effects])
    w = data["w"].to_numpy() if weighted else np.ones(len(data))
    hat = np.linalg.pinv(x * np.sqrt(w)[:, None], 1e-10) * np.sqrt(w)
    beta, k = hat @ data["y"].to_numpy(), np.shape(columns)[1]
    return beta[:k], hat[:k].T * (data["y"].to_numpy() - x @ beta)[:, None]


@backends
def test_reference(backend):
    formula = "lemp ~ adopted(first) | countyreal + year"
    fit, expected = (
        sd.twfe(formula, mpdta(), cluster="state", backend=backend),
        reference("twfe_mpdta"),
    )
    assert fit.coef().iloc[0] == pytest.approx(expected["att"], abs=5e-7)
    assert fit.se().iloc[0] == pytest.approx(expected["se"], abs=5e-7)
    assert noted(fit, "staggered", "csdid")


@backends
def test_event_study_and_its_errors_equal_a_dummy_regression(backend):
    data = simulate(starts=(4, 4, 7), donors=5).sample(frac=0.9, random_state=0)
    formula = "y ~ adopted(first) + x | unit + time"
    fit = sd.twfe(formula, data, cluster="state", weights="w", backend=backend)
    table = fit.event_study()
    assert table.loc[-1, "Estimate"] == 0
    table = table.drop(-1)
    dummies = (data["time"] - data["first"]).to_numpy()[:, None] == table.index.to_numpy()
    beta, influence = by_dummies(data, np.column_stack([dummies, data["x"]]), weighted=True)
    sums = pd.DataFrame(influence).groupby(data["state"].to_numpy()).sum()
    factor = 8 / 7 * (len(data) - 1) / (len(data) - len(beta) - 8)
    np.testing.assert_allclose(table["Estimate"], beta[:-1], atol=1e-8)
    np.testing.assert_allclose(
        table["Std. Error"], np.sqrt(factor * (sums**2).sum())[:-1], rtol=1e-6
    )


@pytest.mark.parametrize("shape", ["micro", "aggregate"])
@pytest.mark.parametrize("vcov", ["cluster", "hetero", "iid"])
def test_the_backends_agree(shape, vcov):
    data, options = simulate(shape, starts=(4, 4, 7)), {"cluster": "state", "vcov": vcov}
    assert_same(
        sd.twfe(FORMULA, data, backend="linearmodels", **options), sd.twfe(FORMULA, data, **options)
    )


def test_driscoll_kraay_equals_newey_west_on_period_sums():
    data = simulate("aggregate", starts=(15, 20), periods=30)
    fit = sd.twfe(FORMULA, data, vcov="driscoll-kraay", backend="linearmodels", lags=4)
    sums = np.bincount(data["time"] - 1, by_dummies(data, data[["treat"]])[1][:, 0])
    kernel = (1 - np.abs(np.subtract.outer(range(30), range(30))) / 5).clip(0)
    factor = len(data) / (len(data) - 22 - 30)
    assert fit.se().iloc[0] == pytest.approx(np.sqrt(factor * sums @ kernel @ sums), rel=1e-8)
    with pytest.raises(sd.SynthdidError, match="linearmodels"):
        sd.twfe(FORMULA, data, vcov="DK")
    with pytest.raises(sd.SynthdidError, match="one row for each"):
        sd.twfe(FORMULA, simulate("cross"), backend="linearmodels")
    with pytest.raises(sd.SynthdidError, match="lags=4 has no effect"):
        sd.twfe(FORMULA, data, lags=4)


def test_few_clusters_on_either_side_are_noted():
    def notes(starts, donors):
        return " ".join(sd.twfe(FORMULA, simulate("aggregate", starts, donors)).notes)

    assert notes((7,) * 6, 6) == ""
    assert "1 control cluster" in notes((7,) * 6, 1)
    assert "behind the cohort of 4 and event times" in notes((7,) * 15 + (4,), 15)


def test_a_treatment_may_switch_off():
    data = simulate()
    data.loc[(data["unit"] == 3) & (data["time"] == 8), "treat"] = 0
    fit = sd.twfe(FORMULA, data, cluster="state")
    assert fit.coef().iloc[0] == pytest.approx(by_dummies(data, data[["treat"]])[0][0])
    with pytest.raises(sd.SynthdidError, match="switches off"):
        fit.event_study()


def test_without_never_treated_units_there_is_no_event_study():
    fit = sd.twfe(FORMULA, simulate(starts=(4, 4, 7, 7), donors=0), cluster="state")
    with pytest.raises(sd.SynthdidError, match="collinear"):
        fit.event_study()
    with pytest.raises(sd.SynthdidError, match="absorb"):
        sd.twfe(FORMULA, simulate(starts=(4, 4), donors=0), cluster="state")


def test_the_weights_and_the_counterfactual_give_the_estimate():
    data = simulate()
    fit = sd.twfe(FORMULA, data, cluster="state", weights="w")
    assert noted(fit, "2 treated clusters", "unreliable", "inference='placebo'")
    gap = fit.counterfactual()["gap"]
    assert gap.loc[7:].mean() == pytest.approx(fit.coef().iloc[0])
    donors = data.assign(wy=data["w"] * data["y"]).groupby(["state", "time"]).sum()
    path = fit.weights()["weight"] @ (donors["wy"] / donors["w"]).unstack().loc[2:]
    assert np.ptp(fit.counterfactual()["counterfactual"] - path) < 1e-8


def test_driscoll_kraay_gives_single_periods_of_one_cohort_no_error():
    fit = sd.twfe(
        FORMULA, simulate("aggregate"), backend="linearmodels", inference="driscoll-kraay"
    )
    assert fit.se().iloc[0] > 0 and fit.event_study()["Pr(>|t|)"].isna().all()
    assert any(note.code == "no_standard_error" for note in fit.notes)
