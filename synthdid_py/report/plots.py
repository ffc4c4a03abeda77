"""Figures that are fit to print: markers and line styles tell fits apart without colour."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, show
from synthdid_py.options import checked
from synthdid_py.report.numbers import percent
from synthdid_py.report.view import (
    ATTAINED,
    MISS,
    RANGE,
    FitView,
    all_labels,
    as_views,
    base_note,
    caveat_lines,
    interval_names,
    on_common_base,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
MARKERS = "os^DvP<>"
DASHES = ("--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)))
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
OUR_AXES = "synthdid"  # the label of axes in a figure of our own, whose size is ours to choose


def canvas(ax: "Axes | None") -> tuple["Figure", "Axes"]:
    """Return the user's axes, or new ones."""
    import matplotlib.pyplot as plt

    if ax is None:
        figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
        ax.set_label(OUR_AXES)
        ax.spines[["top", "right"]].set_visible(False)
        if "inline" in plt.get_backend():  # a notebook would show a returned figure twice
            plt.close(figure)
    return ax.figure.figure, ax


def legend(ax: "Axes", columns: int = 3) -> None:
    """Put the legend under the axes, where it hides nothing."""
    from matplotlib.transforms import offset_copy

    # A distance in points clears the ticks and the label, however short the axes become.
    distance = 3.2 * ax.xaxis.label.get_fontproperties().get_size_in_points()
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-distance, units="points")
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    ax.legend(frameon=False, fontsize="small", ncols=columns, bbox_transform=below, **place)


def footnote(ax: "Axes", lines: Sequence[str]) -> None:
    """Write small lines of plain text below the legend, and make room for them."""
    from synthdid_py.report.footnotes import Footnote, make_room

    if not lines:
        return
    # Another plot on the same axes may have left a footnote.
    for earlier in [text for text in ax.texts if isinstance(text, Footnote)]:
        lines = list(dict.fromkeys([*earlier.lines, *lines]))
        earlier.remove()
    note = Footnote(ax, lines)
    ax.add_artist(note)
    make_room(ax, note, grow=ax.get_label() == OUR_AXES)


def plain(label: object) -> str:
    """Keep matplotlib from reading a label as mathematics, or as one to hide."""
    text = show(label).replace("$", r"\$")
    return "\N{HAIR SPACE}" + text if text.startswith("_") else text


def period_axis(ax: "Axes", periods: pd.Index) -> Floats:
    """Put ticks on whole observed periods, and return the periods' positions."""
    from matplotlib.ticker import FuncFormatter, MaxNLocator

    names = [plain(period) for period in periods]
    first = 0
    if periods.dtype.kind in "iuf" and (np.diff(periods) == 1).all() and periods[0] % 1 == 0:
        first = int(periods[0])  # so that ticks fall on round years

    def name(position: float, _: object) -> str:
        i = round(position) - first
        return names[i] if 0 <= i < len(names) else ""

    ticks = min(9, max(2, 55 // (max(map(len, names)) + 1)))
    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))
    ax.xaxis.set_major_formatter(FuncFormatter(name))
    ax.set_xlabel(plain(periods.name))
    return first + np.arange(len(periods), dtype=float)


def event_axis(ax: "Axes") -> None:
    """Put ticks on whole event times, with guides at no effect and at adoption."""
    from matplotlib.ticker import MaxNLocator

    ax.axhline(0, **GUIDE)
    ax.axvline(-0.5, linestyle=":", **GUIDE)
    ax.xaxis.set_major_locator(MaxNLocator(12, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Periods since adoption")


def trends(
    frames: Mapping[str, pd.DataFrame],
    outcome: str,
    adoptions: Sequence[object],
    ax: "Axes | None",
    caveats: Sequence[str] = (),
) -> "Figure":
    """Plot named `counterfactual()` frames. One indexed by cohort gives a pair of lines each."""
    figure, ax = canvas(ax)
    longest = max(frames.values(), key=len)
    periods = longest.index.unique(-1)  # in the order of time, as the first cohort starts first
    positions = period_axis(ax, periods)

    def at(part: pd.DataFrame) -> Floats:
        return np.append(positions, np.nan)[periods.get_indexer(part.index)]

    def untreated(part: pd.DataFrame, name: str, colour: str, dashes: Any) -> None:
        columns = ["range_lower", "range_upper"] if "range_lower" in part else ["counterfactual"]
        lines = part[columns].replace([-np.inf, np.inf], np.nan).to_numpy()
        if lines.shape[1] > 1:
            name = name and f"{name} range"
            ax.fill_between(at(part), *lines.T, color=colour, alpha=0.2, linewidth=0)
        ax.plot(at(part), lines, color=colour, linestyle=dashes, linewidth=1.3)[0].set_label(name)

    if isinstance(longest.index, pd.MultiIndex):
        for i, cohort in enumerate(longest.index.unique(0)):
            part, colour = longest.xs(cohort, level=0), COLOURS[i % len(COLOURS)]
            marker, name = MARKERS[i % len(MARKERS)], f"Cohort {plain(cohort)}"
            ax.plot(at(part), part["observed"], color=colour, marker=marker, ms=4, label=name)
            untreated(part, "" if i else next(iter(frames)), colour, DASHES[0])
    else:
        style = "o-" if len(periods) <= 20 else "-"
        ax.plot(at(longest), longest["observed"], style, color=COLOURS[0], ms=4, label="Treated")
        for i, (name, part) in enumerate(frames.items()):
            untreated(part, plain(name), COLOURS[1 + i % 7], DASHES[i % len(DASHES)])
    for position in positions[periods.get_indexer(pd.Index(adoptions))]:
        ax.axvline(position - 0.5, linestyle=":", **GUIDE)
    ax.set_ylabel(plain(outcome))
    legend(ax)
    footnote(ax, caveats)
    return figure


@checked
def iplot(
    fits: Any, *, ax: "Axes | None" = None, labels: Mapping[str, str] | None = None
) -> "Figure":
    """Plot event studies side by side.

    A marker is a point estimate and a thick bar a range of effects. Thin lines are confidence sets,
    with an arrow where they are unbounded. Crosses show how the closest fit misses the pre-trends.
    Doubts about the numbers stand in a footnote.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, or pyfixest or linearmodels fits with event-time dummies.
    ax : matplotlib Axes, optional
        Where to draw.
    labels : dict, optional
        Names to show for the outcome and the fits.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import synthdid_py as sd
    >>> formula, data = "murdrate ~ treat | county + year", sd.datasets.death_penalty()
    >>> fits = [method(formula, data, cluster="state") for method in (sd.twfe, sd.spt)]
    >>> sd.iplot(fits).axes[0].get_ylabel()
    'Effect on murdrate'
    """
    applied = [view for view in as_views(fits) if len(view.tidy)]
    views, frames = _named(on_common_base(applied), labels), []
    for view in views:
        if isinstance(view.events, str):
            raise SynthdidError(f"{view.name}: {view.events}")
        frames.append(view.events)
    figure, ax = canvas(ax)
    event_axis(ax)
    for base in {view.base_period for view in views if isinstance(view.base_period, int)}:
        ax.axvspan(base - 0.4, base + 0.4, color="0.92", zorder=-1, label="Base period")
    draw(ax, views, frames, [frame.index.to_numpy(float) for frame in frames])
    if len({view.base_period for view in views}) > 1 or isinstance(views[0].base_period, str):
        ax.set_title(plain(" ".join(base_note(views))), fontsize="x-small", loc="left", wrap=True)
    footnote(ax, caveat_lines(views, event_study=True))
    return figure


@checked
def coefplot(
    fits: Any, *, ax: "Axes | None" = None, labels: Mapping[str, str] | None = None
) -> "Figure":
    """Plot the coefficients of several fits, drawn as in `iplot`.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, pyfixest or linearmodels.
    ax : matplotlib Axes, optional
        Where to draw.
    labels : dict, optional
        Names to show for the outcome, the coefficients and the fits.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> figure = sd.coefplot([fit], labels={"treat": "Death penalty"})
    >>> figure.axes[0].get_xticklabels()[0].get_text()
    'Death penalty'
    """
    views = _named([view for view in as_views(fits) if len(view.tidy)], labels)
    labels = all_labels(views, labels)
    names = pd.Index(list(dict.fromkeys(name for view in views for name in view.tidy.index)))
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    frames = [view.tidy for view in views]
    draw(ax, views, frames, [names.get_indexer(frame.index).astype(float) for frame in frames])
    ax.set_xticks(range(len(names)), [plain(labels.get(name, name)) for name in names])
    ax.set_xlim(-0.5, len(names) - 0.5)
    footnote(ax, caveat_lines(views, event_study=False))
    return figure


def _named(views: list[FitView], labels: Mapping[str, str] | None) -> list[FitView]:
    """Apply the labels, and number the fits that share a name."""
    rename = all_labels(views, labels).get
    seen = Counter(view.name for view in views)
    return [
        replace(
            view,
            name=rename(view.name, view.name) + (f" ({i})" if seen[view.name] > 1 else ""),
            outcome=rename(view.outcome, view.outcome),
        )
        for i, view in enumerate(views, 1)
    ]


def _confidence_sets(view: FitView, frame: pd.DataFrame) -> tuple[Floats, set[str]]:
    """Return the rows' sets, at a lower level where the fit's is out of reach, and the levels."""
    ends = frame[interval_names(view.alpha)].to_numpy(float, copy=True)
    attained = frame.reindex(columns=ATTAINED).to_numpy(float)
    lower = ~np.isnan(attained[:, 0])
    ends[lower] = attained[lower, 1:]
    levels = {f"{percent(level)} ({plain(view.name)})" for level in attained[lower, 0]}
    if frame["Pr(>|t|)"][~lower].count():
        levels.add(view.level)
    return ends, levels


def draw(
    ax: "Axes",
    views: list[FitView],
    frames: list[pd.DataFrame],
    positions: list[Floats],
    apart: bool = True,
) -> None:
    """Draw each fit's rows at its positions, by default shifted `apart` from the other fits'."""
    from matplotlib.transforms import blended_transform_factory

    step = min(0.2, 0.7 / len(views))
    thick = float(np.clip(280 * step / (np.ptp(np.concatenate(positions)) + 1), 2.5, 7))
    edge = blended_transform_factory(ax.transData, ax.transAxes)
    spans, levels = [], set()
    for i, (view, frame, x) in enumerate(zip(views, frames, positions, strict=True)):
        if apart:
            x = x + step * (i - (len(views) - 1) / 2)
        colour, name = COLOURS[i % len(COLOURS)], plain(view.name)
        ends, shown = _confidence_sets(view, frame)
        levels |= shown
        spans.append((x, ends, colour, 1.0))
        if not view.is_set:
            marker = MARKERS[i % len(MARKERS)]
            ax.plot(x, frame["Estimate"], marker, color=colour, ms=max(thick * 0.7, 3), label=name)
            continue
        bounds = frame[RANGE].to_numpy(float)
        miss = frame[MISS].to_numpy() if MISS in frame else np.zeros(len(frame), bool)
        spans.append((x[~miss], bounds[~miss], colour, thick))
        # Caps keep a range of no width in sight.
        ax.plot(x[~miss], bounds[~miss], "_", color=colour, ms=thick + 3, mew=1.5)
        title = f"{name} effect range"
        ax.plot([], [], color=colour, linewidth=5, solid_capstyle="butt", label=title)
        if miss.any():
            ax.plot(
                x[miss], bounds[miss, 0], "x", color=colour, ms=4, label=f"{name} pre-trend miss"
            )
        hidden = (ends > bounds[:, :1]) & (ends < bounds[:, 1:])
        if hidden.any():
            at, title = np.column_stack([x, x])[hidden], f"{name}: confidence set ends within range"
            ax.plot(at, ends[hidden], "D", color=colour, mfc="white", ms=4, zorder=3, label=title)
        empty = np.isnan(ends[:, 0]) & frame["Pr(>|t|)"].notna().to_numpy()
        if empty.any():
            title = f"{name}: empty confidence set"
            ax.plot(x[empty], bounds[empty, 0], "o", color=colour, mfc="none", ms=12, label=title)

    for x, ends, _, _ in spans:
        finite = np.isfinite(ends)
        ax.update_datalim(np.column_stack([np.repeat(x, 2)[finite.ravel()], ends[finite]]))
    ax.autoscale_view()
    limits = ax.set_ylim(ax.get_ylim())
    for x, ends, colour, width in spans:
        ax.vlines(x, *np.clip(ends, *limits).T, color=colour, linewidth=width)
        for side, arrow in enumerate("v^"):
            tips = x[np.isinf(ends[:, side])]
            ax.plot(tips, np.full(len(tips), side), arrow, color=colour, ms=4, transform=edge)
    if levels:
        ax.plot([], [], "|", color="0.3", ms=12, label=f"{' or '.join(sorted(levels))} confidence")
    ax.set_ylabel(plain("Effect on " + ", ".join(dict.fromkeys(view.outcome for view in views))))
    legend(ax)
