"""Fit fixed effects on some rows, and carry them over to the others.

Let W be the weights, which are zero outside the fitted rows. U holds the units' constants and
slopes, made orthonormal so that U'WU = I, and D the dummies of all other effects. With the
*overlap* O = U'WD, the least-squares prediction of a column y is

    U (U'Wy - O b) + D b,    where    (D'WD - O'O) b = D'Wy - O'U'Wy.

Only the last system is solved, and it is as small as D is narrow. pyfixest's demeaning cannot serve
here: it predicts no other rows, and would iterate anew for every estimand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.absorb import orthonormal_dummies
from synthdid_py.core.dummies import Sparse, dense, weighted_transpose
from synthdid_py.data.columns import are_same_groups
from synthdid_py.data.fixed_effects import FixedEffect
from synthdid_py.errors import SolverError

RIDGE = 1e-10  # makes the system regular where effects repeat each other; refinement undoes it
REFINEMENTS = 50


class Extrapolation:
    """The fit of some `effects`, one of which is that of the `unit`, to the rows with `weight`."""

    def __init__(self, effects: Sequence[FixedEffect], unit: Ints, weight: Floats) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        own: list[FixedEffect] = []
        others: list[FixedEffect] = []
        for effect in effects:
            (own if are_same_groups(effect.level, unit) else others).append(effect)
        slopes = {name: values for effect in own for name, values in effect.slopes.items()}
        of_units = FixedEffect("unit", unit, slopes, any(effect.intercept for effect in own))
        self.effects, self.weight = effects, weight
        self.u = orthonormal_dummies([of_units], weight)
        self.d = orthonormal_dummies(others, weight)

        self.uw, self.dw = weighted_transpose(self.u, weight), weighted_transpose(self.d, weight)
        self.largest = abs(self.d).sum(axis=1)  # in each row, a bound on its dummies
        self.overlap = self.uw @ self.d
        self.gram = self.dw @ self.d - self.overlap.T @ self.overlap
        ridge = RIDGE * sparse.identity(self.gram.shape[0])
        self.factor = splu(sparse.csc_matrix(self.gram + ridge), "MMD_AT_PLUS_A", 0.0)

    def residuals(self, columns: Floats) -> Floats:
        """Return the `columns` less their prediction, in all rows."""
        of_units = self.uw @ columns
        sizes = np.sqrt(self.weight @ columns**2)
        b = self._solve(self.dw @ columns - self.overlap.T @ of_units, sizes)
        return columns - self.u @ (of_units - self.overlap @ b) - self.d @ b

    def sums(self, mix: Sparse) -> "Sums":
        """Prepare to compute ``mix @ residuals(columns)`` for any sparse columns."""
        on_units = mix @ self.u
        moments = dense(mix @ self.d - on_units @ self.overlap).T
        return Sums(self, mix, on_units, moments, self._solve(moments, abs(mix) @ self.largest))

    def reaches(self) -> Bools:
        """Mark the rows whose prediction is the same under all effects that fit equally well.

        Those are the rows in which it recovers arbitrary effects from the fitted rows alone.
        """
        rng, planted = np.random.default_rng(0), np.zeros(len(self.weight))
        for effect in self.effects:
            slopes = [values / (np.abs(values).max() or 1.0) for values in effect.slopes.values()]
            for variable in [1.0, *slopes] if effect.intercept else slopes:
                planted += rng.uniform(1, 2, effect.level.max() + 1)[effect.level] * variable
        return np.abs(self.residuals(planted)) < 1e-8

    def _solve(self, moments: Floats, sizes: Floats) -> Floats:
        """Solve for b. Where effects repeat each other, any of the solutions will do.

        `sizes` are those of the terms in each column of `moments`, before any cancelled.
        """
        b, miss = np.zeros(moments.shape), moments
        for _ in range(REFINEMENTS):
            b += self.factor.solve(miss)
            before, miss = miss, moments - self.gram @ b
            if (np.abs(miss - before) <= 1e-12 * sizes).all():  # what is left is rounding error
                return b
        raise SolverError("Fitting the fixed effects did not converge. Use fewer of them.")


class Sums(NamedTuple):
    """Some sums of residuals, for which no column is ever made dense.

    Attributes
    ----------
    on_units, moments
        ``mix @ U``, and the transpose of ``mix @ (D - U O)``.
    on_others
        The solution of the system for b, with those moments on the right.
    """

    fit: Extrapolation
    mix: Sparse
    on_units: Sparse
    moments: Floats
    on_others: Floats

    def of(self, columns: Sparse, *, within: bool = False) -> Floats:
        """Return the sums. `within` promises U'W columns = 0, as for whole units' residuals."""
        sums, of_others = dense(self.mix @ columns), self.fit.dw @ columns
        if not within:
            of_units = self.fit.uw @ columns
            sums -= dense(self.on_units @ of_units)
            of_others = of_others - self.fit.overlap.T @ of_units
        sums -= (of_others.T @ self.on_others).T
        return sums

    def gram(self, x: Sparse) -> Floats:
        """Return ``of(x)`` more quickly, if the mix is X'W."""
        return (
            dense(self.mix @ x - self.on_units @ self.on_units.T) - self.moments.T @ self.on_others
        )
