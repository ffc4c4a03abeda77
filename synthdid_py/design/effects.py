"""Turn the gaps of a finished experiment into a result."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.shared import Options
from synthdid_py.core.study import Needs, Study
from synthdid_py.design import describe
from synthdid_py.design.correction import corrected_controls
from synthdid_py.design.diagnostics import gap_notes
from synthdid_py.design.gaps import BlankGaps, contrast
from synthdid_py.design.matching import Observed
from synthdid_py.design.permutation import NAMES, BlankTest, Procedure
from synthdid_py.design.problem import Problem
from synthdid_py.design.result import ExperimentResult
from synthdid_py.design.solve import Solution
from synthdid_py.errors import count, show
from synthdid_py.inference.inversion import rank_needed, reps_needed
from synthdid_py.notes import Note, doubt, info
from synthdid_py.results.assemble import Fit, assemble
from synthdid_py.results.frames import counterfactual_frame, tidy_frame
from synthdid_py.results.tables import Tables

STATISTICS = {
    "absolute": "mean absolute gap",
    "mean": "absolute mean gap",
    "greater": "mean gap, one-sided for a positive effect",
    "less": "mean gap, one-sided for a negative effect",
}
ONE_SIDED = ("greater", "less")
FIXED = "An experiment's weights are fixed by its plan, so they are not refitted."
SHORT = 0.75  # of the interval for the mean: a shorter one points to an effect that varies


@dataclass(frozen=True, eq=False)
class Gaps(Tables):
    """The gaps of an experiment, tested against those of its blank periods."""

    blank: BlankGaps
    after: Floats
    procedure: Procedure
    alpha: float
    main: pd.DataFrame
    start: pd.Index
    both_sides: pd.DataFrame
    path: pd.DataFrame

    @property
    def inference_name(self) -> str:
        """The test's name."""
        if not len(self.blank.values):
            return "none"
        name = NAMES[self.procedure.inference]
        return f"{name} (one-sided)" if self.procedure.kind in ONE_SIDED else name

    def overall(self) -> pd.DataFrame:
        """Return the mean gap."""
        return self.main

    def intervals(self, alpha: float) -> Floats:
        """Invert the test again."""
        if not len(self.blank.values):
            return np.full((1, 2), np.nan)
        return self.blank.test(self.after, self.procedure)(alpha)

    def event_study(self) -> pd.DataFrame:
        """Return the blank periods' gaps, and then each experimental period's with its test."""
        blank, exact = self.blank, self.procedure._replace(reps=len(self.blank.values))
        singles = [blank.test(gap[None], exact, time) for time, gap in enumerate(self.after)]
        before = tidy_frame(pd.Index(blank.times), self.alpha, estimate=blank.values)
        return pd.concat([before, _table(singles, pd.Index(np.arange(len(singles))), self.alpha)])

    def cohorts(self) -> pd.DataFrame:
        """Return the one cohort."""
        return self.main.set_axis(self.start)

    def cumulative(self) -> pd.DataFrame:
        """Test the mean of the gaps so far, and multiply it by their number."""
        procedure, lengths = self.procedure, np.arange(1, len(self.after) + 1)
        if procedure.kind == "absolute":
            procedure = procedure._replace(kind="mean")
        so_far = [self.blank.test(self.after[:length], procedure) for length in lengths]
        table = _table(so_far, pd.Index(lengths - 1), self.alpha)
        scaled = table.columns.drop("Pr(>|t|)")
        table[scaled] = table[scaled].mul(lengths, axis=0)
        return table

    def observed(self, by_event_time: bool) -> pd.Series:
        """Return the synthetic treated unit's outcome."""
        path, n_after = self.path["observed"].to_numpy(), len(self.after)
        if by_event_time:
            times = np.append(self.blank.times, np.arange(n_after))
            return pd.Series(path[len(path) - n_after + times], times)
        return pd.Series(path[-n_after:].mean(), self.main.index)

    def weights(self) -> pd.DataFrame:
        """Return the weights of both sides."""
        return self.both_sides

    def counterfactual(self) -> pd.DataFrame:
        """Return the paths of both sides."""
        return self.path

    def pre_periods(self) -> str:
        """Refuse, as the plan has its own placebos."""
        return f"{FIXED} The event study's rows before 0, the blank periods, are its placebos."

    def leave_one_out(self) -> str:
        """Refuse."""
        return f"{FIXED} To do without a unit, make a plan without its rows."


def effects(
    problem: Problem, solution: Solution, observed: Observed, *, corrected: bool,
    procedure: Procedure, alpha: float,
) -> ExperimentResult:  # fmt: skip
    """Estimate the effect in each period and on average, and test it against the blank periods."""
    population, (panel, units, outcomes, start) = problem.population, observed
    weights = describe.weights(problem, solution)
    treated, control = solution.treated[units], solution.control[units]
    facts = {"Design": describe.design(problem), "Treated": describe.treated(problem, solution)}
    if corrected:
        predictors = population.predictors(problem.standardize)
        unfitted = np.delete(outcomes, np.flatnonzero(~population.blank), axis=1)
        control, ridge = corrected_controls(predictors[units], treated, control, unfitted)
        adjusted = np.bincount(units, control, len(population.units))
        weights["corrected"] = adjusted[population.by_label]
        facts["Bias correction"] = f"leave-one-out ridge regression, penalty {ridge:.3g}"

    gaps = contrast(treated, control, outcomes)
    blank, after = BlankGaps.of(problem, gaps[:start], procedure.inference), gaps[start:]
    test = blank.test(after, procedure)
    tested = len(test.blank) > 0
    tidy = _table([test], pd.Index([panel.names.treatment]), alpha)
    facts["Inference"] = "none, for want of blank periods"
    if tested:
        facts["Inference"] = f"{NAMES[procedure.inference]} {_choices(test)}"
        facts |= describe.persistence(blank)
    notes = [_waiting(observed, len(population.periods))]
    if tested:
        notes += [*_constancy(test, tidy.iloc[0, 3:].to_numpy(), alpha), *_too_few(test, alpha)]
    if tested and procedure.kind in ONE_SIDED:
        finding = (
            f"The interval is one-sided: all of alpha={alpha:g} lies beyond its finite end, "
            "although the columns keep their two-sided names."
        )
        sentence = "the interval is one-sided."
        notes.append(info("one_sided", finding, sentence=sentence))
    path = treated @ outcomes
    paths = counterfactual_frame(panel.periods, path, path - gaps).assign(gap=gaps)
    is_plain_mean = problem.method == "base" and not corrected and not np.ptp(population.shares)
    fit = Fit(
        result=ExperimentResult,
        method="SC design",
        title="Synthetic control experiment",
        study=Study(panel, Options(alpha=alpha), Needs("design")),
        grid="An experiment has the same units in every period. weights() lists both sides.",
        tables=Gaps(blank, after, procedure, alpha, tidy, panel.periods[[start]], weights, paths),
        facts={"Estimand": describe.estimand(problem, corrected), **facts},
        notes=[*notes, *gap_notes(problem, blank)],
        base_period="the synthetic control",
        estimand=describe.estimand(problem, corrected),
        extras={
            "_n_periods": len(after),
            "_n_units": len(population.units) if is_plain_mean else None,
            "_pre_mean": float(path[:start].mean()),
        },
    )
    return assemble(fit)


def _table(tests: list[BlankTest], index: pd.Index, alpha: float) -> pd.DataFrame:
    estimates = [test.after.mean() for test in tests]
    if not len(tests[0].blank):
        return tidy_frame(index, alpha, estimate=estimates)
    rows = np.array([test.run(alpha) for test in tests])
    return tidy_frame(index, alpha, estimate=estimates, pvalue=rows[:, 0], interval=rows[:, 1:])


def _choices(test: BlankTest) -> str:
    exact = test.n_rivals == test.n_choices - 1
    how = f"exact, over {test.n_choices:,}" if exact else f"{test.reps:,} random"
    return (
        f"of {len(test.after):,} experimental and {len(test.blank):,} blank periods "
        f"({how} choices); {STATISTICS[test.kind]}"
    )


def _waiting(observed: Observed, n_planned: int) -> Note:
    """Say when the experiment is taken to start."""
    first, waited = show(observed.panel.periods[observed.start]), observed.start - n_planned
    if waited:
        finding = (
            f"Also blank: {count(waited, 'period')} between the plan and the start in {first}."
        )
        return info("start", finding)
    finding = f"The experiment starts in {first}, right after the plan."
    return info("start", finding, "If not, pass start=.")


def _constancy(test: BlankTest, row: Floats, alpha: float) -> list[Note]:
    """Say whether the paper's statistic shows an effect that varies, and what its interval means.

    Such an effect leaves large gaps whatever constant is taken out, which shrinks the interval
    and finally empties it. `row` holds the p-value and the interval.
    """
    if test.kind != "absolute" or len(test.after) < 2 or not rank_needed(alpha, test.n_rivals):
        return []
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
    if not varies:
        sentence = "the interval is for an effect that is the same in every period."
        return [info("constant_effect", meaning, way_out, sentence=sentence)]
    sentence = "the interval is for a constant effect, which the data speak against."
    return [doubt("constant_effect", meaning, way_out, sentence=sentence)]


def _too_few(test: BlankTest, alpha: float) -> list[Note]:
    needed, level = reps_needed(alpha), f"{100 * alpha:g}%"
    if not rank_needed(alpha, test.n_rivals):
        way_out = "Raise reps." if test.n_choices > needed else "More blank periods would help."
        finding = (
            f"A test at {level} needs {needed + 1} choices of periods, and this one has "
            f"{test.n_rivals + 1}. It cannot reject, and the interval is unbounded."
        )
        sentence = "the blank periods are too few to reject, so the interval is unbounded."
        return [info("unbounded", finding, way_out, sentence=sentence)]
    if len(test.blank) < needed:
        finding = (
            f"Intervals for single periods are unbounded: at {level} they need {needed} blank "
            f"periods, and there are {len(test.blank)}."
        )
        sentence = "the blank periods are too few to bound the effect in a single period."
        return [info("unbounded", finding, sentence=sentence, scope="event study")]
    return []
