"""Measure text, and place ticks by it. This module loads matplotlib, so import it only to draw."""

import math
import textwrap
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Locator

MOST_TICKS = 10
GAP = 0.12  # inches between two labels
OVERHANG = 0.15  # inches by which a label may reach beyond its axes
YEARS = (1, 2, 5)  # times a power of ten
SEASONS = (1, 2, 3, 4, 6, 8, 12, 24, 36, 48, 60, 120)  # as quarters and months come


@lru_cache(maxsize=4096)
def text_width(text: str, size: float | str = "small") -> float:
    """Return the width of one line in inches."""
    font = FontProperties(size=size)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 72


def wrapped(text: str, width: float, size: float | str = "small") -> str:
    """Break text into lines of at most `width` inches, within words only if they are wider."""
    for letters in range(len(text), 1, -1):
        lines = textwrap.wrap(text, letters, break_on_hyphens=False)
        if all(text_width(line, size) <= width for line in lines):
            return "\n".join(lines)
    return text


class PeriodLocator(Locator):
    """Ticks on periods, as many as their labels have room for when the figure is drawn.

    The periods have these `names`, and stand at the whole numbers from `first` on.
    """

    def __init__(self, names: Sequence[str], first: int) -> None:
        self.names, self.first = names, first

    def name(self, position: float, _: object = None) -> str:
        """Label a tick."""
        i = round(position) - self.first
        return self.names[i] if 0 <= i < len(self.names) else ""

    def __call__(self) -> Sequence[float]:
        """Return the ticks' positions."""
        axis: Any = self.axis
        left, right = sorted(axis.get_view_interval())
        periods_per_inch = (right - left) * axis.axes.figure.dpi / max(axis.axes.bbox.width, 1)
        size = axis.get_major_ticks(1)[0].label1.get_fontsize()
        width = text_width(max(self.names, key=len), size)

        # Ticks stay far enough from the ends that no label runs into the next panel's.
        inset = max(width / 2 - OVERHANG, 0) * periods_per_inch
        lowest = max(math.ceil(left + inset), self.first)
        highest = min(math.floor(right - inset), self.first + len(self.names) - 1)
        least_step = max((width + GAP) * periods_per_inch, (right - left) / MOST_TICKS)
        steps = (step * 10**k for k in range(9) for step in (YEARS if self.first else SEASONS))
        step = min(step for step in steps if step >= least_step)
        ticks = range(math.ceil(lowest / step) * step, highest + 1, step)
        if len(ticks) >= 2:
            return ticks
        # Round positions give too few, so take the two outermost, or else the middle.
        return [lowest, highest] if highest - lowest >= least_step else [round((left + right) / 2)]
