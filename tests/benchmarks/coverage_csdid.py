"""Monte Carlo coverage of csdid's 95% intervals and bands, and the size of its pre-trend test.

Run ``python tests/benchmarks/coverage_csdid.py [study] [replications]``. The studies are those of
few_clusters.py: simulated, micro, placebos, flags and assigned.
"""

import sys
import warnings

import few_clusters
import numpy as np
import pandas as pd

import synthdid_py as sd

STARTS, PERIODS = np.array([3, 4, 5, 0]), 5


def effect(first, time):
    """Effects differ by cohort, so that the error in the cohorts' shares matters."""
    return np.where((first > 0) & (time >= first), 2.0 * (first - 2) + 0.5 * (time - first), 0.0)


def staggered(rng, clusters, size=1, cross=False):
    """Clusters join the four groups with equal chances. Their x, which drives trends, differs."""
    state, member, time = (a.ravel() for a in np.indices((clusters, size, PERIODS)))
    person = np.arange(len(state)) if cross else state * size + member
    first, people = rng.choice(STARTS, clusters)[state], person.max() + 1
    x = rng.normal(size=people)[person] + 0.4 * (first > 0)
    y = rng.normal(size=people)[person] + 0.5 * x * time + effect(first, time + 1)
    y += 0.5 * rng.normal(size=(clusters, PERIODS)).cumsum(axis=1)[state, time]
    y += rng.normal(size=len(y))
    columns = {"y": y, "x": x, "first": first, "w": rng.uniform(0.5, 2, people)[person]}
    unit = state if cross else person
    return pd.DataFrame({"unit": unit, "state": state, "time": time + 1, **columns})


def replicate(seed, design, options):
    options, rng = dict(options), np.random.default_rng(seed)
    data = staggered(rng, **design)
    data = data[rng.random(len(data)) >= options.pop("missing", 0)]
    formula = "y ~ adopted(first) + x | unit + time"
    fit = sd.csdid(formula, data, cluster="state", seed=seed, reps=999, **options)
    first, time = (a.ravel() for a in np.meshgrid(STARTS[:-1], np.arange(1, PERIODS + 1)))
    truth = pd.Series(effect(first, time), time - first)
    simple, events = truth[truth.index >= 0].mean(), truth.groupby(level=0).mean()
    lower, upper = fit.confint().iloc[0]
    covered = [lower <= simple <= upper]
    for simultaneous, combine in ((False, np.mean), (True, np.all)):
        table = fit.event_study(simultaneous).dropna()
        covered.append(combine(events[table.index].between(table["2.5%"], table["97.5%"])))
    return [*covered, fit.pretrend_test().pvalue < 0.05]


STUDIES = {
    "panel, dr": ({"clusters": 1000}, {}),
    "panel, dr, bootstrap": ({"clusters": 1000}, {"inference": "bootstrap"}),
    "panel, dr, trimmed": ({"clusters": 1000}, {"trim": 0.65}),
    "panel, ipw, weights": ({"clusters": 1000}, {"method": "ipw", "weights": "w"}),
    "unbalanced, reg, not yet": (
        {"clusters": 1000},
        {"method": "reg", "control_group": "not_yet", "missing": 0.2},
    ),
    "cross-sections, dr, 400 clusters": ({"clusters": 400, "size": 5, "cross": True}, {}),
    "panel, dr, 50 clusters": ({"clusters": 50, "size": 10}, {}),
}
WITH_X = "y ~ treat + x | unit + time"
MICRO = {
    "panel, dr": ("panel", WITH_X, {}),
    "a fifth of rows missing, reg, not yet": (
        "gaps",
        WITH_X,
        {"method": "reg", "control_group": "not_yet"},
    ),
    "cross-sections, ipw": ("cross", WITH_X, {"method": "ipw"}),
    "contrast, reg": ("panel", WITH_X, {"by": "g", "method": "reg"}),
    "cross-sections, reg": ("cross", WITH_X, {"method": "reg"}),
    "cross-sections, dr": ("cross", WITH_X, {}),
}


def main(replications):
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    rows = {
        name: np.mean([replicate(seed, *study) for seed in range(replications)], axis=0)
        for name, study in STUDIES.items()
    }
    columns = ["overall", "event times", "band", "pre-test rejects"]
    print(pd.DataFrame(rows, columns).T.round(3).to_string())
    print(f"Monte Carlo error at 95%: {np.sqrt(0.05 * 0.95 / replications):.3f}")


if __name__ == "__main__":
    if sys.argv[1:] and not sys.argv[1].isdigit():
        few_clusters.main(sd.csdid, MICRO, *sys.argv[1:])
    else:
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
