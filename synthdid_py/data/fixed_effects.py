"""The fixed effects of a regression that has more than one constant for each unit and period."""

from typing import NamedTuple

from synthdid_py.arrays import Bools, Floats, Ints


class FixedEffect(NamedTuple):
    """A constant (if `intercept`) and some slopes for each level of a grouping.

    Attributes
    ----------
    level : (rows,)
        Each row's level, or -1 if it is missing.
    slopes
        The variables that have a slope in each level, by name.
    """

    name: str
    level: Ints
    slopes: dict[str, Floats]
    intercept: bool = True

    def keep(self, rows: Bools | slice) -> "FixedEffect":
        """Return the effect on some of the rows."""
        slopes = {name: values[rows] for name, values in self.slopes.items()}
        return self._replace(level=self.level[rows], slopes=slopes)
