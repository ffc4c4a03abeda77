"""Restrictions on the weights beyond the pre-trends: balance and caps (Remark 4.1, section 6)."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import OptionError, SynthdidError, count, listing, show
from synthdid_py.estimators.spt.layout import Estimand, Layout
from synthdid_py.estimators.spt.program import Assumption, Groups
from synthdid_py.solvers.linear import Polytope

Balance = str | Iterable[str] | Mapping[str, float | tuple[float, float]] | None


def allowed_gaps(balance: Balance) -> dict[str, tuple[float, float]]:
    """Read `balance` as the allowed range of donors minus treated, for each covariate."""
    if not isinstance(balance, Mapping):
        listed = isinstance(balance, Iterable) and not isinstance(balance, str)
        names: Any = balance if listed else [] if balance is None else [balance]
        balance = dict.fromkeys(names, 0.0)
    gaps = {}
    for name, gap in balance.items():
        ends: Any = (-float(gap), gap) if isinstance(gap, Real) else gap
        numeric = np.shape(ends) == (2,) and all(isinstance(end, Real) for end in ends)
        if not numeric or not ends[0] <= ends[1]:
            raise SynthdidError(
                f"balance[{name!r}]={gap!r} must be the largest gap allowed, or a (lower, upper) "
                "range for the donors' mean minus the treated mean."
            )
        gaps[name] = float(ends[0]), float(ends[1])
    return gaps


class Traits(NamedTuple):
    """The columns to balance, in standard deviations across groups."""

    means: Floats  # (groups, traits), before any adoption
    ranges: Floats  # (traits, 2): the gaps allowed
    pulls: Floats  # (rows, traits): each row's part in the sampling error of its group's mean
    varying: list[str]  # those that vary within groups


def group_traits(panel: Panel, group: Ints, gaps: dict[str, tuple[float, float]]) -> Traits:
    """Average the columns to balance."""
    early = panel.time < panel.cohorts[0]
    traits, ranges = np.empty((group.max() + 1, len(gaps))), np.empty((len(gaps), 2))
    pulls = np.zeros((len(early), len(gaps)))
    varying: list[str] = []
    if not gaps:
        return Traits(traits, ranges, pulls, varying)
    member, weight = group[panel.unit][early], panel.weight[early]
    cell = member * panel.n_periods + panel.time[early]
    for j, (name, ends) in enumerate(gaps.items()):
        bad = early & ~np.isfinite(panel.extra[name])
        if bad.any():
            raise SynthdidError(
                f"balance needs {name!r} in every row before adoption, but it is missing or "
                f"infinite for {panel.locate(bad)}. Fill it in, as with the cluster's mean."
            )
        values = panel.extra[name][early]
        means = np.bincount(member, weight * values) / np.bincount(member, weight)
        sd = (
            means.std() if means.std() > 1e-12 * np.abs(means).max() else np.abs(means).max() or 1.0
        )
        traits[:, j], ranges[j] = (means - means.mean()) / sd, np.array(ends) / sd
        if np.abs(values - means[member]).max() > 1e-9 * sd:
            varying.append(name)
            # Rows differ from their cell by chance; cells differ from each other by more.
            by_cell = np.bincount(cell, weight * values)[cell] / np.bincount(cell, weight)[cell]
            pulls[early, j] = weight / np.bincount(member, weight)[member] * (values - by_cell) / sd
    return Traits(traits, ranges, pulls, varying)


def check_share(share: float, name: str = "min_share") -> None:
    """Refuse anything but a number from 0 to 1."""
    if not 0 <= share <= 1:
        raise OptionError(f"{name}={share!r} must be a number from 0 to 1; 0.1 is a tenth.")


def check_cap(assumption: Assumption, layout: Layout, estimand: Estimand) -> None:
    """Refuse caps under which the weights cannot sum to one."""
    for part in estimand:
        k, cap = assumption.n_weights(part), assumption.max_weight
        cohort = f"the cohort of {show(layout.cells.dates[part.cohort])}"
        if k * cap < 1 - 1e-12:
            raise SynthdidError(
                f"max_weight={cap:g} cannot hold: the {count(k, 'weight')} of {cohort} must sum "
                f"to one. Allow at least 1/{k}."
            )
        if (total := assumption.caps(part, layout.cells.sizes).sum()) < 1 - 1e-12:
            raise SynthdidError(
                f"max_weight={cap:g} and min_share={assumption.min_share:g} cannot both hold: the "
                f"weights of {cohort} could sum to {total:.3g} at most. Loosen one of them."
            )


def check_restrictions(
    assumption: Assumption, layout: Layout, data: Groups, names: list[str]
) -> None:
    """Refuse restrictions that no weights can meet, naming the first that fails."""
    check_cap(assumption, layout, layout.overall())
    for part in layout.overall():  # it has the fewest donors of all estimands
        k, caps = assumption.n_weights(part), assumption.caps(part, data.sizes)
        cohort = f"the cohort of {show(layout.cells.dates[part.cohort])}"
        if assumption.min_share:
            cohort += f" under min_share={assumption.min_share:g}"
        rows = np.vstack([np.ones(k), assumption.imbalance(part, data).T]) if names else np.ones(0)
        ends = np.vstack([[1.0, 1.0], assumption.balance])
        for used in range(2, len(names) + 2):
            floor = -np.inf if assumption.affine else 0.0
            if Polytope(rows[:used], ends[:used, 0], ends[:used, 1], floor, caps).is_empty():
                others = f" together with {listing(names[: used - 2])}" if used > 2 else ""
                raise SynthdidError(
                    f"No admissible weights balance {names[used - 2]!r}{others} for {cohort}. "
                    f"Allow a gap, as in balance={{{names[used - 2]!r}: 0.5}}, or leave it out."
                )
