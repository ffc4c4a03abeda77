"""From outcome series to weights and gaps, on batches of plain arrays."""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.estimators.gmmsc.moments import Spec, System, scaled, solve
from synthdid_py.estimators.gmmsc.selection import Choice, select


class Series(NamedTuple):
    """A treated unit and the units that serve it. A leading axis of one serves a whole batch.

    Attributes
    ----------
    own, pool, outside : (batch, periods), (batch, units, periods)
        The pool may be donors or instruments. Those outside it are instruments, and are read only
        in the periods that are fitted.
    traits : (batch, 1 + pool, predictors), optional
    """

    own: Floats
    pool: Floats
    outside: Floats
    traits: Floats | None = None


class UnitFit(NamedTuple):
    """The gaps in all periods, and the models behind them."""

    gaps: Floats
    choice: Choice


def fit(series: Series, periods: Ints, spec: Spec) -> UnitFit:
    """Select the donors and fit their weights on `periods`, which is (batch, n)."""
    system, own, pool = _prepare(series, periods, spec)
    choice = select(system, spec)
    return UnitFit(own - (choice.weights[:, None] @ pool)[:, 0], choice)


def fit_blocks(series: Series, periods: Ints, blocks: Ints, donors: Bools, spec: Spec) -> Floats:
    """Return the gaps of one problem, fitted on each of `blocks` with the same `donors`.

    Blocks are too short to estimate an efficient weighting, so that comes from all `periods`.
    """
    root = None
    if spec.efficient:
        root = solve(_prepare(series, periods, spec)[0], donors, spec).root
    system, own, pool = _prepare(series, blocks, spec)
    step = solve(system, donors.repeat(len(blocks), axis=0), spec, root)
    return own - (step.weights[:, None] @ pool)[:, 0]


def _at(values: Floats, periods: Ints) -> Floats:
    if len(periods) == 1:
        return values[..., periods[0]]
    return values[0][:, periods].swapaxes(0, 1)


def _prepare(series: Series, periods: Ints, spec: Spec) -> tuple[System, Floats, Floats]:
    """Return the system, and the treated and pool series in all periods, net of level and terms."""
    k, batch = series.pool.shape[1], max(len(series.own), len(periods))
    raw = np.concatenate([series.own[:, None], series.pool, series.outside], axis=1)
    net = raw[:, : 1 + k]
    if spec.constraint != "none":  # weights that sum to one let any common series cancel
        net = net - net[:, :1]
    elif spec.standardize:
        net = net - _at(series.pool, periods).mean(axis=(1, 2), keepdims=True)
    fitted = np.take_along_axis(net, periods[:, None], axis=2)
    units = _at(raw[:, 1:], periods)
    lags = [_at(raw, periods - lag) for lag in range(1, spec.lags + 1)]
    if spec.differences:
        lags = [lagged - lagged.mean(axis=1, keepdims=True) for lagged in lags]
    always = np.concatenate([units[:, :0], *lags], axis=1)
    levels = units
    if spec.terms:
        powers = np.arange(raw.shape[2], dtype=float)[:, None] ** np.arange(spec.terms)
        basis = powers[periods].swapaxes(1, 2)
        inverse = np.linalg.pinv(basis)
        net = net - fitted @ inverse @ powers.T
        fitted, units, always = (a - a @ inverse @ basis for a in (fitted, units, always))
    if spec.standardize:
        units, always = units if spec.differences else scaled(units, levels), scaled(always, levels)
    constant = np.full((batch, 1, periods.shape[1]), float(not spec.terms))
    always = np.concatenate([constant, always], axis=1)
    system = System(fitted[:, 0], fitted[:, 1:], units, always, _traits(series, fitted, spec))
    return system, net[:, 0], net[:, 1:]


def _traits(series: Series, fitted: Floats, spec: Spec) -> Floats:
    """Put the predictors on the outcome's scale: their spread becomes the donors' distance."""
    if series.traits is None:
        return fitted[..., :0]
    traits = np.broadcast_to(series.traits, (len(fitted), *series.traits.shape[1:]))
    if not spec.standardize:
        return traits
    distance = np.sqrt(((fitted[:, 1:] - fitted[:, :1]) ** 2).mean(axis=(1, 2), keepdims=True))
    columns = traits.swapaxes(1, 2)[:, :, None]
    return scaled(columns, columns)[:, :, 0].swapaxes(1, 2) * distance
