"""Read the fits of pyfixest and linearmodels, once for tables, figures and `honest`.

Neither package has public names for all that is needed, so their private ones are used here alone.
"""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.errors import listing
from synthdid_py.notes import Note, doubt, info
from synthdid_py.report.dummies import Regression, find_dummies
from synthdid_py.report.view import FitView, interval_names

COLUMNS = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *interval_names(0.05)]
SCALE = "not_in_levels"
SCALES = {  # by pyfixest's name for the model
    "fepois": "effects are in log points, from a Poisson regression.",
    "feglm-logit": "effects are in log odds, from a logit regression.",
    "feglm-probit": "effects are on the latent index of a probit regression.",
}


@dataclass(frozen=True, eq=False)
class Events:
    """Another package's event study.

    Attributes
    ----------
    tidy, covariance
        By event time. In place of the covariance, text says why `honest` cannot use the fit.
    base
        The one event time that the effects are measured from, if there is one.
    relative_to
        What they are measured from, in words.
    note
        How the event times were read.
    binned
        The event times that stand for several.
    """

    term: str
    tidy: pd.DataFrame
    covariance: pd.DataFrame | str
    base: int | None
    relative_to: str
    note: Note
    binned: tuple[int, ...] = ()


class ForeignFit(NamedTuple):
    """A fit for the report layer, and its event study or the reason why it has none."""

    view: FitView
    events: Events | str


def package_of(fit: object) -> str:
    """Name the package that made an object."""
    return type(fit).__module__.partition(".")[0]


def is_foreign(fit: object) -> bool:
    """Say whether `read_foreign` takes this object."""
    if package_of(fit) == "pyfixest":
        return any(hasattr(fit, name) for name in ("_depvar", "to_list", "_coeftable"))
    is_one_equation = hasattr(getattr(fit, "model", None), "dependent")
    return package_of(fit) == "linearmodels" and hasattr(fit, "conf_int") and is_one_equation


def read_foreign(fit: Any) -> list[ForeignFit]:
    """Describe a fit, or each fit of a multiple estimation."""
    if package_of(fit) == "linearmodels":
        return [_linearmodels(fit)]
    if hasattr(fit, "to_list"):
        return [_pyfixest(each) for each in fit.to_list()]
    return [_pyfixest(fit) if hasattr(fit, "_depvar") else _lpdid(fit)]


def _with_events(view: FitView, events: Events | str) -> ForeignFit:
    """Put the event study in the view."""
    if isinstance(events, str):
        return ForeignFit(replace(view, event_study=events), events)
    flags = []
    if events.binned:
        sentence = f"event time {listing(events.binned)} is a bin of several periods."
        finding, rows = sentence.capitalize(), events.binned
        flags.append(doubt("binned", finding, sentence=sentence, scope="event study", rows=rows))
    # Tables and figures print a base that is in words, so an assumed one is never silent.
    is_plain = events.relative_to == f"event time {events.base}"
    base = events.base if is_plain and events.base is not None else events.relative_to
    view = replace(view, event_study=events.tidy, base_period=base, flags=tuple(flags))
    return ForeignFit(view, events)


def _regression_events(
    regression: Regression, tidy: pd.DataFrame, covariance: pd.DataFrame
) -> Events | str:
    """Take the rows of the event-time dummies."""
    dummies = find_dummies(regression)
    if isinstance(dummies, str):
        return dummies
    times, names = pd.Index(list(dummies.names)), list(dummies.names.values())
    own: pd.DataFrame | str = pd.DataFrame(covariance.loc[names, names].to_numpy(), times, times)
    base = dummies.omitted[0] if len(dummies.omitted) == 1 else None
    relative_to = f"event time {base}" if base is not None else "its omitted period"
    note = info("event_dummies", f"The event study is the dummies of {dummies.term}.")
    if dummies.reference:
        relative_to = f"{dummies.reference}, which is taken as event time -1 in {dummies.term}"
        sentence = f"{dummies.reference} is taken as the last period before adoption."
        advice = "If it is not, make it the reference, or use dummies for event time."
        note = info(note.code, f"{note} In them, {sentence}", advice, sentence=sentence)
    if dummies.binned is None:
        sentence = "the first and last event time are taken as single periods, and not as bins."
        advice = "The fit's rows cannot tell. If they are bins, pass the other coefficients."
        note = info(note.code, f"{note} In them, {sentence}", advice, sentence=sentence)
    if len(dummies.omitted) > 1:
        others = f"event times {listing(dummies.omitted)}, which are all fixed at zero"
        relative_to = f"{others} ({dummies.reference} is -1)" if dummies.reference else others
        if dummies.collinear:
            own = (
                f"The fit dropped {listing(dummies.collinear)} as collinear, so the event study is "
                "identified only up to a trend, as it is without never-treated units. Use csdid "
                "with control_group='not_yet'."
            )
    rows = tidy.loc[names].set_axis(times)
    return Events(dummies.term, rows, own, base, relative_to, note, tuple(dummies.binned or ()))


def _pyfixest(fit: Any) -> ForeignFit:
    tidy, is_did2s = fit.tidy(), fit._method == "did2s"
    is_clustered = fit._is_clustered or is_did2s  # did2s replaces its second stage's covariance
    name, scale = "pyfixest", SCALES.get(fit._method)
    if fit._sample_split_var is not None:
        sample = fit._model_name.rpartition("(Sample: ")[2].removesuffix(")")
        name = f"pyfixest, {sample}"
    view = FitView(
        name,
        fit._depvar.removesuffix("_hat") if is_did2s else fit._depvar,
        tidy,
        "",
        nobs=int(fit._N),
        clusters=int(np.min(fit._G)) if is_clustered else None,
        inference="clustered" if is_clustered else fit._vcov_type,
        weights=(fit._weights_name,) if fit._weights_name else (),
        remarks=(info(SCALE, f"The {scale}", sentence=scale),) if scale else (),
    )
    covariance = pd.DataFrame(fit._vcov, tidy.index, tidy.index)
    if fit._method == "saturated":
        return _with_events(view, _saturated_events(fit, covariance))

    effects = re.findall(r"[^+^\s]+", fit._fixef or "")
    dropped, data = getattr(fit, "_collin_vars", None) or [], getattr(fit, "_data", None)
    clusters = getattr(fit, "_clustervar", None) or []
    regression = Regression(list(tidy.index), dropped, fit._fml, effects, data, clusters=clusters)
    events = _regression_events(regression, tidy, covariance)
    if is_did2s and not isinstance(events, str):
        why = (
            "did2s measures its leads and its effects from no one period, so honest cannot compare "
            "them. Use imputation, which gives the same effects."
        )
        taken = f" ({events.relative_to})" if "is taken as" in events.relative_to else ""
        events = replace(
            events, covariance=why, base=None, relative_to=f"all untreated periods{taken}"
        )
    return _with_events(view, events)


def _saturated_events(fit: Any, covariance: pd.DataFrame) -> Events | str:
    """Average the cohorts' coefficients by their shares of rows, as the fit's aggregate() does."""
    from scipy.special import ndtr, ndtri

    rows = fit._data[fit._data["first_treated_period"] > 0]
    sizes = rows.groupby(["rel_time", "first_treated_period"]).size().drop(-1, errors="ignore")
    cells = pd.MultiIndex.from_frame(
        covariance.index.str.extract(r"^rel_time::(.+):first_treated_period::(.+)$").astype(float)
    )
    if not sizes.index.isin(cells).all():
        return (
            "Some cohorts' effects were dropped as collinear, as they are if a cohort lacks event "
            "time -1. Leave that cohort out, or use csdid."
        )
    # One row for each event time, with the shares of its cohorts' coefficients.
    times = sizes.index.unique("rel_time").astype(int).rename(None)
    shares = np.equal.outer(times.to_numpy(), cells.get_level_values(0).to_numpy())
    shares = shares * sizes.reindex(cells, fill_value=0).to_numpy()
    shares = shares / shares.sum(axis=1, keepdims=True)

    estimate = shares @ fit.coef().to_numpy()
    own = pd.DataFrame(shares @ covariance.to_numpy() @ shares.T, times, times)
    se = np.sqrt(np.diag(own))
    reach = ndtri(0.975) * se
    columns = [estimate, se, estimate / se, 2 * ndtr(-np.abs(estimate / se))]
    tidy = pd.DataFrame(
        np.transpose([*columns, estimate - reach, estimate + reach]), times, COLUMNS
    )
    note = info("event_dummies", "The event study averages the cohorts by their shares of rows.")
    return Events("is_treated", tidy, own, -1, "event time -1", note)


def _lpdid(fit: Any) -> ForeignFit:
    """Read local projections: a regression for each event time, of the change since -1."""
    table = fit.tidy()
    tidy, sizes = table[COLUMNS].astype(float), table["N"].unique()
    view = FitView(
        "pyfixest",
        fit._yname,
        tidy,
        "",
        nobs=int(sizes[0]) if len(sizes) == 1 else None,
        inference="clustered" if isinstance(fit._vcov, dict) else fit._vcov,
    )
    if fit._att:
        return _with_events(view, "This lpdid fit pools its event times. Fit it with att=False.")
    why = (
        "lpdid fits each event time apart, and so lacks the covariance that honest needs. Use "
        "csdid with control_group='not_yet', which makes the same comparisons."
    )
    times = [int(name.rpartition("::")[2]) for name in tidy.index]
    note = info("event_dummies", "The event study is lpdid's.")
    events = Events("treat_diff", tidy.set_axis(times), why, -1, "event time -1", note)
    return _with_events(view, events)


def _linearmodels(fit: Any) -> ForeignFit:
    model = fit.model
    parts = [fit.params, fit.std_errors, fit.tstats, fit.pvalues, fit.conf_int()]
    tidy, is_panel = pd.concat(parts, axis=1).set_axis(COLUMNS, axis=1), hasattr(fit, "time_info")
    view = FitView(
        "linearmodels",
        str((model.dependent.vars if is_panel else model.dependent.cols)[0]),
        tidy,
        "",
        nobs=int(fit.nobs),
        periods=int(fit.time_info["total"]) if is_panel else None,
        # Panel results have no public name for it. Their summary prints it, but runs every F test.
        inference=str(getattr(fit, "cov_type", None) or getattr(fit, "_cov_type", "")).lower(),
    )
    regressors = model.exog.dataframe if is_panel else None
    dropped = [] if regressors is None else list(regressors.columns.difference(tidy.index))
    effects = [name for name in ("entity_effects", "time_effects") if getattr(model, name, False)]
    regression = Regression(list(tidy.index), dropped, "", effects, regressors=regressors)
    return _with_events(view, _regression_events(regression, tidy, fit.cov))
