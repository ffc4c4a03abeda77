"""Coverage of `drsc` when parallel trends, synthetic control, both or neither hold.

Usage: coverage_drsc.py [default|drsc|csdid|sc|variants|placebo|shocks|chosen] [replications]

Each state has 1,000 people per period. The bootstrap has 99 draws, with which a 95% interval is
exact in rank and slightly longer than with many.
The parts "drsc" and "variants" make one split, with folds=2.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import synthdid_py as sd

FORMULA, PLAIN = "y ~ treat + x + d | unit + time", "y ~ treat | unit + time"
ASSUMPTIONS = ["parallel", "synthetic", "both", "neither"]
SHAPES = {
    "panel": {},
    "cross-sections": {"cross_sections": True},
    "staggered": {"staggered": True},
    "staggered cross-sections": {"cross_sections": True, "staggered": True},
}
DESIGNS = [(shape, holds) for shape in list(SHAPES)[:3] for holds in ASSUMPTIONS]
DEFAULTS = [
    ("panel", "parallel"),
    ("panel", "synthetic"),
    ("cross-sections", "parallel"),
    ("cross-sections", "synthetic"),
]
VARIANTS = [
    ("panel", "always_parallel", {}),
    ("panel", "always_parallel", {"nonnegative": True}),
    ("panel", "always_parallel", {"ridge": 0.1}),
    ("panel", "synthetic", {"moment": "by_donor"}),
    ("panel", "synthetic", {"folds": 1}),
    ("staggered cross-sections", "parallel", {"control_group": "not_yet"}),
    ("staggered cross-sections", "synthetic", {}),
]


def score(fit, effect):
    lower, upper = fit.confint().iloc[0]
    covers = np.nan if np.isnan(lower) else lower <= effect <= upper
    return {"bias": fit.coef().iloc[0] - effect, "coverage": covers, "length": upper - lower}


def drsc(data, seed, **options):
    fit = sd.drsc(FORMULA, data, cluster="state", reps=99, seed=seed, progress=False, **options)
    checks = {"se": fit.se().iloc[0], "trend test rejects": fit.trend_test().pvalue <= 0.05}
    return (
        score(fit, data.attrs["effect"])
        | checks
        | {"flagged": any(note.casts_doubt for note in fit.notes)}
    )


def csdid(data, seed):
    """People are sampled, so errors are clustered by person, or by arbitrary batches of them."""
    if data["unit"].equals(data["state"]):
        data = data.assign(unit=200 * data["state"] + data.index % 200)
    return score(sd.csdid(FORMULA, data, progress=False), data.attrs["effect"])


def sc(data, seed):
    """Three donors allow no placebo interval."""
    return score(sd.sc(PLAIN, data, cluster="state", inference="none"), data.attrs["effect"])


def report(label, rows):
    table = pd.DataFrame(rows).astype(float)
    figures = {"sd": table["bias"].std(), **table.mean().dropna()}
    print(f"{label:<60}", *(f"{k} {v:.3f}" for k, v in figures.items()), sep="  ", flush=True)


def study(shape, holds, method, replications, **options):
    rows = [
        method(
            sd.datasets.simulate_drsc(holds, seed=seed, **SHAPES[shape]), seed + 10**6, **options
        )
        for seed in range(replications)
    ]
    report(f"{method.__name__}, {shape}, {holds} {options or ''}", rows)


def placebo(seed, treated):
    """Some of 20 exchangeable units are treated, under a factor model with 40 pre-periods."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(20, 2)) @ rng.normal(size=(2, 42)).cumsum(axis=1)
    unit, time = np.indices(y.shape).reshape(2, -1)
    treat = (unit < treated) & (time >= 40)
    y = y.ravel() + rng.normal(size=y.size) + treat
    data = pd.DataFrame({"unit": unit, "time": time, "treat": treat, "y": y})
    return score(sd.drsc(PLAIN, data), 1.0)


def states(seed, n_states, treated_sizes, shock, factor=0.0):
    """Cross-sections of 8 periods in states of 20 to 1,000 rows per cell; the last 2 are treated.

    Rows have variance one. Each state has a random walk with steps of size `shock`, and loadings
    of size `factor` on one common factor.
    """
    rng = np.random.default_rng(seed)
    sizes = np.exp(rng.uniform(np.log(20), np.log(1000), n_states)).astype(int)
    sizes[: len(treated_sizes)] = treated_sizes
    means = rng.normal(size=(n_states, 1)) + shock * rng.normal(size=(n_states, 8)).cumsum(axis=1)
    means += factor * np.outer(rng.normal(size=n_states), rng.normal(size=8))
    unit, time = np.divmod(np.arange(n_states * 8).repeat(sizes.repeat(8)), 8)
    treat = (unit < len(treated_sizes)) & (time >= 6)
    y = means[unit, time] + rng.normal(size=len(unit)) + treat
    return pd.DataFrame({"unit": unit, "time": time, "treat": treat, "y": y})


def many_states(label, replications, design, **options):
    rows = []
    for seed in range(replications):
        fit = sd.drsc(PLAIN, states(seed, *design), reps=99, progress=False, **options)
        flagged = any(note.code == "cluster_shocks" for note in fit.notes)
        rows.append(score(fit, 1.0) | {"cluster_shocks": flagged})
    report(f"{label}, treated sizes {design[1]}, {fit.inference}", rows)


def shocks(n):
    """Placebos among 40 states, with three listed donors or with chosen ones."""
    for sizes in ([20], [1000], [20, 50, 200]):
        many_states("listed donors", n, (40, sizes, 0.05), donors=[5, 6, 7], inference="placebo")
        many_states("chosen donors", n, (40, sizes, 0.05))
    many_states("listed donors", n, (40, [1000], 0.05), donors=[5, 6, 7])


def chosen(n):
    """The bootstrap, which does not repeat the choice of 3 donors from 15."""
    for sizes in ([50], [1000]):
        many_states("parallel trends", n, (16, sizes, 0.0))
        many_states("one factor", n, (16, sizes, 0.0, 1.0))


def main(part="default", replications=500):
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    n = int(replications)
    if part == "placebo":
        for treated in (1, 3):
            rows = [placebo(seed, treated) for seed in range(n)]
            report(f"drsc, aggregate panel, {treated} treated", rows)
    elif part in ("shocks", "chosen"):
        {"shocks": shocks, "chosen": chosen}[part](n)
    elif part == "variants":
        for shape, holds, options in VARIANTS:
            study(shape, holds, drsc, n, **{"folds": 2} | options)
    elif part == "default":
        for shape, holds in DEFAULTS:
            study(shape, holds, drsc, n)
    else:
        for shape, holds in DESIGNS:
            options = {"folds": 2} if part == "drsc" else {}
            study(shape, holds, {"drsc": drsc, "csdid": csdid, "sc": sc}[part], n, **options)


if __name__ == "__main__":
    main(*sys.argv[1:])
