"""The sections of an appendix on the donors' weights, and on doing without each donor."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from synthdid_py.appendix.common import each, in_columns, weighting
from synthdid_py.design.result import ExperimentResult
from synthdid_py.errors import count, show
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.report import numbers
from synthdid_py.report.formats.document import Block
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.view import RANGE
from synthdid_py.results.result import Result

LISTED_DONORS, LISTED_PER_COHORT = 12, 4


def weights(fits: Sequence[Result]) -> list[Block]:
    """Tabulate the largest weights of the fits that choose them."""
    chosen = weighting(fits) + [fit for fit in fits if isinstance(fit, ExperimentResult)]
    found, reasons = each(chosen, Result.weights)
    # Weights on donors and weights on periods cannot share a table.
    columns: dict[str, list[tuple[str, pd.Series]]] = {}
    notes = []
    for fit, frame in found:
        if frame.isna().all(axis=None):
            reasons.append(f"{fit.method}: the effect is unbounded, so no weights attain its ends.")
            continue
        if isinstance(fit, SptResult):
            frame, note = _of_set(frame, fit)
            notes.append(note)
        if frame.index.nlevels == 1:
            frame = pd.concat([frame], keys=[fit._only_cohort()])
        for name, column in frame.select_dtypes("number").items():
            title = fit.method if name == "weight" else f"{fit.method} {name}"
            columns.setdefault(str(frame.index.names[-1]), []).append((title, column))
    blocks: list[Block] = []
    for unit, every in columns.items():
        for some in in_columns(every):
            has_set = any(title.startswith("SPT") for title, _ in some)
            blocks.append(_weights_table(unit, dict(some)).noting(notes if has_set else []))
    return [*blocks, *reasons]


def _of_set(frame: pd.DataFrame, fit: SptResult) -> tuple[pd.DataFrame, str]:
    """Explain a set's two columns of weights, or keep one if they are the same."""
    more = "Its range in the main table also admits weights that fit a little worse."
    how = "within the tolerance" if fit._model.assumption.tolerance and fit.exact_fit else "best"
    if np.allclose(frame["lower"], frame["upper"], atol=5e-4):
        best = frame[["lower"]].set_axis(["weight"], axis=1)
        return best, f"SPT: the weights that fit {how}. {more}"
    which = f"of the weights that fit {how}, those with the lowest and the highest effect."
    return frame, f"SPT: {which} {more}"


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
        parts.append(Part(rows, f"Cohort {show(cohort)}" if len(cohorts) > 1 else ""))
    return Table([[unit, *columns]], parts, caption="The largest weights")


def leave_one_out(fits: Sequence[Result]) -> list[Block]:
    """Tabulate how far the effect moves without each donor."""
    found, reasons = each(weighting(fits), Result.leave_one_out)
    rows: list[Row] = []
    for fit, table in found:
        whole = fit.tidy().iloc[:1]
        digits, columns = numbers.decimals(whole), {fit.method: "Estimate"}
        if RANGE[0] in table:
            columns = {f"{fit.method}, lower end": RANGE[0], f"{fit.method}, upper end": RANGE[1]}
        for name, column in columns.items():
            refits = table[column].dropna()
            if not np.isfinite(refits).any():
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
