"""The public function `gmmsc`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from synthdid_py.data.moments import build_for_cells
from synthdid_py.estimators import refits
from synthdid_py.estimators.blocks import Work, make_blocks
from synthdid_py.estimators.gmmsc import describe, testing
from synthdid_py.estimators.gmmsc.estimand import weigh_periods
from synthdid_py.estimators.gmmsc.model import Model
from synthdid_py.estimators.gmmsc.request import check_model, make_spec
from synthdid_py.estimators.gmmsc.result import GmmscResult
from synthdid_py.estimators.gmmsc.roles import make_roster, split_short
from synthdid_py.estimators.projection import project
from synthdid_py.estimators.sc.predictors import Wanted, parse, read
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_count,
    check_resampling,
    checked,
    refuse_unused,
)
from synthdid_py.results.sample import Sample


@checked
def gmmsc(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    donors: Iterable[object] | None = None,
    instruments: Iterable[object] | None = None,
    selection: str = "auto",
    weighting: str = "identity",
    constraint: str = "convex",
    standardize: bool = True,
    intercept: bool = False,
    trend: bool = False,
    predictors: Wanted = None,
    lags: int = 0,
    differences: bool = False,
    period_weights: Iterable[float] | Mapping[Any, float] | None = None,
    inference: str = "auto",
    block_length: int | None = None,
    folds: int | None = None,
    unbalanced: str = "keep",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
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
    cluster : str, optional
        The level at which treatment is assigned and donors are weighted. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    donors, instruments : list of clusters, optional
        The donor pool, and the clusters that are instruments only. With one list, the other
        clusters get the other role; with both, none. By default, other treated clusters and those
        that lack a period after adoption are instruments only.
    selection : {"auto", "sequential", "two_step", "none"}
        How members of the pool become instruments. "auto" is two-step where instrument-only
        clusters exist ("none" without the convex constraint), and otherwise sequential.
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
    inference : {"auto", "subsampling", "end_of_sample", "ttest", "placebo", "conformal", "none"}
        "auto" is the end-of-sample test with few treated periods and many before, subsampling with
        many of both, and otherwise placebos or, with too few donors, the t-test.
    block_length, folds : int, optional
        Of subsampling (default: pre-periods to the power 2/3), and of the t-test (default: 3).
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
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
    ('subsampling', {'treat': 1.9})
    """
    check_alpha(alpha)
    check_choice("inference", inference, "auto", "subsampling", *refits.METHODS)
    check_resampling(reps, seed, n_jobs)
    if block_length is not None:
        check_count("block_length", block_length, 2)
    spec = make_spec(
        selection, weighting, constraint, standardize, intercept, trend, lags, differences
    )
    if constraint == "uniform":
        refuse_unused("with constraint='uniform'", instruments=instruments, predictors=predictors)
    wanted, work = parse(predictors), Work(alpha, reps, seed, n_jobs, progress)

    extra = dict.fromkeys(column for column, _ in wanted)
    whole = build_for_cells(formula, data, cluster, weights, unbalanced == "drop", extra=extra)
    panel, short = (whole, []) if unbalanced == "drop" else split_short(whole)
    panel, blocks, group = make_blocks(panel, "gmmsc", 2 + spec.terms + lags, unbalanced)
    roster = make_roster(blocks.cells, short, donors, instruments)
    if blocks.projection is not None and len(roster.pool) < len(blocks.cells.never_treated):
        projection, dropped = project(panel, group, roster.pool)
        panel, blocks = panel.noting(*dropped), replace(blocks, projection=projection)
    traits, skipped = read(panel, group, blocks.cells.labels, wanted, bool(spec.terms))
    blocks = blocks if period_weights is None else weigh_periods(blocks, period_weights)
    model = Model(blocks, roster, spec, traits)
    check_model(model)

    inference = testing.choose(model) if inference == "auto" else inference
    found = testing.infer(model, inference, block_length, folds, work)
    weighted = {} if period_weights is None else {"Average": "treated periods by period_weights"}
    return GmmscResult(
        method="Uniform SC" if constraint == "uniform" else "GMM-SC",
        inference=inference,
        notes=(*panel.notes, *skipped, *describe.notes(model), *found.notes),
        sample=Sample.of(whole if short else panel),
        _title="Uniform synthetic control" if constraint == "uniform" else "GMM synthetic control",
        _facts=describe.facts(model) | weighted | found.facts(),
        _base_period="the fitted gap before adoption" if spec.terms else "the synthetic control",
        **describe.tables(model),
        **found.fields(model, panel.names.treatment, alpha),
    )
