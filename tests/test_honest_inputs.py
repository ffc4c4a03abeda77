"""honest's weights on event times, and its coefficients with a covariance."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.cli.main import main

DATA = simulate("aggregate", starts=(5,) * 30, donors=40, periods=7)
B = pd.Series({-3: 0.1, -2: -0.1, 0: 1.0, 1: 2.0})
V = 0.01 * (np.eye(4) + 1)


@cache
def fitted():
    return sd.csdid(FORMULA, DATA)


@pytest.mark.parametrize("weights", [{0: 0.9, 2: 0.1}, {2: 1, 0: -1}, {1: 3}])
def test_without_a_violation_weights_give_the_usual_interval_of_their_sum(weights):
    w = pd.Series(weights, dtype=float)
    estimate = w @ fitted().event_study()["Estimate"][w.index]
    se = np.sqrt(w @ fitted().vcov().loc[w.index, w.index] @ w)
    for given in (weights, w):
        row = sd.honest(fitted(), m=0, event_time=given).tidy().iloc[0, :4]
        expected = [estimate, estimate, *stats.norm.interval(0.95, estimate, se)]
        np.testing.assert_allclose(row, expected, atol=1e-6)


def test_tables_and_figures_say_what_is_weighted():
    targets = {0: 0.9, 2: 0.1}, {0: -1, 2: 1}, {1: 1, 2: 0}, {1: 3}
    sets = [sd.honest(fitted(), m=1, event_time=weights) for weights in targets]
    table = sd.etable(sets, "df")
    assert list(table.index[:8:2]) == [
        "treat (weighted mean of event times 0, 2)",
        "treat (weighted sum of event times 0, 2)",
        "treat (event time 1)",
        "treat (weighted sum of event time 1)",
    ]
    words = "weights -1, 1 on event times 0, 2"
    assert words in " ".join(table.attrs["notes"]) and words in " ".join(repr(sets[1]).split())
    assert words in " ".join(sets[1].plot().axes[0].texts[0].lines)
    with pytest.raises(sd.SynthdidError, match="has no row"):
        sets[3].plot(beside=fitted())


def test_the_fits_window_is_not_said_to_be_averaged_for_another_target():
    fit = sd.csdid(FORMULA, DATA, window=(-3, 1))
    for event_time in (0, "average"):
        rows = sd.etable(sd.honest(fit, m=1, event_time=event_time), "df").index
        assert ("Event times averaged" in rows) == (event_time == "average")


def test_a_column_of_event_times_is_read_as_a_list_with_a_warning():
    with pytest.warns(sd.SynthdidWarning, match="read as event times"):
        sets = sd.honest(fitted(), m=1, event_time=pd.Series([1, 2], index=[0, 3]))
    pd.testing.assert_frame_equal(sets.tidy(), sd.honest(fitted(), m=1, event_time=[1, 2]).tidy())


@pytest.mark.parametrize("words", [["0=.9", "2=0.1"], ["{0: 0.9, 2: 0.1}"]])
def test_weights_on_the_command_line(words, tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "data.csv")
    start = ["honest", FORMULA, str(path), "--restriction", "relative_smoothness", "--m", "1"]
    assert main([*start, "--event-time", *words, "--print", "json"]) == 0
    expected = sd.honest(fitted(), "relative_smoothness", 1, {0: 0.9, 2: 0.1}).confint()
    printed = json.loads(capsys.readouterr().out)["estimates"][0]
    assert printed["conf_low"] == pytest.approx(expected.iloc[0, 0])
    for wrong in (["0", "0", "1"], ["first=1"]):
        assert main([*start, "--event-time", *wrong]) != 0


def test_coefficients_give_the_sets_of_their_fit():
    b, v = fitted().event_study()["Estimate"], fitted().vcov()
    full = v.reindex(b.index, columns=b.index, fill_value=0.0)
    as_text = v.rename(columns=str).assign(x=1.0).iloc[::-1]
    expected = sd.honest(fitted(), m=1, event_time="average").tidy()
    for coefficients, vcov in [
        (b, v),
        (b, v.to_numpy()),
        (b, full.to_numpy().tolist()),
        (b.drop(-1), full),
        (b.mask(b == 0), as_text),
        (b.drop(-1).iloc[::-1], v.to_numpy()[::-1, ::-1]),
    ]:
        sets = sd.honest(coefficients, m=1, event_time="average", vcov=vcov)
        np.testing.assert_allclose(sets.tidy(), expected, atol=1e-9)
    assert "Breakdown" in repr(sets) and r"\toprule" in sets.to_latex()
    assert sets.plot().axes[0].has_data() and sd.iplot(sets).axes[0].has_data()


def test_the_base_of_coefficients_need_not_be_minus_one():
    expected = sd.honest(B, m=1, vcov=V).tidy()
    for shift in (-1, 1):
        sets = sd.honest(B.set_axis(B.index + shift), m=1, event_time=shift, vcov=V)
        pd.testing.assert_frame_equal(sets.tidy(), expected)
        assert f"base period is event time {shift - 1}" in repr(sets)


@pytest.mark.parametrize(
    "coefficients, vcov, words",
    [
        (B, None, "Pass vcov="),
        (B.set_axis([-2, -1, 0, 1]), V, "no base period"),
        (B.set_axis([-4, -2, 0, 1]), V, r"could be event time -3, -1.*loc\[-1\] = 0"),
        (B.reset_index(drop=True), V, "no leads"),
        (B.set_axis(["a", -2, 0, 1]), V, "whole event times, and not a"),
        (B.set_axis([-2, -2, 0, 1]), V, "repeats event time -2"),
        (B.mask(B == 2), V, "event time 1 is not finite"),
        (B, np.eye(3), r"shape \(3, 3\)"),
        (B, np.diag(V), r"shape \(4,\)"),
        (B, pd.DataFrame(V), "no row labelled with event time -3, -2"),
        (B, np.tril(V), "not symmetric"),
        (B, 1e-12 * (2 - np.eye(4)), "not positive semidefinite"),
        (B, np.where(np.tri(4), V, np.nan), "missing"),
        (B, np.diag([1, 1, 0, 1]), "no positive variance for event time 0"),
        (B, np.full((4, 4), "a"), "only numbers"),
    ],
)
def test_refusals_of_coefficients(coefficients, vcov, words):
    with pytest.raises(sd.SynthdidError, match=words):
        sd.honest(coefficients, vcov=vcov)
