"""Read one column as numbers, as a 0/1 treatment or as labels, whatever its storage type."""

from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api.types import infer_dtype, is_numeric_dtype, is_string_dtype

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.numerals import (
    BLANKS,
    MISSING,
    Numerals,
    among,
    as_text,
    matches,
    read_numerals,
)
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.notes import Note, info

TRUTH = {"true": 1.0, "false": 0.0}
FLAGS = TRUTH | {"yes": 1.0, "no": 0.0}


def is_text(column: pd.Series | pd.Index) -> bool:
    """Say whether a column holds text or mixed objects."""
    return is_string_dtype(column.dtype)


def spell(values: pd.Index | pd.Series) -> tuple[pa.Array, Floats]:
    """Return values, none missing, as trimmed text, and as floats where they are numbers."""
    stored = np.full(len(values), np.nan)
    if infer_dtype(values) == "string":
        return as_text(values), stored
    stored[:] = [value if isinstance(value, Real | Decimal) else np.nan for value in values]
    return as_text([show(value) for value in values]), stored


def _parse(column: pd.Series, words: dict[str, float]) -> tuple[Ints, pd.Index, Numerals]:
    """Read each distinct value once."""
    codes, values = pd.factorize(column)
    text, stored = spell(values)
    for number in set(words.values()):
        stored[among(text, tuple(word for word in words if words[word] == number))] = number
    return codes, values, read_numerals(text, stored)


def read_numbers(column: pd.Series, words: dict[str, float] | None = None) -> tuple[Floats, list]:
    """Return the column as floats, and the distinct values that are not clearly one or missing."""
    if is_numeric_dtype(column.dtype):
        return column.to_numpy(float, na_value=np.nan), []
    codes, values, found = _parse(column, words or TRUTH)
    return np.append(found.numbers, np.nan)[codes], list(values[found.odd | found.ambiguous])


def as_numbers(column: pd.Series, name: str, note: Callable[[Note], None]) -> Floats:
    """Read a numeric variable, also from text with marks for missing values or decimal commas."""
    if is_numeric_dtype(column.dtype):
        return read_numbers(column)[0]
    codes, values, found = _parse(column, TRUTH)
    if found.odd.any():
        first = str(values[found.odd][0])
        way_out = f"If they are missing, make them NaN, or read the file with missing={first!r}."
        if any(map(str.isdigit, first.removesuffix("/0!"))):
            way_out = "Write plain numbers, with one decimal mark and any minus sign in front."
        raise SynthdidError(
            f"{name!r} must be numeric, but holds {_quoted(values[found.odd])}. {way_out}"
        )
    if found.ambiguous.any():
        i = found.ambiguous.argmax()
        point, comma = (show(float(numbers[i])) for numbers in found.readings.values())
        raise SynthdidError(
            f"In {name!r}, {values[i]!r} could be {point} or {comma}, and no other value settles "
            "it. Read the file with decimal='.' for the first or decimal=',' for the second, or "
            "convert the column to numbers."
        )
    if is_text(column):
        blank = values[np.isnan(found.numbers)]
        details = ["a decimal comma"] if found.decimal == "," else []
        details += [f"{_quoted(blank)} as missing"] if len(blank) else []
        details += [f"Eurostat's flags {listing(found.flags)} left out"] if found.flags else []
        how = f", with {' and '.join(details)}" if details else ""
        note(info("text_as_numbers", f"{name!r} is stored as text and was read as numbers{how}."))
    return np.append(found.numbers, np.nan)[codes]


def _quoted(values: pd.Index) -> str:
    return listing(repr(str(value)) for value in values)


def as_treatment(column: pd.Series, name: str) -> Floats:
    """Read a treatment as 0, 1 and NaN."""
    numbers, odd = read_numbers(column, FLAGS)
    odd = [repr(str(value)) for value in odd]
    odd += list(np.unique(numbers[(numbers != 0) & (numbers != 1) & ~np.isnan(numbers)]))
    if odd:
        raise SynthdidError(
            f"The treatment {name!r} must be 0/1, true/false or yes/no, but holds {listing(odd)}. "
            f"It is the first term after '~'. If it holds the period of adoption, write "
            f"adopted({name})."
        )
    return numbers


def as_labels(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Return codes (-1 for missing) and the sorted distinct labels of units or groups.

    Stata's value labels stand in for the numbers if they tell all of them apart.
    """
    codes, labels = distinct(column, name)
    if not is_text(labels):
        names = value_labels(column, name)
        if names and all(label in names for label in labels):
            named = pd.Index([names[label] for label in labels], name=name)
            return codes, labels if twins(named) else named
        return codes, labels
    codes, labels = reorder(codes, labels, np.flatnonzero(~_unlabelled(labels)))
    if pairs := twins(labels):
        raise SynthdidError(
            f"{name!r} has labels that differ only in case, spaces, a final dot or their type: "
            f"{listing(pairs, 3)}. If they mean the same, give them one spelling, as with "
            f"data[{name!r}].str.strip().str.upper(). If not, number them, as with "
            f"data.groupby({name!r}).ngroup()."
        )
    return codes, labels


def value_labels(column: pd.Series, name: str) -> dict[int, str]:
    """Return the value labels that `read` found for a variable of the same Stata file."""
    return column.attrs.get("value_labels", {}).get(name, {})


def _unlabelled(labels: pd.Index) -> Bools:
    """Mark blank labels. NA is a name, such as Namibia's, unless it stands among numbers."""
    text = spell(labels)[0]
    missing = among(text, MISSING)
    if missing.any() and not missing.all() and matches(text, r"^-?[\d.]+$")[~missing].all():
        return missing
    return among(text, BLANKS[:2])


def twins(labels: pd.Index) -> list[str]:
    """Describe the labels that look like an earlier one."""
    keys = spell(labels)[0]
    if not matches(keys, r"[^!-~]").any():
        keys = pc.ascii_lower(keys)
    else:  # a space between digits stays, as '1 23' and '12 3' join different codes
        keys = pc.utf8_lower(pc.utf8_normalize(keys, "NFKD"))
        keys = pc.replace_substring_regex(keys, r"(\d)\s+(\d)", r"\1·\2")
        keys = pc.replace_substring_regex(keys, r"[\s\p{Z}\p{Cc}\p{Cf}]+", "")
    codes = pc.utf8_rtrim(keys, ".").dictionary_encode().indices.to_numpy()
    first = np.unique(codes, return_index=True)[1][codes]
    later = np.flatnonzero(first != np.arange(len(codes)))
    return [f"{a!r} and {b!r}" for a, b in zip(labels[first[later]], labels[later], strict=True)]


def is_fixed(values: pd.Series | np.ndarray, group: Ints) -> bool:
    """Say whether a variable has at most one value in each group. Missing ones do not count."""
    codes = pd.factorize(values)[0]
    known = (codes >= 0) & (group >= 0)
    return one_per_group(codes[known], group[known], group.max(initial=0) + 1)[1] is None


def are_same_groups(first: Ints, second: Ints) -> bool:
    """Say whether two sets of codes group the rows alike."""
    return is_fixed(first, second) and is_fixed(second, first)


def n_levels(codes: Ints) -> int:
    """Count the distinct codes, other than -1."""
    return int(np.count_nonzero(np.bincount(codes + 1)[1:]))


def one_per_group(codes: Ints, group: Ints, n_groups: int) -> tuple[Ints, int | None]:
    """Collapse row codes to one per group. Also return a group whose codes differ, if any."""
    values = np.zeros(n_groups, np.intp)
    values[group] = codes
    differs = values[group] != codes
    return values, int(group[differs.argmax()]) if differs.any() else None


def factorize(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Do as `pd.factorize`, in any order. Close integers are counted, which beats hashing."""
    if column.dtype == np.int64 and len(column):
        numbers = column.to_numpy()
        if int(numbers.max()) - (low := int(numbers.min())) < 4 * len(numbers):
            steps = numbers - low
            seen = np.bincount(steps) > 0
            return (seen.cumsum() - 1)[steps], pd.Index(np.flatnonzero(seen) + low)
    return pd.factorize(column)


def distinct(column: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Return codes (-1 for NaN) and the sorted distinct values, just as they are written."""
    codes, values = factorize(column)
    labels = pd.Index(np.asarray(values) if isinstance(values, pd.CategoricalIndex) else values)
    try:
        order = labels.argsort()
    except TypeError:  # numbers mixed with text
        order = labels.map(str).argsort()
    return reorder(codes, labels.rename(name), order)


def reorder(codes: Ints, labels: pd.Index, order: Ints) -> tuple[Ints, pd.Index]:
    """Keep the labels in `order`, and renumber the codes to match; the others become -1."""
    if np.array_equal(order, np.arange(len(labels))):
        return codes, labels
    rank = np.full(len(labels) + 1, -1)
    rank[order] = np.arange(len(order))
    return rank[codes], labels[order]


def distinct_rows(table: Floats) -> Ints:
    """Code the distinct rows of a table 0, 1, ... in sorted order."""
    codes = np.zeros(len(table), np.intp)
    for column in table.T:
        own, values = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * len(values) + own, sort=True)[0]
    return codes
