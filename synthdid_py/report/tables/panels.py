"""Arrange fits in columns, and in panels for several outcomes or samples."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from synthdid_py.errors import OptionError
from synthdid_py.report.fits import as_views
from synthdid_py.report.view import FitView, all_labels, as_label


@dataclass(frozen=True)
class Panels:
    """Each panel's fits by the position of their column. A lone panel has no title."""

    columns: list[str]
    fits: dict[str, dict[int, FitView]]
    labels: Mapping[str, str]

    @property
    def views(self) -> list[FitView]:
        """All the fits."""
        return [view for panel in self.fits.values() for view in panel.values()]

    def label(self, name: Any) -> str:
        """Return what to show for an outcome, coefficient, column or panel."""
        return self.labels.get(name, as_label(name))


def read_panels(fits: Any, in_panels: bool) -> dict[str, list[FitView]]:
    """Describe the fits of each panel, by its title."""
    if not in_panels:
        return {"": as_views(fits)}
    if not isinstance(fits, Mapping) or not fits:
        raise OptionError(
            "panels=True needs a dict from titles to fits, as in "
            "{'A. Wages': [twfe_wages, spt_wages], 'B. Hours': [twfe_hours, spt_hours]}."
        )
    return {as_label(title): as_views(panel) for title, panel in fits.items()}


def arrange(given: Mapping[str, list[FitView]], labels: Mapping[str, str] | None) -> Panels:
    """Give each fit its column. Across panels, fits of the same name share one."""
    positions: dict[tuple[str, int], int] = {}
    placed: dict[str, dict[int, FitView]] = {}
    for title, views in given.items():
        placed[title] = {}
        seen: Counter[str] = Counter()
        for view in views:
            seen[view.name] += 1
            position = positions.setdefault((view.name, seen[view.name]), len(positions))
            placed[title][position] = view
    every = [view for panel in placed.values() for view in panel.values()]
    return Panels([name for name, _ in positions], placed, all_labels(every, labels))
