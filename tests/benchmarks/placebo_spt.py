"""Size and length of spt's sets on real panels where nobody is treated, and hard permutations."""

import argparse
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE

import synthdid_py as sd

# The file, its unit, period and outcome, the first treated period, and a column that marks units.
PANELS = {
    "Proposition 99": ("prop99.csv", "State", "Year", "PacksPerCapita", 1989, None),
    "CPS wages": ("cps_state_year.csv", "state", "year", "log_wage", 2009, "min_wage"),
    "Penn World Table": ("penn_world_table.csv", "country", "year", "log_gdp", 1998, "dem"),
    # These played no part in choosing the statistic's constants.
    "Kansas, other states": ("kansas.csv", "state", "year_qtr", "lngdpcapita", 2012.25, None),
    "Walmart stores": ("walmart.csv", "Store", "week", "Weekly_Sales", 135, None),
}


def each_in_turn(data, formula, cluster, first, **options):
    """Treat each cluster in turn from `first` on, and return the 95% sets."""
    time, sets = formula.split()[-1], {}
    for label in data[cluster].unique():
        treated = data.assign(treat=(data[cluster] == label) & (data[time] >= first))
        fit = sd.spt(formula, treated, cluster=cluster, progress=False, **options)
        sets[label] = fit.confint().iloc[0].to_numpy()
    return pd.DataFrame.from_dict(sets, "index", columns=["lower", "upper"])


def describe(sets):
    rejected, lengths = (
        ~((sets["lower"] <= 0) & (sets["upper"] >= 0)),
        sets["upper"] - sets["lower"],
    )
    return (
        f"rejects {rejected.sum()} of {len(sets)}, {lengths.isna().sum()} empty, "
        f"{np.isinf(lengths).sum()} unbounded, median length {lengths.median():.3g}"
    )


def aggregate_panels(_):
    for name, (file, unit, time, outcome, first, mark) in PANELS.items():
        data = pd.read_csv(REFERENCE / file, sep=None, engine="python")
        if "treated" in data:
            data = data[data.groupby(unit)["treated"].transform("max") == 0]
        data = data.assign(week=data.groupby(unit).cumcount())
        for statistic in ("scaled", "raw"):
            formula = f"{outcome} ~ treat | {unit} + {time}"
            sets = each_in_turn(data, formula, unit, first, statistic=statistic)
            print(f"{name}, {statistic}: {describe(sets)}", flush=True)
            if mark:
                print(
                    f"    where {mark}: {describe(sets.loc[data.loc[data[mark], unit].unique()])}"
                )


def micro_data(_):
    counties = sd.datasets.death_penalty().query("state != 36")
    incomes = pd.read_parquet(REFERENCE / "cps_minimum_wage.parquet").query("state != 2")
    for inference in ("weighted", "bootstrap"):
        options = {"inference": inference, "reps": 499}
        sets = each_in_turn(counties, "murdrate ~ treat | county + year", "state", 1995, **options)
        print(f"County murder rates, {inference}: {describe(sets)}", flush=True)
        sets = each_in_turn(incomes, "income ~ treat | state + year", "state", 2003, **options)
        print(f"CPS incomes, {inference}: {describe(sets)}", flush=True)


def permutations(replications):
    """Coverage with few donors or several cohorts, on random walks with a common factor."""
    designs = {
        "2 cohorts, 22 donors": ((8, 8, 10), 22),
        "2 cohorts, 5 donors": ((8, 8, 10), 5),
        "30 treated together, 5 donors": ((9,) * 30, 5),
        "4 cohorts of 8, 3 donors": ((7, 8, 9, 10) * 8, 3),
        "4 cohorts of 8, 1 donor": ((7, 8, 9, 10) * 8, 1),
        "6 cohorts of 1, 10 donors": ((5, 6, 7, 8, 9, 10), 10),
    }
    for name, (starts, donors) in designs.items():
        unit, time = (index.ravel() for index in np.indices((len(starts) + donors, 12)))
        first = np.r_[starts, np.full(donors, np.inf)][unit]
        effect, covered = (time - first + 1).clip(0), []
        for seed in range(replications):
            rng, n = np.random.default_rng(seed), len(starts) + donors
            y = rng.normal(size=(n, 12)).cumsum(axis=1)
            y += np.outer(rng.normal(size=n), rng.normal(size=12))
            data = pd.DataFrame(
                {"unit": unit, "time": time, "first": first, "y": y.ravel() + effect}
            )
            options = {"reps": 99, "seed": seed, "progress": False}
            fit = sd.spt("y ~ adopted(first) | unit + time", data, **options)
            covered.append(fit.contains(effect[effect > 0].mean()))
        print(f"{name}: covers {np.mean(covered):.3f}", flush=True)


if __name__ == "__main__":
    studies = {"aggregate": aggregate_panels, "micro": micro_data, "permutations": permutations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--studies", nargs="+", default=list(studies), choices=studies)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    for study in arguments.studies:
        studies[study](arguments.replications)
