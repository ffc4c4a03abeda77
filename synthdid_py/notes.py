"""What a result tells its user beside the numbers. Each note has a code and a severity.

| Severity | Meaning                                | Python warning | In tables and figures |
|----------|----------------------------------------|----------------|-----------------------|
| info     | What was done or assumed               | no             | no                    |
| warning  | Data were dropped, or read by a guess  | yes            | no                    |
| doubt    | A printed number may mislead           | no             | yes                   |
| alarm    | A printed number is likely wrong       | yes            | yes                   |

An info or a warning that is given a `sentence` reaches tables too, without a dagger. It explains a
number that is right, but that a reader would misread: an unbounded interval, say.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal, ParamSpec

from numpy.linalg import LinAlgError

from synthdid_py.errors import SolverError, warn

Severity = Literal["info", "warning", "doubt", "alarm"]
Scope = Literal["all", "event study", "cohorts", "subgroup"]
P = ParamSpec("P")


class Note(str):
    """One remark on a fit. As a string it is what was found, followed by the advice.

    Attributes
    ----------
    code : str
        A name that stays the same when the wording changes, such as ``"few_treated_clusters"``.
    severity : {"info", "warning", "doubt", "alarm"}
        Warnings and alarms are raised as `SynthdidWarning`. Doubts and alarms concern a printed
        number, and reach tables and figures.
    sentence : str
        The finding for the reader of a paper. Tables and figures show this alone.
    in_tables : bool
        True for doubts and alarms, and for other notes that explain a printed number.
    advice : str
        What the user can do about it. It may be empty.
    scope : {"all", "event study", "cohorts", "subgroup"}
        All but the first concern other tables or rows than that of the overall effect.
    rows : tuple
        The event times, coefficients or subgroups that it concerns, or none if it concerns all.
    stars : bool
        False if the p-values of those rows cannot be trusted. Tables then give them no stars.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> [note.code for note in fit.notes if note.severity == "doubt"]
    ['few_treated_clusters']
    """

    code: str
    severity: Severity
    finding: str
    sentence: str
    in_tables: bool
    advice: str
    scope: Scope
    rows: tuple[object, ...]
    stars: bool

    def __new__(
        cls,
        code: str,
        severity: Severity,
        finding: str,
        advice: str = "",
        sentence: str = "",
        scope: Scope = "all",
        rows: Iterable[object] = (),
        stars: bool = True,
    ) -> "Note":
        """`sentence` is the short form of `finding` for a table, if that needs one."""
        note = super().__new__(cls, f"{finding} {advice}" if advice else finding)
        note.code, note.severity, note.scope = code, severity, scope
        note.finding, note.advice, note.sentence = finding, advice, sentence or finding
        note.rows, note.stars = tuple(rows), stars
        note.in_tables = note.casts_doubt or bool(sentence)
        return note

    def __reduce__(self) -> tuple[Any, ...]:
        return Note, (*self._wording(), self.scope, self.rows, self.stars)

    def _wording(self) -> tuple[str, Severity, str, str, str]:
        """Return the first five arguments that make this note."""
        sentence = self.sentence if self.in_tables else ""
        return self.code, self.severity, self.finding, self.advice, sentence

    @property
    def casts_doubt(self) -> bool:
        """Whether tables and figures must show the note."""
        return self.severity in ("doubt", "alarm")

    @property
    def is_remark(self) -> bool:
        """Whether tables show the note to explain a number, without doubting it."""
        return self.in_tables and not self.casts_doubt

    @property
    def warns(self) -> bool:
        """Whether the note is also raised as a warning."""
        return self.severity in ("warning", "alarm")

    def of_subgroup(self, name: str) -> "Note":
        """Return the note as one on a subgroup, which it names first."""
        sentence = f"for {name}, {self.sentence}" if self.in_tables else ""
        finding = f"{name}: {self.finding}"
        fields = self.code, self.severity, finding, self.advice, sentence
        return Note(*fields, "subgroup", (name,), self.stars)

    def only_for(self, rows: Iterable[object]) -> "Note":
        """Return the note as one on some rows of the main table, or on all if none are given."""
        return Note(*self._wording(), "all", rows, self.stars)

    def concerns(self, row: object) -> bool:
        """Say whether the note is about a row of a table within its scope."""
        if self.scope == "subgroup" and self.rows:  # its row is named as in 'treat (sex=female)'
            return any(str(row).endswith(f" ({name})") for name in self.rows)
        return not self.rows or row in self.rows


def info(
    code: str, finding: str, advice: str = "", *, sentence: str = "", scope: Scope = "all"
) -> Note:
    """Say what was done or assumed. With a `sentence`, tables say so too."""
    return Note(code, "info", finding, advice, sentence, scope)


def warning(code: str, finding: str, advice: str = "", *, sentence: str = "") -> Note:
    """Say that data were dropped or read by a guess, and warn."""
    note = Note(code, "warning", finding, advice, sentence)
    warn(note)
    return note


def doubt(
    code: str,
    finding: str,
    advice: str = "",
    *,
    sentence: str,
    scope: Scope = "all",
    rows: Iterable[object] = (),
    stars: bool = True,
) -> Note:
    """Say that a number may mislead. In a table, `sentence` follows the method's name."""
    return Note(code, "doubt", finding, advice, sentence, scope, rows, stars)


def alarm(
    code: str,
    finding: str,
    advice: str = "",
    *,
    sentence: str,
    scope: Scope = "all",
    rows: Iterable[object] = (),
    stars: bool = True,
) -> Note:
    """Say that a number is likely wrong, and warn."""
    note = Note(code, "alarm", finding, advice, sentence, scope, rows, stars)
    warn(note)
    return note


def not_checked(question: str) -> Note:
    """Say that a solver failed on a `question` on which no estimate or interval depends."""
    finding = f"A solver failed in checking {question}. No estimate or interval depends on that."
    return info("not_checked", finding, sentence=f"it could not be checked {question}.")


def checks(question: str) -> Callable[[Callable[P, list[Note]]], Callable[P, list[Note]]]:
    """Mark a function that runs a solver only for its notes, so that a failure spares the fit."""

    def decorate(make_notes: Callable[P, list[Note]]) -> Callable[P, list[Note]]:
        @functools.wraps(make_notes)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> list[Note]:
            try:
                return make_notes(*args, **kwargs)
            except (SolverError, LinAlgError):
                return [not_checked(question)]

        return guarded

    return decorate


def as_notes(texts: Iterable[str], code: str) -> tuple[Note, ...]:
    """Give a code to the notes that were stored as plain text, as in a file."""
    return tuple(text if isinstance(text, Note) else info(code, text) for text in texts)
