"""Say what could not be imputed, and what is doubtful."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.absorb import fixed_effects
from synthdid_py.core.estimands import Grid
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.imputation.model import OWN_MEAN, Imputation, Regression
from synthdid_py.estimators.imputation.supports import Supports
from synthdid_py.inference.clusters import cluster_notes
from synthdid_py.inference.pretrends import CLUSTERS_PER_RESTRICTION, residual_trend_notes, wald
from synthdid_py.notes import Note, info
from synthdid_py.results.hypothesis import HypothesisTest


def list_cells(panel: Panel, rows: Bools) -> pd.DataFrame:
    """Count some rows by unit and period."""
    cells, counts = np.unique(
        panel.unit[rows] * panel.n_periods + panel.time[rows], return_counts=True
    )
    unit, time = np.divmod(cells, panel.n_periods)
    index = pd.MultiIndex.from_arrays([panel.units[unit], panel.periods[time]])
    return pd.DataFrame({"rows": counts}, index)


def drop_lost(
    panel: Panel, model: Imputation, lost: Bools, reached: Bools, unidentified: Bools
) -> Panel:
    """Drop the rows that cannot be imputed, and name them and the terms that are to blame."""
    fit = model.effects_fit
    terms = [panel.names.origins[j].term for j in np.flatnonzero(unidentified[reached].any(axis=0))]
    if not reached[lost].all():
        effects = fixed_effects(panel)
        unseen = [e for e in effects if not np.bincount(e.level, fit.weight)[e.level[lost]].all()]
        terms += [e.name for e in unseen or [e for e in effects if e.further] or effects]
    why = f"the untreated rows do not identify their term in {listing(dict.fromkeys(terms))}"
    gone = panel.why_missing(periods=panel.periods[np.unique(panel.time[lost])])

    if lost[panel.treated == 1].all():
        if len(panel.cohorts) == 1 and not panel.never_treated.any():
            way_out = "All adopt in the same period; add units that adopt later or never."
        else:
            way_out = "Leave out that term, or add controls that share it."
        raise SynthdidError(f"No treated row can be imputed: {why}.{gone} {way_out}")
    cells = np.unique(panel.unit[lost] * panel.n_periods + panel.time[lost])
    places = [panel.place(*divmod(cell, panel.n_periods)) for cell in cells[:3]]
    more = f" and {len(cells) - 3:,} more, which not_imputed() lists" if len(cells) > 3 else ""
    cause = f"that cannot be imputed, as {why}: {', '.join(places)}{more}"
    return panel.drop(lost, cause, cohorts_may_go=True)


def facts(main: Regression, with_leads: Regression, pretrend: HypothesisTest | str | None) -> dict:
    """Return the summary's lines on the fit."""
    panel = main.model.panel
    lines = {"Controls": "all rows that are not treated yet or ever"}
    if len(main.slopes):
        names = np.array(panel.names.covariates)[main.model.kept]
        slopes = zip(names, main.slopes / main.scale, strict=True)
        lines["Adjusted for"] = listing((f"{name} ({slope:.3g})" for name, slope in slopes), 20)
    if isinstance(pretrend, HypothesisTest):
        leads = count(len(with_leads.leads), "lead")
        lines["Pre-trends"] = f"Wald test of {leads}: p-value = {pretrend.pvalue:.3f}"
    return lines


def pretrend_test(
    regression: Regression, scores: Floats
) -> tuple[HypothesisTest | str, str | None]:
    """Return the test of the leads, or why there is none, and any reason to doubt it."""
    n_leads, model = len(regression.leads), regression.model
    if not n_leads:
        return (
            "The fit has no lead to test. That needs two pre-periods, and pretrends= above 0.",
            None,
        )
    null = f"the last {count(n_leads, 'lead')} {'are' if n_leads > 1 else 'is'} zero"
    if np.abs(regression.gaps[~model.treated]).max() <= 1e-9 * model.panel.y.std():
        return "The untreated rows are fitted exactly, so the leads have no errors.", None
    found = wald(regression.slopes[-n_leads:], scores)
    if found is None:
        singular = "The leads' covariance is singular, as with too few clusters. Lower pretrends=."
        return singular, None
    test = HypothesisTest.of_wald(null, found)
    panel = model.panel
    n_controls = len(pd.unique(panel.cluster[panel.start > panel.cohorts[0]]))
    n_treated = np.count_nonzero(1.0 * (model.lag < regression.leads.min()) @ model.shares)
    if min(int(n_treated), n_controls) >= CLUSTERS_PER_RESTRICTION * n_leads:
        return test, None
    doubt = (
        f"The pre-trend test rejects too often here: there are under {CLUSTERS_PER_RESTRICTION} "
        "control clusters, or treated ones with earlier periods, for each lead. "
        "Test fewer with pretrends=."
    )
    return test, doubt


def error_notes(judge: Supports, main: Regression, leads: Ints, grid: Grid) -> list[Note]:
    """Say which errors rest on few clusters and, if they can show it, that trends differ."""
    model, notes = judge.model, []
    pooled = (model.pooled.reshape(grid.known.shape) & grid.treated).any(axis=1)
    if model.centre == "auto" and pooled.any() and len(grid.cohorts) > 1:
        finding = (
            f"Cohorts worth under {OWN_MEAN} equal clusters ({listing(grid.cohorts[pooled])}) "
            "have their residuals measured from the mean of all cohorts at each event "
            "time. The errors are then conservative if the cohorts' effects differ."
        )
        notes.append(info("pooled_residuals", finding, "residuals='cohort' gives the paper's."))
    if judge.overall.is_thin():
        return notes + cluster_notes(judge.overall, {}, {})

    # The leads are measured from the earlier periods, and are no better supported than those.
    events, (first, last) = dict(judge.events), grid.window
    if len(leads) > judge.most_leads():
        weakest = max((events[e] for e in events if e <= grid.base), key=lambda own: own.rate)
        events |= dict.fromkeys((leads - grid.anticipation).tolist(), weakest)
    events = {time: own for time, own in events.items() if first <= time <= last}
    cohorts = judge(grid.by_cohort) if len(grid.cohorts) > 1 else {}
    notes += cluster_notes(judge.overall, events, cohorts)
    untreated = ~model.treated
    return notes + residual_trend_notes(model.panel, untreated, main.gaps[untreated])
