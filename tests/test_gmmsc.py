"""gmmsc against reference values, linearmodels and a slow literal version."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import nnls
from support import FORMULA, assert_same, noted, reference, reference_file, simulate

import synthdid_py as sd

PRE, POST = 40, 12
TOOLS = [7, 8, 9, 10, 11, 12]


def table(units=13, pre=PRE, post=POST, seed=0):
    """Two factors and noise. Unit 0 lies among the others."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(units, 2))
    loadings[0] = loadings[1:4].mean(axis=0)
    factors = rng.normal([[2.0], [0.0]], 1.5, (2, pre + post))
    return 3 + loadings @ factors + 0.5 * rng.normal(size=(units, pre + post))


def frame(y, starts=(PRE,)):
    unit, time = (index.ravel() for index in np.indices(y.shape))
    first = np.r_[starts, np.full(len(y) - len(starts), np.inf)][unit]
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "treat": time >= first})


def run(y, starts=(PRE,), **options):
    return sd.gmmsc(FORMULA, frame(y, starts), **{"inference": "none", **options})


def gaps(fit):
    return fit.counterfactual()["gap"].to_numpy()


def simplex(points):
    """The point of a hull nearest the origin, by Lawson and Hanson's reduction to NNLS."""
    scaled = points.T / np.abs(points).max()
    w = nnls(np.vstack([scaled, np.ones(len(points))]), np.r_[np.zeros(len(scaled)), 1.0])[0]
    return w / w.sum()


def standardized(z):
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    return np.vstack([np.full(z.shape[1], max(len(z), 1) ** 0.5), z])


def plain(y, donors, tools, periods=slice(PRE), own=0):
    """Return the gaps, weights and objective of equation (1) with standardized instruments."""
    apart, z = y[donors] - y[own], standardized(y[tools][:, periods])
    points = apart[:, periods] @ z.T / z.shape[1]
    w = simplex(points)
    return -w @ apart, w, ((w @ points) ** 2).sum()


def two_step(y, donors, tools, periods=slice(PRE), own=0):
    used = plain(y, donors, tools, periods, own)[1] > 1e-7
    return plain(y, np.array(donors)[used], [*tools, *np.array(donors)[~used]], periods, own)[0]


def sequential(y, periods=slice(PRE)):
    apart = (y[1:] - y[0])[:, periods]
    order, path = 1 + np.argsort((apart**2).sum(axis=1)), []
    for n in range(1, len(y)):
        gap, _, objective = plain(y, order[:n], order[n:], periods)
        path.append(apart.shape[1] * objective / (simplex(apart) @ apart).var())
        if path[-1] < stats.chi2.isf(0.05, max(1, len(y) - 2 * n)):
            break
    return gap, order[:n], path


Y, POOL = table(), [1, 2, 3, 4, 5, 6]
FIXED = {"instruments": TOOLS, "selection": "none"}


def test_germany():
    data = pd.read_stata(reference_file("germany.dta"))[["country", "year", "gdp"]]
    data = pd.concat([data, pd.read_csv(reference_file("germany_instruments.csv"))])
    data["treat"] = (data["country"] == "West Germany") & (data["year"] >= 1990)
    formula, expected = "gdp ~ treat | country + year", reference("gmmsc_germany")
    fit = sd.gmmsc(formula, data, standardize=False, selection="none")
    assert fit.coef().item() == pytest.approx(expected["att"], abs=0.005)
    assert fit.selection()["objective"].item() == pytest.approx(expected["objective"], rel=1e-7)
    weights = fit.weights().query("weight > 0")["weight"].to_dict()
    assert weights == pytest.approx(expected["weights"], abs=5e-5)
    assert fit.roles()["role"].value_counts().to_dict() == {"donor": 16, "instrument": 7}
    assert noted(fit, "instruments only", "Canada") and fit.nobs == len(data)


def test_unconstrained_weights_agree_with_linearmodels():
    from linearmodels.iv import IV2SLS, IVGMM

    options = {"donors": [1, 2, 3], "constraint": "none", "standardize": False}
    z = np.vstack([np.ones(PRE), Y[4:, :PRE]]).T
    model = IVGMM(Y[0, :PRE], None, Y[1:4, :PRE].T, z, weight_type="kernel", bandwidth=3)
    for steps, weighting in enumerate(("identity", "efficient"), 1):
        theirs = model.fit(iter_limit=steps, initial_weight=np.eye(10))
        fit = run(Y, weighting=weighting, **options)
        np.testing.assert_allclose(fit.weights()["weight"][:3], theirs.params, rtol=1e-7)
    assert fit.selection()["statistic"].item() == pytest.approx(theirs.j_stat.stat)
    assert fit.selection()["df"].item() == theirs.j_stat.df

    y = Y.copy()  # the identity is the weighting of 2SLS if the instruments are orthonormal
    y[4:, :PRE] = np.linalg.qr(z)[0].T[1:] * PRE**0.5
    theirs = IV2SLS(Y[0, :PRE], None, Y[1:4, :PRE].T, z).fit()
    np.testing.assert_allclose(run(y, **options).weights()["weight"][:3], theirs.params)


def test_underidentified_weights_are_the_shortest():
    fit = run(Y, instruments=[11, 12], constraint="none", standardize=False)
    z = np.vstack([np.ones(PRE), Y[11:, :PRE]])
    expected = np.linalg.lstsq(z @ Y[1:11, :PRE].T, z @ Y[0, :PRE], rcond=None)[0]
    np.testing.assert_allclose(fit.weights()["weight"][:10], expected)
    assert noted(fit, "not unique") and noted(fit, "fewer than 4 moments")


def test_fixed_roles_and_both_selections():
    np.testing.assert_allclose(gaps(run(Y, **FIXED)), plain(Y, POOL, TOOLS)[0], atol=1e-9)
    assert_same(run(Y, donors=POOL, selection="none"), run(Y, **FIXED))
    fit = run(Y, instruments=TOOLS)
    np.testing.assert_allclose(gaps(fit), two_step(Y, POOL, TOOLS), atol=1e-9)
    assert fit.selection()["donors"].iloc[1] < 6 and "two-step" in str(fit.summary(full=True))
    fit, (gap, donors, path) = run(Y), sequential(Y)
    np.testing.assert_allclose(gaps(fit), gap, atol=1e-9)
    np.testing.assert_allclose(fit.selection()["statistic"], path)
    assert len(path) > 1 and set(fit.roles().loc[0].query("role == 'donor'").index) == set(donors)


def test_efficient_convex_weights():
    gap, z = plain(Y, POOL, TOOLS)[0], standardized(Y[TOOLS, :PRE])
    kernel = (1 - np.abs(np.subtract.outer(range(PRE), range(PRE))) / 4).clip(0)
    root = np.linalg.cholesky(np.linalg.inv((z * gap[:PRE]) @ kernel @ (z * gap[:PRE]).T))
    w = simplex((Y[POOL] - Y[0])[:, :PRE] @ z.T @ root)
    fit = run(Y, weighting="efficient", **FIXED)
    np.testing.assert_allclose(fit.weights()["weight"][:6], w, atol=1e-8)


def test_lags_and_predictors_add_moments():
    apart, trait = Y[POOL] - Y[0], np.linspace(0, 30, 13)[[3, 0, 1, 2, *range(4, 13)]]
    z = np.vstack([np.ones(PRE - 1), Y[TOOLS, 1:PRE], Y[:, : PRE - 1]])
    points = np.column_stack([apart[:, 1:PRE] @ z.T / (PRE - 1), trait[POOL] - trait[0]])
    data = frame(Y).assign(x=trait.repeat(PRE + POST))
    fit = sd.gmmsc(FORMULA, data, lags=1, predictors=["x"], standardize=False, **FIXED)
    np.testing.assert_allclose(gaps(fit), -simplex(points) @ apart, atol=1e-8)
    assert fit.selection()["moments"].item() == 21
    options = {"predictors": ["x"], "inference": "none"}
    rescaled = data.assign(x=1e5 * data["x"] + 7, y=data["y"] * 1e-3)
    assert_same(sd.gmmsc(FORMULA, rescaled, **options), sd.gmmsc(FORMULA, data, **options), 1e-3)


def test_what_differences_intercept_and_trend_remove():
    time, rng = np.arange(PRE + POST), np.random.default_rng(1)
    for added, options in (
        (time**2.0, {"differences": True, "lags": 1}),
        (rng.normal(size=(13, 1)), {"intercept": True}),
        (rng.normal(size=(13, 2)) @ [time**0, time], {"trend": True}),
    ):
        np.testing.assert_allclose(
            gaps(run(Y + added, **options)), gaps(run(Y, **options)), atol=1e-7
        )
        assert np.abs(gaps(run(Y + added)) - gaps(run(Y))).max() > 0.01


@pytest.mark.parametrize(
    "options",
    [{}, {"weighting": "efficient"}, {"constraint": "none"}, {"trend": True, "differences": True}],
)
def test_shift_and_scale_change_neither_weights_nor_statistics(options):
    fit, moved = (run(y, inference="auto", **options) for y in (Y, 1e4 * Y + 1e6))
    assert_same(moved, fit, 1e4, 1e-6)
    np.testing.assert_allclose(moved.selection()["statistic"], fit.selection()["statistic"], 1e-6)


def test_uniform_weights_and_an_intercept_are_a_difference_in_differences():
    fit = run(Y, constraint="uniform", intercept=True)
    assert fit.coef().item() == pytest.approx(sd.twfe(FORMULA, frame(Y)).coef().item())
    np.testing.assert_allclose(gaps(run(Y, constraint="uniform")), Y[0] - Y[1:].mean(axis=0))


def test_each_treated_unit_has_its_own_fit_and_instruments():
    fit, pool = run(Y, (35, 35, 44), instruments=TOOLS), [3, 4, 5, 6]
    own = [two_step(Y, pool, [*TOOLS, 1 - i, 2], slice(35), i)[35:] for i in (0, 1)]
    own.append(two_step(Y, pool, TOOLS, slice(44), 2)[44:])
    assert fit.coef().item() == pytest.approx(np.concatenate(own).mean())
    np.testing.assert_allclose(fit.unit_effects()["Estimate"], [gap.mean() for gap in own])
    role = fit.roles()["role"]
    assert (role[0, 1], role[0, 2], role[2, 0]) == ("instrument", "instrument", "unused")


def test_units_without_post_period_data_are_instruments():
    data = frame(Y)
    short = data[~(data["unit"].isin(TOOLS) & (data["time"] >= PRE + data["unit"] % 3))]
    fit = sd.gmmsc(FORMULA, short)
    pd.testing.assert_frame_equal(fit.tidy(), run(Y, instruments=TOOLS, inference="auto").tidy())
    assert not fit.roles().loc[0].loc[TOOLS, "eligible"].any()
    with pytest.raises(sd.SynthdidError, match="cells have no row: 7 in 3"):
        sd.gmmsc(FORMULA, short.drop(7 * (PRE + POST) + 3))
    with pytest.raises(sd.SynthdidError, match="no donors"):
        sd.gmmsc(FORMULA, data[(data["unit"] == 0) | (data["time"] <= PRE)])
    with pytest.raises(sd.SynthdidError, match="names 7, but a donor must be"):
        sd.gmmsc(FORMULA, short, donors=[1, 7])
    fit = run(Y, donors=[1, 2, 3], instruments=TOOLS)
    assert noted(fit, "neither", "4, 5, 6") and fit.roles()["role"][0, 4] == "unused"


@pytest.mark.parametrize("shape", ["micro", "cross"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_lazy_frames_keep_their_instruments(shape):
    polars, data = pytest.importorskip("polars"), simulate(shape)
    data = data[(data["state"] < 16) | (data["time"] < 7)]
    lazy = sd.gmmsc(FORMULA, polars.from_pandas(data).lazy(), cluster="state", reps=19)
    assert_same(lazy, sd.gmmsc(FORMULA, data, cluster="state", reps=19))
    assert lazy.nobs == len(data) and noted(lazy, "instruments only", "16")


def test_period_weights():
    weights, gap = np.r_[0, 0, np.arange(1, 11)], gaps(run(Y))
    fit = run(Y, period_weights=weights, inference="subsampling")
    assert fit.coef().item() == pytest.approx(np.average(gap[PRE:], weights=weights))
    mapped = dict(zip(range(PRE + 2, PRE + POST), weights[2:] / 7, strict=True))
    assert_same(run(Y, period_weights=mapped, inference="subsampling"), fit)
    last = run(Y, period_weights={PRE + 11: 1}, inference="end_of_sample")
    np.testing.assert_allclose(last.tidy().iloc[0], last.event_study().loc[11])


@pytest.mark.parametrize("options", [{}, {"weighting": "efficient"}, {"intercept": True}])
def test_copies_and_constant_series_get_an_answer(options):
    y = Y.copy()
    y[2], y[5], y[8] = y[1], 3.0, y[9]
    assert np.isfinite(run(y, inference="auto", **options).confint()).all(axis=None)
    y[0] = y[1] + 2.0 * (np.arange(PRE + POST) >= PRE)
    exact = run(y, inference="subsampling", **options)
    np.testing.assert_allclose(exact.confint(), 2.0, atol=1e-6)
    assert run(y, inference="auto", **options).confint().mean(axis=None) == pytest.approx(2.0)


def test_the_level_of_the_sargan_hansen_tests_decides_where_selection_stops():
    paths = {level: run(Y, selection_alpha=level).selection() for level in (1e-12, 0.05, 0.999)}
    for level, path in paths.items():
        np.testing.assert_allclose(path["critical"], stats.chi2.isf(level, path["df"]))
        assert (path["statistic"] >= path["critical"]).iloc[:-1].all()
    assert len(paths[1e-12]) < len(paths[0.05]) < len(paths[0.999])
    with pytest.raises(sd.SynthdidError, match="between 0 and 1"):
        run(Y, selection_alpha=5)


def test_a_gap_in_levels_is_noted():
    assert noted(run(Y + 50 * np.eye(13, 1)), "above or below all donors")
    assert run(Y).notes == ()


def test_covariates_are_screened_on_the_pool():
    data = frame(table())
    data["x"] = np.random.default_rng(0).normal(size=len(data)) * ~data["unit"].between(1, 6)
    options = {"donors": range(1, 7), "inference": "none"}
    fit = sd.gmmsc("y ~ treat + x | unit + time", data, **options)
    assert noted(fit, "collinear", "donor pool: x")
    assert_same(fit, sd.gmmsc(FORMULA, data, **options))


def test_loadings_far_outside_the_hull_are_noted():
    y = table(pre=100)
    assert not noted(run(y, (100,), instruments=TOOLS, intercept=True), "Sargan-Hansen")
    y[0] = 8 * y[1] - 7 * y[2]
    assert noted(run(y, (100,), instruments=TOOLS, intercept=True), "Sargan-Hansen")


def test_instruments_remove_the_bias_of_noisy_donors():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=3000) + 4 * (np.arange(3000) >= 2000)
    y = np.outer([1.0, 1.2, 0.0, 1.0, -1.0, 2.0], factor) + rng.normal(size=(6, 3000))
    assert sd.sc(FORMULA, frame(y[:3], (2000,)), inference="none").coef().item() > 0.8
    assert abs(run(y, (2000,), donors=[1, 2]).coef().item()) < 0.4


@pytest.mark.parametrize(
    "options, words",
    [
        ({"selection": "twostep"}, "Did you mean 'two_step'"),
        ({"selection": "none"}, "0 instruments"),
        ({"selection": "two_step", "constraint": "none"}, "gives weight to all"),
        ({"constraint": "uniform", "lags": 1}, "lags=1 has no effect"),
        ({"donors": [1, 99]}, "'99', which is not a unit"),
        ({"donors": [0, 1]}, "must be untreated"),
        ({"donors": [1, 2], "instruments": [2]}, "both name 2"),
        ({"instruments": range(1, 13)}, "No donor is left"),
        ({"weighting": "efficient", "lags": 2}, "up to 38 moments"),
        ({"lags": 39}, "needs at least 41"),
        ({"lags": 1, "inference": "conformal"}, "do not apply with lags"),
        ({"period_weights": [1, 2]}, "12 numbers"),
        ({"period_weights": {3: 1}}, "names 3"),
        ({"period_weights": [0] * 12}, "zero in every treated period"),
        ({"period_weights": {40: 1}, "inference": "subsampling"}, "at least 4"),
        ({"block_length": 40, "inference": "subsampling"}, "block_length is 40"),
        ({"block_length": 9}, "no effect"),
        ({"folds": 41, "inference": "ttest"}, "41 folds"),
        ({"folds": 3}, "no effect"),
        ({"reps": 99, "inference": "subsampling"}, "no effect"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        run(Y, **options)


def test_the_simulator():
    data = sd.datasets.simulate_gmmsc(5, 3, pre_periods=8, post_periods=2, seed=1)
    assert data.groupby("country").size().tolist() == [10] * 6 + [8] * 3
    moved = sd.datasets.simulate_gmmsc(5, 3, pre_periods=8, post_periods=2, seed=1, effect=2.0)
    np.testing.assert_allclose(moved["y"] - data["y"], 2 * data["treat"])
    with pytest.raises(sd.SynthdidError, match="needs 31 countries"):
        sd.datasets.simulate_gmmsc(growth=pd.DataFrame(Y))


@pytest.mark.parametrize("options", [{}, {"intercept": True}])
def test_a_search_that_takes_strides_ends_at_the_same_model(options, monkeypatch):
    y = table(units=70, pre=30, post=2)
    y[0] = 3 * y[y.std(axis=1).argmax()]  # far outside the donors, so that the search is long
    data = frame(y, (30,))
    fits = []
    for single_steps in (1, 1000):
        for name in ("SINGLE_STEPS", "REFIT_STEPS"):
            monkeypatch.setattr(f"synthdid_py.estimators.gmmsc.selection.{name}", single_steps)
        fits.append(sd.gmmsc(FORMULA, data, **options))
    assert_same(*fits)
    strides, steps = (fit.selection().set_index("donors") for fit in fits)
    np.testing.assert_allclose(strides, steps.loc[strides.index], atol=1e-9)
    assert strides.index[-1] == steps.index[-1] and len(strides) < len(steps)
