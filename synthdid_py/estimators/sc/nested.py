"""Choose the predictors' importance V so that the weights they imply track the outcome.

The outer problem has kinks, plateaus and many local minima, so it is searched by differential
evolution over log V. Each generation is one batch for the kernel, started from the weights of
the generation before.
"""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.estimators.sc.weights import penalized
from synthdid_py.solvers.ridge import ridge_weights

DECADES = 8  # between the largest and the smallest importance
GENERATIONS = 300
AGREE = 1e-6  # the search ends when all candidates' losses are this close


class Match(NamedTuple):
    """The donors' weights, the predictors' importance, and whether all predictors are matched."""

    weights: Floats
    importance: Floats
    exact: bool


def nested_weights(traits: Floats, outcomes: Floats, penalty: float) -> Match:
    """Fit one block. Both inputs are donors less treated: standardized predictors, and outcomes."""
    p = traits.shape[1]
    outcomes = outcomes / (np.sqrt((outcomes**2).mean()) or 1.0)
    if not penalty and np.abs(penalized(traits, 0.0) @ traits).max() < 1e-9:
        # Every V gives an exact match. Of those, take the one that tracks the outcome best.
        weights = ridge_weights(np.column_stack([traits, 1e-3 * outcomes]))
        return Match(weights, np.full(p, 1 / p), True)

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
        a, b, c = logs[rng.integers(size, size=(3, size))]
        mutant = (a + rng.uniform(0.3, 0.9, (size, 1)) * (b - c)).clip(-DECADES, 0)
        trial = np.where(rng.random((size, p)) < 0.9, mutant, logs)
        new_weights, new_loss = solve(trial, weights)
        won = new_loss <= loss * (1 + 1e-9)  # so that rounding does not decide on a plateau
        logs[won], weights[won], loss[won] = trial[won], new_weights[won], new_loss[won]
    best = np.argmax(loss <= loss.min() * (1 + 1e-9))
    return Match(weights[best], 10 ** logs[best] / (10 ** logs[best]).sum(), False)
