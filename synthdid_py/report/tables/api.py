"""The public function `etable`."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.options import refuse_unused
from synthdid_py.report.formats.render import render
from synthdid_py.report.formats.table import Table
from synthdid_py.report.numbers import Stars
from synthdid_py.report.tables.estimates import Estimates
from synthdid_py.report.tables.layout import Groups, lay_out
from synthdid_py.report.tables.panels import arrange, read_panels
from synthdid_py.report.view import on_common_base, require_overall, with_bands


@checked
def etable(
    fits: Any,
    type: str | None = None,
    file_name: str | PathLike | None = None,
    labels: Mapping[str, str] | None = None,
    *,
    digits: int | None = None,
    stars: Stars = True,
    below: str = "se",
    event_study: bool = False,
    simultaneous: bool = False,
    keep: str | int | Iterable[str | int] | None = None,
    window: tuple[int | None, int | None] | None = None,
    rows: Mapping[str, Any] | None = None,
    groups: str | Mapping[str, int] | Sequence[object] | None = None,
    panels: bool = False,
    caption: str | None = None,
    label: str | None = None,
    notes: str | Iterable[str] = (),
) -> str | pd.DataFrame:
    """Set fits side by side in one table.

    A point estimate stands above its standard error, or above its interval if it has none. A set
    stands as its effect range, ``[lower, upper]``, above its confidence set.

    Parameters
    ----------
    fits : fit, list or dict
        Results of this package, pyfixest or linearmodels, and the frames of `Result.contrast` and
        of a subgroup's event study. A dict's keys head the columns.
    type : {"md", "text", "tex", "html", "typst", "docx", "xlsx", "csv", "df"}, optional
        The format. The default follows the ending of `file_name`, and is Markdown without one.
    file_name : path, optional
        Also write the table here. Word and Excel need it.
    labels : dict, optional
        Names to show for outcomes, coefficients and columns. They are text, unless marked as
        `Latex`.
    digits : int, optional
        Decimals. Default: three, with fewer for large numbers and more for small ones.
    stars : bool or list of float
        The p-values below which an estimate gets one star, two and so on, unless a note puts its
        p-value in doubt. Default: 0.1, 0.05 and 0.01.
    below : {"se", "ci"}
        What stands below a point estimate: its standard error, or its confidence interval.
    event_study : bool
        Show effects by event time instead of coefficients. Frames by event time need no such hint.
    simultaneous : bool
        Give an event study the intervals and stars that hold for all its event times together.
    keep : str or list of str, optional
        The coefficients to show, or in an event study the event times.
    window : (int, int), optional
        The first and last event time of an event study to show; None leaves an end open.
    rows : dict, optional
        Your own rows, each with a value for every column or one for all.
    groups : dict or list, optional
        Titles over the columns: each with its number of columns, or one title for every column.
    panels : bool
        Take `fits` as a dict from the titles of panels to their fits, and stack the panels.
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
    '[-0.328, 0.265]'
    """
    table = laid_out(
        fits, labels, digits=digits, stars=stars, below=below, event_study=event_study,
        simultaneous=simultaneous, keep=keep, window=window, rows=rows, groups=groups,
        panels=panels,
        merge=type != "df",  # programs read a frame cell by cell
    )  # fmt: skip
    return render(table.noting(notes), type, file_name, caption, label)


def laid_out(
    fits: Any,
    labels: Mapping[str, str] | None = None,
    *,
    panels: bool = False,
    event_study: bool = False,
    simultaneous: bool = False,
    rows: Mapping[str, Any] | None = None,
    groups: Groups | None = None,
    merge: bool = True,
    caveats: bool = True,
    **shown: Any,
) -> Table:
    """Lay out a table that has no format yet. `shown` are the fields of `Estimates`."""
    given = read_panels(fits, panels)
    views = [view for panel in given.values() for view in panel]
    if event_study or all(view.is_event_study for view in views):
        estimates = Estimates(event_study=True, **shown)
        for title, panel in given.items():
            given[title] = on_common_base([*map(with_bands, panel)] if simultaneous else panel)
    else:
        require_overall(views, "Pass event_study=True, or leave it out of this table.")
        refuse_unused("without event_study=True", simultaneous=simultaneous or None)
        estimates = Estimates(**shown)
    arranged = arrange(given, labels)
    return lay_out(arranged, estimates, groups=groups, rows=rows, merge=merge, caveats=caveats)
