"""Time sequential selection and subsampling, 50 donors and 100 pre-periods, beside cvxpy.

Run by hand, after `pip install cvxpy`: python tests/benchmarks/speed_gmmsc.py
Both sides go from arrays to the donors' weights and those of all 79 blocks, on five panels.
Some blocks meet the moments exactly; their weights are not unique, and differ between solvers.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from common import best_time
from scipy.stats import chi2

import synthdid_py as sd
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.weights import Series, fit, fit_blocks
from synthdid_py.inference.subsampling import default_length, moving_blocks

PRE = np.arange(100)
BLOCKS = moving_blocks(PRE, default_length(100), 101 - default_length(100))


def ours(y):
    series = Series(y[None, 0], y[None, 1:], y[None, :0])
    gaps, choice = fit(series, PRE[None], Spec())
    return np.vstack([gaps, fit_blocks(series, PRE[None], BLOCKS, choice.donors, Spec())])


def afresh(points):
    w = cp.Variable(len(points), nonneg=True)
    value = cp.Problem(cp.Minimize(cp.sum_squares(w @ points)), [cp.sum(w) == 1]).solve("CLARABEL")
    return w.value, value


def compiled(shape):
    """Return a solver that cvxpy compiles once, for all points of one shape."""
    w, given = cp.Variable(shape[0], nonneg=True), cp.Parameter(shape)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w @ given)), [cp.sum(w) == 1])

    def solve(points):
        given.value = points
        value = problem.solve("CLARABEL")
        return w.value, value

    return solve


def peer(y, reuse):
    apart = y[1:] - y[0]
    order = np.argsort((apart[:, PRE] ** 2).sum(axis=1))

    def points(n, periods):
        z = y[1:][order[n:]][:, periods]
        z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
        z = np.vstack([np.full(len(periods), max(len(z), 1) ** 0.5), z])
        return apart[order[:n]][:, periods] @ z.T / len(periods)

    variance = (afresh(apart[:, PRE])[0] @ apart[:, PRE]).var()
    for n in range(1, 51):
        weights, value = afresh(points(n, PRE))
        if len(PRE) * value / variance < chi2.isf(0.05, max(1, 51 - 2 * n)):
            break
    solve = compiled((n, 51 - n)) if reuse else afresh
    return -np.array([weights, *(solve(points(n, b))[0] for b in BLOCKS)]) @ apart[order[:n]]


def main():
    frames = [sd.datasets.simulate_gmmsc(50, 0, seed=seed) for seed in range(5)]
    panels = [frame["y"].to_numpy().reshape(51, -1) for frame in frames]
    contenders = {
        "synthdid_py": ours,
        "cvxpy": lambda y: peer(y, False),
        "cvxpy, one compiled problem for all blocks": lambda y: peer(y, True),
    }
    timed = {name: best_time(lambda f=f: [*map(f, panels)]) for name, f in contenders.items()}
    base, expected = timed["synthdid_py"]
    for name, (seconds, gaps) in timed.items():
        apart = np.abs(np.subtract(gaps, expected))
        agreement = f"gaps within {apart[:, 0].max():.0e}; blocks' median {np.median(apart):.0e}"
        print(f"{name:45}{seconds / 5:8.4f} s{seconds / base:7.1f}x   {agreement}")
    formula = "y ~ treat | country + year"
    for name in ("auto", "subsampling"):
        fit = partial(sd.gmmsc, formula, inference=name)
        seconds, _ = best_time(lambda fit=fit: [fit(frame).event_study() for frame in frames])
        print(f"{f'sd.gmmsc, {name}, with event study':45}{seconds / 5:8.4f} s")


if __name__ == "__main__":
    main()
