"""Say in plain words how an SPT fit's inference was done, and what is doubtful about it."""

import numpy as np

from synthdid_py.errors import count, listing, warn
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.sampling import Adjusted, Noise
from synthdid_py.inference.multipliers import ExponentialDraws

FEW = 20  # with fewer sampling units in a cell, its variance is poorly measured
TOO_FEW = 5  # with fewer in a cohort, the other clusters' variances stand in for its own
HIGH_LEVERAGE = 0.2
UNEQUAL = 2.0  # the ratio of the largest to the smallest variance of a gap that gets a caveat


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


def slope_notes(model: Model, adjusted: Adjusted) -> list[str]:
    """Say if the error of a covariate's slope rests on a few residuals."""
    if model.inference.noise is None or np.max(adjusted.leverage) < HIGH_LEVERAGE:
        return []
    return [
        "A few rows carry the slope of some covariate, so its error is poorly measured and the "
        "confidence set may be too short. Leave out covariates that are rare before adoption."
    ]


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
