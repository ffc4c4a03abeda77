"""The commands that estimate: one for each estimator, and `compare`."""

import argparse
import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import synthdid_py as sd
from synthdid_py.cli import inputs, output
from synthdid_py.cli.flags import Flag, Labels, dashed, flags_of, keywords
from synthdid_py.cli.results import PATHS, add_output, check_output, report
from synthdid_py.errors import OptionError, listing, nearest
from synthdid_py.estimators.calls import shares
from synthdid_py.estimators.registry import ESTIMATORS, METHODS
from synthdid_py.options import check_choice


def add_commands(commands: argparse._SubParsersAction) -> None:
    """Add a command for every registered estimator, and one to compare them."""
    for name, function in ESTIMATORS.items():
        parser = _add_command(commands, name, function, flags_of(function), PATHS)
        parser.set_defaults(run=partial(_estimate, function))
    plot = "the estimates, or with --event-study the event studies,"
    parser = _add_command(commands, "compare", sd.compare, comparing(), plot)
    add_method_option(parser)
    parser.set_defaults(run=_compare)


def add_method_option(parser: argparse.ArgumentParser) -> None:
    """Add the way to address one of several methods."""
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        metavar="METHOD.NAME=VALUE",
        help="An option for one method only, such as spt.pre_periods=5. May be repeated.",
    )


def _add_command(
    commands: argparse._SubParsersAction,
    name: str,
    function: Callable,
    flags: dict[str, Flag],
    plot: str,
) -> argparse.ArgumentParser:
    parser = inputs.add_command(commands, name, function)
    inputs.add_formula(parser)
    for flag in flags.values():
        flag.add_to(parser)
    add_output(parser, plot)
    inputs.add_data(parser)
    return parser


def comparing(*skipped: str) -> dict[str, Flag]:
    """Offer the list of methods, and every option that any method has but the `skipped`."""
    default = inspect.signature(sd.compare).parameters["methods"].default
    text = f"Some of {', '.join(METHODS)}. Default: {' '.join(default)}."
    flags = {"methods": Flag("methods", (list[str],), default, (), text)}
    owners: dict[str, dict[str, Flag]] = {}
    for method, function in METHODS.items():
        for name, flag in flags_of(function, *skipped).items():
            owners.setdefault(name, {})[method] = flag
    for name, own in owners.items():
        kinds = tuple(dict.fromkeys(kind for flag in own.values() for kind in flag.kinds))
        text = "For every method." if len(own) == len(METHODS) else f"For {listing(own, 12)}."
        flags[name] = replace(next(iter(own.values())), kinds=kinds, choices=(), help=text)
    return flags


def _estimate(function: Callable[..., sd.Result], options: argparse.Namespace) -> output.Report:
    check_output(options)
    data = inputs.read_data(options)
    given = keywords(flags_of(function), vars(options), inputs.unit_labels(options, data))
    return report(function(options.formula, data, **given), options, data)


def _compare(options: argparse.Namespace) -> output.Report:
    check_output(options)
    words = words_by_method(options)
    data = inputs.read_data(options)
    methods = method_keywords(words, inputs.unit_labels(options, data))
    # twfe falls back on its own errors only if placebos are asked of all methods.
    shared: dict[str, Any] = {}
    if vars(options).get("inference") == "placebo":
        shared["inference"] = "placebo"
    return report(sd.compare(options.formula, data, methods=methods, **shared), options, data)


def words_by_method(options: argparse.Namespace, *skipped: str) -> dict[str, dict[str, Any]]:
    """Hand each chosen method the options that were typed for it, or for all."""
    offered = comparing(*skipped)
    given = {name: words for name, words in vars(options).items() if name in offered}
    choice = offered.pop("methods")
    methods = choice.value(given["methods"]) if "methods" in given else choice.default
    for method in methods:
        check_choice("methods", method, *METHODS)
    if len(set(methods)) < len(methods):
        raise OptionError("--methods must name each method once.")
    flags = {method: flags_of(METHODS[method]) for method in methods}
    for name in offered.keys() & given.keys():
        if not any(shares(method, name, given[name]) for method in methods):
            raise OptionError(f"None of {listing(methods, 9)} has the option {dashed(name)}.")
    words = {method: {k: v for k, v in given.items() if shares(method, k, v)} for method in methods}
    for entry in options.option:
        key, equals, value = entry.partition("=")
        method, _, name = key.replace("-", "_").partition(".")
        if not equals or method not in flags:
            raise OptionError(f"--option {entry} must be METHOD.NAME=VALUE, for {listing(flags)}.")
        if name not in flags[method]:
            raise OptionError(f"{method} has no option {name!r}. {nearest(name, flags[method])}")
        words[method][name] = value
    if "twfe" in words and words["twfe"].get("inference") != "placebo":  # it then draws nothing
        for name in given.keys() & {"reps", "seed"}:
            del words["twfe"][name]
    return words


def method_keywords(words: dict[str, dict[str, Any]], labels: Labels) -> dict[str, dict[str, Any]]:
    """Turn `words_by_method` into values, which may take the data's `labels`."""
    return {name: keywords(flags_of(METHODS[name]), own, labels) for name, own in words.items()}
