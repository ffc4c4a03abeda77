"""Conformal inference for any weighting estimator (Chernozhukov, Wuthrich and Zhu, 2021).

The effect under test is taken out of the treated series, and the estimator is refitted on the
pre-periods and the tested periods together. If that effect is the true one and the errors are
stationary, the tested periods' residuals are like any other block of as many periods.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.errors import count
from synthdid_py.inference.inversion import Hull, invert, rank_needed, rank_pvalue, reps_needed

Residuals = Callable[[int, Ints, Floats], Floats]
"""An estimator that treats all periods alike. It takes a cohort (its first treated period), some
periods, and the effect to subtract from the cohort's series in each. It fits on all those periods
and returns their residuals. It must be picklable."""

TIE = 1e-9  # statistics closer than this share of the scale are equal, as after an exact fit


@dataclass(frozen=True, eq=False)
class Conformal:
    """Moving-block tests, with the sum of absolute residuals as their statistic.

    Several cohorts' residuals are first averaged by event time, in proportion to `sizes`.

    Attributes
    ----------
    cohorts, sizes : (cohorts,)
    masks : (estimands, cohorts, periods)
        The cells of each estimand; its null is that all have the same effect. An estimand with
        cells before adoption is not tested.
    estimate : (estimands,)
        Where the search for each interval starts.
    scale, reach
        The size of a typical residual, and a distance beyond which no effect is plausible.
    """

    residuals: Residuals
    cohorts: Ints
    sizes: Floats
    masks: Bools
    estimate: Floats
    scale: float
    reach: float
    _hulls: dict[tuple[float, bytes], Hull] = field(default_factory=dict)

    @property
    def se(self) -> Floats:
        """NaN, as the tests use no standard error."""
        return np.full(len(self.estimate), np.nan)

    def test(self, mask: Bools, effect: Floats | float) -> tuple[float, float]:
        """Return the statistic and p-value for one effect, or for one per event time from 0."""
        own, others = self._statistics(mask, effect)
        return own, rank_pvalue(own, others)

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        return np.array([self.test(m, 0.0)[1] if self._tested(m) else np.nan for m in self.masks])

    def intervals(self, alpha: float, rows: slice = slice(None)) -> Floats:
        """Return the hulls of the effects that are not rejected at level `alpha`."""
        return np.array([self._hull(row, alpha)[:2] for row in range(len(self.masks))[rows]])

    def notes(self, alpha: float) -> list[str]:
        """Say which intervals are unbounded, empty or hulls, and why."""
        rows = [row for row, mask in enumerate(self.masks) if self._tested(mask)]
        hulls = [self._hull(row, alpha) for row in rows]
        short = [self._blocks(self.masks[row]) <= reps_needed(alpha) for row in rows]
        notes = []
        if any(short):
            notes.append(
                f"{'All' if all(short) else 'Some'} intervals are unbounded: at "
                f"{100 * (1 - alpha):g}%, a single period's needs {reps_needed(alpha)} "
                f"pre-periods, and the overall one {reps_needed(alpha) + 1} periods in all. The "
                f"first cohort has {count(int(self.cohorts[0]), 'pre-period')}. Use a larger alpha."
            )
        if any(np.isinf(hull[:2]).any() and not s for hull, s in zip(hulls, short, strict=True)):
            notes.append(
                "An interval is unbounded because the refit spreads a large effect over all "
                "periods. Conformal tests need many more periods before adoption than after."
            )
        if any(np.isnan(hull.lower) for hull in hulls):
            notes.append(
                "An interval is empty: every constant effect is rejected, so the effect varies "
                "over time or the errors are not stationary. See event_study()."
            )
        if any(hull.holes for hull in hulls):
            notes.append("Some effects inside an interval are rejected; it spans all that are not.")
        return notes

    def _tested(self, mask: Bools) -> bool:
        return not (mask & (np.arange(mask.shape[1]) < self.cohorts[:, None])).any()

    def _blocks(self, mask: Bools) -> int:
        """Count the positions of the moving block, the true one included."""
        return int((self.cohorts + mask.sum(axis=1))[mask.any(axis=1)].min())

    def _statistics(self, mask: Bools, effect: Floats | float) -> tuple[float, Floats]:
        """Return the statistic of the tested periods, and those of the other blocks."""
        shifts, used = np.arange(self._blocks(mask))[:, None], np.flatnonzero(mask.any(axis=1))
        by_event_time = np.zeros((len(shifts), mask.shape[1]))
        for c in used:
            cohort, tested = int(self.cohorts[c]), np.flatnonzero(mask[c])
            periods = np.concatenate([np.arange(cohort), tested])
            removed = np.zeros(len(periods))
            removed[cohort:] = effect[tested - cohort] if isinstance(effect, np.ndarray) else effect
            residuals = self.residuals(cohort, periods, removed)
            moved = residuals[np.arange(cohort, len(periods)) - shifts]  # wraps around the start
            by_event_time[:, tested - cohort] += self.sizes[c] * moved
        values = np.abs(by_event_time).sum(axis=1) / (self.sizes @ mask.sum(axis=1))
        return float(values[0]), values[1:] + TIE * self.scale

    def _hull(self, row: int, alpha: float) -> Hull:
        mask, centre = self.masks[row], float(self.estimate[row])
        if not self._tested(mask):
            return Hull(np.nan, np.nan)
        rank, key = rank_needed(alpha, self._blocks(mask) - 1), (alpha, mask.tobytes())
        if not rank:
            return Hull(-np.inf, np.inf)

        def margin(effect: float) -> float:
            own, others = self._statistics(mask, effect)
            return float(np.sort(others)[-rank] - own)

        if key not in self._hulls:
            self._hulls[key] = invert(margin, (centre, centre), self.scale / 4, self.reach)
        hull = self._hulls[key]
        if not hull.lower <= 0 <= hull.upper and margin(0.0) >= 0:  # an island the scan missed
            ends = np.nan_to_num(hull[:2], posinf=np.inf, neginf=-np.inf)
            hull = self._hulls[key] = Hull(min(ends[0], 0.0), max(ends[1], 0.0), True)
        return hull
