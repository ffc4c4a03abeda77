"""Summaries: the numbers first, then a line for each serious note, and the rest on request."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from synthdid_py.errors import count
from synthdid_py.notes import Note
from synthdid_py.report import numbers
from synthdid_py.report.formats import html, plain
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.view import ATTAINED, RANGE, FitView, interval_names

ON_REQUEST = "summary(full=True)"


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, the numbers, notes and facts. Unless it is `full`, only the `brief` facts show."""

    title: str
    table: Table
    notes: Sequence[Note]
    facts: Mapping[str, str]
    brief: Sequence[str]
    full: bool = False

    def _notes(self) -> list[str]:
        lines = []
        for note in self.notes:
            if self.full or is_serious(note):
                # These are the notes that put a dagger on a p-value.
                marks = not note.stars and note.scope in ("all", "subgroup")
                text = note if self.full else capitalized(short_line(note))
                lines.append(f"† {text}" if marks else text)
        return list(dict.fromkeys(lines))

    def _facts(self) -> dict[str, str]:
        return {name: text for name, text in self.facts.items() if self.full or name in self.brief}

    def __repr__(self) -> str:
        facts = self._facts()
        indent = max(map(len, facts)) + 2
        blocks = [
            [self.title, "=" * len(self.title), plain.text(self.table)],
            [plain.wrap(note, "- ") for note in self._notes()],
            [plain.wrap(text, f"{name}:".ljust(indent)) for name, text in facts.items()],
            [] if self.full else [the_rest(self.notes)],
        ]
        return "\n\n".join("\n".join(lines) for lines in blocks if lines)

    def _repr_html_(self) -> str:
        lines = [
            f"<strong>{escape(name)}:</strong> {escape(text)}"
            for name, text in self._facts().items()
        ]
        if not self.full:
            lines.append(f"<em>{escape(the_rest(self.notes))}</em>")
        return (
            f"{html.NO_MATHS}<h4>{escape(self.title)}</h4>{html.to_html(self.table)}"
            f"{html.bullets(self._notes())}"
            f'<p style="font-size:0.9em">{"<br>".join(lines)}</p></div>'
        )


def estimates_table(fit: FitView) -> Table:
    """Lay out one fit with a row for each coefficient, and without columns that are blank."""
    ends, rows = interval_names(fit.alpha), []
    interval = f"{fit.level} confidence {'set' if fit.is_set else 'interval'}"
    if ATTAINED[0] in fit.tidy:
        interval = "Confidence set (level)"
    is_mixed = len(fit.inferences(fit.overall.index)) > 1
    for position, (name, row) in enumerate(fit.overall.iterrows()):
        digits = numbers.decimals(fit.overall.iloc[[position]])
        pvalue = numbers.pvalue(row["Pr(>|t|)"])
        cells = [
            numbers.number(row["Estimate"], digits),
            numbers.number(row["Std. Error"], digits),
            numbers.span(row[RANGE[0]], row[RANGE[1]], digits) if fit.is_set else "",
            numbers.confidence(row, ends, digits),
            pvalue + ("†" if pvalue and not fit.allows_stars(name) else ""),
        ]
        inference = fit.row_inference.get(name, fit.inference) if is_mixed else ""
        rows.append([str(name), *map(Figures, cells), inference])
    head = ["", "Estimate", "Std. Error", "Effect range", interval, "p-value", "Inference"]
    used = [i for i in range(len(head)) if any(row[i] for row in rows)]
    body: list[Row] = [[row[i] for i in used] for row in rows]
    return Table([[head[i] for i in used]], [Part(body)])


def is_serious(note: Note) -> bool:
    """Say whether a note belongs in a short summary. Those on event studies stand under these."""
    return note.warns or note.casts_doubt or (note.in_tables and note.scope in ("all", "subgroup"))


def short_line(note: Note) -> str:
    """Return a note's sentence for tables, or else the first of its finding."""
    if note.in_tables:
        return note.sentence
    return re.split(r"(?<=\.) (?=[A-Z])", note.finding)[0]


def the_rest(notes: Iterable[Note]) -> str:
    """Say what the full summary adds."""
    notes = list(notes)
    parts = ["details"]
    if any(note.advice for note in notes if is_serious(note)):
        parts.append("advice")
    if n_minor := sum(not is_serious(note) for note in notes):
        parts.append(count(n_minor, "minor note"))
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
    return f"For {listed}: {ON_REQUEST}"


def capitalized(sentence: str) -> str:
    """Let a note's sentence stand without the name of a method before it."""
    return sentence[:1].upper() + sentence[1:]
