"""The cross-fitted t-test of Chernozhukov, Wuthrich and Zhu (2022).

Each fold fits the weights without one block of pre-periods, and takes that block's mean gap for the
bias. The mean of the folds' corrected estimates is tested against their spread.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.estimands import Estimands
from synthdid_py.core.model import Solution
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.end_of_sample import without
from synthdid_py.inference.refits import Refits
from synthdid_py.inference.tests import AVERAGE_IS_ZERO, Inference, Student, Tests, untested
from synthdid_py.notes import Note, doubt

FOLDS = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossFit(Refits):
    """The t-test of averages over periods. Its gaps and weights replace the model's own."""

    folds: int = FOLDS
    holdout: str = "last"  # which pre-periods are held out, if the folds do not take all

    name = "ttest"
    event_name = "none"
    null = AVERAGE_IS_ZERO
    can_rebase = False

    @cached_property
    def length(self) -> int:
        """The periods that each fold holds out: no more than are treated."""
        n_pre = self.model.n_pre
        length = min(n_pre // self.folds, self.model.study.n_periods - self.model.study.cohorts[0])
        if not length or n_pre - length < self.model.min_periods:
            raise SynthdidError(
                f"{count(n_pre, 'pre-period')} cannot be split into {self.folds} folds that each "
                f"leave {self.model.min_periods} to fit on. Use inference='placebo' or 'none'."
            )
        return length

    @cached_property
    def by_fold(self) -> Solution:
        """The folds' corrected gaps and their weights, with the cohorts on the second axis."""
        model, length = self.model, self.length
        common = model.pre_periods(model.study.cohorts[0])
        starts, gaps, weights = length * np.arange(self.folds), [], []
        if self.holdout == "last":
            starts += len(common) - self.folds * length
        held_out = common[starts[:, None] + np.arange(length)]
        for cohort in model.study.cohorts:
            fit = model.fit_periods(cohort, without(model.pre_periods(cohort), starts, length))
            bias = np.take_along_axis(fit.gaps, held_out, axis=1).mean(axis=1, keepdims=True)
            gaps.append(fit.gaps - bias)
            weights.append(fit.weights)
        return Solution(np.stack(gaps, axis=1), np.stack(weights, axis=1))

    @property
    def gaps(self) -> Floats:
        """The folds' mean gaps."""
        return self.by_fold.gaps.mean(axis=0)

    @property
    def weights(self) -> Floats:
        """The folds' mean weights."""
        return self.model.on_groups(self.by_fold.weights.mean(axis=0))

    def describe(self) -> str:
        """Give the folds."""
        folds = f"{self.folds} folds of {count(self.length, 'period')}"
        if self.folds * self.length < self.model.n_pre:
            folds += f", the {self.holdout} before adoption"
        return f"cross-fitted t-test, {folds}; t({self.folds - 1})"

    def notes(self) -> list[Note]:
        """Say that the estimate is not the plain one."""
        finding = (
            "The estimates are cross-fitted: weights are the folds' mean, and gaps are net of the "
            "mean gap in held-out pre-periods. The t-test gives no interval for a single "
            "event time."
        )
        plain = self.grid.overall.average(self.model.gaps)[0]
        sentence = f"the estimate is the t-test's own, cross-fitted; the plain one is {plain:.4g}."
        return [doubt("cross_fitted", finding, sentence=sentence)]

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Test averages over periods."""
        if estimands.kind == "event":
            return untested(estimate)
        return self._t_test(estimate, estimands.average(self.by_fold.gaps), _n_post(estimands))

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Take the difference within each fold, if both subgroups hold out the same periods."""
        if not isinstance(other, CrossFit) or not self.has_same_dates(other):
            return None
        by_fold = ours.average(self.by_fold.gaps) - theirs.average(other.by_fold.gaps)
        return self._t_test(difference, by_fold, np.minimum(_n_post(ours), _n_post(theirs)))

    def _t_test(self, estimate: Floats, by_fold: Floats, n_post: Floats) -> Student:
        # The folds share the treated periods' noise, so their spread must stand in for that too.
        se = by_fold.std(axis=0, ddof=1) * np.sqrt(1 / self.folds + self.length / n_post)
        return Student(estimate, se, self.folds - 1.0)


def _n_post(estimands: Estimands) -> Floats:
    """Return the effective number of treated periods behind each estimand."""
    counts = []
    for row in range(len(estimands)):
        weights = estimands.weights(row)
        weights = weights[weights.any(axis=1)] / weights.sum()
        # A cohort with the weights w has sum(w)^2 / sum(w^2) periods. Take their harmonic mean.
        counts.append(1 / ((weights**2).sum(axis=1) / weights.sum(axis=1)).sum())
    return np.array(counts)
