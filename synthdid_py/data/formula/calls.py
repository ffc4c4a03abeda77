"""Find the function that an expression calls, and hand it its arguments in a form that suits it."""

import ast
import builtins
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from types import ModuleType
from typing import Any, Protocol

import numpy as np
import pandas as pd

from synthdid_py.data.adoption import adopted
from synthdid_py.data.columns import read_numbers
from synthdid_py.data.formula import functions, missing, operators
from synthdid_py.data.formula.expressions import call, dotted_name, label
from synthdid_py.data.formula.functions import Categories
from synthdid_py.data.formula.operators import is_numeric, is_words
from synthdid_py.data.formula.scope import MODULES, is_user_function
from synthdid_py.data.formula.table import Table
from synthdid_py.errors import SynthdidError, nearest
from synthdid_py.notes import warning

_MAY_OVERFLOW = (np.add, np.subtract, np.multiply, np.power, np.square, np.reciprocal)
_BASES = ("poly", "bs", "cr", "cs", "cc")  # formulaic's; they leave missing rows missing
# Functions and methods of Python, NumPy and pandas that would misread numbers held as text.
_NUMERIC_NAMES = {"abs", "round", "center", "scale", "standardize", "rank", "clip", "cumsum"}
_NUMERIC_NAMES |= {"std", "qcut", "between", *functions.NUMERIC}


class _Evaluator(Protocol):
    """What a call needs of `evaluate.Evaluator`, which computes its arguments."""

    @property
    def table(self) -> Table: ...
    @property
    def scope(self) -> dict[str, Any]: ...
    @property
    def labels(self) -> bool: ...
    @property
    def missing_is_false(self) -> bool: ...
    def value(self, node: ast.expr) -> Any: ...
    def numbers(self, node: ast.expr, *, trend: bool = False) -> Any: ...
    def knows(self, node: ast.Attribute) -> bool: ...
    def for_labels(self) -> "_Evaluator": ...


@dataclass(frozen=True)
class Call:
    """One call within an expression."""

    node: ast.Call
    evaluator: _Evaluator

    def value(self) -> Any:
        """Look the function up among the user's, then ours, then formulaic's and Python's."""
        node, evaluator = self.node, self.evaluator
        name = dotted_name(node.func) or ""
        if name == "adopted":
            return self._apply(adopted, evaluator.value)
        if is_user_function(evaluator.scope.get(name)):
            return self._of_anything(evaluator.scope[name], name)
        if rewritten := _rewritten(name, node):
            return evaluator.value(rewritten)
        if name in functions.REFUSED:
            raise SynthdidError(f"{name}() {functions.REFUSED[name]}.")
        if name in functions.CONDITIONAL:
            return self._apply(functions.CONDITIONAL[name], self._branch)
        if name in functions.CATEGORICAL:
            return self._apply(functions.CATEGORICAL[name], self._level)
        if name == "as.numeric" and isinstance(marked := evaluator.value(node.args[0]), Categories):
            codes = pd.Index(marked.all_levels()).get_indexer(marked.values)
            return operators.blanked(pd.Series(codes + 1), codes < 0)  # R numbers the levels
        if name in functions.NUMERIC or name in _BASES:
            return self._of_floats(functions.NUMERIC.get(name) or _standard_function(name), name)
        if isinstance(node.func, ast.Name):
            return self._of_library(_standard_function(name), name)
        if isinstance(node.func, ast.Attribute):
            return self._dotted(node.func)
        return self._of_anything(evaluator.value(node.func), name)

    def _dotted(self, attribute: ast.Attribute) -> Any:
        """Call a module's function, as in ``np.log(x)``, or a method, as in ``x.str.upper()``."""
        evaluator = self.evaluator
        owner, path = attribute.value, [attribute.attr]
        while isinstance(owner, ast.Attribute) and dotted_name(owner) not in evaluator.table.names:
            path.insert(0, owner.attr)
            owner = owner.value
        if dotted_name(owner) and not evaluator.knows(attribute):
            raise _unknown(label(attribute))
        module = (MODULES | evaluator.scope).get(label(owner))
        receiver = module if isinstance(module, ModuleType) else evaluator.value(owner)
        if isinstance(receiver, pd.Series):
            return self._method(owner, path)
        function = operator.attrgetter(".".join(path))(receiver)
        if function is np.where:
            return self._apply(operators.choose, self._branch)
        if function is np.select:
            return self._apply(functions.select, self._branch)
        return self._of_library(function, path[-1])

    def _method(self, owner: ast.expr, path: list[str]) -> Any:
        """Call a column's method as a function whose first argument is the column."""
        node, evaluator = self.node, self.evaluator
        if dotted_name(owner) and path[0] in ("shift", "diff", "pct_change"):
            finding = f"{label(node.func)}() runs across units, in the order of the rows."
            sentence = "a lag in the formula runs across units."
            evaluator.table.note(warning("lag_across_units", finding, sentence=sentence))
        if path in (["where"], ["mask"]) and not node.keywords:
            condition, other, *_ = (*node.args, ast.Constant(np.nan))
            sides = (owner, other) if path == ["where"] else (other, owner)
            choice = Call(call("ifelse", condition, *sides), evaluator)
            return choice._apply(operators.choose, self._branch)

        def method(column: pd.Series, *arguments: Any, **keywords: Any) -> Any:
            return operator.attrgetter(".".join(path))(column)(*arguments, **keywords)

        whole = Call(ast.Call(node.func, [owner, *node.args], node.keywords), evaluator)
        if path[0] == "str":
            return whole._run(method, path[-1], list(map(evaluator.value, whole.node.args)))
        return whole._of_library(method, path[-1])

    # Functions that deal with missing values themselves

    def _apply(self, function: Callable, read: Callable[[ast.expr], Any]) -> Any:
        keywords = {str(keyword.arg): read(keyword.value) for keyword in self.node.keywords}
        return function(*map(read, self.node.args), **keywords)

    def _branch(self, node: ast.expr) -> Any:
        """Read an argument of ``I()`` or ``ifelse()``. A column of digits is numbers there."""
        value = self.evaluator.value(node)
        if self.evaluator.labels or dotted_name(node) is None:
            return value
        computes = dotted_name(self.node.func) != "I"
        return self.evaluator.table.numbers_if_any(value, label(node), categories=computes)

    def _level(self, node: ast.expr) -> Any:
        """Read an argument of ``C()`` or its like. A column of digits is labels there."""
        value = self.evaluator.for_labels().value(node)
        return self.evaluator.table.numbers_if_evident(value, label(node), fractions=False)

    # Functions that may not

    def _of_floats(self, function: Callable, name: str) -> Any:
        numbers = [self.evaluator.numbers(node, trend=name in _BASES) for node in self.node.args]
        floats = [operators.as_floats(v) if isinstance(v, pd.Series) else v for v in numbers]
        return self._run(function, name, floats)

    def _of_library(self, function: Callable, name: str) -> Any:
        if name not in _NUMERIC_NAMES and not isinstance(function, np.ufunc):
            return self._of_anything(function, name)
        evaluator = self.evaluator
        arguments = [
            evaluator.table.numbers_if_any(evaluator.value(node), label(node), categories=True)
            for node in self.node.args
        ]
        if function in _MAY_OVERFLOW and all(map(is_numeric, arguments)):
            return operators.arithmetic(function, *arguments)  # type: ignore[arg-type]
        return self._run(function, name, list(map(self._widened, arguments)))

    def _of_anything(self, function: Callable, name: str) -> Any:
        """Call a function to which digits may be codes or numbers.

        They are codes, unless the function fails on text or only repeats it, as ``2 * x`` does.
        """
        table, run = self.evaluator.table, partial(self._run, function, name)
        names = [label(node) for node in self.node.args]
        arguments = [
            self._widened(table.numbers_if_evident(self.evaluator.value(node), own, fractions=True))
            for node, own in zip(self.node.args, names, strict=True)
        ]
        has_text = any(isinstance(value, pd.Series) and is_words(value) for value in arguments)
        if self.evaluator.labels or not has_text:
            return run(arguments)
        try:
            with_text = run(arguments)
        except missing.MISTAKES:
            return run(list(map(table.numbers_if_any, arguments, names)))
        if _is_digits(with_text) and _works_on_numbers(run, arguments):
            return run(list(map(table.numbers_if_any, arguments, names)))
        return with_text

    def _widened(self, value: Any) -> Any:
        """Turn whole numbers into floats where their square would overflow."""
        is_whole = isinstance(value, pd.Series) and value.dtype.kind in "iu"
        if is_whole and not self.evaluator.labels:
            floats = operators.as_floats(value)
            return floats if floats.abs().max() >= 2**31 else value
        return value

    def _run(self, function: Callable, name: str, arguments: list) -> Any:
        """Call the function, keeping the missing rows from it unless it has a plan for them."""
        keywords = {
            str(keyword.arg).replace(".", "_"): self.evaluator.value(keyword.value)
            for keyword in self.node.keywords
        }
        if keywords.pop("na_rm", False) and name in ("pmin", "pmax"):  # summaries always skip them
            return reduce(np.fmin if name == "pmin" else np.fmax, arguments)
        planned = missing.handles_missing(name, function, arguments, keywords)
        if planned or name in _BASES or self.evaluator.missing_is_false:
            return missing.call_plainly(function, arguments, keywords)
        return missing.call_on_known_rows(
            function, arguments, keywords, self.evaluator.table.n_rows
        )


def _is_digits(value: Any) -> bool:
    """Say whether a result is text of nothing but digits and signs, such as '-1-1'."""
    if not (isinstance(value, pd.Series) and is_words(value)):
        return False
    return bool(value.dropna().astype(str).str.fullmatch(r"[-+\d.,eE ]*").all())


def _works_on_numbers(run: Callable[[list], Any], arguments: list) -> bool:
    """Say whether a call gives numbers when its text is read as numbers."""
    numbers = [
        pd.Series(read_numbers(value)[0]) if isinstance(value, pd.Series) else value
        for value in arguments
    ]
    try:
        result = run(numbers)
    except missing.MISTAKES:
        return False
    return isinstance(result, pd.Series) and is_numeric(result) and result.count() > 0


def _standard_function(name: str) -> Callable:
    """Return one of formulaic's functions, or of Python's."""
    from formulaic.transforms import TRANSFORMS

    function = TRANSFORMS.get(name) or getattr(builtins, name, None)
    if function is None:
        raise _unknown(name)
    return function


def _unknown(name: str) -> NameError:
    known = [*functions.NUMERIC, *functions.CONDITIONAL, "factor", "scale", "adopted"]
    return NameError(f"there is no function {name!r}. {nearest(name, known)}")


def _rewritten(name: str, node: ast.Call) -> ast.expr | None:
    """Write the functions that are shorthands as what they stand for."""
    match name, node.args:
        case "Q", [ast.Constant(value=str(column))]:
            return ast.Name(f"`{column}`", ast.Load())
        case "inlist", [values, *choices]:
            return ast.Compare(values, [ast.In()], [call("c", *choices)])
        case (("inrange" | "between"), [values, low, high]):
            above = ast.Compare(values, [ast.GtE()], [low])
            below = ast.Compare(values, [ast.LtE()], [high])
            return ast.BoolOp(ast.And(), [above, below])
        case "mod", [left, right]:
            return ast.BinOp(left, ast.Mod(), right)
        case "pow", [left, right]:
            return ast.BinOp(left, ast.Pow(), right)
    return None
