"""Reduce rows to what `linear_placebos` needs: each cluster's residual series, and its sizes."""

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.inference.sizes import effective_sizes


def sampling_noise(weight: Floats, group: Ints, n_groups: int) -> Floats:
    """Return one over each group's size, or zero if it has no rows: (2 measures, groups).

    Survey weights make a group as large as its effective number of rows. Weights that count the
    people behind each row make it as large as their sum. The donors will show which applies.
    """
    sizes = np.array(
        [effective_sizes(weight, group, n_groups), np.bincount(group, weight, n_groups)]
    )
    return 1 / np.where(sizes > 0, sizes, np.inf)


def totals(group: Ints, values: Floats, n_groups: int = 0) -> Floats:
    """Add up the values in each group."""
    return np.bincount(group, values, n_groups).astype(float, copy=False)


def cell_averages(values: Floats, weight: Floats, cell: Ints, n_cells: int) -> Floats:
    """Return the weighted mean in each cell, or NaN if it has no rows."""
    mass = totals(cell, weight, n_cells)
    return totals(cell, weight * values, n_cells) / np.where(mass > 0, mass, np.nan)


def cluster_series(panel: Panel, values: Floats) -> Floats:
    """Return each cluster's path, up to a constant: (clusters, periods), NaN without rows."""
    n, n_clusters = panel.n_periods, len(panel.clusters)
    cell = panel.cluster[panel.unit] * n + panel.time
    series = cell_averages(values, panel.weight, cell, n_clusters * n).reshape(-1, n)
    if panel.shape != "micro panel" or not (panel.weights_vary or panel.incomplete_units().any()):
        return series

    # Where the mix of units changes, the path is the period effects of a regression with unit
    # effects, within each cluster. These are its normal equations, with the unit effects removed.
    within = values - cell_averages(values, panel.weight, panel.unit, len(panel.units))[panel.unit]
    sums = totals(cell, panel.weight * within, n_clusters * n).reshape(-1, n)
    mass = np.zeros((len(panel.units), n))
    mass[panel.unit, panel.time] = panel.weight
    ends = np.cumsum(np.bincount(panel.cluster))[:-1]
    for cluster, own in enumerate(np.split(mass[np.argsort(panel.cluster)], ends)):
        gram = np.diag(own.sum(axis=0)) - (own.T / own.sum(axis=1)) @ own
        path = np.linalg.lstsq(gram, sums[cluster], rcond=1e-10)[0]
        series[cluster] = np.where(gram.diagonal() > 1e-10 * own.sum(axis=0), path, np.nan)
    return series


def left_out_residuals(y: Floats, x: Floats, weight: Floats, cluster: Ints) -> Floats:
    """Return the residuals of `y` (rows, outcomes) from a fit without the row's own cluster.

    The columns of `x` must be independent. With Q an orthonormal basis of them and e the usual
    residuals, leaving out cluster c adds Q_c inv(I - Q_c'Q_c) Q_c'e_c to its residuals.
    """
    from scipy.sparse import csr_array

    if not x.shape[1]:
        return y
    root = np.sqrt(weight)[:, None]
    basis = np.linalg.qr(x * root)[0]
    residuals = y * root - basis @ (basis.T @ (y * root))
    members = csr_array((np.ones(len(y)), (cluster, np.arange(len(y)))))

    def by_cluster(columns: Floats) -> Floats:
        return np.stack([members @ (columns * column[:, None]) for column in basis.T], axis=1)

    # A direction that only the cluster itself identifies has no fit without it, and stays as it is.
    values, vectors = np.linalg.eigh(np.eye(x.shape[1]) - by_cluster(basis))
    inverse = vectors / np.where(values > 1e-8, values, np.inf)[:, None] @ vectors.swapaxes(1, 2)
    shifts = inverse @ by_cluster(residuals)
    for j, column in enumerate(basis.T):
        residuals = residuals + column[:, None] * shifts[cluster, j]
    return residuals / root
