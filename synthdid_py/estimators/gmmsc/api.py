"""The public function `gmmsc`, and the checks of its options."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.core.cell_study import CellStudy, average_cells
from synthdid_py.core.estimands import Grid
from synthdid_py.core.projection import project
from synthdid_py.core.shared import Options, Resampling, Shared, as_list, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.cells import cell_notes
from synthdid_py.errors import OptionError, SynthdidError, count, listing, show
from synthdid_py.estimators.gmmsc import result
from synthdid_py.estimators.gmmsc.model import GmmControl
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.result import GmmscResult
from synthdid_py.estimators.gmmsc.roles import make_roster, split_short
from synthdid_py.estimators.predictors import Wanted, columns_of, parse_predictors, read_predictors
from synthdid_py.inference import choice
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.refits import Refits
from synthdid_py.inference.subsampling import LEAST_POST, Subsampling, spans_enough
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.robustness import DonorEffects

LONG_BEFORE, LONG_AFTER = 20, 10  # the periods that "auto" wants for subsampling


@estimator
def gmmsc(
    formula: str,
    data: Any,
    *,
    instruments: Iterable[Hashable] | None = None,
    selection: str = "auto",
    selection_alpha: float = 0.05,
    weighting: str = "identity",
    constraint: str = "convex",
    standardize: bool = True,
    intercept: bool = False,
    trend: bool = False,
    predictors: Wanted = None,
    lags: int = 0,
    differences: bool = False,
    period_weights: Sequence[float] | Mapping[Any, float] | None = None,
    inference: str = "auto",
    block_length: int | None = None,
    folds: int | None = None,
    holdout: str | None = None,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> GmmscResult:
    """Estimate a treatment effect by Fry's GMM synthetic control.

    The weights make the gap before adoption uncorrelated with units outside the synthetic control,
    which removes the bias that the donors' noise gives `sc`. Each treated cluster has its own fit.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome, with slopes from a fixed effects regression on the donor pool.
    data : DataFrame, lazy frame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    instruments : list of clusters, optional
        The clusters that are instruments only. With this list or `donors` alone, the other clusters
        get the other role; with both, none. By default, other treated clusters and those that lack
        a period after adoption are instruments only.
    selection : {"auto", "sequential", "two_step", "none"}
        How members of the pool become instruments. "auto" is two-step where instrument-only
        clusters exist ("none" without the convex constraint), and otherwise sequential.
    selection_alpha : float
        The level of the Sargan-Hansen tests. A smaller one ends sequential selection sooner.
    weighting : {"identity", "efficient"}
        "efficient" refits with the inverse Newey-West covariance of the moments.
    constraint : {"convex", "none", "uniform"}
        "none" gives the shortest unconstrained weights, and "uniform" the donors' plain mean.
    standardize : bool
        Make the weights independent of the outcome's units. False is the paper's formula.
    intercept, trend : bool
        Allow a constant gap, or one that is linear in time. A trend includes the intercept.
    predictors : list, optional
        Covariates whose balance adds a moment each: columns or ``(column, periods)``, as in `sc`.
    lags : int
        Add this many lags of every cluster as instruments. The noise must be serially uncorrelated.
    differences : bool
        Use differences between the instruments, in which a common trend cancels.
    period_weights : list or mapping, optional
        Weights of the treated periods in the average effect: by event time from 0, or by period.
    inference : {"auto", "placebo", "prediction", "conservative_prediction", "subsampling", \
"end_of_sample", "ttest", "conformal", "conformal_average", "none"}
        "auto" is placebos if there are 19, else prediction intervals or, with one or two donors,
        usually a test over time. A test that cannot reject gives way to conservative prediction.
    block_length, folds : int, optional
        Of subsampling (default: pre-periods to the power 2/3), and of the t-test (default: 3).
        Under "auto", each selects its procedure.
    holdout : {"last", "first"}, optional
        The pre-periods that the t-test holds out. Default: the last.
    reps : int, optional
        The most placebos with several treated clusters. Default: 500.
    seed : int
    n_jobs : int
        Threads for the refits; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for refits that take more than two seconds.

    Returns
    -------
    GmmscResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc(effect=2.0)
    >>> fit = sd.gmmsc("y ~ treat | country + year", data)
    >>> fit.inference, fit.coef().round(1).to_dict()
    ('prediction', {'treat': 1.9})
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    check_choice("inference", inference, "auto", "subsampling", *choice.PROCEDURES)
    if block_length is not None:
        check_count("block_length", block_length, 2)
        inference = "subsampling" if inference == "auto" else inference
    inference = choice.check_folds(inference, folds, holdout)
    spec = _make_spec(
        selection, weighting, constraint, standardize, intercept, trend, lags, differences
    )
    if not isinstance(selection_alpha, Real) or not 0 < selection_alpha < 1:
        raise OptionError(f"selection_alpha={selection_alpha!r} must be between 0 and 1.")
    spec, uniform = replace(spec, level=float(selection_alpha)), constraint == "uniform"
    if uniform:
        level = None if selection_alpha == Spec.level else selection_alpha
        refuse_unused("with constraint='uniform'", selection_alpha=level)
        refuse_unused("with constraint='uniform'", instruments=instruments, predictors=predictors)
    wanted, instruments = parse_predictors(predictors), as_list(instruments)

    def fit(study: Study) -> Fit[GmmscResult]:
        # Clusters that lack a period after adoption have no complete series, and stand apart.
        complete, short = split_short(study)
        cells, group = average_cells(complete)
        roster = make_roster(cells.cells, short, options.donors, instruments)
        in_pool = roster.pool[: len(cells.may_serve)]
        everyone = in_pool.sum() == len(cells.donors)
        pool = None if everyone else np.flatnonzero(in_pool)
        projection, dropped = project(complete.responding, group, pool)
        grid = cells.grid if period_weights is None else _weigh_periods(cells.grid, period_weights)
        cells = replace(cells, may_serve=in_pool, projection=projection, grid=grid)

        traits, skipped = read_predictors(
            complete.responding, group, cells.cells.labels, wanted, bool(spec.terms)
        )
        model = GmmControl(cells, roster, spec, traits)
        model.check()
        procedure = _procedure(model, inference, resampling, block_length, folds, holdout)
        notes = [*cell_notes(complete.panel, cells.cells), *dropped, *skipped]
        return Fit(
            result=GmmscResult,
            method="Uniform SC" if uniform else "GMM-SC",
            title="Uniform synthetic control" if uniform else "GMM synthetic control",
            study=_with_pool(study, cells),
            grid=grid,
            tables=DonorEffects.of(procedure),
            facts=result.facts(model),
            notes=[*notes, *result.notes(model, procedure.name)],
            base_period="the fitted gap before adoption" if spec.terms else "the synthetic control",
            predictors=columns_of(wanted),
            extras={"_model": model},
        )

    # The clusters outside `donors` stay in the data, as instruments.
    lists = {"donors": options.donors, "instruments": instruments}
    needs = Needs("gmmsc", 2 + spec.terms + lags, lists=lists, columns=columns_of(wanted))
    return estimate(read_study(formula, data, replace(options, donors=None), needs), fit)


def _with_pool(study: Study, cells: CellStudy) -> Study:
    """Record that the instruments are no controls, for `Result.counts`."""
    panel = study.panel
    in_pool = panel.clusters.isin(cells.cells.labels[cells.donors])[panel.cluster]
    return replace(study, panel=replace(panel, barred=~in_pool))


def _make_spec(
    selection: str, weighting: str, constraint: str, standardize: bool, intercept: bool,
    trend: bool, lags: int, differences: bool,
) -> Spec:  # fmt: skip
    """Check the options that define the estimator, and gather them."""
    check_choice("selection", selection, "auto", "sequential", "two_step", "none")
    check_choice("weighting", weighting, "identity", "efficient")
    check_choice("constraint", constraint, "convex", "none", "uniform")
    check_count("lags", lags, 0)
    if constraint == "uniform":
        refuse_unused(
            "with constraint='uniform'",
            selection=None if selection in ("auto", "none") else selection,
            weighting=None if weighting == "identity" else weighting,
            standardize=None if standardize else False,
            lags=lags or None,
            differences=differences or None,
        )
    if constraint == "none" and selection == "two_step":
        raise OptionError(
            "selection='two_step' moves the donors without weight, and constraint='none' gives "
            "weight to all. Use selection='sequential' or 'none'."
        )
    terms, efficient = 2 if trend else int(intercept), weighting == "efficient"
    return Spec(
        selection, efficient, constraint, bool(standardize), terms, int(lags), bool(differences)
    )


def _weigh_periods(grid: Grid, wanted: Any) -> Grid:
    """Read one weight per event time from 0, or a mapping from treated periods to weights."""
    event = grid.event_time
    n_events = len(grid.periods) - grid.adoption[0]
    if isinstance(wanted, Mapping | pd.Series):
        given = {show(period): weight for period, weight in wanted.items()}
        treated = [show(period) for period in grid.periods[grid.adoption[0] :]]
        if unknown := [name for name in given if name not in treated]:
            raise SynthdidError(
                f"period_weights names {listing(unknown)}, but the treated periods are "
                f"{treated[0]} to {treated[-1]}."
            )
        # A period's place in the list is its event time for the first cohort.
        values, place = np.asarray([given.get(name, 0) for name in treated]), event[:1]
    else:
        values, place, n_events = np.asarray(wanted), event, len(grid.cumulative)
    is_numbers = values.dtype.kind in "biuf" and values.shape == (n_events,)
    if not is_numbers or not (np.isfinite(values) & (values >= 0)).all():
        raise SynthdidError(
            f"period_weights must be {n_events} numbers, one per event time from 0, or a mapping "
            "from treated periods to numbers. None may be negative or missing."
        )
    emphasis = np.where(grid.treated, values[place.clip(0, n_events - 1)], 0.0)
    if not emphasis.any(axis=1).all():
        raise SynthdidError(
            "period_weights is zero in every treated period of the cohort of "
            f"{listing(grid.cohorts[~emphasis.any(axis=1)])}. Give one of them weight, or drop "
            "that cohort."
        )
    return replace(grid, emphasis=emphasis)


def choose(model: GmmControl) -> str:
    """Settle ``inference="auto"``. Over time, many periods on both sides call for subsampling."""
    if name := choice.across_donors(model):
        return name
    n_pre = model.n_pre
    n_post = np.count_nonzero(model.study.grid.overall.weights(0), axis=1).max()
    if n_pre >= LONG_BEFORE and n_post >= LONG_AFTER and not choice.has_few_treated_periods(model):
        return "subsampling"
    return choice.over_time(model)


def _procedure(
    model: GmmControl,
    name: str,
    resampling: Resampling,
    block_length: int | None,
    folds: int | None,
    holdout: str | None,
) -> Refits:
    """Set up the inference, and refuse the settings of the other procedures."""
    study, spec = model.study, model.spec
    weights, n_pre = study.grid.overall.weights(0), model.n_pre
    if name == "auto":
        default = _procedure(model, choose(model), resampling, block_length, folds, holdout)
        return choice.or_prediction(default)

    if name == "subsampling":
        resampling.refuse_draws(name)
        subsampling = Subsampling(model, resampling, block_length=block_length)
        if not spec.terms + 2 <= subsampling.lengths[0] < n_pre:
            raise SynthdidError(
                f"Subsampling needs blocks of at least {spec.terms + 2} periods and fewer than the "
                f"{count(n_pre, 'pre-period')}, but block_length is {subsampling.lengths[0]}. "
                "Change it, or use inference='placebo'."
            )
        if not spans_enough(weights):
            raise SynthdidError(
                "Subsampling estimates the noise from the treated periods, and needs at least "
                f"{LEAST_POST}. Use inference='end_of_sample', 'conformal' or 'placebo'."
            )
        return subsampling

    procedure = choice.procedure(model, name, resampling, folds, holdout)
    refuse_unused(f"with inference={name!r}", block_length=block_length)
    if name == "conformal_average" and model.predictors is not None:
        raise SynthdidError(
            "inference='conformal_average' averages the periods, so it does not apply with "
            "predictors. Leave those out, or use inference='conformal'."
        )
    if isinstance(procedure, Conformal) and spec.lags:
        raise SynthdidError(
            "Conformal tests move periods about, so they do not apply with lags. Leave those out, "
            "or use inference='end_of_sample'."
        )
    emphasis = study.grid.overall.emphasis
    if isinstance(procedure, Conformal) and np.ptp(emphasis[emphasis > 0]):
        raise SynthdidError(
            "Conformal tests count all their periods alike, so period_weights may only choose "
            "periods. Make the positive ones equal, or use inference='end_of_sample'."
        )
    return procedure
