"""The effect that is to be bounded, and what a restriction on the trend must say about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats


@dataclass(frozen=True, eq=False)
class Target:
    """A weighted sum of the effects, in an event study of consecutive event times.

    The arrays include the base period, which is at the position `base`. Its coefficient has no
    error, and the `weights` are zero up to it.
    """

    beta: Floats
    covariance: Floats
    base: int
    weights: Floats

    @property
    def se(self) -> float:
        """The standard error of the estimate under parallel trends."""
        return float(np.sqrt(self.weights @ self.covariance @ self.weights))

    def differences(self, order: int) -> tuple[Floats, Floats]:
        """Return the first or second differences of the coefficients, and their covariance."""
        operator = np.diff(np.eye(len(self.beta)), order, axis=0)
        return operator @ self.beta, operator @ self.covariance @ operator.T

    def weights_on_differences(self, order: int) -> Floats:
        """Write the target as a weighted sum of the effects' differences after the base.

        An effect is the sum of the first differences up to it, so each of those takes the weights
        of all the event times from its own on. Second differences sum to first ones in that way.
        """
        weights = self.weights[self.base + 1 :]
        for _ in range(order):
            weights = np.cumsum(weights[::-1])[::-1]
        return weights

    def extrapolated(self, order: int) -> float:
        """Estimate the target if the gap's differences of this order are zero after the base.

        The gap then stays level (order 1), or keeps the slope that it had at the base (order 2).
        """
        weights = self.weights_on_differences(order)
        return float(weights @ np.diff(self.beta, order)[-len(weights) :])

    def bounds(self, order: int, limit: float) -> Floats:
        """Bound the target if none of those differences exceeds `limit` in absolute value."""
        largest_bias = limit * np.abs(self.weights_on_differences(order)).sum()
        return self.extrapolated(order) + np.array([-1, 1]) * largest_bias


@dataclass(frozen=True, eq=False)
class Restriction(ABC):
    """Inference on a target, if parallel trends fail by at most `m`."""

    target: Target
    m: float

    @abstractmethod
    def bounds(self) -> Floats:
        """Return the identified set at the estimated coefficients, or NaN if it is empty."""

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
