"""Say in plain words what an SPT fit assumed of its weights, and how well they fit."""

import numpy as np

from synthdid_py.errors import count, listing, show
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.estimators.spt.model import Model
from synthdid_py.notes import Note, checks, doubt, info, not_checked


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
    if assumption.min_share:
        words.append(f"drawing on at least {share_of(assumption.min_share)} of the controls")
    if assumption.max_weight < np.inf:
        words.append(f"at most {assumption.max_weight:g} each")
    return ", ".join(words + ([f"balancing {listing(balance)}"] if balance else []))


def share_of(share: float) -> str:
    """Write a share in percent, as in '10%' or '0.048%'."""
    return f"{float(f'{100 * share:.3g}'):g}%"


def null_hypothesis(model: Model) -> str:
    """State what the p-value tests."""
    assumption = model.assumption
    fitted = "every donor's gap" if assumption.over_time else "the treated's trends"
    null = f"the average effect is zero, and some admissible weights match {fitted}"
    if model.inference.method == "placebo":
        null += ", with the treated being like the donors"
    return null


def reading(model: Model, alpha: float) -> list[str]:
    """Say in plain words what the numbers of the summary are."""
    assumption = model.assumption
    weightings = "weightings of the donors that fit the pre-trends"
    if assumption.over_time:
        weightings = "weightings of the pre-periods that fit the donors"
    lines = [f"Effect range: the effects under all {weightings} about as well as the best"]
    if assumption.min_share:
        lines[0] += f", and draw on at least {share_of(assumption.min_share)} of the controls"
    if model.inference.method != "none":
        lines.append(f"Confidence set: the effects that a {100 * alpha:g}% test does not reject")
        lines.append(f"The p-value's null: {null_hypothesis(model)}")
    return [f"{line}." for line in lines]


def balance_notes(model: Model, varying: list[str]) -> list[Note]:
    """Say what is balanced of the columns that vary within clusters."""
    cells = model.layout.cells
    treatment = "takes as known"
    if model.inference.method == "weighted":
        treatment = "takes as an estimate where it varies within cells"
    return [
        info(
            "varying_balance",
            f"{name!r} varies within clusters. The weights balance its mean before "
            f"{show(cells.periods[cells.cohorts[0]])}, which the inference {treatment}.",
        )
        for name in varying
    ]


def fit_notes(analysis: Analysis, smallest_tolerance: float) -> list[Note]:
    """Comment on the weights and their fit."""
    model, bounder, notes = analysis.model, analysis.bounder, []
    layout, parts = model.layout, model.layout.overall()
    if model.assumption.over_time:
        events = layout.by_event_time()
        times = layout.grid.by_event_time.index[-len(events) :]
        missed = [e for e, each in zip(times, events, strict=True) if not bounder.exact(each)]
        if missed or not bounder.exact(parts):
            where = f" at event time {listing(missed)}" if bounder.exact(parts) else ""
            finding = (
                f"No time weights fit every donor exactly{where}, which is usual in a sample. The "
                "range and the confidence set allow for this; bounds() gives only the closest fit."
            )
            notes.append(info("inexact_fit", finding))
    elif not bounder.exact(parts):
        missed = [part.cohort for part in parts if not bounder.admissible(part).exact]
        whose = f" of cohort {listing(layout.cells.dates[missed])}" if len(parts) > 1 else ""
        finding = (
            f"No weights fit the pre-trends{whose} exactly, which is usual in a sample even when "
            "the assumption holds. The range and the confidence set allow for this; bounds() "
            f"covers only the closest-fitting weights. Event-study rows before "
            f"{layout.grid.base + 1} are the closest fit's misses, not effects."
        )
        advice = f"An exact fit comes with tolerance={smallest_tolerance * 1.001:.4g}."
        notes.append(info("inexact_fit", finding, "" if np.isnan(smallest_tolerance) else advice))
    if np.isnan(smallest_tolerance) and not model.assumption.over_time:
        notes.append(not_checked("which tolerance gives an exact fit"))
    notes += _affine_notes(analysis) if model.assumption.affine else _uniqueness_notes(analysis)
    if not model.assumption.over_time and any(len(part.pre) == 1 for part in parts):
        finding = (
            "With one pre-period there is no trend to fit, so every donor's trend is admissible."
        )
        notes.append(info("no_pre_trend", finding))
    if layout.not_yet and len(parts) > 1:
        finding = (
            "A donor must be untreated through the last period of the effect. Later adopters "
            "therefore widen the early event times"
        )
        if np.isinf(layout.grid.window[1]):
            finding += ", and not the cohort and overall effects"
        notes.append(info("later_adopters", finding + "."))
    return notes


@checks("whether the weights are unique")
def _uniqueness_notes(analysis: Analysis) -> list[Note]:
    parts = analysis.model.layout.overall()
    if all(analysis.bounder.admissible(part).is_unique() for part in parts):
        return []
    finding = "The weights that fit best are not unique."
    return [info("many_weights", finding, "weights() shows one set for each end of bounds().")]


def _affine_notes(analysis: Analysis) -> list[Note]:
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
            f"{measure}."
        )
        advice = "constraint='convex' gives finite bounds."
        sentence = "with weights that may be negative, the data do not bound the effect."
    else:
        advice = sentence = ""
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
            sentence = "the bounds are narrow by construction, so only the confidence set informs."
        else:
            note += " The weights are not unique; weights() shows the smallest."
    notes = [info("affine_weights", note, advice, sentence=sentence)]
    if any(span.fragile for span in spans):
        finding = (
            "The rank is close to the numerical tolerance: rounding the data could change this."
        )
        sentence = "the bounds could change with the rounding of the data."
        notes.append(doubt("fragile_rank", finding, sentence=sentence))
    return notes
