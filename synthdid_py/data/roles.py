"""Find which of the fixed effects is the unit and which the time, in whatever order they come.

Each piece of evidence in turn rules out the readings that do worse in it. docs/formula.md lists
the rules.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.data.columns import is_fixed, n_levels
from synthdid_py.data.formula.atoms import Variable
from synthdid_py.data.formula.parse import ParsedFormula
from synthdid_py.data.readings import (
    HINTS,
    UNIT_WORDS,
    Evidence,
    Reading,
    Roles,
    is_named_as_time,
    words,
)
from synthdid_py.errors import SynthdidError, listing, silently
from synthdid_py.notes import Note, info, warning


class Choice(NamedTuple):
    """The best reading, and the other variables that could as well be the time."""

    reading: Reading
    rivals: set[Variable]


def find_roles(
    parts: ParsedFormula, data: pd.DataFrame, cluster: str | None, note: Callable[[Note], None]
) -> Roles:
    """Choose the time and then the unit, and note what was not plain."""
    evidence = Evidence(parts, data, cluster)
    readings = [Reading(roles, evidence) for roles in possible_roles(parts)]
    is_usual = len(parts.effects) == 2 and any(len(own.groups) == 1 for own in parts.effects)
    with silently():  # the rows are read again, with notes, once the roles are known
        best, rivals = _as_written_or_swapped(readings) if is_usual else _choose_time(readings)
        chosen, *others = _rank_units([own for own in readings if own.time == best.time])
    if not any(effect.time for effect in parts.effects):
        _note_time(chosen, rivals, is_usual and chosen.roles.unit == parts.effects[0], note)
    if cluster is None:
        _note_default_cluster(chosen, others, note)
    return chosen.roles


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


def _best(readings: list[Reading], *tests: Callable[[Reading], float]) -> list[Reading]:
    """Keep the readings that do best in each of the `tests` in turn."""
    for test in tests:
        if len(readings) > 1:
            scores = [test(reading) for reading in readings]
            readings = [r for r, s in zip(readings, scores, strict=True) if s == max(scores)]
    return readings


def _as_written_or_swapped(readings: list[Reading]) -> Choice:
    """Read two effects as ``unit + time``, unless the evidence is for ``time + unit``."""
    first, evidence = readings[0].roles.unit, readings[0].evidence
    as_written = _choose_time([own for own in readings if own.roles.unit == first])
    others = [own for own in readings if own.roles.unit != first]
    written = as_written.reading
    if written.plainness() > max((own.plainness() for own in others), default=-1):
        return as_written
    reversed_ = _choose_time(others)
    swapped = reversed_.reading
    if evidence.by_adopted and written.sets_treatment() != swapped.sets_treatment():
        return as_written if written.sets_treatment() else reversed_

    # The units may be years too, as in '| year + day_of_year'. So a name settles nothing if the
    # second effect hints at a time as well, or if only the first stays within the clusters.
    name = words(written.time.name)
    name_decides = not name & HINTS and written.is_nested() <= swapped.is_nested()
    best = _best(
        [written, swapped],
        lambda reading: name_decides and reading.plainness(),
        Reading.is_nested,
        Reading.is_adoption,
        lambda reading: reading.is_adoption() and reading.has_hint(),
    )
    if best == [swapped]:
        is_sure = swapped.plainness() and (not written.is_adoption() or name & UNIT_WORDS)
        return reversed_ if is_sure else Choice(swapped, reversed_.rivals | {written.time})
    is_tied = swapped in best and swapped.has_hint() >= written.has_hint()
    is_doubtful = is_tied or swapped.plainness() > written.plainness()
    if is_doubtful and evidence.periods(swapped.time) is not None:
        return Choice(written, as_written.rivals | {swapped.time})
    return as_written


def _choose_time(readings: list[Reading]) -> Choice:
    """Choose among readings without regard to their order."""
    if len(readings) == 1:
        return Choice(readings[0], set())
    evidence = readings[0].evidence
    possible = _best(readings, Reading.follows_units, lambda reading: not _holds_time(reading))
    fitting = _best(possible, Reading.sets_treatment, Reading.is_panel)
    best = _best(fitting, Reading.plainness, Reading.is_nested, Reading.signs, Reading.holds_dates)
    if len({reading.roles.unit for reading in best}) == 1 and best[0].is_panel():
        # The year has fewer values than the age, which moves with it.
        best = _best(best, lambda reading: -n_levels(evidence.codes(reading.time)))
    best.sort(key=lambda own: (not own.recurs(), n_levels(evidence.codes(own.time)), own.time.name))
    chosen = best[0]

    def other_times(among: list[Reading]) -> set[Variable]:
        times = {reading.time for reading in among} - {chosen.time}
        return {time for time in times if not evidence.are_alike(time, chosen.time)}

    rivals = other_times(best)
    if evidence.by_adopted and chosen.sets_treatment():
        # Each time would make other rows the treated ones.
        if rivals:
            names = sorted(time.name for time in {chosen.time, *rivals})
            raise SynthdidError(
                f"The time could be any of {listing(names)}. Mark it among the fixed effects, as "
                f"in time({names[0]})."
            )
        if not chosen.is_panel():  # a policy may as well begin with a year of birth
            named = [] if chosen.plainness() else [own for own in possible if own.plainness()]
            rivals = other_times([*fitting, *named])
    elif not chosen.plainness():
        # Only the clusters or weak signs chose it, so a treatment that fits another is a doubt.
        rivals |= other_times([own for own in fitting if own.is_adoption() or own.recurs()])
    return Choice(chosen, rivals)


def _holds_time(reading: Reading) -> bool:
    """Say whether the unit is an interaction with a time, such as ``region^year``."""
    groups = reading.roles.unit.groups
    return len(groups) > 1 and any(is_named_as_time(group.name) for group in groups)


def _rank_units(readings: list[Reading]) -> list[Reading]:
    """Return the readings whose unit could be the level of the treatment, the likeliest first."""
    readings = _best(readings, Reading.follows_units, Reading.is_nested, Reading.sets_treatment)
    if len(readings) == 1:
        return readings

    def rank(reading: Reading) -> tuple:
        groups = reading.roles.unit.groups
        merits = len(groups) == 1, reading.is_panel(), reading.is_adoption()
        names = sorted(group.name for group in groups)
        return merits, reading.is_the_cluster(), n_levels(reading.unit), names

    return sorted(readings, key=rank, reverse=True)


def _note_time(
    chosen: Reading, rivals: set[Variable], as_written: bool, note: Callable[[Note], None]
) -> None:
    """Name the roles, with a warning if they are a guess."""
    unit, time = chosen.roles.unit.variable.name, chosen.time.name
    finding = f"Of the fixed effects, {unit!r} is taken as the unit and {time!r} as the time."
    if _holds_time(chosen) and not as_written and not is_named_as_time(time):
        finding += " That unit holds a time: event times may mean nothing, and it is no cluster."
        note(warning("time_variable", finding, "Add the units' own effect, or set cluster=."))
    elif rivals:
        finding += f" The time could also be {listing(sorted(repr(own.name) for own in rivals))}."
        note(warning("time_variable", finding, f"Mark the right one, as in time({time})."))
    elif not as_written:
        note(info("time_variable", finding, "To choose another time, write it as time(name)."))


def _note_default_cluster(
    chosen: Reading, others: list[Reading], note: Callable[[Note], None]
) -> None:
    """Warn if the treatment may be assigned at another level than that of the default clusters."""

    def is_rival(other: Reading) -> bool:
        if not chosen.sets_treatment():
            return not words(other.roles.unit.name) & HINTS
        is_finer = is_fixed(chosen.unit, other.unit)
        if is_finer or other.starts is None:
            return not is_finer
        # An effect for the treated, or for each cohort, sets the treatment by its definition.
        return n_levels(other.unit) > len(np.unique(other.starts))

    if rivals := sorted(repr(own.roles.unit.variable.name) for own in others if is_rival(own)):
        finding = (
            f"The clusters are the levels of {chosen.roles.unit.variable.name!r}, but the "
            f"treatment may as well be assigned by {listing(rivals)}."
        )
        note(warning("default_cluster", finding, "Name the level of assignment with cluster=."))
