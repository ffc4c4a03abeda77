"""Say in plain words what an SPT fit assumed, and what is doubtful about it."""

import numpy as np

from synthdid_py.errors import count, listing, warn
from synthdid_py.estimators.spt.model import Analysis, Model, Row
from synthdid_py.estimators.spt.permutation import swaps
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.inference.multipliers import ExponentialDraws

FEW = 20  # with fewer sampling units in a cell, its variance is poorly measured


def describe_assumption(model: Model, balance: list[str]) -> str:
    """Describe the weights for the summary."""
    assumption, parts = model.assumption, model.layout.overall()
    counts = sorted({assumption.n_weights(part) for part in parts})
    most = count(counts[-1], "pre-period" if assumption.over_time else "donor")
    words = [
        f"{'affine' if assumption.affine else 'convex'}, on "
        + (most if len(counts) == 1 else f"{counts[0]} to {most}")
    ]
    if not assumption.over_time:
        trends = sorted({assumption.n_moments(part) for part in parts})
        longest = count(trends[-1], "pre-trend")
        words.append("fitting " + (longest if len(trends) == 1 else f"{trends[0]} to {longest}"))
    if assumption.tolerance:
        words.append(f"each trend within {assumption.tolerance * model.scale:g}")
    if assumption.max_weight < np.inf:
        words.append(f"at most {assumption.max_weight:g} each")
    return ", ".join(words + ([f"balancing {listing(balance)}"] if balance else []))


def describe_inference(model: Model, shape: str, se: str | None) -> str:
    """Describe the inference for the summary."""
    inference, noise = model.inference, model.inference.noise
    if inference.method == "placebo":
        n, complete = _placebos(model)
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


def _placebos(model: Model) -> tuple[int, bool]:
    layout, inference = model.layout, model.inference
    tables, complete = swaps(layout.overall(), layout.cells.start, inference.reps, inference.seed)
    return len(tables[0]) - 1, complete


def fit_notes(analysis: Analysis, smallest_tolerance: float) -> list[str]:
    """Comment on the weights and their fit."""
    model, bounder, notes = analysis.model, analysis.bounder, []
    layout, parts = model.layout, model.layout.overall()
    if model.assumption.over_time:
        missed = [e for e, each in enumerate(layout.by_event_time()) if not bounder.exact(each)]
        if missed or not bounder.exact(parts):
            where = f" at event time {listing(missed)}" if bounder.exact(parts) else ""
            notes.append(
                f"No time weights fit every donor exactly{where}, which is usual in a sample. The "
                "bounds range over the closest-fitting weights; the confidence set allows for this."
            )
    elif not bounder.exact(parts):
        missed = [part.cohort for part in parts if not bounder.admissible(part).exact]
        whose = f" of cohort {listing(layout.cells.periods[missed])}" if len(parts) > 1 else ""
        notes.append(
            f"No weights fit the pre-trends{whose} exactly, which is usual in a sample even when "
            "the assumption holds. The bounds range over the closest-fitting weights only, so they "
            "can be a single point: rely on the confidence set. An exact fit needs "
            f"tolerance={smallest_tolerance:.4g}. Event-study rows before 0 are the closest "
            "fit's misses, not effects."
        )
    if model.assumption.affine:
        notes += _affine_notes(analysis)
    elif not all(bounder.admissible(part).is_unique() for part in parts):
        notes.append(
            "The weights that fit are not unique. The bounds range over all of them, and weights() "
            "shows one set for each bound."
        )
    if not model.assumption.over_time and any(len(part.pre) == 1 for part in parts):
        notes.append(
            "With one pre-period there is no trend to fit, so every donor's trend is admissible."
        )
    if layout.not_yet and len(parts) > 1:
        notes.append(
            "A donor must be untreated through the last period of the effect. Later adopters "
            "therefore widen the early event times, and not the cohort and overall effects."
        )
    return notes


def _affine_notes(analysis: Analysis) -> list[str]:
    model, bounder = analysis.model, analysis.bounder
    parts = model.layout.overall()
    spans = [bounder.admissible(part).span(bounder.effects(part)) for part in parts]
    worst = max(spans, key=lambda span: span.distance / (span.tolerance or 1.0))
    measure = (
        f"(distance {worst.distance * model.scale:.2g} from their span, numerical tolerance "
        f"{worst.tolerance * model.scale:.2g}, rank {worst.rank})"
    )
    if worst.distance > worst.tolerance:
        note = (
            "Affine weights identify nothing here: the bounds are the whole line, and no weights "
            f"attain them. The donors' post-trends are not determined by their pre-trends "
            f"{measure}. constraint='convex' gives finite bounds."
        )
    else:
        result = (
            "bounds as wide as the tolerance allows" if model.assumption.tolerance else "a point"
        )
        note = (
            f"Affine weights give {result}: the donors' post-trends are determined by their "
            f"pre-trends {measure}."
        )
        if any(
            s.rank == model.assumption.n_weights(p) - 1 for s, p in zip(spans, parts, strict=True)
        ):
            note += (
                " That holds by construction when there are as many moments as weights, even if "
                "noise alone tells the donors apart: rely on the confidence set."
            )
        else:
            note += " The weights are not unique; weights() shows the smallest."
    fragile = "The rank is close to the numerical tolerance: rounding the data could change this."
    return [note, fragile] if any(span.fragile for span in spans) else [note]


def inference_notes(model: Model, alpha: float, reps_given: bool) -> list[str]:
    """Comment on the limits of the inference."""
    inference, cells, notes = model.inference, model.layout.cells, []
    n, what, more = inference.reps, "draw", "Raise reps"
    if inference.method == "placebo":
        n, complete = _placebos(model)
        what, more = "placebo", "Add donors" if complete else more
        notes.append(
            "An aggregate panel has no rows to resample, so the inference is a permutation test, "
            "which goes beyond the paper. It assumes that the units are exchangeable"
            + (
                " and that the effect is the same for all treated units"
                if (cells.start < len(cells.periods)).sum() > 1
                else ""
            )
            + ". If you have standard errors for the cells, pass se=."
        )
        if complete and reps_given:
            notes.append(f"All {count(n, 'placebo')} were tried once, whatever reps and seed say.")
    if inference.method in ("bootstrap", "placebo") and rank_needed(alpha, n) == 0:
        notes.append(
            f"The confidence set is unbounded: a test at alpha={alpha:g} needs "
            f"{reps_needed(alpha)} {what}s, and there are {n}. {more}, or raise alpha."
        )
    if inference.method == "studentized":
        notes.append("Studentized inference goes beyond the paper.")
    if inference.noise is not None:
        effective = inference.noise.sample_sizes(cells.start)
        few = np.flatnonzero(effective < FEW - 1e-6)
        if len(few):
            few = few[np.argsort(effective[few].round(6), kind="stable")]
            treated = (cells.start[few] < len(cells.periods)).any()
            notes.append(
                f"Sampling error is poorly measured in {count(len(few), 'cluster')} with fewer "
                f"than {FEW} units or rows in a cell, and not at all with one "
                f"({cells.labels.name} {listing(cells.labels[few])}). "
                + (
                    "A treated cluster is among them, so the"
                    if treated
                    else "If the weights rest on them, the"
                )
                + " confidence set may be too short; inference='placebo' does not use it."
            )
    return notes


def set_notes(model: Model, rows: dict[str, Row], alpha: float, feasible: float) -> list[str]:
    """Comment on confidence sets that are empty, unbounded or have holes."""
    if model.inference.method == "none":
        return []
    notes = []
    empty = [name for name, row in rows.items() if np.isnan(row.hull.lower)]
    holes = [name for name, row in rows.items() if row.hull.holes]
    endless = [name for name, row in rows.items() if np.isinf(row.hull[:2]).any()]
    if empty:
        notes.append(
            warn(
                f"The confidence set is empty for {listing(empty)}: at alpha={alpha:g} the data "
                "refute synthetic parallel trends, so a small p-value is no evidence of an "
                "effect. Try fewer pre_periods, more donors, a tolerance, constraint='affine' or "
                f"over={'units' if model.assumption.over_time else 'time'!r}."
            )
        )
    elif feasible <= max(alpha, 0.1):
        notes.append(
            f"The pre-trends are hard to fit (p = {feasible:.3f}), which casts doubt on the "
            "assumption. A short confidence set may then reflect that strain, not precision."
        )
    if holes:
        notes.append(
            f"The confidence set has holes for {listing(holes)}. Its hull is reported; contains() "
            "tests one value of the overall effect."
        )
    if endless:
        notes.append(
            f"The test rejects no large effect, on one side or both, for {listing(endless)}."
        )
    return notes
