"""Remove the fixed effects from columns, and count the parameters that they stand for."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.dummies import Sparse, by_group
from synthdid_py.data.columns import is_fixed, n_levels
from synthdid_py.data.fixed_effects import FixedEffect
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SolverError, SynthdidError

TOLERANCE = 1e-11
MOST_ITERATIONS = 100_000


def fixed_effects(panel: Panel) -> tuple[FixedEffect, ...]:
    """Return all of a panel's fixed effects."""
    unit = FixedEffect(str(panel.units.name), panel.unit, {})
    time = FixedEffect(str(panel.periods.name), panel.time, {})
    return panel.effects or (unit, time)


def drop_singletons(panel: Panel) -> Panel:
    """Drop the rows that are alone in a level of a fixed effect, until there are none."""
    while True:
        alone = np.zeros(len(panel.y), bool)
        for effect in fixed_effects(panel):
            single = (np.bincount(effect.level) == 1)[effect.level] & effect.intercept
            if single.all():
                raise SynthdidError(
                    f"Each level of {effect.name!r} has one row, so that effect fits the outcome "
                    "exactly. Use a coarser one."
                )
            alone |= single
        if not alone.any():
            return panel
        panel = panel.drop(alone, "that a fixed effect fits exactly (singletons)")


class Absorber:
    """The weighted projection off a panel's fixed effects.

    pyfixest does it for constants. It has no slopes, so with those SciPy's LSMR takes its place.
    """

    def __init__(self, panel: Panel) -> None:
        self.effects = fixed_effects(panel)
        self.weight = panel.weight / panel.weight.mean()
        self.has_slopes = any(effect.slopes for effect in self.effects)

    def residuals(self, columns: Floats) -> Floats:
        """Return the part of each column that the fixed effects do not explain."""
        # The tolerances are absolute, so the solvers get standardized columns.
        spread = columns.std(axis=0)
        scale = np.where(spread > 0, spread, 1.0)
        standard = columns - columns.mean(axis=0)
        standard /= scale
        residuals = self._by_lsmr(standard) if self.has_slopes else self._by_pyfixest(standard)
        return residuals * scale

    def n_parameters(self, cluster: Ints | None) -> int:
        """Count the constants and slopes. Constants that are nested in a `cluster` do not count.

        Constants are counted as pyfixest does: all levels, less one for each effect but the first.
        """
        total = 1
        for effect in self.effects:
            if effect.intercept and not (cluster is not None and is_fixed(cluster, effect.level)):
                total += n_levels(effect.level) - 1
            bases = _slopes(effect, self.weight)
            for slope, basis in zip(effect.slopes.values(), bases, strict=True):
                total += n_levels(effect.level[basis != 0])
                # The slopes on time add up to a common trend, which the period effects hold.
                others = (e for e in self.effects if e is not effect and e.intercept)
                if basis.any() and any(is_fixed(slope, other.level) for other in others):
                    total -= 1
        return total

    def _by_pyfixest(self, columns: Floats) -> Floats:
        from pyfixest.estimation import demean

        residuals, converged = demean(
            columns, self._levels, self.weight, TOLERANCE, MOST_ITERATIONS
        )
        if not converged:
            raise SolverError("Removing the fixed effects did not converge.")
        return residuals

    def _by_lsmr(self, columns: Floats) -> Floats:
        from scipy.sparse.linalg import lsmr

        root, residuals = np.sqrt(self.weight), np.empty(columns.shape, order="F")
        for j, column in enumerate(columns.T):
            coefficients, status, *_ = lsmr(
                self._design, root * column, atol=1e-14, btol=1e-14, conlim=0,
                maxiter=MOST_ITERATIONS,
            )  # fmt: skip
            if status in (3, 6, 7):  # too ill-conditioned, or out of iterations
                raise SolverError("Removing the fixed effects and their slopes did not converge.")
            residuals[:, j] = column - self._design @ coefficients / root
        return residuals

    @cached_property
    def _levels(self) -> np.ndarray:
        """The effects' levels as pyfixest takes them. An event study needs them for each block."""
        return np.column_stack([effect.level for effect in self.effects]).astype(np.uint64)

    @cached_property
    def _design(self) -> Sparse:
        """The dummies and slopes, times the root of the weight.

        Each effect's columns are orthonormal, so LSMR has only the overlap of effects to work on.
        """
        dummies = orthonormal_dummies(self.effects, self.weight)
        return dummies.multiply(np.sqrt(self.weight)[:, None]).tocsr()


def orthonormal_dummies(effects: Sequence[FixedEffect], weight: Floats) -> Sparse:
    """Return the effects' sparse columns. Those of one effect are orthonormal under the `weight`.

    Rows of zero weight get the same columns, except those that the other rows do not determine.
    """
    from scipy import sparse

    blocks = []
    for effect in effects:
        constant = [_constant(effect, weight)] if effect.intercept else []
        for basis in constant + _slopes(effect, weight):
            blocks.append(by_group(basis, effect.level, effect.level.max() + 1))
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, format="csr")


def _constant(effect: FixedEffect, weight: Floats) -> Floats:
    """Return the constant that has a weighted sum of squares of 1 in each level."""
    mass = np.bincount(effect.level, weight)
    return (1 / np.sqrt(np.where(mass > 0, mass, np.inf)))[effect.level]


def _slopes(effect: FixedEffect, weight: Floats) -> list[Floats]:
    """Make the slopes' variables orthonormal within each level, by Gram and Schmidt's method.

    A variable is zero in the levels where the constant and earlier slopes explain it.
    """

    def inner(a: Floats, b: Floats) -> Floats:
        return np.bincount(effect.level, weight * a * b).astype(float)[effect.level]

    constant = [_constant(effect, weight)] if effect.intercept and effect.slopes else []
    bases: list[Floats] = []
    for values in effect.slopes.values():
        left = values
        for _ in range(2):  # the second pass removes the rounding error of the first
            for basis in constant + bases:
                left = left - inner(left, basis) * basis
        squares = inner(left, left)
        is_new = squares > 1e-26 * inner(values, values)
        bases.append(left / np.sqrt(np.where(is_new, squares, np.inf)))
    return bases
