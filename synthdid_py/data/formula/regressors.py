"""Find the treatment among the terms, and build the columns of the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.adoption import Adoption
from synthdid_py.data.columns import FLAGS, is_fixed, read_numbers
from synthdid_py.data.formula.atoms import Term, Variable, term_name
from synthdid_py.data.formula.functions import Categories, unmarked
from synthdid_py.data.formula.matrix import Matrix, model_matrix
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.formula.time_terms import rebased_trends
from synthdid_py.data.formula.variables import Variables
from synthdid_py.errors import SynthdidError


class Regressors(NamedTuple):
    """The right side of a formula.

    Attributes
    ----------
    name, treated
        The treatment's name, and its value in each row: 0, 1 or NaN.
    covariates
        The columns of all other terms, interactions with the treatment among them.
    interactions
        The names of those interactions' columns.
    alone
        Whether the treatment is also a term of its own. In ``treat:C(group)`` it is not.
    """

    name: str
    treated: Floats
    covariates: Matrix
    interactions: tuple[str, ...] = ()
    alone: bool = True


def read_regressors(
    parts: ParsedFormula,
    variables: Variables,
    unit: Ints,
    time: Ints,
    from_adoption: Callable[[Adoption, str], Floats],
) -> Regressors:
    """Evaluate the right side. `from_adoption` turns ``adopted()``, and its name, into 0 and 1."""

    def indicator(variable: Variable) -> Floats:
        values = variables.treatment(variable, unit)
        return from_adoption(values, variable.name) if isinstance(values, Adoption) else values

    first, others = parts.treatment, parts.covariates
    if len(first) < 2 and not any(set(first) & set(term) for term in others):
        if first and first[0].function in ("i", "C", "factor", "relevel"):
            _require_one_dummy(first[0], variables.regressor(first[0]))
        treated = indicator(first[0]) if first else np.zeros(len(unit))
        values = {variable: variables.regressor(variable) for variable in _distinct(others)}
        values |= rebased_trends(others, values, variables, unit, time)
        covariates = model_matrix(others, values, len(unit))
        return Regressors(term_name(first) or "treatment", treated, covariates)

    terms, values = (first, *others), {}
    for variable in _distinct(terms):
        is_treatment = variable.function == "adopted" or (variable,) == first
        if is_treatment and variable.function not in ("C", "factor", "relevel"):
            values[variable] = pd.Series(indicator(variable))
        else:
            values[variable] = variables.regressor(variable)
    return _interacted(terms, values, unit, time)


def treatment_terms(first: Term, terms: tuple[Term, ...]) -> tuple[Term, ...]:
    """Return the terms that may be the treatment: all of ``a * b``, if `first` is ``a``."""
    partners = {variable for term in terms if set(first) <= set(term) for variable in term}
    return tuple(term for term in terms if set(term) <= partners)


def _distinct(terms: tuple[Term, ...]) -> list[Variable]:
    """List each variable once, as Stata's ``c.x`` if it is written so anywhere."""
    every = [variable for term in terms for variable in term]
    return list(dict.fromkeys(sorted(every, key=lambda variable: not variable.continuous)))


def _interacted(
    terms: tuple[Term, ...], values: dict[Variable, Any], unit: Ints, time: Ints
) -> Regressors:
    """Read a regression in which the treatment is part of a product."""
    flags = {variable: _as_flag(own) for variable, own in values.items()}
    dummies = {variable: own for variable, own in flags.items() if own is not None}
    term = _treatment_term(terms, values, dummies, unit, time)
    alone = _is_one_dummy(term, terms, values, dummies)
    treatment = term if alone else _treatment_within(term, values, dummies)
    treated = np.prod([dummies[variable] for variable in treatment], axis=0)
    if not alone:  # it may have been 'yes' and 'no'
        values = values | {variable: pd.Series(dummies[variable]) for variable in treatment}

    matrix = model_matrix(terms, values, len(unit))
    names = {variable.name for variable in treatment}
    kept = [j for j, o in enumerate(matrix.origins) if not (alone and o.term == term_name(term))]
    covariates = Matrix(
        matrix.values[:, kept], [matrix.names[j] for j in kept], [matrix.origins[j] for j in kept]
    )
    interactions = tuple(
        name
        for name, origin in zip(covariates.names, covariates.origins, strict=True)
        if names <= origin.numbers | origin.categories
    )
    return Regressors(term_name(treatment), treated, covariates, interactions, alone)


def _treatment_term(
    terms: tuple[Term, ...],
    values: dict[Variable, Any],
    dummies: dict[Variable, Floats],
    unit: Ints,
    time: Ints,
) -> Term:
    """Return the first term or, if the fixed effects absorb it, the first that it comes with.

    That is the product in ``ever * post``, and `treat` in ``female * treat``.
    """
    for term in treatment_terms(terms[0], terms):
        if not _is_one_dummy(term, terms, values, dummies):
            break
        product = np.prod([dummies[variable] for variable in term], axis=0)
        if not (is_fixed(product, unit) or is_fixed(product, time)):
            return term
    return terms[0]


def _is_one_dummy(
    term: Term,
    terms: tuple[Term, ...],
    values: dict[Variable, Any],
    dummies: dict[Variable, Floats],
) -> bool:
    """Say whether a term is one column of 0 and 1. Categories are so only beside their margin."""
    present = {frozenset(other) for other in ((), *terms)}
    for variable in term:
        if variable not in dummies:
            return False
        if isinstance(values[variable], Categories):
            if values[variable].label is not None or _base_is_on(values[variable]):
                return False
            if frozenset(term) - {variable} not in present:
                return False
    # A period of adoption belongs to the whole unit, whatever it is multiplied by.
    return len(term) == 1 or all(variable.function != "adopted" for variable in term)


def _treatment_within(
    term: Term, values: dict[Variable, Any], dummies: dict[Variable, Floats]
) -> Term:
    """Return the variables of ``treat:C(group)`` or ``treat:dose`` that make up the treatment."""
    for_adoption = tuple(variable for variable in term if variable.function == "adopted")
    numbers = tuple(v for v in term if v in dummies and not isinstance(values[v], Categories))
    words = tuple(v for v in term[:1] if v in dummies and v.tree is None)
    if treatment := for_adoption[:1] or numbers or words:
        return treatment
    raise SynthdidError(
        f"The first term, {term_name(term)!r}, must hold the treatment as a number that is 0 or 1. "
        "Write treat:C(group) or c.treat#i.group for an effect in each group, and I(ever * post) "
        "if a product is the treatment."
    )


def _as_flag(values: Any) -> Floats | None:
    """Return a variable as 0, 1 and NaN, or None if it has other values."""
    column = unmarked(values)
    if not isinstance(column, pd.Series):
        return None
    numbers, odd = read_numbers(column, FLAGS)
    return None if odd or not np.isin(numbers[~np.isnan(numbers)], (0, 1)).all() else numbers


def _base_is_on(values: Categories) -> bool:
    """Say whether the user made 1, true or yes the base level."""
    contrasts = (values.coding or {}).get("contrasts")
    chosen = [getattr(contrasts, "base", None), *(values.levels or [])[:1]]
    return bool((read_numbers(pd.Series(chosen, dtype=object), FLAGS)[0] == 1).any())


def _require_one_dummy(variable: Variable, values: Categories) -> None:
    """Refuse categories in the treatment's place, unless their one dummy marks the treated."""
    if values.label is None and _base_is_on(values):
        raise SynthdidError(
            f"{variable.name!r} makes the treated the base level. Write the treatment's name "
            "alone: its coefficient is the effect of being treated."
        )
    marked = read_numbers(pd.Series(values.levels, dtype=object), FLAGS)[0]
    if values.label is not None and marked.tolist() != [1]:
        raise SynthdidError(
            f"{variable.name!r} stands where the treatment belongs. For an event study, put the "
            "0/1 treatment or adopted(first_period) there, and ask the result for its "
            "event_study()."
        )
