"""Synthetic control on cell means, for real cohorts and for placebos."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.model import DonorModel, Solution
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.estimators.predictors import Predictors, balance_table, span_of
from synthdid_py.estimators.sc.weights import (
    Match,
    distances,
    outcome_weights,
    penalized,
    predictor_weights,
)
from synthdid_py.estimators.sdid.weights import noise_level
from synthdid_py.notes import Note, checks, doubt, info
from synthdid_py.solvers.ridge import is_unique

EXACT = 1e-6  # a misfit below this share of the donors' distance is an exact fit
COLLAPSED = 0.01  # a predictor with less importance than this is hardly matched at all
BADLY_MATCHED = 0.5  # standard deviations
NOT_UNIQUE = "other weights fit as well, and may give another estimate."
LEVEL_GAP = "the treated lie beyond all donors, so the estimate includes a level gap."


@dataclass(frozen=True, eq=False)
class Matched(Solution):
    """A batch of fits and, with predictors, how each was matched."""

    matches: list[Match]


@dataclass(frozen=True, eq=False)
class SyntheticControl(DonorModel[Matched]):
    """The cell means, and the options that define the estimator.

    `periods` are those in which the outcome is matched, and `importance` is V, if
    the user has chosen them.
    """

    predictors: Predictors | None
    intercept: bool
    penalty: float
    solver: str
    periods: Ints | None = None
    importance: Floats | None = None

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return 2 if self.intercept else 1

    @property
    def searches(self) -> bool:
        """Whether each fit searches for the predictors' importance."""
        return self.predictors is not None and self.importance is None

    @property
    def batch(self) -> int:
        """A search is a batch of its own."""
        return 1 if self.searches else super().batch

    @property
    def can_refit_periods(self) -> bool:
        """Whether the weights come from the outcome alone, exactly, as conformal tests need."""
        return self.predictors is None and self.periods is None and self.solver == "exact"

    def pre_periods(self, cohort: int) -> Ints:
        """Return the periods in which a cohort's outcome is matched."""
        return np.arange(cohort) if self.periods is None else self.periods[self.periods < cohort]

    def apart(self, cohort: int, treated: Floats, donors: Floats) -> tuple[Floats, Floats]:
        """Return the donors' `distances` in all periods, and in those that are matched."""
        periods = slice(cohort) if self.periods is None else self.pre_periods(cohort)
        apart = distances(treated, donors, periods, self.intercept)
        return apart, apart[..., periods]

    @cached_property
    def series(self) -> dict[int, tuple[Floats, Floats]]:
        """Each cohort's own series and its donors'."""
        batches = {g: self.study.series(*self.study.roles(g)) for g in self.study.cohorts}
        return {g: (treated[0], donors[0]) for g, (treated, donors) in batches.items()}

    @cached_property
    def spread(self) -> float:
        """How far the donors typically lie from the treated series before adoption."""
        apart = [self.apart(g, *pair)[1] for g, pair in self.series.items()]
        return float(np.median(np.sqrt([(a**2).mean(axis=1) for a in apart]))) or 1.0

    def fit_groups(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None) -> Matched:
        """Match the predictors if there are any, and otherwise the outcome."""
        y_treated, y_donors = self.study.series(treated, donors, sizes)
        (apart, points), matches = self.apart(cohort, y_treated, y_donors), []
        if self.predictors is not None:
            x = self.predictors.before(cohort)
            x_apart = _standardized(x, self.study.pooled(x, treated, sizes), donors)
            v = None if self.importance is None else self.importance[self.predictors.places]
            pairs = zip(x_apart, points, strict=True)
            matches = [predictor_weights(x, y, self.penalty, v) for x, y in pairs]
            weights = np.array([match.weights for match in matches])
        elif self.solver == "synthdid":
            from synthdid_py.solvers.frank_wolfe import frank_wolfe

            # The stopping rule is that of all real donors, in placebos and without one of them.
            every_donor = self.study.cells.never_treated[None]
            noise = noise_level(self.study.series(treated[:1], every_donor, sizes)[1], cohort)
            weights = np.array([frank_wolfe(own, 1e-6 * noise, noise) for own in points])
        else:
            weights = outcome_weights(points, self.penalty)
        # The weights sum to one, so treated - weights @ donors = -weights @ (donors - treated).
        return Matched(-np.einsum("bk,bkt->bt", weights, apart), weights, matches)

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out of a cohort's series, and fit on all of `periods`."""
        y_treated, y_donors = self.series[cohort]
        apart = y_donors[:, periods] - y_treated[periods]
        apart = distances(-effect, apart, slice(None), self.intercept)
        return -penalized(apart, self.penalty) @ apart

    def exact_misfit(self, placebo_gaps: Floats) -> float:
        """Judge a misfit by the donors' distance, since most placebos may be fitted exactly."""
        return EXACT * self.spread

    def residual_scale(self) -> float:
        """Return the pre-period RMSPE, or after an exact fit a share of the donors' distance."""
        return max(float(self.study.grid.pre_rmspe(self.gaps, self.fitted)), self.spread / 100)

    def backdated(self, lead: int) -> Self:
        """Keep the predictors that are known by the earlier date."""
        model = super().backdated(lead)
        if self.predictors is None:
            return model
        known = self.predictors.known_before(model.study.cohorts[0])
        if self.importance is not None and not self.importance[known.places].any():
            raise SynthdidError("No predictor with weight in v= is known by the earlier date.")
        return replace(model, predictors=known)

    def facts(self) -> dict[str, str]:
        """Return the summary's lines on what is matched, and how well."""
        matched = "the outcome in every pre-period"
        if self.predictors is not None:
            matched = listing(self.predictors.names, 20)
            matched += "" if self.importance is None else "; with the given importance"
        if self.periods is not None:
            fitted = span_of(self.study.cells.periods, self.pre_periods(self.study.cohorts[-1]))
            if self.predictors is None:
                matched = f"the outcome in {fitted}"
            else:
                matched += f"; fitted on {fitted}"
        if self.intercept:
            matched += "; with an intercept"
        if self.penalty:
            matched += f"; penalty {self.penalty:g}"
        if self.solver == "synthdid":
            matched += "; solved as in R"
        misfit = float(self.study.grid.pre_rmspe(self.gaps, self.fitted))
        if misfit <= EXACT * self.spread:
            misfit = 0.0
        n_used, n_donors = (self.weights.max(axis=0) > 1e-6).sum(), len(self.study.donors)
        fit = f"pre-period RMSPE {misfit:.4g}, with weight on {n_used:,} of {n_donors:,} donors"
        return {"Matched on": matched, **self.study.facts(), "Fit": fit}

    def notes(self) -> list[Note]:
        """Name the cohorts whose weights are not unique, or that no convex weights can reach."""
        outside, dates = [], self.study.cells.dates
        for cohort, pair in self.series.items():
            levels = self.apart(cohort, *pair)[1].mean(axis=1)
            if not self.intercept and ((levels > 0).all() or (levels < 0).all()):
                outside.append(cohort)
        used = "the most even"
        if self.penalty or self.solver == "synthdid":
            used = "those at which the solver stopped"
        elif self.predictors is not None:
            used = "those that track the outcome best"
        notes = uniqueness_notes(self.study, self._is_unique, used)
        if outside:
            note = doubt(
                "level_gap",
                f"The cohort of {listing(dates[outside])} lies above or below all donors before "
                "adoption, so the estimate includes a gap in levels.",
                "Use intercept=True, or sdid.",
                sentence=LEVEL_GAP,
            )
            notes.append(note)
        return notes + self._collapse_notes()

    def balance(self) -> pd.DataFrame:
        """Return the table of `ScResult.balance`."""
        table = balance_table(self, self.predictors)
        if self.predictors is not None:
            v = np.concatenate([solution.matches[0].importance for solution in self.solutions])
            table.insert(3, "importance", v)
        return table

    def _collapse_notes(self) -> list[Note]:
        """Name the predictors that the search has given up, and that are badly matched."""
        if not self.searches:
            return []
        table = self.balance()
        ignored = table[
            (table["importance"] < COLLAPSED) & (table["std_gap"].abs() > BADLY_MATCHED)
        ]
        if ignored.empty:
            return []
        worst = ignored["std_gap"].abs().groupby("predictor", sort=False).max()
        finding = (
            "The predictors' importance has collapsed on a few of them. These have next to none, "
            "and are missed by so many standard deviations of the donors: "
            f"{listing((f'{name} by {gap:.1f}' for name, gap in worst.items()), 20)}."
        )
        advice = "Do not describe them as matched. See balance(), and set their importance with v=."
        sentence = f"the weights do not match {listing(worst.index)}."
        return [info("collapsed_importance", finding, advice, sentence=sentence)]

    def _is_unique(self, cohort: int) -> bool:
        points = self.apart(cohort, *self.series[cohort])[1]
        solution = self.solutions[self.study.cohorts.index(cohort)]
        if self.predictors is not None:
            if solution.matches[0].exact:
                return False
            points = self.predictors.before(cohort)[self.study.donors]
            points = points[:, solution.matches[0].importance > 0]
        elif not self.penalty:
            return is_unique(points)
        # In these two cases, only donors that are each other's copies tie.
        used = points[solution.weights[0] > 1e-6]
        return bool(np.isclose(points[:, None], used, 1e-12, 0).all(axis=2).sum() == len(used))


@checks("whether the weights are unique")
def uniqueness_notes(study: CellStudy, unique: Callable[[int], bool], used: str) -> list[Note]:
    """Name the cohorts that have several best weights, and say which are `used`."""
    cohorts = study.cells.dates[[cohort for cohort in study.cohorts if not unique(cohort)]]
    if cohorts.empty:
        return []
    note = doubt(
        "weights_not_unique",
        f"The weights are not unique for the cohort of {listing(cohorts)}: several match equally "
        f"well, and {used} are used. Others may give another estimate.",
        "spt bounds the effect over all weights that fit the trends.",
        sentence=NOT_UNIQUE,
    )
    return [note]


def _standardized(x: Floats, x_treated: Floats, donors: Ints) -> Floats:
    """Return the donors' predictors less the treated's, in standard deviations of them all."""
    apart = x[donors] - x_treated[:, None]
    scale = np.pad(apart, ((0, 0), (0, 1), (0, 0))).std(axis=1, ddof=1, keepdims=True)
    return apart / np.where(scale > 1e-12 * np.abs(x).max(axis=0), scale, np.inf)
