"""Put a design into words and tables."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.design.gaps import BlankGaps
from synthdid_py.design.permutation import NAMES
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import OPTIMAL, Solution
from synthdid_py.errors import count, listing, show
from synthdid_py.notes import Note
from synthdid_py.report import numbers
from synthdid_py.report.formats.table import Cell, Figures, Part, Row, Table
from synthdid_py.report.summary import Summary, capitalized

BRIEF = ("Formula", "Data", "Design", "Constraints", "Objective", "Units", "RMS gap")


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


def summary(
    problem: Problem, solution: Solution, gaps: Floats, notes: tuple[Note, ...], full: bool
) -> Summary:
    """Describe a plan, whose synthetic treated and control units differ by `gaps`."""
    population, chosen = problem.population, solution.treated > 0
    periods, blank = population.periods, population.blank
    matched, weighted = [count(int((~blank).sum()), "period")], population.weights is not None
    matched += [listing(population.covariate_names)] * bool(population.covariate_names)
    proof = f"not proven optimal: no design is below {solution.bound:.6g}, a gap of "
    proof = "proven optimal" if solution.status == OPTIMAL else proof + gap_percent(solution)
    errors = [
        f"{np.sqrt(np.mean(part**2)):,.6g} in {count(len(part), name + ' period')}"
        for name, part in (("fitting", gaps[~blank]), ("blank", gaps[blank]))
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
        "Inference": NAMES[problem.inference] if blank.any() else "none",
    }
    if not population.blank_last:
        facts["Blank periods"] = listing(periods[blank], 12)
    head, rows = _unit_rows(problem, solution.treated, "Treated weight", 4)
    return Summary(
        "Synthetic control design", Table([head], [Part(rows)]), notes, facts, BRIEF, full
    )


def table(
    problem: Problem, solution: Solution, gaps: Floats, notes: tuple[Note, ...], digits: int
) -> Table:
    """Lay out the units of both sides, and how well the two match."""
    population = problem.population
    head, treated_rows = _unit_rows(problem, solution.treated, "Weight", digits)
    control_rows = _unit_rows(problem, solution.control, "Weight", digits)[1]
    facts = {
        "Outcome": population.outcome,
        "Design": design(problem),
        "Units": Figures(f"{len(population.units):,}"),
    }
    for name, part in (("fitting", gaps[~population.blank]), ("blank", gaps[population.blank])):
        if len(part):
            gap = np.sqrt(np.mean(part**2))
            facts[f"{name.capitalize()} periods"] = Figures(f"{len(part):,}")
            facts[f"RMS gap, {name} periods"] = Figures(numbers.number(gap, numbers.places(gap)))
    foot: list[Row] = [[name, Cell(value, len(head) - 1)] for name, value in facts.items()]
    legend = [
        "The gap is the weighted mean of the treated units less that of the controls.",
        f"The design estimates {estimand(problem)}.",
    ]
    if population.blank.any():
        legend.append("Blank periods are held out of the fit.")
    legend += [capitalized(note.sentence) for note in notes if note.in_tables]
    parts = [Part(treated_rows, "Treated"), Part(control_rows, "Controls"), Part(foot)]
    return Table([head], parts, legend)


def _unit_rows(problem: Problem, weights: Floats, title: str, digits: int) -> tuple[Row, list[Row]]:
    """Return a head, and a row for each unit with weight, in the order of their labels."""
    population = problem.population
    head: Row = [str(population.units.name), title, "Population share"]
    if problem.groups is not None:
        head.append("Cluster")
    if problem.budget is not None:
        head.append("Cost")
    rows = []
    for unit in population.by_label[weights[population.by_label] > 0]:
        shares = weights[unit], population.shares[unit]
        row: Row = [show(population.units[unit])]
        row += [Figures(numbers.number(share, digits)) for share in shares]
        if problem.groups is not None:
            row.append(show(problem.groups[problem.group[unit]]))
        if problem.budget is not None:
            row.append(f"{problem.cost[unit]:,.10g}")
        rows.append(row)
    return head, rows


def _constraints(problem: Problem, solution: Solution) -> list[str]:
    labels, spent = problem.population.labels, problem.cost[solution.treated > 0].sum()
    texts = {
        f"at least {problem.min_treated} treated": problem.min_treated > 1,
        f"at most {problem.max_treated} treated": problem.max_treated is not None,
        f"at most {count(problem.max_controls or 0, 'control')}": problem.max_controls is not None,
        f"treated weights of at least {problem.min_weight:g}": problem.min_weight > 0,
        f"treat {listing(labels(problem.include))}": problem.include.any(),
        f"do not treat {listing(labels(problem.exclude))}": problem.exclude.any(),
        f"cost {spent:,.10g} of a budget of {problem.budget or 0:,.10g}": problem.budget
        is not None,
    }
    return [text for text, applies in texts.items() if applies]


def persistence(blank: BlankGaps) -> dict[str, str]:
    """Return the summary's line on the serial correlation that the test allows for, if it does."""
    if blank.persistence is None:
        return {}
    rho, share = blank.persistence
    found = f"an AR(1) with coefficient {rho:g} makes up {share:.0%} of the gaps' variance"
    return {"Persistence": found if share else "none found in the gaps"}
