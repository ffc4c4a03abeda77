"""A model at work: the bounds, the range and the test of each estimand."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import NamedTuple, cast

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.bootstrap import Bootstrap
from synthdid_py.estimators.spt.bounds import Bounder
from synthdid_py.estimators.spt.covariance import (
    Covariances,
    MomentErrors,
    own_errors,
    share_errors,
)
from synthdid_py.estimators.spt.criterion import EffectTest
from synthdid_py.estimators.spt.layout import Estimand, Part, key
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.permutation import Permutation
from synthdid_py.estimators.spt.predicted import Predicted, each_donor, same_donor
from synthdid_py.estimators.spt.program import Groups
from synthdid_py.estimators.spt.ranges import DonorNoise, sampled_range, usual_margin
from synthdid_py.estimators.spt.sampling import Noise
from synthdid_py.estimators.spt.scaled import CohortPlacebos, Scaled, combine, permuted
from synthdid_py.estimators.spt.search import Fits, Search
from synthdid_py.estimators.spt.spread import Whitened
from synthdid_py.estimators.spt.weighted import Weighted
from synthdid_py.inference.inversion import Hull
from synthdid_py.inference.parallel import run

RANGE_ALPHA = 0.05  # the range lies within the set of this level, whatever the fit's own alpha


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
    fraction: float = 1.0  # of the range's usual margin of misfit, that the test allows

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
        self._whitened: dict[tuple, Whitened] = {}
        self._placebos: dict[tuple, CohortPlacebos] = {}
        self._earlier_placebos: dict[tuple, CohortPlacebos] = {}
        self._donor_noise: dict[tuple, DonorNoise] = {}
        self._ranges: dict[tuple, Floats] = {}

    def at_share(self, share: float) -> "Analysis":
        """Return the analysis under another `min_share`, with the moments of this one.

        Weights that met tighter caps meet looser ones, so the placebos then start from them. At
        a share of zero they start afresh, since `Scaled` then depends on which best fit is found.
        """
        other = Analysis(self.model.with_min_share(share))
        other._whitened = self._whitened
        for name in {"draws", "covariances"} & vars(self).keys():
            setattr(other, name, getattr(self, name))
        assumption = self.model.assumption
        if 0 < share < assumption.min_share and np.isinf(assumption.max_weight):
            other._earlier_placebos = self._placebos
        return other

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
        if assumption.min_share:
            of_shares = share_errors(assumption, part, self.data, self.noise)
            errors = errors._replace(donors=errors.donors + of_shares)
        limits = assumption.limits((part,), self.data.sizes)
        return Search(assumption.program(part, self.data), errors, limits, pre_fits)

    def search(self, part: Part) -> Search:
        """Return the search over a part's weights, under their sampling covariance."""
        search = self._search(part, self.covariances.of(part), self._pre_fits.get(part.fit_key))
        self._pre_fits[part.fit_key] = search.pre_fits
        return search

    def whitened(self, part: Part) -> Whitened:
        """Return a part's moments, measured against their spread across units."""
        if part.fit_key not in self._whitened:
            self._whitened[part.fit_key] = Whitened(self.model.assumption, part, self.data)
        return self._whitened[part.fit_key]

    def placebos(self, part: Part, predicts: bool) -> CohortPlacebos:
        """Return the stand-ins for a part's cohort, for a prediction interval or a rank test."""
        name, data, inference = (*part.fit_key, predicts), self.data, self.model.inference
        if name not in self._placebos:
            if predicts:
                stand_ins, excluded = each_donor(part, data.start)
            else:
                stand_ins = excluded = permuted(part, data.start, inference.reps, inference.seed)
            assumption, moments = self.model.assumption, self.whitened(part)
            placebos = CohortPlacebos(assumption, part, data, moments, stand_ins, excluded)
            placebos.fit(inference.progress, self._earlier_placebos.get(name))
            self._placebos[name] = placebos
        return self._placebos[name]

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
            predicts = self.model.predicts(estimand)
            cohorts = [self.placebos(part, predicts) for part in estimand]
            if predicts:
                return Predicted(assumption, estimand, data, cohorts, same_donor(estimand))
            picks = combine(cohorts, inference.reps, inference.seed)
            return Scaled(assumption, estimand, data, cohorts, picks)
        if inference.method == "placebo":
            return Permutation(assumption, estimand, data, inference.reps, inference.seed)
        if inference.method == "bootstrap":
            return Bootstrap(assumption, estimand, self.draws, inference.h)
        if inference.inflation is not None:
            covariances, (part,) = self.noise.covariances, estimand
            errors = own_errors(part, data, covariances, inference.inflation, self.model.scale)
            return Weighted(estimand, [self._search(part, errors)], [True], plain=True)
        return self._weighted(estimand)

    def _weighted(self, estimand: Estimand) -> Weighted:
        donor_starts = np.concatenate([self.data.start[part.donors] for part in estimand])
        independent = [part.cohort not in donor_starts for part in estimand]
        return Weighted(estimand, list(map(self.search, estimand)), independent, plain=False)

    @property
    def _has_sampled_misfit(self) -> bool:
        """Whether the range measures misfit by the sampling error, and not by the donors' fits."""
        assumption = self.model.assumption
        return not (self.model.inference.noise is None or assumption.over_time or assumption.affine)

    def donor_noise(self, part: Part) -> DonorNoise:
        """Return a part's misfit, measured by that of the donors."""
        assumption, adjusted = self.model.assumption, self.model.adjusted_range
        name = *part.fit_key, assumption.over_time and part.post_key
        if name not in self._donor_noise:
            moments = None if assumption.over_time else self.whitened(part)
            self._donor_noise[name] = DonorNoise(assumption, part, self.data, moments, adjusted)
        return self._donor_noise[name]

    def part_range(self, part: Part, fraction: float, search: Search | None = None) -> Floats:
        """Return the effects of the weights that fit about as well as the best, standardized.

        They may use a `fraction` of the usual margin. `search` is the part's, if it has been built.
        """
        name = *part.fit_key, part.post_key, fraction
        if name not in self._ranges:
            bounds = self.bounder.extremes(part).bounds
            if self._has_sampled_misfit:
                search = search or self.search(part)
                lower, upper = sampled_range(search, bounds, fraction, self.model.adjusted_range)
            else:
                lower, upper = self.donor_noise(part).effect_range(part, bounds, fraction)
            if self.bounder.admissible(part).exact:  # rounding must not leave out exact fits
                lower, upper = min(lower, bounds[0]), max(upper, bounds[1])
            self._ranges[name] = np.array([lower, upper])
        return self._ranges[name]

    def estimates(
        self, estimand: Estimand, fraction: float = 1.0, test: EffectTest | None = None
    ) -> Row:
        """Return an estimand's bounds and range. Its `test` may have built the searches already.

        Where the weighted test applies, it decides the `fraction` of the margin itself.
        """
        searches: list[Search | None] = [None] * len(estimand)
        if self._has_sampled_misfit:
            is_built = self.model.inference.method == "weighted" and isinstance(test, Weighted)
            weighted = cast("Weighted", test) if is_built else self._weighted(estimand)
            searches = list(weighted.searches)
            if self.model.adjusted_range:
                pairs = zip(estimand, weighted.searches, strict=True)
                margin = sum(part.share * usual_margin(own.errors.df) for part, own in pairs)
                fraction = _fraction(weighted.misfit_allowed(RANGE_ALPHA), margin)
        # Each cohort has its own weights, so their ranges average as their bounds do.
        ends = np.zeros(2)
        for part, search in zip(estimand, searches, strict=True):
            ends += part.share * self.part_range(part, fraction, search)
        scale = self.model.scale
        return Row(self.bounder.bounds(estimand) * scale, ends * scale, fraction=fraction)

    def _within_set(self, estimand: Estimand, test: EffectTest, hull: Hull) -> Row:
        """Return the bounds, and the range with no more misfit than the set `hull` allows."""
        fraction = 1.0
        if isinstance(test, Scaled):
            margin = sum(self.donor_noise(part).margin for part in estimand)
            fraction = _fraction(test.misfit_allowed(hull), margin)
        row = self.estimates(estimand, fraction, test)
        if np.isnan(hull.lower):
            return row
        # For the weighted and the scaled test, this only removes the solvers' tolerance.
        return row._replace(effect_range=row.effect_range.clip(*self._in_units(hull)[:2]))

    def _test_of(self, estimand: Estimand) -> EffectTest | None:
        """Return the estimand's test, or None if every effect fits exactly."""
        if np.isinf(self.bounder.bounds(estimand)).all() and self.bounder.exact(estimand):
            return None
        overall = key(estimand) == key(self.model.layout.overall())
        return self.overall_test if overall else self._test(estimand)

    def _hull(self, test: EffectTest | None, estimand: Estimand, alpha: float) -> Hull:
        """Invert a test. The ends are standardized."""
        if test is None:
            return Hull(-np.inf, np.inf)
        return test.interval(alpha, self.bounder.centre(estimand))

    def _in_units(self, hull: Hull) -> Hull:
        return Hull(hull.lower * self.model.scale, hull.upper * self.model.scale, hull.holes)

    def set_by_level(self, estimand: Estimand) -> Callable[[float], Hull]:
        """Return an estimand's confidence set as a function of alpha."""
        test = self._test_of(estimand)
        return lambda alpha: self._in_units(self._hull(test, estimand, alpha))

    def overall_set(self, alpha: float) -> Hull:
        """Return the confidence set of the overall effect."""
        overall = self.model.layout.overall()
        return self._in_units(self._hull(self._test_of(overall), overall, alpha))

    def row(self, estimand: Estimand, alpha: float) -> Row:
        """Bound an estimand and invert its test."""
        if self.model.inference.method == "none":
            return self.estimates(estimand)
        test = self._test_of(estimand)
        if test is None:
            return self.estimates(estimand)._replace(hull=Hull(-np.inf, np.inf), pvalue=1.0)

        # A rank test has no bounded set at a level below this one.
        least_alpha = 0.0
        if isinstance(test, Scaled | Permutation) and not isinstance(test, Predicted):
            least_alpha = 1 / (test.reps + 1)
        hull_at = cache(lambda level: self._hull(test, estimand, level))
        hull, pvalue, attained = hull_at(alpha), test.pvalue(0.0), None
        if alpha < least_alpha * (1 - 1e-9):
            attained = (1 - least_alpha, *self._in_units(hull_at(least_alpha))[:2])

        if self.model.adjusted_range:
            row = self._within_set(estimand, test, hull_at(max(RANGE_ALPHA, least_alpha)))
        else:
            row = self.estimates(estimand, test=test)
        return row._replace(
            hull=self._in_units(hull),
            pvalue=pvalue,
            feasible=test.feasibility()[1],
            attained=attained,
            end_weights=self._end_weights(estimand, test, hull),
        )

    def _end_weights(self, estimand: Estimand, test: EffectTest, hull: Hull) -> Floats | None:
        """Average the cohorts' convex weights on donors at the ends of a bounded set."""
        assumption = self.model.assumption
        if assumption.over_time or assumption.affine or not np.isfinite(hull[:2]).all():
            return None
        at_ends = np.zeros((2, len(self.data.start)))
        for total, each in zip(at_ends, test.weights_at_ends(hull), strict=True):
            for part, weights in zip(estimand, each, strict=True):
                total[part.donors] += part.share * weights[: len(part.donors)]
        return at_ends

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
            self.placebos(part, self.model.predicts(estimand))


def _fraction(allowed: float, margin: float) -> float:
    """Return the part of the range's margin that a test allows."""
    return float(np.clip(allowed / margin, 0, 1))
