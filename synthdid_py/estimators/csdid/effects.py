"""Decide what is compared with what, estimate every effect, and total its influence by cluster."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.controls import no_quiet_controls, onsets
from synthdid_py.core.shared import Resampling
from synthdid_py.core.study import Study
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.estimators.csdid.contrast import Arm, Contrast, Findings, SeparationError, contrast
from synthdid_py.inference.parallel import run

BALANCE = ["treated", "controls", "weighted_controls", "std_gap", "weighted_std_gap"]


class Cell(NamedTuple):
    """One group-time effect: a cohort's change from `base` to `time`, less its controls' change.

    All are positions of periods. `controls` are the `timing_groups` that serve.
    """

    cohort: int
    time: int
    base: int
    controls: tuple[int, ...]


def timing_groups(study: Study) -> Ints:
    """Return each unit's cohort, or the number of periods `n` if it never responds.

    A unit that adopts after the sample, but may respond within it, is in group ``n + 1 + wait``.
    """
    panel, n = study.panel, study.panel.n_periods
    late = panel.never_treated & (onsets(panel, study.options.anticipation) < n)
    if panel.wait is None or not late.any():
        return panel.start
    return np.where(late, n + 1 + panel.wait, panel.start).astype(np.intp)


def list_cells(study: Study, groups: Ints, universal: bool) -> list[Cell]:
    """Return the cells that have a base period and controls, in the order of cohort and time."""
    panel, anticipation = study.panel, study.options.anticipation
    serves = panel.may_serve & (panel.never_treated | study.not_yet)
    onset = np.full(groups.max() + 1, -np.inf)  # of each group that has controls
    onset[groups[serves]] = onsets(panel, anticipation)[serves]
    cells = []
    for cohort in panel.cohorts.tolist():
        last_quiet = cohort - 1 - anticipation
        for time in range(panel.n_periods):
            base = last_quiet if universal or time > last_quiet else time - 1
            controls = [g for g in np.flatnonzero(onset > max(time, base)).tolist() if g != cohort]
            if base not in (-1, time) and controls:
                cells.append(Cell(cohort, time, base, tuple(controls)))
    if not any(cell.time >= cell.cohort for cell in cells):
        raise no_quiet_controls(anticipation)
    return cells


@dataclass(frozen=True, eq=False)
class GroupTime:
    """The group-time effects that the data allow.

    Attributes
    ----------
    cohort, time, estimate : (cells,)
    clusters : (cells, 2)
        The number of clusters among the treated and among the controls.
    comparison, shares : (cells,) and (comparisons, 2, clusters)
        Cells that differ only in their outcome are one comparison. Its shares are each cluster's
        weight among the treated and among the controls.
    cohorts, sizes : (cohorts,)
        The periods of adoption, and each cohort's share of the weight of all rows.
    scores : (cells + cohorts, clusters)
        Each cluster's influence on the effects, then its part of the sizes. The parts need no
        centring, because averages depend only on the ratios of the sizes.
    donors
        By cohort, each cluster's weight as a control, averaged over the reported treated periods.
        It is NaN for a cluster that never serves.
    findings
        What each comparison found, with its cohort.
    empty
        The cells without a treated or a control observation.
    varying
        The weights and covariates that change within the units of a panel.
    balance
        By cohort, the `BALANCE` of each covariate in the comparison behind its first effect.
    """

    cohort: Ints
    time: Ints
    estimate: Floats
    clusters: Ints
    comparison: Ints
    shares: Floats
    cohorts: Ints
    sizes: Floats
    scores: Floats
    donors: dict[int, Floats]
    findings: list[tuple[int, Findings]]
    empty: list[Cell]
    varying: list[str]
    balance: dict[int, Floats]


class Observations(NamedTuple):
    """The arguments of `contrast`, and each observation's cluster."""

    y: Floats
    x: Floats
    weight: Floats
    treated: list[Arm]
    controls: list[Arm]
    cluster: Ints


class _Wide:
    """A panel as (periods, units). A change comes from the units seen in both of its periods."""

    def __init__(self, panel: Panel, groups: Ints) -> None:
        self.groups, self.may_serve = groups, panel.may_serve
        shape = panel.n_periods, len(panel.units)
        position = panel.time * shape[1] + panel.unit
        tables = np.zeros((2 + panel.x.shape[1], shape[0] * shape[1]))
        for table, values in zip(tables, (panel.y, panel.weight, *panel.x.T), strict=True):
            table[position] = values
        tables = tables.reshape(-1, *shape)
        self.panel, self.y, self.weight, self.x = panel, tables[0], tables[1], tables[2:]
        self.balanced = len(position) == self.y.size
        seen, names = self.weight > 0, (panel.names.weights, *panel.names.covariates)
        self.varying = [
            name
            for name, table in zip(names, tables[1:], strict=True)
            if name and (table.max(0, where=seen, initial=-np.inf) != table).any(where=seen)
        ]

    def key(self, cell: Cell) -> object:
        """Return what cells have in common if they can share their regressors and logit."""
        earlier = min(cell.time, cell.base) if self.varying else 0
        return (cell.cohort, cell.controls, earlier) if self.balanced else cell

    def select(self, cells: list[Cell]) -> Observations:
        cell, groups = cells[0], self.groups
        seen = (self.weight[cell.time] > 0) & (self.weight[cell.base] > 0)
        serves = np.bincount(cell.controls, minlength=groups.max() + 1) > 0
        own = np.flatnonzero(seen & (groups == cell.cohort))
        units = np.r_[own, np.flatnonzero(seen & serves[groups] & self.may_serve)]
        y, earlier = np.empty((len(cells), len(units))), min(cell.time, cell.base)
        for change, each in zip(y, cells, strict=True):
            change[:] = (self.y[each.time] - self.y[each.base])[units]
        arms = [Arm(slice(0, len(own)), 1)], [Arm(slice(len(own), len(units)), -1)]
        x, weight = self.x[:, earlier].take(units, axis=1), self.weight[earlier][units]
        return Observations(y, x, weight, *arms, self.panel.cluster[units])


class _CrossSections:
    """Rows grouped by their period of adoption and their own period."""

    def __init__(self, panel: Panel, groups: Ints) -> None:
        n = panel.n_periods
        group = groups[panel.unit] * n + panel.time
        order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
        sizes = np.bincount(group, minlength=n * (groups.max() + 1))
        self.rows = np.split(order, np.cumsum(sizes)[:-1])
        self.panel, self.y = panel, panel.y - panel.y.mean()
        self.varying: list[str] = []

    def key(self, cell: Cell) -> object:
        return cell

    def select(self, cells: list[Cell]) -> Observations:
        (cell,), panel = cells, self.panel
        parts = [
            np.concatenate([self.rows[g * panel.n_periods + t] for g in starts])
            for starts in ([cell.cohort], cell.controls)
            for t in (cell.time, cell.base)
        ]
        if panel.barred is not None:
            parts[2:] = [rows[~panel.barred[panel.unit[rows]]] for rows in parts[2:]]
        rows, ends = np.concatenate(parts), np.cumsum([0, *map(len, parts)])
        arms = [Arm(slice(*ends[i : i + 2]), sign) for i, sign in enumerate((1, -1, -1, 1))]
        values = self.y[None, rows], np.ascontiguousarray(panel.x[rows].T), panel.weight[rows]
        return Observations(*values, arms[:2], arms[2:], panel.cluster[panel.unit[rows]])


def estimate_effects(
    study: Study,
    universal: bool,
    method: str,
    trim: float | None,
    resampling: Resampling,
    record: Callable[[list[Cell], Observations, Contrast], None] | None = None,
) -> GroupTime:
    """Run every comparison. Cells that differ only in their outcome are fitted together.

    `record` is shown each comparison's cells, its observations and its fit.
    """
    panel, groups = study.panel, timing_groups(study)
    cells = list_cells(study, groups, universal)
    layout = _CrossSections if panel.shape == "repeated cross-sections" else _Wide
    data = layout(panel, groups)
    batches = defaultdict(list)
    for i, cell in enumerate(cells):
        batches[data.key(cell)].append(i)
    cohort, time = np.array([cell[:2] for cell in cells]).T
    averaged = (time >= cohort) & (time - cohort <= study.options.span[1])
    cohorts, size = np.unique(cohort), len(panel.clusters)
    estimate, clusters = np.full(len(cells), np.nan), np.zeros((len(cells), 2), np.intp)
    scores = np.zeros((len(cells) + len(cohorts), size))
    comparison, shares = np.empty(len(cells), np.intp), np.zeros((len(batches), 2, size), "float32")
    for position, batch in enumerate(batches.values()):
        comparison[batch] = position

    balance: dict[int, Floats] = {}

    def fit_cohort(g: int) -> tuple[Floats, list[Findings]]:
        donors, served, findings = np.zeros(size), np.zeros(size, bool), []
        for batch in (batch for batch in batches.values() if cohort[batch[0]] == g):
            sample = data.select([cells[i] for i in batch])
            if any(arm.rows.start == arm.rows.stop for arm in sample.treated + sample.controls):
                continue
            try:
                fit = contrast(*sample[:-1], method, panel.names.origins, trim)
            except SeparationError:
                raise _no_overlap(panel, cells[batch[0]]) from None
            if record:
                record([cells[i] for i in batch], sample, fit)
            sides = np.split(sample.cluster, [sample.controls[0].rows.start])
            present = [np.bincount(side, minlength=size) > 0 for side in sides]
            estimate[batch], clusters[batch] = fit.effects, np.count_nonzero(present, axis=1)
            for i, influence in zip(batch, fit.influence, strict=True):
                scores[i] = np.bincount(sample.cluster, influence, size)
            of_treated = np.bincount(sides[0], sample.weight[: len(sides[0])], size)
            of_controls = np.bincount(sample.cluster, fit.weights, size)
            shares[comparison[batch[0]]] = of_treated / of_treated.sum(), of_controls
            if post := np.count_nonzero(averaged[batch]):
                donors += post * of_controls
                served |= present[1]
            findings.append(fit.findings)
            if (time[batch] >= g).any() and g not in balance:  # the first effect that it has
                balance[g] = _balance(sample, fit)
        return np.where(served, donors / (donors.sum() or 1), np.nan), findings

    fits = run(fit_cohort, cohorts.tolist(), resampling.n_jobs, resampling.progress, "Cohorts")
    known = ~np.isnan(estimate)
    _require_effects(panel, cells, known)
    unit_weight = np.bincount(panel.unit, panel.weight) / panel.weight.sum()
    for part, g in zip(scores[len(cells) :], cohorts, strict=True):
        part[:] = np.bincount(panel.cluster, unit_weight * (panel.start == g), size)
    return GroupTime(
        cohort[known],
        time[known],
        estimate[known],
        clusters[known],
        comparison[known],
        shares,
        cohorts,
        sizes=scores[len(cells) :].sum(axis=1),
        scores=scores if known.all() else np.delete(scores, np.flatnonzero(~known), axis=0),
        donors={g: fit[0] for g, fit in zip(cohorts.tolist(), fits, strict=True)},
        findings=[(g, each) for g, fit in zip(cohorts, fits, strict=True) for each in fit[1]],
        empty=[cell for cell, ok in zip(cells, known, strict=True) if not ok],
        varying=data.varying,
        balance=balance,
    )


def _balance(sample: Observations, fit: Contrast) -> Floats:
    """Compare the covariates' means. Gaps are in units of sqrt((variance + variance) / 2)."""
    split, means, variances = sample.controls[0].rows.start, [], []
    for rows in (slice(split), slice(split, None)):
        x, shares = sample.x[:, rows], sample.weight[rows] / sample.weight[rows].sum()
        means.append(x @ shares)
        variances.append((x - means[-1][:, None]) ** 2 @ shares)
    treated, controls, weighted = *means, sample.x @ fit.balancing
    spread = np.sqrt(np.mean(variances, axis=0))
    spread = np.where(spread > 1e-12 * np.abs(treated), spread, np.nan)
    gaps = (treated - controls) / spread, (treated - weighted) / spread
    return np.column_stack([treated, controls, weighted, *gaps])


def _no_overlap(panel: Panel, cell: Cell) -> SynthdidError:
    return SynthdidError(
        f"There is no overlap for the cohort of {show(panel.periods[cell.cohort])} in "
        f"{show(panel.periods[cell.time])}: the covariates ({listing(panel.names.covariates)}) "
        "separate some of its units perfectly from the controls, so the propensity score is 1. "
        "Use fewer covariates, drop those units, or extrapolate with method='reg'."
    )


def _require_effects(panel: Panel, cells: list[Cell], known: Bools) -> None:
    cohort, time, base = np.array([cell[:3] for cell in cells]).T
    post = time >= cohort
    lost = np.setdiff1d(cohort[post], cohort[post & known])
    if not len(lost):
        return
    failed = post & np.isin(cohort, lost)
    why = panel.why_missing(periods=panel.periods[np.union1d(time[failed], base[failed])])
    other = ", or drop that cohort" if (post & known).any() else ""
    raise SynthdidError(
        f"No effect can be estimated for the cohort of {listing(panel.periods[lost])}: it or its "
        "controls have no row in the base period, the last one before it can respond, or none in "
        f"the treated periods.{why} Fill the gaps, or leave out a base period that has them for "
        f"all units{other}."
    )
