"""What the files of Stata, R, SPSS and SAS share: labels, codes, and text in some encoding."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_string_dtype

from synthdid_py.data.columns import read_numbers, twins
from synthdid_py.data.files.decode import decode_pieces
from synthdid_py.data.periods import instants
from synthdid_py.errors import SynthdidError, listing, nearest
from synthdid_py.notes import Note, info


@dataclass(frozen=True)
class Dataset:
    """A frame with its labels, by column."""

    frame: pd.DataFrame
    variable_labels: dict[str, str]
    value_labels: dict[str, dict[Any, str]]  # the codes are numbers, or in SPSS and R also text


def decoded(
    raw: Dataset, name: str, encoding: str | None, note: Callable[[Note], None], *, unicode: bool
) -> Dataset:
    """Decode all the text of a dataset that was read as Latin-1, which keeps every byte.

    `unicode` says that the format asks for UTF-8, so `encoding` is only for text that is not.
    """
    frame = raw.frame
    strings = {*frame.columns, *raw.variable_labels.values()}
    for labels in raw.value_labels.values():
        strings.update(labels.values(), (code for code in labels if isinstance(code, str)))
    wide_columns = []
    for column in frame:
        if is_string_dtype(frame[column].dtype) or frame[column].dtype == "category":
            found = _not_ascii(frame[column])
            strings.update(found)
            wide_columns += [column] if found else []
    wide = sorted(string for string in strings if not string.isascii())
    pieces = [string.encode("latin-1") for string in wide]
    readings = dict(zip(wide, decode_pieces(pieces, name, encoding, note, unicode), strict=True))

    def text(string: str) -> str:
        return readings.get(string, string)

    for column in wide_columns:
        frame[column] = frame[column].map(text, na_action="ignore")
    return Dataset(
        frame.rename(columns=text),
        {text(column): text(label) for column, label in raw.variable_labels.items()},
        {
            text(column): {text(code): text(label) for code, label in labels.items()}
            for column, labels in raw.value_labels.items()
        },
    )


def _not_ascii(column: pd.Series) -> list[str]:
    values = column.cat.categories if column.dtype == "category" else column.unique()
    return [value for value in values if isinstance(value, str) and not value.isascii()]


def labelled_frame(data: Dataset, program: str, note: Callable[[Note], None]) -> pd.DataFrame:
    """Put the labels in ``attrs``. Labelled variables keep their numbers, as they do in Stata."""
    frame, kept = data.frame, {}
    for column in frame:
        values = frame[column]
        if values.dtype.kind == "f" and ((values == values.round()) & (values.abs() < 2**53)).all():
            frame[column] = values.astype(np.int64)  # years and ids are often stored as floats
        if column in data.value_labels and values.dtype.kind in "if":
            labels = {
                int(code) if float(code).is_integer() else float(code): label
                for code, label in data.value_labels[column].items()
            }
            if _codes_mislead(frame[column], labels, program, note):
                frame[column] = frame[column].map(labels)
            else:
                kept[column] = labels
        elif column in data.value_labels and is_string_dtype(values.dtype):
            kept[column] = {code.strip(): text for code, text in data.value_labels[column].items()}
    frame.attrs["variable_labels"] = {c: text for c, text in data.variable_labels.items() if text}
    frame.attrs["value_labels"] = kept
    return frame


def choose_table(
    tables: Collection[str], table: str | None, name: str, what: str = "data frame"
) -> str:
    """Return the table that was asked for, or else the file's only one."""
    if not tables:
        raise SynthdidError(f"{name} holds no {what}. Save the data as one.")
    if table is None and len(tables) > 1:
        raise SynthdidError(
            f"{name} holds the {what}s {listing(map(repr, tables), 12)}. Read the file with, "
            f"say, table={next(iter(tables))!r}."
        )
    if table is not None and table not in tables:
        raise SynthdidError(f"{name} has no {what} {table!r}. {nearest(table, tables)}")
    return next(iter(tables)) if table is None else table


def to_dates(seconds: np.ndarray, origin: str) -> np.ndarray:
    """Turn seconds since the day `origin` into dates, to the millisecond."""
    known = np.abs(seconds) < 1e15  # neither NaN nor the Inf that R allows for "never"
    milliseconds = np.round(np.where(known, seconds, 0) * 1000).astype("timedelta64[ms]")
    return np.where(known, np.datetime64(origin) + milliseconds, np.datetime64("NaT", "ms"))


def _codes_mislead(
    column: pd.Series, names: dict[float, str], program: str, note: Callable[[Note], None]
) -> bool:
    """Report the traps of Stata's ``encode``, and say whether the codes misorder dates."""
    codes = np.sort(column.dropna().unique())
    if len(codes) < 2 or not all(code in names for code in codes):
        return False
    labels = pd.Index([names[code] for code in codes])
    if pairs := twins(labels.unique()):
        note(
            info(
                "similar_labels",
                f"The value labels {listing(pairs, 3)} of {column.name!r} differ only in case or "
                "spaces. Their codes differ, so they count as different.",
            )
        )
    numbers, odd = read_numbers(pd.Series(labels))
    if not odd:
        if (numbers != codes).any():
            i = (numbers != codes).argmax()
            remedy = "decode and destring it" if program == "Stata" else "make numbers of them"
            note(
                info(
                    "labelled_codes",
                    f"{column.name!r} is read as its codes, not its labels: {codes[i]:g} for "
                    f"{labels[i]!r}.",
                    f"If the labels are the values, {remedy} in {program}.",
                )
            )
        return False
    if not labels.str.contains(r"(?i)\d{4}|\d\W\d|[a-z]{3}-\d\d").all():
        return False
    try:
        backwards = bool((np.diff(instants(labels, "")) < 0).any())
    except SynthdidError:
        return False
    if backwards:
        finding = (
            f"{column.name!r} is read as its labels, since its codes are not in order of time."
        )
        note(info("period_order", finding))
    return backwards
