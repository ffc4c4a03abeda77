"""Turn the rows into sampling units, and split them into strata and folds.

A *sampling unit* is a unit of a micro panel or a row of repeated cross-sections. A *stratum* holds
the units that share their subgroup and their discrete covariates.
"""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.subgroups import Partition
from synthdid_py.data.cells import signature, unit_groups
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.columns import distinct_rows
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing, show
from synthdid_py.notes import info

MOST_LEVELS = 5  # a covariate with no more values than this is discrete
SURELY_SPLIT = 20  # so many units land in one fold less than once in 500,000 times


@dataclass(frozen=True, eq=False)
class Stratum:
    """Sampling units, in an order that depends on their data alone.

    `y` has a column per period in a panel, NaN where missing. In cross-sections it is one column,
    and `time` gives the period. `x` holds the covariates that are not used to partition.
    """

    name: str
    subgroup: int
    group: Ints
    time: Ints | None
    y: Floats
    weight: Floats
    x: Floats
    fold: Ints


@dataclass(frozen=True, eq=False)
class Roles:
    """Which covariates partition the data, and the subgroups, which do so too."""

    discrete: Bools
    by: Partition

    def partition(self, panel: Panel) -> Ints:
        """Return the stratum of every row."""
        return distinct_rows(np.column_stack([*panel.extra.values(), panel.x[:, self.discrete]]))

    def describe(self, panel: Panel, row: int) -> str:
        """Name the stratum of a row, as in 'educ=1, kids=0'."""
        by = self.by.labels.items()
        values = {labels.name: labels[int(panel.extra[key][row])] for key, labels in by}
        for j in np.flatnonzero(self.discrete):
            values.setdefault(panel.names.covariates[j], panel.x[row, j])
        return ", ".join(f"{name}={show(value)}" for name, value in values.items())


def fix_traits(panel: Panel) -> Panel:
    """Give each unit of a micro panel the covariates, subgroup and weight of its first row."""
    if panel.shape != "micro panel":
        return panel
    first = panel.first_rows()
    names = [*panel.names.covariates, *(c.removeprefix("by=") for c in panel.extra)]
    columns = zip(
        [*names, panel.names.weights],
        [*panel.x.T, *panel.extra.values(), panel.weight],
        strict=True,
    )
    varying = {name: None for name, values in columns if (values != values[first]).any()}
    if not varying:
        return panel
    extra = {name: values[first] for name, values in panel.extra.items()}
    finding = (
        f"The method needs traits that are fixed over time, so each {panel.units.name} keeps the "
        f"value of {listing(varying)} from its first period."
    )
    fixed = replace(panel, x=panel.x[first], weight=panel.weight[first], extra=extra)
    return fixed.noting(info("varying_traits", finding))


def drop_collinear(panel: Panel) -> Panel:
    """Leave out the covariates that are constant or linear in earlier ones."""
    if not panel.x.size:
        return panel
    keep = independent_columns(panel.x - panel.x.mean(axis=0), panel.x, np.ones(len(panel.y)))
    if keep.all():
        return panel
    names = np.array(panel.names.covariates)
    origins = tuple(compress(panel.names.origins, keep))
    kept = replace(panel.names, covariates=tuple(names[keep].tolist()), origins=origins)
    finding = f"Left out as constant or collinear with other covariates: {listing(names[~keep])}."
    sentence = f"left out as collinear: {listing(names[~keep])}."
    note = info("collinear_covariates", finding, sentence=sentence)
    return replace(panel, x=panel.x[:, keep], names=kept).noting(note)


def discrete_columns(panel: Panel) -> Bools:
    """Mark the covariates with few values, among them the dummies of ``C(x)``."""
    return np.array([len(pd.unique(column)) <= MOST_LEVELS for column in panel.x.T], bool)


def drop_unmatched(panel: Panel, roles: Roles) -> Panel:
    """Drop the strata without treated units, which say nothing about the effect on the treated."""
    stratum = roles.partition(panel)
    idle = np.bincount(stratum, panel.start[panel.unit] < panel.n_periods)[stratum] == 0
    example = roles.describe(panel, int(idle.argmax()))
    return panel.drop(idle, f"with traits that no treated unit has, such as {example}")


def well_filled(panel: Panel, roles: Roles, folds: int) -> Bools:
    """Mark the units whose group has enough to fit on, in every stratum and period."""
    group, stratum, n = unit_groups(panel)[0], roles.partition(panel), panel.n_periods
    shape = (group.max() + 1, (stratum.max() + 1) * n)
    cell = group[panel.unit] * shape[1] + stratum * n + panel.time
    usable = [np.ones(len(cell), bool)]
    if panel.shape == "micro panel":  # a change needs the base period too, or the one before
        seen = np.zeros((len(panel.units), n), bool)
        seen[panel.unit, panel.time] = True
        usable = [seen[panel.unit, t] for t in [*(panel.cohorts - 1), (panel.time - 1).clip(0)]]
    sizes = np.min([np.bincount(cell, rows, np.prod(shape)) for rows in usable], axis=0)
    enough = sizes >= min(folds, 2)
    if folds > 1 and panel.shape == "micro panel":
        # A unit has one fold in all periods, so the few that a cell has might all share theirs.
        first = np.unique(panel.unit, return_index=True)[1]
        members = np.bincount(cell[first] // n, minlength=len(sizes) // n).repeat(n)
        enough &= (sizes > np.ceil(members / folds)) | (sizes >= SURELY_SPLIT)
    return enough.reshape(shape).all(axis=1)[group]


def stratify(panel: Panel, roles: Roles, group: Ints, subgroup: Ints) -> list[Stratum]:
    """Return the strata, with all units in one fold."""
    y, stratum = panel.y - panel.y.mean(), roles.partition(panel)
    if panel.shape == "micro panel":
        rows = np.unique(panel.unit, return_index=True)[1]
        time, outcomes = None, np.full((len(rows), panel.n_periods), np.nan)
        outcomes[panel.unit, panel.time] = y
        cell, key = group, signature(np.nan_to_num(outcomes, nan=np.pi * y.std()))
    else:
        rows = np.arange(len(y))
        time, outcomes = panel.time, y[:, None]
        cell, key = group[panel.unit] * panel.n_periods + time, y
    weight, x = panel.weight[rows] / panel.weight.mean(), panel.x[rows][:, ~roles.discrete]
    order = np.lexsort((*x.T, weight, key, cell, stratum[rows]))
    members = np.split(order, np.cumsum(np.bincount(stratum[rows]))[:-1])
    members.sort(key=lambda units: (len(units), key[units].mean()))
    strata = []
    for units in members:
        fold, row = np.zeros(len(units), np.intp), rows[units[0]]
        strata.append(
            Stratum(
                roles.describe(panel, row), int(subgroup[row]), group[panel.unit[rows[units]]],
                None if time is None else time[units], outcomes[units], weight[units], x[units],
                fold,
            )
        )  # fmt: skip
    return strata


def deal_folds(stratum: Stratum, folds: int, rng: np.random.Generator) -> Stratum:
    """Deal the units to folds at random within each group, and period if they have one."""
    cell = stratum.group
    if stratum.time is not None:
        cell = cell * (stratum.time.max() + 1) + stratum.time
    fold = np.empty(len(cell), np.intp)
    fold[np.argsort(cell + rng.random(len(cell)))] = np.arange(len(cell)) % folds
    return replace(stratum, fold=fold)
