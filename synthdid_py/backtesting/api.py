"""The public function `backtest`."""

import inspect
import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.backtesting.result import Backtest, Run
from synthdid_py.backtesting.scenarios import RULES, Scenario, draw_scenarios
from synthdid_py.core.shared import Resampling, as_list
from synthdid_py.core.study import Edited
from synthdid_py.data.build import build_panel
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import as_frame
from synthdid_py.errors import OptionError, SynthdidError, show, silently
from synthdid_py.estimators.calls import USUAL_METHODS, fit_method, method_calls, no_method_applies
from synthdid_py.estimators.registry import METHODS
from synthdid_py.inference.parallel import run
from synthdid_py.options import check_choice, check_count

RUNS_PER_TASK = 10  # a task carries the data to a process, which should be worth the while


@checked
def backtest(
    formula: str,
    data: Any,
    *,
    methods: Iterable[str] | Mapping[str, Mapping[str, Any]] = USUAL_METHODS,
    effects: Iterable[float] | float | None = None,
    runs: int = 100,
    stand_ins: str | Iterable[Hashable] = "random",
    leads: Iterable[int] | int = 0,
    event_study: bool = False,
    options: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Any,
) -> Backtest:
    """Measure each method's errors and false rejections on your own untreated data.

    The treated clusters are set aside. Each run gives their dates to as many untreated clusters,
    where the true effect is zero, and fits every method.

    Parameters
    ----------
    formula : str
    data : DataFrame or path
    methods : list of str, or dict
        Names of estimators. A dict also gives their options.
    effects : list of float, optional
        The constant effects, in the outcome's units, against which to measure power. Default:
        round numbers near two and four times the methods' typical error.
    runs : int
        The most runs for each lead. If the ways to choose are fewer, each is tried once.
    stand_ins : str or list of clusters
        Who plays the treated: "random" clusters, those "similar" to them in size, level, trend and
        volatility before adoption, or some from a list.
    leads : int or list of int
        Move the dates and the end of the sample back by this many periods. Several leads are
        pooled.
    event_study : bool
        Also test each event time from 0 on.
    options : dict, optional
        Options by method, as in `compare`.
    seed : int
        Of the choice of stand-ins.
    n_jobs : int
        Processes to use; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for work that takes more than two seconds.
    **shared
        Options for every method that has them, as in `compare`. Stand-ins that are not listed
        are drawn from the `donors`.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> test = sd.backtest("murdrate ~ treat | county + year", data, cluster="state",
    ...                    methods=["twfe", "sdid"], effects=[0.5])
    >>> list(test.tidy().columns)
    ['RMSE', 'Bias', 'Rejection rate', 'Length', 'Runs', 'Power at 0.5']
    """
    Resampling(None, seed, n_jobs)
    check_count("runs", runs)
    sizes, leads = _effect_sizes(effects), as_list(leads) or [leads]
    for lead in leads:
        check_count("leads", lead, 0)
    calls = _calls(methods, options or {}, shared)
    cluster, weights, alpha = (_common(calls, name) for name in ("cluster", "weights", "alpha"))

    frame = as_frame(data, [formula, repr(calls)])
    panel = build_panel(formula, frame, cluster, weights, absorbing=False)
    donors, leads = as_list(shared.get("donors")), list(dict.fromkeys(leads))
    if isinstance(stand_ins, str) and stand_ins not in map(show, panel.clusters):
        check_choice("stand_ins", stand_ins, *RULES)
    else:
        stand_ins = as_list(stand_ins) or []
    anticipation = max(keywords.get("anticipation", 0) for keywords in calls.values())
    drawn = draw_scenarios(panel, donors, anticipation, stand_ins, leads, runs, seed)
    scenarios = drawn.runs

    # The first run checks the options and builds each method's panel, which the others then reuse.
    trial = Trial(formula, frame, panel.clusters, calls, shared, event_study)
    outcomes = trial(scenarios[:1])
    tasks = [scenarios[i : i + RUNS_PER_TASK] for i in range(1, len(scenarios), RUNS_PER_TASK)]
    for batch in run(trial, tasks, n_jobs, progress, "Backtest", prefer="processes"):
        outcomes += batch

    by_method = {name: [outcome[name] for outcome in outcomes] for name in calls}
    if all(isinstance(fit, str) for outcome in outcomes for fit in outcome.values()):
        raise no_method_applies({name: SynthdidError(fits[0]) for name, fits in by_method.items()})
    return Backtest(by_method, drawn, sizes, alpha or 0.05, panel)


@dataclass(frozen=True, eq=False)
class Trial:
    """The calls to repeat. Applied to scenarios, it gives each method's `Run`, or why it failed."""

    formula: str
    frame: pd.DataFrame
    clusters: pd.Index
    calls: dict[str, dict[str, Any]]
    shared: dict[str, Any]
    event_study: bool
    built: dict[str, Panel] = field(default_factory=dict)

    def __call__(self, scenarios: list[Scenario]) -> list[dict[str, Run | str]]:
        """Fit every method in each scenario."""
        with silently():
            return [{name: self._fit(name, each) for name in self.calls} for each in scenarios]

    def _fit(self, name: str, scenario: Scenario) -> Run | str:
        keywords, data = dict(self.calls[name]), Edited(self.frame, scenario.apply, self.built)
        for option in ("donors", "instruments"):
            if keywords.get(option) is not None:
                keywords[option] = scenario.controls_among(option, keywords[option], self.clusters)
        try:
            fit = fit_method(name, self.formula, data, keywords, self.shared)
            return Run.of(fit, self.event_study)
        except OptionError:
            raise
        except SynthdidError as error:
            return str(error)


def _calls(
    methods: Iterable[str] | Mapping[str, Mapping[str, Any]],
    options: Mapping[str, Mapping[str, Any]],
    shared: dict[str, Any],
) -> dict[str, dict[str, Any]]:
    """Give each method its keywords, in a form that can be used again and again."""
    calls = method_calls(methods, options, shared)
    for name, keywords in calls.items():
        if keywords.get("by") is not None:
            raise OptionError("A backtest has no by=. Run it on the rows of one subgroup.")
        check_count("anticipation", keywords.get("anticipation", 0), 0)
        for option in keywords.keys() & {"donors", "instruments"}:
            keywords[option] = as_list(keywords[option])
        if "progress" in inspect.signature(METHODS[name]).parameters:
            keywords["progress"] = False
    return calls


def _common(calls: dict[str, dict[str, Any]], option: str) -> Any:
    """Return an option that defines the runs, and so must be the same for all methods."""
    first, *others = (keywords.get(option) for keywords in calls.values())
    if any(value != first for value in others):
        raise OptionError(f"In a backtest, all methods need the same {option}=. Give it once.")
    return first


def _effect_sizes(effects: Iterable[float] | float | None) -> list[float] | None:
    sizes = as_list(effects)
    if sizes is None:
        return None
    if not all(map(math.isfinite, sizes)):
        raise OptionError(f"effects={effects!r} must be finite numbers, in the outcome's units.")
    return list(dict.fromkeys(float(size) for size in sizes))
