"""The result of an estimator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError, warn
from synthdid_py.options import check_alpha
from synthdid_py.report import plots
from synthdid_py.report.summary import Summary
from synthdid_py.report.tables import etable
from synthdid_py.report.view import FitView, interval_names
from synthdid_py.results.frames import Intervals, OnDemand
from synthdid_py.results.sample import Sample

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every estimator returns. It is immutable, and its pickle holds no micro data.

    Attributes
    ----------
    method : str
        The method's short name, which heads its column in a table.
    inference : str
        The short name of the inference procedure.
    alpha : float
        One minus the level of the intervals.
    notes : tuple of str
        Everything that was dropped, assumed or doubtful.
    sample : Sample
        The names and counts of the data used.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.nobs, list(fit.event_study().index[-3:])
    (18927, [-1, 0, 1])
    """

    method: str
    inference: str
    alpha: float
    notes: tuple[str, ...]
    sample: Sample
    _title: str
    _facts: Mapping[str, str]  # summary lines after the sample's, 'Inference' among them
    _tidy: pd.DataFrame
    _intervals: Intervals | None  # None without inference
    # Text in place of a frame says why this fit has none.
    _event_study: pd.DataFrame | str | OnDemand
    _cohorts: pd.DataFrame | str | OnDemand
    _weights: pd.DataFrame | str
    _counterfactual: pd.DataFrame | str
    _bands: Callable[[], pd.DataFrame] | None = None  # the event study with simultaneous bands
    _estimand: str = "the average effect on the treated"
    _flags: tuple[str, ...] = ()  # caveats that tables must show too
    _base_period: int | str = -1  # the event time that is zero, or what stands in for one
    _rebased: pd.DataFrame | None = None  # the event study relative to -1, if that is not the base

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self.sample.nobs

    def tidy(self) -> pd.DataFrame:
        """Return the estimates, the treatment first. A set has bounds and no `Estimate`."""
        return self._tidy.rename_axis("Coefficient").copy()

    def coef(self) -> pd.Series:
        """Return the point estimates; NaN for a set, whose midpoint is not an estimate."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        """Return the standard errors; NaN where the inference uses none."""
        return self.tidy()["Std. Error"]

    def pvalue(self) -> pd.Series:
        """Return the p-values for a zero effect, from the procedure that gives `confint`."""
        return self.tidy()["Pr(>|t|)"]

    def confint(self, alpha: float | None = None) -> pd.DataFrame:
        """Return the confidence intervals, at the fit's own level unless `alpha` is given.

        An empty confidence set is NaN. Another level reuses the fit's draws.
        """
        own = self.tidy()[interval_names(self.alpha)]
        if alpha is None or alpha == self.alpha:
            return own
        check_alpha(alpha)
        ends = own.to_numpy() if self._intervals is None else self._intervals(alpha)
        if self._intervals is not None and np.isnan(ends[0, 0]) and self.pvalue().notna().iloc[0]:
            warn(f"The confidence set is empty: at alpha={alpha:g} the test rejects every effect.")
        return pd.DataFrame(ends, own.index, interval_names(alpha))

    def bounds(self) -> pd.DataFrame:
        """Return the estimated bounds on the effect; both equal a point estimate."""
        tidy = self.tidy()
        names = ("Lower bound", "Upper bound")
        return pd.DataFrame({name: tidy.get(name, tidy["Estimate"]) for name in names})

    def event_study(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the effects by observed periods since adoption, 0 being the first treated one.

        With `simultaneous`, the intervals cover all event times together, and the p-values are
        adjusted to match.
        """
        table = _available(self._event_study)
        if simultaneous:
            if self._bands is None:
                raise SynthdidError(
                    f"{self.method} with inference {self.inference!r} has no simultaneous bands. "
                    "spt and csdid have them."
                )
            table = self._bands().copy()
        return table.rename_axis("event_time")

    def cohorts(self) -> pd.DataFrame:
        """Return the effects by period of adoption."""
        return _available(self._cohorts).rename_axis("cohort")

    def weights(self) -> pd.DataFrame:
        """Return the weight of every donor, or for a set the weights that attain its bounds."""
        return _available(self._weights)

    def counterfactual(self) -> pd.DataFrame:
        """Return the treated group's outcome, its counterfactual and their gap, by period."""
        return _available(self._counterfactual)

    def summary(self) -> Summary:
        """Return a summary that prints as text and shows as HTML in a notebook."""
        return Summary(
            self._title, {**self.sample.facts(), **self._facts}, self._view(), self.notes
        )

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the treated group's outcome and its counterfactual over time."""
        names, frames = self.sample.names, {"Counterfactual": self.counterfactual()}
        return plots.trends(frames, names.label(names.outcome), self.sample.adoptions, ax)

    def iplot(self, ax: "Axes | None" = None, simultaneous: bool = False) -> "Figure":
        """Plot the event study, with pointwise intervals or simultaneous bands."""
        name = self.method + (" (simultaneous)" if simultaneous else "")
        view = replace(self._view(), name=name, event_study=self.event_study(simultaneous))
        return plots.iplot(view, ax=ax)

    def coefplot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the coefficients with their intervals."""
        return plots.coefplot(self, ax=ax)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`. `options` are those of `etable`."""
        return str(etable(self, type="tex", file_name=path, **options))

    def _view(self) -> FitView:
        """Describe this fit to the report layer."""
        sample = self.sample
        return FitView(
            name=self.method,
            outcome=sample.names.outcome,
            tidy=self.tidy(),
            event_study=self._event_study,
            alpha=self.alpha,
            nobs=sample.nobs,
            clusters=sample.n_clusters,
            periods=sample.n_periods,
            inference=self.inference,
            flags=self._flags,
            base_period=self._base_period,
            rebased=self._rebased,
            labels=dict(sample.names.labels),
            further_effects=sample.further_effects,
        )

    # The plug-in interface of maketables, which exports to Word. A set has no place in its layout.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        if self._view().is_set:
            raise AttributeError("maketables cannot show bounds. Use etable for this result.")
        interval = self.confint(0.05).set_axis(["ci95l", "ci95u"], axis=1)
        return self.tidy().iloc[:, :4].set_axis(["b", "se", "t", "p"], axis=1).join(interval)

    @property
    def __maketables_depvar__(self) -> str:
        return self.sample.names.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        effects = (self.sample.unit, self.sample.time, *self.sample.further_effects)
        return "+".join(effects) if self.method == "TWFE" else None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return dict(self.sample.names.labels)

    @property
    def __maketables_vcov_info__(self) -> dict[str, str]:
        return {"vcov_type": self.inference, "clustervar": self.sample.cluster}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"method": "Method", "n_clusters": "Clusters", "se_type": "Inference"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", *self.__maketables_stat_labels__]

    def __maketables_stat__(self, key: str) -> object:
        return {
            "N": self.nobs,
            "method": self.method,
            "n_clusters": self.sample.n_clusters,
            "se_type": self.inference,
        }.get(key)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _available(frame: pd.DataFrame | str | OnDemand) -> pd.DataFrame:
    if isinstance(frame, OnDemand):
        frame = frame()
    if isinstance(frame, str):
        raise SynthdidError(frame)
    return frame.copy()
