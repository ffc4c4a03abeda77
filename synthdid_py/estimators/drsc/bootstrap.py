"""The multiplier bootstrap of section 3.2, and its symmetric intervals."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.estimators.drsc.moment import Block, Totals
from synthdid_py.inference.parallel import run
from synthdid_py.inference.placebo import Ranks
from synthdid_py.results.frames import tidy_frame

MULTIPLIERS, BINS = 4_000_000, 200_000  # held at once; the bins should stay in the cache


def batches(blocks: list[Block], reps: int) -> list[int]:
    """Split a stratum's draws into batches."""
    bins, units = np.max([block.sums.shape for block in blocks], axis=0)
    size = max(min(MULTIPLIERS // units, max(BINS // bins, min(16, MULTIPLIERS // bins))), 1)
    return [min(size, reps - done) for done in range(0, reps, size)]


def multipliers(units: int, size: int, seed: int, stratum: int, batch: int) -> Floats:
    """Draw exponential multipliers, which have mean and variance one and are never negative."""
    stream = np.random.SeedSequence(seed, spawn_key=(stratum, batch))
    return np.random.default_rng(stream).standard_exponential((units, size))


def resample(
    strata: list[list[Block]], reps: int, seed: int, n_jobs: int, progress: bool
) -> list[list[list[Totals]]]:
    """Refit everything in every draw, and return the totals by stratum, batch and block.

    A unit has one multiplier per draw, in all comparisons, and stays in its fold.
    """
    tasks = [
        (stratum, batch, size)
        for stratum, blocks in enumerate(strata)
        for batch, size in enumerate(batches(blocks, reps))
    ]

    def refit(task: tuple[int, int, int]) -> list[Totals]:
        stratum, batch, size = task
        draws = multipliers(strata[stratum][0].sums.shape[1], size, seed, stratum, batch)
        return [block.totals(block.fit(draws)) for block in strata[stratum]]

    found: list[list[list[Totals]]] = [[] for _ in strata]
    for task, totals in zip(tasks, run(refit, tasks, n_jobs, progress, "Bootstrap"), strict=True):
        found[task[0]].append(totals)
    return found


def spread(draws: Floats) -> Floats:
    """Return the interquartile range over a normal's, since the draws may have no variance."""
    if not draws.shape[-1]:
        return np.full(draws.shape[:-1], np.nan)
    low, high = np.quantile(draws, [0.25, 0.75], axis=-1)
    return (high - low) / 1.3489795003921634


@dataclass(frozen=True, eq=False)
class Symmetric:
    """Estimates, and the absolute errors of their draws: NaN where there is nothing to infer."""

    estimate: Floats
    se: Floats
    errors: Floats

    @classmethod
    def of(cls, values: Floats) -> "Symmetric":
        """Read rows that hold an estimate and then its draws. A row of zeros is zero by design."""
        draws = np.where(values.any(axis=1, keepdims=True), values[:, 1:], np.nan)
        return cls(values[:, 0], spread(draws), np.abs(draws - values[:, :1]))

    @property
    def _ranks(self) -> Ranks:
        untested = np.full((1, len(self.estimate)), np.nan)
        return Ranks(self.estimate, self.errors.T if self.errors.size else untested)

    def __call__(self, alpha: float) -> Floats:
        """Return the intervals: the values that `pvalue`'s test does not reject."""
        return self._ranks.intervals(alpha)

    def pvalue(self) -> Floats:
        """Return the share of errors at least as large as the estimate, counting itself."""
        return self._ranks.pvalues()

    def jointly(self) -> "Symmetric":
        """Give every row the largest studentized error of each draw."""
        live = self.se > 0
        largest = (self.errors[live] / self.se[live, None]).max(axis=0, initial=0.0)
        return replace(self, errors=self.se[:, None] * largest)

    def tidy(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Return the tidy frame."""
        return tidy_frame(
            index,
            alpha,
            estimate=self.estimate,
            se=self.se,
            pvalue=self.pvalue(),
            interval=self(alpha),
        )
