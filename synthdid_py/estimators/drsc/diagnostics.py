"""Notice poor overlap, ill-conditioned weights and exploded estimates, and say so."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.data.cells import Cells
from synthdid_py.errors import count, listing, show
from synthdid_py.estimators.drsc.bootstrap import spread
from synthdid_py.estimators.drsc.moment import Fitted, Moment, Piece, add_up
from synthdid_py.estimators.drsc.parts import Part
from synthdid_py.estimators.drsc.units import Stratum
from synthdid_py.notes import Note, alarm, doubt

RARE = 10  # times less common among a donor's units than among the treated
EXTRAPOLATING, EXPLODED = 3, 10  # sums of absolute weights, where 1 is interpolation
SHAKY = 0.3  # standard error of a weight
FEW_UNITS = 20


class Health(NamedTuple):
    """Averages over the treated of one part, whose total weight is `mass`.

    `size` is the sum of the absolute donor weights, and `leverage` that of the weights which the
    donors' units end up with. For each donor, `cover` is its reweighted mass relative to the
    treated's, which should be one, and `rare` the share of the treated whose like it hardly has.
    `widened` is the share of the treated for whom the local floor replaces the bandwidth.
    """

    part: Part
    mass: float
    size: float
    leverage: float
    singular: float
    widened: float
    cover: Floats
    rare: Floats


def examine(part: Part, moment: Moment, fitted: Fitted) -> Health:
    """Measure the fit to the sample itself."""
    counts, ratio = (moment.typical(a)[..., 0] for a in (fitted.counts, fitted.ratio))
    weights, mass = fitted.weights[..., 0], counts[:, 0].sum()
    treated, donors = counts[:, :1] / mass, counts[:, 1:] / mass
    relative = np.abs(ratio) * donors.sum(axis=(0, 2), keepdims=True)
    by_period = np.abs(fitted.weights[:, :, None] * fitted.ratio) * fitted.counts[:, 1:]
    return Health(
        part,
        mass,
        (np.abs(weights) * treated).sum(),
        (by_period.sum(axis=(0, 1, 3)) / fitted.counts[:, 0].sum(axis=(0, 2))).max(),
        (moment.weighting.singular(fitted.levels[:, :, 0, 1:]) * treated[:, 0]).sum(),
        (part.widened(moment) * treated).sum(),
        (ratio * donors).sum(axis=(0, 2)),
        ((relative > RARE) * treated).sum(axis=(0, 2)),
    )


def over_splits(healths: Sequence[Health]) -> Health:
    """Take the median of each measure of one part, as is done with its estimate."""
    parts, *measures = zip(*healths, strict=True)
    medians: list = [np.median(values, axis=0) for values in measures]
    return Health(parts[0], *medians)


def _worst(healths: list[Health], field: str) -> float:
    """Return the largest average of a measure behind any reported estimate."""
    sums: dict[object, Floats] = {}
    for health in healths:
        key = health.part.stratum.subgroup, health.part.pool
        sums[key] = sums.get(key, 0.0) + health.mass * np.array([getattr(health, field), 1.0])
    return max(total / mass for total, mass in sums.values())


def weight_notes(size: float, singular: bool, se: float = 0.0) -> list[Note]:
    """Say if the weights are ill-conditioned."""
    signs = []
    if singular:
        signs.append("they are not unique, as some donors' pre-period series are collinear")
    if size > EXTRAPOLATING:
        signs.append(f"their absolute values sum to {size:.3g}")
    if se > SHAKY:
        signs.append(f"one has a standard error of {se:.2g}")
    if not signs:
        return []
    note = doubt(
        "ill_conditioned",
        f"The weights are ill-conditioned: {'; '.join(signs)}. The pre-periods hardly tell the "
        "donors apart, so the protection from the synthetic control assumption is doubtful.",
        "Try fewer donors=, nonnegative=True or ridge=.",
        sentence="the weights are ill-conditioned.",
    )
    return [note]


def explosion_notes(leverage: float) -> list[Note]:
    """Warn if the estimate magnifies the donors' outcomes out of all proportion."""
    if leverage <= EXPLODED:
        return []
    note = alarm(
        "exploded",
        "The estimate may have exploded: the absolute weights on the donors' outcomes sum to "
        f"{leverage:.3g}, where 1 is an average. Do not rely on it.",
        "Try fewer donors=, nonnegative=True or ridge=, or with covariates a larger bandwidth= or "
        "a trimmed sample.",
        sentence="the estimate may have exploded.",
    )
    return [note]


def _overlap_notes(healths: list[Health], cells: Cells) -> list[Note]:
    scores = [np.maximum(h.rare / 0.05, np.abs(h.cover - 1) / 0.25) for h in healths]
    poor = [g for h, s in zip(healths, scores, strict=True) for g in h.part.pool.donors[s > 1]]
    if not poor:
        return []
    worst = int(np.argmax([score.max() for score in scores]))
    health, j = healths[worst], scores[worst].argmax()
    name, where = cells.labels.name, health.part.stratum.name
    severity = alarm if scores[worst].max() > 2 else doubt
    note = severity(
        "poor_overlap",
        f"Overlap is poor for {name} {listing(cells.labels[poor].unique())}. At worst, for {name} "
        f"{show(cells.labels[health.part.pool.donors[j]])}{where and ' with ' + where}, "
        f"{health.rare[j]:.0%} of the treated have covariates that are {RARE} times rarer in the "
        f"donor, and its reweighted units amount to {health.cover[j]:.0%} of the treated instead "
        "of 100%.",
        "Trim the sample to common covariate values, or choose other donors=.",
        sentence="overlap is poor.",
    )
    return [note]


def fit_notes(healths: list[Health], pieces: list[Piece], cells: Cells) -> list[Note]:
    """Return the doubts about the weights and the overlap."""
    errors = [
        np.nan_to_num(spread(totals.weights[:, 1:] / totals.mass[pool.start - 1, 1:])).max()
        for subgroup in {piece.subgroup for piece in pieces}
        for pool, totals in add_up([p for p in pieces if p.subgroup == subgroup]).items()
    ]
    size, singular = _worst(healths, "size"), _worst(healths, "singular") > 0.05
    return [
        *explosion_notes(_worst(healths, "leverage")),
        *weight_notes(size, singular, max(errors)),
        *_overlap_notes([h for h in healths if h.part.x.size], cells),
    ]


def sample_notes(parts: list[Part], strata: list[Stratum], placebos: bool) -> list[Note]:
    """Say where the covariates drift, or cells are too small for any inference but `placebos`."""
    notes, smallest = [], min(parts, key=lambda part: part.smallest)
    if smallest.smallest < FEW_UNITS and not placebos:
        where, noun = smallest.stratum.name, "row" if smallest.cross else "unit"
        note = doubt(
            "small_cells",
            f"The smallest cell has {count(smallest.smallest, noun)}{where and f' ({where})'}. "
            "The method needs many in every cluster and period, so its sampling error is poorly "
            "measured.",
            sentence="some cells are small, so the sampling error is poorly measured.",
        )
        notes.append(note)
    if smallest.x.size and _drift_pvalue(strata) < 0.001:
        note = alarm(
            "drifting_covariates",
            "The covariates' means change over time within clusters (p < 0.001). With "
            "cross-sections the method assumes that their distribution does not, so the estimate "
            "may be biased.",
            "Covariates that partition the data may change freely.",
            sentence="the covariates change over time, so the estimate may be biased.",
        )
        notes.append(note)
    return notes


def _drift_pvalue(strata: list[Stratum]) -> float:
    """Test that each covariate's mean is constant over time in every group and stratum."""
    from scipy.special import chdtrc

    statistic, freedom = np.zeros((2, strata[0].x.shape[1]))
    for stratum in strata:
        if stratum.time is None:
            return 1.0
        weight, group = stratum.weight, np.unique(stratum.group, return_inverse=True)[1]
        cell = np.unique(stratum.time * (group.max() + 1) + group, return_inverse=True)[1]
        for j, x in enumerate(stratum.x.T):
            gap = weight * (
                x - (np.bincount(group, weight * x) / np.bincount(group, weight))[group]
            )
            variance = np.bincount(cell, gap**2) + 1e-18 * np.bincount(cell, (weight * x) ** 2)
            statistic[j] += (np.bincount(cell, gap) ** 2 / variance.clip(1e-300)).sum()
            freedom[j] += cell.max() - group.max()
    return float(chdtrc(freedom, statistic).min() * len(freedom))
