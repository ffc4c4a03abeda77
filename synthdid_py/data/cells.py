"""Average the rows into cells: one series for each cluster and period of adoption."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, show

CHAINED = "Each one-period trend uses the units seen in both periods"


@dataclass(frozen=True, eq=False)
class Cells:
    """Weighted cell means. A *group* is the units of one cluster that adopt together, or never.

    Groups are ordered by their data, not by their labels, so that random draws and ties between
    solutions do not depend on how units are named or rows are sorted.

    Attributes
    ----------
    means : (groups, periods)
    sizes : (groups,)
        Total weight per period: the number of units, in a balanced panel without weights.
    start : (groups,)
        The first treated period, or the number of periods if never treated.
    cluster, labels
        Each group's cluster, as its code in the panel and as its label.
    """

    means: Floats
    sizes: Floats
    start: Ints
    cluster: Ints
    labels: pd.Index
    periods: pd.Index

    @property
    def never_treated(self) -> Ints:
        """The groups that are never treated."""
        return np.flatnonzero(self.start == len(self.periods))

    @property
    def cohorts(self) -> Ints:
        """The distinct periods of adoption, as positions."""
        return np.unique(self.start[self.start < len(self.periods)])

    def shares(self, cohort: int) -> Floats:
        """Return each group's share of a cohort, fixed over time: ``shares @ means`` pools it."""
        sizes = self.sizes * (self.start == cohort)
        return sizes / sizes.sum()

    def by_label(self, groups: Ints, **columns: Floats) -> pd.DataFrame:
        """Tabulate values of some groups, such as their weights, in the order of their labels."""
        table = pd.DataFrame(columns, self.labels[groups])
        return table.iloc[np.argsort(self.cluster[groups], kind="stable")]


def unit_groups(panel: Panel) -> tuple[Ints, Ints, Ints]:
    """Return each unit's group, and each group's cluster and first treated period."""
    n = panel.n_periods
    keys, group = np.unique(panel.cluster * (n + 1) + panel.start, return_inverse=True)
    cluster, start = np.divmod(keys, n + 1)
    return group, cluster, start


def cell_means(panel: Panel) -> tuple[Cells, Ints]:
    """Return the cells of the outcome, and each unit's group. Every cell must have a row."""
    n = panel.n_periods
    group, cluster, start = unit_groups(panel)
    labels = panel.clusters[cluster]
    weight = effective_weights(panel)
    cell = group[panel.unit] * n + panel.time
    totals = [np.bincount(cell, w, len(start) * n).reshape(-1, n) for w in weight]
    _require_every_cell(panel, labels, totals)
    means = average(panel, panel.y, group)
    sizes = np.bincount(group[panel.unit], panel.weight) / n
    order = np.lexsort((sizes, start, signature(means - means.min())))
    cells = Cells(
        means[order], sizes[order], start[order], cluster[order], labels[order], panel.periods
    )
    return cells, np.argsort(order)[group]


def average(panel: Panel, values: Floats, group: Ints) -> Floats:
    """Average any variable by group and period, by the rule that is used for the outcome.

    In an unbalanced micro panel the plain means would move with the mix of units. There each
    one-period change comes from the units seen in both periods, and the changes are chained.
    """
    n, level = panel.n_periods, values.mean()
    cell, size = group[panel.unit] * n + panel.time, (group.max() + 1) * n

    def mean(weight: Floats) -> Floats:
        sums, totals = np.bincount(cell, weight * (values - level), size), np.bincount(cell, weight)
        return (sums / np.pad(totals, (0, size - len(totals))).clip(1e-300)).reshape(-1, n)

    plain, *matched = map(mean, effective_weights(panel))
    if not matched:
        return plain + level
    early, late = matched
    return chained(plain, late[:, 1:] - early[:, :-1]) + level


def chained(plain: Floats, trends: Floats) -> Floats:
    """Return the series with these one-period trends, from the first plain mean on.

    Any other anchor would let later data change the levels that weights are fitted to.
    """
    return plain[:, :1] + np.pad(np.cumsum(trends, axis=1), ((0, 0), (1, 0)))


def by_trend(early: Floats, late: Floats) -> Floats:
    """Give each period the larger of the values at the two ends of the trend that it ends.

    The first period ends no trend, and takes the value of the one that it starts.
    """
    larger = np.maximum(early, late)
    return np.concatenate([larger[..., :1], larger], axis=-1)


def effective_weights(panel: Panel) -> list[Floats]:
    """Return the row weights; if units come and go, also those of rows with a next and last row."""
    if panel.shape != "micro panel" or len(panel.y) == len(panel.units) * panel.n_periods:
        return [panel.weight]
    seen = np.zeros((len(panel.units), panel.n_periods + 1), bool)
    seen[panel.unit, panel.time] = True
    return [panel.weight * seen[panel.unit, panel.time + step] for step in (0, 1, -1)]


def signature(rows: Floats) -> Floats:
    """Reduce each row to one number that distinct rows do not share, to sort them by content."""
    return (rows * np.log(np.arange(rows.shape[1]) + np.pi)).sum(axis=1)


def cell_notes(panel: Panel, cells: Cells, rule: str = CHAINED) -> list[str]:
    """Say what `cell_means` did beyond averaging. `rule` is that for units that lack a period."""
    notes = []
    if panel.shape == "micro panel" and (gaps := panel.incomplete_units()).any():
        which = f" ({panel.units.name} {listing(panel.units[gaps])})"
        notes.append(unbalanced_note(int(gaps.sum()), len(gaps), which, rule))
    if panel.shape == "micro panel" and panel.names.weights and not panel.collapsed:
        own = np.empty(len(panel.units))
        own[panel.unit] = panel.weight
        notes += (
            [drift_note(panel.names.weights)] if (own[panel.unit] != panel.weight).any() else []
        )
    if cells.labels.has_duplicates:
        split = panel.clusters[panel.clusters.isin(cells.labels[cells.labels.duplicated()])]
        notes.append(
            f"Treatment varies within {split.name} {listing(split)}. Treated units join their "
            "cohort, and the untreated rest of each cluster is a donor."
        )
    return notes


def drift_note(weights: str) -> str:
    """Say what follows if a micro panel's weights change over time."""
    return (
        f"The weights {weights!r} change within units, so a cluster's mean also moves when weight "
        "shifts between units with different levels. Give each unit one weight to prevent that."
    )


def unbalanced_note(gaps: int, units: int, which: str = "", rule: str = CHAINED) -> str:
    """State the rule for a micro panel in which `gaps` units lack a period."""
    return (
        f"The panel is unbalanced: {count(gaps, 'unit')} of {units:,} lack a period{which}. "
        f"{rule}; unbalanced='drop' uses complete units only."
    )


def _require_every_cell(panel: Panel, labels: pd.Index, totals: list[np.ndarray]) -> None:
    empty, what = totals[0] == 0, "have no row"
    if len(totals) > 1 and not empty.any():
        empty, what = totals[2] == 0, "share no unit with the period before"
        empty[:, 0] = False
    if empty.any():
        where = [f"{show(labels[g])} in {show(panel.periods[t])}" for g, t in np.argwhere(empty)]
        raise SynthdidError(
            f"This method needs {panel.names.outcome!r} for every {labels.name} and "
            f"{panel.periods.name}, but {len(where):,} of {empty.size:,} cells {what}: "
            f"{listing(where)}. Pass unbalanced='drop' to drop the units that lack a period, or "
            "shorten the sample."
        )
