"""Read an event study and its covariance from a fit, and find the target in it."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.core.shared import as_list
from synthdid_py.errors import OptionError, SynthdidError, listing
from synthdid_py.estimators.honest.target import Target
from synthdid_py.notes import Note, doubt, info
from synthdid_py.report.view import FitView, as_views, dummy_sets, is_pyfixest
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Baseline

EventTime = int | str | Iterable[int]
LEAST_DF = 12  # with fewer, a normal 5% test of a t statistic rejects over 7.5% of the time
ANSWERED = ("diverging_trends", "constant_effect")  # doubts that do not carry over to the sets


@dataclass(frozen=True, eq=False)
class EventStudy:
    """Consecutive event times, measured from the `base`, with what is known of their fit.

    Attributes
    ----------
    effects, covariance
        They include the base, with zeros.
    shares
        The weight of each event time in the fit's overall effect.
    df
        About how many independent draws stand behind the covariance.
    """

    view: FitView
    treatment: str
    effects: pd.Series
    covariance: pd.DataFrame
    base: int
    shares: pd.Series
    df: float
    notes: tuple[Note, ...]

    @property
    def after_base(self) -> pd.Index:
        """The event times that may have an effect."""
        return self.effects.index[self.effects.index > self.base]

    def target(self, weights: pd.Series) -> Target:
        """Return the sum of the effects that has these `weights`, by event time."""
        if len(lacking := weights.index.difference(self.after_base)):
            raise SynthdidError(
                f"event_time= needs event time {listing(lacking)}, but after the base period the "
                f"fit has estimates and errors only for {listing(self.after_base, 12)}."
            )
        times = self.effects.index
        on_all = weights.reindex(times, fill_value=0.0).to_numpy(float)
        covariance, base = self.covariance.to_numpy(), self.base - times[0]
        return Target(self.effects.to_numpy(float), covariance, base, on_all)

    def weights(self, event_time: EventTime) -> tuple[pd.Series, str]:
        """Turn the option `event_time` into weights, and name the row that it gives in a table."""
        if isinstance(event_time, str):
            return self.shares, self.treatment
        times = sorted(set(as_list(event_time) or []))
        name = f"event time {times[0]}" if len(times) == 1 else f"event times {listing(times)}"
        return pd.Series(1 / len(times), times), f"{self.treatment} ({name})"


def check_event_time(event_time: Any) -> EventTime:
    """Refuse anything but "average", one event time or several."""
    if isinstance(event_time, str) and event_time == "average":
        return event_time
    times = as_list(event_time)
    if not times or any(isinstance(e, bool) or not isinstance(e, Integral) for e in times):
        raise OptionError(
            f"event_time={event_time!r} must be a whole number, a list of them, or 'average'."
        )
    return [int(time) for time in times]


def read_event_study(fit: Any) -> EventStudy:
    """Take a result of this package, or a pyfixest fit."""
    if isinstance(fit, Result):
        return _from_ours(fit)
    if is_pyfixest(fit):
        return _from_pyfixest(fit)
    raise SynthdidError(
        f"honest needs one result of this package, or a pyfixest event study, and not a "
        f"{type(fit).__name__}. From a comparison, take one fit, such as both['csdid']."
    )


def _from_ours(fit: Result) -> EventStudy:
    fit.vcov()  # it says why there is none
    view, baseline, base = fit._view(), fit._tables.baseline(), fit._last_quiet
    if isinstance(baseline, str):
        raise SynthdidError(baseline)
    notes = [
        note
        for note in fit.notes
        if note.casts_doubt and note.scope in ("all", "event study") and note.code not in ANSWERED
    ]
    if view.base_period != base:
        finding = (
            f"{fit.method} measures from {view.base_period}. Its event study is measured again "
            f"from event time {base}, so the estimate under parallel trends differs from its own."
        )
        notes.append(info("rebased", finding))
    if not isinstance(fit._tables.pre_periods(), str):
        note = doubt(
            "fitted_leads",
            f"{fit.method} chooses its weights to make the leads small, so they may understate "
            "the violations after adoption.",
            "Use larger values of m than for csdid or twfe.",
            sentence="the leads are fitted, so they may understate later violations.",
        )
        notes.append(note)

    # Welch's degrees of freedom, as if the clusters were alike. Placebos use the donors alone.
    n_treated = fit.sample.n_treated_clusters
    sides = np.array([n_treated, fit.sample.n_clusters - n_treated], float)
    sides = sides[sides > 0]
    df = (1 / sides).sum() ** 2 / (1 / (sides**2 * (sides - 1).clip(1))).sum()
    if fit.inference in ("placebo", "prediction"):
        df = sides[-1] - 1
    return _consecutive(view, fit.sample.names.treatment, baseline, base, df, notes)


def _from_pyfixest(fit: Any) -> EventStudy:
    """Find the dummies for event time or, with one date of adoption, for the period."""
    if getattr(fit, "_method", "") == "did2s":
        raise SynthdidError(
            "did2s measures its leads and its effects from different periods, which honest cannot "
            "compare. Use imputation, which gives the same effects."
        )
    view, sets = as_views(fit)[0], dummy_sets(fit.tidy())
    spanning = [names for names in sets if min(names) <= 0 <= max(names)]
    if len(spanning or sets) != 1:
        raise SynthdidError(
            "The fit has no single set of event-time dummies, such as i(event_time, ref=-1)."
        )
    names = pd.Series((spanning or sets)[0]).sort_index()
    base = view.base_period
    if not spanning:  # as in i(year, treated, ref=2013)
        omitted = np.setdiff1d(np.arange(names.index[0], names.index[-1]), names.index)
        if len(omitted) == 1:
            names, base = names.set_axis(names.index - omitted[0] - 1), -1
    if not isinstance(base, int):
        raise SynthdidError(
            "The dummies must leave out one period, the last before adoption, and have others on "
            "both sides of it, as i(event_time, ref=-1) has."
        )
    names = names[names.index < 999] if spanning else names  # a code for the never treated

    # pyfixest has no public name for the covariance.
    places = pd.Index(fit._coefnames).get_indexer(names)
    covariance = pd.DataFrame(fit._vcov[np.ix_(places, places)], names.index, names.index)
    effects = fit.coef()[names].set_axis(names.index)
    treated = names.index[names.index >= 0]
    baseline = Baseline(effects, covariance, pd.Series(1 / max(len(treated), 1), treated))
    df = np.inf if view.clusters is None else view.clusters - 1.0
    return _consecutive(view, "treatment", baseline, base, df, [])


def _consecutive(
    view: FitView, treatment: str, baseline: Baseline, base: int, df: float, notes: list[Note]
) -> EventStudy:
    """Keep the unbroken run of event times around the base that have errors."""
    variances = pd.Series(np.diag(baseline.covariance), baseline.covariance.index)
    usable = set(variances.index[np.isfinite(variances)])
    usable -= set(variances.index[(variances <= 0) & (variances.index > base)])
    first, last = base, base
    while first - 1 in usable:
        first -= 1
    while last + 1 in usable:
        last += 1
    for time, is_missing in ((base - 1, first == base), (base + 1, last == base)):
        if is_missing:
            raise SynthdidError(
                f"honest compares the changes on both sides of the base period, so it needs an "
                f"estimate and an error at event time {time}, which {view.name} lacks. Use more "
                "periods, or a wider window=."
            )
    times = pd.RangeIndex(first, last + 1, name="event_time")
    left_out = baseline.effects.index.difference(times)
    if len(left_out := left_out[np.abs(left_out) < 999]):
        finding = (
            f"Left out event time {listing(left_out)}: only {first} to {last} follow each other "
            "and have standard errors."
        )
        notes = [*notes, info("broken_event_study", finding)]

    if df < LEAST_DF and all(note.stars for note in notes):
        note = doubt(
            "rough_covariance",
            f"honest takes the covariance as known, but it has only about {df:.0f} degrees of "
            "freedom. The sets may be too short.",
            sentence="the covariance rests on few clusters, so the sets may be too short.",
            stars=False,
        )
        notes = [*notes, note]

    own = times.drop(base)
    effects = baseline.effects[own].reindex(times, fill_value=0.0)
    covariance = baseline.covariance.loc[own, own].reindex(times, columns=times, fill_value=0.0)
    return EventStudy(view, treatment, effects, covariance, base, baseline.shares, df, tuple(notes))
