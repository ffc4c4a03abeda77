"""Read text as numbers, whichever decimal mark and thousands separator it uses."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from synthdid_py.arrays import Bools, Floats

BLANKS = ("", ".", *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"))  # Stata's
SPREADSHEET_ERRORS = (
    "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!",
    "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#GETTING_DATA", "#ERROR!",
)  # fmt: skip
_WORDS = ("na", "n/a", "nan", "<na>", "null", "..", ":")
MISSING = (*BLANKS, *_WORDS, *map(str.lower, SPREADSHEET_ERRORS))  # in lower case
# Eurostat writes : for missing, and flags after a value or the colon: 12.5 p, 3 be, : c, : @C.
FLAG = r"\(?(?:[bcdefimnprsuvz]{1,4}(?:@[A-Z])?|@[A-Z])\)?"
_FLAGGED = rf"^(?P<value>:|[-\d., ]*\d ) *(?P<flag>{FLAG})$"
_SHAPE = r"(?i)^[+-]?((({0})({1}\d*)?|{1}\d+)(e[+-]?\d+)?|inf|infinity)$"
_GROUPED = r"\d+|[1-9]\d{0,2}(( \d{3})+|('\d{3})+|%s)"
_PATTERNS = {
    ".": _SHAPE.format(_GROUPED % r"(,\d{2,3})*,\d{3}", r"\."),  # also India's 1,23,456
    ",": _SHAPE.format(_GROUPED % r"(\.\d{3})+", ","),
}
_TYPOGRAPHY = {r"\p{Zs}": " ", "\N{MINUS SIGN}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'"}


@dataclass(frozen=True)
class Numerals:
    """A column's numbers under each decimal mark that suits it best.

    `odd` marks the values that are neither numbers nor missing, and `plain` says that Python reads
    the others in the same way. `flags` lists Eurostat's flags that stood after numbers.
    """

    readings: dict[str, Floats]
    odd: Bools
    plain: bool = False
    flags: tuple[str, ...] = ()

    @property
    def numbers(self) -> Floats:
        """The reading with a decimal point if that suits, else the one with a comma."""
        return next(iter(self.readings.values()))

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if the column proves it."""
        return next(iter(self.readings)) if len(self.readings) == 1 else None

    @property
    def ambiguous(self) -> Bools:
        """Mark values such as 1,234, unless another value in the column settles them."""
        first, last = self.numbers, list(self.readings.values())[-1]
        return (first != last) & ~np.isnan(first) & ~np.isnan(last)


def as_text(values: pd.Series | pd.Index | list[str]) -> pa.Array:
    """Return strings in one Arrow array, without the spaces around them."""
    text = pa.array(values, pa.large_string(), from_pandas=True)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pc.utf8_trim_whitespace(text)


def matches(text: pa.Array, pattern: str) -> Bools:
    """Mark the values in which a regular expression is found; nulls never match."""
    return as_bools(pc.match_substring_regex(text, pattern))


def as_bools(flags: pa.Array) -> Bools:
    """Turn Arrow's flags into NumPy's, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def among(text: pa.Array, words: tuple[str, ...]) -> Bools:
    """Mark the values that are one of some lower-case words, in any case."""
    return as_bools(pc.is_in(pc.ascii_lower(text), pa.array(words, text.type)))


def without(text: pa.Array, rows: Bools) -> pa.Array:
    """Set some values to null."""
    return pc.if_else(rows, None, text) if rows.any() else text


def has_colons(text: pa.Array) -> bool:
    """Say whether some value is Eurostat's mark for missing, with or without a flag."""
    candidates = text.filter(pc.starts_with(text, ":"))
    return bool(matches(candidates, rf"^: *({FLAG})?$").any())


def without_flags(text: pa.Array) -> tuple[pa.Array, tuple[str, ...]]:
    """Remove Eurostat's flags, and list those that stood after numbers."""
    flagged = text.filter(matches(text, _FLAGGED) & matches(text, r"\d"))
    flags = pc.replace_substring_regex(flagged, _FLAGGED, r"\2").unique().to_pylist()
    bare = pc.utf8_trim_whitespace(pc.replace_substring_regex(text, _FLAGGED, r"\1"))
    return bare, tuple(sorted(flags))


def read_numerals(text: pa.Array, stored: Floats | None = None) -> Numerals:
    """Read trimmed text. Where `stored` is not NaN, the value was a number already.

    Only a colon in the column shows that the b of '3 b' is a flag, and not billions.
    """
    if not has_colons(text):
        return _read_bare(text, stored)
    bare, flags = without_flags(text)
    return replace(_read_bare(bare, stored), flags=flags)


def _read_bare(text: pa.Array, stored: Floats | None) -> Numerals:
    known = np.full(len(text), np.nan) if stored is None else stored
    text = without(text, among(text, MISSING) | ~np.isnan(known))
    present = as_bools(text.is_valid())

    def floats(digits: pa.Array) -> Floats:
        numbers = digits.cast(pa.float64()).to_numpy(zero_copy_only=False)
        return np.where(present, numbers, known)

    try:  # nearly every column ends here, without a search of all its rows
        plain: Floats | None = floats(text)
    except pa.ArrowInvalid:
        plain = None
        if not as_bools(pc.string_is_ascii(text))[present].all():
            for pattern, replacement in _TYPOGRAPHY.items():
                text = pc.replace_substring_regex(text, pattern, replacement)
    if plain is not None:
        odd = np.zeros(len(text), bool)
        if not as_bools(pc.match_substring(text, ".")).any():
            return Numerals({".": plain, ",": plain}, odd, plain=True)
        if not matches(text.drop_null()[:1000], _PATTERNS[","]).all():
            return Numerals({".": plain}, odd, plain=True)

    misfits = {mark: present & ~matches(text, pattern) for mark, pattern in _PATTERNS.items()}
    fewest = min(misfits.values(), key=np.count_nonzero)
    readings = {
        mark: floats(_bare(without(text, odd), mark))
        for mark, odd in misfits.items()
        if odd.sum() == fewest.sum()
    }
    return Numerals(readings, fewest, plain=plain is not None)


def _bare(text: pa.Array, decimal: str) -> pa.Array:
    """Remove thousands separators, and write the decimal mark as a point."""
    for separator in " '" + ("," if decimal == "." else "."):
        text = pc.replace_substring(text, separator, "")
    return pc.replace_substring(text, ",", ".")
