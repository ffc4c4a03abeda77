"""Turn a test of each candidate effect into a confidence set."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats

GROWTH = 1.5  # of the scan's spacing, away from the centre
PRECISION = 1e-9  # of an end, relative to the first spacing


class Hull(NamedTuple):
    """The ends of a confidence set, NaN if it is empty, and whether the scan found holes."""

    lower: float
    upper: float
    holes: bool = False


def rank_pvalue(statistic: float, others: Floats) -> float:
    """Return the share of all statistics, the data's own included, that reach the data's."""
    return float((1 + (others >= statistic).sum()) / (1 + len(others)))


def rank_needed(alpha: float, reps: int) -> int:
    """Count the draws that must reach a statistic for ``(1 + count) / (1 + reps) > alpha``.

    Zero means that no value can be rejected at this level.
    """
    return math.floor(alpha * (reps + 1) + 1e-9)


def reps_needed(alpha: float) -> int:
    """Count the draws or placebos that allow a rejection at level `alpha`: 19 at 5%."""
    return math.ceil(1 / alpha - 1 - 1e-9)


def invert(
    margin: Callable[[float], float],
    centre: tuple[float, float],
    step: float,
    reach: float,
    rough: Callable[[float], float] | None = None,
    finds_holes: bool = True,
) -> Hull:
    """Find the hull of the values whose `margin` is not negative.

    The scan covers `centre` and moves out from it in growing steps, from `step` until `reach`,
    beyond which the caller expects only rejections. Three far points check that; a side on which
    the last of them is accepted is unbounded. Root-finding then gives the two ends. `rough` is a
    cheaper margin with the same sign, for the scan. Unless it `finds_holes`, the scan comes in from
    both sides and stops at the first values that are accepted.
    """
    from scipy.optimize import brentq, minimize_scalar

    known: dict[float, float] = {}

    def at(value: float) -> float:
        if value not in known:
            known[value] = margin(value)
        return known[value]

    steps = math.ceil(math.log(max(reach / step, 1.0), GROWTH)) + 1
    offsets = step * GROWTH ** np.arange(steps)
    offsets = np.append(offsets, offsets[-1] * np.array([3.0, 30.0, 1000.0]))
    if not finds_holes:  # a set may end right at the centre, where root-finding from afar is slow
        offsets = np.append(step / 1000, offsets)
    middle = np.linspace(*centre, 5 if centre[1] - centre[0] > step / 100 else 1)
    scan = np.r_[middle, centre[0] - offsets, centre[1] + offsets].tolist()
    for values in [scan] if finds_holes else [sorted(scan), sorted(scan, reverse=True)]:
        for value in values:
            if value not in known:
                known[value] = (rough or margin)(value)
            if known[value] >= 0 and not finds_holes:
                break
    grid, accepted = _sorted(known)
    if not accepted.any():  # a short set can hide between two points of the scan
        best = int(np.argmax([(margin if rough else at)(value) for value in grid]))
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        options = {"xatol": step / 1000}
        minimize_scalar(lambda v: -at(float(v)), bounds=around, method="bounded", options=options)
        grid, accepted = _sorted(known)
        if not accepted.any():
            return Hull(np.nan, np.nan)

    first, last = np.flatnonzero(accepted)[[0, -1]]
    lower, upper = -np.inf, np.inf
    if first > 0:
        lower = brentq(at, grid[first - 1], grid[first], xtol=PRECISION * step)
    if last < len(grid) - 1:
        upper = brentq(at, grid[last], grid[last + 1], xtol=PRECISION * step)
    return Hull(lower, upper, not accepted[first:last].all())


def _sorted(known: dict[float, float]) -> tuple[Floats, np.ndarray]:
    grid = sorted(known)
    return np.array(grid), np.array([known[value] >= 0 for value in grid])
