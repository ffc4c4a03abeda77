"""Checks of the options' values; `arguments` checks their kinds. No option is ever ignored."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np

from synthdid_py.errors import OptionError, UnusedOptionError, nearest

MOST_REPS = 1_000_000


def check_choice(name: str, value: object, *valid: str) -> None:
    """Refuse a value that is not one of `valid`."""
    if not isinstance(value, str) or value not in valid:
        raise OptionError(f"{name}={value!r} is not known. {nearest(value, valid)}")


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 0.5]."""
    if not 0 < alpha <= 0.5:
        raise OptionError(
            f"alpha={alpha!r} must be above 0 and at most 0.5; alpha=0.05 gives 95% intervals."
        )


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name}={value!r} must be a whole number of at least {least}.")


def check_number(name: str, value: object, *, zero: bool = False) -> None:
    """Refuse anything but a finite positive number, or zero if `zero` allows it."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        kind = "zero or a positive number" if zero else "a positive number"
        raise OptionError(f"{name}={value!r} must be {kind}.")


def check_numbers(name: str, values: Any) -> list[float]:
    """Read one number or several as a list; each must be finite and not negative."""
    listed = list(values) if isinstance(values, Iterable) and not np.isscalar(values) else [values]
    for value in listed:
        check_number(name, value, zero=True)
    return [float(value) for value in listed]


def check_resampling(reps: int | None, seed: int, n_jobs: int) -> None:
    """Check the options that every resampling method shares; `reps` may be None."""
    if reps is not None:
        check_count("reps", reps, 2)
        if reps > MOST_REPS:
            raise OptionError(f"reps={reps:,} is above the limit of {MOST_REPS:,}.")
    check_count("seed", seed, 0)
    if n_jobs != -1:
        check_count("n_jobs", n_jobs)


def refuse_unused(reason: str, **options: object) -> None:
    """Refuse each option that was given (is not None) although `reason` leaves it no effect."""
    for name, value in options.items():
        if value is not None:
            error = UnusedOptionError(f"{name}={value!r} has no effect {reason}. Leave it out.")
            error.option = name
            raise error
