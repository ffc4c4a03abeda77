"""Time the workloads of the speed benchmarks in this clone and at an earlier commit, in turns.

Run by hand: python tests/benchmarks/speed_change.py COMMIT [pattern] [turns]. Each version gets
three processes for each workload, or `turns`, and its best time counts. Every fit is asked for its
event study and cohorts, whether it makes them at once or on request.
"""

import os
import pickle
import re
import subprocess
import sys
import tempfile

import duckdb
import pandas as pd
import speed_drsc
import speed_engines
import speed_spt
import speed_twfe
from common import REFERENCE, TESTS, unpack

import synthdid_py as sd

WORKER = """
import pickle, sys, time, warnings
import synthdid_py as sd
warnings.simplefilter("ignore")
method, formula, data, options = pickle.load(sys.stdin.buffer)
if isinstance(data, str):
    import duckdb
    data = duckdb.read_parquet(data)
if method != "twfe":
    options["progress"] = False
times = []
while len(times) < 2 or sum(times[1:]) < 1.5:  # the first run loads the compiled code
    start = time.perf_counter()
    fit = getattr(sd, method)(formula, data, **options)
    if method != "design":
        fit.event_study(), fit.cohorts()
    times.append(time.perf_counter() - start)
print(min(times[1:]))
"""


def workloads(folder):
    """Give each workload its method, formula, a function that makes the data, and options."""
    states, units = "y ~ treat | state + year", "y ~ treat | unit + time"
    countries, smoking = "y ~ treat | country + year", "PacksPerCapita ~ treated | State + Year"
    prop99 = pd.read_csv(REFERENCE / "prop99.csv", sep=";")
    quotas = pd.read_csv(REFERENCE / "gender_quotas.csv")
    staggered = "womparl ~ quota | country + year"

    def parquet():
        query = speed_engines.SURVEY.format(n=30_000_000, per_year=1_500_000)
        duckdb.sql(query).write_parquet(f"{folder}/survey.parquet")
        return f"{folder}/survey.parquet"

    def adopters():
        data = speed_twfe.panel(100_000, 10, 1.0)
        return data.assign(x=data.groupby("unit")["x"].transform("first"))

    rows, long = sd.datasets.simulate_spt, sd.datasets.simulate_gmmsc
    survey = {"by": ["educ", "kids"]}
    return {
        "spt, 846,000 rows": ("spt", states, rows, {}),
        "spt, bootstrap": ("spt", states, rows, {"inference": "bootstrap"}),
        "spt, 5 cohorts": ("spt", states, lambda: speed_spt.million_rows(range(10, 15)), {}),
        "spt, quotas": ("spt", staggered, lambda: quotas, {}),
        "spt, 3,000 donors": ("spt", states, lambda: speed_spt.many_donors(3000, 1), {}),
        "spt, 30 million lazy rows": ("spt", states, parquet, {}),
        "sdid, Proposition 99": ("sdid", smoking, lambda: prop99, {}),
        "sdid, quotas, bootstrap": ("sdid", staggered, lambda: quotas, {"inference": "bootstrap"}),
        "sc, Proposition 99": ("sc", smoking, lambda: prop99, {}),
        "sc, conformal": ("sc", smoking, lambda: prop99, {"inference": "conformal"}),
        "gmmsc, 50 donors": ("gmmsc", countries, lambda: long(50, 0), {}),
        "factor, 50 donors": ("factor", countries, lambda: long(50, 0), {}),
        "drsc, 70,000 rows": (
            "drsc", "y ~ treat + age | state + year", lambda: speed_drsc.survey(70_000), survey,
        ),
        "csdid, a million rows": ("csdid", units, adopters, {}),
        "csdid, covariates": ("csdid", "y ~ treat + x | unit + time", adopters, {}),
        "twfe, 3,000 by 120": ("twfe", units, lambda: speed_twfe.panel(3000, 120, 1.0), {}),
        "twfe, 31 by 1,000": ("twfe", units, lambda: speed_twfe.panel(31, 1000, 1.0), {}),
        "twfe, a million rows": ("twfe", "y ~ treat + x | unit + time", adopters, {}),
        "design": (
            "design", "y ~ 1 | unit + time", sd.datasets.simulate_experiment, {"max_treated": 5},
        ),
    }  # fmt: skip


def seconds(folder, call):
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, "-c", WORKER]
    return float(subprocess.check_output(command, input=call, cwd=folder, env=environment))


def main(commit, pattern="", turns=3):
    with tempfile.TemporaryDirectory() as earlier:
        unpack(commit, earlier)
        print(f"{'':28}{'now':>9}{commit:>10}  ratio")
        for name, (method, formula, data, options) in workloads(earlier).items():
            if re.search(pattern, name):
                call = pickle.dumps((method, formula, data(), options))
                versions = TESTS.parent, earlier
                times = [[seconds(each, call) for each in versions] for _ in range(int(turns))]
                now, then = map(min, zip(*times, strict=True))
                print(f"{name:28}{now:7.4f} s{then:8.4f} s{now / then:7.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
