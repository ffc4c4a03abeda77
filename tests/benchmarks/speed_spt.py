"""Time spt beside the paper's recipe, and beside an earlier release from this clone's history."""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import osqp
import pandas as pd
from common import REFERENCE, TESTS, best_time, unpack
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


def many_donors(donors, treated):
    """Draw an aggregate panel of 20 periods with two factors, treated in the last 5."""
    rng, n = np.random.default_rng(0), donors + treated
    y = rng.normal(size=(n, 20)) + 0.5 * rng.normal(size=(n, 2)) @ rng.normal(size=(2, 20))
    state, year = (index.ravel() for index in np.indices(y.shape))
    treat = (state < treated) & (year >= 15)
    return pd.DataFrame({"state": state, "year": year, "treat": treat, "y": y.ravel(), "se": 1.0})


def time_in(folder, data, options):
    """Time a fit by the package in `folder`, once a small fit has loaded its compiled code."""
    code = (
        "import pickle, sys, time, synthdid_py as sd\n"
        "for data, options in pickle.load(sys.stdin.buffer):\n"
        "    start = time.perf_counter()\n"
        f"    sd.spt({FORMULA!r}, data, progress=False, **options)\n"
        "print(time.perf_counter() - start)"
    )
    fits = pickle.dumps([(many_donors(30, 1), options), (data, options)])
    return float(subprocess.check_output([sys.executable, "-c", code], input=fits, cwd=folder))


def beside_release(commit):
    names = {"country": "state", "womparl": "y", "quota": "treat"}
    cases = {
        "gender quotas": (pd.read_csv(REFERENCE / "gender_quotas.csv").rename(columns=names), {}),
        "3,000 donors": (many_donors(3000, 1), {}),
        "3,000 donors with se=": (many_donors(3000, 1), {"se": "se"}),
    }
    with tempfile.TemporaryDirectory() as release:
        unpack(commit, release)
        for name, case in cases.items():
            now, then = (time_in(folder, *case) for folder in (TESTS.parent, release))
            print(f"{name}: {now:.1f} s, release {then:.0f} s, ratio {then / now:.1f}", flush=True)
    for options in ({}, {"se": "se"}):
        seconds = time_in(TESTS.parent, many_donors(10_000, 40), options)
        print(f"10,000 donors and 40 treated, {options}: {seconds:.1f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--release", default="9d527b6", help="The commit to compare with.")
    release = parser.parse_args().release

    data = sd.datasets.simulate_spt()
    ours, fit = best_time(lambda: sd.spt(FORMULA, data, progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    plain = recipe(data)
    print(f"{len(data):,} rows: spt {ours:.2f} s, the paper's recipe {plain:.0f} s")
    print(f"peak memory of the process, with the data: {peak:.2f} GB")
    drawn, _ = best_time(lambda: sd.spt(FORMULA, data, inference="bootstrap", progress=False))
    print(f"with inference='bootstrap': {drawn:.2f} s")
    as_paper = {"multiplier": "exponential", "reps": DRAWS, "progress": False}
    same, _ = best_time(lambda: sd.spt(FORMULA, data, **as_paper), 2)
    print(f"with the paper's row multipliers: {same:.1f} s, {plain / same:.0f} times as fast")
    with tempfile.TemporaryDirectory() as cache:
        print(f"first call: {first_call(cache):.1f} s compiling, {first_call(cache):.1f} s cached")

    single, staggered = million_rows([19]), million_rows([10, 11, 12, 13, 14])
    one, _ = best_time(lambda: sd.spt(FORMULA, single, progress=False))
    many, _ = best_time(lambda: sd.spt(FORMULA, staggered, progress=False), 2)
    print(
        f"a million rows: one cohort and period {one:.2f} s, "
        f"5 cohorts and 10 horizons {many:.1f} s, ratio {many / one:.0f}"
    )
    beside_release(release)
