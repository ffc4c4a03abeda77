"""Read one column as numbers, as a 0/1 treatment or as labels, whatever its storage type."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype, is_string_dtype

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError, listing

MISSING = r"(\.[a-z]?)?"  # empty text, and Stata's missing values . and .a to .z
FLAGS = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}


def is_text(column: pd.Series) -> bool:
    """Say whether a column holds text or mixed objects."""
    return is_string_dtype(column.dtype)


def read_numbers(column: pd.Series, words: dict[str, float] | None = None) -> tuple[Floats, list]:
    """Return the column as floats, and the distinct values that are neither numbers nor missing."""
    if is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan), []
    codes, values = pd.factorize(column)
    text = pd.Series(np.asarray(values, object), dtype=object).map(str).astype(object)
    text = text.str.strip().str.lower()
    known = words or {"true": 1.0, "false": 0.0}
    numbers = np.array([known.get(word, _number(word)) for word in text], float)
    odd = np.isnan(numbers) & ~text.str.fullmatch(MISSING).to_numpy(bool)
    return np.append(numbers, np.nan)[codes], list(values[odd])


def _number(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def as_numbers(column: pd.Series, name: str, note: Callable[[str], None]) -> Floats:
    """Read a numeric variable, also from text in which Stata's ``.`` marks missing values."""
    numbers, odd = read_numbers(column)
    if odd:
        raise SynthdidError(
            f"{name!r} must be numeric, but holds {listing(repr(str(v)) for v in odd)}. "
            "Recode these values, as NaN if they are missing."
        )
    if is_text(column):
        note(f"{name!r} is stored as text and was read as numbers, with '.' as missing.")
    return numbers


def as_treatment(column: pd.Series, name: str) -> Floats:
    """Read a treatment as 0, 1 and NaN."""
    numbers, odd = read_numbers(column, FLAGS)
    odd = [repr(str(value)) for value in odd]
    odd += list(np.unique(numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)]))
    if odd:
        raise SynthdidError(
            f"The treatment {name!r} must be 0/1, true/false or yes/no, but holds {listing(odd)}. "
            f"It is the first term after '~'. If it holds the period of adoption, write "
            f"adopted({name})."
        )
    return numbers


def as_labels(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Return codes (-1 for missing) and the sorted distinct labels."""
    codes, values = pd.factorize(column)
    labels = pd.Index(np.asarray(values) if isinstance(values, pd.CategoricalIndex) else values)
    try:
        order = labels.argsort()
    except TypeError:  # numbers mixed with text
        order = labels.map(str).argsort()
    return reorder(codes, labels.rename(name), order)


def reorder(codes: Ints, labels: pd.Index, order: Ints) -> tuple[Ints, pd.Index]:
    """Keep the labels in `order`, and renumber the codes to match; the others become -1."""
    rank = np.full(len(labels) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]
