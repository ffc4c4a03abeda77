"""The result of `imputation`."""

from dataclasses import dataclass

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.results.frames import OnDemand, counterfactual_frame
from synthdid_py.results.hypothesis import HypothesisTest, available_test
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Baseline, Effects


@dataclass(frozen=True, eq=False, kw_only=True)
class ImputedEffects(Effects):
    """Effects whose leads come from a regression of their own.

    Attributes
    ----------
    gaps : (cohorts, periods)
        The outcomes less the main fit, also before the onset.
    from_base
        The effects and all leads from one base period, or why there are none.
    """

    gaps: Floats
    from_base: OnDemand[Effects | str]

    def paths(self) -> list[pd.DataFrame]:
        """Return each cohort's outcome and the main fit's prediction of it."""
        pairs = zip(self.outcomes, self.gaps, strict=True)
        return [counterfactual_frame(self.grid.periods, y, y - gap) for y, gap in pairs]

    def rebased(self) -> pd.DataFrame | None:
        """Return the event study from the last period without a response."""
        effects = self.from_base()
        return None if isinstance(effects, str) else effects.event_study()

    def baseline(self) -> Baseline | str:
        """Return it with its covariance."""
        effects = self.from_base()
        return effects if isinstance(effects, str) else effects.baseline()


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ImputationResult(Result):
    """A `Result` with the pre-trend test, and the treated cells that have no effect.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.imputation("murdrate ~ treat | county + year", sd.datasets.death_penalty())
    >>> fit.pretrend_test().null, len(fit.not_imputed())
    ('the last 5 leads are zero (chi-squared, df = 5)', 0)
    """

    _pretrend: HypothesisTest | str
    _pretrend_doubt: str | None
    _not_imputed: pd.DataFrame

    def pretrend_test(self) -> HypothesisTest:
        """Test that the leads are zero, in a regression on the untreated rows alone.

        It is a Wald test with clustered errors, and warns where the clusters are too few for it.
        """
        return available_test(self._pretrend, self._pretrend_doubt)

    def not_imputed(self) -> pd.DataFrame:
        """Count, by unit and period, the treated rows that had no prediction."""
        return self._not_imputed.copy()
