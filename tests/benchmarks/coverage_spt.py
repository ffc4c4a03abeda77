"""Coverage of spt beyond the paper's designs, with small cells, and on real placebo panels.

In every simulated design the true effect is an end of the identified set, the hardest case: the
treated clusters mix the two donors whose trends after adoption are lowest.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE

import synthdid_py as sd

PERIODS = 6


def simulate(rng, *, cross=False, starts=(5,), donors=8, size=100, skewed=False, covariate=False,
             survey=False, missing=0.0, over_time=False):  # fmt: skip
    """Draw a panel or cross-sections in which the effect is 1 from adoption on."""
    means = rng.normal(0, 0.3, (donors, PERIODS))
    means[2:, min(starts) :] += 2.0
    treated = np.tile(means[:2].mean(axis=0), (len(starts), 1))
    if over_time:  # the last period mixes two pre-periods, for every cluster
        means[:, -1] = means[:, :2].mean(axis=1)
        treated = rng.normal(0, 0.3, (1, PERIODS))
        treated[:, -1] = treated[:, :2].mean()
    means, first = np.vstack([treated, means]), np.r_[starts, np.full(donors, np.inf)]
    state, member, time = (index.ravel() for index in np.indices((len(means), size, PERIODS)))
    unit = state if cross else state * size + member
    sampled = np.arange(len(state)) if cross else unit
    noise = rng.normal(size=len(state))
    noise = (np.exp(noise) - np.exp(0.5)) / 2.16 if skewed else noise
    y = means[state, time] + (time >= first[state]) + noise + rng.normal(size=unit.max() + 1)[unit]
    x = rng.normal(0, 2, means.shape)[state, time] + rng.normal(size=len(state))
    w = np.ones(len(y))
    if survey:  # a tenth of the population, half of the sample, and a trend of its own
        rare = (rng.random(sampled.max() + 1) < 0.5)[sampled]
        w = np.where(rare, 0.2, 1.8)
        y += (rare - 0.1) * 0.3 * time * (state == 0)
    columns = {"y": y + covariate * x, "x": x, "w": w, "first": first[state]}
    data = pd.DataFrame({"unit": unit, "state": state, "time": time, **columns})
    return data[rng.random(len(data)) >= missing]


STAGGERED = {"starts": (4, 4, 5)}
STUDIES = {
    "variants": {
        "micro panel": ({}, {}),
        "cross-sections, normal draws": ({"cross": True}, {"multiplier": "normal"}),
        "staggered aggregate": (STAGGERED, {}),
        "covariates": ({"covariate": True}, {}),
        "survey weights": ({"survey": True}, {"weights": "w"}),
        "time weights": ({"over_time": True}, {"over": "time"}),
        "affine weights": ({"donors": 3, "size": 2000}, {"constraint": "affine"}),
        "unbalanced panel": ({"missing": 0.2}, {}),
        "aggregate panel, se=": ({"cross": True}, {"se": "sem"}),
        "studentized": ({}, {"inference": "studentized", "reps": None}),
    },
    "cells": {
        f"{size} per cell, {law}": (
            {"cross": True, "size": size, "donors": 2, "starts": (1,), "skewed": skewed},
            {},
        )
        for law, skewed in (("normal", False), ("lognormal", True))
        for size in (2, 3, 5, 10, 20)
    },
}


def study(design, options, replications):
    rows = []
    for seed in range(replications):
        data = simulate(np.random.default_rng(seed), **design)
        if design.get("starts") == (1,):  # one trend and two donors leave the least slack
            data = data[data["time"] < 2]
        if "se" in options:
            cells = data.groupby(["unit", "state", "first", "time"])["y"]
            data = cells.agg(y="mean", sem="sem").reset_index()
        formula = f"y ~ adopted(first){' + x' * design.get('covariate', False)} | unit + time"
        settings = {"cluster": "state", "reps": 199, "seed": seed, "progress": False, **options}
        fit = sd.spt(formula, data, **settings)
        lower, upper = fit.confint().iloc[0]
        row = {
            "coverage": lower <= 1 <= upper,
            "length": upper - lower,
            "rejects 0": not lower <= 0 <= upper,
        }
        if design is STAGGERED:
            bands = fit.event_study(simultaneous=True).loc[0:]
            row["bands cover"] = ((bands["2.5%"] <= 1) & (bands["97.5%"] >= 1)).all()
        rows.append(row)
    table = pd.DataFrame(rows)
    return {**table.mean(), "length": table["length"].median()}


def placebo_panels():
    """Treat each unit in turn for the last ten periods, and test a zero effect at 5%."""
    panels = {
        "cps_state_year.csv": ("state", "log_wage", "min_wage"),
        "penn_world_table.csv": ("country", "log_gdp", "dem"),
    }
    for name, (unit, outcome, group) in panels.items():
        data = pd.read_csv(REFERENCE / name, sep=";")
        # The mean of the ten periods gives the overall effect's test, without ten event times.
        data["year"] = data["year"].clip(upper=data["year"].max() - 9)
        data = data.groupby([unit, "year"], as_index=False).agg({outcome: "mean", group: "max"})
        rejected = {}
        for label in data[unit].unique():
            data["treat"] = (data[unit] == label) & (data["year"] == data["year"].max())
            fit = sd.spt(f"{outcome} ~ treat | {unit} + year", data, progress=False)
            rejected[label] = fit.pvalue().iloc[0] <= 0.05
        rates = pd.Series(rejected)
        chosen = rates[data.groupby(unit)[group].max()]
        print(
            f"{name}: {rates.sum()} of {len(rates)} rejected; "
            f"where {group}: {chosen.sum()} of {len(chosen)}"
        )


def staggered_placebo(replications, donors):
    """Coverage of the permutation test with two cohorts, where it is not exact."""
    covered = []
    unit, time = (index.ravel() for index in np.indices((3 + donors, PERIODS)))
    first = np.r_[4, 4, 5, np.full(donors, np.inf)][unit]
    for seed in range(replications):
        effect = (time - first + 1).clip(0)
        y = np.random.default_rng(seed).normal(size=len(unit)) + effect
        data = pd.DataFrame({"unit": unit, "time": time, "first": first, "y": y})
        fit = sd.spt("y ~ adopted(first) | unit + time", data, reps=99, seed=seed, progress=False)
        covered.append(fit.contains(effect[effect > 0].mean()))
    print(f"staggered aggregate panel, {donors} donors: coverage {np.mean(covered):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--studies", nargs="+", default=[*STUDIES, "placebo"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sd.SynthdidWarning)  # an empty set counts as a failure to cover
    for title in arguments.studies:
        if title == "placebo":
            placebo_panels()
            for donors in (5, 22):
                staggered_placebo(arguments.replications, donors)
            continue
        for name, (design, options) in STUDIES[title].items():
            figures = study(design, options, arguments.replications)
            print(
                f"{name:30}", *(f"{key} {value:.3f} " for key, value in figures.items()), flush=True
            )
