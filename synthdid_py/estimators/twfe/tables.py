"""The tables of a regression. Its event study and cohort effects are two more regressions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing
from synthdid_py.estimators.twfe.regression import DummyFit, Regression
from synthdid_py.inference.linear_placebos import NULL, Terms, contrast_terms
from synthdid_py.inference.regression_placebos import RegressionPlacebos
from synthdid_py.inference.scores import Influence
from synthdid_py.inference.tests import Student, Tests
from synthdid_py.results.frames import Answer, OnDemand, counterfactual_frame, tested_frame
from synthdid_py.results.tables import NO_BASELINE, Baseline, Tables, mean_outcomes

MOST_DUMMIES = 5_000  # their cross-products take 200 MB, and are inverted


class Dummies(NamedTuple):
    """The listed coefficients of a regression on dummies.

    `sums` tests the running sums of an event study, from event time 0 on. For contrasts, that of a
    subgroup has the placebos' `terms` by event time, or else its `influence`.
    """

    index: pd.Index
    tests: Tests
    covariance: Floats | None
    sums: Tests | None = None
    terms: dict[int, Terms] | None = None
    influence: Influence | None = None

    def __reduce__(self) -> tuple:  # there may be a score for each unit, which no pickle may hold
        return Dummies, self[:-1]


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionTables(Tables):
    """The main regression, and the other two when they are first asked for.

    Text stands for what the fit does not have, and says why. Under placebo inference, a subgroup
    keeps the `terms` of its effect.
    """

    errors: str
    description: str
    names: pd.Index
    main: Tests
    alpha: float
    grid: Grid | str
    outcomes: Floats
    by_event_time: OnDemand[Dummies | str]
    by_cohort: OnDemand[Dummies | str]
    donor_weights: Answer
    paths: "Paths | str"
    terms: Terms | None
    resampling: Resampling

    @property
    def inference_name(self) -> str:
        """The kind of standard errors."""
        return self.errors

    def facts(self) -> dict[str, str]:
        """Describe the standard errors."""
        null = {"Null tested": NULL} if self.errors == "placebo" else {}
        return {"Inference": self.description, **null}

    def row_inference(self, by_event_time: bool) -> dict[object, str]:
        """Placebos test the treatment alone, and the covariates keep their clustered errors."""
        if by_event_time or self.errors != "placebo":
            return {}
        return dict.fromkeys(self.names[1:], "clustered")

    def overall(self) -> pd.DataFrame:
        """Return the coefficients."""
        return tested_frame(self.main, self.names, self.alpha)

    def intervals(self, alpha: float) -> Floats:
        """Return their intervals."""
        return self.main.intervals(alpha)

    def event_study(self) -> Answer:
        """Return the event times' coefficients, with a zero for the base."""
        events = self.by_event_time()
        if isinstance(events, str) or isinstance(self.grid, str):
            return str(events)
        table, base = tested_frame(events.tests, events.index, self.alpha), self.grid.base
        if base >= self.grid.window[0]:
            table = table.reindex(table.index.union([base]))
            table.loc[base, "Estimate"] = 0.0
        return table

    def cohorts(self) -> Answer:
        """Return the cohorts' coefficients."""
        cohorts = self.by_cohort()
        if isinstance(cohorts, str):
            return cohorts
        return tested_frame(cohorts.tests, cohorts.index, self.alpha)

    def cumulative(self) -> Answer:
        """Add up the coefficients from event time 0 on."""
        events = self.by_event_time()
        if isinstance(events, str) or events.sums is None:
            return str(events)
        return tested_frame(events.sums, events.index[events.index >= 0], self.alpha)

    def covariance(self) -> pd.DataFrame | None:
        """Return the covariance of the event times' coefficients."""
        events = self.by_event_time()
        if isinstance(events, str) or events.covariance is None:
            return None
        return pd.DataFrame(events.covariance, events.index, events.index)

    def baseline(self) -> Baseline | str:
        """Return the event times' coefficients, which are measured from the base already."""
        events = self.by_event_time()
        if isinstance(events, str) or isinstance(self.grid, str) or events.covariance is None:
            return NO_BASELINE
        covariance = events.covariance + np.diag(np.where(np.isfinite(events.tests.se), 0, np.nan))
        return Baseline.of(self.grid, events.index, events.tests.estimate, covariance)

    def contrast(self, other: Tables, difference: Floats, times: pd.Index | None) -> Tests | None:
        """Give both subgroups the same placebos. Other errors are paired by their scores."""
        if not isinstance(other, RegressionTables):
            return None
        ours, theirs = self._terms(times), other._terms(times)
        if not ours or not theirs:
            return None
        return contrast_terms(ours, theirs, difference, self.resampling)

    def _terms(self, times: pd.Index | None) -> list[Terms]:
        if times is None:
            return [self.terms] if self.terms else []
        events = self.by_event_time()
        return (
            [] if isinstance(events, str) or not events.terms else [events.terms[t] for t in times]
        )

    def event_influence(self) -> Influence | None:
        """Return the scores of a subgroup's event study."""
        events = self.by_event_time()
        return None if isinstance(events, str) else events.influence

    def event_interval(self, time: int) -> Callable[[float], Floats]:
        """Return the interval of one event time's coefficient, as a function of alpha."""
        events = cast("Dummies", self.by_event_time())
        return lambda alpha: events.tests.intervals(alpha)[events.index.get_loc(time)]

    def observed(self, by_event_time: bool) -> pd.Series | str:
        """Return the weighted mean outcome of the treated rows."""
        if not isinstance(self.grid, str):
            return mean_outcomes(self.grid, self.outcomes, by_event_time)
        if by_event_time or not self.outcomes.size:
            return self.grid
        return pd.Series(self.outcomes, self.names[:1])

    def weights(self) -> Answer:
        """Return the never-treated clusters' shares."""
        return self.donor_weights

    def counterfactual(self) -> Answer:
        """Return the treated units' mean outcome and its counterfactual."""
        return self.paths if isinstance(self.paths, str) else self.paths.pooled

    def cohort_paths(self) -> Answer:
        """Return them for each cohort."""
        return self.paths if isinstance(self.paths, str) else self.paths.by_cohort


def event_times(panel: Panel) -> Ints:
    """Return each row's periods since adoption. Never-treated rows are far below all others."""
    since = panel.time - panel.start[panel.unit]
    return np.where(panel.never_treated[panel.unit], np.iinfo(np.intp).min, since)


def event_study(
    model: Regression,
    covariates: Floats,
    grid: Grid,
    resampling: Resampling | None,
    subgroup: str | None = None,
) -> Dummies | str:
    """Replace the treatment by a dummy for each event time but the base.

    The event times on either side of the window share one dummy, which is not listed. Placebos
    give the errors if they have their `resampling`.
    """
    panel, (first, last) = model.panel, grid.window
    event = event_times(panel)
    has_dummy = ~panel.never_treated[panel.unit] & (event != grid.base)
    times, level = np.unique(event[has_dummy].clip(first - 1, last + 1), return_inverse=True)
    levels = np.full(len(event), -1)
    levels[has_dummy] = level
    fit = _by_dummies(model, levels, len(times), covariates)
    if fit is None:
        return _why_collinear(panel, grid.base)
    if isinstance(fit, str):
        return fit
    if model.vcov == "driscoll-kraay" and len(panel.cohorts) == 1:
        # A dummy for one period makes the very sum of residuals zero that these errors rest on.
        fit = fit._replace(covariance=np.full_like(fit.covariance, np.nan))

    listed = times[(times >= first) & (times <= last)]
    running = (times >= 0) & (times <= listed[listed >= 0, None])
    n_regressors, chosen = len(times) + covariates.shape[1], 1.0 * (times == listed[:, None])
    df = model.df_t(n_regressors)
    placebos = RegressionPlacebos(panel, resampling) if resampling else None
    tests, covariance = _test(fit, chosen, df, placebos)
    sums = _test(fit, running.astype(float), df, placebos)[0]
    events = Dummies(pd.Index(listed.astype(int)), tests, covariance, sums)
    if not subgroup:
        return events
    if placebos:
        terms = (placebos.terms(hat) for block in fit.hats(chosen) for hat in block.T)
        return events._replace(terms=dict(zip(events.index, terms, strict=True)))
    scores = partial(fit.scores, chosen)
    influence = model.labelled(scores, tests.se, n_regressors, subgroup, events.index)
    return events._replace(influence=influence)


def cohorts(
    model: Regression, covariates: Floats, treated: Floats, placebos: RegressionPlacebos | None
) -> Dummies | str:
    """Replace the treatment, which is on in the rows `treated`, by one for each cohort."""
    panel, k = model.panel, len(model.panel.cohorts)
    level = np.searchsorted(panel.cohorts, panel.start[panel.unit])
    fit = _by_dummies(model, np.where(treated == 1, level, -1), k, covariates) or (
        "The cohorts' treatments are collinear with the fixed effects or the covariates, as "
        "when a cohort has no treated row, or no control beside it. Use csdid."
    )
    if isinstance(fit, str):
        return fit
    df = model.df_t(k + covariates.shape[1])
    return Dummies(panel.periods[panel.cohorts], *_test(fit, np.eye(k), df, placebos))


def _by_dummies(
    model: Regression, level: Ints, k: int, covariates: Floats
) -> DummyFit | str | None:
    """Fit `k` dummies, or return None if they are collinear."""
    if k > MOST_DUMMIES:
        return f"A regression on {k:,} dummies is too large. Use coarser periods."
    if k + covariates.shape[1] + model.n_absorbed >= len(level):
        return f"There are too few rows for a regression on {k:,} dummies."
    return model.fit_dummies(level, k, covariates)


def _test(
    fit: DummyFit, mix: Floats, df: float, placebos: RegressionPlacebos | None
) -> tuple[Tests, Floats | None]:
    """Test the sums that `mix` (sums, dummies) makes of the coefficients, with their covariance."""
    estimate = mix @ fit.estimate
    if placebos:
        errors = placebos.errors(fit.hats(mix))
        return errors.tests(estimate), errors.covariance()
    covariance = mix @ fit.covariance @ mix.T
    return Student(estimate, np.sqrt(covariance.diagonal().clip(0)), df), covariance


def _why_collinear(panel: Panel, base: int) -> str:
    """Find what leaves the event-time dummies unidentified."""
    problem = "The event-time dummies are collinear with"
    if not panel.never_treated.any():
        return (
            f"{problem} the fixed effects, as no {panel.units.name} is never treated. Use csdid "
            "with control_group='not_yet'."
        )
    terms = [*panel.further_effects, *(origin.term for origin in panel.names.origins)]
    if not terms:
        return (
            f"{problem} the fixed effects: some periods lack never-treated rows, or some treated "
            f"units lack event time {base}. Fill those gaps, or leave out those periods or units."
        )
    return (
        f"{problem} the fixed effects and {listing(dict.fromkeys(terms))}. A trend of the treated, "
        "for one, cannot be told from effects that grow with event time. For an event study, "
        "leave such terms out."
    )


def weights(panel: Panel) -> Answer:
    """Give the never-treated clusters' shares, by which a balanced regression weights them."""
    never = panel.start[panel.unit] == panel.n_periods
    if not never.any():
        return "There is no never-treated unit, so the regression has no donors to list."
    if panel.further_effects:
        return f"With {listing(panel.further_effects)} absorbed, donors have no one set of weights."
    sizes = np.bincount(panel.cluster[panel.unit], panel.weight * never)
    donors = np.flatnonzero(sizes)
    return pd.DataFrame({"weight": sizes[donors] / sizes.sum()}, panel.clusters[donors])


class Paths(NamedTuple):
    """The outcome and its counterfactual: of all treated units together, and of each cohort."""

    pooled: pd.DataFrame
    by_cohort: pd.DataFrame


def paths(panel: Panel, effect: Floats, residual: Floats) -> Paths:
    """Average the treated units. Their gap is the effect plus their residual less the donors'."""
    # Weighted sums by period of adoption and period. The last row is that of the never treated.
    n = panel.n_periods
    cell = panel.start[panel.unit] * n + panel.time
    mass, outcomes, effects, residuals = (
        np.bincount(cell, panel.weight * values, n * (n + 1)).reshape(-1, n)
        for values in (1.0, panel.y, effect, residual)
    )
    of_donors = residuals[-1] / np.where(mass[-1] > 0, mass[-1], np.inf)

    def path(cohorts: Ints) -> pd.DataFrame:
        total = mass[cohorts].sum(axis=0)
        total = np.where(total > 0, total, np.nan)
        observed = outcomes[cohorts].sum(axis=0) / total
        gap = (effects[cohorts] + residuals[cohorts]).sum(axis=0) / total - of_donors
        return counterfactual_frame(panel.periods, observed, observed - gap)

    each = [path(cohort[None]) for cohort in panel.cohorts]
    return Paths(path(panel.cohorts), pd.concat(each, keys=panel.periods[panel.cohorts]))
