"""What the summary says about the method's settings."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.data.cells import Cells
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing, show, warn
from synthdid_py.estimators.drsc.bandwidth import NEIGHBOURS
from synthdid_py.estimators.drsc.blocks import Settings
from synthdid_py.estimators.drsc.bootstrap import Symmetric
from synthdid_py.estimators.drsc.diagnostics import Health
from synthdid_py.estimators.drsc.pools import Comparison
from synthdid_py.estimators.drsc.request import Request
from synthdid_py.estimators.drsc.smoothers import weight_keyword
from synthdid_py.estimators.drsc.units import Roles
from synthdid_py.estimators.drsc.weights import Weighting
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.results.hypothesis import HypothesisTest


def micro_facts(
    panel: Panel, roles: Roles, healths: list[Health], binning: Floats | None, request: Request,
    test: HypothesisTest | str,
) -> dict[str, str]:  # fmt: skip
    """Return the summary's lines on the nuisances and the inference."""
    parts = [health.part for health in healths]
    settings, names, facts = parts[0].settings, np.array(panel.names.covariates, str), {}
    by = [str(labels.name) for labels in roles.by.values()]
    if splitting := dict.fromkeys([*by, *names[roles.discrete]]):
        strata = len({part.stratum for part in parts})
        facts["Strata"] = f"{strata:,}, by {listing(splitting, 8)}"
    if settings.learner is not None:
        facts["Learner"] = f"{type(settings.learner).__name__} on {listing(names, 8)}"
    elif not roles.discrete.all():
        facts["Smoothing"] = _smoothing(healths, names[~roles.discrete].tolist(), binning)
    means = "each donor's own" if settings.own_means else "the pooled donors'"
    folds = f"{settings.folds} folds (seed {request.seed})" if settings.folds > 1 else "none"
    facts["Moment"] = f"around {means} trend; cross-fitting: {folds}"
    drawn = "rows" if parts[0].cross else f"units ({panel.units.name})"
    facts["Inference"] = "none"
    if request.draws:
        facts["Inference"] = (
            f"multiplier bootstrap of {drawn}, taken as independent within clusters; "
            f"{request.draws:,} draws, symmetric interval"
        )
    if isinstance(test, HypothesisTest):
        facts["Donor trends"] = f"p = {test.pvalue:.3f} for one shared trend"
    return facts


def _widened(healths: list[Health]) -> float:
    return float(np.average([h.widened for h in healths], weights=[h.mass for h in healths]))


def _smoothing(healths: list[Health], names: list[str], binning: Floats | None) -> str:
    parts = [health.part for health in healths]
    widened = _widened(healths)
    widths = np.array([part.bandwidths for part in parts])

    def span(kind: int) -> str:
        ends = (dict.fromkeys([f"{h.min():.3g}", f"{h.max():.3g}"]) for h in widths[:, kind].T)
        return ", ".join(" to ".join(pair) for pair in ends)

    return (
        f"{listing(names)} by local polynomials of degree {parts[0].settings.degree}; bandwidth "
        f"{span(0)} for outcomes and {span(1)} for propensity ratios, widened for {widened:.0%} of "
        f"the treated to reach {NEIGHBOURS} neighbours in every cell"
    ) + (
        ""
        if binning is None
        else f"; binned (a grid twice as coarse differs by {binning.max():.1g})"
    )


def theory_findings(weighting: Weighting) -> dict[str, str]:
    """Flag penalized weights."""
    note = (
        "ridge= is outside the paper's theory (footnote 3). The penalty pulls the weights toward "
        "equality, which is harmless under parallel trends and biases the estimate if only the "
        "synthetic control assumption holds."
    )
    return {"penalized weights are outside the theory.": note} if weighting.ridge else {}


def nuisance_notes(settings: Settings, healths: list[Health]) -> list[str]:
    """Say where the nuisance estimators leave the theory, or the bandwidth that was asked for."""
    if settings.learner is None:
        notes = []
        if healths[0].part.x.shape[1] > 1 or settings.degree == 0:
            notes.append(
                "With a local constant or several continuous covariates, the smoothing bias may "
                "not vanish fast enough for the theory under the synthetic control assumption."
            )
        if settings.bandwidth is not None and (widened := _widened(healths)) >= 0.01:
            notes.append(
                f"bandwidth= holds fewer than {NEIGHBOURS} neighbours in some cell for "
                f"{widened:.0%} of the treated, and is widened there."
            )
        return notes
    notes = [
        "The theory under the synthetic control assumption covers the kernel version only. With "
        "learner=, the interval is justified under parallel trends"
        + (
            ", and only with cross-fitting, which folds=1 turns off."
            if settings.folds == 1
            else "."
        )
    ]
    if weight_keyword(settings.learner) is None:
        notes.append("The learner takes no sample_weight, so rows are repeated by their weights.")
    return notes


def pool_notes(pools: list[Comparison], cells: Cells, weighting: Weighting) -> list[str]:
    """Say where the pool leaves the weights nothing to choose, or nothing to miss."""
    free = not (weighting.ridge or weighting.nonnegative)
    single = sorted({p.start for p in pools if len(p.donors) == 1})
    exact = sorted({p.start for p in pools if free and len(p.donors) == p.start + 1})
    notes = []
    if single:
        notes.append(
            f"The cohort of {listing(cells.periods[single])} has a single donor in some period. "
            "There the estimate is a difference-in-differences, and needs parallel trends."
        )
    if exact:
        notes.append(
            f"The cohort of {listing(cells.periods[exact])} has as many donors as periods, so the "
            "weights fit any pre-periods exactly, noise included, and a good fit is no evidence."
        )
    return notes


def inference_notes(
    main: Symmetric, alpha: float, test: HypothesisTest | str, binning: Floats | None
) -> list[str]:
    """Say what is doubtful about the bootstrap, and what the trend test found."""
    notes, reps, se = [], main.errors.shape[1], main.se[0]
    if 0 < reps < reps_needed(alpha):
        notes.append(
            f"The intervals are unbounded: alpha={show(alpha)} needs at least "
            f"{reps_needed(alpha)} draws, and reps={reps}."
        )
    elif reps >= 199 and np.quantile(main.errors[0], 0.95) > 3 * se:
        notes.append(
            "The bootstrap draws are heavy-tailed or off-centre, so the standard error understates "
            "the uncertainty. Report the interval."
        )
    if binning is not None and (binning > main.se / 2).any():
        notes.append(
            warn(
                f"The estimate depends on the binning: a grid twice as coarse moves it by "
                f"{binning.max():.2g}. Use a larger bandwidth= or fewer continuous covariates."
            )
        )
    if isinstance(test, HypothesisTest) and test.pvalue <= alpha:
        notes.append(
            f"The donors do not share a trend (p = {test.pvalue:.3f}), so the estimate rests on "
            "the synthetic control assumption. See by_donor()."
        )
    return notes
