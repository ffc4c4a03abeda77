"""Turn the gaps of a finished experiment into a `Result`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.design import describe
from synthdid_py.design.correction import corrected_controls
from synthdid_py.design.matching import Observed
from synthdid_py.design.permutation import BlankTest
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import Solution
from synthdid_py.errors import count, show
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.results.frames import counterfactual_frame, tidy_frame
from synthdid_py.results.result import Result
from synthdid_py.results.sample import Sample

STATISTICS = {
    "absolute": "mean absolute gap",
    "mean": "absolute mean gap",
    "greater": "mean gap, one-sided for a positive effect",
    "less": "mean gap, one-sided for a negative effect",
}
SHORT = 0.75  # of the interval for the mean: a shorter one points to an effect that varies


def effects(
    problem: Problem, solution: Solution, observed: Observed, *, corrected: bool, kind: str,
    alpha: float, reps: int, seed: int,
) -> Result:  # fmt: skip
    """Estimate the effect in each period and on average, and test it against the blank periods."""
    population, (panel, units, outcomes, start) = problem.population, observed
    weights = describe.weights(problem, solution)
    treated, control = solution.treated[units], solution.control[units]
    facts = {"Design": describe.design(problem), "Treated": describe.treated(problem, solution)}
    if corrected:
        predictors, unfitted = population.predictors(problem.standardize), population.n_fitted
        control, ridge = corrected_controls(
            predictors[units], treated, control, outcomes[:, unfitted:]
        )
        adjusted = np.bincount(units, control, len(population.units))
        weights["corrected"] = adjusted[population.by_label]
        facts["Bias correction"] = f"leave-one-out ridge regression, penalty {ridge:.3g}"

    gaps = contrast(treated, control, outcomes)
    test = BlankTest(gaps[population.n_fitted : start], gaps[start:], kind, reps, seed)
    tested = len(test.blank) > 0
    tidy = _table([test], pd.Index([panel.names.treatment]), alpha)
    singles = [replace(test, after=gap[None], reps=len(test.blank)) for gap in test.after]
    blank = tidy_frame(pd.Index(np.arange(-len(test.blank), 0)), alpha, estimate=test.blank)
    events = pd.concat([blank, _table(singles, pd.Index(np.arange(len(singles))), alpha)])
    varies, caveat = _constancy(test, tidy.iloc[0, 3:].to_numpy(), alpha)
    facts["Inference"] = _inference(test) if tested else "none, for want of blank periods"
    notes = [*panel.notes, *_waiting(observed, len(population.periods))]
    notes += [*caveat, *_too_few(test, alpha)] if tested else []
    if tested and kind in ("greater", "less"):
        notes.append(
            f"The interval is one-sided: all of alpha={alpha:g} lies beyond its finite end, "
            "although the columns keep their two-sided names."
        )
    path = treated @ outcomes
    return Result(
        method="SC design",
        inference="permutation" + " (one-sided)" * (kind in ("greater", "less"))
        if tested
        else "none",
        alpha=alpha,
        notes=(*notes, *describe.gap_notes(test.blank)),
        sample=Sample.of(panel),
        _title="Synthetic control experiment",
        _facts={"Estimand": describe.estimand(problem, corrected), **facts},
        _tidy=tidy,
        _intervals=test if tested else None,
        _event_study=events,
        _cohorts=tidy.set_axis(panel.periods[[start]]),
        _weights=weights,
        _counterfactual=counterfactual_frame(panel.periods, path, path - gaps).assign(gap=gaps),
        _estimand=describe.estimand(problem, corrected),
        _flags=("the interval is for a constant effect, which the data speak against.",) * varies,
        _base_period="the synthetic control",
    )


def contrast(treated: Floats, control: Floats, outcomes: Floats) -> Floats:
    """Return the gap in each period. What is only rounding is zero."""
    gaps = (treated - control) @ (outcomes - outcomes.mean(axis=0))
    return gaps * (np.abs(gaps) > 1e-14 * np.abs(outcomes).max(axis=0))


def _table(tests: list[BlankTest], index: pd.Index, alpha: float) -> pd.DataFrame:
    estimates = [test.after.mean() for test in tests]
    if not len(tests[0].blank):
        return tidy_frame(index, alpha, estimate=estimates)
    rows = np.array([test.run(alpha) for test in tests])
    return tidy_frame(index, alpha, estimate=estimates, pvalue=rows[:, 0], interval=rows[:, 1:])


def _inference(test: BlankTest) -> str:
    exact = test.n_rivals == test.n_choices - 1
    how = f"exact, over {test.n_choices:,}" if exact else f"{test.reps:,} random"
    return (
        f"permutation of {len(test.after):,} experimental and {len(test.blank):,} blank periods "
        f"({how} choices); {STATISTICS[test.kind]}"
    )


def _waiting(observed: Observed, n_planned: int) -> list[str]:
    """Say when the experiment is taken to start."""
    first, waited = show(observed.panel.periods[observed.start]), observed.start - n_planned
    if waited:
        return [f"Also blank: {count(waited, 'period')} between the plan and the start in {first}."]
    return [f"The experiment starts in {first}, right after the plan. If not, pass start=."]


def _constancy(test: BlankTest, row: Floats, alpha: float) -> tuple[bool, list[str]]:
    """Say whether the paper's statistic shows an effect that varies, and what its interval means.

    Such an effect leaves large gaps whatever constant is taken out, which shrinks the interval
    and finally empties it. `row` holds the p-value and the interval.
    """
    if test.kind != "absolute" or len(test.after) < 2 or not rank_needed(alpha, test.n_rivals):
        return False, []
    lower, upper = replace(test, kind="mean")(alpha)[0]
    pvalue, *ends = row
    varies = not ends[1] - ends[0] >= SHORT * (upper - lower)
    meaning = "The interval is for an effect that is the same in every period."
    if varies:
        fault = "empty" if np.isnan(ends[0]) else "misleadingly short"
        meaning += f" The effect seems to change over time, which makes the interval {fault}."
    if pvalue <= alpha and ends[0] <= 0 <= ends[1]:
        meaning += " It spans zero, but the test rejects zero and other values between its ends."
    way_out = f"For the average effect, statistic='mean' gives [{lower:.5g}, {upper:.5g}]."
    return varies, [f"{meaning} {way_out}"]


def _too_few(test: BlankTest, alpha: float) -> list[str]:
    needed, level = reps_needed(alpha), f"{100 * alpha:g}%"
    if not rank_needed(alpha, test.n_rivals):
        way_out = "Raise reps." if test.n_choices > needed else "More blank periods would help."
        return [
            f"A test at {level} needs {needed + 1} choices of periods, and this one has "
            f"{test.n_rivals + 1}. It cannot reject, and the interval is unbounded. {way_out}"
        ]
    if len(test.blank) < needed:
        return [
            f"Intervals for single periods are unbounded: at {level} they need {needed} blank "
            f"periods, and there are {len(test.blank)}."
        ]
    return []
