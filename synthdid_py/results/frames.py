"""The tidy frames that results hold, and the procedures that give their intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from synthdid_py.arrays import Floats
from synthdid_py.report.view import interval_names

Intervals = Callable[[float], Floats]
"""From a level alpha to one (lower, upper) row per coefficient. It must be picklable."""


class OnDemand:
    """A table that is computed when it is first asked for, or text that says why there is none.

    Until then it keeps the rows behind it. Pickling computes it, so that no pickle holds them.
    """

    def __init__(self, compute: Callable[[], pd.DataFrame | str]) -> None:
        self._table: pd.DataFrame | str | Callable[[], pd.DataFrame | str] = compute

    def __call__(self) -> pd.DataFrame | str:
        """Return the table."""
        if callable(self._table):
            self._table = self._table()
        return self._table

    def __getstate__(self) -> dict[str, pd.DataFrame | str]:
        return {"_table": self()}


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


def counterfactual_frame(periods: pd.Index, observed: Floats, untreated: Floats) -> pd.DataFrame:
    """Lay out a point estimator's `Result.counterfactual`."""
    columns = {"observed": observed, "counterfactual": untreated, "gap": observed - untreated}
    return pd.DataFrame(columns, periods)


def by_cohort(periods: pd.Index, tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """Stack the cohorts' weights or counterfactuals. One cohort needs no index level of its own."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    return pd.concat(tables.values(), keys=periods[list(tables)], names=["cohort"])


@dataclass(frozen=True, eq=False)
class Wald:
    """Intervals and p-values from standard errors: normal, or t with `df` degrees of freedom."""

    estimate: Floats
    se: Floats
    df: float = np.inf

    def __call__(self, alpha: float) -> Floats:
        """Return the intervals at level `alpha`."""
        from scipy.special import stdtrit

        reach = -stdtrit(self.df, alpha / 2) * self.se
        return np.column_stack([self.estimate - reach, self.estimate + reach])

    def tidy(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """Return the tidy frame."""
        from scipy.special import stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            pvalue = 2 * stdtr(self.df, -np.abs(self.estimate / self.se))
        return tidy_frame(
            index, alpha, estimate=self.estimate, se=self.se, pvalue=pvalue, interval=self(alpha)
        )
