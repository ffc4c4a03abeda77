"""Notes are data: doubts reach tables and figures, advice does not, and a warning comes once."""

import ast
import copy
import pickle
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ESTIMATORS, FORMULA, simulate

import synthdid_py as sd

DATA = simulate(starts=(7,), donors=8).assign(g=lambda d: d["unit"] % 2)


def figure_text(figure):
    text = " ".join(each.get_text() for each in figure.findobj(plt.Text))
    plt.close(figure)
    return " ".join(text.split())


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_note_has_a_code_and_only_its_sentence_reaches_the_table(name):
    function, options = ESTIMATORS[name]
    fit = function(FORMULA, DATA.iloc[1:], cluster="state", **options)
    assert fit.notes and all(isinstance(note, sd.Note) and note.code for note in fit.notes)
    shown = " ".join(sd.etable(fit, "df", event_study=True).attrs["notes"])
    for note in fit.notes:
        assert (note.sentence in shown) == note.in_tables >= note.casts_doubt
        assert not note.advice or note.advice not in shown


@pytest.mark.parametrize("name", ["twfe", "csdid"])
def test_one_treated_cluster_is_flagged_in_every_table_and_figure(name):
    both = sd.compare(FORMULA, DATA, cluster="state", methods=[name, "sdid"])
    fit, caveat = both[name], "with 1 treated cluster, the standard errors are unreliable."
    for table in (fit.to_latex(), both.to_latex(event_study=True), sd.etable(fit, "html")):
        assert caveat in table and "placebo'" not in table
    for draw in (fit.plot, fit.iplot, fit.coefplot, both.plot, both.iplot, both.coefplot):
        text = figure_text(draw())
        assert f"{fit.method}: {caveat}" in text and "placebo'" not in text


def test_a_doubt_about_some_cohorts_leaves_the_overall_effect_unmarked():
    fit = sd.csdid(FORMULA, simulate("aggregate", (5,) + (7,) * 20))
    assert "†" not in sd.etable(fit) and "event times 2, 3" in sd.etable(fit, event_study=True)


def test_a_subgroups_doubt_reaches_the_table_under_its_name():
    data = simulate("aggregate", (7,) * 21).assign(g=lambda d: d["unit"] % 7 == 0)
    assert "†" not in sd.etable(sd.csdid(FORMULA, data))
    fit = sd.csdid(FORMULA, data, by="g")
    assert "for g=True, with 3 treated clusters" in sd.etable(fit)
    assert "g=True" not in sd.etable(fit, event_study=True) + figure_text(fit.plot())


def test_no_sentence_for_a_table_names_a_python_option():
    sentences = []
    for path in Path(sd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            named = isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "sentence"
            if named or (isinstance(node, ast.keyword) and node.arg == "sentence"):
                parts = node.value.values if isinstance(node.value, ast.JoinedStr) else [node.value]
                sentences += [part.value for part in parts if isinstance(part, ast.Constant)]
    assert len(sentences) > 30 and not [s for s in sentences if re.search(r"\w=|\w\(\)", s)]


@pytest.mark.parametrize("by", [None, "g"])
def test_a_warning_is_raised_once_in_a_call_and_again_in_the_next(by):
    data = DATA.assign(y=DATA["y"].mask(np.arange(len(DATA)) == 100))
    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            both = sd.compare(FORMULA, data, cluster="state", by=by, unbalanced="drop")
        ours = [each for each in caught if each.category is sd.SynthdidWarning]
        assert [str(each.message)[:14] for each in ours] == ["Dropped 1 row ", "Dropped 7 rows"]
        assert {each.filename for each in ours} == {__file__}
    assert all(fit.notes[0].severity == "warning" for fit in both.values())


def test_a_note_is_a_string_that_survives_copying():
    note = sd.twfe(FORMULA, DATA, cluster="state").notes[0]
    assert note == f"{note.finding} {note.advice}" and note.severity == "doubt"
    for twin in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert twin == note and vars(twin) == vars(note)


def test_a_refusal_reaches_the_table_without_its_advice():
    both = sd.compare(FORMULA, simulate("aggregate", (4, 4, 7, 7), 0), methods=["twfe", "csdid"])
    assert "no never-treated donors" in both.to_latex() and "not\\_yet" not in both.to_latex()
    assert "control_group='not_yet'" in str(both.summary(full=True))


def test_a_conformal_interval_without_its_own_estimate_is_flagged():
    from frozen import CALLS

    fit = CALLS["sc-auto-few-donors"]()
    lower, upper = fit.confint().iloc[0]
    assert not lower <= fit.coef().iloc[0] <= upper
    assert "rejects the estimate itself" in sd.etable(fit)
