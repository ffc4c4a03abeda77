"""The tables of an SPT fit. Each estimand is bounded and tested on its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, warn
from synthdid_py.estimators.spt.analysis import RANGE_ALPHA, Analysis, Row
from synthdid_py.estimators.spt.layout import Estimand, Part
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.notes import null_hypothesis
from synthdid_py.estimators.spt.restrictions import check_cap, check_restrictions
from synthdid_py.estimators.spt.set_notes import OVERALL, range_notes, shape_notes, too_few
from synthdid_py.inference.parallel import run
from synthdid_py.report.view import ATTAINED, BOUNDS, MISS, RANGE, interval_names
from synthdid_py.results.frames import Answer, tidy_frame
from synthdid_py.results.robustness import LEAVE_ONE_OUT, LONE_DONOR
from synthdid_py.results.tables import Placebo, Tables, mean_outcomes


@dataclass(frozen=True, eq=False, kw_only=True)
class Sets(Tables):
    """The model, with the tables that are made as it is fitted.

    `outcomes` holds the cohorts' mean outcomes, with any covariates' effect left in.
    """

    model: Model
    description: str
    outcomes: Floats
    main: Row
    events: pd.DataFrame
    by_cohort: pd.DataFrame
    end_weights: pd.DataFrame
    paths: pd.DataFrame

    @property
    def alpha(self) -> float:
        """One minus the level."""
        return self.model.layout.study.alpha

    @property
    def inference_name(self) -> str:
        """The test's name."""
        return self.model.inference_name

    def row_inference(self, by_event_time: bool) -> dict[object, str]:
        """Name each event time's test, as its placebos may be too few to rank, or enough."""
        if not by_event_time:
            return {}
        names = [*map(self._test_name, self.model.layout.by_event_time())]
        return dict(zip(self.events.index[-len(names) :], names, strict=True))

    def facts(self) -> dict[str, str]:
        """Describe the test."""
        if self.inference_name == "none":
            return {"Inference": self.description}
        return {"Inference": self.description, "Null tested": null_hypothesis(self.model)}

    def overall(self) -> pd.DataFrame:
        """Return the overall set."""
        return frame([self.main], self.model.layout.grid.overall.index, self.alpha)

    def intervals(self, alpha: float) -> Floats:
        """Invert the overall test again."""
        if self.inference_name == "none":
            return np.full((1, 2), np.nan)
        return np.array([Analysis(self.model).overall_set(alpha)[:2]])

    def event_study(self) -> pd.DataFrame:
        """Return the misses before the onset, and the sets from then on."""
        return self.events

    def event_interval(self, time: int) -> Callable[[float], Floats]:
        """Set up the test of one event time, to be inverted at any level."""
        layout = self.model.layout
        (estimand,) = layout.split(layout.grid.at_event_times(pd.Index([time])))
        hull = Analysis(self.model).set_by_level(estimand)
        return lambda alpha: np.array(hull(alpha)[:2])

    def cohorts(self) -> pd.DataFrame:
        """Return each cohort's set."""
        return self.by_cohort

    def weights(self) -> pd.DataFrame:
        """Return the weights that attain the overall bounds."""
        return self.end_weights

    def counterfactual(self) -> pd.DataFrame:
        """Return the bounds on each cohort's counterfactual."""
        return self.paths

    def observed(self, by_event_time: bool) -> pd.Series:
        """Average the outcomes as the effects are averaged."""
        return mean_outcomes(self.model.layout.grid, self.outcomes, by_event_time)

    def cumulative(self) -> pd.DataFrame:
        """Bound and test each sum as a whole, as one set of weights serves all its periods."""
        sums = self.model.layout.grid.cumulative
        rows = Analysis(self.model).rows(self.model.layout.split(sums), self.alpha)
        self._warn_if_empty("the sum to event time", sums.index, rows)
        # The parts give the mean over the event times, which their number turns into the sum.
        table = frame(rows, sums.index, self.alpha)
        ends = table.columns.intersection(
            [*interval_names(self.alpha), *BOUNDS, *RANGE, *ATTAINED[1:]]
        )
        table[ends] = table[ends].mul(np.arange(1, len(sums) + 1), axis=0)
        return table

    def bands(self) -> pd.DataFrame | None:
        """Widen the event study to hold at all event times together, by Bonferroni's inequality."""
        if self.inference_name == "none":
            return None
        estimands = self.model.layout.by_event_time()
        n, table = len(estimands), self.events.drop(columns=ATTAINED, errors="ignore")
        for note in too_few(self.model, self.alpha / n):
            warn(f"Simultaneous bands divide alpha among {n} event times. {note}")
        rows = Analysis(self.model).rows(estimands, self.alpha / n)
        rows = [row._replace(pvalue=min(row.pvalue * n, 1.0), attained=None) for row in rows]
        wider = frame(rows, table.index[-n:], self.alpha)
        table.loc[wider.index, wider.columns] = wider
        return table

    def pre_periods(self) -> tuple[int, int]:
        """Count those of the cohort with the most. It must keep a base period."""
        return max(len(part.pre) for part in self.model.layout.overall()), 1

    def placebo_effect(self, lead: int) -> Placebo:
        """Bound and test the mean 'effect' of the last `lead` pre-periods."""
        estimand = self._backdated(lead)
        rows = Analysis(self.model).rows([estimand], self.alpha)
        self._warn_if_empty("lead", pd.Index([lead]), rows)
        return Placebo(
            frame(rows, pd.Index([lead]), self.alpha),
            lambda: shape_notes(self.model, {OVERALL: rows[0]}, self.alpha) + range_notes(rows[0]),
            self._test_name(estimand),
        )

    def placebo_path(self, lead: int) -> pd.DataFrame:
        """Bound the counterfactual in each of those periods."""
        analysis, paths = Analysis(self.model), {}
        for part, misses in pre_misses(analysis, self._backdated(lead)).items():
            path = counterfactual(analysis, part, misses, {})
            paths[part] = path.assign(held_out=np.arange(len(path)) >= len(part.pre))
        return stack(self.model, paths)

    def leave_one_out(self) -> Answer:
        """Bound the overall effect without each never-treated donor, as all may have weight."""
        model, donors = self.model, self.model.layout.study.donors
        if len(donors) < 2:
            return LONE_DONOR

        def refit(donor: int) -> list[float]:
            layout = replace(model.layout, study=model.layout.study.without_donor(donor))
            try:
                names = [""] * len(model.assumption.balance)
                check_restrictions(model.assumption, layout, model.data, names)
            except SynthdidError:  # the cap or the balance cannot do without this donor
                return [np.nan] * 6
            analysis = Analysis(replace(model, layout=layout))
            row, misses = (
                analysis.estimates(layout.overall(), self.main.fraction),
                pre_misses(analysis, layout.overall()),
            )
            squares = [p.share * np.mean(m**2) if len(m) else np.nan for p, m in misses.items()]
            return [np.nan, np.sqrt(np.sum(squares)), *row.bounds, *row.effect_range]

        rows = np.array(run(refit, donors.tolist(), 1, model.inference.progress, "Refits"))
        columns = zip([*LEAVE_ONE_OUT, *BOUNDS, *RANGE], rows.T, strict=True)
        return model.layout.cells.by_label(donors, **dict(columns))

    def _test_name(self, estimand: Estimand) -> str:
        return "prediction" if self.model.predicts(estimand) else self.model.inference.method

    def _backdated(self, lead: int) -> Estimand:
        estimand = self.model.layout.backdated(lead)
        check_cap(self.model.assumption, self.model.layout, estimand)
        return estimand

    def _warn_if_empty(self, kind: str, index: pd.Index, rows: list[Row]) -> None:
        """Raise the warning of an empty set, since a frame has no notes."""
        named = {f"{kind} {label}": row for label, row in zip(index, rows, strict=True)}
        shape_notes(self.model, named, self.alpha)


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


def pre_misses(analysis: Analysis, estimand: Estimand) -> dict[Part, Floats]:
    """Return, per cohort, how the closest fit misses each pre-period, relative to the last one."""
    model = analysis.model
    if model.assumption.over_time:  # time weights are fitted across donors, not across periods
        return {part: np.empty(0) for part in estimand}
    if model.assumption.tolerance:  # many fits are equally admissible; the closest is without it
        analysis = Analysis(model.with_tolerance(0))
    misses = {}
    for part in estimand:
        fit = analysis.bounder.admissible(part)
        path = np.zeros(len(part.pre)) if fit.exact else np.append(0.0, np.cumsum(fit.misses))
        misses[part] = (path - path[-1]) * model.scale + 0.0
    return misses


def event_study(model: Model, misses: dict[Part, Floats], rows: list[Row]) -> pd.DataFrame:
    """Put the misses, averaged as effects would be, before the `rows` of the effects."""
    study = model.layout.study
    gaps = np.full(study.grid.known.shape, np.nan)
    for part, path in misses.items():
        gaps[study.cohorts.index(part.cohort), part.pre.stop - len(path) : part.pre.stop] = path
    fitted = study.grid.known & ~np.isnan(gaps)
    events = replace(
        study.grid, known=fitted | (study.grid.known & ~study.grid.before)
    ).by_event_time
    leads = [
        Row(np.full(2, miss), np.full(2, miss)) for miss in events.average(gaps)[events.is_lead]
    ]
    table = frame([*leads, *rows], events.index, study.alpha)
    table.insert(list(table).index(RANGE[0]), MISS, events.is_lead)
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
    return stack(model, tables)


def ranges_by_cell(
    analysis: Analysis, events: list[Estimand], rows: list[Row]
) -> dict[tuple[int, int], Floats]:
    """Return the ranges by cohort and period that the event study's `rows` average."""
    ranges = {}
    for estimand, row in zip(events, rows, strict=True):
        for part in estimand:
            own = analysis.part_range(part, row.fraction) * analysis.model.scale
            ranges[part.cohort, part.post.start] = own if len(estimand) > 1 else row.effect_range
    return ranges


def counterfactual(
    analysis: Analysis, part: Part, misses: Floats, ranges: dict[tuple[int, int], Floats]
) -> pd.DataFrame:
    """Give a cohort's outcome, the bounds on its counterfactual and their gap, and its range.

    `ranges` holds those by cohort and period that a table shows. The others are found here.
    """
    model, cells = analysis.model, analysis.model.layout.cells
    periods = slice(part.pre.start, part.post.stop)
    observed = (cells.shares(part.cohort) @ cells.means)[periods]
    gap = np.full((len(observed), 2), np.nan)
    gap[: len(misses)] = misses[:, None]
    near = gap.copy()
    for row, period in enumerate(range(part.pre.stop, part.post.stop), len(part.pre)):
        lead = part.cohort - part.pre.stop
        single = model.layout.part(part.cohort, range(period, period + 1), lead)
        gap[row] = analysis.bounder.extremes(single).bounds * model.scale
        if (part.cohort, period) in ranges:
            near[row] = ranges[part.cohort, period]
        else:
            near[row] = analysis.row((single,), RANGE_ALPHA).effect_range
    columns = {
        "observed": observed,
        "counterfactual_lower": observed - gap[:, 1],
        "counterfactual_upper": observed - gap[:, 0],
        "gap_lower": gap[:, 0],
        "gap_upper": gap[:, 1],
        "range_lower": observed - near[:, 1],
        "range_upper": observed - near[:, 0],
    }
    return pd.DataFrame(columns, cells.periods[periods])


def stack(model: Model, tables: dict[Part, pd.DataFrame]) -> pd.DataFrame:
    """Stack a table for each part's cohort."""
    study = model.layout.study
    return study.grid.stack({study.cohorts.index(p.cohort): table for p, table in tables.items()})
