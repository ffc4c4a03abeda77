"""Test a candidate effect by ranking its criterion (eq. 32) among those of draws or placebos."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Protocol

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.spt.estimands import Estimand
from synthdid_py.estimators.spt.program import Assumption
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

    Most problems need not be solved at most effects. Weights that were optimal at one effect give a
    ceiling at any other, a parabola. The criterion without the post moment is a floor, and so is
    the parabola's tangent if the criterion is `convex` in the effect.
    """

    factor, slack, convex = 1.0, 1e-9, False

    def __init__(self, assumption: Assumption, estimand: Estimand, reps: int) -> None:
        self.reps, self.limits = reps, assumption.limits(estimand)
        places = assumption.places(estimand)
        self._batch = max(CHUNK // (places[-1][0].stop * (places[-1][1].stop + 1)), 1)
        self._weights = np.zeros((reps + 1, len(self.limits.block)))
        # Each entry is (effect, problems, value, slope, curvature, whether the value is optimal).
        self._parabolas: list[tuple[float, Ints, Floats, Floats, Floats, bool]] = []
        self.base = np.zeros(reps + 1)
        self.pre = np.zeros(reps + 1)  # the criteria without the post moment (eq. 36)
        for batch in self.batches(np.arange(reps + 1)):
            points, target = self.points(batch, 0.0)
            for part, (rows, columns) in zip(estimand, places, strict=True):
                weights, value = assumption.limits((part,)).solve(points[:, rows, columns])
                self._weights[batch, rows] = weights
                self.pre[batch] += value
            self._record(batch, 0.0, points, target, optimal=False)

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

    def _record(
        self, batch: Ints, effect: float, points: Floats, target: Floats | float, optimal: bool
    ) -> None:
        weights = self._weights[batch]
        moments, pull = (weights[:, None, :] @ points)[:, 0] - target, self.pull(batch, weights)
        terms = (moments**2).sum(axis=1), 2 * (moments * pull).sum(axis=1), (pull**2).sum(axis=1)
        self._parabolas.append((effect, batch, *terms, optimal))

    def _solve(self, problems: Ints, effect: float) -> Floats:
        values = [np.empty(0)]
        for batch in self.batches(problems):
            points, target = self.points(batch, effect)
            self._weights[batch], value = self.limits.solve(points, target, self._weights[batch])
            self._record(batch, effect, points, target, optimal=True)
            values.append(value - self.base[batch])
        return np.concatenate(values)

    def _brackets(self, effect: float) -> tuple[Floats, Floats, float]:
        """Return the problems' floors and ceilings, and the value that they have to reach."""
        needed = self.factor * self._solve(np.arange(1), effect)[0] - self.slack
        floors, ceilings = self.pre.copy(), np.full(self.reps + 1, np.inf)
        for origin, batch, value, slope, curvature, optimal in self._parabolas:
            move = effect - origin
            tangent, rounding = value + move * slope, 1e-12 * value
            ceilings[batch] = np.minimum(ceilings[batch], tangent + move**2 * curvature + rounding)
            if optimal and self.convex:
                floors[batch] = np.maximum(floors[batch], tangent - rounding)
        self._parabolas.pop()  # the data's own problem is solved anew each time
        floors[0] = ceilings[0] = -np.inf
        return np.minimum(floors, ceilings) - self.base, ceilings - self.base, float(needed)

    def margin(self, effect: float, rank: int, exact: bool) -> float:
        """Return the `rank`-th largest of the others' criteria, minus what they have to reach.

        Unless `exact`, stop at an estimate once its sign is certain.
        """
        floors, ceilings, needed = self._brackets(effect)
        batch = rank + 8
        while True:
            low, high = (np.partition(ends, -rank)[-rank] for ends in (floors, ceilings))
            if low == high or (not exact and (low >= needed or high < needed)):
                return float(high - needed)
            # The ceilings are close to the truth, so those nearest the critical one matter most.
            open_ = np.flatnonzero((floors < ceilings) & (floors <= high) & (ceilings >= low))
            open_ = open_[np.argsort(np.abs(ceilings[open_] - high), kind="stable")[:batch]]
            floors[open_] = ceilings[open_] = self._solve(open_, effect)
            batch += batch // 2

    def pvalue(self, effect: float) -> float:
        """Test one value of the effect."""
        floors, ceilings, needed = self._brackets(effect)
        open_ = np.flatnonzero((floors < needed) & (needed <= ceilings))
        floors[open_] = self._solve(open_, effect)
        return rank_pvalue(needed, floors[1:])

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the hull of the effects whose p-value exceeds `alpha`."""
        rank = rank_needed(alpha, self.reps)
        if rank == 0:
            return Hull(-np.inf, np.inf)
        exact, rough = (partial(self.margin, rank=rank, exact=flag) for flag in (True, False))
        return invert(exact, centre, *self.scan(rank), rough=rough)

    def feasibility(self) -> tuple[float, float]:
        """Test that some weights fit the pre-trends (Remark 4.2)."""
        return float(self.pre[0]), rank_pvalue(self.factor * self.pre[0] - self.slack, self.pre[1:])
