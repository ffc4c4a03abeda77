"""The multiplier bootstrap of section 3.2, and its symmetric intervals."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.estimators.drsc.moment import Moment, Totals
from synthdid_py.inference.parallel import run
from synthdid_py.inference.tests import Inference, Ranks, Tests, covariance_of, sup_t, untested

MULTIPLIERS, BINS = 4_000_000, 200_000  # held at once; the bins should stay in the cache


def batches(moments: list[Moment], reps: int) -> list[int]:
    """Split a stratum's draws into batches."""
    bins, units = np.max([moment.sums.shape for moment in moments], axis=0)
    size = max(min(MULTIPLIERS // units, max(BINS // bins, min(16, MULTIPLIERS // bins))), 1)
    return [min(size, reps - done) for done in range(0, reps, size)]


def multipliers(
    units: int, size: int, seed: int, stratum: int, batch: int, split: int = 0
) -> Floats:
    """Draw exponential multipliers, which have mean and variance one and are never negative."""
    key = (stratum, batch, split) if split else (stratum, batch)
    stream = np.random.SeedSequence(seed, spawn_key=key)
    return np.random.default_rng(stream).standard_exponential((units, size))


def resample(
    strata: list[list[Moment]], reps: int, resampling: Resampling, split: int
) -> list[list[list[Totals]]]:
    """Refit everything in every draw, and return the totals by stratum, batch and moment.

    A unit has one multiplier per draw, in all comparisons, and stays in its fold.
    """
    tasks = [
        (stratum, batch, size)
        for stratum, moments in enumerate(strata)
        for batch, size in enumerate(batches(moments, reps))
    ]

    def refit(task: tuple[int, int, int]) -> list[Totals]:
        stratum, batch, size = task
        units = strata[stratum][0].sums.shape[1]
        draws = multipliers(units, size, resampling.seed, stratum, batch, split)
        return [moment.totals(moment.fit(draws)) for moment in strata[stratum]]

    done = run(refit, tasks, resampling.n_jobs, resampling.progress, "Bootstrap")
    by_stratum: list[list[list[Totals]]] = [[] for _ in strata]
    for task, totals in zip(tasks, done, strict=True):
        by_stratum[task[0]].append(totals)
    return by_stratum


def spread(draws: Floats) -> Floats:
    """Return the interquartile range over a normal's, since the draws may have no variance."""
    if not draws.shape[-1]:
        return np.full(draws.shape[:-1], np.nan)
    low, high = np.quantile(draws, [0.25, 0.75], axis=-1)
    return (high - low) / 1.3489795003921634


def symmetric(estimate: Floats, draws: Floats) -> Ranks:
    """Test estimates by the absolute errors of their `draws`, which are (draws, estimates).

    An estimate that is zero in every draw too is zero by design, and is not tested.
    """
    if not len(draws):
        return untested(estimate)
    errors = np.where((estimate != 0) | draws.any(axis=0), draws - estimate, np.nan)
    return Ranks(estimate, errors, spread(errors.T))


@dataclass(frozen=True, eq=False)
class Multipliers(Inference):
    """The effects and the cohorts' sizes in every draw, both (draws, cohorts, periods)."""

    grid: Grid
    effects: Floats
    sizes: Floats
    drawn: str

    name = "bootstrap"

    def describe(self) -> str:
        """Say what is drawn."""
        return (
            f"multiplier bootstrap of {self.drawn}, taken as independent within clusters; "
            f"{len(self.effects):,} draws, symmetric interval"
        )

    def test(self, estimands: Estimands, estimate: Floats) -> Ranks:
        """Return the symmetric tests."""
        return symmetric(estimate, self._draws(estimands))

    def band(self, estimands: Estimands, estimate: Floats) -> Ranks:
        """Give every estimand the largest studentized error of each draw."""
        pointwise = self.test(estimands, estimate)
        return sup_t(pointwise, pointwise.errors)

    def covariance(self, estimands: Estimands) -> Floats:
        """Correlate the draws' normal scores, which outliers move as little as they do `spread`."""
        from scipy.special import ndtri

        draws = self._draws(estimands)
        ranks = draws.argsort(axis=0).argsort(axis=0)
        return covariance_of(ndtri((ranks + 1) / (len(draws) + 1)), spread(draws.T))

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Take the difference within each draw."""
        if not isinstance(other, Multipliers):
            return None
        return symmetric(difference, self._draws(ours) - other._draws(theirs))

    def _draws(self, estimands: Estimands) -> Floats:
        return estimands.average(self.effects, self.sizes)
