"""Fits of pyfixest and linearmodels in tables, figures and honest, against this package's own."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, noted, simulate

import synthdid_py as sd
from synthdid_py.report.fits import as_views

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore::UserWarning:pyfixest"),
]
TWO_FACTORS = pytest.mark.skipif(
    np.lib.NumpyVersion(np.__version__) < "2.1.0",
    reason="pyfixest itself cannot interact two factors on an older NumPy",
)


def with_columns(data):
    event = data["time"] - data["first"]
    return data.assign(
        event=event.fillna(-1).astype(int),
        coded=event.fillna(-99).astype(int),
        endless=event.fillna(np.inf),
        shifted=event.fillna(-1).astype(int) + 10,
        ever=1 * data["first"].notna(),
        is_ever=data["first"].notna(),
        cohort=data["first"].fillna(0).astype(int),
        year=data["time"] + 2000,
        from_zero=data["time"] - 1,
        biennial=2 * data["time"] + 2000,
        month=201906 + data["time"] + 88 * (data["time"] > 6),
        count=np.round(np.exp(data["y"] / 2) + 1),
    )


DATA = with_columns(simulate("aggregate", starts=(6,) * 20, donors=20, periods=9))
STAGGERED = with_columns(simulate("aggregate", starts=(5, 7) * 10, donors=20, periods=9))


def feols(terms, data=DATA, **options):
    import pyfixest as pf

    return pf.feols(f"y ~ {terms} | unit + time", data, vcov={"CRV1": "unit"}, **options)


def panel_ols(terms, data=DATA):
    from linearmodels import PanelOLS

    panel = data.set_index([data["unit"].rename("i"), data["time"].rename("t")])
    formula = f"y ~ 1 + {terms} + EntityEffects + TimeEffects"
    return PanelOLS.from_formula(formula, panel, drop_absorbed=True, check_rank=False).fit()


@cache
def ours():
    return sd.twfe(FORMULA, DATA)


def shown(fit):
    return as_views(fit)[0].events["Estimate"]


def notes(fits, **options):
    return " ".join(sd.etable(fits, "df", **options).attrs["notes"])


def footnote(figure):
    return " ".join(" ".join(getattr(text, "lines", [])) for text in figure.axes[0].texts)


@pytest.mark.parametrize(
    "terms, reference",
    [
        ("i(event, ref=-1)", ""),
        ("i(coded, ref=-1)", ""),
        ("i(endless, ref=-1.0)", ""),
        ("i(event, ever, ref=-1)", ""),
        ("C(event, contr.treatment(base=-1))", ""),
        ("i(time - 6, ever, ref=-1)", ""),
        ("i(from_zero, ever, ref=4)", "from_zero 4"),
        ("i(year, ever, ref=2005)", "year 2005"),
        pytest.param("i(year, is_ever, ref=2005, ref2=False)", "year 2005", marks=TWO_FACTORS),
        ("i(biennial, ever, ref=2010)", "biennial 2010"),
        ("i(month, ever, ref=201911)", "month 201911"),
        ("i(shifted, ref=9)", "shifted 9"),
    ],
)
def test_every_way_to_write_the_dummies_gives_one_event_study(terms, reference):
    fit, expected = feols(terms), ours().event_study()["Estimate"].drop(-1)
    assert list(shown(fit).index) == list(expected.index)
    np.testing.assert_allclose(shown(fit), expected, atol=1e-6)
    sets, own = (sd.honest(each, m=1, event_time=1) for each in (fit, ours()))
    np.testing.assert_allclose(sets.tidy(), own.tidy(), atol=1e-6)
    assert f"relative to {reference or 'event time -1'}" in notes(fit, event_study=True)
    assert ("is taken as" in notes(sets)) == bool(reference)


def test_an_assumed_adoption_date_is_said_in_figures_and_summaries():
    fit = feols("i(year, ever, ref=2005)")
    assert "year 2005, which is taken as event time -1" in footnote(sd.iplot([ours(), fit]))
    sets = sd.honest(fit, m=1)
    assert "2005 is taken as" in repr(sets) and "2005 is taken as" in footnote(sets.plot())


@pytest.mark.parametrize(
    "terms, base", [("i(event, ref=-3)", -3), ("i(event)", -5), ("i(event, ref=2)", 2)]
)
def test_any_reference_is_the_base_period(terms, base):
    fit, expected = feols(terms), ours().event_study()["Estimate"]
    np.testing.assert_allclose(shown(fit), (expected - expected[base]).drop(base), atol=1e-6)
    assert f"relative to event time {base}." in notes(fit, event_study=True)
    if base == -3:
        sets, own = sd.honest(fit), sd.honest(sd.twfe(FORMULA, DATA, anticipation=2))
        np.testing.assert_allclose(sets.tidy(), own.tidy(), atol=1e-6)
        assert "base period is event time -3" in notes(sets)
    else:
        with pytest.raises(sd.SynthdidError, match="base period"):
            sd.honest(fit)


@pytest.mark.parametrize("lean", [False, True])
def test_a_dropped_period_is_not_taken_for_the_base(lean):
    fit = feols("i(event, ref=-2)", DATA[DATA["time"] != 5], lean=lean)
    assert "relative to event time -2." in notes(fit, event_study=True)
    fit = feols("i(year, ever, ref=2005)", DATA[DATA["time"] != 2], lean=lean)
    assert list(shown(fit).index) == [-5, -3, -2, 0, 1, 2, 3]
    assert noted(sd.honest(fit, m=1), "Left out event time -5")


@pytest.mark.parametrize(
    "fit",
    [
        lambda data: feols("i(event, ref=-1, bin={-4: [-6, -5, -4], 3: [3, 4]})", data),
        lambda data: feols("i(event.clip(-4, 3), ref=-1)", data),
        lambda data: feols("i(clipped, ref=-1)", data),
        lambda data: panel_ols("C(clipped, Treatment(-1))", data),
    ],
)
def test_binned_ends_are_marked_and_are_no_steps(fit):
    fit = fit(STAGGERED.assign(clipped=STAGGERED["event"].clip(-4, 3)))
    table = sd.etable(fit, "df", event_study=True)
    assert [time for time in table.index if "†" in table.loc[[time]].iloc[0, 0]] == ["-4", "3"]
    sets, b = sd.honest(fit, m=1), shown(fit)
    largest = max(abs(b[-2]), abs(b[-2] - b[-3]))
    np.testing.assert_allclose(sets.tidy().iloc[0, :2], [b[0] - largest, b[0] + largest])
    with pytest.raises(sd.SynthdidError, match="only for 0, 1, 2"):
        sd.honest(fit, event_time=3)


def test_ends_that_are_not_binned_are_not_marked():
    one_treated = with_columns(simulate("aggregate", starts=(6,), periods=9))
    for data in (STAGGERED, one_treated, with_columns(simulate("micro", starts=(5, 7)))):
        assert not as_views(feols("i(event, ref=-1)", data))[0].flags


@pytest.mark.parametrize(
    "fit, words",
    [
        (lambda: feols("i(from_zero, ever, ref=0)"), "last year before adoption"),
        (lambda: feols("i(from_zero, ever)"), "last year before adoption"),
        pytest.param(lambda: feols("i(year, is_ever, ref=2005)"), "wrong sign", marks=TWO_FACTORS),
        pytest.param(
            lambda: feols("i(event, cohort, ref=-1, ref2=0)", STAGGERED),
            "several",
            marks=TWO_FACTORS,
        ),
        (lambda: panel_ols("ever:C(from_zero)"), "event-time dummies"),
    ],
)
@pytest.mark.filterwarnings("ignore:\\s*Variables have been fully absorbed")
def test_dummies_that_have_no_one_reading_are_refused(fit, words):
    fit = fit()
    for function in (sd.iplot, sd.honest):
        with pytest.raises(sd.SynthdidError, match=words):
            function(fit)
    assert len(sd.etable(fit, "df"))


def test_period_effects_and_covariates_are_no_event_study():
    import pyfixest as pf

    periods = pf.feols("y ~ treat + i(from_zero, ref=4) | unit", DATA)
    covariate = feols("treat + i(grade, ref=2)", DATA.assign(grade=DATA["x"].rank() // 1 % 5))
    for fit in (periods, covariate):
        with pytest.raises(sd.SynthdidError, match="event-time dummies"):
            sd.iplot(fit)


def test_bins_with_names_are_no_event_times():
    fit = feols("i(event, ref=-1, bin={'early': [-5, -4], 'late': [2, 3]})")
    assert list(shown(fit).index) == [-3, -2, 0, 1] and not as_views(fit)[0].flags
    fit = feols("i(event, ref='before', bin={'before': [-2, -1], 'late': [2, 3]})")
    assert "its omitted period" in notes(fit, event_study=True)


def test_a_collinear_dummy_is_a_second_base():
    fit = feols("i(event, ref=-1)", STAGGERED.dropna())
    assert "event times -1, 3, 4, which are all fixed at zero" in notes(fit, event_study=True)


def test_linearmodels_dummies():
    by_hand = pd.get_dummies(DATA["event"], prefix="e", dtype=float).drop(columns="e_-1")
    quoted = " + ".join(f"`{name}`" for name in by_hand)
    expected = ours().event_study()["Estimate"].drop(-1)
    for fit in (panel_ols("C(event, Treatment(-1))"), panel_ols(quoted, DATA.join(by_hand))):
        np.testing.assert_allclose(shown(fit), expected, atol=1e-8)
        assert "relative to event time -1." in notes(fit, event_study=True)
        se = fit.std_errors.iloc[5]  # of event time 0, after the intercept and four leads
        ends = sd.honest(fit, m=0).confint().iloc[0]
        np.testing.assert_allclose(ends, expected[0] + np.array([-1, 1]) * 1.959964 * se, atol=1e-6)
    assert "its omitted period" in notes(panel_ols("C(event)"), event_study=True)


def test_did2s():
    import pyfixest as pf

    fit = pf.did2s(STAGGERED, "y", "~ 0 | unit + time", "~ i(event, ref=-1)", "treat", "unit")
    expected = sd.imputation(FORMULA, STAGGERED).event_study()["Estimate"]
    np.testing.assert_allclose(shown(fit).loc[0:], expected.loc[0:], atol=1e-5)
    assert "relative to all untreated periods" in notes(fit, event_study=True)
    pooled = pf.event_study(STAGGERED, "y", "unit", "time", "cohort", estimator="did2s")
    for each in (fit, pooled):
        facts = sd.etable(each, "df").iloc[:, 0]
        assert list(facts[["Outcome", "Clusters", "Inference"]]) == ["y", "40", "clustered"]
    with pytest.raises(sd.SynthdidError, match="Use imputation"):
        sd.honest(fit)


def test_lpdid():
    import pyfixest as pf

    arguments = DATA, "y", "unit", "time", "cohort", None, -2, 1
    fit, pooled = (pf.lpdid(*arguments, att=att) for att in (False, True))
    expected = ours().event_study()["Estimate"]
    np.testing.assert_allclose(shown(fit), expected[[-2, 0, 1]], atol=1e-6)
    assert sd.iplot([fit, ours()]).axes[0].get_ylabel() == "Effect on y"
    assert sd.etable(pooled, "df").iloc[0, 0].startswith(f"{expected[[0, 1]].mean():.3f}")
    for each, words in ((fit, "lacks the covariance"), (pooled, "att=False")):
        with pytest.raises(sd.SynthdidError, match=words):
            sd.honest(each)


@TWO_FACTORS
def test_the_saturated_event_study_is_averaged_over_cohorts():
    import pyfixest as pf

    fit = pf.event_study(STAGGERED[9:], "y", "unit", "time", "cohort", estimator="saturated")
    np.testing.assert_allclose(as_views(fit)[0].events, fit.aggregate().astype(float), atol=1e-9)
    sets, own = (sd.honest(each, m=1) for each in (fit, sd.csdid(FORMULA, STAGGERED[9:])))
    np.testing.assert_allclose(sets.tidy().iloc[0, :2], own.tidy().iloc[0, :2], atol=1e-6)
    no_base = STAGGERED[STAGGERED["time"] != 4]
    with pytest.raises(sd.SynthdidError, match="collinear"):
        sd.iplot(pf.event_study(no_base, "y", "unit", "time", "cohort", estimator="saturated"))


def test_poisson_coefficients_are_said_to_be_in_log_points():
    import pyfixest as pf

    fit = pf.fepois("count ~ i(event, ref=-1) | unit + time", DATA, vcov={"CRV1": "unit"})
    sets = sd.honest(fit, m=1)
    assert "log points" in notes(fit) and "log points" in notes(sets) and "log points" in repr(sets)
    both = {"Levels": ours(), "Counts": fit}
    assert "Counts: effects are in log points" in notes(both, event_study=True)
    beside = sd.honest(ours(), m=1).plot(beside=fit)
    for figure in (sd.iplot(both), sd.coefplot(both), sets.plot(), beside):
        assert "log points" in footnote(figure)


def test_a_lead_does_not_stand_beside_the_average_effect():
    sets = sd.honest(ours(), m=1, event_time="average")
    assert sets.plot(beside=feols("treat")).axes[0].has_data()
    with pytest.raises(sd.SynthdidError, match="no overall effect"):
        sets.plot(beside=feols("i(event, ref=-1)"))


def test_multiple_estimations():
    several = feols("treat", DATA.assign(half=DATA["unit"] % 2), split="half")
    names = ["(1) TWFE", "(2) pyfixest, half = 0", "(3) pyfixest, half = 1"]
    assert list(sd.etable([ours(), several], "df").columns) == names
    assert sd.etable({"Halves": several}, "df").shape[1] == 2
    with pytest.raises(sd.SynthdidError, match=r"holds 2.*fetch_model"):
        sd.honest(several)


@pytest.mark.parametrize("terms", ["+ C(time) | unit", "| ever + time"])
def test_bins_are_found_without_unit_and_time_effects(terms):
    import pyfixest as pf

    data = DATA.assign(event=DATA["event"].clip(-3, 2))
    fit = pf.feols(f"y ~ i(event, ref=-1) {terms}", data, vcov={"CRV1": "unit"})
    with pytest.raises(sd.SynthdidError, match="only for 0, 1"):
        sd.honest(fit, m=0, event_time=2)


def test_honest_says_if_it_cannot_look_for_bins():
    fit = feols("i(event, ref=-1)", store_data=False)
    assert "not as bins" in str(sd.honest(fit, m=0).summary())


@pytest.mark.parametrize(
    "codes",
    [
        [201907, 201908, 201909, 201910, 201911, 201912, 202001, 202002, 202003],
        [20181, 20182, 20183, 20184, 20191, 20192, 20193, 20194, 20201],
        [int(f"{day:%Y%m%d}") for day in pd.date_range("2019-07-01", periods=9, freq="MS")],
        [int(f"{day:%Y%m%d}") for day in pd.date_range("2019-12-01", periods=9, freq="7D")],
    ],
)
def test_a_gap_in_coded_dates_shifts_no_event_time(codes):
    data = DATA.assign(code=np.array(codes)[DATA["time"] - 1]).query("time != 6")
    events = as_views(feols(f"i(code, ever, ref={codes[4]})", data))[0].events
    expected = ours().event_study()["Estimate"].drop([-1, 0], errors="ignore")
    pd.testing.assert_series_equal(events["Estimate"], expected, check_names=False)
