"""Parse ``outcome ~ treatment + covariates | unit + time``."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from synthdid_py.errors import SynthdidError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

FORM = "outcome ~ treatment + covariates | unit + time"


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula, in the order the user wrote them."""

    outcome: "Factor"
    treatment: "Factor"
    covariates: tuple["Term", ...]
    unit: "Factor"
    time: "Factor"


def parse_formula(text: str) -> ParsedFormula:
    """Split a formula into its parts, refusing the shapes that formulaic would let through."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    def refuse(problem: str) -> SynthdidError:
        return SynthdidError(f"The formula {text!r} {problem}. Write it as {FORM!r}.")

    if not isinstance(text, str):
        raise SynthdidError(f"The first argument is the formula, as text: {FORM!r}.")
    try:
        formula = Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0].rstrip(". ")
        raise refuse(f"cannot be read ({reason})") from None

    left, right = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if left is None or isinstance(left, tuple) or len(left) != 1:
        raise refuse("needs exactly one outcome before '~'")
    if not isinstance(right, tuple) or len(right) != 2:
        raise refuse("needs exactly one '|', followed by the unit and the time")
    terms, effects = ([term for term in part if str(term) != "1"] for part in right)
    if not terms:
        raise refuse("has no treatment after '~'")
    if len(effects) != 2:
        raise refuse("needs two different names after '|': the unit, then the time")
    singles = [left[0], terms[0], *effects]
    for term in singles:
        if len(term.factors) != 1 or term.factors[0].eval_method.value == "literal":
            raise refuse(f"has {str(term)!r} where one variable belongs; write a product as I(a*b)")
    outcome, treatment, unit, time = (term.factors[0] for term in singles)
    for term in terms[1:]:
        if outcome in term.factors or treatment in term.factors:
            raise refuse(f"uses the outcome or the treatment in the covariate {str(term)!r}")
    return ParsedFormula(outcome, treatment, tuple(terms[1:]), unit, time)
