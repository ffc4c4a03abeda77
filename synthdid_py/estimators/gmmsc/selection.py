"""Divide the pool into donors and instruments: the two procedures of Fry's section 3."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.estimators.gmmsc.moments import EXACT, Spec, Step, System, solve
from synthdid_py.solvers.simplex import simplex_least_squares

USED = 1e-7  # a smaller weight is zero
SINGLE_STEPS = 50  # of a sequential search, before it takes strides
REFIT_STEPS = 8  # the same in a batch of refits, whose paths nobody sees
COLUMNS = ("donors", "moments", "objective", "statistic", "df", "critical")


class Choice(NamedTuple):
    """The chosen models. `path` is (batch, steps, `COLUMNS`), and NaN where a problem has none."""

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
    """Make donors of the nearest units, one at a time, until the moments are not rejected.

    A long search takes strides. A larger model has more donors and fewer moments, so its statistic
    is the smaller. If that exceeds an earlier model's critical value, which is the larger, then all
    models between the two are rejected, and need not be fitted.
    """
    from scipy.special import chdtri

    batch, k, _ = system.pool.shape
    distance = ((system.pool - system.own[:, None]) ** 2).sum(axis=2)
    order, noise = np.argsort(distance, axis=1, kind="stable"), _noise(system, spec)
    system = system.in_order(order)
    single_steps = SINGLE_STEPS if batch == 1 else REFIT_STEPS
    if spec.efficient or spec.differences or not spec.standardize:
        single_steps = k  # these rescale the moments, so a larger model's statistic can be larger

    weights, exact, path = np.zeros((batch, k)), np.zeros(batch, bool), []
    size, stride = np.ones((2, batch), int)  # all models below `size` are rejected
    rows = np.arange(batch)
    while len(rows):
        tried = np.minimum(size[rows] + stride[rows] - 1, k)
        donors, skipped = np.arange(k) < tried[:, None], tried - size[rows]
        step = solve(system, donors, spec)
        record = _record(step, donors, noise[rows], spec.level)
        first_df = np.maximum(step.moments - tried + 2 * skipped, 1)
        rejected = record[:, 3] >= chdtri(first_df, spec.level)
        chosen = np.where(rejected, tried == k, skipped == 0)

        weights[rows], exact[rows] = step.weights, step.exact
        path.append(np.full((batch, len(COLUMNS)), np.nan))
        path[-1][rows[rejected | chosen]] = record[rejected | chosen]
        size[rows] = np.where(rejected, np.minimum(tried + 1, k), size[rows])
        longer = 2 * stride[rows] if len(path) >= single_steps else 1
        stride[rows] = np.where(rejected, longer, (skipped + 1) // 2)
        system, rows = system.take(~chosen), rows[~chosen]

    rank = np.argsort(order, axis=1)
    steps = [models for models in path if not np.isnan(models).all()]
    weights = np.take_along_axis(weights, rank, axis=1)
    return Choice(weights, rank < size[:, None], exact, np.stack(steps, axis=1))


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
