"""The demo, the cost of importing, and the layers."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import synthdid_py as sd
from synthdid_py.__main__ import main


def test_the_demo_prints_both_methods_and_writes_its_files(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "[-0.247, 0.081]" in printed and "Two-way fixed effects" in printed
    for figure in ("event_study.png", "frontier.png"):
        assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")
    assert "$[-0.444, 0.587]$" in (tmp_path / "table.tex").read_text()


def test_importing_loads_no_heavy_library():
    code = "import sys, synthdid_py; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = "formulaic highspy joblib linearmodels matplotlib narwhals numba pyfixest scipy sklearn"
    assert "pandas" in loaded.stdout and not set(loaded.stdout.split()) & set(heavy.split())


def test_the_base_layers_import_no_other():
    shared = ("arrays", "errors", "notes", "options", "writing")
    for layer in ("data", "solvers", "report"):
        for path in (Path(sd.__file__).parent / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("synthdid_py"):
                    assert node.module.split(".")[1] in (layer, *shared), path


def test_code_is_compiled_without_a_cache_if_no_folder_is_writable(monkeypatch):
    from synthdid_py.solvers.compiling import cached_njit

    def double(x):
        return 2 * x

    def read_only(*_, **__):
        raise PermissionError("Read-only file system")

    assert cached_njit()(double).stats.cache_path is not None
    monkeypatch.setattr(os, "makedirs", read_only)
    compiled = cached_njit()(double)
    assert compiled(2) == 4 and compiled.stats.cache_path is None
    for path in Path(sd.__file__).parent.rglob("*.py"):
        assert path.name == "compiling.py" or "cache=True" not in path.read_text("utf-8"), path
