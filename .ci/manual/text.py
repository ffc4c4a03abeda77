"""Compare printed output, up to what other libraries or another machine would change."""

import re
from itertools import zip_longest

import pandas as pd

LAYOUT = re.compile(r":?[-=─]{2,}:?|dtype: \w+")  # rules, and pandas' names for its types
TOKEN = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?|[^\W\d]+|\S")
NUMBER = re.compile(r"-?\d.*")


def fix_the_layout() -> None:
    """Print frames whole, and the same in every terminal."""
    pd.set_option("display.width", 100, "display.max_columns", None)


def difference(stored: str, new: str) -> str | None:
    """Describe the first difference that matters, if there is one."""
    was, now = (TOKEN.findall(LAYOUT.sub(" ", text)) for text in (stored, new))
    for place, (a, b) in enumerate(zip_longest(was, now, fillvalue="")):
        if a != b and not same_number(a, b):
            near = slice(max(place - 4, 0), place + 5)
            return f"{' '.join(was[near])!r} is now {' '.join(now[near])!r}"
    return None


def same_number(a: str, b: str) -> bool:
    """Allow one step in the last decimal. Whole numbers are counts or labels, and get none."""
    if not (NUMBER.fullmatch(a) and NUMBER.fullmatch(b)):
        return False
    x, y = float(a.replace(",", "")), float(b.replace(",", ""))
    if "." not in a + b:
        return abs(x - y) < 1e-9
    step = min(last_digit(a), last_digit(b))
    return abs(x - y) <= max(1.01 * step, 1e-6 * abs(x), 1e-9)


def last_digit(number: str) -> float:
    """Return what a step in the last digit is worth: 0.01 for 3.14, and 100 for 1.5e+03."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
