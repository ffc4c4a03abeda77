"""Search the base design under a limit on the number of controls.

Its objective is the treated units' misfit plus the controls', and the two sides meet only in that
no unit can be on both. So each side is searched on its own, within its own limits. If the best two
sets share a unit, the problem splits in two: that unit is not treated, or it is no control.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.design.objective import EXACT, ZERO, Objective, Relaxation
from synthdid_py.design.problem import Problem
from synthdid_py.design.search import TOLERANCE, Limits, Search

TREATED, CONTROL = 0, 1


class Side(Objective):
    """One side's misfit to the population: an objective in which the other side costs nothing."""

    def __init__(self, predictors: Floats, shares: Floats, penalty: float, floor: float) -> None:
        super().__init__(predictors, shares, None, (penalty, 0.0), floor)
        self.root = self.root._replace(constant=0.0)

    def relax(self, chosen: Ints, parent: Relaxation) -> Relaxation:
        """Return `parent`, as there are no control fits to repeat."""
        return parent

    def values(self, sets: Ints, parent: Relaxation) -> Floats:
        """Return the misfit of each set."""
        return self.treated_fit(sets, self.penalty[sets]).value

    def spread(self, units: Ints) -> Floats:
        """Return a set's weights, with an entry for every unit of the population."""
        weights = np.zeros(len(self.points))
        weights[units] = self.treated_fit(units[None], self.penalty[units][None]).weights[0]
        if not self.floor:
            weights[weights < ZERO] = 0.0
        return weights / weights.sum()


class Pair(NamedTuple):
    """A search for each side. The two may still want the same units."""

    treated: Search
    control: Search

    @property
    def value(self) -> float:
        """The sum of the two least misfits so far."""
        return self.treated.best.value + self.control.best.value

    @property
    def bound(self) -> float:
        """A value that no two sets of these searches can beat."""
        return self.treated.bound + self.control.bound


class PairSearch:
    """The state of the search, which is valid wherever `tick` interrupts it.

    `value` and `weights` are those of the best design so far. At first that is the design with the
    weights `treated` and `control`, cut down to its heaviest controls.
    """

    def __init__(
        self, problem: Problem, treated: Floats, control: Floats, tick: Callable[[], None]
    ) -> None:
        population, self.seed, self.tick = problem.population, problem.seed, tick
        predictors = population.predictors(problem.standardize)
        self.sides = (
            Side(predictors, population.shares, problem.penalty[0], problem.min_weight),
            Side(predictors, population.shares, problem.penalty[1], 0.0),
        )
        free, none = np.flatnonzero(~problem.include), np.empty(0, np.intp)
        most = problem.max_controls or len(free)
        self.limits = problem.limits()[0], Limits(none, free, 1, most, problem.cost, np.inf)
        self.searches: dict[tuple[int, bytes], Search] = {}
        self.value = np.inf
        self._offer(np.flatnonzero(treated), np.argsort(-control, kind="stable")[:most])
        self.open = [Pair(self._search(TREATED, self.limits[0].free), self._search(CONTROL, free))]

    @property
    def bound(self) -> float:
        """A value that no design can beat."""
        return min([self.value, *(pair.bound for pair in self.open)])

    def run(self) -> None:
        """Find a good design quickly, then work on the most promising pair while any is open."""
        self._alternate()
        while self.open:
            self.tick()
            i = min(range(len(self.open)), key=lambda i: self.open[i].value)
            self.open[i : i + 1] = self._advance(self.open[i])
            cutoff = self.value * (1 - TOLERANCE) - EXACT * self.sides[TREATED].scale
            self.open = [pair for pair in self.open if pair.bound < cutoff]

    def _alternate(self) -> None:
        """Choose the controls for the treated units and the reverse, for as long as that helps."""
        sets, before = [np.flatnonzero(weights) for weights in self.weights], np.inf
        while self.value < before:
            before = self.value
            for side, other in ((CONTROL, TREATED), (TREATED, CONTROL)):
                search = self._search(side, np.setdiff1d(self.limits[side].free, sets[other]))
                if search.stack:
                    search.step()
                sets[side] = self._used(side, search)
                self._offer(*sets)

    def _advance(self, pair: Pair) -> list[Pair]:
        """Take a step in both searches. Return what remains open of the pair."""
        for search in pair:
            if search.stack:
                search.step()
        treated, control = self._used(TREATED, pair.treated), self._used(CONTROL, pair.control)
        shared = np.intersect1d(treated, control)
        if not len(shared):
            self._offer(treated, control)
            return [pair] if pair.treated.stack or pair.control.stack else []
        pairs = []
        for side in (TREATED, CONTROL):
            free = np.setdiff1d(pair[side].limits.free, shared[:1])
            limits = self.limits[side]._replace(free=free)
            if limits.allow(limits.cheapest()):
                search = self._search(side, free, pair[side].bound)
                pairs.append(pair._replace(**{Pair._fields[side]: search}))
        return pairs

    def _search(self, side: int, free: Ints, bound: float = 0.0) -> Search:
        """Return the search of one side among the `free` units. Many pairs share it."""
        key = side, free.tobytes()
        if key not in self.searches:
            limits = self.limits[side]._replace(free=free)
            self.searches[key] = Search(self.sides[side], limits, self.seed, self.tick, bound)
        return self.searches[key]

    def _used(self, side: int, search: Search) -> Ints:
        """Return the units of a search's best set that get weight."""
        return np.flatnonzero(self.sides[side].spread(search.best.units))

    def _offer(self, treated: Ints, control: Ints) -> None:
        """Keep two sets without a shared unit as the design, if they are the best so far."""
        parts = list(zip(self.sides, (treated, control), strict=True))
        misfits = [float(side.values(units[None], side.root)[0]) for side, units in parts]
        if sum(misfits) < self.value:
            weights = [side.spread(units) for side, units in parts]
            perfect = min(misfits) <= EXACT * self.sides[TREATED].scale
            self.value, self.weights, self.perfect = sum(misfits), weights, perfect
