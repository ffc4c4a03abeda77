"""The plan of an experiment: whom to treat, and how to measure the effect afterwards."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.core.call import Call
from synthdid_py.design import describe, plots, storage
from synthdid_py.design.diagnostics import plan_notes
from synthdid_py.design.effects import effects
from synthdid_py.design.frontier import frontier
from synthdid_py.design.gaps import BlankGaps, contrast
from synthdid_py.design.matching import read_experiment
from synthdid_py.design.permutation import Procedure, procedure_of
from synthdid_py.design.power import PowerCurve, power_table
from synthdid_py.design.problem import Problem
from synthdid_py.design.result import ExperimentResult
from synthdid_py.design.solve import Solution
from synthdid_py.errors import SynthdidError, silently, warn
from synthdid_py.notes import Note, as_notes
from synthdid_py.options import check_alpha, check_choice, check_count, check_number
from synthdid_py.report.formats.render import render
from synthdid_py.report.formats.table import Table
from synthdid_py.report.summary import Summary
from synthdid_py.report.tables.layout import Groups, with_own
from synthdid_py.results.percent import is_logarithm, is_named_like_logarithm

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checked
@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `design` and `load` return. It is immutable, and holds each unit's earlier outcomes.

    Attributes
    ----------
    notes : tuple of Note
        Everything that was dropped, assumed or doubtful.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_experiment()
    >>> plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
    >>> plan.status, plan.gap, list(plan.weights().columns)
    ('optimal', 0.0, ['treated', 'control'])
    """

    _problem: Problem
    _solution: Solution
    notes: tuple[Note, ...]

    @property
    def treated(self) -> list:
        """The labels of the units to treat."""
        return self._problem.population.labels(self._solution.treated > 0)

    @property
    def objective(self) -> float:
        """The value that the design minimizes."""
        return self._solution.objective

    @property
    def gap(self) -> float:
        """The share of `objective` that another design might save: 0 if it is proven optimal."""
        return self._solution.gap

    @property
    def status(self) -> str:
        """How the search ended: 'optimal', 'time limit' or 'interrupted'."""
        return self._solution.status

    def weights(self) -> pd.DataFrame:
        """Return each unit's `treated` and `control` weight. Each column sums to one."""
        return describe.weights(self._problem, self._solution)

    def clusters(self) -> pd.Series:
        """Return each unit's cluster in a clustered design."""
        problem, population = self._problem, self._problem.population
        if problem.groups is None:
            raise SynthdidError("Only a design with method='clustered' has clusters.")
        return pd.Series(problem.groups[problem.group], population.units).iloc[population.by_label]

    def paths(self) -> pd.DataFrame:
        """Return by period the `treated`, `control` and `population` means, `gap` and `blank`."""
        population, treated, control = self._problem.population, *self._sides()
        sides = {"treated": treated, "control": control, "population": population.shares}
        columns = {name: weights @ population.outcomes for name, weights in sides.items()}
        table = pd.DataFrame(columns, population.periods)
        return table.assign(gap=self._gaps(), blank=population.blank)

    def summary(self, full: bool = False) -> Summary:
        """Return the treated units and the serious notes; with `full`, all details and notes."""
        return describe.summary(self._problem, self._solution, self._gaps(), self.notes, full)

    def etable(
        self,
        type: str | None = None,
        file_name: str | PathLike | None = None,
        labels: Mapping[str, str] | None = None,
        *,
        digits: int = 3,
        rows: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, int] | Sequence[object] | None = None,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Iterable[str] = (),
    ) -> Any:
        """Return a table of both sides' weights and their fit. The arguments are `etable`'s.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.simulate_experiment()
        >>> plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
        >>> list(plan.etable("df").columns)
        ['Weight', 'Population share']
        """
        check_count("digits", digits, 0)
        table = self._table(digits, labels, rows, groups)
        return render(table.noting(notes), type, file_name, caption, label)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`."""
        return str(self.etable("tex", path, **options))

    def plot(
        self,
        kind: str = "fit",
        ax: "Axes | None" = None,
        *,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot the 'fit' of both sides to the population, their 'gap', or the 'weights'.

        `labels` renames the outcome, time, and the units and their column.
        """
        check_choice("kind", kind, "fit", "gap", "weights")
        if kind == "weights":
            return plots.weights(self.weights(), ax, labels or {})
        population = self._problem.population
        table = self.paths()[["gap"] if kind == "gap" else ["treated", "control", "population"]]
        return plots.series(table, population.blank, population.outcome, ax, labels or {})

    def frontier(
        self,
        max_treated: int | None = None,
        *,
        time_limit: float | None = 60.0,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Solve the design again for each limit on the number treated, up to `max_treated`.

        The default is the plan's own limit, or else the number it treats. `time_limit` covers all
        rows. The columns are `objective`, its `gap`, the root mean square difference between
        treated and control in the fitting and blank periods, and the `treated` units.
        """
        if max_treated is None:
            max_treated = self._problem.max_treated or len(self.treated)
        check_count("max_treated", max_treated)
        if time_limit is not None:
            check_number("time_limit", time_limit)
        return frontier(self._problem, self._solution, max_treated, time_limit, progress)

    def power(
        self,
        effects: float | Sequence[float],
        periods: int | Sequence[int] | None = None,
        *,
        relative: bool = True,
        alpha: float = 0.05,
        inference: str = "auto",
        alternative: str = "two-sided",
        statistic: str | None = None,
        reps: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate the chance that the test of `estimate` detects a constant effect.

        Parameters
        ----------
        effects : float or list
            Shares of the synthetic treated unit's mean outcome in the blank periods: 0.01 is 1%.
        periods : int or list, optional
            The length of the experiment. Default: the number of blank periods.
        relative : bool
            If False, `effects` are in the outcome's own units.
        alpha, inference, alternative, statistic
            The test, as in `estimate`.
        reps, seed : int
            The number of simulated experiments, and their seed.

        Returns
        -------
        DataFrame
            `periods`, `relative`, `effect` (in the outcome's units) and `power`; then the number
            of simulated experiments in `draws`, the `permutations` in each one's test, and the
            Monte Carlo error of the power in `mc_error`. ``attrs["notes"]`` describes the draws.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.simulate_experiment(periods=60)
        >>> plan = sd.design("y ~ 1 | unit + time", data, max_treated=3)
        >>> plan.power([0.02, 0.05], periods=6)[["relative", "power", "draws"]].round(2)
           relative  power  draws
        0      0.02   0.38   4000
        1      0.05   0.96   4000
        """
        sizes = pd.to_numeric(pd.Series(np.ravel(effects)), errors="coerce").to_numpy(float)
        if not len(sizes) or not np.isfinite(sizes).all():
            raise SynthdidError(f"effects={effects!r} must be a finite number or a list of them.")
        level = self._level()
        if relative and np.isnan(level):
            raise SynthdidError(
                f"{self._problem.population.outcome!r} is a logarithm or not always positive, so "
                "shares of its mean say little. Pass relative=False, and effects in its own units."
            )
        procedure = self._procedure(inference, alternative, statistic, reps, seed)
        curves = self._curves(periods, procedure, alpha)
        sizes = sizes * level if relative else sizes
        rows = [(curve, size, curve(size)) for curve in curves for size in sizes]
        return power_table(rows, self._level(), procedure)

    def mde(
        self,
        periods: int | Sequence[int] | None = None,
        *,
        power: float = 0.8,
        alpha: float = 0.05,
        inference: str = "auto",
        alternative: str = "two-sided",
        statistic: str | None = None,
        reps: int = 4000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Find the minimum detectable effect: the constant one that is detected with `power`.

        The other options and the columns are those of `Plan.power`. The effect is positive unless
        the alternative is 'less', and infinite if there are too few periods for `alpha`.
        """
        check_number("power", power)
        procedure = self._procedure(inference, alternative, statistic, reps, seed)
        curves = self._curves(periods, procedure, alpha)
        if not alpha < power < 1:
            raise SynthdidError(f"power={power!r} must lie between alpha and 1; 0.8 is usual.")
        rows = [(curve, curve.detectable(power), power) for curve in curves]
        return power_table(rows, self._level(), procedure)

    def estimate(
        self,
        data: Any,
        *,
        start: object = None,
        bias_correction: bool = False,
        alpha: float = 0.05,
        inference: str = "auto",
        alternative: str = "two-sided",
        statistic: str | None = None,
        unbalanced: str = "keep",
        reps: int = 50_000,
        seed: int = 0,
    ) -> ExperimentResult:
        """Estimate the effect of the experiment, and test it against the blank periods.

        Parameters
        ----------
        data : DataFrame, lazy frame or path
            The periods that the plan was made from, unchanged, and those of the experiment.
        start : label, optional
            The first treated period. Default: the first after the plan's. Any between are blank.
        bias_correction : bool
            Remove what a regression on the predictors says the imperfect match adds to the gap.
            The estimate is then of the effect on the treated, also in the base design.
        alpha : float
            One minus the confidence level.
        inference : {"auto", "whitened", "permutation"}
            Permute the gaps net of their serial correlation, or as they are, as the paper does.
            Default: the test that the plan was made with.
        alternative : {"two-sided", "greater", "less"}
        statistic : {"absolute", "mean"}, optional
            The mean absolute gap, which selects the paper's test and is its two-sided default, or
            the mean gap, which suits the average of an effect that changes over time.
        unbalanced : {"keep", "drop"}
            Whether to keep the units that lack a period, as in `design`.
        reps, seed : int
            The test is exact up to `reps` other choices of periods; beyond, it draws that many.

        Returns
        -------
        ExperimentResult
            `event_study()` has the effect in each period, after the gaps of the blank periods, and
            `lift()` the effect in percent and in total.
        """
        check_alpha(alpha)
        check_choice("unbalanced", unbalanced, "keep", "drop")
        procedure = self._procedure(inference, alternative, statistic, reps, seed)
        treated, control = self._sides()
        observed = read_experiment(
            self._problem.population, treated > 0, treated + control > 0, data, start,
            unbalanced == "drop",
        )  # fmt: skip
        result = effects(
            self._problem, self._solution, observed, corrected=bias_correction,
            procedure=procedure, alpha=alpha,
        )  # fmt: skip
        options = {
            "start": start, "bias_correction": bias_correction, "alpha": alpha,
            "inference": inference, "alternative": alternative, "statistic": statistic,
            "unbalanced": unbalanced, "reps": reps, "seed": seed,
        }  # fmt: skip
        call = Call(Plan.estimate, result.sample.names.formula, options)
        return replace(result, _call=call)._noting_logarithm()

    def save(self, path: str | PathLike) -> None:
        """Write the plan as JSON, for `load`. A file at `path` is replaced whole or not at all."""
        storage.write(path, self._problem, self._solution, self.notes)

    def _table(
        self,
        digits: int = 3,
        labels: Mapping[str, str] | None = None,
        rows: Mapping[str, Any] | None = None,
        groups: Groups | None = None,
    ) -> Table:
        table = describe.table(self._problem, self._solution, self._gaps(), self.notes, digits)
        return with_own(table.relabelled(labels), rows, groups, digits)

    def _sides(self) -> tuple[Floats, Floats]:
        return self._solution.treated, self._solution.control

    def _gaps(self) -> Floats:
        return contrast(*self._sides(), self._problem.population.outcomes)

    def _level(self) -> float:
        """Return the mean that relative effects are shares of; NaN where they would mislead."""
        population = self._problem.population
        path = self._solution.treated @ population.outcomes
        if is_logarithm(population.outcome) or path.min() <= 0:
            return np.nan
        if is_named_like_logarithm(population.outcome):
            warn(
                f"{population.outcome!r} is named like a logarithm, but relative effects take it "
                "as a level. If it is one, pass relative=False to power() and read the column "
                "'effect', in which 0.01 is about 1%."
            )
        return float(path[population.blank].mean() if population.blank.any() else path.mean())

    def _procedure(
        self, inference: str, alternative: str, statistic: str | None, reps: int, seed: int
    ) -> Procedure:
        return procedure_of(self._problem.inference, inference, alternative, statistic, reps, seed)

    def _curves(self, periods: Any, procedure: Procedure, alpha: float) -> list[PowerCurve]:
        check_alpha(alpha)
        blank = BlankGaps.of(self._problem, self._gaps(), procedure.inference)
        lengths = [max(len(blank.values), 1)] if periods is None else np.ravel(periods).tolist()
        for length in lengths or [periods]:
            check_count("periods", length)
        return [PowerCurve.of(blank, n, procedure, alpha) for n in dict.fromkeys(lengths)]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@checked
def load(path: str | PathLike) -> Plan:
    """Read a plan that `Plan.save` wrote, in this or any earlier release.

    Loading runs no code from the file. `Plan.estimate` evaluates the plan's formula, as any
    estimator does, so read the formula of a plan that somebody else made.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Plan

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_experiment()
    >>> plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plan.save(pathlib.Path(folder) / "plan.json")
    ...     sd.load(pathlib.Path(folder) / "plan.json").treated == plan.treated
    True
    """
    problem, solution, notes = storage.read(path)
    # The file has the notes as text. Those that this release would write get their severity back.
    with silently():
        known = {str(note): note for note in plan_notes(problem, solution)}
    return Plan(problem, solution, as_notes((known.get(text, text) for text in notes), "plan"))
