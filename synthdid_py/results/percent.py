"""Express effects as a percentage of the counterfactual."""

import re

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.panel import Names
from synthdid_py.errors import SynthdidError, warn
from synthdid_py.report.view import ATTAINED, MISS

UNIT_FREE = ("Std. Error", "t value", "Pr(>|t|)", MISS, ATTAINED[0])
# A word of a name that marks a logarithm: log, ln or l alone, or joined to what follows.
LOG_WORD = re.compile(
    r"""(log|ln|lg|logged|logarithm|ihs|a(rc)?sinh) \d* p?
    | log (?! i(c|ns?$|st|t)|g(er|ing)|os?$|ons?$|outs?$|s$) \w+  # logwage, but not logins
    | l (?! fpr?$|tv$|dl$|bs?$|bw$|ymph) [^aeiou\d] \w*  # lwage, lgdp: few words start so
    | l (emp|earn|exp|ener|enrol|inc|imp|inv|out|unem|asset|avg|oil) \w*""",
    re.VERBOSE,
)


def in_percent(
    table: pd.DataFrame, observed: pd.Series, names: Names, log: bool | None
) -> pd.DataFrame:
    """Transform a tidy table, given the treated's `observed` mean outcome behind each row.

    With Y that mean, an effect tau is the share tau / (Y - tau) of the counterfactual. The share
    rises with tau, so the ends of an interval for tau give an interval for it with the same level.
    Y counts as known: the share is that of the treated in this sample.
    """
    outcome = names.outcome
    logged = _is_natural_log(outcome) or bool(log)
    if log is None and is_named_like_logarithm(outcome, names.label(outcome)):
        warn(
            f"{outcome!r} is named like a logarithm, but the percentages take it as a level. Pass "
            "log=True if it holds a natural logarithm, or log=False if it is a level."
        )
    level = observed.reindex(table.index).to_numpy(float)
    estimate = table["Estimate"].to_numpy(float)
    if not logged and ((level <= 0) | (level - estimate <= 0)).any():
        raise SynthdidError(
            f"The treated's mean of {outcome!r}, or its counterfactual, is not positive, so a "
            "percentage of it means nothing. Report the effect in the outcome's own units, or "
            "pass log=True if the column holds a natural logarithm."
        )

    def share(effect: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if logged:  # the effect is the log of the ratio
                return np.expm1(effect)
            # An effect of Y or more would leave no counterfactual, and one of -inf all of it.
            return np.where(effect >= level, np.inf, level / (level - effect) - 1)

    percent = table.copy()
    for column in table.columns.difference(UNIT_FREE):
        percent[column] = 100 * share(table[column].to_numpy(float))
    # The delta method's error, for readers who want one. The interval does not rest on it.
    slope = np.exp(estimate) if logged else level / (level - estimate) ** 2
    percent["Std. Error"] = 100 * slope * table["Std. Error"]
    percent["t value"] = percent["Estimate"] / percent["Std. Error"]
    return percent


def is_logarithm(outcome: str) -> bool:
    """Say whether the outcome holds a logarithm of any kind."""
    return bool(re.search(r"\b(ln|log|log2|log10|log1p|a(rc)?sinh)\(", outcome))


def is_named_like_logarithm(outcome: str, label: str = "") -> bool:
    """Say whether a column's name, or its label, suggests a logarithm that the formula hides.

    >>> [is_named_like_logarithm(name) for name in ("log_wage", "lnY", "lemp", "loans", "log(y)")]
    [True, True, True, False, False]
    """
    if is_logarithm(outcome):
        return False
    # Words end at any sign, and before a capital, as in wageLog.
    words = re.findall(r"[a-z]+\d*p?", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", outcome).lower())
    is_prefixed = words[:1] == ["l"] and len(words) > 1  # l_homicide, lY
    is_labelled = re.search(r"\b(log|ln|logged|logarithm)\b", label.lower())
    return is_prefixed or bool(is_labelled) or any(LOG_WORD.fullmatch(word) for word in words)


def _is_natural_log(outcome: str) -> bool:
    """Say whether the outcome is ``log(...)``, and refuse other kinds of logarithm."""
    whole = re.fullmatch(r"(?:np\.)?(?:log|ln)\((.*)\)", outcome)
    if whole:
        depth = np.cumsum([(sign == "(") - (sign == ")") for sign in whole[1]])
        has_base = any(sign == "," and not d for sign, d in zip(whole[1], depth, strict=True))
        is_shifted = re.search(r"[+-]\s*[\d.]+\)*$|^(I\()?[\d.]+\s*\+", whole[1])  # as log(y + 1)
        if depth.min() >= 0 and not has_base and not is_shifted:
            return True
    if is_logarithm(outcome):
        raise SynthdidError(
            f"A percentage of {outcome!r} would depend on the units of what is inside the "
            "logarithm. Write the outcome as log(y), or leave it in levels."
        )
    return False
