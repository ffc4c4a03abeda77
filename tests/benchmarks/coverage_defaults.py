"""Coverage of the defaults in designs where their first choice of test cannot reject.

Run by hand: python tests/benchmarks/coverage_defaults.py [runs] [method ...]. A run draws a factor
model, or clusters and consecutive periods from one of the real panels, in which nobody is treated.
"""

import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
from coverage_sdid import FORMULA, factor_panel
from real_panels import fresh_panels, panels

import synthdid_py as sd

# Treated clusters, donors, pre-periods, periods and alpha.
TWO_DONORS, SMALL_ALPHA = (1, 2, 5, 8, 0.05), (1, 25, 15, 20, 0.01)
DESIGNS = {
    "sc": [
        (28, 20, 8, 16, 0.05),
        (3, 3, 8, 12, 0.05),
        (1, 8, 12, 16, 0.05),
        (1, 15, 4, 8, 0.05),
        TWO_DONORS,
        SMALL_ALPHA,
    ],
    **{method: [TWO_DONORS, SMALL_ALPHA] for method in ("ascm", "factor", "gmmsc")},
    "spt": [(3, 3, 8, 10, 0.05), (4, 4, 8, 10, 0.02)],
}


@cache
def cluster_means():
    every = panels() | fresh_panels()
    return [p.rows.pivot_table("y", "cluster", "time").to_numpy() for p in every.values()]


def simulated(seed, treated, donors, n_pre, periods):
    """Return a panel and its true effect."""
    return factor_panel(seed, (n_pre,) * treated, donors, periods), 1.0


def real(seed, treated, donors, n_pre, periods):
    """Do the same from the real panels that are large enough, each in turn."""
    rng, n = np.random.default_rng(seed), treated + donors
    large = [y for y in cluster_means() if len(y) >= n and y.shape[1] >= periods]
    y = large[seed % len(large)]
    first = rng.integers(y.shape[1] - periods + 1)
    y = y[rng.choice(len(y), n, replace=False), first : first + periods]
    unit, time = np.indices(y.shape).reshape(2, -1)
    treat = (unit < treated) & (time >= n_pre)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel(), "treat": treat}), 0.0


def study(method, draw, design, runs):
    """Return the default's coverage and, where it is another, that of "prediction"."""
    *shape, alpha = design
    tests = ["auto"] if method == "spt" else ["auto", "prediction"]
    rows = []
    for seed in range(runs):
        data, effect = draw(seed, *shape)
        row, lengths = {}, []
        for test in tests:
            fit = getattr(sd, method)(FORMULA, data, inference=test, alpha=alpha, progress=False)
            lower, upper = fit.confint().iloc[0]
            row[test] = lower <= effect <= upper
            lengths.append(upper - lower)
        rows.append(row | {"unbounded": np.isinf(lengths[0]), "ratio": lengths[0] / lengths[-1]})
    table = pd.DataFrame(rows)
    return {**table.mean(), "ratio": table["ratio"].median()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    runs = int(sys.argv[1]) if sys.argv[1:] else 400
    results = {
        (method, str(design), draw.__name__): study(method, draw, design, runs)
        for method in sys.argv[2:] or DESIGNS
        for design in DESIGNS[method]
        for draw in (simulated, real)
    }
    print(pd.DataFrame.from_dict(results, orient="index").round(3).to_string())
