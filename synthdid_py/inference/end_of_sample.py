"""Andrews' (2003) end-of-sample test, with the average gap as its statistic.

If the errors are stationary, the treated periods' average gap less the effect is like that of any
window of as many pre-periods, provided that the weights were fitted without the window.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands
from synthdid_py.errors import count
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.refits import AfterOnset
from synthdid_py.inference.stationarity import drift_notes
from synthdid_py.inference.tests import AVERAGE_IS_ZERO, Inference, Ranks, Stacked, Tests
from synthdid_py.notes import Note, doubt, info

WINDOWS = 8  # separate windows of the treated length that the test wants in the pre-periods


def without(periods: Ints, starts: Ints, length: int) -> Ints:
    """Return, for each start, the `periods` that are left without `length` from that position."""
    places = np.arange(len(periods) - length)
    return periods[places + length * (places >= starts[:, None])]


@dataclass(frozen=True, eq=False)
class EndOfSample(AfterOnset):
    """Rank each estimand among its values in earlier windows, all cohorts moved back alike."""

    name = "end_of_sample"
    null = AVERAGE_IS_ZERO

    def describe(self) -> str:
        """Count the windows of the overall test."""
        windows = self._lags(_length(self.grid.overall.weights(0)))
        return f"end-of-sample test, {count(len(windows), 'window')}"

    def notes(self) -> list[Note]:
        """Say if the windows are too few."""
        alpha, notes = self.model.study.alpha, self.event_notes()
        length = _length(self.grid.overall.weights(0))
        windows = len(self._lags(length))
        if windows < reps_needed(alpha):
            finding = (
                f"The overall interval is unbounded: at {100 * (1 - alpha):g}% it needs "
                f"{reps_needed(alpha)} earlier windows of {count(length, 'period')}, and there "
                f"are {windows}."
            )
            advice = "Use a larger alpha, or inference='prediction' or 'ttest'."
            sentence = (
                "the pre-periods are too few to reject, so the overall interval is unbounded."
            )
            notes.append(info("unbounded", finding, advice, sentence=sentence))
        elif self.model.n_pre < WINDOWS * length:
            note = doubt(
                "few_windows",
                f"The pre-periods hold fewer than {WINDOWS} separate windows as long as the "
                "treatment, so the overall interval is likely too short.",
                "inference='ttest' suits such data.",
                sentence="the pre-periods are few, so the overall interval is likely too short.",
            )
            notes.append(note)
        return notes

    def event_notes(self) -> list[Note]:
        """Say if there are too few pre-periods to test a single period, or if their gaps drift."""
        alpha = self.model.study.alpha
        if self.model.n_pre >= reps_needed(alpha):
            return drift_notes(self.model)
        finding = (
            f"The intervals of event_study() are unbounded: at {100 * (1 - alpha):g}% they need "
            f"{reps_needed(alpha)} pre-periods, and there are {self.model.n_pre}."
        )
        sentence = "the pre-periods are too few to bound the effect in a single period."
        return [
            info(
                "unbounded", finding, "Use a larger alpha.", sentence=sentence, scope="event study"
            ),
            *drift_notes(self.model),
        ]

    def test_one(self, estimands: Estimands, row: int, estimate: Floats) -> Tests:
        """Rank one estimand among its earlier values."""
        return _ranks(estimate, self._earlier(estimands.weights(row)))

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Take the difference within each window, if both subgroups have the same."""
        if not isinstance(other, EndOfSample) or not self.has_same_dates(other):
            return None
        tests = []
        for row in range(len(ours)):
            first, second = self._earlier(ours.weights(row)), other._earlier(theirs.weights(row))
            if len(first) != len(second):
                return None
            tests.append(_ranks(difference[[row]], first - second))
        return Stacked(tests)

    def _lags(self, length: int) -> Ints:
        """Return how far before the onset each window of this length starts."""
        if self.model.n_pre - length < self.model.min_periods:
            return np.arange(0)
        return np.arange(length, self.model.n_pre + 1)

    def _earlier(self, weights: Floats) -> Floats:
        """Return an estimand's value in each earlier window."""
        longest = _length(weights)
        values = np.zeros(len(self._lags(longest)))
        for cohort, row in zip(self.model.study.cohorts, weights, strict=True):
            if row.any() and len(values):
                window = np.trim_zeros(row)
                values += self._held_out(cohort, len(window), longest) @ window
        return values

    @cached_property
    def _refitted(self) -> dict[tuple[int, int, int], Floats]:
        return {}

    def _held_out(self, cohort: int, length: int, longest: int) -> Floats:
        """Return the gaps (windows, length) in windows that the weights were fitted without."""
        key = cohort, length, longest
        if key not in self._refitted:
            periods = self.model.pre_periods(cohort)
            starts = len(periods) - self._lags(longest)
            gaps = self.in_batches(
                lambda kept: self.model.fit_periods(cohort, kept).gaps,
                without(periods, starts, length),
                "Refits",
            )
            windows = periods[starts[:, None] + np.arange(length)]
            self._refitted[key] = np.take_along_axis(gaps, windows, axis=1)
        return self._refitted[key]


def _length(weights: Floats) -> int:
    """Return the most periods that an estimand spans in any cohort."""
    return max(len(np.trim_zeros(row)) for row in weights)


def _ranks(estimate: Floats, earlier: Floats) -> Ranks:
    # Without any window, an infinite draw leaves the p-value at one.
    return Ranks(estimate, earlier[:, None] if len(earlier) else np.full((1, 1), np.inf))
