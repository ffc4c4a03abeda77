"""Read the data of a finished experiment, and refuse them unless they continue the plan's."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import average, cell_means, cell_notes, effective_weights
from synthdid_py.data.columns import is_text
from synthdid_py.data.formula.parse import outcome_only, parse_formula
from synthdid_py.data.moments import build_for_cells
from synthdid_py.data.panel import Panel
from synthdid_py.data.periods import instants
from synthdid_py.design.population import Population, find_periods
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import info, warning

AGREEMENT = 1e-6  # of an outcome: room for single precision, and for a trip through a text file


class Observed(NamedTuple):
    """The rows used, the positions in the plan of their `units`, and one series for each."""

    panel: Panel
    units: Ints
    outcomes: Floats
    start: int


def read_experiment(
    population: Population, treated: Bools, needed: Bools, data: Any, start: object,
    drop: bool,
) -> Observed:  # fmt: skip
    """Match data to a plan. The `needed` units must be complete; the others may be left out."""
    formula, weights = population.formula, population.weights
    if population.shape == "aggregate panel":  # the plan holds the covariates and the shares
        formula, weights = outcome_only(formula), None
    try:
        parse_formula(formula, treatment=False)
    except SynthdidError:  # a plan of version 0.1 may have a covariate such as a bare x^2
        formula = outcome_only(formula)

    def trim(panel: Panel) -> Panel:
        if population.shape == "aggregate panel" != panel.shape:
            raise _mismatch(
                f"it had one row for each {population.units.name} and {population.periods.name}, "
                "and they have several. Drop the duplicates."
            )
        return _periods(_units(panel, population, needed), population)

    panel = build_for_cells(
        formula, data, population.cluster, weights, drop, treatment=False, trim=trim
    )
    panel = _complete(panel.balanced() if drop else panel, population, needed)
    first = _start(panel, population, start)
    cells, group = cell_means(panel)
    units = population.units.get_indexer(cells.labels)
    order = np.argsort(units)
    units, outcomes = units[order], cells.means[order]
    if _planned_with_own_weights(population, units, outcomes, panel, group, order):
        panel = panel.noting(
            info(
                "old_plan",
                f"The plan averaged each period by its own {population.weights!r}, as release 0.1 "
                "did. Its design is kept, and the effects come from the chained trends.",
            )
        )
    else:
        _compare(population, units, outcomes, panel)

    adopts = treated[population.units.get_indexer(panel.clusters)][panel.cluster]
    starts = np.where(adopts, first, panel.n_periods)
    panel = replace(
        panel.noting(*cell_notes(panel, cells)),
        names=replace(panel.names, formula=population.formula),
        start=starts,
        treated=(panel.time >= starts[panel.unit]).astype(float),
    )
    return Observed(panel, units, outcomes, first)


def _mismatch(problem: str) -> SynthdidError:
    return SynthdidError(f"The data do not match the plan: {problem}")


def _require(panel: Panel, population: Population, needed: Bools) -> None:
    absent = needed & (panel.clusters.get_indexer(population.units) < 0)
    if absent.any():
        raise _mismatch(
            f"they lack {population.units.name} {listing(map(repr, population.labels(absent)))}, "
            f"with weight in the design. They hold {listing(map(repr, panel.clusters.tolist()))}."
        )


def _units(panel: Panel, population: Population, needed: Bools) -> Panel:
    _require(panel, population, needed)
    new = population.units.get_indexer(panel.clusters) < 0
    if not new.any():
        return panel
    note = f"Left out {panel.clusters.name} {listing(panel.clusters[new])}: not in the plan."
    return panel.keep(~new[panel.cluster[panel.unit]]).noting(warning("unplanned_units", note))


def _periods(panel: Panel, population: Population) -> Panel:
    """Require the plan's periods, in a row, and leave out any before them."""
    name, found = population.periods.name, find_periods(panel.periods, population.periods)
    sides = panel.periods, population.periods
    if (found < 0).any() and any(map(is_text, sides)) and any(s.dtype.kind == "M" for s in sides):
        with suppress(SynthdidError):  # dates in another spelling
            found = pd.Index(instants(sides[0], name)).get_indexer(instants(sides[1], name))
    if (found < 0).any():
        raise _mismatch(
            f"they lack {name} {listing(population.periods[found < 0], 3)}. Pass the periods "
            "before the experiment too, written as they were. The data begin with "
            f"{show(panel.periods[0])}."
        )
    for i in np.flatnonzero(np.diff(found) != 1):
        raise _mismatch(
            f"in the plan {name} {show(population.periods[i + 1])} directly follows "
            f"{show(population.periods[i])}, and in the data it does not."
        )
    if not found[0]:
        return panel
    note = f"Periods before {show(population.periods[0])} are not in the plan and are left out."
    return panel.keep(panel.time >= found[0]).noting(info("unplanned_periods", note))


def _complete(panel: Panel, population: Population, needed: Bools) -> Panel:
    """Leave out the units without weight that lack a period, and refuse if one with weight does."""
    _require(panel, population, needed)
    seen = np.zeros((len(panel.clusters), panel.n_periods), bool)
    seen[panel.cluster[panel.unit], panel.time] = True
    weighted = needed[population.units.get_indexer(panel.clusters)]
    holes = np.argwhere(~seen & weighted[:, None])
    if len(holes):
        cells = (f"{show(panel.clusters[j])} in {show(panel.periods[t])}" for j, t in holes)
        why = panel.why_missing(panel.clusters[holes[:, 0]], panel.periods[holes[:, 1]])
        what = "a row" if why else repr(population.outcome)
        raise _mismatch(
            f"{what} is missing in {count(len(holes), 'cell')} of units with "
            f"weight in the design: {panel.clusters.name} {listing(cells)}.{why} Fill them in, or "
            "leave those periods of the experiment out for all units."
        )
    whole = seen.sum(axis=1) == panel.n_periods
    gone = ~population.units.isin(panel.clusters[whole])
    if not gone.any():
        return panel
    return panel.keep(whole[panel.cluster[panel.unit]]).noting(
        info(
            "incomplete_units",
            f"Left out {panel.clusters.name} {listing(population.labels(gone))}: not observed in "
            "every period, and without weight in the design.",
        )
    )


def _start(panel: Panel, population: Population, start: object) -> int:
    """Find the first period of the experiment."""
    n, last = len(population.periods), show(population.periods[-1])
    if panel.n_periods == n:
        raise _mismatch(
            f"they end with the plan's last period, {last}. Add the periods of the experiment."
        )
    if start is None:
        return n
    first = int(find_periods(panel.periods, pd.Index(pd.Series([start])))[0])
    if first < n:
        raise SynthdidError(
            f"start={start!r} must be one of the periods after the plan's last, {last}: "
            f"{listing(panel.periods[n:])}."
        )
    return first


def _changed(population: Population, units: Ints, outcomes: Floats) -> Ints:
    """Return the unit and period of each cell that differs from the plan's."""
    planned = population.outcomes[units]
    room = AGREEMENT * np.abs(planned) + 1e-12 * np.abs(planned).max()
    return np.argwhere(np.abs(outcomes[:, : planned.shape[1]] - planned) > room)


def _planned_with_own_weights(
    population: Population, units: Ints, outcomes: Floats, panel: Panel, group: Ints, order: Ints
) -> bool:
    """Recognize a plan whose means gave each row its own weight, also where it ends a trend."""
    if not panel.weights_vary or not len(_changed(population, units, outcomes)):
        return False
    weight, early, late = effective_weights(panel)
    means = average(panel, panel.y, group, [weight, early, weight * (late > 0)])
    return not len(_changed(population, units, means[order]))


def _compare(population: Population, units: Ints, outcomes: Floats, panel: Panel) -> None:
    changed = _changed(population, units, outcomes)
    if not len(changed):
        return
    j, t = changed[0]
    advice = "For those periods, use the data that the plan was made from."
    if population.shape == "micro panel":
        advice += " If it dropped incomplete units, leave those out here too."
    if panel.collapsed_unit is not None and panel.sums["shifted"].any():
        advice += " If release 0.1 made it, collect the frame and pass the result."
    raise _mismatch(
        f"{population.outcome!r} differs in {count(len(changed), 'cell')} from before the "
        f"experiment. For {population.units.name} {show(population.units[units[j]])} in "
        f"{show(population.periods[t])} it was {population.outcomes[units[j], t]:.9g} and is now "
        f"{outcomes[j, t]:.9g}. {advice}"
    )
