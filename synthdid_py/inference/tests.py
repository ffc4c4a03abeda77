"""Standard errors, p-values, intervals and bands, and the interface of an inference procedure.

A procedure rests on one of three sources: refits (`placebo`, `prediction`, `conformal`,
`end_of_sample`, `crossfit`, `subsampling`), influence scores (`scores`), or an estimator's own
draws. Whichever it is, it turns any `Estimands` into `Tests`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.estimands import Estimands
from synthdid_py.inference.inversion import rank_needed
from synthdid_py.notes import Note

AVERAGE_IS_ZERO = "the average effect is zero"


class Tests(Protocol):
    """Tests of some estimates. What is not tested is NaN."""

    @property
    def estimate(self) -> Floats:
        """The estimates."""

    @property
    def se(self) -> Floats:
        """The standard errors, where the tests use them."""

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""

    def intervals(self, alpha: float) -> Floats:
        """Return the effects that are not rejected at level `alpha`: (estimates, 2)."""


class Inference:
    """An inference procedure. This one, ``inference="none"``, tests nothing."""

    name: ClassVar[str] = "none"
    null: ClassVar[str] = ""  # the hypothesis, where the summary should spell it out
    can_rebase: ClassVar[bool] = True  # whether it tests effects measured from another base

    @property
    def event_name(self) -> str:
        """The name of the test of a single event time."""
        return self.name

    def describe(self) -> str:
        """Return the summary's line."""
        return "none"

    def notes(self) -> list[Note]:
        """Say where the procedure is at its limits on these data."""
        return []

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Test the `estimate` of some estimands."""
        return untested(estimate)

    def covariance(self, estimands: Estimands) -> Floats | None:
        """Return the covariance of the estimates, if the procedure has one."""
        return None

    def band(self, estimands: Estimands, estimate: Floats) -> Tests | None:
        """Return tests that hold for all estimands together, if the procedure has them."""
        return None

    def contrast(
        self, other: "Inference", ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Test `ours` less `theirs`, the same estimands in another subgroup.

        Return None if the two subgroups' errors cannot be paired.
        """
        return None


def around(estimate: Floats, reach: Floats) -> Floats:
    """Return symmetric intervals."""
    return np.column_stack([estimate - reach, estimate + reach])


@dataclass(frozen=True, eq=False)
class Student:
    """t tests, or normal ones if `df` is infinite.

    The p-value is never below `floor`, so the intervals at smaller levels are unbounded.
    """

    estimate: Floats
    se: Floats
    df: Floats | float = np.inf
    floor: float = 0.0

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        from scipy.special import stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            t = np.where((self.estimate == 0) & (self.se == 0), 0.0, self.estimate / self.se)
        return np.maximum(2 * stdtr(self.df, -np.abs(t)), self.floor)

    def intervals(self, alpha: float) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        from scipy.special import stdtrit

        reach = -stdtrit(self.df, alpha / 2) * self.se
        if self.floor > alpha * (1 + 1e-9):
            reach = reach + np.inf
        return around(self.estimate, reach)


@dataclass(frozen=True, eq=False)
class Ranks:
    """Tests that rank an estimate's distance from the effect among draws of its error.

    `errors` is (draws, estimates), and a column of NaN is not tested. The tests do not use
    `spread`, which is only reported as the standard error.
    """

    estimate: Floats
    errors: Floats
    spread: Floats | float = np.nan

    @property
    def se(self) -> Floats:
        """The `spread`."""
        return np.full(len(self.estimate), self.spread)

    def pvalues(self) -> Floats:
        """Return the share of errors that are as large as the estimate, counting itself."""
        reached = (np.abs(self.errors) >= np.abs(self.estimate)).sum(axis=0)
        return np.where(np.isnan(self.errors[0]), np.nan, (1 + reached) / (1 + len(self.errors)))

    def intervals(self, alpha: float) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        rank = rank_needed(alpha, len(self.errors))
        if not rank:
            return around(self.estimate, np.inf + self.errors[0])
        return around(self.estimate, np.sort(np.abs(self.errors), axis=0)[-rank])


def untested(estimate: Floats) -> Ranks:
    """Return estimates without tests."""
    return Ranks(estimate, np.full((1, len(estimate)), np.nan))


@dataclass(frozen=True, eq=False)
class Stacked:
    """Several tests, one after the other."""

    parts: Sequence[Tests]

    @property
    def estimate(self) -> Floats:
        """The estimates."""
        return np.concatenate([tests.estimate for tests in self.parts])

    @property
    def se(self) -> Floats:
        """The standard errors, or NaN."""
        return np.concatenate([tests.se for tests in self.parts])

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        return np.concatenate([tests.pvalues() for tests in self.parts])

    def intervals(self, alpha: float) -> Floats:
        """Return the intervals at level `alpha`."""
        return np.vstack([tests.intervals(alpha) for tests in self.parts])


def sup_t(pointwise: Tests, errors: Floats) -> Ranks:
    """Rank every estimate against the largest t statistic of each draw of the `errors`."""
    se = pointwise.se
    largest = np.abs(errors[:, se > 0] / se[se > 0]).max(axis=1, initial=0.0)
    return Ranks(pointwise.estimate, largest[:, None] * se, se)


@dataclass(frozen=True, eq=False)
class Band:
    """A `sup_t` band that simulation error may not make narrower than the pointwise intervals."""

    pointwise: Tests
    joint: Ranks

    @property
    def estimate(self) -> Floats:
        """The estimates."""
        return self.pointwise.estimate

    @property
    def se(self) -> Floats:
        """The standard errors."""
        return self.pointwise.se

    def pvalues(self) -> Floats:
        """Return the p-values, adjusted for testing all estimates."""
        return np.maximum(self.joint.pvalues(), self.pointwise.pvalues())

    def intervals(self, alpha: float) -> Floats:
        """Return intervals that cover all effects together."""
        joint, pointwise = self.joint.intervals(alpha), self.pointwise.intervals(alpha)
        lower, upper = np.minimum(joint, pointwise)[:, 0], np.maximum(joint, pointwise)[:, 1]
        return np.column_stack([lower, upper])


def covariance_of(draws: Floats, se: Floats) -> Floats:
    """Combine the correlations of the `draws` (draws, estimates) with given standard errors."""
    scores = scores_of(draws, se)
    return scores.T @ scores


def scores_of(draws: Floats, se: Floats) -> Floats:
    """Centre the `draws`, and scale them so that their squares add up to the variances.

    A draw that lacks an estimate counts as its mean, which keeps covariances positive semidefinite.
    """
    present = ~np.isnan(draws)
    mean = np.where(present, draws, 0.0).sum(axis=0) / present.sum(axis=0).clip(1)
    centred = np.where(present, draws - mean, 0.0)
    return centred * se / np.linalg.norm(centred, axis=0).clip(1e-300)
