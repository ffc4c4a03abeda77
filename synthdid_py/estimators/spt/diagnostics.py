"""Tests of the assumption and of its special cases (Remark 4.2, eq. 13)."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.estimators.spt.bootstrap import SLACK, select
from synthdid_py.estimators.spt.layout import Part, pool
from synthdid_py.estimators.spt.permutation import swap, swaps
from synthdid_py.estimators.spt.program import Groups
from synthdid_py.inference.inversion import rank_pvalue
from synthdid_py.results.hypothesis import HypothesisTest


def feasibility(analysis: Analysis) -> HypothesisTest:
    """Test that some admissible weights fit the moments that do not involve the effect."""
    model = analysis.model
    statistic, pvalue = analysis.overall_test.feasibility()
    if model.inference.in_outcome_units:
        statistic *= model.scale**2
    fitted = "every donor's gap" if model.assumption.over_time else "the pre-trends"
    return HypothesisTest(f"some admissible weights fit {fitted}", statistic, pvalue)


def low_rank(analysis: Analysis) -> HypothesisTest:
    """Test that the effects are an affine function of the points (Proposition 3.2)."""
    model, draws = analysis.model, analysis.draws
    values = np.zeros(len(draws.means))
    for part in model.layout.overall():
        for batch in np.array_split(np.arange(len(values)), len(values) // 100 + 1):
            points, effects = model.assumption.moments(part, select(draws, batch))
            points = points - points.mean(axis=1, keepdims=True)
            effects = (effects - effects.mean(axis=1, keepdims=True))[..., None]
            fitted = points @ np.linalg.pinv(points, 1e-10) @ effects
            values[batch] += ((effects - fitted) ** 2).sum(axis=(1, 2))
    slack = SLACK * max(float(np.median(values)), 1e-6)
    return HypothesisTest(
        "affine weights identify a point (the trends have low rank)",
        values[0] * model.scale**2,
        rank_pvalue((1 + model.inference.h) * values[0] - slack, values[1:]),
    )


def did_weights(analysis: Analysis) -> HypothesisTest:
    """Test that donors weighted by their sizes fit the pre-trends: parallel pre-trends."""
    model, data, inference = analysis.model, analysis.data, analysis.model.inference
    estimand = model.layout.overall()

    def misses(part: Part, groups: Groups) -> Floats:
        points = model.assumption.moments(part, groups)[0]
        return pool(points, groups.sizes[..., part.donors], slice(None))

    if inference.method == "placebo":
        tables = swaps(estimand, data.start, inference.reps, inference.seed)
        drawn = np.hstack([misses(p, swap(data, t)) for p, t in zip(estimand, tables, strict=True)])
        own, others = drawn[0], drawn[1:]
    else:  # the moments are linear, so the plain bootstrap is valid
        errors = analysis.noise.source.draw()[..., data.means.shape[1]]
        draws = analysis.noise.perturb(data, 1.0, model.scale)
        # The donors' shares are estimated too; the cohorts' are in the draws already.
        sizes = data.sizes + np.pad(errors, ((1, 0), (0, 0))) * ~np.isin(
            data.start, [p.cohort for p in estimand]
        )
        drawn = np.hstack([misses(part, draws._replace(sizes=sizes)) for part in estimand])
        own, others = drawn[0], drawn[1:] - drawn[0]
    statistic = float((own**2).sum())
    return HypothesisTest(
        "the difference-in-differences weights fit the pre-trends",
        statistic * model.scale**2,
        rank_pvalue(statistic - 1e-12, (others**2).sum(axis=1)),
    )
