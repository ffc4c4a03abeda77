"""The sections of an appendix that need only the fits. Each returns its blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.honest.api import honest
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.notes import Note
from synthdid_py.report import numbers
from synthdid_py.report.figures.effects import iplot
from synthdid_py.report.formats.document import Block, Picture
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.tables.api import laid_out
from synthdid_py.report.view import RANGE, FitView, without_advice
from synthdid_py.results.result import Result

T = TypeVar("T")
MOST_COLUMNS = 5
LISTED_DONORS, LISTED_PER_COHORT = 12, 4
FOR_HONEST = ("CSDID", "Imputation", "TWFE", "SDID")  # in the order of preference


def each(
    fits: Sequence[Result], compute: Callable[[Any], T]
) -> tuple[list[tuple[Result, T]], list[str]]:
    """Compute something for each fit. Also say why, for those that lack it."""
    found, reasons = [], []
    for fit in fits:
        try:
            found.append((fit, compute(fit)))
        except SynthdidError as error:
            reasons.append(f"Not available for {fit.method}. {why(error)}".strip())
    return found, reasons


def why(error: object) -> str:
    """Keep of an error what the reader of a paper can use, which may be nothing."""
    reason = without_advice(str(error))
    return reason if str(error).startswith(reason) else ""


def in_columns(items: Sequence[T]) -> Iterator[Sequence[T]]:
    """Divide the columns evenly among as few tables as can hold them."""
    n_tables = -(-len(items) // MOST_COLUMNS)
    for positions in np.array_split(np.arange(len(items)), n_tables) if items else []:
        yield items[positions[0] : positions[-1] + 1]


def _tables(views: Sequence[FitView], caption: str) -> list[Block]:
    return [replace(laid_out(list(some)), caption=caption) for some in in_columns(views)]


def _weighting(fits: Sequence[Result]) -> list[Result]:
    """Keep the fits that choose weights for their donors."""
    return [fit for fit in fits if not isinstance(fit._tables.pre_periods(), str)]


def _sets(fits: Sequence[Result]) -> list[Result]:
    return [fit for fit in fits if isinstance(fit, SptResult)]


def estimates(views: Sequence[FitView]) -> list[Block]:
    """Show the main table."""
    return _tables(views, "Overall effects")


def event_study(views: Sequence[FitView], window: Any) -> list[Block]:
    """Plot the event studies."""
    shown = [view for view in views if not isinstance(view.events, str)]
    if not shown:
        return [f"There is no event study. {why(views[0].events)}"]
    return [Picture("event-study", iplot(shown, window=window), "Effects by time since adoption")]


def frontier(fits: Sequence[Result]) -> list[Block]:
    """Plot the range of effects against the misfit allowed."""
    found, reasons = each(_sets(fits), SptResult.plot_frontier)
    blocks: list[Block] = []
    for i, (_, figure) in enumerate(found):
        blocks.append(
            "Each weighting of the donors misses the treated's earlier trends by some amount, and "
            "implies an effect. The shaded area holds the effects of all weightings that miss by "
            "no more than the amount on the horizontal axis. Where it is wide, a point estimate "
            "owes much to its choice of weights. The range in the main table allows for sampling "
            "noise in the misfit, and so is not one of these."
        )
        blocks.append(Picture(_numbered("frontier", i), figure, "Effects against pre-trend misfit"))
    return [*blocks, *reasons]


def weights(fits: Sequence[Result]) -> list[Block]:
    """Tabulate the largest weights of the fits that choose them, or else those of all."""
    found, reasons = each(_weighting(fits) or fits, Result.weights)
    # Weights on donors and weights on periods cannot share a table.
    columns: dict[str, list[tuple[str, pd.Series]]] = {}
    for fit, frame in found:
        if frame.index.nlevels == 1:
            frame = pd.concat(
                {fit.sample.adoptions[0] if len(fit.sample.adoptions) == 1 else "": frame}
            )
        for name, column in frame.select_dtypes("number").items():
            title = fit.method if name == "weight" else f"{fit.method} {name}"
            columns.setdefault(str(frame.index.names[-1]), []).append((title, column))
    notes = []
    if _sets(fits):
        notes.append(
            "SPT lower and upper: weights that attain the two bounds. Others may do so too."
        )
    tables = [
        _weights_table(unit, dict(some)).noting(notes)
        for unit, every in columns.items()
        for some in in_columns(every)
    ]
    return [*tables, *reasons]


def _weights_table(unit: str, columns: dict[str, pd.Series]) -> Table:
    frame = pd.concat(columns, axis=1)
    cohorts, parts = frame.index.unique(0), []

    def row(name: str, values: pd.Series) -> Row:
        return [name, *(Figures(numbers.number(value, 3)) for value in values)]

    for cohort in cohorts:
        own = frame.xs(cohort)
        own = own.iloc[np.argsort(-own.abs().max(axis=1).to_numpy(), kind="stable")]
        n_listed = LISTED_DONORS if len(cohorts) == 1 else LISTED_PER_COHORT
        n_listed = min(n_listed, int((own.abs().max(axis=1) >= 0.0005).sum()))
        rows = [row(show(donor), values) for donor, values in own.iloc[:n_listed].iterrows()]
        if len(rest := own.iloc[n_listed:]):
            rows.append(row(f"{count(len(rest), 'other')}, together", rest.sum(min_count=1)))
        is_titled = len(cohorts) > 1 and cohort != ""
        parts.append(Part(rows, f"Cohort {show(cohort)}" if is_titled else ""))
    return Table([[unit, *columns]], parts, caption="The largest weights")


def placebos_in_time(fits: Sequence[Result]) -> list[Block]:
    """Tabulate the effects of adoptions that are dated too early."""
    if not _weighting(fits):
        return ["The event study's estimates before adoption are the placebos in time."]
    found, reasons = each(_weighting(fits), Result.placebo_in_time)
    views = []
    for fit, table in found:
        view = fit._view()
        table = table.rename(lambda lead: f"{count(lead, 'period')} early")
        flags = [flag for flag in view.flags if isinstance(flag, Note) and flag.scope == "all"]
        views.append(
            FitView(
                view.name, view.outcome, table, "", view.alpha, inference=view.inference,
                flags=tuple(flags), labels=view.labels, range_of=view.range_of,
                remarks=tuple(note for note in view.remarks if note.code == "unbounded"),
            )
        )  # fmt: skip
    text = (
        "Each row dates adoption too early, fits the weights again, and gives the mean effect up "
        "to the true date. It should be near zero. Any caveats are those of the main estimates."
    )
    return [text, *_tables(views, "Placebos in time"), *reasons]


def leave_one_out(fits: Sequence[Result]) -> list[Block]:
    """Tabulate how far the effect moves without each donor."""
    found, reasons = each(_weighting(fits), Result.leave_one_out)
    rows: list[Row] = []
    for fit, table in found:
        whole = fit.tidy().iloc[:1]
        digits, columns = numbers.decimals(whole), {fit.method: "Estimate"}
        if RANGE[0] in table:
            columns = {f"{fit.method}, lower end": RANGE[0], f"{fit.method}, upper end": RANGE[1]}
        for name, column in columns.items():
            refits = table[column].dropna()
            if refits.empty:
                continue
            row: Row = [name, Figures(numbers.number(whole[column].iloc[0], digits))]
            for position in (refits.argmin(), refits.argmax()):
                value, donor = refits.iloc[position], refits.index[position]
                row += [Figures(numbers.number(value, digits)), show(donor)]
            rows.append([*row, Figures(len(refits))])
    if not rows:
        return list(reasons)
    head: Row = ["", "All donors", "Lowest", "Without", "Highest", "Without", "Refits"]
    text = "Each donor that may have weight is left out in turn, and the weights are fitted again."
    return [text, Table([head], [Part(rows)], caption="The effect without one donor"), *reasons]


def sensitivity(fits: Sequence[Result]) -> list[Block]:
    """Relax synthetic parallel trends by a tolerance, and parallel trends by a multiple."""
    blocks: list[Block] = []
    found, reasons = each(_sets(fits), lambda fit: (fit.plot_sensitivity(), fit.breakdown()))
    for i, (_, (figure, breakdown)) in enumerate(found):
        reach = f"A zero effect comes within the bounds at a tolerance of {breakdown:.3g}."
        blocks.append(
            "Synthetic parallel trends may hold only up to a tolerance in each period. "
            f"{reach if breakdown else 'A zero effect is within the bounds without any.'} "
            "These bounds take the sample's means as exact, unlike the range in the main table."
        )
        caption = "Bounds when synthetic parallel trends holds only roughly"
        blocks.append(Picture(_numbered("tolerance", i), figure, caption))

    candidates = [fit for name in FOR_HONEST for fit in fits if fit.method == name]
    candidates.sort(key=lambda fit: not _has_sound_errors(fit))
    for fit in candidates:
        try:
            sets = honest(fit, event_time="average")
        except SynthdidError as error:
            if fit is candidates[-1]:
                reasons.append(f"Parallel trends cannot be relaxed for {fit.method}. {why(error)}")
            continue
        breakdown = sets.breakdown()
        reach = f"A zero effect is rejected up to m = {breakdown:.3g}."
        if not breakdown:
            reach = "A zero effect is not rejected even at m = 0."
        elif not all(note.stars for note in sets.notes):
            reach = "The errors behind these sets are unreliable, so they cannot reject an effect."
        blocks.append(
            f"For {fit.method}, the gap in trends may change after adoption by up to m times its "
            f"largest change before (Rambachan and Roth, 2023). {reach}"
        )
        caption = f"{fit.method}'s overall effect when trends are not parallel"
        blocks.append(Picture("honest", sets.plot(), caption))
        break
    return [*blocks, *reasons]


def _has_sound_errors(fit: Result) -> bool:
    return fit._view().allows_stars(fit.tidy().index[0])


def _numbered(name: str, position: int) -> str:
    return f"{name}-{position + 1}" if position else name
