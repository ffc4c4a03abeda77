"""What the benchmark scripts share."""

import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

TESTS = Path(__file__).parents[1]
REFERENCE = Path(os.environ.get("SYNTHDID_REFERENCE_DATA", TESTS.parents[1] / "shared" / "data"))


def cps_means():
    """Return the CPS log wages by state and year, or None without the reference data."""
    path = REFERENCE / "cps_state_year.csv"
    if not path.exists():
        print("No reference data: using the artificial calibration.", file=sys.stderr)
        return None
    return pd.read_csv(path, sep=";").pivot(index="state", columns="year", values="log_wage")


def unpack(commit, folder):
    """Put the project as it was at a commit into a folder, and return that."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=TESTS.parent)
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


def best_time(work, repeats=3):
    """Return the shortest wall-clock time of `work`, and its result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result
