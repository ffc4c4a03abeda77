"""The public function `read`."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.data.dates import ORDERS
from synthdid_py.data.files.binary import read_parquet, read_workbook
from synthdid_py.data.files.convert import Conventions, tidy_frame, typed_frame
from synthdid_py.data.files.decode import check_encoding
from synthdid_py.data.files.delimited import read_delimited
from synthdid_py.data.files.formats import format_of
from synthdid_py.data.files.r import read_r
from synthdid_py.data.files.spss_sas import read_spss_or_sas
from synthdid_py.data.files.stata import read_stata
from synthdid_py.data.files.unpack import open_file
from synthdid_py.errors import OptionError, SynthdidError
from synthdid_py.notes import Note
from synthdid_py.options import check_choice, check_count, refuse_unused

_OPTIONS = {  # those that only some formats have
    "text": ("header_row", "sep", "encoding"),
    "Excel": ("header_row", "sheet"),
    "Parquet": (),
    "Stata": ("encoding",),
    "R": ("encoding", "table"),
    "SPSS": ("encoding",),
    "SAS": ("encoding",),
    "SAS transport": ("encoding", "table"),
}


@checked
def read(
    path: str | PathLike,
    *,
    sheet: str | None = None,
    table: str | None = None,
    header_row: int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
) -> pd.DataFrame:
    r"""Open a Stata, CSV, TSV, Excel, Parquet, R, SPSS or SAS file.

    The options are for what the file leaves open. A column that can be read in two ways stays
    text, and gives an error only if an estimator needs it.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed or alone in a zip or tar archive, or a folder of Parquet
        files. R, SPSS and SAS files need the extra ``formats``.
    sheet : str, optional
        The name of the worksheet. Default: the only one that holds a table of numbers.
    table : str, optional
        The name of the data frame in an R file, or of the data set in a SAS transport file.
        Default: the only one.
    header_row : int, optional
        The row with the column names, counted from 1. Default: the first below any titles.
    sep : str, optional
        The character between fields. Default: a comma, semicolon, tab or bar, whichever fits.
    encoding : str, optional
        The encoding of the file's text, such as "cp1251". Default: the one that the file declares,
        Unicode, or else a noted guess.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234 that no other value settles.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates such as 01/02/2020 that no other settles.
    missing : str or list of str, optional
        More values that mean missing, in every column, such as "n.d." or "-99".

    Returns
    -------
    DataFrame
        Its ``attrs["notes"]`` says what was assumed or skipped. From Stata, R, SPSS and SAS,
        ``attrs["variable_labels"]`` and ``attrs["value_labels"]`` hold the labels by column.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import synthdid_py as sd
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder) / "gdp.csv"
    ...     _ = path.write_text("country;year;gdp\nNA;2020;1.234,5\nZA;2020;NA\n")
    ...     data = sd.read(path)
    >>> data
      country  year     gdp
    0      NA  2020  1234.5
    1      ZA  2020     NaN
    >>> data.attrs["notes"]
    ["Numbers in 'gdp' were read with a decimal comma."]
    """
    if not isinstance(path, str | PathLike):
        raise SynthdidError(f"read() takes the path of a file, not a {type(path).__name__}.")
    if header_row is not None:
        check_count("header_row", header_row)
    if encoding is not None:
        check_encoding(encoding)
    conventions = _conventions(decimal, date_order, missing)
    notes: list[Note] = []
    file, name, note = Path(path).expanduser(), repr(str(path)), notes.append
    if file.is_dir():
        kind, content = "Parquet", b""
    else:
        content, ending = open_file(file)
        kind = format_of(content, ending, name)
    given = {
        "sheet": sheet,
        "table": table,
        "header_row": header_row,
        "sep": sep,
        "encoding": encoding,
    }
    unused = {option: value for option, value in given.items() if option not in _OPTIONS[kind]}
    refuse_unused(f"on this {kind} file", **unused)

    if kind == "text":
        grid = read_delimited(content, name, sep, encoding, header_row, note)
        frame = typed_frame(grid, conventions, note)
    elif kind == "Excel":
        grid = read_workbook(content, name, sheet, header_row, note)
        frame = typed_frame(grid, conventions, note)
    else:
        if kind == "Parquet":
            frame = read_parquet(content or file, name)
        elif kind == "Stata":
            frame = read_stata(content, name, encoding, note)
        elif kind == "R":
            frame = read_r(content, name, encoding, table, note)
        else:
            frame = read_spss_or_sas(content, kind, name, encoding, table, note)
        frame = tidy_frame(frame, conventions, note)
    if frame.empty:
        raise SynthdidError(f"{name} has no rows of data.")
    frame.attrs["notes"] = notes
    frame.attrs.setdefault("variable_labels", {})
    return frame.copy(deep=False)  # pandas 2 has cached columns that lack the attrs


def _conventions(decimal: str | None, date_order: str | None, missing: object) -> Conventions:
    if decimal is not None:
        check_choice("decimal", decimal, ".", ",")
    if date_order is not None:
        check_choice("date_order", date_order, *ORDERS)
    several = isinstance(missing, Iterable) and not isinstance(missing, str)
    marks = list(missing) if several else [] if missing is None else [missing]  # type: ignore[call-overload]
    if not all(isinstance(mark, str | int | float) for mark in marks):
        raise OptionError(f"missing={missing!r} must be a value, such as 'n.d.', or a list.")
    return Conventions(decimal, date_order, tuple(str(mark).strip() for mark in marks))
