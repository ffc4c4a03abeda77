"""The steps of `factor` on plain arrays: find the factors, count them, and impute."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.model import Solution
from synthdid_py.data.cells import signature

THRESHOLD = 2.858  # times the median singular value (Gavish and Donoho, 2014)
MOST_TRIED = 10  # factors, in cross-validation
DONOR_FOLDS = 5


class Components(NamedTuple):
    """The donors' mean path b, and the decomposition ``U diag(s) V`` of what is left of them.

    The rows of V are the factors. Every array has a leading axis for a batch of problems.
    """

    period_effects: Floats
    u: Floats
    s: Floats
    v: Floats


@dataclass(frozen=True, eq=False)
class Imputation(Solution):
    """A fit, with the number of factors that the rule calls for and that the periods allow."""

    wanted: Ints
    used: Ints


def decompose(donors: Floats, fixed_effects: bool) -> Components:
    """Find the principal components of `donors`, which is (batch, donors, periods)."""
    period_effects, net = np.zeros_like(donors[:, 0]), donors
    if fixed_effects:
        period_effects = donors.mean(axis=1)
        net = donors - period_effects[:, None]
        net = net - net.mean(axis=2, keepdims=True)
    u, s, v = np.linalg.svd(net, full_matrices=False)

    # Singular values that are mere rounding are zero. Removing the means always leaves one such.
    rounding = 1e-13 * np.linalg.norm(donors, axis=(1, 2))[:, None]
    s = np.where(s > rounding, s, 0.0)
    rank = max(min(donors.shape[1:]) - int(fixed_effects), 1)
    return Components(period_effects, u[..., :rank], s[:, :rank], v[:, :rank])


def held_out_errors(donors: Floats, cohort: int, fixed_effects: bool) -> Floats:
    """Impute each donor from the other folds, as if it adopted with the `cohort`.

    Return the gaps from then on, for each number of factors: (batch, counts, donors, periods).
    """
    batch, n_donors, n_periods = donors.shape
    # With more than half as many factors as donors, a factor is little but one donor's noise.
    most = min(MOST_TRIED, n_donors // 2, cohort - int(fixed_effects) - 1)
    errors = np.zeros((batch, most + 1, n_donors, n_periods - cohort))
    if n_donors == 1:
        return errors

    # Deal the donors out in an order that depends only on their paths before the onset.
    early = donors[..., :cohort] - donors[..., :1]
    order = np.argsort(signature(early.reshape(-1, cohort)).reshape(batch, -1), kind="stable")
    donors = np.take_along_axis(donors, order[..., None], axis=1)
    for fold in range(min(DONOR_FOLDS, n_donors)):
        held = slice(fold, None, DONOR_FOLDS)
        others = decompose(np.delete(donors, held, axis=1), fixed_effects)
        x = _regressors(others, np.minimum((others.s > 0).sum(axis=1), most), fixed_effects)
        y = donors[:, held] - others.period_effects[:, None]

        # Gram-Schmidt over the pre-periods: each step takes one more regressor out of y, and out
        # of the later regressors. So step r leaves the gaps of the regression on r factors.
        for r in range(most + 1):
            if r < x.shape[1]:
                regressor = x[:, [r]]
                fitted = regressor[..., :cohort].swapaxes(1, 2)
                square = (fitted**2).sum(axis=1, keepdims=True)
                slope = fitted / np.where(square > 1e-20, square, np.inf)
                y = y - y[..., :cohort] @ slope * regressor
                x = x - x[..., :cohort] @ slope * regressor
            errors[:, r, held] = y[..., cohort:]
    return np.take_along_axis(errors, np.argsort(order)[:, None, :, None], axis=2)


def best_count(losses: Floats) -> Ints:
    """Return the count with the least of `losses` (batch, counts); of exact fits, the smallest."""
    tie = 1e-12 * losses[:, :1]
    return (losses <= losses.min(axis=1, keepdims=True) + tie).argmax(axis=1)


def impute(
    treated: Floats,
    donors: Components,
    periods: Ints,
    factors: Ints | int | str,
    fixed_effects: bool,
) -> Imputation:
    """Regress `treated` (batch, periods) on the factors, in the `periods` (batch, n)."""
    y = treated - donors.period_effects

    most = _most_factors(donors, periods, fixed_effects)
    if not isinstance(factors, str):
        wanted = np.full(len(donors.s), factors)
    elif factors == "threshold":
        wanted = (donors.s > THRESHOLD * np.median(donors.s, axis=1, keepdims=True)).sum(axis=1)
    else:
        wanted = cross_validate([(treated[:, None], periods)], donors, fixed_effects)
    used = np.minimum(wanted, most)

    # Least squares on the pre-periods gives (a, loadings). The gaps are y less that fit.
    x = _regressors(donors, used, fixed_effects)
    coefficients = _in(periods, y[:, None]) @ np.linalg.pinv(_in(periods, x), 1e-10)
    gaps = y - (coefficients @ x)[:, 0]

    # As V = diag(1 / s) U' (donors - b), the fit weights the donors by U (loadings / s).
    loadings = coefficients[:, 0, 1:]
    n_factors = loadings.shape[1]
    per_value = loadings / np.where(donors.s > 0, donors.s, np.inf)[:, :n_factors]
    weights = (donors.u[..., :n_factors] @ per_value[..., None])[..., 0]
    if fixed_effects:  # b, their mean, adds an equal share for each
        weights = weights + 1 / weights.shape[1]
    return Imputation(gaps, weights, wanted, used)


def _in(periods: Ints, values: Floats) -> Floats:
    """Take each problem's `periods` from `values`, which is (batch, variables, periods)."""
    return np.take_along_axis(values, periods[:, None], axis=2)


def _regressors(donors: Components, used: Ints, fixed_effects: bool) -> Floats:
    """Return the constant and the factors, with zeros for those that a problem does not use."""
    is_used = np.arange(used.max()) < used[:, None]
    factors = np.where(is_used[..., None], donors.v[:, : used.max()], 0.0)
    return np.pad(factors, ((0, 0), (1, 0), (0, 0)), constant_values=float(fixed_effects))


def _most_factors(donors: Components, periods: Ints, fixed_effects: bool) -> Ints:
    """Count the factors that leave a regression on the `periods` one degree of freedom."""
    return np.minimum((donors.s > 0).sum(axis=1), periods.shape[1] - int(fixed_effects) - 1)


def cross_validate(
    cohorts: list[tuple[Floats, Ints]], donors: Components, fixed_effects: bool
) -> Ints:
    """Return Xu's count: the one that best predicts each treated unit's pre-periods in turn.

    A cohort is its units' series (batch, units, periods) and pre-periods; the earliest is first.
    """
    most = _most_factors(donors, cohorts[0][1], fixed_effects)

    def loss(n_factors: int, treated: Floats, periods: Ints) -> Floats:
        y = _in(periods, treated - donors.period_effects[:, None])
        x = _in(periods, _regressors(donors, np.minimum(n_factors, most), fixed_effects))
        inverse = np.linalg.pinv(x, 1e-10)
        # Leaving a period out turns its residual e into e / (1 - leverage).
        leverage = np.einsum("btr,brt->bt", inverse, x)[:, None]
        return (((y - y @ inverse @ x) / (1 - leverage).clip(1e-12)) ** 2).sum(axis=(1, 2))

    counts = range(min(MOST_TRIED, most.max()) + 1)
    losses = [sum(loss(n_factors, *cohort) for cohort in cohorts) for n_factors in counts]
    return np.minimum(best_count(np.column_stack(losses)), most)
