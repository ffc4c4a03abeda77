"""Coverage of ascm's intervals. Run by hand: python tests/benchmarks/coverage_ascm.py [runs]"""

import sys

import pandas as pd
from coverage_sdid import block, study

import synthdid_py as sd


def main(runs):
    long = {"starts": (37,), "donors": 10, "periods": 40}
    cases = {
        "placebo, 1 treated, 19 donors": (block(1, 19), {}),
        "placebo, 1 treated, 39 donors, growing effect": (block(1, 39, growth=1), {}),
        "placebo, treated twice as noisy": (block(1, 39, noisier=2), {}),
        "placebo, intercept and a predictor": (
            block(1, 19),
            {"intercept": True, "predictors": "x"},
        ),
        "placebo, 3 treated, 12 donors": (block(3, 12), {}),
        "placebo, staggered 3, 30 donors": ({"starts": (12, 15, 17), "donors": 30}, {"reps": 99}),
        "placebo, 1 of 5 treated 20 times as large": (block(5, 35), {"weights": "w", "reps": 99}),
        "prediction": (long, {}),
        "prediction, 15 pre-periods": (block(1, 10), {}),
        "prediction, treated twice as noisy": (long | {"noisier": 2}, {}),
        "conformal": (long, {"inference": "conformal"}),
        "end of sample": (long, {"inference": "end_of_sample"}),
        "t-test": (long, {"inference": "ttest"}),
        "conformal average, 63 periods": (
            {"starts": (60,), "donors": 10, "periods": 63, "growth": 2},
            {"inference": "conformal_average"},
        ),
    }
    table = {}
    for name, (design, options) in cases.items():
        n = runs // 2 if "conformal" in name else runs
        table[name] = {"runs": n, **study(sd.ascm, n, design, **options).drop("1.96 SE")}
    print(pd.DataFrame.from_dict(table, orient="index").round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 600)
