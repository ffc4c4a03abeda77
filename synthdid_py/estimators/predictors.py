"""Read the `predictors` option, and average its columns over their periods."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.model import DonorModel
from synthdid_py.core.shared import as_list
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, listing, show, warn
from synthdid_py.notes import Note, info

When = Hashable | Iterable[Hashable] | None  # a period, several, or all before adoption
Wanted = str | Mapping[str, When] | Iterable[str | tuple[str, When]] | None


@dataclass(frozen=True, eq=False)
class Predictors:
    """Weighted sums of each predictor by cell, and their weights; zero outside its periods.

    Both are (groups, predictors, periods). `places` are their positions in the user's list.
    """

    names: pd.Index
    sums: Floats
    totals: Floats
    places: Ints

    def before(self, period: int) -> Floats:
        """Return each group's predictors, from the periods before `period`; NaN if it has none."""
        totals = self.totals[..., :period].sum(axis=2)
        return self.sums[..., :period].sum(axis=2) / np.where(totals > 0, totals, np.nan)

    def keep(self, chosen: Bools) -> "Predictors":
        """Return some of the predictors."""
        sums, totals = self.sums[:, chosen], self.totals[:, chosen]
        return Predictors(self.names[chosen], sums, totals, self.places[chosen])

    def fixed_at(self, period: int) -> "Predictors":
        """Return those that are known before `period`, as values that all periods know."""
        values = self.before(period)[..., None]
        return Predictors(self.names, values, np.ones(values.shape), self.places)

    def known_before(self, period: int) -> "Predictors":
        """Return those that a placebo in time can use, and name the others."""
        known = np.isfinite(self.before(period).sum(axis=0))
        if not known.any():
            raise SynthdidError("No predictor is observed before the placebo's earlier date.")
        if not known.all():
            lost = listing(self.names[~known], 20)
            warn(f"Left out, as not observed before the earlier date: {lost}.")
        return self.keep(known)


def parse_predictors(wanted: Wanted) -> list[tuple[str, list | None]]:
    """Return each predictor's column and periods; None stands for all before adoption."""
    if wanted is None:
        return []
    entries = list(wanted.items()) if isinstance(wanted, Mapping) else as_list(wanted)
    if not entries:
        raise SynthdidError(
            "predictors= is empty. List columns or (column, periods) pairs, as in "
            "['income', ('beer', range(1984, 1989)), ('sales', 1975)]."
        )
    pairs = [(entry, None) if isinstance(entry, str) else entry for entry in entries]
    return [(column, as_list(when)) for column, when in pairs]


def columns_of(wanted: list[tuple[str, list | None]]) -> tuple[str, ...]:
    """Return the distinct columns that the panel must carry for some predictors."""
    return tuple(dict.fromkeys(column for column, _ in wanted))


def read_predictors(
    panel: Panel,
    group: Ints,
    labels: pd.Index,
    wanted: list[tuple[str, list | None]],
    intercept: bool,
) -> tuple[Predictors | None, list[Note]]:
    """Sum the predictors by cell, and say what was skipped or dropped."""
    if not wanted:
        return None, []
    if intercept and any(column == panel.names.outcome for column, _ in wanted):
        raise SynthdidError(
            f"An intercept allows a gap in levels, but the predictor {panel.names.outcome!r} would "
            "match those levels. Leave out one of the two, or use a column that holds the outcome "
            "less each unit's mean before adoption."
        )
    n, first = panel.n_periods, int(panel.cohorts[0])
    cell, size = group[panel.unit] * n + panel.time, len(labels) * n
    names, sums, totals, gappy = [], [], [], []
    for column, when in wanted:
        window = np.arange(panel.cohorts[-1])
        if when is not None:
            window = early_periods(panel, when, f"the predictor {column!r}", first)
        values, inside = panel.extra[column], np.isin(panel.time, window)
        if (infinite := inside & np.isinf(values)).any():
            raise SynthdidError(
                f"The predictor {column!r} is infinite for {panel.locate(infinite)}."
            )
        known = inside & ~np.isnan(values)
        names.append(column if when is None else f"{column} ({span_of(panel.periods, window)})")
        sums.append(np.bincount(cell[known], (panel.weight * values)[known], size).reshape(-1, n))
        totals.append(np.bincount(cell[known], panel.weight[known], size).reshape(-1, n))
        if (lacking := totals[-1][:, :first].sum(axis=1) == 0).any():
            raise SynthdidError(
                f"The predictor {names[-1]!r} has no value before {show(panel.periods[first])} for "
                f"{labels.name} {listing(labels[lacking].sort_values())}. Leave out it or them."
            )
        if (inside & ~known).any():
            gappy.append(names[-1])
    predictors = Predictors(
        pd.Index(names), np.stack(sums, axis=1), np.stack(totals, axis=1), np.arange(len(names))
    )
    values = np.concatenate([predictors.before(cohort)[None] for cohort in panel.cohorts])
    varies = (np.ptp(values, axis=1) > 1e-12 * np.abs(values).max(axis=1)).any(axis=0)
    if not varies.any():
        raise SynthdidError(f"No predictor varies between the units: {listing(names)}.")
    notes = []
    if gappy:
        finding = f"Missing values are skipped in the means of {listing(gappy, 20)}."
        notes.append(info("missing_predictors", finding))
    if not varies.all():
        finding = f"Dropped as the same in all units: {listing(predictors.names[~varies], 20)}."
        sentence = f"left out as constant: {listing(predictors.names[~varies])}."
        notes.append(info("constant_predictors", finding, sentence=sentence))
    return predictors.keep(varies), notes


def balance_table(model: DonorModel, predictors: Predictors | None) -> pd.DataFrame:
    """Compare each cohort with its weighted donors, in the predictors or else in the outcome.

    `std_gap` is the treated less the synthetic value, in standard deviations of the donors.
    """
    study, tables = model.study, []
    for cohort, solution in zip(study.cohorts, model.solutions, strict=True):
        periods = model.pre_periods(cohort)
        names, values = study.cells.periods[periods], study.cells.means[:, periods]
        if predictors is not None:
            names, values = predictors.names.rename("predictor"), predictors.before(cohort)
        treated, donors = study.cells.shares(cohort) @ values, values[study.donors]
        synthetic = solution.weights[0] @ donors
        if predictors is None:  # with any intercept and covariates, as in the counterfactual
            synthetic = treated - solution.gaps[0, periods]
        spread = donors.std(axis=0, ddof=min(len(donors) - 1, 1))
        columns = {
            "treated": treated,
            "synthetic": synthetic,
            "donor_mean": donors.mean(axis=0),
            "std_gap": (treated - synthetic) / np.where(spread > 0, spread, np.nan),
        }
        tables.append(pd.DataFrame(columns, names))
    return study.grid.stack(tables)


def early_periods(panel: Panel, when: list, what: str, end: int) -> Ints:
    """Find the periods `when`, which `what` lists and which must lie before the position `end`."""
    before = panel.periods[:end]
    places = {show(period): i for i, period in enumerate(before)}
    bad = [period for period in when if show(period) not in places]
    if bad or not when:
        which = "first" if end == panel.cohorts[0] else "last"
        raise SynthdidError(
            f"The periods of {what} must be among those before the {which} adoption, "
            f"{show(before[0])} to {show(before[-1])}. They include {listing(bad) or 'none'}. "
            "Periods of anticipation count as treated."
        )
    return np.unique([places[show(period)] for period in when])


def span_of(periods: pd.Index, window: Ints) -> str:
    """Write some periods as, say, '1980 to 1988'."""
    if len(window) > 2 and np.ptp(window) == len(window) - 1:
        return f"{show(periods[window[0]])} to {show(periods[window[-1]])}"
    return listing(periods[window])
