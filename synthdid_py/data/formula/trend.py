"""The time as a number, so that a trend is the same however the periods are written."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.columns import read_numbers
from synthdid_py.errors import show
from synthdid_py.notes import Note, info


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

    def series(self, note: Callable[[Note], None]) -> pd.Series:
        """Return each row's time: its own number, or else 1, 2, ... in steps of the calendar."""
        numbers = read_numbers(pd.Series(self.periods))[0]
        places = np.arange(len(numbers)) if _are_codes(self.instants) else self.instants
        steps = np.diff(places)
        # Numbers serve if they keep pace with the calendar. 201012 and 201101 do not.
        pace = np.diff(numbers) / steps
        if len(steps) and not (pace[0] > 0 and np.allclose(pace, pace[0])):
            numbers = 1 + (places - places[0]) / steps.min()
            note(
                info(
                    "time_as_number",
                    f"As a number, {self.name!r} runs from 1 in {show(self.periods[0])} to "
                    f"{numbers[-1]:g} in {show(self.periods[-1])}.",
                    f"C({self.name}) would give each period a coefficient of its own.",
                )
            )
        return pd.Series(np.append(numbers, np.nan)[self.time])


def _are_codes(instants: Floats) -> bool:
    """Spot a year with an unknown part, as in 201952 or 2019.09, whose gaps measure no time."""
    steps = np.diff(instants)
    if len(steps) < 2 or np.allclose(steps, steps[0]):
        return False
    years = instants if (instants % 1).any() else instants / 100
    return bool(years[0] >= 1800 and years[-1] < 2200)
