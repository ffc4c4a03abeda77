"""The result of `gmmsc`, with the units' roles and the path of the selection."""

from dataclasses import dataclass

import pandas as pd

from synthdid_py.results.result import Result


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GmmscResult(Result):
    """A `Result` that also shows how each treated cluster was fitted.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc()
    >>> fit = sd.gmmsc("y ~ treat | country + year", data, inference="none")
    >>> list(fit.roles().columns), len(fit.roles()), len(fit.selection())
    (['role', 'eligible', 'weight'], 30, 2)
    """

    _roles: pd.DataFrame
    _selection: pd.DataFrame
    _effects: pd.DataFrame

    def roles(self) -> pd.DataFrame:
        """List, for each treated cluster, every other one as "donor", "instrument" or "unused".

        `eligible` marks those that the selection could have made donors.
        """
        return self._roles.copy()

    def selection(self) -> pd.DataFrame:
        """List the models tried for each treated cluster; the last was chosen.

        The columns are the numbers of donors and moments, the GMM objective, the Sargan-Hansen
        statistic, and its degrees of freedom and 5% critical value.
        """
        return self._selection.copy()

    def unit_effects(self) -> pd.DataFrame:
        """Return each treated cluster's average effect, never cross-fitted, and its fit."""
        return self._effects.copy()
