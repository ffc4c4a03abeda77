"""A *reading* takes one fixed effect as the unit and one variable as the time.

This file says how the data look under a reading, and `roles` chooses among them.
"""

import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.adoption import Adoption, cohort_starts, switch_points
from synthdid_py.data.columns import are_same_groups, factorize, is_fixed, n_levels
from synthdid_py.data.fixed_effects import crossed
from synthdid_py.data.formula.atoms import Variable
from synthdid_py.data.formula.effects import Effect
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.formula.regressors import read_regressors, treatment_terms
from synthdid_py.data.formula.table import Table
from synthdid_py.data.formula.trend import Trend
from synthdid_py.data.formula.variables import Variables
from synthdid_py.data.periods import as_periods, read_time
from synthdid_py.errors import SynthdidError

TIME_WORDS = {
    *("time", "t", "period", "date", "wave", "round", "year", "yr", "quarter", "qtr", "month"),
    *("week", "wk", "day", "hour", "minute", "ym", "yq", "yearmonth", "mdate", "qdate"),
    *("jahr", "monat", "woche", "datum", "annee", "mois", "semaine", "anno", "mese", "ano", "anio"),
    *("mes", "semana", "fecha", "trimestre", "periodo", "periode"),
}
FILLER_WORDS = {"c", "factor", "id", "no", "num", "number", "index", "calendar", "fiscal", "survey"}
HINTS = TIME_WORDS | {"age", "doy", "dow", "season"}  # words that a time may have in its name
UNIT_WORDS = {
    *("id", "i", "u", "unit", "group", "cluster", "person", "household", "firm", "store"),
    *("school", "market", "city", "county", "district", "state", "region", "country", "fips"),
}
MOST_TEXT_PERIODS = 5_000  # reading more labels than this as dates is slow, and they are ids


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


def is_named_as_time(name: str) -> bool:
    """Say whether a name is just a word for time, as ``year`` is and ``birth_year`` is not."""
    own = words(name) - FILLER_WORDS
    return bool(own) and own <= TIME_WORDS


def words(name: str) -> set[str]:
    """Split a name such as ``birth_year`` or ``BirthYear`` into words, without accents."""
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", plain)}


class Evidence:
    """The columns behind the fixed effects. Each is read when it is first needed, and only once."""

    def __init__(self, parts: ParsedFormula, data: pd.DataFrame, cluster: str | None) -> None:
        products = treatment_terms(parts.treatment, (parts.treatment, *parts.covariates))
        self.parts = replace(parts, covariates=products[1:])
        self.table = Table(data, note=lambda _: None)
        self.variables = Variables(self.table)
        self.cluster = cluster
        self.by_adopted = any(variable.function == "adopted" for variable in parts.treatment)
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
            labels, self._periods[variable] = self.series(variable), None
            is_text = labels.dtype.kind == "O" and not isinstance(labels.dtype, pd.PeriodDtype)
            if not is_text or n_levels(self.codes(variable)) <= MOST_TEXT_PERIODS:
                with suppress(SynthdidError):
                    self._periods[variable] = Trend(*as_periods(labels, variable.name))
        return self._periods[variable]

    def are_alike(self, first: Variable, second: Variable) -> bool:
        """Say whether two variables label the same groups of rows, as a wave and its year do."""
        return are_same_groups(self.codes(first), self.codes(second))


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
            if trend is None:
                raise SynthdidError(f"{name} needs periods that have an order.")
            starts = cohort_starts(adoption, name, trend.periods, note=lambda _: None)
            if not is_fixed(starts.clip(max=len(trend.periods)), self.unit):
                raise SynthdidError(f"{name} changes within a unit.")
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

    def is_the_cluster(self) -> bool:
        """Say whether the user clusters by the unit itself."""
        return self.roles.unit.variable.name == self.evidence.cluster

    def sets_treatment(self) -> bool:
        """Say whether the treatment changes within some unit, and never within a cell."""
        return self._sets_treatment

    @cached_property
    def _sets_treatment(self) -> bool:
        if self.treated is None or is_fixed(self.treated, self.unit):
            return False
        return is_fixed(self.treated, self.cell)

    @cached_property
    def starts(self) -> Ints | None:
        """Each unit's first treated period, or None unless it sets a treatment that stays on."""
        if self.treated is None or not self.sets_treatment():
            return None
        trend = self.evidence.periods(self.time)
        if trend is None:
            return None
        known = self.cell >= 0
        unit, time, treated = self.unit[known], trend.time[known], self.treated[known]
        first_on, last_off = switch_points(unit, unit.max() + 1, time, treated, len(trend.periods))
        return first_on if (last_off < first_on).all() else None

    def is_adoption(self) -> bool:
        """Say whether each unit stays treated once it is."""
        return self.starts is not None

    def plainness(self) -> int:
        """Return 2 if the time is named as one, 1 if it is only stored as dates, and else 0."""
        if is_named_as_time(self.time.name):
            return 2
        dtype = self.evidence.series(self.time).dtype
        return int(dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype))

    def has_hint(self) -> bool:
        """Say whether the time has a word for time in its name, or holds years or dates."""
        return bool(words(self.time.name) & HINTS) or self.holds_dates()

    def holds_dates(self) -> bool:
        """Say whether the time's values are years or dates, in any spelling."""
        trend = self.evidence.periods(self.time)
        try:
            return trend is not None and read_time(trend.periods, self.time.name).dates is not None
        except SynthdidError:  # only the order of its categories makes it a time
            return False

    def recurs(self) -> bool:
        """Say whether the time is in several effects, as in ``year + region^year + id[year]``."""
        effects = self.evidence.parts.effects
        return sum(self.time in (*effect.groups, *effect.slopes) for effect in effects) > 1

    def signs(self) -> int:
        """Count the weaker signs that the time is one. None of them outweighs another."""
        return self.is_adoption() + self.has_hint() + self.recurs()
