"""Spellings of time, and dates of adoption within a period."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ESTIMATORS, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.data.adoption import adopted, cohort_starts
from synthdid_py.data.periods import as_periods

ADOPTED = "y ~ adopted(first) | unit + time"
YEARS = pd.period_range("1996", periods=8, freq="Y")
QUARTERS = pd.period_range("1999Q2", periods=8, freq="Q")
MONTHS = pd.period_range("2020-01", periods=8, freq="M")
DAYS = pd.date_range("2020-04-01", periods=8)
WEEKS = pd.date_range("2020-03-02", periods=8, freq="7D")  # Mondays


def read(labels, dtype=None):
    notes = []
    column = pd.Series(list(labels)[::-1], dtype=dtype)
    return list(as_periods(column, "time", notes.append)[1]), " ".join(notes)


def start(periods, cohort, **never):
    """Return the position of the first treated period, and the notes."""
    notes, periods = [], as_periods(pd.Series(periods), "time")[1]
    cohorts = adopted(pd.Series(cohort if isinstance(cohort, list) else [cohort]), **never)
    return cohort_starts(cohorts, "adopted(first)", periods, notes.append)[0], " ".join(notes)


def recoded(data, labels, first=None):
    times = pd.Series(list(labels), index=range(1, 9))
    cohort = data["first"].map(times if first is None else {7: first})
    return data.assign(time=data["time"].map(times), first=cohort)


@cache
def plain(name):
    method, options = ESTIMATORS[name]
    return method(ADOPTED, simulate("aggregate"), **options)


@pytest.mark.parametrize(
    "labels, note",
    [
        *((YEARS.strftime(f), "1996 to 2003") for f in ("FY%y", "FY %y", "'%y", "%y", "yr%y")),
        (["97/98", "98/99", "99/00", "00/01"], "1997 to 2000"),
        (["SY98-99", "SY99-00", "SY00-01"], "1998 to 2000"),
        *(
            (QUARTERS.strftime(form), "1999 to 2001")
            for form in ("%yQ%q", "Q%q %y", "Q%q'%y", "Q%q%y", "%qQ%y", "FY%y Q%q", "%b-%y")
        ),
        (["31/12/99", "31/01/00", "29/02/00"], "1999 to 2000"),
        (["19Q4", "20Q1", "20Q2"], ""),
        (["FY08", "FY09", "FY10"], ""),
        (["2017-S1", "2017-S2", "2018-S1"], ""),
        (["2019T3", "2019T4", "2020T1"], ""),
        (["T2 2019", "T3 2019", "T1 2020"], ""),
        (["t99", "t100", "t101", "t102"], ""),
        (WEEKS.strftime("%b %d"), "days without a year"),
        (["Dec 21", "Dec 28", "Jan 04", "Jan 11"], "from Dec 21 to Jan 11"),
        (["27-Feb", "28-Feb", "1-Mar", "2-Mar"], "days without a year"),
        (["Nov 19", "Dec 19", "Jan 20", "Feb 20"], ""),
        (pd.period_range("2019-01", periods=24, freq="M").strftime("%b %y"), "months and years"),
    ],
)
def test_spellings_are_in_the_order_of_time_and_guesses_are_noted(labels, note):
    order, notes = read(labels)
    assert order == list(labels) and note in notes and bool(notes) == bool(note)
    assert np.ptp(np.diff(as_periods(pd.Series(labels), "time")[2])) == 0


@pytest.mark.parametrize(
    "labels",
    [
        [97, 98, 99, 0, 1],
        ["9911", "9912", "0001"],
        ["FY70", "FY10"],
        ["90", "01", "07", "14"],
        ["W51", "W52", "W01", "W02"],
        ["Mar 03", "Mar 17", "Apr 02"],
        ["Nov 15", "Dec 15", "Jan 15", "Feb 15"],
        list(pd.date_range("2020-07-06", periods=52, freq="7D").strftime("%b %d")),
    ],
)
def test_ambiguous_time_is_refused_and_the_way_out_works(labels):
    with pytest.raises(sd.SynthdidError, match="ordered Categorical"):
        read(labels)
    assert read(labels, pd.CategoricalDtype(labels, ordered=True))[0] == labels


def test_plain_numbers_keep_their_order():
    for numbers in ([0, 7, 14, 90], list(range(100)), [1, 2, 3, 6, 12]):
        assert read(numbers)[0] == numbers


def test_an_ordered_categorical_beats_a_guess_but_not_a_date():
    def ordered(categories):
        return read(categories, pd.CategoricalDtype(categories, ordered=True))

    for categories in (["FY02", "FY98", "FY00"], ["m7", "m12", "m3"]):
        order, notes = ordered(categories)
        assert order == categories and "follows its categories" in notes
    assert ordered(["t1", "t10", "t2"])[0] == ["t1", "t2", "t10"]  # sorted by default
    order, notes = ordered(["2011q1", "2010q4"])
    assert order == ["2010q4", "2011q1"] and "follows its labels" in notes
    with pytest.raises(sd.SynthdidError, match="start at FY00.*FY98"):
        ordered(["FY00", "FY01", "FY98", "FY99"])


@pytest.mark.parametrize(
    "periods",
    [
        MONTHS,
        *(MONTHS.strftime(f) for f in ("%Y-%m", "%b %Y", "%b-%y", "%Ym%m", "%m.%Y", "%m%Y")),
        MONTHS.strftime("%Y%m").astype(int),
        MONTHS.strftime("%Y%m01").astype(int),
        MONTHS.to_timestamp(),
        MONTHS.to_timestamp().date,
        MONTHS.to_timestamp().strftime("%d%b%Y"),
        MONTHS.to_timestamp().tz_localize("Asia/Tokyo"),
        MONTHS.to_timestamp(how="end"),
        MONTHS.to_timestamp(how="end").normalize(),
    ],
)
def test_the_month_of_adoption_is_treated(periods):
    day = pd.Timestamp("2020-04-05")
    for cohort in (day, day.date(), "2020-04-05", "5 April 2020", day.to_period("D"), 20200405):
        position, notes = start(periods, cohort)
        assert position == 3 and "unobserved" not in notes
        assert isinstance(periods, pd.PeriodIndex) or "was taken as" in notes
    edges = {"2019-12-31": 0, "2020-01-20": 0, "2020-08-31 18:00": 7, "2020-09-01": 9}
    for moment, position in (edges | {"2020-10-31": 10}).items():
        assert start(periods, pd.Timestamp(moment))[0] == position


@pytest.mark.parametrize(
    "periods, cohort, position",
    [
        *(
            (periods, "2000-02-10", 3)
            for periods in (
                *(QUARTERS.strftime(form) for form in ("%Yq%q", "%YT%q", "%yQ%q")),
                *(QUARTERS.strftime(form).astype(int) for form in ("%Y%q", "%Y0%q")),
                QUARTERS.to_timestamp(),
                QUARTERS.to_timestamp(how="end").normalize(),
            )
        ),
        *(
            (periods, cohort, 3)
            for periods in (YEARS, YEARS.year, YEARS.astype(str), YEARS.to_timestamp())
            for cohort in ("1999-07-04", "1999q3", pd.Period("1999-12"), 199907)
        ),
        (["2017-S1", "2017-S2", "2018-S1"], "2017-08-01", 1),
        (MONTHS.strftime("%Y-%m"), "2020q2", 3),
        (MONTHS.delete(3).to_timestamp(), "2020-04-05", 3),
        (WEEKS, "2020-03-18", 2),
        (WEEKS.to_period("W"), "2020-03-18", 2),
        (WEEKS.strftime("%G-W%V"), "2020-03-22", 2),
        (DAYS, "2020-04-03 14:30", 2),
        (DAYS + pd.Timedelta(hours=9), pd.Timestamp("2020-04-03 14:30"), 2),
        (DAYS.tz_localize("Asia/Tokyo"), pd.Timestamp("2020-04-02 20:00", tz="UTC"), 2),
        (DAYS.strftime("%Y-%m-%d"), pd.Timestamp("2020-04-03 23:00", tz="US/Eastern"), 2),
        (["12/04/2020", "13/04/2020", "14/04/2020"], "05/04/2020", 0),
        (YEARS.strftime("FY%y"), "FY95", 0),
        (YEARS.strftime("FY%y")[:4], "FY01", 6),
        (YEARS.strftime("%y"), 2, 6),
        (["97/98", "99/00", "00/01"], "98/99", 1),
        ([202010, 202011, 202012], 202101, 4),
    ],
)
def test_other_periods_hold_their_dates_too(periods, cohort, position):
    assert start(periods, cohort)[0] == position


def test_adoption_that_cannot_be_placed_for_sure():
    with pytest.warns(sd.SynthdidWarning, match="last day of its week"):
        assert start(WEEKS - pd.Timedelta(days=1), "2020-03-18")[0] == 3
    with pytest.warns(sd.SynthdidWarning, match="another century"):
        start(["01", "02", "03"], "99")
    assert "fiscal year" in start(pd.date_range("2001", periods=4, freq="YS-JUL"), "2002-09-05")[1]
    for periods in (["FY2019", "FY2020"], ["2020w14", "2020w15"], ["2019-20", "2020-21"], [1, 2]):
        with pytest.raises(sd.SynthdidError, match="cannot be compared"):
            start(periods, pd.Timestamp("2020-04-05"))
    with pytest.raises(sd.SynthdidError, match="could be 05 April 2020"):
        start(MONTHS, "05/04/2020")
    with pytest.raises(sd.SynthdidError, match="never=None"):
        start(["97", "99", "01", "03"], "00")
    assert start(YEARS.strftime("%y"), ["00", "0"], never=0)[0] == 4


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_reads_short_years_and_dates_within_a_month(name):
    method, options = ESTIMATORS[name]
    data = recoded(simulate("aggregate"), QUARTERS.strftime("%yQ%q"), pd.Timestamp("2000-11-05"))
    fit = method(ADOPTED, data, **options)
    assert_same(fit, plain(name))
    assert noted(fit, "1999 to 2001") and noted(fit, "calendar quarter", "2000-11-05", "00Q4")


@pytest.mark.parametrize(
    "labels, first",
    [
        *((YEARS.strftime(form), None) for form in ("%y", "FY%y", "'%y")),
        (WEEKS.strftime("%b %d"), None),
        (MONTHS.strftime("%Y-%m"), "2020-07-05"),
    ],
)
def test_csv_files_keep_the_order_of_time(tmp_path, labels, first):
    recoded(simulate("aggregate"), labels, first).to_csv(tmp_path / "panel.csv", index=False)
    assert_same(sd.csdid(ADOPTED, tmp_path / "panel.csv"), plain("csdid"))


def test_years_that_stata_encoded_by_the_alphabet(tmp_path):
    data = recoded(simulate("aggregate"), YEARS.strftime("FY%y"))
    data.astype({"time": "category"}).fillna({"first": ""}).to_stata(tmp_path / "panel.dta")
    assert_same(sd.csdid("y ~ treat | unit + time", tmp_path / "panel.dta"), plain("csdid"))


FORMS = {
    "Y": ["%Y", "FY%y", "'%y", "%y", "%Y-01-01"],
    "Q": ["%Yq%q", "%yQ%q", "Q%q %y", "%YT%q", "%Y%q", "%b %Y"],
    "M": ["%Y-%m", "%b-%y", "%Ym%m", "%Y%m", "%m.%Y", "%d%b%Y"],
    "W": ["%Y-%m-%d", "%b %d", "%d %B %Y"],
}
SMALL = simulate("aggregate", donors=3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    st.sampled_from([(freq, form) for freq in FORMS for form in FORMS[freq]]),
    st.integers(-12, 12),
    st.booleans(),
)
def test_results_do_not_depend_on_the_coding_of_time(coding, shift, categorical):
    freq, form = coding
    labels = pd.period_range(pd.Period("1999-12-31", freq) + shift, periods=8).strftime(form)
    data = recoded(SMALL, labels).iloc[::-1]
    data = data.astype({"time": "category"}) if categorical else data
    # The year 00 is no code for the never treated.
    fit = sd.csdid("y ~ adopted(first, never=None) | unit + time", data)
    y = SMALL["y"].to_numpy().reshape(5, 8)
    gaps = y[:2].mean(axis=0) - y[2:].mean(axis=0)
    np.testing.assert_allclose(fit.event_study()["Estimate"], gaps - gaps[5], atol=1e-12)
