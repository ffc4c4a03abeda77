"""Write estimates, sets and p-values as text."""

import numpy as np
import pandas as pd

STARS = ((0.01, "***"), (0.05, "**"), (0.1, "*"))


def decimals(row: pd.Series) -> int:
    """Choose three decimals, or as many as keep a small estimate from printing as zero."""
    sizes = row.drop(["t value", "Pr(>|t|)"]).astype(float).abs()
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
    """Write a row's confidence set: 'empty' if a test rejected every value, blank if untested."""
    if np.isnan(row[ends[0]]):
        return "" if np.isnan(row["Pr(>|t|)"]) else "empty"
    return span(row[ends[0]], row[ends[1]], digits)


def pvalue(value: float) -> str:
    """Write a p-value."""
    return "<0.001" if value < 0.001 else number(value, 3)


def stars(value: float) -> str:
    """Mark significance at 10%, 5% and 1%."""
    return next((mark for level, mark in STARS if value < level), "")
