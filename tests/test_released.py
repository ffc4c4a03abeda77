"""Programs that were written against a release still run, and what it offered still exists.

`released/9d527b6/` holds the code blocks of release 0.1's README and manual, verbatim, in a file
per page and language. Never edit them. Every Python block runs, and every call of `synthdid`,
also those within the do-file, the R script and the Makefile. Left out is the code around those
calls: Stata, R and make themselves, and the README's `venv`, `pip` and `pytest`.
"""

import json
import re
import runpy
import shlex
import tempfile
from itertools import pairwise
from pathlib import Path

import interface
import pandas as pd
import pytest
from support import simulate

import synthdid_py as sd
from synthdid_py.cli.main import main

RELEASE = Path(__file__).parent / "released" / "9d527b6"
OFFERED = json.loads((RELEASE / "interface.json").read_text())
PAGES = sorted(path.stem for path in RELEASE.glob("*.py"))
WRITTEN = {
    "README": {"table1.tex"},
    "design": {"plan.json"},
    "index": {"table1.tex"},
    "tables-and-plots": {"table1.tex", "figure1.pdf", "events.html", "table1.docx"},
}

pytestmark = pytest.mark.filterwarnings("ignore::synthdid_py.SynthdidWarning")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def code(name):
    return (RELEASE / name).read_text(encoding="utf-8").replace("\\\n", "")


def assert_written(names):
    for name in names:
        assert Path(name).stat().st_size > 0, name


def run(arguments):
    """Run a command, which must succeed and write the files that it names."""
    try:
        status = main(arguments)
    except SystemExit as stop:  # after --help
        status = stop.code
    assert status == 0, arguments
    assert_written(name for flag, name in pairwise(arguments) if flag in ("--out", "--plot"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyfixest")  # a page calls it directly
@pytest.mark.parametrize("page", PAGES)
def test_the_python_of_a_page_runs(page):
    runpy.run_path(str(RELEASE / f"{page}.py"), run_name="__main__")
    assert_written(WRITTEN.get(page, ()))


def test_the_demo_of_the_readme_runs(monkeypatch):
    # That release had no appendix. It is slow, and test_package.py runs the demo with it.
    monkeypatch.setattr("synthdid_py.cli.demo.appendix_files", lambda *_: {})
    (line,) = re.findall(r"python -m synthdid_py (.*)", code("README.sh"))
    run(shlex.split(line))
    assert_written(["synthdid_demo/table.tex", "synthdid_demo/event_study.png"])


def test_the_shell_commands_run():
    simulate().to_stata("data.dta", write_index=False)
    simulate("aggregate", starts=(6, 6, 7, 7), donors=8).to_csv("data.csv", index=False)
    weeks = sd.datasets.simulate_experiment(units=10, periods=46)
    weeks = weeks.rename(columns={"y": "sales", "unit": "store", "time": "week"})
    weeks.to_csv("all_weeks.csv", index=False)
    weeks[weeks["week"] <= 40].to_csv("before.csv", index=False)
    lines = re.findall(r"^synthdid (.*)", code("command-line.sh"), re.MULTILINE)
    assert len(lines) == 6
    for line in lines:
        run(shlex.split(line))


@pytest.fixture
def _counties():
    data = simulate().rename(columns={"unit": "county", "time": "year"})
    data.to_stata("panel.dta", write_index=False)
    data.to_csv("panel.csv", index=False)


@pytest.mark.usefixtures("_counties")
def test_the_command_of_the_do_file_runs():
    (line,) = re.findall(r"shell synthdid (.*)", code("command-line.do"))
    run(shlex.split(line))
    (listed,) = re.findall(r"^list (.*)", code("command-line.do"), re.MULTILINE)
    assert pd.read_csv("spt.csv")[listed.split()].notna().all(axis=None)


@pytest.mark.usefixtures("_counties")
def test_the_command_of_the_r_script_runs():
    (call,) = re.findall(r'system2\("synthdid", c\(\n(.*)', code("command-line.R"))
    run(re.findall(r'"(.*?)"', call))
    fit = json.loads(Path("sdid.json").read_text(encoding="utf-8"))
    assert fit["estimates"] and isinstance(fit["notes"], list)


@pytest.mark.usefixtures("_counties")
def test_the_commands_of_the_makefile_run():
    text = code("command-line.mk")
    (formula,) = re.findall(r"FORMULA = (.*)", text)
    rules = re.findall(r"(\S+): (\S+)\n\tsynthdid (.*)", text.replace("$(FORMULA)", formula))
    assert len(rules) == 2
    for target, source, line in rules:
        run(shlex.split(line.replace("$@", target).replace("$<", source)))


def breaks(then, now):
    """List the changes of parameters that could break a call."""
    found = []
    for position, parameter in enumerate(then):
        # Keywords may move, and a required parameter may gain a default.
        places = now[position : position + 1] if "positional" in parameter else now
        if not {parameter, parameter.removesuffix(" required")} & set(places):
            found.append(f"lost or moved: {parameter}")
    return found + [f"new: {new}" for new in now if new.endswith(" required") and new not in then]


def test_every_name_and_parameter_still_exists():
    now = interface.names()
    then = {name: entry for name, entry in OFFERED.items() if name.startswith("sd.")}
    assert not then.keys() - now.keys()
    assert not {name: found for name in then if (found := breaks(then[name], now[name]))}


def test_every_command_and_flag_still_exists():
    now = interface.flags()
    then = {name: entry for name, entry in OFFERED.items() if not name.startswith("sd.")}
    assert not then.keys() - now.keys()
    assert not [(name, flag) for name in then for flag in then[name] if flag not in now[name]]


def test_a_break_of_parameters_is_found():
    def of(function):
        return breaks(
            interface.parameters(lambda a, b=0, *, c=0: 0), interface.parameters(function)
        )

    assert not of(lambda a=0, b=0, d=0, *, e=0, c=0: 0)
    assert of(lambda a, d=0, b=0, *, c=0: 0) and of(lambda a, *, b=0, c=0: 0)
    assert of(lambda a, b=0: 0) and of(lambda a, b=0, *, c: 0) and of(lambda a, b=0, *, c=0, d: 0)
