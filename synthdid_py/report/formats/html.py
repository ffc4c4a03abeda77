"""Write a table as HTML. Its styles are inline, so that they hold in notebooks and in Word."""

from collections.abc import Iterable
from html import escape

from synthdid_py.report.formats.table import Figures, Row, Table, placed, shown

# The classes keep notebooks from reading a label with two dollar signs as mathematics.
NO_MATHS = '<div class="tex2jax_ignore mathjax_ignore">'
RULE = "1px solid"


def to_html(table: Table) -> str:
    """Write an HTML table, and its notes as a list."""
    name = f' id="{table.label}"' if table.label else ""
    style = f"border-collapse:collapse;border-top:{RULE};border-bottom:{RULE};margin-left:0"
    lines = [NO_MATHS, f'<table{name} style="{style}">']
    if table.caption:
        style = "caption-side:top;text-align:left"
        lines.append(f'<caption style="{style}">{escape(table.caption)}</caption>')
    lines += ['<thead style="border:none">', *(_row(row, "th") for row in table.head), "</thead>"]
    for part in table.parts:
        lines.append(f'<tbody style="border-top:{RULE}">')
        if part.title:
            lines.append(_row(table.rows_of(part)[0], "td", ";font-style:italic"))
        lines += [*(_row(row, "td") for row in part.rows), "</tbody>"]
    lines += ["</table>", bullets(table.notes), "</div>"]
    return "\n".join(filter(None, lines)) + "\n"


def bullets(notes: Iterable[str]) -> str:
    """Write notes as a list in small type."""
    items = "".join(f"<li>{escape(note)}</li>\n" for note in notes)
    style = "font-size:0.9em;margin:0.5em 0;padding-left:1.5em;max-width:55em"
    return f'<ul style="{style}">\n{items}</ul>' if items else ""


def _row(row: Row, tag: str, more_style: str = "") -> str:
    written = []
    for column, (text, span) in placed(row):
        style = f"text-align:{'center' if column else 'left'};padding:0.1em 0.6em{more_style}"
        if isinstance(text, Figures):
            style += ";white-space:nowrap"
        if tag == "th" and span > 1 and text:  # a rule shows which columns form the group
            style += f";border-bottom:{RULE}"
        spans = f' colspan="{span}"' if span > 1 else ""
        written.append(f'<{tag}{spans} style="{style}">{escape(shown(text))}</{tag}>')
    return f'<tr style="background:none">{"".join(written)}</tr>'
