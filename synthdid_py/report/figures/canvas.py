"""What all figures share: their size and style, axes, legend and footnote."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
MARKERS = "os^DvP<>"
DASHES = ("--", ":", "-.", (0, (8, 2)), (0, (4, 1, 1, 1, 1, 1)))
GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "zorder": 0}
OUR_AXES = "synthdid"  # the label of axes in a figure of our own, whose size is ours to choose
# In inches. With type of 8 to 10 points, this fills an article's line and can shrink to a column.
WIDTH, HEIGHT, PANEL_HEIGHT = 4.5, 2.9, 1.45
LEAST_DPI = 150
LETTERS_PER_ROW = 19  # of a label beside rows of panels


def canvas(ax: "Axes | None") -> tuple["Figure", "Axes"]:
    """Return the user's axes, or new ones."""
    if ax is None:
        ax = _styled(_new_figure(HEIGHT).subplots())
    return ax.figure.figure, ax


def small_multiples(
    titles: Sequence[str], ylabel: str, same_y: bool = True, most_columns: int = 3
) -> tuple[list["Axes"], "Axes"]:
    """Return a panel for each title, and a strip below them.

    The strip has no height. It takes the label of the x-axis, the legend and the footnote.
    """
    from matplotlib.transforms import offset_copy

    from synthdid_py.report.figures.ticks import wrapped

    n_columns = min(1 if len(titles) <= 2 else 2 if len(titles) <= 8 else 3, most_columns)
    # The label takes half an inch, and so do the ticks beside each panel that has them.
    width = (WIDTH - 0.5 - 0.5 * (1 if same_y else n_columns)) / n_columns
    n_rows = -(-len(titles) // n_columns)
    figure = _new_figure(0.4 + n_rows * PANEL_HEIGHT * (1 if n_rows <= 3 else 0.8))
    grid = figure.add_gridspec(n_rows + 1, n_columns, height_ratios=[1] * n_rows + [1e-3])
    panels: list[Axes] = []
    for i, title in enumerate(titles):
        first = panels[0] if panels else None
        place = grid[divmod(i, n_columns)]
        ax = _styled(figure.add_subplot(place, sharex=first, sharey=first if same_y else None))
        ax.set_title(plain(wrapped(title, width)), fontsize="small", loc="left", pad=3)
        is_left, is_lowest = i % n_columns == 0, i + n_columns >= len(titles)
        ax.tick_params(labelleft=is_left or not same_y, labelbottom=is_lowest)
        panels.append(ax)
    # The label stands beside the middle of the panels, whatever room the footnote takes below.
    middle = offset_copy(figure.transFigure, figure, y=-figure.get_figheight() / 2 + 0.15)
    text = plain(textwrap.fill(ylabel, LETTERS_PER_ROW * max(n_rows, 2)))
    figure.supylabel(text, y=1, transform=middle, fontsize="medium", multialignment="center")
    strip = figure.add_subplot(grid[-1, :], frameon=False, xticks=[], yticks=[], label=OUR_AXES)
    strip.xaxis.labelpad = 0
    return panels, strip


def _new_figure(height: float) -> "Figure":
    import matplotlib.pyplot as plt

    dpi = max(plt.rcParams["figure.dpi"], LEAST_DPI)
    figure = plt.figure(figsize=(WIDTH, height), dpi=dpi, layout="constrained")
    if "inline" in plt.get_backend():  # a notebook would show a returned figure twice
        plt.close(figure)
    return figure


def _styled(ax: "Axes") -> "Axes":
    ax.set_label(OUR_AXES)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
    ax.xaxis.label.set_wrap(True)
    ax.yaxis.label.set_wrap(True)
    return ax


def legend(ax: "Axes", panels: Sequence["Axes"] = ()) -> None:
    """Put the legend under the axes, in as many columns as fit. It may be that of some `panels`."""
    from matplotlib.transforms import offset_copy

    entries: dict[str, Any] = {}
    for source in panels or [ax]:
        handles, labels = source.get_legend_handles_labels()
        entries |= zip(labels, handles, strict=True)
    if not entries:
        return
    # A distance in points clears the ticks and the label, however short the axes become.
    below = ax.xaxis.get_tightbbox()
    distance = 72 * (ax.bbox.y0 - below.y0) / ax.figure.dpi if below else 0.0
    figure = ax.figure.figure
    style: dict[str, Any] = {
        "loc": "upper center",
        "bbox_to_anchor": (0.5, 0),
        "bbox_transform": offset_copy(ax.transAxes, figure, y=-distance, units="points"),
        "frameon": False,
        "fontsize": "small",
        "handlelength": 1.7,
        "handletextpad": 0.5,
        "columnspacing": 1.0,
        "labelspacing": 0.3,
        "borderpad": 0,
    }
    # Our own axes will widen when the figure is laid out.
    room = ax.bbox.width * (1.1 if ax.get_label() == OUR_AXES else 1)
    for n_columns in (4, 3, 2, 1):
        drawn = ax.legend(entries.values(), entries, ncols=n_columns, **style)
        if drawn.get_window_extent().width <= room:
            break
    if ax.get_label() == OUR_AXES:
        figure.set_figheight(figure.get_figheight() + drawn.get_window_extent().height / figure.dpi)


def footnote(ax: "Axes", lines: Sequence[str]) -> None:
    """Write small lines of plain text below the legend, and make room for them."""
    from synthdid_py.report.figures.footnotes import Footnote, make_room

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


def period_axis(ax: "Axes", periods: pd.Index, labels: Mapping[str, str] | None = None) -> Floats:
    """Put ticks on whole observed periods, and return the periods' positions."""
    from matplotlib.ticker import FuncFormatter

    from synthdid_py.report.figures.ticks import PeriodLocator

    first = 0
    if periods.dtype.kind in "iuf" and (np.diff(periods) == 1).all() and periods[0] % 1 == 0:
        first = int(periods[0])  # so that ticks fall on round years
    locator = PeriodLocator([plain(period) for period in periods], first)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(FuncFormatter(locator.name))
    ax.set_xlabel(plain((labels or {}).get(periods.name, periods.name)))
    margin = min(0.03 * len(periods), 0.9)  # so that no tick falls beyond the ends
    ax.set_xlim(first - margin, first + len(periods) - 1 + margin)
    return first + np.arange(len(periods), dtype=float)


def name_ticks(ax: "Axes", positions: Iterable[float], names: Sequence[str]) -> None:
    """Name some positions on the x-axis, whose limits are set: in lines, or else upright."""
    from synthdid_py.report.figures.ticks import text_width, wrapped

    x = np.array(list(positions), float)
    span = np.ptp(ax.get_xlim())
    # The inches between the two nearest ticks, less a gap.
    room = ax.bbox.width / ax.figure.dpi * np.diff(np.sort(x)).min(initial=span) / span - 0.06
    size = ax.xaxis.get_major_ticks(1)[0].label1.get_fontsize()
    words = [word for name in names for word in name.split()]
    if all(text_width(word, size) <= room for word in words):
        ax.set_xticks(x, [plain(wrapped(name, room, size)) for name in names], rotation=0)
        return
    ax.set_xticks(x, [plain(name) for name in names], rotation=90)
    if ax.get_label() == OUR_AXES:
        figure = ax.figure.figure
        figure.set_figheight(figure.get_figheight() + max(text_width(n, size) for n in names))


def _room_for_ticks(ax: "Axes", letters: int) -> int:
    """Count the labels of so many letters that fit side by side, at 14 letters to the inch."""
    inches = ax.bbox.width / ax.figure.dpi
    return int(np.clip(14 * inches / (letters + 1.5), 2, 10))


def event_axis(ax: "Axes") -> None:
    """Put ticks on whole event times, with guides at no effect and at adoption."""
    from matplotlib.ticker import MaxNLocator

    ax.axhline(0, **GUIDE)
    ax.axvline(-0.5, linestyle=":", **GUIDE)
    ax.xaxis.set_major_locator(
        MaxNLocator(_room_for_ticks(ax, 2), integer=True, steps=[1, 2, 5, 10])
    )
    ax.set_xlabel("Periods since adoption")
