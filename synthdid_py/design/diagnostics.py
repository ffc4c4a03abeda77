"""The notes on a design and on its blank gaps."""

import math

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.design.describe import gap_percent
from synthdid_py.design.gaps import BlankGaps, contrast
from synthdid_py.design.persistence import panel_correlation
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import INTERRUPTED, OPTIMAL, Solution
from synthdid_py.errors import listing
from synthdid_py.notes import Note, checks, doubt, info, warning

SLIGHT = 0.05  # a weight below this, and below a quarter of an equal share, is almost none
LASTING = 0.3  # a first autocorrelation of the placebos' gaps from which it matters


def plan_notes(problem: Problem, solution: Solution) -> list[Note]:
    """Say what is doubtful about a new plan, and warn if it is not proven optimal."""
    population, notes = problem.population, []
    if solution.status != OPTIMAL:
        limits = "max_treated or max_controls" if problem.max_controls else "max_treated"
        cause = "was interrupted" if solution.status == INTERRUPTED else "reached its time_limit"
        notes.append(
            warning(
                "search_cut_short",
                f"The search {cause}. This is the best design found, and it is not proven "
                f"optimal: its gap to the lower bound is {gap_percent(solution)}. Another run may "
                "end on another design, so save this one.",
                f"A lower {limits} is easier to prove.",
                sentence="the design is the best found, and is not proven optimal.",
            )
        )
    if solution.perfect:
        even = "" if problem.max_controls else "; the most even control weights are used"
        notes.append(
            doubt(
                "perfect_fit",
                "Some units match their target exactly, so the weights are not unique and may "
                f"fit noise{even}.",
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
                sentence="some units are identical, so other weights fit as well.",
            )
        )
    notes += _weight_notes(problem, solution)
    if not population.blank.any():
        finding = "There are no blank periods, so there will be no test, interval or power."
        notes.append(info("no_blank_periods", finding))
    return [*notes, *_blank_notes(problem, solution)]


@checks("whether the blank gaps suit the test")
def _blank_notes(problem: Problem, solution: Solution) -> list[Note]:
    gaps = contrast(solution.treated, solution.control, problem.population.outcomes)
    return gap_notes(problem, BlankGaps.of(problem, gaps, problem.inference))


def _weight_notes(problem: Problem, solution: Solution) -> list[Note]:
    """Warn of forced units that hardly count, and name others that are held at the floor."""
    population, group, notes = problem.population, problem.group, []
    name, treated = population.units.name, solution.treated > 0
    within = solution.treated / np.bincount(group, population.shares)[group]
    equal = 1 / np.bincount(group, treated)[group]
    slight = problem.include & (within < np.minimum(SLIGHT, equal / 4))
    if slight.any():
        finding = (
            f"include forces {name} {listing(population.labels(slight))} into the treatment, with "
            f"a weight of no more than {solution.treated[slight].max():.2g}. The estimate will say "
            "almost nothing about the effect there."
        )
        advice = "Raise min_weight to make such a unit count, or take it out of include."
        notes.append(warning("forced_unit_unused", finding, advice))
    floored = treated & ~slight & (within <= problem.min_weight * (1 + 1e-9))
    if floored.any():
        finding = (
            f"{name} {listing(population.labels(floored))}: held at "
            f"min_weight={problem.min_weight:g}. The fit alone would give less weight."
        )
        notes.append(info("weight_at_minimum", finding))
    return notes


def gap_notes(problem: Problem, blank: BlankGaps) -> list[Note]:
    """Say whether the blank gaps speak against the test or the estimate."""
    if not len(blank.values):
        return []
    notes = _correlation_notes(problem, blank) if blank.persistence is None else []
    return [*notes, *_placement_notes(problem), *_bias_notes(blank)]


def _correlation_notes(problem: Problem, blank: BlankGaps) -> list[Note]:
    """Doubt the paper's test if the design's gaps are serially correlated, or the placebos'."""
    first, whose = _autocorrelation(blank.values), "of the blank periods"
    if first is None:
        first = panel_correlation(problem.population, problem.standardize)
        whose = "between units and their synthetic controls"
        if first < LASTING:
            return []
    note = doubt(
        "correlated_gaps",
        f"The gaps {whose} are serially correlated ({first:.2f} at one lag). The paper's test "
        "takes periods as interchangeable, so p-values and intervals will be too small, and power "
        "too high.",
        "inference='whitened' allows for the correlation.",
        sentence="the gaps before the experiment are serially correlated, so p-values may be too "
        "small and intervals too short.",
    )
    return [note]


def _autocorrelation(blank: Floats) -> float | None:
    """Return the blank gaps' first autocorrelation if it is positive at the 5% level."""
    n, centred = len(blank), blank - blank.mean()
    if n < 5 or not centred.any():
        return None
    first = float(centred[1:] @ centred[:-1] / (centred @ centred))
    return first if first + 1 / n > 1.645 * (n - 2) / (n * math.sqrt(n - 1)) else None


def _placement_notes(problem: Problem) -> list[Note]:
    """Doubt blank periods that the fit has seen by way of their neighbours."""
    population = problem.population
    if population.blank_last or panel_correlation(population, problem.standardize) < LASTING:
        return []
    note = doubt(
        "blank_before_fit",
        "Fitting periods follow blank ones, and gaps in these data are serially correlated. The "
        "blank gaps then understate how far the two sides drift apart after the fit, so p-values "
        "and intervals may be too small, and power too high.",
        "Leave the last periods blank, by giving blank_periods a number.",
        sentence="the held-out periods are not the last before the experiment, so p-values may be "
        "too small and intervals too short.",
    )
    return [note]


def _bias_notes(blank: BlankGaps) -> list[Note]:
    """Say if the gaps lean to one side. That is a doubt unless their persistence explains it."""
    if not _far_from_zero(blank.values):
        return []
    mean = f"{blank.values.mean():,.5g}"
    finding = (
        f"The gaps of the blank periods average {mean}, which is far from zero. The estimate of "
        "the effect is likely to be off by about as much."
    )
    model = blank.persistence
    if model is not None and not _far_from_zero(model.shocks(blank.values, blank.times)):
        return [info("biased_gaps", f"{finding} The test allows for that.")]
    sentence = (
        f"the gaps in the held-out periods before the experiment average {mean}, so the estimate "
        "may be off by about as much."
    )
    return [doubt("biased_gaps", finding, sentence=sentence)]


def _far_from_zero(values: Floats) -> bool:
    """Test the mean of independent values at the 1% level."""
    from scipy.special import stdtr

    n = len(values)
    if n < 3 or not np.ptp(values):
        return False
    return bool(2 * stdtr(n - 1, -abs(values.mean()) / values.std(ddof=1) * np.sqrt(n)) < 0.01)
