"""Divide the pool into donors and instruments: the two procedures of Fry's section 3."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.estimators.gmmsc.moments import EXACT, Spec, Step, System, solve
from synthdid_py.solvers.simplex import simplex_least_squares

USED = 1e-7  # a smaller weight is zero
COLUMNS = ("donors", "moments", "objective", "statistic", "df", "critical")


class Choice(NamedTuple):
    """The chosen models. `path` is (batch, steps, `COLUMNS`), and NaN after a problem's last."""

    weights: Floats
    donors: Bools
    exact: Bools
    path: Floats


def selection_rule(spec: Spec, n_outside: int) -> str:
    """Settle ``selection="auto"``, given the number of units that can only be instruments."""
    if spec.selection != "auto":
        return spec.selection
    if spec.constraint == "uniform":
        return "none"
    if not n_outside:
        return "sequential"
    return "two_step" if spec.constraint == "convex" else "none"


def select(system: System, spec: Spec) -> Choice:
    """Choose the roles, and fit the weights."""
    donors = np.ones(system.pool.shape[:2], bool)
    how = selection_rule(spec, system.units.shape[1] - system.pool.shape[1])
    if how == "sequential":
        return _sequential(system, spec)
    step, noise = solve(system, donors, spec), _noise(system, spec)
    path = [_record(step, donors, noise, spec.level)]
    if how == "two_step":
        donors = step.weights > USED
        step = solve(system, donors, spec)
        path.append(_record(step, donors, noise, spec.level))
    return Choice(step.weights, donors, step.exact, np.stack(path, axis=1))


def _sequential(system: System, spec: Spec) -> Choice:
    """Make donors of the nearest units, one at a time, until the moments are not rejected."""
    batch, k, _ = system.pool.shape
    distance = ((system.pool - system.own[:, None]) ** 2).sum(axis=2)
    rank = np.argsort(np.argsort(distance, axis=1, kind="stable"), axis=1)
    weights, exact, path = np.zeros((batch, k)), np.zeros(batch, bool), []
    size, rows, noise = np.zeros((batch, 1), int), np.arange(batch), _noise(system, spec)
    for n in range(1, k + 1):
        donors = rank[rows] < n
        step = solve(system, donors, spec)
        weights[rows], exact[rows], size[rows] = step.weights, step.exact, n
        path.append(np.full((batch, len(COLUMNS)), np.nan))
        path[-1][rows] = record = _record(step, donors, noise[rows], spec.level)
        rejected = record[:, 3] >= record[:, 5]
        if not rejected.any():
            break
        system, rows = system.take(rejected), rows[rejected]
    return Choice(weights, rank < size, exact, np.stack(path, axis=1))


def _noise(system: System, spec: Spec) -> Floats:
    """Return the variance of plain synthetic control's gaps, over the number of periods.

    That is one yardstick for all models: by its own gaps, a model could pass by being noisy.
    Efficient weighting has removed the variance already.
    """
    apart = system.pool - system.own[:, None]
    if spec.efficient:
        return np.full(len(apart), 1 / apart.shape[2])
    variance = (simplex_least_squares(apart).weights[:, None] @ apart).var(axis=(1, 2))
    return variance * (variance > EXACT * (apart**2).mean(axis=(1, 2))) / apart.shape[2]


def _record(step: Step, donors: Bools, noise: Floats, level: float) -> Floats:
    """Return the `COLUMNS` of one step."""
    from scipy.special import chdtri

    size = donors.sum(axis=1)
    df, objective = np.maximum(step.moments - size, 1), step.objective * ~step.exact
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = objective / (noise * step.square if step.root is None else noise)
    statistic[step.exact] = 0.0
    return np.array([size, step.moments, objective, statistic, df, chdtri(df, level)]).T
