"""Which units may be donors, and which can only be instruments."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import Cells, cell_means
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, listing, nearest, show


@dataclass(frozen=True, eq=False)
class Roster:
    """The groups of the cells, followed by the never-treated ones that lack post-period data.

    Attributes
    ----------
    short : (groups, periods)
        The latter's means, NaN from their first missing period.
    until : (all groups,)
        The first period in which a group is treated or missing.
    pool
        The groups that may be donors.
    outside : (all groups,)
        Marks the groups that are instruments only, for the cohorts that adopt by their `until`.
    """

    labels: pd.Index
    short: Floats
    until: Ints
    pool: Ints
    outside: Bools

    def serving(self, group: int, end: int) -> Ints:
        """Return a group's instrument-only units: those observed untreated before period `end`."""
        others = np.flatnonzero(self.outside & (self.until >= end))
        return others[others != group]


def split_short(panel: Panel) -> tuple[Panel, list[Cells]]:
    """Take out the never-treated groups whose first missing period comes after an adoption.

    Return the rest, and their cells up to that period. Earlier gaps stay, to be refused.
    """
    n, never = panel.n_periods, panel.start[panel.unit] == panel.n_periods
    cluster = panel.cluster[panel.unit]
    seen = np.zeros((len(panel.clusters), n + 1), bool)
    seen[cluster[never], panel.time[never]] = True
    until = seen.argmin(axis=1)
    short = (until >= panel.cohorts[0]) & (until < n)
    if not short.any():
        return panel, []
    if not (until == n).any():
        why = panel.why_missing(panel.clusters[np.unique(cluster[never])])
        raise SynthdidError(
            f"No never-treated {panel.clusters.name} has a row in every period, so there are no "
            f"donors.{why} Fill the gaps, or leave out the periods that have them for all units."
        )
    parts = [never & (until[cluster] == t) & (panel.time < t) for t in np.unique(until[short])]
    return panel.keep(~(never & short[cluster])), [cell_means(panel.keep(p))[0] for p in parts]


def make_roster(cells: Cells, short: list[Cells], donors: object, instruments: object) -> Roster:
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
        named = _find("instruments", instruments, labels)
    if donors is not None:
        chosen = _find("donors", donors, labels)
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
    return Roster(labels, means[len(cells.start) :], until, np.flatnonzero(pool), outside)


def _find(option: str, wanted: object, labels: pd.Index) -> Bools:
    given = wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]
    known, names = [show(label) for label in labels], [show(name) for name in given]
    for name in names:
        if name not in known:
            raise SynthdidError(
                f"{option}= names {name!r}, which is no {labels.name} in the rows used. "
                f"{nearest(name, sorted(known))}"
            )
    return np.isin(known, names)
