"""Print a result and write its files, each in the format that its ending names."""

import argparse
import io
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from synthdid_py.cli.flags import dashed
from synthdid_py.errors import OptionError, listing
from synthdid_py.report.formats.document import ENDINGS as APPENDICES
from synthdid_py.report.formats.endings import TABLES
from synthdid_py.report.formats.latex_text import Latex
from synthdid_py.report.formats.render import BINARIES, file_content
from synthdid_py.report.formats.table import Table
from synthdid_py.report.summary import ON_REQUEST
from synthdid_py.writing import check_writable, write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = TABLES | {".json": "json"}
# The command line's CSV is for programs, and holds a frame, not a laid-out table.
LAID_OUT = {ending: kind for ending, kind in TABLES.items() if kind != "csv"}
SUMMARIES = ("summary", "full")
PLOTS = (".pdf", ".png", ".svg", ".eps", ".jpg")


@dataclass(frozen=True)
class Report:
    """A command's result. `text` writes one of the `SUMMARIES`, 'json' or 'csv'.

    `figure` is called with the `labels`.
    """

    text: Callable[[str], str]
    table: Callable[[], Table]
    figure: Callable[..., "Figure"] | None = None
    appendix: Callable[[], dict[Path, bytes]] = dict


def add_options(parser: argparse.ArgumentParser, plot: str | None) -> argparse._ArgumentGroup:
    """Add the options that say where the result goes. `plot` says what the figure shows."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=f"Write the result to a file ending in {', '.join(FORMATS)}. May be repeated.",
    )
    if plot:
        text = f"Draw {plot} in a file ending in {', '.join(PLOTS)}."
        group.add_argument("--plot", type=Path, metavar="FILE", help=text)
    parser.set_defaults(plot=None, report=[])
    group.add_argument(
        "--print",
        choices=(*SUMMARIES, "json", "csv", "none"),
        default="summary",
        help="What goes to standard output. full is the summary with every note. Default: summary.",
    )
    return group


def formats(options: argparse.Namespace) -> set[str]:
    """Return the formats that were asked for."""
    return {options.print, *(FORMATS.get(path.suffix.lower(), "") for path in options.out)}


def labels(options: argparse.Namespace) -> dict[str, str]:
    """Read the labels. They are prose, in which a comma separates nothing."""
    raw = {name: Latex(text) for name, text in pairs(options, "latex_labels").items()}
    return {**pairs(options, "labels"), **raw}


def pairs(options: argparse.Namespace, name: str) -> dict[str, str]:
    """Read an option's words as NAME=TEXT."""
    parts = [word.partition("=") for word in vars(options).get(name, ())]
    if not all(equals for _, equals, _ in parts):
        example = {"rows": "Trends=No,Yes", "groups": "Synthetic=2"}.get(
            name, "treat=Death penalty"
        )
        raise OptionError(f'{dashed(name)} takes pairs, as in {dashed(name)} "{example}".')
    return {key: text for key, _, text in parts}


def check_paths(options: argparse.Namespace, inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    sources = [path.expanduser() for path in inputs if path.expanduser().exists()]
    targets = [("--out", path, tuple(FORMATS)) for path in options.out]
    targets += [("--plot", options.plot, PLOTS)] if options.plot else []
    targets += [("--report", path, APPENDICES) for path in options.report]
    if both := set(options.out) & set(options.report):
        raise OptionError(f"--out and --report both name {listing(both)}. Give each its own file.")
    for flag, path, endings in targets:
        if path.suffix.lower() not in endings:
            raise OptionError(f"{flag} {path} must end in one of {listing(endings, 12)}.")
        file = path.expanduser()
        if file.exists() and any(map(file.samefile, sources)):
            raise OptionError(f"{flag} {path} would overwrite the input. Choose another name.")
        check_writable(path)


def deliver(report: Report, options: argparse.Namespace) -> None:
    """Make everything first and write it afterwards, so that a refusal leaves no file for make."""
    files = {path: _content(report, FORMATS[path.suffix.lower()]) for path in options.out}
    if options.plot and report.figure:
        figure = partial(report.figure, labels=labels(options))
        files[options.plot] = draw(figure, options.plot.suffix[1:].lower())
    if options.report:
        without_display()
        files |= report.appendix()
    printed = "" if options.print == "none" else _ended(report.text(options.print))
    if options.print == "summary":
        printed = printed.replace(ON_REQUEST, "--print full")
    write_files(files)
    if options.print == "csv" and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    print(printed, end="", flush=True)


def _content(report: Report, kind: str) -> bytes:
    if kind in ("json", "csv"):
        return _ended(report.text(kind)).encode()
    content = file_content(report.table(), kind)
    return content if kind in BINARIES else _ended(content.decode()).encode()


def draw(make: Callable[[], "Figure"], kind: str) -> bytes:
    """Render a figure without a display."""
    without_display()
    buffer = io.BytesIO()
    make().savefig(buffer, format=kind, dpi=300)
    return buffer.getvalue()


def without_display() -> None:
    """Have matplotlib open no window."""
    import matplotlib

    matplotlib.use("Agg")


def _ended(text: str) -> str:
    return text.removesuffix("\n") + "\n"
