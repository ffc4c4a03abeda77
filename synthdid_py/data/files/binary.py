"""Open workbooks and Parquet files."""

import io
from collections.abc import Callable
from datetime import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from synthdid_py.data.files.grid import HEAD, Grid, clean_name, count_numbers, find_header, trim
from synthdid_py.errors import SynthdidError, listing, nearest, show
from synthdid_py.notes import Note, info


def read_parquet(content: bytes | Path, name: str) -> pd.DataFrame:
    """Read a Parquet file, or a folder of them."""
    from pyarrow import parquet

    try:
        table = parquet.read_table(content if isinstance(content, Path) else io.BytesIO(content))
        frame = table.to_pandas(date_as_object=False)
    except (pa.ArrowException, OSError) as error:
        raise SynthdidError(f"{name} cannot be read as Parquet: {error}") from error
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    for title, column in zip(table.column_names, table.columns, strict=True):
        if column.type in exact and column.null_count and title in frame:  # floats round long ids
            frame[title] = column.to_pandas(types_mapper=exact.get).array
    return frame


def read_workbook(
    content: bytes,
    name: str,
    sheet: str | None,
    header_row: int | None,
    note: Callable[[Note], None],
) -> Grid:
    """Read one sheet of an Excel or OpenDocument workbook."""
    sheets = _read_sheets(content, name, sheet)
    rows = sheets[_choose(sheets, name, note)]
    head = [list(map(_text, row)) for row in rows[: HEAD + (header_row or 0)]]
    header = find_header(head, name, header_row, note)
    columns = [[row[j] for row in rows[header + 1 :]] for j in range(len(head[header]))]
    grid = Grid(
        [clean_name(title) for title in head[header]],
        [pa.array(map(_text, column), pa.large_string()) for column in columns],
        [np.array([c if type(c) in (int, float) else np.nan for c in cells]) for cells in columns],
    )
    return trim(grid, note)


def _read_sheets(content: bytes, name: str, sheet: str | None) -> dict[str, list[list]]:
    """Return the cells of the sheet that was asked for, or else of every visible one."""
    import python_calamine as calamine

    locked = SynthdidError(
        f"{name} is a workbook that is locked with a password. Save a copy without the password."
    )
    if content.startswith(b"\xd0\xcf") and "EncryptedPackage".encode("utf-16-le") in content:
        raise locked
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        # Other sheets hold a chart, a dialog or macros, and have no cells.
        grids = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = [s.name for s in grids]
        if sheet is not None and sheet not in titles:
            raise SynthdidError(
                f"{name} has no sheet {sheet!r} with cells. {nearest(sheet, titles)}"
            )
        shown = [s.name for s in grids if s.visible == calamine.SheetVisibleEnum.Visible]
        return {
            title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            for title in ((shown or titles) if sheet is None else [sheet])
        }
    except calamine.CalamineError as error:
        if "password" in str(error).lower():
            raise locked from error
        raise SynthdidError(f"{name} cannot be read as a workbook: {error}") from error


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    # A date-formatted 0, as for the never treated, arrives as midnight.
    return "0" if cell == time() else show(cell).strip()


def _choose(sheets: dict[str, list[list]], name: str, note: Callable[[Note], None]) -> str:
    """Return the only sheet with several rows of several numbers."""
    if not sheets:
        raise SynthdidError(f"{name} has no sheet with cells.")
    if len(sheets) == 1:
        return next(iter(sheets))
    tables = [
        title
        for title, rows in sheets.items()
        if sum(count_numbers(list(map(_text, row))) > 1 for row in rows[:HEAD]) > 1
    ]
    if len(tables) != 1:
        titles = tables or list(sheets)
        raise SynthdidError(
            f"The data in {name} could be on any of the sheets {listing(map(repr, titles), 12)}. "
            f"Read the file with, say, sheet={titles[0]!r}."
        )
    if any(rows for title, rows in sheets.items() if title != tables[0]):
        finding = f"Read the sheet {tables[0]!r}, the only one with a table of numbers."
        note(info("chosen_table", finding))
    return tables[0]
