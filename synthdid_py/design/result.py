"""The result of an experiment, with its effect in percent and in total."""

from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import SynthdidError, count
from synthdid_py.notes import alarm
from synthdid_py.report.view import FitView, interval_names
from synthdid_py.results.percent import is_logarithm, is_named_like_logarithm
from synthdid_py.results.result import Result


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ExperimentResult(Result):
    """A `Result` whose summary and table add the rows of `lift`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_experiment()
    >>> plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
    >>> list(plan.estimate(data).lift().index)
    ['Lift, in percent', 'Total over 5 periods', 'Total if all 15 units were treated']
    """

    _n_periods: int  # of the experiment
    _n_units: int | None  # if the effect is the plain mean over so many
    _pre_mean: float  # of the synthetic treated unit

    def lift(self, *, log: bool | None = None) -> pd.DataFrame:
        """Restate the mean effect in percent and as totals, with its interval and p-value.

        The percentage is of the counterfactual, and needs a positive outcome or ``log(y)``. The
        first total is that of an average unit. The second, for all units, needs a design that
        targets a population of equal shares. A logarithm has no totals. `log` says whether the
        outcome's column already holds one, as in `percent`.
        """
        effect, rows = self.tidy(), {}
        with suppress(SynthdidError):  # where a percentage would mean nothing
            rows["Lift, in percent"] = self.percent(log=log)
        factors = {f"Total over {count(self._n_periods, 'period')}": self._n_periods}
        if self._n_units:
            name = f"Total if all {self._n_units:,} units were treated"
            factors[name] = self._n_periods * self._n_units
        if not log and not is_logarithm(self.sample.names.outcome):
            scaled = ["Estimate", *interval_names(self.alpha)]
            for name, factor in factors.items():
                rows[name] = effect.assign(**{column: factor * effect[column] for column in scaled})
        return pd.concat(rows).droplevel(1) if rows else effect.iloc[:0]

    def _noting_logarithm(self) -> "ExperimentResult":
        """Flag the rows of `lift` if the outcome is named like a logarithm."""
        names = self.sample.names
        if not is_named_like_logarithm(names.outcome, names.label(names.outcome)):
            return self
        note = alarm(
            "logged_outcome",
            f"{names.outcome!r} is named like a logarithm, but the lift and the totals take it as "
            "a level.",
            "If it is one, use lift(log=True), or write the outcome as log(y) in the design.",
            sentence="the lift and the totals take the outcome as a level, not a logarithm.",
            rows=self.lift(log=False).index,
        )
        return replace(self, notes=(*self.notes, note))

    def _view(self) -> FitView:
        lift = self.lift(log=False)  # a note says so if the name suggests a logarithm
        return replace(
            super()._view(), derived=lift if len(lift) else None, pre_mean=self._pre_mean
        )
