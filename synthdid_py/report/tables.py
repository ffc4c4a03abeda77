"""Lay out point estimates and sets side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError, listing, nearest, show
from synthdid_py.options import check_choice, check_count, checked, refuse_unused
from synthdid_py.report import markup, numbers
from synthdid_py.report.endings import check_ending, table_type
from synthdid_py.report.markup import Figures, Table
from synthdid_py.report.view import (
    ATTAINED,
    MISS,
    RANGE,
    FitView,
    all_labels,
    as_views,
    base_note,
    interval_names,
    on_common_base,
    without_advice,
)
from synthdid_py.writing import write_files

NO_STARS = "stars are left off where a note marked † makes the p-value unreliable."


class Rendered(str):
    """A table as a string, which shows itself without quotes, and typeset in a notebook."""

    html: str | None = None

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str | None:
        return self.html


@checked
def etable(
    fits: Any,
    type: str | None = None,
    file_name: str | PathLike | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    digits: int | None = None,
    stars: bool = True,
    event_study: bool = False,
    keep: str | Sequence[str] | None = None,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Sequence[str] = (),
) -> str | pd.DataFrame:
    """Set fits side by side in one table.

    A point estimate stands above its standard error, or above its interval if it has none. A set
    stands as its effect range, ``[lower, upper]``, above its confidence set.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, pyfixest or linearmodels. A dict's keys head the columns.
    type : {"md", "text", "tex", "html", "typst", "df"}, optional
        The format. The default follows the ending of `file_name`, and is Markdown without one.
    file_name : path, optional
        Also write the table here, as UTF-8. An ending such as .docx or .csv is refused.
    labels : dict, optional
        Names to show for outcomes, coefficients and columns. They are text, never markup.
    digits : int, optional
        Decimals. The default is three, or more where a number would print as zero.
    stars : bool
        Mark p-values below 0.1, 0.05 and 0.01, except those that a note puts in doubt.
    event_study : bool
        Show effects by event time instead of coefficients.
    keep : str or list of str, optional
        The coefficients to show, or in an event study the event times.
    caption, label : str, optional
        The caption, and the key to refer to the table by in LaTeX, HTML or Typst.
    notes : str or list of str
        Your own notes, after ours.

    Returns
    -------
    str or DataFrame

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
    >>> sd.etable([fit], type="df").iloc[0, 0]
    '[-0.444, 0.587]'
    """
    if digits is not None:
        check_count("digits", digits, 0)
    views = on_common_base(as_views(fits)) if event_study else as_views(fits)
    names = all_labels(views, labels)
    frames = [_rows(view, event_study) for view in views]
    order = _row_order(frames, event_study, keep)

    body = []
    for key in order:
        pairs = [
            _cells(view, frame, key, digits, stars, event_study)
            for view, frame in zip(views, frames, strict=True)
        ]
        name = Figures(key) if event_study else names.get(key, show(key))
        body += [[name, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
    head = [
        ["", *(f"({i})" for i in range(1, len(views) + 1))],
        ["Event time" if event_study else "", *(names.get(v.name, v.name) for v in views)],
    ]
    own = [notes] if isinstance(notes, str) else list(notes)
    table = Table(
        head,
        [row for row in body if any(row)],
        _foot(views, names),
        [*_legend(views, frames, names, stars, event_study), *own],
    )
    return render(table, type, file_name, caption, label)


def render(
    table: Table,
    type: str | None,
    file_name: str | PathLike | None,
    caption: str | None,
    label: str | None,
) -> str | pd.DataFrame:
    """Write a laid-out table in a format, and perhaps to a file; see `etable`."""
    if type is None:
        type = table_type(file_name)
    check_choice("type", type, *markup.WRITERS, "df")
    if file_name is not None and type != "df":
        check_ending(file_name, type)
    if type in ("text", "md", "df"):
        refuse_unused(f"with type={type!r}", label=label)
    table = replace(table, caption=caption, label=label)
    if type == "df":
        refuse_unused("with type='df'", file_name=file_name, caption=caption)
        return markup.frame(table)
    rendered = Rendered(markup.WRITERS[type](table))
    if type in ("md", "html"):
        rendered.html = markup.to_html(table)
    if file_name is not None:
        write_files({file_name: rendered.encode()})
    return rendered


def _rows(view: FitView, event_study: bool) -> pd.DataFrame:
    if not event_study:
        return view.tidy
    return view.tidy.iloc[:0] if isinstance(view.events, str) else view.events


def _row_order(frames: list[pd.DataFrame], event_study: bool, keep: Any) -> list:
    order = list(dict.fromkeys(key for frame in frames for key in frame.index))
    if event_study:
        order.sort()
    if keep is None:
        return order
    wanted = [keep] if np.ndim(keep) == 0 else list(keep)
    if event_study:
        return [_event_time(key, order) for key in wanted]
    for key in wanted:
        if key not in order:
            raise SynthdidError(f"keep names {key!r}, which no fit has. {nearest(key, order)}")
    return wanted


def _event_time(key: object, times: list) -> object:
    """Find an event time that is given as a number or as text."""
    number = pd.to_numeric(str(key), errors="coerce")
    if number not in times:
        raise SynthdidError(
            f"keep names {key!r}, which no fit has as an event time. "
            + (f"Choose from: {listing(times, 40)}." if times else "None has an event study.")
        )
    return times[times.index(number)]


def _cells(
    view: FitView,
    frame: pd.DataFrame,
    key: object,
    digits: int | None,
    stars: bool,
    event_study: bool,
) -> tuple[str, str]:
    """Write one fit's estimate, and what stands beneath it."""
    if key not in frame.index:
        return "", ""
    row = frame.loc[key]
    miss, row = row.get(MISS, False), row.drop(MISS, errors="ignore")
    digits = numbers.decimals(row) if digits is None else digits
    if miss:
        return Figures(numbers.number(row["Lower bound"], digits)), ""
    top = numbers.number(row["Estimate"], digits)
    if view.is_set:
        top = numbers.span(row[RANGE[0]], row[RANGE[1]], digits)
    # An empty confidence set rejects every effect, which says nothing against zero in particular.
    is_empty = np.isnan(row[interval_names(view.alpha)[0]])
    if stars and not is_empty and view.allows_stars(key, event_study):
        top += numbers.stars(row["Pr(>|t|)"])
    top += "†" if view.flags_on(key, event_study) else ""
    if np.isnan(row["Std. Error"]):
        return Figures(top), Figures(numbers.confidence(row, interval_names(view.alpha), digits))
    return Figures(top), Figures(f"({numbers.number(row['Std. Error'], digits)})")


def _foot(views: list[FitView], names: Mapping[str, str]) -> list[list[str]]:
    counts = {"Observations": "nobs", "Clusters": "clusters", "Periods": "periods"}
    rows = [["Outcome", *(names.get(view.outcome, view.outcome) for view in views)]]
    for title, field in counts.items():
        values = (getattr(view, field) for view in views)
        rows.append([title, *(Figures("" if n is None else f"{n:,}") for n in values)])
    for effect in dict.fromkeys(effect for view in views for effect in view.further_effects):
        absorbed = ("Yes" if effect in view.further_effects else "" for view in views)
        rows.append([f"Absorbs {names.get(effect, effect)}", *absorbed])
    rows.append(["Inference", *(view.inference for view in views)])
    return [row for row in rows if any(row[1:])]


def _legend(
    views: list[FitView],
    frames: list[pd.DataFrame],
    names: Mapping[str, str],
    stars: bool,
    event_study: bool,
) -> list[str]:
    """Explain the brackets and marks that the table uses."""
    notes, withheld = [], []
    for i, (view, frame) in enumerate(zip(views, frames, strict=True), 1):
        column = f"({i}) {names.get(view.name, view.name)}"
        tested = frame["Pr(>|t|)"].notna()
        if not all(view.allows_stars(key, event_study) for key in frame.index[tested]):
            withheld.append(f"({i})")
        if view.is_set:
            level = "" if ATTAINED[0] in frame else f"{view.level} "
            below = f", above the {level}confidence set" if tested.any() else ""
            notes.append(f"{column}: {view.range_of}{below}.")
            if ATTAINED[0] in frame:
                notes.append(
                    f"{column}: its level is {view.level} or, where placebos are too few for that, "
                    "the highest that they allow, given in parentheses."
                )
        elif (tested & frame["Std. Error"].isna()).any():
            notes.append(f"{column}: {view.level} confidence interval in brackets.")
        if MISS in frame and frame[MISS].any():
            onset = frame.index[frame[MISS]].max() + 1
            notes.append(
                f"{column}: rows before {onset} are the closest fit's misses, not effects."
            )
        if event_study and isinstance(view.events, str) and len(view.tidy):
            notes.append(f"{column}: {without_advice(view.events)}")
        mark = "† " if len(frame) else ""
        notes += [f"{mark}{column}: {caveat}" for caveat in view.caveats(event_study)]
    if event_study:
        notes += base_note([view for view in views if not isinstance(view.events, str)])
    if stars and withheld:
        notes.insert(0, f"In {listing(withheld, 99)}, {NO_STARS}")
    if stars and any(frame["Pr(>|t|)"].notna().any() for frame in frames):
        notes.insert(0, "* p < 0.1, ** p < 0.05, *** p < 0.01.")
    if any(frame["Std. Error"].notna().any() for frame in frames):
        notes.insert(0, "Standard errors in parentheses.")
    return notes
