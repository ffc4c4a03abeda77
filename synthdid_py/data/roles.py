"""Find which of the fixed effects is the unit and which the time, in whatever order they come.

A *reading* takes one effect as the unit and one variable as the time. Each piece of evidence in
turn rules out the readings that fail it, unless all do. docs/formula.md lists the evidence.
"""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.adoption import Adoption, cohort_starts, switch_points
from synthdid_py.data.columns import factorize, is_fixed
from synthdid_py.data.fixed_effects import crossed
from synthdid_py.data.formula.atoms import Variable
from synthdid_py.data.formula.effects import Effect
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.formula.regressors import read_regressors, treatment_terms
from synthdid_py.data.formula.table import Table
from synthdid_py.data.formula.trend import Trend
from synthdid_py.data.formula.variables import Variables
from synthdid_py.data.periods import as_periods, read_time
from synthdid_py.errors import SynthdidError, listing, silently
from synthdid_py.notes import Note, info, warning

TIME_WORDS = {
    *("time", "t", "period", "date", "wave", "round", "year", "yr", "quarter", "qtr", "month"),
    *("week", "wk", "day", "hour", "minute", "ym", "yq", "yearmonth"),
}
FILLER_WORDS = {"c", "factor", "id", "no", "num", "number", "index", "calendar", "fiscal", "survey"}


class Roles(NamedTuple):
    """The fixed effect of the units, and the variable that labels the periods."""

    unit: Effect
    time: Variable

    def further(self, effects: Iterable[Effect]) -> list[Effect]:
        """Return the effects that are more than a constant for each unit and for each period."""
        usual = (self.unit.groups, (self.time,))
        return [effect for effect in effects if effect.slopes or effect.groups not in usual]

    def refuse_further(self, formula: str, effects: Iterable[Effect]) -> None:
        """Refuse the effects that only a regression can absorb."""
        for effect in self.further(effects):
            raise SynthdidError(
                f"The formula {formula!r} has {effect.name!r} after '|', but only twfe and "
                "imputation absorb further effects and trends; use one of those, or keep just the "
                "unit and the time there."
            )


def find_roles(
    parts: ParsedFormula, data: pd.DataFrame, cluster: str | None, note: Callable[[Note], None]
) -> Roles:
    """Choose the time and then the unit, and note what was not plain."""
    evidence = Evidence(parts, data, cluster)
    readings = [Reading(roles, evidence) for roles in possible_roles(parts)]
    with silently():  # the rows are read again, with notes, once the roles are known
        time, rivals = _choose_time(readings, parts)
        units = _choose_unit([reading for reading in readings if reading.time == time])
    _note_time(units[0], rivals, note)
    if cluster is None:
        _note_default_cluster(units, note)
    return units[0].roles


def possible_roles(parts: ParsedFormula) -> list[Roles]:
    """List the readings that the formula allows. The first is ``| unit + time``, as written."""
    constants = [effect for effect in parts.effects if effect.intercept]
    marked = {effect.time for effect in parts.effects if effect.time}
    roles = []
    for unit in constants:
        others = [group for effect in parts.effects for group in reversed(effect.groups)]
        for time in dict.fromkeys(others):
            if time not in unit.groups and (not marked or time in marked):
                roles.append(Roles(unit, time))
    if not roles:
        raise SynthdidError(
            f"Every fixed effect holds the time, {marked.pop().name!r}, so none is the unit. Add "
            "the unit's effect after '|'."
        )
    return roles


def is_named_as_time(name: str) -> bool:
    """Say whether a name is just a word for time, as ``year`` is and ``birth_year`` is not."""
    words = _words(name) - FILLER_WORDS
    return bool(words) and words <= TIME_WORDS


def _words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


class Evidence:
    """The columns behind the fixed effects. Each is read when it is first needed, and only once."""

    def __init__(self, parts: ParsedFormula, data: pd.DataFrame, cluster: str | None) -> None:
        products = treatment_terms(parts.treatment, (parts.treatment, *parts.covariates))
        self.parts = replace(parts, covariates=products[1:])
        self.table = Table(data, note=lambda _: None)
        self.variables = Variables(self.table)
        self.cluster = cluster
        self._codes: dict[Variable, Ints] = {}
        self._periods: dict[Variable, Trend | None] = {}

    def series(self, variable: Variable) -> pd.Series:
        """Return a variable's labels."""
        return self.variables.series(variable, labels=True)

    def codes(self, variable: Variable) -> Ints:
        """Return a code for each row's value, or -1 where it is missing."""
        if variable not in self._codes:
            self._codes[variable] = factorize(self.series(variable))[0]
        return self._codes[variable]

    def periods(self, variable: Variable) -> Trend | None:
        """Read a variable as the time, or return None if its values have no order in time."""
        if variable not in self._periods:
            labels = self.series(variable)
            try:
                self._periods[variable] = Trend(*as_periods(labels, variable.name))
            except SynthdidError:
                self._periods[variable] = None
        return self._periods[variable]

    def is_plainly_time(self, variable: Variable) -> bool:
        """Say whether a variable is named as a time, or stored as one."""
        dtype = self.series(variable).dtype
        is_dates = dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)
        return is_dates or is_named_as_time(variable.name)

    def hints_at_time(self, variable: Variable) -> bool:
        """Say whether a variable has a word for time in its name, or holds years or dates."""
        if _words(variable.name) & TIME_WORDS:
            return True
        trend = self.periods(variable)
        try:
            return trend is not None and read_time(trend.periods, variable.name).dates is not None
        except SynthdidError:  # only the order of its categories makes it a time
            return False


@dataclass(eq=False)
class Reading:
    """One choice of the unit and the time, and how the data look under it."""

    roles: Roles
    evidence: Evidence

    @property
    def time(self) -> Variable:
        """The variable that is taken as the time."""
        return self.roles.time

    @cached_property
    def unit(self) -> Ints:
        """Each row's unit."""
        return reduce(crossed, map(self.evidence.codes, self.roles.unit.groups))

    @cached_property
    def cell(self) -> Ints:
        """Each row's unit and period, as one code."""
        return crossed(self.unit, self.evidence.codes(self.time))

    @cached_property
    def treated(self) -> Floats | None:
        """The treatment, or None if it cannot be read so. ``adopted()`` depends on the time."""
        evidence, trend = self.evidence, self.evidence.periods(self.time)
        time = evidence.codes(self.time) if trend is None else trend.time

        def from_adoption(adoption: Adoption, name: str) -> Floats:
            if trend is None or not is_fixed(adoption.cohort, self.unit):
                raise SynthdidError(f"{name} does not date each unit's adoption.")
            starts = cohort_starts(adoption, name, trend.periods, note=lambda _: None)
            return (time >= starts).astype(float)

        evidence.table.trend = trend
        try:
            right = read_regressors(
                evidence.parts, evidence.variables, self.unit, time, from_adoption
            )
        except SynthdidError:
            return None
        return right.treated

    def follows_units(self) -> bool:
        """Say whether the time changes within units."""
        return not is_fixed(self.evidence.codes(self.time), self.unit)

    def is_panel(self) -> bool:
        """Say whether no two rows have the same unit and period."""
        return np.bincount(self.cell[self.cell >= 0]).max(initial=0) == 1

    def is_nested(self) -> bool:
        """Say whether each unit stays in one of the user's clusters."""
        cluster = self.evidence.cluster
        return cluster is None or is_fixed(self.evidence.codes(Variable(cluster)), self.unit)

    def sets_treatment(self) -> bool:
        """Say whether the treatment changes within some unit, and never within a cell."""
        if self.treated is None or is_fixed(self.treated, self.unit):
            return False
        return is_fixed(self.treated, self.cell)

    def is_adoption(self) -> bool:
        """Say whether, besides, the treatment stays on once it is on."""
        trend = self.evidence.periods(self.time)
        if trend is None or self.treated is None or not self.sets_treatment():
            return False
        known = self.cell >= 0
        unit, time, treated = self.unit[known], trend.time[known], self.treated[known]
        first_on, last_off = switch_points(unit, unit.max() + 1, time, treated, len(trend.periods))
        return bool((last_off < first_on).all())

    def signs_of_time(self) -> int:
        """Count the weaker signs that the time is one. None of them outweighs another."""
        has_order = self.evidence.periods(self.time) is not None
        return has_order + self.is_adoption() + self.evidence.hints_at_time(self.time)


def _best(readings: list[Reading], *tests: Callable[[Reading], float]) -> list[Reading]:
    """Keep the readings that do best in each of the `tests` in turn."""
    for test in tests:
        if len(readings) > 1:
            scores = [test(reading) for reading in readings]
            readings = [r for r, s in zip(readings, scores, strict=True) if s == max(scores)]
    return readings


def _n_levels(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes + 1)[1:]))


def _choose_time(readings: list[Reading], parts: ParsedFormula) -> tuple[Variable, list[Variable]]:
    """Return the time, and the other variables that could as well have been it."""
    evidence, written, rivals = readings[0].evidence, readings[0].time, set()
    if len(readings) > 2:  # of two plain effects, both readings pass these tests or neither does
        readings = _best(readings, Reading.follows_units)
        named = {reading.time for reading in readings if evidence.is_plainly_time(reading.time)}
        readings = _best(readings, Reading.sets_treatment, Reading.is_panel)
        if any(variable.function == "adopted" for variable in parts.treatment):
            rivals = _could_date_adoption(readings, named)
    readings = _best(
        readings,
        lambda reading: is_named_as_time(reading.time.name),
        lambda reading: evidence.is_plainly_time(reading.time),
        Reading.is_nested,
        Reading.signs_of_time,
    )
    units = {reading.roles.unit for reading in readings}
    if len(readings) > 1 and len(units) == 1 and readings[0].is_panel():
        # The year has fewer values than the age, which moves with it.
        readings = _best(readings, lambda reading: -_n_levels(evidence.codes(reading.time)))

    times = list(dict.fromkeys(reading.time for reading in readings))
    has_usual_form = len(parts.effects) == 2 and any(len(e.groups) == 1 for e in parts.effects)
    if len(times) > 1 and not has_usual_form:  # '| unit + time' is taken as it is written
        times.sort(key=lambda variable: variable.name)
        if any(reading.is_adoption() for reading in readings):
            raise SynthdidError(
                f"The time could be any of {listing(time.name for time in times)}. Mark it among "
                f"the fixed effects, as in time({times[0].name})."
            )
    if has_usual_form and not evidence.is_plainly_time(times[0]):
        rivals.add(written)  # only a name or a type may overrule the usual order in silence
    rivals = rivals.union(times) - {times[0]}
    return times[0], sorted(rivals, key=lambda variable: variable.name)


def _could_date_adoption(readings: list[Reading], named: set[Variable]) -> set[Variable]:
    """Return the times that ``adopted()`` may mean. Each would make other rows the treated ones."""
    times = {reading.time for reading in readings if reading.sets_treatment()}
    if times and not times & named:  # the dates may be miscoded, and fit another effect by chance
        return times | named
    # In a panel the others move with the time, as the age does. In cross-sections a policy may as
    # well begin with a year of birth.
    return set() if named and readings[0].is_panel() else times


def _choose_unit(readings: list[Reading]) -> list[Reading]:
    """Return the readings whose unit could be the level of the treatment, the chosen one first."""
    readings = _best(readings, Reading.follows_units, Reading.is_nested, Reading.sets_treatment)
    if len(readings) == 1:
        return readings

    def rank(reading: Reading) -> tuple[bool, bool, int, list[str]]:
        # Without a panel, take the coarsest effect that sets the treatment. If none does, the
        # finest, lest that be one of two values, such as sex.
        levels = _n_levels(reading.unit) * (1 if reading.sets_treatment() else -1)
        names = sorted(group.name for group in reading.roles.unit.groups)
        return not reading.is_adoption(), not reading.is_panel(), levels, names

    return sorted(readings, key=rank)


def _note_time(chosen: Reading, rivals: list[Variable], note: Callable[[Note], None]) -> None:
    """Name the roles, with a warning if they are a guess."""
    parts = chosen.evidence.parts
    if any(effect.time for effect in parts.effects):
        return
    unit, time = chosen.roles.unit.variable.name, chosen.time.name
    finding = f"Of the fixed effects, {unit!r} is taken as the unit and {time!r} as the time."
    holds_time = any(is_named_as_time(group.name) for group in chosen.roles.unit.groups)
    if holds_time and not is_named_as_time(time):  # as in '| region^year + industry^year'
        finding += " So event times mean nothing, and errors clustered by that unit are too small."
        note(warning("time_variable", finding, "Add the units' own effect, or set cluster=."))
    elif rivals:
        finding += f" The time could also be {listing(repr(rival.name) for rival in rivals)}."
        note(warning("time_variable", finding, f"Mark the right one, as in time({time})."))
    elif len(parts.effects) > 2 or chosen.roles != possible_roles(parts)[0]:
        note(info("time_variable", finding, "To choose another time, write it as time(name)."))


def _note_default_cluster(units: list[Reading], note: Callable[[Note], None]) -> None:
    """Warn if the treatment may be assigned at another level than that of the default clusters."""
    chosen, *others = units
    rivals = sorted(
        repr(other.roles.unit.variable.name)
        for other in others
        if not is_fixed(chosen.unit, other.unit) or not chosen.sets_treatment()
    )
    if rivals:
        finding = (
            f"The clusters are the levels of {chosen.roles.unit.variable.name!r}, but the "
            f"treatment may as well be assigned by {listing(rivals)}."
        )
        note(warning("default_cluster", finding, "Name the level of assignment with cluster=."))
