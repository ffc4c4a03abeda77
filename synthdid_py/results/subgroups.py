"""The effects of subgroups, and the difference between two."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.subgroups import subgroup_names
from synthdid_py.errors import SynthdidError, listing, show, warn
from synthdid_py.inference.tests import Tests
from synthdid_py.report.view import BOUNDS, RANGE, interval_names
from synthdid_py.results.frames import tested_frame, tidy_frame
from synthdid_py.results.tables import Tables

LEAST_PVALUE, BISECTIONS = 1e-6, 12


@dataclass(frozen=True, eq=False)
class Subgroups:
    """A fit for each subgroup.

    Attributes
    ----------
    table
        Their overall effects, indexed by the columns of `by`.
    scored
        The tests of subgroup i less subgroup j, where they come from influence scores. Those are
        not kept, as there may be one for each unit.
    """

    table: pd.DataFrame
    fits: list[Tables]
    alpha: float
    scored: dict[tuple[int, int], Tests] = field(default_factory=dict)

    def coefficients(self, treatment: str) -> pd.DataFrame:
        """Return the table with names such as 'treat (sex=female)'."""
        names = subgroup_names(self.table.index)
        return self.table.set_axis([f"{treatment} ({name})" for name in names])

    def intervals(self, alpha: float) -> Floats:
        """Return the subgroups' intervals at any level."""
        return np.array([fit.intervals(alpha)[0] for fit in self.fits])

    def contrast(self, a: object, b: object) -> pd.DataFrame:
        """Return the effect in subgroup `a` less that in `b`."""
        i, j = self._position(a), self._position(b)
        if i == j:
            raise SynthdidError(f"contrast() needs two different subgroups, and got {a!r} twice.")
        # Random draws follow the first subgroup, so the data choose that, and not order or labels.
        if self.table["Estimate"].iloc[i] < self.table["Estimate"].iloc[j]:
            table = _negated(self._difference(j, i), self.alpha)
        else:
            table = self._difference(i, j)
        names = subgroup_names(self.table.index)
        return table.set_axis(pd.Index([f"({names[i]}) - ({names[j]})"], name="Coefficient"))

    def _position(self, label: object) -> int:
        """Find a subgroup by its value, or by the way that prints."""
        wanted = tuple(label) if isinstance(label, tuple | list) else (label,)
        known = list(self.table.index.to_frame().itertuples(index=False, name=None))
        printed = [tuple(map(show, values)) for values in known]
        if wanted in known:
            return known.index(wanted)
        if tuple(map(show, wanted)) in printed:
            return printed.index(tuple(map(show, wanted)))
        raise SynthdidError(
            f"There is no subgroup {label!r} with an effect. Choose from: "
            f"{listing(self.table.index, 12)}."
        )

    def _difference(self, i: int, j: int) -> pd.DataFrame:
        first, second = self.table.iloc[i], self.table.iloc[j]
        estimate, index = np.array([first["Estimate"] - second["Estimate"]]), pd.RangeIndex(1)
        if np.isnan([first["Pr(>|t|)"], second["Pr(>|t|)"]]).any():
            table = tidy_frame(index, self.alpha, estimate=estimate)
        elif tests := self.scored.get((i, j)) or self.fits[i].contrast(self.fits[j], estimate):
            table = tested_frame(tests, index, self.alpha)
        else:
            pvalue, interval = _bonferroni(self.fits[i], self.fits[j], self.alpha)
            table = tidy_frame(
                index, self.alpha, estimate=estimate, pvalue=pvalue, interval=interval
            )
        # Each subgroup has its own weights, so any effect of one can meet any of the other.
        for lower, upper in (BOUNDS, RANGE):
            if lower in self.table:
                table[lower] = first[lower] - second[upper]
                table[upper] = first[upper] - second[lower]
        return table


def _bonferroni(first: Tables, second: Tables, alpha: float) -> tuple[float, Floats]:
    """Return the p-value and interval of a difference, however its two terms depend on each other.

    Intervals at the level 1 - alpha / 2 both cover with a probability of at least 1 - alpha. Then
    the difference lies between (lower - upper) and (upper - lower).
    """

    def interval(level: float) -> Floats:
        return first.intervals(level / 2)[0] - second.intervals(level / 2)[0, ::-1]

    def holds_zero(ends: Floats) -> bool:
        return bool(ends[0] <= 0 <= ends[1])

    ends = interval(alpha)
    if np.isnan(ends).any():
        warn("The contrast has no confidence set, as that of one of the subgroups is empty.")
        return np.nan, ends
    if np.isinf(ends).all():
        warn(
            f"The contrast's interval is unbounded: it joins the subgroups' intervals at alpha="
            f"{alpha / 2:g}, and one of those is. Use more donors or a larger alpha."
        )
    # The p-value is the smallest alpha that excludes zero. Bisect, and end on the safe side.
    accepted, rejected = (alpha, 1.0) if holds_zero(ends) else (LEAST_PVALUE, alpha)
    for _ in range(BISECTIONS):
        middle = float(np.sqrt(accepted * rejected))
        if holds_zero(interval(middle)):
            accepted = middle
        else:
            rejected = middle
    return rejected, ends


def _negated(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Turn the table of a - b into that of b - a."""
    negated = table.copy()
    negated[["Estimate", "t value"]] *= -1
    for lower, upper in (interval_names(alpha), BOUNDS, RANGE):
        if lower in table:
            negated[lower], negated[upper] = -table[upper], -table[lower]
    return negated
