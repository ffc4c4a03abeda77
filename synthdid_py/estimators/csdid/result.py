"""The result of `csdid`, with its group-time effects and their other averages."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from synthdid_py.errors import SynthdidError, warn
from synthdid_py.estimators.csdid.inference import Table
from synthdid_py.options import check_choice
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result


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

    _tables: Mapping[str, Table]
    _summaries: Mapping[str, Table]
    _pretrend: HypothesisTest | str
    _pretrend_doubt: str | None

    def group_time(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the effects by cohort and period, with pointwise intervals or a joint band."""
        return self._tables["group_time"].frame(simultaneous)

    def calendar(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the effects by period, averaged by size over the cohorts treated by then."""
        return self._tables["calendar"].frame(simultaneous)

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
        check_choice("kind", kind, *self._summaries, *aliases)
        return self._summaries[aliases.get(kind, kind)].frame()

    def pretrend_test(self) -> HypothesisTest:
        """Test that all group-time effects are zero before the cohorts can respond.

        It is a Wald test with the analytic covariance, under either kind of inference. It warns
        where there are too few clusters to trust it.
        """
        if isinstance(self._pretrend, str):
            raise SynthdidError(self._pretrend)
        if self._pretrend_doubt:
            warn(self._pretrend_doubt)
        return self._pretrend
