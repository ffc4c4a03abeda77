"""The donor pool of each cohort and period (section 5), and its weights (equation 8)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.cell_study import CellStudy, average_cells
from synthdid_py.core.study import Study
from synthdid_py.data.cells import cell_notes
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.estimators.drsc import selection
from synthdid_py.notes import Note, doubt, info
from synthdid_py.solvers.simplex import simplex_least_squares


@dataclass(frozen=True)
class Weighting:
    """Least squares on the pre-period levels, with weights that sum to one."""

    nonnegative: bool
    ridge: float

    def __call__(self, donors: Floats, treated: Floats) -> Floats:
        """Weight `donors` (..., donors, periods) to match `treated` (..., periods).

        The penalty is `ridge` times the donors' mean squared distance from their average, so it
        has no units and bounds the condition number.
        """
        *batch, k, periods = donors.shape
        points = np.ascontiguousarray(donors).reshape(-1, k, periods)
        solution = simplex_least_squares(
            points,
            treated.reshape(-1, periods),
            ridge=self.ridge * points.var(axis=1).sum(axis=1) if self.ridge else 0.0,
            lower=0.0 if self.nonnegative else -np.inf,
            start=1 / k,
        )
        return solution.weights.reshape(*batch, k)

    def singular(self, donors: Floats) -> Bools:
        """Mark the problems in which one donor's series is an affine mix of the others'."""
        if self.ridge or donors.shape[-2] == 1:
            return np.zeros(donors.shape[:-2], bool)
        values = np.linalg.svd(donors[..., 1:, :] - donors[..., :1, :], compute_uv=False)
        return values[..., -1] <= 1e-6 * np.maximum(values[..., 0], 1e-6 * np.abs(donors).max())

    def __str__(self) -> str:
        sign = "nonnegative" if self.nonnegative else "of either sign"
        return f"sum to one, {sign}" + (f", ridge {self.ridge:g}" if self.ridge else "")


@dataclass(frozen=True, eq=False)
class Pool:
    """The donors of one cohort, whose onset is `start`. They are groups of the `Cells`.

    It uses the periods before `stop`, and gives the effects from `first` to there. A cohort's
    first pool has `first` 0, and so also gives the gaps before adoption. The donors are
    all the `candidates`, unless the data have `chosen` some.
    """

    start: int
    donors: Ints
    first: int
    stop: int
    candidates: Ints
    chosen: bool = False


@dataclass(frozen=True)
class PoolRule:
    """How the pools are chosen and weighted.

    `max_donors` is the size of a pool, "auto" for `selection.usual_size`, or None for no limit.
    """

    not_yet: bool
    horizon: int | None
    weighting: Weighting
    max_donors: int | str | None = None

    def settled(self, study: CellStudy) -> "PoolRule":
        """Limit the pools if the weights need it. Refits keep the rule, whatever they leave out."""
        if self.max_donors is not None or self.weighting.ridge:
            return self
        crowded = any(len(pool.donors) > pool.start + 1 for pool in self._whole_pools(study))
        return replace(self, max_donors="auto") if crowded else self

    def pools(self, study: CellStudy, usable: Bools | None = None) -> list[Pool]:
        """List each cohort's pools. Where there is a choice, it is among the `usable` groups."""
        pools = []
        for pool in self._whole_pools(study):
            candidates = pool.candidates
            if self.max_donors is not None and usable is not None and usable[candidates].any():
                candidates = candidates[usable[candidates]]
            treated = study.cells.shares(pool.start) @ study.cells.means
            donors = self.choose(study, pool.start, candidates[None], treated[None])[0]
            chosen = len(donors) < len(pool.donors)
            pools.append(replace(pool, donors=donors, candidates=candidates, chosen=chosen))
            self._check(study, pools[-1])
        return pools

    def choose(self, study: CellStudy, start: int, candidates: Ints, treated: Floats) -> Ints:
        """Keep the best `candidates` (batch, n) for each `treated` series, by the pre-periods."""
        if self.max_donors is None:
            return candidates
        size = selection.usual_size(start) if self.max_donors == "auto" else int(self.max_donors)
        if candidates.shape[1] <= size:
            return candidates
        best = selection.best_donors(
            study.cells.means[candidates, :start], treated[:, :start], size
        )
        return np.take_along_axis(candidates, best, axis=1)

    def _whole_pools(self, study: CellStudy) -> list[Pool]:
        """List all candidates. A pool with later adopters shrinks, unless a horizon fixes it."""
        cells, n, pools = study.cells, study.n_periods, []
        for start, adoption in zip(study.cohorts, study.grid.adoption.tolist(), strict=True):
            stops = [n if self.horizon is None else min(adoption + self.horizon + 1, n)]
            if self.not_yet and self.horizon is None:
                later = cells.start[study.may_serve & (cells.start > start)]
                stops = np.unique(np.append(later, n)).tolist()
            for first, stop in zip([0, *stops], stops, strict=False):
                untreated = cells.start >= (stop if self.not_yet else n)
                donors = np.flatnonzero(study.may_serve & untreated)
                pools.append(Pool(start, donors, first, stop, donors))
        return pools

    def min_periods(self, pools: list[Pool]) -> int:
        """Count the pre-periods that the first cohort must keep, if all onsets move back alike."""
        if self.weighting.ridge or self.max_donors == "auto":
            return 1
        spare = min(pool.start - max(len(pool.donors) - 1, 1) for pool in pools)
        return pools[0].start - spare

    def for_lead(self, lead: int) -> "PoolRule":
        """Return the rule for a placebo in time, whose horizon is the real onset."""
        return self if self.horizon is None else replace(self, horizon=lead - 1)

    def facts(self, pools: list[Pool]) -> dict[str, str]:
        """Return the summary's lines on donors and weights."""
        sizes = [len(pool.donors) for pool in pools]
        donors = " to ".join(dict.fromkeys([str(min(sizes)), str(max(sizes))]))
        if any(pool.chosen for pool in pools):
            most = max(len(pool.candidates) for pool in pools)
            donors += f" of {most:,}, chosen by their fit before adoption"
        if not self.not_yet:
            donors += ", never treated"
        elif self.horizon is None:
            donors += ", not yet treated, by period"
        else:
            donors += ", not yet treated, fixed by cohort"
        if self.horizon is not None:
            donors += f"; effects up to event time {self.horizon}"
        return {"Donors": donors, "Weights": str(self.weighting)}

    def notes(self, study: CellStudy, pools: list[Pool]) -> list[Note]:
        """Say where the weights are penalized, or have nothing to choose or nothing to miss."""
        dates, notes = study.cells.dates, []
        if any(pool.chosen for pool in pools):
            notes.append(_choice_note(study, pools))
        if self.weighting.ridge:
            note = doubt(
                "penalized_weights",
                "ridge= is outside the paper's theory (footnote 3). The penalty pulls the weights "
                "toward equality, which is harmless under parallel trends and biases the estimate "
                "if only the synthetic control assumption holds.",
                sentence="penalized weights are outside the theory.",
            )
            notes.append(note)
        if single := sorted({pool.start for pool in pools if len(pool.donors) == 1}):
            finding = (
                f"The cohort of {listing(dates[single])} has a single donor in some period. There "
                "the estimate is a difference-in-differences, and needs parallel trends."
            )
            sentence = "some periods have a single donor, and need parallel trends."
            notes.append(info("single_donor", finding, sentence=sentence))
        exact = sorted({pool.start for pool in pools if len(pool.donors) == pool.start + 1})
        if exact and not (self.weighting.ridge or self.weighting.nonnegative):
            finding = (
                f"The cohort of {listing(dates[exact])} has as many donors as periods, so the "
                "weights fit any pre-periods exactly, noise included, and a good fit is no "
                "evidence."
            )
            sentence = "the weights can fit any pre-periods, so a good fit is no evidence."
            notes.append(info("exact_fit", finding, sentence=sentence))
        return notes

    def _check(self, study: CellStudy, pool: Pool) -> None:
        """Refuse an empty pool, and one whose weights the pre-periods cannot identify."""
        cohort = f"cohort of {show(study.cells.dates[pool.start])}"
        if not len(pool.donors):
            raise SynthdidError(
                f"The {cohort} has no donor that is untreated in "
                f"{show(study.cells.periods[pool.stop - 1])}. List more clusters in donors=."
            )
        if len(pool.donors) > pool.start + 1 and not self.weighting.ridge:
            raise SynthdidError(
                f"The weights need at least as many periods as donors, and the {cohort} has "
                f"{count(pool.start + 1, 'period')} up to and including its adoption for "
                f"{count(len(pool.donors), 'donor')}. Allow at most {pool.start + 1} with "
                "max_donors=, or penalize the weights with ridge=0.01 or the like, which is "
                "outside the paper's theory."
            )


def cells_and_pools(
    study: Study, rule: PoolRule, usable: Callable[[], Bools] | None = None
) -> tuple[CellStudy, Ints, PoolRule, list[Pool]]:
    """Return the cells up to the horizon, each unit's group, the settled rule and its pools.

    If donors must be chosen, `usable` marks the units of the groups that could serve.
    """
    cells, group = average_cells(study)
    rule = rule.settled(cells)
    if rule.max_donors is None or usable is None:
        pools = rule.pools(cells)
    else:
        pools = rule.pools(cells, np.bincount(group, usable()) > 0)
    grid = replace(cells.grid, known=cells.grid.known & (pool_ends(cells, pools) > 0))
    changes = "Each change since the last period before adoption uses the units seen in both"
    notes = (*cell_notes(study.panel, cells.cells, changes), *rule.notes(cells, pools))
    return replace(cells, grid=grid, notes=notes), group, rule, pools


def _choice_note(study: CellStudy, pools: list[Pool]) -> Note:
    """Name the donors that the data chose."""
    cells, lists = study.cells, []
    for start in study.cohorts:
        labels = cells.by_label(donors_of(pools, start)).index
        lists.append(f"{labels.name} {listing(labels, 20)}")
        if len(study.cohorts) > 1:
            lists[-1] += f" for the cohort of {show(cells.dates[start])}"
    return info(
        "chosen_pool",
        "The donors are those with the most weight in a synthetic control of the periods before "
        f"adoption: {'; '.join(lists)}.",
        "Set their number with max_donors=, or list your own with donors=.",
    )


def donors_of(pools: Iterable[Pool], start: int) -> Ints:
    """Return the groups that are in any pool of a cohort."""
    return np.unique(np.concatenate([pool.donors for pool in pools if pool.start == start]))


def pool_ends(study: CellStudy, pools: list[Pool]) -> Ints:
    """Return the `stop` of the pool of each cohort and period; 0 where there is no effect."""
    ends = np.zeros(study.grid.known.shape, np.intp)
    for pool in pools:
        ends[study.cohorts.index(pool.start), pool.first : pool.stop] = pool.stop
    return ends


def mean_weights(study: CellStudy, weights: dict[Pool, Floats]) -> Floats:
    """Average each cohort's pools' weights over its treated periods: (cohorts, groups)."""
    table = np.zeros((len(study.cohorts), len(study.cluster)))
    for pool, on_donors in weights.items():
        c = study.cohorts.index(pool.start)
        treated = study.grid.treated[c]
        if not treated.any():  # a cohort that is not reported shows its first weights
            treated = np.arange(len(treated)) == pool.start
        table[c, pool.donors] += on_donors * treated[pool.first : pool.stop].sum() / treated.sum()
    return table
