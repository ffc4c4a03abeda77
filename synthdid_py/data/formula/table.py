"""The user's data frame as a formula sees it. It is never changed."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.columns import as_numbers, is_text, read_numbers
from synthdid_py.data.formula.operators import is_numeric, is_words
from synthdid_py.data.formula.trend import Trend
from synthdid_py.errors import SynthdidError, nearest
from synthdid_py.notes import Note


def is_formulaic(value: Any) -> bool:
    """Say whether values come from one of formulaic's transforms, with its coding attached."""
    from formulaic import FactorValues

    return isinstance(value, FactorValues)


class Table:
    """Columns by name, with rows numbered from zero, and the ways to read them as numbers.

    Attributes
    ----------
    trend
        The time as a number, once the periods have been read.
    """

    def __init__(self, data: pd.DataFrame, note: Callable[[Note], None]) -> None:
        if not isinstance(data, pd.DataFrame):
            raise SynthdidError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
        if data.empty:
            raise SynthdidError("data has no rows.")
        self._data = data
        self.note = note
        self.names = [*data.columns, *filter(None, data.index.names)]
        self.n_rows = len(data)
        self.trend: Trend | None = None

    def column(self, name: str) -> pd.Series:
        """Return a column or a level of the index, as it is stored."""
        if not isinstance(name, str):
            raise SynthdidError(f"Give a column by its name, not as {type(name).__name__}.")
        if name not in self.names:
            raise SynthdidError(f"data has no column {name!r}. {nearest(name, self.names)}")
        if name not in self._data.columns:
            return pd.Series(self._data.index.get_level_values(name))
        column = self._data[name]
        if isinstance(column, pd.DataFrame):
            raise SynthdidError(f"data has {column.shape[1]} columns called {name!r}. Keep one.")
        return column.set_axis(pd.RangeIndex(len(column)))

    def operand(self, name: str) -> pd.Series:
        """Return a column to compute with: in NumPy's types, if they lose no digit of it."""
        column = self.column(name)
        if not is_numeric(column):
            return column
        if not isinstance(column.dtype, np.dtype):
            numbers = read_numbers(column)[0]  # pd.NA becomes NaN
            if column.dtype.kind == "f" or not (np.abs(numbers) >= 2**53).any():
                return pd.Series(numbers, name=name)
        elif column.dtype.kind in "iu" and column.dtype.itemsize < 8:
            return column.astype(np.int64)  # the square of Stata's byte would overflow
        return column

    def aligned(self, value: Any) -> Any:
        """Return one value per row as a Series in the order of the rows, and others unchanged."""
        is_array = isinstance(value, np.ndarray | pd.Series | pd.Index | pd.Categorical)
        if not is_array or value.shape != (self.n_rows,):
            return value
        if is_formulaic(value):
            return value
        series = value if isinstance(value, pd.Series) else pd.Series(value)
        numbered = pd.RangeIndex(self.n_rows)
        if series.index.equals(numbered):
            return series
        # A grouped calculation may return the rows in another order.
        shuffled = series.index.is_unique and series.index.isin(numbered).all()
        if shuffled and not series.index.equals(self._data.index):
            series = series.sort_index()
        return series.set_axis(numbered)

    def is_time(self, name: str | None) -> bool:
        """Say whether a name is that of the time."""
        return self.trend is not None and name == self.trend.name

    def numbers(self, values: pd.Series, name: str) -> pd.Series:
        """Read a column as numbers. Dates count days since 1970, as in R."""
        if self.trend is not None and self.is_time(name) and not is_numeric(values):
            return self.trend.series(self.note)
        if is_numeric(values):
            return values
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        if values.dtype.kind == "M":
            values = values - pd.Timestamp(0, tz=values.dt.tz)
        if values.dtype.kind == "m":
            return values.dt.total_seconds() / 86_400
        return pd.Series(as_numbers(values, name, self.note))

    def numbers_if_any(self, values: Any, name: str, *, categories: bool = False) -> Any:
        """Read text as numbers if it holds any; other text among them is then an error.

        A Categorical is read so only if `categories` says so.
        """
        if not (isinstance(values, pd.Series) and is_words(values)):
            return values
        if not (categories or is_text(values)):
            return values
        return self.numbers(values, name) if np.isfinite(read_numbers(values)[0]).any() else values

    def numbers_if_evident(self, values: Any, name: str, *, fractions: bool) -> Any:
        """Read text as numbers if it cannot be codes, such as '02'.

        That is so if it has a mark for missing values or, where they count, `fractions`.
        """
        if not (isinstance(values, pd.Series) and is_text(values)):
            return values
        numbers, odd = read_numbers(values)
        if odd or not np.isfinite(numbers).any() or (np.abs(numbers) >= 2**53).any():
            return values
        marked = (np.isnan(numbers) != values.isna()).any()
        if marked or (fractions and (numbers[np.isfinite(numbers)] % 1 != 0).any()):
            return pd.Series(as_numbers(values, name, self.note))
        return values
