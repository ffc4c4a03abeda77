"""An experiment's gaps, and the test of any of its periods against the blank ones."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.design.permutation import WHITENED, BlankTest, Procedure
from synthdid_py.design.persistence import Persistence, fit_persistence
from synthdid_py.design.problem import Problem


def contrast(treated: Floats, control: Floats, outcomes: Floats) -> Floats:
    """Return the gap in each period. What is only rounding is zero."""
    gaps = (treated - control) @ (outcomes - outcomes.mean(axis=0))
    return gaps * (np.abs(gaps) > 1e-14 * np.abs(outcomes).max(axis=0))


@dataclass(frozen=True, eq=False)
class BlankGaps:
    """The gaps that show what happens without an effect.

    Attributes
    ----------
    values, times
        The gaps, and their periods as event times: -1 is the last before the experiment.
    persistence
        Their serial correlation. None for the paper's test, which takes them as they are.
    """

    values: Floats
    times: Ints
    persistence: Persistence | None

    @classmethod
    def of(cls, problem: Problem, before: Floats, inference: str) -> "BlankGaps":
        """Pick them from all gaps `before` the experiment. Periods after the plan's are blank."""
        population = problem.population
        blank = np.ones(len(before), bool)
        blank[: len(population.periods)] = population.blank
        values, times = before[blank], np.flatnonzero(blank) - len(before)
        if inference != WHITENED:
            return cls(values, times, None)
        return cls(values, times, fit_persistence(population, problem.standardize, values, times))

    def interchangeable(self, after: Floats, first: int = 0) -> tuple[Floats, Floats]:
        """Return what the test permutes, for the gaps `after` that begin at event time `first`."""
        if self.persistence is None or not len(self.values):
            return self.values, after
        times = np.append(self.times, first + np.arange(len(after)))
        return self.persistence.whiten(self.values, after, times)

    def test(self, after: Floats, procedure: Procedure, first: int = 0) -> BlankTest:
        """Set up the test of the gaps `after`, which begin at event time `first`."""
        blank, after = self.interchangeable(after, first)
        return BlankTest(blank, after, procedure.kind, procedure.reps, procedure.seed)
