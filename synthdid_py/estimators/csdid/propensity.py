"""The propensity score: a weighted logit, fitted by Newton's method."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError, SynthdidError


class SeparationError(SynthdidError):
    """The covariates predict the treatment of some rows perfectly."""


class Propensity(NamedTuple):
    """Each row's log odds and probability of treatment, and its influence on the coefficients."""

    log_odds: Floats
    probability: Floats
    influence: Floats


def fit_propensity(x: Floats, treated: Floats, weight: Floats) -> Propensity:
    """Fit a logit on `x`, which is (variables, rows) and starts with the constant.

    Controls that resemble no treated row, such as those of a region without treatment, send a
    coefficient to minus infinity. That is harmless: their odds, which weight them, go to zero. The
    same on the treated side is a failure of overlap.
    """
    from scipy.special import expit

    weight = weight / weight.sum()
    share = weight @ treated
    index = np.full(len(weight), np.log(share / (1 - share)))
    probability = np.full(len(weight), share)

    def derivatives() -> tuple[Floats, Floats]:
        hessian = (x * (weight * probability * (1 - probability))) @ x.T
        return weight * (treated - probability), np.linalg.pinv(hessian, hermitian=True)

    def loss(index: Floats) -> float:
        softplus = np.log1p(np.exp(-np.abs(index))) + np.maximum(index, 0)
        return float(weight @ (softplus - treated * index))

    current = loss(index)
    for _ in range(200):
        residual, inverse = derivatives()
        gradient = x @ residual
        move = inverse @ gradient @ x
        done = gradient @ inverse @ gradient < 1e-11 * share * (1 - share)
        while not done and (trial := loss(index + move)) > current + 1e-14:
            move /= 2
        index += move
        probability = expit(index)
        if done:
            if (move * treated).max() > 0.1:  # the likelihood is flat, yet these odds still grow
                raise SeparationError
            residual, inverse = derivatives()
            return Propensity(index, probability, inverse @ (x * residual))
        current = trial
    raise SolverError("The propensity score did not converge. Use fewer covariates.")
