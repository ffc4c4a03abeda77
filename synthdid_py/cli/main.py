"""Parse the command line, run a command, and report trouble without a traceback."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NoReturn

import synthdid_py as sd
from synthdid_py.cli import backtests, experiments, fits, output, sensitivity
from synthdid_py.cli.demo import demo
from synthdid_py.cli.flags import in_flags
from synthdid_py.cli.tables import with_stars_spelt_out
from synthdid_py.errors import OptionError, nearest

_EXAMPLE = 'synthdid spt "y ~ treat | unit + time" data.dta --cluster state --out table.tex'


class _Parser(argparse.ArgumentParser):
    """Options are spelt in full, so that a later release cannot change what a script means."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message}. See {self.prog} --help.")

    def flags(self) -> list[str]:
        return [flag for action in self._actions for flag in action.option_strings]


def _parser() -> tuple[_Parser, dict[str, _Parser]]:
    parser = _Parser(prog="synthdid", description=sd.__doc__, epilog=f"Example: {_EXAMPLE}")
    parser.add_argument("--version", action="version", version=f"synthdid {sd.__version__}")
    parser.set_defaults(interrupted=False)
    commands = parser.add_subparsers(required=True, dest="command", metavar="command")
    fits.add_commands(commands)
    sensitivity.add_command(commands)
    backtests.add_command(commands)
    experiments.add_commands(commands)
    command = commands.add_parser("demo", help="Run spt, twfe and sdid on real data.")
    command.add_argument(
        "--out", type=Path, default=Path("synthdid_demo"), help="The folder for its files."
    )
    return parser, commands.choices


def _run(options: argparse.Namespace, unknown: list[str], flags: Collection[str]) -> None:
    for word in unknown:
        flag = word.partition("=")[0]
        if flag.startswith("-"):
            raise OptionError(f"{options.command} has no option {flag}. {nearest(flag, flags)}")
        raise OptionError(f"{word!r} was not expected. Is the formula in quotes?")
    if options.command == "demo":
        demo(options.out)
        return
    output.check_paths(options, [getattr(options, n) for n in ("data", "plan") if n in options])
    output.deliver(options.run(options), options)
    if options.interrupted:
        raise KeyboardInterrupt


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. It exits with 0; 1 for bad data or files, 2 for bad options, 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    flags: list[str] = []

    def tell(kind: str, message: object) -> None:
        print(f"{kind}: {in_flags(str(message), flags)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", sd.SynthdidWarning)
            warnings.showwarning = lambda message, *_, **__: tell("warning", message)
            parser, commands = _parser()
            typed = sys.argv[1:] if arguments is None else arguments
            options, unknown = parser.parse_known_args(with_stars_spelt_out(typed))
            options.typed = ["synthdid", *typed]
            flags += commands[options.command].flags()
            _run(options, unknown, flags)
    except BrokenPipeError:  # as under `| head`; Python would complain again when it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (sd.SynthdidError, OSError, ImportError, MemoryError) as error:
        tell("error", str(error) or "There is not enough memory.")
        return 2 if isinstance(error, OptionError) else 1
    except KeyboardInterrupt:
        tell("error", "Interrupted.")
        return 130
    return 0
