"""The demo, the cost of importing, and the layers."""

import ast
import os
import shutil
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from printing import compile_file

import synthdid_py as sd
from synthdid_py.__main__ import main
from synthdid_py.cli import demo


@pytest.mark.slow
def test_the_demo_prints_its_methods_and_writes_its_files(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    fit = sd.spt(demo.FORMULA, sd.datasets.texas_prisons(), cluster="state", min_share=0.1)
    assert "TWFE" in printed and "tiny donor" in printed and "prediction" in printed
    for figure in ("by_share.png", "event_study.png", "frontier.png"):
        assert (tmp_path / figure).read_bytes().startswith(b"\x89PNG")
    reported = "$[{:.3f}, {:.3f}]$".format(*fit.effect_range().iloc[0])
    assert reported in (tmp_path / "table.tex").read_text()
    page = (tmp_path / "appendix.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/svg') == page.count("src=") == 7 and "href=" not in page
    assert f"excludes zero from a share of {fit.breakdown_share():.2g} on" in page
    if shutil.which("pdflatex"):
        compile_file(tmp_path / "appendix.tex")


def test_importing_loads_no_heavy_library():
    code = "import sys, synthdid_py; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = "formulaic highspy joblib linearmodels matplotlib narwhals numba pyfixest scipy sklearn"
    assert "pandas" in loaded.stdout and not set(loaded.stdout.split()) & set(heavy.split())


def test_the_base_layers_import_no_other():
    shared = ("arguments", "arrays", "errors", "notes", "options", "writing")
    for layer in ("data", "solvers", "report"):
        for path in (Path(sd.__file__).parent / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("synthdid_py"):
                    assert node.module.split(".")[1] in (layer, *shared), path


def import_graph():
    """Return the package's modules that each of them imports, at its top or anywhere else."""
    root = Path(sd.__file__).parent
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts): path
        for path in root.rglob("*.py")
    }
    graph = {name.removesuffix(".__init__"): set() for name in paths}
    for name, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = "." * node.level + (node.module or "")
                source = resolve_name(source, name.rpartition(".")[0])
                targets = {f"{source}.{alias.name}" for alias in node.names}
                targets.discard("synthdid_py.__version__")
                imported |= {target if target in graph else source for target in targets}
        graph[name.removesuffix(".__init__")] = imported & graph.keys()
    return graph


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph()
    assert "synthdid_py.design.storage" in graph["synthdid_py.design.plan"]
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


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


def test_one_place_builds_a_result():
    builders = []
    for path in Path(sd.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and ast.unparse(node.func).lower().endswith("result"):
                builders.append(path.name)
    assert set(builders) == {"assemble.py"}
