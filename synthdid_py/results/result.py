"""The result of an estimator."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.core.call import Call
from synthdid_py.core.shared import as_list
from synthdid_py.errors import SynthdidError, warn
from synthdid_py.notes import Note
from synthdid_py.options import check_alpha
from synthdid_py.report.figures import effects, paths
from synthdid_py.report.frames import EffectsFrame
from synthdid_py.report.numbers import Stars
from synthdid_py.report.summary import Summary, estimates_table
from synthdid_py.report.tables.api import etable
from synthdid_py.report.view import GOOD_FITS, FitView, caveat_lines, interval_names
from synthdid_py.results.frames import Answer, OnDemand, available
from synthdid_py.results.maketables import ForMaketables
from synthdid_py.results.percent import in_percent
from synthdid_py.results.robustness import placebo_in_time
from synthdid_py.results.sample import Sample
from synthdid_py.results.specification import specification
from synthdid_py.results.subgroups import Subgroups
from synthdid_py.results.tables import Tables, event_study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The facts without which a short summary would be misread.
BRIEF = (
    "Formula",
    "Data",
    "Clusters",
    "Row weights",
    "Window",
    "Anticipation",
    "Assumption",
    "Factors",
    "Fit",
    "Pre-trends",
    "Inference",
)


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(ForMaketables):
    """What every estimator returns. It is immutable, and its pickle holds no micro data.

    Attributes
    ----------
    method : str
        The method's short name, which heads its column in a table.
    inference : str
        The short name of the inference procedure.
    alpha : float
        One minus the level of the intervals.
    notes : tuple of Note
        Everything that was dropped, assumed or doubtful. A `Note` is a string with a severity.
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
    notes: tuple[Note, ...]
    sample: Sample
    _title: str
    _facts: Mapping[str, str]  # summary lines after the sample's, 'Inference' among them
    _tidy: pd.DataFrame
    _tables: Tables
    _subgroups: Subgroups | None
    _counts: OnDemand[Answer] | str
    _estimand: str
    _base_period: int | str  # the event time that is zero, or what stands in for one
    _last_quiet: int  # the last event time without a response
    _range_of: str = GOOD_FITS
    _call: Call | None = None
    _write_appendix: ClassVar[Callable[..., None]]  # set by `appendix.api`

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
        ends = self._tables.intervals(alpha)
        if self._subgroups is not None:
            ends = np.vstack([ends, self._subgroups.intervals(alpha)])
        if np.isnan(ends[0, 0]) and self.pvalue().notna().iloc[0]:
            warn(f"The confidence set is empty: at alpha={alpha:g} the test rejects every effect.")
        return pd.DataFrame(ends, own.index, interval_names(alpha))

    def bounds(self) -> pd.DataFrame:
        """Return the estimated bounds on the effect; both equal a point estimate."""
        tidy = self.tidy()
        names = ("Lower bound", "Upper bound")
        return pd.DataFrame({name: tidy.get(name, tidy["Estimate"]) for name in names})

    def event_study(self, simultaneous: bool = False, *, subgroup: object = None) -> pd.DataFrame:
        """Return the effects by observed periods since adoption, 0 being the first treated one.

        Parameters
        ----------
        simultaneous : bool
            Have the intervals cover all event times together, and adjust the p-values to match.
        subgroup : label, optional
            A value of the column of `by`, or a tuple of values. `etable` and `iplot` take the
            frame of a subgroup like a fit.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> fit = sd.csdid("y ~ treat | unit + time", sd.datasets.simulate_drsc("parallel"), by="d")
        >>> list(sd.etable([fit.event_study(subgroup=d) for d in (0, 1)], "df").columns)
        ['(1) CSDID (d=0)', '(2) CSDID (d=1)']
        """
        if subgroup is None:
            return event_study(self._tables, self.method, simultaneous)
        return self._by().event_study(subgroup, simultaneous, self._view())

    def cohorts(self) -> pd.DataFrame:
        """Return the effects by period of adoption."""
        return available(self._tables.cohorts()).rename_axis("cohort")

    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the event times that have a standard error.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.csdid("murdrate ~ treat | county + year", data, window=(-2, 1))
        >>> list(fit.vcov().columns)
        [-2, 0, 1]
        """
        tested = self.event_study()["Std. Error"].dropna().index
        covariance = self._tables.covariance()
        if covariance is None or tested.empty:
            raise SynthdidError(
                f"{self.method} with inference {self.inference!r} gives these event times no "
                "standard errors, so they have no covariance. twfe, csdid, imputation and sdid "
                "have one, and so have placebos of several treated clusters."
            )
        return covariance.loc[tested, tested].set_axis(tested).set_axis(tested, axis=1)

    def cumulative(self) -> pd.DataFrame:
        """Return, for each event time, the sum of the effects from 0 up to it, with its interval.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> fit = sd.csdid("murdrate ~ treat | county + year", sd.datasets.death_penalty())
        >>> total = fit.cumulative().loc[1, "Estimate"]
        >>> bool(abs(total - fit.event_study().loc[0:, "Estimate"].sum()) < 1e-12)
        True
        """
        table = available(self._tables.cumulative())
        if (after_gap := table.index != np.arange(len(table))).any():
            warn(f"Event time {after_gap.argmax()} has no effect, so the later sums are missing.")
            table.loc[after_gap] = np.nan
        return table.rename_axis("event_time")

    def percent(self, event_study: bool = False, *, log: bool | None = None) -> pd.DataFrame:
        """Return the effect in percent of the treated's counterfactual, with its interval.

        If the formula's outcome is ``log(y)``, it is ``100 (exp(effect) - 1)``.

        Parameters
        ----------
        event_study : bool
            Give each event time in place of the overall effect.
        log : bool, optional
            Whether the outcome's column already holds a natural logarithm. By default it counts
            as a level, with a warning if it is named like a logarithm.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> fit = sd.csdid("murdrate ~ treat | county + year", sd.datasets.death_penalty())
        >>> fit.percent()["Estimate"].round(0).to_dict()
        {'treat': -14.0}
        """
        observed = self._tables.observed(event_study)
        if isinstance(observed, str):
            raise SynthdidError(observed)
        table = self.event_study() if event_study else self.tidy().iloc[:1]
        return in_percent(table, observed, self.sample.names, log)

    def counts(self) -> pd.DataFrame:
        """Count the treated and control clusters, units and rows behind each event time.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
        >>> int(fit.counts().loc[0, "Treated clusters"])
        1
        """
        counts = self._counts if isinstance(self._counts, str) else self._counts()
        return available(counts).rename_axis("event_time")

    def subgroups(self) -> pd.DataFrame:
        """Return the overall effect within each subgroup, indexed by the columns of `by`."""
        return self._by().table.copy()

    def contrast(self, a: object, b: object, *, event_study: bool = False) -> EffectsFrame:
        """Return the effect in one subgroup less that in another: a triple difference.

        Its interval allows for the errors that the two share, as those of one cluster do.

        Parameters
        ----------
        a, b : label
            Values of the column of `by`, or tuples of values if there are several columns.
        event_study : bool
            Give the difference at each event time that both subgroups have.

        Returns
        -------
        DataFrame
            In the layout of `tidy`. `etable`, `coefplot` and `iplot` take it like a fit.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.simulate_drsc("parallel")
        >>> fit = sd.csdid("y ~ treat | unit + time", data, by="d")
        >>> list(fit.contrast(1, 0).index)
        ['(d=1) - (d=0)']
        """
        return self._by().contrast(a, b, event_study, self._view())

    def placebo_in_time(
        self, periods: int | None = None, *, leads: int | Iterable[int] | None = None
    ) -> pd.DataFrame:
        """Refit as if adoption had come earlier, and look at the periods up to the real one.

        Parameters
        ----------
        periods : int, optional
            Give one such fit period by period: the columns of `counterfactual`, and `held_out`,
            which marks the periods that the weights did not see.
        leads : int or list of int, optional
            Give a row for each, with the mean effect over that many periods and the fit's own kind
            of interval, which should cover zero. This is the default, with the leads 1 to 3.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
        >>> list(fit.placebo_in_time().index)
        [1, 2, 3]
        """
        return placebo_in_time(self._tables, periods, leads)

    def leave_one_out(self) -> pd.DataFrame:
        """Refit without each donor that has weight, and give the estimate and pre-period RMSPE.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.sc("murdrate ~ treat | county + year", data, cluster="state")
        >>> list(fit.leave_one_out().columns)
        ['Estimate', 'Pre RMSPE']
        """
        return available(self._tables.leave_one_out())

    def weights(self) -> pd.DataFrame:
        """Return the weight of every donor, or for a set the weights that attain its bounds."""
        return available(self._tables.weights())

    def counterfactual(self) -> pd.DataFrame:
        """Return the treated group's outcome, its counterfactual and their gap, by period."""
        return available(self._tables.counterfactual())

    def summary(self, full: bool = False) -> Summary:
        """Return the numbers and the serious notes, as text that a notebook shows as HTML.

        With `full`, it has every detail of the fit, and every note with its advice.
        """
        facts = {**self.sample.facts(), **self._facts}
        table = estimates_table(self._view()).noting(self._reading(full))
        return Summary(self._title, table, self.notes, facts, BRIEF, full)

    def _reading(self, full: bool) -> list[str]:
        """Return the lines that explain the summary's numbers, where those are not the usual."""
        return []

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cohorts: object = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot the treated group's outcome and its counterfactual over time.

        Without `ax`, each cohort gets a panel. `cohorts` chooses among them; the default is all,
        or twelve from the first to the last. `labels` renames the outcome, time and the method.
        """
        frames, fit = {"Counterfactual": self._paths()}, self._labelled(labels)
        return paths.trends(frames, fit._outcome, ax, fit._caveats(), as_list(cohorts), labels)

    def iplot(
        self, ax: "Axes | None" = None, simultaneous: bool = False, **options: Any
    ) -> "Figure":
        """Plot the event study. `options` are those of `iplot`, such as `window` and `labels`."""
        available(self._tables.event_study())  # or say why there is none
        return effects.iplot(self, ax=ax, simultaneous=simultaneous, **options)

    def coefplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot the coefficients with their intervals. `options` are those of `coefplot`."""
        return effects.coefplot(self, ax=ax, **options)

    def etable(self, *arguments: Any, **options: Any) -> Any:
        """Return the table; the arguments are those of `etable` after the fits."""
        return etable(self, *arguments, **options)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`. `options` are those of `etable`."""
        return str(etable(self, type="tex", file_name=path, **options))

    def report(
        self,
        path: str | PathLike | Iterable[str | PathLike],
        *,
        data: Any = None,
        runs: int = 100,
        labels: Mapping[str, str] | None = None,
        window: tuple[int | None, int | None] | None = None,
        digits: int | None = None,
        stars: Stars = True,
        below: str = "se",
        title: str = "Robustness appendix",
        standalone: bool = True,
        seed: int = 0,
        n_jobs: int = 1,
        progress: bool = True,
    ) -> None:
        """Write a robustness appendix, with every check that applies to the method.

        Parameters
        ----------
        path : path or list of paths
            A .tex file, whose figures go beside it, or a .html file that holds them.
        data : DataFrame or path, optional
            The fit's data, for the backtest. They are needed only if that frame no longer exists,
            or was lazy.
        runs : int
            The most runs of the backtest, which also gives the placebos in space. 0 skips both.
        labels : dict, optional
            Names to show for the outcome and the coefficients.
        window : (int, int), optional
            The first and last event time to plot.
        digits, stars, below
            As in `etable`, for the tables of estimates.
        title : str
            The document's title.
        standalone : bool
            If False, the LaTeX has no preamble or title, and is for a paper to input.
        seed : int
            Of the backtest.
        n_jobs : int
            Processes for the backtest.
        progress : bool
            Show a bar for the backtest.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.report(pathlib.Path(folder) / "appendix.tex", runs=0)
        ...     sorted(file.name for file in pathlib.Path(folder).iterdir())
        ['appendix-event-study.pdf', 'appendix-honest.pdf', 'appendix.tex']
        """
        Result._write_appendix(
            {self.method: self}, path, data=data, runs=runs, labels=labels, window=window,
            digits=digits, stars=stars, below=below, title=title, standalone=standalone, seed=seed,
            n_jobs=n_jobs, progress=progress,
        )  # fmt: skip

    @property
    def _outcome(self) -> str:
        """The outcome's label."""
        return self.sample.names.label(self.sample.names.outcome)

    def _labelled(self, labels: Mapping[str, str] | None) -> Self:
        """Add the user's labels to those that came with the data."""
        names = self.sample.names
        names = replace(names, labels=(*names.labels, *(labels or {}).items()))
        return replace(self, sample=replace(self.sample, names=names))

    def _paths(self) -> pd.DataFrame:
        """Return the outcome and its counterfactual by cohort and period, also for one cohort."""
        frame = available(self._tables.cohort_paths())
        if frame.index.nlevels > 1:
            return frame
        return pd.concat([frame], keys=[self._only_cohort()])

    def _only_cohort(self) -> object:
        """Return the date of the one cohort that has effects. Others may serve as controls."""
        adoptions = self.sample.adoptions
        return adoptions[0] if len(adoptions) == 1 else self.cohorts().index[0]

    def _by(self) -> Subgroups:
        if self._subgroups is None:
            raise SynthdidError("Pass by= to get subgroups.")
        return self._subgroups

    def _caveats(self) -> list[str]:
        """Return the lines that go under a figure of this fit."""
        view = replace(self._view(), name=self.sample.names.label(self.method))
        return caveat_lines([view], event_study=False, subgroups=False)

    def _view(self) -> FitView:
        """Describe this fit to the report layer."""
        sample, tables = self.sample, self._tables
        row_inference = tables.row_inference(False) | tables.row_inference(True)
        if self._subgroups is not None:
            row_inference |= self._subgroups.row_inference(sample.names.treatment)
        return FitView(
            name=self.method,
            outcome=sample.names.outcome,
            tidy=self.tidy(),
            event_study=tables.event_study,
            alpha=self.alpha,
            inference=self.inference,
            row_inference=row_inference,
            bands=tables.bands,
            flags=tuple(note for note in self.notes if note.casts_doubt),
            base_period=self._base_period,
            rebased=tables.rebased,
            rebased_to=self._last_quiet,
            labels=dict(sample.names.labels),
            further_effects=sample.further_effects,
            range_of=self._range_of,
            remarks=tuple(n for n in self.notes if n.is_remark),
            weights=(sample.names.weights,) if sample.names.weights else (),
            covariates=sample.covariates(),
            predictors=sample.predictors,
            settings=specification(self._call),
            estimand=self._estimand,
            **sample.counts(),
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
