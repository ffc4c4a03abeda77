"""An option that one plot, table or command takes is taken by all of its kind."""

import inspect
import itertools
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.cli.main import _parser, main

pytestmark = pytest.mark.filterwarnings("ignore::synthdid_py.SynthdidWarning")
DATA = simulate("aggregate", (7, 7, 7), 9).assign(g=lambda d: d["unit"] % 2)
LABELS = {"y": "Prisoners", "TWFE": "Regression", "unit": "Store"}
OWN = {"rows": {"Trends": "No"}, "groups": "Ours", "digits": 1, "notes": "A note."}


@cache
def examples():
    """Return an object of each class that plots or tabulates."""
    fit = sd.csdid(FORMULA, DATA, by="g")
    sales = sd.datasets.simulate_experiment(units=6)
    plan = sd.design("y ~ 1 | unit + time", sales[sales["time"] <= 25], max_treated=2)
    both = sd.compare(FORMULA, DATA, methods=["twfe", "sc", "spt"], reps=39)
    test = sd.backtest(FORMULA, DATA, methods=["twfe"], runs=3, progress=False)
    found = [*both.values(), both, test, plan, plan.estimate(sales), sd.honest(fit, m=[0, 1])]
    return {type(each).__name__: each for each in [*found, fit.contrast(1, 0)]}


def members(*parts):
    """List each of our public classes' own methods whose name has one of the `parts`."""
    for name in sd.__all__:
        if inspect.isclass(owner := getattr(sd, name)):
            own = [m for m in vars(owner) if m[0] != "_" and any(part in m for part in parts)]
            yield from (("TwfeResult" if name == "Result" else name, member) for member in own)


def texts(figure):
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize("owner, member", list(members("plot")))
def test_every_plot_takes_labels_and_axes(owner, member):
    import matplotlib.pyplot as plt

    found = examples()[owner]
    if (owner, member) == ("EffectsFrame", "iplot"):
        found = sd.csdid(FORMULA, DATA, by="g").event_study(subgroup=1)
    figure, ax = plt.subplots()
    assert getattr(found, member)(ax=ax, labels=LABELS) is figure
    assert "Prisoners" in texts(figure) and "TWFE" not in texts(figure)


@pytest.mark.parametrize("owner, member", list(members("etable", "to_latex")))
def test_every_table_takes_labels_rows_and_groups(owner, member):
    method = getattr(examples()[owner], member)
    table = method(labels=LABELS, caption="Title", **OWN)
    assert "Regression" in table or "Prisoners" in table
    assert "TWFE" not in table and all(x in table for x in ("Trends", "Ours", "Title", "A note."))
    if owner not in ("Backtest", "Plan"):  # which have no p-values
        table = method(stars=[0.2], below="ci").replace("\\textless{}", "<").replace("\\<", "<")
        assert "p < 0.2" in table and "Standard errors" not in table


@pytest.mark.slow
@pytest.mark.parametrize("owner", ["TwfeResult", "Comparison"])
def test_an_appendix_takes_the_options_of_tables(owner, tmp_path):
    found = examples()[owner] if owner != "Comparison" else sd.Comparison({"twfe": twfe()})
    found.report(tmp_path / "a.html", runs=0, stars=[0.02], below="ci", digits=5, labels=LABELS)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "* p &lt; 0.02" in page and "stars=[0.02]" in page and "Regression" in page
    assert f"{twfe().confint().iloc[0, 1]:.5f}]" in page


def twfe():
    return examples()["TwfeResult"]


def test_windows_bands_and_keep_reach_the_other_plots():
    line = examples()["ScResult"].plot_placebos(window=(-2, 0)).axes[0].lines[0]
    assert list(line.get_xdata()) == [-2, -1, 0]
    fit = sd.csdid(FORMULA, DATA, by="g")
    both = sd.Comparison({"csdid": fit})
    assert "CSDID (simultaneous)" in texts(both.iplot(simultaneous=True))
    bands = fit.event_study(simultaneous=True)
    pd.testing.assert_frame_equal(both.event_study(simultaneous=True).loc["csdid"], bands)
    table = both.etable("text", event_study=True, simultaneous=True, below="ci", digits=4)
    assert f"{bands['97.5%'].iloc[-1]:.4f}]" in table
    with pytest.raises(sd.SynthdidError, match="no simultaneous bands"):
        sd.iplot([fit, twfe()], simultaneous=True)
    ticks = fit.coefplot(keep="treat (g=1)").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["treat (g=1)"]


def test_every_command_has_the_flags_of_tables():
    commands = _parser()[1]
    for name in commands.keys() - {"demo"}:
        wanted = {"--labels", "--latex-labels", "--digits", "--rows", "--groups", "--caption"}
        if name not in ("backtest", "design", "power"):
            wanted |= {"--stars", "--no-stars", "--below"}
        assert wanted <= set(commands[name].flags()), name


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(name, words, status=0):
        formula = "y ~ 1 | unit + time" if name == "design" else FORMULA
        assert main([name, formula, "data.csv", *words.split()]) == status, capsys.readouterr()
        return capsys.readouterr()

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, words",
    [
        ("csdid", "--plot-cohorts 7"),
        ("csdid", "--event-study --simultaneous"),
        ("csdid", "--by g --subgroup 1"),
        ("compare", "--methods csdid imputation --by g --contrast 1 0"),
        ("compare", "--methods csdid imputation --by g --event-contrast 1 0"),
        ("honest", "--m 1"),
        ("backtest", "--methods twfe --runs 3"),
        ("design", "--max-treated 1"),
    ],
)
def test_every_command_passes_labels_to_its_plot(command, name, words):
    command(name, f"{words} --plot a.svg --labels y=Prisoners")
    assert "Prisoners" in Path("a.svg").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_command_line_tables_contrasts_and_keeps_caveats_in_csv(command):
    fit, files = sd.csdid(FORMULA, DATA, by="g"), "--by g --out a.csv --out a.txt"
    command("csdid", f"{files} --contrast 1 0 --stars 0.05 0.001 --below ci")
    table = Path("a.txt").read_text(encoding="utf-8")
    assert "(g=1) - (g=0)" in table and "** p < 0.001" in table and "in brackets" in table
    for words, expected in (
        ("", fit.tidy()),
        ("--contrast 1 0", fit.contrast(1, 0)),
        ("--event-contrast 1 0", fit.contrast(1, 0, event_study=True)),
        ("--subgroup 0 --simultaneous", fit.event_study(True, subgroup=0)),
        ("--frame cumulative", fit.cumulative()),
        ("--frame cohorts", fit.cohorts()),
        ("--frame subgroups", fit.subgroups()),
    ):
        command("csdid", f"{files} {words}")
        frame = pd.read_csv("a.csv")
        np.testing.assert_allclose(frame["conf_low"], expected["2.5%"])
        assert frame["caveats"].str.contains("unreliable").all(), words
    assert "caveats" not in command("csdid", "--print csv --no-caveats").out
    for words, has_legend in (("--stars", True), ("--no-stars", False)):
        command("csdid", f"--out a.txt {words}")
        assert ("*** p < 0.01" in Path("a.txt").read_text(encoding="utf-8")) == has_legend
    for words in ("--subgroup 1", "--simultaneous", "--log", "--out a.txt --stars 5"):
        command("csdid", words, status=2)
    assert main(["csdid", "--stars", FORMULA, "data.csv", "--out", "a.txt"]) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "periods, cohorts",
    [
        (pd.date_range("2022-01-02", periods=90, freq="7D"), 12),
        (pd.date_range("2022-01-02 09:30", periods=40, freq="h"), 4),
        (pd.period_range("2015Q1", periods=40, freq="Q"), 1),
        (pd.RangeIndex(1980, 2020), 9),
    ],
)
def test_no_ticks_overlap_and_no_title_is_clipped(periods, cohorts):
    data = simulate("aggregate", range(20, 20 + cohorts), 3, periods=len(periods))
    data = data.assign(time=periods[data["time"] - 1], y=1e4 * data["y"])
    assert_legible(sd.imputation(FORMULA, data).plot())


def test_long_names_on_an_axis_do_not_overlap():
    for n in (3, 6):
        assert_legible(sd.coefplot({f"Adopted 2021-0{i + 1}-26": twfe() for i in range(n)}))


def assert_legible(figure):
    figure.canvas.draw()
    labels = [label for ax in figure.axes for label in ax.get_xticklabels()]
    labels = [label for label in labels if label.get_visible() and label.get_text()]
    titles = [t for ax in figure.axes for t in ax.get_children() if isinstance(t, Text)]
    boxes = [text.get_window_extent() for text in (*labels, *titles) if text.get_text()]
    assert labels and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
