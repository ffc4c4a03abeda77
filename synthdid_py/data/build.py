"""The one panel builder: read the formula's variables, check them, and detect the data's shape."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.adoption import Adoption, cohort_starts, switch_points
from synthdid_py.data.columns import as_labels, as_numbers, is_fixed
from synthdid_py.data.fixed_effects import read_fixed_effects
from synthdid_py.data.formula.parse import parse_formula
from synthdid_py.data.formula.regressors import read_regressors
from synthdid_py.data.formula.table import Table
from synthdid_py.data.formula.time_terms import without_time
from synthdid_py.data.formula.trend import Trend
from synthdid_py.data.formula.variables import Variables
from synthdid_py.data.panel import Names, Panel, Shape
from synthdid_py.data.periods import as_periods
from synthdid_py.data.roles import find_roles
from synthdid_py.data.sources import as_frame
from synthdid_py.data.starts import date_adoption, drop_already_treated
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import as_notes, info, warning


class Draft(NamedTuple):
    """Rows as they were read, with two codes for each row."""

    panel: Panel
    cluster: Ints
    start: Ints | None  # known at once only from adopted()
    all_rows: bool = True  # False if some were left out for want of a label


def build_panel(
    formula: str,
    data: Any,
    cluster: str | None = None,
    weights: str | None = None,
    *,
    extra: Iterable[str] = (),
    absorbing: bool = True,
    treatment: bool = True,
    chained: bool = False,
    traits: bool = False,
) -> Panel:
    """Turn a formula and the user's data into a `Panel`.

    `extra` names numeric columns or transforms to carry along; they may hold NaN.
    ``absorbing=False`` is for a regression: its formula may have further effects and interactions,
    and a treatment that switches off is recorded in `Panel.irregular`. With ``treatment=False`` the
    formula has none, and no unit is treated. `chained` says that the caller chains one-period
    trends; see `starts.drop_already_treated`. `traits` says that it conditions on the covariates,
    and does not subtract their effect.
    """
    extra = list(extra)
    frame = as_frame(data, [formula, cluster, weights, *extra])
    draft = read_rows(formula, frame, cluster, weights, extra, treatment, not absorbing, traits)
    return check_rows(draft, absorbing=absorbing, treatment=treatment, chained=chained)


def check_rows(draft: Draft, *, absorbing: bool, treatment: bool, chained: bool = False) -> Panel:
    """Date the adoptions, drop what cannot be used, and detect the shape."""
    panel = date_adoption(_nest(draft.panel, draft.cluster), draft.start)
    if not draft.all_rows:  # a unit, cluster or period may have no row left
        panel = panel.keep(np.ones(len(panel.y), bool))
    if absorbing:
        panel.require_adoption()
    panel = settle(drop_unusable(panel), treatment, chained)
    return replace(panel, shape=_detect_shape(panel, regression=not absorbing))


def subset(panel: Panel, rows: Bools, chained: bool) -> Panel:
    """Return some rows as a panel of their own, checked again and without the earlier notes."""
    panel = settle(replace(panel.keep(rows), notes=()), True, chained)
    regression = panel.shape == "repeated cross-sections"  # no other has them within clusters
    return replace(panel, shape=_detect_shape(panel, regression))


def settle(panel: Panel, treatment: bool, chained: bool) -> Panel:
    """Require a switch into treatment, drop the units without one, and note uneven periods."""
    if treatment:
        _require_a_switch(panel)
    if treatment and panel.irregular is None:
        panel = drop_already_treated(panel, chained)
    steps = np.diff(panel.instants)
    if len(steps) and np.ptp(steps) > 1e-6 * steps.max():
        panel = panel.noting(
            info(
                "uneven_periods",
                f"The values of {panel.periods.name!r} are unevenly spaced. Event time and "
                "one-period trends count observed periods.",
            )
        )
    return panel


def read_rows(
    formula: str,
    data: pd.DataFrame,
    cluster: str | None,
    weights: str | None,
    extra: list[str],
    treatment: bool,
    regression: bool = False,
    traits: bool = False,
) -> Draft:
    """Evaluate every variable, and leave out the rows that have no unit, period or cluster."""
    notes = list(as_notes(data.attrs.get("notes", ()), "from_file"))
    note = notes.append
    table = Table(data, note)
    parts = parse_formula(formula, table.names, treatment=treatment, regression=regression)
    roles = find_roles(parts, data, cluster, note)
    if not regression:
        roles.refuse_further(formula, parts.effects)
    variables = Variables(table)

    entity, clock = roles.unit.variable, roles.time
    unit, units = as_labels(variables.series(entity, labels=True), entity.name)
    time, periods, instants = as_periods(variables.series(clock, labels=True), clock.name, note)
    table.trend = Trend(time, periods, instants)
    group, clusters = unit, units
    if cluster is not None and not (isinstance(cluster, str) and cluster == units.name):
        group, clusters = as_labels(table.column(cluster), cluster)
    labelled = np.ones(len(unit), bool)
    for codes, labels in ((unit, units), (time, periods), (group, clusters)):
        missing = (codes < 0) & labelled
        labelled &= ~missing
        if not labelled.any():
            raise SynthdidError(f"{labels.name!r} is missing in every row.")
        if missing.any():
            counts = data.attrs.get("row_counts")  # the column that counts an engine's rows
            lost = data[counts][missing].sum() if counts else missing.sum()
            finding = f"Dropped {count(int(lost), 'row')} with no {labels.name!r}."
            note(warning("dropped_rows", finding))
    known = slice(None) if labelled.all() else labelled  # a slice copies nothing

    row_start = None

    def from_adoption(adoption: Adoption, name: str) -> Floats:
        nonlocal row_start
        starts = cohort_starts(adoption, name, periods, note)
        row_start = starts[known]
        return (time >= starts).astype(float)

    if traits:
        parts = without_time(parts, variables, unit, time)
    right = read_regressors(parts, variables, unit, time, from_adoption)
    x, covariates, origins = right.covariates
    y = as_numbers(variables.series(parts.outcome), parts.outcome.name, note)
    further = roles.further(parts.effects)
    effects = read_fixed_effects(parts.effects, further, variables, {entity: unit, clock: time})
    weight = np.ones(len(y))
    if weights is not None:
        weight = as_numbers(table.column(weights), weights, note)
    carried = {c: as_numbers(variables.further(c), c, note)[known] for c in extra}

    names = Names(
        formula, parts.outcome.name, right.name, tuple(covariates), weights,
        origins=tuple(origins), interactions=right.interactions, treatment_alone=right.alone,
    )  # fmt: skip
    described = data.attrs.get("variable_labels", {})
    shown = (names.outcome, names.treatment, *covariates)
    names = replace(names, labels=tuple((n, described[n]) for n in shown if described.get(n)))
    unset = np.zeros(len(units), np.intp)
    draft = Panel(
        names, y[known], right.treated[known], x[known], weight[known], unit[known], time[known],
        carried, units, periods, clusters, instants, cluster=unset, start=unset,
        effects=tuple(effect.keep(known) for effect in effects), notes=tuple(dict.fromkeys(notes)),
    )  # fmt: skip
    return Draft(draft, group[known], row_start, bool(labelled.all()))


def _nest(panel: Panel, row_cluster: Ints) -> Panel:
    if panel.clusters is panel.units:
        return replace(panel, cluster=np.arange(len(panel.units)))
    cluster, split = panel.per_unit(row_cluster)
    if split is not None:
        homes = panel.clusters[np.unique(row_cluster[panel.unit == split])]
        raise SynthdidError(
            f"{panel.units.name} {show(panel.units[split])} is in more than one {homes.name} "
            f"({listing(homes)}). Each unit must stay in one cluster; if unit labels repeat "
            "across clusters, make them unique."
        )
    return replace(panel, cluster=cluster)


def drop_unusable(panel: Panel) -> Panel:
    """Refuse infinite values and negative weights; drop missing values and zero weights."""
    names = panel.names
    if (panel.weight < 0).any():
        raise SynthdidError(
            f"The weights {names.weights!r} are negative for {panel.locate(panel.weight < 0)}. "
            "Weights must be positive; a weight of zero drops the row."
        )
    panel = panel.drop(panel.weight == 0, f"in which the weight {names.weights!r} is zero")
    while faulty := next((v for v in _variables(panel) if not np.isfinite(v[1]).all()), None):
        name, values = faulty
        if np.isinf(values).any():
            raise SynthdidError(
                f"{name!r} is infinite for {panel.locate(np.isinf(values))}, as log(0) would be. "
                "Drop those rows or change the transformation."
            )
        panel = panel.drop(np.isnan(values), f"in which {name!r} is missing")
    return panel


def _variables(panel: Panel) -> Iterator[tuple[str | None, Floats]]:
    """Yield the name and the values of everything that a row must have."""
    names = panel.names
    yield names.outcome, panel.y
    yield names.treatment, panel.treated
    for origin, values in zip(names.origins, panel.x.T, strict=True):
        yield origin.term, values
    for effect in panel.effects:
        yield effect.name, np.where(effect.level < 0, np.nan, 0.0)
        yield from effect.slopes.items()
    yield names.weights, panel.weight


def _require_a_switch(panel: Panel) -> None:
    name, example = panel.names.treatment, panel.unit[panel.treated.argmax()]
    if panel.n_periods > 1 and np.ptp(panel.treated[panel.unit == example]):
        return
    first_on, last_off = switch_points(
        panel.unit, len(panel.units), panel.time, panel.treated, panel.n_periods
    )
    if (first_on == panel.n_periods).all():
        raise SynthdidError(f"The treatment {name!r} is never on in the rows used.")
    if panel.n_periods < 2:
        raise SynthdidError(f"{panel.periods.name!r} has one period; at least two are needed.")
    if ((first_on == panel.n_periods) | (last_off < 0)).all():
        _refuse_lone_rows(panel)
        raise SynthdidError(
            f"The treatment {name!r} is on in all periods for every treated unit, like an "
            "ever-treated flag. It must be 0 before adoption and 1 from then on. With a column "
            "of first treated periods, write adopted(first_treat), in the units of "
            f"{panel.periods.name!r}."
        )


def _refuse_lone_rows(panel: Panel) -> None:
    if len(panel.y) == len(panel.units):
        raise SynthdidError(
            f"Every {panel.units.name} has one row. For repeated cross-sections, put the treated "
            f"level after the bar, as in '| state + {panel.periods.name}'."
        )


def _detect_shape(panel: Panel, regression: bool) -> Shape:
    """Name the shape. Only a `regression` takes cross-sections of units within clusters."""
    nested = len(panel.clusters) < len(panel.units)
    cell = panel.unit * panel.n_periods + panel.time
    if len(panel.units) * panel.n_periods > 20 * len(cell):  # too sparse to count directly
        cell = pd.factorize(cell)[0]
    rows = np.bincount(cell, panel.sums.get("rows"))
    if rows.max() == 1:
        return "micro panel" if nested else "aggregate panel"
    if not nested and (rows > 1).sum() > (rows == 1).sum():
        return "repeated cross-sections"
    # Of counties within states, the small may have one row. Mere copies are a merge gone wrong.
    mostly_shared = rows[rows > 1].sum() > (rows == 1).sum()
    if nested and regression and mostly_shared and not is_fixed(panel.y, cell):
        return "repeated cross-sections"
    raise SynthdidError(
        f"There are duplicate rows for {panel.locate(rows[cell] > 1)}. A panel has one row for "
        "each unit and period: drop or average the duplicates. For repeated cross-sections, with "
        "many rows in each cell, put the cluster itself after the bar."
    )
