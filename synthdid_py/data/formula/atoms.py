"""Split a formula into operators and variables, and read fixest's and Stata's ways to write one."""

import ast
import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import NamedTuple

from synthdid_py.data.formula.expressions import (
    FormulaError,
    call,
    closing_bracket,
    display_name,
    dotted_name,
    label,
    parse_expression,
)
from synthdid_py.data.formula.scope import is_user_function, user_names
from synthdid_py.errors import SynthdidError

LAG_ADVICE = (
    "build that column first. If no unit skips a period, a lag is "
    "data.sort_values(time).groupby(unit)[column].shift()"
)
_OPERATOR = re.compile(r"%in%|\*\*|##|[<>=!~]=|\S")
_WORD = re.compile(r"[\w.]+")
_NUMBER = re.compile(r"\d+\.?\d*|\.\d+")
_STEPWISE = ("sw", "sw0", "csw", "csw0", "mvsw")


@dataclass(frozen=True)
class Variable:
    """A column, or an expression if it has a `tree`. `name` stands for it in tables."""

    name: str
    tree: ast.expr | None = field(default=None, compare=False)
    continuous: bool = field(default=False, compare=False)  # as Stata's c.x declares it

    @classmethod
    def of(cls, node: ast.expr) -> "Variable":
        """Return the variable that a part of an expression stands for."""
        return cls(label(node), None if dotted_name(node) else node)

    @property
    def node(self) -> ast.expr:
        """The variable as a part of a larger expression."""
        written = self.name if self.name.isidentifier() else f"`{self.name}`"
        return self.tree or ast.Name(written, ast.Load())

    @property
    def cohort_column(self) -> str | None:
        """The column g in ``adopted(g)``, if that is what the variable is."""
        if self.function == "adopted" and isinstance(self.tree, ast.Call) and self.tree.args:
            return dotted_name(self.tree.args[0])
        return None

    @property
    def function(self) -> str | None:
        """The name of the outermost function, if the variable is a call."""
        return dotted_name(self.tree.func) if isinstance(self.tree, ast.Call) else None


Term = tuple[Variable, ...]
"""A product of variables. The intercept has none."""


class Token(NamedTuple):
    """An operator, or else a variable as it was typed; `start` is its place in the formula."""

    text: str
    is_operator: bool
    start: int


def term_name(term: Term) -> str:
    """Write a term as in a formula."""
    return ":".join(variable.name for variable in term)


def is_number(text: str) -> bool:
    """Say whether a token is a plain number."""
    return _NUMBER.fullmatch(text) is not None


def tokenize(formula: str) -> list[Token]:
    """Split a formula. A call or an index stays in one piece with the name before it."""
    tokens, start = [], 0
    while start < len(formula):
        if formula[start].isspace():
            start += 1
            continue
        end = _variable_end(formula, start)
        operator = _OPERATOR.match(formula, start) if end == start else None
        end = operator.end() if operator else end
        tokens.append(Token(formula[start:end], operator is not None, start))
        start = end
    return tokens


def _variable_end(formula: str, start: int) -> int:
    """Find where the variable at `start` ends, or return `start` if there is none."""
    if formula[start] == "{":
        return closing_bracket(formula, start)
    if formula[start] == "`":
        end = formula.find("`", start + 1) + 1
        if not end:
            raise FormulaError("cannot be read (a backtick is never closed)")
    elif word := _WORD.match(formula, start):
        end = word.end()
    else:
        return start
    while formula[end : end + 1] in ("(", "[", "."):
        word = _WORD.match(formula, end)
        end = word.end() if word else closing_bracket(formula, end)
    if formula[end - 1 : end + 1] == ".`":  # as in i.`my column`
        return _variable_end(formula, end)
    return end


def read_atom(text: str, columns: Container[str] | None, *, in_stata_product: bool = False) -> Term:
    """Read one token: a variable, or the two of ``i(f, x)``.

    A name such as ``i.x`` is Stata's unless it is among `columns`; if those are not known, it is
    taken for a column. Next to Stata's ``#``, a variable without a prefix holds categories.
    """
    is_column = _WORD.fullmatch(text) is not None and (columns is None or text in columns)
    prefixed = re.fullmatch(r"(\w+(?:\([^()]*\))?)\.([\w.]+|`[^`]*`|\(.*\))", text)
    if prefixed and not is_column and (variable := _stata_variable(*prefixed.groups())):
        return (variable,)
    if text.startswith(("..", ".[")) and not is_column:
        raise FormulaError(f"has fixest's macro {text!r}; put the names in with an f-string")
    if text == ".":
        raise FormulaError("has '.' for all other columns; name each covariate")
    variable = read_variable(text)
    if variable.function in _STEPWISE and not _is_users(variable.function):
        raise FormulaError(
            f"asks for several models with {text!r}; fit each in a loop, and pass the list to "
            "sd.etable"
        )
    if variable.function in ("c", "seq") and not _is_users(variable.function):
        raise FormulaError(
            f"has the list {text!r} in a variable's place; test for its values with "
            "I(x %in% c(1, 2)), or fit several outcomes in a loop and pass the list to sd.etable"
        )
    if variable.function == "I" and isinstance(variable.tree, ast.Call) and variable.tree.keywords:
        raise FormulaError(f"has a single '=' in {text!r}; compare with ==")
    if variable.function == "i" and not _is_users("i"):
        return _indicators(variable)
    if in_stata_product and variable.tree is None:
        return (Variable(f"i.{variable.name}", call("factor", variable.node)),)
    return (variable,)


def read_variable(text: str) -> Variable:
    """Read a column's name, or an expression."""
    if _WORD.fullmatch(text) or re.fullmatch("`[^`]*`", text):
        return Variable(text.strip("`"))
    if text.startswith("{") and closing_bracket(text, 0) == len(text):
        text = text[1:-1]
    return Variable(display_name(text), parse_expression(text))


def is_transform(text: object, columns: Container[str]) -> bool:
    """Say whether an option's value is an expression, and not a column's name, right or wrong."""
    return isinstance(text, str) and text not in columns and bool(re.search(r"[(*/^]", text))


def read_transform(text: str) -> Variable:
    """Read an expression that stands outside a formula."""
    try:
        return read_variable(text)
    except FormulaError as error:
        raise SynthdidError(f"{text!r} is no column, and as an expression it {error}.") from None


def _is_users(function: str) -> bool:
    return is_user_function(user_names().get(function))


def _stata_variable(prefix: str, name: str) -> Variable | None:
    """Read a factor variable such as ``ib3.x``. Return None if the prefix is not Stata's."""
    text = f"{prefix}.{name}"
    if re.fullmatch(r"(?i)[ic]?([lfds]\d*)+(\([-\d/ ]+\))?", prefix) or re.match(
        r"(?i)[ic]\.[lfds]\d*\.", text
    ):
        raise FormulaError(f"has Stata's time-series operator in {text!r}; {LAG_ADVICE}")
    if not re.fullmatch(r"c|i?\d+|i|io?\d*\(.*\)|i?b(n|\d+|\(.*\))|i?o\d*", prefix):
        return None
    if name.startswith("("):
        raise FormulaError(f"has {text!r}; give each variable its own prefix, as in i.a + i.b")
    column = Variable(name.strip("`"))
    if prefix == "c":
        return Variable(column.name, continuous=True)
    if prefix in ("i", "ibn", "bn"):
        return Variable(text, call("factor", column.node))
    if level := re.fullmatch(r"i?(\d+)", prefix):
        return Variable(text, ast.Compare(column.node, [ast.Eq()], [ast.Constant(int(level[1]))]))
    if base := re.fullmatch(r"i?b(\d+)", prefix):
        return Variable(text, call("relevel", column.node, ast.Constant(int(base[1]))))
    raise FormulaError(
        f"has {text!r}; give the base level by its value, as in ib2.{name}, or choose levels with "
        f"i({name}, keep=c(1, 2))"
    )


def _indicators(variable: Variable) -> Term:
    """Read fixest's ``i(f, x, ref=, keep=)`` as the product of f's dummies and x."""
    tree = variable.tree
    arguments: dict[str | None, ast.expr] = {}
    if isinstance(tree, ast.Call):
        arguments = dict(zip(("factor_var", "var", "ref", "keep"), tree.args, strict=False))
        arguments |= {keyword.arg: keyword.value for keyword in tree.keywords}
    levels, other = arguments.pop("factor_var", None), arguments.pop("var", None)
    if levels is None or not set(arguments) <= {"ref", "keep"}:
        raise FormulaError(
            f"has {variable.name!r}, but i() takes one or two variables, ref= and keep=; recode "
            "the column for anything else"
        )
    if other is not None and not any(isinstance(node, ast.Name) for node in ast.walk(other)):
        arguments["ref"], other = other, None  # as in i(f, 2)

    def dummies(name: str, of: ast.expr, options: dict) -> Variable:
        tree = call("i", of, ast.Constant(label(of)))
        tree.keywords = [ast.keyword(key, value) for key, value in options.items()]
        return Variable(name, tree)

    if other is None:  # beside fixed effects, the first level is the base
        return (dummies(variable.name, levels, arguments or {"ref": ast.Constant(True)}),)
    name = dotted_name(other)
    if name and name.startswith("i."):
        second = dummies(f"i({name[2:]})", Variable(name[2:]).node, {})
    else:
        second = Variable.of(other)
    return dummies(variable.name, levels, arguments), second
