"""The sections of an appendix on the estimates, and on relaxing their assumptions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from synthdid_py.appendix.common import each, side_by_side, why
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.honest.api import honest
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.report import numbers
from synthdid_py.report.figures.effects import iplot
from synthdid_py.report.formats.document import Block, Picture
from synthdid_py.report.formats.table import Figures, Part, Row, Table
from synthdid_py.report.summary import capitalized
from synthdid_py.report.view import FIT_PVALUE, RANGE, FitView, interval_names
from synthdid_py.results.result import Result

FOR_HONEST = ("CSDID", "Imputation", "TWFE", "SDID")  # in the order of preference
UNRELIABLE = "The errors behind these sets are unreliable, so they cannot reject an effect."


def estimates(views: Sequence[FitView], style: Mapping[str, Any]) -> list[Block]:
    """Show the main table."""
    return side_by_side(views, "Overall effects", style)


def event_study(views: Sequence[FitView], window: Any) -> list[Block]:
    """Plot the event studies."""
    shown = [view for view in views if not isinstance(view.events, str)]
    if not shown:
        return [f"There is no event study. {why(views[0].events)}"]
    return [Picture("event-study", iplot(shown, window=window), "Effects by time since adoption")]


def by_share(fits: Sequence[Result]) -> list[Block]:
    """Show the range and the confidence set as the weights are drawn towards DiD's."""
    convex = [fit for fit in _sets(fits) if not fit._model.assumption.affine]
    found, reasons = each(convex, SptResult.plot_by_share)
    blocks: list[Block] = []
    for fit, figure in found:
        blocks.append(
            "The comparison group may be any weighting of the donors, or be required to draw on at "
            "least some share of the controls. Each donor's weight is then at most its own share "
            "over that minimum. A minimum of 0 is the assumption of Liu (2025), and a minimum of 1 "
            f"is parallel trends{_restrictions(fit)}. {_share_sentence(fit)}".strip()
        )
        blocks.append(Picture("by-share", figure, "Effects by the minimum share of the controls"))
        blocks.append(_share_table(fit))
    return [*blocks, *reasons]


def _restrictions(fit: SptResult) -> str:
    """Say if the fit departs from those two assumptions in other ways."""
    assumption = fit._model.assumption
    if assumption.tolerance or len(assumption.balance) or np.isfinite(assumption.max_weight):
        return ", both as modified by this fit's other options"
    return ""


def _share_sentence(fit: SptResult) -> str:
    if fit.inference == "none":
        return ""
    share = fit.breakdown_share()
    if np.isnan(share):
        return "There is no share from which on zero is excluded while the pre-trends still fit."
    if not _has_sound_errors(fit):
        return UNRELIABLE
    reach = f"from a share of {share:.2g} on" if share else "at every share"
    sentence = f"The confidence set excludes zero {reach}."
    larger = (own for own in fit.by_share().index if own > share)
    if (refuted := next(filter(fit._shares.is_refuted, larger), None)) is not None:
        sentence += f" At {refuted:g}, however, the pre-trends fit poorly, so that is no evidence."
    return sentence


def _share_table(fit: Any) -> Table:
    table, view = fit.by_share(), fit._view()
    digits, ends = numbers.decimals(view.tidy.iloc[:1]), interval_names(fit.alpha)
    rows: list[Row] = []
    for share, row in table.dropna(subset=RANGE).iterrows():
        cells = [
            f"{share:g}",
            numbers.span(row[RANGE[0]], row[RANGE[1]], digits),
            numbers.confidence(row, ends, digits),
            numbers.pvalue(row["Pr(>|t|)"]),
            numbers.pvalue(row[FIT_PVALUE]),
        ]
        rows.append([*map(Figures, cells)])
    head: Row = ["Share", "Effect range", f"{view.level} set", "p-value", FIT_PVALUE]
    notes = [
        "Where the pre-trend p-value is small, no such weights fit the pre-trends, and a short set "
        "or a small p-value is no evidence of an effect."
    ]
    if fit.inference == "none":
        head, rows, notes = head[:2], [row[:2] for row in rows], []
    return Table([head], [Part(rows)], [*notes, *fit._caveats()], "Effects by the minimum share")


def frontier(fits: Sequence[Result]) -> list[Block]:
    """Plot the range of effects against the misfit allowed."""
    found, reasons = each(_sets(fits), SptResult.plot_frontier)
    blocks: list[Block] = []
    for fit, figure in found:
        text = (
            "Each weighting of the donors misses the treated's earlier trends by some amount, and "
            "implies an effect. "
        )
        if np.isfinite(fit.bounds().iloc[0]).all():
            text += (
                "The shaded area holds the effects of all weightings that miss by no more than the "
                "amount on the horizontal axis. Where it is wide, a point estimate owes much to "
                "its choice of weights. The area takes the sample's means as exact."
            )
        else:
            text += "Here even those that fit best leave the effect unbounded."
        if np.isfinite(fit.effect_range().iloc[0]).all():
            text += " The dash-dotted lines are the main table's range, which allows for noise."
        blocks.append(text)
        blocks.append(Picture("frontier", figure, "Effects against pre-trend misfit"))
    return [*blocks, *reasons]


def sensitivity(fits: Sequence[Result]) -> list[Block]:
    """Relax synthetic parallel trends by a tolerance, and parallel trends by a multiple."""
    blocks: list[Block] = []
    found, reasons = each(_sets(fits), SptResult.plot_sensitivity)
    for of_spt, figure in found:
        blocks.append(
            "Synthetic parallel trends may hold only up to a tolerance in each period. "
            f"{_tolerance_sentence(of_spt)} These bounds take the sample's means "
            "as exact, unlike the range in the main table."
        )
        caption = "Bounds when synthetic parallel trends holds only roughly"
        blocks.append(Picture("tolerance", figure, caption))

    candidates = [fit for name in FOR_HONEST for fit in fits if fit.method == name]
    candidates.sort(key=lambda fit: not _has_sound_errors(fit))
    for fit in candidates:
        try:
            sets = honest(fit, event_time="average")
        except SynthdidError:
            if fit is candidates[-1]:
                reasons.append(
                    f"Parallel trends cannot be relaxed for {fit.method}. That takes an event "
                    "study with one base period, and with standard errors on both sides of it."
                )
            continue
        blocks.append(
            f"For {fit.method}, the gap in trends may change after adoption by up to m times its "
            "largest change before (Rambachan and Roth, 2023). The effect is the mean of the event "
            f"study from adoption on, measured from event time {fit._last_quiet}, and may differ "
            f"from that in the main table. {capitalized(sets._breakdown_in_words())}."
        )
        caption = f"{fit.method}'s mean effect when trends are not parallel"
        blocks.append(Picture("honest", sets.plot(), caption))
        break
    return [*blocks, *reasons]


def _tolerance_sentence(fit: SptResult) -> str:
    tolerance = fit._tolerance_for(0.0)
    if reason := fit._why_no_breakdown(tolerance):
        return f"There is no breakdown value, since {reason}."
    return f"A zero effect comes within the bounds at a tolerance of {tolerance:.3g}."


def _has_sound_errors(fit: Result) -> bool:
    return fit._view().allows_stars(fit.tidy().index[0])


def _sets(fits: Sequence[Result]) -> list[SptResult]:
    """Keep the fits of `spt` whose weights are on donors."""
    return [f for f in fits if isinstance(f, SptResult) and not f._model.assumption.over_time]
