"""What a design minimizes and what it must obey, with a check that some design can."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.design.population import Population
from synthdid_py.design.search import Limits
from synthdid_py.errors import SynthdidError, count, listing, show

SLACK = 1e-12  # of the budget, so that costs of 0.1 and 0.2 fit into 0.3
RESTARTS = 30  # of k-means


@dataclass(frozen=True, eq=False)
class Problem:
    """The options of `design`, with their defaults filled in and one entry per unit where needed.

    `group` is each unit's position in `groups`; all are 0 and `groups` is None without clusters.
    `xi` is None in the base design, and `cost` is all zero without a budget. `inference` is the
    test that the plan uses unless it is asked for another.
    """

    population: Population
    method: str
    standardize: bool
    xi: float | None
    penalty: tuple[float, float]
    min_treated: int
    max_treated: int | None
    max_controls: int | None
    min_weight: float
    include: Bools
    exclude: Bools
    cost: Floats
    budget: float | None
    group: Ints
    groups: pd.Index | None
    seed: int
    inference: str

    @property
    def members(self) -> list[Ints]:
        """The units of each cluster."""
        return [np.flatnonzero(self.group == k) for k in range(self.group.max() + 1)]

    @property
    def most(self) -> int:
        """The most treated units."""
        return self.max_treated or len(self.group)

    @property
    def funds(self) -> float:
        """The most that the treated units may cost."""
        return np.inf if self.budget is None else self.budget * (1 + SLACK)

    @property
    def symmetric(self) -> bool:
        """Whether exchanging the treated and the controls leaves the objective as it is."""
        return self.xi is None and self.penalty[0] == self.penalty[1]

    def allows(self, weights: Floats) -> bool:
        """Say whether the treated weights of a base design meet every constraint."""
        treated = weights > 0
        return bool(
            self.min_treated <= treated.sum() <= self.most
            and weights[treated].min() >= self.min_weight
            and treated[self.include].all()
            and not treated[self.exclude].any()
            and self.cost[treated].sum() <= self.funds
        )

    def allows_controls(self, weights: Floats) -> bool:
        """Say whether control weights meet `max_controls`."""
        return self.max_controls is None or int(np.count_nonzero(weights)) <= self.max_controls

    def limits(self) -> list[Limits]:
        """Return what each cluster may treat, given the least that the others need.

        Refuse constraints that cannot all hold.
        """
        if (both := self.include & self.exclude).any():
            raise SynthdidError(
                f"include and exclude both name {listing(self.population.labels(both))}."
            )
        alone = [self._alone(k, units) for k, units in enumerate(self.members)]
        fewest, most = sum(own.fewest for own in alone), sum(own.most for own in alone)
        self._check_counts(fewest, most)
        self._check_budget(alone, fewest)
        spent = [own.cost[own.cheapest()].sum() for own in alone]
        return [
            own._replace(
                fewest=max(own.fewest, self.min_treated - (most - own.most)),
                most=min(own.most, self.most - (fewest - own.fewest)),
                budget=self.funds - (sum(spent) - least),
            )
            for own, least in zip(alone, spent, strict=True)
        ]

    def _alone(self, k: int, units: Ints) -> Limits:
        """Return a cluster's limits before the shared ones on number and cost."""
        name = self.population.units.name
        where = "" if self.groups is None else f" in {self.groups.name} {show(self.groups[k])}"
        forced = np.flatnonzero(self.include[units])
        free = np.flatnonzero(~self.include[units] & ~self.exclude[units])
        if len(units) == 1:
            raise SynthdidError(
                f"There is one {name}{where}, and each cluster needs a treated unit and a "
                "control. Merge it with another cluster."
            )
        if not len(forced) + len(free):
            raise SynthdidError(f"exclude leaves no {name} to treat{where}.")
        if len(forced) == len(units):
            raise SynthdidError(f"include leaves no {name} as a control{where}.")
        most = min(len(units) - 1, len(forced) + len(free))
        if self.min_weight:
            most = int(min(most, (1 + 1e-13) / self.min_weight))
        if len(forced) > most:
            raise SynthdidError(
                f"The {len(forced)} units of include{where} cannot each have "
                f"min_weight={self.min_weight:g}, as weights sum to one. Lower min_weight."
            )
        return Limits(forced, free, max(len(forced), 1), most, self.cost[units], np.inf)

    def _check_counts(self, fewest: int, most: int) -> None:
        if self.max_treated is not None and self.min_treated > self.max_treated:
            raise SynthdidError(
                f"min_treated={self.min_treated} is above max_treated={self.max_treated}."
            )
        if fewest > self.most:
            causes = ["include"] * bool(self.include.any())
            causes += ["one treated unit in each cluster"] * (self.groups is not None)
            raise SynthdidError(
                f"max_treated={self.most} is too few: it takes {fewest} to meet "
                f"{' and '.join(causes)}."
            )
        if self.min_treated > most:
            raise SynthdidError(
                f"min_treated={self.min_treated} is too many: at most {count(most, 'unit')} can be "
                f"treated, given exclude, min_weight={self.min_weight:g} and the need for controls."
            )

    def _check_budget(self, alone: list[Limits], fewest: int) -> None:
        """Fill each cluster's minimum, then add the cheapest units that any cluster can take."""
        needed, further = 0.0, []
        for own in alone:
            costs = own.cost[own._replace(fewest=own.most).cheapest()]
            needed += costs[: own.fewest].sum()
            further += costs[own.fewest :].tolist()
        more = max(self.min_treated - fewest, 0)
        needed += sum(sorted(further)[:more])
        if needed > self.funds:
            raise SynthdidError(
                f"budget={show(self.budget)} is too small: the cheapest design that meets the "
                f"other constraints treats {count(fewest + more, 'unit')} for {show(needed)}."
            )


def k_means(predictors: Floats, k: int, seed: int) -> tuple[Ints, pd.Index]:
    """Return the tightest of several k-means partitions in which no unit is alone."""
    from scipy.cluster.vq import ClusterError, kmeans2

    rng, best, least = np.random.default_rng(seed), None, np.inf
    possible = 2 * k <= len(predictors) and k <= len(np.unique(predictors, axis=0))
    for _ in range(RESTARTS * possible):
        try:
            centres, group = kmeans2(predictors, k, 30, minit="++", missing="raise", seed=rng)
        except ClusterError:
            continue
        spread = ((predictors - centres[group]) ** 2).sum()
        if np.bincount(group, minlength=k).min() > 1 and spread < least * (1 - 1e-9):
            best, least = group, spread
    if best is None:
        raise SynthdidError(
            f"k-means found no {k} clusters of two or more units among these {len(predictors)}. "
            "Ask for fewer clusters, or name a column of your own."
        )
    return pd.factorize(best)[0], pd.Index(np.arange(1, k + 1), name="cluster")
