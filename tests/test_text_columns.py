"""Text columns in a frame get the care that files get."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel
from synthdid_py.data.columns import as_labels, as_numbers
from synthdid_py.data.periods import as_periods

DATA = simulate(donors=3, size=2)


@pytest.mark.parametrize("storage", [object, "string", "category"])
@pytest.mark.parametrize(
    "text, expected",
    [
        (
            [" 1.5", "NA", ".", "", "+2", "1e3 ", "-inf"],
            [1.5, np.nan, np.nan, np.nan, 2, 1e3, -np.inf],
        ),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1,234", "0,500"], [1.234, 0.5]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234,5", "+2"], [1234, 1234.5, 2]),
        (["1.234", "1234.567"], [1.234, 1234.567]),
        (["1\xa0234", "\N{MINUS SIGN}5", "12,34,567"], [1234, -5, 1234567]),
    ],
)
def test_numbers(text, expected, storage):
    numbers = as_numbers(pd.Series(text, dtype=storage), "y", lambda _: None)
    np.testing.assert_array_equal(numbers, expected)


def test_numbers_among_text_are_taken_as_they_are():
    notes = []
    numbers = as_numbers(pd.Series([1.234, Decimal("2.125"), "0,5", "."]), "y", notes.append)
    np.testing.assert_array_equal(numbers, [1.234, 2.125, 0.5, np.nan])
    assert "a decimal comma and '.' as missing" in notes[0]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(-(10**8), 10**8), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([(",", "."), (".", ","), ("", ","), ("", "."), (" ", ",")]),
)
def test_a_number_is_right_or_refused(digits, places, marks):
    values = [Decimal(n).scaleb(-places) for n in digits]
    text = [f"{v:,f}".translate(str.maketrans(dict(zip(",.", marks, strict=True)))) for v in values]
    try:
        numbers = as_numbers(pd.Series(text), "y", lambda _: None)
    except sd.SynthdidError as error:
        assert "could be" in str(error) and places in (0, 3)
    else:
        assert list(numbers) == list(map(float, values))


@pytest.mark.parametrize("text", [["1,5", "2.5"], ["1,2,3"], ["12\xb9"], ["(5)"], ["1_0"], ["5%"]])
def test_other_text_is_shown(text):
    with pytest.raises(sd.SynthdidError, match="must be numeric, but holds"):
        as_numbers(pd.Series(text), "y", lambda _: None)


@pytest.mark.parametrize("term", ["log(`n 1`)", "I(`n 1` * 2)", "I(`n 1` > 20)", "I(`n 1` / w)"])
def test_arithmetic_on_digits_held_as_text(term):
    data = DATA.assign(**{"n 1": DATA.index + 1})
    formula = f"y ~ treat + {term} | unit + time"
    text = build_panel(formula, data.astype({"n 1": str}))
    np.testing.assert_array_equal(text.x, build_panel(formula, data).x)


def test_codes_stay_text_where_an_expression_treats_them_so():
    data = DATA.assign(code=DATA["unit"].map("{:03}".format), part=DATA["state"].astype(str))
    panel = build_panel("y ~ treat + I(code == '001') | I(part + code) + time", data)
    assert panel.x.sum() == 8 and panel.units[0] == "0000"


@pytest.mark.parametrize(
    "labels",
    [
        ["Ohio", "ohio"],
        ["Ohio", "Ohio "],
        ["Pa", "Pa."],
        ["New York", "NewYork"],
        ["é", "e\u0301"],
        [7, "7"],
    ],
)
def test_labels_that_look_alike_are_never_split(labels):
    with pytest.raises(sd.SynthdidError, match="differ only in case, spaces"):
        build_panel(FORMULA, DATA.assign(state=DATA["state"].map(dict(enumerate(labels)))), "state")


@pytest.mark.parametrize(
    "values, kept",
    [
        (["NA", "ZA", "", " "], ["NA", "ZA"]),
        (["01", "1", "NA", "."], ["01", "1"]),
        (["1 23", "12 3"], ["1 23", "12 3"]),
    ],
)
def test_what_counts_as_a_label(values, kept):
    codes, labels = as_labels(pd.Series(values), "unit")
    assert list(labels) == kept and list(codes) == [0, 1] + [-1] * (len(values) - 2)


@pytest.mark.parametrize(
    "labels",
    [
        ["2010-11", "2011-12", "2012-13"],
        ["FY1998/1999", "FY1999/2000", "FY2000/2001"],
        ["12.2019", "01.2020", "02.2020"],
        ["12312019", "01312020", "02292020"],
        ["Dec-68", "Jan-69", "Feb-69"],
        ["Aug 2020", "Sept. 2020", "October 2020"],
        ["Friday, May 1st, 2020", "Sat 2 May 2020", "2020-05-03"],
        ["1/29/2010 11:00 AM", "1/29/2010 12:00 PM", "1/29/2010 1:00 PM"],
        ["2020年9月", "2020年10月", "2020年11月"],
    ],
)
def test_more_spellings_of_time(labels):
    codes, periods, instants = as_periods(pd.Series([*labels[::-1], "NA"]), "t")
    assert list(codes) == [2, 1, 0, -1] and list(periods) == labels
    assert np.ptp(np.diff(instants)) == 0


def test_dates_that_a_spreadsheet_half_converted_are_refused():
    weeks = pd.Series([pd.Timestamp("2020-06-01"), "13/01/2020", "20/01/2020"])
    with pytest.raises(sd.SynthdidError, match="one spelling"):
        as_periods(weeks, "t")
