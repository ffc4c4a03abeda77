"""The result of `csdid`, with its group-time effects and their other averages."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Bools
from synthdid_py.core.estimands import Estimands
from synthdid_py.estimators.csdid.effects import GroupTime
from synthdid_py.inference.pretrends import wald
from synthdid_py.options import check_choice
from synthdid_py.results.frames import Answer, OnDemand, available
from synthdid_py.results.hypothesis import HypothesisTest, available_test
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Effects


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CsdidResult(Result):
    """A `Result` that also holds the effect on each cohort in each period.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.csdid("murdrate ~ treat | county + year", sd.datasets.death_penalty())
    >>> list(fit.calendar().index), fit.group_time().index.names
    ([1995, 1996], FrozenList(['cohort', 'year']))
    """

    _effects: Effects
    _pretrend: OnDemand[HypothesisTest | str]
    _pretrend_doubt: str | None
    _balance: Answer

    def group_time(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the effects by cohort and period, with pointwise intervals or a joint band."""
        return self._table(self._effects.grid.by_cell, simultaneous)

    def calendar(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the effects by period, averaged by size over the cohorts treated by then."""
        return self._table(self._effects.grid.by_period, simultaneous)

    def aggregate(self, kind: str = "simple") -> pd.DataFrame:
        """Return a one-number summary of the effects, in the layout of `tidy`.

        Parameters
        ----------
        kind : {"simple", "event", "cohort", "calendar"}
            "simple" is `tidy`: all treated cohort-periods, weighted by cohort size. "event" is the
            mean of `event_study` from event time 0 on, "cohort" the mean of `cohorts` weighted by
            size, and "calendar" the mean of `calendar`. R's names "dynamic" and "group" work too.
        """
        aliases = {"dynamic": "event", "group": "cohort"}
        check_choice("kind", kind, "simple", "event", "cohort", "calendar", *aliases)
        if kind == "simple":
            return self._effects.overall()
        return self._effects.table(self._effects.grid.mean_over(aliases.get(kind, kind)))

    def pretrend_test(self) -> HypothesisTest:
        """Test that all group-time effects are zero before the cohorts can respond.

        It is a Wald test with the analytic covariance, under either kind of inference. It warns
        where there are too few clusters to trust it.
        """
        return available_test(self._pretrend(), self._pretrend_doubt)

    def balance(self) -> pd.DataFrame:
        """Compare each cohort's covariates with its controls', before and after weighting.

        The rows are those behind the cohort's first effect. The weights are the propensity odds,
        or under ``method="reg"`` those that the regression implies. A `std_gap` is the difference
        of two means over the root of the mean of the two unweighted groups' variances.
        """
        return available(self._balance)

    def _table(self, estimands: Estimands, simultaneous: bool) -> pd.DataFrame:
        band = self._effects.band(estimands) if simultaneous else None
        return self._effects.table(estimands) if band is None else band


def wald_test(effects: GroupTime, before: Bools) -> HypothesisTest | str:
    """Return the Wald test that the effects marked `before` are zero, or why there is none."""
    cells = np.flatnonzero(before)
    if not len(cells):
        return "There is no pre-trend to test: no cohort has two periods before it can respond."
    if (effects.clusters[cells].max(axis=1) > 1).all():
        found = wald(effects.estimate[cells], effects.scores[cells])
        if found is not None:
            return HypothesisTest.of_wald("all group-time effects before treatment are zero", found)
    return (
        f"The covariance of the {len(cells):,} pre-treatment effects is singular, as with too few "
        "clusters, so they have no joint test. Use event_study(simultaneous=True)."
    )
