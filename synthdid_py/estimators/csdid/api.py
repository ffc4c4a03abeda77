"""The public function `csdid`."""

import math
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.panel import Panel
from synthdid_py.errors import OptionError
from synthdid_py.estimators.csdid import notes
from synthdid_py.estimators.csdid.effects import BALANCE, GroupTime, estimate_effects
from synthdid_py.estimators.csdid.placebo import Ledger
from synthdid_py.estimators.csdid.result import CsdidResult, wald_test
from synthdid_py.inference.linear_placebos import placebo_notes
from synthdid_py.inference.placebo import REPS
from synthdid_py.inference.scores import BAND_REPS, Influence, Joint, Scores, sign_draws
from synthdid_py.inference.tests import Inference
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.frames import Answer, OnDemand
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.tables import Effects

_METHODS = {
    "dr": "doubly robust",
    "reg": "outcome regression",
    "ipw": "inverse probability weighting",
}
_REPS = {"bootstrap": 999, "placebo": REPS}


@estimator
def csdid(
    formula: str,
    data: Any,
    *,
    method: str = "dr",
    trim: float | None = None,
    control_group: str = "never",
    base_period: str = "universal",
    inference: str = "analytic",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> CsdidResult:
    """Estimate the effect on each cohort in each period (Callaway and Sant'Anna, 2021).

    The assumption is that, without treatment, each cohort would have followed the trend of the
    controls with the same covariates. Effects may differ by cohort and over time.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. In a panel, each effect takes the
        covariates and weights from the earlier of its two periods.
    data : DataFrame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    method : {"dr", "reg", "ipw"}
        How to adjust for covariates: doubly robust, by a linear regression on the controls, or by
        a logit's normalized odds. Without covariates the three are the same.
    trim : float, optional
        Give no odds to the controls whose propensity score is at least this. R's did uses 0.995.
        Default: keep all, and flag poor overlap.
    control_group : {"never", "not_yet"}
        "not_yet" adds the later cohorts to the controls, until they can respond.
    base_period : {"universal", "varying"}
        Effects before adoption are measured against the cohort's last period without a response,
        or each against the period before it. Effects in periods that may respond are the same.
    inference : {"analytic", "bootstrap", "placebo"}
        Clustered standard errors from the influence function, or from its multiplier bootstrap.
        "auto" and "cluster" are other names for the first. With few treated clusters, "placebo"
        puts donors in their places, corrected for their sizes.
    reps : int, optional
        The bootstrap's draws (default 999), or under analytic inference the normal draws behind
        simultaneous bands (default 19,999). For several treated clusters, the placebos behind
        bands and `vcov` (default 500).
    seed : int
        The seed of those draws.
    n_jobs : int
        The number of threads, or -1 for all cores. It does not change the numbers.
    progress : bool
        Whether to show a progress bar on work that takes over two seconds.

    Returns
    -------
    CsdidResult
        Its estimate averages all treated cohort-periods, weighted by cohort size. It adds
        `group_time`, `calendar`, `aggregate`, `pretrend_test` and `balance` to the members of
        `Result`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.csdid("murdrate ~ treat + percmale | county + year", data)
    >>> list(fit.event_study(simultaneous=True).index[-3:])
    [-1, 0, 1]
    """
    options = Options(**shared)
    check_choice("method", method, *_METHODS)
    check_choice("base_period", base_period, "universal", "varying")
    check_choice("inference", inference, "analytic", "bootstrap", "placebo", "auto", "cluster")
    if trim is not None and (
        isinstance(trim, bool) or not isinstance(trim, Real) or not 0 < trim <= 1
    ):
        raise OptionError(f"trim={trim!r} must be a propensity score above 0, such as 0.995.")
    if method == "reg":
        refuse_unused("with method='reg', which has no propensity score", trim=trim)
    bootstrap, universal = inference == "bootstrap", base_period == "universal"
    least = max(math.ceil(1 / options.alpha) - 1, 2)  # with fewer draws, no band has this level
    draws = max(_REPS.get(inference, BAND_REPS), least) if reps is None else reps
    resampling = Resampling(draws, seed, n_jobs, progress)
    check_count("reps", draws, least)

    def fit(study: Study) -> Fit[CsdidResult]:
        panel, ledger = study.panel, Ledger(study, method) if inference == "placebo" else None
        if not panel.names.covariates:
            refuse_unused("without covariates", trim=trim)
        record = ledger.record if ledger else None
        cells = estimate_effects(study, universal, method, trim, resampling, record)
        grid, values, column = _on_grid(study, cells, universal)
        bases = grid.base_periods
        if not universal:
            bases = np.where(grid.before, np.arange(panel.n_periods) - 1, bases)
        signs = None
        if bootstrap:
            signs = sign_draws(cells.scores, len(cells.estimate), draws, resampling)
        scores = Scores(
            effects=values,
            column=column,
            joint=Joint.of(cells.scores),
            draws=signs,
            measured=cells.clusters.max(axis=1) > 1,
            clustered_by=str(panel.clusters.name),
            reps=draws,
            seed=seed,
        )
        procedure: Inference = scores
        influence = None
        if ledger:
            procedure = placebos = ledger.placebos(grid, resampling)
            overall = placebos.errors(grid.overall)
            on_errors = placebo_notes(panel, placebos.residuals, overall, options.alpha, reps)
        else:
            on_errors = notes.cluster_notes(panel, grid, cells)
            influence = _influence(study, grid, cells, scores) if study.subgroup else None
        effects = Effects(
            grid=grid,
            values=values,
            outcomes=panel.cohort_means()[cells.cohorts],
            outcomes_used=_outcomes_used(panel, grid),
            inference=procedure,
            alpha=options.alpha,
            donor_weights=_weights(study, grid, cells),
            varying_base=not universal,
        )

        before = cells.time < cells.cohort - options.anticipation
        pretrend = OnDemand(partial(wald_test, cells, before))
        doubt = notes.pretrend_doubt(panel, cells, before)
        adjustment = _METHODS[method] if panel.names.covariates else "differences in means"
        facts = {
            "Method": f"{adjustment}; {base_period} base period",
            "Controls": "not yet treated" if study.not_yet else "never treated",
        }
        if not doubt and isinstance(test := pretrend(), HypothesisTest):
            facts["Pre-trends"] = f"Wald test that all are zero: p-value = {test.pvalue:.3f}"
        until = f"event time {grid.base}" if options.anticipation else "adoption"
        varying = f"the preceding period until {until}, and to event time {grid.base} from then on"
        return Fit(
            result=CsdidResult,
            method="CSDID",
            title="Callaway and Sant'Anna difference-in-differences",
            study=study,
            grid=grid,
            tables=effects,
            facts=facts,
            notes=[
                *notes.all_notes(study, cells, trim),
                *on_errors,
                *notes.trend_notes(grid, cells, universal),
            ],
            base_period=grid.base if universal else varying,
            needed_until=None if universal else grid.next_periods,
            bases=bases,
            influence=influence,
            event_influence=partial(scores.event_influence, grid, cells.scores, panel),
            extras={
                "_effects": effects,
                "_pretrend": pretrend,
                "_pretrend_doubt": doubt,
                "_balance": _balance(panel, grid, cells),
            },
        )

    needs = Needs("csdid", compares="pairs", reads="traits", control_group=control_group)
    return estimate(read_study(formula, data, options, needs), fit)


def _on_grid(study: Study, cells: GroupTime, universal: bool) -> tuple[Grid, Floats, np.ndarray]:
    """Lay the effects out by cohort and period. Also return the place of each in the scores."""
    shape = len(cells.cohorts), study.panel.n_periods
    values, column = np.full(shape, np.nan), np.full(shape, -1)
    places = np.searchsorted(cells.cohorts, cells.cohort), cells.time
    values[places], column[places] = cells.estimate, np.arange(len(cells.estimate))
    if universal:
        values[np.arange(shape[0]), cells.cohorts - 1 - study.options.anticipation] = 0.0
    return study.grid(cells.sizes, ~np.isnan(values), cells.cohorts), values, column


def _outcomes_used(panel: Panel, grid: Grid) -> Floats | None:
    """Average the outcomes of the units that have their base period, if some do not."""
    if panel.shape == "repeated cross-sections" or not panel.incomplete_units().any():
        return None
    has_base = np.zeros(len(panel.units), bool)
    has_base[panel.unit[panel.time == panel.start[panel.unit] + grid.base]] = True
    return replace(panel, weight=panel.weight * has_base[panel.unit]).cohort_means()[grid.adoption]


def _weights(study: Study, grid: Grid, cells: GroupTime) -> pd.DataFrame:
    """List each cohort's control clusters, with the weights that its average effect gives them."""
    tables = {}
    for position, weight in enumerate(cells.donors.values()):
        if (served := ~np.isnan(weight)).any():
            tables[position] = pd.DataFrame(
                {"weight": weight[served]}, study.panel.clusters[served]
            )
    return grid.stack(tables)


def _balance(panel: Panel, grid: Grid, cells: GroupTime) -> Answer:
    """Label each cohort's table of the covariates' means."""
    if not panel.names.covariates:
        return "The formula has no covariates to balance. Add some after the treatment."
    names = pd.Index(panel.names.covariates, name="covariate")
    tables = {
        position: pd.DataFrame(cells.balance[cohort], names, BALANCE)
        for position, cohort in enumerate(cells.cohorts.tolist())
        if cohort in cells.balance
    }
    return grid.stack(tables)


def _influence(study: Study, grid: Grid, cells: GroupTime, scores: Scores) -> Influence:
    """Return each cluster's influence on the overall effect."""
    by_cluster = grid.overall.jacobian(scores.effects, scores.column)[0] @ cells.scores
    return Influence.of_clusters(by_cluster, study.panel)
