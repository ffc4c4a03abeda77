"""Principal components of the donors, and the treated series' regression on them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.blocks import Blocks

THRESHOLD = 2.858  # times the median singular value (Gavish and Donoho, 2014)
MOST_TRIED = 10  # factors, in cross-validation


class Components(NamedTuple):
    """A batch of donors' singular value decompositions, net of their mean path `level`."""

    level: Floats
    left: Floats
    values: Floats
    right: Floats


class Solution(NamedTuple):
    """A batch of gaps, the donor weights that imply them, and the factors used and called for."""

    gaps: Floats
    weights: Floats
    used: Ints
    wanted: Ints


def decompose(donors: Floats, fixed_effects: bool) -> Components:
    """Decompose (batch, donors, periods). Singular values that are mere rounding become zero."""
    level = donors.mean(axis=1) * fixed_effects
    net = donors - level[:, None]
    net = net - net.mean(axis=2, keepdims=True) * fixed_effects
    left, values, right = np.linalg.svd(net, full_matrices=False)
    k = max(min(donors.shape[1:]) - fixed_effects, 1)
    floor = 1e-13 * np.linalg.norm(donors, axis=(1, 2))[:, None]
    return Components(level, left[..., :k], (values * (values > floor))[:, :k], right[:, :k])


def impute(
    own: Floats, parts: Components, periods: Ints, factors: int | str, fixed_effects: bool
) -> Solution:
    """Regress `own` (batch, periods) on the factors in `periods` (batch, n); a batch may be one."""
    target, values = own - parts.level, parts.values
    rank = (values > 0).sum(axis=1)
    most = np.minimum(rank, periods.shape[1] - fixed_effects - 1)
    if factors == "threshold":
        wanted = (values > THRESHOLD * np.median(values, axis=1, keepdims=True)).sum(axis=1)
    elif factors == "cv":
        tried = range(min(MOST_TRIED, most.max()) + 1)
        errors = [
            _held_out(target, parts, periods, np.minimum(r, most), fixed_effects) for r in tried
        ]
        tie = 1e-12 * errors[0]  # of exact fits, the one with the fewest factors
        wanted = np.minimum((errors <= np.min(errors, axis=0) + tie).argmax(axis=0), most)
    else:
        wanted = np.full(len(values), factors)
    used = np.minimum(wanted, most)
    design = _design(parts, used, fixed_effects)
    slopes = _at(target[:, None], periods) @ np.linalg.pinv(_at(design, periods), 1e-10)
    r = design.shape[1] - 1
    loadings = slopes[:, 0, 1:] / np.where(values > 0, values, np.inf)[:, :r]
    weights = (parts.left[..., :r] @ loadings[..., None])[..., 0]
    gaps = target - (slopes @ design)[:, 0]
    return Solution(gaps, weights + fixed_effects / weights.shape[1], used, wanted)


def _at(values: Floats, periods: Ints) -> Floats:
    return np.take_along_axis(values, periods[:, None], axis=2)


def _design(parts: Components, used: Ints, fixed_effects: bool) -> Floats:
    """Return the constant and the factors, with zeros for those that a problem does not use."""
    r = used.max()
    factors = parts.right[:, :r] * (np.arange(r) < used[:, None])[..., None]
    return np.pad(factors, ((0, 0), (1, 0), (0, 0)), constant_values=float(fixed_effects))


def _held_out(
    target: Floats, parts: Components, periods: Ints, used: Ints, fixed_effects: bool
) -> Floats:
    """Return the mean squared error in each of `periods`, when the regression leaves it out."""
    design, y = _at(_design(parts, used, fixed_effects), periods), _at(target[:, None], periods)
    inverse = np.linalg.pinv(design, 1e-10)
    leverage = np.einsum("btr,brt->bt", inverse, design)
    return (((y - y @ inverse @ design)[:, 0] / (1 - leverage).clip(1e-12)) ** 2).mean(axis=1)


@dataclass(frozen=True, eq=False)
class Model:
    """The cell means and the options. It is a `refits.Model`."""

    blocks: Blocks
    factors: int | str
    fixed_effects: bool

    @property
    def pool(self) -> Ints:
        """The never-treated groups."""
        return self.blocks.cells.never_treated

    @property
    def least(self) -> int:
        """The fewest periods that a fit needs."""
        return 1 + self.fixed_effects + (0 if isinstance(self.factors, str) else self.factors)

    @cached_property
    def series(self) -> dict[int, Floats]:
        """Each cohort's pooled series, as a batch of one."""
        return {g: self.blocks.series(*self.blocks.roles(g))[0] for g in self.blocks.cohorts}

    @cached_property
    def components(self) -> Components:
        """The decomposition of the real donors."""
        donors = self.blocks.series(*self.blocks.roles(self.blocks.cohorts[0]))[1]
        return decompose(donors, self.fixed_effects)

    @cached_property
    def solutions(self) -> list[Solution]:
        """The fit of each cohort."""
        return [self._solve(own, self.before(g)[None]) for g, own in self.series.items()]

    @property
    def own_gaps(self) -> Floats:
        """The gaps of the real data: (cohorts, periods)."""
        return np.concatenate([solution.gaps for solution in self.solutions])

    @property
    def own_weights(self) -> list[Floats]:
        """Each cohort's implied weights."""
        return [solution.weights[0] for solution in self.solutions]

    def before(self, cohort: int) -> Ints:
        """Return the periods that a cohort is fitted on."""
        return np.arange(cohort)

    def refit(self, cohort: int, periods: Ints) -> tuple[Floats, Floats]:
        """Return the gaps and weights from regressions on each row of `periods`."""
        return self._solve(self.series[cohort], periods)[:2]

    def gaps(self, cohort: int, treated: Ints, donors: Ints, sizes: Floats) -> Floats:
        """Fit placebos, each with the factors of its own donors."""
        own, others = self.blocks.series(treated, donors, sizes)
        parts, periods = decompose(others, self.fixed_effects), self.before(cohort)[None]
        return impute(own, parts, periods, self.factors, self.fixed_effects).gaps

    def residuals(self, cohort: int, periods: Ints, effect: Floats) -> Floats:
        """Take `effect` out of a cohort's series, and regress on all of `periods`."""
        own = self.series[cohort].copy()
        own[0, periods] -= effect
        return self._solve(own, periods[None]).gaps[0, periods]

    def _solve(self, own: Floats, periods: Ints) -> Solution:
        return impute(own, self.components, periods, self.factors, self.fixed_effects)
