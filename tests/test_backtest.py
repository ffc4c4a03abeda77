"""A backtest gives the numbers of fits by hand, on the right stand-ins."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, simulate

import synthdid_py as sd
from synthdid_py.cli.main import main

ONE = simulate("aggregate", starts=(7,), donors=21, effect=100.0)
STAGGERED = simulate("micro", starts=(6, 6, 7), donors=9, size=4, effect=100.0)


def by_hand(data, stand_ins, dates, end=8):
    rows = data[data["first"].isna() & (data["time"] <= end)]
    first = rows["state"].map(dict(zip(stand_ins, dates, strict=True)))
    return rows.assign(treat=rows["time"] >= first)


@pytest.mark.filterwarnings("ignore:Overlap is poor")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_run_is_a_fit_on_the_untreated_with_the_real_dates(name):
    function, options = ESTIMATORS[name]
    formula, shared = "y ~ treat + x | unit + time", {"cluster": "state", "weights": "w"}
    test = sd.backtest(
        formula,
        STAGGERED,
        methods={name: options},
        runs=1,
        leads=[0, 1],
        event_study=True,
        **shared,
    )
    assert test.tidy().loc[name, "Runs"] == 2
    for (_, i), run in test.runs().iterrows():
        lead = run["Lead"]
        data = by_hand(STAGGERED, run["Stand-ins"], np.array([6, 6, 7]) - lead, 8 - lead)
        fit = function(formula, data, **shared, **options)
        np.testing.assert_allclose(run[["Lower", "Upper"]].astype(float), fit.confint().iloc[0])
        events = test.runs(event_study=True).xs((name, i))
        np.testing.assert_allclose(events["Upper"], fit.event_study().loc[0:, "97.5%"])
        estimate = fit.effect_range().mean(axis=None) if name == "spt" else fit.coef().iloc[0]
        assert run["Estimate"] == pytest.approx(estimate)


def test_the_rates_and_power_are_those_of_refits_with_the_effect_added():
    test = sd.backtest(FORMULA, ONE, methods=["sdid"], effects=[-0.5, 1], alpha=0.2)
    placebos = [by_hand(ONE, [state], [7]) for state in range(1, 22)]

    def fits(effect):
        shifted = (data.assign(y=data["y"] + effect * data["treat"]) for data in placebos)
        return pd.concat([sd.sdid(FORMULA, data, alpha=0.2).tidy() for data in shifted])

    null = fits(0.0)
    expected = {
        "RMSE": np.sqrt((null["Estimate"] ** 2).mean()),
        "Bias": null["Estimate"].mean(),
        "Rejection rate": (null["Pr(>|t|)"] <= 0.2).mean(),
        "Length": (null["90.0%"] - null["10.0%"]).median(),
        "Runs": 21,
        **{f"Power at {e}": (fits(e)["Pr(>|t|)"] <= 0.2).mean() for e in (-0.5, 1)},
    }
    assert list(test.tidy().columns) == list(expected) and expected["Rejection rate"] > 0
    assert test.tidy().loc["sdid"].to_dict() == pytest.approx(expected)


def test_the_numbers_depend_on_neither_the_treated_nor_the_processes():
    options = {"methods": ["csdid"], "cluster": "state", "runs": 13, "seed": 3}
    test = sd.backtest(FORMULA, STAGGERED, **options)
    other = STAGGERED.assign(y=STAGGERED["y"].where(STAGGERED["first"].isna(), 0.0))
    again = sd.backtest(FORMULA, other.sample(frac=1, random_state=0), n_jobs=2, **options)
    pd.testing.assert_frame_equal(again.runs(), test.runs())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(test)).tidy(), test.tidy())
    redrawn = sd.backtest(FORMULA, STAGGERED, **options | {"seed": 4}).runs()
    assert set(redrawn["Stand-ins"]) != set(test.runs()["Stand-ins"])


def stand_ins(data, **options):
    runs = sd.backtest(FORMULA, data, methods=["csdid"], cluster="state", **options).runs()
    return list(runs["Stand-ins"])


def test_stand_ins_come_from_a_list_or_the_donors():
    assert stand_ins(ONE, stand_ins=[4, 2]) == stand_ins(ONE, donors=[2, 4]) == [(2,), (4,)]
    test = sd.backtest(FORMULA, ONE, methods=["csdid"], donors=[2, 3, 4], stand_ins=[2, 9])
    for (state,), estimate in test.runs()[["Stand-ins", "Estimate"]].itertuples(index=False):
        donors = {2, 3, 4} - {state}
        fit = sd.csdid(FORMULA, by_hand(ONE, [state], [7]), donors=donors)
        assert estimate == pytest.approx(fit.coef().item())
    pairs = stand_ins(simulate("aggregate", starts=(7, 7), donors=5))
    assert len({frozenset(pair) for pair in pairs}) == len(pairs) == 10


@pytest.mark.parametrize("starts", [(7,), (7, 7)])
def test_similar_stand_ins_share_the_treated_level_and_volatility_before_adoption(starts):
    data = simulate("aggregate", starts=starts, donors=18)
    alike = (data["state"] % 3 == 0) | data["first"].notna()
    data["y"] += alike * (50 + 5 * data["time"] + 9 * (-1) ** data["time"])
    chosen = stand_ins(data, stand_ins="similar", runs=12)
    assert np.mean([state % 3 == 0 for run in chosen for state in run]) == 1
    assert all(len(set(run)) == len(starts) for run in chosen)
    data["y"] += 1000 * data["x"] * (data["time"] >= 7)
    assert stand_ins(data, stand_ins="similar", runs=12) == chosen


def test_more_treated_than_untreated_keeps_their_share_and_says_so():
    data = simulate("aggregate", starts=(6,) * 6 + (7,) * 6, donors=8)
    test = sd.backtest(FORMULA, data, methods=["csdid"], runs=2)
    assert len(test.runs()["Stand-ins"].iloc[0]) == 4
    assert "12 treated clusters and only 8 untreated" in test.to_latex()


def test_flags_failures_and_unbounded_intervals_are_counted():
    methods = {"csdid": {}, "sdid": {"inference": "placebo"}, "sc": {"inference": "none"}}
    methods["spt"] = {"se": "x"}
    test = sd.backtest(FORMULA, ONE[ONE["state"] < 12], methods=methods)
    rates, tidy = test.diagnostics(), test.tidy()
    assert rates.loc["csdid", "Flagged"] == 1 and tidy.loc["csdid", "Rejection rate"] > 0.3
    assert np.isnan(rates.loc["csdid", "Unflagged rejection rate"])
    assert rates.loc["sdid", "Unbounded"] == 1 and tidy.loc["sdid", "Length"] == np.inf
    assert np.isnan(tidy.loc["sc", "Rejection rate"]) and tidy.loc["sc", "RMSE"] > 0
    assert list(test.failed) == ["spt"] and rates.loc["spt", "Failed"] == 11
    row = test.etable("df").loc["Rejection rate"]
    assert row.iloc[0].endswith("†") and row.iloc[1] == "0.000"
    assert (
        "spt failed in 11 runs" in str(test.summary(full=True)) and "<table" in test._repr_html_()
    )
    assert r"\infty" in test.to_latex()
    lines = {line.get_label(): line for line in test.plot().axes[0].lines}
    curve = lines[test._columns()[0].title]
    assert np.interp(0, *curve.get_data()) == pytest.approx(tidy.loc["csdid", "Rejection rate"])


def test_an_empty_set_is_a_rejection():
    data = simulate("micro", starts=(7,), donors=3, size=40)
    data["y"] += 30 * np.cos(data["state"] * data["time"])
    test = sd.backtest(FORMULA, data, methods=["spt"], cluster="state")
    assert test.runs()["Lower"].isna().all() and test.tidy().loc["spt", "Rejection rate"] == 1


@pytest.mark.parametrize(
    "options, message",
    [
        ({"leads": 6}, "leaves no period before adoption"),
        ({"leads": [-1]}, "at least 0"),
        ({"effects": [float("inf")]}, "finite numbers"),
        ({"stand_ins": [0]}, "which is treated"),
        ({"stand_ins": "similiar"}, "Did you mean 'similar'"),
        ({"by": "state"}, "no by="),
        ({"donors": [3]}, "at least two"),
        ({"clutser": "state"}, "Did you mean 'cluster'"),
        ({"options": {"twfe": {"alpha": 0.1}}}, "the same alpha="),
        ({"methods": {"sc": {"solver": "r"}}}, "solver='r' is not known"),
        ({"methods": {"sdid": {"inference": "jackknife"}}}, "jackknife"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(sd.SynthdidError, match=message):
        sd.backtest(FORMULA, ONE, **options)


def test_the_command_gives_the_same_numbers(tmp_path, capsys):
    ONE.to_csv(tmp_path / "data.csv", index=False)
    words = "--methods csdid sc --effects -1 2 --leads 0 1 --stand-ins 3 5 --event-study"
    files = [f"--out={tmp_path / name}" for name in ("t.json", "t.tex", "t.csv")]
    command = ["backtest", FORMULA, str(tmp_path / "data.csv"), *words.split(), *files]
    assert main([*command, "--option", "sc.intercept=true", f"--plot={tmp_path / 'p.png'}"]) == 0
    methods = {"csdid": {}, "sc": {"intercept": True}}
    test = sd.backtest(
        FORMULA, ONE, methods=methods, effects=[-1, 2], leads=[0, 1], stand_ins=[3, 5]
    )
    rows = json.loads((tmp_path / "t.json").read_text())["estimates"]
    assert [row["rmse"] for row in rows] == pytest.approx(test.tidy()["RMSE"].tolist())
    assert len(rows[0]) == 1 + test.tidy().shape[1]
    assert (tmp_path / "t.tex").read_text() == test.to_latex()
    assert list(pd.read_csv(tmp_path / "t.csv")["event_time"]) == [0, 1, 0, 1]
    assert "Rejection rate" in capsys.readouterr().out and (tmp_path / "p.png").stat().st_size


def test_clusters_that_anticipate_a_later_adoption_are_set_aside():
    data = simulate("aggregate", (7, 9, 9), donors=6)
    test = sd.backtest("y ~ adopted(first) | unit + time", data, methods=["csdid"], anticipation=1)
    assert list(test.runs()["Stand-ins"]) == [(state,) for state in range(3, 9)]


def test_the_table_says_if_the_real_clusters_are_only_partly_treated():
    data = STAGGERED.assign(treat=STAGGERED["treat"] * (STAGGERED["unit"] % 2))
    for rows, partly in ((data, True), (STAGGERED, False)):
        test = sd.backtest(FORMULA, rows, methods=["csdid"], cluster="state", runs=1)
        assert ("treats whole ones" in test.to_latex()) == partly
