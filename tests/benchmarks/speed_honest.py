"""Time honest on the Medicaid grid of HonestDiD's README, beside diff-diff.

Run by hand, after `pip install diff-diff`: python tests/benchmarks/speed_honest.py
Both sides go from a fitted event study to four sets under each restriction.
"""

import json
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import REFERENCE, best_time
from diff_diff import HonestDiD, MultiPeriodDiD

import synthdid_py as sd


def ours(fit, restriction, sizes):
    return sd.honest(fit, restriction, sizes).confint().to_numpy()


def diff_diff(fit, restriction, sizes):
    method = restriction.replace("relative", "relative_magnitude")
    sets = [HonestDiD(method, m, l_vec=np.array([1.0, 0.0])).fit(fit) for m in sizes]
    return np.array([(each.ci_lb, each.ci_ub) for each in sets])


def main():
    warnings.simplefilter("ignore")
    expected = json.loads((REFERENCE / "reference.json").read_text())["honest_medicaid"]
    data = pd.read_stata(REFERENCE / "medicaid_insurance.dta").astype({"year": int, "stfips": str})
    data = data[(data["year"] < 2016) & (data["yexp2"] != 2015)]
    data["expands"] = 1 * (data["yexp2"] == 2014)
    periods = {"time": "year", "post_periods": [2014, 2015], "reference_period": 2013}
    fits = {
        ours: sd.twfe("dins ~ adopted(yexp2) | stfips + year", data),
        diff_diff: MultiPeriodDiD(cluster="stfips").fit(data, "dins", "expands", **periods),
    }
    total = dict.fromkeys(fits, 0.0)
    for restriction in ("relative", "smoothness"):
        sizes = [float(m) for m in expected[restriction]]
        for contender, fit in fits.items():
            seconds, ends = best_time(partial(contender, fit, restriction, sizes), 7)
            miss = np.abs(ends - list(expected[restriction].values())).max()
            total[contender] += seconds
            print(f"{restriction:12}{contender.__name__:10}{seconds:7.3f} s   {miss:.4f} from R")
    print(f"Both restrictions: {total[diff_diff] / total[ours]:.1f} times as fast")


if __name__ == "__main__":
    main()
