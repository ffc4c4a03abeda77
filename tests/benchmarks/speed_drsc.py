"""Time `drsc` at the size of the paper's application, against its formulas with full kernels.

Run as ``python tests/benchmarks/speed_drsc.py``. The literal version is vectorized, uses the same
folds, bandwidths and multipliers, and is timed on the estimate and one draw. Its distance from the
package is the error that binning brings.
"""

import resource
import sys
import time
from unittest import mock

import numpy as np
import pandas as pd

import synthdid_py as sd
from synthdid_py.estimators.drsc import binning, bootstrap, micro

ROWS, GROUPS, PERIODS, DRAWS = 70_000, 8, 7, 500


def survey(rows):
    """Cross-sections in which state 0, a mix of the others, is treated in the last period."""
    rng = np.random.default_rng(0)
    state, year = rng.integers(GROUPS, size=rows), rng.integers(PERIODS, size=rows)
    age, (educ, kids) = 20 + 45 * rng.beta(1.2, 1.2, rows), rng.integers(3, size=(2, rows))
    paths = 4 * np.eye(PERIODS) - 1.5 * (np.arange(PERIODS) == PERIODS - 1)[:, None]
    paths = np.vstack([paths.mean(axis=0), paths])
    treat = (state == 0) & (year == PERIODS - 1)
    y = paths[state, year] + np.sin(age / 15) + 0.3 * educ + 0.2 * treat + rng.normal(size=rows)
    columns = {"y": y, "treat": treat, "age": age, "educ": educ, "kids": kids}
    return pd.DataFrame({"state": state, "year": year, **columns})


def timed(data, reps=DRAWS, folds=None):
    start = time.process_time()
    formula = "y ~ treat + age | state + year"
    fit = sd.drsc(formula, data, by=["educ", "kids"], reps=reps, folds=folds, progress=False)
    return fit, time.process_time() - start


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def moments(at, h, x, weight, y):
    """Return a local line's kernel sums of 1, u, u^2, y and u y at every point."""
    u = (x - at[:, None]) / h[:, None]
    kernel = np.exp(-0.5 * u * u)
    first = kernel * u
    columns = np.column_stack([weight, weight * y])
    (s0, t0), (s1, t1) = (kernel @ columns).T, (first @ columns).T
    return np.array([s0, s1, (first * u) @ weight, t0, t1])


def intercept(s0, s1, s2, t0, t1):
    return (s2 * t0 - s1 * t1) / (s0 * s2 - s1 * s1)


def literal(part, multipliers):
    """Return one subgroup's estimate from equations (6) to (9), with a kernel row for every row."""
    units, group = part.stratum, part.role
    x, y, cell = units.x[:, 0], units.y[:, 0], group * PERIODS + units.time
    mass = np.bincount(cell, multipliers).reshape(GROUPS, PERIODS)
    weight = multipliers * (mass.mean(axis=1, keepdims=True) / mass).ravel()[cell]
    rows, total = np.arange(len(x)), 0.0
    for fold in (0, 1):
        own, train = rows[units.fold == fold], units.fold != fold
        h, h_ratio = np.maximum(part.bandwidths, binning.local_floor(x[own, None], units.x, cell))

        def sums(h, members, own=own, train=train):
            return moments(x[own], h, *(v[train & members] for v in (x, weight, y)))

        by_cell = np.stack([sums(h, cell == c) for c in range(mass.size)], axis=2)
        by_cell = by_cell.reshape(5, -1, GROUPS, PERIODS)
        means, pooled = intercept(*by_cell)[..., :-1], intercept(*by_cell[:, :, 1:].sum(axis=2))
        m, m1 = (means[:, 1:-1] - means[:, -1:]).swapaxes(1, 2), means[:, 0] - means[:, -1]
        w = np.linalg.solve(m.swapaxes(1, 2) @ m, m.swapaxes(1, 2) @ m1[..., None])[..., 0]
        w = np.column_stack([w, 1 - w.sum(axis=1)])
        treated, factor = sums(h_ratio, group == 0), (group[own] == 0).astype(float)
        for g in range(1, GROUPS):
            ratio = intercept(*sums(h_ratio, group == g)[:3], *treated[:2])
            factor -= (group[own] == g) * w[:, g - 1] * ratio
        sign = 1.0 * (units.time[own] == PERIODS - 1) - (units.time[own] == PERIODS - 2)
        residual = y[own] - pooled[np.arange(len(own)), units.time[own]]
        total += weight[own] @ (factor * sign * residual)
    return total / mass[0].mean()


def main():
    data = survey(ROWS)
    timed(data, reps=99)  # imports and compilation
    with mock.patch.object(micro, "fit_parts", wraps=micro.fit_parts) as spy:
        fit, seconds = timed(data, folds=2)
    for rows in (ROWS, 10 * ROWS):
        default, once = (timed(survey(rows), folds=folds)[1] for folds in (None, 2))
        print(f"{rows:>7,} rows: {default:.1f} s, with folds=2 {once:.1f} s", end=", ")
        print(f"peak {peak_gigabytes():.2f} GB")

    table, errors, slow = fit.subgroups(), [], 0.0
    for s, (part,) in enumerate(spy.call_args.args[0]):
        n, (moment, _) = len(part.x), part.moment()
        draws = np.column_stack([np.ones(n), bootstrap.multipliers(n, 1, 0, s, 0)])
        totals = moment.totals(moment.fit(draws))
        start = time.process_time()
        exact = [literal(part, column) for column in draws.T]
        slow += (time.process_time() - start) / 2 * (DRAWS + 1)
        se = table["Std. Error"].iloc[part.stratum.subgroup]
        errors.append(np.abs(totals.effect[-1] / totals.mass[-1] - exact) / se)
    print(f"literal, extrapolated: {slow:,.0f} s, {slow / seconds:,.0f} times as long")
    estimate, draw = np.max(errors, axis=0)
    print(f"largest binning error in a subgroup, in standard errors: {estimate:.3f} (estimate)")
    print(f"                                                         {draw:.3f} (one draw)")


if __name__ == "__main__":
    main()
