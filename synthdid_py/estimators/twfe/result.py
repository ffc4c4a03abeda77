"""The result of `twfe`, which can say what its coefficient averages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.report.figures import curves
from synthdid_py.results.frames import Answer, OnDemand, available
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwfeResult(Result):
    """A `Result` with the comparisons and the weights behind the treatment's coefficient.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.twfe("murdrate ~ treat | county + year", sd.datasets.death_penalty())
    >>> fit.bacon(by_kind=True)["Weight"].round(3).to_dict()
    {'Treated vs never treated': 1.0}
    >>> fit.negative_weights()["Cells"].to_dict()
    {'Not negative': 124, 'Negative': 0}
    """

    _bacon: OnDemand[Answer]
    _negative_weights: Answer

    def bacon(self, by_kind: bool = False) -> pd.DataFrame:
        """Return the comparisons of two cohorts, whose weighted mean is the coefficient.

        This is the decomposition of Goodman-Bacon (2021). The comparisons of later with earlier
        cohorts are those that changing effects bias.

        Parameters
        ----------
        by_kind : bool
            Give each kind of comparison one row, with its mean estimate and its total weight.
        """
        table = available(self._bacon())
        if not by_kind:
            return table
        products = table.assign(Estimate=table["Estimate"] * table["Weight"])
        sums = products.groupby("comparison", sort=False).sum()
        return sums.assign(Estimate=sums["Estimate"] / sums["Weight"])

    def plot_bacon(
        self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Plot each comparison's estimate against its weight, with the coefficient as a line.

        `labels` may give the outcome another name.
        """
        coefficient, fit = self.coef().iloc[0], self._labelled(labels)
        return curves.comparisons(self.bacon(), coefficient, fit._outcome, ax, fit._caveats())

    def negative_weights(self) -> pd.DataFrame:
        """Count the treated unit-periods whose effect enters the coefficient negatively.

        The weights are those of de Chaisemartin and D'Haultfoeuille (2020), and sum to one. If
        some are negative, the coefficient can have another sign than every effect.
        """
        return available(self._negative_weights)
