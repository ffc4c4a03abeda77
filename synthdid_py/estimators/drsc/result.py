"""The result of `drsc`."""

from dataclasses import dataclass

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.drsc.unit_effects import UnitEffects
from synthdid_py.results.frames import Answer, available
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Effects


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DrscResult(Result):
    """A `Result` with effects by cohort and period, by treated cluster, and by donor.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("synthetic")
    >>> fit = sd.drsc("y ~ treat + x | unit + time", data, cluster="state", by="d")
    >>> list(fit.subgroups().index), fit.trend_test().pvalue < 0.05
    ([0, 1], True)
    """

    _effects: Effects
    _by_donor: Answer
    _trend_test: HypothesisTest | str
    _unit_effects: UnitEffects

    def group_time(self) -> pd.DataFrame:
        """Return the effect of each cohort in each period, relative to its last untreated one."""
        return self._effects.table(self._effects.grid.by_cell)

    def unit_effects(self) -> pd.DataFrame:
        """Return each treated cluster's average effect, from a fit with weights of its own.

        The columns are `cohort`, `Estimate`, `Pre RMSPE`, the rest of `tidy`'s, and `Caveats`: the
        codes of that fit's doubts, or why it failed. The bootstrap's interval is left out where a
        cell is small or clusters have shocks. The intervals hold one at a time, not jointly.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.simulate_drsc(staggered=True)
        >>> fit = sd.drsc("y ~ treat | unit + time", data, cluster="state", reps=99)
        >>> fit.unit_effects()["cohort"].to_dict()
        {3: 5, 4: 6}
        """
        return self._unit_effects.table()

    def by_donor(self) -> pd.DataFrame:
        """Return the difference-in-differences estimate against each donor alone."""
        return available(self._by_donor)

    def trend_test(self) -> HypothesisTest:
        """Test that the donors share a trend, as parallel trends implies (section 2.2).

        A rejection leaves the estimate resting on the synthetic control assumption. `by_donor`
        shows which donors stand apart.
        """
        if isinstance(self._trend_test, str):
            raise SynthdidError(self._trend_test)
        return self._trend_test
