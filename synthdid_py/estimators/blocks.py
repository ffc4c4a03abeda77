"""What the estimators that weight donors share: a block per cohort, and the tables of a result.

A *block* is one cohort, pooled into one series, with the never-treated groups as its donors. An
estimator turns a block into *gaps*, treated less counterfactual in every period. Every reported
effect is an average of gaps, weighted by cohort size.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import Cells, cell_means, cell_notes
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.projection import Projection, project
from synthdid_py.inference.placebo import count_assignments
from synthdid_py.options import check_choice
from synthdid_py.results.frames import by_cohort, counterfactual_frame, tidy_frame

BATCH_CELLS = 1_000_000  # donors times periods times blocks that are fitted at once


class Work(NamedTuple):
    """The user's settings for the inference."""

    alpha: float = 0.05
    reps: int | None = None
    seed: int = 0
    n_jobs: int = 1
    progress: bool = False


class Tests(Protocol):
    """Inference on `Blocks.reported`, or on its first half: `Student`, `Ranks` or `Conformal`."""

    @property
    def se(self) -> Floats:
        """The standard errors, or NaN."""

    def pvalues(self) -> Floats:
        """Return the p-values for a zero effect."""

    def intervals(self, alpha: float, rows: slice = ...) -> Floats:
        """Return the intervals at level `alpha`."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """Cell means, seen as blocks. In a batch of groups, -1 is an empty place.

    Attributes
    ----------
    cluster : (groups,)
        Each group's cluster, numbered in an order that depends only on the data.
    projection
        The formula's covariates, if there are any.
    """

    cells: Cells
    cluster: Ints
    projection: Projection | None = None

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.cells.periods)

    @cached_property
    def cohorts(self) -> list[int]:
        """The first treated period of each cohort."""
        return self.cells.cohorts.tolist()

    @property
    def sizes(self) -> Floats:
        """The size of each cohort."""
        return np.array([self.cells.sizes[self.cells.start == g].sum() for g in self.cohorts])

    @property
    def batch(self) -> int:
        """The number of blocks to fit at once."""
        return int(np.clip(BATCH_CELLS // self.cells.means.size, 1, 50))

    @property
    def event_times(self) -> Ints:
        """The event times of the event study, leads included."""
        return np.arange(-self.cohorts[-1], self.n_periods - self.cohorts[0])

    @cached_property
    def masks(self) -> Bools:
        """The cells (cohorts, periods) of each estimand: overall, by event time, by cohort."""
        event = np.arange(self.n_periods) - self.cells.cohorts[:, None]
        own = np.eye(len(event), dtype=bool)[:, :, None] & (event >= 0)
        return np.concatenate([[event >= 0], event == self.event_times[:, None, None], own])

    def roles(self, cohort: int) -> tuple[Ints, Ints]:
        """Return a cohort's groups and its donors, as a batch of one."""
        return np.flatnonzero(self.cells.start == cohort)[None], self.cells.never_treated[None]

    def pool(self, values: Floats, groups: Ints, sizes: Floats | None = None) -> Floats:
        """Average the groups' `values` over each row of `groups`, by their own or given sizes."""
        sizes = (self.cells.sizes[groups] if sizes is None else sizes) * (groups >= 0)
        return np.einsum("bn,bn...->b...", sizes / sizes.sum(axis=1)[:, None], values[groups])

    def series(
        self, treated: Ints, donors: Ints, sizes: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the pooled treated series and the donors', net of the projected covariates."""
        own, others = self.pool(self.cells.means, treated, sizes), self.cells.means[donors]
        if self.projection is None:
            return own, others
        x, slopes = self.projection.x, self.projection.slopes(donors)
        own = own - np.einsum("bp,bpt->bt", slopes, self.pool(x, treated, sizes))
        return own, others - np.einsum("bp,bkpt->bkt", slopes, x[donors])

    def average(self, gaps: Floats, sizes: Floats | None = None) -> Floats:
        """Turn gaps (..., cohorts, periods) into estimates (..., estimands).

        `sizes` (..., cohorts) replaces the cohorts' own. An estimand with no size is NaN.
        """
        sizes = self.sizes if sizes is None else sizes
        masks = self.masks.reshape(len(self.masks), -1)
        totals = (gaps * sizes[..., None]).reshape(*gaps.shape[:-2], -1) @ masks.T
        weight = sizes @ self.masks.sum(axis=2).T
        return totals / np.where(weight > 0, weight, np.nan)

    def reported(self, gaps: Floats, sizes: Floats | None = None) -> Floats:
        """Return `average`, then the same for the gaps' changes since event time -1.

        The second half lets an event study stand beside those of methods with that base.
        """
        base = gaps[..., np.arange(len(self.cohorts)), self.cells.cohorts - 1, None]
        return np.concatenate([self.average(gaps, sizes), self.average(gaps - base, sizes)], -1)

    def weights_table(self, weights: list[Floats]) -> pd.DataFrame:
        """Label each cohort's donor weights."""
        tables = [self.cells.by_label(self.cells.never_treated, weight=own) for own in weights]
        return self.stack(tables)

    def stack(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Stack one table per cohort."""
        return by_cohort(self.cells.periods, dict(zip(self.cohorts, tables, strict=True)))

    def fields(
        self, name: str, gaps: Floats, weights: list[Floats], tests: Tests | None, alpha: float
    ) -> dict[str, Any]:
        """Return the tables of a `Result`, as its keyword arguments. `name` is the treatment's."""
        cells, inference = self.cells, {}
        if tests is not None:
            interval = tests.intervals(alpha)
            inference = {"se": tests.se, "pvalue": tests.pvalues(), "interval": interval}
        estimate = self.reported(gaps)[: None if tests is None else len(tests.se)]
        table = tidy_frame(pd.RangeIndex(len(estimate)), alpha, estimate=estimate, **inference)
        table, changes = table.iloc[: len(self.masks)], table.iloc[len(self.masks) :]
        rebased = None
        if len(changes):
            rebased = changes.iloc[1 : -len(gaps)].set_axis(self.event_times).copy()
            rebased.loc[-1, rebased.columns[1:]] = np.nan
        observed = np.array([cells.shares(cohort) @ cells.means for cohort in self.cohorts])
        paths = map(partial(counterfactual_frame, cells.periods), observed, observed - gaps)
        return {
            "alpha": alpha,
            "_tidy": table.iloc[:1].set_axis([name]),
            "_intervals": None if tests is None else partial(tests.intervals, rows=slice(1)),
            "_event_study": table.iloc[1 : -len(gaps)].set_axis(self.event_times),
            "_rebased": rebased,
            "_cohorts": table.iloc[-len(gaps) :].set_axis(cells.periods[self.cohorts]),
            "_weights": self.weights_table(weights),
            "_counterfactual": self.stack(list(paths)),
        }

    def n_placebos(self, n_donors: int) -> int:
        """Count the ways in which donors can stand in for the treated, with some to spare."""
        sizes = [self.roles(cohort)[0].size for cohort in self.cohorts]
        spare = n_donors - sum(sizes)
        return count_assignments([*sizes, spare]) if spare > 0 else 0

    def placebo_notes(self) -> list[str]:
        """Say if the treated clusters are so small that the donors understate their noise."""
        is_donor = self.cells.start == self.n_periods
        sizes = [np.bincount(self.cluster, self.cells.sizes * own) for own in (~is_donor, is_donor)]
        treated, donors = (size[size > 0] for size in sizes)
        if treated.mean() * (1 / donors).mean() > 0.5:  # the noise falls with the size
            return []
        return [
            "The treated clusters are less than half as large as a typical donor, and so may be "
            "noisier than the placebos. The intervals would then be too short."
        ]

    def facts(self) -> dict[str, str]:
        """Return the summary's line on the projected covariates."""
        if self.projection is None:
            return {}
        slopes = self.projection.slopes(self.cells.never_treated[None])[0]
        return {"Adjusted for": f"{self.projection.describe(slopes)}; fitted on the donors"}


def make_blocks(
    panel: Panel, method: str, pre_periods: int, unbalanced: str, *, collapse: bool = True
) -> tuple[Panel, Blocks, Ints]:
    """Check that `method` has donors and `pre_periods`, and average the panel into blocks.

    Return the panel that was used, with its notes, the blocks, and each unit's group. Without
    `collapse`, every unit is a group.
    """
    check_choice("unbalanced", unbalanced, "keep", "drop")
    panel = panel.with_donors(
        f"{method} needs some. Use spt or csdid with control_group='not_yet', or end the sample "
        "before the last cohort adopts."
    )
    panel = panel.balanced() if unbalanced == "drop" else panel
    panel.require_pre_periods(pre_periods, method)
    if collapse:
        cells, group = cell_means(panel)
        cluster = cells.cluster
    elif panel.shape == "micro panel":
        units = replace(panel, cluster=np.arange(len(panel.units)), clusters=panel.units)
        cells, group = cell_means(units)
        cluster = panel.cluster[cells.cluster]
    else:
        raise SynthdidError(
            f"collapse=False has no effect, as each {panel.units.name} is its own cluster. Leave "
            "it out, or name the larger clusters with cluster=."
        )
    projection, notes = project(panel, group)
    blocks = Blocks(cells, pd.factorize(cluster)[0], projection)
    return panel.noting(*cell_notes(panel, cells), *notes), blocks, group
