"""The notes under a table. Each is said once, after the columns that it concerns."""

from collections import Counter

import pandas as pd

from synthdid_py.errors import listing
from synthdid_py.report.numbers import stars_legend
from synthdid_py.report.tables.estimates import Estimates, one_lower_level
from synthdid_py.report.tables.panels import Panels
from synthdid_py.report.view import ATTAINED, MISS, FitView, base_note, without_advice

NO_STARS = "; stars are left off where † makes the p-value unreliable"
Said = dict[str, list[tuple[str, int]]]  # each sentence, with the panels and columns that have it


def legend(panels: Panels, estimates: Estimates, keys: list, caveats: bool = True) -> list[str]:
    """Explain the brackets and marks that the table uses, and give the fits' `caveats`."""
    events, doubts, explanations = estimates.event_study, Said(), Said()
    has_errors = is_tested = withholds = False
    # Intervals on request are explained once, if they all have one level.
    levels = {view.level for view in panels.views if view.applies}
    said_once = estimates.below == "ci" and len(levels) == 1
    for title, fits in panels.fits.items():
        for column, view in fits.items():
            frame = estimates.shown(view, keys)
            tested = frame.index[frame["Pr(>|t|)"].notna()]
            has_errors |= frame["Std. Error"].notna().any()
            is_tested |= len(tested) > 0
            withholds |= not all(view.allows_stars(key, events) for key in tested)

            sentences = _reading(view, frame, events)
            bracketed = frame.loc[tested, "Std. Error"].isna() | (estimates.below == "ci")
            if bracketed.any() and not view.is_set and not said_once:
                sentences.insert(0, f"{view.level} confidence interval in brackets.")
            sentences += _row_inference(panels, estimates.inferences(view, keys), events)
            if caveats and view.applies:
                sentences += view.remarks_on(events)
                for sentence in view.at(keys).caveats(events):
                    doubts.setdefault(sentence, []).append((title, column))
            elif caveats:
                sentences += view.caveats(events)  # why it does not apply
            for sentence in sentences:
                explanations.setdefault(sentence, []).append((title, column))

    notes = ["Standard errors in parentheses."] if has_errors and estimates.below == "se" else []
    if said_once and is_tested and not all(view.is_set for view in panels.views if view.applies):
        notes.append(f"{levels.pop()} confidence intervals in brackets.")
    if estimates.thresholds and is_tested:
        notes.append(f"{stars_legend(estimates.thresholds)}{NO_STARS if withholds else ''}.")
    notes = [" ".join(notes)] if notes else []
    notes += [f"† {_who(panels, places)}: {text}" for text, places in doubts.items()]
    notes += [f"{_who(panels, places)}: {text}" for text, places in explanations.items()]
    notes += _estimands(panels)
    if events:
        notes += base_note([view for view in panels.views if not isinstance(view.events, str)])
    return notes


def _reading(view: FitView, frame: pd.DataFrame, event_study: bool) -> list[str]:
    """Say how to read one fit's cells."""
    sentences, tested = [], frame["Pr(>|t|)"].notna()
    if view.is_set:
        below = f", above the {view.level} confidence set" if tested.any() else ""
        if ATTAINED[0] in frame and frame[ATTAINED[0]].notna().any():
            below = ", above the confidence set at the highest level that the placebos allow"
            if one_lower_level(frame) is None:
                below += f" (in parentheses, where it is below {view.level})"
        sentences.append(f"{view.range_of}{below}.")
    if MISS in frame and frame[MISS].any():
        onset = view.events.index[view.events[MISS]].max() + 1  # type: ignore[union-attr,index]
        sentences.append(f"rows before {onset} are the closest fit's misses, not effects.")
    if event_study and isinstance(view.events, str) and view.applies:
        sentences.append(without_advice(view.events))
    return sentences


def _row_inference(panels: Panels, inferences: dict[str, list], event_study: bool) -> list[str]:
    """Say which rows of a fit have which inference, if they differ."""
    if len(inferences) < 2:
        return []
    first, *others = inferences
    clauses = []
    for name in others:
        rows = listing(map(panels.label, inferences[name]), len(inferences[name]))
        clauses.append(f"{name} for {'event time ' if event_study else ''}{rows}")
    return [f"the inference is {'; '.join(clauses)}; and {first} for the other rows."]


def _estimands(panels: Panels) -> list[str]:
    """Say so if the columns estimate different things."""
    places = Said()
    for title, fits in panels.fits.items():
        for column, view in fits.items():
            if view.estimand:
                places.setdefault(view.estimand, []).append((title, column))
    if len(places) < 2:
        return []
    kinds = "; ".join(f"{_who(panels, where)}: {estimand}" for estimand, where in places.items())
    return [f"The estimands differ. {kinds}."]


def _who(panels: Panels, places: list[tuple[str, int]]) -> str:
    """Name some columns, and their panels unless it is all of them."""
    names = [panels.label(name) for name in panels.columns]
    by_panel: dict[str, list[int]] = {}
    for title, column in places:
        by_panel.setdefault(title, []).append(column)

    def named(columns: list[int]) -> str:
        if len(columns) == len(names) > 2:
            return "All columns"
        repeats = Counter(names)
        # A name with a comma could not be told from a list of names.
        is_clear = all(repeats[names[i]] == 1 and "," not in names[i] for i in columns)
        if is_clear:
            return ", ".join(names[i] for i in columns)
        if len(columns) == 1:
            return f"({columns[0] + 1}) {names[columns[0]]}"
        return ", ".join(f"({i + 1})" for i in columns)

    first = next(iter(by_panel.values()))
    if [by_panel.get(title) for title in panels.fits] == [first] * len(panels.fits):
        return named(first)
    return "; ".join(f"{named(own)} in {panels.label(title)}" for title, own in by_panel.items())
