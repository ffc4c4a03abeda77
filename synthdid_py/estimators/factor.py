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
from synthdid_py.core.model import SeriesModel
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.factor_imputation import (
    THRESHOLD,
    Components,
    Imputation,
    best_count,
    cross_validate,
    decompose,
    held_out_errors,
    impute,
)
from synthdid_py.inference.choice import PROCEDURES, check_folds, procedure
from synthdid_py.notes import Note, doubt, info
from synthdid_py.options import check_choice, check_count
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects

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
        best predicts all treated clusters' held-out pre-periods (Xu's rule), or the one given.
    fixed_effects : bool
        Add unit and period effects to the factors. Without them, as in Fry's simulations, the
        estimate depends on the outcome's origin.
    inference : {"auto", "placebo", "prediction", "conservative_prediction", "end_of_sample", \
"ttest", "conformal", "conformal_average", "none"}
        "auto" is placebos if there are 19, else prediction intervals or, with one or two donors,
        usually a test over time. A test that cannot reject gives way to conservative prediction.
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
        """Decompose the donors, and count the factors for the real treated."""
        components = decompose(donors, self.fixed_effects)
        treated = [self.study.members(g)[None] for g in self.study.cohorts]
        rule = self._rule(components, treated, groups)
        return Donors(components, self._count(rule, donors, groups, cohort))

    def placebo_cohorts(self, treated: list[Ints], donors: Ints, sizes: list[Floats]) -> Floats:
        """Decompose the donors once for all cohorts."""
        study, gaps = self.study, []
        y_donors = study.series(treated[0], donors)[1]
        components = decompose(y_donors, self.fixed_effects)
        rule = self._rule(components, treated, donors)
        for cohort, own, own_sizes in zip(study.cohorts, treated, sizes, strict=True):
            prepared = Donors(components, self._count(rule, y_donors, donors, cohort))
            y_treated = study.treated_series(own, donors, own_sizes)
            gaps.append(self.solve(y_treated, prepared, self.pre_periods(cohort)[None]).gaps)
        return np.stack(gaps, axis=1)

    def _rule(self, components: Components, treated: list[Ints], donors: Ints) -> Ints | int | str:
        """Settle "cv" for several treated groups. For one, `impute` does, on a refit's periods."""
        if self.factors != "cv" or sum(own.shape[1] for own in treated) == 1:
            return self.factors
        cohorts = []
        for cohort, own in zip(self.study.cohorts, treated, strict=True):
            series = [self.study.treated_series(unit[:, None], donors) for unit in own.T]
            cohorts.append((np.stack(series, axis=1), self.pre_periods(cohort)[None]))
        return cross_validate(cohorts, components, self.fixed_effects)

    def _count(
        self, rule: Ints | int | str, donors: Floats, groups: Ints, cohort: int
    ) -> Ints | int | str:
        if self.factors != "horizon":
            return rule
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
