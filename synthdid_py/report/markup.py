"""Write a laid-out table as text, Markdown, LaTeX, HTML or Typst. Labels always stay text."""

import html
import re
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from synthdid_py.errors import SynthdidError


class Figures(str):
    """A cell that we wrote ourselves: numbers, brackets and marks, to be set as mathematics."""


@dataclass(frozen=True)
class Table:
    """Rows of cells in three parts, each row starting with its label, and what surrounds them."""

    head: list[list[str]]
    body: list[list[str]]
    foot: list[list[str]]
    notes: list[str]
    caption: str | None = None
    label: str | None = None

    def flat_head(self) -> list[str]:
        """Merge the header rows, for formats that have only one."""
        return [" ".join(filter(None, cells)) for cells in zip(*self.head, strict=True)]


def frame(table: Table) -> pd.DataFrame:
    """Return the cells as a data frame, with the notes in its `attrs`."""
    rows = [list(map(str, row)) for row in table.body + table.foot]
    cells = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], table.flat_head()[1:])
    cells.attrs["notes"] = table.notes
    return cells


def text(table: Table) -> str:
    """Write aligned plain text."""
    import textwrap

    from tabulate import SEPARATING_LINE, tabulate

    head = ["\n".join(cells) for cells in zip(*table.head, strict=True)]
    align = ["left"] + ["center"] * (len(head) - 1)
    rows = [*table.body, SEPARATING_LINE, *table.foot] if table.foot else table.body
    grid = tabulate(rows, head, disable_numparse=True, colalign=align)
    notes = [textwrap.fill(note, max(grid.find("\n"), 88)) for note in table.notes]
    return "\n".join(filter(None, [table.caption, grid, *notes]))


def markdown(table: Table) -> str:
    """Write a pipe table."""
    from tabulate import tabulate

    def escape(cell: str) -> str:
        if isinstance(cell, Figures):
            return cell.replace("*", r"\*")
        return re.sub(r"([\\`*_\[\]<>|#$~^&])", r"\\\1", " ".join(cell.split()))

    head, *rows = (
        [escape(c) for c in row] for row in [table.flat_head(), *table.body, *table.foot]
    )
    align = ["left"] + ["center"] * (len(head) - 1)
    grid = tabulate(rows, head, "pipe", disable_numparse=True, colalign=align)
    caption = [f"**{escape(table.caption)}**"] if table.caption else []
    return "\n\n".join([*caption, grid, *map(escape, table.notes)])


_TEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # either would be read as an argument of the line break before it
    "*": "{*}",
    "†": r"\dag{}",
    "\n": " ",
}


def latex(table: Table) -> str:
    """Write a booktabs table, which needs no other package. A caption or label makes it a float."""

    def escape(cell: str) -> str:
        if not isinstance(cell, Figures):
            return cell.translate(str.maketrans(_TEX))
        cell = re.sub(r"[*†]+$", lambda marks: f"^{{{marks[0]}}}", cell)
        cell = re.sub(r"(?<=\d),(?=\d)", "{,}", cell).replace("empty", r"\emptyset")
        cell = cell.replace(" (", r"\ (").replace("%", r"\%")  # the level after a set
        return "$" + cell.replace("†", r"\dagger").replace("inf", r"\infty") + "$" if cell else ""

    def rows(part: list[list[str]]) -> list[str]:
        return [" & ".join(map(escape, row)) + r" \\" for row in part]

    lines = [rf"\begin{{tabular}}{{l{'c' * (len(table.head[0]) - 1)}}}", r"\toprule"]
    lines += [*rows(table.head), r"\midrule", *rows(table.body)]
    lines += [r"\midrule", *rows(table.foot)] if table.foot else []
    lines += [r"\bottomrule", r"\end{tabular}"]
    if table.notes:
        # The notes take the table's width, which a box has to measure first.
        lines = [r"\begingroup\sbox0{%", *lines[:-1], lines[-1] + "}%"]
        lines += [
            r"\begin{minipage}{\ifdim\wd0<0.6\linewidth 0.6\linewidth\else\wd0\fi}",
            r"\centerline{\usebox0}\smallskip",
            r"\footnotesize " + "\n".join(map(escape, table.notes)),
            r"\end{minipage}\endgroup",
        ]
        lines.insert(0, r"\noindent")
    if table.caption or table.label:
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{escape(table.caption or '')}}}",
            *([rf"\label{{{_key(table.label)}}}"] if table.label else []),
            r"\smallskip",
            *lines,
            r"\end{table}",
        ]
    return "\n".join(lines) + "\n"


def to_html(table: Table) -> str:
    """Write an HTML table."""

    def rows(part: list[list[str]], tag: str) -> str:
        def cell(content: str, align: str) -> str:
            return (
                f'<{tag} style="text-align:{align};padding:0 .6em">{html.escape(content)}</{tag}>'
            )

        return "\n".join(
            f"<tr>{cell(row[0], 'left')}{''.join(cell(c, 'center') for c in row[1:])}</tr>"
            for row in part
        )

    rule = 'style="border-top:1px solid;border-bottom:1px solid"'
    name = f' id="{_key(table.label)}"' if table.label else ""
    caption = f"<caption>{html.escape(table.caption)}</caption>\n" if table.caption else ""
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">\n'
        f'<table{name} style="border-collapse:collapse">\n{caption}'
        f"<thead {rule}>\n{rows(table.head, 'th')}\n</thead>\n"
        f"<tbody>\n{rows(table.body, 'td')}\n</tbody>\n"
        f"<tbody {rule}>\n{rows(table.foot, 'td')}\n</tbody>\n</table>\n"
        f"<p><small>{html.escape(' '.join(table.notes))}</small></p>\n</div>\n"
    )


def typst(table: Table) -> str:
    """Write a Typst figure. Every cell is a string literal, so none is read as markup."""

    def quote(cell: str) -> str:
        if isinstance(cell, Figures):
            cell = cell.replace("-", "\N{MINUS SIGN}").replace("inf", "\N{INFINITY}")
        return '"' + re.sub(r'(["\\])', r"\\\1", " ".join(cell.split())) + '"'

    def rows(part: list[list[str]]) -> list[str]:
        return ["    " + ", ".join(map(quote, row)) + "," for row in part]

    width, rule = len(table.head[0]), "    table.hline(stroke: 0.5pt),"
    lines = [
        "#figure(kind: table, stack(spacing: 0.6em,",
        f"  table(columns: {width}, stroke: none, align: (left{', center' * (width - 1)}),",
        "    table.hline(),",
        *rows(table.head),
        rule,
        *rows(table.body),
        *([rule, *rows(table.foot)] if table.foot else []),
        "    table.hline(),",
        "  ),",
        f"  align(left, text(size: 0.8em, {quote(' '.join(table.notes))})),",
        f"), caption: {quote(table.caption) if table.caption else 'none'})"
        + (f" <{_key(table.label)}>" if table.label else ""),
    ]
    return "\n".join(lines) + "\n"


def _key(label: str) -> str:
    if not re.fullmatch(r"[\w:.-]+", label):
        raise SynthdidError(f"label={label!r} may hold only letters, digits and the signs : . - _")
    return label


WRITERS: dict[str, Callable[[Table], str]] = {
    "text": text,
    "md": markdown,
    "tex": latex,
    "html": to_html,
    "typst": typst,
}
