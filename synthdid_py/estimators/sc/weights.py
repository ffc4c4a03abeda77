"""The synthetic control weights of one cohort, on plain arrays.

`treated` is (periods,) and `donors` is (donors, periods). Leading axes make a batch.
"""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.solvers.ridge import ridge_weights
from synthdid_py.solvers.simplex import simplex_least_squares

DECADES = 8  # between the largest and the smallest importance
GENERATIONS = 300
AGREE = 1e-6  # the search ends when all candidates' losses are this close


def sc_weights(
    treated: Floats, donors: Floats, n_pre: int, *, intercept: bool = False, penalty: float = 0.0
) -> Floats:
    """Weight the donors to match `treated` in the first `n_pre` periods.

    Of several weights that fit equally well, the most even are returned.
    """
    points = distances(treated, donors, slice(n_pre), intercept)[..., :n_pre]
    return outcome_weights(points, penalty)


def outcome_weights(points: Floats, penalty: float) -> Floats:
    """Do so for the donors' `distances` in the periods that are matched."""
    return penalized(points, penalty) if penalty else ridge_weights(points)


def distances(treated: Floats, donors: Floats, periods: Ints | slice, intercept: bool) -> Floats:
    """Return each donor less the treated series; with an intercept, less its mean in `periods`."""
    apart = donors - treated[..., None, :]
    return apart - apart[..., periods].mean(axis=-1, keepdims=True) if intercept else apart


def penalized(points: Floats, penalty: float, start: Floats | float = 0.0) -> Floats:
    """Minimize the misfit plus `penalty` times the donors' own (Abadie and L'Hour, 2021)."""
    linear = penalty * np.einsum("...t,...t->...", points, points) if penalty else 0.0
    return simplex_least_squares(points, linear=linear, start=start).weights


class Match(NamedTuple):
    """The donors' weights, the predictors' importance, and whether all predictors are matched."""

    weights: Floats
    importance: Floats
    exact: bool


def predictor_weights(
    traits: Floats, outcomes: Floats, penalty: float, v: Floats | None = None
) -> Match:
    """Match the predictors, with the importance `v` or with that which tracks the outcome best.

    Both arrays are donors less treated: standardized predictors, and outcomes.
    """
    importance = np.ones(traits.shape[1]) if v is None else v / v.max()
    outcomes, counted = outcomes / (np.sqrt((outcomes**2).mean()) or 1.0), traits[:, importance > 0]
    if not penalty and np.abs(penalized(counted, 0.0) @ counted).max() < 1e-9:
        # Every V gives an exact match. Of those, take the one that tracks the outcome best.
        weights = ridge_weights(np.column_stack([counted, 1e-3 * outcomes]))
        return Match(weights, importance / importance.sum(), True)
    if v is None:
        return _nested(traits, outcomes, penalty)
    weights = outcome_weights(traits * np.sqrt(importance), penalty)
    return Match(weights, importance / importance.sum(), False)


def _nested(traits: Floats, outcomes: Floats, penalty: float) -> Match:
    """Choose the predictors' importance V so that the weights they imply track the outcome.

    That problem has kinks, plateaus and many local minima, so it is searched by differential
    evolution over log V. Each generation is one batch for the kernel, started from the one before.
    """
    p = traits.shape[1]

    def solve(logs: Floats, start: Floats | float) -> tuple[Floats, Floats]:
        roots = 10 ** ((logs - logs.max(axis=1, keepdims=True)) / 2)
        weights = penalized(traits * roots[:, None], penalty, start)
        return weights, ((weights @ outcomes) ** 2).sum(axis=1)

    rng, size = np.random.default_rng(0), min(20 + 10 * p, 150)
    logs = rng.uniform(-DECADES, 0, (size, p))
    logs[0] = 0.0
    weights, loss = solve(logs, 0.0)
    for _ in range(GENERATIONS):
        if np.ptp(loss) <= AGREE * loss.min():
            break
        # Each candidate is challenged by a mix of itself and a step between random others.
        a, b, c = logs[rng.integers(size, size=(3, size))]
        mutant = (a + rng.uniform(0.3, 0.9, (size, 1)) * (b - c)).clip(-DECADES, 0)
        trial = np.where(rng.random((size, p)) < 0.9, mutant, logs)
        new_weights, new_loss = solve(trial, weights)
        won = new_loss <= loss * (1 + 1e-9)  # so that rounding does not decide on a plateau
        logs[won], weights[won], loss[won] = trial[won], new_weights[won], new_loss[won]
    best = np.argmax(loss <= loss.min() * (1 + 1e-9))
    return Match(weights[best], 10 ** logs[best] / (10 ** logs[best]).sum(), False)
