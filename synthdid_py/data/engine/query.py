"""Name a formula's columns in a lazy frame, and sum the rows of each cell in one pass."""

from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.data.engine.types import as_key, as_number, is_blank, needs_key
from synthdid_py.data.formula.atoms import Variable, is_transform, term_name
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.readings import Roles
from synthdid_py.data.sources import needs_rows, select_columns, to_pandas
from synthdid_py.errors import SynthdidError, nearest
from synthdid_py.notes import Note

MOST_CELLS = 5_000_000
CANCELLED = 1e-6  # a sum of squares this far below its terms has lost too many digits

# Why a row cannot be used, as the outcome and weight that make the panel builder say so.
FAULTS = {
    1: (0.0, -1.0),
    2: (0.0, 0.0),
    3: (np.inf, 1.0),
    4: (np.nan, 1.0),
    5: (0.0, np.inf),
    6: (0.0, np.nan),
}
NO_UNIT = 7


@dataclass(frozen=True, eq=False)
class Query:
    """A lazy frame with our own column names.

    `rows` has ``unit``, ``cluster``, ``time``, ``treat``, ``fault``, one ``x0, x1, ...`` for each
    of `extra`, ``w`` and ``y``. A row is usable if its fault is 0. `y` is measured from `level`.
    `names` maps the first four to the user's names, and `keys` maps the cluster, time and
    treatment to the columns in which the engine can compare and look up their values.
    """

    rows: Any
    level: float
    names: dict[str, str]
    outcome: str
    weights: str | None
    extra: list[str]
    keys: dict[str, str]
    notes: list[Note]

    @property
    def nested(self) -> bool:
        """Whether units and clusters are different columns."""
        return self.names["unit"] != self.names["cluster"]


def prepare(
    frame: Any, parts: ParsedFormula, roles: Roles, cluster: str | None, weights: str | None,
    extra: list[str],
) -> Query:  # fmt: skip
    """Select and classify the rows, without reading more than the first thousand.

    Only numbers that are stored as text take a pass of their own.
    """
    if parts.covariates:
        raise needs_rows(f"The covariate {term_name(parts.covariates[0])!r}", "Leave it out")
    for variable in (parts.outcome, roles.unit.variable, roles.time):
        if variable.tree is not None:
            raise needs_rows(f"The expression {variable.name!r}")
    unit, outcome = roles.unit.variable.name, parts.outcome.name
    names = {"unit": unit, "cluster": cluster or unit, "time": roles.time.name}
    if parts.treatment:
        names["treat"] = _treatment_column(parts.treatment[0])
    schema = frame.collect_schema()
    numeric = [outcome, *([weights] if weights else []), *extra]
    for name in extra:
        if is_transform(name, schema):
            raise needs_rows(f"The expression {name!r}")
    for name in [*names.values(), *numeric]:
        if not isinstance(name, str) or name not in schema:
            raise SynthdidError(f"data has no column {name!r}. {nearest(name, schema)}")
        if frame.implementation.is_polars() and schema[name] in (nw.Unknown, nw.Object):
            raise SynthdidError(
                f"Polars cannot group by {name!r}, which holds objects such as pandas' Periods. "
                "Store it as dates, numbers or text."
            )
    used = list(dict.fromkeys([*names.values(), *numeric]))
    frame = select_columns(frame, used)
    column = dict(zip(used, frame.collect_schema().names(), strict=True))
    notes: list[Note] = []
    number = {name: as_number(frame, column[name], name, notes.append) for name in numeric}

    first_rows = frame.select(y=number[outcome]).head(1000)
    sample = first_rows.collect(backend="pyarrow")["y"].to_numpy()
    level = float(np.median(sample[np.isfinite(sample)])) if np.isfinite(sample).any() else 0.0
    labels = {ours: nw.col(column[name]) for ours, name in names.items()}
    labels["unit"] = as_key(labels["unit"], schema[unit])
    keys = {ours: ours for ours in names if ours != "unit"}
    for ours in keys:
        if names["unit"] != names["cluster"] and needs_key(schema[names[ours]]):
            keys[ours] = f"{ours}_key"
            labels[keys[ours]] = as_key(labels[ours], schema[names[ours]])
    rows = frame.select(
        **labels,
        **{f"x{j}": number[name] for j, name in enumerate(extra)},
        y=number[outcome],
        **({"w": number[weights]} if weights else {}),
    )
    y, w = nw.col("y"), nw.col("w")
    tests = {4: y.is_null() | y.is_nan(), 3: ~y.is_finite()}
    if weights:  # NaN compares as the largest number in some engines, so it is tested first
        tests = {6: w.is_null() | w.is_nan(), 1: w < 0, 2: w == 0, **tests, 5: ~w.is_finite()}
    if names["unit"] != names["cluster"]:
        tests = {NO_UNIT: is_blank(nw.col("unit"), schema[unit]), **tests}
    good = y.is_finite() & w.is_finite() & (w > 0) if weights else y.is_finite()
    if NO_UNIT in tests:
        good &= ~tests[NO_UNIT]
    # Most rows are good, and the engine should learn that from its first test.
    rows = extended(rows, fault=first_of({0: good, **tests}, 0), y=y - level)
    rows = rows if weights else rows.with_columns(w=nw.lit(1.0))
    return Query(rows, level, names, outcome, weights, extra, keys, notes)


def _treatment_column(variable: Variable) -> str:
    if variable.tree is None:
        return variable.name
    if variable.cohort_column is None:
        raise needs_rows(f"The expression {variable.name!r}")
    return variable.cohort_column


def first_of(tests: dict[int, Any], default: int) -> Any:
    """Return the key of the first test that holds, as an expression."""
    expression: Any = nw.lit(default)
    for key, test in reversed(tests.items()):
        expression = nw.when(test).then(int(key)).otherwise(expression)
    return expression


def fetch(frame: Any) -> Any:
    """Run a query whose answer should be small."""
    table = frame.head(MOST_CELLS + 1).collect(backend="pyarrow")
    if len(table) > MOST_CELLS:
        raise SynthdidError(
            f"The data have more than {MOST_CELLS:,} cluster-period cells. cluster= must name the "
            "level at which treatment is assigned, not a person."
        )
    return table


def extended(frame: Any, **columns: Any) -> Any:
    """Add columns that are computed row by row.

    Dask takes seconds to plan a few dozen expressions, so it gets them as one step per partition.
    """
    if not frame.implementation.is_dask():
        return frame.with_columns(**columns)

    def extend(partition: pd.DataFrame) -> pd.DataFrame:
        return nw.from_native(partition).with_columns(**columns).to_native()

    native = frame.to_native()
    layout = native.map_partitions(extend)  # without it, each step of planning infers the types
    return nw.from_native(native.map_partitions(extend, meta=layout))


def summed(frame: Any, keys: list[str], terms: dict[str, Any], *others: Any) -> Any:
    """Sum expressions by group. They become columns first, since Dask aggregates only those."""
    sums = (nw.col(name).sum() for name in terms)
    return extended(frame, **terms).group_by(keys).agg(*sums, *others)


def cell_sums(query: Query) -> tuple[pd.DataFrame, dict[str, list]]:
    """Return a row for each cluster, period, treatment and fault, and its keys as Python values.

    The columns are the keys, ``rows``, ``total`` weight, ``mean``, and with ``e = y - mean``:
    ``squares``, ``cubes``, ``cross`` and ``spread``, the sums of ``w^2``, ``w^3``, ``w^2 e`` and
    ``w^2 e^2``.
    """
    keys = list(dict.fromkeys([*query.keys, *query.keys.values(), "fault"]))
    table, values = _sums(query, query.rows, keys)
    noisy = table["spread"] < CANCELLED * table["squares"] * table["shift"] ** 2
    if (
        noisy & (table["rows"] > 1) & (table["fault"] == 0)
    ).any():  # cells far apart for their spread: centre each
        terms = {"total": nw.col("w"), "first": nw.col("w") * nw.col("y")}
        cell = [query.keys["cluster"], query.keys["time"]]
        means = summed(query.rows.filter(nw.col("fault") == 0), cell, terms)
        means = means.select(*cell, centre=nw.col("first") / nw.col("total"))
        rows = query.rows.join(means, on=cell, how="left")
        rows = rows.with_columns(nw.col("centre").fill_null(0.0))
        rows = rows.with_columns(y=nw.col("y") - nw.col("centre"))
        table, values = _sums(query, rows, keys, nw.col("centre").max())
    return table.assign(mean=table["shift"] + table.get("centre", 0.0) + query.level), values


def _sums(query: Query, rows: Any, keys: list[str], *others: Any) -> tuple[pd.DataFrame, dict]:
    y, w = nw.col("y"), nw.col("w")
    terms = {"first": y, "spread": y * y}
    if query.weights:
        terms = {
            "total": w,
            "first": w * y,
            "squares": w * w,
            "cubes": w * w * w,
            "cross": w * w * y,
            "spread": (w * y) * (w * y),
        }
    ranges = [
        end
        for name in (f"x{j}" for j in range(len(query.extra)))
        for end in (
            nw.col(name).min(),
            nw.col(name).max().alias(f"{name}_max"),
            nw.col(name).count().alias(f"{name}_rows"),
        )
    ]
    answer = fetch(summed(rows, keys, terms, nw.len().alias("rows"), *ranges, *others))
    if not len(answer):
        raise SynthdidError("data has no rows.")
    table = to_pandas(answer, query.rows.collect_schema())
    if not query.weights:
        n = table["rows"] * 1.0
        table = table.assign(total=n, squares=n, cubes=n, cross=table["first"])
    shift = table["shift"] = (table["first"] / table["total"]).fillna(0.0)
    table["spread"] = (
        table["spread"] - shift * (2 * table["cross"] - shift * table["squares"])
    ).clip(0)
    table["cross"] -= shift * table["squares"]
    return table, {key: answer[key].to_list() for key in keys}


def as_rows(query: Query, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Write the cells under the user's names, as if each were one row with its total weight.

    The other columns are ``weight``, ``rows``, the ``line`` of the table, and ``x0, x1, ...``.
    Also return what they are called, which is never as one of the user's.
    """
    stand_ins = np.array([FAULTS.get(fault, (0.0, 1.0)) for fault in range(NO_UNIT + 1)])
    fault = table["fault"].to_numpy(int)
    columns = {name: table[key] for key, name in query.names.items() if key != "unit"}
    columns[query.names["unit"]] = table["cluster"].where(fault != NO_UNIT)
    columns[query.outcome] = np.where(fault, stand_ins[fault, 0], table["mean"])
    others = {
        "weight": np.where(fault, stand_ins[fault, 1], table["total"]),
        "rows": table["rows"],
        "line": np.arange(len(table)),
    }
    for j, name in enumerate(query.extra):
        if (table[f"x{j}"] < table[f"x{j}_max"]).any():
            raise varies_in_cells(name)
        others[f"x{j}"] = table[f"x{j}"].where(table[f"x{j}_rows"] == table["rows"])
    prefix = "#" * max(map(len, columns))  # so ours are longer than any of theirs
    called = {key: prefix + key for key in others}
    rows = pd.DataFrame(columns | {called[key]: values for key, values in others.items()})
    rows.attrs = {"notes": query.notes, "row_counts": called["rows"]}
    return rows, called


def varies_in_cells(name: str) -> SynthdidError:
    """Refuse a further column that has more than one value in a cell."""
    return needs_rows(f"{name!r} varies within cells, so it", "Average it by cluster and period")
