"""Write a table for Typst. Every cell is a string literal, so none is read as markup."""

import re

from synthdid_py.report.formats.table import Row, Table, placed, shown


def to_typst(table: Table) -> str:
    """Write a Typst figure."""
    align = "left" + ", center" * (table.width - 1)
    lines = [
        "#figure(kind: table, stack(spacing: 0.6em,",
        f"  table(columns: {table.width}, stroke: none, align: ({align}),",
        "    table.hline(),",
    ]
    for row in table.head:
        lines.append(_row(row))
        for column, (text, span) in placed(row):
            if span > 1 and text:
                ends = f"start: {column}, end: {column + span}"
                lines.append(f"    table.hline({ends}, stroke: 0.5pt),")
    for part in table.parts:
        lines.append("    table.hline(stroke: 0.5pt),")
        if part.title:
            lines.append(f"    table.cell(colspan: {table.width}, emph({_quote(part.title)})),")
        lines += map(_row, part.rows)
    caption = _quote(table.caption) if table.caption else "none"
    lines += [
        "    table.hline(),",
        "  ),",
        f"  align(left, text(size: 0.8em, {_quote(' '.join(table.notes))})),",
        f"), caption: {caption})" + (f" <{table.label}>" if table.label else ""),
    ]
    return "\n".join(lines) + "\n"


def _row(row: Row) -> str:
    written = [
        _quote(text) if span == 1 else f"table.cell(colspan: {span}, {_quote(text)})"
        for _, (text, span) in placed(row)
    ]
    return f"    {', '.join(written)},"


def _quote(text: str) -> str:
    return '"' + re.sub(r'(["\\])', r"\\\1", shown(text)) + '"'
