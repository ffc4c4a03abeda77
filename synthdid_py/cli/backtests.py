"""The command `backtest`."""

import argparse
from functools import partial

import synthdid_py as sd
from synthdid_py.cli import fits, inputs, output, records, results, tables
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.errors import OptionError, listing

OWN = flags_of(sd.backtest, "methods", "options", "shared")
FRAMES = {"estimates": "tidy", "diagnostics": "diagnostics", "runs": "runs"}


def add_command(commands: argparse._SubParsersAction) -> None:
    """Add the command, with the options of `compare` and its own."""
    parser = inputs.add_command(commands, "backtest", sd.backtest)
    inputs.add_formula(parser)
    for flag in (OWN | fits.comparing(*OWN, "by")).values():
        flag.add_to(parser)
    fits.add_method_option(parser)
    group = output.add_options(parser, "each method's rejection rate against the effect")
    group.add_argument(
        "--frame",
        choices=FRAMES,
        help="What CSV output holds. Default: estimates, by event time with --event-study.",
    )
    tables.add_flags(group, *tables.OF_EVERY_TABLE)
    inputs.add_data(parser)
    parser.set_defaults(run=_backtest)


def _backtest(options: argparse.Namespace) -> output.Report:
    tables.check_tables(options)
    if options.frame and "csv" not in output.formats(options):
        raise OptionError(results.NEEDS_CSV)
    words = fits.words_by_method(options, *OWN, "by")
    data = inputs.read_data(options)
    labels = inputs.unit_labels(options, data)
    given = keywords(OWN, vars(options), labels)
    if "donors" in options:  # given for all methods, they are also the stand-ins
        given |= keywords({"donors": flags_of(sd.twfe)["donors"]}, vars(options), labels)
    test = sd.backtest(options.formula, data, methods=fits.method_keywords(words, labels), **given)

    events = given.get("event_study", False)
    frames = {name: records.flat(getattr(test, member)()) for name, member in FRAMES.items()}
    frames["runs"]["stand_ins"] = [listing(each, len(each)) for each in frames["runs"]["stand_ins"]]
    if events:
        frames["event_study"] = records.flat(test.event_study())

    def text(kind: str) -> str:
        if kind == "json":
            return records.to_json(frames | {"failed": test.failed, "notes": test.notes})
        if kind == "csv":
            part = options.frame or ("event_study" if events else "estimates")
            return records.to_csv(frames[part])
        below = [results.frame_text("event_study", frames["event_study"])] if events else []
        return "\n\n".join([str(test.summary(full=kind == "full")), *below])

    return output.Report(text, partial(tables.table, test._table, options), test.plot)
