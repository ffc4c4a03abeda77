"""The fixed effects of a regression that has more than one constant for each unit and period."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.columns import as_labels
from synthdid_py.data.formula.atoms import Variable
from synthdid_py.data.formula.effects import Effect
from synthdid_py.data.formula.variables import Variables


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


def read_fixed_effects(
    effects: Sequence[Effect], further: Sequence[Effect], variables: Variables,
    known: dict[Variable, Ints],
) -> list[FixedEffect]:  # fmt: skip
    """Read all fixed effects, if there are `further` ones. `known` codes the unit and the time."""

    def codes(variable: Variable) -> Ints:
        if variable in known:
            return known[variable]
        return as_labels(variables.series(variable, labels=True), variable.name)[0]

    read = []
    for effect in effects if further else ():
        level = reduce(crossed, map(codes, effect.groups))
        slopes = {variable.name: variables.slope(variable) for variable in effect.slopes}
        read.append(FixedEffect(effect.name, level, slopes, effect.intercept, effect in further))
    return read


def crossed(first: Ints, second: Ints) -> Ints:
    """Give each combination of two codes its own code, and -1 where either is missing."""
    pairs = pd.factorize(first * (second.max() + 2) + second)[0]
    return np.where((first < 0) | (second < 0), -1, pairs)
