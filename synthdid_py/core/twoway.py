"""Remove unit and period effects exactly, and find the covariates that they do not explain."""

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.collinear import independent_columns, tied_to_kept
from synthdid_py.data.panel import Panel
from synthdid_py.notes import Note, alarm, doubt


def cross_products(panel: Panel, rows: Ints, values: Floats) -> Floats:
    """Return the cross-products of all period dummies but the first, and `values`.

    `values` have mean zero within units, and the dummies are treated as if they had.
    """
    n, time, weight = panel.n_periods, panel.time[rows], panel.weight[rows]
    units, unit = np.unique(panel.unit[rows], return_inverse=True)
    mass = np.bincount(unit * n + time, weight, len(units) * n).reshape(-1, n)
    dummies = np.diag(mass.sum(axis=0)) - (mass.T / mass.sum(axis=1)) @ mass
    cross = np.array([np.bincount(time, weight * column, n) for column in values.T])
    return np.block([[dummies, cross.T], [cross, (values.T * weight) @ values]])[1:, 1:]


def two_way_residuals(panel: Panel, columns: Floats) -> Floats:
    """Return the residuals of a weighted regression on unit and period dummies."""

    def within(values: Floats) -> Floats:
        sums = np.column_stack([np.bincount(panel.unit, panel.weight * v) for v in values.T])
        return values - (sums / np.bincount(panel.unit, panel.weight)[:, None])[panel.unit]

    values, n = within(columns - columns.mean(axis=0)), panel.n_periods - 1
    products = cross_products(panel, np.arange(len(values)), values)
    # A panel whose parts share no unit has more than one solution, with the same residuals.
    effects = np.linalg.lstsq(products[:n, :n], products[:n, n:], rcond=None)[0]
    return values - within(np.pad(effects, ((1, 0), (0, 0)))[panel.time])


def unadjusted_notes(panel: Panel, keep: Bools, among: str) -> list[Note]:
    """Name the dropped terms that are collinear `among` the fitted rows, but not in all rows."""
    if keep.all():
        return []
    order = np.argsort(~keep, kind="stable")  # the kept columns first
    x = panel.x[:, order]
    matters = independent_columns(two_way_residuals(panel, x), x, panel.weight) & ~keep[order]
    tied = tied_to_kept(panel.names.origins, keep)
    notes: dict[str, Note] = {}
    for j in order[matters].tolist():
        origin = panel.names.origins[j]
        note = f"The term {origin.term!r} cannot be fitted among {among}"
        if tied[j]:
            note += " in all of its levels. Those without a slope get the mean of the others'."
        else:
            note += ". The estimate is not adjusted for it."
        severity = alarm if origin.categories else doubt
        sentence = f"the estimate is not fully adjusted for {origin.term}."
        if note not in notes:
            notes[note] = severity("unadjusted_term", note, sentence=sentence)
    return list(notes.values())
