"""Evaluate a formula's terms on the user's data frame, which is never changed."""

import ast
import builtins
import re
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.adoption import Adoption, adopted
from synthdid_py.data.columns import as_numbers, is_text, read_numbers
from synthdid_py.errors import SynthdidError, caller, nearest

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

_MISTAKES = (NameError, TypeError, ValueError, LookupError, AttributeError, ArithmeticError)
_NUMERIC_CALL = re.compile(
    r"(np\.)?(log(2|10|1p)?|exp(2|10)?|sqrt|abs|arcsinh|center|scale|standardize|poly|bs|cr|cs|cc)"
)


class Variables:
    """The columns of a data frame and the caller's own names, as a formula sees them."""

    def __init__(self, data: pd.DataFrame, note: Callable[[str], None]) -> None:
        from formulaic.transforms import TRANSFORMS

        if not isinstance(data, pd.DataFrame):
            raise SynthdidError(f"data must be a pandas DataFrame, not {type(data).__name__}.")
        if data.empty:
            raise SynthdidError("data has no rows.")
        frame = caller()[0]
        self._data, self._note = data, note
        scope = ChainMap(dict(frame.f_locals), frame.f_globals)
        # A notebook's stray `C = 3` or `log = open(...)` must not hide the transform.
        transforms = TRANSFORMS | {"lag": _lag}
        hidden = {k: v for k, v in transforms.items() if callable(v) and not callable(scope.get(k))}
        self._context: ChainMap[str, Any] = ChainMap(
            hidden | {"adopted": adopted}, scope, transforms
        )
        self._names = [*data.columns, *filter(None, data.index.names)]

    def column(self, name: str) -> pd.Series:
        """Return a column or a level of the index, renumbered from zero."""
        if not isinstance(name, str):
            raise SynthdidError(f"Give a column by its name, not as {type(name).__name__}.")
        if name not in self._names:
            raise SynthdidError(f"data has no column {name!r}. {nearest(name, self._names)}")
        if name not in self._data.columns:
            return pd.Series(self._data.index.get_level_values(name))
        column = self._data[name]
        if isinstance(column, pd.DataFrame):
            raise SynthdidError(f"data has {column.shape[1]} columns called {name!r}. Keep one.")
        return column.set_axis(pd.RangeIndex(len(column)))

    def evaluate(self, factor: "Factor") -> pd.Series | Adoption:
        """Return the values of a column or an expression."""
        from formulaic.utils.layered_mapping import LayeredMapping
        from formulaic.utils.stateful_transforms import stateful_eval

        if factor.eval_method.value == "lookup":
            return self.column(factor.expr)
        names = LayeredMapping(LayeredMapping(self._inputs([factor]), name="data"), self._context)
        with _reporting(factor.expr):
            values = stateful_eval(factor.expr, names, None, {}, None)
        if isinstance(values, Adoption):
            return values
        values = getattr(values, "__wrapped__", values)
        if np.shape(values) != (len(self._data),):
            raise SynthdidError(f"{factor.expr!r} must give one value for each row of data.")
        series = pd.Series(values)
        # A grouped calculation may return the rows in another order.
        shuffled = series.index.is_unique and series.index.isin(range(len(series))).all()
        own = not series.index.equals(self._data.index)
        return series.sort_index() if shuffled and own else series.reset_index(drop=True)

    def series(self, factor: "Factor") -> pd.Series:
        """Return the values of a term that is not the treatment."""
        values = self.evaluate(factor)
        if isinstance(values, Adoption):
            raise SynthdidError("adopted() builds the treatment: put it first after '~'.")
        return values

    def covariates(self, terms: Iterable["Term"]) -> tuple[Floats, list[str], list[str]]:
        """Return the covariate matrix (NaN where missing), its names, and each column's term."""
        from formulaic import Formula

        terms, n = list(terms), len(self._data)
        if not terms:
            return np.empty((n, 0)), [], []
        factors = [factor for term in terms for factor in term.factors]
        frame = pd.DataFrame(self._inputs(factors), index=pd.RangeIndex(n))

        def expand(chosen: list["Term"]) -> Any:
            with _reporting(" + ".join(map(str, chosen))):
                formula = Formula([*Formula("1"), *chosen], _ordering="none")
                return formula.get_model_matrix(frame, context=self._context, na_action="drop")

        matrix = expand(terms)
        owners = [
            str(term) for term, columns in matrix.model_spec.term_indices.items() for _ in columns
        ][1:]
        values = np.zeros((n, len(owners)))
        values[matrix.index] = matrix.to_numpy(float)[:, 1:]
        if len(matrix) < n:  # formulaic dropped rows in silence: find the term behind each
            for term in terms:
                lost = frame.index.difference(expand([term]).index)
                if len(lost) and str(term) not in owners:  # no row is left to give it a column
                    return np.full((n, 1), np.nan), [str(term)], [str(term)]
                values[np.ix_(lost, np.array(owners) == str(term))] = np.nan
        return values, list(matrix.columns[1:]), owners

    def _inputs(self, factors: Iterable["Factor"]) -> dict[str, Any]:
        """Collect the columns that factors use, turning numbers held as text into numbers."""
        inputs: dict[str, Any] = {}
        for factor in factors:
            bare = factor.eval_method.value == "lookup"
            for name in [factor.expr] if bare else self._mentioned(factor.expr):
                column = self.column(name)
                if is_text(column) and not factor.expr.startswith("adopted("):
                    if _means_numbers(column, name, None if bare else factor.expr):
                        inputs[name] = pd.Series(as_numbers(column, name, self._note))
                elif not isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
                    numbers = read_numbers(column)[0]  # pd.NA becomes NaN
                    if column.dtype.kind == "f" or not (np.abs(numbers) >= 2**53).any():
                        column = pd.Series(numbers)
                elif column.dtype.kind in "iu" and column.dtype.itemsize < 8:
                    column = column.astype(np.int64)  # the square of Stata's byte would overflow
                inputs.setdefault(name, column)
        return inputs

    def _mentioned(self, expression: str) -> list[str]:
        """List the columns in an expression, and refuse names that mean nothing."""
        names = re.findall(r"`([^`]*)`", expression)
        names += re.findall(r"\bQ\(['\"](.*?)['\"]\)", expression)
        tree = ast.parse(re.sub(r"`[^`]*`", "None", expression), mode="eval")
        nodes = list(ast.walk(tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        for node in nodes:
            if isinstance(node, ast.Attribute) and ast.unparse(node) in self._names:
                raise SynthdidError(
                    f"In {expression!r}, write `{ast.unparse(node)}` in backticks, for its dot."
                )
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                local.add(node.id)
        for node in nodes:
            if isinstance(node, ast.Name) and node not in called and node.id not in local:
                known = node.id in self._context or hasattr(builtins, node.id)
                if node.id in self._names or not known:
                    names.append(node.id)
        return names


def _means_numbers(column: pd.Series, name: str, expression: str | None) -> bool:
    """Say whether a text column stands for numbers, as a term of its own or in an expression."""
    numbers, odd = read_numbers(column)
    if not np.isfinite(numbers).any():
        return False
    if expression is None:
        return True
    uses = _uses(name, expression)
    if uses:
        return "text" not in uses
    # Where the expression does not tell, digits such as '02' may be meant as text.
    if odd or (np.abs(numbers) >= 2**53).any():
        return False
    fractions = np.nan_to_num(numbers, posinf=0, neginf=0) % 1 != 0
    marked = np.isnan(numbers) != column.isna()
    return bool(marked.any() or (fractions.any() and not expression.startswith("C(")))


def _uses(name: str, expression: str) -> set[str]:
    """Find whether an expression treats a column as 'text', as 'numbers', or shows neither."""
    source = re.sub(r"`([^`]*)`", lambda m: "_own_" if m[1] == name else "_other_", expression)
    uses = set()
    for node in ast.walk(ast.parse(source, mode="eval")):
        children = list(ast.iter_child_nodes(node))
        if not any(isinstance(c, ast.Name) and c.id in (name, "_own_") for c in children):
            continue
        constants = {type(c.value) for c in children if isinstance(c, ast.Constant)}
        if isinstance(node, ast.Attribute) and node.attr == "str":
            uses.add("text")
        elif isinstance(node, ast.Call):
            if _NUMERIC_CALL.fullmatch(ast.unparse(node.func)):
                uses.add("numbers")
        elif isinstance(node, ast.BinOp | ast.Compare | ast.UnaryOp):
            joins = isinstance(node, ast.Compare) or isinstance(node.op, ast.Add)
            if str in constants:
                uses.add("text")
            elif constants or not joins:
                uses.add("numbers")
    return uses


def _lag(*_: object) -> None:
    raise SynthdidError(
        "lag() would shift rows across units. Build the lag first, with "
        "data.sort_values(time).groupby(unit)[column].shift()."
    )


@contextmanager
def _reporting(expression: str) -> Iterator[None]:
    """Show the user's own text when it fails. Infinite results are reported later, by row."""
    from formulaic.errors import FormulaicError

    try:
        with np.errstate(all="ignore"):
            yield
    except SynthdidError:
        raise
    except (FormulaicError, *_MISTAKES) as error:
        raise SynthdidError(f"{expression!r} cannot be evaluated: {error}") from error
