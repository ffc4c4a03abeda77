"""The functions of R and Stata that a formula may call, and advice on those that it may not."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.columns import distinct
from synthdid_py.data.formula.atoms import LAG_ADVICE
from synthdid_py.data.formula.operators import (
    blanked,
    choose,
    missing_rows,
    truth,
)
from synthdid_py.errors import listing, show


@dataclass(frozen=True)
class Categories:
    """A column that is to become dummies.

    Attributes
    ----------
    levels
        The levels in their order, if that is not the sorted one.
    coding
        Further arguments of formulaic's ``C``, such as the contrasts.
    label
        Set by fixest's ``i()``, whose dummies are exactly the `levels`, named ``label::level``.
    """

    values: pd.Series
    levels: list | None = None
    coding: dict[str, Any] | None = None
    label: str | None = None

    def all_levels(self) -> list:
        """Return the levels in their order."""
        if self.levels is not None:
            return self.levels
        if isinstance(self.values.dtype, pd.CategoricalDtype):
            return list(self.values.cat.categories)
        return list(distinct(self.values, "")[1])


def unmarked(value: Any) -> Any:
    """Return the column behind `Categories`, and any other value as it is."""
    return value.values if isinstance(value, Categories) else value


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None, **coding: Any) -> Any:
    """Do formulaic's ``C``. As in R, a value that is not among the `levels` is missing."""
    marked = values if isinstance(values, Categories) else Categories(pd.Series(values))
    if levels is not None:
        levels = list(levels)
        marked = Categories(blanked(marked.values, ~marked.values.isin(levels).to_numpy()), levels)
    return replace(marked, coding={"contrasts": contrasts, **coding})


def _factor(values: Any, levels: Any = None) -> Categories:
    return _categories(values, levels=levels)


def _find_levels(wanted: Any, levels: list) -> list:
    """Return the levels that are named, by their value or by its text."""
    by_text = {show(level): level for level in levels}
    found = []
    for value in wanted if pd.api.types.is_list_like(wanted) else [wanted]:
        if show(value) not in by_text:
            raise ValueError(f"there is no level {show(value)}; the levels are {listing(levels)}")
        found.append(by_text[show(value)])
    return found


def _relevel(values: Any, ref: Any) -> Categories:
    marked = _categories(values)
    levels = marked.all_levels()
    base = _find_levels(ref, levels)
    return replace(marked, levels=base + [level for level in levels if level not in base])


def _indicators(values: Any, label: str, ref: Any = None, keep: Any = None) -> Categories:
    marked = _categories(values)
    levels = marked.all_levels()
    left_out = []
    if ref is True:
        left_out = levels[:1]
    elif ref is not None and ref is not False:
        left_out = _find_levels(ref, levels)
    if keep is not None:
        levels = _find_levels(keep, levels)
    return replace(marked, levels=[level for level in levels if level not in left_out], label=label)


def _as_text(values: Any) -> Any:
    values = unmarked(values)
    return values.map(show, na_action="ignore") if isinstance(values, pd.Series) else show(values)


def _paste(*parts: Any, sep: str = " ") -> pd.Series:
    texts = [_as_text(part) for part in parts]
    texts = [text.astype(object) if isinstance(text, pd.Series) else text for text in texts]
    return reduce(lambda left, right: left + sep + right, texts)


def _interaction(*parts: Any) -> Categories:
    """Label each combination of levels. Two never share a label, as 'a_b', 'c' and 'a', 'b_c'."""
    texts = [_as_text(part).astype(object) for part in parts]
    clash = any(text.str.contains("_", regex=False).any() for text in texts)
    return Categories(_paste(*texts, sep=" ^ " if clash else "_"))


def _concatenate(*parts: Any) -> list:
    """Do R's ``c``, for a list of single values."""
    if any(isinstance(part, pd.Series) for part in parts):
        raise ValueError("c() lists values, as in I(x %in% c(1, 2)), and not columns")
    return [value for part in parts for value in (part if isinstance(part, list) else [part])]


def _sequence(start: float, stop: float, by: float | None = None) -> list:
    step = by or (1 if stop >= start else -1)
    return [start + step * k for k in range(int((stop - start) / step + 1e-10) + 1)]


def _logarithm(values: Any, base: float = np.e) -> Any:
    return np.log(values) / np.log(base)


def _extreme(name: str, values: pd.Series, *others: Any) -> Any:
    if others:
        raise ValueError(
            f"R and Stata mean different things by it; write p{name}() for the {name}imum in "
            "each row"
        )
    return values.agg(name)


def _polynomial(values: pd.Series, *others: Any, **options: Any) -> Any:
    from formulaic.transforms import poly

    if any(isinstance(other, pd.Series) for other in others):
        raise ValueError("poly() takes one column; write poly(x, 2) * poly(z, 2)")
    return poly(values, *others, **options)


def _cut(values: pd.Series, breaks: Any, right: bool = True, include_lowest: bool = False) -> Any:
    return pd.cut(values, breaks, right=right, include_lowest=include_lowest)


def _is_missing(*values: Any) -> pd.Series:
    return pd.Series(missing_rows(*values))


def select(condlist: list, choicelist: list, default: Any = 0) -> Any:
    """Do ``np.select`` as nested ``ifelse``, so that a missing condition is not false."""
    answer = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        answer = choose(condition, choice, answer)
    return answer


def _coalesce(*values: Any) -> Any:
    return reduce(lambda first, other: choose(_is_missing(first), other, first), values)


# Functions of numbers. Their columns arrive as floats.
NUMERIC: dict[str, Callable] = {
    "log": _logarithm,
    "ln": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "exp2": np.exp2,
    "exp10": partial(np.power, 10.0),
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "asinh": np.arcsinh,
    "sin": np.sin,
    "cos": np.cos,
    "sign": np.sign,
    "floor": np.floor,
    "ceiling": np.ceil,
    "ceil": np.ceil,
    "trunc": np.trunc,
    "int": np.trunc,
    "as.integer": np.trunc,
    "as.numeric": np.positive,
    "as.double": np.positive,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "min": partial(_extreme, "min"),
    "max": partial(_extreme, "max"),
    "sum": lambda values: values.sum(),
    "mean": lambda values: values.mean(),
    "median": lambda values: values.median(),
    "sd": lambda values: values.std(),
    "var": lambda values: values.var(),
    "quantile": lambda values, probs: values.quantile(probs).tolist(),
    "cut": _cut,
    "poly": _polynomial,
}

# Functions of labels. Digits stay text.
CATEGORICAL: dict[str, Callable] = {
    "C": _categories,
    "factor": _factor,
    "as.factor": _factor,
    "relevel": _relevel,
    "i": _indicators,
    "interaction": _interaction,
    "as.character": _as_text,
    "paste": _paste,
    "paste0": partial(_paste, sep=""),
    "as.Date": pd.to_datetime,
    "c": _concatenate,
    "seq": _sequence,
    ":": _sequence,
}

# Functions that themselves decide what becomes of a missing value.
CONDITIONAL: dict[str, Any] = {
    "I": lambda value: value,
    **dict.fromkeys(("ifelse", "if_else", "fifelse", "cond"), choose),
    **dict.fromkeys(("is.na", "missing", "mi"), _is_missing),
    "coalesce": _coalesce,
    "as.logical": truth,
}

CONSTANTS = {
    **dict.fromkeys(("TRUE", "T"), True),
    **dict.fromkeys(("FALSE", "F"), False),
    "NA": np.nan,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
}

_ACROSS_UNITS = f"would shift rows across units; {LAG_ADVICE}"
REFUSED = {
    **dict.fromkeys(("l", "f", "d", "L", "F", "D", "lag", "lead", "shift", "diff"), _ACROSS_UNITS),
    "offset": "is not available; subtract the offset from the outcome, as in I(y - x)",
    "ns": "is not available; natural splines are cr(x, df=4), and B-splines bs(x, df=4)",
    "bin": "is not available; write cut(x, c(0, 10, 20)), or recode the column",
    "sunab": "is not available; write adopted(cohort) as the treatment, and use csdid",
}
