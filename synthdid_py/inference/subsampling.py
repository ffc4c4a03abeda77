"""Block subsampling for an average effect (Li, 2020; Fry, Appendix C).

The estimate's error is the sum of two independent parts: the weights' error, seen in refits on
blocks of pre-periods, and the treated periods' own noise. The distribution of that sum is a finite
mixture, which is evaluated exactly, so nothing is drawn at random.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands
from synthdid_py.inference.end_of_sample import EndOfSample
from synthdid_py.inference.tests import Inference, Tests, around
from synthdid_py.notes import Note

LEAST_POST = 4  # treated periods from which their noise can be estimated


def default_length(n: int) -> int:
    """Return a block length that grows with the `n` periods, but more slowly."""
    return min(math.ceil(n ** (2 / 3)), n - 1)


def moving_blocks(periods: Ints, length: int, count: int) -> Ints:
    """Return `count` evenly spread blocks of consecutive periods."""
    starts = np.linspace(0, len(periods) - length, count).round().astype(int)
    return periods[starts[:, None] + np.arange(length)]


def shrinkage(length: int, n: int) -> float:
    """Return what turns a block's deviation from the full fit into a draw of the latter's error."""
    return math.sqrt(length / (n - length))


def long_run_variance(series: Floats) -> tuple[float, int]:
    """Return it and its df, from the lowest cosine frequencies (Lazarus and others, 2018)."""
    n = len(series)
    df = max(2, int(0.4 * n ** (2 / 3)))
    cosines = np.cos(np.pi * np.outer(np.arange(1, df + 1), np.arange(n) + 0.5) / n)
    return 2 * float(((cosines @ (series - series.mean())) ** 2).mean()) / n, df


def noise_of_average(gaps: Floats, shares: Floats, before: list[Ints]) -> tuple[float, float]:
    """Return the standard error of ``(shares * gaps).sum()``, both (cohorts, periods), and its df.

    A cohort's variance comes from its unweighted gaps in the periods that count or, if those are
    too few, in its periods `before` adoption. These also give the correlations between cohorts.
    """
    counted = [np.flatnonzero(own) for own in shares]
    periods = [own if len(own) >= LEAST_POST else b for own, b in zip(counted, before, strict=True)]
    pairs = zip(gaps, periods, strict=True)
    variance, df = np.array([long_run_variance(own[t]) for own, t in pairs]).T
    early = gaps[:, before[0]] - gaps[:, before[0]].mean(axis=1, keepdims=True)
    early /= np.linalg.norm(early, axis=1, keepdims=True).clip(1e-300)
    correlation = early @ early.T
    np.fill_diagonal(correlation, 1.0)
    scaled = shares * np.sqrt(variance)[:, None]
    covariance = correlation * (scaled @ scaled.T)
    if not covariance.any():
        return 0.0, float(df.min())
    parts = covariance.diagonal() / covariance.trace()
    return math.sqrt(max(covariance.sum(), 0.0)), 1 / float((parts**2 / df).sum())


@dataclass(frozen=True, eq=False)
class Mixture:
    """The test of one estimate, whose error is one of `shifts` plus `noise` times a t variate.

    It uses the error's size. Equal tails cover less, as weights on the boundary skew the shifts.
    """

    estimate: Floats
    shifts: Floats
    noise: float
    df: float

    @property
    def se(self) -> Floats:
        """The root of the two parts' mean squares."""
        return np.array([math.sqrt((self.shifts**2).mean() + self.noise**2)])

    def pvalues(self) -> Floats:
        """Return the p-value for a zero effect."""
        return np.array([self._beyond(abs(self.estimate[0]))])

    def intervals(self, alpha: float) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        far = 2 * (np.abs(self.shifts).max() - stdtrit(self.df, alpha / 2) * self.noise)
        reach = far and far * brentq(lambda share: self._beyond(share * far) - alpha, 0, 1)
        return around(self.estimate, np.array([reach]))

    def _beyond(self, size: float) -> float:
        """Return the chance of an error at least this large."""
        from scipy.special import stdtr

        if not self.noise:
            return float((np.abs(self.shifts) >= size).mean())
        ahead = np.append(self.shifts, -self.shifts) - size
        return min(1.0, 2 * float(stdtr(self.df, ahead / self.noise).mean()))


@dataclass(frozen=True, eq=False, kw_only=True)
class Subsampling(EndOfSample):
    """Subsample the averages. Fewer periods have no variance of their own, so they are ranked."""

    block_length: int | None = None

    name = "subsampling"
    event_name = EndOfSample.name

    @property
    def lengths(self) -> list[int]:
        """The length of each cohort's blocks."""
        return [self.block_length or default_length(len(periods)) for periods in self._before]

    def describe(self) -> str:
        """Give the first cohort's block length."""
        return (
            f"subsampling, blocks of {self.lengths[0]} periods; end-of-sample tests by event time"
        )

    def notes(self) -> list[Note]:
        """Say if single periods cannot be tested, or the gaps drift."""
        return self.event_notes()

    def test_one(self, estimands: Estimands, row: int, estimate: Floats) -> Tests:
        """Test one estimand."""
        weights = estimands.weights(row)
        if estimands.kind == "event" or not spans_enough(weights):
            return super().test_one(estimands, row, estimate)
        shifts = np.tensordot(self._shifts, weights, 2)
        return Mixture(estimate, shifts, *noise_of_average(self.gaps, weights, self._before))

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Subsample the difference of the gaps, on the same blocks for both subgroups."""
        if not isinstance(other, Subsampling) or not self.has_same_dates(other):
            return None
        first, second = ours.weights(0), theirs.weights(0)
        if ours.kind == "event" or not spans_enough(first):
            return super().contrast(other, ours, theirs, difference)
        shifts = np.tensordot(self._shifts, first, 2) - np.tensordot(other._shifts, second, 2)
        # Within a cohort the two sets of weights differ by a factor, which goes into the gaps.
        ratio = second.sum(axis=1, keepdims=True) / first.sum(axis=1, keepdims=True).clip(1e-300)
        noise = noise_of_average(self.gaps - ratio * other.gaps, first, self._before)
        return Mixture(difference, shifts, *noise)

    @property
    def _before(self) -> list[Ints]:
        return [self.model.pre_periods(cohort) for cohort in self.model.study.cohorts]

    @cached_property
    def _shifts(self) -> Floats:
        """The gaps' errors that are due to the weights: (draws, cohorts, periods)."""
        n_blocks, shifts = self.model.n_pre - self.lengths[0] + 1, []
        for cohort, periods, length, gaps in zip(
            self.model.study.cohorts, self._before, self.lengths, self.gaps, strict=True
        ):
            blocks = moving_blocks(periods, length, n_blocks)
            refitted = self.in_batches(partial(self.model.fit_blocks, cohort), blocks, "Refits")
            change = (refitted - gaps) * shrinkage(length, len(periods))
            bias = gaps[periods].mean()  # which the blocks share, and so cannot show
            shifts.append(np.concatenate([change + bias, change - bias]))
        return np.stack(shifts, axis=1)


def spans_enough(weights: Floats) -> bool:
    """Say whether an estimand has enough treated periods to estimate their noise."""
    return bool(weights.any(axis=0).sum() >= LEAST_POST)
