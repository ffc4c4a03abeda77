"""A study reduced to its cell means, which is all that most methods that weight donors need.

It holds no micro data, so a result can keep it and refit. An aggregate panel's cell means are its
values. Cohorts are named by their onset. Methods fit many problems at once: a *batch* is a leading
axis, and in a batch of groups -1 is an empty place.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.estimands import Grid
from synthdid_py.core.projection import Projection, project
from synthdid_py.core.study import Study
from synthdid_py.data.cells import Cells, cell_means, cell_notes
from synthdid_py.errors import SynthdidError
from synthdid_py.notes import Note


@dataclass(frozen=True, eq=False)
class CellStudy:
    """The cell means, the estimands over them, and the groups that may be donors.

    Attributes
    ----------
    cluster : (groups,)
        Each group's cluster, numbered in an order that depends only on the data.
    clusters
        The labels of those numbers.
    may_serve : (groups,)
        The groups that may be donors while they are untreated.
    projection
        The formula's covariates, if there are any.
    notes
        What averaging and projecting did to the rows.
    """

    cells: Cells
    grid: Grid
    cluster: Ints
    clusters: pd.Index
    may_serve: Bools
    alpha: float = 0.05
    projection: Projection | None = None
    notes: tuple[Note, ...] = ()

    @property
    def n_periods(self) -> int:
        """The number of periods."""
        return len(self.cells.periods)

    @cached_property
    def cohorts(self) -> list[int]:
        """The onset of each cohort."""
        return self.cells.cohorts.tolist()

    @cached_property
    def donors(self) -> Ints:
        """The never-treated groups that may be donors."""
        return np.flatnonzero(self.may_serve & (self.cells.start == self.n_periods))

    @property
    def observed(self) -> Floats:
        """Each cohort's mean outcome: (cohorts, periods)."""
        return np.array([self.cells.shares(cohort) @ self.cells.means for cohort in self.cohorts])

    def members(self, cohort: int) -> Ints:
        """Return the groups of a cohort."""
        return np.flatnonzero(self.cells.start == cohort)

    def roles(self, cohort: int) -> tuple[Ints, Ints]:
        """Return a cohort's groups and its donors, as a batch of one."""
        return self.members(cohort)[None], self.donors[None]

    def pooled(self, values: Floats, groups: Ints, sizes: Floats | None = None) -> Floats:
        """Average the groups' `values` over each row of `groups`, by their own or given sizes."""
        sizes = np.where(groups >= 0, self.cells.sizes[groups] if sizes is None else sizes, 0.0)
        return np.einsum("bn,bn...->b...", sizes / sizes.sum(axis=1)[:, None], values[groups])

    def series(
        self, treated: Ints, donors: Ints, sizes: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Return the pooled treated series and the donors', net of the projected covariates."""
        y_treated, y_donors = self.treated_series(treated, donors, sizes), self.cells.means[donors]
        if self.projection is None:
            return y_treated, y_donors
        x, slopes = self.projection.x, self.projection.slopes(donors)
        return y_treated, y_donors - np.einsum("bp,bkpt->bkt", slopes, x[donors])

    def treated_series(self, treated: Ints, donors: Ints, sizes: Floats | None = None) -> Floats:
        """Return the first of those alone. The `donors` give the covariates' slopes."""
        y_treated = self.pooled(self.cells.means, treated, sizes)
        if self.projection is None:
            return y_treated
        x = self.pooled(self.projection.x, treated, sizes)
        return y_treated - np.einsum("bp,bpt->bt", self.projection.slopes(donors), x)

    def facts(self, among: str = "the donors") -> dict[str, str]:
        """Return the summary's line on the projected covariates."""
        if self.projection is None:
            return {}
        slopes = self.projection.slopes(self.donors[None])[0]
        return {"Adjusted for": f"{self.projection.describe(slopes)}; fitted on {among}"}

    def without_donor(self, group: int) -> "CellStudy":
        """Take one group out of the donors."""
        return replace(self, may_serve=self.may_serve & (np.arange(len(self.cluster)) != group))

    def backdated(self, lead: int) -> "CellStudy":
        """Move every onset `lead` periods earlier, and end before the last real one."""
        cells, end = self.cells, self.cohorts[-1]
        start = np.where(cells.start < self.n_periods, cells.start - lead, end)
        periods = cells.periods[:end]
        cells = replace(cells, means=cells.means[:, :end], start=start, periods=periods)
        grid = self.grid.backdated(lead)
        grid = replace(grid, periods=periods, known=grid.known[:, :end])
        projection = self.projection
        if projection is not None:  # its slopes come from the donors alone, in all periods
            projection = replace(projection, x=projection.x[..., :end])
        cells = replace(cells, anticipation=0)
        return replace(self, cells=cells, grid=grid, projection=projection)

    def in_blocks(self, cohort: int, blocks: Ints) -> "CellStudy":
        """Make a period of each row of `blocks`, and treat only the `cohort`, in the last.

        It serves for residuals alone: the grid stays as it was.
        """
        cells, projection = self.cells, self.projection
        may_serve = self.may_serve & (cells.start == self.n_periods)
        cells = replace(
            cells,
            means=cells.means[:, blocks].mean(axis=2),
            start=len(blocks) - (cells.start == cohort),
            periods=cells.periods[blocks[:, 0]],
        )
        if projection is not None:
            projection = replace(projection, x=projection.x[..., blocks].mean(axis=-1))
        return replace(self, cells=cells, may_serve=may_serve, projection=projection)


def average_cells(study: Study, collapse: bool = True) -> tuple[CellStudy, Ints]:
    """Average the rows into cells. Also return each unit's group.

    Without `collapse`, every unit is a group. The covariates are left for the method to use.
    """
    panel = study.responding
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
    cells = replace(cells, anticipation=study.options.anticipation)
    sizes = np.array([cells.sizes[cells.start == cohort].sum() for cohort in cells.cohorts])
    numbers, codes = pd.factorize(cluster)
    may_serve = np.bincount(group, panel.may_serve) > 0
    reduced = CellStudy(
        cells, study.grid(sizes), numbers, panel.clusters[codes], may_serve, study.options.alpha
    )
    return reduced, group


def cell_study(study: Study, collapse: bool = True) -> tuple[CellStudy, Ints]:
    """Average the rows into cells, and prepare to subtract the covariates' effect from them."""
    reduced, group = average_cells(study, collapse)
    projection, notes = project(study.responding, group)
    notes = [*cell_notes(study.panel, reduced.cells), *notes]
    return replace(reduced, projection=projection, notes=tuple(notes)), group
