"""Coverage of honest's 95% sets, where the violation is as large as the restriction allows.

Run by hand: python tests/benchmarks/coverage_honest.py [runs]. The event study is csdid's, so its
covariance is estimated. The last rows treat half of the states of real panels at random.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from real_panels import panels

import synthdid_py as sd

FORMULA = "y ~ treat | unit + time"
POST = 3
# Each target's weights, and its value where every effect is 1.
TARGETS = {
    "Event time 0": (0, 1),
    "Average": ("average", 1),
    "Weighted": ({0: 0.9, 2: 0.1}, 1),
    "Contrast": ({0: -1, 2: 1}, 0),
}


def violation(kind, leads, size):
    """Return a gap in trends by period, whose steps or changes of slope reach `size`."""
    event = np.arange(-leads - 1, POST)
    if kind == "none":
        return 0.0 * event
    if kind == "linear":  # every step is the largest
        return size * (event + 1)
    if kind == "one step":  # one step before the base, and then as large a one in every period
        return size * (np.maximum(event + 1, 0) - (event < -2))
    if kind == "one bend":  # likewise for changes of slope, around a linear trend
        later = np.maximum(event + 1, 0)
        return size * (later * (later + 1) / 2 + np.maximum(-3 - event, 0)) + 0.5 * (event + 1)
    return size * (event + 1) ** 2 / 2  # "bent"


def draw(rng, treated, controls, gap):
    """Draw AR(0.7) errors, which are larger for the treated and in later periods."""
    n, periods = treated + controls, len(gap)
    y = rng.normal(size=(n, periods)) * np.linspace(0.7, 1.3, periods)
    for t in range(1, periods):
        y[:, t] += 0.7 * y[:, t - 1]
    y[:treated] = 1.5 * y[:treated] + gap
    unit, time = np.indices(y.shape).reshape(2, -1)
    treat = (unit < treated) & (time >= periods - POST)
    return pd.DataFrame({"unit": unit, "time": time, "y": y.ravel() + treat, "treat": treat})


def placebo(rng, panel):
    rows = panel.rows[panel.rows["time"].between(panel.first - 5, panel.first + POST - 1)]
    chosen = rng.permutation(rows["unit"].unique())[: rows["unit"].nunique() // 2]
    treat = rows["unit"].isin(chosen) & (rows["time"] >= panel.first)
    return rows.assign(treat=treat, y=rows["y"] + treat)


def study(samples, restriction, m):
    rows = []
    for data in samples:
        fit, row, is_flagged = sd.csdid(FORMULA, data), {}, False
        for name, (event_time, truth) in TARGETS.items():
            sets = sd.honest(fit, restriction, m, event_time)
            lower, upper = sets.confint().iloc[0]
            row[name] = lower <= truth <= upper
            is_flagged |= any(note.casts_doubt for note in sets.notes)
        lower, upper = fit.confint().iloc[0]
        row["csdid alone"] = lower <= 1 <= upper
        rows.append(row | {"Flagged": is_flagged})
    return pd.DataFrame(rows).mean()


def main(runs):
    warnings.simplefilter("ignore", sd.SynthdidWarning)
    rng, table = np.random.default_rng(0), {}
    for restriction, m, kind, size, leads, treated, controls in [
        ("relative", 0, "none", 0, 4, 60, 140),
        ("relative", 1, "none", 0, 4, 60, 140),
        ("relative", 1, "linear", 0.5, 4, 60, 140),
        ("relative", 1, "one step", 1.5, 4, 60, 140),
        ("relative", 1, "one step", 3, 4, 20, 25),
        ("relative", 1, "one step", 3, 15, 20, 25),
        ("smoothness", 0, "linear", 0.5, 4, 60, 140),
        ("smoothness", 0.05, "bent", 0.05, 4, 60, 140),
        ("smoothness", 0.5, "bent", 0.5, 4, 60, 140),
        ("smoothness", 0, "linear", 0.5, 2, 20, 25),
        ("smoothness", 0, "linear", 0.5, 4, 20, 25),
        ("smoothness", 0, "linear", 0.5, 15, 20, 25),
        ("smoothness", 0.2, "bent", 0.2, 15, 20, 25),
        ("relative_smoothness", 0, "linear", 0.5, 4, 60, 140),
        ("relative_smoothness", 1, "linear", 0.5, 4, 60, 140),
        ("relative_smoothness", 1, "bent", 0.5, 4, 60, 140),
        ("relative_smoothness", 1, "one bend", 3, 4, 60, 140),
        ("relative_smoothness", 1, "one bend", 6, 4, 20, 25),
        ("relative_smoothness", 1, "one bend", 6, 15, 20, 25),
    ]:
        gap = violation(kind, leads, size)
        samples = (draw(rng, treated, controls, gap) for _ in range(runs))
        key = restriction, m, kind, leads, f"{treated}, {controls}"
        table[key] = study(samples, restriction, m)
    for name in ("CPS wages", "Penn World Table", "Road deaths"):
        for restriction, m in (("relative", 0.5), ("smoothness", 0), ("relative_smoothness", 0.5)):
            samples = (placebo(rng, panels()[name]) for _ in range(runs))
            table[restriction, m, name, 4, "half"] = study(samples, restriction, m)
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
