"""Inference for estimators that can be refitted on other periods and other units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError, count
from synthdid_py.estimators.blocks import Blocks, Tests, Work
from synthdid_py.inference import crossfit
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.end_of_sample import held_out, without
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.parallel import run
from synthdid_py.inference.placebo import REPS, Ranks, Student, fit_placebos
from synthdid_py.options import check_count, refuse_unused

WINDOWS = 8  # separate windows of the treated length that "auto" wants for the end-of-sample test
USUAL = reps_needed(0.05)  # "auto" ignores alpha, which must not change the estimate
METHODS = ("end_of_sample", "ttest", "placebo", "conformal", "none")
AVERAGE = "the average effect is zero"


class Model(Protocol):
    """An estimator and its data. Gaps are those of a whole cohort, in all periods."""

    @property
    def blocks(self) -> Blocks:
        """The cell means."""

    @property
    def pool(self) -> Ints:
        """The groups that may be donors."""

    @property
    def least(self) -> int:
        """The fewest periods that a fit needs."""

    @property
    def own_gaps(self) -> Floats:
        """The gaps of the real data: (cohorts, periods)."""

    @property
    def own_weights(self) -> list[Floats]:
        """Each cohort's weights on the pool."""

    def before(self, cohort: int) -> Ints:
        """Return the periods that a cohort is fitted on."""

    def refit(self, cohort: int, periods: Ints) -> tuple[Floats, Floats]:
        """Return the gaps and the pool's weights from fits on each row of `periods`."""

    def gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats) -> Floats:
        """Fit placebos; see `inference.placebo.Fit`."""

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Fit under a null; see `inference.conformal.Residuals`."""


class Inference(NamedTuple):
    """The tests and the words on them. The t-test also has its own gaps and weights."""

    tests: Tests | None = None
    description: str = "none"
    null: str = ""
    notes: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()
    estimates: tuple[Floats, list[Floats]] | None = None

    def facts(self) -> dict[str, str]:
        """Return the summary's lines."""
        return {"Inference": self.description} | ({"Null tested": self.null} if self.null else {})

    def fields(self, model: Model, name: str, alpha: float) -> dict[str, Any]:
        """Return the tables of a `Result`, as its keyword arguments. `name` is the treatment's."""
        blocks, (gaps, weights) = (
            model.blocks,
            self.estimates or (model.own_gaps, model.own_weights),
        )
        full = np.zeros((len(gaps), len(blocks.cells.start)))
        full[:, model.pool] = weights
        listed = list(full[:, blocks.cells.never_treated])
        return blocks.fields(name, gaps, listed, self.tests, alpha) | {"_flags": self.flags}


@dataclass(frozen=True, eq=False)
class Rows:
    """One test for each estimand, or None where it is not tested."""

    tests: list[Tests | None]

    @property
    def se(self) -> Floats:
        """The standard errors, or NaN."""
        return np.array([np.nan if test is None else test.se[0] for test in self.tests])

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""
        return np.array([np.nan if test is None else test.pvalues()[0] for test in self.tests])

    def intervals(self, alpha: float, rows: slice = slice(None)) -> Floats:
        """Return the intervals at level `alpha`."""
        none = np.full((1, 2), np.nan)
        return np.vstack([none if t is None else t.intervals(alpha) for t in self.tests[rows]])


def shares(blocks: Blocks, row: int) -> Floats:
    """Return the weight of each cell (cohorts, periods) in an estimand."""
    cells = blocks.masks[row] * blocks.sizes[:, None]
    return cells / cells.sum()


def averages(blocks: Blocks) -> list[int]:
    """Return the rows of the overall effect and the cohorts' effects."""
    return [0, *range(len(blocks.masks) - len(blocks.cohorts), len(blocks.masks))]


def few_treated_periods(model: Model) -> bool:
    """Say whether the pre-periods hold enough windows for the end-of-sample test."""
    first = model.blocks.cohorts[0]
    n, length = len(model.before(first)), model.blocks.n_periods - first
    return n - length >= max(USUAL - 1, (WINDOWS - 1) * length, model.least)


def enough_placebos(model: Model) -> bool:
    """Say whether placebos can give a bounded 95% interval."""
    return model.blocks.n_placebos(len(model.pool)) >= USUAL


def in_batches(task: Callable[[Ints], Floats], rows: Ints, blocks: Blocks, work: Work) -> Floats:
    """Apply `task` to as many `rows` at a time as fit in memory."""
    parts = [rows[first : first + blocks.batch] for first in range(0, len(rows), blocks.batch)]
    return np.concatenate(run(task, parts, work.n_jobs, work.progress, "Refits"))


def window_tests(model: Model, rows: list[int], work: Work) -> dict[int, Tests]:
    """Rank some estimands among their values in earlier windows, all cohorts moved back alike."""
    blocks, tests = model.blocks, {}
    n, estimate = len(model.before(blocks.cohorts[0])), blocks.average(model.own_gaps)
    known: dict[tuple[int, int, int], Floats] = {}

    def refit(cohort: int, periods: Ints) -> Floats:
        return in_batches(lambda part: model.refit(cohort, part)[0], periods, blocks, work)

    for row in rows:
        cells = shares(blocks, row)
        used = {c: np.trim_zeros(own) for c, own in enumerate(cells) if own.any()}
        longest = max(map(len, used.values()))
        lags = np.arange(longest, n + 1 if n - longest >= model.least else 0)
        draws = np.zeros(len(lags))
        for c, own in used.items() if len(lags) else ():
            cohort, key = blocks.cohorts[c], (c, len(own), longest)
            if key not in known:
                known[key] = held_out(partial(refit, cohort), model.before(cohort), lags, len(own))
            draws += known[key] @ own
        # Without any window, an infinite draw leaves the p-value at one.
        tests[row] = Ranks(
            estimate[[row]], draws[:, None] if len(lags) else np.full((1, 1), np.inf)
        )
    return dict(tests)


def event_tests(model: Model, work: Work) -> tuple[dict[int, Tests], tuple[str, ...]]:
    """Return the end-of-sample tests of the event times from 0, and any note on them."""
    blocks = model.blocks
    rows = (1 + np.flatnonzero(blocks.event_times >= 0)).tolist()
    n, needed = len(model.before(blocks.cohorts[0])), reps_needed(work.alpha)
    note = (
        f"The intervals of event_study() are unbounded: at {100 * (1 - work.alpha):g}% they need "
        f"{needed} pre-periods, and there are {n}. Use a larger alpha."
    )
    return window_tests(model, rows, work), (note,) * (n < needed)


def by_row(blocks: Blocks, tests: dict[int, Tests]) -> Rows:
    """Put the tests in the order of the estimands."""
    return Rows([tests.get(row) for row in range(len(blocks.masks))])


def end_of_sample(model: Model, work: Work) -> Inference:
    """Test every estimand against the pre-periods' windows."""
    blocks, (events, notes) = model.blocks, event_tests(model, work)
    tests = by_row(blocks, events | window_tests(model, averages(blocks), work))
    n = len(model.before(blocks.cohorts[0]))
    length = max(len(np.trim_zeros(own)) for own in shares(blocks, 0))
    windows = n - length + 1 if n - length >= model.least else 0
    if windows < reps_needed(work.alpha):
        notes += (
            f"The overall interval is unbounded: at {100 * (1 - work.alpha):g}% it needs "
            f"{reps_needed(work.alpha)} earlier windows of {count(length, 'period')}, and there "
            f"are {windows}. Use a larger alpha, or inference='ttest' or 'placebo'.",
        )
    elif n < WINDOWS * length:
        notes += (
            f"The pre-periods hold fewer than {WINDOWS} separate windows as long as the treatment, "
            "so the overall interval is likely too short. inference='ttest' suits such data.",
        )
    return Inference(tests, f"end-of-sample test, {count(windows, 'window')}", AVERAGE, notes)


def ttest(model: Model, folds: int | None) -> Inference:
    """Cross-fit the estimate, and test its averages over periods."""
    blocks, folds = model.blocks, folds or crossfit.FOLDS
    common = model.before(blocks.cohorts[0])
    length = min(len(common) // folds, blocks.n_periods - blocks.cohorts[0])
    if not length or len(common) - length < model.least:
        raise SynthdidError(
            f"{count(len(common), 'pre-period')} cannot be split into {folds} folds that each "
            f"leave {model.least} to fit on. Use inference='placebo' or 'none'."
        )
    starts, gaps, weights = length * np.arange(folds), [], []
    for cohort in blocks.cohorts:
        own, found = model.refit(cohort, without(model.before(cohort), starts, length))
        gaps.append(crossfit.corrected(own, common[: folds * length].reshape(folds, -1)))
        weights.append(found.mean(axis=0))
    estimates, tests = blocks.average(np.stack(gaps, axis=1)), {}
    for row in averages(blocks):
        cells = shares(blocks, row)
        cells = cells[cells.any(axis=1)]
        n_post = 1 / ((cells**2).sum(axis=1) / cells.sum(axis=1)).sum(keepdims=True)
        tests[row] = crossfit.t_test(estimates[:, [row]], length, n_post)
    note = (
        "The estimates are cross-fitted: weights are the folds' mean, and gaps are net of the mean "
        "gap in held-out pre-periods. The t-test gives no interval for a single event time."
    )
    described = f"cross-fitted t-test, {folds} folds of {count(length, 'period')}; t({folds - 1})"
    fitted = np.mean(gaps, axis=1), weights
    return Inference(by_row(blocks, dict(tests)), described, AVERAGE, (note,), estimates=fitted)


def placebo(model: Model, work: Work) -> Inference:
    """Rank the effect of one treated group among the placebos'; for several, take their spread."""
    blocks, n = model.blocks, model.blocks.n_periods
    start = np.where(blocks.cells.start < n, blocks.cells.start, n + 1)
    start[model.pool] = n
    placebos = fit_placebos(
        model.gaps, start, blocks.cells.sizes, n,
        way_out="Use inference='ttest' or 'end_of_sample'.",
        reps=work.reps or REPS, seed=work.seed, n_jobs=work.n_jobs, progress=work.progress,
        batch=blocks.batch,
    )  # fmt: skip
    own = blocks.reported(model.own_gaps)
    draws = blocks.reported(placebos.gaps)
    leads = 1 + np.flatnonzero(blocks.event_times < 0)
    draws[:, leads] = draws[:, leads + len(blocks.masks)] = np.nan
    notes = (*placebos.notes(work.alpha, work.reps is not None), *blocks.placebo_notes())
    null = f"{AVERAGE}, and the treated are like the donors"
    if not placebos.singles:
        tests = Student.of(own, draws, placebos)
        described = f"placebo standard errors, {placebos.describe()}; t({tests.df[0]:,.0f})"
        return Inference(tests, described, null, notes)
    gaps = np.concatenate([model.own_gaps, placebos.gaps[:, 0]])
    misfit, statistic = np.linalg.norm(gaps[:, model.before(blocks.cohorts[0])], axis=1), "effect"
    if misfit.min() > 1e-6 * np.median(np.linalg.norm(placebos.gaps[:, 0], axis=1)):
        draws, statistic = draws * (misfit[0] / misfit[1:, None]), "effect over pre-period RMSPE"
    described = f"placebo ranks of the {statistic}, {placebos.describe()}"
    return Inference(Ranks(own, draws), described, null, notes)


def conformal_tests(model: Model) -> Conformal:
    """Set up the conformal tests of every estimand."""
    blocks, gaps = model.blocks, model.own_gaps
    spread = float(np.ptp(blocks.cells.means, axis=0).max()) or 1.0
    scale = max(float(np.sqrt((gaps[:, : blocks.cohorts[0]] ** 2).mean())), spread / 1000)
    return Conformal(
        model.residuals, blocks.cells.cohorts, blocks.sizes, blocks.masks > 0,
        blocks.average(gaps), scale, 4 * float(np.abs(gaps).max() + spread),
    )  # fmt: skip


def conformal(model: Model, work: Work) -> Inference:
    """Invert the conformal tests."""
    weights = model.blocks.masks[0]
    if np.ptp(weights[weights > 0].astype(float)):
        raise SynthdidError(
            "Conformal tests count all their periods alike, so period_weights may only choose "
            "periods. Make the positive ones equal, or use inference='end_of_sample'."
        )
    tests = conformal_tests(model)
    flags = ("the conformal interval assumes a constant effect.",) * int(tests.masks[0].sum() > 1)
    null = "no effect in any treated period; the interval is for a constant effect"
    return Inference(tests, "conformal, moving blocks", null, (*tests.notes(work.alpha),), flags)


def choose(model: Model) -> str:
    """Choose the end-of-sample test if it has enough windows, else placebos, else the t-test."""
    if few_treated_periods(model):
        return "end_of_sample"
    n = len(model.before(model.blocks.cohorts[0]))
    if enough_placebos(model):
        return "placebo"
    splits = n >= 2 * crossfit.FOLDS and n - n // crossfit.FOLDS >= model.least
    return "ttest" if splits else "end_of_sample"


def infer(model: Model, name: str, folds: int | None, work: Work) -> Inference:
    """Run one of the procedures of this module, or none."""
    if name == "ttest":
        return ttest(model, folds)
    known = {"placebo": placebo, "conformal": conformal, "end_of_sample": end_of_sample}
    return known[name](model, work) if name in known else Inference()


def check_settings(name: str, folds: int | None, work: Work) -> None:
    """Refuse the settings that inference `name` would not use."""
    reason = f"with inference={name!r}"
    if name != "placebo":
        refuse_unused(reason, reps=work.reps, seed=work.seed or None)
    if name != "ttest":
        refuse_unused(reason, folds=folds)
    if folds is not None:
        check_count("folds", folds, 2)
