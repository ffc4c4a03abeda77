"""Accept whatever holds the user's data: a pandas frame, a path, or a frame that narwhals knows."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import pandas as pd
import pyarrow as pa

from synthdid_py.data.files.read import read
from synthdid_py.errors import SynthdidError
from synthdid_py.notes import info


def lazy_frame(data: Any) -> Any:
    """Return `data` as a narwhals lazy frame, or None if its rows are in memory or in a file."""
    frame = None if isinstance(data, pd.DataFrame | str | PathLike) else _wrap(data)
    return frame if hasattr(frame, "collect") else None


def as_frame(data: Any, mentions: Iterable[object]) -> pd.DataFrame:
    """Return the rows as a pandas frame.

    Of a lazy frame, only the columns whose names occur in `mentions` are fetched.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | PathLike):
        return read(data)
    frame = _wrap(data)
    if frame is None:
        raise SynthdidError(
            "data must be a path or a data frame (pandas, Polars, Arrow, DuckDB, Dask or PySpark), "
            f"not {type(data).__name__}."
        )
    if not hasattr(frame, "collect"):
        return to_pandas(frame)
    texts, names = (
        [text for text in mentions if isinstance(text, str)],
        frame.collect_schema().names(),
    )
    used = [name for name in names if any(str(name) in text for text in texts)] or names[:1]
    chosen = select_columns(frame, used)
    rows = to_pandas(chosen.collect(backend="pyarrow"), chosen.collect_schema())
    rows = rows.set_axis(used, axis=1).reset_index(drop=True)
    # The other names stay, without their data, so that a misspelt one gets its suggestion.
    blank = pd.arrays.SparseArray([], dtype=float).take([-1] * len(rows), allow_fill=True)
    rows = pd.concat([rows, pd.DataFrame({n: blank for n in names if n not in used})], axis=1)
    rows.attrs["notes"] = [
        info(
            "loaded_into_memory",
            "This method needs the rows, so the columns it uses were loaded into memory.",
        )
    ]
    return rows


def select_columns(frame: Any, names: list[str]) -> Any:
    """Select columns of a lazy frame, and call them ``c0, c1, ...``.

    Engines read some names as patterns or paths, such as ``*``, ``^a$`` and ``a.b``, and some
    ignore case. After this step no name of the user's reaches one.
    """
    import narwhals as nw

    native, ours = frame.to_native(), {name: f"c{j}" for j, name in enumerate(names)}
    if frame.implementation.is_duckdb():
        quoted = {name: name.replace('"', '""') for name in names}
        columns = ", ".join(f'"{quoted[name]}" AS {ours[name]}' for name in names)
        return nw.from_native(native.project(columns))
    every = frame.collect_schema().names()
    renamed = {name: ours.get(name, f"unused{j}") for j, name in enumerate(every)}
    if frame.implementation.is_spark_like():
        return nw.from_native(native.toDF(*renamed.values())).select(*ours.values())
    return frame.rename(renamed).select(*ours.values())


def to_pandas(table: Any, schema: Any = None) -> pd.DataFrame:
    """Convert a narwhals table, without rounding large ids or losing the order of an enum.

    `schema` is that of the lazy frame, if the table was collected from one.
    """
    import narwhals as nw

    native = table.to_native()
    rows = (_signed(native) if isinstance(native, pa.Table) else table).to_pandas()
    for name, dtype in table.schema.items():
        if name not in rows.columns:  # a table made from pandas gives its index back as one
            continue
        column = rows[name]
        stored = dtype if schema is None else schema.get(name, dtype)
        if dtype.is_integer() and column.dtype.kind == "f" and column.abs().max() >= 2**53:
            # Missing values have turned the whole numbers into floats.
            exact = table.get_column(name).to_list()
            rows[name] = pd.array(exact, "UInt64" if dtype == nw.UInt64 else "Int64")
        elif isinstance(stored, nw.Enum) and list(stored.categories) != sorted(stored.categories):
            # DuckDB makes a sorted enum of any Categorical, so only another order says something.
            ordered = pd.CategoricalDtype(list(stored.categories), ordered=True)
            rows[name] = column.astype(object).astype(ordered)
    return rows


def _signed(table: pa.Table) -> pa.Table:
    """Give categories signed codes, the only kind that older versions of Arrow pass to pandas."""
    for j, column in enumerate(table.columns):
        kind = column.type
        if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            table = table.set_column(j, table.column_names[j], column.cast(signed))
    return table


def needs_rows(what: str, way_out: str = "Compute the column in your engine") -> SynthdidError:
    """Refuse what cannot be done in the engine."""
    return SynthdidError(
        f"{what} needs the rows in memory, and a lazy frame is only aggregated. {way_out}, or "
        "collect the frame and pass the result."
    )


def _wrap(data: Any) -> Any:
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None
