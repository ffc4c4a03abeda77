"""The layouts of the frames that results give."""

from collections.abc import Callable
from typing import Generic, TypeAlias, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.inference.tests import Tests
from synthdid_py.report.view import interval_names

T = TypeVar("T")

Answer: TypeAlias = pd.DataFrame | str
"""A table, or text that says why a fit has none."""


def available(answer: Answer) -> pd.DataFrame:
    """Return a copy of the table, or raise the reason why there is none."""
    if isinstance(answer, str):
        raise SynthdidError(answer)
    return answer.copy()


class OnDemand(Generic[T]):
    """A value that is computed when it is first asked for.

    Until then it keeps the rows behind it. Pickling computes it, so that no pickle holds them.
    """

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute

    def __call__(self) -> T:
        """Return the value."""
        if self._compute is not None:
            self._value, self._compute = self._compute(), None
        return self._value

    def __getstate__(self) -> dict[str, T | None]:
        return {"_value": self(), "_compute": None}


def tidy_frame(
    index: pd.Index,
    alpha: float,
    *,
    estimate: ArrayLike = np.nan,
    se: ArrayLike = np.nan,
    pvalue: ArrayLike = np.nan,
    interval: ArrayLike = np.nan,
    bounds: ArrayLike | None = None,
) -> pd.DataFrame:
    """Lay out estimates in the columns of `Result.tidy`. What is left out is NaN."""
    n = len(index)
    estimate, se = np.full(n, estimate, float), np.full(n, se, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        columns = {"Estimate": estimate, "Std. Error": se, "t value": estimate / se}
    columns["Pr(>|t|)"] = np.full(n, pvalue, float)
    columns.update(zip(interval_names(alpha), np.full((n, 2), interval, float).T, strict=True))
    if bounds is not None:
        columns["Lower bound"], columns["Upper bound"] = np.full((n, 2), bounds, float).T
    return pd.DataFrame(columns, index)


def tested_frame(tests: Tests, index: pd.Index, alpha: float) -> pd.DataFrame:
    """Lay out tests in the columns of `Result.tidy`."""
    return tidy_frame(
        index,
        alpha,
        estimate=tests.estimate,
        se=tests.se,
        pvalue=tests.pvalues(),
        interval=tests.intervals(alpha),
    )


def counterfactual_frame(periods: pd.Index, observed: Floats, untreated: Floats) -> pd.DataFrame:
    """Lay out a point estimator's `Result.counterfactual`."""
    columns = {"observed": observed, "counterfactual": untreated, "gap": observed - untreated}
    return pd.DataFrame(columns, periods)
