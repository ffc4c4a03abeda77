"""The placebo and conformal tests of a synthetic control."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.blocks import Blocks, Tests, Work
from synthdid_py.estimators.sc.model import Model
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.placebo import REPS, Placebos, Ranks, Student, fit_placebos

SEARCHED_REPS = 199  # placebos by default, when each needs a search over V
EXACT = 1e-6  # a misfit below this share of the donors' distance is an exact fit


class Inference(NamedTuple):
    """The tests, the summary's line on them, notes, any placebos, and caveats for tables."""

    tests: Tests | None
    description: str
    notes: list[str]
    placebos: Placebos | None = None
    flags: tuple[str, ...] = ()


def choose(model: Model, alpha: float) -> str:
    """Settle ``inference="auto"``: placebo, unless only the periods suffice for the level."""
    blocks = model.blocks
    if model.predictors is not None or model.solver != "exact":
        return "placebo"
    possible = blocks.n_placebos(len(blocks.cells.never_treated))
    if not possible:
        return "conformal"
    few = possible < reps_needed(alpha)
    return "conformal" if few and blocks.n_periods > reps_needed(alpha) else "placebo"


def placebo(model: Model, work: Work) -> Inference:
    """Rank the effect of one treated group among the placebos'; for several, take their spread."""
    blocks, searched = model.blocks, model.predictors is not None
    other = "none" if searched or model.solver != "exact" else "conformal"
    placebos = fit_placebos(
        model.gaps, blocks.cells.start, blocks.cells.sizes, blocks.n_periods,
        way_out=f"Use inference={other!r}.", batch=1 if searched else blocks.batch,
        reps=work.reps or (SEARCHED_REPS if searched else REPS), seed=work.seed,
        n_jobs=work.n_jobs, progress=work.progress,
    )  # fmt: skip
    gaps = with_placebos(model, placebos)
    estimates = blocks.reported(gaps)
    own, draws = estimates[0], estimates[1:]
    fitted = ~(blocks.masks & blocks.masks[0]).any(axis=(1, 2))  # the event times before adoption
    draws[:, np.tile(fitted, 2)] = np.nan
    notes = placebos.notes(work.alpha, work.reps is not None) + blocks.placebo_notes()
    if not placebos.singles:
        tests = Student.of(own, draws, placebos)
        description = f"placebo standard errors, {placebos.describe()}; t({tests.df[0]:,.0f})"
        return Inference(tests, description, notes, placebos)
    misfit, statistic = np.tile(pre_rmspe(blocks, gaps), 2), "effect"
    if misfit.min() > EXACT * model.spread:
        draws, statistic = draws * misfit[0] / misfit[1:], "effect over pre-period RMSPE"
    else:
        notes.append(
            "The treated group or a placebo is fitted exactly before adoption, so the effects are "
            "ranked as they are, not divided by their pre-period RMSPE."
        )
    description = f"placebo ranks of the {statistic}, {placebos.describe()}"
    return Inference(Ranks(own, draws), description, notes, placebos)


def with_placebos(model: Model, placebos: Placebos) -> Floats:
    """Return the gaps of the real data, followed by those of the placebos."""
    return np.concatenate([model.own_gaps[None], placebos.gaps])


def pre_rmspe(blocks: Blocks, gaps: Floats) -> Floats:
    """Return, for each estimand, the root mean squared gap of its cohorts before adoption."""
    before = ~blocks.masks[0]
    squares = (gaps**2 * before).sum(axis=-1, keepdims=True) / before.sum(axis=1, keepdims=True)
    return np.sqrt(blocks.average(np.broadcast_to(squares, gaps.shape)))


def conformal_tests(model: Model) -> Conformal:
    """Set up the conformal tests of every estimand."""
    if model.predictors is not None or model.solver != "exact":
        raise SynthdidError(
            "Conformal tests refit the outcome exactly in all periods, so they do not apply with "
            "predictors or solver='synthdid'. Leave those out, or use inference='placebo'."
        )
    blocks, gaps = model.blocks, model.own_gaps
    scale = max(float(pre_rmspe(blocks, gaps)[0]), model.spread / 100)
    reach = 4 * float(np.abs(gaps).max() + np.ptp(blocks.cells.means, axis=0).max())
    return Conformal(
        model.residuals, blocks.cells.cohorts, blocks.sizes, blocks.masks, blocks.average(gaps),
        scale, reach,
    )  # fmt: skip


def conformal(model: Model, alpha: float) -> Inference:
    """Invert the conformal tests."""
    tests = conformal_tests(model)
    description = f"conformal, {model.blocks.n_periods:,} moving blocks"
    if model.blocks.masks[0].sum() == 1:
        return Inference(tests, description, tests.notes(alpha))
    caveat = (
        "The overall interval assumes the same effect in all treated periods, and may miss the "
        "average of a changing one. The intervals of event_study() allow it to change."
    )
    flag = "the conformal interval assumes a constant effect."
    return Inference(tests, description, [caveat, *tests.notes(alpha)], flags=(flag,))
