"""The package's errors and warnings, and the wording that their messages share."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class SynthdidError(ValueError):
    """The input cannot be used. The message names the cause and the way out."""


class OptionError(SynthdidError):
    """An option is unknown, or has a value that is wrong whatever the data."""


class UnusedOptionError(SynthdidError):
    """The `option` has no effect with the others, or on these data."""

    option = ""


class SolverError(SynthdidError):
    """A numerical solver did not reach its optimum, so no number is returned."""


class SynthdidWarning(UserWarning):
    """Data were dropped, or they refute the method's assumption. See the result's notes."""


def caller() -> tuple[FrameType, int]:
    """Return the innermost frame outside this package, and its `stacklevel` for our caller."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    return frame, level


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).partition(".")[0] == __package__


# The warnings of the call in progress, and whether further ones are held back.
_WARNED: ContextVar[set[str] | None] = ContextVar("warned", default=None)
_SILENT: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str) -> str:
    """Warn at the user's own line, unless this call has done so already. Return the message."""
    warned = _WARNED.get()
    if _SILENT.get() or (warned is not None and message in warned):
        return message
    if warned is not None:
        warned.add(message)
    warnings.warn(str(message), SynthdidWarning, stacklevel=caller()[1])
    return message


@contextmanager
def one_call() -> Iterator[None]:
    """Raise each warning once within this block, however many fits repeat it."""
    warned = _WARNED.get()
    token = _WARNED.set(set() if warned is None else warned)
    try:
        yield
    finally:
        _WARNED.reset(token)


@contextmanager
def silently() -> Iterator[None]:
    """Raise no warning within this block. It is for refits, whose notes the caller passes on."""
    token = _SILENT.set(True)
    try:
        yield
    finally:
        _SILENT.reset(token)


def show(value: object) -> str:
    """Write a unit, period or value as the user would: 2004, not ``np.float64(2004.0)``."""
    return str(value).removesuffix(" 00:00:00") if not isinstance(value, float) else f"{value:.15g}"


def listing(values: Iterable[object], most: int = 5) -> str:
    """Join the first few values, and count the rest."""
    names = [show(value) for value in values]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def count(number: int, noun: str) -> str:
    """Write '1 row' or '1,200 rows'."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, valid: Iterable[object]) -> str:
    """Suggest the valid name that a misspelt or shortened one is near to, or list them all."""
    names = {str(option).lower(): str(option) for option in valid}
    typed = str(name).lower()
    close = difflib.get_close_matches(typed, names, n=1, cutoff=0.66)
    if not close and len(typed) >= 3:
        close = [option for option in names if option.startswith(typed)]
    if len(close) == 1:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from: {listing(names.values(), 12)}."
