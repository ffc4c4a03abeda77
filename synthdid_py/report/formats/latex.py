"""Write a table for LaTeX. It needs booktabs, and no other package."""

import math
import re

from synthdid_py.report.formats.latex_text import escape
from synthdid_py.report.formats.table import Figures, Part, Row, Table, placed

# A text of more letters is broken into lines: in the labels' column, and in each other.
LONGEST_LABEL, LONGEST_CELL = 28, 16
EM_PER_LETTER = 0.45
MOST_ROWS = 32  # so many fit on a page, below a caption and the head
NOTE_LETTERS = 70  # so many take the height of a row
# A table that is wider than the line is set again, more tightly at each step.
TIGHTER = (
    r"\tabcolsep=4pt",
    r"\small",
    r"\footnotesize\tabcolsep=3pt",
    r"\scriptsize\tabcolsep=2pt",
)


def to_latex(table: Table, floating: bool = True) -> str:
    """Write a table, in several pieces if it is longer than a page.

    A caption or label makes it a float, unless it is to stay in its place.
    """
    pieces, lines = _pieces(table), []
    for i, parts in enumerate(pieces):
        notes = table.notes if i == len(pieces) - 1 else ["Continued below."]
        box = _fitted(_tabular(table, parts), notes)
        if table.caption or table.label:
            caption = escape(table.caption or "") + (" (continued)" if i else "")
            heading = [r"\addtocounter{table}{-1}"] if i else []
            heading.append(rf"\caption{{{caption}}}")
            if table.label and not i:
                heading.append(rf"\label{{{table.label}}}")
            box = environment("table", [*heading, r"\smallskip", *box], floating)
        lines += [r"\par\bigskip", *box] if i and not (table.caption or table.label) else box
    return "\n".join(lines) + "\n"


def environment(kind: str, lines: list[str], floating: bool) -> list[str]:
    """Wrap a 'table' or a 'figure' so that it can have a caption."""
    if floating:
        return [rf"\begin{{{kind}}}[htbp]", r"\centering", *lines, rf"\end{{{kind}}}"]
    return [
        r"\par\medskip\noindent\begin{minipage}{\linewidth}",
        rf"\expandafter\def\csname @captype\endcsname{{{kind}}}\centering",
        *lines,
        r"\end{minipage}\par\medskip",
    ]


def _pieces(table: Table) -> list[list[Part]]:
    """Cut the parts into even pages, never between an estimate and what stands beneath it."""
    height = sum(len(table.rows_of(part)) for part in table.parts)
    height += sum(map(len, table.notes)) // NOTE_LETTERS
    per_page = height / max(math.ceil(height / MOST_ROWS), 1)
    pages: list[list[Part]] = [[]]
    n_rows = 0
    for part in table.parts:
        pages[-1].append(Part([], part.title))
        n_rows += bool(part.title)
        for row in part.rows:
            if n_rows >= per_page and row[0]:
                pages.append([Part([], part.title)])
                n_rows = 0
            pages[-1][-1].rows.append(row)
            n_rows += 1
    return [[part for part in page if part.rows] for page in pages]


def _tabular(table: Table, parts: list[Part]) -> list[str]:
    lines = [rf"\begin{{tabular}}{{@{{}}l{'c' * (table.width - 1)}@{{}}}}", r"\toprule"]
    for row in table.head:
        lines.append(_row(row))
        for column, (text, span) in placed(row):
            if span > 1 and text:
                lines.append(rf"\cmidrule(lr){{{column + 1}-{column + span}}}")
    for part in parts:
        lines.append(r"\midrule")
        if part.title:
            title = _text(part.title, LONGEST_LABEL + 10 * (table.width - 1), r"\raggedright")
            lines.append(rf"\multicolumn{{{table.width}}}{{@{{}}l}}{{\itshape {title}}} \\")
        lines += map(_row, part.rows)
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _fitted(tabular: list[str], notes: list[str]) -> list[str]:
    """Set the table in a box that fits the line, with the notes as wide as the box."""
    lines = [r"\begingroup\def\settable{\sbox0{%", *tabular[:-1], tabular[-1] + r"}}\settable"]
    lines += [rf"\ifdim\wd0>\linewidth {step}\settable\fi" for step in TIGHTER]
    lines += [
        r"\ifdim\wd0>\linewidth\ifdefined\resizebox\sbox0{\resizebox{\linewidth}{!}{\box0}}\fi\fi",
        r"\noindent\begin{minipage}{\ifdim\wd0<0.7\linewidth 0.7\linewidth\else\wd0\fi}",
        r"\centerline{\usebox0}",
    ]
    if notes:
        lines += [r"\smallskip\footnotesize\raggedright", *map(escape, notes)]
    return [*lines, r"\end{minipage}\endgroup"]


def _row(row: Row) -> str:
    written = []
    for column, (text, span) in placed(row):
        if isinstance(text, Figures):
            cell = _figures(text)
        elif column:
            longest = LONGEST_CELL * span if len(row) > 2 else max(12 * span, 44)
            cell = _text(text, longest, r"\centering")
        else:
            cell = _text(text, LONGEST_LABEL, r"\raggedright")
        written.append(cell if span == 1 else rf"\multicolumn{{{span}}}{{c}}{{{cell}}}")
    return " & ".join(written) + r" \\"


def _text(text: str, longest: int, alignment: str) -> str:
    """Write a cell, as a paragraph if it is long. No word is broken."""
    if len(text) <= longest or " " not in text:
        return escape(text)
    width = max(EM_PER_LETTER * longest, 0.65 * max(map(len, text.split())))
    return rf"\parbox[b]{{{width:.1f}em}}{{{alignment}\strut {escape(text)}\strut}}"


def _figures(cell: str) -> str:
    if not cell:
        return ""
    cell = re.sub(r"[*†]+$", lambda marks: f"^{{{marks[0]}}}", cell)
    cell = re.sub(r"(?<=\d),(?=\d)", "{,}", cell).replace("empty", r"\emptyset")
    cell = cell.replace(" (", r"\ (").replace("%", r"\%")  # the level after a set
    return "$" + cell.replace("†", r"\dagger").replace("inf", r"\infty") + "$"
