"""Figures of a range of effects against how far the assumption is relaxed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.report.figures.canvas import (
    COLOURS,
    GUIDE,
    MARKERS,
    canvas,
    footnote,
    legend,
    name_ticks,
    plain,
)
from synthdid_py.report.figures.intervals import Series, unbounded_lines
from synthdid_py.report.figures.marks import confidence_entry, draw_marks
from synthdid_py.report.view import FitView, all_labels, caveat_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def frontier(
    table: pd.DataFrame,
    estimates: pd.DataFrame,
    reported: Floats,
    outcome: str,
    ax: "Axes | None",
    caveats: Sequence[str] = (),
) -> "Figure":
    """Plot the range of effects against the misfit allowed, and estimates at their own misfits."""
    figure, ax = canvas(ax)
    table = table[["Lower bound", "Upper bound"]].dropna().sort_index()
    x, ends = table.index.to_numpy(), table.to_numpy()
    ax.axhline(0, **GUIDE)
    if np.isinf(ends).any():
        ax.set_title("Every effect is possible at every misfit", fontsize="small", loc="left")
    elif len(x):
        label = "All weights that fit this well"
        ax.fill_between(x, *ends.T, color=COLOURS[1], alpha=0.2, linewidth=0, label=label)
        # One line runs in along the lower ends and out along the upper ones.
        ax.plot(np.r_[x[::-1], x], np.r_[ends[::-1, 0], ends[:, 1]], color=COLOURS[1])
    # SC and SDID do not measure from the last pre-period, so they can lie outside the range.
    apart = estimates[~np.isclose(estimates["Estimate"], estimates["Effect since -1"], atol=0)]
    if len(apart):
        misfit, rebased = apart["RMS pre-trend miss"], apart["Effect since -1"]
        ax.vlines(misfit, apart["Estimate"], rebased, color=COLOURS[0], linewidth=0.8)
        ax.plot(misfit, rebased, "_", color=COLOURS[0], ms=8, label="Same weights, from period -1")
    for (name, row), marker in zip(estimates.iterrows(), MARKERS, strict=False):
        misfit, estimate = row["RMS pre-trend miss"], row["Estimate"]
        ax.plot(misfit, estimate, marker, color=COLOURS[0], ms=6, clip_on=False, label=name)
    _draw_reported(ax, reported)
    ax.set_xlim(left=0)
    ax.set_xlabel("Pre-trend misfit allowed (root mean square)")
    ax.set_ylabel(plain(f"Effect on {outcome}"))
    legend(ax)
    footnote(ax, caveats)
    return figure


def sensitivity(
    table: pd.DataFrame,
    breakdown: float,
    reported: Floats,
    outcome: str,
    ax: "Axes | None",
    caveats: Sequence[str] = (),
) -> "Figure":
    """Plot bounds against the tolerance; columns after the third are a confidence set.

    Only a positive `breakdown` is marked.
    """
    figure, ax = canvas(ax)
    table = table.sort_index()
    x, exact = table.index.to_numpy(), table["Exact fit"].to_numpy()
    ends = table.drop(columns="Exact fit").replace([-np.inf, np.inf], np.nan).to_numpy()
    ax.axhline(0, **GUIDE)
    if exact.any():
        ax.fill_between(x[exact], *ends[exact, :2].T, color=COLOURS[1], alpha=0.2, linewidth=0)
        ax.plot(x[exact], ends[exact, :2], ".-", color=COLOURS[1])[0].set_label("Bounds")
    if not exact.all():
        ax.plot(x[~exact], ends[~exact, :2], "x", color=COLOURS[1])[0].set_label("Closest fit")
    if ends.shape[1] > 2:
        ax.plot(x, ends[:, 2:], "--", color=COLOURS[0], linewidth=1)[0].set_label("Confidence set")
    if breakdown > 0:
        ax.axvline(breakdown, linestyle=":", color=COLOURS[2], label=f"Breakdown: {breakdown:.3g}")
    _draw_reported(ax, reported)
    ax.set(xlabel="Tolerance for each one-period trend", ylabel=plain(f"Effect on {outcome}"))
    legend(ax)
    footnote(ax, caveats)
    return figure


def _draw_reported(ax: "Axes", ends: Floats) -> None:
    """Draw the effect range of the fit's table across a figure that shows other ranges."""
    for end in ends[np.isfinite(ends)]:
        ax.axhline(end, color="0.25", linestyle="-.", linewidth=0.8, label="Reported effect range")


def violations(
    sizes: Sequence[float],
    sets: Sequence[FitView],
    breakdown: float,
    others: Sequence[FitView],
    axis: str,
    ax: "Axes | None",
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Plot one set at each of the `sizes` of a violation, and the `others` to their right."""
    figure, ax = canvas(ax)
    rename = all_labels([*sets, *others], labels).get
    others = [replace(view, name=rename(view.name, view.name)) for view in others]
    ax.axhline(0, **GUIDE)
    # Positions are in steps of the mean distance between two sizes, as `draw_marks` expects.
    step = np.ptp(sizes) / max(len(sizes) - 1, 1) or sizes[0] or 1.0
    places = np.array(sizes) / step
    beyond = places.max() + 1 + np.arange(len(others))
    # There is no breakdown of an effect that is never rejected, or only by unreliable errors.
    is_reliable = all(view.allows_stars(view.tidy.index[0]) for view in sets)
    if is_reliable and breakdown > 0 and min(sizes) <= breakdown <= max(sizes):
        label = f"Breakdown: {breakdown:.3g}"
        ax.axvline(breakdown / step, linestyle=":", color="0.3", zorder=0, label=label)
    if others:
        ax.axvline(places.max() + 0.5, **GUIDE)

    stacked = replace(
        sets[0], name=rename("Honest", "Honest"), tidy=pd.concat([view.tidy for view in sets])
    )
    every = [Series.of(stacked, stacked.tidy, places)]
    every += [Series.of(view, view.tidy, x[None]) for view, x in zip(others, beyond, strict=True)]
    draw_marks(ax, every, apart=False)
    confidence_entry(ax, every)
    skip = -(-len(sizes) // 8)  # so that the labels do not collide
    names = [f"{size:.3g}" for size in sizes[::skip]] + [view.name for view in others]
    ax.set(xlabel=axis, xlim=(places.min() - 0.5, places.max() + len(others) + 0.5))
    name_ticks(ax, np.r_[places[::skip], beyond], names)
    ax.set_ylabel(plain(f"Effect on {rename(stacked.outcome, stacked.outcome)}"))
    legend(ax)
    as_one = [replace(view, name=stacked.name) for view in sets]
    caveats = caveat_lines([*as_one, *others], event_study=False, subgroups=False)
    footnote(ax, [*caveats, *unbounded_lines(every, by_event_time=False)])
    return figure


def comparisons(
    table: pd.DataFrame,
    coefficient: float,
    outcome: str,
    ax: "Axes | None",
    caveats: Sequence[str] = (),
) -> "Figure":
    """Plot estimates against their weights, with a marker for each kind in the first level."""
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    for i, (kind, rows) in enumerate(table.groupby(level=0, sort=False)):
        label = f"{kind} ({rows['Weight'].sum():.0%})"
        style: dict[str, Any] = {"color": COLOURS[i], "mfc": "none" if i else None, "label": label}
        ax.plot(rows["Weight"], rows["Estimate"], MARKERS[i], ms=5, clip_on=False, **style)
    label = f"Coefficient: {coefficient:.3g}"
    ax.axhline(coefficient, color="0.2", linestyle="--", linewidth=1, label=label)
    ax.set_xlim(0, 1.05 * table["Weight"].max())
    ax.set(xlabel="Weight in the coefficient", ylabel=plain(f"Estimated effect on {outcome}"))
    legend(ax)
    footnote(ax, caveats)
    return figure
