"""Put a design into words and tables."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.design.permutation import autocorrelation
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import INTERRUPTED, OPTIMAL, Solution
from synthdid_py.errors import count, listing, show
from synthdid_py.notes import Note, doubt, info, warning
from synthdid_py.report.summary import Summary
from synthdid_py.report.view import FitView


@dataclass(frozen=True, repr=False)
class PlanSummary(Summary):
    """A summary whose table lists the treated units."""

    def _table(self) -> pd.DataFrame:
        return self.fit.tidy


def weights(problem: Problem, solution: Solution) -> pd.DataFrame:
    """Tabulate both weights of every unit, in the order of their labels."""
    population = problem.population
    table = pd.DataFrame(
        {"treated": solution.treated, "control": solution.control}, population.units
    )
    return table.iloc[population.by_label]


def design(problem: Problem) -> str:
    """Name the objective."""
    parts = [problem.method.replace("_", "-")]
    if problem.groups is not None:
        parts.append(f"{len(problem.groups)} clusters")
    if problem.xi is not None:
        parts.append(f"xi = {problem.xi:g}")
    if any(problem.penalty):
        parts.append("penalty = " + " and ".join(f"{p:g}" for p in dict.fromkeys(problem.penalty)))
    return ", ".join(parts)


def estimand(problem: Problem, corrected: bool = False) -> str:
    """Say whose effect is measured. Bias correction moves the controls to the treated units."""
    if problem.method == "base" and not corrected:
        return "the average effect in the population"
    return "the weighted average effect on the treated"


def treated(problem: Problem, solution: Solution) -> str:
    """List the treated units."""
    population = problem.population
    return f"{population.units.name} {listing(population.labels(solution.treated > 0), 12)}"


def gap_percent(solution: Solution) -> str:
    """Write the gap, rounded up so that an open one never reads as zero."""
    return f"{np.ceil(solution.gap * 1000) / 10:g}%"


def summary(problem: Problem, solution: Solution, gaps: Floats, notes: tuple[Note, ...]) -> Summary:
    """Describe a plan, whose synthetic treated and control units differ by `gaps`."""
    population, chosen = problem.population, solution.treated > 0
    periods, n_fitted = population.periods, population.n_fitted
    matched, weighted = [count(n_fitted, "period")], population.weights is not None
    matched += [listing(population.covariate_names)] * bool(population.covariate_names)
    proof = f"not proven optimal: no design is below {solution.bound:.6g}, a gap of "
    proof = "proven optimal" if solution.status == OPTIMAL else proof + gap_percent(solution)
    errors = [
        f"{np.sqrt(np.mean(part**2)):,.6g} in {count(len(part), name + ' period')}"
        for name, part in (("fitting", gaps[:n_fitted]), ("blank", gaps[n_fitted:]))
        if len(part)
    ]
    facts = {
        "Formula": population.formula,
        "Data": f"{population.shape}: {len(population.units):,} units ({population.units.name}), "
        f"{count(len(periods), 'period')} from {show(periods[0])} to {show(periods[-1])}",
        "Design": design(problem) + f", population shares from {population.weights}" * weighted,
        "Estimand": estimand(problem),
        "Matched on": " and ".join(matched) + ", standardized" * problem.standardize,
        "Constraints": "; ".join(_constraints(problem, solution)) or "none",
        "Objective": f"{solution.objective:.6g}, {proof}",
        "Units": f"{chosen.sum():,} treated, {np.count_nonzero(solution.control):,} controls",
        "RMS gap": ", ".join(errors),
    }
    columns = {"Treated weight": solution.treated, "Population share": population.shares}
    table = pd.DataFrame(columns).map("{:.4f}".format)
    if problem.groups is not None:
        table["Cluster"] = [show(label) for label in problem.groups[problem.group]]
    if problem.budget is not None:
        table["Cost"] = [f"{cost:,.10g}" for cost in problem.cost]
    table.index = pd.Index([f"{population.units.name} {show(u)}" for u in population.units])
    table = table.iloc[population.by_label[chosen[population.by_label]]]
    view = FitView("Plan", population.outcome, table, "A plan has no event study.")
    return PlanSummary("Synthetic control design", facts, view, notes)


def _constraints(problem: Problem, solution: Solution) -> list[str]:
    labels, spent = problem.population.labels, problem.cost[solution.treated > 0].sum()
    texts = {
        f"at least {problem.min_treated} treated": problem.min_treated > 1,
        f"at most {problem.max_treated} treated": problem.max_treated is not None,
        f"treated weights of at least {problem.min_weight:g}": problem.min_weight > 0,
        f"treat {listing(labels(problem.include))}": problem.include.any(),
        f"do not treat {listing(labels(problem.exclude))}": problem.exclude.any(),
        f"cost {spent:,.10g} of a budget of {problem.budget or 0:,.10g}": problem.budget
        is not None,
    }
    return [text for text, applies in texts.items() if applies]


def plan_notes(problem: Problem, solution: Solution, blank: Floats) -> list[Note]:
    """Say what is doubtful about a new plan, and warn if it is not proven optimal."""
    population, notes = problem.population, []
    if solution.status != OPTIMAL:
        cause = "was interrupted" if solution.status == INTERRUPTED else "reached its time_limit"
        notes.append(
            warning(
                "search_cut_short",
                f"The search {cause}. This is the best design found, and it is not proven "
                f"optimal: its gap to the lower bound is {gap_percent(solution)}. Another run may "
                "end on another design, so save this one.",
                "A lower max_treated is easier to prove.",
            )
        )
    if solution.perfect:
        notes.append(
            doubt(
                "perfect_fit",
                "Some units match their target exactly, so the weights are not unique and may "
                "fit noise; the most even control weights are used.",
                "Judge the design by its blank periods. More fitting periods, or a small penalty, "
                "would single out one answer.",
                sentence="some units match their target exactly, so the weights may fit noise.",
            )
        )
    predictors = pd.DataFrame(population.predictors(problem.standardize))
    twins = predictors.duplicated(keep=False).to_numpy()
    if (solution.treated + solution.control)[twins].any():
        notes.append(
            info(
                "identical_units",
                f"{population.units.name} {listing(population.labels(twins))}: each is identical "
                "to another in the fitting periods, so the weights are not unique.",
            )
        )
    within = solution.treated / np.bincount(problem.group, population.shares)[problem.group]
    floored = (within > 0) & (within <= problem.min_weight * (1 + 1e-9))
    if floored.any():
        notes.append(
            info(
                "weight_at_minimum",
                f"{population.units.name} {listing(population.labels(floored))}: held at "
                f"min_weight={problem.min_weight:g}. The fit alone would give less weight.",
            )
        )
    if not len(blank):
        finding = "There are no blank periods, so there will be no test, interval or power."
        notes.append(info("no_blank_periods", finding))
    return [*notes, *gap_notes(blank)]


def gap_notes(blank: Floats) -> list[Note]:
    """Say whether the blank gaps speak against the test or the estimate."""
    from scipy.special import stdtr

    notes, n = [], len(blank)
    if (first := autocorrelation(blank)) is not None:
        notes.append(
            doubt(
                "correlated_gaps",
                f"The gaps of the blank periods are serially correlated ({first:.2f} at one lag). "
                "The test takes periods as interchangeable, so p-values and intervals will be too "
                "small, and power too high.",
                "Longer periods, such as months for weeks, can help.",
                sentence="the gaps before the experiment are serially correlated, so p-values may "
                "be too small and intervals too short.",
            )
        )
    if n > 2 and np.ptp(blank):
        distance = abs(blank.mean()) / blank.std(ddof=1) * np.sqrt(n)
        if 2 * stdtr(n - 1, -distance) < 0.01:
            notes.append(
                doubt(
                    "biased_gaps",
                    f"The gaps of the blank periods average {blank.mean():,.5g}, which is far "
                    "from zero. The estimate of the effect is likely to be off by about as much.",
                    sentence="the gaps in the held-out periods before the experiment average "
                    f"{blank.mean():,.5g}, so the estimate may be off by about as much.",
                )
            )
    return notes
