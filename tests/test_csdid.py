"""csdid against reference values, a literal version, and awkward inputs."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_same, mpdta, noted, reference, simulate

import synthdid_py as sd

WITH_X = "y ~ treat + x | unit + time"
COUNTIES = "lemp ~ adopted(first) | countyreal + year"
KINDS = ("simple", "event", "cohort", "calendar")


def staggered(shape="micro", **options):
    return simulate(shape, **{"starts": (3, 4) * 6, "donors": 12, "periods": 5, **options})


def independent():
    return staggered("aggregate", starts=(3, 4) * 50, donors=100)


@pytest.mark.parametrize("key", ["never", "not_yet", "never_lpop", "not_yet_lpop"])
def test_reference_effects_and_standard_errors(key):
    formula = COUNTIES.replace("|", "+ lpop |") if "lpop" in key else COUNTIES
    fit = sd.csdid(formula, mpdta(), control_group=key.removesuffix("_lpop"))
    expected = reference("csdid_mpdta")["simple"][key]
    digits = 6 if "lpop" in key else 8
    assert [round(value, digits) for value in fit.tidy().iloc[0, :2]] == expected
    assert fit.notes == ()


def test_the_readme_of_r_did():
    expected = reference("csdid_mpdta")["r_did_readme"]
    fit = sd.csdid(COUNTIES, mpdta(), base_period="varying")
    assert list(fit.group_time().loc[2004, "Estimate"].round(4)) == expected["att_2004_cohort"]
    events = fit.event_study()["Estimate"].round(4)
    assert events.rename(str).to_dict() == expected["event_study"]
    for kind in ("dynamic", "group"):
        assert round(fit.aggregate(kind).iloc[0, 0], 4) == expected[kind]


def literal_cell(y, x, w, d, post, method):
    """Sant'Anna and Zhao's estimators as printed. `post` is None in a panel."""

    def mean(values, weight):
        return values @ weight / weight.sum()

    def fitted(rows):
        root = np.sqrt(w * rows)
        return x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=None)[0]

    beta = np.zeros(x.shape[1])
    for _ in range(8):
        p = 1 / (1 + np.exp(-x @ beta))
        beta += np.linalg.solve((x.T * w * p * (1 - p)) @ x, x.T @ (w * (d - p)))
    treated, odds = w * d, w * (1 - d) * np.exp(x @ beta)
    if post is None:
        e = y - (method != "ipw") * fitted(1 - d)
        return mean(e, treated) - (method != "reg") * mean(e, odds)
    effect = 0
    for sign, s in ((1, post), (-1, 1 - post)):
        m0, m1 = fitted((1 - d) * s), fitted(d * s)
        if method == "reg":
            effect += sign * (mean(y, treated * s) - mean(m0, treated))
        else:
            e = y - (method == "dr") * m0
            effect += sign * (mean(e, treated * s) - mean(e, odds * s))
        if method == "dr":
            effect += sign * (mean(m1 - m0, treated) - mean(m1 - m0, treated * s))
    return effect


def literal(data, cross, method, control_group, base_period, anticipation):
    """Return a function from the clusters' multipliers to every estimate, in the fit's order."""
    data, cells = data.fillna({"first": np.inf}), []
    for g, t in ((g, t) for g in (3, 4) for t in range(1, 6)):
        b = g - 1 - anticipation if base_period == "universal" or t >= g - anticipation else t - 1
        if b in (0, t):
            continue
        later = max(t, b) + anticipation if control_group == "not_yet" else 99
        rows = data[((data["first"] == g) | (data["first"] > later)) & data["time"].isin([t, b])]
        post = 1.0 * (rows["time"] == t).to_numpy() if cross else None
        if not cross:
            wide = rows.pivot(index="unit", columns="time", values="y").dropna()
            rows = rows[rows["time"] == min(t, b)].set_index("unit").loc[wide.index]
            rows = rows.assign(y=wide[t] - wide[b])
        y, x, w, state, first = (rows[c].to_numpy() for c in ("y", "x", "w", "state", "first"))
        cells.append((g, t, y, np.c_[np.ones(len(x)), x], w, state, 1.0 * (first == g), post))
    g, t = np.array([cell[:2] for cell in cells]).T
    w, state, first = (data[c].to_numpy() for c in ("w", "state", "first"))

    def estimates(m):
        att = np.array([literal_cell(*c[2:4], c[4] * m[c[5]], *c[6:], method) for c in cells])
        size = {k: (w * m[state])[first == k].sum() for k in (3, 4)}

        def mean(rows):
            return np.average(att[rows], weights=[size[k] for k in g[rows]])

        events = [mean(t - g == e) for e in np.unique(t - g)]
        cohorts = [mean((g == k) & (t >= g)) for k in (3, 4)]
        periods = [mean((t == k) & (t >= g)) for k in (3, 4, 5)]
        by_size = np.average(cohorts, weights=list(size.values()))
        overall = [mean(t >= g), np.mean(events[-3:]), by_size, np.mean(periods)]
        return np.r_[att, events, cohorts, periods, overall]

    return estimates, t < g - anticipation


@pytest.mark.parametrize("method", ["dr", "reg", "ipw"])
@pytest.mark.parametrize(
    "shape, missing, control_group, base_period, anticipation",
    [
        ("micro", 0, "never", "universal", 0),
        ("micro", 0, "not_yet", "varying", 1),
        ("micro", 0.2, "not_yet", "universal", 1),
        ("cross", 0.2, "not_yet", "varying", 0),
    ],
)
def test_against_a_literal_version(
    method, shape, missing, control_group, base_period, anticipation
):
    """The influence of a cluster is the derivative of the estimate in its weight."""
    data = staggered(shape).sample(frac=1 - missing, random_state=0)
    data = data[data.groupby("unit")["treat"].transform("min") == 0]  # no unit enters treated
    data["w"] *= 1 + data["time"] * (data["unit"] % 3) / 5
    data["x"] += 0.5 * data["first"].notna()
    data["y"] += data["x"] ** 2 + data["treat"] * data["first"].fillna(0)
    options = {"control_group": control_group, "base_period": base_period, "method": method}
    options["anticipation"] = anticipation
    formula = "y ~ adopted(first) + x | unit + time"
    fit = sd.csdid(formula, data, cluster="state", weights="w", **options)
    tables = [fit.group_time(), fit.event_study(), fit.cohorts(), fit.calendar()]
    ours = np.vstack([table.dropna() for table in [*tables, *map(fit.aggregate, KINDS)]])

    estimates, before = literal(data, shape == "cross", **options)
    scores = np.array([(estimates(1 + h) - estimates(1 - h)) / 2e-5 for h in 1e-5 * np.eye(24)])
    np.testing.assert_allclose(ours[:, 0], estimates(np.ones(24)), atol=1e-9)
    np.testing.assert_allclose(ours[:, 1], np.linalg.norm(scores, axis=0), rtol=1e-6)

    tested = np.flatnonzero(before)
    effects, covariance = ours[tested, 0], scores[:, tested].T @ scores[:, tested]
    with pytest.warns(sd.SynthdidWarning, match="rejects too often"):
        test = fit.pretrend_test()
    assert test.statistic == pytest.approx(effects @ np.linalg.solve(covariance, effects), 1e-5)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, len(tested)))


@pytest.mark.parametrize("method", ["dr", "reg", "ipw"])
def test_weights_and_counterfactual_give_the_effects(method):
    data = independent()
    data["x"] = data.groupby("unit")["x"].transform("first")
    fit = sd.csdid(WITH_X, data, method=method, weights="w")
    wide = data.pivot(index="unit", columns="time", values="y")
    change, paths = wide[[4, 5]].mean(axis=1) - wide[3], fit.counterfactual().loc[4]
    weights = fit.weights().loc[4, "weight"]
    untreated = paths.loc[3, "observed"] + weights @ change[weights.index]
    assert untreated == pytest.approx(paths.loc[[4, 5], "counterfactual"].mean())
    np.testing.assert_allclose(paths["gap"], fit.group_time().loc[4, "Estimate"], atol=1e-12)
    assert fit.notes == ()


def test_without_never_treated_units_the_last_cohort_is_the_control():
    data = simulate(starts=(4, 5, 7) * 7, donors=0)
    for anticipation in (0, 1):
        options = {"cluster": "state", "control_group": "not_yet", "anticipation": anticipation}
        fit = sd.csdid(FORMULA, data, **options)
        short = sd.csdid(FORMULA, data[data["time"] < 7 - anticipation], **options)
        pd.testing.assert_frame_equal(fit.group_time(), short.group_time())
        assert noted(fit, "No unit is untreated from 7")
    assert noted(fit, "no controls in 6")
    with pytest.raises(sd.SynthdidError, match="no controls"):
        sd.csdid(FORMULA, data[data["first"] < 7], control_group="not_yet", anticipation=1)


def test_anticipation_moves_the_base_period():
    data = staggered()
    early = data.assign(y=data["y"] + 5 * (data["time"] == data["first"] - 1))
    fit, clean = (sd.csdid(FORMULA, d, anticipation=1) for d in (early, data))
    pd.testing.assert_frame_equal(fit.tidy(), clean.tidy())
    assert fit.pretrend_test().pvalue == pytest.approx(clean.pretrend_test().pvalue)
    assert fit.event_study().loc[-2, "Estimate"] == 0
    with pytest.warns(sd.SynthdidWarning, match="adopt in 3.*anticipation=2"):
        fit = sd.csdid(FORMULA, data, anticipation=2)
    assert_same(fit, sd.csdid(FORMULA, data[data["first"] != 3], anticipation=2))
    with pytest.raises(sd.SynthdidError, match="no pre-trend"):
        fit.pretrend_test()
    with pytest.raises(sd.SynthdidError, match="needs 4 pre-periods"):
        sd.csdid(FORMULA, data, anticipation=3)
    with pytest.warns(sd.SynthdidWarning, match="may already respond"):
        sd.csdid("y ~ adopted(first) | unit + time", data.fillna({"first": 6}), anticipation=1)


@pytest.mark.parametrize("inference", ["analytic", "bootstrap"])
def test_bands_have_the_critical_value_of_independent_estimates(inference):
    """Changes in a random walk are independent, so the band is Sidak's."""
    data = simulate("aggregate", starts=(8,) * 500, donors=500)
    walk = np.random.default_rng(0).normal(size=(1000, 8)).cumsum(axis=1).ravel()
    options = {"base_period": "varying", "inference": inference, "reps": 9999}
    fit = pickle.loads(pickle.dumps(sd.csdid(FORMULA, data.assign(y=walk), **options)))
    for band in (fit.event_study(True), fit.group_time(True)):
        critical = (band["97.5%"] - band["Estimate"]) / band["Std. Error"]
        np.testing.assert_allclose(critical, stats.norm.isf((1 - 0.95 ** (1 / 7)) / 2), atol=0.05)
        single = 2 * stats.norm.sf(band["t value"].abs())
        np.testing.assert_allclose(band["Pr(>|t|)"], 1 - (1 - single) ** 7, atol=0.02)
    assert fit.calendar(True).iloc[0, -1] >= fit.calendar().iloc[0, -1]


def test_the_bootstrap_agrees_with_the_formula_and_ignores_labels_and_threads():
    data, options = independent(), {"inference": "bootstrap", "reps": 20_000}
    fit, analytic = sd.csdid(WITH_X, data, **options), sd.csdid(WITH_X, data)
    errors = [f.event_study()["Std. Error"] for f in (fit, analytic)]
    np.testing.assert_allclose(*errors, rtol=0.02)  # four Monte Carlo errors
    other = data.assign(unit=data["unit"] * 7919 % 1009, y=data["y"] * 1e6).iloc[::-1]
    assert_same(sd.csdid(WITH_X, other, n_jobs=2, **options), fit, 1e6)
    assert sd.csdid(WITH_X, data, seed=1, **options).se().iloc[0] != fit.se().iloc[0]


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_covariates_collinear_in_one_cohort(shape):
    data = staggered(shape)
    data["z"] = np.where(data["first"] == 4, data["w"] ** data["time"], 2 * data["x"])
    with pytest.warns(sd.SynthdidWarning, match=r"z \(for the cohort of 4\). Overlap fails"):
        fit = sd.csdid("y ~ treat + x + z | unit + time", data)
    assert noted(fit, "collinear with other", "z (for the cohort of 3)")
    assert_same(fit, sd.csdid(WITH_X, data))


def test_the_covariates_units_do_not_matter():
    data = staggered()
    assert_same(sd.csdid(WITH_X, data.assign(x=1e9 + 1e6 * data["x"])), sd.csdid(WITH_X, data))


@pytest.mark.parametrize("shape", ["micro", "cross"])
@pytest.mark.parametrize("method", ["dr", "reg", "ipw"])
def test_controls_of_a_region_without_treatment_get_no_weight(shape, method):
    data = staggered(shape).assign(region=lambda d: d["state"] >= 20)
    fit = sd.csdid("y ~ treat + region | unit + time", data, cluster="state", method=method)
    near = sd.csdid(FORMULA, data[~data["region"]], cluster="state")
    np.testing.assert_allclose(fit.group_time(), near.group_time(), rtol=1e-6, atol=1e-8)


def test_overlap_problems_are_reported():
    data = independent()
    apart = data.assign(x=data["x"] + 20 * (data["first"] == 4))
    with pytest.raises(sd.SynthdidError, match="no overlap for the cohort of 4.*method='reg'"):
        sd.csdid(WITH_X, apart)
    assert noted(sd.csdid(WITH_X, apart, method="reg"), "Limited overlap for the cohort of 4")
    with pytest.warns(sd.SynthdidWarning, match="Poor overlap for the cohort of 4"):
        sd.csdid(WITH_X, data.assign(x=data["x"] + 2.5 * (data["first"] == 4)))


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_cells_without_observations(shape):
    data = staggered(shape)
    with pytest.warns(sd.SynthdidWarning, match="Dropped 1 group-time effect.*cohort 3 in 5"):
        fit = sd.csdid(FORMULA, data[(data["first"] != 3) | (data["time"] != 5)])
    expected = sd.csdid(FORMULA, data).group_time().drop((3, 5))
    pd.testing.assert_frame_equal(fit.group_time(), expected)
    with pytest.raises(sd.SynthdidError, match="cohort of 4.*base period"):
        sd.csdid(FORMULA, data[(data["first"] != 4) | (data["time"] != 3)])


def test_few_clusters():
    def fit(starts, donors):
        return sd.csdid(FORMULA, simulate(starts=starts, donors=donors), cluster="state")

    assert noted(fit((7,), 20), "1 treated cluster", "unreliable", "inference='placebo'")
    assert noted(fit((7,) * 20 + (5,), 20), "the cohort of 5", "unreliable")
    assert noted(fit((7,) * 8, 2), "2 control clusters")
    assert fit((7,) * 20, 20).notes == ()
    pair = fit((7,), 1)
    assert pair.tidy().iloc[0, 1:].isna().all() and noted(pair, "no standard error")
    assert pair.event_study(simultaneous=True).iloc[:, 1:].isna().all(axis=None)
    for few in (pair, fit((7, 7), 2)):
        with pytest.raises(sd.SynthdidError, match="singular"):
            few.pretrend_test()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"method": "ipww"}, "'ipw'"),
        ({"control_group": "notyet"}, "'not_yet'"),
        ({"base_period": "vary"}, "'varying'"),
        ({"inference": "boot"}, "'bootstrap'"),
        ({"anticipation": -1}, "whole number"),
        ({"reps": 10}, "at least 19"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.csdid(FORMULA, staggered(), **options)
