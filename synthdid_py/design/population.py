"""Read the units that a design chooses from, through the shared panel builder."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import average, cell_means, cell_notes
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.columns import as_labels, reorder
from synthdid_py.data.formula.table import Table
from synthdid_py.data.moments import build_for_cells
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import as_frame, lazy_frame, needs_rows
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import Note, info

_CODES = "<clusters>"  # the column that carries cluster labels through the builder, as numbers


@dataclass(frozen=True, eq=False)
class Population:
    """The units before the experiment, ordered by their data and not by their labels.

    Attributes
    ----------
    formula, outcome, cluster, weights
        What the user wrote.
    shape
        The shape of the rows behind `outcomes`.
    blank : (periods,)
        Which periods are kept out of the fit. The others are the fitting periods.
    outcomes : (units, periods)
    covariates : (units, len(covariate_names))
        Means over the fitting periods.
    shares : (units,)
        Each unit's share of the population.
    """

    formula: str
    outcome: str
    cluster: str | None
    weights: str | None
    shape: str
    units: pd.Index
    periods: pd.Index
    blank: Bools
    outcomes: Floats
    covariate_names: tuple[str, ...]
    covariates: Floats
    shares: Floats

    @property
    def blank_last(self) -> bool:
        """Whether no fitting period follows a blank one."""
        return not (self.blank[:-1] & ~self.blank[1:]).any()

    @property
    def by_label(self) -> Ints:
        """The units in the order of their labels."""
        return np.argsort(as_labels(pd.Series(self.units), "")[0])

    def labels(self, chosen: Bools) -> list:
        """List the labels of some units, in their order."""
        return self.units[self.by_label[chosen[self.by_label]]].tolist()

    def predictors(self, standardize: bool) -> Floats:
        """Return the centred outcomes of the fitting periods and covariates, one row per unit."""
        raw = np.column_stack([self.outcomes[:, ~self.blank], self.covariates])
        raw = raw[:, _varies(raw)]
        return (raw - raw.mean(axis=0)) / (raw.std(axis=0, ddof=1) if standardize else 1.0)

    def marked(self, name: str, labels: Any) -> Bools:
        """Mark the units that an option lists."""
        if labels is None:
            return np.zeros(len(self.units), bool)
        wanted = list(labels) if pd.api.types.is_list_like(labels) else [labels]
        found = self.units.get_indexer(pd.Index(wanted, tupleize_cols=False))
        if (found < 0).any():
            raise SynthdidError(
                f"{name} names {wanted[found.argmin()]!r}, which is not a {self.units.name} in the "
                f"data. The labels are {listing(map(repr, self.units[self.by_label].tolist()))}."
            )
        return np.isin(np.arange(len(self.units)), found)


@dataclass(frozen=True, eq=False)
class Reading:
    """A population, each unit's cost and cluster if columns gave them, and notes on the data."""

    population: Population
    cost: Floats | None
    clusters: tuple[Ints, pd.Index] | None
    notes: tuple[Note, ...]


def read_population(
    formula: str,
    data: Any,
    *,
    cluster: str | None,
    weights: str | None,
    blank_periods: Any,
    cost: str | None,
    clusters: str | None,
    drop: bool,
) -> Reading:
    """Check the data and average them into one series for each unit of assignment."""
    extra = [] if cost is None else [cost]
    if clusters is not None:
        if lazy_frame(data) is not None:
            raise needs_rows(f"clusters={clusters!r}", "Give a number of clusters for k-means")
        data = as_frame(data, ())
        codes, names = as_labels(Table(data, lambda _: None).column(clusters), clusters)
        data = data.assign(**{_CODES: np.where(codes < 0, np.nan, codes)})
        extra.append(_CODES)
    panel = build_for_cells(formula, data, cluster, weights, drop, extra=extra, treatment=False)
    panel = panel.balanced() if drop else panel
    cells, group = cell_means(panel)
    if len(cells.labels) < 2:
        raise SynthdidError(f"A design needs two or more values of {cells.labels.name!r}.")
    blank = _blank(panel.periods, blank_periods)
    kept, covariates, notes = _covariates(panel, group, ~blank)
    population = Population(
        formula, panel.names.outcome, cluster, weights, panel.shape, cells.labels, panel.periods,
        blank, cells.means, kept, covariates, cells.sizes / cells.sizes.sum(),
    )  # fmt: skip
    if not _varies(cells.means[:, ~blank]).any() and not kept:
        raise SynthdidError(
            f"{population.outcome!r} is the same for every {cells.labels.name} in each fitting "
            "period, so no design is better than another."
        )
    if panel.shape == "aggregate panel" and _differing(panel.weight, group[panel.unit]).any():
        finding = f"The weights {weights!r} change over time; the shares use their means."
        notes.append(info("varying_weights", finding))
    costs = None if cost is None else _per_unit(panel, group, cost, cost)
    grouping = None
    if clusters is not None:
        codes = _per_unit(panel, group, _CODES, clusters).astype(np.intp)
        grouping = reorder(codes, names, np.unique(codes))
    return Reading(population, costs, grouping, (*panel.notes, *cell_notes(panel, cells), *notes))


def find_periods(periods: pd.Index, wanted: pd.Index) -> Ints:
    """Locate periods, or give -1. A date also matches its text, as after a trip through CSV."""
    if isinstance(periods, pd.DatetimeIndex) and isinstance(wanted, pd.DatetimeIndex):
        return periods.get_indexer(wanted)
    places = {show(period): i for i, period in enumerate(periods)}
    return np.array([places.get(show(period), -1) for period in wanted], np.intp)


def _blank(periods: pd.Index, chosen: Any) -> Bools:
    """Mark the blank periods: those that `chosen` lists, or as many of the last as it says."""
    n = len(periods)
    if not pd.api.types.is_list_like(chosen):
        last = n // 4 if chosen is None else int(chosen)
        if last >= n:
            raise SynthdidError(
                f"blank_periods={last} leaves none of the {count(n, 'period')} to fit on. A "
                "quarter of them is the default. To name periods, give a list."
            )
        return np.arange(n) >= n - last
    wanted = pd.Index(list(chosen), tupleize_cols=False)
    found = find_periods(periods, wanted)
    if (found < 0).any():
        raise SynthdidError(
            f"blank_periods names {listing(wanted[found < 0])}, which the data lack. Write periods "
            f"as {periods.name!r} has them, from {show(periods[0])} to {show(periods[-1])}."
        )
    blank = np.isin(np.arange(n), found)
    if blank.all():
        raise SynthdidError(f"blank_periods names all {count(n, 'period')}. Leave some to fit on.")
    return blank


def _varies(columns: Floats) -> Bools:
    """Mark the columns whose entries differ by more than rounding."""
    return np.ptp(columns, axis=0) > 1e-13 * np.abs(columns).max(axis=0)


def _differing(values: Floats, owner: Ints) -> Bools:
    """Mark the rows whose value is missing, or not the same in all rows of their owner."""
    one = np.empty(owner.max() + 1)
    one[owner] = values
    return one[owner] != values


def _per_unit(panel: Panel, group: Ints, key: str, name: str) -> Floats:
    """Read a column that has one value for each unit of assignment."""
    values, owner = panel.extra[key], group[panel.unit]
    if not np.isfinite(values).all():
        where = panel.locate(~np.isfinite(values))
        raise SynthdidError(f"{name!r} is missing or infinite for {where}. Fill it in.")
    if (differing := _differing(values, owner)).any():
        label = panel.clusters[panel.cluster[panel.unit[differing.argmax()]]]
        raise SynthdidError(
            f"{name!r} changes within {panel.clusters.name} {show(label)}. Give all its rows the "
            "same value."
        )
    return values[np.unique(owner, return_index=True)[1]]


def _with_base_levels(panel: Panel) -> tuple[Floats, np.ndarray, Bools]:
    """Give the base level of three or more categories a dummy too, and mark all of their dummies.

    Without it, the distance between two units would depend on which level sorts first.
    """
    x, names, origins = panel.x, list(panel.names.covariates), panel.names.origins
    is_level = np.zeros(len(names), bool)
    for origin in dict.fromkeys(origins):
        own = np.array([other == origin for other in origins])
        dummies = panel.x[:, own]
        base = 1 - dummies.sum(axis=1)
        if origin.categories and own.sum() > 1 and np.isin(np.c_[dummies, base], (0, 1)).all():
            is_level[: len(own)] |= own
            if base.any():
                x, is_level = np.column_stack([x, base]), np.append(is_level, True)
                names.append(f"{origin.term}[base]")
    return x, np.array(names, object), is_level


def _covariates(panel: Panel, group: Ints, fitted: Bools) -> tuple[tuple, Floats, list[Note]]:
    """Average the covariates over the fitting periods, and drop those that add nothing."""
    x, names, is_level = _with_base_levels(panel)
    notes, n = [], group.max() + 1
    series = [average(panel, column, group)[:, fitted] for column in x.T]
    means = np.array([values.mean(axis=1) for values in series]).reshape(-1, n).T
    keep = _varies(means)
    if keep.sum() < n:  # any more must be collinear, and would each still be worth matching
        keep &= is_level | independent_columns(means - means.mean(axis=0), means, np.ones(n))
    if not keep.all():
        notes.append(
            info(
                "dropped_covariates",
                f"Dropped {listing(names[~keep])}: the same for every {panel.clusters.name}, or "
                "collinear with the other covariates.",
            )
        )
    moving = keep & np.array([_varies(values.T).any() for values in series], bool)
    if moving.any():
        finding = f"Means over the fitting periods stand for {listing(names[moving])}."
        notes.append(info("averaged_covariates", finding))
    return tuple(names[keep]), means[:, keep], notes
