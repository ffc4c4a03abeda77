"""Time csdid beside the PyPI packages diff-diff and csdid, from data frame to overall effect.

Run ``python tests/benchmarks/speed_csdid.py`` after ``pip install csdid diff-diff``. All use the
doubly robust estimator, never-treated controls, a universal base and analytic standard errors.
"""

import contextlib
import io
import time
import warnings

import numpy as np
import pandas as pd
from csdid.att_gt import ATTgt
from diff_diff import CallawaySantAnna

import synthdid_py as sd


def simulate(units, periods=10):
    rng = np.random.default_rng(0)
    unit, year = (a.ravel() for a in np.indices((units, periods)))
    first = rng.choice([0, 4, 6, 8], units, p=[0.4, 0.2, 0.2, 0.2])[unit]
    x = rng.normal(size=units)[unit] + 0.3 * (first > 0)
    y = rng.normal(size=units)[unit] + 0.1 * x * year + rng.normal(size=len(unit))
    y += (first > 0) & (year + 1 >= first)
    return pd.DataFrame({"unit": unit, "year": year + 1, "first": first, "x": x, "y": y})


def ours(data, covariates):
    fit = sd.csdid(f"y ~ {' + '.join(['adopted(first)', *covariates])} | unit + year", data)
    return fit.coef().iloc[0], fit.se().iloc[0]


def diff_diff(data, covariates):
    model = CallawaySantAnna(base_period="universal")
    fit = model.fit(data, "y", "unit", "year", "first", covariates=covariates or None)
    return fit.overall_att, fit.overall_se


def csdid(data, covariates):
    formula = f"y ~ {' + '.join(covariates)}" if covariates else None
    model = ATTgt("y", "year", "unit", "first", data, "nevertreated", xformla=formula)
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit("dr", "universal", bstrap=False).aggte("simple", bstrap=False)
    return model.atte["overall_att"], np.ravel(model.atte["overall_se"])[0]


def main():
    warnings.simplefilter("ignore")
    data, contenders = simulate(100_000), (ours, diff_diff, csdid)
    for covariates in ([], ["x"]):
        seconds, answers = {f: [] for f in contenders}, {}
        for contender in contenders:
            contender(simulate(500), covariates)  # imports are not timed
        for contender in contenders * 7:
            start = time.perf_counter()
            answers[contender] = contender(data, covariates)
            seconds[contender].append(time.perf_counter() - start)
        print(f"100,000 units by 10 periods, covariates {covariates}; best of 7")
        for contender, (estimate, se) in answers.items():
            best = min(seconds[contender])
            print(
                f"  {contender.__name__:10}{best:6.2f} s {best / min(seconds[ours]):6.1f} x ours"
                f"   effect {estimate:.6f} ({se:.6f})"
            )


if __name__ == "__main__":
    main()
