"""Run several methods on one formula, and show them side by side."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from synthdid_py.data.sources import as_frame, lazy_frame
from synthdid_py.errors import (
    OptionError,
    SynthdidError,
    listing,
    one_call,
    warn,
)
from synthdid_py.estimators.calls import USUAL_METHODS, fit_method, method_calls, no_method_applies
from synthdid_py.report import plots
from synthdid_py.report.tables import etable
from synthdid_py.report.view import (
    FitView,
    as_views,
    base_note,
    caveat_lines,
    on_common_base,
    without_advice,
)
from synthdid_py.results.frames import tidy_frame
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def compare(
    formula: str,
    data: Any,
    *,
    methods: Sequence[str] | Mapping[str, Mapping[str, Any]] = USUAL_METHODS,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    **shared: Any,
) -> "Comparison":
    """Fit several methods to the same formula and data.

    A method that cannot apply to the data is shown with its reason. A misspelt option is an error,
    and so are data to which no method applies.

    Parameters
    ----------
    formula : str
    data : DataFrame or path
    methods : list of str, or dict
        Names of estimators, in the order of the table. A dict also gives their options.
    options : dict, optional
        Options by method, such as ``{"spt": {"pre_periods": 5}}``.
    **shared
        Options for every method that has them: `cluster`, `weights`, `window` and so on.
        `seed` and `reps` go to those whose inference uses them. `inference` goes to twfe only if it
        names one of its standard errors, or placebos that it can run. drsc takes its `constraint`
        only from `options`.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> both = sd.compare("murdrate ~ treat | county + year", data, cluster="state",
    ...                   methods=["twfe", "spt"], options={"spt": {"reps": 199}})
    >>> list(both), both["spt"].exact_fit
    (['twfe', 'spt'], True)
    """
    calls = method_calls(methods, options or {}, shared)
    outcomes: dict[str, Result | str] = {}
    errors = {}
    with one_call():
        if lazy_frame(data) is None:  # read a file once, not for each method
            data = as_frame(data, ())
        for name, keywords in calls.items():
            try:
                outcomes[name] = fit_method(name, formula, data, keywords, shared)
            except OptionError:
                raise
            except SynthdidError as error:
                outcomes[name] = str(error)
                errors[name] = error
    if len(errors) == len(calls):
        raise no_method_applies(errors)
    return Comparison(outcomes)


class Comparison(Mapping[str, Result]):
    """Results by the name of their method. It prints as a table.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> both = sd.compare("murdrate ~ treat | county + year", data, methods=["twfe", "spt"],
    ...                   options={"spt": {"inference": "bootstrap"}})
    >>> list(both), list(both.failed)
    (['twfe'], ['spt'])
    """

    def __init__(self, outcomes: Mapping[str, Result | str]) -> None:
        self._outcomes = dict(outcomes)
        self._fits = {name: fit for name, fit in outcomes.items() if isinstance(fit, Result)}

    def __getitem__(self, name: str) -> Result:
        if name in self.failed:
            raise KeyError(f"{name} does not apply: {self.failed[name]}")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def failed(self) -> dict[str, str]:
        """The methods that do not apply, with their reasons."""
        return {name: why for name, why in self._outcomes.items() if isinstance(why, str)}

    @property
    def notes(self) -> tuple[str, ...]:
        """What does not apply, how samples and estimands differ, and each method's own notes."""
        failures = (f"{name} does not apply: {why}" for name, why in self.failed.items())
        return (*failures, *self._differences(), *self._own_notes())

    def _grouped(self, texts: Callable[[Result], Sequence[str]]) -> list[str]:
        """Give each distinct text once, after the methods that it concerns."""
        methods: dict[str, list[str]] = {}
        for fit in self.values():
            for text in texts(fit):
                methods.setdefault(text, []).append(fit.method)
        return [f"{listing(names, 9)}: {text}" for text, names in methods.items()]

    def _own_notes(self) -> list[str]:
        return self._grouped(lambda fit: fit.notes)

    def _differences(self) -> list[str]:
        kinds = {
            "samples": self._grouped(lambda fit: [fit.sample.extent()]),
            "estimands": self._grouped(lambda fit: [fit._estimand]),
        }
        return [
            f"The {kind} differ. {'; '.join(groups)}."
            for kind, groups in kinds.items()
            if len(groups) > 1
        ]

    def _views(self) -> list[FitView]:
        """Describe the fits to the report layer; one that failed is an empty column."""
        nothing = tidy_frame(pd.Index([]), 0.05)
        return [
            FitView(name.upper(), "", nothing, fit, inference="not applicable", flags=(fit,))
            if isinstance(fit, str)
            else fit._view()
            for name, fit in self._outcomes.items()
        ]

    def tidy(self) -> pd.DataFrame:
        """Stack the methods' estimates."""
        return self._stack(lambda fit: fit.tidy())

    def subgroups(self) -> pd.DataFrame:
        """Stack the methods' effects in the subgroups of `by`."""
        return self._stack(lambda fit: fit.subgroups())

    def contrast(self, a: object, b: object) -> pd.DataFrame:
        """Stack the methods' differences between two subgroups."""
        return self._stack(lambda fit: fit.contrast(a, b))

    def cumulative(self) -> pd.DataFrame:
        """Stack the methods' running sums of effects."""
        return self._stack(lambda fit: fit.cumulative())

    def percent(self) -> pd.DataFrame:
        """Stack the methods' effects in percent of the counterfactual."""
        return self._stack(lambda fit: fit.percent())

    def _stack(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        """Stack one table of each method. A method that has none is left out, with a warning."""
        tables, errors = {}, {}
        with one_call():
            for name, fit in self.items():
                try:
                    tables[name] = table_of(fit)
                except SynthdidError as error:
                    errors[name] = error
        for name, reason in errors.items():
            if not tables:
                raise reason
            warn(f"{name} is left out: {reason}")
        return pd.concat(tables, names=["method"])

    def event_study(self) -> pd.DataFrame:
        """Stack the methods' event studies, on a common base period, or with a warning."""
        pairs = zip(self, on_common_base(as_views(list(self.values()))), strict=True)
        views = {name: view for name, view in pairs if not isinstance(view.events, str)}
        if not views:
            raise SynthdidError("None of the methods has an event study.")
        if len(bases := base_note(list(views.values()))) > 1:
            warn(" ".join(["The base periods differ.", *bases]))
        tables = {name: view.events for name, view in views.items()}
        return pd.concat(tables, names=["method", "event_time"])

    def etable(self, *arguments: Any, notes: str | Sequence[str] = (), **options: Any) -> Any:
        """Return the table; the arguments are those of `etable` after the fits."""
        own = [notes] if isinstance(notes, str) else notes
        return etable(self._views(), *arguments, notes=[*self._differences(), *own], **options)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`."""
        return str(self.etable("tex", path, **options))

    def summary(self) -> Any:
        """Return the table with every method's notes, as text that a notebook shows as HTML."""
        # The table itself has only those reasons in full that hold no advice.
        advised = [
            f"{name}: {why}" for name, why in self.failed.items() if without_advice(why) != why
        ]
        notes = [*advised, *self._own_notes()]
        table = self.etable("text", notes=notes)
        table.html = self.etable("html", notes=notes)
        return table

    def iplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot the event studies of the methods that have one."""
        views = [view for view in self._views() if not isinstance(view.events, str)]
        return plots.iplot(views or self, ax=ax, **options)

    def coefplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot the estimates."""
        return plots.coefplot(self, ax=ax, **options)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the treated group's outcome with each method's counterfactual."""
        frames = {fit.method: fit.counterfactual() for fit in self.values()}
        sample = next(iter(self.values())).sample
        if len(sample.adoptions) > 1:
            raise SynthdidError("With staggered adoption, use iplot(), or plot() on one result.")
        caveats = caveat_lines(as_views(list(self.values())), event_study=False, subgroups=False)
        outcome = sample.names.label(sample.names.outcome)
        return plots.trends(frames, outcome, sample.adoptions, ax, caveats)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().html)
