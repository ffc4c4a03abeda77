"""The command `honest`, which fits an event study and bounds its effect for several m."""

import argparse

import synthdid_py as sd
from synthdid_py.cli import fits, inputs, output, records
from synthdid_py.cli.flags import flags_of, keywords
from synthdid_py.estimators.honest.api import fit_event_study, honest_method

OWN = flags_of(sd.honest, "fit", "alpha")
OF_FIT = flags_of(honest_method, "by", *OWN)
TABLE = {name: flag for name, flag in fits.TABLE.items() if name != "keep"}


def add_command(commands: argparse._SubParsersAction) -> None:
    """Add the command, with the shared options for the event study."""
    parser = inputs.add_command(commands, "honest", sd.honest)
    inputs.add_formula(parser)
    for flag in (OWN | OF_FIT).values():
        flag.add_to(parser)
    group = output.add_options(parser, "the sets against m")
    for flag in TABLE.values():
        flag.add_to(group)
    inputs.add_data(parser)
    parser.set_defaults(run=_honest)


def _honest(options: argparse.Namespace) -> output.Report:
    fits.check_tables(options)
    data = inputs.read_data(options)
    given = keywords(OF_FIT, vars(options), inputs.unit_labels(options, data))
    sets = sd.honest(
        fit_event_study(options.formula, data, **given), **keywords(OWN, vars(options))
    )
    frame = records.flat(sets.tidy())

    def text(kind: str) -> str:
        if kind == "json":
            facts = {"restriction": sets.restriction, "breakdown": sets.breakdown()}
            return records.to_json({**facts, "estimates": frame, "notes": sets.notes})
        if kind == "csv":
            return records.to_csv(frame)
        if kind == "summary":
            return str(sets.summary())
        return str(sd.etable(sets, kind, **fits.table_keywords(options, kind)))

    return output.Report(text, sets.plot)
