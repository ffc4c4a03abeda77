"""Time SDID with placebo errors on Proposition 99, from data frame to result, beside diff-diff.

Run by hand, after `pip install diff-diff`: python tests/benchmarks/speed_sdid.py
"""

import warnings

import pandas as pd
from common import REFERENCE, best_time
from diff_diff import SyntheticDiD

import synthdid_py as sd


def ours(data, **options):
    fit = sd.sdid("PacksPerCapita ~ treated | State + Year", data, inference="placebo", **options)
    return fit.coef().iloc[0], fit.se().iloc[0]


def peer(data, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = SyntheticDiD(variance_method="placebo", seed=0, **options).fit(
            data, "PacksPerCapita", "california", "State", "Year", list(range(1989, 2001))
        )
    return fit.att, fit.se


def main():
    data = pd.read_csv(REFERENCE / "prop99.csv", sep=";")
    data["california"] = (data["State"] == "California").astype(int)
    contenders = {
        "sd.sdid, 38 placebos": lambda: ours(data),
        "sd.sdid, solver='synthdid'": lambda: ours(data, solver="synthdid"),
        "diff-diff, its default 200 placebos": lambda: peer(data),
        "diff-diff, 38 placebos": lambda: peer(data, n_bootstrap=38),
    }
    timed = {name: best_time(run, 5) for name, run in contenders.items()}
    for name, (seconds, (estimate, se)) in timed.items():
        ratio = seconds / timed["sd.sdid, 38 placebos"][0]
        print(f"{name:38}{seconds:8.3f} s{ratio:7.1f}x   {estimate:.4f} ({se:.2f})")


if __name__ == "__main__":
    main()
