"""The public function `drsc`."""

from collections.abc import Mapping
from typing import Any, Unpack

from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, read_study
from synthdid_py.estimators.drsc.fitting import Call
from synthdid_py.estimators.drsc.outsiders import read_outsiders
from synthdid_py.estimators.drsc.pools import PoolRule
from synthdid_py.estimators.drsc.result import DrscResult
from synthdid_py.estimators.drsc.settings import Nuisances
from synthdid_py.options import check_choice, check_count, refuse_unused
from synthdid_py.results.assemble import estimate

__all__ = ["DrscResult", "drsc"]


@estimator
def drsc(
    formula: str,
    data: Any,
    *,
    control_group: str = "never",
    horizon: int | None = None,
    max_donors: int | None = None,
    folds: int | None = None,
    splits: int | None = None,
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
        untreated until then.
    max_donors : int, optional
        Keep this many donors, those with the most weight in a synthetic control of the pre-periods.
        Default: all, if the periods identify their weights, and otherwise one more than the square
        root of the number of pre-periods.
    folds : int, optional
        The number of folds for cross-fitting; 1 turns it off. Default: 2 where a covariate is
        smoothed or a learner is used, and otherwise 1.
    splits : int, optional
        Take the median over this many random splits into folds. The interval allows for their
        spread. Default: 11, or 1 if `folds` is given.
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
    inference : {"auto", "bootstrap", "placebo", "prediction", "none"}
        "bootstrap" is the paper's, and allows for sampling error alone. "placebo" also allows for
        shocks to whole clusters. "auto" is the bootstrap, but placebos for an aggregate panel, and
        where the data chose the donors and allow at least 19 placebos. Where the placebos are too
        few for `alpha`, it takes a prediction interval in their place.
    reps : int, optional
        The number of draws, or the most placebos with several treated units. Default: 500.
    seed : int
        It decides the draws and any folds. With folds, it affects the estimate.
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
    check_choice("inference", inference, "auto", "bootstrap", "placebo", "prediction", "none")
    check_choice("constraint", constraint, "affine", "convex")
    if horizon is not None:
        check_count("horizon", horizon, 0)
    if max_donors is not None:
        check_count("max_donors", max_donors)
    if inference in ("prediction", "none"):
        refuse_unused(f"with inference={inference!r}", reps=reps)
    convex = nonnegative or constraint == "convex"
    nuisances = Nuisances(folds, splits, bandwidth, degree, learner, moment, convex, ridge)
    rule = PoolRule(control_group == "not_yet", horizon, nuisances.weighting, max_donors)

    needs = Needs("drsc", reads="traits", control_group=control_group)
    study, outsiders = read_study(formula, data, options, needs), None
    if inference != "none" and study.panel.shape != "aggregate panel":
        outsiders = read_outsiders(formula, data, options, needs)
    return estimate(study, Call(rule, nuisances, inference, resampling, outsiders).fit)
