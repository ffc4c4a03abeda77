"""Standard errors by placebo, bootstrap and jackknife. All three move whole clusters."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.blocks import Blocks, Work
from synthdid_py.estimators.sdid.model import Model, Solution, net, rebase
from synthdid_py.inference.parallel import run
from synthdid_py.inference.placebo import REPS, Fit, Student, fit_placebos

MANY_TREATED = 10  # from here on, 'auto' bootstraps
FEW_TREATED = 5  # up to here, the spread of the treated clusters is poorly measured


class Inference(NamedTuple):
    """The tests, the summary's line on them, and notes."""

    tests: Student | None
    description: str
    notes: list[str]


def choose(blocks: Blocks, collapse: bool) -> str:
    """Settle ``inference="auto"``."""
    treated, donors = _counts(blocks)
    placebo_applies = donors > treated and (collapse or _cluster_starts(blocks) is not None)
    return (
        "placebo" if treated == 1 or (placebo_applies and treated < MANY_TREATED) else "bootstrap"
    )


def placebo(model: Model, estimate: Floats, work: Work, collapse: bool) -> Inference:
    """Let donors stand in for the treated clusters (the paper's Algorithm 4)."""
    blocks = model.blocks
    fit: Fit = model.gaps
    start, sizes = blocks.cells.start, blocks.cells.sizes
    other = "'bootstrap'" if min(_counts(blocks)) > 1 else "'none'"
    if not collapse:
        if (shared := _cluster_starts(blocks)) is None:
            raise SynthdidError(
                "With collapse=False, placebos move whole clusters, but treatment varies within "
                f"a cluster. Use collapse=True, or inference={other}."
            )
        start, sizes = shared, np.bincount(blocks.cluster, sizes).astype(float)

        def members(clusters: Ints) -> Ints:
            return _places(np.array([np.isin(blocks.cluster, row) for row in clusters], np.intp))

        def fit(cohort: int, treated: Ints, donors: Ints, wanted: Floats) -> Floats:
            totals, units = np.zeros((len(treated), len(sizes))), members(treated)
            np.put_along_axis(totals, treated, wanted / sizes[treated], axis=1)
            scale = np.take_along_axis(totals, blocks.cluster[units], axis=1)
            return model.gaps(cohort, units, members(donors), scale * blocks.cells.sizes[units])

    placebos = fit_placebos(
        fit, start, sizes, blocks.n_periods, way_out=f"Use inference={other}.", batch=blocks.batch,
        reps=work.reps or REPS, seed=work.seed, n_jobs=work.n_jobs,
        progress=work.progress,
    )  # fmt: skip
    tests = Student.of(estimate, blocks.reported(placebos.gaps), placebos)
    return Inference(
        tests,
        f"placebo standard errors, {placebos.describe()}; t({tests.df[0]:,.0f})",
        placebos.notes(work.alpha, work.reps is not None) + blocks.placebo_notes(),
    )


def bootstrap(model: Model, estimate: Floats, work: Work) -> Inference:
    """Draw clusters with replacement and refit the weights (Algorithm 2)."""
    blocks, cells, reps = model.blocks, model.blocks.cells, work.reps or REPS
    _require_two(blocks, "bootstrap")
    n, is_donor = blocks.cluster.max() + 1, cells.start == blocks.n_periods
    rng, kept = np.random.default_rng(work.seed), np.empty((0, len(is_donor)), np.intp)
    while len(kept) < reps:  # a draw needs both a treated group and a donor
        drawn = rng.multinomial(n, np.full(n, 1 / n), reps)[:, blocks.cluster]
        usable = drawn[:, is_donor].any(axis=1) & drawn[:, ~is_donor].any(axis=1)
        kept = np.concatenate([kept, drawn[usable]])[:reps]

    def task(first: int) -> Floats:
        counts = kept[first : first + blocks.batch]
        donors = _places(counts * is_donor)
        gaps = np.zeros((len(counts), len(blocks.cohorts), blocks.n_periods))
        sizes = np.zeros(gaps.shape[:2])
        for c, cohort in enumerate(blocks.cohorts):
            own = counts * (cells.start == cohort)
            sizes[:, c], seen = own @ cells.sizes, own.any(axis=1)
            if seen.any():
                gaps[seen, c] = model.gaps(cohort, _places(own[seen]), donors[seen])
        return blocks.reported(gaps, sizes)

    firsts = range(0, reps, blocks.batch)
    draws = np.concatenate(run(task, firsts, work.n_jobs, work.progress, "Bootstrap"))
    se = np.ma.masked_invalid(draws).std(axis=0).filled(np.nan)
    return _clustered(blocks, estimate, se, f"bootstrap standard errors, {reps:,} draws", reps)


def jackknife(model: Model, estimate: Floats, solutions: list[Solution]) -> Inference:
    """Leave out each cluster in turn, with the weights held fixed (Algorithm 3)."""
    blocks, cells = model.blocks, model.blocks.cells
    _require_two(blocks, "jackknife")
    n, gaps, sizes = blocks.cluster.max() + 1, [], []

    def without_each(groups: Ints, weight: Floats, series: Floats, what: str) -> tuple:
        if len(np.unique(blocks.cluster[groups][weight > 1e-9 * weight.sum()])) < 2:
            raise SynthdidError(
                f"The jackknife needs two {what} in every cohort, but the cohort of "
                f"{listing(cells.periods[[cohort]])} has 1. Use inference='bootstrap' or 'placebo'."
            )
        sums = np.zeros((n, blocks.n_periods))
        np.add.at(sums, blocks.cluster[groups], weight[:, None] * series[groups])
        rest = weight.sum() - np.bincount(blocks.cluster[groups], weight, n)
        return (sums.sum(axis=0) - sums) / rest[:, None], rest

    for cohort, solution in zip(blocks.cohorts, solutions, strict=True):
        (treated,), (donors,) = blocks.roles(cohort)
        series = net(model.values.swapaxes(0, 1)[None], solution.slopes)[0]
        series = rebase(series, solution.times)
        own, size = without_each(treated, cells.sizes[treated], series, "treated clusters")
        others, _ = without_each(donors, solution.units[0], series, "donor clusters with weight")
        gaps.append(own - others)
        sizes.append(size)
    draws = blocks.reported(np.stack(gaps, axis=1), np.column_stack(sizes))
    se = np.sqrt((n - 1) * draws.var(axis=0))
    return _clustered(blocks, estimate, se, "jackknife standard errors, with fixed weights")


def _clustered(
    blocks: Blocks, estimate: Floats, se: Floats, description: str, draws: float = np.inf
) -> Inference:
    """Give each estimand one degree of freedom fewer than its treated, donors or draws."""
    treated, donors = _counts(blocks)
    member = [
        np.isin(np.arange(blocks.cluster.max() + 1), blocks.cluster[blocks.roles(cohort)[0]])
        for cohort in blocks.cohorts
    ]
    df = np.minimum((blocks.masks.any(axis=2) @ np.array(member)).sum(axis=1), donors) - 1.0
    df = np.minimum(df, draws - 1)
    df, notes = np.tile(df, 2), []
    if treated <= FEW_TREATED:
        notes.append(
            f"With {count(treated, 'treated cluster')}, these standard errors are unreliable. "
            "Placebo inference, which needs more donors than that, and spt apply to this case."
        )
    if not df.all():
        notes.append(
            "Cohorts and event times with one treated cluster have no standard error, since "
            "resampling cannot measure its noise. Placebo inference gives them one."
        )
    tests = Student(estimate, np.where(df > 0, se, np.nan), np.where(df > 0, df, np.nan))
    return Inference(tests, f"{description}; t({df[0]:,.0f})", notes)


def _counts(blocks: Blocks) -> tuple[int, int]:
    """Count the clusters that hold a treated group, and those that hold a donor."""
    is_donor = blocks.cells.start == blocks.n_periods
    return len(np.unique(blocks.cluster[~is_donor])), len(np.unique(blocks.cluster[is_donor]))


def _require_two(blocks: Blocks, method: str) -> None:
    treated, donors = _counts(blocks)
    if min(treated, donors) < 2:
        raise SynthdidError(
            f"The {method} needs at least 2 treated clusters and 2 donors, but the data have "
            f"{count(treated, 'treated cluster')} and {count(donors, 'donor')}. Use "
            f"inference={'placebo' if donors > treated else 'none'!r}."
        )


def _cluster_starts(blocks: Blocks) -> Ints | None:
    """Return each cluster's first treated period, or None if its groups differ in that."""
    start = np.zeros(blocks.cluster.max() + 1, np.intp)
    start[blocks.cluster] = blocks.cells.start
    return start if (start[blocks.cluster] == blocks.cells.start).all() else None


def _places(counts: Ints) -> Ints:
    """List each group as often as a row of `counts` says, and fill the rows up with -1."""
    totals = counts.sum(axis=1)
    places = np.full((len(counts), totals.max()), -1)
    groups = np.tile(np.arange(counts.shape[1]), len(counts))
    places[np.arange(totals.max()) < totals[:, None]] = np.repeat(groups, counts.ravel())
    return places
