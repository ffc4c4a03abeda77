"""Put a table's head, estimates, facts and notes together."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from synthdid_py.errors import OptionError, count
from synthdid_py.options import check_count
from synthdid_py.report.formats.table import COMMON, Cell, Part, Row, Table
from synthdid_py.report.tables.estimates import Estimates
from synthdid_py.report.tables.facts import Facts, fact_row, facts, is_common, own_rows
from synthdid_py.report.tables.legend import legend
from synthdid_py.report.tables.panels import Panels
from synthdid_py.report.view import as_label

Groups = str | Mapping[str, int] | Sequence[object]


def lay_out(
    panels: Panels,
    estimates: Estimates,
    *,
    groups: Groups | None = None,
    rows: Mapping[str, Any] | None = None,
    merge: bool = True,
    caveats: bool = True,
) -> Table:
    """Lay out the fits. With `merge`, what all columns have in common is said once."""
    n_columns, keys = len(panels.columns), estimates.keys(panels.views)
    by_panel = {title: facts(panels, title, estimates, keys) for title in panels.fits}
    first = next(iter(by_panel.values()))
    # The facts that are the same in every panel stand below the last; the others in their panel.
    in_foot = {
        name: values
        for name, values in first.items()
        if all(own.get(name) == values for own in by_panel.values())
    }

    def written(some: Facts) -> list[Row]:
        return [fact_row(name, values, n_columns, merge) for name, values in some.items()]

    parts = []
    for title, own in by_panel.items():
        in_panel = {name: values for name, values in own.items() if name not in in_foot}
        body = estimates.rows(panels, title, keys)
        parts.append(Part([*body, *written(in_panel)], panels.label(title)))
    foot = in_foot | own_rows(rows, n_columns, estimates.digits)
    common = {name: values for name, values in foot.items() if merge and is_common(values)}
    parts.append(Part(written({name: foot[name] for name in foot if name not in common})))
    parts.append(Part(written(common), COMMON))

    head: list[Row] = [] if groups is None else [_group_row(groups, n_columns)]
    head.append(["", *(f"({i})" for i in range(1, n_columns + 1))])
    head.append(["Event time" if estimates.event_study else "", *map(panels.label, panels.columns)])
    notes = legend(panels, estimates, keys, caveats)
    return Table(head, [part for part in parts if part.rows], notes)


def with_own(
    table: Table, rows: Mapping[str, Any] | None, groups: Groups | None, digits: int | None
) -> Table:
    """Add the user's rows and column groups to a table that is not one of fits."""
    n_columns = table.width - 1
    head = table.head if groups is None else [_group_row(groups, n_columns), *table.head]
    own = own_rows(rows, n_columns, digits)
    foot = Part([fact_row(name, values, n_columns, merge=False) for name, values in own.items()])
    return replace(table, head=head, parts=[*table.parts, foot] if own else table.parts)


def _group_row(groups: Groups, n_columns: int) -> Row:
    """Read the titles of the column groups: with their widths, or one for each column."""
    if isinstance(groups, Mapping):
        for width in groups.values():
            check_count("groups", width)
        spans: list[tuple[object, int]] = list(groups.items())
    else:
        titles = [groups] * n_columns if isinstance(groups, str) else groups
        spans = [(title, len(list(run))) for title, run in groupby(titles)]
    covered = sum(width for _, width in spans)
    if covered != n_columns:
        raise OptionError(
            f"groups covers {count(covered, 'column')}, and the table has {n_columns}. Give each "
            "group its number of columns, as in {'Wages': 2, 'Hours': 2}; a title may be empty."
        )
    return ["", *(Cell(as_label(title or ""), int(width)) for title, width in spans)]
