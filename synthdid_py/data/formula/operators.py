"""Arithmetic, comparisons and logic on columns, such that a missing value stays missing.

Operands are pandas Series or single values. A true-or-false column with missing values has pandas'
nullable "boolean" type.
"""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools
from synthdid_py.data.columns import FLAGS, is_text, read_numbers
from synthdid_py.errors import SynthdidError, listing

LARGEST_INTEGER = 2.0**63


def is_numeric(value: Any) -> bool:
    """Say whether a column or a single value is stored as numbers, or as true and false."""
    if isinstance(value, pd.Series):
        return value.dtype.kind in "biuf"
    return isinstance(value, Real | np.bool_)


def is_words(value: Any) -> bool:
    """Say whether a column or a single value is stored as text, objects or categories."""
    if isinstance(value, pd.Series):
        return is_text(value) or isinstance(value.dtype, pd.CategoricalDtype)
    return isinstance(value, str)


def is_logical(value: Any) -> bool:
    """Say whether a value is a true-or-false column."""
    return isinstance(value, pd.Series) and value.dtype.kind == "b"


def as_floats(value: Any) -> Any:
    """Return numbers in double precision, with NaN for missing."""
    if isinstance(value, pd.Series):
        return pd.Series(value.to_numpy(float, na_value=np.nan), value.index)
    return float(value)


def missing_rows(*values: Any) -> Bools:
    """Mark the rows in which any value is missing. Without columns, the answer is one flag."""
    missing = np.asarray(False)
    for value in values:
        if isinstance(value, pd.Series) or np.ndim(value) == 0:
            missing = missing | np.asarray(pd.isna(value))
    return missing


def blanked(values: pd.Series, rows: Bools) -> pd.Series:
    """Make some rows missing, without losing the digits of long whole numbers."""
    if not rows.any():
        return values
    if is_logical(values):
        values = values.astype("boolean")
    elif values.dtype.kind in "iu":
        floats = as_floats(values)
        values = values.convert_dtypes() if floats.abs().max() >= 2**53 else floats
    return values.mask(np.broadcast_to(rows, len(values)))


def arithmetic(function: np.ufunc, *operands: Any) -> Any:
    """Compute as on floats, so that nothing overflows. Whole numbers that fit stay whole.

    They may be labels, as in ``I(1000 * state + county)``, which floats would round.
    """
    floats = [as_floats(operand) for operand in operands]
    if not any(isinstance(operand, pd.Series) for operand in operands):
        result = function(*floats)
        if not np.isfinite(result) and np.isfinite(floats).all():
            raise ArithmeticError("a constant in it is not finite")
        whole = all(map(_is_whole, operands)) and function is not np.divide and result % 1 == 0
        if whole and abs(result) < LARGEST_INTEGER / 2 and min(floats) >= 0:
            return int(function(*map(int, operands)))
        return int(result) if whole and abs(result) <= 2**53 else result

    missing = missing_rows(*floats)
    result = blanked(function(*floats), missing)  # to NumPy, NaN to the power of 0 is 1
    if function is np.divide or not all(map(_is_whole, operands)):
        return result
    known = result.to_numpy()[~missing]
    negative_power = function is np.power and np.any(floats[1] < 0)
    if negative_power or not (np.abs(known) < LARGEST_INTEGER / 2).all():
        return result
    integers = [
        operand.to_numpy(np.int64, na_value=1) if isinstance(operand, pd.Series) else int(operand)
        for operand in operands
    ]
    return blanked(pd.Series(function(*integers), result.index), missing)


def _is_whole(value: Any) -> bool:
    if isinstance(value, pd.Series):
        return value.dtype.kind in "biu" and not as_floats(value).abs().max() >= LARGEST_INTEGER
    return isinstance(value, Integral | np.bool_) and abs(int(value)) < LARGEST_INTEGER


def compare(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Compare where both sides are known."""
    missing = missing_rows(left, right)
    if not missing.any():
        return function(left, right)
    if missing.ndim == 0:
        return np.nan
    known = [side[~missing] if isinstance(side, pd.Series) else side for side in (left, right)]
    answer = np.zeros(len(missing), bool)
    answer[~missing] = function(*known)
    return blanked(pd.Series(answer), missing)


def among(values: pd.Series, choices: pd.Series) -> pd.Series:
    """Do R's ``%in%``, but leave a missing value missing unless NA is one of the choices."""
    answer = values.isin(choices.dropna()).astype(bool)
    if choices.hasnans:
        return answer | values.isna()
    return blanked(answer, missing_rows(values))


def truth(value: Any) -> Any:
    """Read a value as true or false: as in R and Stata, every number but zero is true."""
    if not isinstance(value, pd.Series):
        return pd.NA if pd.isna(value) else bool(value)
    if is_logical(value):
        return value
    numbers, odd = read_numbers(value, FLAGS)
    if odd:
        raise SynthdidError(
            f"{value.name!r} must be true or false, but holds {listing(odd)}. Compare it, as in "
            f"{value.name} == {str(odd[0])!r}."
        )
    return blanked(pd.Series(numbers != 0), np.isnan(numbers))


def negate(value: Any) -> Any:
    """Turn true into false, and false into true."""
    value = truth(value)
    return not value if isinstance(value, bool) else ~value


def choose(condition: Any, if_true: Any, if_false: Any) -> Any:
    """Do R's ``ifelse``: the answer is missing where the condition is, or the chosen value."""
    condition = truth(condition)
    if not isinstance(condition, pd.Series):
        return if_true if condition else if_false
    chosen = condition.to_numpy(bool, na_value=False)
    first, second = (pd.Series(side, condition.index) for side in (if_true, if_false))
    if is_numeric(first) and is_numeric(second):
        if first.hasnans or second.hasnans:
            first, second = as_floats(first), as_floats(second)
        answer = pd.Series(np.where(chosen, first, second)).infer_objects()
    else:
        answer = first.astype(object).where(chosen, second.astype(object)).infer_objects()
    return blanked(answer, missing_rows(condition))
