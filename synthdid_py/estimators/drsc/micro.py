"""Estimate from a micro panel or repeated cross-sections."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.shared import Resampling
from synthdid_py.core.study import Study
from synthdid_py.errors import SynthdidError, silently
from synthdid_py.estimators.drsc import diagnostics
from synthdid_py.estimators.drsc.bootstrap import Multipliers, resample, symmetric
from synthdid_py.estimators.drsc.moment import Moment, Piece, Totals, add_up
from synthdid_py.estimators.drsc.parts import Part
from synthdid_py.estimators.drsc.pools import Pool, donors_of, mean_weights
from synthdid_py.inference.tests import Inference, sup_t
from synthdid_py.results.frames import Answer, tested_frame
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.robustness import (
    LEAVE_ONE_OUT,
    LONE_DONOR,
    RefittedEffects,
    dispensable,
    estimate_and_misfit,
)
from synthdid_py.results.tables import Effects

NO_ROWS_KEPT = "This refits the rows, and a pickled result holds none. Fit the data again."


@dataclass(frozen=True, eq=False)
class Estimates:
    """The totals of every part, and those that a grid twice as coarse gives, if any was binned."""

    pieces: list[Piece]
    coarse: list[Piece] | None
    healths: list[diagnostics.Health]


def fit_splits(
    splits: Iterable[list[list[Part]]], reps: list[int], resampling: Resampling
) -> Estimates:
    """Take the median over the splits into folds, each of which makes its share of the draws.

    Split s draws around its own estimate, so a draw's distance from the median is its sampling
    error plus that split's distance from the median. The variance is then that of Chernozhukov et
    al. (2018, section 3.4): the mean of se[s]^2 + (estimate[s] - estimate)^2.
    """
    fits = []
    for split, strata in enumerate(splits):
        fits.append(fit_parts([parts for parts in strata if parts], reps[split], resampling, split))
    coarse = None
    if fits[0].coarse is not None:
        coarse = _combine([fit.coarse or [] for fit in fits])
    healths = [
        diagnostics.over_splits(each) for each in zip(*(f.healths for f in fits), strict=True)
    ]
    return Estimates(_combine([fit.pieces for fit in fits]), coarse, healths)


def _combine(splits: list[list[Piece]]) -> list[Piece]:
    """Combine the estimates of each piece, and put all splits' draws after the result."""
    pieces = []
    for versions in zip(*splits, strict=True):
        fields = {}
        for name in Totals._fields:
            values = [getattr(piece.totals, name) for piece in versions]
            middle: Any = np.mean if name == "weights" else np.median  # means still sum to one
            estimate = middle([each[..., :1] for each in values], axis=0)
            fields[name] = np.concatenate([estimate, *(each[..., 1:] for each in values)], axis=-1)
        pieces.append(versions[0]._replace(totals=Totals(**fields)))
    return pieces


def fit_parts(strata: list[list[Part]], reps: int, resampling: Resampling, split: int) -> Estimates:
    """Fit every part to the sample, and again in each of `reps` draws."""
    moments: list[list[Moment]] = [[] for _ in strata]
    points, coarse, healths, binned = [], [], [], False
    for of_stratum, parts in zip(moments, strata, strict=True):
        for part in parts:
            (moment, exact), ones = part.moment(), np.ones((len(part.stratum.y), 1))
            fitted = moment.fit(ones)
            of_stratum.append(moment)
            points.append(rough := moment.totals(fitted))
            healths.append(diagnostics.examine(part, moment, fitted))
            if not exact:
                moment, binned = part.moment(coarsen=2)[0], True
                rough = moment.totals(moment.fit(ones))
            coarse.append(Piece(part.stratum.subgroup, part.pool, rough))

    # Put each part's batches of draws after its estimate.
    drawn = resample(moments, reps, resampling, split)
    draws = [[b[j] for b in drawn[s]] for s, parts in enumerate(strata) for j in range(len(parts))]
    pieces = []
    for piece, point, batches in zip(coarse, points, draws, strict=True):
        fields = map(partial(np.concatenate, axis=-1), zip(point, *batches, strict=True))
        pieces.append(piece._replace(totals=Totals(*fields)))
    return Estimates(pieces, coarse if binned else None, healths)


def effects_of(pieces: list[Piece], study: Study, cells: CellStudy, centre: float) -> Effects:
    """Add up some strata, which need not have every cohort. Their outcome is net of `centre`."""
    panel, totals = study.panel, add_up(pieces)
    n_columns = next(iter(totals.values())).mass.shape[1]
    shape = (n_columns, *cells.grid.known.shape)  # the estimate comes before its draws
    values, sizes, outcomes = np.full(shape, np.nan), np.ones(shape), np.full(shape[1:], np.nan)
    for pool, total in totals.items():
        c, periods = cells.cohorts.index(pool.start), slice(pool.first, pool.stop)
        base_mass = total.mass[pool.start - 1]
        values[:, c, periods] = (total.effect / total.mass)[periods].T
        sizes[:, c, periods] = base_mass[:, None]
        # A cohort's last pool has all its periods.
        since_base = total.change[:, 0] / total.mass[:, 0]
        outcomes[c, : pool.stop] = centre + total.level[0] / base_mass[0] + since_base
    # Gaps before the onset that are mere rounding are zero, as they are after an exact fit.
    values[:, cells.grid.before & (np.abs(values[0]) <= 1e-9 * panel.y.std())] = 0.0

    grid = replace(cells.grid, sizes=sizes[0], known=cells.grid.known & ~np.isnan(values[0]))
    inference = Inference()
    if n_columns > 1:
        drawn = f"units ({panel.units.name})" if panel.shape == "micro panel" else "rows"
        inference = Multipliers(grid, values[1:], sizes[1:], drawn)
    return Effects(
        grid=grid,
        values=values[0],
        outcomes=outcomes,
        inference=inference,
        alpha=cells.alpha,
        donor_weights=_weights(totals, cells),
    )


def _mean_weights(totals: dict[Pool, Totals], cells: CellStudy) -> Floats:
    """Average the weights over the treated's covariates and, if the pool shrinks, over periods."""
    by_pool = {pool: t.weights[:, 0] / t.mass[pool.start - 1, 0] for pool, t in totals.items()}
    return mean_weights(cells, by_pool)


def dispensable_donors(totals: dict[Pool, Totals], cells: CellStudy) -> pd.Index:
    """Return the clusters that `leave_one_out` goes through."""
    return cells.cells.by_label(dispensable(cells, _mean_weights(totals, cells))).index.unique()


def _weights(totals: dict[Pool, Totals], cells: CellStudy) -> pd.DataFrame:
    weights, tables = _mean_weights(totals, cells), {}
    for start in sorted({pool.start for pool in totals}):
        c, donors = cells.cohorts.index(start), donors_of(totals, start)
        tables[c] = cells.cells.by_label(donors, weight=weights[c, donors])
    return cells.grid.stack(tables)


def by_donor(totals: dict[Pool, Totals], cells: CellStudy) -> pd.DataFrame:
    """Tabulate the effect against each donor alone, over the treated periods in which it serves."""
    series: dict[int, dict[int, list[Floats]]] = {}
    for pool, total in totals.items():
        c = cells.cohorts.index(pool.start)
        periods = pool.first + np.flatnonzero(cells.grid.treated[c, pool.first : pool.stop])
        for donor, effects in zip(pool.donors.tolist(), total.by_donor / total.mass, strict=True):
            if len(periods):
                series.setdefault(c, {}).setdefault(donor, []).extend(effects[periods])
    tables = {}
    for c, of_donor in series.items():
        donors = sorted(of_donor, key=lambda g: (cells.cells.cluster[g], cells.cells.start[g]))
        means = np.array([np.mean(of_donor[donor], axis=0) for donor in donors]).T
        tests = symmetric(means[0], means[1:])
        tables[c] = tested_frame(tests, cells.cells.labels[donors], cells.alpha)
    return cells.grid.stack(tables)


def trend_test(totals: dict[Pool, Totals]) -> HypothesisTest | str:
    """Test that all donors give the same effect in each period from the onset, by the largest t."""
    gaps = []
    for pool, total in totals.items():
        if len(pool.donors) > 1:
            effects = (total.by_donor / total.mass)[:, max(pool.first, pool.start) :]
            gaps.append(np.vstack(effects - effects.mean(axis=0)))
    if not gaps:
        return "The test compares donors, and there is only one."
    values = np.vstack(gaps).T
    pointwise = symmetric(values[0], values[1:])
    if not (varies := pointwise.se > 0).any():
        return "The test needs sampling error, and the donors' trends show none."
    return HypothesisTest(
        "the donors share one trend from the period before adoption on",
        float(np.abs(pointwise.estimate[varies] / pointwise.se[varies]).max()),
        float(sup_t(pointwise, pointwise.errors).pvalues()[varies].min()),
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class MicroEffects(RefittedEffects):
    """Effects that keep their rows for refits, until they are pickled.

    Attributes
    ----------
    refit
        From a study, and the lead if it is a placebo in time, to its effects. Without a lead there
        is no inference.
    donors
        The clusters that have weight and can be done without.
    """

    study: Study | None
    refit: Callable[[Study, int | None], Effects] | None
    min_periods: int
    donors: pd.Index

    def __getstate__(self) -> dict:
        return self.__dict__ | {"study": None, "refit": None}

    def pre_periods(self) -> tuple[int, int] | str:
        """Count those of the first cohort."""
        return NO_ROWS_KEPT if self.study is None else (int(self.grid.onset[0]), self.min_periods)

    def backdated(self, lead: int) -> Effects:
        """Estimate and bootstrap again."""
        return self._refitted(lambda study: study.backdated(lead), lead)

    def leave_one_out(self) -> Answer:
        """Estimate again without each donor."""
        if self.study is None:
            return NO_ROWS_KEPT
        if self.donors.empty:
            return LONE_DONOR
        rows = []
        for donor in self.donors:
            effects = self._refitted(partial(Study.without_donor, label=donor), None)
            rows.append(estimate_and_misfit(effects.grid, effects.values))
        return pd.DataFrame(rows, self.donors, LEAVE_ONE_OUT)

    def _refitted(self, change: Callable[[Study], Study], lead: int | None) -> Effects:
        if self.study is None or self.refit is None:
            raise SynthdidError(NO_ROWS_KEPT)
        with silently():
            return self.refit(change(self.study), lead)
