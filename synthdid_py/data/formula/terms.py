"""Expand the right side of a formula into its terms, by R's rules and with Stata's # and ##.

formulaic expands them in the same order, which a test checks. Its parser is not used because it
reads every call as Python, takes ``x^2`` for ``x`` in silence, and has no limit on the terms.
"""

import ast
from collections.abc import Container, Iterable

from synthdid_py.data.formula.atoms import Term, Token, Variable, is_number, read_atom, term_name
from synthdid_py.data.formula.expressions import FormulaError

MOST_TERMS = 2_000

# The operators, from the loosest up. Stata's bind as tightly as their R counterparts.
_LEVELS = (("+", "-"), ("*", "/", "%in%", "##"), (":", "#"))
_LOGICAL = ("<", "<=", ">", ">=", "==", "!=", "~=", "!", "&", "%")


def expand(tokens: list[Token], columns: Container[str] | None) -> list[Term]:
    """Return the terms in the order in which they were written, without the intercept."""
    reader = _Reader(tokens, columns)
    terms = reader.terms()
    if reader.position < len(tokens):
        raise reader.unexpected()
    return [term for term in terms if term]


class _Reader:
    """A recursive-descent parser that expands the terms as it goes."""

    def __init__(self, tokens: list[Token], columns: Container[str] | None) -> None:
        self.tokens = tokens
        self.columns = columns
        self.position = 0
        self.in_stata_product = False  # within parentheses that stand beside a #

    def _text(self, offset: int = 0) -> str:
        place = self.position + offset
        return self.tokens[place].text if 0 <= place < len(self.tokens) else ""

    def _take(self) -> str:
        self.position += 1
        return self._text(-1)

    def terms(self, level: int = 0) -> list[Term]:
        """Read operands that are joined by the operators of `level` or tighter ones."""
        if level == len(_LEVELS):
            return self._power()
        leading_sign = level == 0 and self._text() in _LEVELS[0]
        left = [] if leading_sign else self.terms(level + 1)
        while self._text() in _LEVELS[level]:
            operator = self._take()
            while level == 0 and self._text() in _LEVELS[0]:  # as in x + -1
                operator = "+" if self._take() == operator else "-"
            left = _combine(left, operator, self.terms(level + 1))
        return left

    def _power(self) -> list[Term]:
        """Read ``(a + b)^2``, which holds all interactions up to that order."""
        base = self._operand()
        if self._text() not in ("^", "**"):
            return base
        operator, order = self._take(), self._take()
        written = " + ".join(map(term_name, base))
        if len(base) == 1 and not is_number(order):
            raise FormulaError(
                f"has {written}{operator}{order} before the bar; write I({written}{operator}"
                f"{order}) for a power, or {written}:{order} for an interaction"
            )
        if len(base) == 1 or not order.isdigit() or int(order) < 1:
            written = written if len(base) == 1 else f"({written})"
            raise FormulaError(
                f"has {written}{operator}{order}, which is not a power outside I(); write "
                f"I({written}{operator}{order})"
            )
        terms = base
        for _ in range(min(int(order), len(base)) - 1):
            terms = _interact(terms, base)
        return terms

    def _operand(self) -> list[Term]:
        if self._text() in ("(", "["):
            outside = self.in_stata_product
            self.in_stata_product = outside or self._beside_hash()
            closing = ")" if self._take() == "(" else "]"
            inner = self.terms()
            self.in_stata_product = outside
            if self._text() != closing:
                raise self.unexpected()
            self._take()
            return inner
        if not self._text() or self.tokens[self.position].is_operator:
            raise self.unexpected()
        neighbours = {self._text(-1), self._text(1)}
        in_stata_product = self.in_stata_product or self._beside_hash()
        text = self._take()
        if text in ("0", "1"):  # the fixed effects hold the intercept, with or without these
            return [()]
        if is_number(text):
            if ":" not in neighbours:
                raise FormulaError(f"has the number {text} as a term; put arithmetic inside I()")
            return [(Variable(text, ast.Constant(float(text))),)]
        return [read_atom(text, self.columns, in_stata_product=in_stata_product)]

    def _beside_hash(self) -> bool:
        """Say whether the next operand, with any parentheses around it, touches # or ##."""
        length, depth = 0, 0
        while length == 0 or (depth > 0 and self._text(length)):
            depth += {"(": 1, ")": -1}.get(self._text(length), 0)
            length += 1
        return bool({self._text(-1), self._text(length)} & {"#", "##"})

    def unexpected(self) -> FormulaError:
        """Describe the token that cannot stand here."""
        text = self._text()
        if text in _LOGICAL:
            return FormulaError(f"has {text!r} between terms; put it inside I(), as in I(x > 0)")
        if text and not self.tokens[self.position].is_operator:
            return FormulaError(f"cannot be read (there is no '+' before {text!r})")
        return FormulaError(f"cannot be read (unexpected {repr(text) if text else 'end'})")


def _combine(left: list[Term], operator: str, right: list[Term]) -> list[Term]:
    if operator == "+":
        return _distinct([*left, *right])
    if operator == "-":
        removed = set(map(frozenset, right))
        return [term for term in left if frozenset(term) not in removed]
    if operator in ("*", ":") and left == right and len(left) == 1 and left[0]:
        name = term_name(left[0])
        raise FormulaError(f"has {name}{operator}{name}, which is just {name}; write I({name}^2)")
    if operator in (":", "#"):
        return _interact(left, right, squares=operator == "#")
    if operator in ("*", "##"):
        return _distinct([*left, *right, *_interact(left, right, squares=operator == "##")])
    # b %in% a nests b within a, and a/b is a + b %in% a.
    outer, inner = (left, right) if operator == "/" else (right, left)
    common = tuple(dict.fromkeys(variable for term in outer for variable in term))
    nested = _interact([common], inner)
    return _distinct([*outer, *nested]) if operator == "/" else nested


def _interact(left: list[Term], right: list[Term], squares: bool = False) -> list[Term]:
    """Multiply each term by each. With `squares`, as in Stata, ``c.x#c.x`` is x squared."""
    return _distinct(_multiply(a, b, squares) for a in left for b in right)


def _multiply(left: Term, right: Term, squares: bool) -> Term:
    product = list(left)
    for variable in right:
        if squares and variable.tree is None:
            same = [i for i, other in enumerate(product) if _power_of(other, variable)]
            if same:
                power = _power_of(product[same[0]], variable) + 1
                tree = ast.BinOp(variable.node, ast.Pow(), ast.Constant(power))
                product[same[0]] = Variable("#".join([f"c.{variable.name}"] * power), tree)
                continue
        if variable not in product:
            product.append(variable)
    return tuple(product)


def _power_of(variable: Variable, column: Variable) -> int:
    """Return k if `variable` is ``c.x#...#c.x`` with k factors of the column x, and else 0."""
    if variable == column:
        return 1
    factors = variable.name.split("#")
    return len(factors) if set(factors) == {f"c.{column.name}"} else 0


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """Keep the first of terms with the same variables, and stop before there are too many."""
    seen: dict[frozenset[Variable], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
        if len(seen) > MOST_TERMS:
            raise FormulaError(
                f"expands to more than {MOST_TERMS:,} terms; keep to interactions of a low order, "
                "as (a + b + c)^2 does"
            )
    return list(seen.values())
