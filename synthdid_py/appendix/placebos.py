"""The sections of an appendix on placebos: in time, in space, and their rates in the backtest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.appendix.common import each, side_by_side, weighting
from synthdid_py.appendix.reproduction import method_name
from synthdid_py.backtesting.api import backtest
from synthdid_py.backtesting.result import Backtest, Run
from synthdid_py.core.shared import as_list
from synthdid_py.errors import SynthdidError, count
from synthdid_py.estimators.sc.result import ScResult
from synthdid_py.notes import Note
from synthdid_py.report import backtests, numbers
from synthdid_py.report.formats.document import Block, Picture
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.view import FitView
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import checked_leads


def run_backtest(fits: Mapping[str, Result], data: Any, **settings: Any) -> Backtest:
    """Backtest the fits' own calls, after checking that the data still give those fits."""
    methods: dict[str, dict[str, Any]] = {}
    for fit in fits.values():
        call = fit._call
        if call is None or call.options is None or (name := method_name(call)) is None:
            raise SynthdidError(f"The call behind {fit.method} cannot be run again.")
        _check_same(fit, call.function(call.formula, data, **call.options))
        methods[name] = {key: value for key, value in call.options.items() if key != "by"}
    donors = [as_list(options.get("donors")) for options in methods.values()]
    if donors[0] is not None and all(own == donors[0] for own in donors):
        settings["donors"] = donors[0]  # they are then the stand-ins too
    return backtest(fit.sample.names.formula, data, methods=methods, **settings)


class ChangedDataError(SynthdidError):
    """The data at hand are not those that a fit was made from."""


def _check_same(fit: Result, again: Result) -> None:
    then, now = (each.bounds().iloc[0].to_numpy() for each in (fit, again))
    scale = np.abs(then[np.isfinite(then)]).max(initial=0)
    if fit.nobs != again.nobs or not np.allclose(then, now, 1e-6, 1e-6 * scale, equal_nan=True):
        raise ChangedDataError(
            f"The data no longer give this {fit.method} fit, so a backtest on them would be of "
            "another study. Fit again, pass the original rows as data=, or skip it with runs=0."
        )


def in_time(fits: Sequence[Result], style: Mapping[str, Any]) -> list[Block]:
    """Tabulate the effects of adoptions that are dated too early."""
    onset = "any anticipation" if any(fit._last_quiet < -1 for fit in fits) else "adoption"
    if not weighting(fits):
        if any(map(_has_leads, fits)):
            return [f"The event study's estimates before {onset} are the placebos in time."]
        return []
    found, reasons = each(weighting(fits), _backdated)
    if not found:
        return list(reasons)
    text = (
        "Each row dates adoption too early, fits the weights again, and gives the mean effect from "
        f"then until just before {onset}. It should be near zero. The main estimates' caveats "
        "apply here too."
    )
    views = [view for _, view in found]
    return [text, *side_by_side(views, "Placebos in time", style), *reasons]


def _has_leads(fit: Result) -> bool:
    events = fit._view().events
    return not isinstance(events, str) and events.index.min() < fit._last_quiet


def _backdated(fit: Result) -> FitView:
    """Describe a fit's placebos in time, each with the notes on its own test."""
    rows, notes, inferences = {}, list[Note](), dict[object, str]()
    for lead in checked_leads(fit._tables):
        name, placebo = f"{count(lead, 'period')} early", fit._tables.placebo_effect(lead)
        rows[name], inferences[name] = placebo.row, placebo.inference
        notes += [note.only_for([name]) for note in placebo.notes() if note.scope == "all"]
    # Errors that the main fit cannot trust are no better here, and the refit may not check them.
    notes += [note for note in fit.notes if note.scope == "all" and not note.stars]
    view = fit._view()
    return FitView(
        view.name, view.outcome, pd.concat(rows).droplevel(1), "", view.alpha,
        inference=view.inference, row_inference=inferences, labels=view.labels,
        range_of=view.range_of,
        flags=tuple(note for note in notes if note.casts_doubt),
        remarks=tuple(note for note in notes if note.is_remark),
    )  # fmt: skip


def in_space(fits: Mapping[str, Result], test: Backtest | None) -> list[Block]:
    """Set each estimate among those of the untreated clusters."""
    blocks: list[Block] = []
    if test is not None:
        blocks += _among_runs(list(fits.values()), test)
    with_gaps = [fit for fit in fits.values() if isinstance(fit, ScResult)]
    for _, figure in each(with_gaps[:1], ScResult.plot_placebos)[0]:
        blocks.append(Picture("gaps", figure, "The gap of SC among those of its placebos"))
    return blocks


def _among_runs(fits: list[Result], test: Backtest) -> list[Block]:
    actual, placebos = {}, {}
    for fit, runs in zip(fits, test._runs.values(), strict=True):
        estimate = Run.of(fit, event_study=False).overall[0]
        if np.isfinite(estimate) and runs["Estimate"].notna().any():
            actual[fit.method], placebos[fit.method] = estimate, runs["Estimate"].dropna()
    if not actual:
        return []
    digits = numbers.places(pd.concat([*placebos.values(), pd.Series(actual)]).abs().max())
    rows: list[Row] = []
    for name, values in placebos.items():
        figures = (numbers.number(x, digits) for x in (actual[name], values.min(), values.max()))
        n_as_large = int((values.abs() >= abs(actual[name])).sum())
        rows.append([name, *map(Figures, (*figures, len(values), n_as_large))])
    head: Row = ["", "Estimate", "Lowest", "Highest", "Placebos", "As large"]
    notes = ["As large: the placebos that are at least as far from zero as the estimate."]
    notes += test._scenarios.notes
    of_sets = [
        f"{fit.method}: the midpoint of its range stands in for an estimate."
        for fit in fits
        if fit._view().is_set
    ]
    figure = backtests.among_placebos(actual, placebos, fits[0]._outcome, of_sets)
    return [
        f"{test._scenarios.description} An estimate that lies among these placebos is no larger "
        "than what the method finds where nothing happened. This describes, and is not the test "
        "behind the main table.",
        Table([head], [Part(rows)], [*notes, *of_sets], "Placebos in space"),
        Picture("placebos", figure, "The estimates among their placebos"),
    ]


def rates(test: Backtest, labels: Mapping[str, str] | None) -> list[Block]:
    """Show how often each method finds an effect in those placebos."""
    blocks: list[Block] = [
        "The same placebos show how each method does on these data when the true effect is zero. "
        f"Its rejection rate should not exceed {test.alpha:g}. Power is the share of runs that "
        "would detect an effect of the size given.",
        replace(test._table(labels=labels), caption="Errors, rejection rates and power"),
    ]
    if test.tidy()["Rejection rate"].notna().any():
        blocks.append(Picture("power", test.plot(labels=labels), "Power against the true effect"))
    return blocks
