"""Inference from influence scores: each cluster's term in the first-order error of the effects.

With S the scores (effects and cohort sizes, clusters) and J an estimand's derivatives in those,
its variance is J S S' J'. The multiplier bootstrap gives each cluster's scores a random sign.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.data.cells import signature
from synthdid_py.data.panel import Panel
from synthdid_py.inference.multipliers import CHUNK, NormalDraws
from synthdid_py.inference.parallel import run
from synthdid_py.inference.tests import Band, Inference, Student, Tests, sup_t

BAND_REPS = 19_999


class Joint(NamedTuple):
    """The covariance S S' of some errors, or the scores S themselves if those are smaller."""

    matrix: Floats
    is_scores: bool

    @classmethod
    def of(cls, scores: Floats) -> "Joint":
        """Keep the smaller of the two."""
        if scores.shape[1] < len(scores):
            return cls(scores, True)
        return cls(scores @ scores.T, False)

    def sandwich(self, jacobian: Floats) -> tuple[Floats, Floats]:
        """Return A and B with J S S' J' = A B'. Any further columns of J have no error."""
        jacobian = jacobian[:, : len(self.matrix)]
        product = jacobian @ self.matrix
        return product, product if self.is_scores else jacobian

    def covariance(self, jacobian: Floats) -> Floats:
        """Return J S S' J'."""
        left, right = self.sandwich(jacobian)
        return left @ right.T


class Influence(NamedTuple):
    """The scores of some estimates, labelled so that two subgroups' can be paired.

    `scores` has a column for the overall effect or for each event time, and `df` an entry.
    """

    scores: pd.DataFrame
    df: pd.Series

    @classmethod
    def of_clusters(
        cls, scores: Floats, panel: Panel, event_times: pd.Index | None = None
    ) -> "Influence":
        """Label the clusters' scores: (clusters,), or (event times, clusters).

        The smaller side of each comparison sets its degrees of freedom.
        """
        n_treated = np.array([panel.n_treated_clusters])
        if event_times is not None:
            rows = ~panel.never_treated[panel.unit]
            since = (panel.time - panel.start[panel.unit])[rows]
            by_time = pd.Series(panel.cluster[panel.unit[rows]]).groupby(since).nunique()
            n_treated = by_time.reindex(event_times, fill_value=0).to_numpy()
        n_controls = len(np.unique(panel.cluster[panel.never_treated])) or len(panel.clusters)
        df = np.maximum(np.minimum(n_treated, n_controls) - 1, 1)
        table = pd.DataFrame(np.atleast_2d(scores).T, panel.clusters, event_times)
        return cls(table, pd.Series(df, table.columns))

    def minus(self, other: "Influence") -> pd.DataFrame:
        """Return the `se` and `df` of each difference. Scores with one label share their error."""
        common = self.scores.columns.intersection(other.scores.columns)
        ours, theirs = (each.scores.columns.get_indexer(common) for each in (self, other))
        label = pd.factorize(self.scores.index.append(other.scores.index))[0]
        scores = np.vstack([self.scores.to_numpy()[:, ours], -other.scores.to_numpy()[:, theirs]])
        se = [np.linalg.norm(np.bincount(label, column)) for column in scores.T]
        df = np.minimum(self.df.to_numpy()[ours], other.df.to_numpy()[theirs])
        return pd.DataFrame(np.column_stack([se, df]), common, ["se", "df"])


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores(Inference):
    """Normal tests from the joint error of the effects and the cohort sizes.

    Attributes
    ----------
    effects, column : (cohorts, periods)
        The effects, and the place of each in the errors. It is -1 for a base period.
    joint
        The analytic covariance.
    draws : (draws, errors) or None
        The bootstrap's errors, which then replace that covariance.
    measured : (effects,)
        False where one cluster is compared with one other, which shows no error.
    reps, seed
        Of the normal draws behind an analytic band.
    """

    effects: Floats
    column: Ints
    joint: Joint
    draws: Floats | None
    measured: Bools
    clustered_by: str
    reps: int
    seed: int

    can_rebase = False

    @property
    def name(self) -> str:  # type: ignore[override]
        """The short name."""
        return "clustered" if self.draws is None else "bootstrap"

    def describe(self) -> str:
        """Say where the errors come from."""
        how = "influence function"
        if self.draws is not None:
            how = f"multiplier bootstrap, {len(self.draws):,} draws"
        return f"standard errors clustered by {self.clustered_by} ({how}); normal"

    def test(self, estimands: Estimands, estimate: Floats) -> Student:
        """Return normal tests."""
        jacobian = estimands.jacobian(self.effects, self.column)
        if self.draws is None:
            variance = np.multiply(*self.joint.sandwich(jacobian)).sum(axis=1).clip(0)
        else:
            variance = ((self.draws @ jacobian.T) ** 2).mean(axis=0)
        measured = jacobian[:, : len(self.measured)] @ self.measured > 0
        return Student(estimate, np.where(measured, np.sqrt(variance), np.nan))

    def covariance(self, estimands: Estimands) -> Floats:
        """Return the covariance of the estimates."""
        jacobian = estimands.jacobian(self.effects, self.column)
        if self.draws is None:
            return self.joint.covariance(jacobian)
        errors = self.draws @ jacobian.T
        return errors.T @ errors / len(errors)

    def event_influence(self, grid: Grid, scores: Floats, panel: Panel) -> Influence:
        """Return each cluster's influence on the event study: J S, for the `scores` S."""
        events = grid.by_event_time
        jacobian = events.jacobian(self.effects, self.column)[:, : len(scores)]
        return Influence.of_clusters(jacobian @ scores, panel, events.index)

    def band(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Return a sup-t band, from the bootstrap or from normal draws."""
        jacobian = estimands.jacobian(self.effects, self.column)
        if self.draws is not None:
            errors = self.draws @ jacobian.T
        else:
            free = jacobian.any(axis=1)  # a base period has no error
            covariance = self.joint.covariance(jacobian[free])
            errors = np.zeros((self.reps, len(estimate)))
            errors[:, free] = NormalDraws(covariance[None], self.reps, self.seed).draw()[:, 0]
        pointwise = self.test(estimands, estimate)
        return Band(pointwise, sup_t(pointwise, errors))


def sign_draws(scores: Floats, n_effects: int, reps: int, resampling: Resampling) -> Floats:
    """Give each cluster's scores a random sign, and add them up: (reps, errors)."""
    # Clusters meet the signs in the order of their data, so that labels do not matter.
    of_effects, of_sizes = scores[:n_effects], scores[n_effects:]
    influence = signature(of_effects.T) / (np.abs(of_effects).max() or 1.0)
    order = np.argsort(influence + signature(of_sizes.T))
    step = max(CHUNK // reps, 1)
    chunks = [order[first : first + step] for first in range(0, len(order), step)]
    streams = np.random.default_rng(resampling.seed).spawn(len(chunks))
    tasks = list(zip(chunks, streams, strict=True))

    def draw(share: list[tuple[np.ndarray, np.random.Generator]]) -> Floats:
        total = np.zeros((reps, len(scores)))
        for clusters, rng in share:
            positive = rng.integers(2, size=(reps, len(clusters)), dtype=bool)
            chunk = scores[:, clusters].T
            total += 2 * (positive.astype(float) @ chunk) - chunk.sum(axis=0)
        return total

    shares = [tasks[first::16] for first in range(min(len(tasks), 16))]  # few totals in memory
    totals = run(draw, shares, resampling.n_jobs, resampling.progress, "Multipliers")
    return np.sum(totals, axis=0)
