"""The public function `read`."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterable
from os import PathLike
from pathlib import Path

import pandas as pd

from synthdid_py.data.dates import ORDERS
from synthdid_py.data.files.binary import read_parquet, read_workbook
from synthdid_py.data.files.convert import Conventions, tidy_frame, typed_frame
from synthdid_py.data.files.delimited import read_delimited
from synthdid_py.data.files.stata import read_stata
from synthdid_py.errors import OptionError, SynthdidError, nearest
from synthdid_py.options import check_choice, check_count, checked, refuse_unused

_UNPACK = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_SIGNATURES = {
    b"<stata_dta>": "Stata",
    b"PAR1": "Parquet",
    b"PK\3\4": "Excel",
    b"\xd0\xcf\x11": "Excel",
}
_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_ENDINGS = {".dta": "Stata", ".parquet": "Parquet"}
_FOREIGN = (".rds", ".rda", ".rdata", ".sav", ".sas7bdat", ".pkl", ".feather", ".json", ".pdf")


@checked
def read(
    path: str | PathLike,
    *,
    sheet: str | None = None,
    header_row: int | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    missing: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    r"""Open a Stata, CSV, TSV, Excel or Parquet file.

    The options are for what the file leaves open. A column that can be read in two ways stays
    text, and gives an error only if an estimator needs it.

    Parameters
    ----------
    path : str or path
        The file, which may be compressed (.gz, .bz2, .xz, .zip), or a folder of Parquet files.
    sheet : str, optional
        The name of the worksheet. Default: the only one that holds a table of numbers.
    header_row : int, optional
        The row with the column names, counted from 1. Default: the first below any titles.
    sep : str, optional
        The character between fields. Default: a comma, semicolon, tab or bar, whichever fits.
    encoding : str, optional
        The encoding of a text file, such as "cp1251". Default: Unicode, or else a noted guess.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1,234 that no other value settles.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, for dates such as 01/02/2020 that no other settles.
    missing : str or list of str, optional
        More values that mean missing, in every column, such as "n/a" or "-99".

    Returns
    -------
    DataFrame
        Its ``attrs["notes"]`` says what was assumed or skipped. From a Stata file,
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
    conventions = _conventions(decimal, date_order, missing)
    file = Path(path).expanduser()
    kind, content = ("Parquet", file) if file.is_dir() else _open(file)
    if kind != "text":
        refuse_unused(f"on this {kind} file", sep=sep, encoding=encoding)
    if kind != "Excel":
        refuse_unused(f"on this {kind} file", sheet=sheet)

    notes: list[str] = []
    name, note = repr(str(path)), notes.append
    if isinstance(content, Path) or kind in ("Stata", "Parquet"):
        refuse_unused(f"on this {kind} file", header_row=header_row)
        if isinstance(content, bytes) and kind == "Stata":
            frame = tidy_frame(read_stata(content, name, note), conventions, note)
        else:
            frame = tidy_frame(read_parquet(content, name), conventions, note)
    elif kind == "Excel":
        frame = typed_frame(
            read_workbook(content, name, sheet, header_row, note), conventions, note
        )
    else:
        grid = read_delimited(content, name, sep, encoding, header_row, note)
        frame = typed_frame(grid, conventions, note)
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
        raise OptionError(f"missing={missing!r} must be a value, such as 'n/a', or a list of them.")
    return Conventions(decimal, date_order, tuple(str(mark).strip() for mark in marks))


def _open(file: Path) -> tuple[str, bytes]:
    """Return a file's kind and its unpacked bytes. The content counts for more than the ending."""
    name = repr(str(file))
    if not file.exists():
        others = [p.name for p in file.parent.glob(f"*{file.suffix}")] if file.suffix else []
        hint = nearest(file.name, others) if others else f"The working folder is {Path.cwd()}."
        raise SynthdidError(f"There is no file {name}. {hint}")
    try:
        content, ending = file.read_bytes(), file.suffix.lower()
        if ending in _UNPACK:
            content, ending = _UNPACK[ending](content), Path(file.stem).suffix.lower()
        elif ending == ".zip":
            content, ending = _unzip(content)
    except (OSError, EOFError, ValueError, RuntimeError, *_DAMAGE) as error:
        raise SynthdidError(f"{name} cannot be opened: {error}") from error
    if not content:
        raise SynthdidError(f"{name} is empty.")
    if ending in _FOREIGN:
        raise SynthdidError(
            f"{name} is not a Stata, CSV, TSV, Excel or Parquet file. Save it as one of those."
        )
    signed = (kind for start, kind in _SIGNATURES.items() if content.startswith(start))
    return next(signed, _ENDINGS.get(ending, "text")), content


def _unzip(content: bytes) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if len(names) != 1:
            raise SynthdidError(f"it holds {len(names)} files. Unpack the one with the data.")
        return archive.read(names[0]), Path(names[0]).suffix.lower()
