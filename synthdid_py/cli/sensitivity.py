"""The command `honest`, which fits an event study and bounds its effect for several m."""

import argparse
from functools import partial

import synthdid_py as sd
from synthdid_py.cli import inputs, output, records, tables
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.errors import OptionError
from synthdid_py.estimators.honest.api import fit_event_study, honest_method
from synthdid_py.report.tables.api import laid_out

OWN = flags_of(sd.honest, "fit", "alpha", "vcov")
OF_FIT = flags_of(honest_method, "by", *OWN)


def add_command(commands: argparse._SubParsersAction) -> None:
    """Add the command, with the shared options for the event study."""
    parser = inputs.add_command(commands, "honest", sd.honest)
    inputs.add_formula(parser)
    for flag in (OWN | OF_FIT).values():
        flag.add_to(parser)
    group = output.add_options(parser, "the sets against m")
    tables.add_flags(group, *(name for name in tables.TABLE if name != "keep"))
    inputs.add_data(parser)
    parser.set_defaults(run=_honest)


def _honest(options: argparse.Namespace) -> output.Report:
    tables.check_tables(options)
    data = inputs.read_data(options)
    given = keywords(OF_FIT, vars(options), inputs.unit_labels(options, data))
    own = keywords(OWN, vars(options))
    if isinstance(own.get("event_time"), dict):
        own["event_time"] = _as_numbers(own["event_time"])
    sets = sd.honest(fit_event_study(options.formula, data, **given), **own)
    frame = records.flat(sets.tidy())

    def text(kind: str) -> str:
        if kind == "json":
            facts = {"restriction": sets.restriction, "breakdown": sets.breakdown()}
            return records.to_json({**facts, "estimates": frame, "notes": sets.notes})
        if kind == "csv":
            caveats = [records.caveats_on(view, view.tidy.index[0]) for view in sets._views()]
            return records.to_csv(frame.assign(caveats=caveats))
        return str(sets.summary(full=kind == "full"))

    return output.Report(text, partial(tables.table, partial(laid_out, sets), options), sets.plot)


def _as_numbers(pairs: dict) -> dict[int, float]:
    """Read the pairs of ``--event-time 0=0.9 3=0.1``, whose event times arrive as text."""
    try:
        return {int(str(time)): float(weight) for time, weight in pairs.items()}
    except (TypeError, ValueError):
        raise OptionError(
            "--event-time takes pairs of a whole number and its weight, such as 0=0.9 3=0.1."
        ) from None
