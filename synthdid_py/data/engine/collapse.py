"""Build a `Panel` whose rows are cells that the engine has aggregated.

It goes through the same checks as any other panel. Its `sums` hold what the rows would have told:
the ``rows`` behind each cell, and either the sums of `query.cell_sums` or, for a micro panel, those
that `micro` lists.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data import build
from synthdid_py.data.columns import is_fixed
from synthdid_py.data.engine.micro import micro_panel, spread_by_unit, usable_cells
from synthdid_py.data.engine.query import as_rows, cell_sums, prepare
from synthdid_py.data.formula.parse import ParsedFormula, parse_formula
from synthdid_py.data.panel import Panel
from synthdid_py.data.readings import Roles, is_named_as_time
from synthdid_py.data.roles import possible_roles

SUMS = ("rows", "squares", "cubes", "cross", "spread")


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
    trim: Callable[[Panel], Panel],
) -> Panel:
    """Aggregate a lazy frame. `complete` drops a micro panel's units that lack a period."""
    parts = parse_formula(formula, frame.collect_schema().names(), treatment=treatment)
    for roles in _likely_roles(parts, frame):
        roles.refuse_further(formula, parts.effects)
        query = prepare(frame, parts, roles, cluster, weights, extra)
        table, keys = cell_sums(query)
        # If each period lies in one cluster, those are the units. Without clusters, the cells are
        # the same either way, and `read_rows` finds the roles in them.
        periods, has_clusters = pd.factorize(table["time"])[0], table["cluster"].nunique() > 1
        if not (query.nested and has_clusters and is_fixed(table["cluster"], periods)):
            break
    rows, called = as_rows(query, table)
    carried = {name: called[f"x{j}"] for j, name in enumerate(extra)}
    draft = build.read_rows(
        formula, rows, cluster, called["weight"], [called["line"], *carried.values()], treatment
    )
    lines = draft.panel.extra[called["line"]].astype(np.intp)  # those with all their labels
    panel = replace(
        draft.panel,
        names=replace(draft.panel.names, weights=weights),
        extra={name: draft.panel.extra[ours] for name, ours in carried.items()},
        sums={name: table[name].to_numpy(float)[lines] for name in SUMS},
    )
    draft = draft._replace(panel=panel)
    if query.nested:
        if (panel.weight < 0).any() or np.isinf(panel.weight).any() or np.isinf(panel.y).any():
            usable_cells(draft)  # refuses them by their cluster, without a pass over the units
        values = {key: [keys[column][i] for i in lines] for key, column in query.keys.items()}
        census = spread_by_unit(query, draft, values, treatment)
        if census.is_micro:
            return micro_panel(query, draft, census, treatment, complete, noise, trim)
    return trim(build.check_rows(draft, absorbing=True, treatment=treatment))


def _likely_roles(parts: ParsedFormula, frame: Any) -> list[Roles]:
    """List the roles to try: first those whose time is named or stored as one."""
    schema, possible = frame.collect_schema(), possible_roles(parts)
    dates = [name for name, dtype in schema.items() if dtype in (nw.Date, nw.Datetime)]
    plain = [r for r in possible if r.time.name in dates or is_named_as_time(r.time.name)]
    return list(dict.fromkeys(plain + possible))


def group_covariances(panel: Panel, group: Ints) -> tuple[Floats, Floats]:
    """Return each group's covariance of its series and size, and its shares' concentration.

    The second is (groups, 2, periods): the sums of the squared, and of the cubed, shares.
    """
    n, k, sums = panel.n_periods, group.max() + 1, panel.sums
    covariances, own = np.zeros((k, n + 1, n + 1)), group[panel.unit]
    if panel.shape == "micro panel":
        covariances[own, panel.time] = sums["covariance"]
        covariances[:, n] = covariances[:, :, n]
        covariances[own, n, n] = sums["size"]
        powers = np.empty((k, 2, n))
        powers[own, :, panel.time] = np.column_stack([sums["squared"], sums["cubed"]])
        return covariances, powers

    def total(values: Floats) -> Any:
        return np.bincount(own * n + panel.time, values).reshape(k, n)

    # A cell may come in pieces, as when its treatment is spelt in two ways.
    weight, squares, y = total(panel.weight), total(sums["squares"]), panel.y - panel.y.mean()
    apart = y - (total(panel.weight * y) / weight)[own, panel.time]
    spread = total(sums["spread"] + apart * (2 * sums["cross"] + apart * sums["squares"]))
    cross = total(sums["cross"] + apart * sums["squares"])
    covariances[:, range(n), range(n)] = spread / weight**2
    covariances[:, n, :n] = covariances[:, :n, n] = cross / weight / n
    covariances[:, n, n] = squares.sum(axis=1) / n**2
    return covariances, np.stack([squares / weight**2, total(sums["cubes"]) / weight**3], axis=1)
