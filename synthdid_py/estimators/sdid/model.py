"""Synthetic DiD on cell means, by either solver and with either kind of covariate adjustment."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.model import DonorModel, PlaceboUnits, Solution
from synthdid_py.data.collinear import pseudo_inverse
from synthdid_py.errors import SolverError, listing
from synthdid_py.estimators.sdid.weights import noise_level, time_points, unit_penalty, unit_points
from synthdid_py.notes import Note, checks, info
from synthdid_py.solvers.ridge import is_unique, ridge_weights


@dataclass(frozen=True, eq=False)
class DoublyWeighted(Solution):
    """A batch of fits, with their weights on the pre-periods and the covariates' slopes."""

    time_weights: Floats
    slopes: Floats


class Problem(NamedTuple):
    """The points of both sets of weights. Axis 1 holds the outcome, then the covariates."""

    units: Floats
    times: Floats
    present: Bools
    zeta: float


@dataclass(frozen=True, eq=False)
class SyntheticDid(DonorModel[DoublyWeighted]):
    """The estimator. Unless `collapsed`, the groups are the units within the clusters."""

    solver: str
    optimized: bool
    collapsed: bool

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return 2

    @cached_property
    def values(self) -> Floats:
        """The outcome and then the covariates: (groups, variables, periods)."""
        y, projection = self.study.cells.means[:, None], self.study.projection
        return y if projection is None else np.concatenate([y, projection.x], axis=1)

    @cached_property
    def penalties(self) -> dict[int, tuple[float, float]]:
        """Each cohort's noise level and zeta. Placebos and draws keep those of the real data."""
        penalties = {}
        for cohort in self.study.cohorts:
            treated, donors = self.study.roles(cohort)
            y = self.values[donors, 0] if self.optimized else self.study.series(treated, donors)[1]
            penalties[cohort] = noise_level(y, cohort), unit_penalty(y, cohort, treated.size)
        return penalties

    def fit_groups(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None
    ) -> DoublyWeighted:
        """Fit both sets of weights, and measure the gaps from the time-weighted pre-periods."""
        projection, (noise, zeta) = self.study.projection, self.penalties[cohort]
        of_treated = self.study.pooled(self.values, treated, sizes)
        of_donors, present = self.values[donors].swapaxes(1, 2), donors >= 0
        problem = Problem(
            unit_points(of_treated, of_donors, cohort),
            time_points(of_donors, cohort, present[:, None]),
            present,
            zeta,
        )
        slopes = np.empty((len(treated), 0)) if projection is None else projection.slopes(donors)
        if self.solver == "synthdid":
            optimized = self.optimized and projection is not None
            units, times, slopes = _replicate(problem, slopes, noise, optimized)
        else:
            if self.optimized and projection is not None:
                slopes = _best_slopes(problem, slopes, projection.whiten)
            units, times = _weights(problem, slopes)
        gaps = -np.einsum("bk,bkt->bt", units, net(of_donors - of_treated[:, :, None], slopes))
        return DoublyWeighted(rebase(gaps, times), units, times, slopes)

    def adjusted(self, solution: DoublyWeighted) -> Floats:
        """Return every group's series net of the covariates, by one fit's slopes."""
        return net(self.values.swapaxes(0, 1)[None], solution.slopes)[0]

    @cached_property
    def cluster_starts(self) -> Ints | None:
        """Each cluster's onset, or None if the groups of one differ in that."""
        study, start = self.study, super().placebo_units().start
        by_cluster = np.zeros(len(study.clusters), np.intp)
        by_cluster[study.cluster] = start
        return by_cluster if (by_cluster[study.cluster] == start).all() else None

    def placebo_units(self) -> PlaceboUnits:
        """Move whole clusters, also where the weights are on their units."""
        if self.collapsed or self.cluster_starts is None:
            return super().placebo_units()
        sizes = np.bincount(self.study.cluster, self.study.cells.sizes).astype(float)
        return PlaceboUnits(self.cluster_starts, sizes, self.study.clusters)

    def placebo_gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats) -> Floats:
        """Fit a batch of placebos. Clusters are first replaced by their units."""
        if self.collapsed:
            return super().placebo_gaps(cohort, treated, donors, sizes)
        cluster, cluster_sizes = self.study.cluster, self.placebo_units().sizes

        def units_of(clusters: Ints) -> Ints:
            return places(np.array([np.isin(cluster, row) for row in clusters], np.intp))

        # Scale the units of each stand-in so that together they have the size that it takes over.
        factors, units = np.zeros((len(treated), len(cluster_sizes))), units_of(treated)
        np.put_along_axis(factors, treated, sizes / cluster_sizes[treated], axis=1)
        scaled = np.take_along_axis(factors, cluster[units], axis=1) * self.study.cells.sizes[units]
        return self.fit_groups(cohort, units, units_of(donors), scaled).gaps

    def time_weights(self) -> pd.DataFrame:
        """Label each cohort's weights on its pre-periods."""
        weights = [solution.time_weights[0] for solution in self.solutions]
        periods = self.study.cells.periods
        return self.study.grid.stack(
            [pd.DataFrame({"weight": w}, periods[: len(w)]) for w in weights]
        )

    def facts(self) -> dict[str, str]:
        """Return the summary's lines on the weights and the covariates."""
        study, solutions = self.study, self.solutions
        n_donors = _effective([solution.weights for solution in solutions])
        n_periods = _effective([solution.time_weights for solution in solutions])
        solver = "solved exactly" if self.solver == "exact" else "solved as in R and Stata"
        facts = {
            "Weights": f"in effect {n_donors} of {len(study.donors):,} donors "
            f"({study.cells.labels.name}) and {n_periods} pre-periods; {solver}"
        }
        if study.projection is None or not self.optimized:
            return facts | study.facts()
        slopes = np.average(
            [s.slopes[0] for s in solutions], axis=0, weights=study.grid.sizes[:, 0]
        )
        how = "optimized with the weights"
        if len(solutions) > 1:
            how += ", mean over cohorts"
        return facts | {"Adjusted for": f"{study.projection.describe(slopes)}; {how}"}

    @checks("whether the time weights are unique")
    def notes(self) -> list[Note]:
        """Name the cohorts whose time weights are not unique. The unit weights always are."""
        loose = []
        for cohort, solution in zip(self.study.cohorts, self.solutions, strict=True):
            donors = self.adjusted(solution)[self.study.donors]
            if not is_unique(time_points(donors, cohort, np.ones(len(donors), bool))):
                loose.append(cohort)
        if not loose:
            return []
        used = "the most even" if self.solver == "exact" else "those at which the solver stopped"
        finding = (
            f"The time weights are not unique for the cohort of "
            f"{listing(self.study.cells.dates[loose])}: several fit the donors equally well, and "
            f"{used} are used."
        )
        sentence = "other time weights fit as well, and may give another estimate."
        return [info("time_weights_not_unique", finding, sentence=sentence)]


def _effective(weights: list[Floats]) -> str:
    """Give the range of the effective numbers, 1 / sum(w^2), of some sets of weights."""
    numbers = [f"{n:,.1f}" for n in sorted(1 / (w**2).sum() for w in weights)]
    return " to ".join(dict.fromkeys([numbers[0], numbers[-1]]))


def places(counts: Ints) -> Ints:
    """List each group as often as a row of `counts` says, and fill the rows up with -1."""
    totals = counts.sum(axis=1)
    listed = np.full((len(counts), totals.max()), -1)
    groups = np.tile(np.arange(counts.shape[1]), len(counts))
    listed[np.arange(totals.max()) < totals[:, None]] = np.repeat(groups, counts.ravel())
    return listed


def net(values: Floats, slopes: Floats) -> Floats:
    """Subtract the covariates from the outcome; both lie along axis 1."""
    if not slopes.size:
        return values[:, 0]
    return values[:, 0] - np.einsum("bp,bp...->b...", slopes, values[:, 1:])


def rebase(gaps: Floats, times: Floats) -> Floats:
    """Subtract from gaps their time-weighted mean before adoption."""
    return gaps - (gaps[:, : times.shape[1]] * times).sum(axis=1, keepdims=True)


def _weights(problem: Problem, slopes: Floats) -> tuple[Floats, Floats]:
    ridge = problem.units.shape[-1] * problem.zeta**2
    units = ridge_weights(net(problem.units, slopes), ridge, problem.present)
    return units, ridge_weights(net(problem.times, slopes))


def _profile(problem: Problem, slopes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the joint objective at the best weights, and half its gradient in the slopes.

    Also return half its curvature with the weights held fixed, which is at least the true one.
    """
    units, times = _weights(problem, slopes)
    by_period = np.einsum("bk,bckt->bct", units, problem.units) / np.sqrt(times.shape[1])
    by_donor = np.einsum("bt,bctk->bck", times, problem.times)
    by_donor /= np.sqrt(problem.present.sum(axis=1))[:, None, None]
    parts = np.concatenate([by_period, by_donor], axis=2)
    residual, x = net(parts, slopes), parts[:, 1:]
    value = (residual**2).sum(axis=1) + problem.zeta**2 * (units**2).sum(axis=1)
    return value, -np.einsum("bpn,bn->bp", x, residual), x @ x.swapaxes(1, 2)


def _best_slopes(problem: Problem, slopes: Floats, whiten: Floats) -> Floats:
    """Minimize the two weights' objectives over the slopes too, by BFGS from `slopes`.

    A step that fails is halved. The first step is least squares at fixed weights. The search
    uses the orthonormal covariates ``x @ whiten``, so that its path does not depend on the labels.
    """
    change_basis = np.eye(len(whiten) + 1)  # of the outcome and the covariates
    change_basis[1:, 1:] = whiten
    units, times = (np.einsum("cd,bc...->bd...", change_basis, points) for points in problem[:2])
    problem = problem._replace(units=units, times=times)
    slopes, eye = slopes @ np.linalg.inv(whiten).T.astype(float), np.eye(len(whiten))
    value, gradient, curvature = _profile(problem, slopes)
    inverse, length = pseudo_inverse(curvature, 1e-10), np.ones(len(slopes))
    floor = 1e-15 * (value + 1e-9 * (problem.units[:, 0] ** 2).mean(axis=(1, 2)))
    for _ in range(1000):
        steps = -np.einsum("bpq,bq->bp", inverse, gradient) * length[:, None]
        live = np.flatnonzero(-(steps * gradient).sum(axis=1) > floor)
        if not len(live):
            return slopes @ whiten.T
        unfinished = Problem(
            problem.units[live], problem.times[live], problem.present[live], problem.zeta
        )
        new_value, new_gradient, _ = _profile(unfinished, slopes[live] + steps[live])
        better = new_value < value[live]
        length[live] = np.where(better, 1.0, length[live] / 2)
        for i, b in zip(np.flatnonzero(better), live[better], strict=True):
            step, change = steps[b], new_gradient[i] - gradient[b]
            if (bend := step @ change) > 0:
                turn = eye - np.outer(step, change) / bend
                inverse[b] = turn @ inverse[b] @ turn.T + np.outer(step, step) / bend
            else:  # the objective is concave here, so go further
                inverse[b] *= 2
            slopes[b], value[b], gradient[b] = slopes[b] + step, new_value[i], new_gradient[i]
    raise SolverError("The covariates' slopes did not converge. Use adjust='projected'.")


def _replicate(
    problem: Problem, slopes: Floats, noise: float, optimized: bool
) -> tuple[Floats, Floats, Floats]:
    """Follow the iterations of the R and Stata packages, one problem at a time."""
    from synthdid_py.solvers.frank_wolfe import frank_wolfe, frank_wolfe_with_slopes

    units, times, slopes = np.zeros(problem.present.shape), [], slopes.copy()
    zetas = [problem.zeta, 1e-6 * noise]
    for b, present in enumerate(problem.present):
        points = [problem.units[b][:, present], problem.times[b][..., present]]
        if optimized:
            weights, slopes[b] = frank_wolfe_with_slopes(points, zetas, noise)
        else:
            pairs = zip(points, zetas, strict=True)
            weights = [frank_wolfe(net(p[None], slopes[[b]])[0], z, noise) for p, z in pairs]
        units[b, present] = weights[0]
        times.append(weights[1])
    if not (np.isfinite(units).all() and np.isfinite(slopes).all()):
        raise SolverError("The iterations of solver='synthdid' diverged. Use solver='exact'.")
    return units, np.array(times), slopes
