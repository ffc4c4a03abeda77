"""Build a `Panel` whose rows are cells that the engine has aggregated.

It goes through the same checks as any other panel. Its `extra` holds what the rows would have told:
``#rows`` behind each cell, and either the sums of `query.cell_sums` or, for a micro panel,
``#units``, ``#period``, the sums of the units' shares ``#squared`` and ``#cubed``, and the cell's
row of its group's ``#covariance``.
"""

from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data import build
from synthdid_py.data.adoption import switch_points
from synthdid_py.data.cells import by_trend, chained, drift_note, unbalanced_note
from synthdid_py.data.engine.query import Query, as_rows, cell_sums, prepare
from synthdid_py.data.engine.units import SIDES, Units, coded
from synthdid_py.data.formula.parse import parse_formula
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import needs_rows
from synthdid_py.errors import SynthdidError, count, show, warn


def collapse(
    formula: str,
    frame: Any,
    cluster: str | None,
    weights: str | None,
    extra: list[str],
    *,
    treatment: bool,
    complete: bool,
    noise: bool,
) -> Panel:
    """Aggregate a lazy frame. `complete` drops a micro panel's units that lack a period."""
    parts = parse_formula(formula, frame.collect_schema().names(), treatment=treatment)
    query = prepare(frame, parts, cluster, weights, extra)
    table, keys = cell_sums(query)
    rows = as_rows(query, table)
    carried = [*extra, *(name for name in rows if name.startswith("#") and name != "#weight")]
    draft = build.read_rows(formula, rows, cluster, weights or "#weight", carried, treatment)
    panel = draft.panel
    panel = replace(panel, names=replace(panel.names, weights=weights))
    if query.nested:
        units = _units(query, draft, keys, treatment)
        sums = units[0].sums()
        if sums["units"].sum() > sums["cluster"].nunique():
            micro = _micro(query, *units, sums, complete, noise)
            return build.settle(replace(micro, names=panel.names), treatment)
    return build.check_rows(draft._replace(panel=panel), absorbing=True, treatment=treatment)


def _units(
    query: Query, draft: build.Draft, keys: dict, treatment: bool
) -> tuple[Units, Panel, dict]:
    """Spread the rows by unit, coding periods and treatment as the cells showed them.

    Also return the usable cells, and the label of each of the engine's clusters.
    """
    raw = draft.panel
    raw = replace(raw, units=raw.clusters, unit=draft.cluster, cluster=np.arange(len(raw.clusters)))
    unchecked = replace(raw, start=raw.cluster, irregular="units are not known yet")
    cells = build.drop_unusable(unchecked)
    n, lines = cells.n_periods, raw.extra["#line"].astype(int)
    values = {key: [column[line] for line in lines] for key, column in keys.items()}
    time = cells.periods.get_indexer(raw.periods)[raw.time]
    period, shared = coded("time", values["time"], time, -1), nw.lit(-1)
    if not treatment:
        on, off = nw.lit(n), nw.col("period")
    elif draft.start is not None:
        starts = np.searchsorted(raw.periods.get_indexer(cells.periods), draft.start)
        on = coded("treat", values["treat"], starts, n)
        off = on - 1
    else:
        state = coded("treat", values["treat"], np.nan_to_num(raw.treated, nan=-1).astype(int), -1)
        on = nw.when((state == 1) & (nw.col("period") >= 0)).then(nw.col("period")).otherwise(n)
        off = nw.when(state == 0).then(nw.col("period")).otherwise(-1)
        treated = np.where(time >= 0, raw.treated, np.nan)
        first_on, last_off = switch_points(raw.unit, len(raw.units), time, treated, n)
        together = np.where(last_off < first_on, first_on, -1)
        shared = coded("cluster", values["cluster"], together[raw.unit], -1)
    labels = dict(zip(values["cluster"], raw.clusters[raw.unit], strict=True))
    return Units.of(query, list(labels), n, period, on, off, shared), cells, labels


def _micro(
    query: Query,
    units: Units,
    cells: Panel,
    labels: dict,
    sums: pd.DataFrame,
    complete: bool,
    noise: bool,
) -> Panel:
    """Check the units, and return a panel with one unit for each group."""
    unit, n = query.names["unit"], cells.n_periods
    faults = {
        "split": f"is in more than one {cells.clusters.name}. Each unit must stay in one cluster.",
        "repeated": "has duplicate rows for a period. A panel has one per unit and period.",
        "reversed": "has a treatment that switches off again, or a changing period of adoption.",
    }
    for fault, problem in faults.items():
        units.refuse(sums, fault, f"{unit} {{}} {problem}")
    if gaps := int(sums["incomplete"].sum()):
        if complete:
            note = warn(f"Dropped {count(gaps, 'unit')} that lack a period (unbalanced='drop').")
            units = units.complete()
            sums = units.sums()
        else:
            note = unbalanced_note(gaps, int(sums["units"].sum()))
        cells = cells.noting(note)
    if query.weights and sums["drifting"].any():
        cells = cells.noting(drift_note(query.weights))
    if undated := int(sums["undated"].sum()):
        cells = cells.noting(
            f"For {count(undated, 'unit')}, the period before the first treated row is not "
            "observed, so adoption is dated to that row. Use adopted() to give the true date."
        )

    def block(name: str) -> Floats:
        return sums.filter(regex=rf"^{name}\d+$").to_numpy(float)

    cluster, start = (
        cells.clusters.get_indexer(sums["cluster"].map(labels)),
        sums["start"].to_numpy(np.intp),
    )
    totals = {side: block(f"{side}_w") for side in SIDES}
    # A group whose rows end early is left to the estimator: gmmsc takes it as an instrument.
    ended = (totals["all"][:, ::-1].cumsum(axis=1)[:, ::-1] == 0) & (not noise)
    for side in SIDES:
        totals[side] = np.where(ended[:, -totals[side].shape[1] :], np.nan, totals[side])
    for g, t in np.argwhere(totals["late"] == 0):
        raise SynthdidError(
            f"{cells.clusters.name} {show(sums['cluster'][g])} has no {unit} that is seen in both "
            f"{show(cells.periods[t])} and {show(cells.periods[t + 1])}. Pass unbalanced='drop' to "
            "drop the units that lack a period, or shorten the sample."
        )
    plain, early, late = (block(f"{side}_y") / totals[side] for side in SIDES)
    squared = by_trend(*(block(f"{side}_squares") / totals[side] ** 2 for side in SIDES[1:]))
    cubed = by_trend(*(block(f"{side}_cubes") / totals[side] ** 3 for side in SIDES[1:]))
    group, time = (index.ravel() for index in np.indices(plain.shape))
    extra = {
        "#rows": block("rows").ravel(),
        "#units": sums["units"].to_numpy(float)[group],
        "#squared": squared.ravel(),
        "#cubed": cubed.ravel(),
        "#period": time * 1.0,
    }
    for name in query.extra:
        values = np.full((len(cells.clusters), n), np.nan)
        values[cells.cluster[cells.unit], cells.time] = cells.extra[name]
        given = cells.extra[name]
        if not np.array_equal(values[cells.cluster[cells.unit], cells.time], given, equal_nan=True):
            raise needs_rows(f"{name!r} varies within cells, so it")
        extra[name] = values[cluster].ravel()
    if noise:
        # From trends and size to the series, which is their running sum, and size.
        running = np.zeros((n + 1, n))
        running[:n, :-1], running[n, -1] = np.tri(n, n - 1, -1), 1.0
        covariances = running @ units.covariances(sums) @ running.T
        extra["#covariance"] = covariances[:, :n].reshape(-1, n + 1)
        extra["#size"] = covariances[group, n, n]
    panel = replace(
        cells,
        y=chained(plain, late - early).ravel() + query.level,
        treated=(time >= start[group]) * 1.0,
        x=np.empty((len(time), 0)),
        weight=totals["all"].ravel(),
        unit=group,
        time=time,
        extra=extra,
        units=cells.clusters[cluster],
        cluster=cluster,
        start=start,
        shape="micro panel",
        irregular=None,
        collapsed_unit=unit,
    )
    return panel.keep(~ended.ravel())  # without the clusters that have no unit left


def group_covariances(panel: Panel, group: Ints) -> tuple[Floats, Floats]:
    """Return each group's covariance of its series and size, and its shares' concentration.

    The second is (groups, 2, periods): the sums of the squared, and of the cubed, shares.
    """
    n, k, extra = panel.n_periods, group.max() + 1, panel.extra
    covariances, own = np.zeros((k, n + 1, n + 1)), group[panel.unit]
    if panel.shape == "micro panel":
        kept, powers = np.r_[np.unique(extra["#period"]).astype(int), -1], np.empty((k, 2, n))
        covariances[own, panel.time] = extra["#covariance"][:, kept]
        covariances[:, n] = covariances[:, :, n]
        covariances[own, n, n] = extra["#size"]
        powers[own, :, panel.time] = np.column_stack([extra["#squared"], extra["#cubed"]])
        powers[..., 0] = powers[..., 1]  # the trend that it ended may have been left out
        rebase = np.eye(n + 1)
        rebase[:n, 0] -= 1  # changes since the first period that is still in the panel
        return rebase @ covariances @ rebase.T, powers

    def total(values: Floats) -> Any:
        return np.bincount(own * n + panel.time, values).reshape(k, n)

    # A cell may come in pieces, as when its treatment is spelt in two ways.
    weight, squares, y = total(panel.weight), total(extra["#squares"]), panel.y - panel.y.mean()
    apart = y - (total(panel.weight * y) / weight)[own, panel.time]
    spread = total(extra["#spread"] + apart * (2 * extra["#cross"] + apart * extra["#squares"]))
    cross = total(extra["#cross"] + apart * extra["#squares"])
    covariances[:, range(n), range(n)] = spread / weight**2
    covariances[:, n, :n] = covariances[:, :n, n] = cross / weight / n
    covariances[:, n, n] = squares.sum(axis=1) / n**2
    return covariances, np.stack([squares / weight**2, total(extra["#cubes"]) / weight**3], axis=1)
