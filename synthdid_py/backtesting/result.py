"""The result of `backtest`: every run, and their rates in tables and a figure."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.backtesting.scenarios import Scenarios
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.notes import Note, info
from synthdid_py.report import backtests
from synthdid_py.report.formats.render import for_screen, render
from synthdid_py.report.formats.table import Table
from synthdid_py.report.summary import short_line, the_rest
from synthdid_py.report.tables.layout import Groups, with_own
from synthdid_py.report.view import RANGE, FitView, interval_names
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TEST = ["Estimate", "Lower", "Upper", "Pr(>|t|)"]
CURVE_POINTS = 201


class Run(NamedTuple):
    """What is kept of one fit: its `TEST` values, and the caveats on its overall effect."""

    title: str
    inference: str
    is_set: bool
    overall: Floats
    events: pd.DataFrame | None
    flags: tuple[Note, ...]

    @classmethod
    def of(cls, fit: Result, event_study: bool) -> "Run":
        """Reduce a result."""
        view, events = fit._view(), None
        if event_study and not isinstance(table := view.events, str):
            events = _tests(table.loc[0:], fit.alpha)
            events["Flags"] = [_codes(_flags(view, e, True)) for e in events.index]
        overall = _tests(view.tidy.iloc[:1], fit.alpha).to_numpy()[0]
        flags = _flags(view, view.tidy.index[0], False)
        return cls(fit.method, fit.inference, view.is_set, overall, events, flags)


def _flags(view: FitView, row: object, event_study: bool) -> tuple[Note, ...]:
    return tuple(flag for flag in view.flags_on(row, event_study) if isinstance(flag, Note))


def _codes(flags: Sequence[Note]) -> str:
    return ", ".join(sorted({note.code for note in flags}))


def _tests(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Take the `TEST` columns. For a set, the midpoint of its range stands in for an estimate."""
    values = table[["Estimate", *interval_names(alpha), "Pr(>|t|)"]].to_numpy(float, copy=True)
    if RANGE[0] in table:
        ends = table[RANGE].to_numpy(float)
        ends = np.where(np.isnan(ends), values[:, 1:3], ends)  # if it is empty, the interval's
        values[:, 0] = np.where(np.isfinite(ends), ends, np.nan).mean(axis=1)
    return pd.DataFrame(values, table.index, TEST)


def rejects(runs: pd.DataFrame, effect: float = 0.0) -> pd.Series:
    """Mark with 1 the intervals that would leave out zero if `effect` were added; NaN if untested.

    A constant effect moves every method's interval by just that much, so no refit is needed. An
    empty set rejects.
    """
    covers = (runs["Lower"] + effect <= 0) & (runs["Upper"] + effect >= 0)
    return (~covers).astype(float).where(runs["Pr(>|t|)"].notna())


def _length(runs: pd.DataFrame) -> pd.Series:
    """Return the intervals' lengths, which are zero for an empty set."""
    return (runs["Upper"] - runs["Lower"]).fillna(0.0).where(runs["Pr(>|t|)"].notna())


def _performance(runs: pd.DataFrame) -> dict[str, float]:
    lengths = _length(runs).dropna()
    return {
        "RMSE": np.sqrt((runs["Estimate"] ** 2).mean()),
        "Bias": runs["Estimate"].mean(),
        "Rejection rate": rejects(runs).mean(),
        "Length": lengths.median() if len(lengths) else np.nan,
        "Runs": len(runs),
    }


def _reliability(runs: pd.DataFrame) -> dict[str, float]:
    flagged = runs["Flags"] != ""
    return {
        "Flagged": flagged.mean(),
        "Unflagged rejection rate": rejects(runs[~flagged]).mean(),
        "Unbounded": np.isinf(_length(runs)).mean(),
    }


@checked
class Backtest:
    """How each method did where the true effect is zero. It prints as a table.

    Attributes
    ----------
    alpha : float
        The level of the tests, which is the rejection rate to hope for.
    effects : list of float
        The effects against which power is measured.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> test = sd.backtest("murdrate ~ treat | county + year", data, cluster="state",
    ...                    methods=["twfe", "sdid"], runs=20)
    >>> test.tidy()["Runs"].to_dict(), test.diagnostics().loc["twfe", "Flagged"].item()
    ({'twfe': 20, 'sdid': 20}, 1.0)
    """

    def __init__(
        self,
        outcomes: Mapping[str, Sequence[Run | str]],
        scenarios: Scenarios,
        effects: list[float] | None,
        alpha: float,
        panel: Panel,
    ) -> None:
        self._fits: dict[str, dict[int, Run]] = {}
        self._failures: dict[str, list[str]] = {}
        for name, fits in outcomes.items():
            self._fits[name] = {i: fit for i, fit in enumerate(fits) if isinstance(fit, Run)}
            self._failures[name] = [why for why in fits if isinstance(why, str)]
        self._scenarios, self._data_notes = scenarios, panel.notes
        self._names = panel.names
        self._runs = {name: self._overall(fits) for name, fits in self._fits.items()}
        self.alpha = alpha
        self.effects = self._usual_effects() if effects is None else effects

    def tidy(self) -> pd.DataFrame:
        """Return each method's error, bias, rejection rate, median interval length and power."""
        rows = []
        for runs in self._runs.values():
            power = {f"Power at {size:.12g}": rejects(runs, size).mean() for size in self.effects}
            rows.append(_performance(runs) | power)
        return pd.DataFrame(rows, self._methods)

    def diagnostics(self) -> pd.DataFrame:
        """Return the shares of runs with a caveat in their table, or with an unbounded interval.

        Also give the rejection rate among those without a caveat, and the runs that failed.
        """
        table = pd.DataFrame(map(_reliability, self._runs.values()), self._methods)
        return table.assign(Failed=[len(reasons) for reasons in self._failures.values()])

    def event_study(self) -> pd.DataFrame:
        """Return the columns of `tidy` and `diagnostics` by method and event time."""
        rows = {}
        for key, runs in self.runs(event_study=True).groupby(["method", "event_time"], sort=False):
            rows[key] = _performance(runs) | _reliability(runs)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "event_time"])

    def runs(self, event_study: bool = False) -> pd.DataFrame:
        """List every fit with its stand-ins, estimate, interval and the codes of its caveats.

        With `event_study`, each has a row for every event time from 0 on.
        """
        if not event_study:
            tables = {name: runs for name, runs in self._runs.items() if len(runs)}
            table = pd.concat(tables, names=["method"])
            return table.assign(Rejects=rejects(table))
        events = {
            (name, i): fit.events
            for name, fits in self._fits.items()
            for i, fit in fits.items()
            if fit.events is not None
        }
        if not events:
            raise SynthdidError("Pass event_study=True to backtest() to test the event times.")
        table = pd.concat(events, names=["method", "run", "event_time"])
        return table.assign(Rejects=rejects(table))

    @property
    def failed(self) -> dict[str, str]:
        """The methods that failed in every run, with the first reason."""
        return {name: self._failures[name][0] for name, fits in self._fits.items() if not fits}

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was done to the data, which runs failed, and the methods' commonest caveats."""
        notes = [*self._scenarios.notes, *self._data_notes]
        for name, fits in self._fits.items():
            if reasons := self._failures[name]:
                finding = f"{name} failed in {count(len(reasons), 'run')}, first thus: {reasons[0]}"
                notes.append(info("failed_runs", finding))
            flags = [{note.code: note for note in fit.flags} for fit in fits.values()]
            for code, times in Counter(code for each in flags for code in each).most_common(2):
                example = next(each[code] for each in flags if code in each)
                finding = f"{name}, in {count(times, 'run')}: {example.sentence}"
                notes.append(info("flagged_runs", finding, example.advice))
        return tuple(notes)

    def etable(
        self,
        type: str | None = None,
        file_name: str | PathLike | None = None,
        labels: Mapping[str, str] | None = None,
        *,
        digits: int | None = None,
        rows: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, int] | Sequence[object] | None = None,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Iterable[str] = (),
    ) -> Any:
        """Return the table, with a column for each method. The arguments are those of `etable`."""
        table = self._table(digits, labels, rows, groups)
        return render(table.noting(notes), type, file_name, caption, label)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`."""
        return str(self.etable("tex", path, **options))

    def summary(self, full: bool = False) -> Any:
        """Return the table, as text that a notebook shows as HTML.

        With `full`, it has all notes: which runs failed, and the methods' commonest caveats.
        """
        notes = [note for note in self.notes if note not in self._scenarios.notes]
        if full or not notes:
            return for_screen(self._table().noting(notes))
        serious = [short_line(note) for note in notes if note.warns]
        return for_screen(self._table().noting([*serious, the_rest(notes)]))

    def plot(
        self, ax: "Axes | None" = None, *, labels: Mapping[str, str] | None = None
    ) -> "Figure":
        """Plot how often each method rejects against the true effect. At zero, that is its size.

        `labels` renames the outcome and the methods.
        """
        reach = max(map(abs, [*self.effects, *self._usual_effects()]), default=0.0) or 1.0
        sizes = np.linspace(-reach, reach, CURVE_POINTS)
        curves = {}
        for column, runs in zip(self._columns(labels), self._runs.values(), strict=True):
            if runs["Pr(>|t|)"].notna().any():
                curves[column.title] = [rejects(runs, size).mean() for size in sizes]
        if not curves:
            raise SynthdidError("No method tested anything, so there is no power to plot.")
        frame, notes = pd.DataFrame(curves, sizes), [self._scenarios.description]
        outcome = (labels or {}).get(self._names.outcome, self._names.label(self._names.outcome))
        return backtests.power_curves(frame, self.alpha, outcome, notes, ax)

    def _table(
        self,
        digits: int | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Mapping[str, Any] | None = None,
        groups: Groups | None = None,
    ) -> Table:
        rates = self.tidy().join(self.diagnostics())
        remarks = [self._scenarios.description, *self._scenarios.notes]
        table = backtests.table(self._columns(labels), rates, self.alpha, digits, remarks)
        return with_own(table, rows, groups, digits)

    @property
    def _methods(self) -> pd.Index:
        return pd.Index(list(self._fits), name="method")

    def _overall(self, fits: dict[int, Run]) -> pd.DataFrame:
        """Tabulate one method's runs."""
        values = np.array([fit.overall for fit in fits.values()]).reshape(-1, len(TEST))
        table = pd.DataFrame(values, pd.Index(list(fits), int, name="run"), TEST)
        scenarios = [self._scenarios.runs[i] for i in fits]
        table.insert(0, "Stand-ins", [tuple(each.adoption.index) for each in scenarios])
        table.insert(1, "Lead", [each.lead for each in scenarios])
        table["Inference"] = [fit.inference for fit in fits.values()]
        table["Flags"] = [_codes(fit.flags) for fit in fits.values()]
        return table

    def _usual_effects(self) -> list[float]:
        """Return two and four times the methods' median RMSE, at one significant digit."""
        errors = pd.Series([_performance(runs)["RMSE"] for runs in self._runs.values()]).dropna()
        typical = float(f"{2 * errors.median():.0e}") if len(errors) else 0.0
        return [typical, 2 * typical] if typical else []

    def _columns(self, labels: Mapping[str, str] | None = None) -> list[backtests.Column]:
        columns = []
        for name, fits in self._fits.items():
            if not fits:
                columns.append(backtests.Column(name.upper(), "not applicable", self.failed[name]))
                continue
            first = next(iter(fits.values()))
            inference = listing(dict.fromkeys(fit.inference for fit in fits.values()))
            columns.append(backtests.Column(first.title, inference, is_set=first.is_set))
        rename = (labels or {}).get
        return [column._replace(title=rename(column.title, column.title)) for column in columns]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().html)
