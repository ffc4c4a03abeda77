"""Fry's simulation design, calibrated to the Penn World Table, and Powell's estimator."""

import sys

import numpy as np
import pandas as pd
from common import REFERENCE

from synthdid_py.datasets.fry import Economy
from synthdid_py.solvers.simplex import simplex_least_squares


def calibrate():
    """Fit four factors to growth rates in percent."""
    path = REFERENCE / "penn_world_table.csv"
    if not path.exists():
        print("No reference data: using the artificial calibration.", file=sys.stderr)
        return Economy.fit(None)
    levels = pd.read_csv(path, sep=";").pivot(index="country", columns="year", values="log_gdp")
    return Economy.fit(100 * levels.diff(axis=1).iloc[:, 1:])


def draw_sets(economy, n, donors, hull, rng):
    """Draw `n` sets of a treated country, its donors and 20 others.

    With `hull`, keep those whose treated loadings lie in the donors' convex hull. Also return the
    share of all sets in which they do.
    """
    countries = np.tile(np.arange(len(economy.loadings)), (20 * n + 200, 1))
    sets = rng.permuted(countries, axis=1)[:, : donors + 21]
    loadings = economy.loadings[sets]
    inside = simplex_least_squares(loadings[:, 1 : 1 + donors], loadings[:, 0]).value < 1e-12
    return (sets[inside] if hull else sets)[:n], inside.mean()


def powell(y, n_pre, rounds=10):
    """Return the effects by period of Powell's estimator, as section 4 of Fry describes it.

    `y` is (units, periods), with the treated unit first. Every unit gets a synthetic control. In
    its moment with unit j as the instrument, j's outcome is replaced by a prediction from the
    other fits. Fry's text weights the fits by their objectives; here the weight is its inverse,
    so that a good fit counts for more.
    """
    n, pre = len(y), y[:, :n_pre]
    gram, others = pre @ pre.T / n_pre, 1 - np.eye(n)
    weights, fit = others / (n - 1), np.full(n, 1 / n)
    for _ in range(rounds):
        gaps, mass = pre - weights @ pre, fit @ weights**2
        predicted = (fit[:, None] * weights).T @ gaps + mass[:, None] * pre
        predicted = (predicted + fit[:, None] * (weights @ pre)) / (fit + mass)[:, None]
        products = gram * others + np.diag((predicted * pre).mean(axis=1))
        points = (products - gram[:, None]) * others[:, None]
        weights, value = simplex_least_squares(points, upper=others, start=weights)
        fit = 1 / (value + 1e-6 * value.mean() + 1e-12)
        fit /= fit.sum()
    exposure = (np.eye(n) - weights)[:, 0]
    return (fit * exposure) @ (y - weights @ y) / (fit @ exposure**2)
