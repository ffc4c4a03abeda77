"""Draw the sampling error of cell means, by exponential multipliers or from a normal law.

A *sampling unit* is a unit of a micro panel or a row of repeated cross-sections. Groups are sampled
independently, and each gets its own random stream.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.cells import by_trend, effective_weights, signature, weights_shift
from synthdid_py.data.panel import Panel
from synthdid_py.inference.parallel import run

CHUNK = 2_000_000  # multipliers held in memory at once


@dataclass(frozen=True, eq=False)
class GroupSample:
    """One group's sampling units, in rows.

    Under multipliers ``W``, the error of the group's series is
    ``(W @ deviations) / (W @ shares) @ combine``, and that of its scores is ``(W - 1) @ scores``.
    `deviations` and `shares` are sparse for cross-sections, where a row is in one period.
    `powers` has two rows: the sums of the squared and of the cubed shares, in each cell or, in a
    panel, in the trend that a period ends.
    """

    deviations: Any
    shares: Any
    combine: Floats
    scores: Floats
    powers: Floats

    def covariance(self) -> Floats:
        """Return the covariance of the errors of the series and the scores."""
        if isinstance(self.deviations, np.ndarray):
            own = self.deviations.T @ self.deviations
        else:
            own = np.diag(np.bincount(self.deviations.indices, self.deviations.data**2))
        own = self.combine.T @ own @ self.combine
        cross = self.combine.T @ (self.deviations.T @ self.scores)
        return np.block([[own, cross], [cross.T, self.scores.T @ self.scores]])

    def draw(self, rng: np.random.Generator, reps: int) -> Floats:
        """Draw errors with exponential multipliers of mean one."""
        n, parts = len(self.scores), []
        batch = max(CHUNK // n, 1)
        for done in range(0, reps, batch):
            w = rng.standard_exponential((min(batch, reps - done), n))
            series = (w @ self.deviations) / (w @ self.shares) @ self.combine
            parts.append(np.hstack([series, w @ self.scores - self.scores.sum(axis=0)]))
        return np.vstack(parts)


def group_samples(
    panel: Panel, y: Floats, group: Ints, scores: Floats, *, canonical: bool
) -> list[GroupSample]:
    """Split the rows by group. `scores` has a row per data row, summed within sampling units.

    With `canonical`, sampling units are sorted by their data, so that each meets the same
    multipliers however the rows were sorted or labelled.
    """
    split = _panel_samples if panel.shape == "micro panel" else _cross_section_samples
    return split(panel, y - y.mean(), group, scores, canonical)


def _members(group: Ints) -> list[Ints]:
    order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
    return np.split(order, np.cumsum(np.bincount(group))[:-1])


def _cross_section_samples(
    panel: Panel, y: Floats, group: Ints, scores: Floats, canonical: bool
) -> list[GroupSample]:
    from scipy.sparse import csr_array

    n, samples = panel.n_periods, []
    for rows in _members(group[panel.unit]):
        if canonical:
            keys = signature(scores[rows]), panel.weight[rows], y[rows], panel.time[rows]
            rows = rows[np.lexsort(keys)]
        time, weight, values = panel.time[rows], panel.weight[rows], y[rows]
        share = weight / np.bincount(time, weight)[time]
        deviation = share * (values - np.bincount(time, share * values)[time])
        powers = np.array([np.bincount(time, share**2), np.bincount(time, share**2 * share)], float)
        layout = time, np.arange(len(rows) + 1)
        deviations, shares = (csr_array((v, *layout), (len(rows), n)) for v in (deviation, share))
        samples.append(GroupSample(deviations, shares, np.eye(n), scores[rows], powers))
    return samples


def _panel_samples(
    panel: Panel, y: Floats, group: Ints, scores: Floats, canonical: bool
) -> list[GroupSample]:
    n, n_units = panel.n_periods, len(panel.units)

    def wide(values: Floats) -> Floats:
        table = np.zeros((n_units, n))
        table[panel.unit, panel.time] = values
        return table

    outcomes, (weights, *matched) = wide(y), map(wide, effective_weights(panel))
    combine = np.eye(n) - np.eye(n)[:, :1]  # changes since the first period: unit effects cancel
    if matched:  # a trend is a late mean minus an early mean, and the series is their running sum
        outcomes = np.hstack([outcomes[:, :-1], outcomes[:, 1:]])
        weights = np.hstack([matched[0][:, :-1], matched[1][:, 1:]])
        running = np.triu(np.ones((n - 1, n)), 1)
        combine = np.vstack([-running, running])
    totals = np.array([np.bincount(panel.unit, column) for column in scores.T], float).T
    sorted_by = outcomes
    if canonical and weights_shift(panel, group):  # by trends, in which the levels cancel
        sorted_by = (outcomes[:, n - 1 :] - outcomes[:, : n - 1]) * (weights[:, n - 1 :] > 0)
    samples = []
    for units in _members(group):
        if canonical:
            keys = totals[units], weights[units], sorted_by[units]
            units = units[np.lexsort([signature(key) for key in keys])]
        shares = weights[units] / weights[units].sum(axis=0)
        deviations = shares * (outcomes[units] - (shares * outcomes[units]).sum(axis=0))
        powers = np.array([(shares**2).sum(axis=0), (shares**2 * shares).sum(axis=0)])
        powers = by_trend(powers[:, : n - 1], powers[:, -(n - 1) :])
        samples.append(GroupSample(deviations, shares, combine, totals[units], powers))
    return samples


class ExponentialDraws(NamedTuple):
    """Errors drawn once and kept, since the rows are not: (reps, groups, series and scores)."""

    errors: Floats

    @classmethod
    def of(
        cls, samples: list[GroupSample], reps: int, seed: int, n_jobs: int, progress: bool
    ) -> "ExponentialDraws":
        """Draw from every group."""
        tasks = list(zip(samples, np.random.default_rng(seed).spawn(len(samples)), strict=True))
        errors = run(
            lambda task: task[0].draw(task[1], reps), tasks, n_jobs, progress, "Multipliers"
        )
        return cls(np.stack(errors, axis=1))

    def draw(self) -> Floats:
        """Return the errors."""
        return self.errors


class NormalDraws(NamedTuple):
    """Normal errors with each group's covariance, drawn again from the seed when needed."""

    covariances: Floats
    reps: int
    seed: int

    def draw(self) -> Floats:
        """Return the errors: (reps, groups, series and scores)."""
        # The symmetric root of the correlations moves continuously with the data and does not
        # depend on units, unlike eigenvectors; Cholesky would fail on singular matrices.
        sd = np.sqrt(np.einsum("gii->gi", self.covariances).clip(0))
        unit = np.where(sd > 0, sd, 1.0)
        values, vectors = np.linalg.eigh(self.covariances / unit[:, :, None] / unit[:, None, :])
        roots = np.sqrt(np.where(values > 1e-9, values, 0.0))
        root = (vectors * roots[:, None, :]) @ vectors.swapaxes(1, 2) * sd[:, None, :]
        normal = np.random.default_rng(self.seed).standard_normal((len(sd), self.reps, sd.shape[1]))
        return (normal @ root).swapaxes(0, 1)
