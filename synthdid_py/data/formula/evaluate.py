"""Compute an expression on the user's columns, with the meaning that it has in R and Stata."""

import ast
import builtins
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.columns import read_numbers
from synthdid_py.data.formula import functions, operators
from synthdid_py.data.formula.calls import Call
from synthdid_py.data.formula.comparisons import on_one_scale
from synthdid_py.data.formula.expressions import dotted_name, label
from synthdid_py.data.formula.functions import Categories, unmarked
from synthdid_py.data.formula.missing import TESTS_FOR_MISSING
from synthdid_py.data.formula.operators import is_logical, is_numeric, is_words
from synthdid_py.data.formula.scope import MODULES
from synthdid_py.data.formula.table import Table
from synthdid_py.errors import SynthdidError

_ARITHMETIC: dict[type, tuple[np.ufunc, Callable]] = {
    ast.Add: (np.add, operator.add),
    ast.Sub: (np.subtract, operator.sub),
    ast.Mult: (np.multiply, operator.mul),
    ast.Div: (np.divide, operator.truediv),
    ast.FloorDiv: (np.floor_divide, operator.floordiv),
    ast.Mod: (np.mod, operator.mod),
    ast.Pow: (np.power, operator.pow),
}
_EQUALITIES = {ast.Eq: operator.eq, ast.NotEq: operator.ne}
_ORDERINGS = {ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge}


@dataclass(frozen=True)
class Evaluator:
    """Walks an expression's tree.

    Attributes
    ----------
    scope
        The user's own variables and functions.
    labels
        Whether the result names units or groups. Then ``a + b`` joins text, even of digits.
    missing_is_false
        Whether a comparison with a missing value is false, as it is in Python.
    """

    table: Table
    scope: dict[str, Any]
    labels: bool = False
    missing_is_false: bool = False

    def value(self, node: ast.expr) -> Any:
        """Return a node's value. One that has an entry for each row is a Series."""
        return self.table.aligned(self._value(node))

    def for_labels(self) -> "Evaluator":
        """Return the evaluator for a part of the expression that names units or groups."""
        return replace(self, labels=True)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.Name() | ast.Attribute():
                return self._named(node)
            case ast.List(elts=items) if not any(isinstance(i, ast.Starred) for i in items):
                return [self.value(item) for item in items]
            case ast.UnaryOp(op=ast.Not() | ast.Invert()):
                return operators.negate(self.value(node.operand))
            case ast.UnaryOp():
                sign = np.negative if isinstance(node.op, ast.USub) else np.positive
                operand = self.numbers(node.operand)
                if is_numeric(operand):
                    return operators.arithmetic(sign, operand)
                return sign(operand).tolist()  # as in -c(1, 2)
            case ast.BoolOp():
                return self._logic(isinstance(node.op, ast.And), node.values)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()):
                return self._logic(isinstance(node.op, ast.BitAnd), [node.left, node.right])
            case ast.BinOp() if type(node.op) in _ARITHMETIC:
                return self._arithmetic(node)
            case ast.Compare(ops=[ast.Is() | ast.IsNot()]):
                return self._by_python(node)
            case ast.Compare(ops=[comparison], comparators=[right]):
                return self._compare(node.left, comparison, right)
            case ast.Call() if not _unpacks(node):
                return Call(node, self).value()
            case ast.Subscript() if dotted_name(node.value) in self.table.names:
                self._refuse_slope(node)
        return self._by_python(node)

    # Names

    def _named(self, node: ast.Name | ast.Attribute) -> Any:
        """Look a name up: among the columns, the user's variables, and then our own."""
        from formulaic.transforms import TRANSFORMS

        name = dotted_name(node)
        if name and name in self.table.names:
            return self.table.operand(name)
        if isinstance(node, ast.Attribute):
            if name and not self.knows(node):
                return self.table.column(name)  # which says that there is none
            return getattr(self.value(node.value), node.attr)
        stray = callable(TRANSFORMS.get(node.id)) and not callable(self.scope.get(node.id))
        for names in ({} if stray else self.scope, TRANSFORMS, functions.CONSTANTS, MODULES):
            if node.id in names:
                return names[node.id]
        if hasattr(builtins, node.id):
            return getattr(builtins, node.id)
        return self.table.column(node.id.strip("`"))

    def knows(self, node: ast.Attribute) -> bool:
        """Say whether the start of a dotted name means something."""
        starts = [name for name in map(dotted_name, ast.walk(node)) if name]
        first = starts[-1]
        known = first in self.scope or first in (*MODULES, "contr") or hasattr(builtins, first)
        return known or any(name in self.table.names for name in starts)

    def _by_python(self, node: ast.expr) -> Any:
        """Leave a lambda, a comprehension or an index to Python."""
        parts = list(ast.walk(node))
        local = {part.arg for part in parts if isinstance(part, ast.arg)}
        local |= {p.id for p in parts if isinstance(p, ast.Name) and isinstance(p.ctx, ast.Store)}
        names = {
            part.id: self._named(part)
            for part in parts
            if isinstance(part, ast.Name) and part.id not in local
        }
        tree = ast.fix_missing_locations(ast.Expression(node))
        return eval(compile(tree, "<formula>", "eval"), names)

    def _refuse_slope(self, node: ast.Subscript) -> None:
        groups, slope = dotted_name(node.value), dotted_name(node.slice)
        if slope in self.table.names or isinstance(node.slice, ast.List | ast.Tuple):
            raise SynthdidError(
                f"{ast.unparse(node)} gives each {groups} a slope only after '|', and in twfe. "
                f"Before the bar, write C({groups}):{slope or 'x'}."
            )

    # Operators

    def numbers(self, node: ast.expr, *, trend: bool = False) -> Any:
        """Return a node's value as numbers. With `trend`, time codes such as 201011 are steps."""
        name = dotted_name(node)
        if trend and self.table.trend and self.table.is_time(name):
            return self.table.trend.series(self.table.note)
        return self._as_numbers(self.value(node), node)

    def _as_numbers(self, value: Any, node: ast.expr) -> Any:
        if isinstance(value, Categories):
            raise TypeError("categories are not numbers; interact them as C(a):x")
        return self.table.numbers(value, label(node)) if isinstance(value, pd.Series) else value

    def _arithmetic(self, node: ast.BinOp) -> Any:
        on_numbers, on_others = _ARITHMETIC[type(node.op)]
        if on_numbers is np.power:
            left, right = self.numbers(node.left, trend=True), self.numbers(node.right)
            if is_logical(left) and is_logical(right):  # only ever meant as 'one but not both'
                return left ^ right
        else:
            left, right = self.value(node.left), self.value(node.right)
        if isinstance(left, list) or isinstance(right, list):  # as in c(1, 2) * 2
            return on_numbers(left, right).tolist()
        if on_numbers is np.add and self._joins_text(left, right):
            return left + right
        dated = [_is_dated(side) for side in (left, right)]
        times = [self.table.is_time(dotted_name(side)) for side in (node.left, node.right)]
        if all(dated) or (any(dated) and not (any(times) and on_numbers is np.multiply)):
            return on_others(left, right)
        left, right = self._as_numbers(left, node.left), self._as_numbers(right, node.right)
        if is_numeric(left) and is_numeric(right):
            return operators.arithmetic(on_numbers, left, right)
        return on_others(left, right)

    def _joins_text(self, left: Any, right: Any) -> bool:
        """Say whether ``left + right`` joins text, and is not a sum of numbers held as text."""
        if not (is_words(left) and is_words(right)):
            return False
        if self.labels or isinstance(left, str) or isinstance(right, str):
            return True
        return not all(np.isfinite(read_numbers(side)[0]).any() for side in (left, right))

    def _compare(self, left_node: ast.expr, comparison: ast.cmpop, right_node: ast.expr) -> Any:
        left, right = (unmarked(self.value(side)) for side in (left_node, right_node))
        names = label(left_node), label(right_node)
        if isinstance(comparison, ast.In | ast.NotIn):
            choices = pd.Series(list(right) if pd.api.types.is_list_like(right) else [right])
            answer = operators.among(*on_one_scale(self.table, left, choices, names, False))
            answer = ~answer if isinstance(comparison, ast.NotIn) else answer
        else:
            ordering = type(comparison) in _ORDERINGS
            function = (_ORDERINGS | _EQUALITIES)[type(comparison)]
            sides = on_one_scale(self.table, left, right, names, ordering)
            answer = operators.compare(function, *sides)
        if self.missing_is_false and isinstance(answer, pd.Series):
            return answer.fillna(False).astype(bool)
        return answer

    def _logic(self, both: bool, nodes: list[ast.expr]) -> Any:
        """Compute 'and' or 'or'. A missing side makes it missing, unless that is tested for."""
        sides = [operators.truth(self.value(node)) for node in nodes]
        answer = reduce(operator.and_ if both else operator.or_, sides)
        if not isinstance(answer, pd.Series) or any(map(_tests_for_missing, nodes)):
            return answer
        return operators.blanked(answer, operators.missing_rows(*sides))


def _is_dated(value: Any) -> bool:
    """Say whether a value is a date, a period or a length of time, which pandas computes with."""
    if isinstance(value, pd.Series):
        return value.dtype.kind in "mM" or isinstance(value.dtype, pd.PeriodDtype)
    return hasattr(value, "year") or hasattr(value, "days")


def _unpacks(node: ast.Call) -> bool:
    starred = any(isinstance(argument, ast.Starred) for argument in node.args)
    return starred or any(keyword.arg is None for keyword in node.keywords)


def _tests_for_missing(node: ast.expr) -> bool:
    names = {dotted_name(part) for part in ast.walk(node)}
    names |= {part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)}
    return bool(names & TESTS_FOR_MISSING)
