"""Draw a few estimates and sets: markers, bars and whiskers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.report.figures.canvas import COLOURS, MARKERS, plain
from synthdid_py.report.figures.intervals import Series, bounded, confidence_label, lone_ends

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_marks(ax: "Axes", every: list[Series], apart: bool = True, named: bool = True) -> None:
    """Draw each fit at its positions, by default shifted `apart` from the other fits.

    Unless they are `named`, the legend's entries leave out the fits' names.
    """
    step = min(0.2, 0.7 / len(every))
    reach = np.ptp(np.concatenate([series.x for series in every])) + 1
    thick = float(np.clip(220 * step / reach, 3, 7))  # in points
    for i, series in enumerate(every):
        x = series.x + step * (i - (len(every) - 1) / 2) if apart else series.x
        style = i if named else 0  # the legend tells the fits apart only if it names them
        colour = COLOURS[style % len(COLOURS)]
        prefix = f"{plain(series.name)} " if named else ""
        _whiskers(ax, x, series.confidence, colour, 1.0)
        if series.is_set:
            _draw_set(ax, series, x, colour, thick, prefix)
        else:
            label, marker = prefix[:-1] or "Estimate", MARKERS[style % len(MARKERS)]
            ax.plot(x, series.points, marker, color=colour, ms=max(0.7 * thick, 3.5), label=label)
        if series.is_empty.any():
            heights = (series.ranges[:, 0] if series.is_set else series.points)[series.is_empty]
            label = entry(prefix, "empty confidence set")
            ax.plot(x[series.is_empty], heights, "o", color=colour, mfc="none", ms=10, label=label)


def confidence_entry(ax: "Axes", every: list[Series]) -> None:
    """Explain the whiskers in the legend."""
    if label := confidence_label(every):
        ax.plot([], [], "|", color="0.3", ms=10, label=plain(label))


def entry(prefix: str, what: str) -> str:
    """Write a legend's entry, after a fit's name if it has one."""
    return prefix + what if prefix else what.capitalize()


def _draw_set(
    ax: "Axes", series: Series, x: Floats, colour: str, thick: float, prefix: str
) -> None:
    from matplotlib.colors import to_rgb

    # The bar is pale, so that the whisker shows through it, also in grey.
    pale: Any = tuple(0.55 + 0.45 * part for part in to_rgb(colour))
    _whiskers(ax, x, series.ranges, pale, thick, zorder=1.5)
    # Caps keep a range of no width in sight.
    ax.plot(x, bounded(series.ranges), "_", color=colour, ms=thick + 1.5, mew=1)
    label = entry(prefix, "effect range")
    ax.plot([], [], color=pale, linewidth=5, solid_capstyle="butt", label=label)
    if np.isfinite(series.points).any():
        ax.plot(x, series.points, "x", color=colour, ms=4, label=entry(prefix, "pre-trend miss"))


def _whiskers(ax: "Axes", x: Floats, ends: Floats, colour: Any, width: float, **style: Any) -> None:
    """Draw intervals. One that is open on one side is an arrowhead at its finite end."""
    closed = np.isfinite(ends).all(axis=1)
    ax.vlines(
        x[closed], ends[closed, 0], ends[closed, 1], colors=[colour], linewidth=width, **style
    )
    lone = lone_ends(ends)
    for side, caret in ((0, 7), (1, 6)):  # matplotlib's carets that point down and up
        open_there = np.isinf(ends[:, side]) & np.isfinite(lone)
        if open_there.any():
            ax.plot(x[open_there], lone[open_there], ls="", marker=caret, color=colour, ms=5)
