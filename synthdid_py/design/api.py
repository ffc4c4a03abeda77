"""The public function `design`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.design.diagnostics import plan_notes
from synthdid_py.design.permutation import PAPER, WHITENED
from synthdid_py.design.plan import Plan
from synthdid_py.design.population import Reading, read_population
from synthdid_py.design.problem import Problem, k_means
from synthdid_py.design.solve import solve
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.options import check_choice, check_count, check_number, refuse_unused

FLOOR = 0.01  # the default min_weight, where units could otherwise count as treated without weight


@checked
def design(
    formula: str,
    data: Any,
    *,
    method: str = "base",
    min_treated: int = 1,
    max_treated: int | None = None,
    max_controls: int | None = None,
    blank_periods: int | Iterable[Hashable] | None = None,
    inference: str = "whitened",
    cluster: str | None = None,
    weights: str | None = None,
    xi: float | None = None,
    penalty: float | tuple[float, float] = 0.0,
    clusters: str | int | None = None,
    cost: str | None = None,
    budget: float | None = None,
    include: Hashable | Iterable[Hashable] | None = None,
    exclude: Hashable | Iterable[Hashable] | None = None,
    min_weight: float | None = None,
    standardize: bool = True,
    unbalanced: str = "keep",
    time_limit: float | None = 60.0,
    seed: int = 0,
    progress: bool = True,
) -> Plan:
    """Choose the units to treat in an experiment, and their controls (Abadie and Zhao, 2021).

    The treated units are weighted to resemble the whole population before the experiment, and so
    are the controls. The search proves its design optimal, or reports the gap that is left.

    Parameters
    ----------
    formula : str
        ``"outcome ~ 1 + covariates | unit + time"``. Units are matched on the outcome in each
        fitting period, and on each covariate's mean over those periods.
    data : DataFrame, lazy frame or path
        The periods before the experiment.
    method : {"base", "unit_level", "clustered"}
        Match the controls to the population, or to each treated unit, or do that in each cluster.
    min_treated, max_treated : int, optional
        Limits on the number of treated units.
    max_controls : int, optional
        The most units with a control weight, in the base design.
    blank_periods : int or list, optional
        The periods to keep out of the fit, for inference: how many of the last, or a list of
        their labels. Default: the last quarter.
    inference : {"whitened", "permutation"}
        The test of the plan's estimate and power. The first allows for serial correlation; the
        second is the paper's, which does not.
    cluster : str, optional
        The level at which treatment is assigned, if above the unit. Its rows are averaged.
    weights : str, optional
        A column with each unit's population. The default is equal shares for all rows.
    xi : float, optional
        The importance of the treated units' own control fits, outside the base design. Default: 1.
    penalty : float or pair
        Favours units that are near the point they match; a pair is (treated, control).
    clusters : str or int, optional
        For the clustered design: a column of labels, or a number of clusters for k-means.
    cost : str, optional
        A column with the cost of treating each unit.
    budget : float, optional
        The most that the treated units may cost together.
    include, exclude : list, optional
        Units that must be treated, or must not. Excluded units may still be controls.
    min_weight : float, optional
        The least weight of a treated unit, within its cluster. Default: 0.01 with `include` or a
        `min_treated` above 1, which would not bind without it; otherwise none.
    standardize : bool
        Divide each period and covariate by its standard deviation across units.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    time_limit : float or None
        Seconds after which the best design so far is returned, as it is on Ctrl-C.
    seed : int
        For k-means and the local search.
    progress : bool
        Show the state of a search that takes more than two seconds.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_experiment()
    >>> plan = sd.design("y ~ 1 | unit + time", data[data["time"] <= 25], max_treated=3)
    >>> plan.treated, plan.gap
    ([6, 7, 11], 0.0)
    >>> on = data["unit"].isin(plan.treated) & (data["time"] > 25)
    >>> fit = plan.estimate(data.assign(y=data["y"] + 10 * on))
    >>> fit.coef().round(1).to_dict()
    {'treatment': 7.3}
    """
    _check_method(method, xi, clusters, max_controls)
    _check_limits(min_treated, max_treated, min_weight, cost, budget)
    check_choice("unbalanced", unbalanced, "keep", "drop")
    check_count("seed", seed, 0)
    check_choice("inference", inference, WHITENED, PAPER)
    if blank_periods is not None and not pd.api.types.is_list_like(blank_periods):
        check_count("blank_periods", blank_periods, 0)
    if time_limit is not None:
        check_number("time_limit", time_limit)
    penalties = _penalties(penalty)

    reading = read_population(
        formula, data, cluster=cluster, weights=weights, blank_periods=blank_periods, cost=cost,
        clusters=clusters if isinstance(clusters, str) else None, drop=unbalanced == "drop",
    )  # fmt: skip
    population = reading.population
    group, groups = reading.clusters or (np.zeros(len(population.units), np.intp), None)
    if clusters is not None and not isinstance(clusters, str):
        group, groups = k_means(population.predictors(standardize), int(clusters), seed)
    forced = population.marked("include", include)
    problem = Problem(
        population=population,
        method=method,
        standardize=bool(standardize),
        xi=None if method == "base" else float(xi or 1.0),
        penalty=penalties,
        min_treated=int(min_treated),
        max_treated=None if max_treated is None else int(max_treated),
        max_controls=None if max_controls is None else int(max_controls),
        min_weight=float(min_weight or FLOOR * (min_treated > 1 or forced.any())),
        include=forced,
        exclude=population.marked("exclude", exclude),
        cost=_costs(reading, cost),
        budget=None if budget is None else float(budget),
        group=group,
        groups=groups,
        seed=int(seed),
        inference=inference,
    )
    solution = solve(problem, time_limit, progress)
    return Plan(problem, solution, (*reading.notes, *plan_notes(problem, solution)))


def _check_method(
    method: str, xi: float | None, clusters: str | int | None, max_controls: int | None
) -> None:
    check_choice("method", method, "base", "unit_level", "clustered")
    if max_controls is not None:
        check_count("max_controls", max_controls)
        if method != "base":
            raise SynthdidError(
                f"max_controls needs method='base'. With method={method!r} each treated unit has "
                "controls of its own; a penalty on them, such as penalty=(0, 0.1), makes them few."
            )
    if method == "base":
        refuse_unused("in the base design", xi=xi)
    elif xi is not None:
        check_number("xi", xi)
    if method != "clustered":
        refuse_unused("without method='clustered'", clusters=clusters)
    elif clusters is None:
        raise SynthdidError(
            "method='clustered' needs clusters=: a column of labels, or a number for k-means."
        )
    elif not isinstance(clusters, str):
        check_count("clusters", clusters)


def _check_limits(
    fewest: int, most: int | None, floor: float | None, cost: str | None, budget: float | None
) -> None:
    check_count("min_treated", fewest)
    if most is not None:
        check_count("max_treated", most)
    if floor is not None:
        check_number("min_weight", floor)
        if floor > 1:
            raise SynthdidError(f"min_weight={floor!r} must be at most 1, as weights sum to one.")
    if budget is None:
        refuse_unused("without a budget", cost=cost)
        return
    check_number("budget", budget, zero=True)
    if cost is None:
        raise SynthdidError("A budget needs cost=, the column with the cost of treating each unit.")


def _penalties(penalty: Any) -> tuple[float, float]:
    pair = isinstance(penalty, tuple | list) and len(penalty) == 2
    treated, control = penalty if pair else (penalty, penalty)
    for value in (treated, control):
        check_number("penalty", value, zero=True)
    return float(treated), float(control)


def _costs(reading: Reading, name: str | None) -> np.ndarray:
    population = reading.population
    if reading.cost is None:
        return np.zeros(len(population.units))
    if (reading.cost < 0).any():
        where = f"{population.units.name} {listing(population.labels(reading.cost < 0))}"
        raise SynthdidError(f"The cost {name!r} is negative for {where}. Costs start at zero.")
    return reading.cost
