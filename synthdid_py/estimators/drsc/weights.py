"""The donor weights of equation (8), for many covariate values and draws at once."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.solvers.simplex import simplex_least_squares


@dataclass(frozen=True)
class Weighting:
    """Least squares on the pre-period levels, with weights that sum to one."""

    nonnegative: bool
    ridge: float

    def __call__(self, donors: Floats, treated: Floats) -> Floats:
        """Weight `donors` (..., donors, periods) to match `treated` (..., periods).

        The penalty is `ridge` times the donors' mean squared distance from their average, so it
        has no units and bounds the condition number.
        """
        *batch, k, periods = donors.shape
        points = np.ascontiguousarray(donors).reshape(-1, k, periods)
        solution = simplex_least_squares(
            points,
            treated.reshape(-1, periods),
            ridge=self.ridge * points.var(axis=1).sum(axis=1) if self.ridge else 0.0,
            lower=0.0 if self.nonnegative else -np.inf,
            start=1 / k,
        )
        return solution.weights.reshape(*batch, k)

    def singular(self, donors: Floats) -> Bools:
        """Mark the problems in which one donor's series is an affine mix of the others'."""
        if self.ridge or donors.shape[-2] == 1:
            return np.zeros(donors.shape[:-2], bool)
        values = np.linalg.svd(donors[..., 1:, :] - donors[..., :1, :], compute_uv=False)
        return values[..., -1] <= 1e-6 * np.maximum(values[..., 0], 1e-6 * np.abs(donors).max())

    def __str__(self) -> str:
        sign = "nonnegative" if self.nonnegative else "of either sign"
        return f"sum to one, {sign}" + (f", ridge {self.ridge:g}" if self.ridge else "")
