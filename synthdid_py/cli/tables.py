"""The options of tables on the command line."""

import argparse
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import synthdid_py as sd
from synthdid_py.cli import output
from synthdid_py.cli.flags import Flag, dashed, flags_of, keywords
from synthdid_py.errors import OptionError
from synthdid_py.report.formats.render import WITH_LABELS
from synthdid_py.report.formats.table import Table

# A command has one formula, and so one panel. Its --window is the estimator's.
TABLE = flags_of(sd.etable, "type", "file_name", "event_study", "window", "panels")
TABLE["rows"] = replace(TABLE["rows"], help='Your own rows, as in --rows "Trends=No,Yes".')
TABLE["groups"] = replace(TABLE["groups"], help="Titles over the columns, as in DiD=2 Synthetic=2.")
TABLE["latex_labels"] = replace(
    TABLE["labels"], name="latex_labels", help="Like --labels, for names that are LaTeX already."
)
LABELS = ("labels", "latex_labels")


def add_flags(group: argparse._ActionsContainer, *names: str) -> None:
    """Add the options with these `names`, or all."""
    for name in names or TABLE:
        TABLE[name].add_to(group)


def check_tables(options: argparse.Namespace) -> None:
    """Refuse a table's options if there is no table. An appendix takes the labels too."""
    asked, given = output.formats(options), vars(options)
    if not asked & set(output.LAID_OUT.values()):
        for name in TABLE.keys() & given.keys():
            if not (options.report and name in LABELS):
                raise OptionError(f"{dashed(name)} needs a table: add, say, --out table.tex.")
    if "label" in given and not asked & set(WITH_LABELS):
        raise OptionError("--label needs a table in LaTeX, HTML or Typst.")


def labels(options: argparse.Namespace) -> dict[str, str]:
    """Read the labels. They are prose, in which a comma separates nothing."""
    raw = {name: sd.Latex(text) for name, text in _pairs(options, "latex_labels").items()}
    return {**_pairs(options, "labels"), **raw}


def table(lay_out: Callable[..., Table], options: argparse.Namespace) -> Table:
    """Call `lay_out` with the options that were given, and add the caption and the notes."""
    given = vars(options)
    found: dict[str, Any] = keywords({k: TABLE[k] for k in ("digits", "stars", "keep")}, given)
    if "keep" in given and options.event_study:
        found["keep"] = Flag("keep", (list[int],), None, (), "").value(given["keep"])
    if names := labels(options):
        found["labels"] = names
    if rows := _pairs(options, "rows"):
        found["rows"] = {k: v.split(",") if "," in v else v for k, v in rows.items()}
    if groups := _pairs(options, "groups"):
        width = Flag("groups", (int,), None, (), "")
        found["groups"] = {title: width.value(word) for title, word in groups.items()}
    laid_out = lay_out(**found).noting(given.get("notes", ()))
    return replace(laid_out, caption=given.get("caption"), label=given.get("label"))


def _pairs(options: argparse.Namespace, name: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in vars(options).get(name, ())]
    if not all(equals for _, equals, _ in pairs):
        example = {"rows": "Trends=No,Yes", "groups": "Synthetic=2"}.get(
            name, "treat=Death penalty"
        )
        raise OptionError(f'{dashed(name)} takes pairs, as in {dashed(name)} "{example}".')
    return {key: text for key, _, text in pairs}
