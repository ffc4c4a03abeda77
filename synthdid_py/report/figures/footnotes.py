"""Small text below a plot. This module loads matplotlib, so import it only to draw."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.text import Annotation

SMALLEST_PLOT = 1.25  # the height in inches that a footnote must leave to the plot


class Footnote(Annotation):
    """Lines that stay below the legend and within the axes' width, whatever the layout does."""

    def __init__(self, ax: Axes, lines: Sequence[str]) -> None:
        super().__init__(
            "",
            xy=(0, 0),
            xycoords="axes pixels",
            xytext=(0, -5),
            textcoords="offset points",
            annotation_clip=False,
            clip_on=False,
            fontsize="small",
            horizontalalignment="left",
            verticalalignment="top",
            parse_math=False,
            usetex=False,
        )
        self.ax, self.lines = ax, lines
        self._placing = False
        self._wrapped_for: tuple[float, float] | None = None  # the axes' width, and the resolution

    def update_positions(self, renderer: Any) -> None:
        """Wrap and place the text. Matplotlib calls this before it measures or draws it."""
        if self._placing:  # a legend that seeks its best place measures this text in turn
            return
        ax, self._placing = self.ax, True
        try:
            parts = [part.get_tightbbox(renderer) for part in (ax.xaxis, ax.get_legend()) if part]
        finally:
            self._placing = False
        bottom = min(box.y0 for box in (ax.bbox, *parts) if box is not None)
        self.xy = (0, bottom - ax.bbox.y0)
        if (room := (ax.bbox.width, ax.figure.dpi)) != self._wrapped_for:
            rows = [row for line in self.lines for row in self._rows(line, renderer)]
            self.set_text("\n".join(rows))
            self._wrapped_for = room
        super().update_positions(renderer)

    def _rows(self, line: str, renderer: Any) -> list[str]:
        """Break a line into rows that are no wider than the axes."""
        font, room = self.get_fontproperties(), self.ax.bbox.width

        def width(text: str) -> float:
            return renderer.get_text_width_height_descent(text, font, ismath=False)[0]

        line = " ".join(line.split())
        letters = int(len(line) * room / max(width(line), 1))  # a first guess, from their mean
        while True:
            rows = textwrap.wrap(line, max(letters, 10), subsequent_indent="   ")
            if letters <= 10 or all(width(row) <= room for row in rows):
                return rows
            letters -= 2


def make_room(ax: Axes, note: Footnote, *, grow: bool) -> None:
    """Make the figure taller by the note if it may `grow`, or else the plot shorter.

    Any figure grows if too little of the plot would be left.
    """
    figure, box = ax.figure.figure, note.get_window_extent()
    if grow:
        figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
        return
    below = ax.bbox.y0 - box.y0  # the pixels that the ticks, the legend and the note take
    needed = below + SMALLEST_PLOT * figure.dpi
    if needed > ax.bbox.height:
        figure.set_figheight(figure.get_figheight() * needed / ax.bbox.height)
    cell = ax.get_subplotspec() if ax.get_in_layout() else None
    automatic = isinstance(figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine)
    if cell is not None and automatic:
        return
    if cell is not None and ax.figure is figure and _follows_margins(cell):
        _widen_margins(figure, cell, below)
    else:  # axes that were placed by hand keep everything within their place
        place = ax.get_position()
        ax.set_position(place.shrunk(1, 1 - below / ax.bbox.height).anchored("N", place))


def _follows_margins(cell: SubplotSpec) -> bool:
    """Say whether `subplots_adjust` places this cell, as it does those of `plt.subplots`."""
    grid = cell.get_gridspec()
    return isinstance(grid, GridSpec) and not grid.locally_modified_subplot_params()


def _widen_margins(figure: Figure, cell: SubplotSpec, below: float) -> None:
    """Leave `below` pixels under a cell's row. Unlike moved axes, this survives `tight_layout`."""
    margins, rows = figure.subplotpars, cell.get_gridspec().nrows
    inch, needed = 1 / figure.get_figheight(), below / figure.bbox.height  # shares of the height
    # `hspace` is the gap between two rows, as a share of the height of one.
    row = (margins.top - margins.bottom) / (rows + (rows - 1) * margins.hspace)
    bottom, gap = margins.bottom, margins.hspace * row
    if cell.is_last_row():
        bottom = max(bottom, needed + 0.1 * inch)
    else:
        gap = max(gap, needed + 0.35 * inch)  # with room for the next row's title
    row = (margins.top - bottom - (rows - 1) * gap) / rows
    figure.subplots_adjust(bottom=bottom, hspace=gap / row)
