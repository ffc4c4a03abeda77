"""The commands for experiments: `design`, and `power` and `estimate` on a saved plan."""

import argparse
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import synthdid_py as sd
from synthdid_py.cli import fits, inputs, output, records
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.errors import show
from synthdid_py.report import markup


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Add the three commands."""
    parser = _add_command(commands, "design", sd.design, _design)
    inputs.add_formula(parser, "outcome ~ 1 + covariates | unit + time")
    output.add_options(parser, "the fit of the treated and the controls")
    inputs.add_data(parser)
    parser.epilog = "JSON output is the plan, for power and estimate. Other files hold its weights."

    plan = "A plan that design wrote with --out plan.json. Its formula is run as Python code."
    parser = _add_command(commands, "power", sd.Plan.power, _power)
    parser.add_argument("plan", type=Path, help=plan.partition(" Its")[0])
    output.add_options(parser, None)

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
    data = inputs.read_data(options)
    given = keywords(flags_of(sd.design), vars(options), inputs.unit_labels(options, data))
    if "blank_periods" in given:
        given["blank_periods"] = _blank_periods(options.blank_periods)
    plan = sd.design(options.formula, data, **given)

    def text(kind: str) -> str:
        if kind == "summary":
            return str(plan.summary())
        if kind != "json":
            return _table(records.flat(plan.weights()), kind)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "plan.json"
            plan.save(path)
            return path.read_text(encoding="utf-8")

    return output.Report(text, plan.plot)


def _blank_periods(words: list[str]) -> Any:
    """Read one whole number as a count, and all else as labels of periods, never of units."""
    if words[0].startswith(("[", "(")):
        return flags_of(sd.design)["blank_periods"].value(words)
    if len(words) == 1 and re.fullmatch(r"-?\d+", words[0]):
        return int(words[0])
    return [label.strip() for word in words for label in word.split(",") if label.strip()]


def _power(options: argparse.Namespace) -> output.Report:
    table = sd.load(options.plan).power(**keywords(flags_of(sd.Plan.power), vars(options)))

    def text(kind: str) -> str:
        if kind == "json":
            return records.to_json({"power": table, "notes": table.attrs["notes"]})
        return _table(table, "text" if kind == "summary" else kind)

    return output.Report(text)


def _estimate(options: argparse.Namespace) -> output.Report:
    fits.check_output(options)
    plan, given = sd.load(options.plan), keywords(flags_of(sd.Plan.estimate), vars(options))
    return fits.report(plan.estimate(inputs.read_data(options), **given), options)


def _table(frame: pd.DataFrame, kind: str) -> str:
    """Write a frame whose first column holds labels."""
    if kind == "csv":
        return records.to_csv(frame)
    body = [
        [show(label), *(markup.Figures(_figure(x)) for x in numbers)]
        for label, *numbers in frame.itertuples(index=False)
    ]
    notes = frame.attrs.get("notes", [])
    return markup.WRITERS[kind](markup.Table([list(frame.columns)], body, [], notes))


def _figure(number: float) -> str:
    if isinstance(number, int):
        return str(number)
    return "" if pd.isna(number) else f"{number:.4f}"
