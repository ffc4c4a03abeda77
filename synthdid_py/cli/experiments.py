"""The commands for experiments: `design`, and `power` and `estimate` on a saved plan."""

import argparse
import re
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import synthdid_py as sd
from synthdid_py.cli import fits, inputs, output, records, tables
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.design.solve import INTERRUPTED
from synthdid_py.errors import show
from synthdid_py.options import check_count
from synthdid_py.report.formats import plain
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.tables.layout import Groups, with_own


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Add the three commands."""
    parser = _add_command(commands, "design", sd.design, _design)
    inputs.add_formula(parser, "outcome ~ 1 + covariates | unit + time")
    group = output.add_options(parser, "the fit of the treated and the controls")
    tables.add_flags(group, *tables.OF_EVERY_TABLE)
    inputs.add_data(parser)
    parser.epilog = "JSON output is the plan, for power and estimate. Other files hold its weights."

    plan = "A plan that design wrote with --out plan.json. Its formula is run as Python code."
    parser = _add_command(commands, "power", sd.Plan.power, _power)
    parser.add_argument("plan", type=Path, help=plan.partition(" Its")[0])
    tables.add_flags(output.add_options(parser, None), *tables.OF_EVERY_TABLE)

    parser = _add_command(commands, "estimate", sd.Plan.estimate, _estimate)
    parser.add_argument("plan", type=Path, help=plan)
    fits.add_output(parser)
    inputs.add_data(parser)


def _add_command(
    commands: argparse._SubParsersAction, name: str, function: Callable, run: Callable
) -> argparse.ArgumentParser:
    parser = inputs.add_command(commands, name, function)
    for flag in flags_of(function).values():
        flag.add_to(parser)
    parser.set_defaults(run=run)
    return parser


def _design(options: argparse.Namespace) -> output.Report:
    tables.check_tables(options)
    data = inputs.read_data(options)
    given = keywords(flags_of(sd.design), vars(options), inputs.unit_labels(options, data))
    if "blank_periods" in given:
        given["blank_periods"] = _blank_periods(options.blank_periods)
    plan = sd.design(options.formula, data, **given)
    options.interrupted = plan.status == INTERRUPTED  # its best plan is delivered all the same

    def text(kind: str) -> str:
        if kind in output.SUMMARIES:
            return str(plan.summary(full=kind == "full"))
        if kind == "csv":
            return records.to_csv(records.flat(plan.weights()))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "plan.json"
            plan.save(path)
            return path.read_text(encoding="utf-8")

    return output.Report(text, partial(tables.table, plan._table, options), plan.plot)


def _blank_periods(words: list[str]) -> Any:
    """Read one whole number as a count, and all else as labels of periods, never of units."""
    if words[0].startswith(("[", "(")):
        return flags_of(sd.design)["blank_periods"].value(words)
    if len(words) == 1 and re.fullmatch(r"-?\d+", words[0]):
        return int(words[0])
    return [label.strip() for word in words for label in word.split(",") if label.strip()]


def _power(options: argparse.Namespace) -> output.Report:
    tables.check_tables(options)
    table = sd.load(options.plan).power(**keywords(flags_of(sd.Plan.power), vars(options)))

    def text(kind: str) -> str:
        if kind == "json":
            return records.to_json({"power": table, "notes": table.attrs["notes"]})
        return records.to_csv(table) if kind == "csv" else plain.text(_table(table))

    return output.Report(text, partial(tables.table, partial(_table, table), options))


def _estimate(options: argparse.Namespace) -> output.Report:
    fits.check_output(options)
    plan, given = sd.load(options.plan), keywords(flags_of(sd.Plan.estimate), vars(options))
    data = inputs.read_data(options)
    return fits.report(plan.estimate(data, **given), options, data)


def _table(
    frame: pd.DataFrame,
    digits: int = 4,
    labels: Mapping[str, str] | None = None,
    rows: Mapping[str, Any] | None = None,
    groups: Groups | None = None,
) -> Table:
    """Lay out a frame whose first column holds labels."""
    check_count("digits", digits, 0)
    body: list[Row] = [
        [show(label), *(Figures(_figure(x, digits)) for x in numbers)]
        for label, *numbers in frame.itertuples(index=False)
    ]
    table = Table([list(frame.columns)], [Part(body)], list(frame.attrs.get("notes", [])))
    return with_own(table.relabelled(labels), rows, groups, digits)


def _figure(number: float, digits: int) -> str:
    if isinstance(number, int):
        return str(number)
    return "" if pd.isna(number) else f"{number:.{digits}f}"
