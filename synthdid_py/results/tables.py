"""The questions that a `Result` puts to a fit, and their answers from cohort-by-period effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.inference.tests import Inference, Tests
from synthdid_py.notes import Note
from synthdid_py.report.view import no_bands
from synthdid_py.results.frames import Answer, available, counterfactual_frame, tested_frame

NO_DONOR_WEIGHTS = (
    "{} is for the methods that weight donors. This one has no weights to refit; the event study's "
    "rows before adoption are its placebos."
)


NO_BASELINE = (
    "This inference has no covariance of the leads and the effects, measured from one base period. "
    "Use placebos of several treated clusters, or csdid, imputation or twfe."
)
VARYING_BASE = (
    "Each lead is measured from another period, so the leads cannot be compared with the effects. "
    "Fit with base_period='universal'."
)


class Baseline(NamedTuple):
    """An event study from the last period without a response, leads included, by event time.

    `shares` are the event times' weights in the overall effect.
    """

    effects: pd.Series
    covariance: pd.DataFrame
    shares: pd.Series

    @classmethod
    def of(cls, grid: Grid, index: pd.Index, effects: Floats, covariance: Floats) -> "Baseline":
        """Label the arrays, and find the shares."""
        cells = grid.treated
        shares = pd.Series(grid.overall.weights(0)[cells]).groupby(grid.event_time[cells]).sum()
        return cls(pd.Series(effects, index), pd.DataFrame(covariance, index, index), shares)


class Placebo(NamedTuple):
    """The row of a placebo in time, a function that gives the notes on its test, and its name."""

    row: pd.DataFrame
    notes: Callable[[], list[Note]]
    inference: str


class Tables(ABC):
    """A fit's numbers. They are computed on request, and their pickle holds no micro data.

    Most estimators get them from `Effects`. Those whose estimands are no average of effects by
    cohort and period write their own.
    """

    @property
    @abstractmethod
    def inference_name(self) -> str:
        """The short name of the inference."""

    def row_inference(self, by_event_time: bool) -> dict[object, str]:
        """Name the inference of the coefficients, or event times, that have another."""
        return {}

    def facts(self) -> dict[str, str]:
        """Return the summary's lines on the inference."""
        return {}

    def notes(self) -> list[Note]:
        """Return the notes on the inference."""
        return []

    @abstractmethod
    def overall(self) -> pd.DataFrame:
        """Return the overall effect, followed by any other coefficients."""

    @abstractmethod
    def intervals(self, alpha: float) -> Floats:
        """Return the intervals of `overall` at any level."""

    @abstractmethod
    def event_study(self) -> Answer:
        """Return the effects by event time."""

    @abstractmethod
    def cohorts(self) -> Answer:
        """Return the effects by cohort."""

    @abstractmethod
    def cumulative(self) -> Answer:
        """Return the running sums of the event study."""

    @abstractmethod
    def observed(self, by_event_time: bool) -> pd.Series | str:
        """Return the treated's mean outcome behind the overall effect, or each event time."""

    @abstractmethod
    def weights(self) -> Answer:
        """Return the donors' weights."""

    @abstractmethod
    def counterfactual(self) -> Answer:
        """Return the treated's outcome and its counterfactual."""

    def cohort_paths(self) -> Answer:
        """Return those paths by cohort, which `counterfactual` does unless it pools the cohorts."""
        return self.counterfactual()

    def bands(self) -> pd.DataFrame | None:
        """Return the event study with simultaneous bands, if there are any."""
        return None

    def rebased(self) -> pd.DataFrame | None:
        """Return the event study from the last quiet period, if that is not its base."""
        return None

    def covariance(self) -> pd.DataFrame | None:
        """Return the event study's covariance, if it has one."""
        return None

    def baseline(self) -> Baseline | str:
        """Return the event study that a sensitivity analysis needs, or why there is none."""
        return NO_BASELINE

    def contrast(self, other: "Tables", difference: Floats, times: pd.Index | None) -> Tests | None:
        """Test this subgroup less another, overall or at some event times, if their errors pair."""
        return None

    def event_interval(self, time: int) -> Callable[[float], Floats]:
        """Return the interval of a tested event time, as a function of alpha."""
        raise NotImplementedError

    def pre_periods(self) -> tuple[int, int] | str:
        """Count those that the fit has and those that it must keep, or say why it has no refits."""
        return NO_DONOR_WEIGHTS.format("placebo_in_time()")

    def placebo_effect(self, lead: int) -> Placebo:
        """Return the mean effect in the last `lead` pre-periods, if they count as treated."""
        raise NotImplementedError

    def placebo_path(self, lead: int) -> Answer:
        """Return that fit's `counterfactual` up to the real onset."""
        raise NotImplementedError

    def leave_one_out(self) -> Answer:
        """Return the overall effect without each donor."""
        return NO_DONOR_WEIGHTS.format("leave_one_out()")


@dataclass(frozen=True, eq=False, kw_only=True)
class Effects(Tables):
    """Effects by cohort and period, with the procedure that tests their averages.

    Attributes
    ----------
    values, outcomes : (cohorts, periods)
        The effects, NaN where there is none, and the cohorts' mean outcomes.
    outcomes_used : (cohorts, periods), optional
        The mean outcomes of the units behind each effect, if those are not all.
    own_base
        Whether the effects are measured from something else than the last period without a
        response, so that they must be rebased to stand beside those that are.
    varying_base
        Whether each lead is measured from the period before it.
    ends : (cohorts,), optional
        The period before which each cohort's counterfactual stops.
    """

    grid: Grid
    values: Floats
    outcomes: Floats
    inference: Inference
    alpha: float
    donor_weights: Answer
    outcomes_used: Floats | None = None
    own_base: bool = False
    varying_base: bool = False
    ends: Ints | None = None

    @property
    def inference_name(self) -> str:
        """The procedure's name."""
        return self.inference.name

    def row_inference(self, by_event_time: bool) -> dict[object, str]:
        """Name the test of the event times, if it is another."""
        if not by_event_time or self.inference.event_name == self.inference.name:
            return {}
        return dict.fromkeys(self.grid.by_event_time.index, self.inference.event_name)

    def facts(self) -> dict[str, str]:
        """Describe the procedure."""
        facts = {"Inference": self.inference.describe()}
        if self.inference.null:
            facts["Null tested"] = self.inference.null
        return facts

    def notes(self) -> list[Note]:
        """Return the procedure's notes."""
        return self.inference.notes()

    def test(self, estimands: Estimands) -> Tests:
        """Estimate and test some estimands."""
        return self.inference.test(estimands, estimands.average(self.values))

    def table(self, estimands: Estimands) -> pd.DataFrame:
        """Tabulate some estimands."""
        return tested_frame(self.test(estimands), estimands.index, self.alpha)

    def band(self, estimands: Estimands) -> pd.DataFrame | None:
        """Tabulate some estimands with intervals that cover them all together."""
        tests = self.inference.band(estimands, estimands.average(self.values))
        return None if tests is None else tested_frame(tests, estimands.index, self.alpha)

    @cached_property
    def overall_test(self) -> Tests:
        """The test of the overall effect."""
        return self.test(self.grid.overall)

    @cached_property
    def _event_study(self) -> pd.DataFrame:
        return self.table(self.grid.by_event_time)

    def overall(self) -> pd.DataFrame:
        """Average all treated cells."""
        return tested_frame(self.overall_test, self.grid.overall.index, self.alpha)

    def intervals(self, alpha: float) -> Floats:
        """Return the overall interval."""
        return self.overall_test.intervals(alpha)

    def event_study(self) -> pd.DataFrame:
        """Average by event time."""
        return self._event_study

    def cohorts(self) -> pd.DataFrame:
        """Average by cohort."""
        return self.table(self.grid.by_cohort)

    def cumulative(self) -> pd.DataFrame:
        """Add up the event times."""
        return self.table(self.grid.cumulative)

    def observed(self, by_event_time: bool) -> pd.Series:
        """Average the outcomes as the effects are averaged."""
        outcomes = self.outcomes if self.outcomes_used is None else self.outcomes_used
        return mean_outcomes(self.grid, outcomes, by_event_time)

    def weights(self) -> Answer:
        """Return the estimator's table."""
        return self.donor_weights

    def counterfactual(self) -> pd.DataFrame:
        """Take the effects from the outcomes."""
        return self.grid.stack(self.paths())

    def paths(self) -> list[pd.DataFrame]:
        """Return each cohort's outcome and counterfactual."""
        paths = []
        for observed, effect in zip(self.outcomes, self.values, strict=True):
            paths.append(counterfactual_frame(self.grid.periods, observed, observed - effect))
        if self.ends is None:
            return paths
        return [path.iloc[:end] for path, end in zip(paths, self.ends, strict=True)]

    def bands(self) -> pd.DataFrame | None:
        """Widen the event study."""
        return self.band(self.grid.by_event_time)

    def rebased(self) -> pd.DataFrame | None:
        """Measure each cohort's effects from its last period without a response."""
        if not self.own_base or not self.inference.can_rebase:
            return None
        table = self.table(replace(self.grid.by_event_time, rebased=True))
        table.loc[table.index == self.grid.base, table.columns[1:]] = np.nan
        return table

    def covariance(self) -> pd.DataFrame | None:
        """Return the covariance by event time."""
        events = self.grid.by_event_time
        covariance = self.inference.covariance(events)
        return None if covariance is None else pd.DataFrame(covariance, events.index, events.index)

    def baseline(self) -> Baseline | str:
        """Measure from the last period without a response, if that is not the base already."""
        if self.varying_base:
            return VARYING_BASE
        events = replace(self.grid.by_event_time, rebased=self.own_base)
        covariance = self.inference.covariance(events)
        if covariance is None or (self.own_base and not self.inference.can_rebase):
            return NO_BASELINE
        # What the procedure cannot test after the onset, it cannot give a covariance either.
        effects = events.average(self.values)
        untested = ~np.isfinite(self.test(events).se)
        if untested[events.is_lead].all():  # these leads are fitted, but placebos show their noise
            untested &= ~events.is_lead
        covariance = np.where(untested | untested[:, None], np.nan, covariance)
        return Baseline.of(self.grid, events.index, effects, covariance)

    def contrast(self, other: Tables, difference: Floats, times: pd.Index | None) -> Tests | None:
        """Have the procedure pair the two subgroups' errors."""
        if not isinstance(other, Effects):
            return None
        ours, theirs = (
            grid.overall if times is None else grid.at_event_times(times)
            for grid in (self.grid, other.grid)
        )
        return self.inference.contrast(other.inference, ours, theirs, difference)

    def event_interval(self, time: int) -> Callable[[float], Floats]:
        """Test one event time, and keep the test."""
        test = self.test(self.grid.at_event_times(pd.Index([time])))
        return lambda alpha: test.intervals(alpha)[0]


def event_study(tables: Tables, method: str, simultaneous: bool) -> pd.DataFrame:
    """Return a fit's event study as users get it, with pointwise intervals or with bands."""
    table = available(tables.event_study())
    if simultaneous:
        bands = tables.bands()
        if bands is None:
            raise no_bands(method, tables.inference_name)
        table = bands
    return table.rename_axis("event_time")


def mean_outcomes(grid: Grid, outcomes: Floats, by_event_time: bool) -> pd.Series:
    """Average the cohorts' outcomes over the cells of the overall effect, or of each event time."""
    estimands = grid.by_event_time if by_event_time else grid.overall
    return pd.Series(estimands.average(outcomes), estimands.index)
