"""SPT's effect range and frontier, and how summaries, tables and plots show them."""

import numpy as np
import plain_spt as plain
import pytest
from scipy import optimize
from support import FORMULA, noted, prop99, simulate

import synthdid_py as sd

ENDS = ["Lower bound", "Upper bound"]
RANGE = ["Range lower", "Range upper"]


def fit_spt(data, **options):
    return sd.spt(FORMULA, data, cluster="state", **options)


@pytest.mark.parametrize("inference", ["weighted", "none"])
def test_the_range_finds_the_set_of_design_4_where_the_closest_fit_picks_a_point(inference):
    data = sd.datasets.simulate_spt(4, rows_per_cell=100, seed=1)
    fit = sd.spt("y ~ treat | person + year", data, cluster="state", inference=inference)
    point = fit.bounds().iloc[0]
    assert not fit.exact_fit and np.ptp(point) < 1e-6
    np.testing.assert_allclose(fit.effect_range().iloc[0], [0, 5], atol=0.6)
    assert fit.effect_range().columns.equals(fit.bounds().columns)
    assert fit.effect_range().index.equals(fit.bounds().index)

    headline = "[{:.3f}, {:.3f}]".format(*fit.effect_range().iloc[0])
    for text in (repr(fit), fit._repr_html_(), fit.to_latex(), sd.etable(fit, "text")):
        text = text.replace("\N{MINUS SIGN}", "-")
        assert headline in text and f"{point.iloc[0]:.3f}" not in text
    last = fit.counterfactual().iloc[-1]
    drawn = [line.get_ydata()[-1] for line in fit.plot().axes[0].lines[1:3]]
    np.testing.assert_allclose(last["observed"] - drawn, fit.effect_range().iloc[0, ::-1])


@pytest.mark.parametrize("shape", ["micro", "cross", "aggregate"])
def test_the_range_holds_exact_bounds_and_the_summary_gives_both(shape):
    fit = fit_spt(simulate(shape, starts=(3, 3, 4), periods=5, donors=60))
    bounds = "with bounds [{:.3f}, {:.3f}]".format(*fit.bounds().iloc[0])
    assert fit.exact_fit and bounds in str(fit.summary(full=True))
    table = fit.event_study().loc[0:]
    assert (table[RANGE[0]] <= table[ENDS[0]]).all() and (table[RANGE[1]] >= table[ENDS[1]]).all()
    averaged = np.average(fit.cohorts()[RANGE], 0, [6, 2])
    np.testing.assert_allclose(fit.effect_range().iloc[0], averaged)


@pytest.mark.parametrize("options", [{}, {"over": "time"}, {"constraint": "affine"}])
def test_an_aggregate_panels_range_is_no_point_where_no_weights_fit(options):
    fit = fit_spt(
        simulate("aggregate", starts=(12,), periods=12, donors=8 + 20 * ("over" in options)),
        **options,
    )
    (lower, upper), point = fit.effect_range().iloc[0], fit.bounds().iloc[0, 0]
    assert not fit.exact_fit and lower + 0.05 < point < upper - 0.05


def test_a_range_beyond_the_confidence_set_is_explained():
    data = sd.datasets.death_penalty()
    fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state", min_size=30)
    assert fit.effect_range().iloc[0, 1] > fit.confint().iloc[0, 1] and noted(fit, "reaches beyond")


def test_the_frontier_on_prop99():
    fit = sd.spt("PacksPerCapita ~ treated | State + Year", prop99(), inference="none")
    table = fit.frontier()
    np.testing.assert_allclose(table[table["Method"] == "DiD"][ENDS], [[-28.1, 2.3]], atol=0.05)
    np.testing.assert_allclose(table[ENDS].iloc[0], fit.bounds().iloc[0])
    assert (np.diff(table[ENDS], axis=0) * [-1, 1] > -1e-7).all()
    assert fit.frontier(0.5)[ENDS].isna().all().all()


@pytest.mark.parametrize("cap", [None, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_the_frontier_of_two_cohorts_equals_a_general_solver(seed, cap):
    data = simulate("aggregate", starts=(5, 7), periods=7, donors=6, seed=seed)
    fit = fit_spt(data, inference="none", max_weight=cap)
    systems = [
        plain.system(plain.cell_means(data[data["first"] != other]), n_pre, slice(n_pre, None))
        for other, n_pre in ((7, 4), (5, 6))
    ]

    def gaps(w):
        return [b - a @ part for (a, b), part in zip(systems, (w[:6], w[6:]), strict=True)]

    def effect(w, sign):
        return sign * (3 * gaps(w)[0][-1] + gaps(w)[1][-1]) / 4

    def room(w, misfit):
        return misfit**2 - np.mean(np.concatenate([gap[:-1] for gap in gaps(w)]) ** 2)

    for misfit in fit.frontier().dropna().index[0] * np.array([1.05, 1.5, 50]):
        constraints = [
            {"type": "eq", "fun": lambda w: [w[:6].sum() - 1, w[6:].sum() - 1]},
            {"type": "ineq", "fun": room, "args": (misfit,)},
        ]
        problem = {"bounds": [(0, cap or 1)] * 12, "constraints": constraints, "tol": 1e-12}
        ends = [
            s * optimize.minimize(effect, np.full(12, 1 / 6), s, **problem).fun for s in (1, -1)
        ]
        np.testing.assert_allclose(fit.frontier(misfit)[ENDS].iloc[0], ends, atol=1e-5)


def test_each_method_is_marked_at_its_own_misfit_and_its_weights_are_inside():
    fit = fit_spt(simulate())
    table, estimates = fit.frontier(), fit.point_estimates()
    lines = {line.get_label(): line.get_xydata() for line in fit.plot_frontier().axes[0].lines}
    for name, row in estimates.iterrows():
        marked = table[table["Method"] == name]
        assert marked.index == [row["RMS pre-trend miss"]]
        assert marked[ENDS[0]].item() <= row["Effect since -1"] <= marked[ENDS[1]].item()
        np.testing.assert_allclose(lines[name], [row[["RMS pre-trend miss", "Estimate"]]])


def test_the_frontier_refuses_what_has_no_misfit():
    with pytest.raises(sd.SynthdidError, match="one pre-period"):
        fit_spt(simulate(), pre_periods=1).frontier()
    with pytest.raises(sd.SynthdidError, match="over='units'"):
        fit_spt(simulate(), over="time", inference="none").plot_frontier()
    with pytest.raises(sd.SynthdidError, match="misfits=-1"):
        fit_spt(simulate()).frontier([-1])
