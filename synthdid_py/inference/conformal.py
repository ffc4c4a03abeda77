"""Conformal inference for any weighting estimator (Chernozhukov, Wuthrich and Zhu, 2021).

The effect under test is taken out of the treated series, and the estimator is refitted on the
pre-periods and the tested periods together. If that effect is the true one and the errors are
stationary, the tested periods' residuals are like any other block of as many periods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.core.estimands import Estimands
from synthdid_py.errors import count
from synthdid_py.inference.inversion import Hull, invert, rank_needed, rank_pvalue, reps_needed
from synthdid_py.inference.refits import AfterOnset
from synthdid_py.inference.tests import Tests
from synthdid_py.notes import Note, Scope, doubt, info

TIE = 1e-9  # statistics closer than this share of a typical residual are equal


@dataclass(frozen=True, eq=False)
class Conformal(AfterOnset):
    """Moving-block tests, with the sum of absolute residuals as their statistic.

    An estimand's null is that all its cells have the same effect. Several cohorts' residuals are
    first averaged by event time, in proportion to their sizes.
    """

    name = "conformal"
    null = "no effect in any treated period; the interval is for a constant effect"

    def describe(self) -> str:
        """Count the blocks of the overall test."""
        return f"conformal, {self._n_blocks(self.grid.overall.weights(0) > 0):,} moving blocks"

    def test_one(self, estimands: Estimands, row: int, estimate: Floats) -> Tests:
        """Test one estimand, whose interval is found by inversion."""
        return _Inverted(self, estimands.weights(row), estimate)

    def test_path(self, cells: Bools, effect: Floats | float) -> tuple[float, float]:
        """Return the statistic and p-value for one effect, or for one per event time from 0."""
        own, others = self._statistics(cells, effect)
        return own, rank_pvalue(own, others)

    def hull(self, cells: Bools, estimate: float, alpha: float) -> Hull:
        """Return the hull of the constant effects that are not rejected at level `alpha`."""
        key = alpha, cells.tobytes()
        if key not in self._hulls:
            self._hulls[key] = self._invert(cells, estimate, alpha)
        return self._hulls[key]

    def notes(self) -> list[Note]:
        """Say which intervals are unbounded, empty or hulls, and why."""
        alpha, grid = self.model.study.alpha, self.grid
        hulls, short = [], []  # the overall effect comes first
        for estimands in (grid.overall, grid.by_event_time, grid.by_cohort):
            estimate = estimands.average(self.gaps)
            for row in np.flatnonzero(~estimands.is_lead).tolist():
                cells = estimands.weights(row) > 0
                hulls.append(self.hull(cells, estimate[row], alpha))
                short.append(self._n_blocks(cells) <= reps_needed(alpha))

        notes = []
        if np.count_nonzero(grid.overall.weights(0)) > 1:
            note = doubt(
                "constant_effect",
                "The overall interval assumes the same effect in all treated periods, and may miss "
                "the average of a changing one.",
                "The intervals of event_study() allow it to change.",
                sentence="the conformal interval assumes a constant effect.",
            )
            notes.append(note)
        if any(short):
            finding = (
                f"{'All' if all(short) else 'Some'} intervals are unbounded: at "
                f"{100 * (1 - alpha):g}%, a single period's needs {reps_needed(alpha)} "
                f"pre-periods, and the overall one {reps_needed(alpha) + 1} periods in all. The "
                f"first cohort has {count(int(grid.onset[0]), 'pre-period')}."
            )
            notes.append(info("unbounded", finding, "Use a larger alpha."))
        if any(np.isinf(hull[:2]).any() and not s for hull, s in zip(hulls, short, strict=True)):
            finding = (
                "An interval is unbounded because the refit spreads a large effect over all "
                "periods. Conformal tests need many more periods before adoption than after."
            )
            notes.append(info("unbounded", finding))
        if any(np.isnan(hull.lower) for hull in hulls):
            scope: Scope = "all" if np.isnan(hulls[0].lower) else "event study"
            note = doubt(
                "empty_set",
                "An interval is empty: every constant effect is rejected, so the effect varies "
                "over time or the errors are not stationary.",
                "See event_study().",
                sentence="an interval is empty, as every constant effect is rejected.",
                scope=scope,
            )
            notes.append(note)
        overall = grid.overall.average(self.gaps)[0]
        if overall < hulls[0].lower or overall > hulls[0].upper:
            note = doubt(
                "estimate_rejected",
                "The overall interval leaves out the estimate itself, since the test refits the "
                "weights on the treated periods too. Its assumptions are in doubt.",
                sentence="the conformal test rejects the estimate itself.",
            )
            notes.append(note)
        if any(hull.holes for hull in hulls):
            finding = "Some effects inside an interval are rejected; it spans all that are not."
            notes.append(info("holes", finding))
        return notes

    @cached_property
    def _hulls(self) -> dict[tuple[float, bytes], Hull]:
        return {}

    @cached_property
    def _scale(self) -> float:
        return self.model.residual_scale()

    def _n_blocks(self, cells: Bools) -> int:
        """Count the positions of the moving block, the true one included."""
        return int((self.grid.onset + cells.sum(axis=1))[cells.any(axis=1)].min())

    def _statistics(self, cells: Bools, effect: Floats | float) -> tuple[float, Floats]:
        """Return the statistic of the tested periods, and those of the other blocks."""
        grid, shifts = self.grid, np.arange(self._n_blocks(cells))[:, None]
        onsets, sizes = grid.onset, grid.sizes[:, 0]
        by_event_time = np.zeros((len(shifts), cells.shape[1]))
        for c in np.flatnonzero(cells.any(axis=1)):
            # Refit on the pre-periods and the tested periods, with the effect taken out.
            onset, tested = int(onsets[c]), np.flatnonzero(cells[c])
            periods = np.concatenate([np.arange(onset), tested])
            removed = np.zeros(len(periods))
            is_path = isinstance(effect, np.ndarray)
            removed[onset:] = np.take(effect, tested - grid.adoption[c]) if is_path else effect
            residuals = self.model.residuals(onset, periods, removed)
            # Move the block of tested periods back one step at a time; it wraps around the start.
            moved = residuals[np.arange(onset, len(periods)) - shifts]
            by_event_time[:, tested - onset] += sizes[c] * moved
        values = np.abs(by_event_time).sum(axis=1) / (sizes @ cells.sum(axis=1))
        return float(values[0]), values[1:] + TIE * self._scale

    def _invert(self, cells: Bools, estimate: float, alpha: float) -> Hull:
        rank = rank_needed(alpha, self._n_blocks(cells) - 1)
        if not rank:
            return Hull(-np.inf, np.inf)

        def margin(effect: float) -> float:
            own, others = self._statistics(cells, effect)
            return float(np.sort(others)[-rank] - own)

        # No plausible effect lies further out than a few times the spread of all series.
        reach = 4 * (float(np.abs(self.gaps).max()) + self.model.widest_range)
        hull = invert(margin, (estimate, estimate), self._scale / 4, reach)
        if not hull.lower <= 0 <= hull.upper and margin(0.0) >= 0:  # an island the scan missed
            ends = np.nan_to_num(hull[:2], posinf=np.inf, neginf=-np.inf)
            return Hull(min(ends[0], 0.0), max(ends[1], 0.0), True)
        return hull


@dataclass(frozen=True, eq=False)
class _Inverted:
    """The test of one estimand. Under a constant effect, it is that times the sum of `weights`."""

    conformal: Conformal
    weights: Floats
    estimate: Floats

    @property
    def se(self) -> Floats:
        return np.full(1, np.nan)

    def pvalues(self) -> Floats:
        return np.array([self.conformal.test_path(self.weights > 0, 0.0)[1]])

    def intervals(self, alpha: float) -> Floats:
        total = round(self.weights.sum())
        hull = self.conformal.hull(self.weights > 0, float(self.estimate[0]) / total, alpha)
        return total * np.array([hull[:2]])
