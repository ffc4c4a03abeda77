"""Coverage of sc's intervals. Run by hand: python tests/benchmarks/coverage_sc.py [runs]"""

import sys

import pandas as pd
from coverage_sdid import block, study

import synthdid_py as sd


def main(runs):
    conformal = {"inference": "conformal"}
    long = {"starts": (37,), "donors": 10, "periods": 40}
    matched = {"predictors": [("y", t) for t in (4, 9, 14)] + ["y"], "penalty": 0.1}
    cases = {
        **{f"placebo, 1 treated, {k} donors": (block(1, k), {}) for k in (19, 39)},
        "placebo, exact fits (3 pre-periods)": ({"starts": (3,), "donors": 39, "periods": 6}, {}),
        "placebo, 2 treated, 7 donors": (block(2, 7), {}),
        "placebo, 3 treated, 12 donors": (block(3, 12), {}),
        "placebo, staggered 3, 30 donors": ({"starts": (12, 15, 17), "donors": 30}, {"reps": 99}),
        "placebo, 1 of 5 treated 20 times as large": (block(5, 35), {"weights": "w", "reps": 99}),
        "placebo, intercept, penalty": (block(1, 19), {"intercept": True, "penalty": 0.1}),
        "placebo, growing effect": (block(1, 19, growth=1), {}),
        "conformal": (long, conformal),
        "conformal, treated twice as noisy": (long | {"noisier": 2}, conformal),
        "conformal, growing effect": (long | {"growth": 2}, conformal),
        "conformal average, growing effect": (
            {"starts": (60,), "donors": 10, "periods": 63, "growth": 2},
            {"inference": "conformal_average"},
        ),
        "prediction": (long, {"inference": "prediction"}),
        "prediction, treated twice as noisy": (long | {"noisier": 2}, {"inference": "prediction"}),
        "prediction, staggered 2": (long | {"starts": (37, 38)}, {"inference": "prediction"}),
        "conformal, staggered 2": (long | {"starts": (37, 38)}, conformal),
        "placebo, given v and fit_periods": (
            block(1, 19),
            matched | {"v": [1, 1, 2, 1], "fit_periods": range(7, 15)},
        ),
        "placebo, predictors": (block(1, 19), matched),
    }
    table = {}
    for name, (design, options) in cases.items():
        n = runs // 6 if "predictors" in name else runs // 2 if "conformal" in name else runs
        table[name] = {"runs": n, **study(sd.sc, n, design, **options).drop("1.96 SE")}
    print(pd.DataFrame.from_dict(table, orient="index").round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 600)
