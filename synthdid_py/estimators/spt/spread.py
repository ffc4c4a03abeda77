"""Whiten moments by their covariance across units, where no sampling error is known.

Nothing here knows which units are treated, so a permutation test that uses it stays exact.
"""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.estimators.spt.estimands import Part
from synthdid_py.inference.shrinkage import stationary

SHRINKAGE = 0.4  # towards the stationary covariance with the same mean at each lag
FLOOR = 1e-6  # on a trend's variance, which is typically 1; it keeps rounding errors small


class Spread:
    """The shrunk covariance of some units' pre-trends, which are (units, trends)."""

    def __init__(self, trends: Floats) -> None:
        # Volatile units count for less, or a few of them would make the whole covariance.
        squares = ((trends - np.median(trends, axis=0)) ** 2).sum(axis=1)
        say = 1 / (squares + np.median(squares) + FLOOR)
        self._say = say / say.sum()
        self._centred = trends - self._say @ trends
        self._sample = self._centred.T * self._say @ self._centred

        dim = trends.shape[1]
        shrunk = (1 - SHRINKAGE) * self._sample + SHRINKAGE * self._stationary(dim)
        self.whitener = np.linalg.inv(np.linalg.cholesky(shrunk)).T  # multiplies rows of trends

    def _stationary(self, dim: int) -> Floats:
        if not dim:
            return np.empty((0, 0))
        return stationary(self._sample, dim) + FLOOR * np.eye(dim)

    def sample_slopes(self, values: Floats) -> Floats:
        """Return the sample's part of the slopes of the units' `values` on the pre-trends."""
        covariance = (1 - SHRINKAGE) * (self._say * values) @ self._centred
        return self.whitener @ (covariance @ self.whitener)

    def forecast(self, part: Part) -> tuple[Floats, float]:
        """Return the stationary part of the post moment's slopes, and its error's scale.

        Both come from the pre-periods alone, so that they do not move with the effect tested.
        """
        # The post moment counts each later trend once for every post-period that it precedes.
        later = np.arange(part.pre.stop, part.post.stop)
        counts = (later[:, None] <= np.array(part.post)).mean(axis=1)
        dim = len(self._sample)
        if not dim:
            return np.empty(0), float(np.linalg.norm(counts))
        covariance = self._stationary(dim + len(later))
        cross = covariance[:dim, dim:] @ counts
        variance = counts @ covariance[dim:, dim:] @ counts
        variance -= cross @ np.linalg.solve(covariance[:dim, :dim], cross)
        slopes = self.whitener @ (SHRINKAGE * cross @ self.whitener)
        return slopes, float(np.sqrt(variance))
