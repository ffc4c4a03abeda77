"""The simulation of Abadie and Zhao (2021, section 4), repeated, and the test's size and power."""

import argparse

import numpy as np
import pandas as pd

import synthdid_py as sd
from synthdid_py.solvers.simplex import simplex_least_squares

COVARIATES = [f"z{k}" for k in range(1, 8)]
FORMULA = f"y ~ {' + '.join(COVARIATES)} | unit + time"
DESIGNS = {
    "unconstrained": {},
    **{f"max_treated={m}": {"max_treated": m} for m in range(1, 8)},
    **{f"penalty=1e{k}": {"penalty": 10.0**k} for k in range(-4, 4)},
    **{f"xi=1e{k}": {"method": "unit_level", "xi": 10.0**k} for k in range(-4, 4)},
}


def wide(data, column):
    return data[column].to_numpy().reshape(15, -1)


def planned(data, blank=5, **options):
    before = data[data["time"] <= 20 + blank]
    return sd.design(FORMULA, before, blank_periods=blank, progress=False, **options)


def observed(data, plan, outcome, blank=5):
    on = data["unit"].isin(plan.treated) & (data["time"] > 20 + blank)
    return data.assign(y=data["y"].mask(on, outcome))


def errors(seed):
    """Tables 1 to 3, and random assignment with equal and with fitted weights."""
    data, rng = sd.datasets.simulate_experiment(seed=seed), np.random.default_rng([seed, 1])
    y0, y1 = wide(data, "y")[:, 25:], wide(data, "y_treated")[:, 25:]
    x = np.column_stack([wide(data, "y")[:, :20], data.groupby("unit")[COVARIATES].first()])
    x = (x - x.mean(axis=0)) / x.std(axis=0, ddof=1)

    def error(w, v):
        return np.abs(w @ y1 - v @ y0 - (y1 - y0).mean(axis=0)).mean()

    plans = {name: planned(data, **options) for name, options in DESIGNS.items()}
    free = plans["unconstrained"].treated
    for name, plan in plans.items():
        options = DESIGNS[name]
        w, v = plan.weights().to_numpy().T
        row = {"case": name, "MAE": error(w, v), "treated": (w > 0).sum()}
        row |= {"controls": (v > 0).sum(), "as unconstrained": plan.treated == free}
        if "max_treated" in options:
            on = rng.permuted(np.tile(np.arange(15) < options["max_treated"], (50, 1)), axis=1)
            equal = [side / side.sum(axis=1, keepdims=True) for side in (on, ~on)]
            fitted = [simplex_least_squares(x, upper=1.0 * side).weights for side in (on, ~on)]
            row |= {"random": error(*equal), "random, fitted": error(*fitted)}
            fit = plan.estimate(observed(data, plan, data["y_treated"]), bias_correction=True)
            corrected = fit.weights()["corrected"].to_numpy()
            row["corrected"] = error(w, corrected)
            for label, control in (("on treated", v), ("on treated, corrected", corrected)):
                row[label] = np.abs((w - control) @ y0).mean()
        yield row | {"proven": plan.gap == 0}


def covers(fit, effect):
    lower, upper = fit.confint().iloc[0]
    return lower <= effect <= upper


def size(seed):
    """Rejections at 5% under the paper's null hypothesis, with 5 blank and 5 treated periods."""
    data = sd.datasets.simulate_experiment(null=True, seed=seed)
    plan = planned(data, max_treated=3)
    rows = observed(data, plan, data["y_treated"])
    tests = {
        "default": {},
        "greater": {"alternative": "greater"},
        "bias-corrected": {"bias_correction": True},
        "paper": {"inference": "permutation"},
    }
    for name, test in tests.items():
        yield {"case": name, "rejects": plan.estimate(rows, **test).pvalue().iloc[0] <= 0.05}


def intervals(seed):
    """Coverage of the average effect with 24 blank periods, and power at the detectable effect."""
    data = sd.datasets.simulate_experiment(periods=49, seed=seed)
    plan, step = planned(data, 24, max_treated=3), data["time"] - 47
    least = plan.mde(5, reps=400, seed=seed)["effect"][0]
    for name, effect in (("constant effect", least), ("growing effect", least * (1 + step / 2))):
        rows = observed(data, plan, data["y"] + effect, 24)
        fit, paper = (plan.estimate(rows, reps=999, inference=i) for i in ("auto", "permutation"))
        middle = fit.event_study().loc[2]
        flagged = any(note.code == "constant_effect" and note.casts_doubt for note in paper.notes)
        yield {
            "case": name,
            "covers": covers(fit, least),
            "period covers": middle["2.5%"] <= least <= middle["97.5%"],
            "rejects": fit.pvalue().iloc[0] <= 0.05,
            "paper covers": covers(paper, least),
            "paper covers or flagged": covers(paper, least) or flagged,
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="a tenth go to the errors")
    parser.add_argument("--study", choices=["errors", "size", "intervals"], help="default: all")
    given = parser.parse_args()
    for study, share in ((errors, 10), (size, 1), (intervals, 2)):
        if given.study not in (None, study.__name__):
            continue
        n = given.draws // share
        table = pd.DataFrame([row for seed in range(n) for row in study(seed)]).set_index("case")
        means = table.astype(float).groupby("case", sort=False).mean()
        print(f"\n{study.__doc__} {n} draws.\n{means.round(3).to_string(na_rep='')}", flush=True)
