"""The clusters' mean outcomes net of the covariates, with their sampling covariance over time."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.estimators.drsc.sample import MicroSample

PRIOR_UNITS = 3  # per period: a cluster of that size gets half its covariance from all clusters


class CellErrors(NamedTuple):
    """Each group's `means` (groups, periods), and their `covariance` (groups, periods, periods)."""

    means: Floats
    covariance: Floats


def cell_errors(sample: MicroSample) -> CellErrors:
    """Average the rows, taking units to be independent as the bootstrap does."""
    panel, n = sample.study.responding, sample.cells.n_periods
    group = sample.group[panel.unit]
    cell = group * n + panel.time
    y, weight = _net_of_covariates(sample, panel, cell), panel.weight / panel.weight.mean()
    if panel.shape == "micro panel":
        means, covariance = _of_panel(panel, y, weight, sample.group)
    else:
        means, covariance = _of_cross_sections(y, weight, cell, n)
    # An outcome that is constant within cells has no sampling error but that of rounding.
    return CellErrors(means, covariance + 1e-14 * y.var() * np.eye(n))


def _of_cross_sections(y: Floats, weight: Floats, cell: Ints, n: int) -> CellErrors:
    """Give the means of independent cells, whose variances are sums of squared scores."""
    total = np.bincount(cell, weight)
    means, share = np.bincount(cell, weight * y) / total, weight / total[cell]
    own = np.bincount(cell, (share * (y - means[cell])) ** 2).reshape(-1, n)
    sizes = 1 / np.bincount(cell, share**2).reshape(-1, n)
    covariance = _steadied(own[:, :, None] * np.eye(n), sizes)
    return CellErrors(means.reshape(-1, n), covariance)


def _of_panel(panel: Panel, y: Floats, weight: Floats, group: Ints) -> CellErrors:
    """Average each unit's first level and its one-period changes, and then add those up."""
    n = panel.n_periods
    table, unit_weight = np.full((len(group), n), np.nan), np.empty(len(group))
    table[panel.unit, panel.time], unit_weight[panel.unit] = y, weight
    steps = np.diff(table, axis=1, prepend=0.0)
    means, own, sizes = [], [], []
    for rows in np.split(np.argsort(group), np.cumsum(np.bincount(group))[:-1]):
        shares = unit_weight[rows, None] * ~np.isnan(steps[rows])
        shares /= shares.sum(axis=0)
        means.append(np.nansum(shares * steps[rows], axis=0))
        scores = np.nan_to_num(shares * (steps[rows] - means[-1]))
        own.append(scores.T @ scores)
        sizes.append(1 / (shares**2).sum(axis=0))
    adding = np.tri(n)
    covariance = adding @ _steadied(np.array(own), np.array(sizes)) @ adding.T
    return CellErrors(np.cumsum(means, axis=1), covariance)


def _steadied(own: Floats, sizes: Floats) -> Floats:
    """Mix each group's covariance with that of all, since few units say little about their own.

    With m units, m times a mean's covariance is that of one unit. Another m makes it the usual sum
    of squares, which has m - 1 degrees of freedom.
    """
    root, m = np.sqrt(sizes), sizes.mean(axis=1)[:, None, None]
    scale = root[:, :, None] * root[:, None, :]
    squares = own * scale * m
    pooled = squares.sum(axis=0) / max((m - 1).sum(), 1.0)
    prior = PRIOR_UNITS * own.shape[1]
    return (squares + prior * pooled) / (m - 1 + prior) / scale


def _net_of_covariates(sample: MicroSample, panel: Panel, cell: Ints) -> Floats:
    """Take out each period's regression on the covariates, fitted within the untreated cells."""
    y = panel.y - panel.y.mean()
    columns = []
    for column, discrete in zip(panel.x.T, sample.roles.discrete, strict=True):
        if discrete:
            columns += [(column == value).astype(float) for value in np.unique(column)[1:]]
        else:
            standard = (column - column.mean()) / (column.std() or 1.0)
            columns += [standard, standard**2, standard**3]
    if sample.study.partition.labels:
        subgroup = sample.study.partition.subgroups(panel)[0]
        columns += [(subgroup == s).astype(float) for s in range(1, subgroup.max() + 1)]
    if not columns:
        return y
    x, sizes = np.column_stack(columns), np.bincount(cell)
    within = np.column_stack([c - (np.bincount(cell, c) / sizes)[cell] for c in columns])
    for t in range(panel.n_periods):
        now = panel.time == t
        rows = now & (panel.treated == 0)
        y[now] -= x[now] @ np.linalg.lstsq(within[rows], y[rows], rcond=1e-8)[0]
    return y
