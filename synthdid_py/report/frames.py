"""A data frame of effects that tables and figures take like a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.report.figures import effects
from synthdid_py.report.tables.api import etable
from synthdid_py.report.view import FitView

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checked
class EffectsFrame(pd.DataFrame):
    """A contrast or a subgroup's event study: a DataFrame that knows its fit and its caveats.

    `etable`, `coefplot` and `iplot` take it, alone or beside other fits. What is computed from it,
    even a copy, is a plain DataFrame, since the caveats may not hold for that.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.csdid("y ~ treat | unit + time", sd.datasets.simulate_drsc("parallel"), by="d")
    >>> fit.contrast(1, 0).etable("df").index[0]
    '(d=1) - (d=0)'
    """

    _metadata: ClassVar[list[str]] = ["_described"]  # pandas pickles these attributes
    # The views by the first level of a stacked frame's index, or else one view under None.
    _described: Mapping[str | None, FitView]

    @classmethod
    def of(cls, table: pd.DataFrame, view: FitView) -> "EffectsFrame":
        """Attach a view to its table."""
        frame = cls(table)
        frame._described = {None: view}
        return frame

    @classmethod
    def stacked(cls, frames: Mapping[str, "EffectsFrame"]) -> "EffectsFrame":
        """Stack the frames of several methods."""
        frame = cls(pd.concat(frames, names=["method"]))
        frame._described = {name: own._described[None] for name, own in frames.items()}
        return frame

    def etable(self, *arguments: Any, **options: Any) -> Any:
        """Return the table; the arguments are those of `etable` after the fits."""
        return etable(self, *arguments, **options)

    def coefplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot an overall contrast. `options` are those of `coefplot`."""
        return effects.coefplot(self, ax=ax, **options)

    def iplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot an event study. `options` are those of `iplot`."""
        return effects.iplot(self, ax=ax, **options)

    def _views(self) -> list[FitView]:
        """Describe the numbers as they are now, since a frame can be changed in place."""
        views, now = [], pd.DataFrame(self)
        for name, view in self._described.items():
            # Stacking gives every method the columns of all.
            table = now if name is None else now.loc[name, view.tidy.columns].infer_objects()
            if view.is_event_study:
                rebased = view.rebased if table.equals(view.events) else None
                views.append(replace(view, event_study=table, rebased=rebased))
            else:
                views.append(replace(view, tidy=table))
        return views
