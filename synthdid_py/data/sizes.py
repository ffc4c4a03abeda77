"""Leave out the donors that are too small."""

import numpy as np

from synthdid_py.arrays import Bools
from synthdid_py.data.cells import unit_groups
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.options import refuse_unused


def without_small_donors(panel: Panel, min_size: int | None, not_yet: bool) -> tuple[Panel, Bools]:
    """Drop the never-treated clusters below `min_size`; mark the units left whose cluster is not.

    A small cluster that adopts stays in its cohort. Under `not_yet` it must be no other's donor.
    """
    if min_size is None:
        return panel, np.ones(len(panel.units), bool)
    if panel.shape == "aggregate panel":
        refuse_unused("on an aggregate panel, which has one row per cell", min_size=min_size)
    sizes, never = _sizes(panel), panel.start == panel.n_periods
    small = sizes < min_size
    measure = "units" if panel.shape == "micro panel" else "rows in a cell"
    if small[never].all():
        raise SynthdidError(
            f"min_size={min_size} leaves no never-treated donor: the largest has "
            f"{sizes[never].max():,.0f} {measure}. Lower it."
        )
    later = small & ~never & (panel.start > panel.cohorts[0]) & not_yet
    for units, verb in ((small & never, "Left out"), (later, "Used only as treated")):
        if units.any():
            labels = panel.clusters[np.unique(panel.cluster[units])]
            panel = panel.noting(
                f"{verb} {count(len(labels), 'donor')} with fewer than {min_size:,} {measure} "
                f"(min_size): {labels.name} {listing(labels, 50)}."
            )
    kept = ~(small & never)
    return panel.keep(kept[panel.unit]), ~small[kept]


def _sizes(panel: Panel) -> np.ndarray:
    """Give each unit the size of its group: its units or, in cross-sections, its smallest cell."""
    n = panel.n_periods
    group = unit_groups(panel)[0]
    if panel.shape == "micro panel":
        units = np.ones(len(group))
        if panel.collapsed:
            units[panel.unit] = panel.sums["units"]
        return np.bincount(group, units)[group]
    cell = group[panel.unit] * n + panel.time
    rows = np.bincount(cell, panel.sums.get("rows"), (group.max() + 1) * n)
    return rows.reshape(-1, n).min(axis=1)[group]
