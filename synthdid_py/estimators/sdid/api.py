"""The public function `sdid`."""

from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.build import build_panel
from synthdid_py.data.moments import build_for_cells, check_size
from synthdid_py.errors import listing
from synthdid_py.estimators.blocks import Work, make_blocks
from synthdid_py.estimators.sdid import resampling
from synthdid_py.estimators.sdid.model import Model, Solution, net
from synthdid_py.estimators.sdid.result import SdidResult
from synthdid_py.estimators.sdid.weights import time_points
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_flag,
    check_resampling,
    checked,
    refuse_unused,
)
from synthdid_py.results.sample import Sample
from synthdid_py.solvers.ridge import is_unique


@checked
def sdid(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    inference: str = "auto",
    solver: str = "exact",
    adjust: str = "projected",
    collapse: bool = True,
    unbalanced: str = "keep",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
) -> SdidResult:
    """Estimate a treatment effect by synthetic difference in differences.

    The method of Arkhangelsky et al. (2021) weights the donors to run parallel to the treated
    group before adoption, and the pre-periods to resemble the later ones. Under staggered adoption
    each cohort is compared with the never-treated donors.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``.
    data : DataFrame, lazy frame or path
    cluster : str, optional
        The level at which treatment is assigned and donors are weighted. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    inference : {"auto", "placebo", "bootstrap", "jackknife", "none"}
        "auto" is placebo for up to 9 treated clusters and more donors than that, else bootstrap.
    solver : {"exact", "synthdid"}
        "synthdid" stops where the R and Stata packages stop, to replicate their estimates.
    adjust : {"projected", "optimized"}
        Whether the covariates' slopes come from a fixed effects regression on the donors, or are
        chosen together with each cohort's weights.
    collapse : bool
        False puts the weights on the units within the clusters. Inference still moves whole
        clusters.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
    reps : int, optional
        The number of bootstrap draws, or the most placebos with several treated clusters.
        Default: 500.
    seed : int
    n_jobs : int
        Threads to use; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for work that takes more than two seconds.

    Returns
    -------
    SdidResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict(), fit.se().round(3).to_dict()
    ({'treat': -0.071}, {'treat': 0.147})
    """
    check_alpha(alpha)
    check_choice("inference", inference, "auto", "placebo", "bootstrap", "jackknife", "none")
    check_choice("solver", solver, "exact", "synthdid")
    check_choice("adjust", adjust, "projected", "optimized")
    check_flag("collapse", collapse)
    check_resampling(reps, seed, n_jobs)
    if inference in ("jackknife", "none"):
        refuse_unused(f"with inference={inference!r}", reps=reps, seed=seed or None)

    if collapse:
        panel = build_for_cells(formula, data, cluster, weights, unbalanced == "drop")
    else:
        panel = build_panel(formula, data, cluster, weights)
        check_size(panel)
    if adjust == "optimized" and not panel.names.covariates:
        refuse_unused("without covariates", adjust=adjust)
    panel, blocks, _ = make_blocks(panel, "sdid", 2, unbalanced, collapse=collapse)
    model = Model(blocks, solver, adjust == "optimized")
    solutions = [model.solve(cohort, *blocks.roles(cohort)) for cohort in blocks.cohorts]
    gaps = np.concatenate([solution.gaps for solution in solutions])

    inference = resampling.choose(blocks, collapse) if inference == "auto" else inference
    estimate = blocks.reported(gaps)
    work = Work(alpha, reps, seed, n_jobs, progress)
    tests, description, notes = {
        "placebo": lambda: resampling.placebo(model, estimate, work, collapse),
        "bootstrap": lambda: resampling.bootstrap(model, estimate, work),
        "jackknife": lambda: resampling.jackknife(model, estimate, solutions),
        "none": lambda: resampling.Inference(None, "none", []),
    }[inference]()

    periods = blocks.cells.periods
    times = [pd.DataFrame({"weight": s.times[0]}, periods[: s.times.size]) for s in solutions]
    return SdidResult(
        method="SDID",
        inference=inference,
        notes=(*panel.notes, *_notes(model, solutions), *notes),
        sample=Sample.of(panel),
        _title="Synthetic difference in differences",
        _facts=_facts(model, solutions) | {"Inference": description},
        _base_period="the time-weighted pre-periods",
        _time_weights=blocks.stack(times),
        **blocks.fields(panel.names.treatment, gaps, [s.units[0] for s in solutions], tests, alpha),
    )


def _facts(model: Model, solutions: list[Solution]) -> dict[str, str]:
    def effective(weights: list[np.ndarray]) -> str:
        numbers = [f"{n:,.1f}" for n in sorted(1 / (w**2).sum() for w in weights)]
        return " to ".join(dict.fromkeys([numbers[0], numbers[-1]]))

    solver = "solved exactly" if model.solver == "exact" else "solved as in R and Stata"
    facts = {
        "Weights": f"in effect {effective([s.units for s in solutions])} of "
        f"{solutions[0].units.size:,} donors ({model.blocks.cells.labels.name}) and "
        f"{effective([s.times for s in solutions])} pre-periods; {solver}"
    }
    if model.projection is None or not model.optimized:
        return facts | model.blocks.facts()
    slopes = np.average([s.slopes[0] for s in solutions], axis=0, weights=model.blocks.sizes)
    how = "optimized with the weights" + ", mean over cohorts" * (len(solutions) > 1)
    return facts | {"Adjusted for": f"{model.projection.describe(slopes)}; {how}"}


def _notes(model: Model, solutions: list[Solution]) -> list[str]:
    """Name the cohorts whose time weights are not unique. The ridge settles the unit weights."""
    cells, loose = model.blocks.cells, []
    values = model.values[cells.never_treated].swapaxes(0, 1)[None]
    for cohort, solution in zip(model.blocks.cohorts, solutions, strict=True):
        donors = net(values, solution.slopes)[0]
        if not is_unique(time_points(donors, cohort, np.ones(len(donors), bool))):
            loose.append(cohort)
    if not loose:
        return []
    used = "the most even" if model.solver == "exact" else "those at which the solver stopped"
    return [
        f"The time weights are not unique for the cohort of {listing(cells.periods[loose])}: "
        f"several fit the donors equally well, and {used} are used."
    ]
