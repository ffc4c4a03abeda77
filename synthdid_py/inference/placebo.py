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
from synthdid_py.inference.misfit import misfit_notes
from synthdid_py.inference.refits import InSpace
from synthdid_py.inference.sizes import error_scales, pooled_size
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
CORRECTED = "corrected for cluster sizes"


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

    @property
    def df(self) -> float:
        """The degrees of freedom of the placebos' standard errors."""
        return min(self.n_donors, len(self.stand_ins)) - 1.0

    def describe(self, statistic: str | None) -> str:
        """Say which placebos were fitted, and the `statistic` that is ranked, if one is."""
        n_placebos = len(self.stand_ins)
        if self.single:
            which = f"each of {self.n_donors:,} donors in turn"
        elif self.complete:
            which = f"all {n_placebos:,} assignments among {self.n_donors:,} donors"
        else:
            which = f"{n_placebos:,} random assignments among {self.n_donors:,} donors"
        if statistic is None:
            return f"placebo standard errors, {which}; t({self.df:,.0f})"
        return f"placebo ranks of the {statistic}, {which}"

    def notes(self, alpha: float, reps: int | None) -> list[Note]:
        """Say if the placebos are too few for the level, or for the user's `reps` to matter."""
        notes = []
        if self.possible < reps_needed(alpha):
            finding = (
                f"The intervals are unbounded: a {100 * (1 - alpha):g}% interval needs "
                f"{reps_needed(alpha):,} placebos, and the donors allow {self.possible:,}. No "
                f"p-value can be below 1/{self.possible + 1}."
            )
            sentence = (
                f"with {count(self.possible, 'placebo')}, the intervals are unbounded and no "
                f"p-value can be below 1/{self.possible + 1}."
            )
            notes.append(
                info("unbounded", finding, "Use more donors or a larger alpha.", sentence=sentence)
            )
        if reps is not None and self.complete:
            finding = "Every placebo is tried once, so reps and seed have no effect."
            notes.append(info("all_placebos", finding))
        return notes

    def student(self, estimate: Floats, se: Floats) -> Student:
        """Return t tests with the placebos' standard errors."""
        # Whether errors are normal beyond the most extreme placebo cannot be seen in the data, so
        # no p-value is smaller than a rank among all possible placebos could be.
        return Student(estimate, se, self.df, 1 / (self.possible + 1))


def require_donors(n_donors: int, n_treated: int, way_out: str) -> None:
    """Refuse data in which the stand-ins would leave no donor to compare them with."""
    if n_donors <= n_treated:
        raise SynthdidError(
            "Placebo inference needs more donors than treated clusters, but the data have "
            f"{count(n_donors, 'donor')} and {n_treated:,} treated. {way_out}"
        )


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
class Placebos(InSpace):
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
    sizes : (placebo units,), optional
        The units' effective sizes, by which `inference.sizes` then corrects the placebos. The
        "ratio" of one treated group needs no correction, and gets none.
    """

    single: Literal["ratio", "effect", "spread"] = "ratio"
    tests_leads: bool = False
    default_reps: int = REPS
    way_out: str = "Use inference='ttest' or 'end_of_sample'."
    sizes: Floats | None = None

    name = "placebo"
    null = f"{AVERAGE_IS_ZERO}, and the treated are like the donors"

    @cached_property
    def deal(self) -> Deal:
        """The stand-ins."""
        require_donors(len(self.donors), len(self.treated), self.way_out)
        return self._deal(self.donors, _cohort_sizes(self.units, self.model.study.n_periods))

    @cached_property
    def placebo_gaps(self) -> Floats:
        """The placebos' gaps: (placebos, cohorts, periods)."""
        return self._refit(self.deal.stand_ins, self.deal.stand_ins)

    @cached_property
    def lone_gaps(self) -> Floats:
        """The gaps when each donor stands in for all the treated: (donors, cohorts, periods)."""
        return self.placebo_gaps if self.deal.single else super().lone_gaps

    def describe(self) -> str:
        """Say what is compared, and which placebos were fitted."""
        statistic = "effect" if self._ranks(self.deal) else None
        if self._scales is not None:
            misfit = "pre-period" if self.model.held_out_misfits() is None else "held-out"
            statistic = f"effect over {misfit} RMSPE"
        return self.deal.describe(statistic) + ("" if self.sizes is None else f"; {CORRECTED}")

    def notes(self) -> list[Note]:
        """Say if the placebos are too few for the level, or unlike the treated."""
        notes = self.deal.notes(self.model.study.alpha, self.resampling.reps)
        if self.sizes is None and self._treated_are_small():
            note = doubt(
                "small_treated",
                "The treated clusters are less than half as large as a typical donor, and so may "
                "be noisier than the placebos. The intervals would then be too short.",
                sentence="the treated are smaller than the donors, so intervals may be too short.",
            )
            notes.append(note)
        if self.sizes is None and self._scales is None:
            notes += misfit_notes(self.model, self.placebo_gaps)
        if self.deal.single and self.single == "ratio" and self._scales is None:
            finding = (
                "The treated group or a placebo is fitted exactly before adoption, so the effects "
                "are ranked as they are, not divided by their pre-period RMSPE."
            )
            notes.append(info("exact_fit", finding))
        return notes

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Compare the estimates with the placebos'."""
        errors = self._errors(estimands)
        if not self.tests_leads:
            errors[:, estimands.is_lead] = np.nan
        return self._compare(estimate, errors, self.deal)

    def covariance(self, estimands: Estimands) -> Floats | None:
        """Return the covariance of the placebos' estimates, if they give standard errors."""
        if self._ranks(self.deal):
            return None
        errors = self._errors(estimands)
        return covariance_of(errors, errors.std(axis=0))

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Give both subgroups the same stand-ins, so that what a cluster's rows share cancels."""
        if not isinstance(other, Placebos):
            return None
        if not self.units.labels.isin(other.units.labels).any():
            # Subgroups of different clusters are independent, and their variances add up.
            variance = (self._errors(ours) ** 2).mean(0) + (other._errors(theirs) ** 2).mean(0)
            floor = 1 / (self.deal.possible * other.deal.possible + 1)
            df = min(self.deal.df, other.deal.df)
            return Student(difference, np.sqrt(variance), df, floor) if df else None

        # The stand-ins come from the donors of both. A *place* is a treated cluster of either.
        labels = self.units.labels[self.donors]
        common = labels[labels.isin(other.units.labels[other.donors])]
        here, there = self._places(), other._places()
        cohorts = {place: (here.get(place, -1), there.get(place, -1)) for place in here | there}
        places = sorted(cohorts, key=cohorts.__getitem__)
        if len(common) <= len(places):
            return None
        dealt = self._deal(np.arange(len(common)), [*Counter(map(cohorts.get, places)).values()])
        gaps, stand_ins, shared = [], [], []
        for each, own_places in ((self, here), (other, there)):
            shared.append(each.units.labels[each.donors].get_indexer(common))
            donors = each.donors[shared[-1]]
            taken = donors[dealt.stand_ins]
            stand_ins.append(taken[:, [places.index(p) for p in own_places]])
            gaps.append(each._refit(stand_ins[-1], taken))
        errors = ours.average(gaps[0]) - theirs.average(gaps[1])
        if dealt.single and self.single == "ratio" and self.has_same_dates(other):
            scales = self._misfit_ratios(self.gaps - other.gaps, gaps[0] - gaps[1])
            errors = errors if scales is None else errors * scales
        elif self.sizes is not None and other.sizes is not None:
            first = self._sized(ours, stand_ins[0], shared[0])
            second = other._sized(theirs, stand_ins[1], shared[1])
            errors = errors * first.minus(second).scales(dealt.single)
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

    def _ranks(self, dealt: Deal) -> bool:
        return dealt.single and self.single != "spread"

    def _compare(self, estimate: Floats, errors: Floats, dealt: Deal) -> Tests:
        if self._ranks(dealt):
            return Ranks(estimate, errors)
        return dealt.student(estimate, errors.std(axis=0))

    def _errors(self, estimands: Estimands) -> Floats:
        """Return the placebos' estimates, on the scale of the treated: (placebos, estimands)."""
        errors = estimands.average(self.placebo_gaps)
        if self._scales is not None:
            return errors * self._scales
        if self.sizes is None:
            return errors
        return errors * self._sized(estimands, self.deal.stand_ins).scales(self.deal.single)

    def _sized(
        self, estimands: Estimands, stand_ins: Ints, among: Ints | slice = slice(None)
    ) -> "_Sized":
        """Gather what the correction for sizes needs, from the donors at the positions `among`."""
        sizes, weight = np.asarray(self.sizes, float), self.units.sizes[self.treated]
        cohort = np.searchsorted(self.model.study.cohorts, self.units.start[self.treated])
        within_cohort = weight / np.bincount(cohort, weight)[cohort]
        of_cohorts = np.array([estimands.weights(k).sum(axis=1) for k in range(len(estimands))])
        shares = within_cohort[:, None] * of_cohorts.T[cohort]
        return _Sized(
            errors=estimands.average(self.lone_gaps)[among],
            sizes=sizes[self.donors][among],
            target=pooled_size(sizes[self.treated], shares),
            pooled=pooled_size(sizes[stand_ins], shares),
        )

    @cached_property
    def _scales(self) -> Floats | None:
        if not self.deal.single or self.single != "ratio":
            return None
        placebo_gaps, misfits = self.placebo_gaps, self.model.held_out_misfits()
        if misfits is None:
            return self._misfit_ratios(self.gaps, placebo_gaps)
        rows = 1 + np.searchsorted(self.donors, self.deal.stand_ins[:, 0])
        return self._ratios(misfits[np.r_[0, rows], 0], placebo_gaps)

    def _misfit_ratios(self, gaps: Floats, placebo_gaps: Floats) -> Floats | None:
        """Return the treated group's pre-period RMSPE over each placebo's, unless a fit is exact.

        |effect| / RMSPE <= |placebo| / RMSPE(placebo) if |effect| <= |placebo| * that ratio.
        """
        everyone = np.concatenate([gaps[None], placebo_gaps])
        return self._ratios(self.grid.pre_rmspe(everyone, self.model.fitted), placebo_gaps)

    def _ratios(self, misfit: Floats, placebo_gaps: Floats) -> Floats | None:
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


class _Sized(NamedTuple):
    """The arguments of `error_scales`."""

    errors: Floats
    sizes: Floats
    target: Floats
    pooled: Floats

    def minus(self, other: "_Sized") -> "_Sized":
        """Subtract another subgroup. Their sampling errors are independent, and add up."""
        sizes = (1 / (1 / a + 1 / b) for a, b in zip(self[1:], other[1:], strict=True))
        return _Sized(self.errors - other.errors, *sizes)

    def scales(self, single: bool) -> Floats:
        """Return each placebo's factor. The placebos of a `single` group are the donors in turn."""
        return error_scales(self.errors, self.sizes, self.target, None if single else self.pooled)
