"""Average the rows into cells: one series for each cluster and period of adoption."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import Note, info

CHAINED = "Each one-period trend uses the units seen in both periods"
SHIFT = 1e-10  # the relative variance in the growth of weights that rounding could explain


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
    anticipation
        The periods by which `start` has been moved before the adoption.
    """

    means: Floats
    sizes: Floats
    start: Ints
    cluster: Ints
    labels: pd.Index
    periods: pd.Index
    anticipation: int = 0

    @property
    def dates(self) -> pd.Index:
        """The label of each cohort, at the position of its `start`."""
        return self.periods[self.anticipation :]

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
    _require_every_cell(panel, labels, group)
    means = average(panel, panel.y, group)
    sizes = np.bincount(group[panel.unit], panel.weight) / n
    # Where weight shifts between units, not even the order may depend on their levels.
    origin = means[:, :1] if weights_shift(panel, group) else means.min()
    order = np.lexsort((sizes, start, signature(means - origin)))
    cells = Cells(
        means[order], sizes[order], start[order], cluster[order], labels[order], panel.periods
    )
    return cells, np.argsort(order)[group]


def average(
    panel: Panel, values: Floats, group: Ints, weights: list[Floats] | None = None
) -> Floats:
    """Average any variable by group and period, by the rule that is used for the outcome.

    In a micro panel whose units come and go, or change their weights, the plain means would move
    with the mix of units. There each one-period change is a mean of the units' own changes, and
    the changes are chained. `weights` replaces `effective_weights`.
    """
    n, level = panel.n_periods, values.mean()
    cell, size = group[panel.unit] * n + panel.time, (group.max() + 1) * n

    def mean(weight: Floats) -> Floats:
        sums, totals = np.bincount(cell, weight * (values - level), size), np.bincount(cell, weight)
        return (sums / np.pad(totals, (0, size - len(totals))).clip(1e-300)).reshape(-1, n)

    plain, *matched = map(mean, weights or effective_weights(panel))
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
    """Return the row weights and, if trends must be chained, each row's weight in two trends.

    These are the trend that the row starts and the one that it ends. A unit has one weight in a
    trend, that of the earlier period, so that its level cancels. If it lacks either period, that
    weight is zero.
    """
    if panel.shape != "micro panel" or panel.collapsed:  # an engine has chained them already
        return [panel.weight]
    if len(panel.y) == len(panel.units) * panel.n_periods and not panel.weights_vary:
        return [panel.weight]
    table = np.zeros((len(panel.units), panel.n_periods + 1))  # the last column is for no period
    table[panel.unit, panel.time] = panel.weight
    following, previous = table[panel.unit, panel.time + 1], table[panel.unit, panel.time - 1]
    return [panel.weight, panel.weight * (following > 0), previous]


def weights_shift(panel: Panel, group: Ints) -> bool:
    """Say whether weights grow at different rates within a group, so that the units' shares move.

    A weight that belongs to the cluster, such as the state's population, moves no shares.
    """
    if panel.collapsed_unit is not None:
        return bool(panel.sums["shifted"].any())
    if not panel.weights_vary:
        return False
    previous = effective_weights(panel)[2]
    growth = np.divide(panel.weight, previous, out=np.zeros(len(previous)), where=previous > 0)
    cell = group[panel.unit] * panel.n_periods + panel.time
    total, first, second = (np.bincount(cell, previous * growth**k) for k in range(3))
    return bool(growth_differs(total, first, second).any())


def growth_differs(total: np.ndarray, first: np.ndarray, second: np.ndarray) -> Bools:
    """Mark the cells in which growth has a variance, given the weighted sums of its powers."""
    return second * total > first**2 * (1 + SHIFT)


def signature(rows: Floats) -> Floats:
    """Reduce each row to one number that distinct rows do not share, to sort them by content."""
    return (rows * np.log(np.arange(rows.shape[1]) + np.pi)).sum(axis=1)


def cell_notes(panel: Panel, cells: Cells, rule: str = CHAINED) -> list[Note]:
    """Say what `cell_means` did beyond averaging. `rule` is that for units that lack a period."""
    notes = []
    in_memory = panel.shape == "micro panel" and not panel.collapsed  # an engine writes its own
    if in_memory and (gaps := panel.incomplete_units()).any():
        which = f" ({panel.units.name} {listing(panel.units[gaps])})"
        notes.append(unbalanced_note(int(gaps.sum()), len(gaps), which, rule))
    if panel.names.weights and panel.weights_vary:
        notes.append(drift_note(panel.names.weights))
    if cells.labels.has_duplicates:
        split = panel.clusters[panel.clusters.isin(cells.labels[cells.labels.duplicated()])]
        notes.append(
            info(
                "split_clusters",
                f"Treatment varies within {split.name} {listing(split)}. Treated units join their "
                "cohort, and the untreated rest of each cluster is a donor.",
            )
        )
    return notes


def drift_note(weights: str) -> Note:
    """Say what follows if a micro panel's weights change over time."""
    return info(
        "varying_weights",
        f"The weights {weights!r} change within units. Each one-period trend uses those of its "
        "earlier period, so that the units' levels cancel, and the trends are chained.",
    )


def unbalanced_note(gaps: int, units: int, which: str = "", rule: str = CHAINED) -> Note:
    """State the rule for a micro panel in which `gaps` units lack a period."""
    return info(
        "unbalanced_panel",
        f"The panel is unbalanced: {count(gaps, 'unit')} of {units:,} lack a period{which}. "
        f"{rule}.",
        "unbalanced='drop' uses complete units only." if gaps < units else "",
    )


def _require_every_cell(panel: Panel, labels: pd.Index, group: Ints) -> None:
    n = panel.n_periods
    cell = group[panel.unit] * n + panel.time

    def totals(weight: Floats) -> np.ndarray:
        return np.bincount(cell, weight, len(labels) * n).reshape(-1, n)

    empty, what = totals(panel.weight) == 0, "have no row"
    involved = empty.any(axis=0)
    if panel.shape == "micro panel" and not empty.any():
        matched = panel.sums["matched"] if panel.collapsed else effective_weights(panel)[-1]
        empty, what = totals(matched) == 0, "share no unit with the period before"
        empty[:, 0] = False
        involved = empty.any(axis=0) | np.roll(empty.any(axis=0), -1)
    if not empty.any():
        return
    where = [f"{show(labels[g])} in {show(panel.periods[t])}" for g, t in np.argwhere(empty)]
    why = panel.why_missing(labels[empty.any(axis=1)], panel.periods[involved])
    if panel.collapsed_unit is None:
        incomplete = panel.incomplete_units()[panel.unit]
    else:
        incomplete = panel.sums["complete"] == 0
    way_out = "Fill the gaps, or leave out the periods that have them for all units."
    if not panel.lost_without(incomplete):
        way_out = (
            "Pass unbalanced='drop' to drop the units that lack a period, or shorten the sample."
        )
    raise SynthdidError(
        f"This method needs every {labels.name} in every {panel.periods.name}, but "
        f"{len(where):,} of {empty.size:,} cells {what}: {listing(where)}.{why} {way_out}"
    )
