"""An aggregate panel: the estimate of equation (4), with placebo inference."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.cells import Cells
from synthdid_py.data.panel import Panel
from synthdid_py.errors import warn
from synthdid_py.estimators.drsc import diagnostics, effects, notes
from synthdid_py.estimators.drsc.effects import Effects
from synthdid_py.estimators.drsc.moment import Totals
from synthdid_py.estimators.drsc.pools import Comparison
from synthdid_py.estimators.drsc.request import Request
from synthdid_py.estimators.drsc.result import METHOD, TITLE, DrscResult
from synthdid_py.estimators.drsc.weights import Weighting
from synthdid_py.inference.placebo import Placebos, Ranks, Student, fit_placebos
from synthdid_py.results.frames import tidy_frame
from synthdid_py.results.sample import Sample

CROWDED = 0.1  # the share by which the variance may exceed that of the placebos
NO_ROWS = "An aggregate panel has no sampling error within clusters; this needs micro data."


@dataclass(frozen=True, eq=False)
class Series:
    """The groups' centred series, and how to compare them."""

    cells: Cells
    pools: list[Comparison]
    weighting: Weighting

    def totals(self, pool: Comparison, treated: Ints, donors: Ints, sizes: Floats) -> Totals:
        """Compare a batch of cohorts (batch, n) with their donors (batch, k)."""
        y, base = self.cells.means[:, : pool.stop] - self.cells.means.mean(), pool.start - 1
        own, mass = np.average(y[treated], 1, sizes), np.full(len(treated), sizes.sum())
        weights = self.weighting(y[donors, : pool.start], own[:, : pool.start])
        gaps = (own[:, None] - y[donors]).transpose(1, 2, 0)
        by_donor = mass * (gaps - gaps[:, [base]])
        return Totals(
            np.tile(mass, (pool.stop, 1)),
            np.einsum("bk,ktb->tb", weights, by_donor),
            by_donor,
            mass * (own - own[:, [base]]).T,
            mass * own[:, base],
            mass * weights.T,
        )

    def gaps(self, start: int, treated: Ints, never: Ints, sizes: Floats) -> Floats:
        """Fit placebo cohorts, which keep the real cohort's later adopters as donors."""
        gaps = np.zeros((len(treated), len(self.cells.periods)))
        for pool in (p for p in self.pools if p.start == start):
            later = np.tile(np.setdiff1d(pool.donors, self.cells.never_treated), (len(never), 1))
            totals = self.totals(pool, treated, np.hstack([never, later]), sizes)
            gaps[:, pool.first : pool.stop] = (totals.effect / totals.mass)[pool.first :].T
        return gaps


def _with_placebos(table: Effects, placebos: Placebos, cells: Cells) -> Effects:
    """Put the placebos' effects where draws would be. Pre-period gaps are fitted, so untested."""
    draws = placebos.gaps[:, np.searchsorted(cells.cohorts, table.cohort), table.period].T
    values = np.column_stack([table.values, np.where(table.post[:, None], draws, np.nan)])
    return Effects(table.cohort, table.period, values, np.broadcast_to(table.sizes, values.shape))


def _test(values: Floats, placebos: Placebos | None) -> Ranks | Student:
    """Rank one treated unit among its placebos. Those of several overlap, and give a t test."""
    estimate, draws = values[:, 0], values[:, 1:].T
    if placebos is None:
        return Ranks(estimate, np.full((1, len(values)), np.nan))
    return Ranks(estimate, draws) if placebos.singles else Student.of(estimate, draws, placebos)


def _crowding(cells: Cells, pools: list[Comparison]) -> dict[str, str]:
    """Warn if least squares is much noisier on all donors than on the fewer that placebos have.

    A forecast's variance is inversely proportional to the pre-periods less the donors.
    """
    spare = min(pool.start - len(pool.donors) for pool in pools)
    if len(cells.start) - len(cells.never_treated) <= CROWDED * spare:
        return {}
    note = (
        "The pre-periods are few for so many donors. The placebos have fewer donors and so are "
        "less noisy, which can make the intervals too short. Use nonnegative=True or ridge=."
    )
    return {"the placebo intervals may be too short, for want of pre-periods.": warn(note)}


def fit_aggregate(
    panel: Panel, cells: Cells, pools: list[Comparison], weighting: Weighting, request: Request
) -> DrscResult:
    """Estimate every effect, and refit with donors in the treated units' places."""
    series, alpha, tested = Series(cells, pools, weighting), request.alpha, request.draws > 0
    members = {p: np.flatnonzero(cells.start == p.start) for p in pools}
    totals = {
        p: series.totals(p, own[None], p.donors[None], cells.sizes[own])
        for p, own in members.items()
    }
    table = Effects.of(totals, 1e-9 * panel.y.std())
    inference, placebo_notes, placebos = "none", [], None
    if tested:
        placebos = fit_placebos(
            series.gaps, cells.start, cells.sizes, len(cells.periods),
            way_out="Use micro data with cluster=, or inference='none' for the estimate alone.",
            reps=request.draws, seed=request.seed, n_jobs=request.n_jobs, progress=request.progress,
        )  # fmt: skip
        table = _with_placebos(table, placebos, cells)
        kind = "ranks of the absolute estimate" if placebos.singles else "standard error"
        inference = f"placebo {kind}, {placebos.describe()}"
        placebo_notes = placebos.notes(alpha, request.reps is not None)

    def tidy(values: Floats, index: pd.Index) -> pd.DataFrame:
        test = _test(values, placebos)
        columns = {"se": test.se, "pvalue": test.pvalues(), "interval": test.intervals(alpha)}
        return tidy_frame(index, alpha, estimate=test.estimate, **columns)

    size = max(np.abs(t.weights).sum() / t.mass[0, 0] for t in totals.values())
    centred = cells.means - cells.means.mean()
    singular = any(weighting.singular(centred[p.donors, : p.start]) for p in pools)
    findings = diagnostics.explosion_findings(size) | diagnostics.weight_findings(size, singular)
    findings |= notes.theory_findings(weighting)
    if tested and not (weighting.nonnegative or weighting.ridge):
        findings |= _crowding(cells, pools)
    main = table.mean(table.post)[None]
    return DrscResult(
        method=METHOD,
        inference="placebo" if tested else "none",
        alpha=alpha,
        notes=(
            *panel.notes,
            *findings.values(),
            *notes.pool_notes(pools, cells, weighting),
            "With one row per cluster and period, the noise in the series stays in the weights, "
            "and the paper's theory does not apply. Placebos take the units to be exchangeable.",
            *placebo_notes,
        ),
        sample=Sample.of(panel),
        _title=TITLE,
        _facts=request.facts(pools, weighting) | {"Inference": inference},
        _tidy=tidy(main, pd.Index([panel.names.treatment])),
        _intervals=_test(main, placebos).intervals if tested else None,
        _event_study=tidy(*table.by_event_time()),
        _cohorts=tidy(table.by_cohort(), cells.periods[cells.cohorts]),
        _weights=effects.weights_table(totals, cells),
        _counterfactual=effects.counterfactual_table(totals, table, cells, cells.means.mean()),
        _flags=tuple(findings),
        _group_time=tidy(table.values, table.index(cells.periods)),
        _subgroups=NO_ROWS,
        _by_donor=NO_ROWS,
        _trend_test=NO_ROWS,
    )
