"""Draw long event studies: lines within bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.report.figures.canvas import COLOURS, DASHES, plain
from synthdid_py.report.figures.intervals import Series, bounded, lone_ends
from synthdid_py.report.figures.marks import entry

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DENSE = 120  # with more event times, lines are thinner


def draw_bands(ax: "Axes", every: list[Series], label: str) -> None:
    """Draw one fit, or several over each other. `label` explains the bands in the legend."""
    for i, series in enumerate(every):
        series, alone = _with_gaps(series), len(every) == 1
        colour = COLOURS[i % len(COLOURS)]
        prefix = "" if alone else f"{plain(series.name)} "
        line: dict[str, Any] = {"color": colour, "linewidth": 0.6 if len(series.x) > DENSE else 1.1}
        shade = "0.45" if alone else colour
        _band(ax, series.x, series.confidence, color=shade, alpha=0.3 if alone else 0.15)
        if series.is_set:
            tint, name = COLOURS[1] if alone else colour, entry(prefix, "effect range")
            _band(ax, series.x, series.ranges, color=tint, alpha=0.4, label=name)
            # The confidence set may end within the range, so its ends are drawn over it.
            ends = bounded(series.confidence)
            edge = ax.plot(series.x, ends, color="0.1", linewidth=0.5)[0]
            if ((ends > series.ranges[:, :1]) & (ends < series.ranges[:, 1:])).any():
                edge.set_label(entry(prefix, "confidence limits"))
            if np.isfinite(series.points).any():
                name = entry(prefix, "pre-trend miss")
                _line(ax, series.x, series.points, linestyle=(0, (2.5, 1)), label=name, **line)
        else:
            dashes = ("-", *DASHES)[i % (len(DASHES) + 1)]
            name = prefix[:-1] or "Estimate"
            _line(ax, series.x, series.points, linestyle=dashes, label=name, **line)
        for ends in (series.confidence, series.ranges):
            if np.isfinite(lone := lone_ends(ends)).any():
                _line(
                    ax, series.x, lone, linestyle=":", label="End of a one-sided interval", **line
                )
        if series.is_empty.any():
            heights = (series.ranges[:, 0] if series.is_set else series.points)[series.is_empty]
            name = entry(prefix, "empty confidence set")
            ax.plot(series.x[series.is_empty], heights, "o", mfc="white", ms=3, label=name, **line)
    if label:
        ax.fill_between([], [], [], color="0.45", alpha=0.3, linewidth=0, label=plain(label))


def _with_gaps(series: Series) -> Series:
    """Add empty rows for the event times that a fit skips, so that no band bridges them."""
    x = np.arange(series.x.min(), series.x.max() + 1)
    rows = (series.x - x[0]).astype(int)

    def filled(values: Any, blank: object = np.nan) -> Any:
        whole = np.full((len(x), *values.shape[1:]), blank)
        whole[rows] = values
        return whole

    return series._replace(
        x=x,
        points=filled(series.points),
        ranges=filled(series.ranges),
        confidence=filled(series.confidence),
        is_empty=filled(series.is_empty, False),
    )


def _isolated(values: Floats) -> Any:
    """Mark the values without a neighbour, which neither a line nor a band would show."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def _line(ax: "Axes", x: Floats, values: Floats, **style: Any) -> None:
    ax.plot(x, values, **style)
    if (lone := _isolated(values)).any():
        ax.plot(x[lone], values[lone], ".", color=style["color"], ms=4)


def _band(ax: "Axes", x: Floats, ends: Floats, label: str | None = None, **style: Any) -> None:
    lower, upper = bounded(ends).T
    # The edge keeps a band of no width in sight.
    ax.fill_between(x, lower, upper, linewidth=0.6 if label else 0, label=label, **style)
    if (lone := _isolated(lower)).any():
        ax.vlines(x[lone], lower[lone], upper[lone], linewidth=3, **style)
