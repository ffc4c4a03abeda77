"""Coverage of sdid's 95% intervals. Run by hand: python tests/benchmarks/coverage_sdid.py [runs]"""

import sys

import numpy as np
import pandas as pd

import synthdid_py as sd

FORMULA = "y ~ treat | unit + time"
COVARIATE = "y ~ treat + x | unit + time"


def factor_panel(seed, starts, donors, periods=20, size=1, noisier=1.0, growth=0.0, slope=0.0):
    """Draw clusters from one two-factor model with AR(1) errors. The effect is 1 + growth * e.

    The treated clusters' errors are `noisier` times the donors'.
    """
    rng, n = np.random.default_rng(seed), len(starts) + donors
    errors = rng.normal(size=(n, periods))
    for t in range(1, periods):
        errors[:, t] = 0.3 * errors[:, t - 1] + np.sqrt(1 - 0.3**2) * errors[:, t]
    errors[: len(starts)] *= noisier
    factors = rng.normal(size=(2, periods))
    means = rng.normal(size=(n, 1)) + rng.normal(size=periods).cumsum() + errors
    means += rng.normal(size=(n, 2)) @ factors
    state, member, time = (a.ravel() for a in np.indices((n, size, periods)))
    event = time - np.r_[starts, np.full(donors, periods)][state]
    x, effect = rng.normal(size=len(time)), (event >= 0) * (1 + growth * event)
    y = means[state, time] + slope * x + effect + (size > 1) * rng.normal(size=len(time))
    columns = {"y": y, "x": x, "treat": event >= 0, "effect": effect, "w": 1 + 19 * (state == 0)}
    return pd.DataFrame({"unit": state * size + member, "state": state, "time": time, **columns})


def study(estimator, runs, design, formula=FORMULA, **options):
    """Return the coverage overall, at event time 0 and of estimate +- 1.96 SE, and more."""
    rows = []
    for seed in range(runs):
        data = factor_panel(seed, **design)
        fit = estimator(formula, data, cluster="state", progress=False, **options)
        truth = data.loc[data["treat"], "effect"].mean()
        estimate, se, _, _, lower, upper = fit.tidy().iloc[0]
        first = fit.event_study().loc[0].iloc[4:6]
        rows.append(
            {
                "overall": lower <= truth <= upper,
                "event 0": first.iloc[0] <= 1 <= first.iloc[1],
                "1.96 SE": abs(estimate - truth) <= 1.96 * se,
                "unbounded": np.isinf(upper - lower),
                "empty": np.isnan(lower),
            }
        )
    return pd.DataFrame(rows).mean()


def block(treated, donors, **more):
    return {"starts": (15,) * treated, "donors": donors, **more}


def main(runs):
    staggered = {"starts": (12, 12, 15, 15, 17, 17), "donors": 30}
    placebo, jackknife = {"inference": "placebo"}, {"inference": "jackknife"}
    bootstrap = {"inference": "bootstrap", "reps": 50}
    cases = {
        **{f"placebo, 1 treated, {k} donors": (block(1, k), placebo) for k in (5, 10, 19, 40)},
        "placebo, 2 treated, 7 donors": (block(2, 7), placebo),
        "placebo, staggered 6, 30 donors": (staggered, placebo | {"reps": 50}),
        "placebo, 1 of 5 treated 20 times as large": (block(5, 35), {"weights": "w", "reps": 99}),
        "placebo, treated twice as noisy": (block(1, 30, noisier=2), placebo),
        "placebo, projected": (block(1, 30, slope=1), {"formula": COVARIATE}),
        "placebo, collapse=False": (block(1, 20, size=3), {"collapse": False}),
        **{f"bootstrap, {n} treated, 30 donors": (block(n, 30), bootstrap) for n in (3, 10)},
        "bootstrap, staggered 6, 30 donors": (staggered, bootstrap),
        "bootstrap, 10 twice as noisy": (block(10, 30, noisier=2), bootstrap),
        **{f"jackknife, {n} treated, 30 donors": (block(n, 30), jackknife) for n in (3, 10)},
        "jackknife, optimized, 10 treated": (
            block(10, 30, slope=1),
            jackknife | {"formula": COVARIATE, "adjust": "optimized"},
        ),
    }
    table = {name: study(sd.sdid, runs, design, **own) for name, (design, own) in cases.items()}
    print(pd.DataFrame(table).T.drop(columns="empty").round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 600)
