"""Goodman-Bacon's comparisons and the effects' weights, against regressions run one by one."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, simulate

import synthdid_py as sd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
WITH_X = "y ~ treat + x | unit + time"
DATA = simulate("aggregate", starts=(2, 2, 4, 4, 4, 7), donors=2)
DATA["y"] += DATA["treat"] * DATA["time"]


def coefficient(data, y=None, columns=("treat",)):
    x = pd.get_dummies(data[[*columns, "unit", "time"]], columns=["unit", "time"]).to_numpy(float)
    root, y = np.sqrt(data["w"].to_numpy()), data["y"] if y is None else y
    return np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0][0]


@pytest.mark.parametrize("never_treated", [True, False])
def test_each_comparison_is_its_own_regression_with_the_papers_weight(never_treated):
    data = DATA if never_treated else DATA.dropna()
    fit, first = sd.twfe(FORMULA, data, weights="w"), data["first"].fillna(9)
    table, sizes = fit.bacon(), data["w"].groupby(first).sum()
    expected = []
    for _, treated, control in table.index:
        control = 9 if control == "never" else control
        periods = range(1, control) if treated < control else range(control, 9)
        rows = data[first.isin([treated, control]) & data["time"].isin(periods)]
        # Theorem 1: the squared size of the sample, times the treatment's variance in it.
        both, on = sizes[treated] + sizes[control], np.mean([t >= treated for t in periods])
        variance = sizes[treated] * sizes[control] / both**2 * on * (1 - on)
        expected.append((coefficient(rows), (both * len(periods)) ** 2 * variance))
    estimates, weights = np.transpose(expected)
    assert len(table) == (9 if never_treated else 6)
    np.testing.assert_allclose(table, np.c_[estimates, weights / weights.sum()], rtol=1e-7)


@pytest.mark.parametrize("formula", [FORMULA, WITH_X])
def test_the_comparisons_average_to_the_coefficient(formula):
    fit = pickle.loads(pickle.dumps(sd.twfe(formula, DATA, weights="w")))
    for table in (fit.bacon(), fit.bacon(by_kind=True)):
        assert table["Weight"].sum() == pytest.approx(1)
        assert table["Weight"] @ table["Estimate"] == pytest.approx(fit.coef().iloc[0])
    assert ("Within cohorts" in table.index) == (formula == WITH_X)
    points = [line.get_xydata() for line in fit.plot_bacon().axes[0].lines[1:-1]]
    np.testing.assert_allclose(np.vstack(points), fit.bacon()[["Weight", "Estimate"]])


@pytest.mark.parametrize("columns", [("treat",), ("treat", "x")])
def test_a_cells_weight_is_what_its_effect_adds_to_the_coefficient(columns):
    data = DATA.drop(index=[5, 30]).query("unit < 7")
    fit = sd.twfe(f"y ~ {' + '.join(columns)} | unit + time", data, weights="w")
    treated = data.index[data["treat"] == 1]
    weights = np.array([coefficient(data, data.index == row, columns) for row in treated])
    negative = weights[weights < 0]
    expected = len(negative), len(negative) / len(weights), negative.sum()
    np.testing.assert_allclose(fit.negative_weights().loc["Negative"], expected)
    assert len(negative) and f"{len(negative)} of {len(weights)} treated" in str(
        fit.summary(full=True)
    )


@pytest.mark.parametrize(
    "formula, data, options, words",
    [
        (FORMULA, DATA.drop(index=5), {}, "balanced panel, but unit 0"),
        (FORMULA, DATA.assign(w=DATA["time"]), {"weights": "w"}, "weigh the same"),
        (FORMULA, DATA.assign(treat=DATA["treat"] * (DATA["time"] != 5)), {}, "stays on"),
        ("y ~ treat | unit[time] + time", DATA, {}, r"absorbs unit\[time\]"),
        ("y ~ treat * x | unit + time", DATA, {}, "several columns"),
        (FORMULA, DATA, {"window": (-2, 1)}, "window="),
    ],
)
def test_refusals(formula, data, options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.twfe(formula, data, **options).bacon()
