"""Interactive fixed effects imputation (Xu, 2017).

Without treatment, the outcome of unit i in period t is

    y[i, t] = a[i] + b[t] + sum over r of loading[i, r] * factor[r, t] + noise.

The donors give b and the factors, as principal components. A regression on them before adoption
gives the treated's a and loadings, and so its counterfactual in every period.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Unpack

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.model import SeriesModel, Solution
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.inference.choice import PROCEDURES, procedure
from synthdid_py.notes import Note, info
from synthdid_py.options import check_choice, check_count, check_flag
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects

THRESHOLD = 2.858  # times the median singular value (Gavish and Donoho, 2014)
MOST_TRIED = 10  # factors, in cross-validation
RULES = {"threshold": f"singular values above {THRESHOLD} medians", "cv": "cross-validation"}


@estimator
def factor(
    formula: str,
    data: Any,
    *,
    factors: int | str = "threshold",
    fixed_effects: bool = True,
    inference: str = "auto",
    folds: int | None = None,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> Result:
    """Estimate a treatment effect by interactive fixed effects imputation (Xu, 2017).

    The factors are the principal components of the never-treated clusters. A regression on them
    before adoption gives each cohort's loadings, and so its counterfactual.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome, with slopes from a fixed effects regression on the donors.
    data : DataFrame, lazy frame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    factors : {"threshold", "cv"} or int
        The number of factors: that of the singular values above 2.858 times their median, the one
        up to 10 that best predicts held-out pre-periods, or the one given.
    fixed_effects : bool
        Add unit and period effects to the factors. Without them, as in Fry's simulations, the
        estimate depends on the outcome's origin.
    inference : {"auto", "placebo", "end_of_sample", "ttest", "conformal", "none"}
        "auto" is the end-of-sample test with few treated periods and many before, and otherwise
        placebos or, with too few donors, the t-test.
    folds : int, optional
        Of the t-test. Default: 3.
    reps : int, optional
        The most placebos with several treated clusters. Default: 500.
    seed : int
    n_jobs : int
        Threads for the refits; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for refits that take more than two seconds.

    Returns
    -------
    Result

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc(50, 0, effect=2.0)
    >>> fit = sd.factor("y ~ treat | country + year", data, factors=4)
    >>> fit.inference, len(fit.weights())
    ('placebo', 50)
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    if isinstance(factors, str):
        check_choice("factors", factors, *RULES)
    else:
        check_count("factors", factors, 0)
    check_flag("fixed_effects", fixed_effects)
    check_choice("inference", inference, "auto", *PROCEDURES)

    def fit(study: Study) -> Fit[Result]:
        cells, _ = cell_study(study)
        model = FactorModel(cells, factors, bool(fixed_effects))
        return Fit(
            result=Result,
            method="Factor",
            title="Interactive fixed effects imputation",
            study=study,
            grid=cells.grid,
            tables=DonorEffects.of(procedure(model, inference, resampling, folds)),
            facts={"Factors": model.describe(), **cells.facts()},
            notes=[*cells.notes, *model.notes()],
            base_period="the mean gap before adoption" if fixed_effects else "the factor model",
        )

    needs = Needs(f"factor with factors={factors!r}", _min_periods(factors, fixed_effects))
    return estimate(read_study(formula, data, options, needs), fit)


def _min_periods(factors: int | str, fixed_effects: bool) -> int:
    """Count the regression's coefficients, and add one period to spare."""
    return 1 + int(fixed_effects) + (0 if isinstance(factors, str) else factors)


class Components(NamedTuple):
    """The donors' mean path b, and the decomposition ``U diag(s) V`` of what is left of them.

    The rows of V are the factors. Every array has a leading axis for a batch of problems.
    """

    period_effects: Floats
    u: Floats
    s: Floats
    v: Floats


@dataclass(frozen=True, eq=False)
class Imputation(Solution):
    """A fit, with the number of factors that the rule calls for and that the periods allow."""

    wanted: Ints
    used: Ints


def decompose(donors: Floats, fixed_effects: bool) -> Components:
    """Find the principal components of `donors`, which is (batch, donors, periods)."""
    period_effects, net = np.zeros_like(donors[:, 0]), donors
    if fixed_effects:
        period_effects = donors.mean(axis=1)
        net = donors - period_effects[:, None]
        net = net - net.mean(axis=2, keepdims=True)
    u, s, v = np.linalg.svd(net, full_matrices=False)

    # Singular values that are mere rounding are zero. Removing the means always leaves one such.
    rounding = 1e-13 * np.linalg.norm(donors, axis=(1, 2))[:, None]
    s = np.where(s > rounding, s, 0.0)
    rank = max(min(donors.shape[1:]) - int(fixed_effects), 1)
    return Components(period_effects, u[..., :rank], s[:, :rank], v[:, :rank])


def impute(
    treated: Floats, donors: Components, periods: Ints, factors: int | str, fixed_effects: bool
) -> Imputation:
    """Regress `treated` (batch, periods) on the factors, in the `periods` (batch, n)."""
    y = treated - donors.period_effects

    # Choose the number of factors. The regression must keep one degree of freedom.
    most = np.minimum((donors.s > 0).sum(axis=1), periods.shape[1] - int(fixed_effects) - 1)
    if factors == "threshold":
        wanted = (donors.s > THRESHOLD * np.median(donors.s, axis=1, keepdims=True)).sum(axis=1)
    elif factors == "cv":
        wanted = _cross_validated(y, donors, periods, most, fixed_effects)
    else:
        wanted = np.full(len(donors.s), factors)
    used = np.minimum(wanted, most)

    # Least squares on the pre-periods gives (a, loadings). The gaps are y less that fit.
    x = _regressors(donors, used, fixed_effects)
    coefficients = _in(periods, y[:, None]) @ np.linalg.pinv(_in(periods, x), 1e-10)
    gaps = y - (coefficients @ x)[:, 0]

    # As V = diag(1 / s) U' (donors - b), the fit weights the donors by U (loadings / s).
    loadings = coefficients[:, 0, 1:]
    n_factors = loadings.shape[1]
    per_value = loadings / np.where(donors.s > 0, donors.s, np.inf)[:, :n_factors]
    weights = (donors.u[..., :n_factors] @ per_value[..., None])[..., 0]
    if fixed_effects:  # b, their mean, adds an equal share for each
        weights = weights + 1 / weights.shape[1]
    return Imputation(gaps, weights, wanted, used)


def _in(periods: Ints, values: Floats) -> Floats:
    """Take each problem's `periods` from `values`, which is (batch, variables, periods)."""
    return np.take_along_axis(values, periods[:, None], axis=2)


def _regressors(donors: Components, used: Ints, fixed_effects: bool) -> Floats:
    """Return the constant and the factors, with zeros for those that a problem does not use."""
    is_used = np.arange(used.max()) < used[:, None]
    factors = np.where(is_used[..., None], donors.v[:, : used.max()], 0.0)
    return np.pad(factors, ((0, 0), (1, 0), (0, 0)), constant_values=float(fixed_effects))


def _cross_validated(
    y: Floats, donors: Components, periods: Ints, most: Ints, fixed_effects: bool
) -> Ints:
    """Return the number of factors that best predicts each of `periods` from the others."""
    target, errors = _in(periods, y[:, None]), []
    for n_factors in range(min(MOST_TRIED, most.max()) + 1):
        x = _in(periods, _regressors(donors, np.minimum(n_factors, most), fixed_effects))
        inverse = np.linalg.pinv(x, 1e-10)
        # Leaving a period out turns its residual e into e / (1 - leverage).
        residuals = (target - target @ inverse @ x)[:, 0]
        leverage = np.einsum("btr,brt->bt", inverse, x)
        errors.append(((residuals / (1 - leverage).clip(1e-12)) ** 2).mean(axis=1))
    tie = 1e-12 * errors[0]  # of exact fits, take the one with the fewest factors
    return np.minimum((errors <= np.min(errors, axis=0) + tie).argmax(axis=0), most)


@dataclass(frozen=True, eq=False)
class FactorModel(SeriesModel[Imputation]):
    """The method as the core sees it."""

    factors: int | str
    fixed_effects: bool

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return _min_periods(self.factors, self.fixed_effects)

    def prepare(self, donors: Floats) -> Components:
        """Decompose the donors once for all fits with them."""
        return decompose(donors, self.fixed_effects)

    def solve(self, treated: Floats, donors: Components, periods: Ints) -> Imputation:
        """Impute the counterfactual."""
        return impute(treated, donors, periods, self.factors, self.fixed_effects)

    def describe(self) -> str:
        """Give the number of factors."""
        used = [int(solution.used[0]) for solution in self.solutions]
        text = str(used[0])
        if len(set(used)) > 1:
            text = f"{listing(used, 20)} for the cohorts in turn"
        if isinstance(self.factors, str):
            text += f", by {RULES[self.factors]}"
        if self.fixed_effects:
            text += "; with unit and period effects"
        return text

    def notes(self) -> list[Note]:
        """Refuse more factors than the donors have, and say where a rule's count was not usable."""
        if not isinstance(self.factors, str):
            if self.factors > (rank := int((self.prepared.s > 0).sum())):
                raise SynthdidError(
                    f"factors={self.factors} is too many: the series of "
                    f"{count(len(self.study.donors), 'donor')} span only {rank}. Use at most that."
                )
            return []
        cut = [solution.used[0] < solution.wanted[0] for solution in self.solutions]
        if any(cut):
            finding = (
                f"The donors show {count(int(self.solutions[0].wanted[0]), 'factor')}, but the "
                f"cohort of {listing(self.study.grid.cohorts[cut])} has too few pre-periods for "
                "that many, and uses only the strongest."
            )
            return [info("fewer_factors", finding)]
        if not any(solution.used[0] for solution in self.solutions):
            rest = (
                "a difference in differences" if self.fixed_effects else "the treated mean itself"
            )
            finding = f"No factor was found, so the estimate is {rest}."
            return [info("no_factor", finding, "Set factors= to include some.")]
        return []
