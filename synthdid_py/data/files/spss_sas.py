"""Open SPSS and SAS files, through pyreadstat."""

import contextlib
import io
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from synthdid_py.data.files.formats import import_reader
from synthdid_py.data.files.labelled import (
    Dataset,
    choose_table,
    decoded,
    labelled_frame,
    to_dates,
)
from synthdid_py.errors import SynthdidError
from synthdid_py.notes import Note

_READERS = {"SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_DAY = 86_400  # seconds

# Display formats that mark a number as a date, without their widths. pyreadstat's own lists leave
# out months and quarters, which panels often have.
_SPSS_DATES = r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR"
_SAS_SECONDS = r"DATETIME|DATEAMPM|MDYAMPM|(E|B|IS)8601D[NTXZ]|DT(DATE|MONYY|WKDATX|YEAR|YYQC)"
_SAS_SECONDS += r"|NLDATM\w*|EURDFDT"
_SAS_DAYS = r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN"
_SAS_DAYS += r"|(WEEK|WORD)DAT[EX]|WEEK[UVW]|(E|B|IS)8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)"

_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")
_ROWS = re.compile(rb"HEADER RECORD\*{7}OBS(?:  |V8)   HEADER RECORD!{7}(?P<count>.{15}).{17}")


def read_spss_or_sas(
    content: bytes,
    kind: str,
    name: str,
    encoding: str | None,
    table: str | None,
    note: Callable[[Note], None],
) -> pd.DataFrame:
    """Read a .sav, .sas7bdat or .xpt file, with its labels in ``attrs``."""
    pyreadstat = import_reader("pyreadstat", name)
    failures = (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError)
    if kind == "SAS transport":
        content = _transport_member(content, table, name)

    def parse(assumed: str | None) -> Dataset:
        frame, meta = getattr(pyreadstat, _READERS[kind])(
            io.BytesIO(content), encoding=assumed, disable_datetime_conversion=True
        )
        if kind == "SAS transport":
            _check_last_row(content, sum(meta.variable_storage_width.values()), name)
        for column, form in meta.original_variable_types.items():
            if form and frame[column].dtype.kind in "if":
                frame[column] = _with_dates(frame[column].to_numpy(float), form, kind)
        titles = {column: text for column, text in meta.column_names_to_labels.items() if text}
        return Dataset(frame, titles, meta.variable_value_labels)

    data = None
    if encoding is None and kind != "SAS transport":  # which alone declares no encoding
        with contextlib.suppress(*failures):  # the declared one may be wrong
            data = parse(None)
    if data is None:
        try:
            raw = parse("ISO-8859-1")
        except failures as error:
            raise SynthdidError(f"{name} cannot be read as {kind} data: {error}.") from error
        data = decoded(raw, name, encoding, note, unicode=False)
    return labelled_frame(data, kind.removesuffix(" transport"), note)


def _with_dates(numbers: np.ndarray, form: str, kind: str) -> np.ndarray:
    """Return dates if the display format is one for dates, and otherwise the numbers."""
    form = form.upper().rstrip("0123456789.")
    if kind == "SPSS":
        if re.fullmatch(_SPSS_DATES, form):  # SPSS itself shows a date of 0 as missing
            return to_dates(np.where(numbers > 0, numbers, np.nan), "1582-10-14")
    elif re.fullmatch(_SAS_SECONDS, form):
        return to_dates(numbers, "1960-01-01")
    elif re.fullmatch(_SAS_DAYS, form):
        return to_dates(numbers * _DAY, "1960-01-01")
    return numbers


def _transport_member(content: bytes, table: str | None, name: str) -> bytes:
    """Cut a transport file down to one data set, or the later ones would be read as its rows."""
    starts = [header.start() for header in _MEMBER.finditer(content) if header.start() % 80 == 0]
    if not starts or len(content) % 80:  # every record has 80 bytes
        raise _cut_short(name)
    members = {}
    for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
        # The name is in a member's third record, after "SAS     ".
        width = 32 if b"MEMBV8" in content[start : start + 80] else 8
        title = content[start + 168 : start + 168 + width].decode("latin-1").strip()
        members[title] = slice(start, end)
    return content[: starts[0]] + content[members[choose_table(members, table, name, "data set")]]


def _check_last_row(content: bytes, width: int, name: str) -> None:
    """Refuse a data set that ends within a row of `width` bytes, or before its stated last row."""
    header = _ROWS.search(content)
    if header is None or not width:
        raise _cut_short(name)
    n_rows, n_left = divmod(len(content) - header.end(), width)
    stated = int(header["count"]) if header["count"].strip().isdigit() else 0  # 0 in version 5
    if n_rows < stated or content[len(content) - n_left :].strip(b" "):  # only blanks may follow
        raise _cut_short(name)


def _cut_short(name: str) -> SynthdidError:
    return SynthdidError(
        f"{name} is a SAS transport file that is damaged or cut short. Copy or download it again."
    )
