"""Test a candidate effect by ranking its criterion (eq. 32) among those of draws or placebos."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.spt.program import Limits
from synthdid_py.inference.inversion import Hull, invert, rank_needed, rank_pvalue

CHUNK = 4_000_000  # numbers held in one batch of problems


class EffectTest(Protocol):
    """The test of one estimand."""

    def pvalue(self, effect: float) -> float:
        """Test one value of the effect."""

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the values that are not rejected; `centre` are the estimated bounds."""

    def feasibility(self) -> tuple[float, float]:
        """Return the statistic and the p-value of the hypothesis that some weights fit."""


class RankTest(ABC):
    """Problem 0 is the data and problems 1 to `reps` are its draws or placebos.

    A candidate effect stands if enough of the others' criteria, less their `base`, reach `factor`
    times the data's, less `slack`.
    """

    factor = 1.0
    slack = 1e-9

    def __init__(self, reps: int, limits: Limits, dim: int) -> None:
        self.reps, self.limits = reps, limits
        self.base = np.zeros(reps + 1)
        self._batch = max(CHUNK // (len(limits.block) * dim), 1)
        self._weights = np.zeros((reps + 1, len(limits.block)))
        # Weights that were optimal at one effect bound the criterion at any other from above, by
        # a parabola. Each entry is (effect, problems, value, slope, curvature).
        self._parabolas: list[tuple[float, Ints, Floats, Floats, Floats]] = []

    @abstractmethod
    def points(self, problems: Ints, effect: float) -> tuple[Floats, Floats | float]:
        """Return the problems' points and target under a candidate effect."""

    @abstractmethod
    def pull(self, problems: Ints, weights: Floats) -> Floats:
        """Return the derivative of the problems' moments with respect to the effect."""

    @abstractmethod
    def scan(self, rank: int) -> tuple[float, float]:
        """Return the first step and the reach of the scan for the confidence set."""

    def batches(self, problems: Ints) -> Iterator[Ints]:
        """Split problems so that their points fit in memory."""
        return (problems[i : i + self._batch] for i in range(0, len(problems), self._batch))

    def pre_criteria(self) -> Floats:
        """Return every problem's criterion without the post moment (eq. 36)."""
        batches = self.batches(np.arange(self.reps + 1))
        solved = (self.limits.solve(self.points(batch, 0.0)[0][..., :-1]) for batch in batches)
        return np.concatenate([solution.value for solution in solved])

    def _solve(self, problems: Ints, effect: float) -> Floats:
        values = [np.empty(0)]
        for batch in self.batches(problems):
            points, target = self.points(batch, effect)
            weights, value = self.limits.solve(points, target, self._weights[batch])
            self._weights[batch] = weights
            moments, pull = (weights[:, None, :] @ points)[:, 0] - target, self.pull(batch, weights)
            slope, curvature = 2 * (moments * pull).sum(axis=1), (pull**2).sum(axis=1)
            self._parabolas.append((effect, batch, value * (1 + 1e-12), slope, curvature))
            values.append(value - self.base[batch])
        return np.concatenate(values)

    def _ceilings(self, effect: float) -> Floats:
        ceilings = np.full(self.reps + 1, np.inf)
        for origin, batch, value, slope, curvature in self._parabolas:
            move = effect - origin
            ceilings[batch] = np.minimum(ceilings[batch], value + move * (slope + move * curvature))
        return ceilings - self.base

    def margin(self, effect: float, rank: int) -> float:
        """Return the `rank`-th largest of the others' criteria, minus what they have to reach.

        Only problems whose ceiling could change that order statistic are solved.
        """
        ceilings = self._ceilings(effect)
        ceilings[0] = np.inf
        order = np.argsort(-ceilings, kind="stable")
        done = min(2 * rank + 1, len(order))
        values = self._solve(order[:done], effect)
        while True:
            critical = np.partition(values[1:], -rank)[-rank]
            pending = int((ceilings[order[done:]] > critical).sum())
            if not pending:
                return float(critical + self.slack - self.factor * values[0])
            more = pending if np.isinf(ceilings[order[done]]) else min(pending, done)
            values = np.append(values, self._solve(order[done : done + more], effect))
            done += more

    def rank(self, values: Floats) -> float:
        """Return the p-value, given the data's criterion followed by the others'."""
        return rank_pvalue(self.factor * values[0] - self.slack, values[1:])

    def pvalue(self, effect: float) -> float:
        """Test one value of the effect."""
        values = self._ceilings(effect)
        values[0] = self._solve(np.arange(1), effect)[0]
        open_ = 1 + np.flatnonzero(values[1:] + self.slack >= self.factor * values[0])
        values[open_] = self._solve(open_, effect)
        return self.rank(values)

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the hull of the effects whose p-value exceeds `alpha`."""
        rank = rank_needed(alpha, self.reps)
        if rank == 0:
            return Hull(-np.inf, np.inf)
        return invert(lambda effect: self.margin(effect, rank), centre, *self.scan(rank))

    def feasibility(self) -> tuple[float, float]:
        """Test that some weights fit the pre-trends (Remark 4.2)."""
        values = self.pre_criteria()
        return float(values[0]), self.rank(values)
