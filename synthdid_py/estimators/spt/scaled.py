"""The permutation test with the scaled statistic, the default for aggregate panels.

It swaps roles as `permutation` does, and differs in what it ranks. The moments are whitened by
their covariance across units, recent trends count for more, and the criterion's rise from the post
moment is divided by

    the misfit before adoption + the placebos' median misfit + a floor.

So a unit that was always hard to fit is not for that reason extreme. With the effect removed, all
of this treats the units alike, and the test is exact where the raw one is.

All placebos share one array of points, with a row for every unit. A placebo's target is the mean of
its stand-ins' rows, and its weights must keep off them.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.estimators.spt.criterion import CHUNK, RankTest
from synthdid_py.estimators.spt.layout import Estimand, Part
from synthdid_py.estimators.spt.program import Assumption, Groups
from synthdid_py.estimators.spt.spread import Spread
from synthdid_py.inference.assignments import lists_all, rotated
from synthdid_py.inference.inversion import Hull
from synthdid_py.inference.parallel import run
from synthdid_py.solvers.simplex import Solution, shared_least_squares

# These constants set the test's power, never its size. They were chosen on real placebo panels.
RECENCY = 2.0  # the last pre-trend's squared miss counts e^2 times as much as the first's
POST_WEIGHT = 1.5
FLOOR = 0.05  # of a unit's whitened variance; it matters where most units are fitted exactly


def with_members(part: Part, start: Ints) -> Part:
    """Return the part with its cohort's units put before its donors."""
    return replace(part, donors=np.r_[np.flatnonzero(start == part.cohort), part.donors])


class CohortPlacebos:
    """One cohort's stand-ins and their fits before adoption, which all its effects share.

    Attributes
    ----------
    stand_ins : (assignments, members)
        Rows of `with_members`. The first assignment is the data.
    weights, misfit
        Each assignment's best fit of the whitened pre-trends; the weights are a sparse array.
    """

    def __init__(
        self, assumption: Assumption, part: Part, data: Groups, reps: int, seed: int, progress: bool
    ) -> None:
        from scipy.sparse import csr_array, vstack

        sizes, everyone = data.sizes[data.start == part.cohort], with_members(part, data.start)
        n_units, self.n_trends = len(everyone.donors), assumption.n_moments(part)
        self.shares = sizes / sizes.sum()
        self.complete = lists_all((len(sizes), len(part.donors)), reps)
        if self.complete:
            every = itertools.combinations(range(n_units), len(sizes))
            self.stand_ins = rotated(np.array(list(every)))
        else:
            rng = np.random.default_rng([seed, part.cohort])
            drawn = [rng.choice(n_units, len(sizes), replace=False) for _ in range(reps)]
            self.stand_ins = np.array([np.arange(len(sizes)), *drawn])

        self.points = points = assumption.program(everyone, data)[:, :-1].copy()
        self.spread = Spread(points[:n_units, : self.n_trends])
        recent = np.exp(RECENCY * np.linspace(0, 1, self.n_trends))
        whitener = self.spread.whitener * np.sqrt(recent * self.n_trends / recent.sum())
        points[:, : self.n_trends] = points[:, : self.n_trends] @ whitener
        limits = assumption.limits((everyone,))

        def fit(stand_ins: Ints) -> tuple:
            targets = self.shares @ points[stand_ins]
            weights, misfit = shared_least_squares(points, targets, stand_ins, *limits)
            return csr_array(weights), misfit

        batches = np.array_split(self.stand_ins, len(self.stand_ins) * len(points) // CHUNK + 1)
        weights, misfits = zip(*run(fit, batches, 1, progress, "Placebos"), strict=True)
        self.weights, self.misfit = vstack(weights).tocsr(), np.concatenate(misfits)

    def noise(self) -> Floats:
        """Return each assignment's noise: its misfit per trend, steadied by the median's."""
        steadied = (self.misfit + np.median(self.misfit)) / max(self.n_trends, 1)
        return steadied + FLOOR * self.shares @ self.shares


def _combine(cohorts: list[CohortPlacebos], reps: int, seed: int) -> Ints:
    """Choose an assignment of each cohort for every placebo: (1 + placebos, cohorts)."""
    counts = [len(cohort.stand_ins) for cohort in cohorts]
    if len(cohorts) == 1 or math.prod(counts) <= reps + 1:
        return np.indices(counts).reshape(len(counts), -1).T
    picks = np.random.default_rng(seed).integers(counts, size=(reps + 1, len(counts)))
    picks[0] = 0
    for i, cohort in enumerate(cohorts):
        if not cohort.complete:  # its assignments are a random sample already
            picks[:, i] = np.arange(reps + 1)
    return picks


class Scaled(RankTest):
    """The test of one estimand. `cohorts` holds the placebos of each of its parts."""

    finds_holes = False

    def __init__(
        self,
        assumption: Assumption,
        estimand: Estimand,
        data: Groups,
        cohorts: list[CohortPlacebos],
        reps: int,
        seed: int,
    ) -> None:
        self._cohorts, self._picks = cohorts, _combine(cohorts, reps, seed)
        everyone = tuple(with_members(part, data.start) for part in estimand)
        self._places = assumption.places(everyone)
        triples = zip(cohorts, self._places, self._picks.T, strict=True)
        self._stand_ins = np.hstack(
            [rows.start + cohort.stand_ins[pick] for cohort, (rows, _), pick in triples]
        )
        self._shares = np.concatenate([cohort.shares for cohort in cohorts])
        self._points = assumption.joint(everyone, data)
        self._per_effect = np.zeros(len(self._points))  # how the last column moves with the effect
        self._spread = float(np.ptp(self._points[:, -1])) * len(estimand)

        # Replace the post moment by what the pre-trends do not predict of it.
        sds = []
        for part, cohort, (rows, columns) in zip(everyone, cohorts, self._places, strict=True):
            slopes, sd = cohort.spread.forecast(part)
            trends = self._points[rows, columns][:, : cohort.n_trends]
            self._points[rows, -1] -= part.share * trends @ slopes
            self._points[rows, columns] = cohort.points
            # A point is the cohort less a unit, so it rises as the unit's effect is removed.
            self._per_effect[rows][: len(cohort.shares)] = part.share
            sds.append(part.share * sd / POST_WEIGHT)
        self._sd = float(np.linalg.norm(sds))
        self._points[:, -1] /= self._sd
        self._per_effect /= self._sd

        super().__init__(assumption, everyone, len(self._picks) - 1)
        self.base = self.pre
        relative = np.array(sds) / self._sd
        noise = [cohort.noise()[pick] for cohort, pick in zip(cohorts, self._picks.T, strict=True)]
        self.divisor = relative**2 @ noise
        if not assumption.affine:
            self.speed = 1 / self._sd

        # The effect at which the data's best fit before adoption also fits after it.
        first = np.arange(1)
        gap = self._weights[0] @ self._points[:, -1] - self._pooled(self._points, first)[0, -1]
        self._best = float(-gap / self.pull(first, self._weights[:1])[0, -1])
        if len(estimand) > 1:
            self.divisor[0] *= self._sharing(everyone, relative, len(data.start))
            self._improve_starts()

    def _improve_starts(self) -> None:
        """Give every placebo nearly its best weights, which spares most of the joint problems.

        Each cohort's few assignments are refitted on their own, once pulled down and once up. A
        placebo then goes the best part of the way to the fits that lessen its post moment.
        """
        everyone = np.arange(self.reps + 1)
        points, targets = self.points(everyone, self._best)
        moments, pull = self._weights @ points - targets, 2 * np.sqrt(np.median(self.divisor))
        steps = np.empty_like(self._weights)
        for i, cohort in enumerate(self._cohorts):
            rows, columns = self._places[i]
            own = np.column_stack([points[rows, columns], points[rows, -1]])
            # Code each pair of an assignment and a direction as one number, and fit it once.
            pairs = 2 * self._picks[:, i] + (moments[:, -1] < 0)
            distinct, which = np.unique(pairs, return_inverse=True)
            assignment, upwards = np.divmod(distinct, 2)
            stand_ins, start = cohort.stand_ins[assignment], cohort.weights[assignment].toarray()
            aims = cohort.shares @ own[stand_ins]
            aims[:, -1] = start @ own[:, -1] + np.where(upwards, pull, -pull)
            fits = shared_least_squares(own, aims, stand_ins, *self._part_limits[i], start)
            steps[:, rows] = (fits.weights - start)[which]

        # The stride that minimizes |moments + stride * change|^2.
        change = steps @ points
        stride = -(moments * change).sum(axis=1) / (change**2).sum(axis=1).clip(1e-300)
        self._weights += stride.clip(0, 1)[:, None] * steps
        self._record(everyone, self._best, points, targets, optimal=False)

    def _sharing(self, everyone: Estimand, sds: Floats, n_groups: int) -> float:
        """Return the factor by which the cohorts' common donors can raise the data's variance.

        The real cohorts all carry the errors of the donors that they share. Placebo cohorts are
        drawn independently, and do not. The factor takes a donor's errors to be alike in all.
        """
        together, apart, treated = np.zeros(n_groups), 0.0, 0.0
        for part, cohort, (rows, _), sd in zip(
            everyone, self._cohorts, self._places, sds, strict=True
        ):
            weights = sd * self._weights[0, rows][: len(part.donors)]
            together[part.donors] += weights
            apart += weights @ weights
            treated += sd**2 * cohort.shares @ cohort.shares
        return float((treated + together @ together) / (treated + apart))

    def _pooled(self, values: Floats, problems: Ints) -> Floats:
        """Pool the stand-ins' rows of `values` within cohorts, and sum over the cohorts."""
        return self._shares @ values[self._stand_ins[problems]]

    def batch_size(self) -> int:
        """Count the problems whose weights and targets fit in memory; the points are shared."""
        return CHUNK // (len(self._points) + self._stand_ins.shape[1] * self._points.shape[1])

    def fit_pre(self, problems: Ints, points: Floats) -> tuple[Floats, Floats]:
        """Return the cohorts' own fits."""
        pairs = list(zip(self._cohorts, self._picks[problems].T, strict=True))
        weights = np.hstack([cohort.weights[pick].toarray() for cohort, pick in pairs])
        return weights, np.sum([cohort.misfit[pick] for cohort, pick in pairs], axis=0)

    def minimize(self, problems: Ints, points: Floats, target: Floats | float) -> Solution:
        """Solve the problems with the weights kept off the stand-ins."""
        excluded, start = self._stand_ins[problems], self._weights[problems]
        return shared_least_squares(points, np.asarray(target), excluded, *self.limits, start)

    def points(self, problems: Ints, effect: float) -> tuple[Floats, Floats]:
        """Return the units' points once the effect is removed, and each placebo's target."""
        points = self._points.copy()
        points[:, -1] += effect * self._per_effect
        return points, self._pooled(points, problems)

    def pull(self, problems: Ints, weights: Floats) -> Floats:
        """Return how the moments move with the effect: only the last does."""
        pull = np.zeros((len(problems), self._points.shape[1]))
        pull[:, -1:] = -self._pooled(self._per_effect[:, None], problems)
        pull[:, -1] += weights @ self._per_effect
        return pull

    def scan(self, rank: int) -> tuple[float, float]:
        """Start with steps below the data's noise, and reach well beyond the donors' spread."""
        step = self._sd * float(np.sqrt(self.divisor[0]))
        return step / 2, 4 * (self._spread + step)

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the set, from a centre that reaches to effects which are known to stand."""
        inside = [*centre, self._best]
        if self.pvalue(0.0) > alpha:  # with ties, zero can stand alone
            inside.append(0.0)
        return super().interval(alpha, (min(inside), max(inside)))
