"""Write a laid-out table in the format that the user chose, and perhaps to a file."""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike

import pandas as pd

from synthdid_py.errors import OptionError, one_call
from synthdid_py.options import check_choice, refuse_unused
from synthdid_py.report.formats import office, plain
from synthdid_py.report.formats.endings import check_ending, table_type
from synthdid_py.report.formats.html import to_html
from synthdid_py.report.formats.latex import to_latex
from synthdid_py.report.formats.table import Table
from synthdid_py.report.formats.typst import to_typst
from synthdid_py.writing import write_files

TEXTS: dict[str, Callable[[Table], str]] = {
    "text": plain.text,
    "md": plain.markdown,
    "tex": to_latex,
    "html": to_html,
    "typst": to_typst,
    "csv": plain.comma_separated,
}
BINARIES: dict[str, Callable[[Table], bytes]] = {"docx": office.to_word, "xlsx": office.to_excel}
WITH_LABELS = ("tex", "html", "typst")  # the formats in which a table can be referred to


class Rendered(str):
    """A table as a string, which shows itself without quotes, and typeset in a notebook."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


def render(
    table: Table,
    type: str | None,
    file_name: str | PathLike | None,
    caption: str | None,
    label: str | None,
) -> str | pd.DataFrame:
    """Return the table, as plain text if its format is binary. The arguments are `etable`'s."""
    if type is None:
        type = table_type(file_name)
    check_choice("type", type, *TEXTS, *BINARIES, "df")
    if type not in WITH_LABELS:
        refuse_unused(f"with type={type!r}", label=label)
    table = replace(table, caption=caption, label=label)
    if type == "df":
        refuse_unused("with type='df'", file_name=file_name, caption=caption)
        return plain.frame(table)
    if type in BINARIES and file_name is None:
        raise OptionError(f"type={type!r} needs a file: add file_name='table.{type}'.")
    with one_call():
        if file_name is not None:
            check_ending(file_name, type)
            write_files({file_name: file_content(table, type)})
        rendered = Rendered(TEXTS.get(type, plain.text)(table))
    if type in ("md", "html", *BINARIES):
        rendered.html = to_html(table)
    return rendered


def file_content(table: Table, type: str) -> bytes:
    """Return what a file of this format holds."""
    if type in BINARIES:
        return BINARIES[type](table)
    # Excel reads CSV as UTF-8 only after a byte-order mark.
    return TEXTS[type](table).encode("utf-8-sig" if type == "csv" else "utf-8")


def for_screen(table: Table) -> Rendered:
    """Return plain text that a notebook shows as HTML."""
    rendered = Rendered(plain.text(table))
    rendered.html = to_html(table)
    return rendered
