"""Find the table among the titles, notes and empty rows of a text file or a worksheet."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.numerals import FLAG, MISSING, as_bools
from synthdid_py.errors import SynthdidError, count
from synthdid_py.notes import Note, info

HEAD = 200  # rows that decide the layout
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}(]?[.,]?\d[\d\s.,:/'eE+)-]*" + f"( {FLAG})?")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|insgesamt|totale|totaal):?")


@dataclass(frozen=True)
class Grid:
    """The cells below the header, by column, as trimmed text.

    `stored` holds the values of a worksheet's numeric cells, and NaN for its other cells.
    """

    names: list[str]
    columns: list[pa.Array]
    stored: list[Floats | None]
    comma_separated: bool = False


def count_numbers(row: Sequence[str]) -> int:
    """Count the cells that look like numbers or dates."""
    return sum(_NUMBER.fullmatch(cell.strip()) is not None for cell in row)


def _filled(row: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]


def find_header(
    head: Sequence[Sequence[str]], name: str, given: int | None, note: Callable[[Note], None]
) -> int:
    """Return the position of the row with the column names."""
    rows = [_filled(row) for row in head]
    if given is not None:
        if given > len(rows) or not rows[given - 1]:
            raise SynthdidError(f"header_row={given} is an empty row of {name}.")
        return given - 1
    widths = [len(row) for row in rows if len(row) > 1]
    if not widths:
        raise SynthdidError(f"{name} holds no table with several columns.")
    usual = median(widths)
    header, *below = (i for i, row in enumerate(rows) if len(row) > max(1, usual / 2))
    if any(count_numbers(rows[i]) for i in below):
        for i in below:  # a fuller row of words shows that the one above it was a title
            fuller = len(set(rows[i])) > len(set(rows[header])) or rows[header][0].startswith("# ")
            if count_numbers(rows[i]):
                break
            header = i if fuller else header
    if titles := [row for row in rows[:header] if row]:
        finding = (
            f"Skipped {count(len(titles), 'row')} above the column names: {_start(titles[0])}."
        )
        note(info("skipped_rows", finding))
    return header


def _start(row: Sequence[str]) -> str:
    text = ", ".join(_filled(row))
    return repr(text if len(text) <= 50 else text[:47] + "...")


def trim(grid: Grid, note: Callable[[Note], None]) -> Grid:
    """Remove empty rows and nameless empty columns, a row of units, totals and footnotes."""
    filled = [as_bools(pc.not_equal(column, "")) for column in grid.columns]
    cells = np.sum(filled, axis=0)
    keep = cells > 0
    repeated = keep.copy()
    for title, column in zip(grid.names, grid.columns, strict=True):
        if repeated.any():
            repeated &= as_bools(pc.equal(column, title))
    if repeated.any():
        finding = f"Skipped {count(int(repeated.sum()), 'row')} with the column names again."
        note(info("skipped_rows", finding))
    keep &= ~repeated
    _drop_units(grid, keep, note)
    _drop_footer(grid, keep, note)
    used = [j for j, title in enumerate(grid.names) if title or filled[j][keep].any()]
    return Grid(
        [grid.names[j] or f"column{j + 1}" for j in used],
        [grid.columns[j] if keep.all() else grid.columns[j].filter(keep) for j in used],
        [None if (stored := grid.stored[j]) is None else stored[keep] for j in used],
        grid.comma_separated,
    )


def _row(grid: Grid, i: int) -> list[str]:
    return [column[i].as_py() for column in grid.columns]


def _drop_units(grid: Grid, keep: Bools, note: Callable[[Note], None]) -> None:
    """Drop a first row that has words and no number above the columns of numbers."""
    rows = np.flatnonzero(keep)[:20].tolist()
    if len(rows) < 3:
        return
    first, *others = (_row(grid, i) for i in rows)
    above = [
        cell
        for cell, *column in zip(first, *others, strict=True)
        if count_numbers(column) > len(column) / 2
    ]
    words = [cell for cell in above if cell.lower() not in MISSING and not cell.startswith(":")]
    if len(above) > 1 and words and not count_numbers(first):
        keep[rows[0]] = False
        finding = f"Skipped the row below the column names, which has no numbers: {_start(first)}."
        note(info("skipped_rows", finding))


def _drop_footer(grid: Grid, keep: Bools, note: Callable[[Note], None]) -> None:
    """Drop footnotes and a row of totals from the end."""
    skipped = []
    for i in np.flatnonzero(keep)[:-HEAD:-1].tolist():
        row = _row(grid, i)
        j, label = next((j, cell) for j, cell in enumerate(row) if cell)
        footnote = len(_filled(row)) == 1 and len(row) > 2 and not count_numbers(row)
        # A unit called Total has a row in every period.
        total = _TOTAL.fullmatch(label) and as_bools(pc.equal(grid.columns[j], label)).sum() == 1
        if not (footnote or total):
            break
        keep[i] = False
        skipped.append(row)
    if skipped:
        finding = f"Skipped {count(len(skipped), 'row')} below the data: {_start(skipped[-1])}."
        note(info("skipped_rows", finding))


def clean_name(cell: str) -> str:
    """Remove stray spaces and line breaks from a column's name."""
    return unicodedata.normalize("NFC", " ".join(cell.split()))
