"""Gather the sections of an appendix, and write it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from synthdid_py.appendix import methods, placebos, sections, weights
from synthdid_py.appendix.common import why
from synthdid_py.appendix.reproduction import method_name, reproduction
from synthdid_py.arguments import keywords_for
from synthdid_py.backtesting.result import Backtest
from synthdid_py.core.shared import Resampling
from synthdid_py.errors import SynthdidError, one_call, silently, warn
from synthdid_py.options import check_count
from synthdid_py.report.fits import as_views
from synthdid_py.report.formats.document import Block, Document, Picture, check_ending
from synthdid_py.report.numbers import Stars
from synthdid_py.report.tables.estimates import Estimates
from synthdid_py.report.view import FitView
from synthdid_py.results.result import Result
from synthdid_py.writing import check_writable, write_files

Paths = str | PathLike | Iterable[str | PathLike]


@dataclass(frozen=True, kw_only=True)
class Request:
    """The options of `Result.report`. A `command` is printed in place of the Python calls."""

    data: Any = None
    runs: int = 100
    labels: Mapping[str, str] | None = None
    window: tuple[int | None, int | None] | None = None
    digits: int | None = None
    stars: Stars = True
    below: str = "se"
    title: str = "Robustness appendix"
    standalone: bool = True
    seed: int = 0
    n_jobs: int = 1
    progress: bool = True
    command: list[str] | None = None

    def __post_init__(self) -> None:
        check_count("runs", self.runs, 0)
        Resampling(None, self.seed, self.n_jobs)
        Estimates(**self.style)

    @property
    def style(self) -> dict[str, Any]:
        """The options of `etable` that depart from their defaults."""
        given = {name: getattr(self, name) for name in ("digits", "stars", "below")}
        return {k: v for k, v in given.items() if repr(v) != repr(getattr(Request, k))}


def write_appendix(outcomes: Mapping[str, Result | FitView], path: Paths, **options: Any) -> None:
    """Write the appendix. A view stands for a method that does not apply."""
    write_files(appendix_files(outcomes, path, Request(**keywords_for(Request, options))))


def appendix_files(
    outcomes: Mapping[str, Result | FitView], path: Paths, request: Request
) -> dict[Path, bytes]:
    """Make the appendix once, and return the content of every file."""
    import matplotlib.pyplot as plt

    paths = [Path(each) for each in ([path] if isinstance(path, str | PathLike) else path)]
    for each in paths:
        check_ending(each)
        check_writable(each)
    open_before = set(plt.get_fignums())
    files: dict[Path, bytes] = {}
    try:
        with one_call():
            document = _document(outcomes, request)
            for each in paths:
                files |= document.files(each, request.standalone)
    finally:
        for number in set(plt.get_fignums()) - open_before:
            plt.close(number)
    return files


def _document(outcomes: Mapping[str, Result | FitView], request: Request) -> Document:
    by_name = {
        name: fit._labelled(request.labels)
        for name, fit in outcomes.items()
        if isinstance(fit, Result)
    }
    fits = list(by_name.values())
    _check_one_study(fits)
    views = as_views([by_name.get(name, view) for name, view in outcomes.items()])
    data = request.data
    if data is None and fits[0]._call is not None:
        data = fits[0]._call.data()
    test, no_test = _backtest(by_name, data, request)

    with silently():  # the fits have raised their warnings, and refits show theirs in the tables
        found: dict[str, Sequence[Block]] = {
            "Estimates": sections.estimates(views, request.style),
            "Event study": sections.event_study(views, request.window),
            "From any weights to DiD's": sections.by_share(fits),
            "The frontier": sections.frontier(fits),
            "Weights": weights.weights(fits),
            "Placebos in time": placebos.in_time(fits, request.style),
            "Placebos in space": placebos.in_space(by_name, test),
            "Leaving out one donor": weights.leave_one_out(fits),
            "Sensitivity": sections.sensitivity(fits),
            "Backtest": no_test if test is None else placebos.rates(test, request.labels),
        }
    cited = [fit.method for fit in fits]
    if any(isinstance(block, Picture) and block.name == "honest" for block in found["Sensitivity"]):
        cited.append("Honest")
    settings: dict[str, Any] = {"runs": 0}
    if test is not None:
        settings = {"runs": request.runs, "seed": request.seed}
    settings |= request.style
    for name in ("window", "labels"):
        if getattr(request, name):
            settings[name] = getattr(request, name)
    found |= {
        "Methods": [methods.paragraph(fit) for fit in fits],
        "Reproducing this appendix": reproduction(by_name, data, settings, request.command),
        "References": methods.references(cited),
    }
    return Document(request.title, {title: blocks for title, blocks in found.items() if blocks})


def _check_one_study(fits: Sequence[Result]) -> None:
    """Refuse fits that `compare` could not have made, as one program must reproduce them all."""
    sources = [fit._call.data() for fit in fits if fit._call is not None]
    distinct = {source if isinstance(source, Path) else id(source) for source in sources}
    formulas, names = {fit.sample.names.formula for fit in fits}, {fit.method for fit in fits}
    if len(distinct) > 1 or len(formulas) > 1 or len(names) < len(fits):
        raise SynthdidError(
            "An appendix is for one formula and one data set, with each method once. Write one "
            "for each of these fits, or make them with compare()."
        )


def _backtest(
    fits: Mapping[str, Result], data: Any, request: Request
) -> tuple[Backtest | None, list[Block]]:
    """Return the backtest, or what its section says in its place."""
    calls = [fit._call for fit in fits.values()]
    if not request.runs or not all(call and method_name(call) for call in calls):
        return None, []  # an experiment's treated units were chosen, so others cannot stand in
    if data is None:
        warn(
            "The appendix has no backtest or placebos in space, since the fit's data are gone or "
            "are a lazy frame. Pass them as data=, or pass runs=0."
        )
        return None, ["No backtest was run, as the data were not at hand."]
    settings = {name: getattr(request, name) for name in ("runs", "seed", "n_jobs", "progress")}
    try:
        with silently():
            return placebos.run_backtest(fits, data, **settings), []
    except placebos.ChangedDataError:
        raise
    except SynthdidError as error:
        warn(f"The appendix has no backtest or placebos in space. {error}")
        return None, [f"No backtest could be run. {why(error)}"]


# The appendix runs estimators, which import `Result`, so `Result.report` cannot import it in turn.
Result._write_appendix = staticmethod(write_appendix)
