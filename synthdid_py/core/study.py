"""From a formula, a frame and the shared options to the rows that an estimator works on."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core import controls
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Options
from synthdid_py.core.subgroups import Partition, read_partition
from synthdid_py.data.build import build_panel, subset
from synthdid_py.data.moments import build_for_cells, check_size
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, show
from synthdid_py.notes import Note, doubt, info
from synthdid_py.options import check_choice


@dataclass(frozen=True)
class Needs:
    """What a method asks of its data.

    Attributes
    ----------
    method
        Its name in messages.
    pre_periods
        The fewest periods that a cohort must have before it may respond.
    most_pre_periods
        The most that it uses, if it has such a limit.
    compares
        "series": it weights donors, which must be untreated to the end. "pairs": it compares two
        periods at a time, so that a control serves for as long as it can. "rows": it is a
        regression, whose formula may have further effects and whose treatment may switch off.
    reads
        "cells" if cell means suffice, which lets a lazy frame stay in its engine. "rows" if they do
        not, and "traits" if it also conditions on the covariates instead of subtracting them.
    control_group
        The user's choice, or None if the method has no such option.
    lists
        By option, the clusters that it names, if the method gives them roles of its own.
    columns, noise
        Further numeric columns to carry along, and whether an engine must measure covariances.
    """

    method: str
    pre_periods: int = 1
    most_pre_periods: int | None = None
    compares: Literal["series", "pairs", "rows"] = "series"
    reads: Literal["cells", "rows", "traits"] = "cells"
    control_group: str | None = None
    lists: Mapping[str, Any] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    noise: bool = False

    def __post_init__(self) -> None:
        if self.control_group is not None:
            check_choice("control_group", self.control_group, "never", "not_yet")


@dataclass(frozen=True, eq=False)
class Study:
    """A panel to which the shared options have been applied.

    Attributes
    ----------
    reported : (cohorts,)
        The cohorts whose effects are reported, if some stay only as controls.
    partition, as_read
        With `by`: the subgroups, and the panel before the options, from which each is taken.
    subgroup
        The name of the subgroup that this study is, if it is one.
    """

    panel: Panel
    options: Options
    needs: Needs
    reported: Bools | None = None
    partition: Partition = field(default_factory=Partition)
    as_read: Panel | None = None
    subgroup: str | None = None

    @property
    def not_yet(self) -> bool:
        """Whether later adopters were asked for as controls."""
        return self.needs.control_group == "not_yet"

    @cached_property
    def responding(self) -> Panel:
        """The panel with each adoption moved to its *onset*, the first period that may respond."""
        return _earlier(self.panel, self.options.anticipation)

    def grid(self, sizes: Floats, known: Bools | None = None, cohorts: Ints | None = None) -> Grid:
        """Lay out effects by cohort and period. By default all are `known`, for all `cohorts`."""
        panel, options = self.panel, self.options
        adoption = panel.cohorts if cohorts is None else cohorts
        known = np.ones((len(adoption), panel.n_periods), bool) if known is None else known
        if self.reported is not None:
            known = known & np.isin(adoption, panel.cohorts[self.reported])[:, None]
        return Grid(
            treatment=panel.names.treatment,
            cohorts=panel.periods[adoption],
            periods=panel.periods,
            adoption=adoption,
            sizes=sizes.reshape(len(adoption), -1),
            known=known,
            anticipation=options.anticipation,
            window=options.span,
        )

    def of_subgroup(self, rows: Bools, name: str) -> "Study":
        """Return the study that the same call would make of some rows of `as_read`."""
        options, needs = replace(self.options, by=None), self.needs
        panel = subset(self.as_read or self.panel, rows, _is_chained(options, needs))
        panel = _trim(panel, options, needs, strict=False)
        return replace(_finish(panel, options, needs), subgroup=name)

    def without_cohorts(self, labels: pd.Index) -> "Study":
        """Leave out more cohorts under ``balanced=True``."""
        kept = ~self.panel.periods[self.panel.cohorts].isin(labels)
        panel, reported = _only_cohorts(self.panel, kept, self.not_yet)
        if reported is not None and self.reported is not None:
            reported = reported & self.reported
        return replace(self, panel=panel, reported=reported)

    def backdated(self, lead: int) -> "Study":
        """Move every onset `lead` periods earlier, and report only the periods before the real."""
        panel = _earlier(self.responding, lead)
        panel = panel.keep(panel.time < self.responding.cohorts[-1])
        options = replace(self.options, anticipation=0, window=(None, lead - 1), balanced=False)
        return replace(self, panel=panel, options=options)

    def without_donor(self, label: object) -> "Study":
        """Take one cluster out of the controls."""
        panel = self.panel
        inside = panel.cluster == panel.clusters.get_loc(label)
        panel = replace(panel, barred=~panel.may_serve | inside)
        return replace(self, panel=panel.keep(~(inside & panel.never_treated)[panel.unit]))


@dataclass(frozen=True, eq=False)
class Edited:
    """Data whose panel is built once and then changed for each fit, as in a backtest.

    Estimators take it in place of a frame. `edit` returns the rows to use, with their treatment.
    `built` keeps the unchanged panel of each method.
    """

    frame: pd.DataFrame
    edit: Callable[[Panel], Panel]
    built: dict[str, Panel]


def read_study(formula: str, data: Any, options: Options, needs: Needs) -> Study:
    """Build the panel, and apply the shared options to it."""
    trim = partial(_trim, options=options, needs=needs, strict=True)
    cluster, weights = options.cluster, options.weights
    if isinstance(data, Edited):
        if needs.method not in data.built:
            data.built[needs.method] = _build(formula, data.frame, options, needs, needs.columns)
        panel = data.edit(data.built[needs.method])
        panel = subset(panel, np.ones(len(panel.y), bool), _is_chained(options, needs))
        return _finish(trim(panel), options, needs)
    if needs.reads == "cells" and options.by is None:
        drop = options.unbalanced == "drop"
        panel = build_for_cells(
            formula, data, cluster, weights, drop, extra=needs.columns, noise=needs.noise, trim=trim
        )
        return _finish(panel, options, needs)

    mentions = [formula, cluster, weights, *needs.columns]
    data, partition = read_partition(data, options.by_columns, mentions)
    panel = _build(formula, data, options, needs, [*needs.columns, *partition.labels])
    panel = partition.without_missing(panel)
    study = _finish(trim(panel), options, needs)
    if options.by is None:
        return study
    return replace(study, partition=partition, as_read=panel)


def _build(formula: str, data: Any, options: Options, needs: Needs, extra: Iterable[str]) -> Panel:
    """Build the panel from rows in memory."""
    return build_panel(
        formula,
        data,
        options.cluster,
        options.weights,
        extra=extra,
        absorbing=needs.compares != "rows",
        chained=_is_chained(options, needs),
        traits=needs.reads == "traits",
    )


def _is_chained(options: Options, needs: Needs) -> bool:
    """Say whether the method's cell means chain the one-period trends of incomplete units."""
    return needs.reads == "cells" and options.unbalanced == "keep"


def _trim(panel: Panel, options: Options, needs: Needs, strict: bool) -> Panel:
    """Leave out whole clusters and periods. An engine must know of those before it aggregates."""
    if panel.irregular and (options.window is not None or options.anticipation):
        raise SynthdidError(
            f"{panel.irregular} So there are no event times, which window= and anticipation= need. "
            "Leave those out."
        )
    for option, named in needs.lists.items():
        controls.find_clusters(option, named or [], panel.clusters, strict)
    panel = controls.keep_donors(panel, options.donors, needs.control_group, strict)
    if needs.compares != "series" and options.unbalanced == "drop":
        panel = panel.balanced()
    panel = controls.with_base_periods(panel, options.anticipation)
    if needs.compares == "rows":
        return panel

    way_out: str | None = (
        f"{needs.method} needs some. Use spt or csdid with control_group='not_yet', or end the "
        "sample before the last cohort adopts."
    )
    if needs.control_group == "never":
        way_out = "Pass control_group='not_yet' to use later adopters as donors."
    elif needs.control_group == "not_yet":
        way_out = None
    panel = panel.with_donors(way_out)
    # The last cohort, which has just become the donors, may not be among those that were listed.
    while not controls.is_listed(panel, options.donors)[panel.never_treated].any():
        panel = controls.without_unlisted(panel, options.donors).with_donors(way_out)
    if needs.compares == "series":
        panel = controls.with_quiet_donors(panel, options.anticipation)
    return _without_early_periods(panel, needs.most_pre_periods, options.anticipation)


def _without_early_periods(panel: Panel, most: int | None, anticipation: int) -> Panel:
    """Leave out the periods before the first that any cohort uses."""
    if most is None:
        return panel
    first, last = panel.cohorts[[0, -1]] - anticipation
    if most > last:
        raise SynthdidError(
            f"pre_periods={most}, but the cohort of {show(panel.periods[panel.cohorts[-1]])} has "
            f"only {count(int(last), 'pre-period')}."
        )
    if first <= most:
        return panel
    start = show(panel.periods[first - most])
    note = info("early_periods", f"Periods before {start} are left out (pre_periods={most}).")
    return panel.keep(panel.time >= first - most).noting(note)


def _finish(panel: Panel, options: Options, needs: Needs) -> Study:
    """Apply the options that depend on what the rows or cells hold."""
    not_yet, reported = needs.control_group == "not_yet", None
    if needs.compares == "series":
        check_size(panel)
    if options.balanced:
        seen = controls.seen_through(panel, options.span)
        panel, reported = _only_cohorts(panel, seen, not_yet)
    if needs.compares == "series" and options.unbalanced == "drop":
        panel = panel.balanced()
    if options.donors is not None:
        panel = replace(panel, barred=~controls.is_listed(panel, options.donors))
    panel = controls.without_small_donors(panel, options.min_size, not_yet)
    if needs.pre_periods > 1:
        panel.require_pre_periods(needs.pre_periods, needs.method, options.anticipation)
    return Study(panel.noting(*_limits(panel, options, needs)), options, needs, reported)


def _only_cohorts(panel: Panel, kept: Bools, not_yet: bool) -> tuple[Panel, Bools | None]:
    """Leave out the other cohorts, and return the panel and the `Study.reported`.

    Where later adopters are controls, they stay on as such.
    """
    if kept.all():
        return panel, None
    others = panel.cohorts[~kept]
    labels = listing(panel.periods[others], 20)
    finding = f"the cohort of {labels}, which is not seen through the whole window"
    if not_yet:
        return panel.noting(info("short_cohorts", f"Used only as controls: {finding}.")), kept
    panel = panel.keep(~np.isin(panel.start, others)[panel.unit])
    return panel.noting(info("short_cohorts", f"Left out {finding} (balanced=True).")), None


def _limits(panel: Panel, options: Options, needs: Needs) -> list[Note]:
    """Say where an option cannot do all that it promises."""
    notes = []
    if needs.compares == "rows" and options.donors is not None and len(panel.cohorts) > 1:
        finding = "donors= chooses among the never treated. A regression also compares the cohorts."
        notes.append(info("cohorts_as_controls", finding))
    chains = needs.compares == "series" and needs.reads != "traits" and panel.shape == "micro panel"
    if options.anticipation and chains:
        gaps = panel.incomplete_units()[panel.unit]
        if panel.collapsed:
            gaps = panel.sums["complete"] < panel.sums["units"]
        if (gaps & ~panel.never_treated[panel.unit]).any():
            note = doubt(
                "chained_anticipation",
                "Some treated units lack a period, so their trends are chained through the periods "
                "of anticipation. If they respond unlike the others, the estimate is biased.",
                "unbalanced='drop' avoids that.",
                sentence="treated units come and go, so anticipation may still bias the estimate.",
            )
            notes.append(note)
    return notes


def _earlier(panel: Panel, periods: int) -> Panel:
    """Move every adoption within the sample some `periods` earlier."""
    if not periods:
        return panel
    start = np.where(panel.never_treated, panel.start, panel.start - periods)
    treated = (panel.time >= start[panel.unit]).astype(float)
    return replace(panel, start=start, treated=treated, wait=None)
