"""Which intervals a figure draws, and what it says of those that it cannot."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.errors import listing
from synthdid_py.report.numbers import percent
from synthdid_py.report.view import ATTAINED, MISS, RANGE, FitView, interval_names


class Series(NamedTuple):
    """One fit's rows as arrays. What a row lacks is NaN.

    `points` holds the estimates, or for a set its misses before adoption. `confidence` is at a
    lower level where the fit's is out of reach; `levels` names those that occur.
    """

    name: str
    is_set: bool
    x: Floats
    points: Floats
    ranges: Floats
    confidence: Floats
    is_empty: Bools
    levels: set[str]

    @classmethod
    def of(cls, view: FitView, frame: pd.DataFrame, x: Floats) -> "Series":
        """Read a tidy frame, whose rows are to stand at `x`."""
        confidence = frame[interval_names(view.alpha)].to_numpy(float, copy=True)
        attained = frame.reindex(columns=ATTAINED).to_numpy(float)
        is_lower = ~np.isnan(attained[:, 0])
        confidence[is_lower] = attained[is_lower, 1:]
        levels = {f"{percent(level)} ({view.name})" for level in attained[is_lower, 0]}
        if np.isfinite(confidence[~is_lower]).any():
            levels.add(view.level)

        points = frame["Estimate"].to_numpy(float)
        ranges = frame.reindex(columns=RANGE).to_numpy(float, copy=True)
        if MISS in frame:
            is_miss = frame[MISS].to_numpy(bool)
            points = np.where(is_miss, ranges[:, 0], np.nan)
            ranges[is_miss] = np.nan
        is_empty = np.isnan(confidence[:, 0]) & frame["Pr(>|t|)"].notna().to_numpy()
        return cls(view.name, view.is_set, x, points, ranges, confidence, is_empty, levels)


def bounded(ends: Floats) -> Floats:
    """Keep the intervals that have two finite ends."""
    return np.where(np.isfinite(ends).all(axis=1, keepdims=True), ends, np.nan)


def lone_ends(ends: Floats) -> Floats:
    """Return the finite end of each interval that has just one."""
    is_finite = np.isfinite(ends)
    only = is_finite.sum(axis=1) == 1
    return np.where(only, np.where(is_finite[:, 0], ends[:, 0], ends[:, 1]), np.nan)


def confidence_label(every: list[Series]) -> str:
    """Name the levels, for a legend. The label is empty if nothing is drawn."""
    levels = sorted(set().union(*(series.levels for series in every)))
    return f"{' or '.join(levels)} confidence" if levels else ""


def unbounded_lines(every: list[Series], by_event_time: bool) -> list[str]:
    """Say once which intervals are unbounded, after the names of the fits that have them."""
    names: dict[str, list[str]] = {}
    for series in every:
        for what, ends in (("effect ranges", series.ranges), ("intervals", series.confidence)):
            is_open = np.isinf(ends[:, 0]) | np.isinf(ends[:, 1])
            if not is_open.any():
                continue
            sentence = f"some {what} are unbounded"
            if is_open[~np.isnan(ends[:, 0])].all():
                sentence = f"the {what} are unbounded"
            elif by_event_time:
                sentence = f"the {what} are unbounded at event time {_runs(series.x[is_open])}"
            has_one_end = np.isfinite(lone_ends(ends)).any()
            sentence += "; only their finite ends are marked." if has_one_end else ", so not drawn."
            names.setdefault(sentence, []).append(series.name)
    return [f"{', '.join(fits)}: {sentence}" for sentence, fits in names.items()]


def _runs(times: Floats) -> str:
    """Write whole numbers as in '-4, 1 to 3'."""
    runs = np.split(times.astype(int), np.flatnonzero(np.diff(times) != 1) + 1)
    return listing(f"{run[0]} to {run[-1]}" if len(run) > 1 else run[0] for run in runs)
