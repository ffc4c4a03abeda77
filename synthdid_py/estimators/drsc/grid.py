"""Bin the continuous covariates, so that no cost grows faster than the number of rows.

Each unit is shared among the corners of its grid cell in proportion to their nearness. Fitted
values are interpolated with the same shares, so the estimate depends on sums at the nodes alone.
"""

import itertools
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.drsc.units import distinct_rows

SPACING = 0.5  # in bandwidths
FEW, MANY, MOST = 100, 600, 2000  # nodes: never binned; worth a wider spacing; refused


class Grid(NamedTuple):
    """The occupied nodes, and each unit's corners and shares: (units, corners)."""

    nodes: Floats
    corners: Ints
    shares: Floats

    @property
    def exact(self) -> bool:
        """Whether every unit lies on a node."""
        return self.corners.shape[1] == 1

    @classmethod
    def on(cls, x: Floats, codes: Ints) -> "Grid":
        """Put one node at each value of `codes`."""
        nodes = np.empty((codes.max() + 1, x.shape[1]))
        nodes[codes] = x
        return cls(nodes, codes[:, None], np.ones((len(x), 1)))


def make_grid(x: Floats, coarsen: float = 1.0) -> Grid:
    """Bin `x`, which is measured in bandwidths. Few distinct values are their own nodes."""
    codes = distinct_rows(x)
    if codes.max() < FEW:
        return Grid.on(x, codes)
    spacing = SPACING
    while len((grid := _lattice(x, spacing)).nodes) > MANY and spacing < 1:
        spacing = min(1.25 * spacing, 1.0)
    if len(grid.nodes) > MOST:
        raise SynthdidError(
            f"Smoothing the continuous covariates would take {len(grid.nodes):,} grid points, and "
            f"the limit is {MOST:,}. Use a larger bandwidth=, fewer continuous covariates, logs of "
            "skewed ones, or learner=."
        )
    return grid if coarsen == 1 else _lattice(x, coarsen * spacing)


def _lattice(x: Floats, spacing: float) -> Grid:
    low, span = x.min(axis=0), np.ptp(x, axis=0)
    steps = np.ceil(span / spacing - 1e-9).clip(1)
    step = np.where(span > 0, span / steps, 1.0)
    position = (x - low) / step
    below = np.minimum(position // 1, steps - 1)
    offsets = np.array(list(itertools.product((0, 1), repeat=x.shape[1])))
    shares = np.abs(1 - offsets - (position - below)[:, None]).prod(axis=2)
    boxes = Grid.on(below, distinct_rows(below))
    points = (boxes.nodes[:, None] + offsets).reshape(-1, x.shape[1])
    lattice = Grid.on(points, distinct_rows(points))
    corners = lattice.corners.reshape(-1, len(offsets))[boxes.corners[:, 0]]
    return Grid(low + step * lattice.nodes, corners, shares)
