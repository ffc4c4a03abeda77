"""Placebo inference for group-time effects: their loadings, and the donors' residuals.

A *column* is one pair of arms of one effect: the changes in a panel, and each of the two periods in
cross-sections. The residuals are those of a regression on the controls' covariates, since the
methods remove what that explains. In cross-sections only 'dr' does: the other two adjust for the
treated's covariates over both periods, and leave in how those differ between the two samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.core.study import Study
from synthdid_py.data.collinear import independent_columns
from synthdid_py.estimators.csdid.contrast import Contrast
from synthdid_py.estimators.csdid.effects import Cell, Observations
from synthdid_py.inference.linear_placebos import DonorResiduals, LinearPlacebos, Roles, Terms
from synthdid_py.inference.residuals import (
    cell_averages,
    left_out_residuals,
    sampling_noise,
    totals,
)


class Column(NamedTuple):
    """What every cluster brings to one column. The noises are (measures, clusters)."""

    loading: Floats
    loading_noise: Floats  # the squared loadings over the sizes
    residual: Floats
    residual_noise: Floats  # one over the sizes
    influence: Floats  # as a control


class Ledger:
    """Collects the columns while the effects are estimated."""

    def __init__(self, study: Study, method: str) -> None:
        self.adjusts = method == "dr" or study.panel.shape != "repeated cross-sections"
        self.study, self.roles = study, Roles.of(study.panel)
        self.columns: dict[tuple[int, int, int], Column] = {}  # by cohort, period and pair of arms

    def record(self, cells: list[Cell], sample: Observations, fit: Contrast) -> None:
        """Keep the columns of some effects."""
        n = len(self.study.panel.clusters)
        for pair, (own, other) in enumerate(zip(sample.treated, sample.controls, strict=True)):
            cluster, weight = sample.cluster[other.rows], sample.weight[other.rows]
            of_controls = other.sign * fit.implied[other.rows]
            of_treated = own.sign * sample.weight[own.rows] / sample.weight[own.rows].sum()
            loadings = [
                totals(sample.cluster[own.rows], of_treated, n),
                totals(cluster, of_controls, n),
            ]
            noises = [
                sampling_noise(sample.weight[arm.rows], sample.cluster[arm.rows], n)
                for arm in (own, other)
            ]
            # A regression among the treated makes their rows' weights more unequal, and so noisier.
            implied, plain = (
                totals(sample.cluster[own.rows], w**2, n)
                for w in (fit.implied[own.rows], of_treated)
            )
            noises[0] *= implied / np.where(plain > 0, plain, 1.0)
            loading_noise = loadings[0] ** 2 * noises[0] + loadings[1] ** 2 * noises[1]

            x = sample.x[:, other.rows].T if self.adjusts else np.empty((len(weight), 0))
            centred = x - weight @ x / weight.sum()
            x = np.c_[np.ones(len(x)), centred[:, independent_columns(centred, x, weight)]]
            residuals = left_out_residuals(sample.y[:, other.rows].T, x, weight, cluster)
            if not np.ptp(cluster):  # a lone control has nothing to be compared with
                residuals = residuals + np.nan
            for cell, residual in zip(cells, residuals.T, strict=True):
                self.columns[cell.cohort, cell.time, pair] = Column(
                    loadings[0] + loadings[1],
                    loading_noise,
                    cell_averages(residual, weight, cluster, n),
                    noises[1],
                    totals(cluster, of_controls * residual, n),
                )

    def placebos(self, grid: Grid, resampling: Resampling) -> "GroupTimePlacebos":
        """Set up the inference."""
        panel, roles, keys = self.study.panel, self.roles, sorted(self.columns)
        fields = zip(*(self.columns[key] for key in keys), strict=True)
        columns = Column(*(np.stack(field, axis=-1) for field in fields))
        cohort, period = np.array(keys)[:, 0], np.array(keys)[:, 1]
        sizes = totals(panel.cluster[panel.unit], panel.weight)[roles.donors]
        residuals = DonorResiduals(
            roles,
            columns.residual[roles.donors],
            columns.residual_noise[:, roles.donors],
            sizes / sizes.sum(),
        )
        return GroupTimePlacebos(
            grid=grid,
            cells=(grid.adoption.searchsorted(cohort), period),
            loadings=columns.loading[roles.treated],
            noise=columns.loading_noise[:, roles.treated],
            influence=np.nan_to_num(columns.influence[roles.donors]),
            residuals=residuals,
            deal=roles.deal(resampling),
            resampling=resampling,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupTimePlacebos(LinearPlacebos):
    """The placebos of any average of the effects. The arrays' last axis is the columns.

    `cells` holds each column's cohort and period on the grid.
    """

    cells: tuple[Ints, Ints]
    loadings: Floats
    noise: Floats
    influence: Floats

    def terms(self, estimands: Estimands) -> Iterator[Terms]:
        """Weight the columns as each estimand weights the effects."""
        for row in range(len(estimands)):
            share = estimands.weights(row)[self.cells]
            yield self.residuals.terms(
                self.loadings * share, self.noise @ share**2, self.influence @ share
            )
