"""Turn a column of any storage type into numbers, or into labels that an engine can compare."""

from collections.abc import Callable
from typing import Any

import narwhals as nw
import pandas as pd

from synthdid_py.data.columns import as_numbers
from synthdid_py.data.numerals import BLANKS, MISSING
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.notes import Note

PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
EXAMINED = 1000  # values of a text column that are fetched to see how it writes numbers


def needs_key(dtype: Any) -> bool:
    """Say whether some engine cannot sort, join or look up values of this type.

    Categories, enums and UUIDs are such types, and so are whole numbers beyond 63 bits.
    """
    if dtype in (nw.UInt64, nw.Int128, nw.UInt128):
        return True
    plain = dtype in (nw.String, nw.Boolean, nw.Binary, nw.Date, nw.Datetime, nw.Duration)
    return not (plain or dtype.is_integer() or dtype.is_float())


def as_key(labels: Any, dtype: Any) -> Any:
    """Return labels as they are if every engine can compare them, and as text if not."""
    return labels.cast(nw.String) if needs_key(dtype) else labels


def is_blank(key: Any, dtype: Any) -> Any:
    """Test whether the key of a column of this type is missing, as it would be in pandas."""
    if dtype.is_float():
        return key.is_null() | key.is_nan()
    if dtype in (nw.String, nw.Categorical, nw.Enum):
        return key.is_null() | key.is_in(list(BLANKS[:2]))
    return key.is_null()


def as_number(frame: Any, column: str, name: str, note: Callable[[Note], None]) -> Any:
    """Return a column as floats. Text must hold plain numbers and marks for missing values."""
    dtype = frame.collect_schema()[column]
    if dtype.is_numeric() or dtype == nw.Boolean:
        return nw.col(column).cast(nw.Float64)
    if dtype not in (nw.String, nw.Categorical, nw.Enum):
        raise SynthdidError(f"{name!r} is stored as {dtype}. Cast it to a number first.")
    text = nw.col(column).cast(nw.String).str.strip_chars()
    values = frame.select(text=text).drop_nulls()

    def examples(rows: Any) -> list[str]:
        return rows.head(EXAMINED).collect(backend="pyarrow")["text"].to_list()

    others = examples(values.filter(~nw.col("text").str.contains(PLAIN_NUMBER)).unique())
    if odd := sorted(value for value in others if value.lower() not in MISSING):
        raise SynthdidError(
            f"{name!r} is stored as text, and holds {listing(map(repr, odd))}. Cast it to a "
            "number in your engine, or collect the frame if they are numbers in another notation."
        )
    # This writes the usual note, and refuses a column such as 1.234 that reads in two ways.
    as_numbers(pd.Series([*sorted(others), *examples(values)], dtype=object), name, note)
    return nw.when(text.str.contains(PLAIN_NUMBER)).then(text).cast(nw.Float64)
