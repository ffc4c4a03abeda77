"""Make the two sides of a comparison comparable, whichever way each is stored."""

from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.columns import read_numbers
from synthdid_py.data.formula.operators import is_numeric, is_words
from synthdid_py.data.formula.table import Table
from synthdid_py.data.periods import instants, is_blank
from synthdid_py.errors import SynthdidError


def on_one_scale(
    table: Table, left: Any, right: Any, names: tuple[str, str], ordering: bool
) -> tuple[Any, Any]:
    """Return both sides as numbers, as dates or as text. `ordering` is true for < and >."""
    if any(_is_ranked(a) and is_words(b) for a, b in ((left, right), (right, left))):
        return left, right
    left, right = _without_categories(left), _without_categories(right)
    if is_numeric(left) and is_words(right):
        return left, _as_numbers(table, right, names[1], names[0])
    if is_words(left) and is_numeric(right):
        return _as_numbers(table, left, names[0], names[1]), right
    if is_words(left) and is_words(right) and ordering:
        try:
            return _on_the_calendar(left, right, names[0])
        except SynthdidError:
            if any(map(table.is_time, names)):
                raise
    is_date = isinstance(left, pd.Series) and left.dtype.kind == "M"
    if is_date and isinstance(right, pd.Series) and is_words(right):
        return left, pd.to_datetime(right)
    return left, right


def _is_ranked(value: Any) -> bool:
    """Say whether a column is text in an order that the user has given."""
    ordered = isinstance(value, pd.Series) and getattr(value.dtype, "ordered", False)
    return bool(ordered) and not is_numeric(pd.Series(value.cat.categories))


def _without_categories(value: Any) -> Any:
    if isinstance(value, pd.Series) and isinstance(value.dtype, pd.CategoricalDtype):
        return value.astype(object).infer_objects()
    return value


def _as_numbers(table: Table, value: Any, name: str, other: str) -> Any:
    numbers, odd = read_numbers(pd.Series(value))
    if odd and not np.isfinite(numbers).any():
        raise SynthdidError(
            f"{name} is text, such as {str(odd[0])!r}, and {other} is not, so they cannot be "
            "compared. Write both in the same way."
        )
    if isinstance(value, str):
        return numbers[0]
    return table.numbers(value, name) if odd or name in table.names else pd.Series(numbers)


def _on_the_calendar(left: Any, right: Any, name: str) -> tuple[Any, Any]:
    """Order numbers and periods by their value: '9' is before '10', and '2008m9' than '2008m11'."""
    both = pd.concat([pd.Series(left, dtype=object), pd.Series(right, dtype=object)])
    labels = pd.Index([label for label in both.dropna().unique() if not is_blank(label)])
    places = dict(zip(labels, instants(labels, name), strict=True))

    def place(side: Any) -> Any:
        return places.get(side, np.nan) if isinstance(side, str) else side.map(places).astype(float)

    return place(left), place(right)
