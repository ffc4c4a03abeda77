"""Read an event study and its covariance from a fit, and find the target in it."""

import re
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
from synthdid_py.report.fits import FAR, as_views, dummy_sets, is_pyfixest
from synthdid_py.report.view import FitView
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Baseline

EventTime = int | str | Iterable[int]
LEAST_DF = 12  # with fewer, a normal 5% test of a t statistic rejects over 7.5% of the time
ANSWERED = "diverging_trends"  # the one doubt that does not carry over to the sets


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
        if note.casts_doubt and note.scope in ("all", "event study") and note.code != ANSWERED
    ]
    if any(note.code == "uneven_periods" for note in fit.notes):
        note = doubt(
            "uneven_steps",
            "The periods are unevenly spaced, but the restriction compares the steps between them "
            "as if they were equal. A trend that is linear in time then breaks it.",
            "Keep evenly spaced periods.",
            sentence="the periods are unevenly spaced, but the restriction takes them as even.",
        )
        notes.append(note)
    if view.base_period != base:
        finding = (
            f"{fit.method} measures from {view.base_period}. Its event study is measured again "
            f"from event time {base}, so the estimate under parallel trends differs from its own."
        )
        sentence = f"effects are measured from event time {base}, unlike those of {fit.method}."
        notes.append(info("rebased", finding, sentence=sentence))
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
    """Read the coefficients of the dummies. pyfixest has no public name for their covariance."""
    if getattr(fit, "_method", "") == "did2s":
        raise SynthdidError(
            "did2s measures its leads and its effects from different periods, which honest cannot "
            "compare. Use imputation, which gives the same effects."
        )
    view, (term, names, base, reference) = as_views(fit)[0], _dummies(fit)
    dropped = dummy_sets(getattr(fit, "_collin_vars", None) or []).get(term, {})
    times = [time - reference + base for time in dropped]
    if any(names.index[0] - len(times) <= time <= names.index[-1] + len(times) for time in times):
        raise SynthdidError(
            f"pyfixest dropped {listing(dropped.values())} as collinear, so the event study is "
            "identified only up to a trend, as it is without never-treated units. Use csdid with "
            "control_group='not_yet'."
        )

    places = pd.Index(fit._coefnames).get_indexer(names)
    covariance = pd.DataFrame(fit._vcov[np.ix_(places, places)], names.index, names.index)
    effects, treated = fit.coef()[names].set_axis(names.index), names.index[names.index >= 0]
    baseline = Baseline(effects, covariance, pd.Series(1 / max(len(treated), 1), treated))
    df = np.inf if view.clusters is None else view.clusters - 1.0
    finding = f"The event study is the dummies of {term}, with {reference} as event time {base}."
    return _consecutive(view, term, baseline, base, df, [info("event_dummies", finding)])


def _dummies(fit: Any) -> tuple[str, pd.Series, int, int]:
    """Return the term, its dummies' names by event time, the base, and the value that it had.

    They are dummies for event time or, as in ``i(year, treated, ref=2013)``, for the period.
    """
    by_event_time, by_period = [], []
    references = re.findall(r"\bi\(\s*([\w.]+)[^()]*\bref\s*=\s*(\d+)", fit._fml)
    for term, dummies in dummy_sets(fit.tidy().index).items():
        names = pd.Series(dummies).sort_index()
        first, last = names.index[[0, -1]]
        omitted = [time for time in range(max(first, -FAR), 1) if time not in dummies]
        if first < 0 <= last and omitted:
            by_event_time.append((term, names[np.abs(names.index) < FAR], omitted[-1], omitted[-1]))
        for variable, value in references:
            if variable in re.findall(r"[\w.]+", term)[:2] and 0 <= first < int(value) < last:
                by_period.append(
                    (term, names.set_axis(names.index - int(value) - 1), -1, int(value))
                )
    if len(found := by_event_time or by_period) != 1:
        raise SynthdidError(
            "The fit has no single set of event-time dummies on both sides of a reference period, "
            "such as i(event_time, ref=-1) or i(year, treated, ref=2013)."
        )
    return found[0]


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
    if len(left_out := baseline.effects.index.difference(times)):
        finding = (
            f"Left out event time {listing(left_out)}: only {first} to {last} follow each other "
            "and have standard errors."
        )
        sentence = f"only event times {first} to {last} are used."
        notes = [*notes, info("broken_event_study", finding, sentence=sentence)]

    times, notes = _without_thin_leads(times, base, notes)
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


def _without_thin_leads(
    times: pd.Index, base: int, notes: list[Note]
) -> tuple[pd.Index, list[Note]]:
    """End the leads before the first whose error is in doubt.

    Such a lead seems precise because few clusters cannot show its noise, and the sets would lean
    on it. If it is the first lead of all, the doubt passes to the sets.
    """
    doubts = [note for note in notes if note.scope == "event study" and not note.stars]
    thin = [time for time in times[times < base] if any(note.concerns(time) for note in doubts)]
    if not thin:
        return times, notes
    if thin[-1] == base - 1:
        return times, [note.only_for([]) if note in doubts else note for note in notes]
    finding = f"Left out the leads up to event time {thin[-1]}, which rests on too few clusters."
    sentence = f"leads up to event time {thin[-1]} are left out, for want of clusters."
    return times[times > thin[-1]], [*notes, info("thin_leads", finding, sentence=sentence)]
