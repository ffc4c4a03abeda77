"""The table and the figures of a backtest."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.options import check_count
from synthdid_py.report import numbers
from synthdid_py.report.figures.canvas import (
    COLOURS,
    DASHES,
    GUIDE,
    MARKERS,
    canvas,
    footnote,
    legend,
    plain,
)
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.view import without_advice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SURPRISE = 0.05  # a rejection rate is marked if a test of the right size would reach it this rarely


class Column(NamedTuple):
    """A method in the table. `refusal` says why it has no runs."""

    title: str
    inference: str
    refusal: str = ""
    is_set: bool = False


def table(
    columns: Sequence[Column],
    rates: pd.DataFrame,
    alpha: float,
    digits: int | None,
    before: Sequence[str],
) -> Table:
    """Lay out `rates`, which has a row per method, with some notes `before` ours."""
    from scipy.special import bdtrc

    if digits is None:
        digits = numbers.places(rates["RMSE"].max())
    check_count("digits", digits, 0)
    n_rejected = (rates["Rejection rate"] * rates["Runs"]).round()
    too_often = bdtrc(n_rejected - 1, rates["Runs"], alpha) < SURPRISE

    def row(name: str, decimals: int) -> Row:
        return [name, *(Figures(numbers.number(value, decimals)) for value in rates[name])]

    size = row("Rejection rate", 3)
    for i in np.flatnonzero(too_often) + 1:
        size[i] = Figures(f"{size[i]}†")
    body = [row("RMSE", digits), row("Bias", digits), size, row("Length", digits)]
    body += [row(name, 3) for name in rates.columns if name.startswith("Power")]
    foot = [row("Runs", 0)]
    if rates["Flagged"].any():
        foot += [row("Flagged", 3), row("Unflagged rejection rate", 3)]
    if rates["Unbounded"].any():
        foot.append(row("Unbounded", 3))
    if rates["Failed"].any():
        foot.append(row("Failed", 0))
    foot.append(["Inference", *(column.inference for column in columns)])

    notes = [*before, f"Length is that of the median {100 * (1 - alpha):g}% interval."]
    if too_often.any():
        notes.append(f"† Above {alpha:g} by more than chance explains in as many runs.")
    if rates["Flagged"].any():
        notes.append("Flagged is the share of runs whose own table casts doubt on them.")
    for column in columns:
        if column.is_set:
            notes.append(
                f"{column.title}: RMSE and bias are of the midpoint of its effect range or, if "
                "that is empty, of its interval."
            )
        if column.refusal:
            notes.append(f"{column.title}: {without_advice(column.refusal)}")
    head: Row = ["", *(column.title for column in columns)]
    return Table([head], [Part(body), Part(foot)], notes)


def power_curves(
    curves: pd.DataFrame, alpha: float, outcome: str, notes: Sequence[str], ax: "Axes | None"
) -> "Figure":
    """Plot each column's rejection rates against the effects in the index."""
    figure, ax = canvas(ax)
    styles, at_zero = ("-", *DASHES), [len(curves) // 2]
    for i, (name, curve) in enumerate(curves.items()):
        ax.plot(
            curves.index,
            curve,
            color=COLOURS[i % len(COLOURS)],
            linestyle=styles[i % len(styles)],
            marker=MARKERS[i % len(MARKERS)],
            markevery=at_zero,
            label=plain(name),
        )
    ax.axhline(alpha, **GUIDE, label=f"Level of the tests, {alpha:g}")
    ax.set_ylim(-0.02, 1.02)
    ax.set_xlabel(plain(f"True effect on {outcome}"))
    ax.set_ylabel("Share of runs that reject")
    legend(ax)
    footnote(ax, notes)
    return figure


def among_placebos(
    actual: Mapping[str, float],
    placebos: Mapping[str, pd.Series],
    outcome: str,
    notes: Sequence[str],
) -> "Figure":
    """Plot a row for each method: its estimate, among those of its placebos."""
    figure, ax = canvas(None)
    figure.set_figheight(0.8 + 0.35 * len(actual))
    ax.axvline(0, **GUIDE)
    for row, (name, values) in enumerate(placebos.items()):
        ax.plot(values, np.full(len(values), row), "|", color="0.5", ms=12, label="Placebos")
        ax.plot(actual[name], row, "D", color="black", ms=6, label="Treated")
    ax.set_yticks(range(len(actual)), map(plain, actual))
    ax.set(ylim=(len(actual) - 0.5, -0.5), xlabel=plain(f"Effect on {outcome}"))
    legend(ax)
    footnote(ax, notes)
    return figure
