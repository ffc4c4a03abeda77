"""Ridge-augmented synthetic control (Ben-Michael, Feller and Rothstein, 2021).

Let X hold the donors' pre-period outcomes and x the treated's, both less the donors' mean in each
period. Synthetic control's weights w leave the misfit r = x - X'w. A ridge regression of the later
outcomes on X says how much bias that misfit causes, and removing it amounts to the weights

    w + X inv(X'X + penalty I) r

which sum to one, but may be negative. A large penalty gives synthetic control back.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.model import BATCH_CELLS, SeriesModel, Solution
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.errors import SynthdidError, listing
from synthdid_py.estimators.predictors import (
    Predictors,
    Wanted,
    balance_table,
    columns_of,
    parse_predictors,
    read_predictors,
)
from synthdid_py.estimators.sc.model import uniqueness_notes
from synthdid_py.inference.choice import PROCEDURES, check_folds, procedure
from synthdid_py.notes import Note, doubt
from synthdid_py.options import check_choice, check_number
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects
from synthdid_py.solvers.ridge import is_unique, ridge_weights

PENALTIES = np.logspace(0, -8, 21)  # those tried, as shares of the largest eigenvalue of X'X
FAR_OUTSIDE = 1.0  # negative weights that add up to more than all of synthetic control's


@estimator
def ascm(
    formula: str,
    data: Any,
    *,
    penalty: float | str = "cv",
    predictors: Wanted = None,
    intercept: bool = False,
    inference: str = "auto",
    folds: int | None = None,
    holdout: str | None = None,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> "AscmResult":
    """Estimate an effect by augmented synthetic control (Ben-Michael, Feller and Rothstein, 2021).

    A ridge regression estimates the bias that synthetic control's misfit causes, and removes it.
    Clusters that adopt together are pooled, and each cohort has weights of its own.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Covariates are removed from the
        outcome, with slopes from a fixed effects regression on the donors. To balance a variable
        instead, as augsynth does, use `predictors`.
    data : DataFrame, lazy frame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    penalty : "cv" or float
        The ridge penalty, on augsynth's scale. "cv" is the largest that predicts held-out
        pre-periods within one standard error of the best.
    predictors : list, optional
        What to balance beside the outcome, written as for `sc`. Each counts as much as one period.
    intercept : bool
        Let the counterfactual differ from the donors' weighted mean by a constant.
    inference : {"auto", "placebo", "prediction", "conservative_prediction", "end_of_sample", \
"ttest", "conformal", "conformal_average", "none"}
        "auto" is placebos if there are 19, else prediction intervals or, with one or two donors,
        usually a test over time. A test that cannot reject gives way to conservative prediction.
        The paper uses "conformal".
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
    AscmResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc(50, 0, effect=2.0)
    >>> fit = sd.ascm("y ~ treat | country + year", data)
    >>> fit.inference, fit.coef().round(0).to_dict()
    ('placebo', {'treat': 2.0})
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    if isinstance(penalty, str):
        check_choice("penalty", penalty, "cv")
    else:
        check_number("penalty", penalty)
    check_choice("inference", inference, "auto", *PROCEDURES)
    inference, wanted = check_folds(inference, folds, holdout), parse_predictors(predictors)

    def fit(study: Study) -> Fit[AscmResult]:
        cells, group = cell_study(study)
        traits, skipped = read_predictors(
            study.responding, group, cells.cells.labels, wanted, bool(intercept)
        )
        model = AugmentedControl(cells, penalty, traits, bool(intercept))
        return Fit(
            result=AscmResult,
            method="ASCM",
            title="Ridge-augmented synthetic control",
            study=study,
            grid=cells.grid,
            tables=DonorEffects.of(procedure(model, inference, resampling, folds, holdout)),
            facts={**model.facts(), **cells.facts()},
            notes=[*cells.notes, *skipped, *model.notes()],
            base_period="the mean gap before adoption" if intercept else "the synthetic control",
            predictors=columns_of(wanted),
            extras={"_model": model},
        )

    needs = Needs(
        f"ascm with {penalty=}", _min_periods(penalty, intercept), columns=columns_of(wanted)
    )
    return estimate(read_study(formula, data, options, needs), fit)


def _min_periods(penalty: float | str, intercept: bool) -> int:
    """Count one period to fit on, one for an intercept, and two more to cross-validate."""
    return 1 + int(intercept) + (2 if penalty == "cv" else 0)


def balanced(series: Floats, periods: Ints, n_periods: int, intercept: bool) -> Floats:
    """Return what the weights must balance: the `periods` (batch, n), and any predictors.

    `series` is (batch, units, n_periods + predictors), with the treated unit first.
    """
    outcomes = np.take_along_axis(series, periods[:, None], axis=2)
    outcomes = outcomes - outcomes[:, 1:].mean(axis=1, keepdims=True)
    if intercept:
        outcomes = outcomes - outcomes.mean(axis=2, keepdims=True)

    # Each predictor gets the standard deviation of the donors' outcomes, with n - 1 in both.
    traits = series[..., n_periods:] - series[:, 1:, n_periods:].mean(axis=1, keepdims=True)
    ddof = int(series.shape[1] > 2)  # one donor has no spread
    spread = traits[:, 1:].std(axis=1, ddof=ddof, keepdims=True)
    varies = spread > 1e-12 * np.abs(series[..., n_periods:]).max(axis=1, keepdims=True)
    wanted = outcomes[:, 1:].std(axis=(1, 2), ddof=ddof, keepdims=True)
    return np.concatenate([outcomes, traits * wanted / np.where(varies, spread, np.inf)], axis=2)


def augment(points: Floats, penalties: Floats) -> tuple[Floats, Floats]:
    """Return synthetic control's weights and the augmented ones, for the `balanced` points."""
    treated, donors = points[:, :1], points[:, 1:]
    convex = ridge_weights(donors - treated)
    misfit = (treated - convex[:, None] @ donors).swapaxes(1, 2)

    # X inv(X'X + penalty I) equals inv(XX' + penalty I) X. Solve the smaller system.
    # Centring leaves it singular, so a penalty must not vanish in its rounding error.
    n_donors, n_columns = donors.shape[1:]
    ridge = np.maximum(penalties, 1e-13 * (donors**2).sum(axis=(1, 2)))[:, None, None]
    if n_columns <= n_donors:
        gram = donors.swapaxes(1, 2) @ donors + ridge * np.eye(n_columns)
        correction = (donors @ np.linalg.solve(gram, misfit))[..., 0]
    else:
        gram = donors @ donors.swapaxes(1, 2) + ridge * np.eye(n_donors)
        correction = np.linalg.solve(gram, donors @ misfit)[..., 0]
    # The correction sums to zero, but a small penalty magnifies its rounding error.
    return convex, convex + correction - correction.mean(axis=1, keepdims=True)


class Search(NamedTuple):
    """Each penalty's mean squared error on held-out periods, its standard error, and the choice."""

    penalties: Floats
    mse: Floats
    se: Floats
    chosen: int

    @property
    def penalty(self) -> float:
        """The largest penalty within one standard error of the best."""
        return float(self.penalties[self.chosen])

    @property
    def error(self) -> float:
        """Its root mean squared error."""
        return float(np.sqrt(self.mse[self.chosen]))

    def table(self) -> pd.DataFrame:
        """List the penalties."""
        is_chosen = np.arange(len(self.mse)) == self.chosen
        columns = {"MSE": self.mse, "Std. Error": self.se, "Chosen": is_chosen}
        return pd.DataFrame(columns, pd.Index(self.penalties, name="penalty"))


def cross_validate(points: Floats, n_pre: int, intercept: bool) -> Search:
    """Hold out each pre-period but the last, and give each penalty's mean squared error there.

    `points` is one problem of `balanced`, whose first `n_pre` columns are the periods.
    """
    apart, donors = points[1:] - points[0], points[1:]
    misfits = []
    n_batches = min(n_pre - 1, 1 + n_pre * apart.size // BATCH_CELLS)
    for held in np.array_split(np.arange(n_pre - 1), n_batches):
        # A column of zeros is no more fitted than one that is left out.
        is_fitted = np.arange(apart.shape[1]) != held[:, None, None]
        others = apart * is_fitted
        if intercept:
            others[..., :n_pre] -= others[..., :n_pre].sum(axis=2, keepdims=True) / (n_pre - 1)
        misfits.append(-ridge_weights(others * is_fitted) @ apart)

    # With M = inv(X'X + penalty I), the correction that is fitted without period t leaves the gap
    # (M r)[t] / M[t, t] there. An intercept takes the constant's direction out of M.
    values, vectors = np.linalg.eigh(donors.T @ donors)
    penalties = PENALTIES * (values[-1] or 1.0)
    if intercept:
        constant = (np.arange(len(values)) < n_pre) / np.sqrt(n_pre)
        vectors = vectors - np.outer(constant, constant @ vectors)
    inverses = 1 / (values.clip(0)[:, None] + penalties)
    held_out = vectors[: n_pre - 1]
    gaps = (held_out * (np.vstack(misfits) @ vectors)) @ inverses / (held_out**2 @ inverses)
    errors = gaps**2

    mean, se = errors.mean(axis=0), errors.std(axis=0, ddof=1) / np.sqrt(len(errors))
    limit = (mean + se)[mean.argmin()] + 1e-12 * np.mean(apart**2)
    return Search(penalties, mean, se, int((mean <= limit).argmax()))


@dataclass(frozen=True, eq=False)
class Augmented(Solution):
    """A fit, with the weights and gaps of the synthetic control that it corrects."""

    convex: Floats
    convex_gaps: Floats


@dataclass(frozen=True, eq=False)
class AugmentedControl(SeriesModel[Augmented]):
    """The method as the core sees it. Refits on other periods keep the cohort's penalty."""

    penalty: float | str
    predictors: Predictors | None
    intercept: bool

    # The donors predict each other with large weights of both signs, so their errors overlap. By
    # Satterthwaite's count they are worth about half as many, on real panels.
    df_per_donor = 0.5

    @property
    def min_periods(self) -> int:
        """The fewest periods that a fit needs."""
        return _min_periods(self.penalty, self.intercept)

    def traits(self, cohort: int) -> Floats | None:
        """Return the groups' predictors."""
        return None if self.predictors is None else self.predictors.before(cohort)

    def points(self, cohort: int, treated: Ints, donors: Ints) -> Floats:
        """Return what the weights must balance, for a batch of one."""
        y_treated, y_donors = self.series(cohort, treated, donors)
        series = np.concatenate([y_treated[:, None], y_donors], axis=1)
        return balanced(series, np.arange(cohort)[None], self.study.n_periods, self.intercept)[0]

    @cached_property
    def searches(self) -> dict[int, Search]:
        """Each cohort's cross-validation."""
        points = {g: self.points(g, *self.study.roles(g)) for g in self.study.cohorts}
        return {g: cross_validate(own, g, self.intercept) for g, own in points.items()}

    @cached_property
    def _donor_searches(self) -> dict[tuple[int, int], Search]:
        return {}

    def donor_search(self, cohort: int, donor: int) -> Search:
        """Cross-validate a donor in the cohort's place, from the other donors."""
        if (cohort, donor) not in self._donor_searches:
            others = self.study.donors[self.study.donors != donor]
            points = self.points(cohort, np.array([[donor]]), others[None])
            self._donor_searches[cohort, donor] = cross_validate(points, cohort, self.intercept)
        return self._donor_searches[cohort, donor]

    def penalty_of(self, cohort: int) -> float:
        """Return a real cohort's penalty."""
        return self.searches[cohort].penalty if isinstance(self.penalty, str) else self.penalty

    def held_out_misfits(self) -> Floats | None:
        """Return the cross-validated errors. The RMSPE says little, as the penalty sets it."""
        if self.penalty != "cv":
            return None
        cohorts, donors = self.study.cohorts, self.study.donors.tolist()
        theirs = [[self.donor_search(g, donor).error for g in cohorts] for donor in donors]
        return np.array([[self.searches[g].error for g in cohorts], *theirs])

    def prepare(self, donors: Floats, groups: Ints, cohort: int) -> tuple[Floats, Floats]:
        """Add the cohort's penalty."""
        return donors, np.array([self.penalty_of(cohort)])

    def fit_groups(
        self, cohort: int, treated: Ints, donors: Ints, sizes: Floats | None
    ) -> Augmented:
        """Give a lone stand-in its own penalty. One that is tuned to the treated favours them."""
        if self.penalty != "cv" or (treated != treated[:, :1]).any():
            return super().fit_groups(cohort, treated, donors, sizes)
        penalties = [self.donor_search(cohort, donor).penalty for donor in treated[:, 0].tolist()]
        y_treated, y_donors = self.series(cohort, treated, donors, sizes)
        return self.solve(y_treated, (y_donors, np.array(penalties)), np.arange(cohort)[None])

    def solve(self, treated: Floats, donors: tuple[Floats, Floats], periods: Ints) -> Augmented:
        """Find both sets of weights, and their gaps."""
        series, n_periods = np.concatenate([treated[:, None], donors[0]], 1), self.study.n_periods
        convex, weights = augment(balanced(series, periods, n_periods, self.intercept), donors[1])

        def gaps(own: Floats) -> Floats:
            gap = (own[:, None] @ (series[:, :1] - series[:, 1:]))[:, 0, :n_periods]
            if self.intercept:
                gap = gap - np.take_along_axis(gap, periods, axis=1).mean(axis=1, keepdims=True)
            return gap

        return Augmented(gaps(weights), weights, convex, gaps(convex))

    def backdated(self, lead: int) -> Self:
        """Keep the predictors that are known by the earlier date."""
        model = super().backdated(lead)
        if self.predictors is None:
            return model
        return replace(model, predictors=self.predictors.known_before(model.study.cohorts[0]))

    def in_blocks(self, cohort: int, blocks: Ints) -> Self:
        """Keep the predictors' values. A block's mean is no period to cross-validate on."""
        # A mean of n periods has the weight of one, so the penalty shrinks with it.
        penalty = self.penalty_of(cohort) / blocks.shape[1]
        predictors = None if self.predictors is None else self.predictors.fixed_at(cohort)
        return replace(super().in_blocks(cohort, blocks), penalty=penalty, predictors=predictors)

    @cached_property
    def convex_gaps(self) -> Floats:
        """Synthetic control's gaps: (cohorts, periods)."""
        return np.concatenate([solution.convex_gaps for solution in self.solutions])

    @cached_property
    def extrapolation(self) -> pd.DataFrame:
        """How far each cohort's weights lie from the simplex, and what that does for the fit."""
        rows = []
        for cohort, fit in zip(self.study.cohorts, self.solutions, strict=True):
            negative = fit.weights[fit.weights < -1e-9]
            rows.append(
                {
                    "Penalty": self.penalty_of(cohort),
                    "Negative weights": len(negative),
                    "Their sum": negative.sum(),
                    "Distance from SC": np.linalg.norm(fit.weights - fit.convex),
                    "Pre RMSPE": np.sqrt(np.mean(fit.gaps[0, :cohort] ** 2)),
                    "SC's pre RMSPE": np.sqrt(np.mean(fit.convex_gaps[0, :cohort] ** 2)),
                }
            )
        return pd.DataFrame(rows, self.study.grid.cohorts.rename("cohort"))

    def facts(self) -> dict[str, str]:
        """Return the summary's lines on the penalty, the bias and the weights."""
        grid, table = self.study.grid, self.extrapolation
        penalty = listing(f"{value:.4g}" for value in table["Penalty"])
        plain, own = grid.overall.average(np.array([self.convex_gaps, self.gaps]))[:, 0]
        misfits = grid.pre_rmspe(np.array([self.convex_gaps, self.gaps]))
        matched = ["the outcome in every pre-period"]
        matched += [] if self.predictors is None else list(self.predictors.names)
        furthest = table.iloc[table["Their sum"].argmin()]
        return {
            "Matched on": listing(matched, 20) + ("; with an intercept" if self.intercept else ""),
            "Penalty": penalty + (", by cross-validation" if self.penalty == "cv" else ""),
            "Plain SC": f"estimate {plain:.4g}, with an estimated bias of {plain - own:z.4g}",
            "Fit": f"pre-period RMSPE {misfits[1]:.4g}, down from {misfits[0]:.4g}",
            "Weights": f"{furthest['Negative weights']:,.0f} of {len(self.study.donors):,} are "
            f"negative, and sum to {furthest['Their sum']:z.3f}"
            + (", in the cohort that extrapolates most" if len(table) > 1 else ""),
        }

    def notes(self) -> list[Note]:
        """Name the cohorts whose weights are not unique, or leave the simplex by far."""
        study, sums = self.study, self.extrapolation["Their sum"]
        x = {g: self.points(g, *study.roles(g)) for g in study.cohorts}
        notes = uniqueness_notes(study, lambda g: is_unique(x[g][1:] - x[g][0]), "the most even")
        if sums.min() < -FAR_OUTSIDE:
            note = doubt(
                "far_outside_simplex",
                f"The negative weights of the cohort of {listing(sums.index[sums < -FAR_OUTSIDE])} "
                f"sum to as much as {sums.min():.2f}. The estimate extrapolates far beyond the "
                "donors, and so rests on a linear model.",
                "See extrapolation(), and try intercept=True or a larger penalty=.",
                sentence="the weights extrapolate far beyond the donors.",
            )
            notes.append(note)
        return notes


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AscmResult(Result):
    """A `Result` that also shows what the ridge correction did.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.ascm("y ~ treat | country + year", sd.datasets.simulate_gmmsc(50, 0))
    >>> list(fit.bias().columns), len(fit.cross_validation())
    (['SC', 'ASCM', 'Bias of SC'], 21)
    """

    _model: AugmentedControl

    def bias(self, event_study: bool = False) -> pd.DataFrame:
        """Set plain synthetic control beside this estimate, overall or by event time.

        Both are fitted on all pre-periods. Their difference is the estimated bias of the first.
        """
        model, grid = self._model, self._model.study.grid
        estimands = grid.by_event_time if event_study else grid.overall
        plain, own = estimands.average(np.array([model.convex_gaps, model.gaps]))
        table = pd.DataFrame({"SC": plain, "ASCM": own, "Bias of SC": plain - own}, estimands.index)
        return table.rename_axis("event_time" if event_study else "Coefficient")

    def extrapolation(self) -> pd.DataFrame:
        """Say how far each cohort's weights leave the simplex, and how much better they fit."""
        return self._model.extrapolation.copy()

    def cross_validation(self) -> pd.DataFrame:
        """Return the error on held-out pre-periods for each penalty that was tried."""
        if self._model.penalty != "cv":
            raise SynthdidError("The penalty was given. Pass penalty='cv' to cross-validate it.")
        return self._model.study.grid.stack([own.table() for own in self._model.searches.values()])

    def balance(self) -> pd.DataFrame:
        """Compare the treated, their counterfactual and all donors, as `ScResult.balance` does."""
        return balance_table(self._model, self._model.predictors)
