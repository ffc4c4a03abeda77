"""A/A tests of `design`: plan an experiment, treat nobody, and count the rejections at 5%.

Run by hand: python tests/benchmarks/placebo_design.py [--runs 120] [--study panels] [--seed 0]

Each run draws a stretch of a panel, the experiment's length, 12 to 50 of the units (all 45 in the
first Walmart row) and a `max_treated` of 1 to 4. The last quarter before the experiment is blank.
The tests draw up to 999 choices of periods. Runs on a real panel overlap, so their rates are less
certain than their number suggests.

The columns of the study "panels":

    default, paper    rejections with the default and with inference="permutation"
    cyclic            with cyclic shifts of the paper's statistic, where there are 20 or more
    one-sided         with the default and alternative="greater" or "less", in turn
    period, last      rejections in single periods, and in the last, where their interval is finite
    flagged           default fits with a doubt in their table
    paper unflagged   rejections among the paper's fits without one
    lost              default intervals that are unbounded although the paper's is not
    length            median ratio of the default's interval to the paper's with statistic="mean"
    mde               median ratio of the two tests' minimum detectable effects, for power 0.8
    power             the default's rejections when its own minimum detectable effect is added

The study "options" has the default's rejections with other plans.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import REFERENCE
from scipy.signal import lfilter

import synthdid_py as sd

REPS = 999
SHORT, QUARTERS, WEEKS, DAYS = (3, 5, 8), (4, 8, 12), (4, 8, 15), (7, 14, 28)


def stretch(outcomes, fewest, lengths, rng, all_units=False):
    """Draw some units and periods of a real panel, with at least `fewest` before the experiment."""
    (n_units, n_periods), after = outcomes.shape, rng.choice(lengths)
    span = rng.integers(fewest + after, n_periods + 1)
    first = rng.integers(n_periods - span + 1)
    size = n_units if all_units else rng.integers(12, min(n_units, 50) + 1)
    return outcomes[rng.choice(n_units, size, replace=False), first : first + span], after


def daily_markets(rho, trends, rng, sampling=0.01):
    """Simulate sales with unequal sizes, weekday cycles, trends, and AR(1) shocks at three levels.

    The shocks have heavy tails. `trends` is the standard deviation of the markets' yearly growth,
    and `sampling` that of white noise in a market of middling size. Small markets are noisier.
    """
    n, after = rng.integers(15, 51), rng.choice(DAYS)
    days = np.arange(rng.choice([60, 90, 120, 180]) + after)

    def shocks(rows):
        series = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.standard_t(5, (rows, 500)))
        return 0.03 * series[:, -len(days) :]

    size = rng.normal(0, 0.9, (n, 1))
    weekdays = (rng.normal(0, 0.15, 7) + rng.normal(0, 0.03, (n, 7)))[:, days % 7]
    growth = rng.normal(0.1, trends, (n, 1)) * days / 365
    shared = rng.uniform(0.5, 1.5, (n, 1)) * shocks(1) + 0.5 * shocks(4)[np.arange(n) % 4]
    own = np.exp(-size / 4) * shocks(n) + np.exp(-size / 2) * rng.normal(
        0, sampling, (n, len(days))
    )
    return 1000 * np.exp(size + weekdays + growth + shared + own), after


def independent(rng):
    """Draw the paper's own simulation, in which periods are interchangeable."""
    after = rng.choice(SHORT)
    periods = int(rng.choice([25, 50, 100]) + after)
    data = sd.datasets.simulate_experiment(periods=periods, seed=int(rng.integers(2**31)))
    return data["y"].to_numpy().reshape(15, -1), after


def panels():
    """Return, by name, functions that draw outcomes and the length of the experiment."""
    found = {
        "Paper's simulation": independent,
        "Daily, AR 0.5": partial(daily_markets, 0.5, 0.1),
        "Daily, AR 0.9": partial(daily_markets, 0.9, 0.1),
        "Daily, AR 0.98": partial(daily_markets, 0.98, 0.1),
        "Daily, AR 0.8, diverging": partial(daily_markets, 0.8, 0.5),
        "Daily, AR 0.9, noisy": partial(daily_markets, 0.9, 0.1, sampling=0.08),
    }
    if not REFERENCE.exists():
        print("No reference data: only the simulated panels are used.")
        return found

    def wide(data, unit, time, outcome):
        return data.pivot(index=unit, columns=time, values=outcome).to_numpy()

    stores = pd.read_csv(REFERENCE / "walmart.csv", parse_dates=["Date"], dayfirst=True)
    sales = wide(stores, "Store", "Date", "Weekly_Sales")
    states = pd.read_csv(REFERENCE / "kansas.csv").query("state != 'Kansas'")
    cps = pd.read_csv(REFERENCE / "cps_state_year.csv", sep=";")
    countries = pd.read_csv(REFERENCE / "penn_world_table.csv", sep=";")
    packs = pd.read_csv(REFERENCE / "prop99.csv", sep=";").query("State != 'California'")
    real = {
        "Walmart, some stores": (sales, 40, WEEKS),
        "State GDP": (wide(states, "state", "year_qtr", "lngdpcapita"), 32, QUARTERS),
        "CPS wages": (wide(cps, "state", "year", "log_wage"), 20, SHORT),
        "CPS hours": (wide(cps, "state", "year", "hours"), 20, SHORT),
        "CPS unemployment": (wide(cps, "state", "year", "urate"), 20, SHORT),
        "Penn World Table": (wide(countries, "country", "year", "log_gdp"), 20, SHORT),
        "Cigarette sales": (wide(packs, "State", "Year", "PacksPerCapita"), 20, SHORT),
    }
    found["Walmart, all stores"] = partial(stretch, sales, 80, WEEKS, all_units=True)
    return found | {name: partial(stretch, *setting) for name, setting in real.items()}


def experiment(outcomes, after, rng, **options):
    """Return a plan made before the last `after` periods, and all the data."""
    unit, time = np.indices(outcomes.shape).reshape(2, -1)
    data = pd.DataFrame({"unit": unit, "time": time, "y": outcomes.ravel()})
    before = data[time < outcomes.shape[1] - after]
    options |= {"max_treated": int(rng.integers(1, 5)), "progress": False}
    return sd.design("y ~ 1 | unit + time", before, **options), data


def rejects(fit):
    return fit.pvalue().iloc[0] <= 0.05


def flagged(fit):
    return any(note.casts_doubt for note in fit.notes)


def length(fit):
    return np.ptp(fit.confint().iloc[0].to_numpy())


def cyclic(gaps, after):
    """Rank the mean absolute gap of the last periods among those of all cyclic shifts."""
    means = np.array([np.roll(np.abs(gaps), k)[-after:].mean() for k in range(len(gaps))])
    return (means >= means[0]).mean() <= 0.05 if len(gaps) >= 20 else np.nan


def compare_tests(draw, rng):
    outcomes, after = draw(rng)
    plan, data = experiment(outcomes, after, rng)
    estimate = partial(plan.estimate, data, reps=REPS)
    fit, paper = estimate(), estimate(inference="permutation")
    mean = estimate(inference="permutation", statistic="mean")
    events = fit.event_study()
    finite = events.loc[0:][np.isfinite(events.loc[0:, "2.5%"])]
    singles = finite["Pr(>|t|)"].to_numpy() <= 0.05
    least, papers = (
        plan.mde(after, inference=test, reps=200)["effect"][0] for test in ("auto", "permutation")
    )
    lower, upper = fit.confint().iloc[0] + least  # a constant effect shifts the interval
    return {
        "default": rejects(fit),
        "paper": rejects(paper),
        "cyclic": cyclic(events["Estimate"].to_numpy(), after),
        "one-sided": rejects(estimate(alternative=str(rng.choice(["greater", "less"])))),
        "period": singles.mean() if len(singles) else np.nan,
        "last": singles[-1] if len(singles) else np.nan,
        "flagged": flagged(fit),
        "paper unflagged": np.nan if flagged(paper) else rejects(paper),
        "lost": np.isfinite(length(paper)) and not np.isfinite(length(fit)),
        "length": length(fit) / length(mean),
        "mde": least / papers,
        "power": not lower <= 0 <= upper,
    }


def other_plans(draw, rng):
    outcomes, after = draw(rng)
    n = outcomes.shape[1] - after
    cases = {
        "4 blank": (outcomes, after, {"blank_periods": 4}),
        "5 units": (outcomes[:5], after, {}),
        "40% of the periods treated": (outcomes, outcomes.shape[1] * 2 // 5, {}),
        "unit-level": (outcomes, after, {"method": "unit_level"}),
        "max_controls=3": (outcomes[:15], after, {"max_controls": 3}),
        "first quarter blank": (outcomes, after, {"blank_periods": range(n // 4)}),
        "every fourth blank": (outcomes, after, {"blank_periods": range(3, n, 4)}),
    }
    for case, (rows, periods, options) in cases.items():
        plan, data = experiment(rows, periods, rng, **options)
        fits = {case: plan.estimate(data, reps=REPS)}
        if case == "unit-level":
            fits["the same, bias-corrected"] = plan.estimate(data, reps=REPS, bias_correction=True)
        for name, fit in fits.items():
            unflagged = np.nan if flagged(fit) else rejects(fit)
            yield name, {"rejects": rejects(fit), "flagged": flagged(fit), "unflagged": unflagged}


def report(rows, last=None):
    """Print the means, or medians of the ratios, by label, and over all rows under `last`."""
    labels, values = zip(*rows, strict=True)
    table = pd.DataFrame(values, labels).astype(float)
    if last:
        table = pd.concat([table, table.set_axis([last] * len(table))])
    how = {name: "median" if name in ("length", "mde") else "mean" for name in table}
    print(table.groupby(level=0, sort=False).agg(how).round(3).to_string(na_rep=""), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--runs", type=int, default=120, help="by panel; an eighth for the options")
    parser.add_argument("--study", choices=["panels", "options"], help="default: both")
    parser.add_argument("--seed", type=int, default=0)
    given, draws = parser.parse_args(), panels()
    warnings.simplefilter("ignore", sd.SynthdidWarning)

    def runs(n):
        for k, (name, draw) in enumerate(draws.items()):
            for run in range(n):
                yield name, draw, np.random.default_rng([given.seed, k, run])

    if given.study != "options":
        report([(name, compare_tests(draw, rng)) for name, draw, rng in runs(given.runs)], "Pooled")
    if given.study != "panels":
        report([row for _, draw, rng in runs(given.runs // 8) for row in other_plans(draw, rng)])
