"""Average the group-time effects by event time, cohort and period (section 3 of the paper)."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.estimators.csdid.effects import Effects


@dataclass(frozen=True, eq=False)
class Estimates:
    """Some averages, their keys, and their derivatives in the effects and the cohort sizes."""

    keys: Ints
    values: Floats
    jacobian: Floats

    def where(self, rows: Bools) -> "Estimates":
        """Return some of the estimates."""
        return Estimates(self.keys[rows], self.values[rows], self.jacobian[rows])


def averages(effects: Effects) -> tuple[dict[str, Estimates], dict[str, Estimates]]:
    """Return the tables of effects, and the one-number summaries, each by its kind."""
    n, post = len(effects.estimate), effects.time >= effects.cohort
    cells = Estimates(np.arange(n), effects.estimate, np.eye(n, len(effects.scores)))
    treated, cohort = cells.where(post), effects.cohort[post]

    def average(parts: Estimates, by: Ints | None = None, sized: Ints | None = None) -> Estimates:
        """Average within `by`: equally, or by the estimated size of the cohorts in `sized`."""
        keys, row = np.unique(0 * parts.keys if by is None else by, return_inverse=True)
        member = 1.0 * (row == np.arange(len(keys))[:, None])
        of_cohort = None if sized is None else sized[:, None] == effects.cohorts
        size = np.ones(len(row)) if of_cohort is None else of_cohort @ effects.sizes
        member /= (member @ size)[:, None]
        values, jacobian = (member * size) @ parts.values, (member * size) @ parts.jacobian
        if of_cohort is not None:
            jacobian[:, n:] += (member * (parts.values - values[:, None])) @ of_cohort
        return Estimates(keys, values, jacobian)

    events = average(cells, effects.time - effects.cohort, effects.cohort)
    cohorts = average(treated, cohort)
    periods = average(treated, effects.time[post], cohort)
    tables = {"group_time": cells, "event": events, "cohort": cohorts, "calendar": periods}
    return tables, {
        "simple": average(treated, sized=cohort),
        "event": average(events.where(events.keys >= 0)),
        "cohort": average(cohorts, sized=cohorts.keys),
        "calendar": average(periods),
    }
