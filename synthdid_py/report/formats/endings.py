"""Choose a table's format by the ending of its file."""

from os import PathLike
from pathlib import Path

from synthdid_py.errors import OptionError

TABLES = {".tex": "tex", ".md": "md", ".html": "html", ".typ": "typst", ".txt": "text"}
TABLES |= {".docx": "docx", ".xlsx": "xlsx", ".csv": "csv"}
_OTHER_SPELLINGS = {
    **dict.fromkeys((".latex", ".ltx"), "tex"),
    **dict.fromkeys((".markdown", ".mdown", ".mkd", ".qmd", ".rmd"), "md"),
    ".htm": "html",
}
_NO_FORMAT = ("", ".log", ".out", ".text", ".tmp")  # these promise no more than text
# Programs take these endings at their word, and cannot open another format under them.
_FOREIGN = {
    *(".doc", ".docx", ".odt", ".rtf", ".ppt", ".pptx", ".pdf"),
    *(".xls", ".xlsx", ".xlsm", ".xlsb", ".ods", ".csv", ".tsv", ".json"),
    *(".dta", ".parquet", ".rds", ".sav", ".gz", ".zip"),
    *(".png", ".jpg", ".jpeg", ".svg", ".eps"),
}


def table_type(file_name: str | PathLike | None) -> str:
    """Return the format that a file's ending names, and Markdown if it has no ending."""
    ending = Path(file_name or "").suffix.lower()
    if ending in _NO_FORMAT or ending[1:].isdigit():  # as in alpha_0.05
        return "md"
    known = TABLES | _OTHER_SPELLINGS
    if ending not in known:
        raise OptionError(
            f"A table cannot be written as {ending}. End the name {str(file_name)!r} in one of "
            f"{', '.join(TABLES)}."
        )
    return known[ending]


def check_ending(file_name: str | PathLike, kind: str) -> None:
    """Refuse to write a table in the format `kind` under an ending that promises another."""
    ending = Path(file_name).suffix.lower()
    if kind == "html" and ending in (".doc", ".xls"):  # Word and Excel open these as they are
        return
    fitting = next(end for end, its_kind in TABLES.items() if its_kind == kind)
    if ending != fitting and (ending in _FOREIGN or kind in ("docx", "xlsx")):
        raise OptionError(
            f"A table of type={kind!r} cannot be written as {ending or 'that'}. "
            f"End the name {str(file_name)!r} in {fitting}, or leave out the type and choose among "
            f"{', '.join(TABLES)}."
        )
