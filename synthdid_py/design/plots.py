"""Figures of a plan: its fit, its gap and its weights."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools
from synthdid_py.errors import show
from synthdid_py.report.figures.canvas import (
    COLOURS,
    GUIDE,
    canvas,
    legend,
    name_ticks,
    period_axis,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NAMED = 32  # the most units whose labels fit under the bars
STYLES: dict[str, dict[str, Any]] = {
    "treated": {"label": "Synthetic treated", "color": COLOURS[0], "linewidth": 1.2},
    "control": {"label": "Synthetic control", "color": COLOURS[1], "linestyle": "--"},
    "population": {"label": "Population", "color": "0.7", "linewidth": 3, "zorder": 1},
    "gap": {"color": COLOURS[0], "linewidth": 1.2},
}


def series(
    table: pd.DataFrame, blank: Bools, outcome: str, ax: "Axes | None", labels: Mapping[str, str]
) -> "Figure":
    """Plot columns of a plan's `paths()` table over time, with the blank periods shaded."""
    figure, ax = canvas(ax)
    x, outcome = period_axis(ax, table.index, labels), labels.get(outcome, outcome)
    for name, values in table.items():
        ax.plot(x, values.to_numpy(), **STYLES[name])
    # A run of blank periods starts and stops where the marks change.
    runs = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2)
    for i, (first, stop) in enumerate(runs):
        label = None if i else "Blank periods"
        ax.axvspan(x[first] - 0.5, x[stop - 1] + 0.5, color="0.93", zorder=-1, label=label)
    if "gap" in table:
        ax.axhline(0, **GUIDE)
    ax.set_ylabel(plain(f"Treated minus control, {outcome}" if "gap" in table else outcome))
    legend(ax)
    return figure


def weights(table: pd.DataFrame, ax: "Axes | None", labels: Mapping[str, str]) -> "Figure":
    """Plot the positive weights as bars: the treated units, then the controls, largest first."""
    figure, ax = canvas(ax)
    units: list[str] = []
    for side, colour in (("treated", COLOURS[0]), ("control", COLOURS[6])):
        used = table.loc[table[side] > 0, side].sort_values(ascending=False, kind="stable")
        ax.bar(len(units) + np.arange(len(used)), used.to_numpy(), label=side.title(), color=colour)
        units += [labels.get(show(unit), show(unit)) for unit in used.index]
    named = len(units) <= NAMED
    name_ticks(ax, range(len(units) * named), units * named)
    name = plain(labels.get(table.index.name, table.index.name))
    ax.set(xlabel=name if named else f"{name}, by weight", ylabel="Weight")
    ax.legend(frameon=False, fontsize="small")
    return figure
