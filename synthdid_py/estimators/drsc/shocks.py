"""Check whether whole clusters move by more than the bootstrap allows for.

Clusters may move apart without harm: parallel trends says nothing of the periods before the base,
and a synthetic control lets donors differ at will. So there are two steps.

1. Do the untreated clusters' changes differ by more than their sampling error?
2. If so, does the excess vanish where one of the two assumptions says that it must? Shocks would
   also part the donors after the base period, and also spoil the weights' fit before it.

States' real paths often resemble a mix of a few others for some years, and then part from it. So a
fit counts in step 2 only if it is nearly perfect, or if many clusters show only common factors.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.drsc.cell_errors import CellErrors, cell_errors
from synthdid_py.estimators.drsc.pools import Pool, Weighting
from synthdid_py.estimators.drsc.sample import MicroSample
from synthdid_py.inference.shocks import cluster_shocks, excess_variance
from synthdid_py.notes import Note, checks

LEVEL, MATERIAL = 0.05, 1.2  # of step 1: the level, and the least ratio of variances that matters
LUCK = 0.01  # the chance that shocks pass for an assumption in step 2
REFUTED = 0.001  # the level at which an assumption's misfit counts as more than sampling error
REMAINDER = 0.03  # the share of the clusters' variation that an assumption may leave unexplained
MANY = 10  # untreated clusters, with which common factors can be told from shocks


class Misfit(NamedTuple):
    """A sum of squares in units of the sampling variance: chi-squared, if that is all there is."""

    squares: float
    df: int

    @property
    def ratio(self) -> float:
        """The variance that is seen over the sampling variance."""
        return self.squares / self.df

    @property
    def pvalue(self) -> float:
        """The chance of so large a misfit from sampling error."""
        from scipy.special import chdtrc

        return float(chdtrc(self.df, self.squares)) if self.df > 0 else 1.0


@checks("whether there are shocks to whole clusters")
def shock_notes(sample: MicroSample) -> list[Note]:
    """Flag shocks that neither assumption accounts for."""
    errors, cells = cell_errors(sample), sample.cells.cells
    everyone = partial(trend_misfit, groups=np.arange(len(cells.start)), first=0, stops=cells.start)
    excess = everyone(errors)
    if excess.pvalue >= LEVEL or excess.ratio < MATERIAL:
        return []

    shocked = _with_shocks(errors, everyone)
    factors = _only_factors(errors, cells.never_treated)
    if all(_is_explained(sample, p, errors, shocked, excess.df, factors) for p in sample.pools):
        return []

    evidence = (
        f"The changes of {len(cells.start):,} clusters, while untreated, vary {excess.ratio:,.1f} "
        "times as much as sampling error explains, and neither parallel trends nor the weights "
        "clearly account for that."
    )
    advice = (
        "Use inference='placebo', which allows for them. With one treated cluster, a 95% interval "
        "needs 19 untreated ones in the data; they need not be among donors=. Rows that belong "
        "together, as a family's do, have the same effect unless they are merged."
    )
    return [cluster_shocks(evidence, advice)]


def _only_factors(errors: CellErrors, groups: Ints) -> bool:
    """Say whether there are many untreated groups, and a few common factors are all they have."""
    if len(groups) < MANY:
        return False
    differencing = np.diff(np.eye(errors.means.shape[1]), axis=0)
    variances = np.einsum("st,gtu,su->gs", differencing, errors.covariance[groups], differencing)
    return excess_variance(np.diff(errors.means[groups]), variances)[1] >= LEVEL


def _with_shocks(errors: CellErrors, misfit: Callable[[CellErrors], Misfit]) -> CellErrors:
    """Add to every cluster's error a random walk, of the size that accounts for the `misfit`."""
    from scipy.optimize import brentq

    adding = np.tri(errors.means.shape[1])

    def shocked(log_variance: float) -> CellErrors:
        return errors._replace(
            covariance=errors.covariance + np.exp(log_variance) * adding @ adding.T
        )

    # Shocks that are larger than all changes leave a ratio below one, and tiny ones change nothing.
    most = np.log(4 * (np.diff(errors.means) ** 2).sum())
    return shocked(brentq(lambda v: np.log(misfit(shocked(v)).ratio), most - 60, most, xtol=0.01))


def _is_explained(
    sample: MicroSample,
    pool: Pool,
    errors: CellErrors,
    shocked: CellErrors,
    df: int,
    factors: bool,
) -> bool:
    """Say whether an assumption fits within sampling error, and too well for such shocks.

    `df` is that of the shocks' variance, and `factors` the answer of `_only_factors`.
    """
    from scipy.special import fdtr

    stops, shares = np.full(len(pool.donors), pool.stop), sample.cells.cells.shares(pool.start)
    parallel = partial(trend_misfit, groups=pool.donors, first=pool.start - 1, stops=stops)
    nonnegative = sample.rule.weighting.nonnegative
    synthetic = partial(weights_misfit, shares=shares, pool=pool, nonnegative=nonnegative)
    # A pool that was chosen for its fit is the best of many.
    n_pools = min(math.comb(len(pool.candidates), len(pool.donors)), 10**30)
    for misfit, tries in ((parallel, 1), (synthetic, n_pools)):
        plain = misfit(errors)
        if plain.df <= 0 or plain.pvalue < REFUTED:
            continue
        left = misfit(shocked).ratio  # about one if there are shocks, with an F distribution
        chance = fdtr(plain.df, df, left)
        if factors and left < REMAINDER and chance < LUCK:
            return True
        if (factors or left < REMAINDER) and chance < LUCK / tries:
            return True
    return False


def trend_misfit(errors: CellErrors, groups: Ints, first: int, stops: Ints) -> Misfit:
    """Fit one trend, by generalized least squares, to the periods from `first` to the `stops`."""
    n = errors.means.shape[1]
    used = (np.arange(n - 1) >= first) & (np.arange(n - 1) < stops[:, None] - 1)
    differencing = np.diff(np.eye(n), axis=0) * used[:, :, None]  # (groups, changes, periods)
    roots = _inverse_root(differencing @ errors.covariance[groups] @ differencing.swapaxes(1, 2))

    # After whitening, the common trend is an ordinary regression.
    changes = (roots @ differencing @ errors.means[groups, :, None]).ravel()
    design = (roots * used[:, None]).reshape(-1, n - 1)
    trend, _, rank, _ = np.linalg.lstsq(design, changes, rcond=1e-10)
    df = np.count_nonzero(roots.any(axis=2)) - rank
    return Misfit(float(((changes - design @ trend) ** 2).sum()), int(df))


def weights_misfit(errors: CellErrors, shares: Floats, pool: Pool, nonnegative: bool) -> Misfit:
    """Fit the cohort's pre-periods with the donors' by generalized least squares."""
    df, before = pool.start - (len(pool.donors) - 1), slice(pool.start)
    if df <= 0:
        return Misfit(0.0, 0)
    gaps = errors.means[pool.donors, before] - shares @ errors.means[:, before]
    covariance = errors.covariance[:, before, before]
    weights = np.full(len(pool.donors), 1 / len(pool.donors))
    for _ in range(2):  # the gap's covariance depends on the weights
        loadings = shares.copy()
        loadings[pool.donors] = -weights
        whitened = gaps @ _inverse_root(np.tensordot(loadings**2, covariance, 1)).T
        weights = Weighting(nonnegative, 0.0)(whitened, np.zeros(pool.start))
    return Misfit(float(((weights @ whitened) ** 2).sum()), df)


def _inverse_root(covariance: Floats) -> Floats:
    """Return R with R'R the inverse. Directions without variance are left out."""
    values, vectors = np.linalg.eigh(covariance)
    varies = values > 1e-12 * values.max(axis=-1, keepdims=True)
    scales = varies / np.sqrt(np.where(varies, values, 1.0))
    return vectors.swapaxes(-1, -2) * scales[..., None]
