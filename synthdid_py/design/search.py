"""Branch and bound over the treated set of one cluster, helped by local search.

A node has units that are treated and units that are still free. It is dropped if its control fits
plus the treated fit on all those units cannot beat the best design. A node with few enough sets
is settled at once: the screen discards nearly all, the treated fit most of the rest, and only what
is left gets control fits. The order of the work depends on counts, never on the clock.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.design.objective import EXACT, Objective, Relaxation

TOLERANCE = 1e-9  # a design counts as better if it gains this share of the objective
SCREENED = 2_000_000  # the most sets of a node that is screened rather than split
KEPT = 4096  # the most sets that may pass the screen, beyond one for each unit
FITTED = 256  # and the most that may then need control fits
TRIED = 7  # the sets that get control fits in one move of the local search
HOPELESS = 10**11  # with more sets than this, local search gets most of the time


class Limits(NamedTuple):
    """The sets allowed: all of `forced` and some of `free`, within limits on size and cost."""

    forced: Ints
    free: Ints
    fewest: int
    most: int
    cost: Floats
    budget: float

    def cheapest(self) -> Ints:
        """Return the cheapest set that is large enough. It may exceed the budget."""
        order = self.free[np.argsort(self.cost[self.free], kind="stable")]
        return np.append(self.forced, order[: max(self.fewest - len(self.forced), 0)])

    def allow(self, units: Ints) -> bool:
        """Say whether a set is within the limits on size and cost."""
        return self.fewest <= len(units) <= self.most and self.cost[units].sum() <= self.budget

    def narrowed(self, forced: Ints, free: Ints) -> "Limits":
        """Return the limits for other forced and free units, without what cannot be afforded."""
        left = self.budget - self.cost[forced].sum()
        free = free[self.cost[free] <= left]
        room = int(np.searchsorted(np.sort(self.cost[free]).cumsum(), left, "right"))
        most = min(self.most, len(forced) + room)
        return self._replace(
            forced=forced, free=free[: len(free) * (most > len(forced))], most=most
        )

    def n_sets(self) -> int:
        """Count the sets of an allowed size."""
        fixed = len(self.forced)
        return _subsets(len(self.free), max(self.fewest - fixed, 0), self.most - fixed)


@lru_cache(4096)
def _subsets(n: int, fewest: int, most: int) -> int:
    return sum(math.comb(n, size) for size in range(fewest, most + 1))


class Found(NamedTuple):
    """A treated set and its objective."""

    value: float
    units: Ints


class Node(NamedTuple):
    """Sets that are still open, and a bound on them. `stale` controls lack the last forced unit."""

    bound: float
    limits: Limits
    controls: Relaxation
    stale: bool


class Search:
    """The state of one search, which is valid wherever an exception interrupts it.

    `tick` is called often, and may raise to stop the search. `found` lists the designs that were
    the best in their turn, and `bound` is one known in advance.
    """

    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        seed: int,
        tick: Callable[[], None],
        bound: float = 0.0,
    ) -> None:
        self.objective, self.tick, self.rng = objective, tick, np.random.default_rng(seed)
        self.limits = limits.narrowed(limits.forced, limits.free)
        self.found = [self._evaluate(limits.cheapest())]
        root, units = objective.root, np.append(limits.forced, limits.free)
        relaxed = objective.treated_fit(units[None], root.linear[units], False).value[0]
        bound = max(bound, float(relaxed) + root.constant)
        self.stack = [Node(bound, self.limits, root, len(limits.forced) > 0)]
        self.moves = self.nodes = 0
        self.moves_per_node = 0.1 if self.limits.n_sets() < HOPELESS else 20.0

    @property
    def best(self) -> Found:
        """The best design so far."""
        return self.found[-1]

    @property
    def bound(self) -> float:
        """A value that no allowed set can beat."""
        return min([self.best.value, *(node.bound for node in self.stack)])

    def step(self) -> None:
        """Do one descent of the local search, or one node."""
        if self.moves <= self.moves_per_node * self.nodes:
            self._descend(self._shaken() if self.moves else self.best)
        else:
            self.stack[-1:] = self._split(self.stack[-1])
            self.nodes += 1
        cutoff = self._cutoff(self.best)
        self.stack = [node for node in self.stack if node.bound < cutoff]

    def _cutoff(self, rival: Found) -> float:
        return rival.value * (1 - TOLERANCE) - EXACT * self.objective.scale

    def _evaluate(self, units: Ints) -> Found:
        return Found(float(self.objective.values(units[None], self.objective.root)[0]), units)

    def _offer(self, design: Found) -> None:
        if design.value < self._cutoff(self.best):
            self.found.append(design)

    def _split(self, node: Node) -> list[Node]:
        """Settle a node, or return the two that decide one more unit."""
        self.tick()
        limits, controls = node.limits, node.controls
        if not limits.n_sets():
            return []
        if node.stale and len(limits.free):
            controls = self.objective.relax(limits.forced, controls)
        units = np.append(limits.forced, limits.free)
        floored = np.arange(len(units)) < len(limits.forced)
        weights, value = self.objective.treated_fit(units[None], controls.linear[units], floored)
        bound = max(node.bound, value[0] + controls.constant)
        pull = weights[0, ~floored].round(9)
        if not pull.any() and limits.allow(limits.forced):  # no free unit would help
            self._offer(self._evaluate(limits.forced))
            return []
        if bound >= self._cutoff(self.best):
            return []
        if limits.n_sets() <= SCREENED:
            sets, bounds, whole = self._candidates(limits, controls, self.best)
            if whole and len(sets) <= FITTED:
                self._best_of(sets, bounds, controls, self.best)
                return []
        rest = np.delete(limits.free, pull.argmax())
        forced = np.append(limits.forced, limits.free[pull.argmax()])
        return [
            Node(bound, limits.narrowed(limits.forced, rest), controls, False),
            Node(bound, limits.narrowed(forced, rest), controls, True),
        ]

    def _candidates(
        self, limits: Limits, controls: Relaxation, rival: Found
    ) -> tuple[Ints, Floats, bool]:
        """Return sets that may beat `rival`, by rising bound; the bounds; and if that is all."""
        from synthdid_py.design.screen import screen

        objective, cutoff, most = self.objective, self._cutoff(rival), limits.most
        units = np.append(limits.forced, limits.free)
        sets = np.empty((KEPT + len(units), most), np.intp)
        linear = controls.linear - objective.ridge
        level = linear[units].min()
        passed = screen(
            objective.gram, linear - level, limits.cost, units, len(limits.forced), limits.fewest,
            most, limits.budget, cutoff - controls.constant - level, sets,
            np.empty(most + 1, np.intp), np.empty((4, most + 1, len(units))),
            np.empty((most + 1, 4)),
        )  # fmt: skip
        if passed in (0, len(sets)):
            return sets[:0], np.empty(0), passed == 0
        sets = sets[:passed]
        bounds = objective.treated_fit(sets, controls.linear[sets]).value + controls.constant
        order = np.argsort((bounds / objective.scale).round(12), kind="stable")
        order = order[bounds[order] < cutoff]
        return sets[order], bounds[order], True

    def _best_of(self, sets: Ints, bounds: Floats, controls: Relaxation, rival: Found) -> Found:
        """Evaluate sets in growing batches while their bounds allow; return the best or `rival`."""
        done = 0
        while done < len(sets) and bounds[done] < self._cutoff(rival):
            batch = sets[done : done + min(done + 1, 64)]
            for value, units in zip(self.objective.values(batch, controls), batch, strict=True):
                if value < self._cutoff(rival):
                    rival = Found(float(value), units[units >= 0])
            self._offer(rival)
            done += len(batch)
            self.tick()
        return rival

    def _descend(self, current: Found) -> None:
        """Add, drop or swap one unit at a time, until no such move helps."""
        limits, root, failures = self.limits, self.objective.root, 0
        while failures <= len(current.units) - len(limits.forced):
            self.moves += 1
            loose = np.setdiff1d(current.units, limits.forced, assume_unique=True)
            kept = current.units
            if failures:  # the unit that came first goes first, so each gets its turn
                kept = kept[kept != loose[failures - 1]]
            free = np.setdiff1d(limits.free, current.units, assume_unique=True)
            near = limits._replace(most=min(limits.most, len(kept) + 1)).narrowed(kept, free)
            better = current
            if near.n_sets():
                sets, bounds, _ = self._candidates(near, root, current)
                better = self._best_of(sets[:TRIED], bounds[:TRIED], root, current)
            current, failures = better, failures + 1 if better is current else 0
            self.tick()

    def _shaken(self) -> Found:
        """Replace a random number of the best design's units by random others."""
        limits, rng = self.limits, self.rng
        loose = rng.permutation(np.setdiff1d(self.best.units, limits.forced))
        units = np.append(limits.forced, loose[rng.integers(len(loose) + 1) + 1 :])
        for unit in rng.permutation(np.setdiff1d(limits.free, self.best.units)):
            if len(units) >= len(self.best.units):
                break
            if limits.cost[units].sum() + limits.cost[unit] <= limits.budget:
                units = np.append(units, unit)
        return self._evaluate(units if limits.allow(units) else limits.cheapest())
