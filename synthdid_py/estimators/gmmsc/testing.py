"""Choose and run the inference of a GMM synthetic control."""

from functools import partial

import numpy as np

from synthdid_py.errors import SynthdidError, count
from synthdid_py.estimators import refits
from synthdid_py.estimators.blocks import Tests, Work
from synthdid_py.estimators.gmmsc.model import Model
from synthdid_py.estimators.refits import Inference
from synthdid_py.inference import subsampling as blockwise
from synthdid_py.options import refuse_unused

LONG_BEFORE, LONG_AFTER = 20, 10  # the periods that "auto" wants for subsampling


def choose(model: Model) -> str:
    """Settle ``inference="auto"`` from the numbers of periods, and of donors if those are few."""
    blocks, other = model.blocks, refits.choose(model)
    before, after = len(model.before(blocks.cohorts[0])), (blocks.masks[0] > 0).sum(axis=1)
    long = before >= LONG_BEFORE and after.max() >= LONG_AFTER
    return "subsampling" if long and not refits.few_treated_periods(model) else other


def subsampling_tests(model: Model, length: int | None, work: Work) -> tuple[dict[int, Tests], int]:
    """Return the tests of the averages with enough treated periods, and the first block length."""
    blocks, gaps, changes = model.blocks, model.own_gaps, []
    before = [model.before(cohort) for cohort in blocks.cohorts]
    lengths = [length or blockwise.default_length(len(periods)) for periods in before]
    if not model.spec.terms + 2 <= lengths[0] < len(before[0]):
        raise SynthdidError(
            f"Subsampling needs blocks of at least {model.spec.terms + 2} periods and fewer than "
            f"the {count(len(before[0]), 'pre-period')}, but block_length is {lengths[0]}. Change "
            "it, or use inference='placebo'."
        )
    for cohort, periods, m, own in zip(blocks.cohorts, before, lengths, gaps, strict=True):
        windows = blockwise.moving_blocks(periods, m, len(before[0]) - lengths[0] + 1)
        refitted = refits.in_batches(partial(model.subsample, cohort), windows, blocks, work)
        change = (refitted - own) * blockwise.shrinkage(m, len(periods))
        miss = own[periods].mean()  # a bias that the blocks share, and so cannot show
        changes.append(np.concatenate([change + miss, change - miss]))
    estimate, shifts = blocks.average(gaps), blocks.average(np.stack(changes, axis=1))
    tests = {}
    for row in refits.averages(blocks):
        cells = refits.shares(blocks, row)
        if cells.any(axis=0).sum() >= blockwise.LEAST_POST:
            noise = blockwise.noise_of_average(gaps, cells, before)
            tests[row] = blockwise.Subsampling(estimate[row], shifts[:, row], *noise)
    return dict(tests), lengths[0]


def subsampling(model: Model, length: int | None, work: Work) -> Inference:
    """Subsample the averages. Single periods have no variance of their own, so they are ranked."""
    blocks, (tests, length) = model.blocks, subsampling_tests(model, length, work)
    if 0 not in tests:
        raise SynthdidError(
            f"Subsampling estimates the noise from the treated periods, and needs at least "
            f"{blockwise.LEAST_POST}. Use inference='end_of_sample', 'conformal' or 'placebo'."
        )
    events, notes = refits.event_tests(model, work)
    brief = refits.window_tests(model, [r for r in refits.averages(blocks) if r not in tests], work)
    described = f"subsampling, blocks of {length} periods; end-of-sample tests by event time"
    rows = refits.by_row(blocks, tests | brief | events)
    return Inference(rows, described, refits.AVERAGE, notes)


def conformal(model: Model, work: Work) -> Inference:
    """Invert the conformal tests, and say if their refits differ from the estimate's fit."""
    if model.spec.lags:
        raise SynthdidError(
            "Conformal tests move periods about, so they do not apply with lags. Leave those out, "
            "or use inference='end_of_sample'."
        )
    found, roster = refits.conformal(model, work), model.roster
    complete = roster.serving(-1, model.blocks.n_periods)
    most = max(len(roster.serving(g, roster.until[g])) for g in model.treated)
    if most == len(complete) or model.spec.constraint == "uniform":
        return found
    note = (
        "Conformal tests refit on the treated periods too, so they leave out the instruments that "
        "are treated or missing then"
        + ("." if len(complete) else ", and choose others from the pool sequentially.")
    )
    return found._replace(notes=(note, *found.notes))


def infer(model: Model, name: str, length: int | None, folds: int | None, work: Work) -> Inference:
    """Run the procedure `name`, and refuse the settings of the others."""
    refits.check_settings(name, folds, work)
    if name == "subsampling":
        return subsampling(model, length, work)
    refuse_unused(f"with inference={name!r}", block_length=length)
    if name == "conformal":
        return conformal(model, work)
    found = refits.infer(model, name, folds, work)
    plain = "roles(), selection() and unit_effects() show the fit on all pre-periods."
    return found._replace(notes=(*found.notes, plain)) if name == "ttest" else found
