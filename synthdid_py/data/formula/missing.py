"""Call a function that may know nothing of missing values, such as NumPy's or the user's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.formula.operators import as_floats, blanked, is_logical, missing_rows

MISTAKES = (NameError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError)

# A function with one of these names, or whose code uses one, has its own plan for missing values.
TESTS_FOR_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite", "isnat"}
TESTS_FOR_MISSING |= {"is.na", "missing", "mi"}
_FILLS = {"fillna", "nan_to_num", "combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}
_LOOKS_AT_OTHER_ROWS = {"groupby", "shift", "diff", "rolling"}
HANDLES_MISSING = TESTS_FOR_MISSING | _FILLS | _LOOKS_AT_OTHER_ROWS


def handles_missing(name: str, function: Callable, arguments: list, keywords: dict) -> bool:
    """Say whether a call deals with missing values: by its name, its arguments or its code."""
    given = [*arguments, *keywords.values()]
    if name.startswith("nan") or keywords.keys() & {"fill_value", "na"} or _lists_nan(given):
        return True
    names = {name}
    for own in (function, *given):
        code = getattr(own, "__code__", None)
        library = str(getattr(own, "__module__", "")).partition(".")[0]
        if code and library not in ("numpy", "pandas", "scipy", "formulaic", "synthdid_py"):
            names.update(code.co_names)
    return bool(names & HANDLES_MISSING)


def _lists_nan(value: Any) -> bool:
    """Say whether NaN itself is among the arguments, as in ``x.replace(np.nan, 0)``."""
    if isinstance(value, list | tuple | dict):
        return any(map(_lists_nan, value))
    return isinstance(value, float) and np.isnan(value)


def call_on_known_rows(function: Callable, arguments: list, keywords: dict, n_rows: int) -> Any:
    """Show a function only the rows in which its columns are known; the others stay missing.

    So ``scale(x)`` loses no further row, and ``x.gt(0)`` does not turn a missing value into false.
    """
    columns = _columns([*arguments, *keywords.values()], n_rows)
    missing = missing_rows(*columns)
    if not missing.any():
        return call_plainly(function, arguments, keywords)
    rows = np.flatnonzero(~missing)

    def known(value: Any) -> Any:
        if isinstance(value, list):
            return [known(item) for item in value]
        return value.iloc[rows] if any(value is column for column in columns) else value

    try:
        chosen = {key: known(value) for key, value in keywords.items()}
        result = call_plainly(function, known(arguments), chosen)
    except MISTAKES:  # it may combine its arguments with whole columns from elsewhere
        result = call_plainly(function, arguments, keywords)
    if isinstance(result, dict):
        result = pd.DataFrame(result)
    if not isinstance(result, list | np.ndarray | pd.Series | pd.DataFrame | pd.Categorical):
        return result
    if len(result) not in (len(rows), n_rows):
        return result
    table = pd.DataFrame(result) if np.ndim(result) == 2 else pd.Series(result)
    places = rows if len(table) == len(rows) else np.arange(n_rows)
    if not table.index.sort_values().equals(pd.Index(places)):
        table = table.set_axis(places)
    if isinstance(table, pd.DataFrame):
        return table.loc[rows].reindex(range(n_rows))
    return blanked(table.sort_index().reindex(range(n_rows), method="nearest"), missing)


def call_plainly(function: Callable, arguments: list, keywords: dict) -> Any:
    """Call a function with NumPy's types in place of pandas' nullable ones."""
    return function(*_plain(arguments), **{key: _plain(value) for key, value in keywords.items()})


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if not isinstance(value, pd.Series) or isinstance(value.dtype, np.dtype):
        return value
    if value.dtype.kind in "biu" and not value.hasnans:
        return value.astype(bool if is_logical(value) else value.dtype.numpy_dtype)
    if value.dtype.kind in "biuf":
        return as_floats(value)
    return value


def _columns(values: list, n_rows: int) -> list[pd.Series]:
    columns = []
    for value in values:
        if isinstance(value, list):
            columns += _columns(value, n_rows)
        elif isinstance(value, pd.Series) and len(value) == n_rows:
            columns.append(value)
    return columns
