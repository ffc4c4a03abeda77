"""Parse what stands inside ``I()`` or any other call, with R's precedence of operators.

Python's parser cannot do this: to it ``^`` is a bitwise operation, and ``a > 0 & b > 0`` means
``a > (0 & b) > 0``. The result is still one of Python's syntax trees, so that what only Python has,
such as a lambda, can be left to its parser. A name in backticks keeps them in the tree.
"""

import ast
import re
from typing import NamedTuple

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<quoted>{QUOTED})
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?L?)
      | (?P<name>[^\W\d][\w.]*)
      | (?P<symbol>%in%|%%|%/%|\*\*|//|[<>=!~]=|&&|\|\||\S)
    )""",
    re.VERBOSE,
)

# How tightly operators bind, from the loosest up.
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(10)
_BINARY: dict[str, tuple[int, ast.AST]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.Or())),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.And())),
    "==": (_COMPARISON, ast.Eq()),
    "!=": (_COMPARISON, ast.NotEq()),
    "~=": (_COMPARISON, ast.NotEq()),
    "<": (_COMPARISON, ast.Lt()),
    "<=": (_COMPARISON, ast.LtE()),
    ">": (_COMPARISON, ast.Gt()),
    ">=": (_COMPARISON, ast.GtE()),
    "in": (_COMPARISON, ast.In()),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "//": (_PRODUCT, ast.FloorDiv()),
    "%": (_PRODUCT, ast.Mod()),
    "%in%": (_SPECIAL, ast.In()),
    "%%": (_SPECIAL, ast.Mod()),
    "%/%": (_SPECIAL, ast.FloorDiv()),
    ":": (_RANGE, ast.Slice()),
    "^": (_POWER, ast.Pow()),
    "**": (_POWER, ast.Pow()),
}
_SIGNS = {"-": ast.USub(), "+": ast.UAdd(), "~": ast.Not()}


class FormulaError(Exception):
    """What is wrong with a formula, in words that continue 'The formula ...'."""


class _Token(NamedTuple):
    kind: str
    text: str
    end: int


def parse_expression(source: str) -> ast.expr:
    """Return the tree of an expression in R's, Stata's or Python's spelling."""
    try:
        return _Parser(source).whole()
    except SyntaxError as error:
        try:
            return _by_python(source)
        except SyntaxError:
            raise FormulaError(f"cannot be read ({error.msg} in {source!r})") from None


def display_name(source: str) -> str:
    """Name an expression in tables: with Python's spacing if it is Python, or else as typed."""
    as_typed = " ".join(source.split())
    if re.search(r"[\^#]", re.sub(QUOTED, "", source)):
        return as_typed
    try:
        return ast.unparse(_by_python(source))
    except SyntaxError:
        return as_typed


def closing_bracket(source: str, opening: int) -> int:
    """Return the position just after the bracket that closes the one at `opening`."""
    depth = 0
    for found in re.compile(rf"{QUOTED}|[()\[\]{{}}]").finditer(source, opening):
        if found[0] in ("(", "[", "{"):
            depth += 1
        elif found[0] in (")", "]", "}"):
            depth -= 1
        if depth == 0:
            return found.end()
    raise FormulaError(f"cannot be read (a {source[opening]!r} is never closed)")


def dotted_name(node: ast.AST) -> str | None:
    """Return the name that a node spells, such as ``first.treat`` or ``np.log``, if it is one."""
    if isinstance(node, ast.Name):
        return node.id.strip("`")
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)):
        return f"{owner}.{node.attr}"
    return None


def label(node: ast.expr) -> str:
    """Name a part of an expression in a message."""
    return dotted_name(node) or ast.unparse(node)


def call(function: str, *arguments: ast.expr) -> ast.Call:
    """Build the tree of a call."""
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])


def _by_python(source: str) -> ast.expr:
    """Parse with Python's grammar, after hiding what it would refuse or misread."""
    hidden: dict[str, str] = {}

    def rewrite(found: re.Match) -> str:
        if found[0] == "#":  # Python would skip the rest as a comment
            raise SyntaxError("unexpected '#'")
        if found[0] == "^":
            return "**"
        if found[0].startswith("`"):
            alias = f"_quoted_{len(hidden)}"
            hidden[alias] = found[0]
            return f" {alias} "
        return found[0]

    code = re.sub(rf"{QUOTED}|[\^#]", rewrite, source)
    tree = ast.parse(f"({code})", mode="eval").body
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = hidden.get(node.id, node.id)
    return tree


class _Parser:
    """A precedence-climbing parser. It raises SyntaxError at what it does not know."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.position = 0

    def whole(self) -> ast.expr:
        tree = self._operation(_OR)
        self._expect("")
        return tree

    def _peek(self, position: int | None = None) -> _Token:
        found = _TOKEN.match(self.source, self.position if position is None else position)
        if found is None:
            return _Token("end", "", len(self.source))
        return _Token(str(found.lastgroup), found[0].strip(), found.end())

    def _take(self) -> _Token:
        token = self._peek()
        self.position = token.end
        return token

    def _expect(self, text: str) -> None:
        token = self._take()
        if token.text != text:
            raise _unexpected(token)

    def _operation(self, loosest: int) -> ast.expr:
        """Read operands that are joined by operators at least as tight as `loosest`."""
        left, previous = self._operand(), None
        while self._peek().text in _BINARY:
            level, operator = _BINARY[self._peek().text]
            if level < loosest:
                break
            if level == previous == _COMPARISON:
                raise FormulaError(
                    f"chains comparisons in {self.source!r}; join them as in (a < x) & (x < b)"
                )
            if loosest == _NOT and level in (_SUM, _PRODUCT) and previous is None:
                raise FormulaError(
                    f"has a '!' in {self.source!r} that R and Stata apply to different things; "
                    "write (!a) * b or !(a * b)"
                )
            self._take()
            right = self._operation(_SIGN if level == _POWER else level + 1)
            left, previous = _joined(left, operator, right), level
        return left

    def _operand(self) -> ast.expr:
        token = self._peek()
        if token.text in ("!", "not"):
            self._take()
            return ast.UnaryOp(ast.Not(), self._operation(_NOT))
        if token.text in _SIGNS:
            self._take()
            return ast.UnaryOp(_SIGNS[token.text], self._operation(_SIGN))
        node = self._atom()
        while self._peek().text in ("(", "[", "."):
            node = self._suffixed(node)
        return node

    def _atom(self) -> ast.expr:
        if self._peek().text in ("[", "{"):
            return _by_python(self._bracketed())
        token = self._take()
        if token.text == "(":
            inner = self._operation(_OR)
            self._expect(")")
            return inner
        if token.kind == "number":
            digits = token.text.removesuffix("L")
            return ast.Constant(int(digits) if digits.isdigit() else float(digits))
        if token.kind == "quoted" or token.text in ("True", "False", "None"):
            return _by_python(token.text)
        if token.kind == "name":
            first, *attributes = token.text.split(".")
            return _with_attributes(ast.Name(first, ast.Load()), attributes)
        raise _unexpected(token)

    def _suffixed(self, node: ast.expr) -> ast.expr:
        """Read the index, attribute or arguments that follow `node`."""
        if self._peek().text == "[":
            indexed = _by_python("_" + self._bracketed())
            return ast.Subscript(node, indexed.slice, ast.Load())  # type: ignore[attr-defined]
        if self._take().text == ".":
            return _with_attributes(node, self._take().text.split("."))
        arguments, keywords = [], []
        while self._peek().text != ")":
            token = self._peek()
            if token.kind == "name" and self._peek(token.end).text == "=":
                self.position = self._peek(token.end).end
                keywords.append(ast.keyword(token.text, self._operation(_OR)))
            else:
                arguments.append(self._operation(_OR))
            if self._peek().text != ")":
                self._expect(",")
        self._take()
        return ast.Call(node, arguments, keywords)

    def _bracketed(self) -> str:
        start = self._peek().end - 1
        self.position = closing_bracket(self.source, start)
        return self.source[start : self.position]


def _joined(left: ast.expr, operator: ast.AST, right: ast.expr) -> ast.expr:
    if isinstance(operator, ast.boolop):
        return ast.BoolOp(operator, [left, right])
    if isinstance(operator, ast.cmpop):
        return ast.Compare(left, [operator], [right])
    if isinstance(operator, ast.operator):
        return ast.BinOp(left, operator, right)
    return call(":", left, right)


def _with_attributes(node: ast.expr, attributes: list[str]) -> ast.expr:
    for attribute in attributes:
        node = ast.Attribute(node, attribute, ast.Load())
    return node


def _unexpected(token: _Token) -> SyntaxError:
    hints = {
        ".": "; test for missing values with is.na(x)",
        "$": "; name the column alone",
        "=": "; compare with ==",
        "#": "; write a product as a * b",
    }
    what = repr(token.text) if token.text else "end"
    return SyntaxError(f"unexpected {what}{hints.get(token.text, '')},")
