"""Say in plain words how an SPT fit's inference was done, and what is doubtful about it."""

import numpy as np

from synthdid_py.errors import count, listing, show, warn
from synthdid_py.estimators.spt.analysis import Row
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.sampling import Noise
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.inference.multipliers import ExponentialDraws
from synthdid_py.report.numbers import percent

FEW = 20  # with fewer sampling units in a cell, its variance is poorly measured
TOO_FEW = 5  # with fewer in a cohort, the other clusters' variances stand in for its own
STRAINED = 0.1  # a feasibility p-value up to this gets a note
UNEQUAL = 2.0  # the ratio of the largest to the smallest variance of a gap that gets a caveat
NOISY = 4.0  # a donor with this many times the median donor's variance is called noisy


def describe_inference(model: Model, shape: str, se: str | None) -> str:
    """Describe the inference for the summary."""
    inference, noise = model.inference, model.inference.noise
    if inference.method == "placebo":
        n, complete = model.placebos
        return (
            f"permutation test of the {'scaled' if inference.scaled else 'raw'} statistic, "
            f"inverted; {'all ' if complete else ''}{count(n, 'placebo')}"
        )
    if noise is None:
        return "none"
    source = f"the standard errors in {se!r}"
    if noise.n is not None:
        source = f"{noise.n:,} {'units' if shape == 'micro panel' else 'rows'}"
    if inference.method == "weighted":
        return f"studentized moments with the post moment weighted up; variances from {source}"
    if inference.method == "studentized":
        return f"studentized moments against a chi-squared quantile; variances from {source}"
    kind = "exponential multiplier" if isinstance(noise.source, ExponentialDraws) else "normal"
    step = f", step {inference.h / np.sqrt(noise.n):.3g}" if noise.n else ""
    return (
        f"bootstrap test (Liu 2025, Procedure 1), inverted; {inference.reps:,} {kind} draws from "
        f"{source}{step}"
    )


def inference_notes(model: Model, shape: str, reps_given: bool) -> list[str]:
    """Comment on the limits of the inference."""
    inference, cells, notes = model.inference, model.layout.cells, []
    if inference.method == "placebo":
        n, complete = model.placebos
        note = (
            "The inference is a permutation test, which goes beyond the paper. It assumes that the "
            "clusters are exchangeable"
        )
        if len(cells.start) - len(cells.never_treated) > 1:
            note += " and that the effect is the same for all treated ones"
        if len(cells.cohorts) > 1:
            note += ". With several cohorts it is approximate"
        if shape == "aggregate panel":
            note += ". If you have standard errors for the cells, pass se="
        notes.append(note + ".")
        if complete and reps_given:
            notes.append(f"All {count(n, 'placebo')} were tried once, whatever reps and seed say.")
    if inference.method in ("weighted", "studentized"):
        note = (
            f"{inference.method.capitalize()} inference goes beyond the paper. It allows for "
            "sampling error within clusters, and for no other shocks."
        )
        if shape == "aggregate panel":
            note += (
                " It takes the standard errors as exact: if some rest on fewer than 10 rows, pass "
                "the rows instead."
            )
        notes.append(note)
    if _has_unequal_noise(model):
        way_out = "inference='weighted' allows for that"
        if model.assumption.over_time or model.assumption.affine:
            way_out = "min_size= leaves out small donors"
        notes.append(
            "The donors' sampling errors are unequal. If the true weights are on the noisy ones, "
            f"the bootstrap's set can be far too short, or empty; {way_out}."
        )
    if inference.noise is not None:
        notes += _cell_notes(model, inference.noise)
    return notes


def flags(model: Model) -> list[str]:
    """Return the caveats on the inference that tables must show too."""
    if _has_unequal_noise(model):
        return ["the donors' sampling errors are unequal, so this set may be too short."]
    if _is_unmeasured(model):
        return ["too few units or rows measure the sampling error, so this set may be too short."]
    return []


def _is_unmeasured(model: Model) -> bool:
    """Say whether the weighted test has to guess at a cohort's variance, or at everyone's."""
    cells, noise = model.layout.cells, model.inference.noise
    if model.inference.method != "weighted" or noise is None or noise.n is None:
        return False
    squared = noise.powers[:, 0]
    cohorts = np.array([cells.shares(cohort) ** 2 @ squared for cohort in cells.cohorts])
    degrees_of_freedom = (1 / squared.mean(axis=1) - 1).sum()
    return bool(1 / cohorts.max() < TOO_FEW - 1e-6 or degrees_of_freedom < TOO_FEW)


def _has_unequal_noise(model: Model) -> bool:
    """Say whether the bootstrap is used although some donors' gaps are far noisier than others'."""
    cells, noise = model.layout.cells, model.inference.noise
    if model.inference.method != "bootstrap" or noise is None:
        return False
    variances = noise.variances().mean(axis=1)
    for part in model.layout.by_event_time()[0]:  # these have the most donors
        gaps = cells.shares(part.cohort) ** 2 @ variances + variances[part.donors]
        if gaps.max() > UNEQUAL * gaps.min():
            return True
    return False


def range_notes(row: Row) -> list[str]:
    """Explain an effect range that reaches beyond the confidence set."""
    lower, upper = (row.attained or row.hull[:2])[-2:]
    margin = 0.01 * (upper - lower)
    if not (row.effect_range[0] < lower - margin or row.effect_range[1] > upper + margin):
        return []
    return [
        "The effect range reaches beyond the confidence set. The range takes every effect as the "
        "sample has it; the test also discounts noise, and weighs the fit after adoption."
    ]


def end_notes(model: Model, row: Row) -> list[str]:
    """Name the donors that set each end of the overall confidence set, and the noisy among them."""
    cells, noise = model.layout.cells, model.inference.noise
    if row.end_weights is None or noise is None:
        return []
    ends, named = [], []
    for weights in row.end_weights:
        heaviest = np.argsort(-weights.round(6), kind="stable")[:3]
        heaviest = heaviest[weights[heaviest] >= min(0.1, weights.max() / 2)]
        ends.append(", ".join(f"{show(cells.labels[k])} ({weights[k]:.2f})" for k in heaviest))
        named += list(heaviest)
    note = (
        f"The confidence set's lower end is set by {cells.labels.name} {ends[0]}, and its upper "
        f"end by {ends[1]}; weights in parentheses."
    )
    variances = noise.variances().mean(axis=1)
    typical = np.median(variances[cells.never_treated])
    noisy = [k for k in dict.fromkeys(named) if variances[k] > NOISY * typical]
    if noise.n is not None:  # a tiny donor's own estimate says little
        sizes = noise.sample_sizes(cells)
        tiny = NOISY * sizes < np.median(sizes[cells.never_treated])
        noisy = [k for k in dict.fromkeys(named) if k in noisy or tiny[k]]
    if noisy:
        note += (
            f" Small or noisy donors ({listing(cells.labels[noisy], 6)}) are hard to rule out, and "
            "lengthen the set"
        )
        note += "." if noise.n is None else "; min_size= leaves out the small ones."
    return [note]


def too_few(model: Model, alpha: float) -> list[str]:
    """Say if there are too few draws or placebos to reject anything at level `alpha`."""
    n, what, more = model.inference.reps, "draw", "Raise reps"
    if model.inference.method == "placebo":
        n, complete = model.placebos
        what, more = "placebo", "Add donors" if complete else more
    if model.inference.method not in ("bootstrap", "placebo") or rank_needed(alpha, n):
        return []
    return [
        f"The {percent(1 - alpha)} confidence set is unbounded: a test at alpha={alpha:.3g} needs "
        f"{reps_needed(alpha)} {what}s, and there are {n}. {more}, or raise alpha."
    ]


def _cell_notes(model: Model, noise: Noise) -> list[str]:
    """Name the clusters whose sampling error cannot be measured well."""
    cells, notes = model.layout.cells, []
    treated, effective = cells.start < len(cells.periods), noise.sample_sizes(cells)
    small = effective < FEW - 1e-6
    # A cohort of a panel is one sample, however little varies within each of its clusters.
    still = noise.variances() < (1e-7 * model.scale) ** 2
    for cohort in cells.cohorts if noise.pooled else ():
        own = cells.start == cohort
        still[own] = still[own].all(axis=0) & (own.sum() < FEW)

    def consequence(which: np.ndarray) -> str:
        groups = np.flatnonzero(which)
        groups = groups[np.argsort(effective[groups].round(6), kind="stable")]
        why = (
            "A treated cluster is among them, so" if treated[which].any() else "If they get weight,"
        )
        result = f"{why} the confidence set may be too short"
        if model.inference.method == "weighted" and not still.all():
            whose = ", a treated cluster's among them," if treated[which].any() else ""
            result = f"Their variances{whose} lean on those of the other clusters and periods"
            if _is_unmeasured(model):
                result += ". If the treated are noisier, the set may be too short, or empty"
        return (
            f"({cells.labels.name} {listing(cells.labels[groups])}). {result}; inference='placebo' "
            "does not rely on sampling error."
        )

    if small.any():
        notes.append(
            f"Sampling error is poorly measured in {count(int(small.sum()), 'cluster')} where a "
            f"cell is worth fewer than {FEW} units or rows {consequence(small)}"
        )
    constant = still.any(axis=1) & ~small
    if constant.any() and noise.n is not None:
        note = (
            "The outcome has no sampling error in some periods, as when it is rare or is measured "
            f"only for the whole cluster {consequence(constant)}"
        )
        notes.append(warn(note) if still.all() else note)
    return notes


def set_notes(model: Model, rows: dict[str, Row], alpha: float) -> list[str]:
    """Comment on confidence sets that are empty, strained, unbounded or have holes."""
    if model.inference.method == "none":
        return []
    notes = []
    empty = [name for name, row in rows.items() if np.isnan(row.hull.lower)]
    holes = [name for name, row in rows.items() if row.hull.holes]
    short = {name: row.attained for name, row in rows.items() if row.attained}
    endless = [
        name for name, row in rows.items() if np.isinf((row.attained or row.hull[:2])[-2:]).any()
    ]
    bare = [name for name, row in rows.items() if _equals_bounds(model, row)]
    strained = {
        name: row.feasible
        for name, row in rows.items()
        if row.feasible <= max(alpha, STRAINED) and name not in empty
    }
    if empty:
        notes.append(
            warn(
                f"The confidence set is empty for {listing(empty)}: at alpha={alpha:g} the data "
                "refute synthetic parallel trends, so a small p-value is no evidence of an "
                "effect. Try fewer pre_periods, more donors, a tolerance, constraint='affine' or "
                f"over={'units' if model.assumption.over_time else 'time'!r}."
            )
        )
    if strained:
        notes.append(
            f"The pre-trends are hard to fit for {listing(strained, 3)} (p down to "
            f"{min(strained.values()):.3f}), which casts doubt on the assumption. A short "
            "confidence set may then reflect that strain, not precision."
        )
    if holes:
        notes.append(
            f"The confidence set has holes for {listing(holes)}. Its hull is reported; contains() "
            "tests one value of the overall effect."
        )
    if short:
        levels = dict.fromkeys(percent(level) for level, _, _ in short.values())
        notes.append(
            f"In place of an unbounded set for {listing(short, 3)}, summaries, tables and plots "
            f"show the set at the highest level that the placebos allow ({listing(levels)})."
        )
    if bare:
        notes.append(
            f"The confidence set equals the bounds for {listing(bare, 3)}. The donors are so many "
            "that nearly every placebo is fitted exactly, before and after adoption. So the "
            "bounds alone hold the effect that often, if the treated are like the donors."
        )
    if endless and (short or not too_few(model, alpha)):
        notes.append(
            f"The test rejects no large effect, on one side or both, for {listing(endless)}."
        )
    return notes


def _equals_bounds(model: Model, row: Row) -> bool:
    """Say whether a permutation test keeps no effect beyond the bounds."""
    if model.inference.method != "placebo" or not np.isfinite([*row.bounds, *row.hull[:2]]).all():
        return False
    return bool(np.abs(row.bounds - row.hull[:2]).max() < 1e-3 * np.ptp(row.bounds))
