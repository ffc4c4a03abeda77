"""Time spt beside the paper's recipe, and a staggered fit beside a single one."""

import os
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import osqp
import pandas as pd
from common import best_time
from scipy import sparse

import synthdid_py as sd

FORMULA = "y ~ treat | state + year"
DRAWS, TIMED_DRAWS, CANDIDATES = 1000, 20, 500


def recipe(data):
    """Time row multipliers and OSQP at each candidate, and extrapolate to all the draws."""
    rng, y = np.random.default_rng(0), data["y"].to_numpy()
    treated = data.loc[data["treat"] == 1, "state"].iloc[0]
    cell = data.groupby(["state", "year"]).ngroup().to_numpy()

    def system(weights):
        trends = np.diff(
            (np.bincount(cell, weights * y) / np.bincount(cell, weights)).reshape(50, -1)
        )
        return np.delete(trends, treated, axis=0).T, trends[treated]

    (a, b), h = system(np.ones(len(y))), len(y) ** 0.01
    rows = sparse.csc_matrix(np.vstack([np.ones(49), np.eye(49)]))
    start = time.perf_counter()
    for _ in range(TIMED_DRAWS):
        a_star, b_star = system(rng.exponential(size=len(y)))
        a_star, b_star = a + h * (a_star - a), b + h * (b_star - b)
        solver = osqp.OSQP()  # set up once per draw, and warm-started across candidates
        gram = sparse.csc_matrix(np.triu(2 * a_star.T @ a_star))
        solver.setup(
            gram,
            np.zeros(49),
            rows,
            np.eye(50)[0],
            np.ones(50),
            eps_abs=1e-6,
            eps_rel=1e-6,
            verbose=False,
        )
        for effect in np.linspace(-1, 1, CANDIDATES):
            solver.update(q=-2 * (a_star.T @ b_star - effect * a_star[-1]))
            solver.solve(raise_error=True)
    return (time.perf_counter() - start) * DRAWS / TIMED_DRAWS


def first_call(cache):
    code = (
        "import time, synthdid_py as sd; data = sd.datasets.simulate_spt();"
        "t = time.perf_counter();"
        f"sd.spt({FORMULA!r}, data, progress=False); print(time.perf_counter() - t)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(subprocess.check_output([sys.executable, "-c", code], env=environment))


def million_rows(starts):
    """Draw 50 states by 20 years with 1,000 rows in each cell."""
    rng = np.random.default_rng(0)
    state, year, _ = (index.ravel() for index in np.indices((50, 20, 1000)))
    treat = year >= np.r_[starts, np.full(50 - len(starts), np.inf)][state]
    means = rng.normal(0, 0.05, (50, 20))
    means[: len(starts)] = means[len(starts) :].mean(axis=0)
    y = means[state, year] + rng.normal(0, 0.7, len(state))
    return pd.DataFrame({"state": state, "year": year, "treat": treat, "y": y})


if __name__ == "__main__":
    data = sd.datasets.simulate_spt()
    ours, fit = best_time(lambda: sd.spt(FORMULA, data, progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    plain = recipe(data)
    print(f"{len(data):,} rows: spt {ours:.2f} s, recipe {plain:.0f} s, ratio {plain / ours:.0f}")
    print(f"peak memory of the process, with the data: {peak:.2f} GB")
    rowwise, _ = best_time(
        lambda: sd.spt(FORMULA, data, multiplier="exponential", progress=False), 1
    )
    print(f"with exponential multipliers on every row: {rowwise:.1f} s")
    with tempfile.TemporaryDirectory() as cache:
        print(f"first call: {first_call(cache):.1f} s compiling, {first_call(cache):.1f} s cached")

    single, staggered = million_rows([19]), million_rows([10, 11, 12, 13, 14])
    one, _ = best_time(lambda: sd.spt(FORMULA, single, progress=False))
    many, _ = best_time(lambda: sd.spt(FORMULA, staggered, progress=False), 2)
    print(
        f"a million rows: one cohort and period {one:.2f} s, "
        f"5 cohorts and 10 horizons {many:.1f} s, ratio {many / one:.0f}"
    )
