"""Parse ``outcome ~ treatment + covariates | unit + time``, or the same without a treatment."""

import ast
from collections.abc import Container
from dataclasses import dataclass

from synthdid_py.data.formula.atoms import (
    Term,
    Token,
    Variable,
    is_number,
    read_atom,
    read_variable,
    term_name,
    tokenize,
)
from synthdid_py.data.formula.effects import Effect, read_effects
from synthdid_py.data.formula.expressions import FormulaError
from synthdid_py.data.formula.terms import expand
from synthdid_py.errors import SynthdidError

FORM = "outcome ~ treatment + covariates | unit + time"
UNTREATED_FORM = "outcome ~ 1 + covariates | unit + time"


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula, in the order the user wrote them.

    Attributes
    ----------
    treatment
        The first term. It is empty without a treatment, and a product only in a regression.
    effects
        All fixed effects. Only a regression has more than the unit's and the time's.
    """

    outcome: Variable
    treatment: Term
    covariates: tuple[Term, ...]
    effects: tuple[Effect, ...]


def parse_formula(
    text: str,
    columns: Container[str] | None = None,
    *,
    treatment: bool = True,
    regression: bool = False,
) -> ParsedFormula:
    """Split a formula into its parts. `columns` tell a name such as ``i.x`` from Stata's prefix.

    With ``treatment=False`` every term between '~' and '|' is a covariate. Only a `regression` may
    have interactions with the treatment.
    """
    form = FORM if treatment else UNTREATED_FORM
    try:
        parts = _parse(text, columns, treatment)
        if not regression:
            _refuse_interactions(parts)
    except FormulaError as error:
        problem = str(error)
        shape = "" if ";" in problem else f" Write it as {form!r}."
        raise SynthdidError(f"The formula {text!r} {problem}.{shape}") from None
    return parts


def outcome_only(text: str) -> str:
    """Write a formula without its treatment and covariates, which are not read."""
    left, right = _split(tokenize(text), "~")
    return f"{_source(text, left)} ~ 1 | {_source(text, _split(right, '|')[-1])}"


def _parse(text: str, columns: Container[str] | None, treatment: bool) -> ParsedFormula:
    tokens = tokenize(text)
    left, *right = _split(tokens, "~")
    if len(right) > 1:
        raise FormulaError("has a second '~', but no method here takes instrumental variables")
    if not right or not left:
        raise FormulaError("needs exactly one outcome before '~'")
    sides = _split(right[0], "|")
    if len(sides) != 2:
        raise FormulaError("needs exactly one '|', followed by the unit and the time")

    outcome = _outcome(left, _source(text, left), columns)
    terms = expand(sides[0], columns)
    effects = read_effects(sides[1], columns)
    if treatment and not terms:
        raise FormulaError("has no treatment after '~'")
    first = terms.pop(0) if treatment else ()
    for term in terms:
        if outcome in term:
            raise FormulaError(f"uses the outcome in the covariate {term_name(term)!r}")
    _refuse_event_dummies(first)
    return ParsedFormula(outcome, first, tuple(terms), tuple(effects))


def _split(tokens: list[Token], operator: str) -> list[list[Token]]:
    """Split at an operator, where it stands outside parentheses."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += {"(": 1, ")": -1}.get(token.text, 0)
        if token.text == operator and depth == 0:
            pieces.append([])
        else:
            pieces[-1].append(token)
    if depth:
        raise FormulaError("cannot be read (its parentheses do not pair up)")
    return pieces


def _source(text: str, tokens: list[Token]) -> str:
    return text[tokens[0].start : tokens[-1].start + len(tokens[-1].text)]


def _outcome(tokens: list[Token], source: str, columns: Container[str] | None) -> Variable:
    """Read the left side. As in R, it is arithmetic even without ``I()``."""
    if len(tokens) == 3 and tokens[0].text == "(":
        tokens = tokens[1:2]
    several = len(_split(tokens, "+")) > 1 or len(_split(tokens, ",")) > 1
    if not several and not is_number(source):
        term = read_atom(tokens[0].text, columns) if len(tokens) == 1 else (read_variable(source),)
        if len(term) == 1 and term[0].function != "cbind":
            return term[0]
    raise FormulaError(
        "needs exactly one outcome before '~'; write a sum as I(a + b), or fit several outcomes "
        "in a loop and pass the list to sd.etable"
    )


def _refuse_event_dummies(first: Term) -> None:
    """Refuse fixest's event studies: here the dummies come from the treatment."""
    for variable in first:
        tree = variable.tree
        chooses_levels = isinstance(tree, ast.Call) and bool(tree.keywords)
        if variable.function == "sunab":
            raise FormulaError(
                f"has {variable.name!r}; write adopted(cohort) in its place, fit it with csdid, "
                "and ask the result for its event_study()"
            )
        if variable.function == "i" and chooses_levels and len(first) > 1:
            raise FormulaError(
                f"has {variable.name!r} where the treatment belongs; for an event study, put the "
                "0/1 treatment or adopted(first_period) there, and ask the result for its "
                "event_study()"
            )


def _refuse_interactions(parts: ParsedFormula) -> None:
    """Refuse an interaction with the treatment, which only `twfe` can take."""
    for term in (parts.treatment, *parts.covariates) if parts.treatment else ():
        if len(term) > 1 and parts.treatment[0] in term:
            product = " * ".join(ast.unparse(_inner(variable)) for variable in term)
            raise FormulaError(
                f"has the interaction {term_name(term)!r}, but this method takes one variable as "
                "the treatment, and only twfe interacts it; use twfe, fit each subgroup on its "
                f"own, or if that product is the treatment, write I({product})"
            )


def _inner(variable: Variable) -> ast.expr:
    """Return a variable without the function that marks it as categories, if it has one."""
    if isinstance(variable.tree, ast.Call) and variable.function in ("C", "factor", "i"):
        return variable.tree.args[0]
    return variable.node
