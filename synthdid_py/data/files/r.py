"""Open R's .rds and .RData files, through the parser of the package rdata.

rdata's own conversion drops labels, leaves dates as numbers and fails on many objects that a
workspace holds beside the data, so the columns are taken from the parsed objects here.
"""

import contextlib
import struct
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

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
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.notes import Note, info
from synthdid_py.options import refuse_unused

if TYPE_CHECKING:
    from rdata.parser import RObject

_DAMAGE = (ValueError, LookupError, AssertionError, RuntimeError, TypeError, EOFError, struct.error)
_LATIN_1 = 1 << 2  # the bit with which R marks a string as Latin-1, by which it means cp1252
_DAY = 86_400  # seconds


def read_r(
    content: bytes, name: str, encoding: str | None, table: str | None, note: Callable[[Note], None]
) -> pd.DataFrame:
    """Read a data frame, or the only one of a workspace or list, with its labels in ``attrs``."""
    parsed = _parse(content, name)
    chosen = parsed.object
    if _is_frame(chosen):
        refuse_unused("on a file with nothing but a data frame", table=table)
    else:
        objects = {_as_utf8(key): item for key, item in _named_items(chosen).items()}
        title = choose_table([key for key in objects if _is_frame(objects[key])], table, name)
        if table is None and len(objects) > 1:
            finding = f"Read {title!r}, the only data frame among the file's objects."
            note(info("chosen_table", finding))
        chosen = objects[title]
    native = parsed.extra.encoding or ""  # of the R that saved the file
    if encoding is None and native.upper().startswith(("CP", "ISO", "GB", "EUC", "KOI", "BIG")):
        encoding = native
    data = decoded(_dataset(chosen, name, note), name, encoding, note, unicode=True)
    return labelled_frame(data, "R", note)


def _parse(content: bytes, name: str) -> Any:
    parser = import_reader("rdata", name).parser

    def numbers_as_text(state: "RObject") -> tuple:
        """Expand the result of as.character(), in which rdata does not keep NA."""
        numbers = state.value[0].value = _numbers(state.value[0])
        info, strings = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
        for i in np.flatnonzero(np.isnan(numbers)):
            strings[i].value = None
        return info, strings

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about endings, and parts of functions
            return parser.parse_data(
                content,
                altrep_constructor_dict={
                    **parser.DEFAULT_ALTREP_MAP,
                    b"deferred_string": numbers_as_text,
                },
            )
    except _DAMAGE as error:
        raise SynthdidError(
            f"{name} cannot be read as an R file: it is damaged, or holds an object that only R "
            "can open. In R, save the data alone, with saveRDS(data, file) or write.csv()."
        ) from error


def _type(item: "RObject") -> str:
    return item.info.type.name


def _named_items(item: "RObject | None") -> dict[str, "RObject"]:
    """Return the items of a list, or of a pairlist, as workspaces and attributes are stored."""
    if item is not None and _type(item) == "VEC":
        names = _texts(_attributes(item), "names") or [""] * len(item.value)
        pairs = enumerate(zip(names, item.value, strict=True), 1)
        return {key or str(position): value for position, (key, value) in pairs}
    items = {}
    while item is not None and item.tag is not None and _type(item) == "LIST":
        symbol = item.tag.referenced_object or item.tag
        items[str(_string(symbol.value))], item = item.value
    return items


def _attributes(item: "RObject") -> dict[str, "RObject"]:
    return _named_items(item.attributes)


def _string(char: "RObject") -> str | None:
    """Return a string's bytes as Latin-1, as `decoded` takes them, and None for NA."""
    if char.value is None:
        return None
    if char.info.gp & _LATIN_1:
        return char.value.decode("cp1252", "replace").encode().decode("latin-1")
    return char.value.decode("latin-1")


def _as_utf8(string: str) -> str:
    return string.encode("latin-1").decode("utf-8", "replace")


def _texts(attributes: dict[str, "RObject"], key: str) -> list:
    """Return the strings of an attribute, and none if it is absent or holds something else."""
    if key not in attributes or _type(attributes[key]) != "STR":
        return []
    return [_string(char) for char in attributes[key].value]


def _numbers(vector: "RObject") -> np.ndarray:
    numbers = np.ma.filled(vector.value.astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's own NA makes arithmetic warn


def _is_frame(item: "RObject") -> bool:
    return _type(item) == "VEC" and "data.frame" in _texts(_attributes(item), "class")


def _dataset(table: "RObject", name: str, note: Callable[[Note], None]) -> Dataset:
    described = _attributes(table)
    names = [title or f"column{j}" for j, title in enumerate(_texts(described, "names"), 1)]
    if repeated := {_as_utf8(title) for title in names if names.count(title) > 1}:
        raise SynthdidError(
            f"{name} has several columns called {listing(map(repr, sorted(repeated)))}. Rename "
            "them in R, as with names(data) <- make.unique(names(data))."
        )
    # The package foreign keeps variable labels on the frame, and haven on each column.
    titles = dict(zip(names, _texts(described, "var.labels"), strict=False))
    columns, value_labels, nested = {}, {}, []
    for title, vector in zip(names, table.value, strict=True):
        attributes = _attributes(vector)
        is_matrix = "dim" in attributes and np.prod(attributes["dim"].value[1:]) != 1
        if is_matrix or _type(vector) not in ("LGL", "INT", "REAL", "STR"):
            nested.append(_as_utf8(title))
            continue
        columns[title] = _column(vector, _as_utf8(title), note)
        if label := _texts(attributes, "label"):
            titles[title] = label[0]
        if "labels" in attributes and _type(attributes["labels"]) in ("INT", "REAL"):
            codes = attributes["labels"]
            pairs = zip(_numbers(codes), _texts(_attributes(codes), "names"), strict=False)
            value_labels[title] = {
                code: text for code, text in pairs if text and not np.isnan(code)
            }
        elif "labels" in attributes and _type(attributes["labels"]) == _type(vector) == "STR":
            texts = _texts(_attributes(attributes["labels"]), "names")
            named = zip(_texts(attributes, "labels"), texts, strict=False)
            value_labels[title] = {code: text for code, text in named if code and text}
    if nested:
        finding = (
            f"Left out {listing(map(repr, nested))}: lists, matrices and the like are not read."
        )
        note(info("skipped_columns", finding))
    row_names = _texts(described, "row.names")
    if "row.names" not in columns and not all(str(label).isdigit() for label in row_names):
        columns["row.names"] = row_names
    titles = {title: text for title, text in titles.items() if text}
    return Dataset(pd.DataFrame(columns), titles, value_labels)


def _column(vector: "RObject", title: str, note: Callable[[Note], None]) -> Any:
    """Turn an R vector into the values that R shows for it."""
    attributes = _attributes(vector)
    classes = _texts(attributes, "class")
    if _type(vector) == "STR":
        absent = _texts(attributes, "na_values")
        return [None if text in absent else text for text in map(_string, vector.value)]
    if "integer64" in classes:  # the bits of a double, with the lowest integer for NA
        whole = np.asarray(vector.value, np.float64).view(np.int64)
        gaps = whole == np.iinfo(np.int64).min
        return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole

    numbers = _without_declared_missing(_numbers(vector), attributes)
    if "factor" in classes:
        # R counts levels from 1, and allows a level NA.
        level_codes, levels = pd.factorize(pd.Series(_texts(attributes, "levels"), dtype=object))
        codes = np.append(-1, level_codes)[np.nan_to_num(numbers).astype(int)]
        return pd.Categorical.from_codes(codes, list(levels), ordered="ordered" in classes)
    if "POSIXct" in classes:
        return _clock_times(numbers, _texts(attributes, "tzone"), title, note)
    if "yearmon" in classes or "yearqtr" in classes:  # zoo's: the year and a fraction
        months = np.round(numbers * 12) - 1970 * 12
        starts = pd.DatetimeIndex(months.astype("datetime64[M]"))
        return starts.to_period("M" if "yearmon" in classes else "Q")
    if {"Date", "yearmonth", "yearquarter", "yearweek"}.intersection(classes):  # also tsibble's
        return to_dates(numbers * _DAY, "1970-01-01")
    if _type(vector) == "LGL" and not np.isnan(numbers).any():
        return numbers.astype(bool)
    return numbers


def _without_declared_missing(numbers: np.ndarray, attributes: dict[str, "RObject"]) -> np.ndarray:
    """Remove the codes that an SPSS file declared missing, which haven can keep."""
    if "na_values" in attributes:
        numbers[np.isin(numbers, _numbers(attributes["na_values"]))] = np.nan
    if "na_range" in attributes:
        low, high = _numbers(attributes["na_range"])
        numbers[(numbers >= low) & (numbers <= high)] = np.nan
    return numbers


def _clock_times(
    seconds: np.ndarray, zones: list[str], title: str, note: Callable[[Note], None]
) -> pd.DatetimeIndex:
    """Return the times on the clocks of their own zone, so that a midnight stays on its day."""
    times = pd.DatetimeIndex(to_dates(seconds, "1970-01-01"))
    if zones and zones[0]:
        with contextlib.suppress(LookupError, ValueError):  # a zone that only R knows
            return times.tz_localize("UTC").tz_convert(zones[0]).tz_localize(None)
    note(
        info(
            "time_zone",
            f"{title!r} names no known time zone, and was read in UTC.",
            "If that moves its days, save it in R as a Date.",
        )
    )
    return times
