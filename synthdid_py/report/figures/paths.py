"""Plot the treated group's outcome and its counterfactuals over time."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.report.figures.canvas import (
    COLOURS,
    DASHES,
    GUIDE,
    MARKERS,
    canvas,
    footnote,
    legend,
    period_axis,
    plain,
    small_multiples,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_COHORTS = 12
SHORT_LABEL = 5  # letters
FEW_PERIODS = 20  # up to so many get markers, and methods do not hide each other
Paths = Mapping[str, pd.DataFrame]  # `counterfactual()` by cohort and period, by name


def trends(
    frames: Paths,
    outcome: str,
    ax: "Axes | None",
    caveats: Sequence[str] = (),
    cohorts: Sequence[object] | None = None,
    labels: Mapping[str, str] | None = None,
) -> "Figure":
    """Plot the frames. Without `ax`, each cohort gets a panel, or each of many methods."""
    # The periods come in the order of time, as the first cohort starts first.
    periods = max((frame.index.unique(-1) for frame in frames.values()), key=len)
    known = sorted(
        {c for frame in frames.values() for c in frame.index.unique(0)}, key=periods.get_loc
    )
    shown = _chosen(known, cohorts, MOST_COHORTS if ax is None else len(known))
    if cohorts is None and len(shown) < len(known):
        caveats = [*caveats, f"Shown: {len(shown)} of the {len(known)} cohorts."]

    for name, frame in frames.items():
        if np.isinf(frame.filter(like="range_")).any(axis=None):
            caveats = [*caveats, f"{name} range: not drawn where it is unbounded."]

    panels: dict[str, tuple[Paths, object]] = {}  # each with its date of adoption
    for cohort in shown:
        own = {name: _of_cohort(frame, cohort) for name, frame in frames.items()}
        panels[f"Cohort {show(cohort)}" if len(known) > 1 else "Treated"] = own, cohort
    if len(shown) == 1 and len(frames) > 2 and len(periods) > FEW_PERIODS and ax is None:
        panels = {name: ({"Counterfactual": path}, shown[0]) for name, path in own.items()}

    if len(panels) > 1 and ax is None:
        most_columns = 2 if _has_wide_ticks(frames, periods) else 3
        axes, ax = small_multiples(list(panels), outcome, len(shown) == 1, most_columns)
        for panel, (paths, date) in zip(axes, panels.values(), strict=True):
            _draw(panel, paths, date, periods, {"label": "Treated", "ms": 2.5}, labels)
            ax.set_xlabel(panel.get_xlabel())
            panel.set_xlabel("")
        legend(ax, axes)
    else:
        ax = canvas(ax)[1]
        for i, (title, (paths, date)) in enumerate(panels.items()):
            style: dict[str, Any] = {"label": plain(title), "ms": 4}
            if len(panels) > 1:
                style |= {"color": COLOURS[i % len(COLOURS)], "marker": MARKERS[i % len(MARKERS)]}
            _draw(ax, paths, date, periods, style, labels)
        ax.set_ylabel(plain(outcome))
        legend(ax)
    footnote(ax, caveats)
    return ax.figure.figure


def _has_wide_ticks(frames: Paths, periods: pd.Index) -> bool:
    """Say whether dates, or outcomes with many digits, would leave three columns too narrow."""
    size = max(frame["observed"].abs().max() for frame in frames.values())
    return max(len(show(period)) for period in periods) > SHORT_LABEL or not 0.1 <= size < 1000


def _chosen(adoptions: Sequence[object], cohorts: Sequence[object] | None, most: int) -> list:
    """Return the user's cohorts, or at `most` so many from the first to the last."""
    if cohorts is None:
        spaced = np.linspace(0, len(adoptions) - 1, min(most, len(adoptions))).round()
        return [adoptions[int(i)] for i in spaced]
    known = {show(cohort): cohort for cohort in adoptions}
    if not len(cohorts) or not known.keys() >= set(map(show, cohorts)):
        raise SynthdidError(f"cohorts={cohorts!r} must list some of {listing(known, 40)}.")
    return [known[name] for name in dict.fromkeys(map(show, cohorts))]


def _of_cohort(frame: pd.DataFrame, cohort: object) -> pd.DataFrame:
    return frame[frame.index.get_level_values(0) == cohort].droplevel(0)


def _draw(
    ax: "Axes",
    paths: Paths,
    adoption: object,
    periods: pd.Index,
    treated: dict[str, Any],
    labels: Mapping[str, str] | None,
) -> None:
    """Draw one panel. If the style of the `treated` has a colour, its counterfactuals share it."""
    positions = period_axis(ax, periods, labels)

    def at(path: pd.DataFrame) -> Floats:
        return np.append(positions, np.nan)[periods.get_indexer(path.index)]

    longest, width = max(paths.values(), key=len), 1.1 if len(periods) <= 120 else 0.6
    style: dict[str, Any] = {
        "color": COLOURS[0],
        "marker": "o" if len(periods) <= FEW_PERIODS else "",
    }
    style |= treated
    ax.plot(at(longest), longest["observed"], linewidth=width, zorder=3, **style)
    for i, (name, path) in enumerate(paths.items()):
        colour = treated.get("color", COLOURS[1 + i % 7])
        columns = ["range_lower", "range_upper"] if "range_lower" in path else ["counterfactual"]
        lines = path[columns].replace([-np.inf, np.inf], np.nan).to_numpy()
        dashed: dict[str, Any] = {"linestyle": DASHES[i % len(DASHES)], "linewidth": width}
        if len(columns) == 1:
            ax.plot(at(path), lines, color=colour, label=plain(name), **dashed)
        else:
            label = plain(f"{name} range")
            ax.fill_between(at(path), *lines.T, color=colour, alpha=0.25, linewidth=0, label=label)
            ax.plot(at(path), lines, color=colour, **dashed)
    ax.axvline(positions[periods.get_loc(adoption)] - 0.5, linestyle=":", **GUIDE)
