"""A laid-out table, before it has a format. Its labels are text, unless marked otherwise."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from synthdid_py.errors import SynthdidError

COMMON = "All columns"  # the title of the part whose rows each hold one value for all columns


class Figures(str):
    """A cell that we wrote ourselves: numbers, brackets and marks, to be set as mathematics."""

    def typeset(self) -> str:
        """Return the cell with true minus and infinity signs."""
        return self.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")


class Cell(NamedTuple):
    """Text that spans some columns."""

    text: str
    span: int = 1


Row = list[str | Cell]  # its label comes first


class Part(NamedTuple):
    """Rows between two rules, perhaps under a title."""

    rows: list[Row]
    title: str = ""


@dataclass(frozen=True)
class Table:
    """The rows of the head, the parts below it, and what surrounds them."""

    head: list[Row]
    parts: list[Part]
    notes: list[str] = field(default_factory=list)
    caption: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        if self.label and not re.fullmatch(r"[\w:.-]+", self.label):
            raise SynthdidError(
                f"label={self.label!r} may hold only letters, digits and the signs : . - _"
            )

    @property
    def width(self) -> int:
        """The number of columns, that of the labels included."""
        return sum(cell.span for cell in cells(self.head[0]))

    def flat_head(self) -> list[str]:
        """Merge the header rows, for formats that have only one."""
        rows = [spread(row, repeat=True) for row in self.head]
        return [" ".join(filter(None, column)) for column in zip(*rows, strict=True)]

    def noting(self, notes: str | Iterable[str]) -> "Table":
        """Return the table with more notes."""
        more = [notes] if isinstance(notes, str) else notes
        return replace(self, notes=[*self.notes, *more])

    def relabelled(self, labels: Mapping[str, str] | None) -> "Table":
        """Return the table with other names in the cells that hold text."""

        def renamed(row: Row) -> Row:
            written: Row = []
            for text, span in cells(row):
                text = text if isinstance(text, Figures) else (labels or {}).get(text, text)
                written.append(Cell(text, span) if span > 1 else text)
            return written

        parts = [part._replace(rows=[*map(renamed, part.rows)]) for part in self.parts]
        return replace(self, head=[*map(renamed, self.head)], parts=parts)

    def rows_of(self, part: Part) -> list[Row]:
        """Return a part's rows, after one for its title."""
        return [[Cell(part.title, self.width)], *part.rows] if part.title else part.rows


def cells(row: Row) -> list[Cell]:
    """Give every cell of a row its span."""
    return [cell if isinstance(cell, Cell) else Cell(cell) for cell in row]


def placed(row: Row) -> list[tuple[int, Cell]]:
    """Pair each cell with the position of its first column."""
    pairs, column = [], 0
    for cell in cells(row):
        pairs.append((column, cell))
        column += cell.span
    return pairs


def spread(row: Row, repeat: bool = False) -> list[str]:
    """Give each column a cell of its own. A spanning text stands first, or in all with `repeat`."""
    texts = []
    for text, span in cells(row):
        texts += [text] + [text if repeat else ""] * (span - 1)
    return texts


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which no cell can hold."""
    return re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]+", " ", text)


def shown(text: str) -> str:
    """Return a cell as it is printed by the formats that have all of Unicode."""
    return text.typeset() if isinstance(text, Figures) else one_line(text)
