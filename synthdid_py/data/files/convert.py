"""Give each column of a file its type. A column that could be read in two ways stays text."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype

from synthdid_py.arrays import Floats
from synthdid_py.data.dates import DOTTED_MONTH, ORDERS, disagreement, read_dates
from synthdid_py.data.files.grid import Grid
from synthdid_py.data.numerals import (
    MISSING,
    SPREADSHEET_ERRORS,
    Numerals,
    among,
    as_bools,
    as_text,
    has_colons,
    matches,
    read_numerals,
    without,
    without_flags,
)
from synthdid_py.errors import listing
from synthdid_py.notes import Note, info

_DAY = r"(?i)^([a-z]+,? )?(\d+[-/. ]\d+[-/. ]\d+|\d+\w*\W*[a-z]{3,}\W*\d+|[a-z]{3,}\W+\d+\w*\W+\d+)"
_EUROSTAT_CORNERS = ("\\time_period", "\\time", "\\geo")  # its first name is unit,geo\TIME_PERIOD
_NOTES = {  # each finding has a place for the names of the columns
    ",": info("decimal_mark", "Numbers in {} were read with a decimal comma."),
    ".": info(
        "decimal_mark",
        "Numbers in {} could be read in two ways, and took the decimal point of other columns.",
    ),
    "NA": info(
        "na_as_name",
        "NA in {} was kept as a name.",
        "If it marks gaps, read the file with missing='NA'.",
    ),
    "order": info(
        "date_order",
        "Dates in {} do not fit date_order, and were read in the only order that they fit.",
    ),
    "spaces": info(
        "similar_labels",
        "Labels in {} that differ only in spaces or in how accents are stored were joined.",
    ),
    **{
        order: info(
            "date_order", f"Dates in {{}} were read in the order {order}, as in other columns."
        )
        for order in ORDERS
    },
}
Remarks = dict[str, list[str]]  # the columns that each of the notes concerns


@dataclass(frozen=True)
class Conventions:
    """What the user said about the file."""

    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Column:
    """A column's text, and its readings as numbers or as dates where it has them."""

    name: str
    text: pa.Array
    numerals: Numerals | None
    dates: dict[str, pd.Series]
    from_sheet: bool = False


def typed_frame(grid: Grid, given: Conventions, note: Callable[[Note], None]) -> pd.DataFrame:
    """Turn cells into a frame. Columns that prove a convention settle those that do not."""
    # An error is no name either, and is missing in every column, as it is in a workbook.
    given = replace(given, missing=(*given.missing, *SPREADSHEET_ERRORS))
    if any(name.lower().endswith(_EUROSTAT_CORNERS) for name in grid.names):
        given = replace(given, decimal=given.decimal or ".")
        grid = _unflagged(grid, given, note)
    elif any(map(has_colons, grid.columns)):
        grid = _unflagged(grid, given, note)
    columns = [
        _examine(name, text, stored, given)
        for name, text, stored in zip(grid.names, grid.columns, grid.stored, strict=True)
    ]
    marks = {c.numerals.decimal for c in columns if c.numerals} - {None}
    orders = {next(iter(c.dates)) for c in columns if len(c.dates) == 1} - {"any"}
    remarks: Remarks = {}
    values = []
    for column in columns:
        # Commas between fields speak for reading 1.234 as it stands, but say little of "1,234".
        plain = grid.comma_separated and column.numerals is not None and column.numerals.plain
        own, implied = given, _only(marks)
        if plain and not given.decimal:
            own, implied = replace(given, decimal=None if "," in marks else "."), None
        values.append(_convert(column, own, implied, _only(orders), remarks))
    _report(remarks, note)
    return pd.DataFrame(dict(enumerate(values))).set_axis(grid.names, axis=1)


def _unflagged(grid: Grid, given: Conventions, note: Callable[[Note], None]) -> Grid:
    """Remove Eurostat's flags from columns of numbers that have a colon or are named by a period.

    In other columns, '12 b' may well be the name of another unit than '12'.
    """
    columns, flagged, flags = [], [], set[str]()
    for name, text in zip(grid.names, grid.columns, strict=True):
        if not (name[:4].isdigit() or has_colons(text)):
            columns.append(text)
            continue
        bare, found = without_flags(_blanked(text, given))
        is_numeric = not read_numerals(_blanked(bare, given)).odd.any()
        columns.append(bare if is_numeric else text)
        if is_numeric and found:
            flagged.append(name)
            flags.update(found)
    if flagged:
        breaks = " A b marks a break in the series." if "b" in "".join(flags) else ""
        note(
            info(
                "eurostat_flags",
                f"Numbers in {listing(map(repr, flagged))} were read without Eurostat's flags "
                f"({listing(sorted(flags), 12)}).{breaks}",
            )
        )
    return replace(grid, columns=columns)


def tidy_frame(
    frame: pd.DataFrame, given: Conventions, note: Callable[[Note], None]
) -> pd.DataFrame:
    """Clean the text of a file that stores types. Text stays text unless an option says more."""
    remarks: Remarks = {}
    codes = pd.to_numeric(pd.Series(given.missing, dtype=object), errors="coerce").dropna()
    for j, name in enumerate(frame.columns):
        values = frame.iloc[:, j]
        if values.dtype.kind in "iuf" and len(codes):
            frame.isetitem(j, values.mask(values.isin(codes)))
        elif isinstance(values.dtype, pd.CategoricalDtype):
            gaps = [level for level in values.cat.categories if level in given.missing]
            if gaps:
                frame.isetitem(j, values.cat.remove_categories(gaps))
        elif infer_dtype(values) == "string":
            text = _blanked(as_text(values), given)
            column = _Column(name, text, None, {})
            if given.decimal or given.date_order:
                found = _examine(name, text, None, given)
                marked = given.decimal and matches(text, r"\d[.,]\d").any()
                numerals = found.numerals if marked else None
                column = _Column(name, text, numerals, found.dates if given.date_order else {})
            frame.isetitem(j, pd.Series(_convert(column, given, None, None, remarks)).array)
    _report(remarks, note)
    return frame


def _only(found: set) -> str | None:
    return next(iter(found)) if len(found) == 1 else None


def _report(remarks: Remarks, note: Callable[[Note], None]) -> None:
    for kind, names in remarks.items():
        blank = _NOTES[kind]
        note(info(blank.code, blank.finding.format(listing(map(repr, names))), blank.advice))


def _blanked(text: pa.Array, given: Conventions) -> pa.Array:
    return without(text, as_bools(pc.is_in(text, pa.array(["", *given.missing], text.type))))


def _examine(name: str, text: pa.Array, stored: Floats | None, given: Conventions) -> _Column:
    text = _blanked(text, given)
    if stored is not None:
        stored = np.where(as_bools(text.is_valid()), stored, np.nan)
    start = read_numerals(text[:100], None if stored is None else stored[:100])
    if not start.odd.any() and not _all_match(text, DOTTED_MONTH):
        numerals = read_numerals(text, stored)
        if not numerals.odd.any():
            # A column with nothing but NA may be all Namibia, and is read as missing if need be.
            lone = np.isnan(numerals.numbers).all() and among(text, ("na",)).all()
            return _Column(name, text, None if lone else numerals, {}, stored is not None)
    return _Column(name, text, None, _dates(text, given.date_order))


def _all_match(text: pa.Array, pattern: str) -> bool:
    present = text.drop_null()
    return bool(len(present)) and all(matches(p, pattern).all() for p in (present[:100], present))


def _dates(text: pa.Array, order: str | None) -> dict[str, pd.Series]:
    """Read a column of days in each order that fits. A 0, as for the never treated, stays 0."""
    start = text.drop_null()[:100]
    if not (matches(start, _DAY) | among(start, (*MISSING, "0"))).all():
        return {}
    coded = without(text, among(text, MISSING)).dictionary_encode()
    zero = among(coded.dictionary, ("0",))
    days = coded.dictionary.filter(~zero)
    # Without a year of four digits or a month's name, 10-11-12 may as well be an id.
    sure = order or matches(days, r"\d{4}|[A-Za-z]{3}").all()
    if not (len(days) and sure and matches(days, _DAY).all()):
        return {}
    readings = read_dates(days.to_pylist())
    if readings and not disagreement(readings):
        first = next(iter(readings))
        readings = {first if len(readings) == 1 else "any": readings[first]}
    codes, columns = coded.indices.fill_null(-1).to_numpy(), {}
    for key, dates in readings.items():
        values = pd.Series(dates, np.flatnonzero(~zero), object if zero.any() else None)
        columns[key] = values.reindex(range(len(zero)), fill_value=0) if zero.any() else values
    return {key: values.reindex(codes).reset_index(drop=True) for key, values in columns.items()}


def _convert(
    column: _Column, given: Conventions, decimal: str | None, order: str | None, remarks: Remarks
) -> Any:
    """Return a column's values. `decimal` and `order` are what the rest of the file suggests."""

    def remark(kind: str) -> None:
        remarks.setdefault(kind, []).append(column.name)

    if column.numerals:
        return _numbers(column, column.numerals, given.decimal, decimal, remark)
    if given.date_order in column.dates:
        return column.dates[given.date_order]
    if len(column.dates) == 1:
        if given.date_order and "any" not in column.dates:
            remark("order")
        return next(iter(column.dates.values()))
    if order in column.dates:
        remark(order)
        return column.dates[order]
    if not column.text.null_count and _all_match(column.text, "(?i)^(true|false)$"):
        return among(column.text, ("true",))
    return _labels(column.text, remark)


def _numbers(
    column: _Column, found: Numerals, given: str | None, implied: str | None, remark: Callable
) -> Any:
    text = without(column.text, among(column.text, MISSING))
    mark = found.decimal
    if found.ambiguous.any():
        mark = given or implied
        if mark is None and column.from_sheet:  # a numeric cell is no evidence of a decimal mark
            return pd.Series(found.numbers, dtype=object).mask(found.ambiguous, text.to_pandas())
        if mark is None:
            return text.to_pandas()
        if not given and mark == ".":
            remark(".")
    if mark == "," != given:
        remark(",")
    numbers = found.readings[mark or "."]
    if mark != "," and found.plain and _are_ids(text, numbers):
        return pc.replace_substring_regex(text, r"(\d{16})\.0$", r"\1").to_pandas()
    if not (np.isfinite(numbers).all() and (numbers == np.round(numbers)).all()):
        return numbers
    return numbers.astype(np.int64) if (np.abs(numbers) < 2**53).all() else numbers


def _are_ids(text: pa.Array, numbers: Floats) -> bool:
    """Say whether floats would lose something: leading zeros, digits, or 1.10 beside 1.1."""
    zero = pc.and_(pc.starts_with(text, "0"), pc.invert(pc.starts_with(text, "0.")))
    if matches(text.filter(zero), r"^0\d+$").any():
        return True
    if matches(text.filter(np.abs(numbers) >= 2**53), r"^-?\d+(\.0)?$").any():
        return True
    padded = text.filter(pc.ends_with(text, "0")).unique()
    padded = padded.filter(matches(padded, r"\.\d*[1-9]0+$"))
    return bool(len(padded) and as_bools(pc.is_in(text, pc.utf8_rtrim(padded, "0"))).any())


def _labels(text: pa.Array, remark: Callable[[str], None]) -> pd.Series:
    """Return text with single spaces and composed accents."""
    coded = text.dictionary_encode()
    labels = coded.dictionary
    if matches(labels, r"[^ -~]|  ").any():
        tidy = (unicodedata.normalize("NFC", " ".join(s.split())) for s in labels.to_pylist())
        labels = pa.array(tidy, text.type)
        if len(labels.unique()) < len(labels):
            remark("spaces")
    if matches(labels, "^NA$").any() and not matches(labels, "^[A-Z]{2}$").all():
        remark("NA")
    return labels.take(coded.indices).to_pandas()
