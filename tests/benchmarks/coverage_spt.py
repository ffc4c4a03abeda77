"""Coverage of spt's sampling-based sets where the true weights sit on small donors."""

import argparse
import sys
import warnings

import numpy as np
import pandas as pd
from common import TESTS
from joblib import Parallel, delayed

import synthdid_py as sd

sys.path.append(str(TESTS))
from small_donors import simulate

CROSS, SE, FIVE = {"shape": "cross"}, {"shape": "se"}, {"small": 5, "large": 100}
LONG = {"periods": 30, "starts": (29,)}
STAGGERED = {"starts": (4, 5, 6, 7)}
CASES = {
    "Micro panel": ({}, {}),
    "Cross-sections": (CROSS, {}),
    "Aggregate panel, se= from 30 rows": (SE | {"small": 30}, {"se": "sem"}),
    "Aggregate panel, se= from 10 rows": (SE | {"small": 10, "large": 200}, {"se": "sem"}),
    "Aggregate panel, se= from 5 rows": (SE | FIVE, {"se": "sem"}),
    "Donors that differ little, 30 periods": (CROSS | LONG | {"signal": 0.1}, {}),
    "Four cohorts": (STAGGERED, {}),
    "Four small cohorts": (STAGGERED | {"small": 30, "large": 30}, {}),
    "Four cohorts, not_yet": (STAGGERED | CROSS, {"control_group": "not_yet"}),
    "Covariate, panel": ({"covariate": True}, {}),
    "Covariate, cross-sections": (CROSS | {"covariate": True}, {}),
    "Survey weights, panel": ({"survey": True}, {"weights": "w"}),
    "Survey weights, cross-sections": (CROSS | {"survey": True}, {"weights": "w"}),
    "One row has 70% of the weight": (CROSS | {"heavy": 0.7}, {"weights": "w"}),
    "Tolerance, used in full": ({"miss": 0.2}, {"tolerance": 0.2}),
    "Balance, known": ({}, {"balance": "trait"}),
    "Balance, sampled": ({}, {"balance": {"sampled_trait": 0.2}}),
    "Cap": ({"true_donors": 2}, {"max_weight": 0.5}),
    "20% of rows missing": ({"missing": 0.2}, {}),
    "Serial correlation by cluster": ({"serial": True, "starts": (5,)}, {}),
    "Lognormal, panel": ({"law": "lognormal"}, {}),
    "Lognormal, cross-sections": (CROSS | {"law": "lognormal"}, {}),
    "Rare outcome, cross-sections": (CROSS | {"law": "rare"}, {}),
    "5 rows a cell": (CROSS | FIVE, {}),
    "5 rows a cell, lognormal": (CROSS | FIVE | {"law": "lognormal"}, {}),
    "5 rows a cell, one trend": (CROSS | FIVE | {"periods": 3, "starts": (2,)}, {}),
    "5 units": (FIVE, {}),
    "5 units, serial correlation": (FIVE | {"serial": True, "starts": (5,)}, {}),
    "5 units everywhere, 30 periods": (LONG | {"small": 5, "large": 5, "serial": True}, {}),
    "1 unit": ({"small": 1, "large": 20}, {}),
}
# Cases for the procedures that do not take all of the above.
OTHERS = {
    "Time weights": ({"over_time": True}, {"over": "time"}, "bootstrap"),
    "Affine weights": (LONG | CROSS, {"constraint": "affine"}, "bootstrap"),
    "Studentized": ({"small": 30}, {"reps": None}, "studentized"),
}


def replicate(design, options, inference, seed):
    data = simulate(np.random.default_rng(seed), **design)
    formula = f"y ~ adopted(first){' + x' if design.get('covariate') else ''} | unit + time"
    settings = {"cluster": "state", "reps": 199, "seed": seed, "progress": False, **options}
    try:
        with warnings.catch_warnings():  # an empty set counts as a failure to cover
            warnings.simplefilter("ignore", sd.SynthdidWarning)
            fit = sd.spt(formula, data, inference=inference, **settings)
    except sd.SynthdidError as error:
        if "No admissible weights balance" not in str(error):
            raise
        return {"refused": 1}
    lower, upper = fit.confint().iloc[0]
    return {"coverage": lower <= 1 <= upper, "empty": np.isnan(lower), "length": upper - lower}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--inference", nargs="+", default=["weighted", "bootstrap"])
    parser.add_argument("--cases", default="", help="Run only those with this in their name.")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    studies = {name: (*case, *arguments.inference) for name, case in CASES.items()} | OTHERS
    for name, (design, options, *procedures) in studies.items():
        if arguments.cases not in name:
            continue
        line = f"{name:38}"
        for inference in procedures:
            rows = Parallel(arguments.jobs)(
                delayed(replicate)(design, options, inference, seed)
                for seed in range(arguments.replications)
            )
            table = pd.DataFrame(rows, dtype=float)
            line += (
                f"| {inference}: covers {table['coverage'].mean():.3f}, empty "
                f"{table['empty'].mean():.3f}, length {table['length'].median():.2f} "
            )
            line += f"({table['refused'].sum():.0f} refused) " if "refused" in table else ""
        print(line, flush=True)
