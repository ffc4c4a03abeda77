"""The command line: ``python -m synthdid_py demo``."""

import argparse
import sys
from pathlib import Path

import synthdid_py as sd


def demo(folder: Path) -> None:
    """Print spt beside twfe on real data, and write their event study and table to `folder`."""
    data = sd.datasets.death_penalty()
    print("Did New York's return to the death penalty in 1995 change county murder rates?\n")
    formula = "murdrate ~ treat | county + year"
    fits = [method(formula, data, cluster="state") for method in (sd.twfe, sd.spt)]
    labels = {"treat": "Death penalty", "murdrate": "murders per 10,000"}
    print(*fits, sd.etable(fits, "text", labels=labels), sep="\n\n")
    folder.mkdir(parents=True, exist_ok=True)
    sd.etable(fits, file_name=folder / "table.tex", labels=labels)
    sd.iplot(fits, labels=labels).savefig(folder / "event_study.png", dpi=150)
    print(f"\nWrote {folder / 'table.tex'} and {folder / 'event_study.png'}.")


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m synthdid_py", description=sd.__doc__)
    commands = parser.add_subparsers(required=True, metavar="command")
    command = commands.add_parser("demo", help="run spt and twfe on real data")
    command.add_argument(
        "--out", type=Path, default=Path("synthdid_demo"), help="the folder for the plot and table"
    )
    options = parser.parse_args(arguments)
    try:
        demo(options.out)
    except (sd.SynthdidError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
