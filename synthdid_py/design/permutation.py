"""The permutation test on blank periods (equations 16 and 17), and its inversion.

Without an effect, the gaps of the experimental periods are like those of the blank periods, so any
choice of as many periods from the two together should give as large a statistic. The effects
at which one such *rival* choice reaches the data's statistic form an interval with a closed form,
so the test is inverted exactly, by counting intervals. A scan would miss islands of the set.

The paper permutes the gaps themselves. By default `persistence.py` whitens them first.
"""

import math
from dataclasses import dataclass
from itertools import chain, combinations
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError
from synthdid_py.inference.inversion import rank_needed
from synthdid_py.options import check_choice, check_count

WHITENED, PAPER = "whitened", "permutation"  # the values of `inference`
NAMES = {WHITENED: "whitened permutation", PAPER: "permutation"}
TIE = 1e-10  # statistics closer than this share of the gaps' size are equal


class Procedure(NamedTuple):
    """A test: its `inference`, its statistic (absolute, mean, greater or less) and its draws."""

    inference: str
    kind: str
    reps: int
    seed: int


def procedure_of(
    planned: str, inference: str, alternative: str, statistic: str | None, reps: int, seed: int
) -> Procedure:
    """Check the options of the test. Under 'auto' it is the one that was `planned`."""
    check_choice("inference", inference, "auto", WHITENED, PAPER)
    check_choice("alternative", alternative, "two-sided", "greater", "less")
    check_count("reps", reps, 2)
    check_count("seed", seed, 0)
    if statistic is not None:
        check_choice("statistic", statistic, "absolute", "mean")
    if statistic == "absolute":
        if alternative != "two-sided":
            raise SynthdidError(
                f"statistic='absolute' has no sign, so it cannot test alternative={alternative!r}. "
                "Leave it out."
            )
        if inference == WHITENED:
            raise SynthdidError(
                "inference='whitened' tests the mean gap, and statistic='absolute' belongs to "
                "inference='permutation'. Leave one of them out."
            )
        inference = PAPER
    if inference == "auto":
        inference = planned
    kind = alternative
    if alternative == "two-sided":
        kind = statistic or ("absolute" if inference == PAPER else "mean")
    return Procedure(inference, kind, int(reps), int(seed))


def choices(n_blank: int, n_after: int, reps: int, seed: int) -> Floats:
    """Mark choices of `n_after` periods: first the experiment's own, which are the last periods.

    The others follow if there are at most `reps`; otherwise `reps` random choices do.
    """
    n = n_blank + n_after
    own = np.arange(n) >= n_blank
    if math.comb(n, n_after) - 1 > reps:
        drawn = np.random.default_rng(seed).permuted(np.tile(own, (reps, 1)), axis=1)
        return np.vstack([own, drawn]).astype(float)
    every = chain.from_iterable(combinations(range(n - 1, -1, -1), n_after))
    periods = np.fromiter(every, np.intp).reshape(-1, n_after)
    chosen = np.zeros((len(periods), n))
    np.put_along_axis(chosen, periods, 1.0, axis=1)
    return chosen


@dataclass(frozen=True, eq=False)
class BlankTest:
    """Tests of an effect that is the same in every period of `after`. It redraws from its seed."""

    blank: Floats
    after: Floats
    kind: str
    reps: int
    seed: int

    @property
    def n_choices(self) -> int:
        """The number of choices of periods, the experiment's own included."""
        return math.comb(len(self.blank) + len(self.after), len(self.after))

    @property
    def n_rivals(self) -> int:
        """The number of choices that the experiment's own is compared with."""
        return min(self.n_choices - 1, self.reps)

    def run(self, alpha: float) -> tuple[float, float, float]:
        """Return the p-value for no effect, and the least and greatest effect not rejected.

        The ends are NaN if every effect is rejected. Some between them may be, too.
        """
        lower, upper = map(np.sort, self._spans())

        def reaching(effects: Floats) -> Ints:
            return np.searchsorted(lower, effects, "right") - np.searchsorted(upper, effects)

        pvalue = float(1 + reaching(np.zeros(1))[0]) / (1 + self.n_rivals)
        needed = rank_needed(alpha, self.n_rivals)
        if not needed:
            return pvalue, -np.inf, np.inf
        ends = np.append(lower, upper)
        ends = ends[reaching(ends) >= needed]
        return (pvalue, ends.min(), ends.max()) if len(ends) else (pvalue, np.nan, np.nan)

    def __call__(self, alpha: float) -> Floats:
        """Return the interval at level `alpha`, as `Result` wants it."""
        return np.array([self.run(alpha)[1:]])

    def _spans(self) -> tuple[Floats, Floats]:
        """For each rival, find the interval of effects at which its statistic reaches the data's.

        Rivals that never do are left out.
        """
        n_blank, n_after = len(self.blank), len(self.after)
        rivals = choices(n_blank, n_after, self.reps, self.seed)[1:]
        taken, left = rivals[:, :n_blank], 1 - rivals[:, n_blank:]
        tie = TIE * np.abs(np.append(self.blank, self.after)).max()
        if self.kind == "absolute":
            return _within(self.after, left, taken @ np.abs(self.blank) + tie)
        swapped, lead = left.sum(axis=1), left @ self.after - taken @ self.blank
        equal = lead / swapped.clip(1)  # the effect at which both sums are equal
        opposite = (2 * self.after.sum() - lead) / (2 * n_after - swapped)
        other = {"mean": opposite, "greater": np.inf, "less": -np.inf}[self.kind]
        lower, upper = np.minimum(equal, other) - tie, np.maximum(equal, other) + tie
        return np.where(swapped, lower, -np.inf), np.where(swapped, upper, np.inf)


def _within(gaps: Floats, marked: Floats, room: Floats) -> tuple[Floats, Floats]:
    """Solve ``marked @ |gaps - effect| <= room`` for the effect, in the rows where it can hold.

    The left side is the largest of the lines that take the lowest gaps to be below the effect.
    """
    order = np.argsort(gaps)
    slope, level = -marked.sum(axis=1), room - marked @ gaps
    lower, upper = np.full(len(room), -np.inf), np.full(len(room), np.inf)
    for k in range(len(gaps) + 1):
        if k:
            below = 2 * marked[:, order[k - 1]]
            slope, level = slope + below, level + below * gaps[order[k - 1]]
        crossing = level / np.where(slope, slope, 1)
        lower = np.maximum(lower, np.where(slope < 0, crossing, -np.inf))
        upper = np.minimum(upper, np.where(slope > 0, crossing, np.inf))
        lower[(slope == 0) & (level < 0)] = np.inf
    return lower[lower <= upper], upper[lower <= upper]
