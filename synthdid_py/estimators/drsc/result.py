"""The result of `drsc`."""

from dataclasses import dataclass

import pandas as pd

from synthdid_py.errors import SynthdidError
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result, _available

METHOD, TITLE = "DRSC", "Doubly robust difference-in-differences and synthetic control"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DrscResult(Result):
    """A `Result` with effects by cohort and period, by subgroup and by donor.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("synthetic")
    >>> fit = sd.drsc("y ~ treat + x | unit + time", data, cluster="state", by="d")
    >>> list(fit.subgroups().index), fit.trend_test().pvalue < 0.05
    ([0, 1], True)
    """

    _group_time: pd.DataFrame
    _subgroups: pd.DataFrame | str
    _by_donor: pd.DataFrame | str
    _trend_test: HypothesisTest | str

    def group_time(self) -> pd.DataFrame:
        """Return the effect of each cohort in each period, relative to its last untreated one."""
        return self._group_time.copy()

    def subgroups(self) -> pd.DataFrame:
        """Return the overall effect within each subgroup, indexed by the columns of `by`."""
        return _available(self._subgroups)

    def by_donor(self) -> pd.DataFrame:
        """Return the difference-in-differences estimate against each donor alone."""
        return _available(self._by_donor)

    def trend_test(self) -> HypothesisTest:
        """Test that the donors share a trend, as parallel trends implies (section 2.2).

        A rejection leaves the estimate resting on the synthetic control assumption. `by_donor`
        shows which donors stand apart.
        """
        if isinstance(self._trend_test, str):
            raise SynthdidError(self._trend_test)
        return self._trend_test
