"""The arguments that name the data, and reading them."""

import argparse
import ast
import contextlib
from collections.abc import Callable
from functools import cache
from inspect import getdoc
from pathlib import Path

import pandas as pd

from synthdid_py.cli.flags import Labels, dashed, flags_of, in_flags, keywords
from synthdid_py.data.columns import as_labels, distinct
from synthdid_py.data.files.formats import READABLE
from synthdid_py.data.files.read import read
from synthdid_py.data.formula.parse import FORM
from synthdid_py.errors import show
from synthdid_py.notes import Note

READING = flags_of(read, "path")


def add_command(
    commands: argparse._SubParsersAction, name: str, function: Callable
) -> argparse.ArgumentParser:
    """Add a command that is described by the first line of a function's docstring."""
    purpose = (getdoc(function) or "").partition("\n")[0].replace("`", "")
    return commands.add_parser(name, help=purpose.replace("%", "%%"), description=purpose)


def add_formula(parser: argparse.ArgumentParser, form: str = FORM) -> None:
    """Add the formula."""
    parser.add_argument("formula", help=f'"{form}", in quotes. It is run as Python code.')


def add_data(parser: argparse.ArgumentParser) -> None:
    """Add the data file, and the options of `read`."""
    parser.add_argument("data", type=Path, help=f"The data: {READABLE}.")
    group = parser.add_argument_group("reading the data")
    for flag in READING.values():
        flag.add_to(group)


def read_data(options: argparse.Namespace) -> pd.DataFrame:
    """Open the data file."""
    given = dict(vars(options))
    marks = [mark for word in given.pop("missing", ()) for mark in _missing_marks(word)]
    data = read(options.data, missing=marks, **keywords(READING, given))
    flags = [dashed(name) for name in READING]
    data.attrs["notes"] = [
        Note(n.code, n.severity, in_flags(n.finding, flags), in_flags(n.advice, flags))
        for n in data.attrs["notes"]
    ]
    return data


def _missing_marks(word: str) -> list:
    """Read one word of --missing. Statistical offices write (D) or [x], which are no lists."""
    with contextlib.suppress(ValueError, SyntaxError, TypeError):
        if word.startswith(("[", "(")) and isinstance(
            marks := ast.literal_eval(word), list | tuple
        ):
            return list(marks)
    return [word, *word.split(",")]


def unit_labels(options: argparse.Namespace, data: pd.DataFrame) -> Labels:
    """Find units by what is typed: 06001 may be text, and 6 a number or a labelled state."""

    @cache
    def labels() -> dict[str, object]:
        unit = options.formula.rpartition("|")[2].partition("+")[0].strip(" `")
        name = getattr(options, "cluster", unit)
        if list(data.columns).count(name) != 1:
            return {}
        shown, stored = as_labels(data[name], name)[1], distinct(data[name], name)[1]
        codes = zip(stored, shown, strict=True) if stored.dtype.kind in "iuf" else ()
        return {show(code): label for code, label in codes} | {
            show(label): label for label in shown
        }

    return labels
