"""Fit batches of blocks, by either solver and with either kind of covariate adjustment."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.collinear import pseudo_inverse
from synthdid_py.errors import SolverError
from synthdid_py.estimators.blocks import Blocks
from synthdid_py.estimators.sdid.weights import noise_level, time_points, unit_penalty, unit_points
from synthdid_py.solvers.ridge import ridge_weights


class Solution(NamedTuple):
    """The weights, the covariates' slopes and the gaps of a batch of blocks."""

    units: Floats
    times: Floats
    slopes: Floats
    gaps: Floats


class Problem(NamedTuple):
    """The points of both sets of weights. Axis 1 holds the outcome, then the covariates."""

    units: Floats
    times: Floats
    present: Bools
    zeta: float


class Model:
    """The estimator, with each cohort's penalty fixed at that of the real data."""

    def __init__(self, blocks: Blocks, solver: str, optimized: bool) -> None:
        self.blocks, self.solver = blocks, solver
        self.projection = blocks.projection
        self.optimized = optimized and self.projection is not None
        self.values = blocks.cells.means[:, None]  # (groups, outcome and covariates, periods)
        if self.projection is not None:
            self.values = np.concatenate([self.values, self.projection.x], axis=1)
        self.noise, self.zeta = {}, {}
        for cohort in blocks.cohorts:
            treated, donors = blocks.roles(cohort)
            series = self.values[donors, 0] if optimized else blocks.series(treated, donors)[1]
            self.noise[cohort] = noise_level(series, cohort)
            self.zeta[cohort] = unit_penalty(series, cohort, treated.size)

    def gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None = None) -> Floats:
        """Return the gaps, relative to their time-weighted mean before adoption."""
        return self.solve(cohort, treated, donors, sizes).gaps

    def solve(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None = None
    ) -> Solution:
        """Fit a batch of blocks that adopt in period `cohort`."""
        own = self.blocks.pool(self.values, treated, sizes)
        others = self.values[donors].swapaxes(1, 2)
        present = donors >= 0
        slopes = np.empty((len(own), 0))
        if self.projection is not None:
            slopes = self.projection.slopes(donors)
        problem = Problem(
            unit_points(own, others, cohort),
            time_points(others, cohort, present[:, None]),
            present,
            self.zeta[cohort],
        )
        if self.solver == "synthdid":
            units, times, slopes = _replicate(problem, slopes, self.noise[cohort], self.optimized)
        else:
            if self.optimized and self.projection is not None:
                slopes = _best_slopes(problem, slopes, self.projection.whiten)
            units, times = _weights(problem, slopes)
        gaps = -np.einsum("bk,bkt->bt", units, net(others - own[:, :, None], slopes))
        return Solution(units, times, slopes, rebase(gaps, times))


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
        part = Problem(
            problem.units[live], problem.times[live], problem.present[live], problem.zeta
        )
        new_value, new_gradient, _ = _profile(part, slopes[live] + steps[live])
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
    """Follow the iterations of the R and Stata packages, block by block."""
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
