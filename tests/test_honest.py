"""honest against R's output, and against literal versions that solve every program."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import FORMULA, noted, reference, reference_file, simulate

import synthdid_py as sd
from synthdid_py.cli.main import main
from synthdid_py.estimators.honest.relative import RelativeMagnitudes
from synthdid_py.estimators.honest.smoothness import Smoothness
from synthdid_py.estimators.honest.target import Target

DATA = simulate("aggregate", starts=(5,) * 30, donors=40, periods=7)
STAGGERED = simulate("aggregate", starts=(5, 6) * 20, donors=40, periods=7)
with_pyfixest = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@cache
def fitted():
    return sd.csdid(FORMULA, DATA)


def target(seed, n_pre=3, weights=(0.0, 1.0, 0.0)):
    """Draw an event study with serially correlated errors of unequal sizes."""
    rng, n = np.random.default_rng(seed), n_pre + 1 + len(weights)
    errors = (rng.normal(size=(200, n)) * rng.uniform(0.5, 2, n)).cumsum(axis=1)
    errors += rng.normal(size=errors.shape)
    errors -= errors[:, [n_pre]]
    return Target(2 * errors[0], np.cov(errors.T), n_pre, np.r_[np.zeros(n_pre + 1), weights])


@with_pyfixest
@pytest.mark.parametrize("restriction", ["relative", "smoothness"])
def test_medicaid_as_in_the_readme_of_honestdid(restriction):
    data = pd.read_stata(reference_file("medicaid_insurance.dta")).astype({"year": int})
    data = data[(data["year"] < 2016) & (data["yexp2"] != 2015)]
    fit = sd.twfe("dins ~ adopted(yexp2) | stfips + year", data)
    expected = reference("honest_medicaid")[restriction]
    sets = sd.honest(fit, restriction, m=[float(m) for m in expected])
    np.testing.assert_allclose(sets.confint(), list(expected.values()), atol=0.001)
    assert sets.tidy().index.name == "m"
    covers_zero = [lower < 0 for lower, _ in expected.values()]
    assert list(sets.tidy().index > sets.breakdown()) == covers_zero


class LiteralCase:
    """One polyhedron A delta <= 0, as in the paper: the moments are Y - X tau, with tau free."""

    def __init__(self, own, m, s, sign, order=1):
        steps = np.diff(np.eye(len(own.beta)), order, axis=0)
        later = steps[steps[:, own.base + 1 :].any(axis=1)]
        self.a = np.vstack([later, -later]) - m * sign * steps[s]
        weights, post = own.weights[own.base + 1 :], self.a[:, own.base + 1 :]
        self.direction = post @ weights / (weights @ weights)
        self.x = post @ np.linalg.svd(weights[None])[2][1:].T
        self.own, self.covariance = own, self.a @ own.covariance @ self.a.T

    def dual(self, y):
        equalities = np.vstack([self.x.T, np.sqrt(self.covariance.diagonal())])
        found = optimize.linprog(-y, A_eq=equalities, b_eq=np.eye(len(equalities))[-1])
        return -found.fun, found.x

    def pvalue(self, theta, limit):
        """Find by bisection how far eta can move before another vertex takes over."""
        y = self.a @ self.own.beta - self.direction * theta
        eta, gamma = self.dual(y)
        if eta <= 0 or eta > limit:
            return float(eta <= 0)
        variance = gamma @ self.covariance @ gamma
        slope = self.covariance @ gamma / variance

        def lead(value):
            return 1e-8 - (self.dual(y + slope * (value - eta))[0] - value)

        ends = [
            far if lead(far) > 0 else optimize.brentq(lead, eta, far, xtol=1e-7)
            for far in (-20.0, limit)
        ]
        sd_ = np.sqrt(variance)
        return stats.truncnorm.sf(eta / sd_, ends[0] / sd_, ends[1] / sd_)


@pytest.mark.parametrize(
    "seed, weights, order",
    [
        (0, (1.0, 0, 0), 1),
        (1, (0.2, 0.5, 0.3), 1),
        (2, (1.0,), 1),
        (3, (2.0, 0.5, -1.0), 1),
        (4, (-3.0, 0.5, 1.0), 2),
        pytest.param(5, (0.2, 0.5, 0.3), 2, marks=pytest.mark.slow),
        pytest.param(6, (1.0,), 2, marks=pytest.mark.slow),
    ],
)
def test_the_hybrid_test_equals_solving_its_linear_programs(seed, weights, order):
    own, m = target(seed, 1 + order, weights), 0.8
    ours = RelativeMagnitudes(own, m, order)
    cases = [LiteralCase(own, m, s, sign, order) for sign in (1, -1) for s in range(2)]
    limits = ours.least_favourable(0.005)
    for theta in (*ours.interval(0.05), ours.interval(0.3)[1]):
        best = max(case.pvalue(theta, limit) for case, limit in zip(cases, limits, strict=True))
        assert ours.margin(theta, 0.05) == pytest.approx(best - 0.045 / 0.995, abs=1e-4)

    # The vertices that HiGHS finds for some draws serve for many more.
    case, rng = cases[1], np.random.default_rng(0)
    draws = rng.multivariate_normal(0 * own.beta, own.covariance, 400_000, method="eigh") @ case.a.T
    vertices = np.unique([case.dual(y)[1].round(10) for y in draws[:60]], axis=0)
    eta = (draws @ vertices.T).max(axis=1)
    for kappa in (0.005, 0.05):
        error = np.sqrt(kappa / len(eta))
        assert (eta > ours.least_favourable(kappa)[1]).mean() == pytest.approx(kappa, abs=4 * error)


def as_given(own):
    """Return a target's coefficients, covariance and weights as a user would pass them."""
    times = np.arange(len(own.beta)) - own.base - 1
    weights = pd.Series(own.weights, times).loc[0:].to_dict()
    return {"fit": pd.Series(own.beta, times), "vcov": own.covariance, "event_time": weights}


@pytest.mark.parametrize("restriction", ["relative", "smoothness", "relative_smoothness"])
@pytest.mark.parametrize("weights", [(1.0, 0, 0), (0.2, 0.5, 0.3), (-3.0, 0.5, 1.0)])
def test_the_bounds_are_the_identified_set(restriction, weights):
    own = target(3, weights=weights)
    steps = np.diff(np.eye(7), 1 if restriction == "relative" else 2, axis=0)
    is_later = steps[:, 4:].any(axis=1)
    largest = np.abs(steps[~is_later] @ own.beta).max()
    for multiple in (0.0, 0.9, 1.0, 1.5):
        # The gap equals the leads, and no restricted step exceeds the limit.
        limit = multiple * largest
        m, rows = (limit, steps) if restriction == "smoothness" else (multiple, steps[is_later])
        program = np.vstack([rows, -rows]), np.full(2 * len(rows), limit), np.eye(7)[:4]
        expected = []
        for side in (-1, 1):
            found = optimize.linprog(side * own.weights, *program, own.beta[:4], (None, None))
            expected.append(own.weights @ (own.beta - found.x) if found.success else np.nan)
        sets = sd.honest(restriction=restriction, m=m, alpha=0.05 + multiple / 4, **as_given(own))
        lower, upper, first, last, _ = sets.tidy().iloc[0]
        np.testing.assert_allclose([lower, upper], expected, atol=1e-6)
        if restriction == "smoothness" and multiple < 1:
            assert np.isnan(lower) and first < last and noted(sets, "range is empty")
        else:
            assert first <= lower <= upper <= last and not noted(sets, "range is empty")


@pytest.mark.parametrize("m", [0.0, 0.2, 1.0, 30.0])
def test_the_fixed_length_interval_is_the_shortest_valid_one(m):
    own = target(4, 3, (0.3, 0.7))
    times, curvature = np.arange(6) - 3, np.diff(np.eye(6), 2, axis=0)

    def interval(free):
        v = np.r_[free, 0.0, 0.0, 0.3, 0.7]
        v[2] = v @ times  # the lead at -1 cancels a linear trend
        limits = np.vstack([curvature, -curvature]), np.full(8, m)
        bias = -optimize.linprog(-v, *limits, np.eye(6)[[2, 3]], [0, 0], (None, None)).fun
        se = np.sqrt(v @ own.covariance @ v)
        return v @ own.beta, se * stats.foldnorm.ppf(0.95, bias / se)

    search = {"method": "Nelder-Mead", "options": {"xatol": 1e-5, "fatol": 1e-8}}
    best = optimize.minimize(lambda free: interval(free)[1], [0.1, 0.1], **search)
    centre, half = interval(best.x)
    ours = Smoothness(own, m).interval(0.05)
    assert np.ptp(ours) / 2 == pytest.approx(half, rel=1e-5)
    assert ours.mean() == pytest.approx(centre, abs=2e-3 * half)


@pytest.mark.parametrize("kind", [RelativeMagnitudes, Smoothness])
def test_the_ends_of_a_set_have_the_p_value_alpha(kind):
    sets = kind(target(5), 0.7)
    assert [sets.pvalue(end) for end in sets.interval(0.05)] == pytest.approx([0.05] * 2, abs=1e-5)


def test_without_a_violation_the_set_is_the_usual_interval():
    fit = sd.csdid(FORMULA, STAGGERED)
    events = fit.event_study()
    for time in (0, 2):
        ours = sd.honest(fit, m=0, event_time=time).confint().iloc[0]
        np.testing.assert_allclose(ours, events.loc[time, ["2.5%", "97.5%"]], atol=1e-6)
    for event_time, expected in (("average", fit.coef()), ([1, 2], events.loc[1:, "Estimate"])):
        bounds = sd.honest(fit, m=0, event_time=event_time).tidy().iloc[0, :2]
        np.testing.assert_allclose(bounds, expected.mean())


@pytest.mark.parametrize(
    "restriction, m", [("relative", 1.0), ("smoothness", 0.1), ("relative_smoothness", 0.5)]
)
def test_the_breakdown_and_the_outcomes_units(restriction, m):
    sets = sd.honest(fitted(), restriction, m)
    at = sd.honest(fitted(), restriction, [sets.breakdown(), sets.breakdown(0.5)])
    np.testing.assert_allclose(at.confint()["2.5%"], [0, 0.5], atol=1e-5)
    for scale in (1e-6, 1e6):
        fit = sd.csdid(FORMULA, DATA.assign(y=DATA["y"] * scale))
        scaled = sd.honest(fit, restriction, m * scale if restriction == "smoothness" else m)
        np.testing.assert_allclose(scaled.confint() / scale, sets.confint(), rtol=1e-5)


@pytest.mark.parametrize("restriction", ["smoothness", "relative_smoothness"])
def test_smoothness_ignores_a_linear_trend(restriction):
    tilted = DATA.assign(y=DATA["y"] + 3 * DATA["time"] * DATA["first"].notna())
    ours, plain = (sd.honest(sd.csdid(FORMULA, d), restriction, 0.05) for d in (tilted, DATA))
    np.testing.assert_allclose(ours.tidy(), plain.tidy(), atol=1e-6)


@with_pyfixest
def test_every_kind_of_event_study_gives_the_same_sets():
    import pyfixest as pf

    data = DATA.assign(event=(DATA["time"] - DATA["first"]).fillna(-1).astype(int))
    data = data.assign(ever=1 * data["first"].notna(), year=data["time"] + 2000)
    data["from_zero"] = data["time"] - 1
    expected = sd.honest(sd.twfe(FORMULA, data), event_time=1).tidy()
    for term in ("i(event, ref=-1)", "i(year, ever, ref=2004)", "i(from_zero, ever, ref=3)"):
        fit = pf.feols(f"y ~ {term} | unit + time", data, vcov={"CRV1": "unit"})
        np.testing.assert_allclose(sd.honest(fit, event_time=1).tidy(), expected, atol=1e-6)
    for term in ("treat", "i(year, ever, ref=2001)"):
        with pytest.raises(sd.SynthdidError, match="event-time dummies"):
            sd.honest(pf.feols(f"y ~ {term} | unit + time", data[data["year"] != 2003]))
    all_adopt = STAGGERED.dropna().assign(event=lambda d: (d["time"] - d["first"]).astype(int))
    with pytest.warns(UserWarning, match="multicollinearity"):
        collinear = pf.feols("y ~ i(event, ref=-1) | unit + time", all_adopt)
    with pytest.raises(sd.SynthdidError, match="only up to a trend"):
        sd.honest(collinear)
    imputed = sd.honest(sd.imputation(FORMULA, data))
    np.testing.assert_allclose(imputed.tidy(), sd.honest(fitted()).tidy(), atol=1e-6)


@pytest.mark.parametrize("name", ["sdid", "sc", "factor"])
def test_methods_that_weight_donors_are_measured_from_the_last_pre_period(name):
    fit = getattr(sd, name)(FORMULA, simulate("aggregate", starts=(6, 6, 6)), reps=99)
    sets, rebased = sd.honest(fit, m=0), fit._view().rebased()
    estimate, se = rebased.loc[0, ["Estimate", "Std. Error"]]
    np.testing.assert_allclose(
        sets.confint().iloc[0], stats.norm.interval(0.95, estimate, se), 1e-5
    )
    assert noted(sets, "measured again from event time -1") and noted(sets, "leads small")


def test_anticipation_moves_the_base():
    early = DATA.assign(treat=DATA["time"] >= DATA["first"] - 1)
    ours = sd.honest(sd.csdid(FORMULA, DATA, anticipation=1), event_time=0)
    np.testing.assert_allclose(
        ours.tidy(), sd.honest(sd.csdid(FORMULA, early), event_time=1).tidy()
    )


def test_doubts_reach_the_table():
    few = sd.honest(sd.csdid(FORMULA, simulate("aggregate", starts=(6, 6))), m=0.5)
    assert "†" in sd.etable(few) and "*" not in sd.etable(few, "df").iloc[0, 0]
    long = sd.csdid(FORMULA, simulate("aggregate", starts=(18,) * 20, periods=19))
    sets = sd.honest(long, "smoothness", m=[0, 100])
    marks = ["†" in cell for cell in sd.etable(sets, "df").iloc[0]]
    assert marks == [True, False] and noted(sets, "At m=0", "15 leads")
    rough = sd.csdid(FORMULA, simulate("aggregate", starts=(6, 6), donors=9), inference="placebo")
    assert noted(sd.honest(rough), "8 degrees of freedom")


@with_pyfixest
@pytest.mark.parametrize("name", ["csdid", "twfe", "imputation"])
def test_leads_that_rest_on_one_late_cluster_are_left_out(name):
    data = simulate("aggregate", starts=(4,) * 40 + (10,), donors=40, periods=11)
    whole, cut = (getattr(sd, name)(FORMULA, data, window=(first, None)) for first in (None, -3))
    ours, expected = (sd.honest(fit, "smoothness", m=0) for fit in (whole, cut))
    assert noted(ours, "leads up to event time -4")
    np.testing.assert_allclose(ours.confint(), expected.confint(), atol=0.02 * (name == "twfe"))


def test_uneven_periods_are_flagged():
    fit = sd.csdid(FORMULA, DATA.assign(time=DATA["time"] ** 2))
    assert "unevenly spaced" in sd.etable(sd.honest(fit, m=1))


def test_the_controls_that_compare_shares_reach_the_event_study():
    both = sd.compare(FORMULA, STAGGERED, methods=["csdid", "honest"], control_group="not_yet")
    assert both["honest"].bounds().mean(axis=None) == pytest.approx(both["csdid"].coef().item())


def test_the_sets_stand_beside_those_of_spt():
    sets, bounded = sd.honest(fitted(), m=[0.5, 1], event_time="average"), sd.spt(FORMULA, DATA)
    table = sd.etable([bounded, sets], "df")
    assert list(table.columns) == ["(1) SPT", "(2) Honest, m = 0.5", "(3) Honest, m = 1"]
    lower, upper = sets.confint().loc[1.0]
    assert table.iloc[1, 2].rstrip("*") == f"[{lower:.3f}, {upper:.3f}]"
    ax = sets.plot(beside=bounded).axes[0]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.5", "1", "SPT"]
    assert sd.iplot([bounded, sets]).axes[0].has_data() and r"\toprule" in sets.to_latex()
    assert "Breakdown" in repr(pickle.loads(pickle.dumps(sets)))
    with pytest.raises(sd.SynthdidError, match="event_time='average'"):
        sd.honest(fitted(), event_time=[0, 1]).plot(beside=bounded)


def test_compare_backtest_and_the_command_line(tmp_path, capsys):
    expected = sd.honest(sd.csdid(FORMULA, DATA, window=(-3, 1)), m=[2, 3], event_time="average")
    both = sd.compare(FORMULA, DATA, methods=["sdid", "honest"], window=(-3, 1), m=2, reps=20)
    np.testing.assert_allclose(both["honest"].confint(), expected.confint().iloc[:1])
    events, sums = both["honest"].event_study(), both["honest"].cumulative()
    np.testing.assert_allclose(sums["Upper bound"], events["Upper bound"].cumsum())
    test = sd.backtest(FORMULA, DATA, methods=["honest"], runs=3).tidy()
    assert test.loc["honest", "Runs"] == 3 and test.loc["honest", "Length"] > 0

    DATA.to_csv(path := tmp_path / "data.csv")
    words = ["--m", "2", "3", "--event-time", "average", "--window", "-3", "1", "--print", "json"]
    assert main(["honest", FORMULA, str(path), *words, "--plot", str(tmp_path / "a.png")]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["conf_low"] for row in printed["estimates"]] == pytest.approx(
        list(expected.confint()["2.5%"])
    )
    assert printed["breakdown"] == pytest.approx(expected.breakdown())


@pytest.mark.parametrize(
    "fit, options, words",
    [
        (lambda: sd.csdid(FORMULA, DATA, base_period="varying"), {}, "base_period='universal'"),
        (lambda: sd.csdid(FORMULA, DATA, window=(-1, 2)), {}, "event time -2"),
        (lambda: sd.sc(FORMULA, simulate("aggregate", starts=(6,))), {}, "no covariance"),
        (lambda: sd.imputation("y ~ treat | unit[time] + time", DATA), {}, "unit trends"),
        (lambda: DATA, {}, "not a DataFrame"),
        (fitted, {"event_time": 3}, "event time 3.*only for 0, 1, 2"),
        (fitted, {"event_time": -2}, "event time -2"),
        (fitted, {"event_time": 0.5}, "whole number"),
        (fitted, {"event_time": [0, 0, 1]}, r"l_vec.*\{2: 1.0\}"),
        (fitted, {"event_time": [0.5, 0.5]}, r"l_vec.*\{0: 0.5, 1: 0.5\}"),
        (fitted, {"event_time": {0: np.nan}}, "finite weights"),
        (fitted, {"event_time": {0: 0}}, "no weight but zero"),
        (fitted, {"event_time": {-2: 1, 0: 1}}, "event time -2"),
        (fitted, {"event_time": pd.Series(0.5, [1, 1])}, "repeats event time 1"),
        (fitted, {"vcov": np.eye(6)}, "has its own covariance"),
        (
            lambda: sd.csdid(FORMULA, DATA, window=(-2, 2)),
            {"restriction": "relative_smoothness"},
            "event time -3",
        ),
        (fitted, {"m": -1}, "zero or a positive"),
        (fitted, {"m": []}, "empty"),
        (fitted, {"restriction": "smooth"}, "Did you mean 'smoothness'"),
        (
            lambda: sd.csdid(FORMULA, simulate("aggregate", (18,) * 4, donors=4, periods=19)),
            {"restriction": "smoothness"},
            "singular.*window=",
        ),
    ],
)
def test_refusals(fit, options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.honest(fit(), **options)
