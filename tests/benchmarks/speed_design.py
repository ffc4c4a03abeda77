"""Time `design` against enumeration with SciPy's NNLS, random search and SCIP (pyscipopt).

It takes about five minutes, most of it in the time limits.
"""

import argparse
import math
import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import REFERENCE, best_time
from scipy.optimize import nnls

import synthdid_py as sd


def problems():
    """Yield a name, the data, the number of blank periods, the covariates and the most treated."""
    yield "10 of 210 markets", sd.datasets.simulate_experiment(210, 128), 28, [], 10
    covariates = [f"z{k}" for k in range(1, 8)]
    yield "any of 15 units", sd.datasets.simulate_experiment(15, 25), 5, covariates, 14
    if not (REFERENCE / "walmart.csv").exists():
        print("No reference data: 45 simulated units stand in for the stores.", file=sys.stderr)
        yield "5 of 45 units", sd.datasets.simulate_experiment(45, 128), 28, [], 5
        return
    data = pd.read_csv(REFERENCE / "walmart.csv")
    data = data.assign(unit=data["Store"], y=data["Weekly_Sales"])
    data["time"] = data.groupby("unit").cumcount()
    yield "5 of 45 stores", data[data["time"] < 128], 28, [], 5


def predictors(data, blank, covariates):
    x = data.pivot(index="unit", columns="time", values="y").to_numpy()[:, :-blank]
    x = np.column_stack([x, data.groupby("unit").first()[covariates]])
    return (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)


def misfit(x):
    """Return the squared distance from zero to the convex hull of the rows, by one NNLS."""
    u = nnls(np.vstack([x.T, np.ones(len(x))]), np.r_[np.zeros(x.shape[1]), 1], maxiter=5000)[0]
    return ((u @ x / u.sum()) ** 2).sum()


def objective(x, treated):
    return misfit(x[treated]) + misfit(np.delete(x, treated, axis=0))


def random_sets(n, size, draws):
    rng = np.random.default_rng(0)
    return [rng.choice(n, size, replace=False) for _ in range(draws)]


def enumeration(x, most):
    """Extrapolate from 300 sets of the largest size needed, counting mirror images once."""
    size = min(most, len(x) // 2)
    sets = random_sets(len(x), size, 300 if len(x) < 100 else 30)
    seconds, _ = best_time(lambda: [objective(x, treated) for treated in sets])
    return seconds / len(sets) * math.comb(len(x), size), np.nan, np.nan


def random_search(x, most):
    """Find the best of 10,000 random sets, skipping control fits that cannot win."""
    start, best = time.perf_counter(), np.inf
    for treated in random_sets(len(x), min(most, len(x) // 2), 10_000):
        if misfit(x[treated]) < best:
            best = min(best, objective(x, treated))
    return time.perf_counter() - start, best, np.nan


def scip(x, most, limit):
    """Solve the convex mixed-integer form of equation 5, then refit SCIP's treated set exactly."""
    from pyscipopt import Model, quicksum

    start, model = time.perf_counter(), Model()
    model.hideOutput()
    model.setParam("limits/time", limit)
    points = np.linalg.qr(x.T, mode="r")  # the same distances in no more coordinates than units
    on, total = [model.addVar(vtype="B") for _ in x], 0
    model.addCons(quicksum(on) <= min(most, len(x) // 2))
    for caps in (on, [1 - z for z in on]):
        weights, bound = [model.addVar(ub=1) for _ in x], model.addVar()
        misses = [model.addVar(lb=None) for _ in points]
        model.addCons(quicksum(weights) == 1)
        for weight, cap in zip(weights, caps, strict=True):
            model.addCons(weight <= cap)
        for miss, row in zip(misses, points, strict=True):
            model.addCons(miss == quicksum(a * w for a, w in zip(row, weights, strict=True) if a))
        model.addCons(quicksum(miss * miss for miss in misses) <= bound)
        total += bound
    model.setObjective(total)
    model.optimize()
    seconds = time.perf_counter() - start
    if not model.getNSols():
        return seconds, np.nan, np.nan
    value = objective(x, [j for j, z in enumerate(on) if model.getVal(z) > 0.5])
    proven = model.getStatus() == "optimal"
    return seconds, value, 0.0 if proven else 1 - max(model.getDualbound(), 0) / value


def ours(data, blank, covariates, most, limit):
    formula = f"y ~ {' + '.join(['1', *covariates])} | unit + time"
    options = {"blank_periods": blank, "time_limit": limit, "progress": False}
    sd.design(formula, data, max_treated=1, **options)  # loads the compiled code
    with warnings.catch_warnings():  # the gap is in the table
        warnings.simplefilter("ignore", sd.SynthdidWarning)
        seconds, plan = best_time(
            lambda: sd.design(formula, data, max_treated=most, **options),
            1 if data["unit"].nunique() > 100 else 3,
        )
    return seconds, plan.objective, plan.gap


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--limit", type=float, default=60, help="seconds for each search")
    limit, cases, rows = parser.parse_args().limit, list(problems()), {}
    for name, *case in cases:
        rows[name, "sd.design"] = ours(*case, limit)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )
    for name, data, blank, covariates, most in cases:
        x = predictors(data, blank, covariates)
        rows[name, "enumeration, extrapolated"] = enumeration(x, most)
        rows[name, "10,000 random sets"] = random_search(x, most)
        rows[name, "SCIP"] = scip(x, most, limit)
    table = pd.DataFrame(rows, ["seconds", "objective", "gap"]).T.loc[[case[0] for case in cases]]
    table["times ours"] = table["seconds"] / table["seconds"].groupby(level=0).transform("first")
    print(table.to_string(float_format="{:.5g}".format, na_rep=""))
    print(f"Peak memory of the process after sd.design: {peak:.0f} MB")
