"""Default figures on awkward data: they draw the numbers, and nothing hides or is cut off."""

from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pytest
from printing import KINDS, compared
from support import FORMULA, simulate

import synthdid_py as sd

COLUMN = 3.4  # inches


def panels(figure):
    return {ax.get_title("left"): ax for ax in figure.axes if ax.get_title("left")}


def footnote(figure):
    return " ".join(" ".join(text.get_text() for text in figure.axes[-1].texts).split())


def line(ax, label):
    return next(each for each in ax.lines if each.get_label() == label)


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_figure_is_whole_and_its_type_is_large_enough_for_a_column(kind):
    figure = compared(kind).iplot()
    figure.canvas.draw()
    box, whole = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
    assert whole.contains(*box.min) and whole.contains(*box.max)
    sizes = [text.get_fontsize() for text in figure.findobj(plt.Text) if text.get_text()]
    assert min(sizes) * COLUMN / figure.get_figwidth() >= 6
    last = figure.axes[-1]
    boxes = [ax.get_tightbbox() for ax in panels(figure).values()]
    boxes += [last.get_legend().get_window_extent(), last.texts[0].get_window_extent()]
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert len(panels(figure)) == (0 if kind == "short" else 4)


def test_a_long_event_study_is_a_line_within_its_band():
    both = compared("long")
    shown = panels(both.iplot())
    assert list(shown) == ["TWFE", "CSDID", "SDID (rebased)", "SPT"]
    assert len({ax.get_ylim() for ax in shown.values()}) == 1
    events = both["csdid"].event_study()
    np.testing.assert_allclose(
        line(shown["CSDID"], "Estimate").get_xydata().T, [events.index, events["Estimate"]]
    )
    for ax, table, ends, layer in (
        (shown["CSDID"], events, ["2.5%", "97.5%"], 0),
        (shown["SPT"], both["spt"].event_study(), ["2.5%", "97.5%"], 0),
        (shown["SPT"], both["spt"].event_study(), ["Range lower", "Range upper"], 1),
    ):
        corners = np.vstack([path.vertices for path in ax.collections[layer].get_paths()])
        at_three = corners[corners[:, 0] == 3, 1]
        np.testing.assert_allclose(
            [at_three.min(), at_three.max()], table.loc[3, ends].astype(float)
        )


def test_a_window_shows_some_event_times_of_the_same_estimates():
    fit = compared("long")["csdid"]
    drawn = line(fit.iplot(window=(-3, None)).axes[0], "CSDID")
    np.testing.assert_allclose(drawn.get_ydata(), fit.event_study().loc[-3:, "Estimate"])
    assert len(compared("long").iplot(window=(-4, 3)).axes) == 1
    for window, message in (((3,), "pair of whole"), ((50, 60), "none of the event times")):
        with pytest.raises(sd.SynthdidError, match=message):
            fit.iplot(window=window)


def test_caveats_on_event_times_outside_the_window_are_left_out():
    fit = sd.csdid(FORMULA, simulate("aggregate", (5,) + (7,) * 20))
    for window, is_said in (((-1, 1), False), ((-1, 2), True)):
        assert ("unreliable" in footnote(fit.iplot(window=window))) == is_said
        assert ("unreliable" in fit.etable(event_study=True, window=window)) == is_said


def test_the_user_may_choose_panels_or_one_axes():
    both, (figure, ax) = compared("long"), plt.subplots()
    assert both.iplot(ax=ax) is figure and figure.axes == [ax]
    assert (
        len({line(ax, name).get_linestyle() for name in ("TWFE", "CSDID", "SDID (rebased)")}) == 3
    )
    assert len(both.iplot(panels=False).axes) == 1
    assert len(panels(compared("short").iplot(panels=True))) == 4
    with pytest.raises(sd.SynthdidError, match="Leave out ax="):
        both.iplot(ax=ax, panels=True)


def test_unbounded_intervals_are_said_once_and_not_drawn():
    both = compared("few donors")
    for figure in (both.iplot(), both.iplot(window=(-3, 3)), both.coefplot()):
        assert footnote(figure).count("the intervals are unbounded, so not drawn") == 1
    ax = both["sdid"].iplot(window=(-3, 3)).axes[0]
    assert not any(len(lines.get_segments()) for lines in ax.collections)
    assert not {"^", "v"} & {each.get_marker() for each in ax.lines}


def test_a_one_sided_interval_shows_its_finite_end():
    data = sd.datasets.simulate_experiment(periods=50)
    plan = sd.design(
        "y ~ 1 | unit + time", data[data["time"] <= 45], max_treated=2, blank_periods=22
    )
    fit = plan.estimate(data, alternative="greater")
    figure = fit.iplot()
    ends = line(figure.axes[0], "End of a one-sided interval").get_ydata()[-5:]
    np.testing.assert_allclose(ends, fit.event_study().loc[0:, "2.5%"])
    assert "only their finite ends are marked" in footnote(figure)


@pytest.mark.parametrize("name", ["twfe", "sdid", "all"])
def test_staggered_paths_get_a_panel_for_each_cohort(name):
    both, data = compared("staggered"), KINDS["staggered"]()
    shown = panels((both if name == "all" else both[name]).plot())
    assert list(shown) == ["Cohort 10", "Cohort 11", "Cohort 13"]
    for ax, first in zip(shown.values(), (10, 11, 13), strict=True):
        np.testing.assert_allclose(
            line(ax, "Treated").get_ydata(), data.query(f"first == {first}")["y"]
        )
        assert ax.lines[-1].get_xdata()[0] == first - 0.5


def test_twfes_paths_by_cohort_average_to_its_counterfactual():
    fit = compared("staggered")["twfe"]
    drawn = [line(ax, "Counterfactual").get_ydata() for ax in panels(fit.plot()).values()]
    np.testing.assert_allclose(np.mean(drawn, axis=0), fit.counterfactual()["counterfactual"])


def test_many_cohorts_are_thinned_in_the_open_or_chosen():
    fit = sd.csdid(FORMULA, simulate("aggregate", tuple(range(3, 18)), periods=18))
    figure = fit.plot()
    assert len(panels(figure)) == 12 and "Shown: 12 of the 15 cohorts." in footnote(figure)
    assert list(panels(fit.plot(cohorts=[4, 9]))) == ["Cohort 4", "Cohort 9"]
    with pytest.raises(sd.SynthdidError, match="must list some of 3, 4"):
        fit.plot(cohorts=2)
