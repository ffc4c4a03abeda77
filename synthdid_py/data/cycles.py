"""Order labels that come round again: years of two digits, and days or weeks without a year."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats

CENTURY = 100


class Cut(NamedTuple):
    """Values on a circle, cut open at their widest gap.

    Attributes
    ----------
    line
        The values, with one cycle added to those that come after the turn.
    turns
        Whether they pass the end of the cycle, as 98, 99, 00 do.
    margin
        The widest gap over the next widest. Near 1, another cut would do as well.
    """

    line: Floats
    turns: bool
    margin: float

    @property
    def clear(self) -> bool:
        """Whether no other cut comes close."""
        return self.margin >= 2


def cut_open(values: Floats, cycle: float) -> Cut:
    """Start the sample after the widest gap. In a tie, the start of the cycle wins."""
    distinct = np.unique(values)
    gaps = np.diff(distinct, prepend=distinct[-1] - cycle)  # the gap before each value
    widest = int(gaps.argmax())
    margin = gaps[widest] / np.delete(gaps, widest).max(initial=1e-9)
    return Cut(np.where(values < distinct[widest], values + cycle, values), widest > 0, margin)


def nearest_turn(values: Floats, line: Floats, cycle: float) -> Floats:
    """Add whole cycles to each value, to bring it closest to the middle of `line`."""
    middle = (line.min() + line.max()) / 2
    return values + cycle * np.round((middle - values) / cycle)


def uneven_share(line: Floats) -> float:
    """Return the share of the steps that differ from the commonest one."""
    steps = np.diff(np.unique(line))
    return 1 - np.unique(steps, return_counts=True)[1].max() / len(steps) if len(steps) else 0.0


def full_years(years: Floats) -> Floats:
    """Put the line of a `Cut` of years into centuries, so that it ends between 1969 and 2068."""
    return years + CENTURY * np.ceil((1969 - np.floor(years.max())) / CENTURY)
