"""The options of tables on the command line."""

import argparse
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import synthdid_py as sd
from synthdid_py.cli import output
from synthdid_py.cli.flags import Flag, dashed, flags_of, keywords
from synthdid_py.cli.output import labels, pairs
from synthdid_py.errors import OptionError
from synthdid_py.report.formats.render import WITH_LABELS
from synthdid_py.report.formats.table import Table

# A command has one formula, and so one panel. Its --window is the estimator's.
TABLE = flags_of(sd.etable, "type", "file_name", "event_study", "simultaneous", "window", "panels")
TABLE["rows"] = replace(TABLE["rows"], help='Your own rows, as in --rows "Trends=No,Yes".')
TABLE["groups"] = replace(TABLE["groups"], help="Titles over the columns, as in DiD=2 Synthetic=2.")
TABLE["latex_labels"] = replace(
    TABLE["labels"], name="latex_labels", help="Like --labels, for names that are LaTeX already."
)
LABELS = ("labels", "latex_labels")
STYLE = ("digits", "stars", "below")
OF_EVERY_TABLE = (*LABELS, "digits", "rows", "groups", "caption", "label", "notes")


def add_flags(group: argparse._ActionsContainer, *names: str) -> None:
    """Add the options that every table has and those with these `names`, or all."""
    for name, flag in TABLE.items():
        if names and name not in (*names, *OF_EVERY_TABLE):
            continue
        flag.add_to(group)
        if name == "stars":
            group.add_argument(
                "--no-stars", dest="stars", action="store_false", default=argparse.SUPPRESS,
                help="Give no stars.",
            )  # fmt: skip


def with_stars_spelt_out(words: Sequence[str]) -> list[str]:
    """Keep --stars a switch where no threshold follows it, lest it take the formula for one."""
    spelt_out = list(words)
    for i, word in enumerate(words):
        following = "".join(words[i + 1 : i + 2])
        if word == "--stars" and not re.fullmatch(r"[\[(]?\.?\d[\d.,e \])-]*", following):
            spelt_out[i] = "--stars=true"
    return spelt_out


def check_tables(options: argparse.Namespace) -> None:
    """Refuse a table's options if there is no table. An appendix and a plot take some too."""
    asked, given = output.formats(options), vars(options)
    if not asked & set(output.LAID_OUT.values()):
        for name in TABLE.keys() & given.keys():
            in_report = options.report and name in (*LABELS, *STYLE)
            if not (in_report or (options.plot and name in LABELS)):
                raise OptionError(f"{dashed(name)} needs a table: add, say, --out table.tex.")
    if "label" in given and not asked & set(WITH_LABELS):
        raise OptionError("--label needs a table in LaTeX, HTML or Typst.")


def style(options: argparse.Namespace) -> dict[str, Any]:
    """Read the options that say how estimates are written."""
    return keywords({name: TABLE[name] for name in STYLE}, vars(options))


def table(lay_out: Callable[..., Table], options: argparse.Namespace) -> Table:
    """Call `lay_out` with the options that were given, and add the caption and the notes."""
    given = vars(options)
    found: dict[str, Any] = style(options)
    if "keep" in given:  # event times, or else names, even if those look like numbers
        kinds = (list[int],) if options.event_study else (list[str],)
        found["keep"] = Flag("keep", kinds, None, (), "").value(given["keep"])
    if names := labels(options):
        found["labels"] = names
    if rows := pairs(options, "rows"):
        found["rows"] = {k: v.split(",") if "," in v else v for k, v in rows.items()}
    if groups := pairs(options, "groups"):
        width = Flag("groups", (int,), None, (), "")
        found["groups"] = {title: width.value(word) for title, word in groups.items()}
    laid_out = lay_out(**found).noting(given.get("notes", ()))
    return replace(laid_out, caption=given.get("caption"), label=given.get("label"))
