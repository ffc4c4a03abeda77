"""Placebos in space for any `DonorModel`: donors take the places of the treated groups.

One treated group is ranked among its placebos. The placebos of several overlap, so that their ranks
would reject too often; they give a standard error instead.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands
from synthdid_py.core.model import PlaceboUnits
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.assignments import assignments, count_assignments
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.refits import Refits
from synthdid_py.inference.tests import (
    AVERAGE_IS_ZERO,
    Inference,
    Ranks,
    Student,
    Tests,
    covariance_of,
)
from synthdid_py.notes import Note, doubt, info

REPS = 500


class Deal(NamedTuple):
    """The donors that stand in for the treated, cohort by cohort: (placebos, treated).

    `possible` counts the distinct placebos, of which these are all if they are `complete`.
    """

    stand_ins: Ints
    n_donors: int
    possible: int
    complete: bool

    @property
    def single(self) -> bool:
        """Whether one group is treated."""
        return self.stand_ins.shape[1] == 1


def deal(donors: Ints, cohort_sizes: list[int], reps: int, seed: int) -> Deal:
    """Choose the stand-ins. There must be more donors than places."""
    roles = [*cohort_sizes, len(donors) - sum(cohort_sizes)]
    orders, complete = assignments(roles, reps, seed)
    if not complete:  # the first order is no random draw
        orders = orders[1:]
    stand_ins = donors[orders[:, : sum(cohort_sizes)]]
    return Deal(stand_ins, len(donors), count_assignments(roles), complete)


def count_placebos(units: PlaceboUnits, n_periods: int) -> int:
    """Count the ways in which donors can stand in for the treated, with some to spare."""
    sizes = _cohort_sizes(units, n_periods)
    spare = int((units.start == n_periods).sum()) - sum(sizes)
    return count_assignments([*sizes, spare]) if spare > 0 else 0


def _cohort_sizes(units: PlaceboUnits, n_periods: int) -> list[int]:
    return np.unique(units.start[units.start < n_periods], return_counts=True)[1].tolist()


@dataclass(frozen=True, eq=False, kw_only=True)
class Placebos(Refits):
    """The placebo test. Its attributes are the differences between the methods' own papers.

    Attributes
    ----------
    single
        What is done for one treated group: rank its effect over its pre-period RMSPE ("ratio"),
        rank the "effect" itself, or take the placebos' "spread" as for several.
    tests_leads
        Whether the gaps before the onset are tested too, although they are fitted.
    way_out
        The end of the error for too few donors.
    """

    single: Literal["ratio", "effect", "spread"] = "ratio"
    tests_leads: bool = False
    default_reps: int = REPS
    way_out: str = "Use inference='ttest' or 'end_of_sample'."

    name = "placebo"
    null = f"{AVERAGE_IS_ZERO}, and the treated are like the donors"

    @cached_property
    def units(self) -> PlaceboUnits:
        """What is moved about."""
        return self.model.placebo_units()

    @cached_property
    def donors(self) -> Ints:
        """The units that may stand in."""
        return np.flatnonzero(self.units.start == self.model.study.n_periods)

    @cached_property
    def treated(self) -> Ints:
        """The treated units, cohort by cohort."""
        start = self.units.start
        return np.concatenate([np.flatnonzero(start == g) for g in self.model.study.cohorts])

    @cached_property
    def deal(self) -> Deal:
        """The stand-ins."""
        if len(self.donors) <= len(self.treated):
            raise SynthdidError(
                "Placebo inference needs more donors than treated clusters, but the data have "
                f"{count(len(self.donors), 'donor')} and {len(self.treated):,} treated. "
                f"{self.way_out}"
            )
        return self._deal(self.donors, _cohort_sizes(self.units, self.model.study.n_periods))

    @cached_property
    def placebo_gaps(self) -> Floats:
        """The placebos' gaps: (placebos, cohorts, periods)."""
        return self._refit(self.deal.stand_ins, self.deal.stand_ins)

    def describe(self) -> str:
        """Say what is compared, and which placebos were fitted."""
        n_placebos, n_donors = len(self.deal.stand_ins), self.deal.n_donors
        if self.deal.single:
            which = f"each of {n_donors:,} donors in turn"
        elif self.deal.complete:
            which = f"all {n_placebos:,} assignments among {n_donors:,} donors"
        else:
            which = f"{n_placebos:,} random assignments among {n_donors:,} donors"
        if not self._ranks(self.deal):
            return f"placebo standard errors, {which}; t({_df(self.deal):,.0f})"
        statistic = "effect" if self._scales is None else "effect over pre-period RMSPE"
        return f"placebo ranks of the {statistic}, {which}"

    def notes(self) -> list[Note]:
        """Say if the placebos are too few for the level, or unlike the treated."""
        alpha, possible, notes = self.model.study.alpha, self.deal.possible, []
        if possible < reps_needed(alpha):
            finding = (
                f"The intervals are unbounded: a {100 * (1 - alpha):g}% interval needs "
                f"{reps_needed(alpha):,} placebos, and the donors allow {possible:,}. No "
                f"p-value can be below 1/{possible + 1}."
            )
            notes.append(info("unbounded", finding, "Use more donors or a larger alpha."))
        if self.resampling.reps is not None and self.deal.complete:
            finding = "Every placebo is tried once, so reps and seed have no effect."
            notes.append(info("all_placebos", finding))
        if self._treated_are_small():
            note = doubt(
                "small_treated",
                "The treated clusters are less than half as large as a typical donor, and so may "
                "be noisier than the placebos. The intervals would then be too short.",
                sentence="the treated are smaller than the donors, so intervals may be too short.",
            )
            notes.append(note)
        if self.deal.single and self.single == "ratio" and self._scales is None:
            finding = (
                "The treated group or a placebo is fitted exactly before adoption, so the effects "
                "are ranked as they are, not divided by their pre-period RMSPE."
            )
            notes.append(info("exact_fit", finding))
        return notes

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Compare the estimates with the placebos'."""
        return self._compare(estimate, self._errors(estimands), self.deal)

    def covariance(self, estimands: Estimands) -> Floats | None:
        """Return the covariance of the placebos' estimates, if they give standard errors."""
        if self._ranks(self.deal):
            return None
        errors = self._errors(estimands)
        return covariance_of(errors, errors.std(axis=0))

    def contrast(self, other: Inference, difference: Floats) -> Tests | None:
        """Give both subgroups the same stand-ins, so that what a cluster's rows share cancels."""
        if not isinstance(other, Placebos):
            return None
        if not self.units.labels.isin(other.units.labels).any():
            # Subgroups of different clusters are independent, and their variances add up.
            variance = sum((each._errors(each.grid.overall) ** 2).mean(0) for each in (self, other))
            floor = 1 / (self.deal.possible * other.deal.possible + 1)
            df = min(_df(self.deal), _df(other.deal))
            return Student(difference, np.sqrt(variance), df, floor) if df else None

        # The stand-ins come from the donors of both. A *place* is a treated cluster of either.
        labels = self.units.labels[self.donors]
        common = labels[labels.isin(other.units.labels[other.donors])]
        ours, theirs = self._places(), other._places()
        cohorts = {place: (ours.get(place, -1), theirs.get(place, -1)) for place in ours | theirs}
        places = sorted(cohorts, key=cohorts.__getitem__)
        if len(common) <= len(places):
            return None
        dealt = self._deal(np.arange(len(common)), [*Counter(map(cohorts.get, places)).values()])
        gaps = []
        for each, own_places in ((self, ours), (other, theirs)):
            donors = each.donors[each.units.labels[each.donors].get_indexer(common)]
            taken = donors[dealt.stand_ins]
            gaps.append(each._refit(taken[:, [places.index(p) for p in own_places]], taken))
        errors = self.grid.overall.average(gaps[0]) - other.grid.overall.average(gaps[1])
        if dealt.single and self.single == "ratio" and self.has_same_dates(other):
            scales = self._misfit_ratios(self.gaps - other.gaps, gaps[0] - gaps[1])
            errors = errors if scales is None else errors * scales
        return self._compare(difference, errors, dealt)

    def _places(self) -> dict[tuple[object, int], int]:
        """Give each treated unit's cohort, under its label and its turn among those so labelled."""
        seen: Counter = Counter()
        places = {}
        for unit in self.treated:
            label = self.units.labels[unit]
            places[label, seen[label]] = int(self.units.start[unit])
            seen[label] += 1
        return places

    def _deal(self, donors: Ints, cohort_sizes: list[int]) -> Deal:
        settings = self.resampling
        return deal(donors, cohort_sizes, settings.reps or self.default_reps, settings.seed)

    def _refit(self, stand_ins: Ints, taken: Ints) -> Floats:
        """Fit each row of stand-ins with the donors that are not `taken`, and no treated unit.

        A stand-in takes the size of the unit that it replaces, because unequal shares make an
        average noisier.
        """
        cohort, sizes = self.units.start[self.treated], self.units.sizes[self.treated]

        def fit(rows: Ints) -> Floats:
            is_donor = np.zeros((len(rows), len(self.units.start)), bool)
            is_donor[:, self.donors] = True
            np.put_along_axis(is_donor, taken[rows], False, axis=1)
            pool = np.nonzero(is_donor)[1].reshape(len(rows), -1)
            gaps = [
                self.model.placebo_gaps(
                    g, stand_ins[rows][:, cohort == g], pool, sizes[cohort == g]
                )
                for g in self.model.study.cohorts
            ]
            return np.stack(gaps, axis=1)

        return self.in_batches(fit, np.arange(len(stand_ins)), "Placebos")

    def _ranks(self, dealt: Deal) -> bool:
        return dealt.single and self.single != "spread"

    def _compare(self, estimate: Floats, errors: Floats, dealt: Deal) -> Tests:
        if self._ranks(dealt):
            return Ranks(estimate, errors)
        # Whether errors are normal beyond the most extreme placebo cannot be seen in the data, so
        # no p-value is smaller than a rank among all possible placebos could be.
        return Student(estimate, errors.std(axis=0), _df(dealt), 1 / (dealt.possible + 1))

    def _errors(self, estimands: Estimands) -> Floats:
        """Return the placebos' estimates, on the scale of the treated: (placebos, estimands)."""
        errors = estimands.average(self.placebo_gaps)
        if not self.tests_leads:
            errors[:, estimands.is_lead] = np.nan
        return errors if self._scales is None else errors * self._scales

    @cached_property
    def _scales(self) -> Floats | None:
        if not self.deal.single or self.single != "ratio":
            return None
        return self._misfit_ratios(self.gaps, self.placebo_gaps)

    def _misfit_ratios(self, gaps: Floats, placebo_gaps: Floats) -> Floats | None:
        """Return the treated group's pre-period RMSPE over each placebo's, unless a fit is exact.

        |effect| / RMSPE <= |placebo| / RMSPE(placebo) if |effect| <= |placebo| * that ratio.
        """
        everyone = np.concatenate([gaps[None], placebo_gaps])
        misfit = self.grid.pre_rmspe(everyone, self.model.fitted)
        if misfit.min() <= self.model.exact_misfit(placebo_gaps):
            return None
        return misfit[0] / misfit[1:, None]

    def _treated_are_small(self) -> bool:
        """Say whether the donors understate the noise of the treated, which falls with size."""
        study = self.model.study
        is_donor = study.cells.start == study.n_periods
        treated = np.bincount(study.cluster, study.cells.sizes * ~is_donor)
        donors = np.bincount(study.cluster, study.cells.sizes * is_donor)
        return bool(treated[treated > 0].mean() * (1 / donors[donors > 0]).mean() <= 0.5)


def _df(dealt: Deal) -> float:
    return min(dealt.n_donors, len(dealt.stand_ins)) - 1.0
