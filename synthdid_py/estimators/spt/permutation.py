"""A permutation test for aggregate panels. It assumes exchangeable units and is not in the paper.

The candidate effect is removed from the treated cells, and the units swap roles. The statistic is
the criterion with the post moment minus the criterion without it, so that a unit whose pre-trends
are hard to fit is not for that reason extreme.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.spt.criterion import RankTest
from synthdid_py.estimators.spt.estimands import Estimand
from synthdid_py.estimators.spt.program import Assumption, Groups


def assignments(estimand: Estimand, start: Ints, reps: int, seed: int) -> tuple[Ints, bool]:
    """Return rows that say which unit takes each unit's place, and whether they are all there are.

    The first row is the data. With one treated unit, every donor is tried whatever `reps` is.
    """
    cohorts = [part.cohort for part in estimand]
    donors = np.unique(np.concatenate([part.donors for part in estimand]))
    donors = donors[~np.isin(start[donors], cohorts)]
    roles = [np.flatnonzero(start == cohort) for cohort in cohorts]
    # Donors that adopt at different times are alike unless the cohorts use different ones.
    shared = len({len(part.donors) for part in estimand}) == 1
    roles += [donors] if shared else [donors[start[donors] == g] for g in np.unique(start[donors])]
    places, sizes = np.concatenate(roles), [len(role) for role in roles]
    total = math.factorial(len(places)) // math.prod(map(math.factorial, sizes))
    complete = total <= max(reps + 1, len(places))
    if complete:
        orders = np.array(list(_splits(tuple(range(len(places))), sizes)))
    else:
        orders = np.tile(np.arange(len(places)), (reps + 1, 1))
        orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
    rows = np.tile(np.arange(len(start)), (len(orders), 1))
    rows[:, places] = places[orders]
    return rows, complete


def _splits(items: tuple[int, ...], sizes: list[int]) -> Iterator[tuple[int, ...]]:
    if len(sizes) == 1:
        yield items
        return
    for chosen in itertools.combinations(items, sizes[0]):
        rest = tuple(item for item in items if item not in chosen)
        yield from (chosen + others for others in _splits(rest, sizes[1:]))


def swap(data: Groups, rows: Ints) -> Groups:
    """Return the data under each assignment: the units move and the roles stay."""
    return Groups(data.means[rows], data.sizes[rows], data.traits[rows], data.start)


class Permutation(RankTest):
    """The permutation test of one estimand."""

    def __init__(
        self, assumption: Assumption, estimand: Estimand, data: Groups, reps: int, seed: int
    ) -> None:
        self._assumption, self._estimand, self._data = assumption, estimand, data
        self._rows = assignments(estimand, data.start, reps, seed)[0]
        self._treated = np.zeros(data.means.shape)
        for part in estimand:
            self._treated[data.start == part.cohort, part.pre.stop :] = 1.0
        own = assumption.joint(estimand, data)
        super().__init__(len(self._rows) - 1, assumption.limits(estimand), own.shape[1])
        self.base = self.pre_criteria()
        # The slack variables and the covariates do not move with the effect.
        self._fixed = assumption.joint(estimand, self._swap(0 * data.means, np.arange(1), False))
        effects = own[self.limits.block >= 0, -1] / assumption.post_weight(estimand)
        spread = np.abs(effects - np.median(effects)) * len(estimand)
        self._step = max(float(np.median(spread)) / 2, 1e-3)
        self._reach = 4 * float(spread.max() + np.sqrt(self.base.max()))

    def _swap(self, means: Floats, problems: Ints, traits: bool = True) -> Groups:
        data = self._data._replace(means=means, traits=self._data.traits * traits)
        return swap(data, self._rows[problems])

    def points(self, problems: Ints, effect: float) -> tuple[Floats, float]:
        """Return the placebos' points once the effect is removed."""
        untreated = self._swap(self._data.means - effect * self._treated, problems)
        return self._assumption.joint(self._estimand, untreated), 0.0

    def pull(self, problems: Ints, weights: Floats) -> Floats:
        """Return how the moments move with the effect, wherever the treated units now are."""
        unit = self._assumption.joint(self._estimand, self._swap(self._treated, problems, False))
        return (weights[:, None, :] @ (self._fixed - unit))[:, 0]

    def scan(self, rank: int) -> tuple[float, float]:
        """Reach well beyond the spread of the donors, which limits a placebo's statistic."""
        return self._step, self._reach

    def feasibility(self) -> tuple[float, float]:
        """Rank the treated units' misses of the pre-trends among the placebos'."""
        return float(self.base[0]), self.rank(self.base)
