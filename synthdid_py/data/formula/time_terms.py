"""Terms such as ``C(region):t``, whose results must not depend on the origin of time."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Ints
from synthdid_py.data.columns import is_fixed
from synthdid_py.data.formula.atoms import Term, Variable, term_name
from synthdid_py.data.formula.functions import unmarked
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.formula.variables import Variables
from synthdid_py.errors import listing
from synthdid_py.notes import info


def rebased_trends(
    terms: tuple[Term, ...],
    values: dict[Variable, Any],
    variables: Variables,
    unit: Ints,
    time: Ints,
) -> dict[Variable, pd.Series]:
    """Start the trends of ``C(region):t`` and its like from zero, one step before the first period.

    Times a trait of the units, the origin of time is a unit effect. A regression does not see it,
    but a method that matches levels would, and would give other numbers for 2001 than for 1.
    """
    rebased = {}
    for trend in filter(variables.is_function_of_time, values):
        others = {other for term in terms if trend in term for other in term} - {trend}
        if not others or not isinstance(values[trend], pd.Series):
            continue
        traits = [unmarked(values[variable]) for variable in others]
        if all(isinstance(own, pd.Series) and is_fixed(own, unit) for own in traits):
            start = values[trend][time >= 0].groupby(time[time >= 0]).first().dropna().to_numpy()
            if len(start) > 1 and np.isfinite(start[:2]).all():
                rebased[trend] = values[trend] - (2 * start[0] - start[1])
    return rebased


def without_time(
    parts: ParsedFormula, variables: Variables, unit: Ints, time: Ints
) -> ParsedFormula:
    """Take the time out of the covariates of cross-sections, for a method that conditions on them.

    Such a method compares rows of two periods that have the same traits, and lets trends differ by
    those traits anyway. Multiplied by the time, the same trait would look different in each period.
    """
    timed = [term for term in parts.covariates if any(map(variables.is_function_of_time, term))]
    if not timed or not pd.Series(unit * (time.max() + 2) + time).duplicated().any():
        return parts
    variables.table.note(
        info(
            "time_left_out",
            f"The time is left out of {listing(map(term_name, timed))}: this method lets trends "
            "differ by every covariate.",
        )
    )
    traits: dict[frozenset[Variable], Term] = {}
    for term in parts.covariates:
        if rest := tuple(v for v in term if not variables.is_function_of_time(v)):
            traits.setdefault(frozenset(rest), rest)
    return replace(parts, covariates=tuple(traits.values()))
