"""The calls, versions and seeds that reproduce an appendix."""

import inspect
import json
import os
import platform
import re
import shlex
from collections.abc import Iterable, Mapping
from importlib.metadata import PackageNotFoundError, version
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.core.call import Call
from synthdid_py.errors import show
from synthdid_py.estimators.registry import ESTIMATORS, METHODS
from synthdid_py.report.formats.document import Block, Code
from synthdid_py.report.formats.latex_text import Latex
from synthdid_py.results.result import Result

PACKAGES = (
    *("numpy", "pandas", "scipy", "numba", "highspy"),
    *("formulaic", "pyfixest", "linearmodels", "matplotlib"),
)
LINE = 70  # letters of code that fit on a page
LONGEST_TEXT = 52


def method_name(call: Call) -> str | None:
    """Return the name by which `compare` and `backtest` know a call's function, if they do."""
    return next((name for name, function in METHODS.items() if function is call.function), None)


def reproduction(
    fits: Mapping[str, Result], data: Any, report: Mapping[str, Any], command: list[str] | None
) -> list[Block]:
    """Write the program that makes the fits and, with the options `report`, this appendix."""
    calls = {name: fit._call for name, fit in fits.items() if fit._call is not None}
    lines = ["import synthdid_py as sd", ""]
    if isinstance(data, str | Path):
        lines += _wrapped(f"data = {_source(Path(data).name)}")
    elif hasattr(data, "shape"):
        lines.append(f"# data has {data.shape[0]:,} rows and {data.shape[1]:,} columns.")
    for formula in {call.formula for call in calls.values() if method_name(call)}:
        lines += _wrapped(f"formula = {_source(formula)}")
    for name, call in calls.items():
        if call.options is None:
            lines.append("# This call had objects that its pickled result did not keep.")
        elif method_name(call) is None:
            lines.append("# plan is the experiment's saved design, as sd.load reads it.")
        lines += _wrapped(f"{_variable(name)} = {_call_source(call)}")
    pairs = ", ".join(f"{_source(name)}: {_variable(name)}" for name in calls)
    found = _variable(next(iter(fits))) if len(fits) == 1 else f"sd.Comparison({{{pairs}}})"
    lines += _wrapped(f"{found}.report({_arguments([_source('appendix.tex')], report)})")
    if command is not None:
        lines = _command_lines(command)

    seeds = []
    for name, call in calls.items():
        seed = inspect.signature(call.function).parameters.get("seed")
        if seed is not None and call.options is not None:
            seeds.append(f"{fits[name].method} {call.options.get('seed', seed.default)}")
    if report.get("runs"):
        seeds.append(f"the backtest {report['seed']}")
    is_whole = command is not None or all(call.options is not None for call in calls.values())
    claim = "This reproduces every number above." if is_whole else "These are the calls, in part."
    blocks: list[Block] = [claim, Code(lines)]
    if seeds:
        blocks.append(f"Seeds of any random draws: {', '.join(seeds)}.")
    return [*blocks, f"Versions: {', '.join(_versions())}."]


def _versions() -> Iterable[str]:
    from synthdid_py import __version__

    yield f"synthdid_py {__version__}"
    yield f"Python {platform.python_version()}"
    for package in PACKAGES:
        try:
            yield f"{package} {version(package)}"
        except PackageNotFoundError:
            yield f"{package} not installed"


def _variable(name: str) -> str:
    return "fit_" + re.sub(r"[^A-Za-z0-9]+", "_", name).lower()


def _call_source(call: Call) -> str:
    name, options = method_name(call), call.options
    if options is None:
        return f"sd.{name}(formula, data, ...)"
    if name is None:
        return f"plan.estimate({_arguments(['data'], options)})"
    if name in ESTIMATORS:
        return f"sd.{name}({_arguments(['formula', 'data'], options)})"
    return f"sd.compare(formula, data, methods={_source({name: options})})[{_source(name)}]"


def _arguments(first: list[str], options: Mapping[str, Any]) -> str:
    return ", ".join([*first, *(f"{name}={_source(value)}" for name, value in options.items())])


def _source(value: Any) -> str:
    """Write a value as Python reads it, in ASCII and with double quotes, which LaTeX keeps."""
    if isinstance(value, Latex):
        return f"sd.Latex({_source(value.source)}, {_source(str(value))})"
    if isinstance(value, str):
        # A long text is written in pieces, between which the line may break.
        pieces = [""]
        for sign in value:
            if len(_quoted(pieces[-1] + sign)) > LONGEST_TEXT:
                pieces.append("")
            pieces[-1] += sign
        quoted = " ".join(map(_quoted, pieces))
        return quoted if len(pieces) == 1 else f"({quoted})"
    if isinstance(value, Mapping | pd.Series):
        return "{" + ", ".join(f"{_source(k)}: {_source(v)}" for k, v in value.items()) + "}"
    if isinstance(value, tuple):
        return "(" + ", ".join(map(_source, value)) + ("," if len(value) == 1 else "") + ")"
    if isinstance(value, pd.Timestamp | pd.Period | np.datetime64):
        return _source(show(value))
    if pd.api.types.is_list_like(value) and not isinstance(value, range):
        return "[" + ", ".join(map(_source, value)) + "]"
    value = value.item() if isinstance(value, np.generic) else value
    return " ".join(ascii(value).split())


def _quoted(text: str) -> str:
    escaped = json.dumps(text, ensure_ascii=False).encode("ascii", "backslashreplace").decode()
    # LaTeX would curl these quotes, and would end the listing at such a command.
    return escaped.replace("'", r"\x27").replace("`", r"\x60").replace("{verbatim", r"\x7bverbatim")


def _wrapped(statement: str) -> list[str]:
    """Break a statement at the spaces within its brackets, but not within its strings."""
    words = re.findall(r'(?:"(?:[^"\\]|\\.)*"|\S)+', statement)
    lines, depth = [words[0]], 0
    for before, word in pairwise(words):
        code = re.sub(r'"(?:[^"\\]|\\.)*"', "", before)
        depth += sum(map(code.count, "([{")) - sum(map(code.count, ")]}"))
        if depth and len(lines[-1]) + len(word) >= LINE:
            lines.append("   ")
        lines[-1] += f" {word}"
    return lines


def _command_lines(words: list[str]) -> list[str]:
    """Write a shell command, with its files by their names alone."""
    lines = [words[0]]
    for word in words[1:]:
        if os.path.isabs(word):
            word = os.path.basename(word)
        word = _shell_word(word)
        if len(lines[-1]) + len(word) >= LINE - 2:
            lines[-1] += " \\"
            lines.append("   ")
        lines[-1] += f" {word}"
    return lines


def _shell_word(word: str) -> str:
    """Quote a word in ASCII and without single quotes, which LaTeX would curl."""
    if shlex.quote(word) == word:
        return word
    if word.isascii() and word.isprintable() and not re.search(r"['`]|\{verbatim", word):
        return '"' + re.sub(r'(["$\\])', r"\\\1", word) + '"'
    # printf reads three octal digits as a byte.
    signs = (
        chr(b) if re.fullmatch(rb"[\w =~|+.,()]", bytes([b])) else f"\\{b:03o}"
        for b in word.encode()
    )
    return f'"$(printf "{"".join(signs)}")"'
