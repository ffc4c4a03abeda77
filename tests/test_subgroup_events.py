"""Event studies of subgroups and of their difference, and how tables and figures show them."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, simulate
from test_contrast import FEW, LONG, LONGER, ONE, twins

import synthdid_py as sd

pytestmark = pytest.mark.filterwarnings("ignore::synthdid_py.SynthdidWarning")
ENDS = ["2.5%", "97.5%"]
TWINS = [
    ("twfe", FEW, {}),
    ("twfe", FEW, {"inference": "placebo"}),
    ("imputation", FEW, {}),
    ("csdid", FEW, {}),
    ("csdid", FEW, {"inference": "placebo"}),
    ("imputation", FEW, {"inference": "placebo"}),
    ("sdid", FEW, {"reps": 39}),
    ("sdid", {"starts": (6, 6, 6), "donors": 12}, {"inference": "bootstrap", "reps": 39}),
    ("sdid", {"starts": (6, 6, 6), "donors": 12}, {"inference": "jackknife"}),
    ("sc", ONE, {}),
    ("factor", LONG, {"inference": "prediction", "factors": 1}),
    ("factor", LONG, {"inference": "end_of_sample", "factors": 1}),
    ("gmmsc", LONGER, {"inference": "subsampling", "selection": "none", "instruments": [1, 2]}),
]


@cache
def people(starts=(7, 7), donors=9):
    data = simulate(starts=starts, donors=donors, size=8).assign(g=lambda d: d["unit"] % 2)
    return data.assign(y=data["y"] + data["g"] * data["treat"])


@cache
def split(name, starts=(7, 7), donors=9):
    return run(name, people(starts, donors), by="g")


def run(name, data, **options):
    function, quick = ESTIMATORS[name]
    quick = {"reps": 39} | quick if name in ("sc", "sdid", "gmmsc", "factor", "ascm") else quick
    return function(FORMULA, data, cluster="state", **quick | options)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_subgroups_event_study_is_that_of_its_own_rows(name):
    fit, alone = split(name), run(name, people().query("g == 1"))
    ours = fit.event_study(subgroup=1)
    columns = ["Estimate"] if name == "drsc" else list(ours)  # its strata share one set of draws
    pd.testing.assert_frame_equal(ours[columns], alone.event_study()[columns])
    assert ours.etable("df").loc["Observations"].item() == f"{alone.nobs:,}"

    difference, other = fit.contrast(1, 0, event_study=True), fit.event_study(subgroup=0)
    column, opposite = ("Lower bound", "Upper bound") if name == "spt" else ("Estimate",) * 2
    np.testing.assert_allclose(difference[column], ours[column] - other[opposite], atol=1e-12)
    assert difference["Pr(>|t|)"].notna().equals(ours["Pr(>|t|)"].notna())
    reverse = fit.contrast(0, 1, event_study=True)
    np.testing.assert_allclose(reverse[ENDS], -difference[ENDS[::-1]])


@pytest.mark.parametrize("method, design, options", TWINS)
def test_shared_shocks_cancel_at_every_event_time(method, design, options):
    fit = getattr(sd, method)(FORMULA, twins(**design), cluster="state", by="g", **options)
    ours, own = fit.contrast(1, 0, event_study=True).loc[0:], fit.event_study(subgroup=0).loc[0:]
    np.testing.assert_allclose(ours["Estimate"], 2, atol=0.05)
    ratio = np.diff(ours[ENDS]) / np.diff(own[ENDS])
    assert ((ratio > 0) & (ratio < 0.1)).all()


@pytest.mark.parametrize("name", ["csdid", "imputation", "twfe"])
def test_the_errors_are_those_of_the_differenced_outcome(name):
    starts = (5,) * 3 + (7,) * 6
    means = people(starts).groupby(["state", "time", "treat", "g"])["y"].mean().unstack()
    differences = (means[1] - means[0]).rename("y").reset_index()
    theirs = getattr(sd, name)("y ~ treat | state + time", differences).event_study()
    fit = pickle.loads(pickle.dumps(split(name, starts)))
    ours = fit.contrast(1, 0, event_study=True)
    # The regressions' small-sample factors count different numbers of rows.
    np.testing.assert_allclose(
        ours.iloc[:, :2], theirs.iloc[:, :2], rtol=0.07 if name == "twfe" else 1e-7, atol=1e-12
    )
    # Nine clusters are treated at event time 0, and three at 3.
    critical = (ours["97.5%"] - ours["Estimate"]) / ours["Std. Error"]
    np.testing.assert_allclose(critical[[0, 3]], [2.306004, 4.302653], rtol=1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_twfes_difference_is_pyfixests_interaction():
    import pyfixest as pf

    starts = (7,) * 9
    data = people(starts).copy()
    times = [time for time in range(-6, 2) if time != -1]
    for k, time in enumerate(times):
        data[f"e{k}"] = 1.0 * (data["time"] - data["first"] == time)
        data[f"x{k}"] = data[f"e{k}"] * data["g"]
    terms = " + ".join(f"e{k} + x{k}" for k in range(len(times)))
    plain = pf.ssc(k_adj=False, G_adj=False)
    theirs = pf.feols(f"y ~ {terms} | unit + time^g", data, {"CRV1": "state"}, ssc=plain).tidy()
    theirs = theirs.filter(like="x", axis=0)
    ours = split("twfe", starts).contrast(1, 0, event_study=True).loc[times]
    np.testing.assert_allclose(ours["Estimate"], theirs["Estimate"], atol=1e-8)
    # A subgroup has 18 clusters, 576 rows, 7 dummies and 8 periods.
    factor = np.sqrt(18 / 17 * 575 / (576 - 7 - 8))
    np.testing.assert_allclose(ours["Std. Error"], factor * theirs["Std. Error"], rtol=1e-6)


def test_unpaired_errors_are_joined_at_half_the_level():
    fit = split("spt")
    ours = fit.contrast(1, 0, event_study=True)
    first, second = (
        run("spt", people().query(f"g == {g}"), alpha=0.025).event_study().loc[0:].iloc[:, 4:6]
        for g in (1, 0)
    )
    np.testing.assert_allclose(ours.loc[0:, ENDS], first.to_numpy() - second.to_numpy()[:, ::-1])
    table = ours.etable("df")
    assert table.loc["Inference"].item() == "Bonferroni"
    assert "97.5% intervals" in " ".join(table.attrs["notes"])


def test_a_contrast_is_a_frame_that_tables_take_with_its_flags():
    fit = split("csdid")
    contrast = fit.contrast(1, 0)
    assert isinstance(contrast, pd.DataFrame) and list(contrast) == list(fit.tidy())
    assert type(contrast.round(2)) is pd.DataFrame and "tabular" in contrast.to_latex()
    table = sd.etable([fit, pickle.loads(pickle.dumps(contrast))], "df")
    assert table.loc["(g=1) - (g=0)"].tolist() == ["", f"{contrast['Estimate'].item():.3f}†"]
    assert "2 treated clusters" in " ".join(contrast.etable("df").attrs["notes"])
    ticks = sd.coefplot([fit, contrast]).axes[0].get_xticklabels()
    assert ticks[-1].get_text().split() == ["(g=1)", "-", "(g=0)"]

    contrast["Estimate"] = 7.0
    assert contrast.etable("df").iloc[0, 0].startswith("7.0")


def test_a_doubt_about_one_subgroup_names_it_and_takes_the_contrasts_stars():
    data = simulate("aggregate", (6,) * 32, 60)
    data["g"] = (data["unit"] < 2) | (data["unit"] >= 62)
    data["y"] += 5 * data["g"] * data["treat"]
    fit = sd.csdid(FORMULA, data, by="g")
    for events in (False, True):
        table = str(fit.contrast(True, False, event_study=events).etable("text"))
        assert "for g=True, with 2 treated clusters" in table
        assert "*" not in table.partition("Standard errors")[0]
    assert "†" not in fit.event_study(subgroup=False).etable("text")


def test_event_studies_are_plotted_and_are_no_overall_effects():
    fit = split("csdid")
    frames = [fit.event_study(subgroup=0), fit.contrast(1, 0, event_study=True)]
    legend = sd.iplot([fit, *frames]).axes[0].get_legend().get_texts()
    assert {"CSDID", "CSDID (g=0)", "CSDID (g=1) - (g=0)"} <= {text.get_text() for text in legend}
    assert sd.etable([fit, *frames], "df", event_study=True).shape[1] == 3
    for wrong, advice in (
        (lambda: sd.etable([fit, *frames]), "event_study=True"),
        (lambda: sd.coefplot(frames), "Use iplot"),
        (lambda: sd.iplot(fit.contrast(1, 0)), "event_study=True"),
        (lambda: fit.event_study(subgroup=2), "no subgroup 2"),
    ):
        with pytest.raises(sd.SynthdidError, match=advice):
            wrong()
    bands = fit.event_study(simultaneous=True, subgroup=0)
    assert (bands["97.5%"] >= frames[0]["97.5%"]).loc[0:].all()


def test_a_comparison_stacks_frames_that_tables_take():
    both = sd.Comparison({name: split(name) for name in ("csdid", "sdid", "spt")})
    cells = both.contrast(1, 0).etable("df", digits=3).iloc[0]
    for cell, fit in zip(cells, both.values(), strict=True):
        assert cell == fit.contrast(1, 0).etable("df", digits=3).iloc[0, 0]
    for frame in (both.contrast(1, 0, event_study=True), both.event_study(subgroup=1)):
        assert frame.index.names == ["method", "event_time"]
        assert frame.etable("df").shape[1] == 3 and frame.iplot().axes


def test_event_times_of_other_periods_are_not_contrasted():
    data = people(starts=(5, 5))
    fit = sd.csdid(FORMULA, data.query("g == 0 or time != 6"), cluster="state", by="g")
    with pytest.raises(sd.SynthdidError, match="Only one of the subgroups has rows in time 6"):
        fit.contrast(1, 0, event_study=True)
    later = sd.csdid(FORMULA, data.query("g == 0 or time != 1"), cluster="state", by="g")
    assert 0 in later.contrast(1, 0, event_study=True).index
