"""What the coefficient averages: two-by-two comparisons, and effects with some negative weights.

With d the treatment less its fit on the fixed effects and the covariates, the coefficient is
sum(w d y) / sum(w d^2). Both decompositions regroup that sum.
"""

from itertools import combinations

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing
from synthdid_py.inference.residuals import cell_averages, totals
from synthdid_py.results.frames import Answer

NEVER = "never"
AGAINST_NEVER = "Treated vs never treated"
AGAINST_LATER = "Earlier vs later treated"
AGAINST_EARLIER = "Later vs earlier treated"
BOTH_WAYS = "Between cohorts"
WITHIN = "Within cohorts"


def negative_weights(panel: Panel, d: Floats) -> pd.DataFrame:
    """Split the treated cells by the sign of their effects' weights in the coefficient.

    A cell is a unit in a period. Its weight is its sum of w d, over that of all treated cells
    (de Chaisemartin and D'Haultfoeuille, 2020, Theorem 1).
    """
    rows = panel.treated == 1
    cell = pd.factorize(panel.unit[rows] * panel.n_periods + panel.time[rows])[0]
    weights = totals(cell, (panel.weight * d)[rows])
    weights /= weights.sum()
    is_negative = weights < -1e-9 * np.abs(weights).max()
    sides = {"Not negative": weights[~is_negative], "Negative": weights[is_negative]}
    table = {name: (len(own), len(own) / len(weights), own.sum()) for name, own in sides.items()}
    columns = ["Cells", "Share of cells", "Sum of weights"]
    return pd.DataFrame.from_dict(table, "index", columns=columns).rename_axis("weights")


def why_no_bacon(panel: Panel) -> str | None:
    """Say why the coefficient is no mean of two-by-two comparisons, if it is not."""
    problem = "The Goodman-Bacon decomposition needs"
    if panel.irregular:
        return f"{problem} a treatment that stays on. See negative_weights()."
    if panel.further_effects:
        return (
            f"{problem} unit and period effects alone, but the formula absorbs "
            f"{listing(panel.further_effects)}. See negative_weights()."
        )
    if (gaps := panel.incomplete_units()).any():
        return (
            f"{problem} a balanced panel, but {panel.units.name} {listing(panel.units[gaps])} "
            "lacks a period in the regression, which leaves out any that may anticipate. Use "
            "unbalanced='drop' and no anticipation=, or see negative_weights()."
        )
    n = panel.n_periods
    mass = totals(panel.unit * n + panel.time, panel.weight).reshape(-1, n)
    if (changes := np.ptp(mass, axis=1) > 1e-9 * mass.max(axis=1)).any():
        return (
            f"{problem} each unit to weigh the same in all periods, which {panel.units.name} "
            f"{listing(panel.units[changes])} does not. Average the rows by unit and period, and "
            "use weights that do not change, or see negative_weights()."
        )
    return None


def bacon(panel: Panel, d: Floats, y: Floats, has_covariates: bool) -> Answer:
    """List the comparisons of two cohorts, with their estimates and weights (Goodman-Bacon, 2021).

    `y` is the outcome less the fixed effects. With covariates, the two comparisons of a pair of
    cohorts cannot be told apart, and differences within cohorts count too (his section 5.2).
    """
    if reason := why_no_bacon(panel):
        return reason
    n, weight = panel.n_periods, panel.weight / panel.weight.sum()
    starts, group = np.unique(panel.start, return_inverse=True)
    cell = group[panel.unit] * n + panel.time
    shares, variance = totals(group[panel.unit], weight), weight @ d**2
    d_means, y_means = (cell_averages(v, weight, cell, len(starts) * n) for v in (d, y))
    d_paths, y_paths = d_means.reshape(-1, n), y_means.reshape(-1, n)
    names = [NEVER if start == n else panel.periods[start] for start in starts]

    # Between the groups, sum(w d y) is a sum over their pairs, of share * share * mean(the gap in d
    # times the gap in y). Each pair's term is a regression of one gap on the other.
    rows = []

    def compare(kind: str, treated: int, control: int, x: Floats, periods: slice) -> None:
        gap = (y_paths[treated] - y_paths[control])[periods]
        x = x[periods] - x[periods].mean()
        if x @ x > 1e-20 * variance:
            own = shares[treated] * shares[control] * (x @ x) * len(x) / n**2 / variance
            rows.append((kind, names[treated], names[control], x @ gap / (x @ x), own))

    for early, late in combinations(range(len(starts)), 2):
        x = d_paths[early] - d_paths[late]
        if starts[late] == n:
            compare(AGAINST_NEVER, early, late, x, slice(None))
        elif has_covariates:
            compare(BOTH_WAYS, early, late, x, slice(None))
        else:  # each cohort is the other's control while its own treatment does not change
            compare(AGAINST_LATER, early, late, x, slice(starts[late]))
            compare(AGAINST_EARLIER, late, early, -x, slice(starts[early], None))

    within = d - d_means[cell]
    if has_covariates and (spread := weight @ within**2) > 1e-12 * variance:
        rows.append((WITHIN, "", "", (weight * within) @ y / spread, spread / variance))
    table = pd.DataFrame(rows, columns=["comparison", "treated", "control", "Estimate", "Weight"])
    kinds = [AGAINST_NEVER, AGAINST_LATER, AGAINST_EARLIER, BOTH_WAYS, WITHIN]
    order = np.argsort(table["comparison"].map(kinds.index), kind="stable")
    return table.iloc[order].set_index(["comparison", "treated", "control"])
