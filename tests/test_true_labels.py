"""What a table, a percentage or an appendix says is true of the fit in it."""

import subprocess
import warnings
from functools import cache

import numpy as np
import pytest
from printing import compile_tables, needs_latex
from support import FORMULA, simulate

import synthdid_py as sd
from synthdid_py.appendix import sections
from synthdid_py.cli.main import main
from synthdid_py.results.percent import is_named_like_logarithm

quiet = pytest.mark.filterwarnings("ignore::synthdid_py.SynthdidWarning")


@cache
def many():
    return sd.csdid(FORMULA, simulate("aggregate", (7,) * 40, 40, effect=0.25))


def test_stars_follow_the_thresholds_and_the_legend_names_them():
    p = many().pvalue().item()
    for stars, n in (([2 * p, 3 * p, p / 2], 2), (2 * p, 1), ((p / 2,), 0), ([], 0)):
        assert many().etable("df", stars=stars).iloc[0, 0].count("*") == n
    assert "* p < 0.05, ** p < 0.00001." in many().etable("text", stars=[1e-5, 0.05])
    assert many().etable(stars=1) == many().etable(stars=[0.1, 0.05, 0.01]) == many().etable()
    assert many().etable(stars=0) == many().etable(stars=False) != many().etable()
    for wrong in ([5, 1], [0.05, 0.05], [np.nan], 2):
        with pytest.raises(sd.SynthdidError, match="between 0 and 1"):
            many().etable(stars=wrong)


@pytest.mark.parametrize("kind", ["text", "md", "tex", "html", "typst", "csv"])
def test_intervals_replace_the_standard_errors(kind):
    table = many().etable(kind, below="ci", digits=4)
    assert "{:.4f}, {:.4f}]".format(*many().confint().iloc[0]) in table.replace(
        "\N{MINUS SIGN}", "-"
    )
    assert "confidence intervals in brackets" in table and "Standard errors" not in table


def test_each_column_has_its_own_level():
    other = sd.imputation(FORMULA, simulate("aggregate", (7,) * 40, 40), alpha=0.1)
    table = sd.etable([many(), other], "text", below="ci")
    assert "CSDID: 95% confidence" in table and "Imputation: 90% confidence" in table


@quiet
def test_rows_with_another_inference_say_so():
    fit = sd.twfe("y ~ treat + x | unit + time", simulate("aggregate"), inference="placebo")
    table = fit.etable("df")
    assert table.loc["Inference"].item() == "placebo, clustered"
    assert "clustered for x" in " ".join(table.attrs["notes"])
    assert fit.etable("df", keep="x").loc["Inference"].item() == "clustered"
    assert fit.etable("df", event_study=True).loc["Inference"].item() == "placebo"
    assert [row.split()[-1] for row in str(fit).splitlines()[4:6]] == ["placebo", "clustered"]

    # One subgroup has enough donors for placebos, and the other has not.
    data = simulate("aggregate", (7, 7), 27).assign(g=lambda d: d["unit"].isin([1, 2, 3, 4, 5]))
    notes = sd.sdid(FORMULA, data, by="g", reps=39).etable("df").attrs["notes"]
    assert "prediction for treat (g=True); and placebo" in " ".join(notes)

    long = simulate("aggregate", (31,), 6, periods=42)
    fit = sd.gmmsc(FORMULA, long, inference="subsampling", selection="none", instruments=[1, 2])
    assert fit.etable("df", event_study=True).loc["Inference"].item() == "end_of_sample"


def labels_of(figure):
    return " ".join(text.get_text() for text in figure.axes[0].get_legend().get_texts())


@quiet
@pytest.mark.parametrize(
    "donors, periods, effect, reason",
    [
        (5, 16, 0.0, "as soon as any weights fit"),
        (20, 4, 0.0, "without any tolerance"),
        (20, 4, 1.0, "within the confidence set already"),
        (20, 4, 20.0, ""),
    ],
)
def test_a_breakdown_is_claimed_only_of_an_effect_that_is_excluded(donors, periods, effect, reason):
    data = simulate("aggregate", (periods,), donors, periods, effect=effect)
    fit = sd.spt(FORMULA, data, progress=False)
    text, picture = sections.sensitivity([fit])
    assert reason in text and ("at a tolerance of" in text) == (not reason)
    assert ("Breakdown" in labels_of(picture.figure)) == (not reason)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        tolerance = fit.breakdown()
    assert bool(told) == bool(reason and tolerance > 1e-9)


def test_honests_plot_marks_no_breakdown_of_an_insignificant_effect():
    null = sd.honest(sd.csdid(FORMULA, simulate("aggregate", (7,) * 40, 40, effect=0)), m=[0, 1])
    assert null.breakdown() == 0 and "Breakdown" not in labels_of(null.plot())


def test_names_that_suggest_a_logarithm():
    logs = "log_wage logwage lwage lnY lnwage lemp l_homicide wage_log LogGDP lgdp lY log10_y"
    levels = "y loans labor length logins logistics lfpr level lost catalog log(y) wage life_exp l"
    assert [name for name in logs.split() if not is_named_like_logarithm(name)] == []
    assert [name for name in levels.split() if is_named_like_logarithm(name)] == []
    assert is_named_like_logarithm("w", "Log of the wage")


def test_the_percentage_of_a_logged_column(tmp_path, capsys):
    data = simulate("aggregate", (7,) * 40, 40, effect=0.25)
    data = data.assign(lwage=data["y"] + 10, wage=np.exp(data["y"] + 10))
    expected = sd.csdid("log(wage) ~ treat | unit + time", data)
    both = sd.compare("lwage ~ treat | unit + time", data, methods=["csdid"])
    for found in (both, both["csdid"]):
        for events in (False, True):
            ours = found.percent(events, log=True)
            np.testing.assert_allclose(ours, expected.percent(events), atol=1e-8)
        with pytest.warns(sd.SynthdidWarning, match="log=True"):
            assert found.percent().equals(found.percent(log=False))

    data.to_csv(path := tmp_path / "data.csv")
    words = ["csdid", "lwage ~ treat | unit + time", str(path), "--frame", "percent"]
    assert main(words) == 0 and "Pass --log if" in capsys.readouterr().err
    assert main([*words, "--log"]) == 0
    printed = capsys.readouterr()
    assert f"{expected.percent().iloc[0, 0]:.4g}" in printed.out and not printed.err


def test_an_experiments_lift_of_a_logged_column():
    data = sd.datasets.simulate_experiment(units=6).assign(lsales=lambda d: np.log(d["y"]))
    plan = sd.design("lsales ~ 1 | unit + time", data[data["time"] <= 25], max_treated=2)
    with pytest.warns(sd.SynthdidWarning, match="log=True"):
        fit = plan.estimate(data)
    assert "†" in fit.etable("df").loc["Lift, in percent"].item()
    assert fit.lift(log=True)["Estimate"].item() == pytest.approx(100 * np.expm1(fit.coef().item()))
    with pytest.warns(sd.SynthdidWarning, match="named like a logarithm"):
        plan.power(0.01, reps=20)


TYPED = "a--b---c `d` ''e'' <<f>> ,,g !`h ?`i"


@needs_latex
def test_latex_prints_ligatures_as_typed(tmp_path):
    compile_tables(tmp_path, [many().to_latex(caption=TYPED)])
    text = subprocess.run(["pdftotext", "t.pdf", "-"], cwd=tmp_path, capture_output=True).stdout
    assert TYPED in text.decode()
