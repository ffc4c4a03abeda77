"""Designs by brute force, tests by their definitions, and the data for the tests of `design`."""

from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.signal import lfilter
from support import reference_file

import synthdid_py as sd

FORMULA = "y ~ 1 | unit + time"
WALMART = "Weekly_Sales ~ 1 | Store + Date"


def walmart():
    """Return the first 128 weeks and all 143, with the dates as the file has them."""
    data = pd.read_csv(reference_file("walmart.csv"))
    return data[data.groupby("Store").cumcount() < 128], data


def markets(units=10, periods=30, seed=0, **options):
    """Simulate units with a population `size`, a `cost` and one of three `region`s."""
    data = sd.datasets.simulate_experiment(
        units, periods, covariates=2, factors=3, seed=seed, **options
    )
    rng, unit = np.random.default_rng(seed), data["unit"] - 1
    return data.assign(
        size=rng.uniform(1, 4, units)[unit],
        cost=rng.integers(1, 10, units)[unit],
        region=np.array(["north", "south", "west"])[unit % 3],
    )


def wide(data, column="y"):
    return data.pivot(index="unit", columns="time", values=column).to_numpy()


def fit(points, target, linear=0.0, floor=0.0):
    """Return the least ``|w @ points - target|^2 + linear @ w`` over the simplex, and `w`.

    On the simplex this is a quadratic form, and its minimizer is a rescaled NNLS solution.
    """
    n, linear = len(points), np.broadcast_to(linear, len(points))
    corners = floor + (1 - n * floor) * np.eye(n)
    moved, cost = corners @ (points - target), corners @ linear
    form = moved @ moved.T + (cost + cost[:, None]) / 2
    values, vectors = np.linalg.eigh(form + np.abs(form).max() + 100 * np.ptp(cost))
    assert values[0] > -1e-9 * values[-1]
    root = np.sqrt(values.clip(0))[:, None] * vectors.T / np.sqrt(values[-1] or 1)
    u = nnls(np.vstack([root, np.ones(n)]), np.eye(n + 1)[n], maxiter=1000)[0]
    w = u / u.sum() @ corners
    return ((w @ points - target) ** 2).sum() + linear @ w, w


def cluster_design(x, f, treated, xi, penalty, floor, solver=fit, max_controls=None):
    """Return the objective and both weights of one treated set, as the paper writes them."""
    rest = [j for j in range(len(x)) if j not in treated]
    mean, w, v = f @ x / f.sum(), np.zeros(len(x)), np.zeros(len(x))

    def among(units, target):
        value, own = solver(x[units], target, penalty[1] * ((x[units] - target) ** 2).sum(axis=1))
        return value, np.bincount(units, own, len(x))[rest]

    def control(target):
        sets = combinations(rest, min(max_controls or len(rest), len(rest)))
        return min((among(list(units), target) for units in sets), key=lambda found: found[0])

    linear = penalty[0] * ((x[treated] - mean) ** 2).sum(axis=1)
    if xi is None:
        (a, w[treated]), (b, v[rest]) = solver(x[treated], mean, linear, floor), control(mean)
        return a + b, w, v
    misses, own = zip(*(control(x[j]) for j in treated), strict=True)
    value, w[treated] = solver(x[treated], mean, linear + xi * np.array(misses), floor)
    v[rest] = w[treated] @ np.array(own)
    return value, w, v


def brute_force(data, covariates=(), solver=fit, **options):
    """Try every treated set, for options of `design`. Return None if no set is allowed."""
    get, first = options.get, data.groupby("unit").first()
    x = np.column_stack([wide(data)[:, : -options["blank_periods"]], first[list(covariates)]])
    x = x / x.std(axis=0, ddof=1) if get("standardize", True) else x
    f = first[options["weights"]].to_numpy() if "weights" in options else np.ones(len(x))
    xi = None if get("method", "base") == "base" else get("xi", 1.0)
    penalty = np.broadcast_to(get("penalty", 0.0), 2)
    fewest, most = get("min_treated", 1), get("max_treated", len(x))
    floor = get("min_weight", 0.01 if fewest > 1 or get("include") else 0.0)
    groups = first[options["clusters"]] if "clusters" in options else pd.Series(0, first.index)
    costs = first["cost"].to_dict()

    menus = []
    for name in groups.unique():
        own, menu = (groups == name).to_numpy(), []
        labels, share = first.index[own].to_numpy(), f[own].sum() / f.sum()
        wanted, barred = set(get("include", ())) & set(labels), set(get("exclude", ()))
        for size in range(1, min(len(labels) - 1, most, int(1 / (floor or 1e-9))) + 1):
            for chosen in map(list, combinations(range(len(labels)), size)):
                units = set(labels[chosen])
                cost = sum(costs[unit] for unit in units)
                if wanted <= units and not barred & units and cost <= get("budget", np.inf):
                    value, *sides = cluster_design(
                        x[own], f[own], chosen, xi, penalty, floor, solver, get("max_controls")
                    )
                    weights = np.zeros((len(x), 2))
                    weights[own] = share * np.transpose(sides)
                    menu.append((share * value, size, cost, weights))
        menus.append(menu)
    totals = ([sum(column) for column in zip(*picks, strict=True)] for picks in product(*menus))
    allowed = (t for t in totals if fewest <= t[1] <= most and t[2] <= get("budget", np.inf))
    best = min(allowed, key=lambda total: total[0], default=None)
    return best and (best[0], best[3])


def random_options(rng, units):
    """Draw a design and some constraints, which need not be compatible."""
    method = str(rng.choice(["base", "unit_level", "clustered"]))
    order = (rng.permutation(units) + 1).tolist()
    choices = {
        "min_treated": int(rng.integers(2, units - 2)),
        "max_treated": int(rng.integers(2, units)),
        "weights": "size",
        "penalty": tuple(10 ** rng.uniform(-3, 0, 2)) if rng.random() < 0.5 else 0.03,
        "include": order[: rng.integers(1, 3)],
        "exclude": order[-rng.integers(1, 4) :],
        "min_weight": float(rng.choice([0.05, 0.25])),
        "standardize": False,
        "budget": int(rng.integers(5, 30)),
    }
    options = {name: value for name, value in choices.items() if rng.random() < 0.35}
    options |= {"cost": "cost"} if "budget" in options else {}
    options |= {"xi": 10 ** rng.uniform(-2, 1)} if method != "base" else {}
    options |= {"clusters": "region"} if method == "clustered" else {}
    return options | {"method": method, "blank_periods": 5}


def drifting(units=12, periods=50, rho=0.9, seed=0):
    """Simulate units with close levels and AR(1) noise of their own, as a long frame."""
    rng = np.random.default_rng(seed)
    noise = lfilter([1], [1, -rho], rng.normal(size=(units, periods + 50)))[:, 50:]
    unit, time = np.indices(noise.shape).reshape(2, -1) + 1
    y = 100 + rng.normal(size=(units, 1)) + noise
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel()})


def correlation(times, rho, share):
    lags = np.abs(np.subtract.outer(times, times))
    return np.where(lags, share * rho**lags, 1.0)


def one_step_errors(series, covariance):
    """Regress each value on the earlier ones, and standardize what is left."""
    errors = []
    for t in range(len(series)):
        slopes = np.linalg.solve(covariance[:t, :t], covariance[:t, t])
        variance = covariance[t, t] - slopes @ covariance[:t, t]
        errors.append((series[t] - slopes @ series[:t]) / np.sqrt(variance))
    return np.array(errors)


def stand_ins(blank, after, times, model):
    """Whiten gaps as the manual says, by the formulas of the conditional normal distribution."""
    n, full = len(blank), correlation(times, *model)
    slopes = np.linalg.solve(full[:n, :n], full[:n, n:])
    forecast, left = blank @ slopes, full[n:, n:] - full[n:, :n] @ slopes
    scale = np.sqrt(left.sum() / len(after))
    new = one_step_errors(after - forecast - (after - forecast).mean(), left)
    old = one_step_errors(blank, full[:n, :n])
    return forecast.mean() + scale * old, after.mean() + scale * (new - new.mean())


LITERAL = {
    "absolute": lambda e: np.abs(e).mean(axis=-1),
    "mean": lambda e: np.abs(e.mean(axis=-1)),
    "greater": lambda e: e.mean(axis=-1),
    "less": lambda e: -e.mean(axis=-1),
}


def literal_pvalue(kind, blank, after, tie=1e-12):
    """Equation 17, over every choice of periods."""
    every = np.array(list(combinations(np.r_[after, blank], len(after))))
    return np.mean(LITERAL[kind](every) >= LITERAL[kind](after) - tie)
