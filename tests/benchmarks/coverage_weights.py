"""Coverage when weights drift. Run by hand: python tests/benchmarks/coverage_weights.py [runs]

In the treated states weight moves towards the units with high levels, which plain means would
take for an effect. Elsewhere it drifts at random.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import synthdid_py as sd

EFFECT, UNITS, PERIODS, START = 2.0, 40, 8, 6
CASES = [  # method, treated states, donors, options
    (sd.spt, 2, 6, {}),
    (sd.spt, 2, 6, {"inference": "bootstrap", "reps": 199}),
    (sd.sdid, 2, 24, {"inference": "placebo"}),
    (sd.sdid, 15, 24, {"inference": "jackknife"}),
    (sd.sdid, 15, 24, {"inference": "bootstrap", "reps": 99}),
    (sd.sc, 1, 24, {"inference": "placebo", "intercept": True}),
    (sd.factor, 1, 24, {"inference": "placebo"}),
]


def drifting_panel(seed, treated, donors):
    rng = np.random.default_rng(seed)
    n = (treated + donors) * UNITS
    unit, time = (a.ravel() for a in np.indices((n, PERIODS)))
    state, level = unit // UNITS, rng.normal(size=n)[unit]
    treat = (state < treated) & (time >= START)
    y = 5 * level + rng.normal(size=PERIODS)[time] + EFFECT * treat + rng.normal(size=len(unit))
    growth = np.where(state < treated, level, rng.normal(size=n)[unit])
    w = rng.uniform(0.5, 2, n)[unit] * np.exp(0.1 * growth * time)
    return pd.DataFrame(
        {"unit": unit, "state": state, "time": time, "treat": treat, "y": y, "w": w}
    )


def main(runs=400):
    warnings.simplefilter("ignore")
    for method, treated, donors, options in CASES:
        covered, errors = 0, []
        for seed in range(runs):
            data = drifting_panel(seed, treated, donors)
            fit = method("y ~ treat | unit + time", data, cluster="state", weights="w", **options)
            lower, upper = fit.confint().iloc[0]
            covered += lower <= EFFECT <= upper
            errors.append(fit.bounds().iloc[0].mean() - EFFECT)
        print(
            f"{method.__name__}, {fit.inference}, {treated} treated: coverage "
            f"{covered / runs:.3f}, bias {np.mean(errors):.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
