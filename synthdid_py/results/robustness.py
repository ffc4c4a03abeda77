"""Placebos in time and leave-one-out fits, for the estimators that weight donors."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.estimands import Grid
from synthdid_py.core.model import DonorModel
from synthdid_py.core.shared import as_list
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.parallel import run
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_count
from synthdid_py.results.frames import Answer, available
from synthdid_py.results.tables import Effects, Placebo, Tables

USUAL_LEADS = 3
HAS_WEIGHT = 1e-6
LEAVE_ONE_OUT = ["Estimate", "Pre RMSPE"]
LONE_DONOR = "There is one donor, so none can be left out."


def placebo_in_time(
    tables: Tables, periods: int | None, leads: int | Iterable[int] | None
) -> pd.DataFrame:
    """Return the effect of each lead, or the path of one."""
    wanted = checked_leads(tables, periods, leads)
    if periods is not None:
        return available(tables.placebo_path(periods))
    table = pd.concat([tables.placebo_effect(lead).row for lead in wanted])
    return table.set_axis(pd.Index(wanted, name="lead"))


def checked_leads(
    tables: Tables, periods: int | None = None, leads: int | Iterable[int] | None = None
) -> list[int]:
    """Return the leads that were asked for, or else the usual ones, if the fit allows them."""
    counted = tables.pre_periods()
    if isinstance(counted, str):
        raise SynthdidError(counted)
    n_pre, n_kept = counted
    if periods is not None and leads is not None:
        raise SynthdidError("Give leads= for the mean effects or periods= for one path, not both.")
    option = "leads" if periods is None else "periods"
    wanted = as_list(leads) if periods is None else [periods]
    if wanted is None:
        wanted = list(range(1, min(max(n_pre - n_kept, 1), USUAL_LEADS) + 1))
    for lead in wanted or [leads]:
        check_count(option, lead)
        if lead + n_kept > n_pre:
            raise SynthdidError(
                f"A placebo {count(lead, 'period')} early needs {lead + n_kept} pre-periods. The "
                f"fit has {count(n_pre, 'pre-period')}, so {option}={lead} is too many."
            )
    return wanted


@dataclass(frozen=True, eq=False, kw_only=True)
class RefittedEffects(Effects):
    """Effects that can be estimated again from an earlier date."""

    @abstractmethod
    def backdated(self, lead: int) -> Effects:
        """Return the effects of a fit as if adoption came `lead` periods before the onset."""

    def placebo_effect(self, lead: int) -> Placebo:
        """Refit, and test the mean effect up to the real onset by the fit's own procedure."""
        effects = self.backdated(lead)
        return Placebo(effects.overall(), effects.notes, effects.inference_name)

    def placebo_path(self, lead: int) -> pd.DataFrame:
        """Refit, and mark the periods that the weights did not see."""
        paths = []
        for path, onset in zip(self.backdated(lead).paths(), self.grid.onset, strict=True):
            path = path.iloc[:onset]
            paths.append(path.assign(held_out=np.arange(len(path)) >= onset - lead))
        return self.grid.stack(paths)


def estimate_and_misfit(grid: Grid, gaps: Floats) -> list[float]:
    """Return a row of `leave_one_out`."""
    return [grid.overall.average(gaps)[0], float(grid.pre_rmspe(gaps))]


def dispensable(study: CellStudy, weights: Floats) -> Ints:
    """Return the groups that have weight in some cohort, but not the only never-treated one."""
    used = np.flatnonzero(np.abs(weights).max(axis=0) > HAS_WEIGHT)
    return used if len(study.donors) > 1 else np.setdiff1d(used, study.donors)


@dataclass(frozen=True, eq=False, kw_only=True)
class DonorEffects(RefittedEffects):
    """The gaps of a `DonorModel`, which it keeps for refits."""

    inference: Refits

    @classmethod
    def of(cls, inference: Refits, own_base: bool = True) -> Self:
        """Fit the procedure's model."""
        model, study = inference.model, inference.model.study
        weights = []
        for cohort, on_groups in zip(study.cohorts, inference.weights, strict=True):
            listed = model.listed(cohort)
            weights.append(study.cells.by_label(listed, weight=on_groups[listed]))
        return cls(
            grid=study.grid,
            values=inference.gaps,
            outcomes=study.observed,
            inference=inference,
            alpha=study.alpha,
            donor_weights=study.grid.stack(weights),
            own_base=own_base,
        )

    @property
    def model(self) -> DonorModel:
        """The fitted model."""
        return self.inference.model

    def pre_periods(self) -> tuple[int, int]:
        """Count those of the first cohort. Any that only supply lags must be kept too."""
        onset = self.model.study.cohorts[0]
        return onset, onset - len(self.model.pre_periods(onset)) + self.model.min_periods

    def backdated(self, lead: int) -> Effects:
        """Refit the model and its inference."""
        return self.of(self.inference.on(self.model.backdated(lead)), self.own_base)

    def leave_one_out(self) -> Answer:
        """Refit without each donor that has weight in some cohort."""
        study, settings = self.model.study, self.inference.resampling
        used = dispensable(study, self.inference.weights)
        if not len(used):
            return LONE_DONOR

        def refit(group: int) -> list[float]:
            gaps = self.inference.on(self.model.without_donor(group)).gaps
            return estimate_and_misfit(self.grid, gaps)

        rows = np.array(run(refit, used.tolist(), settings.n_jobs, settings.progress, "Refits"))
        return study.cells.by_label(used, **dict(zip(LEAVE_ONE_OUT, rows.T, strict=True)))
