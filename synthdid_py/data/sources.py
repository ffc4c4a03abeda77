"""Accept whatever holds the user's data: a pandas frame, a path, or a frame that narwhals knows."""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import pandas as pd

from synthdid_py.data.files.read import read
from synthdid_py.errors import SynthdidError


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
        return frame.to_pandas()
    texts, names = (
        [text for text in mentions if isinstance(text, str)],
        frame.collect_schema().names(),
    )
    used = [name for name in names if any(name in text for text in texts)] or names[:1]
    rows = frame.select(used).collect(backend="pyarrow").to_pandas()
    # The other names stay, without their data, so that a misspelt one gets its suggestion.
    blank = pd.arrays.SparseArray([], dtype=float).take([-1] * len(rows), allow_fill=True)
    rows = rows.assign(**dict.fromkeys(set(names) - set(used), blank))
    rows.attrs["notes"] = [
        "This method needs the rows, so the columns it uses were loaded into memory."
    ]
    return rows


def needs_rows(what: str) -> SynthdidError:
    """Refuse what cannot be done in the engine."""
    return SynthdidError(
        f"{what} needs the rows in memory, and a lazy frame is only aggregated. Compute the "
        "column in your engine, or collect the frame and pass the result."
    )


def _wrap(data: Any) -> Any:
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None
