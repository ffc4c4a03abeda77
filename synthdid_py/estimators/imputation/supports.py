"""Judge whether each of imputation's standard errors rests on enough clusters."""

from dataclasses import replace

import numpy as np

from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.estimators.imputation.model import Imputation
from synthdid_py.inference.clusters import MOST_REJECTIONS_BY_ROW, Support


class Supports:
    """Judges estimands as comparisons of their cells with the untreated rows of their periods.

    `grid` has every cell with rows, since other methods' tables show all leads.
    """

    def __init__(self, model: Imputation, grid: Grid) -> None:
        panel, self.model = model.panel, model
        n_clusters = len(panel.clusters)
        cell = panel.time * n_clusters + model.cluster
        untreated = np.bincount(cell, model.effects_fit.weight, panel.n_periods * n_clusters)
        untreated = untreated.reshape(-1, n_clusters)
        self.controls = untreated / untreated.sum(axis=1, keepdims=True).clip(1e-300)

        # A cluster's residual loses its own share of the mean that it is measured from. That is its
        # share of the cell, times the cell's share of the event time if the cells are pooled.
        sizes, lag = model.sizes[:-1].ravel(), model.lag - model.lag.min()
        of_lag = sizes / np.bincount(lag, sizes)[lag].clip(1e-300)
        self.of_mean, self.squares = np.where(model.pooled, of_lag, 1.0), model.shares.power(2)

        (self.overall,) = self(grid.overall).values()
        self.base, self.events = grid.base, {}
        if not self.overall.is_thin():
            self.events = self(replace(grid, window=(-np.inf, np.inf)).by_event_time)

    def most_leads(self) -> float:
        """Count the leads that leave an earlier period with enough clusters, if any has enough."""
        sound = [e for e, own in self.events.items() if not own.is_thin(MOST_REJECTIONS_BY_ROW)]
        if not self.events or min(self.events) in sound:
            return np.inf
        return max(self.base - min(sound, default=self.base), 0)

    def __call__(self, estimands: Estimands) -> dict:
        """Judge each estimand, by its label."""
        supports = {}
        for row, label in enumerate(estimands.index):
            weights = estimands.weights(row)
            cells = np.flatnonzero(weights)
            own = weights.flat[cells]
            treated = own @ self.model.shares[cells]
            lost = (own * self.of_mean[cells]) @ self.squares[cells] / treated.clip(1e-300)
            controls = weights.sum(axis=0) @ self.controls
            supports[label] = Support.of(treated**2, controls**2, lost + controls, corrected=False)
        return supports
