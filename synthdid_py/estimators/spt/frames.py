"""The tables of an SPT fit: event study, weights and counterfactual."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import warn
from synthdid_py.estimators.spt.analysis import Analysis, Row
from synthdid_py.estimators.spt.estimands import Part
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.set_notes import too_few
from synthdid_py.report.view import ATTAINED, MISS, RANGE
from synthdid_py.results.frames import by_cohort, tidy_frame


def frame(rows: list[Row], index: pd.Index, alpha: float) -> pd.DataFrame:
    """Lay rows out as a tidy frame."""
    table = tidy_frame(
        index,
        alpha,
        pvalue=[row.pvalue for row in rows],
        interval=[row.hull[:2] for row in rows],
        bounds=[row.bounds for row in rows],
    )
    table[RANGE] = np.array([row.effect_range for row in rows]).reshape(-1, 2)
    if any(row.attained for row in rows):
        table[ATTAINED] = np.array([row.attained or (np.nan,) * 3 for row in rows])
    return table


def pre_gaps(analysis: Analysis) -> dict[Part, Floats]:
    """Return, per cohort, how the closest fit misses each pre-period, relative to the last one."""
    model = analysis.model
    if model.assumption.over_time:  # time weights are fitted across donors, not across periods
        return {part: np.empty(0) for part in model.layout.overall()}
    # Under a tolerance many fits are equally admissible; the closest is the one without it.
    bounder = (
        Analysis(model.with_tolerance(0)) if model.assumption.tolerance else analysis
    ).bounder
    gaps = {}
    for part in model.layout.overall():
        fit = bounder.admissible(part)
        path = np.r_[0.0, np.cumsum(fit.misses * (not fit.exact))]
        gaps[part] = (path - path[-1]) * model.scale + 0.0
    return gaps


def event_study(
    model: Model, gaps: dict[Part, Floats], rows: list[Row], alpha: float
) -> pd.DataFrame:
    """Put the misses, averaged by cohort size, before the effects."""
    cells, misses = model.layout.cells, []
    leads = max(map(len, gaps.values()))
    for lead in range(leads, 0, -1):
        seen = [part for part in gaps if len(gaps[part]) >= lead]
        sizes = [cells.sizes[cells.start == part.cohort].sum() for part in seen]
        miss = np.average([gaps[part][-lead] for part in seen], weights=sizes)
        misses.append(Row(np.full(2, miss), np.full(2, miss)))
    table = frame([*misses, *rows], pd.Index(np.arange(-leads, len(rows))), alpha)
    table.insert(list(table).index(RANGE[0]), MISS, table.index < 0)
    return table


def bands(model: Model, pointwise: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Widen an event study to hold at all event times together, by Bonferroni's inequality."""
    estimands = model.layout.by_event_time()
    table = pointwise.drop(columns=ATTAINED, errors="ignore")
    for note in too_few(model, alpha / len(estimands)):
        warn(f"Simultaneous bands divide alpha among {len(estimands)} event times. {note}")
    rows = Analysis(model).rows(estimands, alpha / len(estimands))
    rows = [row._replace(pvalue=min(row.pvalue * len(rows), 1.0), attained=None) for row in rows]
    wider = frame(rows, pd.Index(np.arange(len(rows))), alpha)
    table.loc[wider.index, wider.columns] = wider
    return table


def weights(analysis: Analysis) -> pd.DataFrame:
    """List the weights that attain the overall bounds."""
    model, tables = analysis.model, {}
    cells = model.layout.cells
    for part in model.layout.overall():
        ends = analysis.bounder.extremes(part).weights.T
        if model.assumption.over_time:
            tables[part] = pd.DataFrame(ends, cells.periods[part.pre], ["lower", "upper"])
        else:
            tables[part] = cells.by_label(part.donors, lower=ends[:, 0], upper=ends[:, 1])
    return _by_cohort(model, tables)


def counterfactual(analysis: Analysis, gaps: dict[Part, Floats]) -> pd.DataFrame:
    """Give each cohort's outcome, the bounds on its counterfactual and their gap, and its range."""
    model, tables = analysis.model, {}
    layout, cells = model.layout, model.layout.cells
    for part, before in gaps.items():
        periods = slice(part.pre.start, None)
        observed = (cells.shares(part.cohort) @ cells.means)[periods]
        gap = np.full((len(observed), 2), np.nan)
        gap[: len(before)] = before[:, None]
        near = gap.copy()
        for row, period in enumerate(part.post, len(part.pre)):
            single = layout.part(part.cohort, range(period, period + 1))
            gap[row] = analysis.bounder.extremes(single).bounds * model.scale
            near[row] = analysis.part_range(single) * model.scale
        columns = {
            "observed": observed,
            "counterfactual_lower": observed - gap[:, 1],
            "counterfactual_upper": observed - gap[:, 0],
            "gap_lower": gap[:, 0],
            "gap_upper": gap[:, 1],
            "range_lower": observed - near[:, 1],
            "range_upper": observed - near[:, 0],
        }
        tables[part] = pd.DataFrame(columns, cells.periods[periods])
    return _by_cohort(model, tables)


def _by_cohort(model: Model, tables: dict[Part, pd.DataFrame]) -> pd.DataFrame:
    return by_cohort(model.layout.cells.periods, {part.cohort: t for part, t in tables.items()})
