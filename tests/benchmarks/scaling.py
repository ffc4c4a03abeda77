"""Time and peak memory of the defaults with many donors or cohorts, each in a process of its own.

Run by hand, on Linux: python tests/benchmarks/scaling.py [method ...]
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd

import synthdid_py as sd

FORMULA = "y ~ treat | unit + time"
SIZES = [(3000, 1, 40), (200, 50, 80), (3000, 50, 80)]  # donors, cohorts and periods
CASES = {
    "gmmsc": [(donors, 1, 40) for donors in (300, 1000, 3000)],
    "csdid": SIZES,
    "imputation": SIZES,
    "factor": SIZES,
    "sdid": SIZES,
    "ascm": [(300, 1, 40), (1000, 1, 40)],
}


def simulate(donors, cohorts, periods):
    """Three random-walk factors and noise. One unit adopts in each cohort."""
    rng, n = np.random.default_rng(0), donors + cohorts
    start = np.r_[periods - 10 - np.arange(cohorts), np.full(donors, periods)]
    y = 0.3 * rng.normal(size=(n, 3)) @ rng.normal(size=(3, periods)).cumsum(axis=1)
    y += rng.normal(size=(n, 1)) + rng.normal(size=(n, periods))
    unit, period = np.indices(y.shape).reshape(2, -1)
    columns = {"unit": unit, "time": period, "y": y.ravel(), "treat": period >= start[unit]}
    return pd.DataFrame(columns)


def measure(method, size):
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    function, options = getattr(sd, method), {} if method == "imputation" else {"progress": False}
    function(FORMULA, simulate(25, 1, 20), **options)  # imports are not timed
    data, start = simulate(*size), time.perf_counter()
    function(FORMULA, data, **options).event_study()
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def main(methods):
    for method in methods:
        seconds = []
        for size in CASES[method]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                taken, memory = pool.submit(measure, method, size).result()
            seconds.append(taken)
            print(f"{method:12}{size!s:18}{taken:7.1f} s{memory:6.2f} GB", flush=True)
        if method == "gmmsc":
            donors = [size[0] for size in CASES[method]]
            powers = np.diff(np.log(seconds)) / np.diff(np.log(donors))
            print(f"Its time grows as the donors to the powers {powers.round(2)}")


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
