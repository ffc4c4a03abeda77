"""What the report layer needs to know of a fit, whoever made it."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.notes import Note

MISS = "Pre-trend miss"  # marks event-study rows that show a lack of fit, not an effect
BOUNDS = ["Lower bound", "Upper bound"]
RANGE = ["Range lower", "Range upper"]  # a set's headline: the effects of the weights that fit well
FIT_PVALUE = "Pre-trend p-value"  # of the test that some admissible weights fit the pre-trends
GOOD_FITS = "range of effects over all weights that fit about as well as the best"
# Where placebos are too few for the level asked: the highest that they allow, and its interval.
ATTAINED = ["Highest level", "Lower at that level", "Upper at that level"]


def interval_names(alpha: float) -> list[str]:
    """Name the two ends of an interval as pyfixest does: '2.5%' and '97.5%'."""
    ends = (round(100 * level, 8) for level in (alpha / 2, 1 - alpha / 2))
    return [f"{float(end)}%" for end in ends]


class Setting(NamedTuple):
    """The value of an option, in words. Tables show it if some fit departs from the default."""

    text: str
    is_default: bool


@dataclass(frozen=True, eq=False)
class FitView:
    """A fit as tidy frames and a few facts. `event_study` is `events`, or computes them.

    `flags` holds the notes that cast doubt, or plain text that says why a method does not apply.
    `remarks` explain a number without doubting it. A fact that is None is not known.
    `derived` restates the effect in other units, in rows that tables show after `tidy`.
    `rebased` is the event study relative to event time `rebased_to`, if that is not the base
    period, or computes it. `bands` computes the event study with simultaneous bands.
    `row_inference` names the inference of any coefficients and event times that have their own.
    """

    name: str
    outcome: str
    tidy: pd.DataFrame
    event_study: pd.DataFrame | str | Callable[[], pd.DataFrame | str]
    alpha: float = 0.05
    nobs: int | None = None
    clusters: int | None = None
    periods: int | None = None
    inference: str = ""
    flags: tuple[Note | str, ...] = ()
    base_period: int | str = -1
    rebased: pd.DataFrame | Callable[[], pd.DataFrame | None] | None = None
    rebased_to: int = -1
    labels: Mapping[str, str] = field(default_factory=dict)
    further_effects: tuple[str, ...] | None = None  # beyond the units' and the periods'
    range_of: str = GOOD_FITS  # what the range of a set is
    remarks: tuple[Note, ...] = ()
    treated_clusters: int | None = None
    pre_mean: float | None = None  # the treated's mean outcome before they may respond
    weights: tuple[str, ...] | None = None
    covariates: tuple[str, ...] | None = None
    predictors: tuple[str, ...] = ()
    settings: Mapping[str, Setting] = field(default_factory=dict)
    estimand: str = ""
    derived: pd.DataFrame | None = None
    bands: Callable[[], pd.DataFrame | None] | None = None
    row_inference: Mapping[object, str] = field(default_factory=dict)

    @property
    def applies(self) -> bool:
        """Whether the method could be fitted. If not, its flag says why."""
        return len(self.tidy) > 0 or self.is_event_study

    @property
    def is_event_study(self) -> bool:
        """Whether there are effects by event time alone, and no overall effect."""
        return len(self.tidy) == 0 and isinstance(self.event_study, pd.DataFrame)

    @property
    def overall(self) -> pd.DataFrame:
        """The rows of a table of overall effects."""
        return self.tidy if self.derived is None else pd.concat([self.tidy, self.derived])

    @property
    def events(self) -> pd.DataFrame | str:
        """The event study, or text that says why there is none."""
        return self.event_study() if callable(self.event_study) else self.event_study

    @property
    def is_set(self) -> bool:
        """Whether the effect is bounded rather than point-identified."""
        return "Lower bound" in self.tidy

    @property
    def level(self) -> str:
        """The confidence level, as in '95%'."""
        return f"{100 * (1 - self.alpha):g}%"

    def inferences(self, rows: Iterable[object]) -> dict[str, list]:
        """Group some coefficients or event times by the name of their inference."""
        grouped: dict[str, list] = {}
        for row in rows:
            grouped.setdefault(self.row_inference.get(row, self.inference), []).append(row)
        return grouped or {self.inference: []}

    def with_rows(self, other: "FitView") -> "FitView":
        """Add the rows of another view of the same fit, with their own caveats and inference."""
        rows = other.tidy.index
        said = {flag.code for flag in self.flags_on(rows[0]) if isinstance(flag, Note)}
        new = [flag for flag in other.flags if isinstance(flag, Note) and flag.code not in said]
        return replace(
            self,
            tidy=pd.concat([self.tidy, other.tidy]),
            flags=(*self.flags, *(flag.only_for(rows) for flag in new)),
            remarks=(*self.remarks, *other.remarks),
            row_inference={**self.row_inference, **dict.fromkeys(rows, other.inference)},
        )

    def caveats(self, event_study: bool, subgroups: bool = True) -> list[str]:
        """Return what the reader of a table or figure must be told, without the advice.

        Event studies show no `subgroups`, and neither do figures of the overall effect alone.
        """
        flags = self._flags_in(event_study, subgroups)
        sentences = (f.sentence if isinstance(f, Note) else without_advice(f) for f in flags)
        return list(dict.fromkeys(sentences))

    def at(self, times: Iterable[object]) -> "FitView":
        """Return the view without the caveats that concern only other event times."""
        times = list(times)

        def matters(flag: Note | str) -> bool:
            if not isinstance(flag, Note) or flag.scope != "event study":
                return True
            return any(map(flag.concerns, times))

        return replace(self, flags=tuple(filter(matters, self.flags)))

    def remarks_on(self, event_study: bool) -> list[str]:
        """Return what explains the numbers of a table."""
        shown = ("all", "event study") if event_study else ("all", "subgroup")
        return list(dict.fromkeys(note.sentence for note in self.remarks if note.scope in shown))

    def flags_on(self, row: object, event_study: bool = False) -> list[Note | str]:
        """Return the caveats that concern one coefficient or event time."""
        flags = self._flags_in(event_study)
        return [flag for flag in flags if not isinstance(flag, Note) or flag.concerns(row)]

    def allows_stars(self, row: object, event_study: bool = False) -> bool:
        """Say whether no caveat puts the p-value of a coefficient or event time in doubt."""
        return all(flag.stars for flag in self.flags_on(row, event_study) if isinstance(flag, Note))

    def _flags_in(self, event_study: bool, subgroups: bool = True) -> list[Note | str]:
        shown = {"all", "event study"} if event_study else {"all"}
        if subgroups and not event_study:
            shown.add("subgroup")
        return [flag for flag in self.flags if not isinstance(flag, Note) or flag.scope in shown]


def without_advice(refusal: str) -> str:
    """Keep an error's first sentence, which gives the cause, unless that speaks of Python."""
    cause = re.split(r"(?<=[.?]) ", refusal)[0]
    if re.search(r"\w=|\w\(\)|^(Use|Pass) ", cause):
        return "does not apply to these data as it was specified."
    return cause


def caveat_lines(views: Iterable[FitView], event_study: bool, subgroups: bool = True) -> list[str]:
    """Write each caveat once, after the names of the fits that it concerns."""
    names: dict[str, list[str]] = {}
    for view in views:
        for sentence in view.caveats(event_study, subgroups):
            names.setdefault(sentence, []).append(view.name)
    return [f"{', '.join(dict.fromkeys(fits))}: {text}" for text, fits in names.items()]


def as_label(value: object) -> str:
    """Write a name as text. Text stays what it is, so that it may be marked as LaTeX."""
    return value if isinstance(value, str) else show(value)


def within(times: pd.Index, window: tuple[int | None, int | None] | None) -> pd.Index:
    """Keep the event times from the window's first to its last; None leaves an end open."""
    if window is None:
        return times
    first, last = window
    kept = [t for t in times if (first is None or t >= first) and (last is None or t <= last)]
    if len(times) and not kept:
        raise SynthdidError(
            f"window={window!r} holds none of the event times, which are {listing(times, 12)}."
        )
    return pd.Index(kept, name=times.name)


def all_labels(views: list[FitView], given: Mapping[str, str] | None) -> dict[str, str]:
    """Combine the labels that came with the data and the user's, which win."""
    return {name: text for view in views for name, text in view.labels.items()} | dict(given or {})


def with_bands(view: FitView) -> FitView:
    """Give the event study simultaneous bands. They hold only for its own base period."""
    if isinstance(view.events, str):
        return view
    bands = view.bands() if view.bands else None
    if bands is None:
        raise no_bands(view.name, view.inference)
    return replace(view, name=f"{view.name} (simultaneous)", event_study=bands, rebased=None)


def no_bands(method: str, inference: str) -> SynthdidError:
    """Return the error for a fit that has only pointwise intervals."""
    return SynthdidError(
        f"{method} with inference {inference!r} has no simultaneous bands. spt and csdid have them."
    )


def require_overall(views: Iterable[FitView], way_out: str) -> None:
    """Refuse an event study where overall effects are to be shown."""
    for view in views:
        if view.is_event_study:
            raise SynthdidError(
                f"{view.name} holds an event study and no overall effect. {way_out}"
            )


def on_common_base(views: list[FitView]) -> list[FitView]:
    """Measure event studies from `rebased_to` if their own bases differ, where they allow it."""
    if len({view.base_period for view in views if not isinstance(view.events, str)}) < 2:
        return views
    return [_rebase(view) for view in views]


def _rebase(view: FitView) -> FitView:
    if view.base_period == view.rebased_to:
        return view
    events = view.rebased() if callable(view.rebased) else view.rebased
    if events is None:
        return view
    name = f"{view.name} (rebased)"
    return replace(view, name=name, event_study=events, base_period=view.rebased_to)


def base_note(views: list[FitView]) -> list[str]:
    """Say what event studies are measured against."""
    names: dict[str, list[str]] = {}
    for view in views:
        base = view.base_period
        own = names.setdefault(f"event time {base}" if isinstance(base, int) else base, [])
        if view.name not in own:
            own.append(view.name)
    if len(names) == 1:
        return [f"Effects are relative to {next(iter(names))}."]
    return [
        f"{', '.join(fits)} {'are' if len(fits) > 1 else 'is'} relative to {base}."
        for base, fits in names.items()
    ]
