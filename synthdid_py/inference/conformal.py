"""Conformal inference for any weighting estimator (Chernozhukov, Wuthrich and Zhu, 2021).

The effect under test is taken out of the treated series, and the estimator is refitted on the
pre-periods and the tested periods together. If that effect is the true one and the errors are
stationary, the tested periods' residuals are like any other block of as many periods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.estimands import Estimands
from synthdid_py.core.model import DonorModel
from synthdid_py.errors import count
from synthdid_py.inference.inversion import Hull, invert, rank_needed, rank_pvalue, reps_needed
from synthdid_py.inference.refits import AfterOnset
from synthdid_py.inference.stationarity import drift_notes
from synthdid_py.inference.tests import AVERAGE_IS_ZERO, Tests, untested
from synthdid_py.notes import Note, Scope, checks, doubt, info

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
        """Say what the test assumes, and what is unusual about its intervals."""
        return [*self._null_notes(), *self._interval_notes(), *drift_notes(self.model)]

    @checks("whether the intervals are bounded and hold their estimates")
    def _interval_notes(self) -> list[Note]:
        """Say which intervals are unbounded, empty or hulls, and why."""
        alpha, grid = self.model.study.alpha, self.grid
        hulls, short, estimates = [], [], []  # the overall effect comes first
        for estimands in (grid.overall, grid.by_event_time, grid.by_cohort):
            estimate = estimands.average(self.gaps)
            for row in np.flatnonzero(~estimands.is_lead).tolist():
                cells = estimands.weights(row) > 0
                hulls.append(self.hull(cells, estimate[row], alpha))
                short.append(self._n_blocks(cells) <= reps_needed(alpha))
                estimates.append(estimate[row])

        notes = _shape_notes(hulls, estimates)
        if any(short):
            finding = (
                f"{'All' if all(short) else 'Some'} intervals are unbounded: at "
                f"{100 * (1 - alpha):g}%, a single period's needs {reps_needed(alpha)} "
                f"pre-periods, and the overall one {self._overall_needs(reps_needed(alpha))}. The "
                f"first cohort has {count(int(grid.onset[0]), 'pre-period')}."
            )
            sentence = "the pre-periods are too few to reject, so intervals are unbounded."
            notes.append(
                info(
                    "unbounded",
                    finding,
                    "Use a larger alpha.",
                    sentence=sentence,
                    scope="all" if short[0] else "event study",
                )
            )
        if any(np.isinf(hull[:2]).any() and not s for hull, s in zip(hulls, short, strict=True)):
            finding = (
                "An interval is unbounded because the refit spreads a large effect over all "
                "periods. Conformal tests need many more periods before adoption than after."
            )
            sentence = "the pre-periods are few for the treated ones, so an interval is unbounded."
            notes.append(info("unbounded", finding, sentence=sentence))
        return notes

    def _null_notes(self) -> list[Note]:
        if np.count_nonzero(self.grid.overall.weights(0)) == 1:
            return []
        note = doubt(
            "constant_effect",
            "The overall interval assumes the same effect in all treated periods, and may miss "
            "the average of a changing one.",
            "The intervals of event_study() allow it to change, as does "
            "inference='conformal_average'.",
            sentence="the conformal interval assumes a constant effect.",
        )
        return [note]

    def _overall_needs(self, n_others: int) -> str:
        """Say what it takes to have this many other blocks."""
        return f"{n_others + 1} periods in all"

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
        if (hull.lower <= 0 <= hull.upper) != (margin(0.0) >= 0):  # an island or hole was missed
            ends = np.nan_to_num(hull[:2], posinf=np.inf, neginf=-np.inf)
            return Hull(min(ends[0], 0.0), max(ends[1], 0.0), True)
        return hull


@dataclass(frozen=True, eq=False)
class AverageConformal(Conformal):
    """The paper's test of the average effect, which Fry (section 6) describes.

    The data are averaged over separate blocks as long as the treatment. The last block is then one
    treated period, whose effect is the average, however the effect changes within it.
    """

    name = "conformal_average"
    null = AVERAGE_IS_ZERO

    def describe(self) -> str:
        """Count the blocks of the overall test."""
        n_blocks = self._n_blocks(self.grid.overall.weights(0) > 0)
        return f"conformal, on the means of {count(n_blocks, 'separate block')}"

    def test_one(self, estimands: Estimands, row: int, estimate: Floats) -> Tests:
        """Test an estimand in which a cohort counts the same in all its periods."""
        weights = estimands.weights(row)
        per_unit = (weights / self.grid.sizes)[weights > 0]
        if np.ptp(per_unit) > 1e-9 * per_unit.max():  # a sum over changing sets of cohorts
            return untested(estimate)
        return super().test_one(estimands, row, estimate)

    def _null_notes(self) -> list[Note]:
        return []

    def _overall_needs(self, n_others: int) -> str:
        return f"{n_others} times as many periods before adoption as after"

    def _n_blocks(self, cells: Bools) -> int:
        tested = cells.any(axis=1)
        return int((self.grid.onset[tested] // cells[tested].sum(axis=1)).min()) + 1

    @cached_property
    def _averaged(self) -> dict[tuple[int, bytes], DonorModel]:
        return {}

    def _in_blocks(self, onset: int, tested: Ints) -> DonorModel:
        """Return the model on the means of the `tested` periods and of the blocks before."""
        key = onset, tested.tobytes()
        if key not in self._averaged:
            earlier = np.arange(onset % len(tested), onset).reshape(-1, len(tested))
            self._averaged[key] = self.model.in_blocks(onset, np.vstack([earlier, tested]))
        return self._averaged[key]

    def _statistics(self, cells: Bools, effect: Floats | float) -> tuple[float, Floats]:
        n_blocks, sizes = self._n_blocks(cells), self.grid.sizes[:, 0] * cells.sum(axis=1)
        if n_blocks <= self.model.min_periods:  # nothing can be fitted, and so nothing rejected
            return 0.0, np.zeros(n_blocks - 1)
        total = np.zeros(n_blocks)
        for c in np.flatnonzero(sizes):
            model = self._in_blocks(int(self.grid.onset[c]), np.flatnonzero(cells[c]))
            blocks = np.arange(model.study.n_periods)
            residuals = model.residuals(blocks[-1], blocks, effect * (blocks == blocks[-1]))
            total += sizes[c] * residuals[::-1][:n_blocks]
        values = np.abs(total) / sizes.sum()
        return float(values[0]), values[1:] + TIE * self._scale


def _shape_notes(hulls: list[Hull], estimates: list[float]) -> list[Note]:
    """Flag the sets that are empty, have holes, or reject their estimates. The overall is first."""
    notes = []
    pairs = list(zip(hulls, estimates, strict=True))

    def flag(code: str, applies: list[bool], finding: str, advice: str, sentence: str) -> None:
        if any(applies):
            scope: Scope = "all" if applies[0] else "event study"
            notes.append(doubt(code, finding, advice, sentence=sentence, scope=scope))

    flag(
        "empty_set",
        [np.isnan(hull.lower) for hull in hulls],
        "An interval is empty: every constant effect is rejected, so the effect varies over time "
        "or the errors are not stationary.",
        "See event_study().",
        "an interval is empty, as every constant effect is rejected.",
    )
    flag(
        "estimate_rejected",
        [estimate < hull.lower or estimate > hull.upper for hull, estimate in pairs],
        "An interval leaves out the estimate itself, since the test refits the weights on the "
        "treated periods too. Its assumptions are in doubt.",
        "",
        "the conformal test rejects the estimate itself.",
    )
    flag(
        "holes",
        [hull.holes for hull in hulls],
        "Some effects inside an interval are rejected; it spans all that are not. So a p-value "
        "may be small although its interval holds zero.",
        "",
        "a conformal set has holes, and its interval spans them.",
    )
    return notes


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
