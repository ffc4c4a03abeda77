"""Run an estimator on a study and on its subgroups, and build the `Result`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from synthdid_py.arrays import Ints
from synthdid_py.core.counts import Attendance
from synthdid_py.core.estimands import Grid
from synthdid_py.core.study import Study
from synthdid_py.core.subgroups import subgroup_names
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, silently, warn
from synthdid_py.inference.scores import Influence
from synthdid_py.notes import Note, info
from synthdid_py.results.frames import Answer, OnDemand
from synthdid_py.results.result import Result
from synthdid_py.results.sample import Sample
from synthdid_py.results.subgroups import Subgroup, Subgroups
from synthdid_py.results.tables import Tables

MOST_SUBGROUPS = 100

R = TypeVar("R", bound=Result)


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Generic[R]):
    """What an estimator hands to `assemble`.

    Attributes
    ----------
    result, extras
        The class to build, and the fields that it has beyond those of `Result`.
    study
        The study as the estimator left it, with any rows that it dropped gone.
    used
        The rows behind the overall effect, if they are fewer than the study's.
    grid, needed_until, bases
        The cells to count the rows of, or why there are none; see `core.counts.Attendance`.
    base_period
        The event time that is zero, or what stands in for one. Default: the last without response.
    influence
        For a subgroup, the scores of its overall effect, if the inference rests on scores.
    event_influence
        Computes those of its event study. It is used only where there is an `influence`.
    subgroups
        The subgroups' labels and tables, if the estimator fits them itself.
    """

    result: type[R]
    method: str
    title: str
    study: Study
    tables: Tables
    grid: Grid | str
    facts: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[Note] = ()
    base_period: int | str | None = None
    estimand: str = "the average effect on the treated"
    used: Panel | None = None
    needed_until: Ints | None = None
    bases: Ints | None = None
    influence: Influence | None = None
    event_influence: Callable[[], Influence | None] | None = None
    subgroups: tuple[pd.Index, list[Tables]] | None = None
    predictors: tuple[str, ...] = ()
    extras: Mapping[str, Any] = field(default_factory=dict)

    def all_notes(self) -> list[Note]:
        """Return the notes on the data, the method and the inference."""
        return [*self.study.panel.notes, *self.notes, *self.tables.notes()]


def estimate(study: Study, estimator: Callable[[Study], Fit[R]]) -> R:
    """Fit a study and, under `by`, each subgroup as if the call had been made on its rows alone."""
    fit = _fit_balanced(study, estimator)
    if study.options.by is None or fit.subgroups is not None:
        return assemble(fit)
    with silently():
        labels, fits, notes = _fit_subgroups(study, estimator)
    return assemble(fit, (labels, fits), notes)


def _fit_balanced(study: Study, estimator: Callable[[Study], Fit[R]]) -> Fit[R]:
    """Fit a study. Under `balanced`, do so again without any cohort that lacks an effect."""
    fit = estimator(study)
    while study.options.balanced and isinstance(fit.grid, Grid):
        uneven = fit.grid.uneven_cohorts()
        if uneven.empty:
            break
        if len(uneven) == fit.grid.known.any(axis=1).sum():
            raise SynthdidError(
                "With balanced=True, no cohort has an effect at every event time of the window, "
                "for want of rows or controls. Narrow window=."
            )
        study = study.without_cohorts(uneven)
        fit = estimator(study)
    return fit


def assemble(
    fit: Fit[R],
    subgroup_fits: tuple[pd.Index, list[Fit[R]]] | None = None,
    subgroup_notes: Sequence[Note] = (),
) -> R:
    """Build the result."""
    study, options = fit.study, fit.study.options
    tidy, notes = fit.tables.overall(), fit.all_notes() + _window_notes(fit)
    facts = {**_option_facts(fit), **fit.facts, **fit.tables.facts()}

    subgroups = None
    if fit.subgroups is not None:
        subgroups = Subgroups.of(fit.subgroups[0], _strata(fit, fit.subgroups[1]), options.alpha)
    elif subgroup_fits is not None:
        labels, fits = subgroup_fits
        each = [_subgroup(fit, own) for own in fits]
        scores = [(own.influence, own.event_influence) for own in fits]
        subgroups = Subgroups.of(labels, each, options.alpha, scores)
        notes += [*subgroup_notes, *_new_notes(fit, notes, fits, each)]
    if subgroups is not None:
        tidy = pd.concat([tidy, subgroups.coefficients(study.panel.names.treatment)])

    counts: OnDemand[Answer] | str
    if isinstance(fit.grid, str):
        counts = fit.grid
    else:
        counts = OnDemand(Attendance.of(study, fit.grid, fit.needed_until, fit.bases).table)
    estimand, quiet = fit.estimand, -1 - options.anticipation
    if np.isfinite(options.span[1]):
        estimand += f", over event times 0 to {options.span[1]}"
    return fit.result(
        method=fit.method,
        inference=fit.tables.inference_name,
        alpha=options.alpha,
        notes=tuple(dict.fromkeys(notes)),
        sample=Sample.of(fit.used or study.panel, options.anticipation, fit.predictors),
        _title=fit.title,
        _facts=facts,
        _tidy=tidy,
        _tables=fit.tables,
        _subgroups=subgroups,
        _counts=counts,
        _estimand=estimand,
        _base_period=quiet if fit.base_period is None else fit.base_period,
        _last_quiet=quiet,
        **fit.extras,
    )


def restate(fit: Result, tables: Tables, method: str, title: str, range_of: str) -> Result:
    """Build the result of a method that turns another's estimates into sets."""
    on_data = [note for note in fit.notes if not note.casts_doubt and note.code != "unbounded"]
    return Result(
        method=method,
        inference=tables.inference_name,
        alpha=fit.alpha,
        notes=(*on_data, *tables.notes()),
        sample=fit.sample,
        _title=title,
        _facts=tables.facts(),
        _tidy=tables.overall(),
        _tables=tables,
        _subgroups=None,
        _counts=fit._counts,
        _estimand=fit._estimand,
        _base_period=fit._last_quiet,
        _last_quiet=fit._last_quiet,
        _range_of=range_of,
    )


def _option_facts(fit: Fit) -> dict[str, str]:
    """Return the summary's lines on the shared options."""
    options, facts = fit.study.options, {}
    if options.anticipation:
        facts["Anticipation"] = f"{count(options.anticipation, 'period')} before adoption"
    if options.window is not None and isinstance(fit.grid, Grid):
        events = fit.grid.by_event_time.index
        facts["Window"] = (
            f"event times {events[0]} to {events[-1]}; the effect averages 0 to {events[-1]}"
        )
        if options.balanced:
            facts["Window"] += ", in the cohorts seen throughout"
    return facts


def _window_notes(fit: Fit) -> list[Note]:
    """Say if the data end before the window does, so that the overall effect has fewer periods."""
    last = fit.study.options.span[1]
    if isinstance(fit.grid, str) or np.isinf(last) or fit.grid.by_event_time.index[-1] == last:
        return []
    finding = (
        f"The window ends at event time {last}, but the effects end at "
        f"{fit.grid.by_event_time.index[-1]}."
    )
    sentence = (
        f"the effects end at event time {fit.grid.by_event_time.index[-1]}, before the window."
    )
    return [info("short_window", finding, sentence=sentence)]


def _fit_subgroups(
    study: Study, estimator: Callable[[Study], Fit[R]]
) -> tuple[pd.Index, list[Fit[R]], list[Note]]:
    """Fit each subgroup that has treated rows. Also return notes on how the rows were divided."""
    panel, columns, notes = study.as_read or study.panel, listing(study.partition.columns), []
    subgroup, labels = study.partition.subgroups(panel)
    if panel.shape != "repeated cross-sections":
        at_first = subgroup[panel.first_rows()]
        if (subgroup != at_first).any():
            finding = (
                f"Values of {columns} change within units. Each {panel.units.name} stays in the "
                "subgroup of its first period."
            )
            subgroup, notes = at_first, [info("varying_subgroup", finding)]
    treated = np.bincount(subgroup, panel.treated, len(labels)) > 0
    if treated.sum() > MOST_SUBGROUPS:
        raise SynthdidError(
            f"by= makes {treated.sum():,} subgroups of {columns}, and the limit is "
            f"{MOST_SUBGROUPS}. Use coarser categories."
        )
    names = np.array(subgroup_names(labels), object)
    if not treated.all():
        note = info(
            "untreated_subgroup",
            f"No row is treated in the subgroup {listing(names[~treated])}, so it has no effect.",
            "For a triple difference, mark all subgroups of a treated cluster as treated.",
        )
        notes.append(note)
    fits = []
    for position, name in zip(np.flatnonzero(treated), names[treated], strict=True):
        try:
            fits.append(_fit_balanced(study.of_subgroup(subgroup == position, name), estimator))
            fits[-1].tables.overall()
        except SynthdidError as error:
            raise SynthdidError(
                f"by= fits each subgroup on its own rows, controls included, and that fails for "
                f"{name}: {error}"
            ) from error
    return labels[treated], fits, notes


def _subgroup(whole: Fit, fit: Fit) -> Subgroup:
    """Keep what tables need of a subgroup's own fit."""
    with silently():
        notes = fit.all_notes() + _window_notes(fit)
    periods, study = whole.study.panel.periods, fit.study
    if len(lacking := periods[~periods.isin(study.panel.periods)]):
        finding = (
            f"It has no rows to use in {periods.name} {listing(lacking)}, so its event "
            "times and its average are those of other periods than the whole sample's."
        )
        sentence = "the effect averages other periods than in the whole sample."
        notes.append(Note("fewer_periods", "alarm", finding, sentence=sentence))
    sample = Sample.of(fit.used or study.panel, study.options.anticipation, fit.predictors)
    first, last = periods.get_indexer(study.panel.periods[[0, -1]])
    gaps = lacking[lacking.isin(periods[first:last])]
    return Subgroup(fit.tables, tuple(notes), sample, tuple(gaps))


def _strata(fit: Fit, tables: list[Tables]) -> list[Subgroup]:
    """Describe subgroups that were fitted together, and so share that fit's notes."""
    study, strata = fit.study, []
    subgroup = study.partition.subgroups(study.panel)[0]
    for position, own in enumerate(tables):
        with silently():
            notes = (*study.panel.notes, *fit.notes, *own.notes())
        rows = study.panel.keep(subgroup == position)
        strata.append(Subgroup(own, notes, Sample.of(rows, study.options.anticipation)))
    return strata


def _new_notes(
    whole: Fit, known: list[Note], fits: list[Fit[R]], subgroups: list[Subgroup]
) -> list[Note]:
    """Pass on what a subgroup lost or leaves in doubt, unless the whole fit has said so."""
    notes = []
    doubts = {note.code for note in known if note.in_tables and note.scope == "all"}
    warned = {note.code for note in known if note.warns}
    for fit, subgroup in zip(fits, subgroups, strict=True):
        name = str(fit.study.subgroup)
        for note in subgroup.notes:
            matters = note in fit.study.panel.notes or note.warns or note.in_tables
            if not matters or note in known or note.code in doubts or note.scope != "all":
                continue
            notes.append(note.of_subgroup(name))
            if note.warns and note.code not in warned:
                warn(notes[-1])
                warned.add(note.code)
        if fit.tables.inference_name != whole.tables.inference_name:
            finding = f"The inference is {fit.tables.inference_name}, which suits its rows."
            notes.append(info("subgroup_inference", finding).of_subgroup(name))
    return notes
