"""Open Stata files."""

import io
import struct
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.io.stata import StataReader

from synthdid_py.arrays import Floats
from synthdid_py.data.files.labelled import Dataset, decoded, labelled_frame, to_dates
from synthdid_py.errors import SynthdidError
from synthdid_py.notes import Note

_DAMAGE = (ValueError, struct.error, OSError, EOFError, LookupError, OverflowError, StopIteration)
_DATE_FORMATS = ("%tc", "%td", "%d", "%tw", "%tm", "%tq", "%th")  # %ty stays a number
_UNICODE_RELEASES = (b"118", b"119")  # Stata 14 and later; earlier files declare no encoding
# The months that began just after a leap second.
_AFTER_LEAPS = (
    "1972-07", "1973-01", "1974-01", "1975-01", "1976-01", "1977-01", "1978-01", "1979-01",
    "1980-01", "1981-07", "1982-07", "1983-07", "1985-07", "1988-01", "1990-01", "1991-01",
    "1992-07", "1993-07", "1994-07", "1996-01", "1997-07", "1999-01", "2006-01", "2009-01",
    "2012-07", "2015-07", "2017-01",
)  # fmt: skip


class _Reader(StataReader):
    """All that we need of pandas' private names. It has no public way to any of these."""

    def _set_encoding(self) -> None:
        """Keep every byte of the text, for `decoded`. pandas takes no encoding."""
        self._encoding = "latin-1"

    def _get_fmtlist(self) -> list[str]:
        """Drop the minus that aligns a format to the left. pandas knows %tm, but not %-tm."""
        return [form.replace("%-", "%", 1) for form in super()._get_fmtlist()]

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
    if content.startswith(b"<stata_dta>") and content.rfind(b"</stata_dta>") < 0:
        raise SynthdidError(
            f"{name} cannot be read as a Stata file: it is cut short. Copy or download it again."
        )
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
    for column in frame:
        if formats[column].startswith("%tC"):
            frame[column] = _without_leap_seconds(frame[column].to_numpy(float) / 1000)
    labels = {column: sets[key] for column, key in label_sets.items() if key in sets}
    return Dataset(frame, titles, labels)


def _without_leap_seconds(seconds: Floats) -> np.ndarray:
    """Turn the seconds of %tC, which count leap seconds since 1960, into times on the clock."""
    midnights = (np.array(_AFTER_LEAPS, "M8[s]") - np.datetime64("1960-01-01", "s")).astype(float)
    starts = midnights + np.arange(len(midnights))  # each comes later by the leap seconds before it
    return to_dates(seconds - np.searchsorted(starts, seconds, side="right"), "1960-01-01")
