"""A limit on the controls, chosen blank periods and forced units, also on the command line."""

from itertools import count

import numpy as np
import pandas as pd
import pytest
from plain_design import FORMULA, brute_force, markets
from support import assert_same, noted

import synthdid_py as sd
from synthdid_py.cli.main import main
from synthdid_py.design import solve

DATA = markets(6, 16)
BEFORE = DATA[DATA["time"] <= 13]


@pytest.mark.parametrize(
    "options",
    [
        {"max_controls": 1},
        {"max_controls": 2, "max_treated": 2, "weights": "size"},
        {"max_controls": 2, "max_treated": 3, "penalty": (0.001, 0.02)},
        {"max_controls": 2, "include": [2], "exclude": [1], "min_weight": 0.2},
        {"max_controls": 2, "min_treated": 2, "cost": "cost", "budget": 13},
    ],
)
def test_max_controls_against_brute_force(options):
    plan = sd.design(FORMULA, BEFORE, blank_periods=3, **options)
    value, weights = brute_force(BEFORE, blank_periods=3, **options)
    assert (plan.objective, plan.gap, plan.status) == (pytest.approx(value, 1e-8), 0, "optimal")
    ours = plan.weights().to_numpy()
    mirrored = not ours[:, 0] @ weights[:, 0]
    np.testing.assert_allclose(ours, weights[:, ::-1] if mirrored else weights, atol=1e-6)
    assert np.count_nonzero(ours[:, 1]) <= options["max_controls"]


def test_a_limit_that_does_not_bind_changes_nothing():
    free, capped = (sd.design(FORMULA, BEFORE, max_controls=most) for most in (None, 5))
    assert capped.weights().equals(free.weights()) and "at most 5 controls" in repr(capped)


@pytest.mark.parametrize("error, ticks", [(KeyboardInterrupt, 0), (TimeoutError, 25)])
def test_a_search_cut_short_still_meets_max_controls(error, ticks, monkeypatch):
    options, calls = {"max_treated": 2, "max_controls": 2, "blank_periods": 3}, count()

    def tick(self):
        if next(calls) == ticks:
            raise error

    monkeypatch.setattr(solve._Solver, "tick", tick)
    with pytest.warns(sd.SynthdidWarning, match="not proven optimal"):
        plan = sd.design(FORMULA, BEFORE, **options)
    optimum = brute_force(BEFORE, **options)[0]
    assert plan.objective * (1 - plan.gap) - 1e-9 <= optimum <= plan.objective + 1e-9
    assert ((plan.weights() > 0).sum() <= 2).all() and not plan.weights().prod(axis=1).any()


def test_chosen_blank_periods_give_the_design_of_data_that_end_with_them():
    blank, formula = [2, 3, 7, 12], "y ~ y_treated | unit + time"
    order = [t for t in range(1, 14) if t not in blank] + blank + [14, 15, 16]
    moved = DATA.assign(time=DATA["time"].map(order.index) + 1)
    options = {"max_treated": 2, "inference": "permutation"}
    plan = sd.design(formula, BEFORE, blank_periods=blank, **options)
    last = sd.design(formula, moved[moved["time"] <= 13], blank_periods=4, **options)
    assert list(plan.paths().query("blank").index) == blank and "2, 3, 7, 12" in str(
        plan.summary(full=True)
    )
    pd.testing.assert_frame_equal(plan.frontier(), last.frontier())
    pd.testing.assert_frame_equal(plan.mde(3, reps=50), last.mde(3, reps=50))
    fit, expected = (p.estimate(d, bias_correction=True) for p, d in [(plan, DATA), (last, moved)])
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
    assert list(fit.event_study().index) == [-12, -11, -7, -2, 0, 1, 2]
    assert len(plan.plot().axes[0].patches) == 3 and fit.iplot().axes[0].has_data()


def test_naming_the_last_periods_is_the_same_as_counting_them():
    dated = DATA.assign(time=pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA["time"] - 1, "D"))
    named, counted = (
        sd.design(FORMULA, dated[DATA["time"] <= 13], blank_periods=blank).estimate(dated)
        for blank in (["2024-01-13", "2024-01-11", pd.Timestamp("2024-01-12")], 3)
    )
    assert_same(named, counted, tolerance=0)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"max_controls": 0}, "max_controls=0"),
        ({"max_controls": 2, "method": "unit_level"}, "needs method='base'.*penalty"),
        ({"blank_periods": [3, 99]}, "names 99.*from 1 to 13"),
        ({"blank_periods": range(1, 14)}, "names all 13"),
        ({"blank_periods": 2020}, "give a list"),
        ({"inference": "cyclic"}, "not known.*whitened"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sd.SynthdidError, match=message):
        sd.design(FORMULA, BEFORE, **options)


def test_a_forced_unit_with_almost_no_weight_gives_a_warning():
    data = BEFORE.assign(y=BEFORE["y"] + 500 * (BEFORE["unit"] == 4), size=BEFORE["unit"] != 4)
    options = {"include": 4, "weights": "size"}
    data["size"] += 1e-3
    with pytest.warns(sd.SynthdidWarning, match="forces unit 4 .* 0.01.*Raise min_weight"):
        plan = sd.design(FORMULA, data, **options)
    assert plan.weights()["treated"][4] == pytest.approx(0.01)
    assert noted(sd.design(FORMULA, data, min_weight=0.2, **options), "4: held at min_weight=0.2")


@pytest.mark.parametrize(
    "words, blank", [(["2"], [12, 13]), (["2", "5,9"], [2, 5, 9]), (["[2]"], [2])]
)
def test_the_command_line_takes_a_count_or_labels(words, blank, tmp_path):
    BEFORE.assign(unit=BEFORE["unit"].astype(float)).to_csv(tmp_path / "data.csv", index=False)
    flags = ["--max-controls", "1", "--inference", "permutation", "--blank-periods", *words]
    files = [str(tmp_path / "data.csv"), "--out", str(tmp_path / "plan.json")]
    assert main(["design", FORMULA, *files, *flags]) == 0
    plan = sd.load(tmp_path / "plan.json")
    assert list(plan.paths().query("blank").index) == blank
    assert np.count_nonzero(plan.weights()["control"]) == 1
    assert plan.estimate(DATA).inference == "permutation"


def test_the_power_command_states_its_draws(tmp_path, capsys):
    sd.design(FORMULA, BEFORE).save(tmp_path / "plan.json")
    assert main(["power", str(tmp_path / "plan.json"), "--effects", "0.1", "--reps", "70"]) == 0
    assert "whitened permutation test in 70 simulated experiments" in capsys.readouterr().out
