"""The codes, severities and advice of the notes on data and designs."""

import pickle

import pandas as pd
import pytest
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.data.build import read_rows
from synthdid_py.data.cells import unbalanced_note


def notes_of(data):
    return read_rows(FORMULA, data, None, None, [], True).panel.notes


def test_a_frame_with_notes_pickles_and_writes_to_parquet(tmp_path):
    (tmp_path / "gdp.csv").write_text("country;year;gdp\nNA;2020;1.234,5\nZA;2020;2,5\n")
    data = sd.read(tmp_path / "gdp.csv")
    for frame in (data, data.head(1), pickle.loads(pickle.dumps(data))):
        assert [note.code for note in frame.attrs["notes"]] == ["decimal_mark"]
    data.to_parquet(tmp_path / "gdp.parquet")
    assert pd.read_parquet(tmp_path / "gdp.parquet").attrs["notes"] == data.attrs["notes"]


def test_notes_that_come_back_as_plain_text_get_a_code():
    data = simulate()
    data.attrs["notes"] = ["Skipped 1 row."]
    (note,) = notes_of(data)
    assert (note, note.code, note.severity) == ("Skipped 1 row.", "from_file", "info")


def test_dropped_rows_warn_and_cast_no_doubt():
    data = simulate()
    with pytest.warns(sd.SynthdidWarning, match="Dropped 1 row"):
        (note,) = notes_of(data.assign(unit=data["unit"].mask(data.index == data.index[0])))
    assert (note.code, note.severity) == ("dropped_rows", "warning")


def test_an_option_is_named_in_the_advice_alone():
    note = unbalanced_note(2, 10)
    assert "unbalanced='drop'" in note.advice and "'drop'" not in note.finding
    assert not unbalanced_note(10, 10).advice


def test_blank_gaps_that_drift_cast_doubt():
    data = sd.datasets.simulate_experiment(6, 50)
    options = {"max_treated": 1, "blank_periods": 30, "inference": "permutation"}
    treated = data["unit"].isin(sd.design("y ~ 1 | unit + time", data, **options).treated)
    data["y"] += treated * (data["time"] - 20).clip(lower=0)
    notes = sd.design("y ~ 1 | unit + time", data, **options).notes
    assert [note.code for note in notes] == ["correlated_gaps", "biased_gaps"]
    for note in notes:
        assert note.severity == "doubt"
        assert note.sentence[0].islower() and note.sentence.endswith(".")
