"""The public functions `iplot` and `coefplot`."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import OptionError, SynthdidError
from synthdid_py.report.figures.bands import draw_bands
from synthdid_py.report.figures.canvas import (
    GUIDE,
    canvas,
    event_axis,
    footnote,
    legend,
    name_ticks,
    plain,
    small_multiples,
)
from synthdid_py.report.figures.intervals import Series, confidence_label, unbounded_lines
from synthdid_py.report.figures.marks import confidence_entry, draw_marks
from synthdid_py.report.fits import as_views
from synthdid_py.report.tables.estimates import Estimates
from synthdid_py.report.view import (
    FitView,
    all_labels,
    base_note,
    caveat_lines,
    on_common_base,
    require_overall,
    with_bands,
    within,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Markers can be told apart up to so many event times, and so many of all fits together.
MOST_TIMES, MOST_MARKERS = 24, 40
MOST_TIMES_IN_PANEL = 12


@checked
def iplot(
    fits: Any,
    *,
    ax: "Axes | None" = None,
    labels: Mapping[str, str] | None = None,
    window: tuple[int | None, int | None] | None = None,
    panels: bool | None = None,
    simultaneous: bool = False,
) -> "Figure":
    """Plot event studies side by side.

    A marker is a point estimate and a thick bar a range of effects. Thin lines are confidence sets,
    and crosses show how the closest fit misses the pre-trends. Long event studies are lines within
    bands. A footnote gives doubts about the numbers, and says which intervals are unbounded.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, event studies of their subgroups and contrasts, or pyfixest or
        linearmodels fits with event-time dummies.
    ax : matplotlib Axes, optional
        Where to draw.
    labels : dict, optional
        Names to show for the outcome and the fits.
    window : (int, int), optional
        The first and last event time to show; None leaves an end open. It changes no estimate.
    panels : bool, optional
        Whether each fit gets a panel. Default: if they would hide each other, and without `ax`.
    simultaneous : bool
        Draw bands that cover all event times together, in place of pointwise intervals.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import synthdid_py as sd
    >>> formula, data = "murdrate ~ treat | county + year", sd.datasets.death_penalty()
    >>> fits = [method(formula, data, cluster="state") for method in (sd.twfe, sd.spt)]
    >>> sd.iplot(fits).axes[0].get_ylabel()
    'Effect on murdrate'
    """
    if panels and ax is not None:
        raise OptionError("panels=True makes a figure of its own. Leave out ax=.")
    applied = [view for view in as_views(fits) if view.applies]
    if simultaneous:  # the labels are of the fits' own names
        applied = [with_bands(view) for view in _named(applied, labels)]
    views = _named(on_common_base(applied), labels)
    every = [_event_series(view, window) for view in views]
    n_times = int(np.ptp(np.concatenate([series.x for series in every]))) + 1
    is_crowded = n_times > MOST_TIMES or n_times * len(views) > MOST_MARKERS
    if panels is None:
        panels = is_crowded and len(views) > 1 and ax is None

    if panels:
        axes, ax = small_multiples([view.name for view in views], _effect_on(views))
        for panel, view, series in zip(axes, views, every, strict=True):
            _draw_events(panel, [view], [series], every, n_times > MOST_TIMES_IN_PANEL)
            ax.set_xlabel(panel.get_xlabel())
            panel.set_xlabel("")
        legend(ax, axes)
    else:
        ax = canvas(ax)[1]
        _draw_events(ax, views, every, every, n_times > MOST_TIMES)
        ax.set_ylabel(plain(_effect_on(views)))
        legend(ax)
    bases = {view.base_period for view in views}
    on_bases = base_note(views) if len(bases) > 1 or isinstance(views[0].base_period, str) else []
    unbounded = unbounded_lines(every, by_event_time=True)
    views = [view.at(series.x) for view, series in zip(views, every, strict=True)]
    footnote(ax, [*caveat_lines(views, event_study=True), *unbounded, *on_bases])
    return ax.figure.figure


def _event_series(view: FitView, window: tuple[int | None, int | None] | None) -> Series:
    if isinstance(events := view.events, str):
        raise SynthdidError(f"{view.name}: {events}")
    events = events.loc[within(events.index, window)]
    return Series.of(view, events, events.index.to_numpy(float))


def _draw_events(
    ax: "Axes", views: list[FitView], own: list[Series], every: list[Series], as_bands: bool
) -> None:
    """Draw the fits of one panel. `every` holds those of the whole figure, for its legend."""
    event_axis(ax)
    times = np.concatenate([series.x for series in every])
    bases = {view.base_period for view in views if isinstance(view.base_period, int)}
    bases = {base for base in bases if times.min() - 1 <= base <= times.max()}
    if as_bands:
        draw_bands(ax, own, confidence_label(every))
        for base in bases:
            ax.plot(base, 0, "o", color="black", mfc="white", ms=3.5, mew=0.8, label="Base period")
    else:
        draw_marks(ax, own, named=len(own) == len(every))
        confidence_entry(ax, every)
        for base in bases:
            ax.axvspan(base - 0.4, base + 0.4, color="0.92", zorder=-1, label="Base period")


def _effect_on(views: list[FitView]) -> str:
    return "Effect on " + ", ".join(dict.fromkeys(view.outcome for view in views))


@checked
def coefplot(
    fits: Any,
    *,
    ax: "Axes | None" = None,
    labels: Mapping[str, str] | None = None,
    keep: str | Iterable[str | int] | None = None,
) -> "Figure":
    """Plot the coefficients of several fits, drawn as in `iplot`.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, pyfixest or linearmodels, and the frames of `Result.contrast`.
    ax : matplotlib Axes, optional
        Where to draw.
    labels : dict, optional
        Names to show for the outcome, the coefficients and the fits.
    keep : str or list of str, optional
        The coefficients to show.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> figure = sd.coefplot([fit], labels={"treat": "Death penalty"})
    >>> figure.axes[0].get_xticklabels()[0].get_text()
    'Death penalty'
    """
    views = _named([view for view in as_views(fits) if view.applies], labels)
    require_overall(views, "Use iplot.")
    labels = all_labels(views, labels)
    names = pd.Index(Estimates(keep=keep).keys([replace(view, derived=None) for view in views]))
    views = [replace(view, tidy=view.tidy[view.tidy.index.isin(names)]) for view in views]
    views = [view for view in views if len(view.tidy)]
    figure, ax = canvas(ax)
    ax.axhline(0, **GUIDE)
    places = [names.get_indexer(view.tidy.index).astype(float) for view in views]
    ticks = [str(labels.get(name, name)) for name in names]
    # With one coefficient, the axis is free to name the fits.
    by_fit = len(names) == 1 and len(views) > 1
    if by_fit:
        ax.set_xlabel(plain(ticks[0]))
        places, ticks = list(np.arange(len(views), dtype=float)[:, None]), [v.name for v in views]
    every = [Series.of(view, view.tidy, x) for view, x in zip(views, places, strict=True)]
    draw_marks(ax, every, apart=not by_fit, named=not by_fit)
    confidence_entry(ax, every)
    ax.set(xlim=(-0.5, len(ticks) - 0.5), ylabel=plain(_effect_on(views)))
    name_ticks(ax, range(len(ticks)), ticks)
    legend(ax)
    unbounded = unbounded_lines(every, by_event_time=False)
    footnote(ax, [*caveat_lines(views, event_study=False), *unbounded])
    return figure


def _named(views: list[FitView], labels: Mapping[str, str] | None) -> list[FitView]:
    """Apply the labels, and number the fits that share a name."""
    rename = all_labels(views, labels).get
    seen = Counter(view.name for view in views)
    return [
        replace(
            view,
            name=rename(view.name, view.name) + (f" ({i})" if seen[view.name] > 1 else ""),
            outcome=rename(view.outcome, view.outcome),
        )
        for i, view in enumerate(views, 1)
    ]
