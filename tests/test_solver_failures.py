"""A damaged cache, or a solver that fails where no number needs it, must not cost the fit."""

import importlib.util
import os
import sys

import numpy as np
import pytest

from synthdid_py.errors import SolverError
from synthdid_py.solvers.compiling import cached_njit
from synthdid_py.solvers.linear import Polytope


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
