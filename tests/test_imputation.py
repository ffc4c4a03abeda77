"""imputation against reference values, and against the paper's formulas on dense dummies."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, assert_same, mpdta, noted, reference, simulate

import synthdid_py as sd

STARTS = (4,) * 12 + (6,) * 3


def panel(shape="micro", missing=0.0, starts=STARTS, donors=12):
    data = simulate(shape, starts, donors, periods=7, size=3)
    data = data.assign(region=data["state"] % 2, event=data["time"] - data["first"])
    data["y"] += data["treat"] * (data["event"].fillna(0) + data["state"] % 3)
    lost = (np.random.default_rng(0).random(len(data)) < missing) & (data["time"] > 2)
    return data[~lost].reset_index(drop=True)


def test_mpdta_estimates_and_errors():
    expected = reference("imputation_mpdta")
    fit = sd.imputation("lemp ~ adopted(first) | countyreal + year", mpdta())
    np.testing.assert_allclose(fit.tidy().iloc[0, :2], [expected["att"], expected["se"]], atol=1e-9)
    events = fit.event_study().loc[0:, ["Estimate", "Std. Error"]]
    np.testing.assert_allclose(events, list(expected["event_study"].values()), atol=1e-9)
    assert fit.notes == ()


def dummies(*keys):
    return pd.get_dummies(pd.MultiIndex.from_arrays(keys).to_flat_index(), dtype=float).to_numpy()


def design(data, kind):
    units, periods = dummies(data["unit"]), dummies(data["time"])
    further = {
        "plain": [],
        "covariate": [data[["x"]].to_numpy()],
        "further": [data[["x"]].to_numpy(), dummies(data["region"], data["time"])],
        "trends": [units * data[["time"]].to_numpy()],
    }
    return np.hstack([units, periods, *further[kind]])


FORMULAS = {
    "plain": FORMULA,
    "covariate": "y ~ treat + x | unit + time",
    "further": "y ~ treat + x | unit + time + region^time",
    "trends": "y ~ treat | unit[time] + time",
}


def literal(data, z, targets, group):
    """Return the estimates for the rows that each of `targets` marks, and their clusters' terms."""
    on, w, y = data["treat"].to_numpy() == 1, data["w"].to_numpy(), data["y"].to_numpy()
    fit = np.linalg.pinv(z[~on] * np.sqrt(w[~on, None]), 1e-10) * np.sqrt(w[~on])
    gaps, clusters = y - z @ fit @ y[~on], dummies(data["state"])

    # Equation 8: the mean of a group, in which a cluster counts by its squared weight.
    residuals = gaps.copy()
    for rows in (on & (group == key) for key in np.unique(group[on])):
        mass, sums = (w * rows) @ clusters, (w * rows * gaps) @ clusters
        residuals[rows] -= mass @ sums / (mass @ mass)
    estimates, terms = [], []
    for rows in targets:
        v = w * rows / (w @ rows)
        v[~on] = -(v @ z) @ fit
        estimates.append(v @ y)
        terms.append((v * residuals) @ clusters)
    return np.array(estimates), np.array(terms)


@pytest.mark.parametrize(
    "shape, missing, kind, residuals",
    [
        ("aggregate", 0, "plain", "cohort"),
        ("micro", 0.15, "covariate", "cohort"),
        ("micro", 0.15, "further", "event_time"),
        ("micro", 0, "trends", "cohort"),
        ("cross", 0.15, "further", "cohort"),
    ],
)
def test_against_the_papers_formulas(shape, missing, kind, residuals):
    data = panel(shape, missing)
    data["w"] *= 1 + 0.1 * (data.index % 3)  # so that they change within units
    fit = sd.imputation(FORMULAS[kind], data, cluster="state", weights="w", residuals=residuals)
    event, first = data["event"].to_numpy(), data["first"].to_numpy()
    targets = [
        event >= 0,
        *(event == e for e in range(4)),
        *((first == g) & (event >= 0) for g in (4, 6)),
    ]
    group = event if residuals == "event_time" else 10 * first + event
    estimates, terms = literal(data, design(data, kind), targets, group)
    ours = pd.concat([fit.tidy(), fit.event_study().loc[0:], fit.cohorts()])
    np.testing.assert_allclose(ours["Estimate"], estimates, rtol=1e-7)
    np.testing.assert_allclose(ours["Std. Error"], np.linalg.norm(terms, axis=1), rtol=1e-6)
    np.testing.assert_allclose(fit.vcov().loc[0:, 0:], terms[1:5] @ terms[1:5].T, rtol=1e-6)


def test_the_leads_are_a_regression_on_the_untreated_rows():
    data = panel(missing=0.15)
    fit = sd.imputation(FORMULAS["covariate"], data, cluster="state", weights="w", pretrends=2)
    rows = data[data["treat"] == 0]
    x = np.column_stack([rows["event"] == -2, rows["event"] == -1, design(rows, "covariate")])
    root = np.sqrt(rows["w"].to_numpy())
    solve = np.linalg.pinv(x * root[:, None], 1e-10) * root
    residual = (rows["y"] - x @ solve @ rows["y"]).to_numpy()
    leads, terms = solve[:2] @ rows["y"], (solve[:2] * residual) @ dummies(rows["state"])
    np.testing.assert_allclose(fit.event_study().loc[:-1, "Estimate"], leads)
    np.testing.assert_allclose(fit.vcov().loc[:-1, :-1], terms @ terms.T)
    with pytest.warns(sd.SynthdidWarning, match="rejects too often"):
        test = fit.pretrend_test()
    assert test.statistic == pytest.approx(leads @ np.linalg.solve(terms @ terms.T, leads))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    without = sd.imputation(FORMULAS["covariate"], data, cluster="state", weights="w", pretrends=0)
    pd.testing.assert_frame_equal(without.event_study(), fit.event_study().loc[0:])
    for call, words in [
        (without.pretrend_test, "no lead"),
        (lambda: sd.imputation(FORMULA, data, cluster="state", pretrends=5), "allow 4 leads"),
    ]:
        with pytest.raises(sd.SynthdidError, match=words):
            call()


def test_small_cohorts_share_their_mean():
    data = panel("aggregate").assign(w=1.0)
    fit, event = sd.imputation(FORMULA, data), data["event"].to_numpy()
    assert noted(fit, "equal clusters (6", "residuals='cohort'")
    terms = [
        literal(data, design(data, "plain"), [event >= 0], group)[1][0]
        for group in (10 * data["first"].to_numpy() + event, event)
    ]
    mixed = np.where(np.isin(np.arange(27), [12, 13, 14]), terms[1], terms[0])
    assert fit.se().item() == pytest.approx(np.linalg.norm(mixed))

    # With a cohort for each cluster, the paper's residuals are all zero, and that is flagged.
    alone = simulate("aggregate", starts=range(10, 40), donors=60, periods=45)
    ours, papers = (sd.imputation(FORMULA, alone, residuals=kind) for kind in ("auto", "cohort"))
    flags = ["few_treated_clusters" in [note.code for note in f.notes] for f in (ours, papers)]
    assert flags == [False, True] and ours.se().item() > 1.3 * papers.se().item()


def test_beside_other_methods_it_is_measured_from_the_last_pre_period():
    data = panel(starts=(5,) * 12)
    both = sd.compare(FORMULA, data, cluster="state", methods=["csdid", "imputation"]).event_study()
    np.testing.assert_allclose(both.loc["imputation"], both.loc["csdid"], atol=1e-9)

    # A violation that depends on event time alone shows in the leads, and nowhere else.
    data = panel()
    bent = data.assign(y=data["y"] + (data["event"] == -3) * 5.0)
    after, before = (sd.imputation(FORMULA, d)._view().rebased()["Estimate"] for d in (bent, data))
    np.testing.assert_allclose(after - before, 5.0 * (after.index == -3), atol=1e-9)


def test_placebos_equal_those_of_a_regression_with_one_cohort():
    data = panel(starts=(5, 5), donors=25)
    ours, theirs = (
        method(FORMULA, data, cluster="state", inference="placebo")
        for method in (sd.imputation, sd.twfe)
    )
    np.testing.assert_allclose(ours.tidy(), theirs.tidy(), rtol=1e-6)
    np.testing.assert_allclose(ours._view().rebased(), theirs.event_study(), rtol=1e-6, atol=1e-9)


def test_cells_that_cannot_be_imputed_are_named_and_dropped():
    data = panel("aggregate", donors=0)
    with pytest.warns(sd.SynthdidWarning, match="30 rows that cannot be imputed.*unit 0 in time 6"):
        fit = sd.imputation(FORMULA, data)
    assert list(fit.not_imputed().index) == [(unit, t) for unit in range(15) for t in (6, 7)]
    assert_same(fit, sd.imputation(FORMULA, data[data["time"] < 6]))

    # A region without never-treated units, under an effect or under a covariate.
    data = panel("aggregate")
    data["region"] = np.where(data["unit"].isin([0, 1, 12]), "alone", "other")
    lost = (data["region"] == "alone") & (data["time"] >= 6)
    for formula, term in [
        ("y ~ treat | unit + time + region^time", r"region\^time"),
        ("y ~ treat + C(region):C(time) | unit + time", r"C\(region\):C\(time\)"),
    ]:
        with pytest.warns(sd.SynthdidWarning, match=f"6 rows.*{term}"):
            fit = sd.imputation(formula, data)
        expected = sd.imputation("y ~ treat | unit + time + region^time", data[~lost])
        np.testing.assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-6)

    # A trend needs two untreated rows.
    data = panel("aggregate").query("unit != 0 or time > 2")
    with pytest.warns(sd.SynthdidWarning, match=r"4 rows.*unit\[time\]"):
        fit = sd.imputation(FORMULAS["trends"], data)
    assert list(fit.not_imputed().index) == [(0, t) for t in (4, 5, 6, 7)]


def test_leads_are_not_measured_from_the_periods_of_one_late_cluster():
    data = simulate("aggregate", starts=(4,) * 40 + (10,), donors=40, periods=11)
    usual, more = (sd.imputation(FORMULA, data, pretrends=k) for k in (None, 4))
    assert list(usual.event_study().loc[:-1].index) == [-2, -1]
    stars = [fit._view().allows_stars(-1, event_study=True) for fit in (usual, more)]
    assert stars == [True, False] and usual.pretrend_test().pvalue > 0
    with pytest.warns(sd.SynthdidWarning, match="earlier periods"):
        more.pretrend_test()


def test_a_covariate_that_only_treated_rows_have_is_not_fitted():
    data = panel("aggregate").assign(law=lambda d: 1.0 * (d["event"] == 3))
    with pytest.warns(sd.SynthdidWarning, match="12 rows that cannot be imputed.*law"):
        fit = sd.imputation("y ~ treat + law | unit + time", data)
    np.testing.assert_allclose(fit.tidy(), sd.imputation(FORMULA, data[data["law"] == 0]).tidy())


def test_a_diverging_trend_is_flagged():
    data = simulate("aggregate", starts=(6, 7) * 25, donors=50)
    data["y"] += 0.1 * data["time"] * data["first"].notna()
    fit = sd.imputation(FORMULA, data, pretrends=3)
    assert "trends differ" in sd.etable(fit) and fit.pretrend_test().pvalue < 0.01


@pytest.mark.parametrize(
    "formula, starts, donors, words",
    [
        (FORMULA, (4,) * 5, 0, "No treated row.*same period"),
        ("y ~ treat + I(2 * treat) | unit + time", STARTS, 5, r"No treated row.*I\(2 \* treat\)"),
        ("y ~ treat * x | unit + time", STARTS, 5, "interacted.*by="),
    ],
)
def test_refusals(formula, starts, donors, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.imputation(formula, panel("aggregate", starts=starts, donors=donors))
