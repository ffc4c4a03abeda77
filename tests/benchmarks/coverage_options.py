"""Coverage of the 95% intervals of contrasts, event studies by subgroup, sums and percentages.

Run by hand: python tests/benchmarks/coverage_options.py [runs] [pattern]. The pattern chooses rows
by their label. An unbounded interval covers, and the last column says how many were. A
percentage that is refused does not count. An event study counts with the share of its tested event
times from 0 on that it covers. With a third argument, `events`, only those two columns are made.

Clusters have unequal sizes and two subgroups, of unequal size too. Their shocks follow an AR(1)
with coefficient 0.5, and are mostly shared by the subgroups. Units have serially correlated noise
of their own. The effect grows with event time and differs by subgroup. Inference that rests on
sampling error alone gets no cluster shocks, and conformal inference a constant effect, as they
assume.

The last rows are placebos on real data: murder rates in the counties of states without a change of
law, of which some are drawn as treated from 1994. The subgroups are each state's larger and smaller
counties.
"""

import contextlib
import re
import sys
import warnings
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.signal import lfilter

import synthdid_py as sd


@dataclass(frozen=True)
class Design:
    starts: tuple[int, ...]
    donors: int
    periods: int
    units: int = 8  # in the smallest cluster; the largest has four times as many
    shocks: float = 0.4
    growth: float = 0.3
    by_cluster: bool = False  # whether subgroups are sets of clusters, and not parts of each
    trends: float = (
        0.0  # the spread of the donors' trends, which the treated's lies in the midst of
    )


MANY = Design((6,) * 12 + (8,) * 12, 36, 10)
FEW = Design((9, 9, 11), 30, 13)
ONE = Design((11,), 39, 14)
LONG = Design((61,), 10, 63, units=4)
LONGER = Design((61,), 10, 80, units=4)
SAMPLED = Design((7, 7, 9), 4, 10, units=100, shocks=0.0, trends=0.2)
REGIONS = Design((6,) * 20 + (8,) * 20, 60, 10, by_cluster=True)
FEW_REGIONS = Design((9, 9, 11, 11), 50, 13, by_cluster=True)
THRESHOLD = {"factors": "threshold"}
PAPER = {"reps": 199, "folds": 2}
ROWS = {
    "twfe, 24 treated in one cohort": ("twfe", Design((7,) * 24, 36, 10), {}),
    "csdid, 24 treated in two cohorts": ("csdid", MANY, {}),
    "csdid, not yet treated, bootstrap": (
        "csdid", MANY, {"control_group": "not_yet", "inference": "bootstrap"},
    ),
    "csdid, subgroups of clusters": ("csdid", REGIONS, {}),
    "sdid, bootstrap": ("sdid", MANY, {"reps": 99}),
    "sdid, jackknife": ("sdid", MANY, {"inference": "jackknife"}),
    "sdid, placebo, 3 treated": ("sdid", FEW, {"reps": 99}),
    "sdid, placebo, 1 treated": ("sdid", ONE, {}),
    "sdid, placebo, subgroups of clusters": ("sdid", FEW_REGIONS, {"reps": 99}),
    "sc, placebo, 3 treated": ("sc", FEW, {"intercept": True, "reps": 99}),
    "sc, placebo, 1 treated": ("sc", ONE, {"intercept": True}),
    "sc, conformal": (
        "sc", Design((61,), 10, 63, 4, growth=0.0), {"intercept": True, "inference": "conformal"},
    ),
    "factor, placebo, 3 treated": ("factor", FEW, THRESHOLD | {"reps": 99}),
    "factor, end of sample": ("factor", LONG, THRESHOLD | {"inference": "end_of_sample"}),
    "factor, t-test": ("factor", LONGER, THRESHOLD | {"inference": "ttest"}),
    "gmmsc, placebo, 1 treated": ("gmmsc", ONE, {"intercept": True}),
    "gmmsc, end of sample": ("gmmsc", LONG, {"intercept": True, "inference": "end_of_sample"}),
    "gmmsc, subsampling": ("gmmsc", LONGER, {"intercept": True, "inference": "subsampling"}),
    "drsc, bootstrap": ("drsc", Design((7, 7, 9), 4, 10, 100, 0.0), PAPER),
    "drsc, ridge": ("drsc", Design((7, 7, 9), 8, 10, 50, 0.0), PAPER | {"ridge": 1}),
    "spt, weighted": ("spt", SAMPLED, {}),
    "spt, placebo": ("spt", Design((9,), 39, 11), {"inference": "placebo"}),
    "counties: twfe, 20 treated": ("twfe", 20, {}),
    "counties: csdid, 20 treated": ("csdid", 20, {}),
    "counties: sdid, 3 treated": ("sdid", 3, {"reps": 99}),
    "counties: sc, 1 treated": ("sc", 1, {"intercept": True}),
    "factor, prediction": ("factor", LONG, {}),
    "gmmsc, prediction": ("gmmsc", LONGER, {"intercept": True}),
    "imputation, 24 treated in two cohorts": ("imputation", MANY, {}),
    "twfe, placebo, 3 treated": ("twfe", Design((9, 9, 9), 30, 13), {"inference": "placebo"}),
    "csdid, placebo, 3 treated": ("csdid", FEW, {"inference": "placebo"}),
    "ascm, placebo, 1 treated": ("ascm", ONE, {"intercept": True}),
}  # fmt: skip


def autoregression(rng, shape, rho=0.5):
    """Draw stationary series of variance one along the last axis."""
    noise = rng.normal(size=shape) * np.sqrt(1 - rho**2)
    noise[..., 0] /= np.sqrt(1 - rho**2)
    return lfilter([1], [1, -rho], noise)


def draw(design, rng):
    """Return a micro panel with each row's true effect."""
    n_treated, t = len(design.starts), design.periods
    k = n_treated + design.donors
    sizes = (design.units * 4 ** rng.uniform(size=k)).astype(int)
    state = np.repeat(np.arange(k), sizes)
    place = np.arange(len(state)) - np.repeat(sizes.cumsum() - sizes, sizes)
    g = state % 2 if design.by_cluster else (place % 3 == 0).astype(int)
    slopes = np.r_[np.zeros(n_treated), np.linspace(-1, 1, design.donors) * design.trends]
    shocks = autoregression(rng, (k, 1, t)) + 0.5 * autoregression(rng, (k, 2, t))
    y = (
        20
        + rng.normal(size=(len(state), 1))
        + rng.normal(size=t)
        + autoregression(rng, (len(g), t))
    )
    y += design.shocks * shocks[state, g] + slopes[state, None] * np.arange(t)

    event = np.arange(1, t + 1) - np.r_[design.starts, np.full(design.donors, np.inf)][state, None]
    effect = np.where(event >= 0, 2 + g[:, None] + design.growth * event.clip(0), 0.0)
    unit, time = np.indices(y.shape)
    columns = {"unit": unit, "time": time + 1, "state": state[unit], "g": g[unit], "event": event}
    columns |= {"y": y + effect, "effect": effect, "treat": event >= 0}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


@cache
def counties():
    data = sd.datasets.death_penalty()
    data = data[data.groupby("state")["treat"].transform("max") == 0]
    data = data[data.groupby("state")["county"].transform("nunique") >= 4]
    size = data.groupby("county")["popul"].transform("mean")
    large = size > size.groupby(data["state"]).transform("median")
    data = data.assign(g=large.astype(int), effect=0.0)
    return data.rename(columns={"county": "unit", "year": "time", "murdrate": "y"})


def draw_placebo(n_treated, rng):
    data = counties()
    chosen = data["state"].isin(rng.choice(data["state"].unique(), n_treated, replace=False))
    return data.assign(treat=chosen & (data["time"] >= 1994), event=data["time"] - 1994)


def sample(label, seed):
    design, rng = ROWS[label][1], np.random.default_rng([seed, list(ROWS).index(label)])
    return draw(design, rng) if isinstance(design, Design) else draw_placebo(design, rng)


def covers(table, truth):
    """Return the share of the tested event times, from 0 on, whose interval holds the truth."""
    tested = table[table["Pr(>|t|)"].notna()].loc[0:]
    lower, upper = tested.iloc[:, 4], tested.iloc[:, 5]
    return ((lower <= truth[tested.index]) & (truth[tested.index] <= upper)).mean()


def one_run(label, data, only_events=False):
    method, _, options = ROWS[label]
    treated = data[data["treat"]]
    by_subgroup = treated.groupby("g")["effect"].mean()
    truths = {
        "contrast": by_subgroup[1] - by_subgroup[0],
        "cumulative": treated.groupby("event")["effect"].mean().sum(),
        "percent": 100 * treated["effect"].mean() / (treated["y"] - treated["effect"]).mean(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SynthdidWarning)
        quiet = {} if method in ("twfe", "imputation") else {"progress": False}
        fit = getattr(sd, method)(
            "y ~ treat | unit + time", data, cluster="state", by="g", **options, **quiet
        )
        by_time = treated.groupby(["g", "event"])["effect"].mean()
        events = {
            "subgroup": covers(fit.event_study(subgroup=1), by_time[1]),
            "difference": covers(fit.contrast(1, 0, event_study=True), by_time[1] - by_time[0]),
        }
        if only_events:
            return events
        tables = {"contrast": fit.contrast(1, 0), "cumulative": fit.cumulative()}
        with contextlib.suppress(sd.SynthdidError):  # for a counterfactual that is not positive
            tables["percent"] = fit.percent()
    ends = {name: table.iloc[-1, 4:6].to_numpy(float) for name, table in tables.items()}
    covered = dict.fromkeys(truths, np.nan)
    covered |= {name: float(low <= truths[name] <= high) for name, (low, high) in ends.items()}
    return covered | events | {"unbounded": np.isinf(list(ends.values())).any()}


def main(runs=1000, pattern="", columns="all"):
    only_events, names = columns == "events", ["subgroup", "difference"]
    if not only_events:
        names = ["contrast", "cumulative", "percent", *names, "unbounded"]
    print(f"{'':38}" + "".join(f"{name:>11}" for name in names))
    with Parallel(-1) as parallel:
        for label in filter(re.compile(pattern).search, ROWS):
            samples = (sample(label, seed) for seed in range(int(runs)))
            found = parallel(delayed(one_run)(label, data, only_events) for data in samples)
            shares = pd.DataFrame(found).mean()
            print(f"{label:38}" + "".join(f"{share:11.3f}" for share in shares), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
