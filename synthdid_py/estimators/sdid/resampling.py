"""Standard errors by placebo, bootstrap and jackknife. All three move whole clusters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.estimands import Estimands
from synthdid_py.core.shared import Resampling
from synthdid_py.errors import SynthdidError, count, show
from synthdid_py.estimators.sdid.model import SyntheticDid, places, rebase
from synthdid_py.inference.choice import placebos_or_prediction
from synthdid_py.inference.clusters import FEW_CLUSTERS, few_treated_clusters
from synthdid_py.inference.placebo import REPS, Placebos
from synthdid_py.inference.prediction import Prediction
from synthdid_py.inference.pretrends import divergence_notes
from synthdid_py.inference.refits import Refits
from synthdid_py.inference.tests import Inference, Student, Tests, covariance_of, scores_of
from synthdid_py.notes import Note, info

MANY_TREATED = 10  # from here on, 'auto' bootstraps


def procedure(model: SyntheticDid, name: str, resampling: Resampling) -> Refits:
    """Set up the inference, or refuse it and name one that applies."""
    n_treated, n_donors = _count_clusters(model.study)
    moves_clusters = model.collapsed or model.cluster_starts is not None
    if name == "auto":
        few = n_treated < min(MANY_TREATED, n_donors) and moves_clusters
        name = placebos_or_prediction(model) if few or n_treated == 1 else "bootstrap"

    if name == "none":
        return Refits(model, resampling)
    if name in ("placebo", "prediction"):
        other = "bootstrap" if min(n_treated, n_donors) > 1 else "none"
        if not moves_clusters:
            raise SynthdidError(
                "With collapse=False, placebos move whole clusters, but treatment varies within "
                f"a cluster. Use collapse=True, or inference={other!r}."
            )
        way_out = f"Use inference={other!r}."
        if name == "prediction":
            return Prediction(
                model, resampling, scales_down=False, tests_leads=True, way_out=way_out
            )
        # The paper's Algorithm 4.
        return Placebos(model, resampling, single="spread", tests_leads=True, way_out=way_out)
    if min(n_treated, n_donors) < 2:
        raise SynthdidError(
            f"The {name} needs at least 2 treated clusters and 2 donors, but the data have "
            f"{count(n_treated, 'treated cluster')} and {count(n_donors, 'donor')}. Use "
            f"inference={'placebo' if n_donors > n_treated else 'none'!r}."
        )
    return Bootstrap(model, resampling) if name == "bootstrap" else Jackknife(model, resampling)


def _count_clusters(study: CellStudy) -> tuple[int, int]:
    """Count the clusters that hold a treated group, and those that hold a donor."""
    treated = study.cluster[study.cells.start < study.n_periods]
    return len(np.unique(treated)), len(np.unique(study.cluster[study.donors]))


@dataclass(frozen=True, eq=False)
class ClusterDraws(Refits, ABC):
    """t tests from the spread of the estimates as clusters are drawn or left out."""

    model: SyntheticDid

    @property
    @abstractmethod
    def draws(self) -> tuple[Floats, Floats]:
        """The gaps (draws, cohorts, periods) and the cohorts' sizes (draws, cohorts, 1)."""

    @abstractmethod
    def spread(self, estimates: Floats) -> Floats:
        """Turn the draws' estimates (draws, estimands) into standard errors."""

    @property
    def most_df(self) -> float:
        """A limit on the degrees of freedom that the draws themselves set."""
        return np.inf

    def df(self, estimands: Estimands) -> Floats:
        """Give each estimand one degree of freedom fewer than its treated or donor clusters."""
        study = self.model.study
        clusters = np.arange(len(study.clusters))
        in_cohort = [np.isin(clusters, study.cluster[study.members(g)]) for g in study.cohorts]
        n_treated = (estimands.members() @ np.array(in_cohort)).sum(axis=1)
        df = np.minimum(estimands.least(n_treated), _count_clusters(study)[1]) - 1.0
        return np.minimum(df, self.most_df)

    def test(self, estimands: Estimands, estimate: Floats) -> Student:
        """Test the estimands that rest on more than one treated cluster."""
        se, df = self.spread(estimands.average(*self.draws)), self.df(estimands)
        return Student(estimate, np.where(df > 0, se, np.nan), np.where(df > 0, df, np.nan))

    def covariance(self, estimands: Estimands) -> Floats:
        """Return the covariance of the draws' estimates."""
        estimates = estimands.average(*self.draws)
        return covariance_of(estimates, self.spread(estimates))

    def notes(self) -> list[Note]:
        """Say where the treated clusters are too few, or their trend is not matched."""
        n_treated, notes = _count_clusters(self.model.study)[0], []
        if n_treated <= FEW_CLUSTERS:
            advice = (
                "Placebo inference, which needs more donors than that, and spt apply to this case."
            )
            notes.append(few_treated_clusters(n_treated, f"{self.name} standard errors", advice))
        else:
            notes += self._trend_notes()
        if not (self.df(self.grid.by_event_time).all() and self.df(self.grid.by_cohort).all()):
            finding = (
                "Cohorts and event times with one treated cluster have no standard error, since "
                "resampling cannot measure its noise."
            )
            sentence = "event times with one treated cluster have no standard error."
            notes.append(
                info(
                    "no_standard_error",
                    finding,
                    "Placebo inference gives them one.",
                    sentence=sentence,
                    scope="event study",
                )
            )
        return notes

    def _trend_notes(self) -> list[Note]:
        """Say if the weights leave the treated and the donors moving apart before adoption."""
        grid = replace(self.grid, window=(-np.inf, np.inf))
        events, weights = grid.by_event_time, self.grid.overall.weights(0).sum(axis=1)
        leads, gaps = events.is_lead, events.average(self.gaps)
        if np.abs(gaps[leads]).max() <= 1e-8 * self.model.widest_range:
            return []
        draws = events.average(*self.draws)[:, leads]
        scores = scores_of(draws, np.nan_to_num(self.spread(draws)))
        advice = "spt tests whether any weights fit the trends."
        return divergence_notes(gaps[leads], scores.T, events.members()[leads] @ weights, advice)

    def _all_clusters(self, other: "ClusterDraws") -> pd.Index:
        return self.model.study.clusters.append(other.model.study.clusters).unique()


@dataclass(frozen=True, eq=False)
class Bootstrap(ClusterDraws):
    """Draw clusters with replacement, and refit the weights (Algorithm 2)."""

    name = "bootstrap"

    @property
    def reps(self) -> int:
        """The number of draws."""
        return self.resampling.reps or REPS

    @property
    def most_df(self) -> float:
        """One fewer than the draws."""
        return self.reps - 1

    @cached_property
    def draws(self) -> tuple[Floats, Floats]:
        """The refits."""
        return self._refit(self._multiplicities(self.model.study.clusters, [self])[0])

    def spread(self, estimates: Floats) -> Floats:
        """Return the standard deviation over the draws that have each estimand."""
        return np.ma.masked_invalid(estimates).std(axis=0).filled(np.nan)

    def describe(self) -> str:
        """Count the draws."""
        df = self.df(self.grid.overall)[0]
        return f"bootstrap standard errors, {self.reps:,} draws; t({df:,.0f})"

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Draw each cluster for both subgroups at once."""
        if not isinstance(other, Bootstrap):
            return None
        first, second = self._multiplicities(self._all_clusters(other), [self, other])
        draws = ours.average(*self._refit(first)) - theirs.average(*other._refit(second))
        return Student(difference, self.spread(draws), np.minimum(self.df(ours), other.df(theirs)))

    def _multiplicities(self, clusters: pd.Index, fits: list["Bootstrap"]) -> list[Ints]:
        """Draw from the `clusters`, and say how often each fit has each of its groups."""
        studies = [fit.model.study for fit in fits]
        positions = [clusters.get_indexer(study.clusters)[study.cluster] for study in studies]
        rng, n = np.random.default_rng(self.resampling.seed), len(clusters)
        kept = np.empty((0, n), np.intp)
        while len(kept) < self.reps:
            drawn = rng.multinomial(n, np.full(n, 1 / n), self.reps)
            for study, position in zip(studies, positions, strict=True):
                # A draw needs both a treated group and a donor.
                drawn = drawn[drawn[:, position[study.donors]].any(axis=1)]
                drawn = drawn[drawn[:, position[study.cells.start < study.n_periods]].any(axis=1)]
            kept = np.concatenate([kept, drawn])[: self.reps]
        return [kept[:, position] for position in positions]

    def _refit(self, multiplicities: Ints) -> tuple[Floats, Floats]:
        study, cells = self.model.study, self.model.study.cells
        is_member = cells.start == np.array(study.cohorts)[:, None]

        def fit(counts: Ints) -> Floats:
            donors = places(np.where(cells.start == study.n_periods, counts, 0))
            gaps = np.zeros((len(counts), len(study.cohorts), study.n_periods))
            for c, cohort in enumerate(study.cohorts):
                members = np.where(is_member[c], counts, 0)
                if (drawn := members.any(axis=1)).any():
                    treated = places(members[drawn])
                    gaps[drawn, c] = self.model.fit_groups(
                        cohort, treated, donors[drawn], None
                    ).gaps
            return gaps

        sizes = multiplicities @ (is_member * cells.sizes).T
        return self.in_batches(fit, multiplicities, "Bootstrap"), sizes[..., None]


@dataclass(frozen=True, eq=False)
class Jackknife(ClusterDraws):
    """Leave out each cluster in turn, with the weights held fixed (Algorithm 3)."""

    name = "jackknife"

    @cached_property
    def draws(self) -> tuple[Floats, Floats]:
        """The gaps without each cluster."""
        study, gaps, sizes = self.model.study, [], []
        for cohort, solution in zip(study.cohorts, self.model.solutions, strict=True):
            series = rebase(self.model.adjusted(solution), solution.time_weights)
            members = study.members(cohort)
            treated, size = self._without_each(
                cohort, members, study.cells.sizes[members], series, "treated clusters"
            )
            synthetic, _ = self._without_each(
                cohort, study.donors, solution.weights[0], series, "donor clusters with weight"
            )
            gaps.append(treated - synthetic)
            sizes.append(size)
        return np.stack(gaps, axis=1), np.column_stack(sizes)[..., None]

    def spread(self, estimates: Floats) -> Floats:
        """Return the root of (n - 1) / n times the sum of squared deviations."""
        return np.sqrt((len(estimates) - 1) * estimates.var(axis=0))

    def describe(self) -> str:
        """Give the degrees of freedom."""
        df = self.df(self.grid.overall)[0]
        return f"jackknife standard errors, with fixed weights; t({df:,.0f})"

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Leave each cluster out of both subgroups at once."""
        if not isinstance(other, Jackknife):
            return None
        clusters, draws = self._all_clusters(other), []
        for each, estimands in ((self, ours), (other, theirs)):
            # Leaving out a cluster that a subgroup lacks leaves its estimate as it is.
            estimates = np.tile(estimands.average(each.gaps), (len(clusters), 1))
            present = clusters.get_indexer(each.model.study.clusters)
            estimates[present] = estimands.average(*each.draws)
            draws.append(estimates)
        df = np.minimum(self.df(ours), other.df(theirs))
        return Student(difference, self.spread(draws[0] - draws[1]), df)

    def _without_each(
        self, cohort: int, groups: Ints, weight: Floats, series: Floats, what: str
    ) -> tuple[Floats, Floats]:
        """Return the groups' weighted mean series, and their total weight, without each cluster."""
        study = self.model.study
        cluster, n = study.cluster[groups], len(study.clusters)
        if len(np.unique(cluster[weight > 1e-9 * weight.sum()])) < 2:
            raise SynthdidError(
                f"The jackknife needs two {what} in every cohort, but the cohort of "
                f"{show(study.cells.dates[cohort])} has 1. Use inference='bootstrap' or 'placebo'."
            )
        sums = np.zeros((n, study.n_periods))
        np.add.at(sums, cluster, weight[:, None] * series[groups])
        rest = weight.sum() - np.bincount(cluster, weight, n)
        return (sums.sum(axis=0) - sums) / rest[:, None], rest
