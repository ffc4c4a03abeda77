"""Rebuild Table I of Liu (2025), with spt's three sampling-based sets and with power."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import cps_means
from joblib import Parallel, delayed

import synthdid_py as sd


def did(data, formula):
    """The paper's DiD: the last two years, with robust errors clustered by person in a panel."""
    last = data[data["year"] >= 2017]
    last = last.assign(group=last.groupby("state")["treat"].transform("max"))
    if "person" in last:
        changes = last.pivot(index=["group", "person"], columns="year", values="y").diff(axis=1)
        cells, signs = changes[2018].groupby("group"), [-1, 1]
    else:
        cells, signs = last.groupby(["group", "year"])["y"], [1, -1, -1, 1]
    estimate, reach = cells.mean() @ signs, 1.96 * np.sqrt((cells.sem() ** 2).sum())
    return estimate, estimate - reach, estimate + reach


def ours(name, **options):
    def method(data, formula):
        with warnings.catch_warnings():  # an empty set counts below as a failure to cover
            warnings.simplefilter("ignore", sd.SynthdidWarning)
            fit = getattr(sd, name)(formula, data, cluster="state", progress=False, **options)
        return fit.coef().iloc[0], *fit.confint().iloc[0]

    return method


METHODS = {
    "did": did,
    "sc": ours("sc", inference="placebo"),
    "sdid": ours("sdid", inference="placebo"),
    "spt": ours("spt"),
    "bootstrap": ours("spt", inference="bootstrap"),
    "studentized": ours("spt", inference="studentized"),
}


def replicate(design, seed, means, methods):
    data = sd.datasets.simulate_spt(design, means=means, seed=seed)
    formula = f"y ~ treat | {'state' if design < 3 else 'person'} + year"
    return [(design, name, *METHODS[name](data, formula)) for name in methods]


def summarize(rows):
    def rejects(effect):  # every method is equivariant, so a true effect shifts its interval
        return 1 - ((rows["lower"] + effect <= 0) & (rows["upper"] + effect >= 0)).mean()

    summary = {
        "abs. error": rows["estimate"].abs().mean(),
        "length": (rows["upper"] - rows["lower"]).mean(),
        "coverage": 1 - rejects(0),
        "empty": rows["lower"].isna().mean(),
    }
    return pd.Series(summary | {f"power {effect}": rejects(effect) for effect in (0.3, 0.5, 1.0)})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--designs", type=int, nargs="+", default=[1, 2, 3, 4])
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--jobs", type=int, default=1)
    options, means = parser.parse_args(), cps_means()
    for design in options.designs:
        runs = Parallel(options.jobs)(
            delayed(replicate)(design, seed, means, options.methods)
            for seed in range(options.replications)
        )
        columns = ["design", "method", "estimate", "lower", "upper"]
        table = pd.DataFrame([row for run in runs for row in run], columns=columns)
        print(
            table.groupby(columns[:2], sort=False).apply(summarize).round(3).to_string(), flush=True
        )
