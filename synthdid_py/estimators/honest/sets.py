"""The sets of one restriction and one m, as the tables of a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, count
from synthdid_py.estimators.honest.events import EventStudy
from synthdid_py.estimators.honest.relative import RelativeMagnitudes
from synthdid_py.estimators.honest.smoothness import Smoothness
from synthdid_py.estimators.honest.target import Restriction
from synthdid_py.estimators.honest.weights import Estimand
from synthdid_py.notes import Note, doubt, info
from synthdid_py.report.summary import capitalized
from synthdid_py.report.view import BOUNDS, RANGE, FitView
from synthdid_py.results.frames import Answer, tidy_frame
from synthdid_py.results.tables import Tables

LEADS_PER_DRAW = 0.06  # with more, a 95% interval at its largest bias may cover 90% or less
NOT_OURS = "honest bounds effects by event time. The {} are those of the fit that it rests on."
TESTS = {
    "hybrid": "conditional least-favourable hybrid test; normal",
    "fixed-length": "shortest interval of fixed length; normal",
}


class Wording(NamedTuple):
    """A restriction's test, what it assumes, and what its m measures."""

    test: str
    assumption: str
    axis: str


RESTRICTIONS = {
    "relative": Wording(
        "hybrid",
        "the gap in trends changes by at most {m} times its largest change before adoption",
        "m: later changes in the gap, relative to earlier",
    ),
    "smoothness": Wording(
        "fixed-length",
        "the slope of the gap in trends changes by at most {m} in each period",
        "m: largest change in the slope of the gap",
    ),
    "relative_smoothness": Wording(
        "hybrid",
        "the slope of the gap in trends changes by at most {m} times its largest change before "
        "adoption",
        "m: later changes in the gap's slope, relative to earlier",
    ),
}


@dataclass(frozen=True, eq=False)
class Sets(Tables):
    """Bounds and confidence sets. The overall effect is the `estimand`.

    `source` is the fit behind the event study, if it is one of ours.
    """

    events: EventStudy
    restriction: str
    m: float
    alpha: float
    estimand: Estimand
    source: Tables | None = None

    def of(self, weights: pd.Series) -> Restriction:
        """Set up the inference on any sum of the effects."""
        target = self.events.target(weights)
        if self.restriction == "smoothness":
            return Smoothness(target, self.m, self.alpha)
        order = 1 if self.restriction == "relative" else 2
        if target.base < order:
            raise SynthdidError(
                f"restriction={self.restriction!r} needs a change of slope before the base period, "
                f"and so an estimate and an error at event time {self.events.base - 2}. Use more "
                "periods, a wider window=, or restriction='smoothness'."
            )
        return RelativeMagnitudes(target, self.m, order)

    @cached_property
    def main(self) -> Restriction:
        """The inference on the overall effect."""
        return self.of(self.estimand.weights)

    @property
    def inference_name(self) -> str:
        """The test's name."""
        return RESTRICTIONS[self.restriction].test

    @property
    def assumption(self) -> str:
        """The restriction, in words."""
        return RESTRICTIONS[self.restriction].assumption.format(m=f"{self.m:g}")

    def facts(self) -> dict[str, str]:
        """Say what is assumed, and how it is tested."""
        view = self.events.view
        errors = f", with {view.inference} errors" if view.inference else ""
        return {
            "Event study": view.name + errors,
            "Assumption": self.assumption,
            "Inference": TESTS[self.inference_name],
        }

    def notes(self) -> list[Note]:
        """Pass on the fit's doubts, and add what is peculiar to this target and this m."""
        used, notes = self.estimand.weights.index, list(self.estimand.notes)
        for note in self.events.notes:
            if note.scope == "event study" and any(map(note.concerns, used)):
                note = note.only_for([])
            notes.append(note)
        if np.isnan(self.main.bounds()).any():
            sentence = (
                "the effect range is empty where the estimated leads change slope by more than m, "
                "as noise alone can make them. The confidence set allows for that noise."
            )
            notes.append(info("empty_bounds", capitalized(sentence), sentence=sentence))
        n_fitted = self.main.leads_fitted(self.alpha)
        if n_fitted > LEADS_PER_DRAW * self.events.df:
            note = doubt(
                "many_leads",
                f"At m={self.m:g}, the weights of {count(n_fitted, 'lead')} are chosen by a "
                "covariance from too few clusters for that. The interval may be too short.",
                "Fit with fewer leads, by window=.",
                sentence="the clusters are few for the leads, so the interval may be too short.",
                stars=False,
            )
            notes.append(note)
        return notes

    def _table(self, rows: Sequence[Restriction], index: pd.Index) -> pd.DataFrame:
        table = tidy_frame(
            index,
            self.alpha,
            pvalue=[row.pvalue(0.0) for row in rows],
            interval=[row.interval(self.alpha) for row in rows],
            bounds=[row.bounds() for row in rows],
        )
        table[RANGE] = table[BOUNDS].to_numpy()
        return table

    @cached_property
    def _overall(self) -> pd.DataFrame:
        return self._table([self.main], pd.Index([self.estimand.name], name="Coefficient"))

    @cached_property
    def _event_study(self) -> pd.DataFrame:
        times = pd.Index(self.events.after_base.tolist())
        return self._table([self.of(pd.Series(1.0, [time])) for time in times], times)

    def overall(self) -> pd.DataFrame:
        """Bound the overall effect."""
        return self._overall

    def intervals(self, alpha: float) -> Floats:
        """Return its confidence set."""
        return self.main.interval(alpha)[None]

    def event_study(self) -> pd.DataFrame:
        """Bound the effect at each event time after the base."""
        return self._event_study

    def cumulative(self) -> pd.DataFrame:
        """Bound the running sums from event time 0 on."""
        times = self.events.after_base[self.events.after_base >= 0]
        sums = [self.of(pd.Series(1.0, np.arange(last + 1))) for last in times]
        return self._table(sums, pd.Index(times.tolist()))

    def cohorts(self) -> Answer:
        """Say that there are none."""
        return NOT_OURS.format("cohorts' effects")

    def weights(self) -> Answer:
        """Return the controls' weights in the fit."""
        return NOT_OURS.format("weights") if self.source is None else self.source.weights()

    def counterfactual(self) -> Answer:
        """Return the fit's counterfactual, from which the true one may depart."""
        return NOT_OURS.format("paths") if self.source is None else self.source.counterfactual()

    def cohort_paths(self) -> Answer:
        """Return it by cohort."""
        return NOT_OURS.format("paths") if self.source is None else self.source.cohort_paths()

    def observed(self, by_event_time: bool) -> pd.Series | str:
        """Return the treated's mean outcomes in the fit."""
        return (
            NOT_OURS.format("means") if self.source is None else self.source.observed(by_event_time)
        )

    def view(self) -> FitView:
        """Describe the sets to the report layer."""
        on_data = [note for note in self.events.view.remarks if note.code != "unbounded"]
        settings = dict(self.events.view.settings)
        if self.estimand.name != self.events.treatment:  # it is not the fit's average
            settings.pop("Event times averaged", None)
        return replace(
            self.events.view,
            name=f"Honest, m = {self.m:g}",
            tidy=self.overall(),
            event_study=self.event_study,
            alpha=self.alpha,
            inference=self.inference_name,
            flags=tuple(note for note in self.notes() if note.casts_doubt),
            base_period=self.events.base,
            rebased=None,
            bands=None,
            row_inference={},
            settings=settings,
            range_of=self._range_at("m"),  # the same for each m, so that a table says it once
            remarks=tuple(n for n in (*on_data, *self.notes()) if n.is_remark),
        )

    @property
    def range_of(self) -> str:
        """What the bounds are, for the notes of a table."""
        return self._range_at(f"{self.m:g}")

    def _range_at(self, m: str) -> str:
        assumption = RESTRICTIONS[self.restriction].assumption.format(m=m)
        return f"bounds on {self.events.view.name}'s effect if {assumption}"
