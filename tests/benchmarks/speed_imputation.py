"""Time imputation with its event study on a million rows, from the data frame, beside diff-diff.

Run by hand, after `pip install diff-diff`: python tests/benchmarks/speed_imputation.py
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import best_time
from diff_diff import ImputationDiD

import synthdid_py as sd


def simulate(units, periods, starts):
    rng = np.random.default_rng(0)
    unit, year = np.indices((units, periods)).reshape(2, -1)
    first = rng.choice([0, 0, *starts], units)[unit]
    y = rng.normal(size=units)[unit] + 0.1 * year + rng.normal(size=len(unit))
    y += (first > 0) & (year + 1 >= first)
    return pd.DataFrame({"unit": unit, "year": year + 1, "first": first, "y": y})


def ours(data):
    events = sd.imputation("y ~ adopted(first) | unit + year", data).event_study()
    return events.loc[0:, ["Estimate", "Std. Error"]].to_numpy()


def diff_diff(data):
    fit = ImputationDiD().fit(data, "y", "unit", "year", "first", aggregate="event_study")
    events = sorted(item for item in fit.event_study_effects.items() if item[0] >= 0)
    return np.array([(row["effect"], row["se"]) for _, row in events])


def main():
    warnings.simplefilter("ignore")
    for design in ((100_000, 10, (4, 6, 8)), (50_000, 20, (8, 11, 14, 17))):
        data = simulate(*design)
        # The two take turns, so that the machine's slower moments fall on both.
        turns = [[best_time(partial(f, data), 1) for f in (ours, diff_diff)] for _ in range(5)]
        own, theirs = np.min([[seconds for seconds, _ in turn] for turn in turns], axis=0)
        first, second = (numbers for _, numbers in turns[0])
        print(
            f"{design[0]:,} units by {design[1]} periods: {own:.2f} s, diff-diff {theirs:.2f} s, "
            f"{theirs / own:.1f} times; all numbers within {np.abs(first - second).max():.0e}"
        )


if __name__ == "__main__":
    main()
