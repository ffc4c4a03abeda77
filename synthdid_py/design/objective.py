"""The objective of a design as a function of the treated set, and lower bounds on it.

Given the set, every design splits into least squares problems on the simplex. The *control fits*
match the population (base design) or each treated unit (unit-level design) with the untreated
units. The *treated fit* matches the population with the treated units; in the unit-level design
it pays for each unit's control fit. Treating more units can only worsen a control fit, so the
control fits of a set bound those of all sets that contain it.

A batch of sets is an integer array with one set in each row, padded with -1.
"""

from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.solvers.simplex import Solution, simplex_least_squares

RIDGE = 1e-10  # of a point's squared length: keeps the Gram matrix of every set definite
EXACT = 1e-13  # a fit below this share of the points' mean squared length is perfect
ZERO = 1e-9  # a weight below this is rounding


class Relaxation(NamedTuple):
    """Control fits without some units, and the bound they give for sets that hold those units.

    The objective of such a set is at least `constant` plus its treated fit with cost `linear`.
    """

    fits: Solution
    linear: Floats
    constant: float


class Objective:
    """Equations 5 and 11 of Abadie and Zhao (2021) if `xi` is None; else 7, with A.2 and A.3."""

    def __init__(
        self,
        predictors: Floats,
        shares: Floats,
        xi: float | None,
        penalty: tuple[float, float],
        floor: float,
    ) -> None:
        points = predictors - shares @ predictors / shares.sum()
        if points.shape[1] > len(points):  # the same distances in fewer coordinates
            points = points @ np.linalg.qr(points.T).Q
        self.points, self.xi, self.floor = np.ascontiguousarray(points), xi, floor
        self.gram = self.points @ self.points.T
        length = self.gram.diagonal().copy()
        self.scale = float(length.mean()) or 1.0
        self.penalty = penalty[0] * length
        if xi is None:
            self.targets, distance = np.zeros_like(self.points[:1]), length[None]
            self.own = np.zeros((1, len(points)), bool)
        else:
            self.targets, distance = self.points, length + length[:, None] - 2 * self.gram
            self.own = np.eye(len(points), dtype=bool)
        self.control_penalty = penalty[1] * distance.clip(0)
        # As w² <= w, taking `ridge` off the linear cost more than undoes adding it here.
        self.ridge = RIDGE * np.maximum(length, 1e-6 * self.scale)
        self.gram[np.diag_indices(len(points))] += self.ridge
        self.root = self._relaxation(self._fit(np.arange(len(self.own)), self.own, 0.0))

    def relax(self, chosen: Ints, parent: Relaxation) -> Relaxation:
        """Take `chosen` out of the control fits of `parent`. Two units must remain."""
        rows = np.arange(len(self.own))
        banned = self.own | self._members(chosen[None])
        return self._relaxation(self._refit(rows, banned, parent))

    def treated_fit(self, sets: Ints, linear: Floats, floored: Bools | bool = True) -> Solution:
        """Fit the population with each set. Its `floored` units must reach the floor."""
        used = sets >= 0
        lower, upper = self.floor * (used & floored), np.where(used, np.inf, 0.0)
        return simplex_least_squares(self.points[sets], linear=linear, lower=lower, upper=upper)

    def values(self, sets: Ints, parent: Relaxation) -> Floats:
        """Return the objective of each set. All must hold the units that `parent` left out."""
        treated, controls = self._sides(sets, parent)
        return treated.value + (controls.value if self.xi is None else 0.0)

    def weights(self, chosen: Ints) -> tuple[Floats, Floats, float, bool]:
        """Return a set's treated and control weights, its objective, and whether a fit is perfect.

        Units that get no weight are released to the controls. Among control weights that fit
        perfectly, the most even are taken.
        """
        treated, controls = self._sides(chosen[None], self.root)
        own = treated.weights[0]
        if not self.floor and (own < ZERO).any():
            return self.weights(chosen[own >= ZERO])
        value = treated.value[0] + (controls.value[0] if self.xi is None else 0.0)
        perfect = controls.value <= EXACT * self.scale
        fitted = controls.weights
        if perfect.any():
            rows = np.flatnonzero(perfect) if self.xi is None else chosen[perfect]
            banned = self._members(chosen[None])
            fitted[perfect] = self._fit(rows, banned, fitted[perfect], 1e-9 * self.scale).weights
        control = fitted[0] if self.xi is None else own @ fitted
        control[control < ZERO] = 0.0
        weights = np.zeros(len(self.points))
        weights[chosen] = own
        exact = bool(perfect.any() or treated.value[0] <= EXACT * self.scale)
        return weights, control / control.sum(), float(value), exact

    def _sides(self, sets: Ints, parent: Relaxation) -> tuple[Solution, Solution]:
        banned, linear = self._members(sets), self.penalty[sets]
        if self.xi is None:
            controls = self._refit(np.zeros(len(sets), np.intp), banned, parent)
        else:
            used = sets >= 0
            controls = self._refit(sets[used], banned[used.nonzero()[0]], parent)
            linear[used] += self.xi * controls.value
        return self.treated_fit(sets, linear), controls

    def _members(self, sets: Ints) -> Bools:
        members = np.zeros((len(sets), len(self.points) + 1), bool)
        members[np.arange(len(sets))[:, None], sets] = True
        return members[:, :-1]

    def _refit(self, rows: Ints, banned: Bools, parent: Relaxation) -> Solution:
        """Repeat those of the parent's fits that use a banned unit."""
        weights, value = parent.fits.weights[rows], parent.fits.value[rows]
        stale = (banned & (weights > 0)).any(axis=1)
        if stale.any():
            weights[stale], value[stale] = self._fit(rows[stale], banned[stale], weights[stale])
        return Solution(weights, value)

    def _fit(self, rows: Ints, banned: Bools, start: Floats | float, ridge: float = 0) -> Solution:
        return simplex_least_squares(
            self.points,
            self.targets[rows],
            ridge=ridge,
            linear=self.control_penalty[rows],
            upper=np.where(banned, 0.0, np.inf),
            start=start,
        )

    def _relaxation(self, fits: Solution) -> Relaxation:
        if self.xi is None:
            return Relaxation(fits, self.penalty, float(fits.value[0]))
        return Relaxation(fits, self.penalty + self.xi * fits.value, 0.0)
