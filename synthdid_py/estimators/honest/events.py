"""Read an event study and its covariance from a fit, and keep the usable event times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import OptionError, SynthdidError, listing
from synthdid_py.estimators.honest.coefficients import read_coefficients
from synthdid_py.estimators.honest.target import Target
from synthdid_py.notes import Note, doubt, info
from synthdid_py.report.foreign import is_foreign, read_foreign
from synthdid_py.report.summary import capitalized
from synthdid_py.report.view import FitView
from synthdid_py.results.result import Result
from synthdid_py.results.tables import Baseline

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


def read_event_study(fit: Any, vcov: Any = None) -> EventStudy:
    """Take a result of this package, another package's fit, or coefficients with their `vcov`."""
    if isinstance(fit, pd.Series):
        return _from_coefficients(fit, vcov)
    if not (isinstance(fit, Result) or is_foreign(fit)):
        raise SynthdidError(
            "honest needs one result of this package, pyfixest or linearmodels, or a Series of "
            f"coefficients with vcov=, and not a {type(fit).__name__}. From a comparison, take one "
            "fit, such as both['csdid'], and from a frame one column."
        )
    if vcov is not None:
        raise OptionError(
            "vcov= is for a Series of coefficients, and a fit has its own covariance. Leave it "
            "out, or pass the fit's coefficients as a Series indexed by event time."
        )
    return _from_ours(fit) if isinstance(fit, Result) else _from_foreign(fit)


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
    if fit.inference in ("placebo", "prediction", "conservative_prediction"):
        df = sides[-1] - 1
    return _consecutive(view, fit.sample.names.treatment, baseline, base, df, notes)


def _from_foreign(fit: Any) -> EventStudy:
    """Take the event study that tables and figures show for this fit."""
    fits = read_foreign(fit)
    if len(fits) > 1:
        raise SynthdidError(
            f"honest needs one fit, and this holds {len(fits)}. Take one, as in fetch_model(0)."
        )
    view, events = fits[0]
    if isinstance(events, str):
        raise SynthdidError(events)
    if isinstance(events.covariance, str):
        raise SynthdidError(events.covariance)
    if events.base is None or events.base > 0:
        raise SynthdidError(
            "honest needs one base period before adoption, but the fit's effects are relative to "
            f"{events.relative_to}. Omit event time -1 alone, as i(event_time, ref=-1) does."
        )

    base, notes = events.base, [*view.remarks, events.note]
    effects = events.tidy["Estimate"].drop(list(events.binned), errors="ignore")
    if events.binned:
        sentence = f"event time {listing(events.binned)} is binned, and so is left out."
        finding = f"Left out event time {listing(events.binned)}: a bin is not one period's step."
        notes.append(info("binned_event_times", finding, sentence=sentence))
    if needed := sorted({base - 1, base, base + 1} & set(events.binned)):
        raise SynthdidError(
            f"honest needs the change over one period on both sides of the base, but event time "
            f"{listing(needed)} is a bin of several periods. Fit without bins, or bin further out."
        )
    df = np.inf if view.clusters is None else view.clusters - 1.0
    covariance = events.covariance.loc[effects.index, effects.index]
    return _from_estimates(view, events.term, effects, covariance, base, df, notes)


def _from_coefficients(coefficients: pd.Series, vcov: Any) -> EventStudy:
    effects, covariance, base = read_coefficients(coefficients, vcov)
    view = FitView("the given event study", "the outcome", pd.DataFrame(), "")
    notes = [info("base_period", f"Event time {base} has no estimate, so it is the base period.")]
    return _from_estimates(view, "treatment", effects, covariance, base, np.inf, notes)


def _from_estimates(
    view: FitView,
    treatment: str,
    effects: pd.Series,
    covariance: pd.DataFrame,
    base: int,
    df: float,
    notes: list[Note],
) -> EventStudy:
    """Complete an event study from elsewhere, of which no shares or anticipation are known."""
    if base != -1:
        sentence = (
            f"the base period is event time {base}, and all later event times may have effects."
        )
        advice = "If no effect comes before event time 0, measure from -1 to use all the leads."
        finding = capitalized(sentence)
        notes = [*notes, info("other_base", finding, advice * (base < -1), sentence=sentence)]
    treated = effects.index[effects.index >= 0]
    shares = pd.Series(1 / max(len(treated), 1), treated)
    return _consecutive(view, treatment, Baseline(effects, covariance, shares), base, df, notes)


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
                "periods, a wider window=, or another base period."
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
