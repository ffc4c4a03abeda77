"""The effect that is to be bounded, and what a restriction on the trend must say about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats


@dataclass(frozen=True, eq=False)
class Target:
    """A weighted sum of the effects, in an event study of consecutive event times.

    The arrays include the base period, which is at the position `base`. Its coefficient has no
    error, and the `weights` are zero up to it and never negative.
    """

    beta: Floats
    covariance: Floats
    base: int
    weights: Floats

    @property
    def estimate(self) -> float:
        """The estimate under parallel trends."""
        return float(self.weights @ self.beta)

    @property
    def se(self) -> float:
        """Its standard error."""
        return float(np.sqrt(self.weights @ self.covariance @ self.weights))

    def differences(self, order: int) -> tuple[Floats, Floats]:
        """Return the first or second differences of the coefficients, and their covariance."""
        operator = np.diff(np.eye(len(self.beta)), order, axis=0)
        return operator @ self.beta, operator @ self.covariance @ operator.T


@dataclass(frozen=True, eq=False)
class Restriction(ABC):
    """Inference on a target, if parallel trends fail by at most `m`."""

    target: Target
    m: float

    @abstractmethod
    def bounds(self) -> Floats:
        """Return the estimate, less and plus the largest bias."""

    @abstractmethod
    def margin(self, theta: float, alpha: float) -> float:
        """Return a number that is negative if the value `theta` is rejected at level `alpha`."""

    @abstractmethod
    def interval(self, alpha: float) -> Floats:
        """Return the ends of the confidence set."""

    @abstractmethod
    def pvalue(self, theta: float) -> float:
        """Return the smallest level at which `theta` is rejected."""

    def leads_fitted(self, alpha: float) -> int:
        """Count the weights on leads that were chosen to lower the estimated variance."""
        return 0
