"""Run the searches of all clusters against the clock, and share the limits out among them.

Clusters interact only through the number treated and the budget. Each cluster's sets are covered
by *pieces*, one search each, split by size and then by cost. A knapsack over the pieces' lower
bounds picks those worth working on, and proves the optimum once all its picks are finished.
Without clusters there is one piece. A limit on the controls takes a second search, in `pairs.py`.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.design.objective import Objective
from synthdid_py.design.pairs import PairSearch
from synthdid_py.design.problem import Problem
from synthdid_py.design.search import Limits, Search
from synthdid_py.errors import SynthdidError

OPTIMAL, TIME_LIMIT, INTERRUPTED = "optimal", "time limit", "interrupted"
STEPS = 20  # of each picked search, between two knapsacks


@dataclass(frozen=True, eq=False)
class Solution:
    """A design's weights, its objective, a value that no design beats, and how the search ended.

    `perfect` says that some fit is exact, so that other weights would do as well.
    """

    treated: Floats
    control: Floats
    objective: float
    bound: float
    status: str
    perfect: bool

    @property
    def gap(self) -> float:
        """The share of the objective that another design might save."""
        return 1 - self.bound / self.objective if self.bound < self.objective else 0.0


class Offer(NamedTuple):
    """One cluster's entry in the knapsack, and the search or treated set behind it."""

    value: float
    cost: float
    size: int
    source: Any


def solve(problem: Problem, time_limit: float | None, progress: bool) -> Solution:
    """Find the best design. At the time limit or on Ctrl-C, return the best so far."""
    from tqdm import tqdm

    line = "Searching: {elapsed}" + (
        f" of {tqdm.format_interval(time_limit)}" if time_limit else ""
    )
    with tqdm(bar_format=line + "{postfix}", leave=False, delay=2, disable=not progress) as bar:
        # The design is first sought without max_controls, which it may meet anyway.
        seconds, capped = time_limit or np.inf, problem.max_controls is not None
        solver = _Solver(
            replace(problem, max_controls=None), seconds / 2 if capped else seconds, bar
        )
        solution = solver.solution(_finish(solver.run))
        if not problem.allows_controls(solution.control):
            solver.time_limit = seconds
            solution = solver.with_few_controls(problem, solution)
    _check_scale(problem, solution)
    return solution


def _finish(search: Callable[[], None]) -> str:
    """Run a search, and say how it ended."""
    try:
        search()
    except TimeoutError:
        return TIME_LIMIT
    except KeyboardInterrupt:
        return INTERRUPTED
    return OPTIMAL


def _check_scale(problem: Problem, solution: Solution) -> None:
    """Refuse a design that only small columns could settle, where rounding has drowned them."""
    variances = problem.population.predictors(problem.standardize).var(axis=0)
    ratio = variances.max() / variances.min()
    if ratio > 1e6 and solution.objective < 1e-8 * variances.sum():
        raise SynthdidError(
            f"With standardize=False the matched columns' spreads differ {ratio**0.5:,.0f}-fold, "
            "so rounding in the largest hides the fit of the others. Rescale it, or leave "
            "standardize=True."
        )


class _Solver:
    def __init__(self, problem: Problem, time_limit: float, bar: Any) -> None:
        self.problem, self.time_limit, self.bar = problem, time_limit, bar
        self.started: float | None = None
        self.shown = 0.0
        self.pairs: PairSearch | None = None
        limits, population = problem.limits(), problem.population
        predictors = population.predictors(problem.standardize)
        self.shares = [float(population.shares[units].sum()) for units in problem.members]
        self.objectives = [
            Objective(
                predictors[units], population.shares[units], problem.xi, problem.penalty,
                problem.min_weight,
            )
            for units in problem.members
        ]  # fmt: skip
        # Left to themselves, might the clusters treat too few units, or too many?
        self.short = sum(own.fewest for own in limits) < problem.min_treated
        self.crowded = sum(own.most for own in limits) > problem.most
        self.pieces = [
            [Search(objective, piece, problem.seed, self.tick) for piece in self._by_size(own)]
            for objective, own in zip(self.objectives, limits, strict=True)
        ]
        self.closed: set[Search] = set()  # finished, and with a successor for any cheaper sets

    def _by_size(self, limits: Limits) -> list[Limits]:
        """Split a cluster's sets by size, if the clusters compete for the number treated."""
        problem = self.problem
        only_capped = problem.budget is None and not (problem.min_weight or problem.exclude.any())
        if problem.symmetric and only_capped:
            # Of a design and its mirror image, one treats at most half of the units.
            return [limits._replace(most=min(limits.most, len(limits.cost) // 2))]
        if not self.short and not self.crowded:
            return [limits]
        pieces = [
            limits._replace(fewest=size if self.short else limits.fewest, most=size)
            for size in range(limits.fewest, limits.most + 1)
        ]
        return [piece for piece in pieces if piece.allow(piece.cheapest())]

    def tick(self) -> None:
        """Stop at the time limit, which leaves out compiling and the first fits; show progress."""
        now = time.monotonic()
        if self.started is None:
            self.started = self.shown = now
        if now - self.started > self.time_limit:
            raise TimeoutError
        if now - self.shown > 0.5 and not self.bar.disable:
            if self.pairs is None:
                best, bound = _total(self._designs()), _total(self._bounds())
            else:
                best, bound = self.pairs.value, self.pairs.bound
            self.bar.set_postfix_str(f"best {best:.5g}, lower bound {bound:.5g}", refresh=False)
            self.bar.update()
            self.shown = now

    def run(self) -> None:
        """Give every piece a good design, then work on those that the lower bound rests on."""
        for search in filter(None, chain.from_iterable(zip_longest(*self.pieces))):
            search.step()
        while picks := [
            (k, offer.source)
            for k, offer in enumerate(self._bounds())
            if offer.source not in self.closed
        ]:
            for k, search in picks:
                for _ in range(STEPS):
                    if search.stack:
                        search.step()
                if not search.stack:
                    self._close(k, search)

    def _close(self, k: int, search: Search) -> None:
        """Leave the sets that cost less than a finished piece's best to a new piece."""
        if len(self.pieces) > 1 and self.problem.budget is not None:
            limits, (value, units) = search.limits, search.best
            spent = limits.cost[units].sum()
            cheaper = limits._replace(budget=np.nextafter(spent * (1 - 1e-13), -1))
            if cheaper.allow(cheaper.cheapest()):
                successor = Search(search.objective, cheaper, self.problem.seed, self.tick, value)
                self.pieces[k].append(successor)
        self.closed.add(search)

    def _bounds(self) -> list[Offer]:
        """Pick the pieces that give the lowest bound on the whole objective."""

        def offer(share: float, search: Search) -> Offer:
            units = search.best.units if search in self.closed else search.limits.cheapest()
            size = search.limits.most if self.crowded else search.limits.fewest
            return Offer(share * search.bound, search.limits.cost[units].sum(), size, search)

        pairs = zip(self.shares, self.pieces, strict=True)
        return self._knapsack([[offer(share, s) for s in pieces] for share, pieces in pairs])

    def _designs(self) -> list[Offer]:
        """Pick the best combination of the treated sets found so far."""
        menus = [
            [
                Offer(share * value, search.limits.cost[units].sum(), len(units), units)
                for search in pieces
                for value, units in search.found
            ]
            for share, pieces in zip(self.shares, self.pieces, strict=True)
        ]
        return self._knapsack(menus)

    def _knapsack(self, menus: list[list[Offer]]) -> list[Offer]:
        """Take one offer from each menu, for the least total value within the shared limits."""
        problem, states = self.problem, [Offer(0.0, 0.0, 0, ())]
        for menu in menus:
            joined = [
                Offer(a.value + b.value, a.cost + b.cost, a.size + b.size, (*a.source, b))
                for a in states
                for b in menu
                if a.size + b.size <= problem.most and a.cost + b.cost <= problem.funds
            ]
            states, cheapest = [], dict[int, float]()
            for state in sorted(joined, key=lambda state: state[:3]):
                if state.cost < cheapest.get(state.size, np.inf):
                    cheapest[state.size] = state.cost
                    states.append(state)
        return list(next(state.source for state in states if state.size >= problem.min_treated))

    def solution(self, status: str) -> Solution:
        """Put the clusters' weights together, each cluster in proportion to its population."""
        problem = self.problem
        treated, control = np.zeros((2, len(problem.group)))
        value, perfect = 0.0, False
        parts = zip(problem.members, self.shares, self.objectives, self._designs(), strict=True)
        for units, share, objective, offer in parts:
            own, others, fit, exact = objective.weights(offer.source)
            treated[units], control[units] = share * own, share * others
            value, perfect = value + share * fit, perfect or exact
        if problem.symmetric and problem.allows(control):
            treated, control = sorted((treated, control), key=self._burden)
        bound = value if status == OPTIMAL else min(_total(self._bounds()), value)
        return Solution(treated, control, value, bound * (bound > 1e-12 * value), status, perfect)

    def with_few_controls(self, problem: Problem, free: Solution) -> Solution:
        """Search again under `max_controls`, starting from the design that is `free` of it."""
        pairs = self.pairs = PairSearch(problem, free.treated, free.control, self.tick)
        status = INTERRUPTED if free.status == INTERRUPTED else _finish(pairs.run)
        treated, control = pairs.weights
        if problem.symmetric and problem.allows(control) and problem.allows_controls(treated):
            treated, control = sorted((treated, control), key=self._burden)
        bound = pairs.value if status == OPTIMAL else min(max(pairs.bound, free.bound), pairs.value)
        return Solution(treated, control, pairs.value, bound, status, pairs.perfect)

    def _burden(self, weights: Floats) -> tuple[int, float, float]:
        """Rank a side of a design for treatment: fewer units, then cheaper, then better fitting."""
        objective, used = self.objectives[0], weights > 0
        misfit = ((weights @ objective.points) ** 2).sum() + weights @ objective.penalty
        return int(used.sum()), self.problem.cost[used].sum(), round(misfit / objective.scale, 9)


def _total(offers: list[Offer]) -> float:
    return sum(offer.value for offer in offers)
