"""How long a gap lasts, and how to take that out of the gaps before they are permuted.

The working model is that a gap is an AR(1) process plus white noise, so that

    corr(gap[s], gap[t]) = share * rho ** |s - t|    for s != t.

It runs from independent gaps (share = 0) to nearly a random walk (share = 1, rho near 1). One short
series says little about the two numbers, and errs towards independence. So they are also fitted to
placebos, each unit's gap to its own synthetic control in the same blank periods, and the more
cautious of the two fits is used.
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.design.population import Population
from synthdid_py.solvers.simplex import simplex_least_squares

RHOS = (0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995)
SHARES = (0.2, 0.4, 0.6, 0.8, 0.9, 0.97, 1.0)
MOST_PLACEBOS = 100


class Persistence(NamedTuple):
    """The lasting part of a gap: its first autocorrelation, and its share of the variance."""

    rho: float
    share: float

    def root(self, times: Ints) -> Floats:
        """Return the lower triangular L with ``gaps = L @ shocks``, for uncorrelated shocks."""
        correlation = self.share * self.rho ** np.abs(times[:, None] - times)
        np.fill_diagonal(correlation, 1.0)
        return np.linalg.cholesky(correlation)

    def shocks(self, gaps: Floats, times: Ints) -> Floats:
        """Return what is new in each gap, given the earlier ones."""
        return _solve(self.root(times), gaps)

    def whiten(self, blank: Floats, after: Floats, times: Ints) -> tuple[Floats, Floats]:
        """Return stand-ins for the gaps that are interchangeable, with the same mean in `after`.

        `times` holds the positions of the blank periods, and then those of the experiment. A
        constant effect moves the stand-ins of `after` by itself, and leaves the others alone.
        """
        n_blank, root = len(blank), self.root(times)
        past, carry, fresh = (
            root[:n_blank, :n_blank], root[n_blank:, :n_blank], root[n_blank:, n_blank:],
        )  # fmt: skip

        # Without an effect, after = forecast + fresh @ new shocks.
        shocks = _solve(past, blank)
        forecast = carry @ shocks

        # So mean(after) = mean(forecast) + c @ new shocks, with c the column means of `fresh`.
        # That varies as much as the plain mean of n shocks does, times `scale` = sqrt(n) |c|.
        scale = np.sqrt(len(after)) * np.linalg.norm(fresh.mean(axis=0))

        # The experiment's own shocks, net of any constant effect, also show how large shocks are.
        surprise = after - forecast
        new = _solve(fresh, surprise - surprise.mean())
        return forecast.mean() + scale * shocks, after.mean() + scale * (new - new.mean())


INDEPENDENT = Persistence(0.0, 0.0)
MODELS = (INDEPENDENT, *(Persistence(*pair) for pair in product(RHOS, SHARES)))


def _solve(root: Floats, gaps: Floats) -> Floats:
    from scipy.linalg import solve_triangular

    return solve_triangular(root, gaps, lower=True)


def placebo_gaps(population: Population, standardize: bool) -> Floats:
    """Return units' blank gaps to their own synthetic controls, with a row for each unit.

    The mean gap of the fitting periods is taken out: a unit beyond the range of the others has a
    lasting gap for that reason alone, which a design does not share.
    """
    predictors, n = population.predictors(standardize), len(population.units)
    if not predictors.size:  # all units are alike in the fitting periods
        return np.empty((0, population.blank.sum()))
    units = np.linspace(0, n - 1, min(n, MOST_PLACEBOS)).round().astype(np.intp)
    own = units[:, None] == np.arange(n)
    # The small ridge settles on the most even weights where many fit perfectly.
    ridge = 1e-9 * (predictors**2).sum() / n
    upper = np.where(own, 0.0, np.inf)
    weights = simplex_least_squares(predictors, predictors[units], ridge=ridge, upper=upper).weights
    outcomes = population.outcomes - population.outcomes.mean(axis=0)
    gaps = (own - weights) @ outcomes
    gaps -= gaps[:, ~population.blank].mean(axis=1, keepdims=True)
    # A unit with a twin has no gap but for rounding and the ridge, and so says nothing.
    return gaps[np.abs(gaps).max(axis=1) > 1e-6 * np.abs(outcomes).max()][:, population.blank]


def fit_persistence(
    population: Population, standardize: bool, blank: Floats, times: Ints
) -> Persistence:
    """Choose the model for a design whose `blank` gaps lie at the event times `times`."""
    if len(blank) < 2:
        return INDEPENDENT
    own = likeliest(blank[None], times)
    pooled = likeliest(placebo_gaps(population, standardize), np.flatnonzero(population.blank))

    def expected_error(model: Persistence) -> float:
        """Return the mean square of the stand-ins, for an experiment as long as `blank`."""
        n = len(blank)
        stand_ins, _ = model.whiten(blank, np.zeros(n), np.append(times, np.arange(n)))
        return float(np.mean(stand_ins**2))

    return max(pooled, own, key=expected_error)


def panel_correlation(population: Population, standardize: bool) -> float:
    """Return the first autocorrelation of the placebos' gaps, if the last quarter were blank.

    It describes the data, whichever periods the plan leaves blank.
    """
    n = len(population.periods)
    times = np.arange(n - n // 4, n)
    if len(times) < 2:
        return 0.0
    held_out = replace(population, blank=np.arange(n) >= times[0])
    rho, share = likeliest(placebo_gaps(held_out, standardize), times)
    return rho * share


def likeliest(series: Floats, times: Ints) -> Persistence:
    """Fit one model to all rows by normal likelihood. Each has mean zero and its own variance."""
    series = series[series.any(axis=1)]
    if not len(series) or len(times) < 2:
        return INDEPENDENT

    def log_likelihood(model: Persistence) -> float:
        # With each row's variance at its best value, this is the mean over rows, up to a constant.
        root = model.root(times)
        variances = (_solve(root, series.T) ** 2).mean(axis=0)
        value = -len(times) / 2 * np.log(variances).mean() - np.log(root.diagonal()).sum()
        return float(value)

    # Models that the data cannot tell apart must not be ranked by rounding: take the first.
    values = np.array([log_likelihood(model) for model in MODELS])
    return MODELS[np.argmax(values >= values.max() - 1e-8)]
