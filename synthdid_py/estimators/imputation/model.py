"""The estimator and its errors. This is all of the method's mathematics.

Without treatment, y = (fixed effects) + x'b + noise. That is fitted on the untreated rows, and a
treated row's effect is its outcome less the prediction (Theorem 2). A *cell's* effect is the
weighted mean over the rows of one cohort in one period.

Every estimate is linear in the outcome: it is v'y, for some weights v on all rows. So the estimator
applied to one cluster's residuals, with zeros in all other rows, gives that cluster's term in the
error. The variance is the sum of the squared terms (Theorem 3, equation 7).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.absorb import fixed_effects
from synthdid_py.core.dummies import Sparse, by_group, weighted_transpose
from synthdid_py.core.extrapolation import Extrapolation, Sums
from synthdid_py.data.collinear import independent_in
from synthdid_py.data.panel import Panel
from synthdid_py.inference.residuals import cell_averages, totals

OWN_MEAN = 10  # under "auto", the equal clusters that a cell must be worth to have its own mean


@dataclass(frozen=True, eq=False)
class Imputation:
    """The fit to the untreated rows of a `panel`, whose treatment starts at the onset.

    `centre` is the user's choice of what the treated rows' residuals are measured from.
    """

    panel: Panel
    centre: str

    @cached_property
    def weight(self) -> Floats:
        """The rows' weights, with a mean of one."""
        return self.panel.weight / self.panel.weight.mean()

    @cached_property
    def treated(self) -> Bools:
        """Mark the rows that may respond."""
        return self.panel.treated == 1

    @cached_property
    def cluster(self) -> Ints:
        """Each row's cluster."""
        return self.panel.cluster[self.panel.unit]

    @cached_property
    def effects_fit(self) -> Extrapolation:
        """The fixed effects, fitted on the untreated rows."""
        return Extrapolation(
            fixed_effects(self.panel), self.panel.unit, self.weight * ~self.treated
        )

    @cached_property
    def within(self) -> Floats:
        """The covariates and then the outcome, less the fixed effects' prediction of them."""
        columns = np.column_stack([self.panel.x, self.panel.y])
        return self.effects_fit.residuals(columns - columns.mean(axis=0))

    @cached_property
    def spread(self) -> Floats:
        """Each covariate's standard deviation in all rows, or if that is less its rounding."""
        x = self.panel.x
        return np.maximum(x.std(axis=0), 1e-7 * np.abs(x).max(axis=0)).clip(1e-100)

    @cached_property
    def kept(self) -> Bools:
        """Mark the covariates that the untreated rows tell apart."""
        x, weight = self.within[:, :-1], self.effects_fit.weight
        return independent_in((x.T * weight) @ x, weight.sum() * (1e-6 * self.spread) ** 2)

    def unidentified(self) -> Bools:
        """Mark where a dropped covariate departs from the others: (rows, covariates)."""
        x, root = self.within[:, :-1], np.sqrt(self.effects_fit.weight)[:, None]
        if self.kept.all():
            return np.zeros(x.shape, bool)
        x = x / self.spread
        left = x - x[:, self.kept] @ np.linalg.lstsq(root * x[:, self.kept], root * x, None)[0]
        return (np.abs(left) > 1e-4) & self.treated[:, None]

    @cached_property
    def cell(self) -> Ints:
        """Each row's cohort and period as one number. The never treated are one more cohort."""
        panel = self.panel
        return (
            np.searchsorted(panel.cohorts, panel.start)[panel.unit] * panel.n_periods + panel.time
        )

    @cached_property
    def sizes(self) -> Floats:
        """The weight of each cell, as (cohorts + 1, periods)."""
        shape = len(self.panel.cohorts) + 1, self.panel.n_periods
        return totals(self.cell, self.weight, shape[0] * shape[1]).reshape(shape)

    @cached_property
    def means(self) -> Sparse:
        """The weights that average each cohort's rows in each period: (cells, rows)."""
        shares = self.weight / self.sizes.flat[self.cell]
        return by_group(shares, self.cell, self.sizes.size).T.tocsr()[: self.sizes[:-1].size]

    def by_cluster(self, values: Floats) -> Sparse:
        """Return a column for each cluster, with the `values` of its own rows."""
        return by_group(values, self.cluster, len(self.panel.clusters))

    @cached_property
    def shares(self) -> Sparse:
        """Each cluster's share of each cell: (cells, clusters)."""
        return self.means @ self.by_cluster(np.ones(len(self.weight)))

    @cached_property
    def pooled(self) -> Bools:
        """Mark the cells whose residuals are measured from the mean of their event time."""
        squares = self.shares.power(2).sum(axis=1)  # one over the effective number of clusters
        if self.centre == "auto":
            return squares > 1 / OWN_MEAN + 1e-12
        return np.full(len(squares), self.centre == "event_time")

    @cached_property
    def lag(self) -> Ints:
        """Each cell's periods since the onset."""
        return (np.arange(self.panel.n_periods) - self.panel.cohorts[:, None]).ravel()

    def treated_residuals(self, effects: Floats) -> Floats:
        """Take from the treated rows' `effects` the mean of their cell, or of their event time.

        A row's noise cannot be told from its own effect, so the errors are too large if effects
        differ within those groups. Clusters count by their squared weights (equation 8).
        """
        rows, n_clusters = self.treated, len(self.panel.clusters)
        cell, cluster, weight = self.cell[rows], self.cluster[rows], self.weight[rows]

        def mean(group: Ints) -> Floats:
            of_cluster = weight  # in an aggregate panel, a cluster has one row in the group
            if self.panel.shape != "aggregate panel":
                own = pd.factorize(group * n_clusters + cluster)[0]
                of_cluster = np.bincount(own, weight)[own]
            return cell_averages(effects, weight * of_cluster, group, group.max() + 1)[group]

        centres = mean(cell)
        if (pooled := self.pooled[cell]).any():
            centres[pooled] = mean(self.lag[cell])[pooled]
        return effects - centres

    def regression(self, leads: Ints) -> "Regression":
        """Add a dummy for each of some `leads`, which are negative lags, unless it is collinear."""
        from scipy import sparse

        covariates = self.within[:, :-1][:, self.kept]
        scale = np.sqrt(self.effects_fit.weight @ covariates**2)
        lags = np.append(self.lag, np.zeros(self.panel.n_periods, int))  # the never treated
        lead = pd.Index(leads).get_indexer(lags)[self.cell]
        rows = lead >= 0
        x = by_group(np.ones(rows.sum()), lead[rows], len(leads), rows)
        if len(scale):
            x = sparse.hstack([sparse.csr_array(covariates / scale), x], format="csr")

        moments = self.effects_fit.sums(weighted_transpose(x, self.effects_fit.weight))
        gram, sizes = moments.gram(x), np.bincount(lead[rows], self.weight[rows], len(leads))
        keep = independent_in(gram, np.r_[np.zeros(len(scale)), 1e-8 * sizes])[len(scale) :]
        if not keep.all():
            return self.regression(leads[keep])
        return Regression(self, leads, x, moments, np.linalg.inv(gram).astype(float), scale)


@dataclass(frozen=True, eq=False)
class Regression:
    """The fit with the covariates and some leads, by the Frisch-Waugh theorem.

    With M the removal of the fixed effects, the slopes are inv(X'WMX) X'WMy.

    Attributes
    ----------
    x : (rows, regressors)
        The covariates, divided by `scale`, and then the leads' dummies.
    moments
        X'WM.
    inverse
        inv(X'WMX).
    """

    model: Imputation
    leads: Ints
    x: Sparse
    moments: Sums
    inverse: Floats
    scale: Floats

    @cached_property
    def slopes(self) -> Floats:
        """The coefficients of the scaled covariates, and then of the leads."""
        return self.inverse @ (self.moments.mix @ self.model.within[:, -1])

    @cached_property
    def gaps(self) -> Floats:
        """Each row's outcome less its prediction: a residual, or in a treated row its effect."""
        within = self.model.within[:, -1]
        if not len(self.slopes):
            return within
        return within - self.model.effects_fit.residuals(self.x @ self.slopes)

    @cached_property
    def residuals(self) -> Sparse:
        """Each cluster's residuals, in a column of its own."""
        model, residuals = self.model, self.gaps.copy()
        residuals[model.treated] = model.treated_residuals(self.gaps[model.treated])
        return model.by_cluster(residuals)

    @property
    def untreated_residuals(self) -> Sparse:
        """The same where only the slopes matter, to which treated rows add nothing."""
        return self.model.by_cluster(self.gaps)

    def slopes_of(self, outcomes: Sparse, within: bool = True) -> Floats:
        """Estimate the slopes for each of some other `outcomes`; see `Sums.of`."""
        return self.inverse @ self.moments.of(outcomes, within=within)

    def effects_of(self, outcomes: Sparse, cells: Ints, within: bool = True) -> Floats:
        """Estimate the effects of some `cells` for each of them."""
        means = self.model.effects_fit.sums(self.model.means[cells])
        effects = means.of(outcomes, within=within)
        if len(self.slopes):
            effects -= means.of(self.x) @ self.slopes_of(outcomes, within)
        return effects
