"""One cohort against its controls in two periods (Sant'Anna and Zhao, 2020).

Every estimator is a signed sum of means of *arms*: the treated and the controls in a panel, where
the outcome is a change, and each of them in each period in cross-sections. An arm's mean is moved
to the treated rows' covariates by propensity odds ('ipw'), by a regression ('reg') or by both
('dr'). Arrays hold one variable in each row. An influence is an observation's term in the
first-order error of the estimate, so the variance is the sum of squares of its cluster totals.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.collinear import (
    Fitted,
    independent_columns,
    pseudo_inverse,
    tied_to_kept,
    without_base_level,
)
from synthdid_py.data.formula.matrix import Origin
from synthdid_py.errors import SolverError, SynthdidError

EXTREME = 0.995  # R's DRDID drops the controls with a higher propensity score


class Arm(NamedTuple):
    """Adjacent observations, and the sign with which their mean enters the effect."""

    rows: slice
    sign: int


@dataclass
class Findings:
    """What the notes must tell about the covariates of one comparison."""

    collinear: set[int] = field(default_factory=set)
    unmatched: set[int] = field(default_factory=set)  # collinear among the controls alone
    own_collinear: set[int] = field(default_factory=set)  # left out of the treated's regression
    extreme: bool = False  # some row that is used has a propensity score above `EXTREME`
    trimmed: int = 0  # controls
    thin: float = np.inf  # the least effective size of an arm that the covariates left small


class Contrast(NamedTuple):
    """The effects, their influences (effects, observations), and each control's weight.

    `implied` is every observation's weight in the mean of its own arm. `balancing` is a control's
    weight by its odds alone or, without a propensity score, by the regression.
    """

    effects: Floats
    influence: Floats
    weights: Floats
    implied: Floats
    balancing: Floats
    findings: Findings


class _Mean(NamedTuple):
    """An arm's mean, and its derivatives in the treated's mean covariates and in the logit."""

    shares: Floats  # the weights before the regression moves the mean
    weights: Floats
    influence: Floats
    slope: Floats
    odds_slope: Floats


def contrast(
    y: Floats,
    x: Floats,
    weight: Floats,
    treated: list[Arm],
    controls: list[Arm],
    method: str,
    origins: Sequence[Origin],
    trim: float | None = None,
) -> Contrast:
    """Estimate an effect for each row of `y`. The treated observations come first.

    Controls with a propensity score of `trim` or more get no odds. They stay in both regressions.
    """
    findings, of_treated = Findings(), slice(treated[-1].rows.stop)
    x, kept = _design(x, weight, treated, controls, origins, findings)
    # Centre the covariates on the treated, so that a regression's constant is its fit for them.
    target = weight[of_treated] / weight[of_treated].sum()
    x[1:] -= (x[1:, of_treated] @ target)[:, None]
    score, trimmed = None, np.zeros(len(weight), bool)
    if len(kept) and method != "reg":
        score = fit_propensity(x, 1.0 * (np.arange(len(weight)) < of_treated.stop), weight)
        if trim is not None:
            trimmed[of_treated.stop :] = score.probability[of_treated.stop :] >= trim
        if any(trimmed[arm.rows].all() for arm in controls):
            raise SynthdidError(
                f"trim={trim:g} leaves a cohort no control, as all have higher propensity scores. "
                "Raise it."
            )
        findings.extreme = bool(score.probability[~trimmed].max() > EXTREME)
        findings.trimmed = int(trimmed.sum())

    effects, influence, weights = np.zeros(len(y)), np.empty(y.shape), np.zeros(len(weight))
    implied, balancing = np.empty(len(weight)), np.zeros(len(weight))
    slope, odds_slope = np.zeros((2, len(y), len(x)))
    for rows, sign in [*treated, *controls]:
        shares, is_control = weight[rows] / weight[rows].sum(), rows.start >= of_treated.stop
        regressors = np.full(len(x), is_control and method != "ipw" and len(kept) > 0)
        if method == "dr" and len(kept) and not is_control and len(treated) > 1:
            independent = _independent(x[1:, rows], shares)
            dummies = tied_to_kept([origins[j] for j in kept.tolist()], independent)
            regressors = np.r_[True, independent | dummies]  # see the pseudo-inverse in `_mean`
            findings.own_collinear |= set(kept[~regressors[1:]].tolist())
        log_odds = None
        if score and is_control:
            log_odds = np.where(trimmed[rows], -np.inf, score.log_odds[rows])
        mean = _mean(y[:, rows], x[:, rows], shares, log_odds, regressors)
        effects += sign * (y[:, rows] @ mean.weights)
        np.multiply(mean.influence, sign, out=influence[:, rows])
        slope += sign * mean.slope
        odds_slope += sign * mean.odds_slope
        findings.thin = min(findings.thin, _thin(mean.weights, shares))
        implied[rows] = mean.weights
        if is_control:
            weights[rows] = mean.weights / len(controls)
            balancing[rows] = (mean.shares if score else mean.weights) / len(controls)

    # The treated's mean covariates and the logit's coefficients are estimated too.
    influence[:, of_treated] += slope[:, 1:] @ (x[1:, of_treated] * target)
    if score:
        influence += odds_slope @ score.influence
    return Contrast(effects, influence, weights, implied, balancing, findings)


def _mean(y: Floats, x: Floats, plain: Floats, log_odds: Floats | None, regressors: Bools) -> _Mean:
    """Weight an arm by its odds, and move its mean by least squares to covariates of zero."""
    slope, odds_slope = np.zeros((2, len(y), len(x)))
    shares = plain
    if log_odds is not None:  # weights in proportion to p / (1 - p)
        shares = plain * np.exp(log_odds - log_odds.max())
        shares /= shares.sum()
    residual = y - (y @ shares)[:, None]
    weights, influence = shares, None
    if regressors.any():
        columns = np.flatnonzero(regressors)[1:]  # the constant is fitted by centring
        means = x[columns] @ plain
        z = x[columns] - means[:, None]
        # If the arm lacks a level, the pseudo-inverse gives it slopes that ignore the labels.
        projection = pseudo_inverse((z * plain) @ z.T, 1e-13) @ (z * plain)
        slope[:, columns] = residual @ projection.T
        residual -= slope[:, columns] @ z + (residual @ plain)[:, None]
        # The mean moves by -slope @ (its covariates), which is linear in y: these are its weights.
        shift = -(z @ shares + means) @ projection
        weights, influence = shares + shift, residual * shift
        residual -= (residual @ shares)[:, None]
    residual *= shares
    if log_odds is not None:
        odds_slope = residual @ x.T
    influence = residual if influence is None else residual + influence
    return _Mean(shares, weights, influence, slope, odds_slope)


def _independent(x: Floats, weight: Floats) -> Bools:
    centred = x - (x @ weight / weight.sum())[:, None]
    return independent_columns(centred.T, x.T, weight)


def _design(
    x: Floats,
    weight: Floats,
    treated: list[Arm],
    controls: list[Arm],
    origins: Sequence[Origin],
    findings: Findings,
) -> tuple[Floats, Ints]:
    """Return a constant and a basis of the covariates that the controls tell apart, and which."""
    if not len(x):
        return np.ones((1, len(weight))), np.arange(0)
    keep, fits = np.ones(len(x), bool), []
    for own, other in zip(treated, controls, strict=True):
        among_controls = _independent(x[:, other.rows], weight[other.rows])
        keep &= among_controls
        if not among_controls.all():
            both = np.r_[own.rows, other.rows]
            overall = _independent(x[:, both], weight[both])
            findings.collinear |= set(np.flatnonzero(~among_controls & ~overall).tolist())
            findings.unmatched |= set(np.flatnonzero(~among_controls & overall).tolist())
            rows, own_weight = x[:, other.rows].T, weight[other.rows]
            centred = rows - np.average(rows, axis=0, weights=own_weight)
            fits.append(Fitted(centred, own_weight, among_controls))
    if any(tied_to_kept(origins, fit.keep).any() for fit in fits):
        x = without_base_level(x.T, weight, origins, fits).T
        keep = np.all([_independent(x[:, arm.rows], weight[arm.rows]) for arm in controls], axis=0)
    shares = weight / weight.sum()
    x = x[keep] - (x[keep] @ shares)[:, None]
    whiten = np.linalg.inv(np.linalg.cholesky((x * shares) @ x.T))
    return np.vstack([np.ones(len(weight)), whiten @ x]), np.flatnonzero(keep)


def _thin(implied: Floats, plain: Floats) -> float:
    """Return Kish's effective size of an arm if adjusting shrank it badly, else infinity."""
    after, before = 1 / float(implied @ implied), 1 / float(plain @ plain)
    return after if after < max(before / 20, min(before / 2, 20)) else np.inf


class SeparationError(SynthdidError):
    """The covariates predict the treatment of some rows perfectly."""


class Propensity(NamedTuple):
    """Each row's log odds and probability of treatment, and its influence on the coefficients."""

    log_odds: Floats
    probability: Floats
    influence: Floats


def fit_propensity(x: Floats, treated: Floats, weight: Floats) -> Propensity:
    """Fit a logit on `x`, which is (variables, rows) and starts with the constant.

    Controls that resemble no treated row, such as those of a region without treatment, send a
    coefficient to minus infinity. That is harmless: their odds, which weight them, go to zero. The
    same on the treated side is a failure of overlap.
    """
    from scipy.special import expit

    weight = weight / weight.sum()
    share = weight @ treated
    index = np.full(len(weight), np.log(share / (1 - share)))
    probability = np.full(len(weight), share)

    def derivatives() -> tuple[Floats, Floats]:
        hessian = (x * (weight * probability * (1 - probability))) @ x.T
        return weight * (treated - probability), np.linalg.pinv(hessian, hermitian=True)

    def loss(index: Floats) -> float:
        softplus = np.log1p(np.exp(-np.abs(index))) + np.maximum(index, 0)
        return float(weight @ (softplus - treated * index))

    current = loss(index)
    for _ in range(200):
        residual, inverse = derivatives()
        gradient = x @ residual
        move = inverse @ gradient @ x
        done = gradient @ inverse @ gradient < 1e-11 * share * (1 - share)
        while not done and (trial := loss(index + move)) > current + 1e-14:
            move /= 2
        index += move
        probability = expit(index)
        if done:
            if (move * treated).max() > 0.1:  # the likelihood is flat, yet these odds still grow
                raise SeparationError
            residual, inverse = derivatives()
            return Propensity(index, probability, inverse @ (x * residual))
        current = trial
    raise SolverError("The propensity score did not converge. Use fewer covariates.")
