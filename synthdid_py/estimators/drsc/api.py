"""The public function `drsc`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.data.build import build_panel
from synthdid_py.data.cells import cell_means, cell_notes
from synthdid_py.data.columns import as_labels
from synthdid_py.data.formula.table import Table
from synthdid_py.data.moments import check_size
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import as_frame
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.drsc import units
from synthdid_py.estimators.drsc.aggregate import fit_aggregate
from synthdid_py.estimators.drsc.micro import fit_micro
from synthdid_py.estimators.drsc.pools import choose_donors, comparisons, require_periods
from synthdid_py.estimators.drsc.request import Nuisances, Request
from synthdid_py.estimators.drsc.result import DrscResult
from synthdid_py.options import check_choice, checked


@checked
def drsc(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    donors: Iterable[object] | None = None,
    control_group: str = "never",
    horizon: int | None = None,
    by: str | Sequence[str] | None = None,
    folds: int = 2,
    bandwidth: float | Mapping[str, float] | None = None,
    degree: int = 1,
    learner: Any = None,
    moment: str = "pooled",
    nonnegative: bool = False,
    ridge: float = 0.0,
    unbalanced: str = "keep",
    inference: str = "auto",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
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
    cluster : str, optional
        The level at which treatment is assigned and donors are weighted. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    donors : list, optional
        The clusters that may serve as donors: at most one more than there are pre-periods.
    control_group : {"never", "not_yet"}
        Whether later adopters are donors. Without `horizon`, the pool shrinks as they adopt.
    horizon : int, optional
        The last event time to estimate. It fixes each cohort's pool to those untreated until then.
    by : str or list, optional
        Columns that define subgroups, each of which gets its own estimate.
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
    nonnegative : bool
        Rule out negative weights.
    ridge : float
        A penalty on the squared weights, relative to the donors' mean squared distance from their
        average. It allows more donors than periods, and is outside the theory.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.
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
    check_choice("unbalanced", unbalanced, "keep", "drop")
    request = Request(alpha, control_group, horizon, inference, reps, seed, n_jobs, progress)
    nuisances = Nuisances(folds, bandwidth, degree, learner, moment, nonnegative, ridge)

    panel, labels = _build(formula, data, cluster, weights, by)
    check_size(panel)
    request.check_shape(panel)
    if aggregate := panel.shape == "aggregate panel":
        nuisances.refuse_for_aggregates(panel, by)
    panel, allowed = choose_donors(panel, donors, request.not_yet)
    way_out = "Pass control_group='not_yet' to use later adopters as donors."
    panel = panel.with_donors(None if request.not_yet else way_out)
    panel = panel.balanced() if unbalanced == "drop" else panel
    panel = units.drop_collinear(units.fix_traits(panel))
    roles = units.Roles(units.discrete_columns(panel) & (learner is None), labels)
    panel = units.drop_unmatched(panel, roles)

    cells, group = cell_means(panel)
    pools = comparisons(cells, cells.labels.isin(allowed), request.not_yet, horizon)
    if not ridge:
        require_periods(cells, pools)
    rule = "Each change since the last period before adoption uses the units seen in both"
    panel = panel.noting(*cell_notes(panel, cells, rule))
    if aggregate:
        return fit_aggregate(panel, cells, pools, nuisances.weighting, request)
    settings = nuisances.settle(panel, roles, seed)
    return fit_micro(panel, cells, group, pools, roles, settings, request)


def _build(
    formula: str, data: Any, cluster: str | None, weights: str | None, by: Any
) -> tuple[Panel, dict[str, pd.Index]]:
    """Build the panel with the codes of the `by` columns as its extras, and return their labels."""
    if by is None:
        return build_panel(formula, data, cluster, weights, traits=True), {}
    names = by if isinstance(by, list | tuple) else [by]
    if not names:
        raise SynthdidError(
            "by= is empty. Name the columns that define subgroups, or leave it out."
        )
    data = as_frame(data, [formula, cluster, weights, *names])
    table, codes, labels = Table(data, lambda _: None), {}, {}
    for name in names:
        own, labels[f"by={name}"] = as_labels(table.column(name), name)
        codes[f"by={name}"] = np.where(own < 0, np.nan, own)
    panel = build_panel(formula, data.assign(**codes), cluster, weights, extra=codes, traits=True)
    for key, levels in labels.items():
        panel = panel.drop(np.isnan(panel.extra[key]), f"in which {levels.name!r} is missing")
    return panel, labels
