"""Tables 1 and 2 of Fry. Run by hand: python tests/benchmarks/tables_gmmsc.py [sets] [runs]

Each cell has `sets` drawn sets of countries and `runs` panels for each: 25 times 40. A set's bias
is its mean error, and the table averages the biases' sizes. For the estimators that weight donors
the treated periods' own noise has mean zero, and is left out of the bias to sharpen it. With 50
donors Powell's estimator, which solves 510 problems a panel, gets every fourth panel.
"""

import sys

import numpy as np
import pandas as pd
from design_gmmsc import calibrate, draw_sets, powell

from synthdid_py.estimators.factor_imputation import decompose, impute
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.weights import Series, fit
from synthdid_py.estimators.sc.weights import sc_weights

POST = 50
GMM = {
    "1 sequential": (Spec("sequential"), 0),
    "2 sequential": (Spec("sequential"), 20),
    "2 two-step": (Spec("two_step"), 20),
    "2 two-step raw": (Spec("two_step", standardize=False), 20),
    "2 unconstrained": (Spec("none", constraint="none", standardize=False), 20),
}


def errors(common, y, k, n):
    """Return each estimator's errors in the treated periods, and those that measure its bias."""
    own, pool, periods = y[:, 0], y[:, 1 : 1 + k], np.arange(n)[None]
    weights = {"SC": sc_weights(own, pool, n), "uniform": np.full(pool.shape[:2], 1 / k)}
    for name, (spec, outside) in GMM.items():
        series = Series(own, pool, y[:, 1 + k : 1 + k + outside])
        weights[name] = fit(series, periods, spec).choice.weights
    found = {
        name: [(v[:, 0] - (w[:, None] @ v[:, 1 : 1 + k])[:, 0])[:, n:] for v in (y, common)]
        for name, w in weights.items()
    }
    for name, effects in (("factor", True), ("factor raw", False)):
        gaps = impute(own, decompose(pool, effects), periods, "threshold", effects).gaps
        found[name] = [gaps[:, n:], (gaps - own + common[:, 0])[:, n:]]
    iterated = np.array([powell(panel[: 1 + k], n)[n:] for panel in y[:: 1 if k <= 10 else 4]])
    return found | {"Powell": [iterated, iterated]}


def close_up(economy, n_sets=100, runs=400):
    """Measure the bias in the hull again, with so many runs that little of it is noise."""
    rng, rows = np.random.default_rng(0), {}
    sets = draw_sets(economy, n_sets, 10, True, rng)[0]
    for n in (25, 50, 100):
        biases = []
        for countries in sets:
            common, y = economy.draw(np.tile(countries, (runs, 1)), n + POST, rng)
            gmm = fit(Series(y[:, 0], y[:, 1:11], y[:, 11:]), np.arange(n)[None], Spec())
            weights = np.array([sc_weights(y[:, 0], y[:, 1:11], n), gmm.choice.weights])
            after = common[..., n:].mean(axis=2)
            biases.append((after[:, 0] - (weights * after[:, 1:11]).sum(axis=2)).mean(axis=1))
        rows[n] = np.abs(biases).mean(axis=0)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["SC", "2 two-step"])


def main(n_sets=25, runs=40):
    economy, rows = calibrate(), {}
    for k, hull in ((10, True), (10, False), (50, True), (50, False)):
        rng = np.random.default_rng([k, hull])
        sets, share = draw_sets(economy, n_sets, k, hull, rng)
        print(f"{k} donors: the hull holds the treated loadings in {share:.0%} of sets", flush=True)
        for n in (25, 50, 100):
            cells = [
                errors(*economy.draw(np.tile(s, (runs, 1)), n + POST, rng), k, n) for s in sets
            ]
            for name in cells[0]:
                error, smooth = np.array([cell[name] for cell in cells]).swapaxes(0, 1)
                rows["hull" if hull else "all", k, n, name] = {
                    "Bias": np.abs(smooth.mean(axis=(1, 2))).mean(),
                    "MSE by period": (error**2).mean(),
                    "MSE of the average": (error.mean(axis=2) ** 2).mean(),
                }
    table = pd.DataFrame(rows).T.rename_axis(["sets", "donors", "pre", None])
    for name, column in table.items():
        print(f"\n{name}\n{column.unstack(sort=False).round(3).to_string()}")
    print(f"\nBias in the hull of 10 donors, 100 sets of 400 runs\n{close_up(economy).round(3)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
