"""The fits of the subgroups of `by`, and their frames for tables and figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.subgroups import subgroup_names
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.inference.scores import Influence
from synthdid_py.notes import Note, info
from synthdid_py.report.frames import EffectsFrame
from synthdid_py.report.view import FitView, interval_names
from synthdid_py.results.contrasts import BONFERRONI, Contrast, contrast, negated
from synthdid_py.results.frames import OnDemand
from synthdid_py.results.sample import Sample
from synthdid_py.results.tables import Tables, event_study

# A subgroup's scores: of its overall effect, and a function for those of its event study.
Scored = tuple[Influence | None, Callable[[], Influence | None] | None]
Errors = dict[tuple[int, int], pd.DataFrame]  # `Influence.minus` of subgroups i < j
OVERALL_ONLY = "This contrast is of the overall effects. Pass event_study=True to contrast()."


class Subgroup(NamedTuple):
    """One subgroup's fit. Its notes are those that the same call on its rows alone would give.

    `gaps` are the whole sample's periods that it lacks between its first and its last.
    """

    tables: Tables
    notes: tuple[Note, ...]
    sample: Sample
    gaps: tuple[object, ...] = ()


@dataclass(frozen=True, eq=False)
class Subgroups:
    """A fit for each subgroup.

    Attributes
    ----------
    table
        Their overall effects, indexed by the columns of `by`.
    errors, event_errors
        The errors of their differences, where those come from influence scores. No pickle holds
        the scores, as there may be one for each unit.
    """

    table: pd.DataFrame
    fits: list[Subgroup]
    alpha: float
    errors: Errors
    event_errors: OnDemand[Errors]

    @classmethod
    def of(
        cls, labels: pd.Index, fits: list[Subgroup], alpha: float, scores: Sequence[Scored] = ()
    ) -> "Subgroups":
        """Gather the overall effects, and pair the subgroups' `scores` if they have any."""
        table = pd.concat([fit.tables.overall().iloc[:1] for fit in fits]).set_axis(labels)
        by_event_time = [events if overall else None for overall, events in scores]
        errors = _paired([overall for overall, _ in scores])
        return cls(table, fits, alpha, errors, OnDemand(partial(_paired_events, by_event_time)))

    @property
    def names(self) -> list[str]:
        """The subgroups' names, such as 'sex=female'."""
        return subgroup_names(self.table.index)

    def coefficients(self, treatment: str) -> pd.DataFrame:
        """Return the table with names such as 'treat (sex=female)'."""
        return self.table.set_axis([f"{treatment} ({name})" for name in self.names])

    def row_inference(self, treatment: str) -> dict[object, str]:
        """Name the inference of each of those rows."""
        names = (fit.tables.inference_name for fit in self.fits)
        return dict(zip(self.coefficients(treatment).index, names, strict=True))

    def intervals(self, alpha: float) -> Floats:
        """Return the subgroups' intervals at any level."""
        return np.array([fit.tables.intervals(alpha)[0] for fit in self.fits])

    def event_study(self, label: object, simultaneous: bool, whole: FitView) -> EffectsFrame:
        """Return one subgroup's event study. `whole` describes the fit of all rows."""
        position = self._position(label)
        tables, notes, sample, _ = self.fits[position]
        table = event_study(tables, whole.name, simultaneous)
        view = _of_frame(whole, table, notes, by_event_time=True)
        name = self.names[position] + ("; simultaneous" if simultaneous else "")
        view = replace(
            view,
            name=f"{whole.name} ({name})",
            inference=tables.inference_name,
            row_inference=tables.row_inference(by_event_time=True),
            rebased=None if simultaneous else tables.rebased(),
            **sample.counts(),
        )
        return EffectsFrame.of(table, view)

    def contrast(self, a: object, b: object, by_event_time: bool, whole: FitView) -> EffectsFrame:
        """Return the effect in subgroup `a` less that in `b`."""
        i, j = self._position(a), self._position(b)
        if i == j:
            raise SynthdidError(f"contrast() needs two different subgroups, and got {a!r} twice.")
        if by_event_time and (gaps := set(self.fits[i].gaps) ^ set(self.fits[j].gaps)):
            raise SynthdidError(
                f"Only one of the subgroups has rows in {self.fits[i].sample.time} "
                f"{listing(sorted(gaps, key=show))}, so their event times are other periods. Drop "
                "those rows from both."
            )
        name = f"({self.names[i]}) - ({self.names[j]})"
        table, inference = self._difference(i, j, by_event_time)
        if by_event_time:
            table = table.rename_axis("event_time")
        else:
            table = table.set_axis(pd.Index([name], name="Coefficient"))

        notes = self._notes_of_both(i, j, by_event_time)
        notes += self._contrast_notes(i, j, table, inference)
        view = replace(_of_frame(whole, table, notes, by_event_time), inference=inference)
        if by_event_time:
            view = replace(view, name=f"{whole.name} {name}")
        # The two may share clusters, so those are known only if there is no other row.
        nobs = self.fits[i].sample.nobs + self.fits[j].sample.nobs
        if nobs != whole.nobs:
            view = replace(view, nobs=nobs, clusters=None, treated_clusters=None, periods=None)
        return EffectsFrame.of(table, replace(view, pre_mean=None))

    def _difference(self, i: int, j: int, by_event_time: bool) -> Contrast:
        # Random draws follow the first subgroup, so the data choose that, and not order or labels.
        if self.table["Estimate"].iloc[i] < self.table["Estimate"].iloc[j]:
            table, inference = self._difference(j, i, by_event_time)
            return Contrast(negated(table, self.alpha), inference)
        errors = (self.event_errors() if by_event_time else self.errors).get((min(i, j), max(i, j)))
        return contrast(self.fits[i].tables, self.fits[j].tables, self.alpha, by_event_time, errors)

    def _notes_of_both(self, i: int, j: int, by_event_time: bool) -> list[Note]:
        """Pass on what tables say of either subgroup, and say that it is of that subgroup."""
        notes = []
        for own, other in ((i, j), (j, i)):
            shared = {note.sentence for note in self.fits[other].notes}
            treatment = self.fits[own].sample.names.treatment
            for note in self.fits[own].notes:
                # Whether the difference is bounded is for its own interval to say.
                if not note.in_tables or note.code in ("unbounded", "mixed_inference"):
                    continue
                if note.scope == "all" and note.concerns(treatment):
                    note = note if by_event_time else note.only_for([])
                elif not (by_event_time and note.scope == "event study"):
                    continue
                name = "the subgroups" if note.sentence in shared else self.names[own]
                notes.append(_naming(note, name))
        return notes

    def _contrast_notes(self, i: int, j: int, table: pd.DataFrame, inference: str) -> list[Note]:
        """Explain Bonferroni's intervals, and say if any interval is unbounded."""
        sentences = {}
        if inference == BONFERRONI:
            tests = " and ".join(dict.fromkeys(self.fits[k].tables.inference_name for k in (i, j)))
            sentences["bonferroni"] = (
                f"the contrast joins the subgroups' {100 * (1 - self.alpha / 2):g}% intervals "
                f"({tests}) by Bonferroni's inequality."
            )
        if np.isinf(table[interval_names(self.alpha)]).any(axis=None):
            sentences["unbounded"] = "the data are too few to bound every interval of the contrast."
        return [info(code, text, sentence=text) for code, text in sentences.items()]

    def _position(self, label: object) -> int:
        """Find a subgroup by its value, or by the way that prints."""
        wanted = tuple(label) if isinstance(label, tuple | list) else (label,)
        known = list(self.table.index.to_frame().itertuples(index=False, name=None))
        printed = [tuple(map(show, values)) for values in known]
        if wanted in known:
            return known.index(wanted)
        if tuple(map(show, wanted)) in printed:
            return printed.index(tuple(map(show, wanted)))
        raise SynthdidError(
            f"There is no subgroup {label!r} with an effect. Choose from: "
            f"{listing(self.table.index, 12)}."
        )


def _paired(influences: Sequence[Influence | None]) -> Errors:
    pairs = combinations(enumerate(influences), 2)
    return {(i, j): first.minus(second) for (i, first), (j, second) in pairs if first and second}


def _paired_events(influences: Sequence[Callable[[], Influence | None] | None]) -> Errors:
    return _paired([compute() if compute else None for compute in influences])


def _naming(note: Note, name: str) -> Note:
    """Have a note name its subgroup, and still concern the same rows."""
    named = note.of_subgroup(name)
    wording = named.code, named.severity, named.finding, named.advice, named.sentence
    return Note(*wording, note.scope, note.rows, note.stars)


def _of_frame(
    whole: FitView, table: pd.DataFrame, notes: Sequence[Note], by_event_time: bool
) -> FitView:
    """Describe a table of the same fit, which has its own notes and none of the fit's rows."""
    return replace(
        whole,
        tidy=table.iloc[:0] if by_event_time else table,
        event_study=table if by_event_time else OVERALL_ONLY,
        flags=tuple(note for note in notes if note.casts_doubt),
        remarks=tuple(note for note in notes if note.is_remark),
        rebased=None,
        bands=None,
        row_inference={},
    )
