"""Slopes of covariates from a two-way fixed effects regression on the donors (Kranz, 2022)."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.cells import average
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing


@dataclass(frozen=True, eq=False)
class Projection:
    """The covariates' cell means, and what it takes to fit their slopes on any set of donors.

    Attributes
    ----------
    x : (groups, covariates, periods)
        Centred, and divided by their standard deviations `scale`.
    products : (groups, m, m)
        Each donor's cross-products of the period dummies, the covariates and the outcome, within
        its units. They are sums over rows, so those of a set of donors add up.
    """

    names: tuple[str, ...]
    x: Floats
    scale: Floats
    products: Floats

    def slopes(self, donors: Ints) -> Floats:
        """Fit the slopes of `x` on each row of donors, in which -1 is an empty place."""
        n, p = len(self.products), len(self.names)
        counts = np.array([np.bincount(row[row >= 0], minlength=n) for row in donors], float)
        total = np.tensordot(counts, self.products, 1)
        # A covariate may not vary in some draw. The tiny ridge then sets its slope to zero.
        ridge = 1e-12 * np.diag(self.products.sum(axis=0).diagonal()[:-1])
        ridge[:-p] = 0.0
        return np.linalg.solve(total[:, :-1, :-1] + ridge, total[:, :-1, -1:])[:, -p:, 0]

    def describe(self, slopes: Floats) -> str:
        """List the covariates with their slopes, in their own units."""
        pairs = zip(self.names, slopes / self.scale, strict=True)
        return ", ".join(f"{name} ({slope:.3g})" for name, slope in pairs)


def project(
    panel: Panel, group: Ints, pool: Ints | None = None
) -> tuple[Projection | None, list[str]]:
    """Prepare the regression on the never treated, or on `pool`, and name what it drops."""
    names = np.array(panel.names.covariates, object)
    if not len(names):
        return None, []
    used = panel.start == panel.n_periods if pool is None else np.isin(group, pool)
    donors = panel.keep(used[panel.unit])
    residuals = _two_way_residuals(donors, np.column_stack([donors.x, donors.y]))
    keep = independent_columns(residuals[:, :-1], donors.x, donors.weight)
    notes, among = [], "never-treated units" if pool is None else "donor pool"
    if not keep.all():
        notes.append(
            "Dropped as collinear with the unit and period effects or other terms, among the "
            f"{among}: {listing(names[~keep], 20)}."
        )
    if not keep.any():
        return None, notes
    x = panel.x[:, keep]
    scale = x.std(axis=0, ddof=1)
    means = np.stack([average(panel, v, group) for v in ((x - x.mean(axis=0)) / scale).T], axis=1)
    residuals = residuals[:, np.r_[keep, True]] / np.r_[scale, 1.0]

    row_group = group[used][donors.unit]
    order = np.argsort(row_group, kind="stable")
    size = panel.n_periods - 1 + residuals.shape[1]
    products = np.zeros((len(means), size, size))
    for rows in np.split(order, np.flatnonzero(np.diff(row_group[order])) + 1):
        products[row_group[rows[0]]] = _products(donors, rows, residuals[rows])
    return Projection(tuple(names[keep]), means, scale, products), notes


def _products(panel: Panel, rows: Ints, values: Floats) -> Floats:
    """Return the cross-products of all period dummies but the first, and `values`.

    `values` have mean zero within units, and the dummies are treated as if they had.
    """
    n, time, weight = panel.n_periods, panel.time[rows], panel.weight[rows]
    units, unit = np.unique(panel.unit[rows], return_inverse=True)
    mass = np.bincount(unit * n + time, weight, len(units) * n).reshape(-1, n)
    dummies = np.diag(mass.sum(axis=0)) - (mass.T / mass.sum(axis=1)) @ mass
    cross = np.array([np.bincount(time, weight * column, n) for column in values.T])
    return np.block([[dummies, cross.T], [cross, (values.T * weight) @ values]])[1:, 1:]


def _two_way_residuals(panel: Panel, columns: Floats) -> Floats:
    def within(values: Floats) -> Floats:
        sums = np.column_stack([np.bincount(panel.unit, panel.weight * v) for v in values.T])
        return values - (sums / np.bincount(panel.unit, panel.weight)[:, None])[panel.unit]

    values, n = within(columns - columns.mean(axis=0)), panel.n_periods - 1
    products = _products(panel, np.arange(len(values)), values)
    effects = np.linalg.solve(products[:n, :n], products[:n, n:])
    return values - within(np.pad(effects, ((1, 0), (0, 0)))[panel.time])
