"""Saved plans: every label type, files of earlier releases, and files that cannot be used."""

import json
import os
import uuid
from datetime import date, timedelta, timezone
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from plain_design import FORMULA, markets
from support import assert_same, simulate

import synthdid_py as sd
from synthdid_py.design import labels, storage

FIXTURES = Path(__file__).parent / "fixtures"
DATA = markets(6, 12)
LABELS = {
    "int32": pd.Index(range(12), "int32"),
    "large": pd.Index([2**60 + i for i in range(0, 12_000, 1000)]),
    "nullable": pd.Index(range(12), "Int64"),
    "float": pd.Index(np.arange(12) / 10),
    "float32": pd.Index(np.arange(12) / 10, "float32"),
    "digits": pd.Index([f"{i:02}" for i in range(12)]),
    "text": pd.Index([f"Zürich {i}" for i in range(12)]),
    "timestamp": pd.date_range("2024-01-01", periods=12, freq="W", unit="s"),
    "nanosecond": pd.date_range("2024-01-01 00:00:00.000000001", periods=12, unit="ns"),
    "zone": pd.date_range("2024-03-01", periods=12, freq="W", tz="Europe/Paris", unit="us"),
    "offset": pd.date_range("2024-03-01", periods=12, tz=timezone(timedelta(hours=5.5)), unit="us"),
    "date": pd.Index([date(2024, month, 1) for month in range(1, 13)]),
    "week": pd.period_range("2024-01-01", periods=12, freq="W-TUE"),
    "quarter": pd.period_range("2020Q1", periods=12, freq="Q-MAR"),
    "duration": pd.to_timedelta(range(12), "D").as_unit("s"),
    "decimal": pd.Index([Decimal(i) / 10 for i in range(12)]),
    "mixed": pd.Index([1, "1", 2.5, "a", np.inf, date(2024, 1, 1)]),
    "tuple": pd.Index([("a", i) for i in range(6)], tupleize_cols=False),
    "uuid": pd.Index([uuid.UUID(int=i) for i in range(6)]),
    "bytes": pd.Index([bytes([i]) for i in range(6)]),
}


@pytest.fixture
def saved(tmp_path):
    sd.design(FORMULA, DATA, max_treated=2).save(tmp_path / "plan.json")
    return tmp_path / "plan.json"


@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_types(kind, tmp_path):
    values = LABELS[kind]
    if kind == "mixed":  # data with both 1 and "1" are refused
        values = values.delete(0).insert(0, 7)
    data = DATA.assign(unit=values[DATA["unit"] - 1])
    if len(values) == 12:
        data["time"] = values[DATA["time"] - 1]
    plan = sd.design(FORMULA, data[DATA["time"] <= 10], max_treated=2, include=[values[1]])
    plan.save(tmp_path / "plan.json")
    copy = sd.load(tmp_path / "plan.json")
    pd.testing.assert_frame_equal(copy.weights(), plan.weights(), check_exact=True)
    pd.testing.assert_frame_equal(copy.paths(), plan.paths(), check_exact=True, check_freq=False)
    assert list(map(type, copy.treated)) == list(map(type, plan.treated))
    assert repr(copy) == repr(plan) and values[1] in copy.treated
    assert_same(copy.estimate(data), plan.estimate(data), tolerance=0)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 cannot read the zones of dateutil 4")
def test_a_time_zone_without_a_name_keeps_its_instants():
    weeks = pd.date_range("2024-03-01", periods=12, freq="W", tz="dateutil/Europe/Paris")
    assert list(weeks.get_indexer(labels.decode(labels.encode(weeks)))) == list(range(12))


def test_version_1_labels_are_still_read():
    entries = json.loads((FIXTURES / "labels_v1.json").read_text())
    for kind, entry in entries.items():
        read, expected = labels.decode(entry), LABELS[kind][: len(entry["values"])]
        assert (read.dtype, read.tolist()) == (expected.dtype, expected.tolist())
    assert len(entries) == 20


def test_a_version_1_plan_opens_whole(tmp_path):
    """The fixtures stand for users' files. Never write them again; add one for a new version."""
    plan = sd.load(FIXTURES / "plan_v1.json")
    content = json.loads((FIXTURES / "plan_v1.json").read_text())["plan"]
    assert (plan.treated, plan.status, plan.gap) == (
        ["s01", "s04", "s06", "s08", "s09"],
        "optimal",
        0,
    )
    assert plan.objective == content["solution"]["objective"] and plan.notes
    assert plan.clusters()["s02"] == "south" and plan.paths()["blank"].sum() == 6
    assert plan.paths().index[0] == pd.Timestamp("2024-01-07")

    again = plan.frontier().iloc[-1]  # needs every option and all the data
    assert (again["treated"], again["objective"]) == (plan.treated, pytest.approx(plan.objective))
    assert plan.power([0, 1], 3)["power"].tolist() == pytest.approx([0.05, 1], abs=0.01)
    data = pd.read_csv(FIXTURES / "plan_v1.csv", parse_dates=["week"])
    row = plan.estimate(data).tidy().iloc[0]
    np.testing.assert_allclose(
        row.dropna(), [4.44298374, 0.0142857143, 1.0783402, 7.88773312], rtol=1e-6
    )
    assert plan.estimate(data, bias_correction=True).coef().iloc[0] == pytest.approx(4.71370542)

    plan.save(tmp_path / "again.json")
    assert repr(sd.load(tmp_path / "again.json")) == repr(plan)


def test_a_version_1_plan_keeps_the_papers_test_when_it_is_saved_again(tmp_path):
    plan = sd.load(FIXTURES / "plan_v1.json")
    plan.save(tmp_path / "again.json")
    data = pd.read_csv(FIXTURES / "plan_v1.csv", parse_dates=["week"])
    again = sd.load(tmp_path / "again.json")
    assert again.estimate(data).inference == "permutation"
    assert_same(again.estimate(data), plan.estimate(data, statistic="absolute"), tolerance=0)
    assert again.estimate(data, inference="whitened").inference == "whitened permutation"


def test_version_2_holds_the_test_the_controls_and_the_blank_periods(tmp_path):
    options = {"max_treated": 2, "max_controls": 2, "blank_periods": [2, 3, 8, 10]}
    plan = sd.design(FORMULA, DATA[DATA["time"] <= 10], **options)
    plan.save(tmp_path / "plan.json")
    file, copy = json.loads((tmp_path / "plan.json").read_text()), sd.load(tmp_path / "plan.json")
    assert (file["version"], file["plan"]["data"]["blank"]) == (2, [1, 2, 7, 9])
    assert file["plan"]["options"].items() >= {"max_controls": 2, "inference": "whitened"}.items()
    assert repr(copy) == repr(plan) and copy.frontier().equals(plan.frontier())
    assert_same(copy.estimate(DATA), plan.estimate(DATA), tolerance=0)


def test_an_unproven_plan_stays_unproven(tmp_path):
    with pytest.warns(sd.SynthdidWarning):
        plan = sd.design(FORMULA, markets(60, 80), time_limit=0.01)
    plan.save(tmp_path / "plan.json")
    copy = sd.load(tmp_path / "plan.json")
    assert (copy.status, copy.gap, copy.notes) == ("time limit", plan.gap, plan.notes)


def test_loaded_notes_have_a_code_and_are_saved_as_they_were(tmp_path):
    plan = sd.load(FIXTURES / "plan_v1.json")
    assert {(note.code, note.severity) for note in plan.notes} == {("plan", "info")}
    plan.save(tmp_path / "again.json")
    files = (FIXTURES / "plan_v1.json", tmp_path / "again.json")
    then, now = (json.loads(file.read_text())["plan"]["notes"] for file in files)
    assert now == then


def test_another_layout_of_the_same_json_is_accepted(saved):
    expected = repr(sd.load(saved))
    text = json.dumps(json.loads(saved.read_text()), sort_keys=True, indent=4)
    saved.write_text(text.replace(".0,\n", ",\n"), encoding="utf-8-sig", newline="\r\n")
    assert repr(sd.load(saved)) == expected


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text[: len(text) // 2], "damaged: it is cut short"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"max_treated": 2', '"max_treated": 3'), "damaged.*checksum"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "version 3.*upgrade"),
        (lambda text: text.replace('"version": 2', '"version": "two"'), "no version"),
        (lambda text: "[1, 2]", "not a plan"),
        (lambda text: "store,week\n1,2", "not a plan"),
    ],
)
def test_damaged_newer_and_foreign_files(saved, change, message):
    saved.write_text(change(saved.read_text()))
    with pytest.raises(sd.SynthdidError, match=message):
        sd.load(saved)


def test_a_file_with_an_entry_missing(saved):
    file = json.loads(saved.read_text())
    del file["plan"]["solution"]["control"]
    saved.write_text(json.dumps(file | {"sha256": storage._checksum(file["plan"])}))
    with pytest.raises(sd.SynthdidError, match="damaged.*'control'"):
        sd.load(saved)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    old, plan = saved.read_bytes(), sd.design(FORMULA, DATA, max_treated=1)
    with pytest.raises(sd.SynthdidError, match="folder that exists"):
        plan.save(saved.parent / "nowhere" / "plan.json")
    odd = sd.design(FORMULA, DATA.assign(unit=DATA["unit"].map(lambda u: frozenset([u]))))
    with pytest.raises(sd.SynthdidError, match="'unit' are of type frozenset"):
        odd.save(saved)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        plan.save(saved)
    assert saved.read_bytes() == old and list(saved.parent.iterdir()) == [saved]


def test_a_plan_whose_covariate_is_now_refused_still_gives_its_estimate():
    saved = sd.load(FIXTURES / "plan_v1_bare_power.json")  # version 0.1 read its x^2 as x
    data = simulate(starts=(), donors=6, periods=12)
    plan = sd.design("y ~ x | unit + time", data[data["time"] <= 9], cluster="state", max_treated=2)
    assert_same(saved.estimate(data), plan.estimate(data, inference="permutation"))
