"""Standard errors, simultaneous bands and the pre-trend test, from the clusters' scores."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.cells import signature
from synthdid_py.estimators.csdid.averages import Estimates
from synthdid_py.estimators.csdid.effects import Effects
from synthdid_py.inference.inversion import rank_needed
from synthdid_py.inference.multipliers import CHUNK, NormalDraws
from synthdid_py.inference.parallel import run
from synthdid_py.results.frames import Wald, tidy_frame
from synthdid_py.results.hypothesis import HypothesisTest


@dataclass(frozen=True, eq=False)
class Table:
    """Estimates that are read together.

    `draws` holds the largest absolute t statistic of each bootstrap draw, or a normal law to draw
    from when bands are asked for. The rows of `layout` that `index` lacks are base periods.
    """

    wald: Wald
    draws: Floats | NormalDraws
    index: pd.Index
    layout: pd.Index
    alpha: float

    def frame(self, simultaneous: bool = False) -> pd.DataFrame:
        """Return the tidy frame, with pointwise intervals or a sup-t band."""
        table = self.wald.tidy(self.index, self.alpha)
        if simultaneous:
            table = self._widen(table)
        table = table.reindex(self.layout)
        table.loc[~self.layout.isin(self.index), "Estimate"] = 0.0
        return table

    def _widen(self, pointwise: pd.DataFrame) -> pd.DataFrame:
        """Widen the intervals to a band, which simulation error may not make narrower."""
        from scipy.special import stdtrit

        estimate, se, draws = self.wald.estimate, self.wald.se, self.draws
        maxima = np.sort(_maxima(draws.draw()[:, 0], se) if isinstance(draws, tuple) else draws)
        larger = len(maxima) - np.searchsorted(maxima, pointwise["t value"].abs())
        pvalue = np.maximum((1 + larger) / (1 + len(maxima)), pointwise["Pr(>|t|)"])
        beyond = rank_needed(self.alpha, len(maxima))
        reach = max(maxima[-beyond], -stdtrit(self.wald.df, self.alpha / 2)) * se
        band = np.column_stack([estimate - reach, estimate + reach])
        return tidy_frame(
            self.index, self.alpha, estimate=estimate, se=se, pvalue=pvalue, interval=band
        )


def _maxima(errors: Floats, se: Floats) -> Floats:
    return np.abs(errors[:, se > 0] / se[se > 0]).max(axis=1, initial=0)


class Uncertainty:
    """The joint error of the effects and the cohort sizes, to be passed on to their averages."""

    def __init__(
        self, effects: Effects, bootstrap: bool, reps: int, seed: int, n_jobs: int, progress: bool
    ) -> None:
        self.covariance = effects.scores @ effects.scores.T
        self._errors = _bootstrap(effects, reps, seed, n_jobs, progress) if bootstrap else None
        self._measured = effects.clusters.max(axis=1) > 1
        self._reps, self._seed = reps, seed

    def table(self, estimates: Estimates, index: pd.Index, layout: pd.Index, alpha: float) -> Table:
        """Attach standard errors. They are NaN where one cluster is compared with one other."""
        jacobian, draws = estimates.jacobian, None
        measured = jacobian[:, : len(self._measured)] @ self._measured > 0
        if self._errors is None:
            covariance = jacobian @ self.covariance @ jacobian.T
            variance = np.diag(covariance).clip(0)
            draws = NormalDraws(covariance[None], self._reps, self._seed)
        else:
            errors = self._errors @ jacobian.T
            variance = (errors**2).mean(axis=0)
        se = np.where(measured, np.sqrt(variance), np.nan)
        return Table(Wald(estimates.values, se), draws or _maxima(errors, se), index, layout, alpha)


def _bootstrap(effects: Effects, reps: int, seed: int, n_jobs: int, progress: bool) -> Floats:
    """Give each cluster's scores a random sign. Clusters meet the signs in the order of data."""
    scores, n = effects.scores, len(effects.estimate)
    influence = signature(scores[:n].T) / (np.abs(scores[:n]).max() or 1.0)
    order = np.argsort(influence + signature(scores[n:].T))
    step = max(CHUNK // reps, 1)
    chunks = [order[first : first + step] for first in range(0, len(order), step)]
    tasks = list(zip(chunks, np.random.default_rng(seed).spawn(len(chunks)), strict=True))

    def draw(share: list[tuple[np.ndarray, np.random.Generator]]) -> Floats:
        total = np.zeros((reps, len(scores)))
        for clusters, rng in share:
            bits = rng.integers(2, size=(reps, len(clusters)), dtype=bool)
            own = scores[:, clusters].T
            total += 2 * (bits.astype(float) @ own) - own.sum(axis=0)
        return total

    shares = [tasks[first::16] for first in range(min(len(tasks), 16))]  # few totals in memory
    return np.sum(run(draw, shares, n_jobs, progress, "Multipliers"), axis=0)


def pretrend_test(effects: Effects, covariance: Floats, before: Bools) -> HypothesisTest | str:
    """Return the Wald test that the effects marked `before` are zero, or why there is none."""
    from scipy.special import chdtrc

    cells = np.flatnonzero(before)
    if not len(cells):
        return "There is no pre-trend to test: no cohort has two periods before it can respond."
    own = covariance[np.ix_(cells, cells)]
    se = np.sqrt(np.diag(own))
    if (se > 0).all() and (effects.clusters[cells].max(axis=1) > 1).all():
        values, vectors = np.linalg.eigh(own / np.outer(se, se))
        parts, kept = effects.estimate[cells] / se @ vectors, values > 1e-10
        # Cohorts that are each other's controls may repeat a restriction; it then counts once.
        if np.abs(parts[~kept]).max(initial=0) < 1e-6:
            statistic, df = float(parts[kept] ** 2 @ (1 / values[kept])), int(kept.sum())
            null = f"all group-time effects before treatment are zero (chi-squared, df = {df})"
            return HypothesisTest(null, statistic, float(chdtrc(df, statistic)))
    return (
        f"The covariance of the {len(cells):,} pre-treatment effects is singular, as with too few "
        "clusters, so they have no joint test. Use event_study(simultaneous=True)."
    )
