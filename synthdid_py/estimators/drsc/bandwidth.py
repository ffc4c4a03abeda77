"""Choose the bandwidths: a plug-in rule, undersmoothed as in section 6, with a local floor."""

import numpy as np

from synthdid_py.arrays import Floats, Ints

UNDERSMOOTH = 1 / 5 - 1 / 3.5
NEIGHBOURS = 30  # of every cell lie within one bandwidth of any point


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
