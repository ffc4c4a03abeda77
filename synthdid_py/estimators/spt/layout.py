"""Split each estimand by cohort, and give each part the donors and periods that it may use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.data.cells import Cells


@dataclass(frozen=True, eq=False)
class Part:
    """One cohort's mean effect over the periods `post`, with its share of an estimand.

    `pre` are the periods whose trends the weights must fit; the last of them is the base. `profile`
    has the weights of the periods `post`, if they are unequal.
    """

    cohort: int
    pre: range
    post: range
    donors: Ints
    share: float = 1.0
    profile: tuple[float, ...] | None = None

    @property
    def fit_key(self) -> tuple:
        """What parts have in common if the same weights on donors fit their pre-trends."""
        return self.cohort, self.pre, len(self.donors)

    @property
    def post_key(self) -> tuple:
        """What parts have in common if they average the same periods alike."""
        return self.post, self.profile

    def post_mean(self, values: np.ndarray) -> Floats:
        """Average the last axis, which is time, over the periods `post`."""
        later = values[..., self.post.start : self.post.stop]
        return later.mean(axis=-1) if self.profile is None else later @ np.array(self.profile)


Estimand = tuple[Part, ...]


def key(estimand: Estimand) -> tuple:
    """Identify an estimand, so that one asked for twice is solved once."""
    return tuple((part.cohort, part.pre, part.post_key) for part in estimand)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which cohorts are compared with which donors, and over which periods."""

    study: CellStudy
    not_yet: bool
    pre_periods: int | None

    @property
    def cells(self) -> Cells:
        """The cell means."""
        return self.study.cells

    @property
    def grid(self) -> Grid:
        """The estimands."""
        return self.study.grid

    def part(
        self,
        cohort: int,
        post: range,
        lead: int = 0,
        share: float = 1.0,
        profile: tuple[float, ...] | None = None,
    ) -> Part:
        """Compare a cohort, with its onset `lead` periods early, with the donors for `post`."""
        onset = cohort - lead
        first = 0 if self.pre_periods is None else max(onset - self.pre_periods, 0)
        donors = self.study.donors
        if self.not_yet:
            untreated = self.cells.start > max(post[-1], cohort)
            donors = np.flatnonzero(untreated & self.study.may_serve)
        return Part(cohort, range(first, onset), post, donors, share, profile)

    def split(self, estimands: Estimands, lead: int = 0) -> list[Estimand]:
        """Turn those of the `estimands` that are no leads into means of parts."""
        rows = np.flatnonzero(~estimands.is_lead).tolist()
        return [self._parts(estimands.weights(row), lead) for row in rows]

    def overall(self) -> Estimand:
        """Return the average over all treated cohort-periods."""
        return self._overall

    def by_event_time(self) -> list[Estimand]:
        """Return, for each event time from the onset, the average over the cohorts that have it."""
        return self.split(self.grid.by_event_time)

    def backdated(self, lead: int) -> Estimand:
        """Return the mean 'effect' of the last `lead` pre-periods, in cohorts that have more."""
        return self.split(self.grid.backdated(lead).overall, lead)[0]

    @cached_property
    def _overall(self) -> Estimand:
        return self.split(self.grid.overall)[0]

    def _parts(self, weights: Floats, lead: int) -> Estimand:
        parts, total = [], weights.sum()
        for c in np.flatnonzero(weights.any(axis=1)).tolist():
            periods = np.flatnonzero(weights[c])
            post, by_period = range(periods[0], periods[-1] + 1), weights[c, periods]
            profile = tuple(by_period / by_period.sum()) if np.ptp(by_period) else None
            parts.append(
                self.part(self.study.cohorts[c], post, lead, by_period.sum() / total, profile)
            )
        return tuple(parts)


def pool(values: Floats, sizes: Floats, members: np.ndarray | slice) -> Floats:
    """Average the rows `members` of `values` by size. Both may have a leading axis."""
    sizes = sizes[..., members, None]
    return (sizes * values[..., members, :]).sum(axis=-2) / sizes.sum(axis=-2)
