"""What the sections of an appendix share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.report.formats.document import Block
from synthdid_py.report.tables.api import laid_out
from synthdid_py.report.view import FitView, without_advice
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import RefittedEffects

T = TypeVar("T")
R = TypeVar("R", bound=Result)
MOST_COLUMNS = 5


def each(fits: Sequence[R], compute: Callable[[R], T]) -> tuple[list[tuple[R, T]], list[str]]:
    """Compute something for each fit. Also say why, for those that lack it."""
    found, reasons = [], []
    for fit in fits:
        try:
            found.append((fit, compute(fit)))
        except SynthdidError as error:
            reasons.append(f"Not available for {fit.method}. {why(error)}".strip())
    return found, reasons


def why(error: object) -> str:
    """Keep of an error what the reader of a paper can use, which may be nothing."""
    reason = without_advice(str(error))
    return reason if str(error).startswith(reason) else ""


def in_columns(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Divide the columns evenly among as few tables as can hold them."""
    n_tables = -(-len(items) // MOST_COLUMNS)
    for positions in np.array_split(np.arange(len(items)), n_tables) if items else []:
        yield items[positions[0] : positions[-1] + 1]


def side_by_side(views: Sequence[FitView], caption: str, style: Mapping[str, Any]) -> list[Block]:
    """Lay out fits in one table, or in several if they are many."""
    return [replace(laid_out(list(some), **style), caption=caption) for some in in_columns(views)]


def weighting(fits: Sequence[Result]) -> list[Result]:
    """Keep the fits that choose weights for their donors."""
    return [
        fit
        for fit in fits
        if isinstance(fit._tables, RefittedEffects) or isinstance(fit, SptResult)
    ]
