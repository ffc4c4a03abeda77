"""The public function `csdid`."""

import math
from functools import partial
from typing import Any

from synthdid_py.data.build import build_panel
from synthdid_py.errors import count
from synthdid_py.estimators.csdid import frames, notes
from synthdid_py.estimators.csdid.effects import estimate_effects
from synthdid_py.estimators.csdid.inference import Uncertainty, pretrend_test
from synthdid_py.estimators.csdid.plan import control_groups, plan_cells
from synthdid_py.estimators.csdid.result import CsdidResult
from synthdid_py.options import check_alpha, check_choice, check_count, check_resampling, checked
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.sample import Sample

_METHODS = {
    "dr": "doubly robust",
    "reg": "outcome regression",
    "ipw": "inverse probability weighting",
}
_CONTROLS = {"never": "never treated", "not_yet": "not yet treated"}
_REPS = {"analytic": 19_999, "bootstrap": 999}


@checked
def csdid(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    method: str = "dr",
    control_group: str = "never",
    base_period: str = "universal",
    anticipation: int = 0,
    unbalanced: str = "keep",
    inference: str = "analytic",
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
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
    cluster : str, optional
        The level at which treatment is assigned and errors are clustered. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    method : {"dr", "reg", "ipw"}
        How to adjust for covariates: doubly robust, by a linear regression on the controls, or by
        a logit's normalized odds. Without covariates the three are the same.
    control_group : {"never", "not_yet"}
        "not_yet" adds the later cohorts to the controls, until they can respond.
    base_period : {"universal", "varying"}
        Effects before adoption are measured against the cohort's last period without a response,
        or each against the period before it. Effects in periods that may respond are the same.
    anticipation : int
        The number of observed periods before adoption in which units may already respond. Units
        that `adopted` dates to just after the sample are no controls in those periods either.
    unbalanced : {"keep", "drop"}
        "keep" uses, for each effect in a panel, the units seen in both of its periods.
    inference : {"analytic", "bootstrap"}
        Clustered standard errors from the influence function, or from its multiplier bootstrap.
    reps : int, optional
        The bootstrap's draws (default 999), or under analytic inference the normal draws behind
        simultaneous bands (default 19,999).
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
        `group_time`, `calendar`, `aggregate` and `pretrend_test` to the members of `Result`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.csdid("murdrate ~ treat + percmale | county + year", data)
    >>> list(fit.event_study(simultaneous=True).index[-3:])
    [-1, 0, 1]
    """
    check_alpha(alpha)
    check_choice("method", method, *_METHODS)
    check_choice("control_group", control_group, *_CONTROLS)
    check_choice("base_period", base_period, "universal", "varying")
    check_count("anticipation", anticipation, 0)
    check_choice("unbalanced", unbalanced, "keep", "drop")
    check_choice("inference", inference, *_REPS)
    check_resampling(reps, seed, n_jobs)
    least = max(math.ceil(1 / alpha) - 1, 2)  # with fewer draws, no band has this level
    reps = max(_REPS[inference], least) if reps is None else reps
    check_count("reps", reps, least)
    universal, bootstrap = base_period == "universal", inference == "bootstrap"
    anticipation = int(anticipation)

    panel = build_panel(formula, data, cluster, weights, traits=True)
    panel = panel.balanced() if unbalanced == "drop" else panel
    panel, cells = plan_cells(panel, control_group == "not_yet", universal, anticipation)
    groups = control_groups(panel, anticipation)
    effects = estimate_effects(panel, cells, groups, method, n_jobs, progress)
    uncertainty = Uncertainty(effects, bootstrap, reps, seed, n_jobs, progress)
    base = -1 - anticipation
    tables, summaries = frames.tables(
        panel, effects, uncertainty, base if universal else None, alpha
    )
    before = effects.time < effects.cohort - anticipation
    pretrend = pretrend_test(effects, uncertainty.covariance, before)
    doubt = notes.pretrend_doubt(panel, effects, before)

    how = f"multiplier bootstrap, {reps:,} draws" if bootstrap else "influence function"
    facts = {
        "Method": f"{_METHODS[method] if panel.names.covariates else 'differences in means'}; "
        f"{base_period} base period"
        + (f"; {count(anticipation, 'period')} of anticipation" if anticipation else ""),
        "Controls": _CONTROLS[control_group],
        "Inference": f"standard errors clustered by {panel.clusters.name} ({how}); normal",
    }
    if isinstance(pretrend, HypothesisTest) and not doubt:
        facts["Pre-trends"] = f"Wald test that all are zero: p-value = {pretrend.pvalue:.3f}"
    until = f"event time {base}" if anticipation else "adoption"
    return CsdidResult(
        method="CSDID",
        inference="bootstrap" if bootstrap else "clustered",
        alpha=alpha,
        notes=(
            *panel.notes,
            *notes.sample_notes(panel, effects),
            *notes.covariate_notes(panel, effects),
            *notes.cluster_notes(panel, effects),
        ),
        sample=Sample.of(panel),
        _title="Callaway and Sant'Anna difference-in-differences",
        _facts=facts,
        _tidy=summaries["simple"].frame(),
        _intervals=summaries["simple"].wald,
        _event_study=tables["event"].frame(),
        _cohorts=tables["cohort"].frame(),
        _weights=frames.weights(panel, effects),
        _counterfactual=frames.counterfactual(panel, effects, base if universal else None),
        _bands=partial(tables["event"].frame, simultaneous=True),
        _base_period=base
        if universal
        else f"the preceding period until {until}, and to event time {base} from then on",
        _tables=tables,
        _summaries=summaries,
        _pretrend=pretrend,
        _pretrend_doubt=doubt,
    )
