"""Turn a lazy micro panel into a `Panel` with one unit for each group.

The engine counts the units of each kind. An *outline*, a panel of those kinds without outcomes,
then goes through the checks of any other panel, and tells which units and periods are left. Only
if some are not, the engine sums again.

Each row of the result has these `sums`: its ``rows``; its group's ``units``, of which ``complete``
lack no period; for the trend that it ends, the ``matched`` weight, whether it ``shifted`` between
units, and the sums of the shares ``squared`` and ``cubed``; and, if asked for, its row of the
group's ``covariance``, with the variance of the group's ``size``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data import build
from synthdid_py.data.adoption import switch_points
from synthdid_py.data.cells import chained, drift_note, growth_differs, unbalanced_note
from synthdid_py.data.engine.query import Query, varies_in_cells
from synthdid_py.data.engine.units import ENTRANT, UNUSABLE, Units, coded
from synthdid_py.data.panel import INCOMPLETE, Panel
from synthdid_py.data.starts import share_dates, undated_note
from synthdid_py.errors import count
from synthdid_py.notes import Note, warning

FAULTS = {
    "split": "is in more than one {cluster}. Each unit must stay in one cluster.",
    "repeated": "has duplicate rows for a period. A panel has one per unit and period.",
    "reversed": "has a treatment that switches off again, or a changing period of adoption.",
}


class Census(NamedTuple):
    """The units, their sums by kind, and the code of each of the engine's clusters."""

    units: Units
    kinds: pd.DataFrame
    codes: dict[object, int]

    @property
    def is_micro(self) -> bool:
        """Whether some cluster has more than one unit."""
        used = self.kinds[self.kinds["role"] != UNUSABLE]
        return bool(used["units"].sum() > len(set(used["cluster"])))

    def clusters(self, table: pd.DataFrame) -> Ints:
        """Return the code of the cluster in each line of a table."""
        return np.array([self.codes[key] for key in table["cluster"]], np.intp)


def spread_by_unit(
    query: Query, draft: build.Draft, values: dict[str, list], treatment: bool
) -> Census:
    """Count the units, coding periods and treatment as the cells showed them.

    `values` holds the engine's own cluster, time and treatment for each row of the draft.
    """
    cells, keys = draft.panel, query.keys
    n = cells.n_periods
    period = coded(keys["time"], values["time"], cells.time, -1)
    if not treatment:
        on, off = nw.lit(n), nw.col("period")
    elif draft.start is not None:
        on = coded(keys["treat"], values["treat"], np.minimum(draft.start, n), n)
        off = on - 1
    else:
        treated = np.nan_to_num(cells.treated, nan=-1).astype(int)
        state = coded(keys["treat"], values["treat"], treated, -1)
        on = nw.when(state == 1).then(nw.col("period")).otherwise(n)
        off = nw.when(state == 0).then(nw.col("period")).otherwise(-1)
    codes = dict(zip(values["cluster"], draft.cluster.tolist(), strict=True))
    units = Units.of(query, list(codes), n, period, on, off)
    return Census(units, units.census(), codes)


def micro_panel(
    query: Query,
    draft: build.Draft,
    census: Census,
    treatment: bool,
    complete: bool,
    noise: bool,
    trim: Callable[[Panel], Panel],
) -> Panel:
    """Check the units, choose among them, and chain each group's trends."""
    kinds = census.kinds
    for fault, problem in FAULTS.items():
        problem = problem.format(cluster=draft.panel.clusters.name)
        census.units.refuse(kinds, fault, f"{query.names['unit']} {{}} {problem}")
    cells, unit = usable_cells(draft), query.names["unit"]
    read = replace(draft.panel, notes=cells.notes, dropped=cells.dropped, collapsed_unit=unit)
    units, start, notes = _date_kinds(census, from_switches=draft.start is None)

    # The outline decides which units and periods stay.
    rows = _block(kinds, "rows")
    counts = {"rows": rows, "role": np.broadcast_to(kinds[["role"]], rows.shape)}
    whole = _rows_of(read.noting(*notes), census.clusters(kinds), start, counts)
    whole = replace(whole, wait=_waits(draft, whole))
    settled = build.settle(whole, treatment, chained=not complete)
    outline = trim(settled)
    trimmed = outline.n_periods < read.n_periods
    if trimmed:
        units = units.during(read.periods.get_indexer(outline.periods))
    gaps = (kinds["complete"] < kinds["units"]).any()
    dropped = outline.n_rows() < whole.n_rows() or (gaps and complete)
    if gaps or dropped:
        units = units.chosen(bool((settled.sums["role"] == ENTRANT).any()), complete)
    sums = kinds.assign(start=start)
    if trimmed or dropped or sums.duplicated(["cluster", "start"]).any():
        sums = units.sums()

    # Match the engine's groups with the outline's, by their cluster and start.
    cluster = outline.clusters.get_indexer(read.clusters)[census.clusters(sums)]
    size = outline.n_periods + 1
    summed = cluster * size + sums["start"].to_numpy(np.intp)
    outlined = outline.cluster * size + outline.start
    used = np.isin(summed, outlined) & _block(sums, "rows").any(axis=1)
    sums, cluster = sums[used], cluster[used]
    if lost := outline.n_rows() - int(_block(sums, "rows").sum()):
        outline.require_complete(~np.isin(outlined, summed[used])[outline.unit], lost)
        outline = outline.noting(
            warning("dropped_rows", f"Dropped {count(lost, 'row')} {INCOMPLETE}.")
        )
    if incomplete := int((sums["units"] - sums["complete"]).sum()):
        outline = outline.noting(unbalanced_note(incomplete, int(sums["units"].sum())))
    if query.weights and sums["drifting"].any():
        outline = outline.noting(drift_note(query.weights))

    columns = _series(sums, query) | (_covariances(units, sums) if noise else {})
    panel = _rows_of(outline, cluster, sums["start"].to_numpy(np.intp), columns)
    others = dict(panel.sums)
    y, weight = others.pop("y"), others.pop("weight")
    return replace(panel, y=y, weight=weight, sums=others, extra=_extra(cells, panel))


def _waits(draft: build.Draft, groups: Panel) -> Floats | None:
    """Give each untreated group the earliest adoption after the sample in its cluster."""
    n = draft.panel.n_periods
    if draft.start is None or draft.start.max() <= n:
        return None
    wait = np.full(len(draft.panel.clusters), np.inf)
    late = draft.start > n
    np.minimum.at(wait, draft.cluster[late], draft.start[late] - (n + 1.0))
    wait = wait[draft.panel.clusters.get_indexer(groups.clusters)][groups.cluster]
    return np.where(groups.never_treated, wait, np.inf)


def _date_kinds(census: Census, from_switches: bool) -> tuple[Units, Ints, list[Note]]:
    """Return the units with their starts, each kind's start, and a note if any is unsure."""
    units, kinds = census.units, census.kinds
    first_on, last_off = kinds["on"].to_numpy(np.intp), kinds["off"].to_numpy(np.intp)
    if not from_switches:
        return units, first_on, []
    cluster, entrant = census.clusters(kinds), (kinds["role"] == ENTRANT).to_numpy()
    dates = share_dates(cluster, first_on, last_off, entrant, units.n)
    if (dates.start != first_on).any():
        units = units.dated(coded("cluster", list(kinds["cluster"]), dates.shared[cluster], -1))
    unsure = int(kinds["units"][dates.unsure].sum())
    return units, dates.start, [undated_note(f"For {count(unsure, 'unit')},")] if unsure else []


def usable_cells(draft: build.Draft) -> Panel:
    """Drop the cells of unusable rows, as any panel does, with their notes and refusals.

    Units are not known yet. Under a 0/1 treatment, a cell counts towards the cohort of its
    cluster's first treated row, unless it is untreated from then on.
    """
    cells, cluster = draft.panel, draft.cluster
    n = cells.n_periods
    if draft.start is None:
        first_on = switch_points(cluster, len(cells.clusters), cells.time, cells.treated, n)[0]
        start = first_on[cluster]
        start[(cells.treated == 0) & (cells.time >= start)] = n
    else:
        start = np.minimum(draft.start, n)
    groups, unit = np.unique(cluster * (n + 1) + start, return_inverse=True)
    cluster, start = np.divmod(groups, n + 1)
    cells = replace(cells, unit=unit, units=cells.clusters[cluster], cluster=cluster, start=start)
    return build.drop_unusable(cells)


def _block(table: pd.DataFrame, name: str) -> Floats:
    """Return the columns ``name0, name1, ...``."""
    return table.filter(regex=rf"^{name}\d+$").to_numpy(float)


def _rows_of(like: Panel, cluster: Ints, start: Ints, sums: dict[str, Floats]) -> Panel:
    """Lay sums (units, periods, ...) out as a panel without outcomes, where they have ``rows``."""
    shape = sums["rows"].shape
    unit, time = (index.ravel() for index in np.indices(shape))
    panel = replace(
        like,
        y=np.zeros(len(unit)),
        treated=(time >= start[unit]).astype(float),
        x=np.empty((len(unit), 0)),
        weight=np.ones(len(unit)),
        unit=unit,
        time=time,
        extra={},
        sums={name: values[unit, time] for name, values in sums.items()},
        units=like.clusters[cluster],
        cluster=cluster,
        start=start,
        wait=None,
        shape="micro panel",
    )
    return panel.keep(panel.sums["rows"] > 0)


def _series(sums: pd.DataFrame, query: Query) -> dict[str, Floats]:
    """Return each group's chained series ``y``, its ``weight``, and the sums that go with them."""
    rows, matched = _block(sums, "rows"), _block(sums, "matched")
    weight, squares, cubes, shifted = rows, matched, matched, np.zeros(matched.shape)
    if query.weights:
        weight, squares, cubes = (_block(sums, name) for name in ("total", "squares", "cubes"))
        growth = _block(sums, "growth"), _block(sums, "growth_squared")
        shifted = growth_differs(matched, *growth).astype(float)

    # A trend without units stays flat here, and `cells.cell_means` refuses it.
    total = np.where(matched > 0, matched, 1.0)
    first = sums[["level"]].to_numpy() / np.where(weight > 0, weight, 1.0)[:, :1]
    y = chained(first, _block(sums, "change") / total) + query.level
    by_trend = {"matched": matched, "squared": squares / total**2, "cubed": cubes / total**3}
    by_trend["shifted"] = shifted
    # The first period ends no trend, and takes the values of the one that it starts.
    by_period = {name: np.hstack([values[:, :1], values]) for name, values in by_trend.items()}
    by_group = {name: np.broadcast_to(sums[[name]], rows.shape) for name in ("units", "complete")}
    return {"y": y, "weight": weight, "rows": rows, **by_period, **by_group}


def _covariances(units: Units, sums: pd.DataFrame) -> dict[str, Floats]:
    # From trends and size to the series, which is their running sum, and size.
    n = units.n
    running = np.zeros((n + 1, n))
    running[:n, :-1], running[n, -1] = np.tri(n, n - 1, -1), 1.0
    covariances = running @ units.covariances(sums) @ running.T
    return {"covariance": covariances[:, :n], "size": np.repeat(covariances[:, n, n:], n, axis=1)}


def _extra(cells: Panel, panel: Panel) -> dict[str, Floats]:
    """Give each row of the panel the further columns of its cluster and period."""
    given = cells.cluster[cells.unit], cells.time
    cluster = cells.clusters.get_indexer(panel.clusters)[panel.cluster[panel.unit]]
    time = cells.periods.get_indexer(panel.periods)[panel.time]
    extra = {}
    for name, values in cells.extra.items():
        table = np.full((len(cells.clusters), cells.n_periods), np.nan)
        table[given] = values
        if not np.array_equal(table[given], values, equal_nan=True):
            raise varies_in_cells(name)
        extra[name] = table[cluster, time]
    return extra
