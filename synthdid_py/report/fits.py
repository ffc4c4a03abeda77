"""Describe the fits that a user passes to a table or figure, ours and other packages'."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.errors import SynthdidError
from synthdid_py.report.view import FitView, as_label, interval_names

FAR = 999  # an event time as far off as this is a code for the never treated


def as_views(fits: Any) -> list[FitView]:
    """Describe one fit, a list of fits, or a mapping from names to fits."""
    if hasattr(fits, "_views"):
        views = fits._views()
    elif isinstance(fits, Mapping):
        views = [view for name, fit in fits.items() for view in _named(_views(fit), as_label(name))]
    else:
        fits = fits.to_list() if _package(fits) == "pyfixest" and hasattr(fits, "to_list") else fits
        listed = fits if isinstance(fits, list | tuple) else [fits]
        views = [view for fit in listed for view in _views(fit)]
    if not views:
        raise SynthdidError("There are no fits to show.")
    return views


def _views(fit: Any) -> list[FitView]:
    """Describe a fit, or each of those that it holds."""
    return fit._views() if hasattr(fit, "_views") else [_view(fit)]


def _named(views: list[FitView], name: str) -> list[FitView]:
    if len(views) == 1:
        return [replace(views[0], name=name)]
    return [replace(view, name=f"{name}: {view.name}") for view in views]


def _package(fit: object) -> str:
    return type(fit).__module__.partition(".")[0]


def is_pyfixest(fit: object) -> bool:
    """Say whether this is one fit of pyfixest's."""
    return _package(fit) == "pyfixest" and hasattr(fit, "_depvar")


def _view(fit: Any) -> FitView:
    if isinstance(fit, FitView):
        return fit
    if hasattr(fit, "_view"):
        return fit._view()
    if is_pyfixest(fit):
        # pyfixest has no public names for the outcome, sample size, weights or kind of errors.
        tidy, clustered = fit.tidy(), fit._is_clustered
        return FitView(
            "pyfixest",
            fit._depvar,
            tidy,
            _events(tidy),
            nobs=int(fit._N),
            clusters=int(min(fit._G)) if clustered else None,
            inference="clustered" if clustered else fit._vcov_type,
            base_period=_omitted(tidy),
            weights=(fit._weights_name,) if fit._weights_name else (),
        )
    if _package(fit) == "linearmodels" and hasattr(fit, "conf_int"):
        names = ["Estimate", "Std. Error", "t value", "Pr(>|t|)", *interval_names(0.05)]
        parts = [fit.params, fit.std_errors, fit.tstats, fit.pvalues, fit.conf_int()]
        tidy, dependent = pd.concat(parts, axis=1).set_axis(names, axis=1), fit.model.dependent
        return FitView(
            "linearmodels",
            str((dependent.vars if hasattr(dependent, "vars") else dependent.cols)[0]),
            tidy,
            _events(tidy),
            nobs=int(fit.nobs),
            periods=int(fit.time_info["total"]) if hasattr(fit, "time_info") else None,
            inference=_covariance_name(fit).lower(),
            base_period=_omitted(tidy),
        )
    if hasattr(fit, "etable") and _package(fit) == "synthdid_py":
        raise SynthdidError(f"A {type(fit).__name__} has its own etable() and plot(). Call those.")
    raise SynthdidError(
        f"A {type(fit).__name__} cannot be shown. Pass results of this package, of pyfixest or of "
        "linearmodels."
    )


def _covariance_name(fit: Any) -> str:
    """Name the standard errors of a linearmodels fit."""
    if hasattr(fit, "cov_type"):
        return str(fit.cov_type)
    # Panel results have no public name for it. Their summary prints it, but runs every F test.
    return str(getattr(fit, "_cov_type", ""))


def dummy_sets(coefficients: Iterable[object]) -> dict[str, dict[int, str]]:
    """Find the dummies of each whole-numbered term in another package's fit, by their value."""
    found: dict[str, dict[int, str]] = {}
    for name in coefficients:
        if match := re.fullmatch(r"(.*?)(?:::|\[T\.|\[)(-?\d+)(?:\.0)?\]?(:.*)?", str(name)):
            found.setdefault(match[1] + (match[3] or ""), {})[int(match[2])] = str(name)
    return found


def _events(tidy: pd.DataFrame) -> pd.DataFrame | str:
    """Find another package's event study: the dummies of one variable that spans event time 0."""
    sets = dummy_sets(tidy.index).values()
    spanning = [names for names in sets if min(names) <= 0 <= max(names)]
    if len(spanning) != 1:
        return "The fit has no single set of event-time dummies, such as i(event_time, ref=-1)."
    times = sorted(spanning[0])
    events = tidy.loc[[spanning[0][time] for time in times]].set_axis(times)
    return events[np.abs(events.index) < FAR]


def _omitted(tidy: pd.DataFrame) -> int | str:
    events = _events(tidy)
    left_out = [] if isinstance(events, str) else range(min(events.index.min(), -1), 1)
    left_out = [time for time in left_out if time not in events.index]  # type: ignore[operator]
    return left_out[-1] if left_out else "its omitted period"
