"""Placebo inference for a regression: its loadings, and the donors' residuals.

A coefficient is the sum of ``weight * hat * y`` over the rows, where ``hat`` is its column of
``X inv(X'WX)``. Those products, added up by cluster and period, are its loadings.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.absorb import Absorber, fixed_effects
from synthdid_py.core.dummies import by_group
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.columns import is_fixed
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.inference.linear_placebos import (
    DonorResiduals,
    Errors,
    LinearPlacebos,
    Roles,
    Terms,
)
from synthdid_py.inference.residuals import (
    cell_averages,
    cluster_series,
    left_out_residuals,
    sampling_noise,
    totals,
)


class TreatedCells(NamedTuple):
    """The cluster, period and sampling noise of each cell in the treated clusters."""

    cluster: Ints
    period: Ints
    noise: Floats
    residuals: DonorResiduals

    def terms(self, probed: Floats) -> Terms:
        """Return an estimate's terms, from its loadings on these cells and each cluster's term."""
        roles, n = self.residuals.roles, self.residuals.values.shape[1]
        by_cell, controls = np.split(probed, [len(self.cluster)])
        n_clusters = len(controls)
        loadings = totals(self.cluster * n + self.period, by_cell, n_clusters * n).reshape(-1, n)
        noise = np.array([totals(self.cluster, by_cell**2 * m, n_clusters) for m in self.noise])
        treated = roles.treated
        return self.residuals.terms(loadings[treated], noise[:, treated], controls[roles.donors])


class RegressionPlacebos:
    """The placebos of any coefficient on the treatment, in a regression on a panel's rows."""

    def __init__(self, panel: Panel, resampling: Resampling) -> None:
        if panel.names.interactions:
            raise SynthdidError(
                f"The treatment is interacted ({listing(panel.names.interactions, 2)}), but "
                "placebos compare whole clusters. Use by= for subgroups, or leave out inference=."
            )
        self.panel, self.roles = panel, Roles.of(panel)
        self.resampling, self.deal = resampling, self.roles.deal(resampling)
        self.weight = panel.weight / panel.weight.mean()
        self.cluster = panel.cluster[panel.unit]
        self.is_donor = np.isin(self.cluster, self.roles.donors)
        donors = panel.keep(self.is_donor)
        self.row_residuals = _left_out(donors)

        # The donors' own panel has lost the labels and periods that they lack.
        values = np.full((len(panel.clusters), panel.n_periods), np.nan)
        places = np.ix_(np.unique(self.roles.donors), np.unique(panel.time[self.is_donor]))
        values[places] = cluster_series(donors, np.nan_to_num(self.row_residuals))
        cell = self.cluster * panel.n_periods + panel.time
        values.flat[cell[self.is_donor][np.isnan(self.row_residuals)]] = np.nan
        noise = sampling_noise(self.weight, cell, values.size).reshape(2, *values.shape)
        sizes = totals(self.cluster, self.weight)[self.roles.donors]
        self.residuals = DonorResiduals(
            self.roles, values[self.roles.donors], noise[:, self.roles.donors], sizes / sizes.sum()
        )

        # Units that adopt at different times have different loadings, and so cells of their own.
        rows = ~self.is_donor
        keys = self.cluster[rows], panel.time[rows], panel.start[panel.unit[rows]]
        shape = len(panel.clusters), panel.n_periods, panel.n_periods + 1
        distinct, cell = np.unique(np.ravel_multi_index(keys, shape), return_inverse=True)
        cluster, period, _ = np.unravel_index(distinct, shape)
        noise = sampling_noise(self.weight[rows], cell, len(distinct))
        self.cells = TreatedCells(cluster, period, noise, self.residuals)

        # An estimate of each of these outcomes is all that the placebos need of an estimator: one
        # in the rows of a treated cell gives its loading, and a donor's residuals give its term.
        probe, outcome = len(distinct) + self.cluster, np.ones(len(rows))
        probe[rows], outcome[self.is_donor] = cell, np.nan_to_num(self.row_residuals)
        self.probes = by_group(outcome, probe, len(distinct) + len(panel.clusters))

    def terms(self, hat: Floats) -> Terms:
        """Return the terms of the coefficient that has this column of ``X inv(X'WX)``."""
        return self.cells.terms((self.weight * hat) @ self.probes)

    def errors(self, hats: Iterable[Floats]) -> Errors:
        """Return the errors of several coefficients, whose columns come in blocks."""
        return Errors.of((self.terms(hat) for block in hats for hat in block.T), self.deal)


@dataclass(frozen=True, eq=False, kw_only=True)
class CellPlacebos(LinearPlacebos):
    """The placebos of effects by cohort and period, which `column` numbers.

    `probed` (effects, probes) holds their estimates for the `RegressionPlacebos.probes`.
    """

    cells: TreatedCells
    column: Ints
    probed: Floats

    @classmethod
    def of(
        cls, placebos: RegressionPlacebos, grid: Grid, column: Ints, probed: Floats
    ) -> "CellPlacebos":
        """Keep what is needed, which is none of the rows."""
        return cls(
            grid=grid,
            residuals=placebos.residuals,
            deal=placebos.deal,
            resampling=placebos.resampling,
            cells=placebos.cells,
            column=column,
            probed=probed,
        )

    def terms(self, estimands: Estimands) -> Iterator[Terms]:
        """Average the effects' loadings as each estimand averages the effects."""
        used = self.column >= 0
        for row in range(len(estimands)):
            shares = totals(self.column[used], estimands.weights(row)[used], len(self.probed))
            yield self.cells.terms(shares @ self.probed)


def _left_out(donors: Panel) -> Floats:
    """Fit the donors' rows alone, and return each row's residual from a fit without its cluster."""
    cluster = donors.cluster[donors.unit]
    within = Absorber(donors).residuals(np.column_stack([donors.x, donors.y]))
    x = within[:, :-1][:, independent_columns(within[:, :-1], donors.x, donors.weight)]
    residual = left_out_residuals(within[:, -1:], x, donors.weight, cluster)[:, 0]

    # A cluster with a share s of a fixed effect's level pulls that level towards itself, and so
    # keeps 1 - s of its distance from the others. Effects within a cluster are its own.
    share = np.zeros(len(residual))
    for effect in fixed_effects(donors):
        if is_fixed(cluster, effect.level):
            if effect.intercept and is_fixed(donors.time, effect.level):
                raise SynthdidError(
                    f"Placebo inference compares the paths of whole clusters, and {effect.name} "
                    "absorbs those. Leave out that effect, or inference=."
                )
        elif effect.slopes or not is_fixed(effect.level, donors.unit):
            own = np.unique(effect.level * len(donors.clusters) + cluster, return_inverse=True)[1]
            sums = (totals(level, donors.weight)[level] for level in (own, effect.level))
            share = np.maximum(share, np.divide(*sums))
    n, n_cells = donors.n_periods, len(donors.clusters) * donors.n_periods
    cell = cluster * n + donors.time
    kept = 1 - cell_averages(share, donors.weight, cell, n_cells)[cell]
    return residual / np.where(kept > 1e-8, kept, np.nan)
