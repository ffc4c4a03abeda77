"""Find the event study among the coefficients of another package's regression.

Such a fit knows nothing of adoption, so its event times come from the names of its dummies:

1. A variable that has negative values is event time itself.
2. Failing that, a variable whose reference lies inside its range is calendar time, and the
   reference is taken as the last period before adoption. Whatever shows the fit says so.

The base period is the value whose coefficient is fixed at zero, as the reference or as collinear.
"""

import ast
import math
import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.errors import listing

# The never treated often have a code for an event time, such as -99, 1000 or infinity.
FAR = 999  # any event time as far from zero is one
APART = 24  # so is a value without a coefficient that is further than this from all that have one
CODED_DATES = 10_000  # from here on, periods are codes with jumps, such as 201912 and 202001
NO_DUMMIES = (
    "The fit has no single set of event-time dummies. Write i(event_time, ref=-1), or with one "
    "adoption date i(year, treated, ref=2013), where 2013 is the last year before adoption."
)
_NUMBER = r"(-?\d+)(?:\.0)?"
_NAMES = (  # as pyfixest's i(), formulaic's C() and pandas.get_dummies write them
    re.compile(rf"(.*?)::{_NUMBER}(:.*)?"),
    re.compile(rf"(.*?)\[(?:T\.)?{_NUMBER}\](:.*)?"),
    re.compile(rf"([^:]*)_{_NUMBER}()"),
)


class Regression(NamedTuple):
    """What is known of a regression.

    Attributes
    ----------
    estimated, dropped
        The names of the coefficients, and of the columns that were dropped as collinear.
    effects, clusters
        The variables whose fixed effects it absorbs, and by which it clusters.
    data
        Its rows, if the fit has kept them.
    regressors
        Its columns, indexed by unit and time, if it has kept those instead.
    """

    estimated: Sequence[str]
    dropped: Sequence[str]
    formula: str
    effects: Sequence[str]
    data: pd.DataFrame | None = None
    regressors: pd.DataFrame | None = None
    clusters: Sequence[str] = ()


class Dummies(NamedTuple):
    """The dummies of an event study.

    Attributes
    ----------
    names
        The coefficient of each event time, in order.
    omitted
        The event times whose coefficients are fixed at zero; none if they are not known.
    collinear
        The names of those among them that were dropped as collinear.
    binned
        The event times that stand for several, or None if the fit does not tell.
    reference
        For calendar time, the period that is taken as event time -1, as in 'year 2013'.
    """

    term: str
    names: dict[int, str]
    omitted: list[int]
    collinear: list[str]
    binned: list[int] | None
    reference: str


def find_dummies(regression: Regression) -> Dummies | str:
    """Return the one set of dummies that is an event study, or say why there is none."""
    terms = [_Term(*key, names, regression) for key, names in _group(regression.estimated).items()]
    found = [term for term in terms if term.is_event_time]
    found = found or [term for term in terms if term.is_calendar_time]
    if not found:
        return NO_DUMMIES
    if len(found) > 1:
        return (
            "The fit has no single set of event-time dummies, but several: "
            f"{listing((term.label for term in found), 3)}. Fit one event study at a time."
        )
    return found[0].read()


def _group(coefficients: Iterable[str]) -> dict[tuple[str, str], dict[int, str]]:
    """Group the dummies for whole numbers by their variable and term, and then by their value."""
    groups: dict[tuple[str, str], dict[int, str]] = {}
    for name in map(str, coefficients):
        if match := next(filter(None, (pattern.fullmatch(name) for pattern in _NAMES)), None):
            before, value, after = match.groups("")
            in_call = re.findall(r"\bC\(\s*([\w.]+)", before) if before.endswith(")") else []
            variable = in_call[-1] if in_call else before.rpartition(":")[2]
            groups.setdefault((variable, before + after), {})[int(value)] = name
    return groups


@dataclass(frozen=True)
class _Term:
    """The dummies of one `variable`, perhaps times another. `names` holds them by value."""

    variable: str
    label: str
    names: dict[int, str]
    regression: Regression

    @property
    def is_event_time(self) -> bool:
        """Whether its values lie on both sides of adoption."""
        has_leads = any(-FAR < value < 0 for value in (*self.names, *self._references))
        return has_leads and any(0 <= value < FAR for value in self.names)

    @property
    def is_calendar_time(self) -> bool:
        """Whether it has a reference inside its range, and is no period effect or covariate."""
        references, first, last = self._references, min(self.names), max(self.names)
        if len(references) != 1 or not 0 <= first < references[0] < last:
            return False
        if ":" in self.label:
            return True
        # Without a group it can be event time plus a constant, if time itself is absorbed. Units
        # then spend one period at each value, as they do not with a covariate.
        counts = list(self._periods_per_unit(self.names))
        return len(self.regression.effects) > 1 and (not counts or any(map(_is_timed, counts)))

    def read(self) -> Dummies | str:
        """Give each dummy its event time."""
        for (variable, label), dropped in _group(self.regression.dropped).items():
            is_other_group = variable == self.variable and label != self.label
            if is_other_group and dropped.keys() >= self.names.keys():
                return (
                    f"The dummies of {variable} are kept for one group and dropped for the other, "
                    "so they may have the wrong sign. Code the group as a number, 1 if treated."
                )
        names = dict(sorted(self.names.items()))
        if self.is_event_time:
            names = {value: name for value, name in names.items() if abs(value) < FAR}
        omitted = _near([*self._references, *self._dropped], names)
        if self._omits_one and not self._references:
            omitted = []  # the list would lack the reference
        if len(omitted) > 1 and -1 in self._dropped:
            # A lack of identification drops the last dummies. So this one marks the never treated,
            # who are often coded as -1, in rows that lack the period before adoption.
            omitted.remove(-1)
        values = sorted({*names, *omitted})
        time, reference = dict(zip(values, values, strict=True)), ""
        if not self.is_event_time:
            time = _calendar_event_times(values, self._references[0])
            if not time:
                return (
                    f"The values of {self.variable} are no years, quarters, months or days, so "
                    "their event times are not known. Number the periods 1, 2, and so on."
                )
            reference = f"{self.variable} {self._references[0]}"
        counts = list(filter(_is_timed, self._periods_per_unit(names)))
        binned = self._binned_by_formula(values) | _binned_in_data(counts)
        is_known = binned or counts or reference  # calendar time is seldom binned
        return Dummies(
            self.label,
            {time[value]: name for value, name in names.items()},
            [time[value] for value in omitted],
            [self._dropped[value] for value in omitted if value in self._dropped],
            [time[value] for value in values if value in binned] if is_known else None,
            reference,
        )

    @property
    def _omits_one(self) -> bool:
        """Whether the names show that some value is the reference, by default the lowest."""
        name = next(iter(self.names.values()))
        return "[T." in name or ("::" in name and ":" not in self.label)

    @cached_property
    def _dropped(self) -> dict[int, str]:
        return _group(self.regression.dropped).get((self.variable, self.label), {})

    @cached_property
    def _call(self) -> ast.Call | None:
        """The i(...) or C(...) that made the dummies. The names of C()'s dummies repeat it."""
        words = set(re.findall(r"\w+", self.label))
        for call in _calls(f"{self.label} {self.regression.formula}"):
            first, *others = (ast.unparse(argument) for argument in call.args)
            if self.variable in re.findall(r"\w+", first) and all(
                other in words for other in others if other.isidentifier()
            ):
                return call
        return None

    def _keyword(self, *names: str) -> ast.expr | None:
        """Find an argument of that call, or of one within it."""
        nodes = ast.walk(self._call) if self._call else ()
        return next((n.value for n in nodes if isinstance(n, ast.keyword) and n.arg in names), None)

    @cached_property
    def _column(self) -> pd.Series | None:
        """The variable in the fit's rows, unless the formula shifts or rescales it."""
        data, written = self.regression.data, self.variable
        if self._call is not None:
            written = ast.unparse(self._call.args[0])
        if data is None or self.variable not in data:
            return None
        if written != self.variable and "clip(" not in written:
            return None
        column = data[self.variable]
        is_number = pd.api.types.is_numeric_dtype(column)
        return column if is_number else pd.to_numeric(column.astype(object), errors="coerce")

    @cached_property
    def _observed(self) -> set[int]:
        values = [] if self._column is None else self._column.dropna().unique()
        return {int(value) for value in values if math.isfinite(value)}

    @cached_property
    def _references(self) -> list[int]:
        """The values that were given no dummy: by the formula, the rows, or else the names."""
        keyword = self._keyword("ref", "base", "reference")
        positional = re.search(rf"[Tt]reatment\(\s*{_NUMBER}\s*\)", self.label)
        stated = positional or (keyword and re.fullmatch(_NUMBER, ast.unparse(keyword).strip("'")))
        if stated:  # without an intercept, formulaic gives the reference a dummy all the same
            return [] if int(stated[1]) in self.names else [int(stated[1])]
        known = {*self.names, *self._dropped}
        if self._keyword("bin"):  # the values in a bin have no dummy of their own either
            return []
        if self._observed:
            return sorted(self._observed - known)
        first = max(min(self.names), -FAR)
        if first == 0 and self._omits_one:
            return [-1]
        gaps = [value for value in range(first, 1) if value not in known]
        return gaps if first < 0 and len(gaps) == 1 else []

    def _binned_by_formula(self, values: list[int]) -> set[int]:
        """Find the values into which bin= or clip() merges others."""
        bins = self._keyword("bin")
        if bins is not None:
            with suppress(ValueError, TypeError, AttributeError):
                merged = ast.literal_eval(bins).items()
                return {new for new, old in merged if len(_near(old, values)) > 1}
        # The bins cannot be read. An end is one if the rows have values beyond it.
        first, last, observed = values[0], values[-1], _near(self._observed, values)
        ends = {first: min(observed, default=first), last: max(observed, default=last)}
        return {end for end, furthest in ends.items() if not first <= furthest <= last}

    def _periods_per_unit(self, names: dict[int, str]) -> Iterable[pd.Series]:
        """Count the most periods that a unit has at each value. Units that never move are controls.

        Which variables are the unit and the time is not known, so every pair is tried.
        """
        data, regressors = self.regression.data, self.regression.regressors
        if regressors is not None:
            units = (regressors[list(names.values())] != 0).groupby(level=0)
            yield units.sum().mask(units.all(), 0).max().set_axis(list(names))
        elif data is not None and self._column is not None:
            as_dummies = re.findall(r"\b[iC]\(\s*([\w.]+)", self.regression.formula)
            named = {*self.regression.effects, *self.regression.clusters, *as_dummies}
            candidates = data.columns.intersection(sorted(named - {self.variable}))
            for unit, time in permutations(candidates, 2):
                rows = pd.DataFrame({"unit": data[unit], "time": data[time], "value": self._column})
                rows = rows.drop_duplicates()
                periods = rows.groupby(["unit", "value"], observed=True).size()
                moves = periods.groupby("unit", observed=True).transform("size") > 1
                yield periods[moves].groupby("value").max().reindex(list(names))


def _binned_in_data(counts: list[pd.Series]) -> set[int]:
    """Find the ends at which a unit spends several periods, if it spends one at all others."""
    ends = ((periods, end) for periods in counts for end in periods.sort_index().index[[0, -1]])
    return {end for periods, end in ends if periods[end] > 1}


def _is_timed(periods: pd.Series) -> bool:
    """Say whether no unit spends more than one period at any value between the ends."""
    inner = periods.sort_index().iloc[1:-1]
    return len(inner) > 0 and bool((inner == 1).all())


def _calls(formula: str) -> Iterable[ast.Call]:
    """Parse each i(...) and C(...). It ends at the first bracket at which it is valid Python."""
    for start in re.finditer(r"\b[iC]\(", formula):
        text = formula[start.start() :]
        for end in re.finditer(r"\)", text):
            with suppress(SyntaxError):
                call = ast.parse(text[: end.end()], mode="eval").body
                if isinstance(call, ast.Call) and call.args:
                    yield call
                break


def _near(values: Iterable[int], known: Collection[int]) -> list[int]:
    """Leave out the codes for the never treated."""
    first, last = min(known) - APART, max(known) + APART
    return sorted({value for value in values if first <= value <= last})


def _calendar_event_times(periods: list[int], reference: int) -> dict[int, int]:
    """Count periods from the reference, which is -1. Biennial years have a step of two."""
    places = _decoded(periods) if reference >= CODED_DATES else periods
    if not places:
        return {}
    origin = places[periods.index(reference)]
    step = math.gcd(*(place - origin for place in places))
    return {
        period: int(place - origin) // step - 1
        for period, place in zip(periods, places, strict=True)
    }


def _decoded(codes: list[int]) -> list[int]:
    """Place codes such as 20194, 201912 and 20191231 on the calendar, so that a gap shows."""
    if len(set(np.diff(codes))) == 1:  # plain numbers, such as Stata's days
        return codes
    year, part = np.divmod(codes, 10 ** (len(str(codes[-1])) - 4))
    if part.min() >= 1 and part.max() <= 12:
        return list((4 if part.max() <= 4 else 12) * year + part)
    dates = pd.to_datetime(list(map(str, codes)), format="%Y%m%d", errors="coerce")
    if codes[0] < 10**7 or dates.hasnans:
        return []
    if dates.is_month_end.all() or dates.day.nunique() == 1:
        return list(12 * dates.year + dates.month)
    return list((dates - dates[0]).days)
