"""What a command shows of a fit or a comparison: the options, and each format."""

import argparse
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

import synthdid_py as sd
from synthdid_py.appendix.api import Request, appendix_files
from synthdid_py.cli import output, records, tables
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.errors import OptionError
from synthdid_py.report.fits import as_views
from synthdid_py.report.formats.table import Table
from synthdid_py.report.tables.api import laid_out
from synthdid_py.report.view import FitView

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WINDOW = replace(flags_of(sd.iplot)["window"], name="plot_window")
RUNS = flags_of(sd.Result.report)["runs"]
NEEDS_CSV = "--frame needs CSV output: add --out FILE.csv or --print csv."
PATHS = "the outcome and its counterfactual, or with --event-study the event study,"
WITHOUT_TESTS = ("weights", "counterfactual", "counts", "vcov", "leave_one_out")
Found = sd.Result | sd.Comparison


def add_output(parser: argparse.ArgumentParser, plot: str = PATHS) -> None:
    """Add the options that choose what is shown of a fit."""
    group = output.add_options(parser, plot)
    group.add_argument(
        "--event-study",
        action="store_true",
        help="Show the effects by event time in tables, CSV and the plot.",
    )
    group.add_argument(
        "--frame",
        type=lambda word: word.replace("-", "_"),
        choices=[*(part for part in records.FRAMES if part != "event_study"), *records.ON_REQUEST],
        help="What CSV output holds. Default: estimates. Those from cumulative on are also added "
        "to the summary and to JSON, which always holds the others. --plot draws by_share.",
    )
    group.add_argument(
        "--contrast",
        nargs=2,
        metavar=("A", "B"),
        help="With --by, the effect in subgroup A less that in B, shown as a --frame is, and as "
        "a row of tables. For several columns, separate a subgroup's values by commas.",
    )
    by_event_time = group.add_mutually_exclusive_group()
    by_event_time.add_argument(
        "--subgroup", metavar="A", help="With --by, like --event-study for subgroup A alone."
    )
    by_event_time.add_argument(
        "--event-contrast",
        nargs=2,
        metavar=("A", "B"),
        help="With --by, like --event-study for subgroup A less subgroup B.",
    )
    group.add_argument(
        "--simultaneous",
        action="store_true",
        help="Give the event study intervals that cover all its event times together.",
    )
    group.add_argument(
        "--log",
        action=argparse.BooleanOptionalAction,
        help="For --frame percent: whether the outcome's column already holds a logarithm.",
    )
    group.add_argument(
        "--caveats",
        action=argparse.BooleanOptionalAction,
        help="End CSV output with a column that holds each estimate's caveats. Default: yes.",
    )
    group.add_argument(
        "--plot-cohorts", nargs="+", metavar="DATE", help="The cohorts whose paths --plot draws."
    )
    WINDOW.add_to(group)
    parser.set_defaults(plot_window=None)
    tables.add_flags(parser.add_argument_group(f"tables ({', '.join(output.LAID_OUT)})"))
    group = parser.add_argument_group("appendix")
    group.add_argument(
        "--report",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="Write a robustness appendix to a file ending in .tex or .html. May be repeated.",
    )
    RUNS.add_to(group)
    group.add_argument(
        "--fragment",
        action="store_true",
        default=argparse.SUPPRESS,
        help="Leave out the LaTeX preamble, so that a paper can input the appendix.",
    )


def check_output(options: argparse.Namespace) -> None:
    """Refuse an option that none of the outputs would show."""
    asked, given = output.formats(options), vars(options)
    if options.contrast and (options.frame or "by" not in given):
        raise OptionError("--contrast needs --by, and takes the place of --frame.")
    if options.frame in records.FRAMES and "csv" not in asked:
        raise OptionError(NEEDS_CSV)
    if options.subgroup is not None or options.event_contrast:
        if options.contrast or options.frame or "by" not in given:
            raise OptionError(
                "--subgroup and --event-contrast need --by, and take the place of --frame and "
                "--contrast."
            )
        options.event_study = True
    if options.simultaneous and (options.event_contrast or not options.event_study):
        raise OptionError("--simultaneous needs --event-study or --subgroup.")
    if options.log is not None and options.frame != "percent":
        raise OptionError("--log needs --frame percent.")
    if options.caveats and (options.frame in WITHOUT_TESTS or "csv" not in asked):
        raise OptionError("--caveats needs CSV output of estimates, such as the event study.")
    if options.plot_cohorts and (
        not options.plot or options.event_study or options.frame == "by_share"
    ):
        raise OptionError("--plot-cohorts needs --plot, of the outcome and its counterfactual.")
    if "runs" in given and not options.report:
        raise OptionError("--runs is for the appendix: add, say, --report appendix.tex.")
    if "fragment" in given and not any(path.suffix.lower() == ".tex" for path in options.report):
        raise OptionError("--fragment needs an appendix in LaTeX: add --report appendix.tex.")
    if options.plot_window and not (options.report or (options.plot and options.event_study)):
        raise OptionError("--plot-window needs --report, or --plot with --event-study.")
    tables.check_tables(options)


def report(found: Found, options: argparse.Namespace, data: pd.DataFrame) -> output.Report:
    """Offer a fit or a comparison in every format."""
    events, caveats = options.event_study, options.caveats is not False
    window = options.plot_window and WINDOW.value(options.plot_window)
    part, arguments, settings = _event_study(options) if events else ("estimates", [], {})
    main = partial(records.frame_of, found, part, *arguments, **settings)
    if events:
        main()  # say why there is none, not an empty table

    # What tables and figures show, and the frames that are added to the summary and to JSON.
    shown: Any = found
    requested: dict[str, Callable[..., pd.DataFrame]] = {}
    if options.subgroup is not None or options.event_contrast:
        shown = getattr(found, part)(*arguments, **settings)
        requested["subgroup_event_study" if part == "event_study" else "event_contrast"] = main
    elif options.contrast:
        subgroups = [_subgroup(word, options) for word in options.contrast]
        requested["contrast"] = partial(records.frame_of, found, "contrast", *subgroups)
    elif options.frame in records.ON_REQUEST:
        own = {"log": options.log} if options.frame == "percent" else {}
        requested[options.frame] = partial(records.frame_of, found, options.frame, **own)
    frames = {name: compute(caveats=caveats) for name, compute in requested.items()}
    simultaneous = options.simultaneous and shown is found  # a subgroup's frame has its bands

    def fits() -> Any:
        return _with_contrast(found, *subgroups) if options.contrast and not events else shown

    def text(kind: str) -> str:
        if kind == "csv":
            if frames:
                return records.to_csv(*frames.values())
            if options.frame:
                return records.to_csv(records.frame_of(found, options.frame, caveats=caveats))
            return records.to_csv(main(caveats=caveats))
        if kind == "json":
            bands = {"simultaneous_event_study": main()} if simultaneous else {}
            return records.to_json(records.describe(found) | frames | bands)
        below = []
        if events:
            below.append(sd.etable(shown, "text", event_study=True, simultaneous=simultaneous))
        if shown is found:
            below += [frame_text(name, frame) for name, frame in frames.items()]
        return "\n\n".join(map(str, [found.summary(full=kind == "full"), *below]))

    def appendix() -> dict[Path, bytes]:
        given = vars(options)
        request = Request(
            data=data,
            labels=output.labels(options),
            window=window,
            standalone="fragment" not in given,
            progress=given.get("progress", True),
            command=options.typed,
            **tables.style(options),
            **keywords({"runs": RUNS}, given),
        )
        columns = found._columns() if isinstance(found, sd.Comparison) else {found.method: found}
        return appendix_files(columns, options.report, request)

    def table(**settings: Any) -> Table:
        return laid_out(fits(), event_study=events, simultaneous=simultaneous, **settings)

    def plot(labels: Mapping[str, str]) -> "Figure":
        if events:
            return shown.iplot(window=window, labels=labels, simultaneous=simultaneous)
        if options.frame == "by_share":
            of_spt = found["spt"] if isinstance(found, sd.Comparison) else found
            return cast("sd.SptResult", of_spt).plot_by_share(labels=labels)
        if isinstance(found, sd.Comparison) and not options.plot_cohorts:
            return sd.coefplot(fits(), labels=labels)
        return found.plot(cohorts=options.plot_cohorts, labels=labels)

    return output.Report(text, partial(tables.table, table, options), plot, appendix)


def _event_study(options: argparse.Namespace) -> tuple[str, list, dict[str, Any]]:
    """Return the member of a result that gives the event study asked for, with its arguments."""
    if options.event_contrast:
        subgroups = [_subgroup(word, options) for word in options.event_contrast]
        return "contrast", subgroups, {"event_study": True}
    subgroup = None if options.subgroup is None else _subgroup(options.subgroup, options)
    return "event_study", [], {"simultaneous": options.simultaneous, "subgroup": subgroup}


def _subgroup(word: str, options: argparse.Namespace) -> str | list[str]:
    return word.split(",") if len(options.by) > 1 or "," in options.by[0] else word


def _with_contrast(found: Found, a: object, b: object) -> list[FitView]:
    """Describe the fits, each with a last row for the contrast of two subgroups."""
    contrasts = {view.name: view for view in as_views(found.contrast(a, b))}
    views = as_views(found)
    return [
        view.with_rows(contrasts[view.name]) if view.name in contrasts else view for view in views
    ]


def frame_text(name: str, frame: pd.DataFrame) -> str:
    """Print a frame under its name."""
    numbers = frame.drop(columns="caveats", errors="ignore").dropna(axis=1, how="all")
    return f"{name}:\n{numbers.to_string(index=False, float_format='{:.4g}'.format)}"
