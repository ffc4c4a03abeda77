"""Fit the nuisance functions at the nodes, by local polynomials or with the user's learner.

Arrays end in (nodes, draws). `counts` holds the weight at each node and `sums` the weighted
outcomes; leading axes are separate problems, and broadcast.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError

MOST_ODDS = 0.99  # a learner's probability of being treated is cut here, with both sides equal


@dataclass(frozen=True, eq=False)
class LocalPolynomial:
    """Equations (7) and (9) with a normal kernel, whose width at each node is given."""

    nodes: Floats
    degree: int
    outcome_width: Floats
    ratio_width: Floats

    def regress(self, counts: Floats, sums: Floats) -> Floats:
        """Return the conditional means of the outcome."""
        return self._intercept(counts, sums, self.outcome_width)

    def ratio(self, treated: Floats, donors: Floats) -> Floats:
        """Return p_1 / p_g. Its normal equations are a regression's, with `treated` as the sums."""
        return self._intercept(donors, treated, self.ratio_width)

    def _intercept(self, counts: Floats, sums: Floats, width: Floats) -> Floats:
        if len(self.nodes) == 1:
            return sums / counts
        u = (self.nodes - self.nodes[:, None]) / width[:, None, None]
        kernel = np.exp(-0.5 * np.minimum((u * u).sum(axis=2), 400))  # denormal numbers are slow
        axes = range(u.shape[2])
        terms = [
            term
            for order in range(self.degree + 1)
            for term in itertools.combinations_with_replacement(axes, order)
        ]

        def smooth(term: tuple[int, ...], values: Floats) -> Floats:
            return (kernel * u[:, :, list(term)].prod(axis=2)) @ values

        moment = cache(lambda term: smooth(term, counts))
        row = _first_row_of_inverse(lambda i, j: moment(tuple(sorted(terms[i] + terms[j]))), terms)
        fitted = row[0] * smooth((), sums)
        for term, factor in zip(terms[1:], row[1:], strict=True):
            fitted += factor * smooth(term, sums)
        return fitted


def _first_row_of_inverse(entry: Callable[[int, int], Floats], terms: list) -> list[Floats]:
    """Eliminate the slopes of symmetric systems whose entries are arrays, last slope first.

    A trace of ridge on the slopes leaves a local constant where the data cannot give a slope.
    """
    p = len(terms)
    lower = {(i, j): entry(i, j) for i in range(p) for j in range(i + 1)}
    for k in range(p - 1, 0, -1):
        pivot = lower[k, k] + 1e-9 * entry(0, 0)
        factors = [lower[k, j] / pivot for j in range(k)]
        for i in range(k):
            for j in range(i + 1):
                lower[i, j] = lower[i, j] - lower[k, i] * factors[j]
        lower.update({(k, j): factor for j, factor in enumerate(factors)})
    row = [1 / lower[0, 0]]
    for k in range(1, p):
        row.append(-sum((lower[k, j] * row[j] for j in range(1, k)), lower[k, 0] * row[0]))
    return row


@dataclass(frozen=True, eq=False)
class Learner:
    """A scikit-learn regressor, cloned for every fit. Each unit is its own node."""

    nodes: Floats
    model: Any

    def regress(self, counts: Floats, sums: Floats) -> Floats:
        """Return the conditional means of the outcome."""
        counts, fitted = np.broadcast_to(counts, sums.shape), np.empty(sums.shape)
        for *problem, draw in np.ndindex(*sums.shape[:-2], sums.shape[-1]):
            at = (*problem, slice(None), draw)
            fitted[at] = self._predict(counts[at], sums[at])
        return fitted

    def ratio(self, treated: Floats, donors: Floats) -> Floats:
        """Return p_1 / p_g as the odds from a regression of being treated, on the two groups."""
        sizes = [side.sum(axis=-2, keepdims=True) for side in (treated, donors)]
        treated, donors = np.broadcast_arrays(treated / sizes[0], donors / sizes[1])
        share = self.regress(treated + donors, treated).clip(0, MOST_ODDS)
        return share / (1 - share) * sizes[0] / sizes[1]

    def _predict(self, counts: Floats, sums: Floats) -> Floats:
        from sklearn.base import clone

        rows = np.flatnonzero(counts > 0)
        weight, model = counts[rows] / counts[rows].mean(), clone(self.model)
        options = {keyword: weight} if (keyword := weight_keyword(model)) else {}
        if not options:  # repeat each row as often as its weight says, carrying the remainders
            rows = rows.repeat(np.diff(np.floor(np.r_[0, weight.cumsum()] + 0.5)).astype(np.intp))
        try:
            model.fit(self.nodes[rows], sums[rows] / counts[rows], **options)
            return np.ravel(model.predict(self.nodes))
        except ValueError as error:
            raise SynthdidError(
                f"learner= failed on a group with {len(rows):,} training rows: {error}"
            ) from error


def weight_keyword(model: Any) -> str | None:
    """Return the argument through which a regressor or pipeline takes weights, if it has one."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(model, Pipeline):
        name, last = model.steps[-1]
        return (inner := weight_keyword(last)) and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(model, "sample_weight") else None


def seeded(learner: Any, seed: int) -> Any:
    """Check the learner, and return a copy whose unset random states are `seed`."""
    try:
        from sklearn.base import BaseEstimator, clone, is_regressor
    except ImportError:
        raise SynthdidError("learner= needs one more package: pip install scikit-learn") from None

    if not isinstance(learner, BaseEstimator) or not is_regressor(learner):
        raise SynthdidError(
            f"learner={learner!r} must be a scikit-learn regressor, such as LinearRegression()."
        )
    states = {k: seed for k, v in learner.get_params().items() if "random_state" in k and v is None}
    return clone(learner).set_params(**states)
