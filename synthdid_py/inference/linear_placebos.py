"""Placebos without refits, for estimates that are linear in the outcome (Conley and Taber, 2011).

The error of such an estimate is a sum over clusters c, of their errors e in some *columns* t, which
are periods or comparisons of two periods:

    error = sum over c and t of loading[c, t] * e[c, t].

The treated clusters are too few to show their own terms. So a donor j takes the place of a treated
cluster i, and gives the *term* sum over t of loading[i, t] * residual[j, t]. Its residuals come
from a fit to the other donors, so that for one treated cluster the term is the estimate of a refit
with j treated. Each term is rescaled to the size of cluster i; see `sizes`.

As in `placebo`, one treated cluster is ranked among its placebos, and several get a standard error.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.data.cells import signature
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.inference.misfit import noise_notes
from synthdid_py.inference.multipliers import NormalDraws
from synthdid_py.inference.placebo import (
    CORRECTED,
    REPS,
    Deal,
    deal,
    require_donors,
)
from synthdid_py.inference.residuals import cluster_series
from synthdid_py.inference.sizes import variance_ratios
from synthdid_py.inference.tests import (
    AVERAGE_IS_ZERO,
    Band,
    Inference,
    Ranks,
    Stacked,
    Student,
    Tests,
    covariance_of,
    untested,
)
from synthdid_py.notes import Note, info

NULL = f"{AVERAGE_IS_ZERO}, and the treated are like donors of their size"
BAND_REPS = 4_999
MOST_TERMS = 10_000_000  # treated clusters times donors
WAY_OUT = "Leave out inference= for clustered errors."


class Roles(NamedTuple):
    """The clusters with a treated row, and those without, which are the donors.

    Both are positions in `labels`, in an order that depends only on the data. `adoption` is each
    treated cluster's first treated period.
    """

    treated: Ints
    donors: Ints
    adoption: Ints
    labels: pd.Index

    @classmethod
    def of(cls, panel: Panel) -> "Roles":
        """Find the roles, and refuse too few donors or too many pairs."""
        cluster, on, n = panel.cluster[panel.unit], panel.treated == 1, panel.n_periods
        first = np.full(len(panel.clusters), n)
        np.minimum.at(first, cluster[on], panel.time[on])
        if not panel.irregular:  # the treated rows of a unit may all be missing
            np.minimum.at(first, panel.cluster, panel.start)
        changes = np.nan_to_num(np.diff(cluster_series(panel, panel.y)))
        order = np.lexsort((signature(changes), first))
        treated, donors = order[first[order] < n], order[first[order] == n]
        require_donors(len(donors), len(treated), WAY_OUT)
        if len(treated) * len(donors) > MOST_TERMS:
            raise SynthdidError(
                f"Placebo inference is for few treated clusters, and {len(treated):,} treated by "
                f"{len(donors):,} donors are too many to pair. {WAY_OUT}"
            )
        return cls(treated, donors, first[treated], panel.clusters)

    def deal(self, resampling: Resampling) -> Deal:
        """Choose the stand-ins, as positions among the donors."""
        return _deal(len(self.donors), self.adoption, resampling)


def _deal(n_donors: int, adoption: Ints, resampling: Resampling) -> Deal:
    cohort_sizes = np.unique(adoption, return_counts=True)[1].tolist()
    return deal(np.arange(n_donors), cohort_sizes, resampling.reps or REPS, resampling.seed)


class Error(NamedTuple):
    """One estimate's error in each placebo, its standard error, and the donors behind those."""

    draws: Floats
    se: float
    n_donors: int


@dataclass(frozen=True, eq=False)
class Terms:
    """What each donor would add to one estimate's error in each treated cluster's place.

    Attributes
    ----------
    table : (treated, donors)
        The terms, NaN where the donor lacks the columns.
    weight : (treated,)
        The sum of the squared loadings.
    noise, donor_noise : (measures, treated) and (measures, donors)
        The sums of the squared loadings over the sizes: of each treated cluster, and of each donor
        per unit of `weight`.
    controls, shares : (donors,)
        Each donor's own term in the real estimate, and its share of all donors' weight.
    """

    roles: Roles
    table: Floats
    weight: Floats
    noise: Floats
    donor_noise: Floats
    controls: Floats
    shares: Floats

    def error(self, dealt: Deal) -> Error:
        """Add up the stand-ins' terms."""
        places = np.flatnonzero(self.weight > 0)
        if not len(places):  # a base period
            return Error(np.zeros(len(dealt.stand_ins)), np.nan, dealt.n_donors)
        table, weight = self.table[places], self.weight[places]
        present = ~np.isnan(table)
        if not present.any(axis=1).all():
            return Error(np.zeros(len(dealt.stand_ins)), np.inf, 0)

        # Fit the variance A + B / size to each donor's mean squared term, and rescale the terms.
        useful = present.any(axis=0)
        squares = np.nansum(table**2, axis=0)[useful] / (weight @ present)[useful]
        sizes, targets = 1 / self.donor_noise[:, useful], weight / self.noise[:, places]
        scaled = table.copy()
        scaled[:, useful] *= np.sqrt(variance_ratios(squares, sizes, targets))

        # Clusters are independent, so the variances of the places add up. The controls add theirs,
        # as in clustered errors, less the part that is already in the terms: a residual holds the
        # error of the other donors' mean.
        of_treated = np.nanmean(scaled**2, axis=1).sum()
        counted = np.nansum((table * self.shares) ** 2)
        variance = of_treated + max(np.nansum(self.controls**2) - counted, 0.0)

        # Placebos share a finite pool and have no controls, so they are given that variance.
        dealt_terms = scaled[np.arange(len(places)), dealt.stand_ins[:, places]]
        draws = dealt_terms[:, 0] if dealt.single else np.nansum(dealt_terms, axis=1)
        draws = draws * np.sqrt(variance / (np.nanmean(draws**2) or 1.0))
        n_donors = round(weight @ present.sum(axis=1) / weight.sum())
        return Error(draws, float(np.sqrt(variance)), n_donors)

    def contrast(self, other: "Terms", difference: Floats, resampling: Resampling) -> Tests | None:
        """Give a cluster one stand-in for both subgroups, so that what its rows share cancels."""
        both = self, other
        treated = [each.roles.labels[each.roles.treated] for each in both]
        donors = [each.roles.labels[each.roles.donors] for each in both]
        all_treated, all_donors = (a.append(b).unique() for a, b in (treated, donors))
        if len(all_donors) <= len(all_treated) or all_treated.isin(all_donors).any():
            return None

        # Lay both out over all clusters. A place that a subgroup lacks adds nothing to its error,
        # and a donor that it lacks cannot stand in for its places.
        table = np.zeros((len(all_treated), len(all_donors)))
        weight, noise = np.zeros(len(table)), np.zeros((len(self.noise), len(table)))
        donor_noise = np.zeros((len(self.noise), len(all_donors)))
        controls, shares, donor_weight = np.zeros((3, len(all_donors)))
        for each, sign, own_treated, own_donors in zip(both, (1, -1), treated, donors, strict=True):
            rows, columns = all_treated.get_indexer(own_treated), all_donors.get_indexer(own_donors)
            wide = np.full((len(rows), len(all_donors)), np.nan)
            wide[:, columns] = each.table
            table[rows] += sign * wide
            weight[rows] += each.weight
            noise[:, rows] += each.noise
            donor_noise[:, columns] += each.donor_noise * each.weight.sum()
            donor_weight[columns] += each.weight.sum()
            controls[columns] += sign * np.nan_to_num(each.controls)
            shares[columns] = np.maximum(shares[columns], each.shares)
        terms = Terms(
            self.roles, table, weight, noise, donor_noise / donor_weight, controls, shares
        )
        dealt = _deal(len(all_donors), np.zeros(len(table), int), resampling)
        return Errors.of([terms], dealt).tests(difference)


@dataclass(frozen=True, eq=False)
class DonorResiduals:
    """The donors' residuals, each from a fit without that donor.

    Attributes
    ----------
    values : (donors, columns)
        NaN where the donor has no rows.
    noise : (measures, donors, columns)
        One over the sizes.
    shares : (donors,)
    """

    roles: Roles
    values: Floats
    noise: Floats
    shares: Floats

    @cached_property
    def _seen(self) -> Floats:
        return 1.0 * ~np.isnan(self.values)

    def terms(self, loadings: Floats, noise: Floats, controls: Floats) -> Terms:
        """Put every donor in the place of the treated's `loadings` (treated, columns)."""
        loadings = np.where(np.abs(loadings) > 1e-8 * np.abs(loadings).max(), loadings, 0.0)
        used = loadings.any(axis=0)
        loadings, seen = loadings[:, used], self._seen[:, used]

        # A term is one weighted mean less another. A donor that lacks some columns takes each mean
        # over those that it has, unless they hold under half of its weight.
        table = np.zeros((len(loadings), len(seen)))
        for side in (loadings.clip(min=0), loadings.clip(max=0)):
            own = side.any(axis=1)
            covered = side[own] @ seen.T / side[own].sum(axis=1, keepdims=True)
            sums = side[own] @ np.nan_to_num(self.values[:, used]).T
            table[own] += sums / np.where(covered > 0.5 - 1e-9, covered, np.nan)
        emphasis = seen * (loadings**2).sum(axis=0)
        donor_noise = (self.noise[:, :, used] * emphasis).sum(2) / emphasis.sum(1).clip(1e-300)
        weight = (loadings**2).sum(axis=1)
        return Terms(self.roles, table, weight, noise, donor_noise, controls, self.shares)


class Errors(NamedTuple):
    """The placebo errors of some estimates."""

    each: list[Error]
    deal: Deal

    @classmethod
    def of(cls, terms: Iterable[Terms], dealt: Deal) -> "Errors":
        """Add up each estimate's terms. Only one table of those is in memory at a time."""
        return cls([own.error(dealt) for own in terms], dealt)

    def tests(self, estimate: Floats) -> Tests:
        """Rank the estimates of one treated cluster, or take t tests for several."""
        return Stacked([self._test(estimate[[k]], error) for k, error in enumerate(self.each)])

    def _test(self, estimate: Floats, error: Error) -> Tests:
        if np.isnan(error.se):
            return untested(estimate)
        if error.n_donors < 2:  # nothing can be rejected
            return Ranks(estimate, np.full((1, 1), np.inf))
        if self.deal.single:
            return Ranks(estimate, error.draws[~np.isnan(error.draws), None])
        # The standard error rests on all pairs of a place and a donor, however many were drawn.
        floor = 1 / (self.deal.possible + 1)
        return Student(estimate, np.array([error.se]), error.n_donors - 1.0, floor)

    def covariance(self) -> Floats | None:
        """Return the covariance of the estimates, if they have standard errors."""
        if self.deal.single:
            return None
        se = np.array([error.se for error in self.each])
        return covariance_of(self._draws, np.where(np.isfinite(se), se, 0.0))

    def band(self, estimate: Floats, seed: int) -> Tests:
        """Rank the estimates against the largest t statistic of each placebo, or of each draw."""
        from scipy.special import ndtr, stdtrit

        se = np.array([error.se for error in self.each])
        covariance = self.covariance()
        if covariance is None:
            # The treated cluster has no part in the spread that it is measured by. Nor may a donor.
            squares = self._draws**2
            n_others = (~np.isnan(squares)).sum(axis=0) - 1
            of_others = (np.nansum(squares, axis=0) - squares) / n_others.clip(1)
            t = np.sqrt(squares / of_others.clip(1e-300))
        else:
            # A few donors show no far tails. So the draws have the placebos' correlations, and the
            # t distribution of the pointwise tests.
            normal = NormalDraws(covariance[None], BAND_REPS, seed).draw()[:, 0]
            df = np.array([max(error.n_donors - 1, 1) for error in self.each])
            t = stdtrit(df, ndtr(np.abs(normal) / np.where(se > 0, se, 1.0)))
        largest = np.where(np.isfinite(se), np.nan_to_num(t), 0.0).max(axis=1, keepdims=True)
        return Band(self.tests(estimate), Ranks(estimate, largest * np.where(np.isinf(se), 0, se)))

    @property
    def _draws(self) -> Floats:
        return np.column_stack([error.draws for error in self.each])


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearPlacebos(Inference, ABC):
    """The placebos of any average of effects by cohort and period."""

    grid: Grid
    residuals: DonorResiduals
    deal: Deal
    resampling: Resampling

    name = "placebo"
    null = NULL
    can_rebase = False

    def describe(self) -> str:
        """Say which placebos are used."""
        return describe(self.deal)

    def errors(self, estimands: Estimands) -> Errors:
        """Return the placebos' errors."""
        return Errors.of(self.terms(estimands), self.deal)

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Compare the estimates with the placebos'."""
        return self.errors(estimands).tests(estimate)

    def covariance(self, estimands: Estimands) -> Floats | None:
        """Return the covariance of the estimates, if they have standard errors."""
        return self.errors(estimands).covariance()

    def band(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Return a sup-t band from the placebos."""
        return self.errors(estimands).band(estimate, self.resampling.seed)

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Give both subgroups the same stand-ins."""
        if not isinstance(other, LinearPlacebos):
            return None
        return contrast_terms(self.terms(ours), other.terms(theirs), difference, self.resampling)

    @abstractmethod
    def terms(self, estimands: Estimands) -> Iterator[Terms]:
        """Yield the terms of each estimand."""


def contrast_terms(
    ours: Iterable[Terms], theirs: Iterable[Terms], difference: Floats, resampling: Resampling
) -> Tests | None:
    """Test the difference of two subgroups in each of some estimates, if their clusters pair up."""
    tests = []
    for row, (first, second) in enumerate(zip(ours, theirs, strict=True)):
        if (test := first.contrast(second, difference[[row]], resampling)) is None:
            return None
        tests.append(test)
    return Stacked(tests)


def describe(dealt: Deal) -> str:
    """Return the summary's line."""
    if dealt.single:
        return f"{dealt.describe('effect')}; {CORRECTED}"
    which = f"each of {dealt.n_donors:,} donors in each treated cluster's place"
    return f"placebo standard errors, {which}; {CORRECTED}; t({dealt.n_donors - 1:,})"


def placebo_notes(
    panel: Panel, residuals: DonorResiduals, overall: Errors, alpha: float, reps: int | None
) -> list[Note]:
    """Say if the placebos are too few, or unlike the treated."""
    dealt, roles = overall.deal, residuals.roles
    if dealt.single:
        dealt = dealt._replace(possible=overall.each[0].n_donors)
    notes = dealt.notes(alpha, reps)
    if (gaps := np.isnan(residuals.values).any(axis=1)).any():
        finding = (
            f"For want of rows, {count(int(gaps.sum()), 'donor')} "
            f"({listing(roles.labels[np.sort(roles.donors[gaps])])}) cannot stand in for every "
            "effect. An interval that is left with too few placebos is unbounded."
        )
        sentence = "some donors lack periods, so some effects have fewer placebos."
        notes.append(info("incomplete_donors", finding, sentence=sentence, scope="event study"))
    return notes + noise_notes(panel, roles.treated, roles.donors, roles.adoption.min())
