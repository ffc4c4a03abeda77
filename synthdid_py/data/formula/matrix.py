"""Turn terms into columns of numbers. formulaic chooses the dummies and multiplies them."""

import ast
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.formula.atoms import Term, Variable, term_name
from synthdid_py.data.formula.functions import Categories
from synthdid_py.data.formula.variables import reporting
from synthdid_py.errors import SynthdidError, show

MOST_COLUMNS = 5_000
MOST_CELLS = 200_000_000  # rows times columns; each copy takes 1.6 GB
FEW_COLUMNS = 100  # so many are built for any number of rows
MOST_CROSSED = 10  # categories in one term; formulaic looks at every subset of them


class Origin(NamedTuple):
    """The term that a column comes from, and the names of its variables by kind."""

    term: str
    numbers: frozenset[str]
    categories: frozenset[str]

    def is_margin_of(self, other: "Origin") -> bool:
        """Say whether our columns are sums of the full dummies of `other`, as t is of C(a):t."""
        return self.numbers == other.numbers and self.categories <= other.categories


class Matrix(NamedTuple):
    """Columns with their names and origins. A term's columns are NaN where it is missing."""

    values: Floats
    names: list[str]
    origins: list[Origin]


def model_matrix(terms: Sequence[Term], values: Mapping[Variable, Any], n_rows: int) -> Matrix:
    """Build the columns of `terms` from their variables' `values`, beside an implied intercept."""
    if not terms:
        return Matrix(np.empty((n_rows, 0)), [], [])
    _check_size(terms, values, n_rows)
    origins = [_origin(term, values) for term in terms]
    gaps = {variable: _missing(own) for variable, own in values.items()}
    lost = [np.any([gaps[variable] for variable in term], axis=0) for term in terms]
    incomplete = np.any(lost, axis=0)
    if incomplete.all():  # no row is left to tell the levels; the panel builder names the term
        return Matrix(np.where(lost, np.nan, 0.0).T, [o.term for o in origins], origins)

    with reporting(" + ".join(map(term_name, terms))):
        frame, widths = _by_formulaic(terms, values, incomplete)
    owner = np.repeat(np.arange(len(terms)), widths)
    matrix = np.zeros((n_rows, len(owner)))
    for j, term in enumerate(owner):
        matrix[~incomplete, j] = frame.iloc[:, j + 1]
        matrix[lost[term], j] = np.nan
    names, columns = list(frame.columns[1:]), [origins[term] for term in owner]
    for term in np.flatnonzero(np.equal(widths, 0)):
        if lost[term].any():  # it has one level and so no dummy, yet its missing rows must go
            matrix = np.column_stack([matrix, np.where(lost[term], np.nan, 0.0)])
            names.append(origins[term].term)
            columns.append(origins[term])
    return Matrix(matrix, names, columns)


def _by_formulaic(
    terms: Sequence[Term], values: Mapping[Variable, Any], incomplete: Bools
) -> tuple[pd.DataFrame, list[int]]:
    """Return the intercept and the terms' columns in the complete rows, and their numbers."""
    import formulaic
    from formulaic.parser import types

    def factor(variable: Variable) -> types.Factor:
        is_number = isinstance(variable.tree, ast.Constant)  # as in 2:x
        return types.Factor(variable.name, eval_method="literal" if is_number else "lookup")

    theirs = [types.Term(map(factor, term)) for term in terms]
    formula = formulaic.Formula([*formulaic.Formula("1"), *theirs], _ordering="none")
    frame = formula.get_model_matrix(
        pd.DataFrame(index=pd.RangeIndex(len(incomplete))),
        context={variable.name: _coded(own) for variable, own in values.items()},
        drop_rows=set(np.flatnonzero(incomplete).tolist()),
    )
    columns = frame.model_spec.term_indices
    return frame, [len(columns[term]) for term in theirs]


def _coded(values: Any) -> Any:
    """Describe categories to formulaic."""
    from formulaic import FactorValues
    from formulaic.transforms import C

    if not isinstance(values, Categories):
        return values
    if values.label is None:
        return C(values.values, levels=values.levels, **(values.coding or {}))
    dummies = {
        f"{values.label}::{show(level)}": (values.values == level).to_numpy(float, na_value=0.0)
        for level in values.all_levels()
    }
    return FactorValues(dummies, kind="numerical", format="{field}")


def _table(values: Any) -> pd.DataFrame:
    """Return a variable's one or several columns."""
    if isinstance(values, Categories):
        return values.values.to_frame()
    return pd.DataFrame(dict(values) if isinstance(values, dict) else np.asarray(values))


def _missing(values: Any) -> Bools:
    return _table(values).isna().any(axis=1).to_numpy()


def _origin(term: Term, values: Mapping[Variable, Any]) -> Origin:
    categories = {v.name for v in term if isinstance(values[v], Categories)}
    numbers = {variable.name for variable in term} - categories
    return Origin(term_name(term), frozenset(numbers), frozenset(categories))


def _check_size(terms: Sequence[Term], values: Mapping[Variable, Any], n_rows: int) -> None:
    """Refuse more dummies than memory holds, before any is made."""
    levels = {
        variable: len(own.all_levels()) if isinstance(own, Categories) else _table(own).shape[1]
        for variable, own in values.items()
    }
    # A term adds the dummies that the earlier ones lack, as C(a):C(b) does after C(a) and C(b).
    widths, earlier = [], {frozenset[Variable]()}
    for term in terms:
        width = 1
        for variable in term:
            has_base = isinstance(values[variable], Categories)
            has_base = has_base and frozenset(term) - {variable} in earlier
            width *= max(levels[variable] - has_base, 1)
        widths.append(width)
        earlier.add(frozenset(term))
    total = sum(widths)
    crossed = [sum(isinstance(values[v], Categories) for v in term) for term in terms]
    too_wide = total > MOST_COLUMNS or (total > FEW_COLUMNS and total * n_rows > MOST_CELLS)
    if not too_wide and max(crossed) <= MOST_CROSSED:
        return
    worst = terms[widths.index(max(widths)) if too_wide else crossed.index(max(crossed))]
    way_out = "Use fewer terms."
    if any(isinstance(values[variable], Categories) for variable in worst):
        way_out = (
            "Use coarser categories, or leave it out: those that are constant within units are "
            "in the unit effects. twfe absorbs others after the bar, as in "
            "'| id + year + region^year', and trends as in '| id[year] + year'."
        )
    raise SynthdidError(
        f"The covariates would be too many: {total:,} columns of {n_rows:,} rows, "
        f"{widths[terms.index(worst)]:,} of them for {term_name(worst)!r}. {way_out}"
    )
