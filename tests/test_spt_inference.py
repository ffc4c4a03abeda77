"""SPT's bootstrap, studentized test and diagnostics, against references and literal versions."""

import numpy as np
import pandas as pd
import plain_spt as plain
import pytest
from scipy import optimize, stats
from support import FORMULA, assert_same, noted, reference, reference_file, simulate

import synthdid_py as sd
from synthdid_py.estimators.spt import bootstrap, criterion
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.inference.inversion import invert

SET = ["2.5%", "97.5%"]


def fit_spt(data, formula=FORMULA, **options):
    return sd.spt(formula, data, cluster="state", **{"inference": "bootstrap", **options})


def test_reference_alaska():
    data = pd.read_parquet(reference_file("cps_minimum_wage.parquet"))
    data["treat"] = (data["state"] == 2) & (data["year"] >= 2003)
    fit, expected = fit_spt(data, "income ~ treat | state + year"), reference("spt_alaska")
    rows = pd.concat([fit.tidy(), fit.event_study().loc[0:]])
    for i, key in enumerate(["overall", "event_time_0", "event_time_1"]):
        row, want = rows.iloc[[i]], expected[key]
        np.testing.assert_allclose(
            row.filter(like="bound").iloc[0], want["bounds"], atol=1e-6, rtol=0
        )
        np.testing.assert_allclose(
            row[SET].iloc[0], want["confint"], atol=0.06 * np.ptp(want["confint"])
        )
    assert fit.exact_fit and fit.coef().isna().all()


@pytest.mark.parametrize("shape, seed", [("micro", 0), ("cross", 1), ("cross", 2)])
def test_the_ends_are_where_the_papers_rule_changes_its_decision(shape, seed):
    data = simulate(shape, starts=(8,), donors=8, size=25, seed=seed)
    fit = fit_spt(data, reps=200)
    cells, noise = fit._model.layout.cells, fit._model.inference.noise
    order = np.argsort(cells.labels)
    a, b = plain.system(cells.means[order], 7, [7])
    draws = [plain.system((cells.means + e[:, :8])[order], 7, [7]) for e in noise.source.draw()]
    n = len(data) // 8 if shape == "micro" else len(data)
    lower, upper = fit.confint().iloc[0]
    for effect, kept in [
        (lower - 1e-4, 0),
        (lower + 1e-4, 1),
        (upper - 1e-4, 1),
        (upper + 1e-4, 0),
    ]:
        assert plain.keeps(effect, a, b, draws, n) == kept == fit.contains(effect)


def plain_gaps(y, x, w, panel):
    """Return treated minus donor trends from (cluster, member, period) arrays; w is 0 if missing.

    Clusters 0 and 1 are treated in the last period.
    """

    def mean(values, weights):
        return (values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)

    untreated = w.copy()
    untreated[:2, :, -1] = 0
    both = (w[..., 1:] > 0) & (w[..., :-1] > 0)
    a, b, rows, used = y, x, w, untreated
    if panel:
        a, b, rows, used = np.diff(y), np.diff(x), w[..., 1:] * both, untreated[..., 1:] * both
    within = used * (b - mean(b, rows))
    y = y - x * (within * a).sum() / (within * b).sum()
    trends = (mean(y[..., 1:], w[..., 1:] * both) - mean(y[..., :-1], w[..., :-1] * both))[:, 0]
    return np.average(trends[:2], 0, w[:2].sum(axis=(1, 2))) - trends[2]


@pytest.mark.parametrize("multiplier", ["exponential", "normal"])
@pytest.mark.parametrize("shape", ["micro", "unbalanced", "cross"])
def test_the_draws_match_a_bootstrap_that_repeats_every_step(shape, multiplier):
    data = simulate(shape.replace("unbalanced", "micro"), (3, 3), donors=1, periods=3, size=150)
    data["x"] += 3.0 * (data["state"] == 2) * (data["time"] == 2)  # so the slope's error matters
    data["y"] += 1.0 * (data["state"] == 0) * (data["time"] == 3)  # and the shares' error
    rng = np.random.default_rng(0)
    data["w"] *= rng.random(len(data)) > 0.15 * (shape == "unbalanced")
    untreated = (data["w"] > 0) & (data["treat"] == 0)
    data["w"] *= untreated.groupby(data["unit"]).transform("any")  # no unit enters treated
    y, x, w = (data[name].to_numpy().reshape(3, 150, 3) for name in "yxw")
    size = (3, 150, 3 if shape == "cross" else 1)
    expected = np.cov(
        [plain_gaps(y, x, w * rng.exponential(size=size), shape != "cross") for _ in range(4000)],
        rowvar=False,
    )

    formula = "y ~ adopted(first) + x | unit + time"
    options = {"weights": "w", "multiplier": multiplier, "reps": 4000, "tolerance": 5}
    model = fit_spt(data[data["w"] > 0], formula, **options)._model
    draws = model.inference.noise.perturb(model.data, 1.0, model.scale)
    gaps = np.diff(draws.treated(2) - draws.means[:, model.layout.cells.never_treated[0]])
    np.testing.assert_allclose(
        gaps[0] * model.scale, plain_gaps(y, x, w, shape != "cross"), atol=1e-10
    )
    # Each variance has a Monte Carlo error of 2.2%, so 10% is three standard errors of a ratio.
    np.testing.assert_allclose(
        np.cov(gaps[1:].T * model.scale), expected, atol=0.1 * expected[0, 0]
    )


def test_normal_draws_ignore_order_labels_and_units():
    data = simulate(size=4)  # fewer units than periods: singular covariances
    fit = fit_spt(data, multiplier="normal", reps=99)
    moved = data.assign(state=-data["state"], y=data["y"] * 1e-6).sample(frac=1, random_state=0)
    assert_same(fit_spt(moved, multiplier="normal", reps=99), fit, 1e-6)
    assert noted(fit, "poorly measured", "treated cluster") and "normal draws" in repr(fit)


def test_sampling_error_that_cannot_be_measured_is_noted():
    data = simulate(size=25)
    assert not noted(fit_spt(data, reps=19), "may be too short")
    heavy = data[(data["state"] != 0) | (data["unit"] == 0)].assign(
        w=lambda d: 1 + 400 * (d["unit"] == 0)
    )
    assert noted(fit_spt(heavy, weights="w", tolerance=9), "poorly measured", "treated cluster")
    merged = data.assign(y=data.groupby(["state", "time"])["y"].transform("mean"))
    for inference in ("weighted", "bootstrap"):
        with pytest.warns(sd.SynthdidWarning, match="no sampling error"):
            fit_spt(merged, inference=inference, reps=19, tolerance=1)
    rare = simulate("cross", size=25)
    rare["y"] = rare["y"].mask((rare["state"] == 0) & (rare["time"] == 6), 0.0)
    assert noted(fit_spt(rare, multiplier="normal", tolerance=9), "no sampling error", "state 0")


def test_bands_say_when_there_are_too_few_placebos():
    fit = fit_spt(simulate("aggregate", starts=(7,)), inference="placebo")
    with pytest.warns(sd.SynthdidWarning, match="needs 39 placebos"):
        assert np.isinf(fit.event_study(simultaneous=True).loc[0:, SET]).all().all()


def test_small_batches_give_the_same_numbers(monkeypatch):
    data = simulate(starts=(5, 7))
    fit = fit_spt(data, reps=59)
    monkeypatch.setattr(bootstrap, "KEPT", 0)
    monkeypatch.setattr(criterion, "CHUNK", 5000)
    assert_same(fit_spt(data, reps=59), fit)


def test_stated_standard_errors_with_one_donor_and_one_trend_have_a_closed_form():
    data = simulate("aggregate", starts=(2,), donors=1, periods=2).assign(error=0.5)
    fit = fit_spt(data, se="error", reps=20_000)
    # With h = 1 an effect at distance d is kept if 2 d^2 is below the quantile of (d + Z)^2.
    d = optimize.brentq(lambda d: stats.ncx2.sf(2 * d**2, 1, d**2) - 0.05, 1, 10)
    np.testing.assert_allclose(
        (fit.confint() - fit.bounds().to_numpy()).iloc[0], [-d, d], rtol=0.03
    )


def test_the_joint_criterion_has_a_simplex_for_each_cohort():
    data = simulate(starts=(3, 3, 5), periods=5, donors=4, size=30)
    model = fit_spt(data, reps=19)._model
    systems = [
        plain.system(plain.cell_means(data[data["first"] != other]), n_pre, slice(n_pre, None))
        for other, n_pre in ((5, 2), (3, 4))
    ]

    def objective(w):
        early, late = (b - a @ part for (a, b), part in zip(systems, (w[:4], w[4:]), strict=True))
        return (
            sum(early[:-1] ** 2) + sum(late[:-1] ** 2) + ((6 * early[-1] + late[-1]) / 7 - 2) ** 2
        )

    sums = {"type": "eq", "fun": lambda w: [w[:4].sum() - 1, w[4:].sum() - 1]}
    best = optimize.minimize(
        objective, np.full(8, 0.25), bounds=[(0, 1)] * 8, constraints=sums, tol=1e-14
    )
    ours = Analysis(model).overall_test._solve(np.arange(1), 2 / model.scale)[0] * model.scale**2
    assert ours == pytest.approx(best.fun, rel=1e-6)


def test_data_that_refute_the_assumption_say_so():
    data = simulate("cross", size=40)
    data["y"] += 3.0 * data["time"] * (data["first"] == 7)
    for inference in ("weighted", "bootstrap", "studentized"):
        with pytest.warns(sd.SynthdidWarning, match="refute"):
            fit = fit_spt(data, inference=inference)
        assert fit.confint().isna().all().all() and np.isfinite(fit.bounds()).all().all()
        assert fit.feasibility_test().pvalue < 0.01 and not fit.exact_fit and "empty" in repr(fit)
        cells = sd.etable(fit, "df").iloc[:2, 0]
        assert cells.iloc[0].endswith("]†") and cells.iloc[1] == "empty"
    assert fit_spt(data, tolerance=3.0, reps=99).confint().notna().all().all()


def test_inversion_finds_holes_slivers_and_far_ends():
    assert invert(lambda v: 1 - abs(abs(v) - 3), (0, 0), 0.5, 10) == (
        pytest.approx(-4),
        pytest.approx(4),
        True,
    )
    np.testing.assert_allclose(
        invert(lambda v: 0.01 - abs(v - 2.6), (0, 0), 1, 10)[:2], [2.59, 2.61]
    )
    np.testing.assert_allclose(invert(lambda v: v + 200, (0, 1), 1, 10)[:2], [-200, np.inf])
    assert np.isnan(invert(lambda v: -1 - v**2, (0, 0), 1, 10)[:2]).all()


@pytest.mark.parametrize(
    "shape, options, message",
    [
        ("aggregate", {"inference": "bootstrap"}, "inference='placebo'"),
        ("aggregate", {"multiplier": "normal"}, "no effect"),
        ("aggregate", {"se": "w", "step": 0.1}, "no effect"),
        ("aggregate", {"se": "w", "inference": "placebo"}, "no effect"),
        ("aggregate", {"se": "x"}, "negative"),
        ("aggregate", {"inference": "weighted"}, "inference='placebo'"),
        ("aggregate", {"statistic": "scaled", "over": "time"}, "'raw' only"),
        ("micro", {"statistic": "raw"}, "no effect"),
        ("micro", {"min_size": 0}, "whole number"),
        ("micro", {"se": "w"}, "aggregate panels"),
        ("micro", {"inference": "none", "reps": 10}, "no effect"),
        ("micro", {"inference": "studentized"}, "needs 20 units"),
        ("micro", {"inference": "studentized", "tolerance": 1}, "does not cover a tolerance"),
        ("micro", {"inference": "boostrap"}, "Did you mean 'bootstrap'"),
        ("micro", {"reps": 10.5}, "whole number"),
    ],
)
def test_options_that_cannot_apply_are_refused(shape, options, message):
    with pytest.raises(sd.SynthdidError, match=message):
        sd.spt(FORMULA, simulate(shape), cluster="state", **options)


@pytest.mark.parametrize("seed", range(12))
def test_the_studentized_set_equals_a_search_over_a_fine_grid_of_weights(seed):
    data = simulate("aggregate", starts=(4,), donors=3, periods=4, seed=seed)
    data["error"] = np.random.default_rng(seed).choice([0.2, 0.5, 1.5], len(data))
    fit = fit_spt(data, se="error", inference="studentized")
    a, b = plain.system(plain.cell_means(data), 3, [3])
    lag = np.diff(np.eye(4), axis=0)
    v = np.array([lag * row**2 @ lag.T for row in data["error"].to_numpy().reshape(4, 4)])
    w = np.array([(i, j, 200 - i - j) for i in range(201) for j in range(201 - i)]) / 200
    precision, m = np.linalg.inv(v[0] + np.tensordot(w**2, v[1:], 1)), b - w @ a.T
    # The statistic is a parabola in the effect: c0 - 2 c1 tau + c2 tau^2.
    c0, c1 = np.einsum("ni,nij,nj->n", m, precision, m), (precision[:, -1] * m).sum(axis=1)
    c2 = precision[:, -1, -1]
    room = c1**2 - c2 * (c0 - stats.chi2.ppf(0.95, 3))
    ends = ((c1 + side * np.sqrt(room.clip(0))) / c2 for side in (-1, 1))
    lower, upper = next(ends)[room > 0].min(), next(ends)[room > 0].max()
    ours = fit.confint().iloc[0]
    assert -1e-6 < lower - ours.iloc[0] < 1e-3 and -1e-6 < ours.iloc[1] - upper < 1e-3
    assert fit.pvalue().iloc[0] == pytest.approx(stats.chi2.sf(c0.min(), 3), abs=1e-3)


def test_studentized_sets_ignore_order_and_units():
    data = simulate(size=30, donors=8)
    moved = data.assign(state=-data["state"], y=data["y"] * 1e6).sample(frac=1, random_state=0)
    fits = (fit_spt(rows, inference="studentized") for rows in (moved, data))
    assert_same(*fits, 1e6, tolerance=1e-6)


@pytest.mark.parametrize("inference", ["weighted", "bootstrap"])
def test_simultaneous_bands_hold_the_pointwise_sets(inference):
    fit = fit_spt(simulate(starts=(6, 7), size=20), inference=inference, reps=199)
    wide, narrow = fit.event_study(simultaneous=True).loc[0:], fit.event_study().loc[0:]
    assert (wide["2.5%"] < narrow["2.5%"]).all() and (wide["97.5%"] > narrow["97.5%"]).all()
    np.testing.assert_allclose(wide["Pr(>|t|)"], (3 * narrow["Pr(>|t|)"]).clip(0, 1), 1e-6)
    assert fit.iplot(simultaneous=True).axes[0].has_data()


def test_the_special_cases_are_rejected_only_where_they_fail():
    options = {"means": np.random.default_rng(0).normal(size=(20, 6)), "rows_per_cell": 200}
    parallel, mixed = (sd.datasets.simulate_spt(design, **options) for design in (1, 3))
    fit = sd.spt("y ~ treat | state + year", parallel, reps=199)
    assert fit.did_weights_test().pvalue > 0.05 > fit.low_rank_test().pvalue
    mixed["y"] -= 0.95 * (mixed["y"] - mixed.groupby(["state", "year"])["y"].transform("mean"))
    fit = fit_spt(mixed, "y ~ treat | person + year", reps=199)
    assert fit.feasibility_test().pvalue > 0.05 > fit.did_weights_test().pvalue


def test_affine_sets_are_unbounded_unless_the_pre_trends_pin_the_weights():
    many = fit_spt(simulate(size=30), constraint="affine", reps=59)
    assert list(many.confint().iloc[0]) == [-np.inf, np.inf] and many.pvalue().iloc[0] == 1
    data = simulate(size=200, donors=2, periods=12, starts=(12,))
    few = fit_spt(data, constraint="affine", reps=199)
    assert np.isfinite(few.confint()).all().all() and few.contains(1) and not few.contains(0)
    assert few.low_rank_test().pvalue == 1


@pytest.mark.parametrize("inference", ["weighted", "bootstrap", "studentized"])
def test_coverage_at_the_edge_of_the_identified_set(inference):
    """The treated group follows the donor with the lowest trend, so the effect is a bound."""
    rng, covered = np.random.default_rng(0), []
    data = simulate("aggregate", starts=(3,), donors=4, periods=3).assign(error=0.1)
    truth = (data["time"] == 3) * data["unit"].clip(1) * 1.0
    options = {"reps": 99} if inference == "bootstrap" else {}
    for seed in range(60):
        data["y"] = truth + rng.normal(0, 0.1, len(data))
        model = fit_spt(
            data, se="error", inference=inference, alpha=0.001, seed=seed, **options
        )._model
        covered.append(Analysis(model).overall_test.pvalue(0.0) > 0.05)
    assert np.mean(covered) >= 0.95
