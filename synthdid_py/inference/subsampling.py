"""Block subsampling for an average effect (Li, 2020; Fry, Appendix C).

The estimate's error is the sum of two independent parts: the weights' error, seen in refits on
blocks of pre-periods, and the treated periods' own noise. The distribution of that sum is a finite
mixture, which is evaluated exactly, so nothing is drawn at random.
"""

import math
from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats, Ints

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
class Subsampling:
    """The test of one estimate, whose error is one of `shifts` plus `noise` times a t variate.

    It uses the error's size. Equal tails cover less, as weights on the boundary skew the shifts.
    """

    estimate: float
    shifts: Floats
    noise: float
    df: float

    @property
    def se(self) -> Floats:
        """The root of the two parts' mean squares."""
        return np.array([math.sqrt((self.shifts**2).mean() + self.noise**2)])

    def pvalues(self) -> Floats:
        """Return the p-value for a zero effect."""
        return np.array([self._beyond(abs(self.estimate))])

    def intervals(self, alpha: float, rows: slice = slice(None)) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        far = 2 * (np.abs(self.shifts).max() - stdtrit(self.df, alpha / 2) * self.noise)
        reach = far and far * brentq(lambda share: self._beyond(share * far) - alpha, 0, 1)
        return np.array([[self.estimate - reach, self.estimate + reach]])[rows]

    def _beyond(self, size: float) -> float:
        """Return the chance of an error at least this large."""
        from scipy.special import stdtr

        if not self.noise:
            return float((np.abs(self.shifts) >= size).mean())
        ahead = np.append(self.shifts, -self.shifts) - size
        return min(1.0, 2 * float(stdtr(self.df, ahead / self.noise).mean()))
