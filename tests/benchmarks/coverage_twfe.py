"""Coverage of twfe's intervals. Run by hand: python tests/benchmarks/coverage_twfe.py [runs]"""

import sys

from coverage_sdid import FORMULA, factor_panel

import synthdid_py as sd

KRAAY = {"backend": "linearmodels", "vcov": "driscoll-kraay"}
CASES = [  # treated, never treated, periods
    *((treated, 30, 20, {}) for treated in (1, 3, 10, 30)),
    *((3, 30, periods, KRAAY) for periods in (20, 100)),
]


def main(runs=600):
    for treated, donors, periods, options in CASES:
        covered = 0
        for seed in range(runs):
            data = factor_panel(seed, (periods // 2,) * treated, donors, periods)
            lower, upper = sd.twfe(FORMULA, data, **options).confint().iloc[0]
            covered += lower <= 1 <= upper
        errors = options.get("vcov", "clustered")
        print(f"{errors}, {treated} treated, {periods} periods: {covered / runs:.3f}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
