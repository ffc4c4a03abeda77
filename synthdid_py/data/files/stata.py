"""Open Stata files."""

import io
import struct
import warnings
from collections.abc import Callable

import pandas as pd
from pandas.io.stata import StataReader

from synthdid_py.data.files.labelled import Dataset, decoded, labelled_frame
from synthdid_py.errors import SynthdidError
from synthdid_py.notes import Note

_DAMAGE = (ValueError, struct.error, OSError, EOFError, LookupError, OverflowError, StopIteration)
_DATE_FORMATS = ("%tc", "%td", "%d", "%tw", "%tm", "%tq", "%th")  # %ty stays a number
_UNICODE_RELEASES = (b"118", b"119")  # Stata 14 and later; earlier files declare no encoding


class _Reader(StataReader):
    """All that we need of pandas' private names. It has no public way to any of these."""

    def _set_encoding(self) -> None:
        """Keep every byte of the text, for `decoded`. pandas takes no encoding."""
        self._encoding = "latin-1"

    def formats(self) -> list[str]:
        """Return each variable's display format, once the data are read."""
        return self._fmtlist

    def label_sets(self) -> list[str]:
        """Return the name of each variable's set of value labels, once the data are read."""
        return self._lbllist


def read_stata(
    content: bytes, name: str, encoding: str | None, note: Callable[[Note], None]
) -> pd.DataFrame:
    """Read a .dta file, with its labels in ``attrs``."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # pandas' remarks on its own arithmetic and speed
            raw = _read(content)
    except _DAMAGE as error:
        raise SynthdidError(f"{name} cannot be read as a Stata file: {error}") from error
    unicode = content.startswith(_UNICODE_RELEASES, len(b"<stata_dta><header><release>"))
    return labelled_frame(decoded(raw, name, encoding, note, unicode=unicode), "Stata", note)


def _read(content: bytes) -> Dataset:
    with _Reader(io.BytesIO(content)) as reader:
        frame = reader.read(convert_dates=False, convert_categoricals=False, preserve_dtypes=False)
        formats = dict(zip(frame, reader.formats(), strict=True))
        label_sets = dict(zip(frame, reader.label_sets(), strict=True))
        titles, sets = reader.variable_labels(), reader.value_labels()

    # pandas converts all dates or none, and fails on a year 0 for the never treated.
    dated = [column for column in frame if formats[column].startswith(_DATE_FORMATS)]
    if dated and len(frame):
        with _Reader(io.BytesIO(content), columns=dated, convert_categoricals=False) as reader:
            dates = reader.read()
        for column in dated:
            frame[column] = dates[column]
            if formats[column].startswith(("%tm", "%tq")):
                frame[column] = dates[column].dt.to_period(formats[column][2].upper())
    labels = {column: sets[key] for column, key in label_sets.items() if key in sets}
    return Dataset(frame, titles, labels)
