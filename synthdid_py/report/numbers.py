"""Write estimates, sets and p-values as text."""

from collections.abc import Iterable, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from synthdid_py.errors import OptionError
from synthdid_py.report.view import ATTAINED, MISS

Stars = bool | int | float | Iterable[float] | None  # a switch, or the thresholds
USUAL_THRESHOLDS = (0.1, 0.05, 0.01)


def places(value: float) -> int:
    """Choose decimals for a number: 0.0012, 0.123, 1.235, 12.35, 123.5 and 1235."""
    if not 1e-12 < abs(value) < np.inf:
        return 3
    magnitude = int(np.floor(np.log10(abs(value))))
    return max(3 - magnitude, 0) if magnitude >= 0 else max(1 - magnitude, 3)


def decimals(*frames: pd.DataFrame) -> int:
    """Choose decimals for tidy frames by their largest number, and so that errors still show."""
    unit_free = ["t value", "Pr(>|t|)", MISS, ATTAINED[0]]
    sizes, errors = [], []
    for frame in frames:
        sizes += list(frame.drop(columns=unit_free, errors="ignore").to_numpy(float).ravel())
        lower, upper = frame.iloc[:, 4:6].to_numpy(float).T  # the interval
        errors += [*frame["Std. Error"], *(upper - lower) / 4]
    largest = max((abs(size) for size in sizes if np.isfinite(size)), default=0.0)
    smallest = min((error for error in errors if 1e-7 * largest < error < np.inf), default=None)
    if smallest is None:
        return places(largest)
    # The smallest error gets two significant digits within three decimals, and one beyond.
    first_digit = -int(np.floor(np.log10(smallest)))
    return max(places(largest), min(first_digit + 1, 3), first_digit)


def number(value: float, digits: int) -> str:
    """Write a number; NaN is blank."""
    return "" if np.isnan(value) else f"{value:z.{digits}f}"


def span(lower: float, upper: float, digits: int) -> str:
    """Write an interval, open at an infinite end."""
    if np.isnan(lower):
        return "empty"
    opening, closing = "(" if np.isinf(lower) else "[", ")" if np.isinf(upper) else "]"
    return f"{opening}{number(lower, digits)}, {number(upper, digits)}{closing}"


def confidence(row: pd.Series, ends: list[str], digits: int, with_level: bool = True) -> str:
    """Write a row's confidence set: 'empty' if a test rejected every value, blank if untested.

    If the level asked is out of reach, write the set at the highest level, followed by that level.
    """
    if not np.isnan(row.get(ATTAINED[0], np.nan)):
        level, lower, upper = row[ATTAINED]
        return span(lower, upper, digits) + (f" ({percent(level)})" if with_level else "")
    if np.isnan(row[ends[0]]):
        return "" if np.isnan(row["Pr(>|t|)"]) else "empty"
    return span(row[ends[0]], row[ends[1]], digits)


def percent(level: float) -> str:
    """Write a confidence level, as in '95%' or '94.1%'. It is never rounded up."""
    digits = 1 if level < 0.99 else 3
    return f"{np.floor(100 * level * 10**digits + 1e-6) / 10**digits:g}%"


def pvalue(value: float) -> str:
    """Write a p-value."""
    return "<0.001" if value < 0.001 else number(value, 3)


def thresholds(stars: Stars) -> tuple[float, ...]:
    """Read `etable`'s `stars` as the p-values that earn one star, two stars and so on."""
    if not isinstance(stars, Iterable) and stars in (None, 0, 1):
        return USUAL_THRESHOLDS if stars else ()
    levels = list(stars) if isinstance(stars, Iterable) else [stars]
    is_level = [isinstance(level, Real) and 0 < float(level) < 1 for level in levels]
    if not all(is_level) or len(set(levels)) < len(levels):
        raise OptionError(
            f"stars={stars!r} must be True, False, or different p-values between 0 and 1, as in "
            "stars=[0.05, 0.01, 0.001]."
        )
    return tuple(sorted(np.array(levels, float).tolist(), reverse=True))


def stars(value: float, levels: Sequence[float]) -> str:
    """Give a p-value a star for each of the `levels` that it is below."""
    return "*" * sum(value < level for level in levels)


def stars_legend(levels: Sequence[float]) -> str:
    """Explain the stars, as in '* p < 0.1, ** p < 0.05'."""
    written = (np.format_float_positional(level) for level in levels)
    return ", ".join(f"{'*' * n} p < {level}" for n, level in enumerate(written, 1))
