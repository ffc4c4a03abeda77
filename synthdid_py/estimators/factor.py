"""Interactive fixed effects imputation (Xu, 2017).

Without treatment, the outcome of unit i in period t is

    y[i, t] = a[i] + b[t] + sum over r of loading[i, r] * factor[r, t] + noise.

The donors give b and the factors, as principal components. A regression on them before adoption
gives the treated's a and loadings, and so its counterfactual in every period.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.model import SeriesModel, Solution
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.data.cells import signature
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.inference.choice import PROCEDURES, check_folds, procedure
from synthdid_py.notes import Note, doubt, info
from synthdid_py.options import check_choice, check_count
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects

THRESHOLD = 2.858  # times the median singular value (Gavish and Donoho, 2014)
MOST_TRIED = 10  # factors, in cross-validation
DONOR_FOLDS = 5
FEW_DONORS = 30  # up to this many, every placebo holds out its donors anew
RULES = {
    "horizon": "the error on held-out donors in the treated periods",
    "threshold": f"singular values above {THRESHOLD} medians",
    "cv": "cross-validation",
}


@estimator
def factor(
    formula: str,
    data: Any,
    *,
    factors: int | str = "horizon",
    fixed_effects: bool = True,
    inference: str = "auto",
    folds: int | None = None,
    holdout: str | None = None,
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
    factors : {"horizon", "threshold", "cv"} or int
        The number of factors: the one up to 10 that best predicts held-out donors in the treated
        periods, that of the singular values above 2.858 times their median, the one up to 10 that
        best predicts the treated's held-out pre-periods, or the one given.
    fixed_effects : bool
        Add unit and period effects to the factors. Without them, as in Fry's simulations, the
        estimate depends on the outcome's origin.
    inference : {"auto", "placebo", "prediction", "end_of_sample", "ttest", \
"conformal", "conformal_average", "none"}
        "auto" is placebos if there are 19, and otherwise prediction intervals from the donors'
        errors. With one donor, or two and gaps that do not drift, it is a test over time.
    folds : int, optional
        Of the t-test, which it selects under "auto". Default: 3.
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
    check_choice("inference", inference, "auto", *PROCEDURES)
    inference = check_folds(inference, folds, holdout)

    def fit(study: Study) -> Fit[Result]:
        cells, _ = cell_study(study)
        model = FactorModel(cells, factors, bool(fixed_effects))
        return Fit(
            result=Result,
            method="Factor",
            title="Interactive fixed effects imputation",
            study=study,
            grid=cells.grid,
            tables=DonorEffects.of(procedure(model, inference, resampling, folds, holdout)),
            facts={"Factors": model.describe(), **cells.facts()},
            notes=[*cells.notes, *model.notes(), *model.count_notes()],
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


def held_out_errors(donors: Floats, cohort: int, fixed_effects: bool) -> Floats:
    """Impute each donor from the other folds, as if it adopted with the `cohort`.

    Return the gaps from then on, for each number of factors: (batch, counts, donors, periods).
    """
    batch, n_donors, n_periods = donors.shape
    # With more than half as many factors as donors, a factor is little but one donor's noise.
    most = min(MOST_TRIED, n_donors // 2, cohort - int(fixed_effects) - 1)
    errors = np.zeros((batch, most + 1, n_donors, n_periods - cohort))
    if n_donors == 1:
        return errors

    # Deal the donors out in an order that depends only on their paths before the onset.
    early = donors[..., :cohort] - donors[..., :1]
    order = np.argsort(signature(early.reshape(-1, cohort)).reshape(batch, -1), kind="stable")
    donors = np.take_along_axis(donors, order[..., None], axis=1)
    for fold in range(min(DONOR_FOLDS, n_donors)):
        held = slice(fold, None, DONOR_FOLDS)
        others = decompose(np.delete(donors, held, axis=1), fixed_effects)
        x = _regressors(others, np.minimum((others.s > 0).sum(axis=1), most), fixed_effects)
        y = donors[:, held] - others.period_effects[:, None]

        # Gram-Schmidt over the pre-periods: each step takes one more regressor out of y, and out
        # of the later regressors. So step r leaves the gaps of the regression on r factors.
        for r in range(most + 1):
            if r < x.shape[1]:
                regressor = x[:, [r]]
                fitted = regressor[..., :cohort].swapaxes(1, 2)
                square = (fitted**2).sum(axis=1, keepdims=True)
                slope = fitted / np.where(square > 1e-20, square, np.inf)
                y = y - y[..., :cohort] @ slope * regressor
                x = x - x[..., :cohort] @ slope * regressor
            errors[:, r, held] = y[..., cohort:]
    return np.take_along_axis(errors, np.argsort(order)[:, None, :, None], axis=2)


def best_count(losses: Floats) -> Ints:
    """Return the count with the least of `losses` (batch, counts); of exact fits, the smallest."""
    tie = 1e-12 * losses[:, :1]
    return (losses <= losses.min(axis=1, keepdims=True) + tie).argmax(axis=1)


def impute(
    treated: Floats,
    donors: Components,
    periods: Ints,
    factors: Ints | int | str,
    fixed_effects: bool,
) -> Imputation:
    """Regress `treated` (batch, periods) on the factors, in the `periods` (batch, n)."""
    y = treated - donors.period_effects

    # Choose the number of factors. The regression must keep one degree of freedom.
    most = np.minimum((donors.s > 0).sum(axis=1), periods.shape[1] - int(fixed_effects) - 1)
    if not isinstance(factors, str):
        wanted = np.full(len(donors.s), factors)
    elif factors == "threshold":
        wanted = (donors.s > THRESHOLD * np.median(donors.s, axis=1, keepdims=True)).sum(axis=1)
    else:
        wanted = _cross_validated(y, donors, periods, most, fixed_effects)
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
    return np.minimum(best_count(np.column_stack(errors)), most)


class Donors(NamedTuple):
    """The donors' components, and the number of factors or the rule that `impute` applies."""

    components: Components
    factors: Ints | int | str


@dataclass(frozen=True, eq=False)
class FactorModel(SeriesModel[Imputation]):
    """The method as the core sees it."""

    factors: int | str
    fixed_effects: bool

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return _min_periods(self.factors, self.fixed_effects)

    @cached_property
    def held_out(self) -> dict[int, tuple[Floats, Floats]]:
        """Of the real donors' `held_out_errors` for each cohort: the mean square, and the average.

        The average weights the periods as the overall effect does. Both are (counts, donors).
        """
        study, summaries = self.study, {}
        donors = study.series(*study.roles(study.cohorts[0]))[1]
        for cohort, weights in zip(study.cohorts, study.grid.overall.weights(0), strict=True):
            errors = held_out_errors(donors, cohort, self.fixed_effects)[0]
            summaries[cohort] = (errors**2).mean(axis=2), errors @ weights[cohort:]
        return summaries

    def prepare(self, donors: Floats, groups: Ints, cohort: int) -> Donors:
        """Decompose the donors, and count the factors if that needs no treated series."""
        return Donors(decompose(donors, self.fixed_effects), self._count(donors, groups, cohort))

    def placebo_cohorts(self, treated: list[Ints], donors: Ints, sizes: list[Floats]) -> Floats:
        """Decompose the donors once for all cohorts."""
        study, gaps = self.study, []
        y_donors = study.series(treated[0], donors)[1]
        components = decompose(y_donors, self.fixed_effects)
        for cohort, own, own_sizes in zip(study.cohorts, treated, sizes, strict=True):
            prepared = Donors(components, self._count(y_donors, donors, cohort))
            y_treated = study.treated_series(own, donors, own_sizes)
            gaps.append(self.solve(y_treated, prepared, self.pre_periods(cohort)[None]).gaps)
        return np.stack(gaps, axis=1)

    def _count(self, donors: Floats, groups: Ints, cohort: int) -> Ints | int | str:
        if self.factors != "horizon":
            return self.factors
        if len(self.study.donors) <= FEW_DONORS:
            errors = held_out_errors(donors, cohort, self.fixed_effects)
            return best_count((errors**2).mean(axis=(2, 3)))
        # Among many donors one hardly moves the others' errors, so placebos reuse those.
        losses = self.held_out[cohort][0].T[np.searchsorted(self.study.donors, groups)]
        return best_count(losses.mean(axis=1))

    def solve(self, treated: Floats, donors: Donors, periods: Ints) -> Imputation:
        """Impute the counterfactual."""
        return impute(treated, donors.components, periods, donors.factors, self.fixed_effects)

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
            components = self.prepared[self.study.cohorts[0]].components
            if self.factors > (rank := int((components.s > 0).sum())):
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
            sentence = (
                "the pre-periods are too few for all factors, so only the strongest are used."
            )
            return [info("fewer_factors", finding, sentence=sentence)]
        if not any(solution.used[0] for solution in self.solutions):
            rest = (
                "a difference in differences" if self.fixed_effects else "the treated mean itself"
            )
            finding = f"No factor was found, so the estimate is {rest}."
            sentence = f"no factor was found, so the estimate is {rest}."
            return [info("no_factor", finding, "Set factors= to include some.", sentence=sentence)]
        return []

    def count_notes(self) -> list[Note]:
        """Say if a neighbouring count moves the estimate by more than a donor's typical error.

        One factor more should change little if the model holds. One fewer is a rival unless it
        predicts the donors clearly worse.
        """
        study = self.study
        if self.factors != "horizon":
            return []
        fewer: list[Floats] = []
        more: list[Floats] = []
        typical = 0.0
        for cohort in study.cohorts:
            components, best = self.prepared[cohort]
            (losses, averages), chosen = self.held_out[cohort], int(np.ravel(best)[0])
            typical += np.sqrt(np.mean(averages[chosen] ** 2))

            lower = max(chosen - 1, 0)
            worse = losses[lower] - losses[chosen]
            if worse.mean() > 2 * worse.std() / np.sqrt(len(worse)):
                lower = chosen
            for rivals, n_factors in ((fewer, lower), (more, chosen + 1)):
                rival = Donors(components, n_factors)
                fit = self.solve(self.treated[cohort], rival, self.pre_periods(cohort)[None])
                rivals.append(fit.gaps[0])

        own, *others = study.grid.overall.average(np.array([self.gaps, fewer, more]))[:, 0]
        moves = np.abs(np.array(others) - own)
        if moves.max() <= max(typical, self.residual_scale()):
            return []
        rival_estimate = f"{others[moves.argmax()]:.3g}"
        change = f"one factor {'fewer' if moves[0] > moves[1] else 'more'} gives {rival_estimate}"
        note = doubt(
            "hinges_on_factors",
            f"The estimate of {own:.3g} hinges on the number of factors: {change}.",
            "Show it for several values of factors=, or use sdid.",
            sentence=f"the estimate hinges on the number of factors: {change}.",
        )
        return [note]
