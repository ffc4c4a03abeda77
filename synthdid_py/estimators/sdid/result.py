"""The result of `sdid`."""

from dataclasses import dataclass

import pandas as pd

from synthdid_py.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SdidResult(Result):
    """A `Result` that also has weights on the pre-periods.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
    >>> list(fit.time_weights().index)
    [1988, 1989, 1990, 1991, 1992, 1993, 1994]
    """

    _time_weights: pd.DataFrame

    def time_weights(self) -> pd.DataFrame:
        """Return the weight of every pre-period; with several cohorts, by cohort."""
        return self._time_weights.copy()
