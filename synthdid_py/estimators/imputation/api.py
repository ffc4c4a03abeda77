"""The public function `imputation`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.controls import without_late_responses
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.imputation import notes
from synthdid_py.estimators.imputation.model import Imputation, Regression
from synthdid_py.estimators.imputation.result import ImputationResult, ImputedEffects
from synthdid_py.estimators.imputation.supports import Supports
from synthdid_py.estimators.twfe.notes import sample_notes
from synthdid_py.estimators.twfe.tables import weights
from synthdid_py.inference.linear_placebos import LinearPlacebos, placebo_notes
from synthdid_py.inference.regression_placebos import CellPlacebos, RegressionPlacebos
from synthdid_py.inference.scores import BAND_REPS, Influence, Joint, Scores
from synthdid_py.inference.tests import Inference
from synthdid_py.options import check_choice, check_count
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.frames import OnDemand
from synthdid_py.results.tables import Effects

USUAL_LEADS = 5
NO_BASE = (
    "The leads are collinear with the fixed effects or the covariates, as they are with unit "
    "trends, so the event study cannot be measured from one base period. Leave out those terms."
)


@estimator
def imputation(
    formula: str,
    data: Any,
    *,
    pretrends: int | None = None,
    residuals: str = "auto",
    inference: str = "auto",
    reps: int | None = None,
    seed: int = 0,
    **shared: Unpack[Shared],
) -> ImputationResult:
    """Estimate effects by imputing untreated outcomes (Borusyak, Jaravel and Spiess, 2024).

    The fixed effects and the covariates are fitted on all rows that are not treated yet or ever.
    A treated row's effect is its outcome less their prediction. Effects may differ in any way.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. Further effects and trends go after
        the bar, as in ``| unit[time] + time + region^time``.
    data : DataFrame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    pretrends : int, optional
        The number of leads to estimate and test, against the earlier periods. They do not change
        the effects. Default: those of the window, or up to 5 if enough clusters have earlier
        periods.
    residuals : {"auto", "cohort", "event_time"}
        For the errors, a treated row's effect is measured from the mean of its "cohort" at that
        event time, as in the paper, or of all cohorts at that "event_time", which is more
        conservative. "auto" takes the second for cohorts of under ten clusters.
    inference : {"auto", "cluster", "placebo"}
        The first two are the paper's clustered errors. With few treated clusters, "placebo" puts
        donors in their places, corrected for their sizes.
    reps : int, optional
        The normal draws behind simultaneous bands (default 19,999), or for several treated
        clusters the placebos behind those and `vcov` (default 500).
    seed : int
        The seed of those draws.

    Returns
    -------
    ImputationResult
        Its estimate is the weighted mean over all treated rows. It adds `pretrend_test` and
        `not_imputed` to the members of `Result`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.imputation("murdrate ~ treat + percmale | county + year", data, pretrends=2)
    >>> list(fit.event_study().index)
    [-2, -1, 0, 1]
    """
    options, resampling = Options(**shared), Resampling(reps, seed)
    if pretrends is not None:
        check_count("pretrends", pretrends, 0)
    check_choice("residuals", residuals, "auto", "cohort", "event_time")
    check_choice("inference", inference, "auto", "cluster", "placebo")
    study = read_study(formula, data, options, Needs("imputation", compares="rows", reads="rows"))
    settings = pretrends, residuals, inference == "placebo", resampling
    return estimate(study, lambda own: _fit(own, *settings))


def _fit(
    study: Study, pretrends: int | None, centre: str, by_placebos: bool, resampling: Resampling
) -> Fit[ImputationResult]:
    """Impute the effects, and fit the leads in a regression of their own (section 4.4)."""
    study, model, not_imputed = _imputable(study, centre)
    usual = USUAL_LEADS
    if not by_placebos:
        judge = Supports(model, study.grid(model.sizes[:-1], model.sizes[:-1] > 0))
        usual = int(min(usual, judge.most_leads()))
    main, with_leads = model.regression(np.arange(0)), _with_leads(study, model, pretrends, usual)
    placebos = RegressionPlacebos(study.panel, resampling) if by_placebos else None
    estimates = Estimates(study, model, placebos, resampling)
    effects, scores = estimates.of(main, with_leads)
    grid, lead_scores = effects.grid, scores[len(scores) - len(with_leads.leads) :]

    influence = event_influence = None
    if isinstance(effects.inference, LinearPlacebos):
        errors, donors = effects.inference.errors(grid.overall), effects.inference.residuals
        on_errors = placebo_notes(study.panel, donors, errors, effects.alpha, resampling.reps)
        lead_scores = with_leads.slopes_of(with_leads.untreated_residuals)[len(main.slopes) :]
    else:
        on_errors = notes.error_notes(judge, main, with_leads.leads, grid)
        if study.subgroup and isinstance(effects.inference, Scores):
            event_influence = partial(effects.inference.event_influence, grid, scores, study.panel)
            shares = grid.overall.weights(0)[grid.known & ~grid.before]
            influence = Influence.of_clusters(shares @ scores[: len(shares)], study.panel)

    collinear = pd.Index(model.panel.names.covariates)[~model.kept]
    pretrend, doubt = notes.pretrend_test(with_leads, lead_scores)
    tables = ImputedEffects(
        **vars(effects),
        gaps=estimates.on_grid(model.means @ main.gaps),
        from_base=OnDemand(
            estimates.from_base if study.subgroup is None else partial(str, NO_BASE)
        ),
    )
    return Fit(
        result=ImputationResult,
        method="Imputation",
        title="Imputation difference-in-differences (Borusyak, Jaravel and Spiess)",
        study=study,
        grid=grid,
        tables=tables,
        facts=notes.facts(main, with_leads, None if doubt else pretrend),
        notes=[*sample_notes(model.panel, collinear), *on_errors],
        base_period="all untreated periods, and leads to the periods before them",
        needed_until=grid.next_periods,
        influence=influence,
        event_influence=event_influence,
        extras={"_pretrend": pretrend, "_pretrend_doubt": doubt, "_not_imputed": not_imputed},
    )


def _imputable(study: Study, centre: str) -> tuple[Study, Imputation, pd.DataFrame]:
    """Drop the treated rows that the untreated ones say nothing about, and list them."""
    panel = study.panel
    panel.require_adoption()
    if panel.names.interactions:
        raise SynthdidError(
            f"The treatment is interacted ({listing(panel.names.interactions, 2)}), but imputation "
            "lets every row have its own effect. Use by= for subgroups."
        )
    panel = without_late_responses(panel, study.options.anticipation)
    # The outcome may be a view of the user's frame, which could change before it is used again.
    study = replace(study, panel=replace(panel, y=panel.y.copy(), weight=panel.weight.copy()))
    model = Imputation(study.responding, centre)
    reached, unidentified = model.effects_fit.reaches(), model.unidentified()
    lost = model.treated & (~reached | unidentified.any(axis=1))
    table = notes.list_cells(panel, lost)
    if lost.any():
        panel = notes.drop_lost(study.panel, model, lost, reached, unidentified)
        study = replace(study, panel=panel)
        model = Imputation(study.responding, centre)
    if len(study.panel.clusters) < 2:
        raise SynthdidError(f"Clustered errors need more than one {panel.clusters.name}.")
    return study, model, table


def _with_leads(study: Study, model: Imputation, pretrends: int | None, usual: int) -> Regression:
    """Fit the last leads before the onset. Those that leave no earlier period are left out."""
    first, n_leads = study.options.span[0], pretrends
    if n_leads is None:
        in_window = 0 if np.isinf(first) else int(-first) - study.options.anticipation
        n_leads = max(usual, in_window)
    regression = model.regression(-1 - np.arange(min(n_leads, model.panel.cohorts[-1] - 1)))
    if pretrends is not None and len(regression.leads) < pretrends:
        raise SynthdidError(
            f"pretrends={pretrends} is too many. The leads are compared with earlier periods, and "
            f"these rows allow {count(len(regression.leads), 'lead')}."
        )
    return regression


@dataclass(frozen=True, eq=False)
class Estimates:
    """Lays a model's estimates out by cohort and period, with their inference."""

    study: Study
    model: Imputation
    placebos: RegressionPlacebos | None
    resampling: Resampling

    def on_grid(self, by_cell: Floats) -> Floats:
        """Give the cells' values a row for each cohort, with NaN where it has no rows."""
        sizes = self.model.sizes[:-1]
        return np.where(sizes > 0, by_cell.reshape(sizes.shape), np.nan)

    def of(
        self, main: Regression, with_leads: Regression, base: bool = False
    ) -> tuple[Effects, Floats]:
        """Take the effects from one regression, and the leads from another or the same.

        With `base`, the last period without a response is zero. Also return what the errors come
        from: the estimates for each cluster's residuals, or for each probe of the placebos.
        """
        model, panel = self.model, self.study.panel
        has_rows, n_covariates = model.sizes[:-1].ravel() > 0, len(main.scale)
        cells = np.flatnonzero(has_rows & (model.lag >= 0))
        values, column = np.full(len(has_rows), np.nan), np.full(len(has_rows), -1)
        values[cells], column[cells] = model.means[cells] @ main.gaps, np.arange(len(cells))
        for k, lead in enumerate(with_leads.leads):  # all cohorts share a lead's coefficient
            own = has_rows & (model.lag == lead)
            values[own], column[own] = with_leads.slopes[n_covariates + k], len(cells) + k
        if base:
            values[model.lag == -1] = 0.0
        values = self.on_grid(values)
        grid = self.study.grid(model.sizes[:-1], ~np.isnan(values))

        if self.placebos:
            of_effects = main.effects_of(self.placebos.probes, cells, within=False)
            of_slopes = with_leads.slopes_of(self.placebos.probes, within=False)
        else:
            of_effects = main.effects_of(main.residuals, cells)
            of_slopes = with_leads.slopes_of(with_leads.untreated_residuals)
        scores = np.vstack([of_effects, of_slopes[n_covariates:]])
        effects = Effects(
            grid=grid,
            values=values,
            outcomes=panel.cohort_means()[panel.cohorts],
            inference=self._inference(grid, values, column.reshape(values.shape), scores),
            alpha=self.study.options.alpha,
            donor_weights=weights(panel),
        )
        return effects, scores

    def from_base(self) -> Effects | str:
        """Impute from a fit with all leads but the last, so that it is every estimate's base."""
        model = self.model
        lags = np.unique(model.lag[model.sizes[:-1].ravel() > 0])
        regression = model.regression(lags[lags < -1])
        if len(regression.leads) < (lags < -1).sum() or -1 not in lags:
            return NO_BASE
        return self.of(regression, regression, base=True)[0]

    def _inference(self, grid: Grid, values: Floats, column: Ints, scores: Floats) -> Inference:
        if self.placebos:
            return CellPlacebos.of(self.placebos, grid, column, scores)
        return Scores(
            effects=values,
            column=column,
            joint=Joint.of(scores),  # the estimand is this sample's, so sizes have no error
            draws=None,
            measured=np.ones(len(scores), bool),
            clustered_by=str(self.study.panel.clusters.name),
            reps=self.resampling.reps or BAND_REPS,
            seed=self.resampling.seed,
        )
