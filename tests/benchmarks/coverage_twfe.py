"""Coverage of twfe's intervals.

Run by hand: python tests/benchmarks/coverage_twfe.py [study] [runs]. The studies are those of
few_clusters.py: simulated, micro, placebos, flags and assigned.
"""

import sys

import few_clusters
import numpy as np
from coverage_sdid import FORMULA, factor_panel

import synthdid_py as sd

KRAAY = {"backend": "linearmodels", "vcov": "driscoll-kraay"}
CASES = [  # treated, never treated, periods
    *((treated, 30, 20, {}) for treated in (1, 3, 10, 30)),
    *((3, 30, periods, KRAAY) for periods in (20, 100)),
]
# Formulas, and what the outcome gains that a plain regression would take for an effect.
ABSORBED = {
    "y ~ treat | unit[time] + time": lambda data: data["slope"] * data["time"],
    "y ~ treat | unit + region^time": lambda data: data["region"] * np.sqrt(data["time"]),
    "y ~ treat:C(region) | unit + region^time": lambda data: data["region"] * data["time"],
}
WITH_X = "y ~ treat + x:time | unit + time"
MICRO = {
    "panel": ("panel", WITH_X, {}),
    "a fifth of rows missing, region^time": ("gaps", "y ~ treat + x:time | unit + region^time", {}),
    "cross-sections": ("cross", "y ~ treat + x + x:time | unit + time", {}),
    "contrast": ("panel", WITH_X, {"by": "g"}),
}


def covers(fit):
    lower, upper = fit.confint().iloc[0]
    return lower <= 1 <= upper


def confounded(seed, gain):
    """The treated have steeper trends, and are more often in the second of two regions."""
    data, rng = factor_panel(seed, (10,) * 30, 30, 20), np.random.default_rng(seed)
    treated = data.groupby("unit")["treat"].max().to_numpy()
    unit = data.groupby("unit").ngroup()
    data["slope"] = (0.2 * treated + 0.1 * rng.normal(size=60))[unit]
    data["region"] = 1 * (np.arange(60) % 3 <= treated)[unit]
    return data.assign(y=data["y"] + gain(data))


def main(runs=600):
    for treated, donors, periods, options in CASES:
        starts = (periods // 2,) * treated
        panels = (factor_panel(seed, starts, donors, periods) for seed in range(runs))
        share = np.mean([covers(sd.twfe(FORMULA, data, **options)) for data in panels])
        errors = options.get("vcov", "clustered")
        print(f"{errors}, {treated} treated, {periods} periods: {share:.3f}", flush=True)
    for formula, gain in ABSORBED.items():
        share = np.mean([covers(sd.twfe(formula, confounded(seed, gain))) for seed in range(runs)])
        print(f"{formula}: {share:.3f}", flush=True)


if __name__ == "__main__":
    if sys.argv[1:] and not sys.argv[1].isdigit():
        few_clusters.main(sd.twfe, MICRO, *sys.argv[1:])
    else:
        main(*map(int, sys.argv[1:]))
