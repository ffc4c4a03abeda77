"""A model at work: the bounds, the range and the test of each estimand."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.bootstrap import Bootstrap
from synthdid_py.estimators.spt.bounds import Bounder
from synthdid_py.estimators.spt.covariance import Covariances, MomentErrors, own_errors
from synthdid_py.estimators.spt.criterion import EffectTest, RankTest
from synthdid_py.estimators.spt.layout import Estimand, Part, key
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.permutation import Permutation
from synthdid_py.estimators.spt.program import Groups
from synthdid_py.estimators.spt.ranges import DonorNoise
from synthdid_py.estimators.spt.sampling import Noise
from synthdid_py.estimators.spt.scaled import CohortPlacebos, Scaled
from synthdid_py.estimators.spt.search import Fits, Search
from synthdid_py.estimators.spt.weighted import Weighted
from synthdid_py.inference.inversion import Hull, rank_needed
from synthdid_py.inference.parallel import run


class Row(NamedTuple):
    """What is reported of one estimand, in the outcome's units."""

    bounds: Floats
    effect_range: Floats
    hull: Hull = Hull(np.nan, np.nan)
    pvalue: float = np.nan
    feasible: float = np.nan  # the p-value of the test that some weights fit
    # With too few placebos for the level asked: the highest that they allow, and its set's ends.
    attained: tuple[float, float, float] | None = None
    end_weights: Floats | None = None  # (2, groups): the donors' weights at the set's two ends

    @property
    def shown(self) -> tuple[float, float]:
        """The ends of the confidence set that is reported."""
        return self.attained[1:] if self.attained else self.hull[:2]


class Analysis:
    """It holds the solvers, the draws and the fits that estimands share. A result keeps none."""

    def __init__(self, model: Model) -> None:
        self.model, self.data = model, model.data
        rounding = 8 * np.finfo(float).eps * np.abs(model.layout.cells.means).max() / model.scale
        self.bounder = Bounder(model.assumption, self.data, float(rounding))
        self._pre_fits: dict[tuple, Fits] = {}
        self._placebos: dict[tuple, CohortPlacebos] = {}
        self._donor_noise: dict[tuple, DonorNoise] = {}
        self._ranges: dict[tuple, Floats] = {}

    def __reduce__(self) -> tuple:  # a worker in another process builds its own solvers
        return Analysis, (self.model,)

    @property
    def noise(self) -> Noise:
        """The sampling error of the cell means."""
        if self.model.inference.noise is None:
            raise SynthdidError(
                "This needs the sampling error of the cell means: fit micro data or give se=, with "
                "inference other than 'placebo' or 'none'."
            )
        return self.model.inference.noise

    @cached_property
    def draws(self) -> Groups:
        """The data, then the perturbed data; all estimands share them."""
        return self.noise.perturb(self.data, self.model.inference.h, self.model.scale)

    @cached_property
    def covariances(self) -> Covariances:
        """The sampling covariances, with those of small clusters shrunk."""
        return Covariances(self.noise, self.data, self.model.scale)

    def _search(self, part: Part, errors: MomentErrors, pre_fits: Fits | None = None) -> Search:
        assumption = self.model.assumption
        points, limits = assumption.program(part, self.data), assumption.limits((part,))
        return Search(points, errors, limits, pre_fits)

    def search(self, part: Part) -> Search:
        """Return the search over a part's weights, under their sampling covariance."""
        search = self._search(part, self.covariances.of(part), self._pre_fits.get(part.fit_key))
        self._pre_fits[part.fit_key] = search.pre_fits
        return search

    def placebos(self, part: Part) -> CohortPlacebos:
        """Return the stand-ins for a part's cohort."""
        if part.fit_key not in self._placebos:
            inference = self.model.inference
            settings = inference.reps, inference.seed, inference.progress
            placebos = CohortPlacebos(self.model.assumption, part, self.data, *settings)
            self._placebos[part.fit_key] = placebos
        return self._placebos[part.fit_key]

    @cached_property
    def overall_test(self) -> EffectTest:
        """The test of the overall effect, which also tests feasibility."""
        return self._test(self.model.layout.overall())

    def _test(self, estimand: Estimand) -> EffectTest:
        assumption, inference, data = self.model.assumption, self.model.inference, self.data
        if inference.method == "none":
            raise SynthdidError(
                "This fit has inference='none'. Fit it with inference to run a test."
            )
        if inference.scaled:
            cohorts = [self.placebos(part) for part in estimand]
            return Scaled(assumption, estimand, data, cohorts, inference.reps, inference.seed)
        if inference.method == "placebo":
            return Permutation(assumption, estimand, data, inference.reps, inference.seed)
        if inference.method == "bootstrap":
            return Bootstrap(assumption, estimand, self.draws, inference.h)
        if inference.inflation is not None:
            covariances, (part,) = self.noise.covariances, estimand
            errors = own_errors(part, data, covariances, inference.inflation, self.model.scale)
            return Weighted(estimand, [self._search(part, errors)], [True], plain=True)
        donor_starts = np.concatenate([data.start[part.donors] for part in estimand])
        independent = [part.cohort not in donor_starts for part in estimand]
        return Weighted(estimand, list(map(self.search, estimand)), independent, plain=False)

    def part_range(self, part: Part, search: Search | None = None) -> Floats:
        """Return the effects of the weights that fit about as well as the best, standardized.

        `search` is the part's, if it has been built already.
        """
        name = *part.fit_key, part.post_key
        if name not in self._ranges:
            bounds = self.bounder.extremes(part).bounds
            lower, upper = self._part_range(part, bounds, search)
            if self.bounder.admissible(part).exact:  # rounding must not leave out exact fits
                lower, upper = min(lower, bounds[0]), max(upper, bounds[1])
            self._ranges[name] = np.array([lower, upper])
        return self._ranges[name]

    def _part_range(self, part: Part, bounds: Floats, search: Search | None) -> Floats:
        assumption = self.model.assumption
        if self.model.inference.noise is None or assumption.over_time or assumption.affine:
            name = *part.fit_key, assumption.over_time and part.post_key
            if name not in self._donor_noise:
                self._donor_noise[name] = DonorNoise(assumption, part, self.data)
            return self._donor_noise[name].effect_range(self.bounder.effects(part), bounds)
        search = search or self.search(part)
        if not search.errors.df:  # there is nothing to fit
            return bounds
        budget = search.pre_fits.misfit[0] + search.errors.df
        return np.sort([search.furthest(budget, side) for side in (-1, 1)])

    def _test_of(self, estimand: Estimand) -> EffectTest | None:
        """Return the estimand's test, or None if every effect fits exactly."""
        if np.isinf(self.bounder.bounds(estimand)).all() and self.bounder.exact(estimand):
            return None
        overall = key(estimand) == key(self.model.layout.overall())
        return self.overall_test if overall else self._test(estimand)

    def _hull(self, test: EffectTest | None, estimand: Estimand, alpha: float) -> Hull:
        if test is None:
            return Hull(-np.inf, np.inf)
        lower, upper, holes = test.interval(alpha, self.bounder.centre(estimand))
        return Hull(lower * self.model.scale, upper * self.model.scale, holes)

    def overall_set(self, alpha: float) -> Hull:
        """Return the confidence set of the overall effect."""
        overall = self.model.layout.overall()
        return self._hull(self._test_of(overall), overall, alpha)

    def estimates(self, estimand: Estimand, test: EffectTest | None = None) -> Row:
        """Return an estimand's bounds and range. Its `test` may have built the searches already."""
        scale, built = self.model.scale, {}
        if self.model.inference.method == "weighted" and isinstance(test, Weighted):
            built = dict(zip(estimand, test.searches, strict=True))
        # Each cohort has its own weights, so their ranges average as their bounds do.
        ranges = [part.share * self.part_range(part, built.get(part)) for part in estimand]
        return Row(self.bounder.bounds(estimand) * scale, np.sum(ranges, axis=0) * scale)

    def row(self, estimand: Estimand, alpha: float) -> Row:
        """Bound an estimand and invert its test."""
        method = self.model.inference.method
        test = None if method == "none" else self._test_of(estimand)
        row = self.estimates(estimand, test)
        if method == "none":
            return row
        row = row._replace(hull=self._hull(test, estimand, alpha), pvalue=1.0)
        if test is None:
            return row
        row = row._replace(pvalue=test.pvalue(0.0), feasible=test.feasibility()[1])

        if method == "placebo" and isinstance(test, RankTest) and not rank_needed(alpha, test.reps):
            least = 1 / (test.reps + 1)
            lower, upper, _ = self._hull(test, estimand, least)
            row = row._replace(attained=(1 - least, lower, upper))
        if isinstance(test, Weighted) and test.end_weights:
            at_ends = np.zeros((2, len(self.data.start)))
            for total, each in zip(at_ends, test.end_weights, strict=True):
                for part, weights in zip(estimand, each, strict=True):
                    total[part.donors] += part.share * weights[: len(part.donors)]
            row = row._replace(end_weights=at_ends)
        return row

    def rows(self, estimands: list[Estimand], alpha: float) -> list[Row]:
        """Return `row` for each estimand, solving repeated ones once."""
        distinct = {key(estimand): estimand for estimand in estimands}
        inference = self.model.inference
        # What the tasks share is built first: neither the draws nor HiGHS may be raced for.
        run(self._prepare, list(distinct.values()), 1, inference.progress, "Bounds")
        rows = run(
            lambda estimand: self.row(estimand, alpha),
            list(distinct.values()),
            inference.n_jobs,
            inference.progress,
            "Confidence sets",
        )
        solved = dict(zip(distinct, rows, strict=True))
        return [solved[key(estimand)] for estimand in estimands]

    def _prepare(self, estimand: Estimand) -> None:
        self.bounder.bounds(estimand)
        if self.model.inference.method == "bootstrap":
            _ = self.draws
        for part in estimand if self.model.inference.scaled else ():
            self.placebos(part)
