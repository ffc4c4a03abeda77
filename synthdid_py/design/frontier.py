"""The best fit for each limit on the number of treated units."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from synthdid_py.design.gaps import contrast
from synthdid_py.design.problem import Problem
from synthdid_py.design.solve import INTERRUPTED, OPTIMAL, Solution, solve
from synthdid_py.errors import listing, warn


def frontier(
    problem: Problem, known: Solution, most: int, time_limit: float | None, progress: bool
) -> pd.DataFrame:
    """Solve the problem for each `max_treated` up to `most`, sharing the time among them.

    `known` solves the problem as it stands, and is used wherever it is allowed and better.
    """
    limits = replace(problem, max_treated=most).limits()
    needed = np.maximum(np.bincount(problem.group, problem.include), 1).sum()
    fewest = max(problem.min_treated, int(needed))
    most = min(most, sum(own.most for own in limits))
    deadline, solutions = time.monotonic() + (time_limit or np.inf), dict[int, Solution]()
    for size in range(fewest, most + 1):
        share = max(deadline - time.monotonic(), 1e-3) / (most + 1 - size)
        found = solve(replace(problem, max_treated=size), time_limit and share, progress)
        for other in (*solutions.values(), known):
            allowed = np.count_nonzero(other.treated) <= size
            if allowed and found.status != OPTIMAL and other.objective < found.objective:
                found = replace(other, bound=min(found.bound, other.objective), status=found.status)
        solutions[size] = found
        if found.status == INTERRUPTED:
            break
    if unproven := [size for size, found in solutions.items() if found.status != OPTIMAL]:
        warn(f"The search for max_treated={listing(unproven)} was cut short; see the column 'gap'.")
    rows = [_row(problem, found) for found in solutions.values()]
    return pd.DataFrame(rows, pd.Index(list(solutions), name="max_treated"))


def _row(problem: Problem, found: Solution) -> dict[str, object]:
    population = problem.population
    gaps = contrast(found.treated, found.control, population.outcomes)
    fitted, blank = gaps[~population.blank] ** 2, gaps[population.blank] ** 2
    return {
        "objective": found.objective,
        "gap": found.gap,
        "rms_fitting": np.sqrt(fitted.mean()),
        "rms_blank": np.sqrt(blank.mean()) if len(blank) else np.nan,
        "treated": population.labels(found.treated > 0),
    }
