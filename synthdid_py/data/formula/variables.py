"""Compute a formula's variables, each in the form that its place in the formula needs."""

import ast
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.adoption import Adoption
from synthdid_py.data.columns import as_treatment
from synthdid_py.data.formula.atoms import Variable, is_transform, read_transform
from synthdid_py.data.formula.evaluate import Evaluator
from synthdid_py.data.formula.expressions import dotted_name
from synthdid_py.data.formula.functions import Categories, unmarked
from synthdid_py.data.formula.missing import MISTAKES
from synthdid_py.data.formula.operators import as_floats, is_numeric, is_words
from synthdid_py.data.formula.scope import user_names
from synthdid_py.data.formula.table import Table, is_formulaic
from synthdid_py.errors import SynthdidError, count
from synthdid_py.notes import info


class Variables:
    """The values of variables on one table, with the caller's own names in scope."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._scope = user_names()

    def series(self, variable: Variable, *, labels: bool = False) -> pd.Series:
        """Return one value for each row. `labels` says that they name units, periods or groups."""
        return self._one_column(variable, self._evaluate(variable, labels=labels))

    def further(self, text: str) -> pd.Series:
        """Return a column that an option names, or a transform such as ``log(income)``."""
        if is_transform(text, self.table.names):
            return self.series(read_transform(text))
        return self.table.column(text)

    def treatment(self, variable: Variable, unit: Ints) -> Floats | Adoption:
        """Return the treatment as 0, 1 and NaN, or the periods of adoption."""
        values = self._evaluate(variable)
        if isinstance(values, Adoption):
            return values
        treated = as_treatment(self._one_column(variable, values), variable.name)
        if variable.tree is None or not np.isnan(treated).any():
            return treated
        return np.where(self._without_a_date(variable, treated, unit), 0.0, treated)

    def regressor(self, variable: Variable) -> Any:
        """Return a covariate: floats, `Categories`, or several columns, as from ``poly()``."""
        table = self.table
        if table.trend and table.is_time(variable.name):
            return table.trend.series(table.note)
        if variable.tree is None:
            read = table.numbers if variable.continuous else table.numbers_if_any
            values = read(table.operand(variable.name), variable.name)
        else:
            values = self._evaluate(variable)
        if isinstance(values, list):
            values = table.aligned(np.asarray(values))
        if isinstance(variable.tree, ast.Constant):
            values = pd.Series(np.full(table.n_rows, values))
        if isinstance(values, Categories):
            self._one_column(variable, values)
            return values
        if isinstance(values, pd.DataFrame) and len(values) == table.n_rows:
            return {name: table.aligned(column) for name, column in values.items()}
        if is_formulaic(values) or isinstance(values, dict):
            return values
        if np.ndim(values) == 2 and len(values) == table.n_rows:
            return values
        values = self._one_column(variable, values)
        if is_words(values):
            return Categories(values)
        return as_floats(values if is_numeric(values) else table.numbers(values, variable.name))

    def slope(self, variable: Variable) -> Floats:
        """Return a variable on which a fixed effect has slopes."""
        values = self.regressor(variable)
        if not isinstance(values, pd.Series):
            raise SynthdidError(
                f"A slope needs one column of numbers, and {variable.name!r} is not. Interact "
                "categories as a^b, and list several slopes as id[t, I(t^2)]."
            )
        return values.to_numpy()

    def is_function_of_time(self, variable: Variable) -> bool:
        """Say whether the time is the only column in a variable."""
        columns = self._columns(ast.walk(variable.node))
        return len(columns) == 1 and self.table.is_time(columns.pop())

    def _columns(self, nodes: Iterable[ast.AST]) -> set[str | None]:
        return {dotted_name(node) for node in nodes} & set(self.table.names)

    def _evaluate(self, variable: Variable, **options: bool) -> Any:
        if variable.tree is None:
            return self.table.column(variable.name)
        with reporting(variable.name):
            return Evaluator(self.table, self._scope, **options).value(variable.tree)

    def _one_column(self, variable: Variable, values: Any) -> pd.Series:
        if isinstance(values, Adoption):
            raise SynthdidError("adopted() builds the treatment: put it first after '~'.")
        values = unmarked(values)
        if np.shape(values) != (self.table.n_rows,):
            raise SynthdidError(f"{variable.name!r} must give one value for each row of data.")
        return values if isinstance(values, pd.Series) else pd.Series(values)

    def _without_a_date(self, variable: Variable, treated: Floats, unit: Ints) -> Bools:
        """Mark the units that ``I(year >= first)`` leaves out because they never adopt.

        Their `first` is missing in every row. That is taken to mean never if it holds periods or
        is compared with the time, or if all other units are treated, as with ``I(event >= 0)``.
        """

        def in_every_row(rows: Bools) -> Bools:
            return (np.bincount(unit + 1, ~rows) == 0)[unit + 1]

        lenient = self._one_column(variable, self._evaluate(variable, missing_is_false=True))
        off = as_treatment(lenient, variable.name) == 0
        undated = in_every_row(np.isnan(treated) & off)
        others_never_adopt = (in_every_row(treated != 1) & (treated == 0)).any()
        if not undated.any() or (others_never_adopt and not self._dates_adoption(variable)):
            return np.zeros(len(unit), bool)
        self.table.note(
            info(
                "missing_as_never_treated",
                f"{variable.name} compares with a missing value in every row of "
                f"{count(len(np.unique(unit[undated])), 'unit')}, which count as never treated.",
            )
        )
        return undated

    def _dates_adoption(self, variable: Variable) -> bool:
        """Say whether the time meets a column of later periods, or is compared with any."""
        trend, columns = self.table.trend, self._columns(ast.walk(variable.node))
        if trend is None or trend.name not in columns:
            return False
        for name in columns - {trend.name}:
            column = self.table.column(str(name))
            if column.hasnans and column.dropna().isin(trend.periods[1:]).all():
                return True
        for node in ast.walk(variable.node):
            if isinstance(node, ast.Compare):
                parts = list(ast.walk(node))
            elif isinstance(node, ast.Call):  # as in year.ge(first)
                parts = [getattr(node.func, "value", node.func), *node.args]
            else:
                continue
            names = self._columns(parts)
            if len(names) > 1 and any(map(self.table.is_time, names)):
                return True
        return False


@contextmanager
def reporting(expression: str) -> Iterator[None]:
    """Show the user's own text when it fails. Infinite results are reported later, by row."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except SynthdidError:
        raise
    except (FormulaicError, *MISTAKES) as error:
        reason = str(error).rstrip(".")
        end = "" if reason.endswith("?") else "."
        raise SynthdidError(f"{expression!r} cannot be evaluated: {reason}{end}") from error
