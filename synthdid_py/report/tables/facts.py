"""The rows of a table that describe each fit's sample and specification."""

from collections.abc import Iterable, Mapping, Set
from numbers import Integral, Real
from typing import Any

import pandas as pd

from synthdid_py.errors import OptionError, count, listing
from synthdid_py.report import numbers
from synthdid_py.report.formats.table import Cell, Figures, Row
from synthdid_py.report.tables.estimates import Estimates, one_lower_level
from synthdid_py.report.tables.panels import Panels
from synthdid_py.report.view import FitView, as_label

MOST_NAMED = 8  # covariates
Facts = dict[str, dict[int, str]]  # by row and column; a fit that does not apply has no entry


def facts(panels: Panels, title: str, estimates: Estimates, keys: list) -> Facts:
    """Describe the fits of one panel, in the rows for which any fit of the table has a value."""
    views, label = panels.views, panels.label
    absorbed = dict.fromkeys(effect for view in views for effect in view.further_effects or ())
    departures = dict.fromkeys(
        row for view in views for row, setting in view.settings.items() if not setting.is_default
    )
    levels = [one_lower_level(estimates.shown(view, keys)) for view in views]

    def listed(names: Iterable[str] | None) -> str:
        return "" if names is None else listing(map(label, names), MOST_NAMED) or "none"

    def describe(view: FitView) -> dict[str, str]:
        rows = {
            "Outcome": label(view.outcome),
            "Pre-period mean (treated)": _mean(view.pre_mean, estimates.digits),
            "Observations": _whole(view.nobs),
            "Clusters": _whole(view.clusters),
            "Treated clusters": _whole(view.treated_clusters),
            "Periods": _whole(view.periods),
        }
        for name, field in (
            ("Weights", "weights"),
            ("Covariates", "covariates"),
            ("Predictors", "predictors"),
        ):
            if any(getattr(each, field) for each in views):
                rows[name] = listed(getattr(view, field))
        for effect in absorbed:
            answer = "Yes" if effect in (view.further_effects or ()) else "No"
            rows[f"Absorbs {label(effect)}"] = "" if view.further_effects is None else answer
        for row in departures:
            rows[row] = view.settings[row].text if row in view.settings else ""
        if any(levels):
            level = one_lower_level(estimates.shown(view, keys))
            rows["Confidence level"] = Figures(numbers.percent(level) if level else view.level)
        return rows | {"Inference": ", ".join(estimates.inferences(view, keys))}

    found: Facts = {}
    for column, view in panels.fits[title].items():
        if view.applies:
            for name, value in describe(view).items():
                found.setdefault(name, {})[column] = value
    return {name: values for name, values in found.items() if any(values.values())}


def is_common(values: Mapping[int, str]) -> bool:
    """Say whether several columns all have the same value."""
    return len(values) > 1 and len(set(values.values())) == 1


def fact_row(name: str, values: Mapping[int, str], n_columns: int, merge: bool) -> Row:
    """Write a fact for each column or, if it is common to them and may `merge`, once."""
    if merge and is_common(values):
        return [name, Cell(next(iter(values.values())), n_columns)]
    return [name, *(values.get(column, "") for column in range(n_columns))]


def own_rows(rows: Mapping[str, Any] | None, n_columns: int, digits: int | None) -> Facts:
    """Read the user's rows, which have a value for each column or one for all."""
    found: Facts = {}
    for name, given in (rows or {}).items():
        has_names = isinstance(given, pd.Series) and given.index.inferred_type == "string"
        if isinstance(given, Mapping | Set) or has_names:
            raise OptionError(
                f"rows= must list the values of {name!r} in the order of the columns, as in "
                "{'Trends': ['No', 'Yes']}."
            )
        values = list(given) if pd.api.types.is_list_like(given) else [given] * n_columns
        if len(values) != n_columns:
            raise OptionError(
                f"The row {name!r} has {count(len(values), 'value')}, and the table "
                f"{count(n_columns, 'column')}. Give one value for each, or a single one for all."
            )
        found[as_label(name)] = {i: _own_value(value, digits) for i, value in enumerate(values)}
    return found


def _own_value(value: Any, digits: int | None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if pd.api.types.is_bool(value):
        return "Yes" if value else "No"
    if isinstance(value, Integral):  # it may be a year, so it gets no commas
        return Figures(value)
    return _mean(float(value), digits) if isinstance(value, Real) else as_label(value)


def _whole(number: int | None) -> str:
    return "" if number is None else Figures(f"{number:,}")


def _mean(value: float | None, digits: int | None) -> str:
    if value is None:
        return ""
    return Figures(f"{value:z,.{numbers.places(value) if digits is None else digits}f}")
