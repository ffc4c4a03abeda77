"""Open Stata files. Labelled variables keep their numbers, as they do in Stata."""

import io
import struct
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from synthdid_py.data.columns import read_numbers, twins
from synthdid_py.data.periods import instants
from synthdid_py.errors import SynthdidError, listing

_DAMAGE = (ValueError, struct.error, OSError, EOFError, LookupError, OverflowError, StopIteration)


def read_stata(content: bytes, name: str, note: Callable[[str], None]) -> pd.DataFrame:
    """Read a .dta file, with its labels in ``attrs``."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with pd.read_stata(io.BytesIO(content), iterator=True) as reader:
                titles = reader.variable_labels()
                # pandas has no public way to a variable's format and its set of value labels.
                formats, label_sets = list(reader._fmtlist), reader._lbllist
                reader._fmtlist = ["%9.0g" if f.startswith("%ty") else f for f in formats]
                frame = reader.read(convert_categoricals=False, preserve_dtypes=False)
                sets = reader.value_labels()
    except _DAMAGE as error:
        raise SynthdidError(f"{name} cannot be read as a Stata file: {error}") from error
    if any(issubclass(warning.category, UnicodeWarning) for warning in caught):
        note("Some text in the file is not UTF-8, and was read as Latin-1.")

    labels = {}
    for column, form, label_set in zip(list(frame), formats, label_sets, strict=True):
        values = frame[column]
        if values.dtype.kind == "f" and ((values == values.round()) & (values.abs() < 2**53)).all():
            frame[column] = values.astype(np.int64)  # Stata stores years and ids as floats
        if form.startswith(("%tm", "%tq")):
            frame[column] = frame[column].dt.to_period(form[2].upper())
        elif label_set in sets and frame[column].dtype.kind in "if":
            names = {int(code): str(text) for code, text in sets[label_set].items()}
            if _codes_mislead(frame[column], names, note):
                frame[column] = frame[column].map(names)
            else:
                labels[column] = names
    frame.attrs["variable_labels"] = {column: text for column, text in titles.items() if text}
    frame.attrs["value_labels"] = labels
    return frame


def _codes_mislead(column: pd.Series, names: dict[int, str], note: Callable[[str], None]) -> bool:
    """Report the traps of ``encode``, and say whether the codes put dates out of order."""
    codes = np.sort(column.dropna().unique())
    if len(codes) < 2 or not all(code in names for code in codes):
        return False
    labels = pd.Index([names[code] for code in codes])
    if pairs := twins(labels.unique()):
        note(
            f"The value labels {listing(pairs, 3)} of {column.name!r} differ only in case or "
            "spaces. Their codes differ, so they count as different."
        )
    numbers, odd = read_numbers(pd.Series(labels))
    if not odd:
        if (numbers != codes).any():
            i = (numbers != codes).argmax()
            note(
                f"{column.name!r} is read as its codes, not its labels: {codes[i]:g} for "
                f"{labels[i]!r}. If the labels are the values, decode and destring it in Stata."
            )
        return False
    if not labels.str.contains(r"(?i)\d{4}|\d\W\d|[a-z]{3}-\d\d").all():
        return False
    try:
        backwards = bool((np.diff(instants(labels, "")) < 0).any())
    except SynthdidError:
        return False
    if backwards:
        note(f"{column.name!r} is read as its labels, since its codes are not in order of time.")
    return backwards
