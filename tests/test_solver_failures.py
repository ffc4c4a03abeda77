"""A damaged cache, or a solver that fails where no number needs it, must not cost the fit."""

import importlib.util
import os
import sys

import numpy as np
import pytest
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.design.gaps import BlankGaps
from synthdid_py.errors import SolverError
from synthdid_py.inference.conformal import Conformal
from synthdid_py.solvers.compiling import cached_njit


@pytest.fixture
def double(tmp_path, monkeypatch):
    """A function whose compiled code is cached below `tmp_path`."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    source = tmp_path / "doubling.py"
    source.write_text("def double(x):\n    return 2 * x\n")
    spec = importlib.util.spec_from_file_location("doubling", source)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    monkeypatch.setitem(sys.modules, "doubling", module)
    return module.double


DAMAGE = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "zeros within": lambda content: content[:200] + bytes(200) + content[400:],
}


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_compiled_again_and_replaced(double, tmp_path, ending, damage):
    cached_njit()(double)(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    second, third = cached_njit()(double), cached_njit()(double)
    assert second(2) == 4 and not second.stats.cache_hits
    assert third(3) == 6 and third.stats.cache_hits


def test_a_cache_that_cannot_be_written_is_done_without(double, monkeypatch):
    def disk_full(*_):
        raise OSError("No space left on device")

    compiled = cached_njit()(double)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", disk_full)
        assert compiled(2) == 4


def fail(*_, **__):
    raise SolverError("It did not converge.")


PANEL = simulate("aggregate", (7,), 6)


@pytest.mark.parametrize(
    "method, solver",
    [
        (sd.sc, "sc.model.is_unique"),
        (sd.ascm, "ascm.is_unique"),
        (sd.sdid, "sdid.model.is_unique"),
        (sd.spt, "spt.bounds.Admissible.is_unique"),
        (sd.spt, "spt.api.least_tolerance"),
    ],
)
def test_a_solver_that_fails_for_a_note_spares_the_fit(method, solver, monkeypatch):
    expected = method(FORMULA, PANEL)
    monkeypatch.setattr(f"synthdid_py.estimators.{solver}", fail)
    fit = method(FORMULA, PANEL)
    assert fit.tidy().equals(expected.tidy()) and "=nan" not in " ".join(fit.notes)
    assert "not_checked" in {note.code for note in fit.notes} - {n.code for n in expected.notes}


def test_a_failed_search_for_shocks_spares_the_fit(monkeypatch):
    monkeypatch.setattr("synthdid_py.estimators.drsc.shocks.trend_misfit", fail)
    fit = sd.drsc(FORMULA, simulate(donors=3, size=30), cluster="state", reps=59)
    assert np.isfinite(fit.confint()).all(axis=None)
    assert "could not be checked whether there are shocks" in " ".join(sd.etable(fit).split())


def test_a_failed_conformal_interval_of_one_period_spares_the_overall_one(monkeypatch):
    hull = Conformal.hull

    def only_overall(self, cells, *rest):
        return hull(self, cells, *rest) if cells.sum() > 1 else fail()

    options = {"inference": "conformal", "alpha": 0.25}
    expected = sd.sc(FORMULA, PANEL, **options)
    monkeypatch.setattr(Conformal, "hull", only_overall)
    fit = sd.sc(FORMULA, PANEL, **options)
    assert fit.tidy().equals(expected.tidy())
    assert {"not_checked", "constant_effect"} <= {note.code for note in fit.notes}


def test_a_failed_model_of_the_blank_gaps_spares_the_plan(monkeypatch):
    monkeypatch.setattr(BlankGaps, "of", fail)
    plan = sd.design("y ~ 1 | unit + time", PANEL, max_treated=2, blank_periods=3)
    assert plan.status == "optimal" and "not_checked" in {note.code for note in plan.notes}
