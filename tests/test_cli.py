"""The command line gives the library's numbers, in files that other programs can read."""

import csv
import inspect
import io
import json
import shlex
import subprocess
import sys
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, simulate

import synthdid_py as sd
from synthdid_py.cli.flags import dashed, flags_of, in_flags
from synthdid_py.cli.main import main
from synthdid_py.cli.records import to_csv, to_json
from synthdid_py.design import solve
from synthdid_py.estimators import registry

DATA = simulate("aggregate", starts=(7,))
SPT = ["spt", FORMULA, "data.csv", "--inference", "none"]
COMPARE = ["compare", FORMULA, "data.csv", "--methods"]


@pytest.fixture(autouse=True)
def _scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    DATA.to_csv("data.csv", index=False)

    def command(*arguments, status=0):
        assert main(arguments) == status, capsys.readouterr().err
        printed = capsys.readouterr()
        return printed.err if status else printed.out

    return command


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_gives_the_librarys_numbers(run, name):
    function, quick = ESTIMATORS[name]
    assert name in registry.ESTIMATORS
    data, words = simulate(), []
    data.to_parquet("data.parquet")
    options = {"cluster": "state", "alpha": 0.1, **quick}
    for key, value in options.items():
        words += (
            [dashed(key if value else f"no_{key}")]
            if isinstance(value, bool)
            else [dashed(key), *map(str, np.ravel(value))]
        )
    printed = run(name, FORMULA, "data.parquet", *words, "--out", "a.csv", "--out", "a.json")
    fit, table = function(FORMULA, data, **options), pd.read_csv("a.csv", index_col="term")
    assert printed == f"{fit.summary()}\n".replace("summary(full=True)", "--print full")
    assert table.columns[-1] == "caveats"
    numbers = table.iloc[:, :-1].to_numpy(float)
    np.testing.assert_allclose(numbers, fit.tidy().to_numpy(float), rtol=1e-12)
    saved = strict(Path("a.json").read_text())
    assert float(saved["estimates"][0]["conf_low"]) == fit.confint().iloc[0, 0]
    assert saved["notes"] == list(fit.notes) and saved["sample"]["nobs"] == fit.nobs


@pytest.mark.parametrize("name", [*registry.ESTIMATORS, "compare", "demo"])
def test_help(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert "--out" in capsys.readouterr().out


def test_tables_and_plots_follow_their_endings(run):
    endings = {"tex": "tex", "md": "md", "html": "html", "typ": "typst", "TXT": "text"}
    outs = [word for ending in endings for word in ("--out", f"t.{ending}")]
    options = ["--labels", "treat=Tax, 5%", "--digits", "2", "--notes", "One, two."]
    assert run(*SPT, *outs, *options, "--event-study", "--plot", "f.pdf", "--print", "none") == ""
    fit = sd.spt(FORMULA, DATA, inference="none")
    for ending, kind in endings.items():
        table = sd.etable(fit, kind, event_study=True, digits=2, notes="One, two.")
        assert Path(f"t.{ending}").read_text("utf-8").strip() == table.strip()
    assert Path("f.pdf").read_bytes().startswith(b"%PDF")
    run(*SPT, "--out", "t.md", *options)
    assert "Tax, 5%" in Path("t.md").read_text("utf-8")


def test_csv_holds_the_chosen_frame(run):
    assert run(*SPT, "--print", "csv", "--event-study").startswith("event_time,estimate,")
    assert run(*SPT, "--print", "csv", "--frame", "weights").startswith("unit,lower,upper")


def test_compare_shares_options_and_gives_each_method_its_own(run):
    words = ["twfe,spt", "--alpha", "0.1", "--vcov", "iid", "--option", "spt.pre-periods=2"]
    saved = strict(run(*COMPARE, *words, "--print", "json", "--out", "e.csv", "--event-study"))
    options = {"twfe": {"vcov": "iid"}, "spt": {"pre_periods": 2}}
    both = sd.compare(FORMULA, DATA, methods=options, alpha=0.1)
    assert [row["conf_high"] for row in saved["estimates"]] == list(both.tidy()["95.0%"])
    assert len(pd.read_csv("e.csv")) == len(both.event_study())


def test_options_follow_a_new_estimators_signature(run, monkeypatch):
    seen = {}

    def novel(
        formula: str,
        data: pd.DataFrame,
        *,
        donors: Iterable[object] | None = None,
        include: Hashable | Iterable[Hashable] = None,
        gaps: str | Iterable[str] | Mapping[str, float] | None = None,
        penalty: float | tuple[float, float] = 0.0,
        limit: float | None = 60.0,
        collapse: bool = True,
    ):
        """Estimate something new."""
        seen.update(donors=donors, include=include, gaps=gaps, penalty=penalty)
        seen.update(limit=limit, collapse=collapse)
        return sd.spt(formula, data, inference="none")

    monkeypatch.setitem(registry.ESTIMATORS, "novel", novel)
    DATA.assign(unit=DATA["unit"].map("{:02}".format).replace("03", "A, B")).to_csv("data.csv")
    words = ["--donors", "01,12", "--gaps", "x=0.5", "w=2", "--penalty", "1", "2"]
    words += ["--limit", "none", "--no-collapse"]
    run("novel", FORMULA, "data.csv", *words, "--include", "A, B")
    assert seen == {
        "donors": ["01", "12"], "include": ["A, B"], "gaps": {"x": 0.5, "w": 2},
        "penalty": (1.0, 2.0), "limit": None, "collapse": False,
    }  # fmt: skip
    assert flags_of(novel)["gaps"].value(["{'x': (-1, 2)}"]) == {"x": (-1, 2)}


@pytest.mark.parametrize("name", registry.ESTIMATORS)
def test_every_keyword_but_the_learner_is_an_option(name):
    keywords = set(inspect.signature(registry.ESTIMATORS[name]).parameters)
    assert keywords - set(flags_of(registry.ESTIMATORS[name])) <= {"formula", "data", "learner"}


def test_roles_and_period_weights_reach_gmmsc(run):
    data = sd.datasets.simulate_gmmsc(5, 3, pre_periods=20, post_periods=2)
    data.to_csv("data.csv", index=False)
    formula = "y ~ treat | country + year"
    expected = sd.gmmsc(formula, data, donors=[1, 2, 3], instruments=[6], period_weights=[1, 3])
    for weights in (["1", "3"], ["21=1", "22=3"]):
        words = ["--donors", "1,2,3", "--instruments", "6", "--period-weights", *weights]
        saved = strict(run("gmmsc", formula, "data.csv", *words, "--print", "json"))
        assert saved["estimates"][0]["estimate"] == pytest.approx(expected.coef().iloc[0])


def test_json_is_strict_and_csv_text_is_no_formula():
    labels = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =A1", "a;=A1", "a-b"]
    frame = pd.DataFrame({"=x": labels, "y": [-1.5, -np.inf, np.inf, np.nan, 0.1, -1e-9, 2]})
    rows = list(csv.reader(io.StringIO(to_csv(frame))))
    assert [row[0] for row in rows] == ["'=x", *(f"'{x}" for x in labels[:5]), "a;'=A1", "a-b"]
    assert [row[1] for row in rows[1:5]] == ["-1.5", "-Inf", "Inf", ""]
    saved = strict(to_json({"rows": frame}))["rows"]
    assert [row["y"] for row in saved[:4]] == [-1.5, "-Inf", "Inf", None]
    assert saved[0]["=x"] == "=1+1"


@pytest.mark.parametrize(
    "words, status, message",
    [
        ([], 2, "required: command"),
        (["spt", FORMULA, "nothing.csv"], 1, "no file 'nothing.csv'"),
        (["spt", "y", "~", "treat", "data.csv"], 2, "formula in quotes"),
        (["spt", "I(y + 1 / 0) ~ treat | unit + time", "data.csv"], 1, "cannot be evaluated"),
        ([*SPT, "--clust", "state"], 2, "Did you mean '--cluster'"),
        ([*SPT, "--seed", "1.5"], 2, "whole number"),
        ([*SPT, "--control-group", "later"], 2, "--control-group later is not known"),
        ([*SPT, "--balance", "[x"], 2, "not a list"),
        ([*SPT, "--balance", "x=1", "x=2"], 2, "each name once"),
        ([*SPT, "--out", "t.odt"], 2, "must end in"),
        ([*SPT, "--out", "./data.csv"], 2, "overwrite the input"),
        ([*SPT, "--plot", "no/f.pdf"], 1, "no folder"),
        ([*SPT, "--digits", "2"], 2, "needs a table"),
        ([*SPT, "--frame", "weights"], 2, "needs CSV"),
        ([*SPT, "--out", "t.json", "--out", "t.md", "--keep", "z"], 1, "no fit has"),
        ([*COMPARE, "spt", "--vcov", "iid"], 2, "has the option --vcov"),
        ([*COMPARE, "spt", "--option", "spt.rep=5"], 2, "Did you mean 'reps'"),
    ],
)
def test_errors_are_one_message_and_leave_no_file(run, words, status, message):
    error = run(*words, status=status)
    assert error.startswith("error: ") and message in error and error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["data.csv"]


def test_warnings_stay_out_of_standard_output(run, capsys):
    DATA.assign(y=DATA["y"].mask(DATA["unit"] == 9)).to_csv("data.csv")
    assert main([*SPT, "--print", "json"]) == 0
    printed = capsys.readouterr()
    assert printed.err.startswith("warning: Dropped 8 rows") and strict(printed.out)["notes"]


def test_the_module_runs_and_passes_on_the_status():
    command = [sys.executable, "-m", "synthdid_py", "spt", FORMULA, "nothing.csv"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 1 and done.stderr.startswith("error: There is no file")


def test_an_experiment_from_plan_to_estimate(run):
    formula, before = "y ~ 1 | unit + time", DATA[(DATA["time"] < 7) & (DATA["unit"] < 8)]
    after = DATA[DATA["unit"] < 8]
    before.to_csv("before.csv", index=False)
    after.to_csv("data.csv", index=False)
    plan = sd.design(formula, before, max_treated=2, blank_periods=3, exclude=[0, 1])
    words = ["--max-treated", "2", "--blank-periods", "3", "--exclude", "0", "1"]
    outs = ["--out", "plan.json", "--out", "w.csv", "--out", "w.tex"]
    run("design", formula, "before.csv", *words, *outs)
    assert sd.load("plan.json").treated == plan.treated
    np.testing.assert_allclose(pd.read_csv("w.csv", index_col="unit"), plan.weights(), atol=1e-12)

    words = ["--effects", "1,2", "--no-relative", "--alpha", "0.2", "--reps", "99"]
    power = pd.read_csv(io.StringIO(run("power", "plan.json", *words, "--print", "csv")))
    expected = plan.power([1, 2], relative=False, alpha=0.2, reps=99)
    np.testing.assert_allclose(power["power"], expected["power"])
    saved = strict(run("estimate", "plan.json", "data.csv", "--start", "8", "--print", "json"))
    assert saved["estimates"][0]["estimate"] == plan.estimate(after, start=8).coef().iloc[0]


@pytest.mark.parametrize("mark", ["(D)", "[x]", "-x", "n.d.", "don't know"])
def test_the_way_out_in_a_message_works_as_it_is_printed(run, mark):
    DATA.assign(y=DATA["y"].astype(object).mask(DATA["unit"] == 9, mark)).to_csv("data.csv")
    way_out = run(*SPT, status=1).partition("read the file with ")[2].removesuffix(".\n")
    assert "Dropped 8 rows" in run(*SPT, *shlex.split(way_out))


def test_an_interrupted_design_keeps_its_best_plan_and_says_so_in_its_status(run, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(solve._Solver, "tick", interrupt)
    message = run("design", "y ~ 1 | unit + time", "data.csv", "--out", "plan.json", status=130)
    assert "best design found" in message and sd.load("plan.json").status == "interrupted"


def test_messages_and_the_readers_notes_name_options_and_not_keywords(run):
    message = in_flags("Try window=(-2, 3) or donors=['A', 'B'].", ["--window", "--donors"])
    assert message == """Try --window "(-2, 3)" or --donors "['A', 'B']"."""
    DATA.assign(name=["NA", "Ohio"] * (len(DATA) // 2)).to_csv("data.csv")
    assert "with --missing NA" in strict(run(*SPT, "--print", "json"))["notes"][0]


def test_a_data_frame_of_an_r_workspace_is_chosen_by_an_option(run):
    command = ["twfe", FORMULA, str(Path(__file__).parent / "fixtures" / "two.RData")]
    assert "--table small" in run(*command, status=1)
    assert "Choose from: unit, day" in run(*command, "--table", "small", status=1)


def test_the_shared_options_and_their_frames(tmp_path, capsys):
    data = simulate(starts=(6, 6), donors=9).assign(
        g=lambda d: d["unit"] % 2, y=lambda d: d["y"] + 9
    )
    data.to_csv(tmp_path / "panel.csv", index=False)
    options = {"cluster": "state", "window": (-3, None), "anticipation": 1, "by": "g"}
    fit = sd.sdid(FORMULA, data, donors=range(2, 10), **options)
    words = [FORMULA, str(tmp_path / "panel.csv"), "--cluster", "state", "--window", "-3", "none"]
    words += ["--anticipation", "1", "--by", "g", "--donors", *map(str, range(2, 10))]
    for asked, expected in (
        (["--contrast", "1", "0"], fit.contrast(1, 0)["Estimate"]),
        (["--frame", "subgroups"], fit.subgroups()["Estimate"]),
        (["--frame", "cumulative"], fit.cumulative()["Estimate"]),
        (["--frame", "percent"], fit.percent()["Estimate"]),
        (["--frame", "placebo-in-time"], fit.placebo_in_time()["Estimate"]),
        (["--frame", "leave-one-out"], fit.leave_one_out()["Estimate"]),
        (["--frame", "vcov"], fit.vcov().to_numpy().ravel()),
        (["--frame", "counts"], fit.counts()["Control rows"]),
    ):
        assert main(["sdid", *words, *asked, "--print", "csv"]) == 0
        table = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(table.get("estimate", table.iloc[:, -1]), expected)

    both = ["compare", *words, "--methods", "twfe", "sdid", "--inference", "placebo"]
    assert main([*both, "--contrast", "1", "0", "--out", str(tmp_path / "both.json")]) == 0
    assert "(g=1) - (g=0)" in capsys.readouterr().out
    rows = json.loads((tmp_path / "both.json").read_text())["contrast"]
    assert [row["method"] for row in rows] == ["twfe", "sdid"]
    assert rows[1]["std_error"] == pytest.approx(fit.contrast(1, 0)["Std. Error"].item())


def test_shared_placebos_reach_twfe_unless_it_cannot_have_them(run):
    def inference(*words):
        printed = run(*COMPARE, "twfe", "spt", "--inference=placebo", *words, "--print=json")
        return strict(printed)["methods"]["twfe"]["inference"]

    assert inference() == "placebo" and inference("--vcov=hetero") == "robust"
    simulate("aggregate", (7,) * 5, donors=3).to_csv("data.csv", index=False)
    assert inference("--seed=3", "--reps=20") == "clustered"
