"""Placebos in space for any weighting estimator: donors take the places of the treated groups."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.inference.parallel import run

Fit = Callable[[int, Ints, Ints, Floats], Floats]
"""An estimator on a batch of blocks. It takes the first treated period, the treated groups
(batch, n), the donors (batch, k) and the sizes (n,) by which to pool the treated. It returns the
gaps, treated less counterfactual, in every period (batch, periods)."""

REPS = 500


def count_assignments(sizes: Sequence[int]) -> int:
    """Count the ways to split ``sum(sizes)`` items among roles of these sizes."""
    left = itertools.accumulate(sizes)
    return math.prod(math.comb(n, size) for n, size in zip(left, sizes, strict=True))


def lists_all(sizes: Sequence[int], reps: int) -> bool:
    """Say whether all splits are tried: they are no more than the draws, or than the items."""
    return count_assignments(sizes) <= max(reps + 1, sum(sizes))


def assignments(sizes: Sequence[int], reps: int, seed: int) -> tuple[Ints, bool]:
    """Return orders of the items, to be cut into roles of these sizes, and whether that is all.

    The first order is 0, 1, 2, ..., and `reps` random ones follow. All splits are listed instead if
    they are no more than that, or no more than the items, as when one item has a role of its own.
    """
    n = sum(sizes)
    if lists_all(sizes, reps):
        roles = np.split(np.array(list(_splits(tuple(range(n)), sizes))), np.cumsum(sizes), axis=1)
        return np.hstack([*map(rotated, roles[:-2]), roles[-2]]), True
    orders = np.tile(np.arange(n), (reps + 1, 1))
    orders[1:] = np.random.default_rng(seed).permuted(orders[1:], axis=1)
    return orders, False


def rotated(items: Ints) -> Ints:
    """Turn each row by one more step, since the places within a role may differ in weight."""
    rows, places = np.indices(items.shape)
    return items[rows, (rows + places) % items.shape[1]]


def _splits(items: tuple[int, ...], sizes: Sequence[int]) -> Iterator[tuple[int, ...]]:
    if len(sizes) == 1:
        yield items
        return
    for chosen in itertools.combinations(items, sizes[0]):
        rest = tuple(item for item in items if item not in chosen)
        yield from (chosen + others for others in _splits(rest, sizes[1:]))


@dataclass(frozen=True, eq=False)
class Placebos:
    """The fits of the placebos.

    Attributes
    ----------
    gaps : (placebos, cohorts, periods)
    treated : list of (placebos, n)
        For each cohort, the donors that stood in for it.
    possible
        The number of distinct placebos, of which these are all or a random sample.
    complete
        Whether they are all.
    """

    gaps: Floats
    treated: list[Ints]
    n_donors: int
    possible: int
    complete: bool

    @property
    def singles(self) -> bool:
        """Whether one group is treated. Only then are the placebos distinct enough for `Ranks`."""
        return sum(own.shape[1] for own in self.treated) == 1

    def describe(self) -> str:
        """Say which placebos were fitted."""
        if self.singles:
            return f"each of {self.n_donors:,} donors in turn"
        drawn = f"{'all ' * self.complete}{len(self.gaps):,} {'random ' * (not self.complete)}"
        return f"{drawn}assignments among {self.n_donors:,} donors"

    def notes(self, alpha: float, reps_given: bool) -> list[str]:
        """Say if the placebos are too few for the level, or if `reps` had no effect."""
        notes = []
        if self.possible < reps_needed(alpha):
            notes.append(
                f"The intervals are unbounded: a {100 * (1 - alpha):g}% interval needs "
                f"{reps_needed(alpha):,} placebos, and the donors allow {self.possible:,}. No "
                f"p-value can be below 1/{self.possible + 1}. Use more donors or a larger alpha."
            )
        if reps_given and self.complete:
            notes.append("Every placebo is tried once, so reps and seed have no effect.")
        return notes


def fit_placebos(
    fit: Fit,
    start: Ints,
    group_sizes: Floats,
    n_periods: int,
    *,
    way_out: str,
    reps: int = REPS,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    batch: int = 50,
) -> Placebos:
    """Refit with donors in the treated groups' places, and the treated groups left out.

    `start` is each group's first treated period, `n_periods` for a donor. A stand-in takes the size
    of the group that it replaces, because unequal shares make an average noisier. `way_out` ends
    the error for too few donors. `fit` gets at most `batch` blocks at a time.
    """
    donors = np.flatnonzero(start == n_periods)
    cohorts, sizes = np.unique(start[start < n_periods], return_counts=True)
    if len(donors) <= sizes.sum():
        raise SynthdidError(
            "Placebo inference needs more donors than treated clusters, but the data have "
            f"{count(len(donors), 'donor')} and {sizes.sum():,} treated. {way_out}"
        )
    roles = [*sizes.tolist(), len(donors) - int(sizes.sum())]
    orders, complete = assignments(roles, reps, seed)
    *treated, pool = np.split(donors[orders if complete else orders[1:]], sizes.cumsum(), axis=1)
    pool = np.sort(pool, axis=1)

    def task(first: int) -> Floats:
        rows = slice(first, first + batch)
        pairs = zip(cohorts.tolist(), treated, strict=True)
        gaps = [fit(g, own[rows], pool[rows], group_sizes[start == g]) for g, own in pairs]
        return np.stack(gaps, axis=1)

    gaps = np.concatenate(run(task, range(0, len(pool), batch), n_jobs, progress, "Placebos"))
    return Placebos(gaps, treated, len(donors), count_assignments(roles), complete)


@dataclass(frozen=True, eq=False)
class Student:
    """t tests from resampled standard errors. A row with no degree of freedom is NaN.

    The p-value is never below `floor`, so the intervals at smaller levels are unbounded.
    """

    estimate: Floats
    se: Floats
    df: Floats
    floor: float = 0.0

    @classmethod
    def of(cls, estimate: Floats, draws: Floats, placebos: Placebos) -> "Student":
        """Take the standard errors from the placebos' estimates, (placebos, estimands).

        Whether errors are normal beyond the most extreme placebo cannot be seen in the data, so
        no p-value is smaller than a rank among all possible placebos could be.
        """
        df = np.full(len(estimate), min(placebos.n_donors, len(draws)) - 1.0)
        return cls(estimate, draws.std(axis=0), df, 1 / (placebos.possible + 1))

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        from scipy.special import stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(self.estimate == 0, 0 * self.se, self.estimate / self.se)
        return np.maximum(2 * stdtr(self.df, -np.abs(ratio)), self.floor)

    def intervals(self, alpha: float, rows: slice = slice(None)) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        from scipy.special import stdtrit

        reach = -stdtrit(self.df, alpha / 2) * self.se
        if self.floor > alpha * (1 + 1e-9):
            reach = reach + np.inf
        return (self.estimate[:, None] + np.outer(reach, [-1, 1]))[rows]


@dataclass(frozen=True, eq=False)
class Ranks:
    """Tests that rank an estimate's distance from the effect among the placebos' estimates.

    `draws` is (placebos, estimands), on the scale of the estimates. A column of NaN is not tested.
    With several treated groups the placebos overlap, and their ranks reject too often.
    """

    estimate: Floats
    draws: Floats

    @property
    def se(self) -> Floats:
        """NaN, as ranks use no standard error."""
        return np.full(len(self.estimate), np.nan)

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        reached = (np.abs(self.draws) >= np.abs(self.estimate)).sum(axis=0)
        return np.where(np.isnan(self.draws[0]), np.nan, (1 + reached) / (1 + len(self.draws)))

    def intervals(self, alpha: float, rows: slice = slice(None)) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        rank = rank_needed(alpha, len(self.draws))
        reach = np.sort(np.abs(self.draws), axis=0)[-rank] if rank else np.inf + self.draws[0]
        return (self.estimate[:, None] + np.outer(reach, [-1, 1]))[rows]
