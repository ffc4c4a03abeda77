"""The rows of a table that hold estimates and sets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError, listing, nearest
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.report import numbers
from synthdid_py.report.formats.table import Figures, Row
from synthdid_py.report.tables.panels import Panels
from synthdid_py.report.view import ATTAINED, MISS, RANGE, FitView, interval_names, within

NOT_APPLICABLE = "n/a"


@dataclass(frozen=True)
class Estimates:
    """Which of the fits' numbers a table shows, and how. The fields are `etable`'s arguments."""

    digits: int | None = None
    stars: numbers.Stars = True
    below: str = "se"
    event_study: bool = False
    keep: Any = None
    window: tuple[int | None, int | None] | None = None

    def __post_init__(self) -> None:
        if self.digits is not None:
            check_count("digits", self.digits, 0)
        numbers.thresholds(self.stars)
        check_choice("below", self.below, "se", "ci")
        if not self.event_study:
            refuse_unused("without event_study=True", window=self.window)

    @property
    def thresholds(self) -> tuple[float, ...]:
        """The p-values that earn one star, two stars and so on."""
        return numbers.thresholds(self.stars)

    def inferences(self, view: FitView, keys: list) -> dict[str, list]:
        """Group a fit's rows by their inference, without those that have no test if some do."""
        frame = self.shown(view, keys)
        tested = frame.index[frame["Pr(>|t|)"].notna()]
        return view.inferences(tested if len(tested) else frame.index)

    def frame(self, view: FitView) -> pd.DataFrame:
        """Return all the rows that a fit has to offer."""
        if not self.event_study:
            return view.overall
        return view.tidy.iloc[:0] if isinstance(view.events, str) else view.events

    def keys(self, views: list[FitView]) -> list:
        """List the coefficients or event times to show, in their order."""
        order = list(dict.fromkeys(key for view in views for key in self.frame(view).index))
        if self.event_study:
            order = list(within(pd.Index(sorted(order)), self.window))
        if self.keep is None:
            return order
        wanted = [self.keep] if np.ndim(self.keep) == 0 else list(self.keep)
        if self.event_study:
            return [_event_time(key, order) for key in wanted]
        for key in wanted:
            if key not in order:
                raise SynthdidError(f"keep names {key!r}, which no fit has. {nearest(key, order)}")
        return wanted

    def shown(self, view: FitView, keys: list) -> pd.DataFrame:
        """Return a fit's rows among the `keys`."""
        frame = self.frame(view)
        return frame[frame.index.isin(keys)]

    def rows(self, panels: Panels, title: str, keys: list) -> list[Row]:
        """Write two rows for each key: the estimates, and what stands beneath them."""
        fits = panels.fits[title]
        frames = {column: self.shown(view, keys) for column, view in fits.items()}
        rows: list[Row] = []
        for key in keys:
            if not any(key in frame.index for frame in frames.values()):
                continue
            top: Row = [Figures(key) if self.event_study else panels.label(key)]
            below: Row = [""]
            for column in range(len(panels.columns)):
                view, pair = fits.get(column), ("", "")
                if view is not None and key in frames[column].index:
                    alike = [frames[c] for c in fits if fits[c].outcome == view.outcome]
                    pair = self._cells(view, frames[column], key, self._decimals(alike, key))
                elif view is not None and not view.applies and not rows:
                    pair = (NOT_APPLICABLE, "")
                top.append(pair[0])
                below.append(pair[1])
            rows += [top, below] if any(below) else [top]
        return rows

    def _decimals(self, frames: list[pd.DataFrame], key: object) -> int:
        """Choose the decimals once for all fits of an outcome, and for all its event times."""
        if self.digits is not None:
            return self.digits
        if not self.event_study:
            frames = [frame[frame.index == key] for frame in frames]
        return numbers.decimals(*frames)

    def _cells(self, view: FitView, frame: pd.DataFrame, key: Any, digits: int) -> tuple[str, str]:
        row, ends = frame.loc[key], interval_names(view.alpha)
        if row.get(MISS, False):
            return Figures(numbers.number(row["Lower bound"], digits)), ""
        top = numbers.number(row["Estimate"], digits)
        if view.is_set:
            top = numbers.span(row[RANGE[0]], row[RANGE[1]], digits)
        below = f"({numbers.number(row['Std. Error'], digits)})"
        if self.below == "ci" or np.isnan(row["Std. Error"]):
            below = numbers.confidence(row, ends, digits, with_level=one_lower_level(frame) is None)
        # An empty confidence set rejects every effect, which says nothing against zero itself.
        is_empty, stars = np.isnan(row[ends[0]]), ""
        if not is_empty and view.allows_stars(key, self.event_study):
            stars = numbers.stars(row["Pr(>|t|)"], self.thresholds)
        is_base = self.event_study and key == view.base_period  # zero by construction
        dagger = "†" if view.flags_on(key, self.event_study) and not is_base else ""
        if view.is_set:  # the stars go with the test, since the range may span zero all the same
            return Figures(top + dagger), Figures(below + stars)
        return Figures(top + stars + dagger), Figures(below)


def one_lower_level(frame: pd.DataFrame) -> float | None:
    """Return the level of a fit's sets, if it is the same for all and below the one asked for."""
    if ATTAINED[0] not in frame:
        return None
    levels = frame.loc[frame["Pr(>|t|)"].notna(), ATTAINED[0]].unique()
    return float(levels[0]) if len(levels) == 1 and not np.isnan(levels[0]) else None


def _event_time(key: object, times: list) -> object:
    """Find an event time that is given as a number or as text."""
    number = pd.to_numeric(str(key), errors="coerce")
    if number not in times:
        raise SynthdidError(
            f"keep names {key!r}, which no fit has as an event time. "
            + (f"Choose from: {listing(times, 40)}." if times else "None has an event study.")
        )
    return times[times.index(number)]
