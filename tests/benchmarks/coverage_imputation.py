"""Coverage of imputation's 95% intervals, and the size of its pre-trend test.

Run by hand: python tests/benchmarks/coverage_imputation.py [runs]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import synthdid_py as sd

FORMULA = "y ~ adopted(first) | unit + time"
PERIODS = 12


def draw(rng, starts, donors, size=1, missing=0.0, trends=0.0, spread=0.0, cross=False):
    """Draw clusters with AR(0.7) shocks. Effects grow, and differ by cohort and by `spread`."""
    n = len(starts) + donors
    shocks = rng.normal(size=(n, PERIODS)) * rng.uniform(0.5, 1.5, (n, 1))
    for t in range(1, PERIODS):
        shocks[:, t] += 0.7 * shocks[:, t - 1]
    state, member, time = np.indices((n, size, PERIODS)).reshape(3, -1)
    first = np.r_[starts, np.full(donors, np.nan)][state]
    event = np.nan_to_num(time - first, nan=-1)
    own = spread * rng.normal(size=n)[state] + 0.05 * np.nan_to_num(first)
    effect, x = (event >= 0) * (1 + 0.2 * event + own), rng.normal(size=len(time)) + (event >= 0)
    y = shocks[state, time] + effect + 0.5 * x * (size > 1) + rng.normal(size=len(time))
    y += trends * time * (rng.normal(size=n)[state] + np.isfinite(first))
    unit = state if cross else state * size + member
    columns = {"unit": unit, "state": state, "time": time, "first": first, "y": y, "x": x}
    data = pd.DataFrame(columns).assign(event=event, effect=effect, region=state % 4)
    data["w"] = rng.lognormal(0, 0.5, n)[state]
    return data[(rng.random(len(data)) >= missing) | (time < 2)]


def study(runs, design, formula=FORMULA, **options):
    rng, rows = np.random.default_rng(0), []
    for _ in range(runs):
        data = draw(rng, **design)
        fit = sd.imputation(formula, data, cluster="state", pretrends=2, reps=999, **options)
        treated = data[data["event"] >= 0]
        weight = treated["w"] if "weights" in options else 1 + 0 * treated["w"]
        sums = pd.DataFrame({"sum": weight * treated["effect"], "weight": weight})
        by_event = sums.groupby(treated["event"]).sum()
        truth, events = by_event["sum"] / by_event["weight"], fit.event_study().loc[0:]
        lower, upper = fit.confint().iloc[0]
        rows.append(
            {
                "Overall": lower <= sums["sum"].sum() / weight.sum() <= upper,
                "Event times": truth.between(*events[["2.5%", "97.5%"]].to_numpy().T).mean(),
                "Pre-trend test rejects": fit.pretrend_test().pvalue < 0.05,
                "Too few clusters": any(note.code.startswith("few_") for note in fit.notes),
            }
        )
    return pd.DataFrame(rows).mean()


def main(runs):
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    three = {"starts": (4, 6, 9) * 20, "donors": 40}
    singles = {"starts": [*range(3, 12)] * 3, "donors": 25}
    with_x = FORMULA.replace("|", "+ x |")
    cases = {
        "Three cohorts of 20, 40 never treated": (three, FORMULA, {}),
        "Effects that differ within cohorts": (three | {"spread": 1.0}, FORMULA, {}),
        "Weights, a covariate, a fifth of the rows missing": (
            three | {"size": 4, "missing": 0.2},
            with_x,
            {"weights": "w"},
        ),
        "Cross-sections, region^time": (
            three | {"size": 4, "cross": True},
            with_x + " + region^time",
            {},
        ),
        "Unit trends": (three | {"trends": 0.5}, FORMULA.replace("unit", "unit[time]"), {}),
        "Nine cohorts of 3, 25 never treated": (singles, FORMULA, {}),
        "The same, residuals='cohort'": (singles, FORMULA, {"residuals": "cohort"}),
        "Three treated, 40 never treated": ({"starts": (4, 6, 9), "donors": 40}, FORMULA, {}),
        "The same, placebos": (
            {"starts": (4, 6, 9), "donors": 40},
            FORMULA,
            {"inference": "placebo"},
        ),
        "One treated, placebos": (
            {"starts": (6,), "donors": 39},
            FORMULA,
            {"inference": "placebo"},
        ),
    }
    table = {name: study(runs, *case[:2], **case[2]) for name, case in cases.items()}
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
