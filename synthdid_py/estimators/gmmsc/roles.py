"""Which units may be donors, and which can only be instruments."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.controls import find_clusters
from synthdid_py.core.study import Study
from synthdid_py.data.cells import Cells, cell_means
from synthdid_py.errors import SynthdidError, listing


@dataclass(frozen=True, eq=False)
class Roster:
    """The groups of the cells, followed by the never-treated ones that lack post-period data.

    Attributes
    ----------
    short : (groups, periods)
        The latter's means, NaN from their first missing period.
    until : (all groups,)
        The first period in which a group is treated or missing.
    pool : (all groups,)
        Marks the groups that may be donors.
    outside : (all groups,)
        Marks the groups that are instruments only, for the cohorts that adopt by their `until`.
    """

    labels: pd.Index
    short: Floats
    until: Ints
    pool: Bools
    outside: Bools

    def serving(self, group: int, end: int) -> Ints:
        """Return a group's instrument-only units: those observed untreated before period `end`."""
        others = np.flatnonzero(self.outside & (self.until >= end))
        return others[others != group]

    def backdated(self, start: Ints, end: int) -> "Roster":
        """Give the cells' groups a new `start`, in a sample that stops before period `end`."""
        until = np.concatenate([start, np.minimum(self.until[len(start) :], end)])
        return replace(self, short=self.short[:, :end], until=until)

    def in_blocks(self, cohort: int, blocks: Ints, n_periods: int) -> "Roster":
        """Make a period of each row of `blocks`, of which the last is the `cohort`'s treatment."""
        until = np.where(self.until >= cohort, len(blocks) - (self.until < n_periods), 0)
        return replace(self, short=self.short[:, blocks].mean(axis=2), until=until)


def split_short(study: Study) -> tuple[Study, list[Cells]]:
    """Take out the never-treated groups whose first missing period comes after an adoption.

    Return the rest, and their cells up to that period. Earlier gaps stay, to be refused.
    """
    panel = study.responding
    n, never = panel.n_periods, panel.never_treated[panel.unit]
    cluster = panel.cluster[panel.unit]
    seen = np.zeros((len(panel.clusters), n + 1), bool)
    seen[cluster[never], panel.time[never]] = True
    until = seen.argmin(axis=1)
    short = (until >= panel.cohorts[0]) & (until < n)
    if not short.any():
        return study, []
    if not (until == n).any():
        why = panel.why_missing(panel.clusters[np.unique(cluster[never])])
        raise SynthdidError(
            f"No never-treated {panel.clusters.name} has a row in every period, so there are no "
            f"donors.{why} Fill the gaps, or leave out the periods that have them for all units."
        )
    parts = [never & (until[cluster] == t) & (panel.time < t) for t in np.unique(until[short])]
    complete = replace(study, panel=study.panel.keep(~(never & short[cluster])))
    return complete, [cell_means(panel.keep(rows))[0] for rows in parts]


def make_roster(cells: Cells, short: list[Cells], donors: Any, instruments: Any) -> Roster:
    """Apply the user's lists. With one list the other units get the other role; with two, none."""
    n = len(cells.periods)
    labels = cells.labels.append([part.labels for part in short])
    until = np.concatenate([cells.start, *(part.start for part in short)])
    means = np.full((len(labels), n), np.nan)
    for t, part in ((len(part.periods), part) for part in short):
        means[len(cells.start) :][until[len(cells.start) :] == t, :t] = part.means
    pool = until == n
    named = np.zeros(len(labels), bool)
    if instruments is not None:
        named = find_clusters("instruments", instruments, labels, strict=False)
    if donors is not None:
        chosen = find_clusters("donors", donors, labels, strict=False)
        if len(unfit := labels[chosen].difference(labels[pool])):
            raise SynthdidError(
                f"donors= names {listing(unfit)}, but a donor must be untreated and observed in "
                "every period. Move them to instruments=."
            )
        if (chosen & named).any():
            both = listing(labels[chosen & named].unique())
            raise SynthdidError(f"donors= and instruments= both name {both}. Give each one role.")
        pool &= chosen
    pool &= ~named
    if not pool.any():
        raise SynthdidError("No donor is left. Name one in donors=, or fewer in instruments=.")
    outside = ~pool if donors is None or instruments is None else named
    return Roster(labels, means[len(cells.start) :], until, pool, outside)
