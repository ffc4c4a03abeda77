"""The time as a number, so that a trend is the same however the periods are written."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import read_numbers
from synthdid_py.errors import show


@dataclass(frozen=True, eq=False)
class Trend:
    """Each row's period (-1 if missing), the periods' labels, and their places on the calendar."""

    time: Ints
    periods: pd.Index
    instants: Floats

    @property
    def name(self) -> str:
        """The name of the time."""
        return str(self.periods.name)

    def series(self, note: Callable[[str], None]) -> pd.Series:
        """Return each row's time: its own number, or else 1, 2, ... in steps of the calendar."""
        numbers, odd = read_numbers(pd.Series(self.periods))
        is_number = not odd and bool((np.diff(numbers) > 0).all())
        places = _unpacked(numbers) if is_number else self.instants
        if places is not None and len(places) > 1:
            numbers = 1 + (places - places[0]) / np.diff(places).min()
            note(
                f"As a number, {self.name!r} runs from 1 in {show(self.periods[0])} to "
                f"{numbers[-1]:g} in {show(self.periods[-1])}. C({self.name}) would give each "
                "period a coefficient of its own."
            )
        return pd.Series(np.append(numbers, np.nan)[self.time])


def _unpacked(numbers: Floats) -> Floats | None:
    """Place codes such as 20104, 201011 or 20101130, which jump at the end of a year or month."""
    if len(numbers) < 3 or (numbers % 1).any() or np.ptp(np.diff(numbers)) == 0:
        return None
    codes = numbers.astype(np.int64)
    if codes[0] >= 1800_01_01 and codes[-1] <= 2200_12_31:
        dates = pd.to_datetime(codes.astype(str), format="%Y%m%d", errors="coerce")
        if dates.hasnans:
            return None
        if dates.is_month_end.all() or dates.day.nunique() == 1:
            return np.asarray(dates.year * 12 + dates.month, float)
        return np.asarray((dates - dates[0]).days, float)
    for base, lengths in ((10, (2, 4)), (100, (2, 4, 12, 52, 53))):
        year, part = np.divmod(codes, base)
        if year[0] >= 1800 and year[-1] <= 2200 and part.min() >= 1 and part.max() <= lengths[-1]:
            per_year = min(length for length in lengths if length >= part.max())
            return (year * per_year + part).astype(float)
    return None
