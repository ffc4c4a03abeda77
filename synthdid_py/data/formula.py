"""Parse ``outcome ~ treatment + covariates | unit + time``, or the same without a treatment."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from synthdid_py.errors import SynthdidError

if TYPE_CHECKING:
    from formulaic.parser.types import Factor, Term

FORM = "outcome ~ treatment + covariates | unit + time"
UNTREATED_FORM = "outcome ~ 1 + covariates | unit + time"


@dataclass(frozen=True)
class ParsedFormula:
    """The parts of a formula, in the order the user wrote them."""

    outcome: "Factor"
    treatment: "Factor | None"
    covariates: tuple["Term", ...]
    unit: "Factor"
    time: "Factor"

    def outcome_only(self) -> str:
        """Write the formula without its treatment and covariates."""
        outcome, unit, time = (
            f"`{factor.expr}`" if factor.eval_method.value == "lookup" else f"{{{factor.expr}}}"
            for factor in (self.outcome, self.unit, self.time)
        )
        return f"{outcome} ~ 1 | {unit} + {time}"


def parse_formula(text: str, *, treatment: bool = True) -> ParsedFormula:
    """Split a formula into its parts, refusing the shapes that formulaic would let through.

    With ``treatment=False`` every term between '~' and '|' is a covariate.
    """
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    form = FORM if treatment else UNTREATED_FORM

    def refuse(problem: str) -> SynthdidError:
        return SynthdidError(f"The formula {text!r} {problem}. Write it as {form!r}.")

    if not isinstance(text, str):
        raise SynthdidError(f"The first argument is the formula, as text: {form!r}.")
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
    if treatment and not terms:
        raise refuse("has no treatment after '~'")
    if len(effects) != 2:
        raise refuse("needs two different names after '|': the unit, then the time")
    first, covariates = terms[:treatment], terms[treatment:]
    singles = [left[0], *first, *effects]
    for term in singles:
        if len(term.factors) != 1 or term.factors[0].eval_method.value == "literal":
            raise refuse(f"has {str(term)!r} where one variable belongs; write a product as I(a*b)")
    outcome, *treated, unit, time = (term.factors[0] for term in singles)
    for term in covariates:
        if any(factor in term.factors for factor in (outcome, *treated)):
            what = "the outcome or the treatment" if treatment else "the outcome"
            raise refuse(f"uses {what} in the covariate {str(term)!r}")
    return ParsedFormula(outcome, treated[0] if treated else None, tuple(covariates), unit, time)
