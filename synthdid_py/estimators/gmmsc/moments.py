"""Equation (1) of Fry for given roles, on batches of plain arrays. Time is the last axis."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.solvers.ridge import ridge_weights

EXACT = 1e-16  # an objective below this share of a typical donor's is zero
SINGULAR = 1e-11  # as is a singular value below this share of the largest


@dataclass(frozen=True)
class Spec:
    """The options that define the estimator. `terms` is 1 for an intercept, 2 with a trend."""

    selection: str = "auto"
    efficient: bool = False
    constraint: str = "convex"
    standardize: bool = True
    terms: int = 0
    lags: int = 0
    differences: bool = False
    level: float = 0.05  # of each Sargan-Hansen test


class System(NamedTuple):
    """The periods that are fitted. The gap is ``own - weights @ pool``, net of any terms.

    Attributes
    ----------
    own, pool : (batch, periods), (batch, pool, periods)
    units : (batch, pool + outside, periods)
        The series that may be instruments, those of the pool first.
    always : (batch, n, periods)
        The instruments of every model: the constant and the lags.
    traits : (batch, 1 + pool, predictors)
        The treated unit's predictors, then the pool's.
    """

    own: Floats
    pool: Floats
    units: Floats
    always: Floats
    traits: Floats

    def take(self, rows: Bools) -> "System":
        """Return some of the problems."""
        return self if rows.all() else System(*(values[rows] for values in self))

    def in_order(self, order: Ints) -> "System":
        """Put each problem's pool in its own `order`, which is (batch, pool)."""
        problem, k = np.arange(len(order))[:, None], order.shape[1]
        outside = np.tile(np.arange(k, self.units.shape[1]), (len(order), 1))
        return self._replace(
            pool=self.pool[problem, order],
            units=self.units[problem, np.hstack([order, outside])],
            traits=self.traits[problem, np.pad(order + 1, ((0, 0), (1, 0)))],
        )


class Step(NamedTuple):
    """One model's fit, with its number of moments and its instruments' mean square.

    The weighting matrix is ``root.T @ root``, or the identity without one.
    """

    weights: Floats
    objective: Floats
    exact: Bools
    moments: Floats
    square: Floats
    root: Floats | None


def solve(system: System, donors: Bools, spec: Spec, root: Floats | None = None) -> Step:
    """Fit with the `donors` (batch, pool), and all other units as instruments.

    A `root` replaces the first step of efficient weighting.
    """
    n, columns = system.own.shape[1], np.flatnonzero(donors.any(axis=0))
    tools = _instruments(system, donors, spec)
    squares = np.einsum("bmt,bmt->bm", tools, tools) / n
    count = (squares > 0).sum(axis=1)
    if spec.standardize:  # a gap in means passes straight into the estimate
        tools[:, 0] *= np.sqrt((count - 1).clip(1))[:, None]
    if min(tools.shape[1], len(columns)) > n and not spec.efficient:
        # The objective needs only the instruments' cross-products, which n of them can have too.
        tools = np.asarray(np.linalg.qr(tools, mode="r"))
    series = np.concatenate([system.own[:, None], system.pool[:, columns]], axis=1)
    traits, allowed = system.traits[:, np.append(0, 1 + columns)], donors[:, columns]
    points = np.concatenate([series @ tools.swapaxes(1, 2) / n, traits], axis=2)
    if spec.efficient:
        if root is None:
            gap = series[:, :1] - _minimize(points, allowed, spec)[:, None] @ series[:, 1:]
            root = _whitener(_bartlett(tools * gap), traits.shape[2])
        points = points @ root.swapaxes(1, 2)
    weights = np.zeros(donors.shape)
    weights[:, columns] = found = _minimize(points, allowed, spec)
    objective = ((points[:, 0] - (found[:, None] @ points[:, 1:])[:, 0]) ** 2).sum(axis=1)
    exact = objective <= EXACT * np.einsum("bkm,bkm->b", points, points) / len(columns)
    moments = count + system.traits.any(axis=1).sum(axis=1)
    if spec.differences:  # each set of deviations sums to zero
        moments -= spec.lags + (squares[:, system.always.shape[1] :] > 0).any(axis=1)
    return Step(weights, objective, exact, moments, squares.sum(axis=1) / count.clip(1), root)


def scaled(series: Floats, reference: Floats) -> Floats:
    """Give each series mean zero and variance one; zero if it is mere rounding of `reference`."""
    series = series - series.mean(axis=-1, keepdims=True)
    spread = np.sqrt(np.einsum("...t,...t->...", series, series) / series.shape[-1])[..., None]
    floor = 1e-13 * np.abs(reference).max(axis=(-2, -1), keepdims=True, initial=0.0)
    return series / np.where(spread > floor, spread, np.inf)


def bandwidth(n: int) -> int:
    """Return Newey and West's number of lags for `n` periods."""
    return int(4 * (n / 100) ** (2 / 9))


def _instruments(system: System, donors: Bools, spec: Spec) -> Floats:
    """Return the instruments, the constant first, with zeros in the donors' places."""
    used = np.ones((*system.units.shape[:2], 1), bool)
    used[:, : donors.shape[1], 0] = ~donors
    rows = np.asarray(used.any(axis=(0, 2)))
    kept = slice(rows.argmax(), None) if rows[rows.argmax() :].all() else rows  # a slice is no copy
    used = used[:, kept]
    tools = np.concatenate([system.always, system.units[:, kept]], axis=1)
    units = tools[:, system.always.shape[1] :]
    units[~used[..., 0]] = 0.0
    if spec.differences:  # deviations from their mean span all differences, and favour no unit
        apart = (units - units.sum(axis=1)[:, None] / used.sum(axis=1)[:, None].clip(1)) * used
        units[:] = scaled(apart, system.units) if spec.standardize else apart
    return tools


def _minimize(points: Floats, allowed: Bools, spec: Spec) -> Floats:
    """Bring the weighted donors' points closest to the first point, with the shortest weights."""
    if spec.constraint == "uniform" or (spec.constraint == "convex" and allowed.shape[1] == 1):
        return allowed / allowed.sum(axis=1, keepdims=True)
    if spec.constraint == "convex":
        return ridge_weights(points[:, 1:] - points[:, :1], allowed=allowed)
    return (points[:, :1] @ np.linalg.pinv(points[:, 1:] * allowed[..., None], SINGULAR))[:, 0]


def _bartlett(scores: Floats) -> Floats:
    """Return moving sums whose cross-products are the Newey-West covariance of the scores."""
    n = scores.shape[-1]
    width = bandwidth(n) + 1
    sums = np.zeros((*scores.shape[:-1], n + width - 1))
    for lag in range(width):
        sums[..., lag : lag + n] += scores
    return sums / np.sqrt(n * width)


def _whitener(scores: Floats, n_traits: int) -> Floats:
    """Invert the root of the moments' covariance. Predictors get the average moment's variance."""
    m, lengths = scores.shape[1], np.linalg.norm(scores, axis=2)
    typical = np.sqrt((lengths**2).sum(axis=1) / (lengths > 0).sum(axis=1).clip(1))
    lengths = np.where(lengths > 0, lengths, np.inf)
    scores = scores / lengths[..., None]
    values, vectors = np.linalg.eigh(scores @ scores.swapaxes(1, 2))
    values = np.where(values > 1e-12 * values[:, -1:], values, np.inf)
    root = np.eye(m + n_traits) / np.where(typical > 0, typical, 1.0)[:, None, None]
    whitener = vectors.swapaxes(1, 2) / np.sqrt(values)[..., None] / lengths[:, None]
    noisy = typical > 0  # after a perfect fit, every weighting gives the same weights
    root[noisy, :m, :m] = whitener[noisy]
    return root
