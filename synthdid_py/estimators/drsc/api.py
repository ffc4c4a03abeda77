"""The public function `drsc`, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Ints
from synthdid_py.core.cell_study import CellStudy, average_cells
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.cells import cell_notes
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count
from synthdid_py.estimators.drsc import diagnostics, micro, notes, units
from synthdid_py.estimators.drsc.aggregate import AggregateDrsc
from synthdid_py.estimators.drsc.bootstrap import Multipliers
from synthdid_py.estimators.drsc.moment import Piece, add_up
from synthdid_py.estimators.drsc.parts import Part
from synthdid_py.estimators.drsc.pools import Pool, PoolRule, pool_ends
from synthdid_py.estimators.drsc.settings import Nuisances
from synthdid_py.inference.placebo import Placebos
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_choice, check_count, check_flag, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.frames import Answer, available
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects
from synthdid_py.results.tables import Effects

REPS = 500
METHOD, TITLE = "DRSC", "Doubly robust difference-in-differences and synthetic control"
NO_ROWS = "An aggregate panel has no sampling error within clusters; this needs micro data."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DrscResult(Result):
    """A `Result` with effects by cohort and period, and by donor.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("synthetic")
    >>> fit = sd.drsc("y ~ treat + x | unit + time", data, cluster="state", by="d")
    >>> list(fit.subgroups().index), fit.trend_test().pvalue < 0.05
    ([0, 1], True)
    """

    _effects: Effects
    _by_donor: Answer
    _trend_test: HypothesisTest | str

    def group_time(self) -> pd.DataFrame:
        """Return the effect of each cohort in each period, relative to its last untreated one."""
        return self._effects.table(self._effects.grid.by_cell)

    def by_donor(self) -> pd.DataFrame:
        """Return the difference-in-differences estimate against each donor alone."""
        return available(self._by_donor)

    def trend_test(self) -> HypothesisTest:
        """Test that the donors share a trend, as parallel trends implies (section 2.2).

        A rejection leaves the estimate resting on the synthetic control assumption. `by_donor`
        shows which donors stand apart.
        """
        if isinstance(self._trend_test, str):
            raise SynthdidError(self._trend_test)
        return self._trend_test


@estimator
def drsc(
    formula: str,
    data: Any,
    *,
    control_group: str = "never",
    horizon: int | None = None,
    folds: int = 2,
    bandwidth: float | Mapping[str, float] | None = None,
    degree: int = 1,
    learner: Any = None,
    moment: str = "pooled",
    constraint: str = "affine",
    nonnegative: bool = False,
    ridge: float = 0.0,
    inference: str = "auto",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> DrscResult:
    """Estimate an effect under parallel trends or synthetic control (Sun, Xie and Zhang, 2025).

    The estimate and its interval hold if, given the covariates, either every donor shares the
    treated group's untreated trend, or a weighted sum of the donors equals it in every period.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates with at most five values,
        and ``C(x)``, partition the data; the others are smoothed. In a panel, each unit keeps the
        covariates of its first period.
    data : DataFrame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    control_group : {"never", "not_yet"}
        Whether later adopters are donors. Without `horizon`, the pool shrinks as they adopt.
    horizon : int, optional
        The last event time to estimate. Unlike `window`, it also fixes each cohort's pool to those
        untreated until then. A pool may have at most one donor more than there are pre-periods.
    folds : int
        The number of folds for cross-fitting; 1 turns it off.
    bandwidth : float or dict, optional
        The standard deviation of the normal kernel, in the covariate's units; a dict by name for
        several. Default: an undersmoothed plug-in rule. It widens where data are sparse.
    degree : int
        The degree of the local polynomials, 0 to 3.
    learner : scikit-learn regressor, optional
        Fits the nuisances on all covariates in place of the kernel, again in every draw. The theory
        under synthetic control covers the kernel version only.
    moment : {"pooled", "by_donor"}
        Measure changes against the pooled donors' trend (equation 3), or each donor's own
        (section 2.4).
    constraint : {"affine", "convex"}
        The weights sum to one; "convex" also rules out negative ones.
    nonnegative : bool
        True is the same as ``constraint="convex"``.
    ridge : float
        A penalty on the squared weights, relative to the donors' mean squared distance from their
        average. It allows more donors than periods, and is outside the theory.
    inference : {"auto", "bootstrap", "placebo", "none"}
        "auto" is the paper's multiplier bootstrap, or placebo donors for an aggregate panel.
    reps : int, optional
        The number of draws, or the most placebos with several treated units. Default: 500.
    seed : int
        It decides the folds, and so affects the estimate, as well as the draws.
    n_jobs : int
        Threads to use; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for work that takes more than two seconds.

    Returns
    -------
    DrscResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("synthetic")
    >>> fit = sd.drsc("y ~ treat + x + d | unit + time", data, cluster="state")
    >>> lower, upper = fit.confint().loc["treat"]
    >>> lower < data.attrs["effect"] < upper
    True
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    check_choice("inference", inference, "auto", "bootstrap", "placebo", "none")
    check_choice("constraint", constraint, "affine", "convex")
    check_flag("nonnegative", nonnegative)
    if horizon is not None:
        check_count("horizon", horizon, 0)
    if inference == "none":
        refuse_unused("with inference='none'", reps=reps)
    convex = nonnegative or constraint == "convex"
    nuisances = Nuisances(folds, bandwidth, degree, learner, moment, convex, ridge)
    rule = PoolRule(control_group == "not_yet", horizon, nuisances.weighting)

    def fit(study: Study) -> Fit[DrscResult]:
        _check_shape(study.panel, inference)
        if study.panel.shape != "aggregate panel":
            draws = 0 if inference == "none" else reps or REPS
            return _fit_micro(study, rule, nuisances, draws, resampling)
        nuisances.refuse_for_aggregates(study.panel)
        return _fit_aggregate(study, rule, inference != "none", resampling)

    needs = Needs("drsc", reads="traits", control_group=control_group)
    return estimate(read_study(formula, data, options, needs), fit)


def _check_shape(panel: Panel, inference: str) -> None:
    """Refuse an inference that does not fit the data's shape."""
    aggregate = panel.shape == "aggregate panel"
    if aggregate and inference == "bootstrap":
        raise SynthdidError(
            "inference='bootstrap' resamples units within clusters, and an aggregate panel "
            f"({count(panel.n_treated_clusters, 'treated unit')} of {len(panel.units)}) has one "
            "row per cell. Name the level of treatment with cluster=, or use inference='placebo'."
        )
    if not aggregate and inference == "placebo":
        raise SynthdidError(
            f"inference='placebo' is for aggregate panels. Average these data ({panel.shape}) by "
            "cluster and period first, or use inference='bootstrap'."
        )


def _cells_and_pools(study: Study, rule: PoolRule) -> tuple[CellStudy, Ints, list[Pool], Ints]:
    """Return the cells up to the horizon, each unit's group, the pools and their `pool_ends`."""
    cells, group = average_cells(study)
    pools = rule.pools(cells)
    ends = pool_ends(cells, pools)
    grid = replace(cells.grid, known=cells.grid.known & (ends > 0))
    changes = "Each change since the last period before adoption uses the units seen in both"
    notes = (*cell_notes(study.panel, cells.cells, changes), *rule.notes(cells, pools))
    return replace(cells, grid=grid, notes=notes), group, pools, ends


def _fit_aggregate(
    study: Study, rule: PoolRule, tested: bool, resampling: Resampling
) -> Fit[DrscResult]:
    """Estimate every effect, and refit with donors in the treated units' places."""
    cells, _, pools, ends = _cells_and_pools(study, rule)
    model = AggregateDrsc(cells, rule)
    procedure = Refits(model, resampling)
    if tested:
        way_out = "Use micro data with cluster=, or inference='none' for the estimate alone."
        procedure = Placebos(model, resampling, single="effect", way_out=way_out)
    effects = replace(DonorEffects.of(procedure, own_base=False), ends=ends.max(axis=1))
    effects.overall()  # too few donors are an error, which must come before the notes warn
    return Fit(
        result=DrscResult,
        method=METHOD,
        title=TITLE,
        study=study,
        grid=cells.grid,
        tables=effects,
        facts=rule.facts(pools),
        notes=[*cells.notes, *model.notes(tested)],
        needed_until=ends,
        extras={"_effects": effects, "_by_donor": NO_ROWS, "_trend_test": NO_ROWS},
    )


def _fit_micro(
    study: Study, rule: PoolRule, nuisances: Nuisances, draws: int, resampling: Resampling
) -> Fit[DrscResult]:
    """Estimate and bootstrap every effect. Subgroups are strata, so that they share the draws."""
    panel = units.drop_collinear(units.fix_traits(study.panel))
    discrete = units.discrete_columns(panel) & (nuisances.learner is None)
    roles = units.Roles(discrete, study.partition)
    study = replace(study, panel=units.drop_unmatched(panel, roles), as_read=None)
    cells, group, pools, ends = _cells_and_pools(study, rule)
    settings = nuisances.for_micro_data(study.panel, discrete, resampling.seed)

    subgroup, labels = study.partition.subgroups(study.panel)
    strata = units.split(study.panel, roles, group, subgroup, settings.folds, resampling.seed)
    parts = []
    for stratum in strata:
        onsets = cells.cells.start[stratum.group]
        parts.append([Part(stratum, p, cells.cells, settings) for p in pools if p.start in onsets])
    fitted = micro.fit_parts([of_stratum for of_stratum in parts if of_stratum], draws, resampling)

    def coefficients(pieces: list[Piece]) -> list[Effects]:
        """Return the effects of all strata, followed by those of each subgroup."""
        chosen = [pieces]
        if study.partition.labels:
            chosen += [[p for p in pieces if p.subgroup == s] for s in range(len(labels))]
        return [micro.effects_of(some, study, cells) for some in chosen]

    everyone, *subgroups = every = coefficients(fitted.pieces)
    binning = None
    if fitted.coarse is not None:
        pairs = zip(every, coefficients(fitted.coarse), strict=True)
        binning = np.abs(
            [a.overall_test.estimate[0] - b.overall_test.estimate[0] for a, b in pairs]
        )
        binning[binning <= 1e-9 * study.panel.y.std()] = 0.0

    totals = add_up(fitted.pieces)
    trend_test = micro.trend_test(totals) if draws else "The test needs the bootstrap."
    facts = rule.facts(pools)
    facts |= notes.nuisance_facts(study.panel, roles, fitted.healths, binning, resampling.seed)
    if isinstance(trend_test, HypothesisTest):
        facts["Donor trends"] = f"p = {trend_test.pvalue:.3f} for one shared trend"
    remarks = [
        *cells.notes,
        *diagnostics.fit_notes(fitted.healths, fitted.pieces, cells.cells),
        *diagnostics.sample_notes([health.part for health in fitted.healths], strata),
        *notes.nuisance_notes(settings, fitted.healths),
    ]
    if isinstance(everyone.inference, Multipliers):
        tests: list[Any] = [each.overall_test for each in every]
        remarks += notes.bootstrap_notes(tests, cells.alpha, trend_test, binning)

    effects = micro.MicroEffects(
        **{field.name: getattr(everyone, field.name) for field in fields(Effects)}
        | {"ends": ends.max(axis=1)},
        study=study,
        refit=partial(_refit, rule=rule, nuisances=nuisances, draws=draws, resampling=resampling),
        min_periods=rule.min_periods(pools),
        donors=micro.dispensable_donors(totals, cells),
    )
    by_donor = micro.by_donor(totals, cells)
    return Fit(
        result=DrscResult,
        method=METHOD,
        title=TITLE,
        study=study,
        grid=effects.grid,
        tables=effects,
        facts=facts,
        notes=remarks,
        needed_until=ends,
        bases=effects.grid.base_periods,
        subgroups=(labels, list(subgroups)) if subgroups else None,
        extras={"_effects": effects, "_by_donor": by_donor, "_trend_test": trend_test},
    )


def _refit(
    study: Study,
    lead: int | None,
    rule: PoolRule,
    nuisances: Nuisances,
    draws: int,
    resampling: Resampling,
) -> Effects:
    """Fit a placebo in time with its bootstrap, or without a `lead` the estimate alone."""
    if lead is None:
        return _fit_micro(study, rule, nuisances, 0, resampling).extras["_effects"]
    return _fit_micro(study, rule.for_lead(lead), nuisances, draws, resampling).extras["_effects"]
