"""What is bounded: averages of cohort-period effects, and the donors that each may use."""

from dataclasses import dataclass

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.data.cells import Cells


@dataclass(frozen=True, eq=False)
class Part:
    """One cohort's mean effect over the periods `post`, with its share of an estimand.

    `pre` are the periods whose trends the weights must fit; the last of them is the base.
    """

    cohort: int
    pre: range
    post: range
    donors: Ints
    share: float = 1.0

    @property
    def fit_key(self) -> tuple:
        """What parts have in common if the same weights on donors fit their pre-trends."""
        return self.cohort, self.pre, len(self.donors)


Estimand = tuple[Part, ...]


def key(estimand: Estimand) -> tuple:
    """Identify an estimand, so that one asked for twice is solved once."""
    return tuple((part.cohort, part.pre, part.post) for part in estimand)


@dataclass(frozen=True, eq=False)
class Layout:
    """Which cohorts are compared with which donors, and over which periods."""

    cells: Cells
    not_yet: bool
    pre_periods: int | None
    large: Bools  # the groups that are large enough to be donors

    def part(self, cohort: int, post: range, lead: int = 0, share: float = 1.0) -> Part:
        """Compare a cohort, as if it adopted `lead` periods early, with the donors for `post`."""
        cells, adoption = self.cells, cohort - lead
        first = 0 if self.pre_periods is None else max(adoption - self.pre_periods, 0)
        donors = cells.never_treated
        if self.not_yet:
            donors = np.flatnonzero((cells.start > max(post[-1], cohort)) & self.large)
        return Part(cohort, range(first, adoption), post, donors, share)

    def average(self, posts: dict[int, range], lead: int = 0) -> Estimand:
        """Average the given periods of the given cohorts, each cohort-period by its size."""
        cells = self.cells
        sizes = {g: cells.sizes[cells.start == g].sum() * len(post) for g, post in posts.items()}
        return tuple(self.part(g, posts[g], lead, sizes[g] / sum(sizes.values())) for g in posts)

    def _posts(self) -> dict[int, range]:
        return {int(g): range(g, len(self.cells.periods)) for g in self.cells.cohorts}

    def overall(self) -> Estimand:
        """Return the average over all treated cohort-periods."""
        return self.average(self._posts())

    def by_cohort(self) -> list[Estimand]:
        """Return each cohort's average over its treated periods."""
        return [self.average({g: post}) for g, post in self._posts().items()]

    def by_event_time(self) -> list[Estimand]:
        """Return, for event times 0, 1, ..., the average over the cohorts observed that long."""
        posts = self._posts()
        return [
            self.average({g: post[e : e + 1] for g, post in posts.items() if e < len(post)})
            for e in range(max(map(len, posts.values())))
        ]

    def backdated(self, lead: int) -> Estimand:
        """Return the mean 'effect' of the last `lead` pre-periods, in cohorts that have more."""
        return self.average({g: range(g - lead, g) for g in self._posts() if g > lead}, lead)


def pool(values: Floats, sizes: Floats, members: np.ndarray | slice) -> Floats:
    """Average the rows `members` of `values` by size. Both may have a leading axis."""
    sizes = sizes[..., members, None]
    return (sizes * values[..., members, :]).sum(axis=-2) / sizes.sum(axis=-2)
