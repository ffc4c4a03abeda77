"""The fixed effects of a regression that has more than one constant for each unit and period."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.columns import as_labels, is_fixed
from synthdid_py.data.formula.atoms import Variable
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.formula.variables import Variables
from synthdid_py.notes import info


class FixedEffect(NamedTuple):
    """A constant (if `intercept`) and some slopes for each level of a grouping.

    Attributes
    ----------
    level : (rows,)
        Each row's level, or -1 if it is missing.
    slopes
        The variables that have a slope in each level, by name.
    further
        Whether it is more than the units' or the periods' constants.
    """

    name: str
    level: Ints
    slopes: dict[str, Floats]
    intercept: bool = True
    further: bool = False

    def keep(self, rows: Bools | slice) -> "FixedEffect":
        """Return the effect on some of the rows."""
        slopes = {name: values[rows] for name, values in self.slopes.items()}
        return self._replace(level=self.level[rows], slopes=slopes)


def find_time(parts: ParsedFormula, variables: Variables, unit: Ints) -> Variable:
    """Find the time among the fixed effects, which fixest takes in any order.

    It changes within units. In a panel it also tells a unit's rows apart, and of several that do,
    such as the year and the age, it has the fewest values. Otherwise it dates the treatment.
    """
    if len(set(parts.times)) == 1:
        return parts.times[0]
    table, ranks = variables.table, {}
    columns = [variable.name for variable in parts.treatment[:1] if variable.name in table.names]
    for variable in dict.fromkeys(parts.times):
        codes, levels = pd.factorize(variables.series(variable, labels=True))
        if is_fixed(codes, unit):
            continue
        cell = _crossed(unit, codes)
        if np.bincount(cell[cell >= 0]).max() == 1:
            ranks[variable] = (0, len(levels))
        else:
            ranks[variable] = (1, not all(is_fixed(table.column(c), cell) for c in columns))
    time = min(ranks, key=ranks.__getitem__, default=parts.times[0])
    if sum(rank[0] == ranks[time][0] for rank in ranks.values()) > 1:
        table.note(
            info("time_variable", f"Of the fixed effects, {time.name!r} is taken as the time.")
        )
    return time


def read_fixed_effects(
    parts: ParsedFormula, variables: Variables, known: dict[Variable, Ints]
) -> list[FixedEffect]:
    """Read all fixed effects, if there are further ones. `known` codes the unit and the time."""

    def codes(variable: Variable) -> Ints:
        if variable in known:
            return known[variable]
        return as_labels(variables.series(variable, labels=True), variable.name)[0]

    effects = []
    for effect in parts.effects if parts.further else ():
        level = reduce(_crossed, map(codes, effect.groups))
        slopes = {variable.name: variables.slope(variable) for variable in effect.slopes}
        further = bool(slopes) or effect.variable not in known
        effects.append(FixedEffect(effect.name, level, slopes, effect.intercept, further))
    return effects


def _crossed(first: Ints, second: Ints) -> Ints:
    """Give each combination of two codes its own code, and -1 where either is missing."""
    pairs = pd.factorize(first * (second.max() + 2) + second)[0]
    return np.where((first < 0) | (second < 0), -1, pairs)
