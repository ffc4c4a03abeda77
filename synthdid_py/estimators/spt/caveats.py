"""Say in plain words how an SPT fit's inference was done, and what is doubtful about it."""

import numpy as np

from synthdid_py.errors import count, listing, warn
from synthdid_py.estimators.spt.model import Model, Row
from synthdid_py.estimators.spt.sampling import Noise
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.inference.multipliers import ExponentialDraws

FEW = 20  # with fewer sampling units in a cell, its variance is poorly measured
STRAINED = 0.1  # a feasibility p-value up to this gets a note


def describe_inference(model: Model, shape: str, se: str | None) -> str:
    """Describe the inference for the summary."""
    inference, noise = model.inference, model.inference.noise
    if inference.method == "placebo":
        n, complete = model.placebos
        return f"permutation test, inverted; {'all ' if complete else ''}{count(n, 'placebo')}"
    if noise is None:
        return "none"
    source = f"the standard errors in {se!r}"
    if noise.n is not None:
        source = f"{noise.n:,} {'units' if shape == 'micro panel' else 'rows'}"
    if inference.method == "studentized":
        return f"studentized moments against a chi-squared quantile; variances from {source}"
    kind = "exponential multiplier" if isinstance(noise.source, ExponentialDraws) else "normal"
    step = f", step {inference.h / np.sqrt(noise.n):.3g}" if noise.n else ""
    return (
        f"bootstrap test (Liu 2025, Procedure 1), inverted; {inference.reps:,} {kind} draws from "
        f"{source}{step}"
    )


def inference_notes(model: Model, shape: str, alpha: float, reps_given: bool) -> list[str]:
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
        if shape == "aggregate panel":
            note += ". If you have standard errors for the cells, pass se="
        notes.append(note + ".")
        if complete and reps_given:
            notes.append(f"All {count(n, 'placebo')} were tried once, whatever reps and seed say.")
    if inference.method == "studentized":
        notes.append("Studentized inference goes beyond the paper.")
    if inference.noise is not None:
        notes += _cell_notes(model, inference.noise)
    return notes + too_few(model, alpha)


def too_few(model: Model, alpha: float) -> list[str]:
    """Say if there are too few draws or placebos to reject anything at level `alpha`."""
    n, what, more = model.inference.reps, "draw", "Raise reps"
    if model.inference.method == "placebo":
        n, complete = model.placebos
        what, more = "placebo", "Add donors" if complete else more
    if model.inference.method not in ("bootstrap", "placebo") or rank_needed(alpha, n):
        return []
    return [
        f"The confidence set is unbounded: a test at alpha={alpha:.3g} needs "
        f"{reps_needed(alpha)} {what}s, and there are {n}. {more}, or raise alpha."
    ]


def _cell_notes(model: Model, noise: Noise) -> list[str]:
    """Name the clusters whose sampling error cannot be measured well."""
    cells, notes = model.layout.cells, []
    treated, effective = cells.start < len(cells.periods), noise.sample_sizes(cells)
    small = effective < FEW - 1e-6

    def consequence(which: np.ndarray) -> str:
        groups = np.flatnonzero(which)
        groups = groups[np.argsort(effective[groups].round(6), kind="stable")]
        why = (
            "A treated cluster is among them, so" if treated[which].any() else "If they get weight,"
        )
        return (
            f"({cells.labels.name} {listing(cells.labels[groups])}). {why} the confidence set may "
            "be too short; inference='placebo' does not rely on sampling error."
        )

    if small.any():
        notes.append(
            f"Sampling error is poorly measured in {count(int(small.sum()), 'cluster')} where a "
            f"cell is worth fewer than {FEW} units or rows {consequence(small)}"
        )
    # A cohort of a panel is one sample, however little varies within each of its clusters.
    still = noise.variances() < (1e-7 * model.scale) ** 2
    for cohort in cells.cohorts if noise.pooled else ():
        own = cells.start == cohort
        still[own] = still[own].all(axis=0) & (own.sum() < FEW)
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
    endless = [name for name, row in rows.items() if np.isinf(row.hull[:2]).any()]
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
    if endless and not too_few(model, alpha):
        notes.append(
            f"The test rejects no large effect, on one side or both, for {listing(endless)}."
        )
    return notes
