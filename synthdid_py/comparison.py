"""Run several methods on one formula, and show them side by side."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from synthdid_py.appendix.api import Paths, write_appendix
from synthdid_py.arguments import checked
from synthdid_py.core.shared import as_list
from synthdid_py.data.sources import as_frame, lazy_frame
from synthdid_py.errors import (
    OptionError,
    SynthdidError,
    listing,
    nearest,
    warn,
)
from synthdid_py.estimators.calls import USUAL_METHODS, fit_method, method_calls, no_method_applies
from synthdid_py.estimators.registry import SHORT_NAMES
from synthdid_py.report.figures import effects, paths
from synthdid_py.report.fits import as_views
from synthdid_py.report.formats.render import for_screen
from synthdid_py.report.frames import EffectsFrame
from synthdid_py.report.summary import short_line, the_rest
from synthdid_py.report.tables.api import etable, laid_out
from synthdid_py.report.view import FitView, base_note, caveat_lines, on_common_base, with_bands
from synthdid_py.results.frames import available, tidy_frame
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

T = TypeVar("T")


@checked
def compare(
    formula: str,
    data: Any,
    *,
    methods: Iterable[str] | Mapping[str, Mapping[str, Any]] = USUAL_METHODS,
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
    # Read a file once, not for each method.
    rows = as_frame(data, ()) if lazy_frame(data) is None else data
    for name, keywords in calls.items():
        try:
            fit = fit_method(name, formula, rows, keywords, shared)
            outcomes[name] = replace(fit, _call=fit._call and fit._call.on(data))
        except OptionError:
            raise
        except SynthdidError as error:
            outcomes[name] = str(error)
            errors[name] = error
    if len(errors) == len(calls):
        raise no_method_applies(errors)
    return Comparison(outcomes)


@checked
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

    def _columns(self) -> dict[str, Result | FitView]:
        """Return each fit, or for a method that failed an empty column with its reason."""
        nothing, columns = tidy_frame(pd.Index([]), 0.05), dict[str, Result | FitView]()
        for name, fit in self._outcomes.items():
            if isinstance(fit, str):
                title = SHORT_NAMES.get(name, name.upper())
                reason = re.sub(rf"(?<=, and ){name}\b|^{name}\b", title, fit)
                columns[name] = FitView(title, "", nothing, reason, flags=(reason,))
            else:
                columns[name] = fit
        return columns

    def _views(self) -> list[FitView]:
        """Describe the columns to the report layer."""
        return as_views(list(self._columns().values()))

    def tidy(self) -> pd.DataFrame:
        """Stack the methods' estimates."""
        return self._stack(lambda fit: fit.tidy())

    def subgroups(self) -> pd.DataFrame:
        """Stack the methods' effects in the subgroups of `by`."""
        return self._stack(lambda fit: fit.subgroups())

    def contrast(self, a: object, b: object, *, event_study: bool = False) -> EffectsFrame:
        """Stack the methods' differences between two subgroups; see `Result.contrast`."""
        frames = self._each(lambda fit: fit.contrast(a, b, event_study=event_study))
        return EffectsFrame.stacked(frames)

    def cumulative(self) -> pd.DataFrame:
        """Stack the methods' running sums of effects."""
        return self._stack(lambda fit: fit.cumulative())

    def percent(self, event_study: bool = False, *, log: bool | None = None) -> pd.DataFrame:
        """Stack the methods' effects in percent of the counterfactual; see `Result.percent`."""
        return self._stack(lambda fit: fit.percent(event_study, log=log))

    def _stack(self, table_of: Callable[[Result], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(self._each(table_of), names=["method"])

    def _each(self, table_of: Callable[[Result], T]) -> dict[str, T]:
        """Make one table of each method. A method that has none is left out, with a warning."""
        tables, errors = {}, {}
        for name, fit in self.items():
            try:
                tables[name] = table_of(fit)
            except SynthdidError as error:
                errors[name] = error
        for name, reason in errors.items():
            if not tables:
                raise reason
            warn(f"{name} is left out: {reason}")
        return tables

    def event_study(self, simultaneous: bool = False, *, subgroup: object = None) -> pd.DataFrame:
        """Stack the methods' event studies, on a common base period, or with a warning.

        The arguments are those of `Result.event_study`.
        """
        if subgroup is not None:
            frames = self._each(lambda fit: fit.event_study(simultaneous, subgroup=subgroup))
            own = {name: as_views(frame)[0] for name, frame in frames.items()}
        else:
            own = self._each(lambda fit: with_bands(fit._view()) if simultaneous else fit._view())
        pairs = zip(own, on_common_base(list(own.values())), strict=True)
        views = {name: view for name, view in pairs if not isinstance(view.events, str)}
        if not views:
            raise SynthdidError("None of the methods has an event study.")
        if len(bases := base_note(list(views.values()))) > 1:
            warn(" ".join(["The base periods differ.", *bases]))
        tables = {name: available(v.events).rename_axis("event_time") for name, v in views.items()}
        if subgroup is None:
            return pd.concat(tables, names=["method"])
        stacked = {name: EffectsFrame.of(tables[name], view) for name, view in views.items()}
        return EffectsFrame.stacked(stacked)

    def etable(self, *arguments: Any, notes: str | Iterable[str] = (), **options: Any) -> Any:
        """Return the table; the arguments are those of `etable` after the fits."""
        return etable(self, *arguments, notes=notes, **options)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`."""
        return str(self.etable("tex", path, **options))

    def summary(self, full: bool = False) -> Any:
        """Return the table and the serious notes, as text that a notebook shows as HTML.

        With `full`, it has every note with its advice.
        """
        table = laid_out(self, caveats=not full)
        if full:
            failures = [f"{name} does not apply: {why}" for name, why in self.failed.items()]
            return for_screen(table.noting([*failures, *self._own_notes()]))
        # The table has all serious notes but those on the data, which do not concern its reader.
        on_data = self._grouped(
            lambda fit: [
                short_line(note) for note in fit.notes if note.warns and not note.in_tables
            ]
        )
        every = dict.fromkeys(note for fit in self.values() for note in fit.notes)
        return for_screen(table.noting([*on_data, the_rest(every)]))

    def iplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot the event studies of the methods that have one. `options` are those of `iplot`."""
        views = [view for view in self._views() if not isinstance(view.events, str)]
        return effects.iplot(views or self, ax=ax, **options)

    def coefplot(self, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Plot the estimates."""
        return effects.coefplot(self, ax=ax, **options)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cohorts: object = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot the treated group's outcome with each method's counterfactual; see `Result.plot`."""
        fits = [fit._labelled(labels) for fit in self.values()]
        views = [replace(fit._view(), name=fit.sample.names.label(fit.method)) for fit in fits]
        frames = {view.name: fit._paths() for view, fit in zip(views, fits, strict=True)}
        caveats = caveat_lines(views, event_study=False, subgroups=False)
        return paths.trends(frames, fits[0]._outcome, ax, caveats, as_list(cohorts), labels)

    def report(self, path: Paths, **options: Any) -> None:
        """Write a robustness appendix on all the methods. The arguments are `Result.report`'s.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import synthdid_py as sd
        >>> both = sd.compare("murdrate ~ treat | county + year", sd.datasets.death_penalty(),
        ...                   cluster="state", methods=["twfe", "sdid"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     both.report(path := pathlib.Path(folder) / "appendix.html", runs=5)
        ...     "Placebos in space" in path.read_text(encoding="utf-8")
        True
        """
        valid = list(inspect.signature(Result.report).parameters)[2:]
        for name in options.keys() - valid:
            raise OptionError(f"report() has no option {name!r}. {nearest(name, valid)}")
        write_appendix(self._columns(), path, **options)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return str(self.summary().html)
