"""Choose the bandwidths, and bin the covariates by them so that costs grow only with the rows.

The bandwidth is a plug-in rule, undersmoothed as in section 6, with a local floor.

Each unit is shared among the corners of its grid cell in proportion to their nearness. Fitted
values are interpolated with the same shares, so the estimate depends on sums at the nodes alone.
"""

import itertools
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import distinct_rows
from synthdid_py.errors import SynthdidError

UNDERSMOOTH = 1 / 5 - 1 / 3.5
NEIGHBOURS = 30  # of every cell lie within one bandwidth of any point
SPACING = 0.5  # in bandwidths
FEW, MANY, MOST = 100, 600, 2000  # nodes: never binned; worth a wider spacing; refused


def plug_in(x: Floats, y: Floats, group: Ints, period: Ints, size: float, units: int) -> Floats:
    """Return the bandwidth of each column of `x` for regressions of `y` on `size` points each."""
    optimal = np.array([_optimal(column, y, group, period) for column in x.T])
    return optimal * size ** (-1 / (4 + x.shape[1])) * units**UNDERSMOOTH


def _optimal(x: Floats, y: Floats, group: Ints, period: Ints) -> float:
    """Return c in the bandwidth c n^(-1/5) that minimizes the integrated squared error.

    This is Fan and Gijbels's rule of thumb for a local line and a normal kernel. The pilot is a
    quartic for each period, with group intercepts, on the central 95% of `x`.
    """
    low, high = np.quantile(x, [0.025, 0.975], method="nearest")
    if low == high:
        return float(x.std()) or 1.0
    inside = (low <= x) & (x <= high)
    spread = x[inside].std()
    z = (x - x[inside].mean()) / spread
    rows = (np.flatnonzero(inside & (period == t)) for t in range(period.max() + 1))
    noise, curvature = np.sum([_pilot(z[r], y[r], group[r]) for r in rows if len(r)], axis=0)
    if curvature <= 1e-12 * y.var():
        return 3 * spread
    constant = (noise * (high - low) / spread / (2 * np.sqrt(np.pi) * curvature)) ** 0.2
    return float(spread * np.clip(constant, 0.3, 3))


def _pilot(z: Floats, y: Floats, group: Ints) -> tuple[float, float]:
    """Return the residual variance and the mean squared second derivative, net of its noise."""
    square, sizes = z * z, np.bincount(group)
    table = np.array([z, square, square * z, square * square, y])
    for row in table:
        row -= (np.bincount(group, row) / sizes.clip(1))[group]
    gram = table @ table.T
    inverse = np.linalg.pinv(gram[:4, :4], 1e-10, hermitian=True)
    slopes = inverse @ gram[:4, 4]
    freedom = max(len(y) - 4 - int(np.count_nonzero(sizes)), 1)
    noise = max(gram[4, 4] - slopes @ gram[:4, 4], 0.0) / freedom
    second = np.array([0 * z, 2 + 0 * z, 6 * z, 12 * square])
    bend = second @ second.T / len(z)
    return noise, slopes @ bend @ slopes - noise * np.sum(bend * inverse)


def local_floor(nodes: Floats, x: Floats, cell: Ints) -> Floats:
    """Return the distance from each node that takes in `NEIGHBOURS` points of every cell."""
    from scipy.spatial import KDTree

    order, reach = np.argsort(cell, kind="stable"), np.zeros(len(nodes))
    for points in np.split(x[order], np.cumsum(np.bincount(cell))[:-1]):
        tree = KDTree(points, 64, compact_nodes=False, balanced_tree=False)
        reach = np.maximum(reach, tree.query(nodes, [min(NEIGHBOURS, len(points))])[0][:, 0])
    return reach


class Nodes(NamedTuple):
    """The occupied nodes, and each unit's corners and shares: (units, corners)."""

    nodes: Floats
    corners: Ints
    shares: Floats

    @property
    def exact(self) -> bool:
        """Whether every unit lies on a node."""
        return self.corners.shape[1] == 1

    @classmethod
    def on(cls, x: Floats, codes: Ints) -> "Nodes":
        """Put one node at each value of `codes`."""
        nodes = np.empty((codes.max() + 1, x.shape[1]))
        nodes[codes] = x
        return cls(nodes, codes[:, None], np.ones((len(x), 1)))


def make_nodes(x: Floats, coarsen: float = 1.0) -> Nodes:
    """Bin `x`, which is measured in bandwidths. Few distinct values are their own nodes."""
    codes = distinct_rows(x)
    if codes.max() < FEW:
        return Nodes.on(x, codes)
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


def _lattice(x: Floats, spacing: float) -> Nodes:
    low, span = x.min(axis=0), np.ptp(x, axis=0)
    steps = np.ceil(span / spacing - 1e-9).clip(1)
    step = np.where(span > 0, span / steps, 1.0)
    position = (x - low) / step
    below = np.minimum(position // 1, steps - 1)
    offsets = np.array(list(itertools.product((0, 1), repeat=x.shape[1])))
    shares = np.abs(1 - offsets - (position - below)[:, None]).prod(axis=2)
    boxes = Nodes.on(below, distinct_rows(below))
    points = (boxes.nodes[:, None] + offsets).reshape(-1, x.shape[1])
    lattice = Nodes.on(points, distinct_rows(points))
    corners = lattice.corners.reshape(-1, len(offsets))[boxes.corners[:, 0]]
    return Nodes(low + step * lattice.nodes, corners, shares)
