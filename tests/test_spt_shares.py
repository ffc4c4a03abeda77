"""SPT's min_share, and the path from any weights to DiD's."""

import pickle

import numpy as np
import pandas as pd
import plain_spt as plain
import plain_weighted
import polars as pl
import pytest
from share_designs import at_caps, one_far_donor, rows, walks
from support import FORMULA, assert_same, noted, reference_file, simulate, spt_analysis
from test_spt_weighted import assert_just_outside, small_problem

import synthdid_py as sd
from synthdid_py.cli.main import main
from synthdid_py.solvers.linear import Polytope

pytestmark = pytest.mark.filterwarnings("ignore:The confidence set is empty")
COLUMNS = ["Range lower", "Range upper", "2.5%", "97.5%", "Pr(>|t|)"]


def fit_spt(data, formula=FORMULA, **options):
    return sd.spt(formula, data, cluster="state", **options)


def uneven(shape="micro", **design):
    """Give the clusters from 3 to 6 units."""
    data = simulate(shape, **design)
    return data[data["unit"] % 6 >= data["state"] % 4] if shape == "micro" else data


def with_effect(effect, treated_trend=0.0):
    """Draw parallel trends, but for the treated's, with one donor of a single unit."""
    means = np.zeros((13, 8))
    means[0] = treated_trend * np.arange(8) + effect * (np.arange(8) >= 6)
    means[1] = treated_trend * np.arange(8)
    sizes = [200, 30 if treated_trend else 1, *[60] * 11]
    return rows(np.random.default_rng(0), means, sizes, (6,))


@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("share", [0.05, 0.2, 0.35])
def test_the_bounds_equal_a_plain_linear_program(share, weight):
    data = uneven(starts=(4, 4), periods=5, donors=60)
    mass = data.assign(one=1.0).query("state >= 2").groupby("state")[weight or "one"].sum()
    a, b = plain.system(plain.cell_means(data, weight), 3, slice(3, None))
    expected = plain.bounds(a, b, cap=mass.to_numpy() / mass.sum() / share)
    fit = fit_spt(data, weights=weight, min_share=share, inference="none")
    assert fit.exact_fit == (expected is not None) == (share < 0.3)
    if fit.exact_fit:
        np.testing.assert_allclose(fit.bounds().iloc[0], expected, atol=1e-7)
    assert (fit.weights().max(axis=1) <= mass / mass.sum() / share + 1e-9).all()


@pytest.mark.parametrize("shape", ["micro", "aggregate"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"anticipation": 1}])
def test_a_share_of_one_is_difference_in_differences(shape, options):
    data = uneven(shape, starts=(5, 5, 7))
    did = sd.csdid(FORMULA, data, cluster="state", **options)
    fit = fit_spt(data, min_share=1, reps=19, **options)
    np.testing.assert_allclose(fit.bounds().iloc[0], did.coef().item())
    np.testing.assert_allclose(fit.cohorts()["Upper bound"], did.cohorts()["Estimate"])


def test_later_adopters_count_among_the_controls_while_they_are_untreated():
    data, options = uneven(starts=(5, 5, 7, 7)), {"cluster": "state", "control_group": "not_yet"}
    fit = sd.spt(FORMULA, data, min_share=1, inference="none", **options)
    did = sd.csdid(FORMULA, data, **options).event_study().loc[0:, "Estimate"]
    np.testing.assert_allclose(fit.event_study().loc[0:, "Lower bound"], did)


@pytest.mark.parametrize("inference", ["weighted", "bootstrap", "studentized", "placebo"])
def test_for_equal_donors_it_is_a_cap_on_every_weight(inference):
    data = simulate("cross", starts=(5,), periods=5, size=20)
    if inference != "studentized":  # with stated errors, the shares have no error of their own
        data = simulate("aggregate", starts=(5,), periods=5).assign(error=0.3)
    options = {"se": "error"} if inference in ("weighted", "bootstrap") else {}
    fits = [
        fit_spt(data, inference=inference, **options, **cap)
        for cap in ({"min_share": 0.25}, {"max_weight": 0.2})
    ]
    assert_same(*fits, tolerance=0.03 if inference == "studentized" else 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_weighted_set_equals_a_global_search_under_unequal_caps(seed):
    means, errors = small_problem(seed)
    unit, time = (index.ravel() for index in np.indices(means.shape))
    sizes = np.array([1.0, 1.0, 3.0, 6.0])
    columns = {"y": means.ravel(), "error": errors.ravel(), "w": sizes[unit]}
    data = pd.DataFrame({"unit": unit, "time": time, "treat": (unit == 0) & (time >= 3), **columns})
    fit = sd.spt(FORMULA, data, se="error", weights="w", min_share=0.5)
    allowed = plain_weighted.GRID[(plain_weighted.GRID / sizes[1:]).max(axis=1) <= 0.2 + 1e-9]
    profile = plain_weighted.profile(means, errors, 3, [3, 4], allowed)
    assert_just_outside(fit.confint(), plain_weighted.ends(*profile[:3], 2))


@pytest.mark.parametrize(
    "statistic, pvalue", [("raw", plain.permutation_pvalue), ("scaled", plain.scaled_pvalue)]
)
def test_a_placebos_caps_come_from_its_own_donors(statistic, pvalue):
    data = walks(np.random.default_rng(0), donors=9)
    means, sizes = plain.cell_means(data), data.groupby("unit")["w"].first().to_numpy()
    fit = sd.spt(FORMULA, data, weights="w", min_share=0.5, statistic=statistic, alpha=0.2)
    for end, outwards in zip(fit.confint().iloc[0], (-1e-3, 1e-3), strict=True):
        inside, outside = (pvalue(end + s * outwards, means, 12, sizes, 0.5) for s in (-1, 1))
        assert inside > 0.2 >= outside


@pytest.mark.parametrize("options", [{}, {"max_weight": 0.4}])
def test_placebo_pvalues_stay_exact_with_unequal_sizes(options):
    data, pvalues = walks(np.random.default_rng(1), donors=8, starts=()), []
    for unit in range(8):
        treated = data.assign(treat=(data["unit"] == unit) & (data["time"] >= 12))
        settings = {"weights": "w", "min_share": 0.4, "inference": "placebo", **options}
        pvalues.append(spt_analysis(FORMULA, treated, **settings).overall_test.pvalue(0.0))
    np.testing.assert_allclose(sorted(pvalues), np.arange(1, 9) / 8)


def covered(make, runs, **options):
    panels = (make(np.random.default_rng(seed)) for seed in range(runs))
    tests = (
        spt_analysis(FORMULA, data, cluster="state", **options).overall_test for data in panels
    )
    return np.mean([test.pvalue(0.0) > 0.05 for test in tests])


@pytest.mark.slow
@pytest.mark.parametrize(
    "share, design",
    [
        (0.1, {"rho": 0.8}),
        (0.5, {"starts": (4, 5)}),
        (1.0, {"sampled": True, "treated": 1500, "spread": 0.9}),  # 0.66 if shares count as known
    ],
)
def test_true_weights_at_their_caps_are_covered(share, design):
    rate = covered(lambda rng: at_caps(rng, share, **design), 60, min_share=share)
    assert rate >= 0.865  # 3 standard errors


def test_cohorts_that_share_donors_get_wider_placebos_and_a_flag_without_them():
    data = walks(np.random.default_rng(0), 20, (3, 4, 5) * 20, 6)
    options = {"reps": 99}
    independent, shared = (sd.spt(FORMULA, data, min_share=s, **options) for s in (0, 1e-3))
    np.testing.assert_allclose(independent.bounds(), shared.bounds(), atol=1e-6)
    assert noted(independent, "share their donors") and not noted(shared, "share their donors")

    test = spt_analysis(FORMULA, data, min_share=1, **options).overall_test
    points, targets = test.points(np.arange(100), test._best)
    gaps = (test._weights @ points - targets)[1:, -1]
    # With DiD's weights, the shifts raise the variance of the placebos' gaps by just that factor.
    factor = gaps.var() / (gaps - test._shifts[1:]).var()
    assert factor == pytest.approx(test._sharing(test._weights[0]), rel=1e-6) and factor > 1


def test_exact_fits_are_flagged_if_several_cohorts_outnumber_their_donors():
    for copies, flagged in ((12, True), (1, False)):
        data = walks(np.random.default_rng(0), 20, (4, 9) * copies, 11)
        fit = sd.spt(FORMULA, data, reps=99, window=(None, 0))
        assert noted(fit, "share their donors") == flagged


def test_it_works_with_subgroups_lazy_frames_and_covariates():
    data = uneven().assign(group=lambda d: d["unit"] % 2)
    fit = fit_spt(data, min_share=0.3, by="group")
    alone = fit_spt(data[data["group"] == 1], min_share=0.3)
    np.testing.assert_allclose(fit.subgroups().loc[1, COLUMNS], alone.tidy().iloc[0][COLUMNS])
    lazy = fit_spt(pl.from_pandas(data).lazy(), min_share=0.3, weights="w")
    assert_same(lazy, fit_spt(data, min_share=0.3, weights="w"), tolerance=1e-5)
    formula = "y ~ treat + x | unit + time"
    free, capped = (fit_spt(data, formula, min_share=s).confint().iloc[0] for s in (0, 0.3))
    assert free.iloc[0] < capped.iloc[0] < capped.iloc[1] < free.iloc[1]


def test_the_command_line_takes_it_and_writes_the_path(tmp_path):
    data = uneven()
    data.to_parquet(tmp_path / "d.parquet")
    words = [FORMULA, str(tmp_path / "d.parquet"), "--cluster", "state", "--min-share", "0.2"]
    words += ["--frame", "by-share", "--out", str(tmp_path / "s.csv"), "--print", "none"]
    plot = ["--plot", str(tmp_path / "s.svg")]
    assert main(["compare", *words, *plot, "--methods", "sdid", "spt"]) == 0
    written = pd.read_csv(tmp_path / "s.csv", index_col="min_share")
    np.testing.assert_allclose(written["conf_low"], fit_spt(data, min_share=0.2).by_share()["2.5%"])
    assert "any weights" in (tmp_path / "s.svg").read_text()
    assert main(["sdid", *words[:4], *words[6:]]) == 1


@pytest.mark.slow
def test_on_county_murder_rates_a_tenth_gives_a_set_as_short_as_sdids():
    formula, data = "murdrate ~ treat | county + year", sd.datasets.death_penalty()
    options = {"cluster": "state", "methods": ["sdid", "spt"], "min_share": 0.1}
    both = sd.compare(formula, data, **options)
    assert np.ptp(both["spt"].confint()) <= 1.3 * np.ptp(both["sdid"].confint())
    assert list(both.etable("df").loc["Minimum share of controls"]) == ["", "0.1"]
    test = sd.backtest(formula, data, effects=[0.4, 0.8], **options | {"methods": ["spt"]})
    power = test.tidy().loc["spt"]
    assert power["Power at 0.4"] >= 0.45 and power["Power at 0.8"] >= 0.8
    assert power["Rejection rate"] <= 0.05


def test_a_tiny_donor_at_an_end_is_named_in_the_short_summary():
    said = " ".join(str(fit_spt(with_effect(0.0))).split())
    assert "tiny donor sets an end" in said and "state 1 has" in said and "min_share" in said
    for fit in (fit_spt(with_effect(0.0), min_share=0.1), fit_spt(simulate("aggregate"))):
        assert "min_share" not in str(fit)
    assert "min_share" in str(fit_spt(simulate("aggregate", (3,), donors=300, periods=3)))


@pytest.mark.slow
def test_tight_caps_on_ten_thousand_donors_solve():
    formula, path = "any_crime ~ Intervention | ID + time", reference_file("seattle_blocks.parquet")
    options = {"inference": "none", "window": (None, 0), "progress": False}
    fits = [
        sd.spt(formula, path, **options, **cap)
        for cap in ({"max_weight": 1 / 960.3}, {"min_share": 0.1})
    ]
    np.testing.assert_allclose(fits[0].bounds(), fits[1].bounds(), atol=1e-4)
    assert np.isfinite(fits[0].bounds()).all(axis=None)


def test_a_failed_linear_program_is_run_again_from_a_cold_start(monkeypatch):
    statuses, real = iter(["Not Set"]), Polytope._status
    monkeypatch.setattr(Polytope, "_status", lambda self: next(statuses, None) or real(self))
    assert list(Polytope(np.ones((1, 2)), 1.0, 1.0).minimize(np.array([2.0, 1.0]))) == [0, 1]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"min_share": 10}, "from 0 to 1"),
        ({"min_share": True}, "must be a number"),
        ({"min_share": np.nan}, "from 0 to 1"),
        ({"min_share": 0.1, "over": "time"}, "convex weights on donors"),
        ({"min_share": 0.1, "constraint": "affine"}, "convex weights on donors"),
        ({"min_share": 0.95, "max_weight": 0.05}, "cannot both hold"),
        ({"min_share": 1, "balance": "x"}, "balance 'x'.*min_share=1"),
    ],
)
def test_what_cannot_hold_is_refused(options, words):
    with pytest.raises(sd.SynthdidError, match=words):
        fit_spt(uneven(), **options)


@pytest.mark.parametrize(
    "data, options",
    [
        (uneven(starts=(6, 7), donors=8), {}),
        (uneven(), {"inference": "bootstrap", "reps": 59}),
        (uneven("aggregate", starts=(4, 5), periods=5), {"weights": "w", "reps": 59}),
        (uneven("aggregate", starts=(7,), donors=9), {"max_weight": 0.5}),
    ],
)
def test_the_path_equals_a_fit_at_each_share(data, options):
    table = fit_spt(data, min_share=0.1, **options).by_share([0.6, 0, 0.1, 1, 0.3])
    assert table.index.name == "min_share" and list(table.index) == [0.6, 0, 0.1, 1, 0.3]
    assert list(table.columns) == [*COLUMNS, "Pre-trend p-value"]
    for share, row in table.iterrows():
        fit = fit_spt(data, min_share=share, **options)
        expected = [*fit.tidy().iloc[0][COLUMNS], fit.feasibility_test().pvalue]
        np.testing.assert_allclose(row, expected, atol=1e-5)


def test_the_breakdown_share_is_where_the_sets_begin_to_exclude_the_value():
    data = with_effect(0.6)
    fit = fit_spt(data)
    share = fit.breakdown_share()
    assert fit.contains(0) and 0 < share < 0.5
    assert fit_spt(data, min_share=share - 0.002).contains(0)
    assert (fit.by_share(np.linspace(share, 1, 5))["2.5%"] > 0).all()
    assert np.isnan(fit.breakdown_share(0.6)) and fit.breakdown_share(50) == 0
    assert pickle.loads(pickle.dumps(fit)).breakdown_share() == share

    lines = {line.get_label(): line for line in fit.plot_by_share().axes[0].lines}
    assert lines[f"Excludes zero from {share:.2g}"].get_xdata()[0] == share


def test_a_cap_that_the_pre_trends_refute_is_never_a_finding():
    """Only one small donor has the treated's trend, and there is no effect."""
    data = with_effect(0.0, treated_trend=0.5)
    fit = fit_spt(data)
    table = fit.by_share()
    assert fit.contains(0) and table.loc[0.25:, ["2.5%", "97.5%"]].isna().all(axis=None)
    assert (table.loc[0.25:, "Pr(>|t|)"] < 0.05).all() and np.isnan(fit.breakdown_share())

    ax = fit.plot_by_share().axes[0]
    (hatched,) = [patch for patch in ax.patches if patch.get_hatch()]
    first, last = hatched.get_window_extent().transformed(ax.transData.inverted()).intervalx
    refuted = table.index[table["Pre-trend p-value"] <= 0.1]
    assert table.index[table.index < refuted[0]][-1] < first < refuted[0] and last > 0.999
    assert not any("Excludes" in line.get_label() for line in ax.lines)

    strained = next(
        each
        for each in (fit_spt(data, min_share=s) for s in np.arange(0.05, 0.1, 0.001))
        if each.feasibility_test().pvalue < 0.1
    )
    assert strained.pvalue().item() < 0.1 and strained.confint().notna().all(axis=None)
    assert "*" not in strained.etable("df").iloc[1, 0]


def test_the_figure_marks_the_range_and_the_set_of_the_table():
    fit = fit_spt(uneven(), min_share=0.17)
    ax = fit.plot_by_share([0, 1], labels={"y": "wages"}).axes[0]
    bar = next(line for line in ax.lines if list(line.get_xdata()) == [0.17, 0.17])
    np.testing.assert_allclose(bar.get_ydata(), fit.effect_range().iloc[0])
    np.testing.assert_allclose(ax.collections[-1].get_segments()[0][:, 1], fit.confint().iloc[0])
    assert ax.get_ylabel() == "Effect on wages"


def test_the_path_without_weights_or_without_a_test():
    fit = fit_spt(uneven(), balance="x", inference="none")
    table = fit.by_share([0, 1])
    assert table.loc[1].isna().all() and table.loc[0].notna().sum() == 2
    assert fit.plot_by_share().axes[0].patches[0].get_hatch()
    with pytest.raises(sd.SynthdidError, match="needs confidence sets"):
        fit.breakdown_share()
    for shares in ([1.5], [], "a"):
        with pytest.raises(sd.SynthdidError, match="shares="):
            fit.by_share(shares)
    for options in ({"over": "time"}, {"constraint": "affine"}):
        with pytest.raises(sd.SynthdidError, match="by_share"):
            fit_spt(uneven(), inference="none", **options).by_share()


@pytest.mark.slow
@pytest.mark.parametrize("share, near, distance", [(0.5, 1, 3.0), (0.9, 8, 10.0)])
def test_sampled_shares_are_covered_when_the_weight_would_go_far_away(share, near, distance):
    pvalues = []
    for seed in range(300):
        data = one_far_donor(np.random.default_rng(seed), share, distance, near)
        analysis = spt_analysis(FORMULA, data, cluster="state", min_share=share)
        pvalues.append(analysis.overall_test.pvalue(0.0))
    assert np.mean(np.array(pvalues) > 0.05) >= 0.912  # 3 standard errors
