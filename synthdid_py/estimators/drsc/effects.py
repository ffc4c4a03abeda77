"""Add up the strata, and average the cohort-period effects.

The last axis of every array holds the estimate and then its bootstrap draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import Cells
from synthdid_py.estimators.drsc.bootstrap import Symmetric
from synthdid_py.estimators.drsc.moment import Totals
from synthdid_py.estimators.drsc.pools import Comparison
from synthdid_py.results.frames import by_cohort, counterfactual_frame
from synthdid_py.results.hypothesis import HypothesisTest


class Piece(NamedTuple):
    """One stratum's totals in one comparison."""

    subgroup: int
    pool: Comparison
    totals: Totals


def add_up(pieces: list[Piece]) -> dict[Comparison, Totals]:
    """Sum the totals of each comparison, in the order of cohorts and periods."""
    pools = sorted({piece.pool for piece in pieces}, key=lambda pool: (pool.start, pool.first))
    fields = (zip(*(p.totals for p in pieces if p.pool is pool), strict=True) for pool in pools)
    return {
        pool: Totals(*(np.sum(field, axis=0) for field in own))
        for pool, own in zip(pools, fields, strict=True)
    }


@dataclass(frozen=True, eq=False)
class Effects:
    """One row per cohort and period: the effect, and the cohort's size."""

    cohort: Ints
    period: Ints
    values: Floats
    sizes: Floats

    @classmethod
    def of(cls, totals: dict[Comparison, Totals], rounding: float) -> "Effects":
        """Read the totals. Gaps before adoption that are within `rounding` of zero are zero."""
        rows = [(pool, t) for pool in totals for t in range(pool.first, pool.stop)]
        cohort, period = np.array([(pool.start, t) for pool, t in rows]).T
        values = np.array([totals[pool].effect[t] / totals[pool].mass[t] for pool, t in rows])
        values[(period < cohort) & (np.abs(values[:, 0]) <= rounding)] = 0.0
        sizes = np.array([totals[pool].mass[pool.start - 1] for pool, _ in rows])
        return cls(cohort, period, values, sizes)

    @property
    def post(self) -> Bools:
        """Mark the treated periods."""
        return self.period >= self.cohort

    def mean(self, rows: Bools) -> Floats:
        """Average some rows by cohort size, which is drawn again with everything else."""
        return np.average(self.values[rows], axis=0, weights=self.sizes[rows])

    def by_event_time(self) -> tuple[Floats, pd.Index]:
        """Return the event study."""
        event = self.period - self.cohort
        times = np.unique(event)
        return np.array([self.mean(event == e) for e in times]), pd.Index(times)

    def by_cohort(self) -> Floats:
        """Return each cohort's mean effect."""
        means = [self.mean(self.post & (self.cohort == g)) for g in np.unique(self.cohort)]
        return np.array(means)

    def index(self, periods: pd.Index) -> pd.MultiIndex:
        """Label the rows."""
        labels = [periods[self.cohort], periods[self.period]]
        return pd.MultiIndex.from_arrays(labels, names=["cohort", periods.name])


def weights_table(totals: dict[Comparison, Totals], cells: Cells) -> pd.DataFrame:
    """Average the weights over the treated's covariates and, if the pool shrinks, over periods."""
    tables = {}
    for start in cells.cohorts.tolist():
        pools, weights = [p for p in totals if p.start == start], np.zeros(len(cells.start))
        for pool in pools:
            own, periods = totals[pool], pool.stop - max(pool.first, start)
            weights[pool.donors] += periods * own.weights[:, 0] / own.mass[start - 1, 0]
        donors = pools[0].donors
        tables[start] = cells.by_label(donors, weight=weights[donors] / (pools[-1].stop - start))
    return by_cohort(cells.periods, tables)


def counterfactual_table(
    totals: dict[Comparison, Totals], effects: Effects, cells: Cells, centre: float
) -> pd.DataFrame:
    """Return each cohort's mean outcome, and that less the effect. `centre` was taken off it."""
    tables = {}
    for pool, own in totals.items():  # a cohort's last pool has all its periods
        mass, gap = own.mass[:, 0], effects.values[effects.cohort == pool.start, 0]
        if pool.stop == len(gap):
            observed = centre + own.level[0] / mass[pool.start - 1] + own.change[:, 0] / mass
            periods = cells.periods[: pool.stop]
            tables[pool.start] = counterfactual_frame(periods, observed, observed - gap)
    return by_cohort(cells.periods, tables)


def _by_donor(pool: Comparison, totals: Totals) -> Floats:
    """Return the effects against each donor alone: (donors, treated periods, draws)."""
    return (totals.by_donor / totals.mass)[:, max(pool.first, pool.start) :]


def donor_table(totals: dict[Comparison, Totals], cells: Cells, alpha: float) -> pd.DataFrame:
    """Tabulate the effect against each donor alone, over the periods in which it serves."""
    tables = {}
    for start in cells.cohorts.tolist():
        series: dict[int, list[Floats]] = {}
        for pool in (p for p in totals if p.start == start):
            for donor, rows in zip(
                pool.donors.tolist(), _by_donor(pool, totals[pool]), strict=True
            ):
                series.setdefault(donor, []).extend(rows)
        donors = np.array(sorted(series, key=lambda g: (cells.cluster[g], cells.start[g])))
        values = np.array([np.mean(series[donor], axis=0) for donor in donors])
        tables[start] = Symmetric.of(values).tidy(cells.labels[donors], alpha)
    return by_cohort(cells.periods, tables)


def trend_test(totals: dict[Comparison, Totals]) -> HypothesisTest | str:
    """Test that all donors give the same effect in each treated period, by the largest t."""
    effects = [_by_donor(pool, own) for pool, own in totals.items() if len(pool.donors) > 1]
    if not effects:
        return "The test compares donors, and there is only one."
    gaps = Symmetric.of(np.vstack([np.vstack(e - e.mean(axis=0)) for e in effects])).jointly()
    if not (live := gaps.se > 0).any():
        return "The test needs sampling error, and the donors' trends show none."
    return HypothesisTest(
        "the donors share one trend from the period before adoption on",
        float(np.abs(gaps.estimate[live] / gaps.se[live]).max()),
        float(gaps.pvalue()[live].min()),
    )
