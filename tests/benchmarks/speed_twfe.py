"""Time and peak memory of twfe, each case in a process of its own.

Run by hand: python tests/benchmarks/speed_twfe.py [commit to compare with]
"""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd

PLAIN = "y ~ treat | unit + time"
CASES = {  # formula, units, periods, share of rows kept, whether to ask for the event study
    "3,000 by 120": (PLAIN, 3000, 120, 1.0, False),
    "3,000 by 120, event study": (PLAIN, 3000, 120, 1.0, True),
    "the same, a tenth of the rows missing": (PLAIN, 3000, 120, 0.9, True),
    "31 by 1,000": (PLAIN, 31, 1000, 1.0, False),
    "31 by 1,000, event study": (PLAIN, 31, 1000, 1.0, True),
    "200,000 by 10, covariates": ("y ~ treat + x + C(job) | unit + time", 200_000, 10, 1.0, False),
    "100,000 by 10, unit trends": ("y ~ treat | unit[time] + time", 100_000, 10, 0.9, False),
}


def panel(units, periods, share):
    """Half of the units adopt, at any time but the first."""
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(units * periods), periods)
    first = np.where(np.arange(units) % 2, rng.integers(2, periods, units), np.inf)[unit]
    data = pd.DataFrame({"unit": unit, "time": period, "treat": (period >= first) * 1})
    data["x"], data["job"] = rng.normal(size=len(data)), rng.integers(0, 5, len(data))
    data["y"] = 2 * data["treat"] + data["x"] + rng.normal(size=len(data))
    return data[(rng.random(len(data)) < share) | (period == first) | (period < 2)]


def measure(name):
    import synthdid_py as sd

    formula, units, periods, share, events = CASES[name]
    sd.twfe(PLAIN, panel(10, 5, 1.0))  # the imports are not timed
    data, start = panel(units, periods, share), time.perf_counter()
    fit = sd.twfe(formula, data)
    if events:
        fit.event_study()
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"{seconds:6.1f} s {peak / 2**20:5.2f} GB  {fit.coef().iloc[0]:.4f}", end="")


def main(commit=None):
    from common import TESTS, unpack

    with tempfile.TemporaryDirectory() as folder:
        versions = [TESTS.parent, *([unpack(commit, folder)] if commit else [])]
        for name in CASES:
            code = f"import runpy; runpy.run_path({__file__!r})['measure']({name!r})"
            runs = [
                subprocess.run(
                    [sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True
                )
                for cwd in versions
            ]
            print(f"{name:40}", *(run.stdout or "failed" for run in runs), sep=" | ", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
