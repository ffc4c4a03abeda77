"""Write a table as a Word document or an Excel workbook. Every cell is text."""

import io
from collections.abc import Iterator
from typing import Any, NamedTuple

from synthdid_py.report.formats.table import Row, Table, one_line, placed, shown

NOTE_SIZE = 9  # points


class Line(NamedTuple):
    """A row of the table, and how it is set."""

    row: Row
    in_head: bool
    is_title: bool
    rule_above: bool
    rule_below: bool


def _lines(table: Table) -> Iterator[Line]:
    for i, row in enumerate(table.head):
        yield Line(row, True, False, i == 0, False)
    for part in table.parts:
        rows = table.rows_of(part)
        for i, row in enumerate(rows):
            is_last = part is table.parts[-1] and i == len(rows) - 1
            yield Line(row, False, bool(part.title) and i == 0, i == 0, is_last)


def _sides(line: Line, text: str, span: int) -> list[str]:
    """Name the sides of a cell that have a rule."""
    sides = ["top"] if line.rule_above else []
    heads_group = line.in_head and span > 1 and text
    return [*sides, "bottom"] if line.rule_below or heads_group else sides


def _letters(table: Table) -> list[int]:
    """Return the length of each column's longest cell, within bounds."""
    letters = [8] * table.width
    for line in _lines(table):
        for column, (text, span) in placed(line.row):
            if span == 1:
                letters[column] = max(letters[column], min(len(text), 32))
    return [own + 2 for own in letters]


def to_word(table: Table) -> bytes:
    """Write a document that holds the caption, the table and its notes."""
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH as ALIGN
    from docx.shared import Inches, Pt

    document = docx.Document()
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(10)
    style.paragraph_format.space_after = Pt(2)
    document.core_properties.author = document.core_properties.comments = ""
    if table.caption:
        document.add_paragraph().add_run(one_line(table.caption)).bold = True

    grid, letters = document.add_table(0, table.width), _letters(table)
    grid.autofit = False
    for column, own in zip(grid.columns, letters, strict=True):  # the text is six inches wide
        column.width = Inches(min(6 / sum(letters), 0.09) * own)
    for line in _lines(table):
        boxes = grid.add_row().cells
        for column, (text, span) in placed(line.row):
            box = boxes[column].merge(boxes[column + span - 1])
            paragraph = box.paragraphs[0]
            paragraph.alignment = ALIGN.CENTER if column else ALIGN.LEFT
            paragraph.add_run(shown(text)).italic = line.is_title
            _rule_in_word(box, _sides(line, text, span))
    for note in table.notes:
        document.add_paragraph().add_run(one_line(note)).font.size = Pt(NOTE_SIZE)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _rule_in_word(box: Any, sides: list[str]) -> None:
    """Draw a cell's borders, for which python-docx has no call of its own."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    borders = OxmlElement("w:tcBorders")
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
    box._tc.get_or_add_tcPr().append(borders)


def to_excel(table: Table) -> bytes:
    """Write a workbook with one sheet."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book, letters = Workbook(), _letters(table)
    sheet = book.active
    sheet.title, sheet.sheet_view.showGridLines = "Table", False
    for column, own in enumerate(letters, 1):
        sheet.column_dimensions[get_column_letter(column)].width = own

    def put(row: int, column: int, text: str, span: int, font: Font, sides: list[str]) -> None:
        box = sheet.cell(row, column + 1, one_line(text) or None)
        if text:  # else openpyxl would store '=1+1' as a formula, and '#N/A' as an error
            box.data_type, box.number_format = "s", "@"
        box.font = font
        box.alignment = Alignment("center" if column else "left", "top", wrap_text=True)
        box.border = Border(**{side: Side("thin") for side in sides})
        if span > 1:
            sheet.merge_cells(None, row, column + 1, row, column + span)
            # Excel does not fit a row's height to merged cells.
            n_lines = 1 + len(text) // sum(letters[column : column + span])
            sheet.row_dimensions[row].height = 15 * n_lines

    row = 1
    if table.caption:
        put(row, 0, table.caption, table.width, Font("Calibri", 11, bold=True), [])
        row += 1
    for line in _lines(table):
        font = Font("Calibri", 11, italic=line.is_title)
        for column, (text, span) in placed(line.row):
            put(row, column, text, span, font, _sides(line, text, span))
        row += 1
    for i, note in enumerate(table.notes):
        put(row + i, 0, note, table.width, Font("Calibri", NOTE_SIZE), [])
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()
