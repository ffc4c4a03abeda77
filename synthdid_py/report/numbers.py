"""Write estimates, sets and p-values as text."""

import numpy as np
import pandas as pd

from synthdid_py.report.view import ATTAINED

STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))


def decimals(row: pd.Series) -> int:
    """Choose three decimals, or as many as keep a small estimate from printing as zero."""
    sizes = row.drop(["t value", "Pr(>|t|)", ATTAINED[0]], errors="ignore").astype(float).abs()
    largest = sizes[np.isfinite(sizes)].max()
    return max(3, 1 - int(np.floor(np.log10(largest)))) if largest > 1e-12 else 3


def number(value: float, digits: int) -> str:
    """Write a number; NaN is blank."""
    return "" if np.isnan(value) else f"{value:z.{digits}f}"


def span(lower: float, upper: float, digits: int) -> str:
    """Write an interval, open at an infinite end."""
    opening, closing = "(" if np.isinf(lower) else "[", ")" if np.isinf(upper) else "]"
    return f"{opening}{number(lower, digits)}, {number(upper, digits)}{closing}"


def confidence(row: pd.Series, ends: list[str], digits: int) -> str:
    """Write a row's confidence set: 'empty' if a test rejected every value, blank if untested.

    If the level asked is out of reach, write the set at the highest level, followed by that level.
    """
    if not np.isnan(row.get(ATTAINED[0], np.nan)):
        level, lower, upper = row[ATTAINED]
        return f"{span(lower, upper, digits)} ({percent(level)})"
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


def stars(value: float) -> str:
    """Mark significance at 10%, 5% and 1%."""
    return next((mark for level, mark in STARS if value < level), "")
