"""What the summary says about the nuisance functions and the bootstrap, on micro data."""

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing, show
from synthdid_py.estimators.drsc.binning import NEIGHBOURS
from synthdid_py.estimators.drsc.diagnostics import Health
from synthdid_py.estimators.drsc.settings import Settings
from synthdid_py.estimators.drsc.smoothers import weight_keyword
from synthdid_py.estimators.drsc.units import Roles
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.tests import Ranks
from synthdid_py.notes import Note, alarm, doubt, info
from synthdid_py.results.hypothesis import HypothesisTest


def nuisance_facts(
    panel: Panel, roles: Roles, healths: list[Health], binning: Floats | None, seed: int
) -> dict[str, str]:
    """Return the summary's lines on the nuisances."""
    parts = [health.part for health in healths]
    settings, names, facts = parts[0].settings, np.array(panel.names.covariates, str), {}
    if splitting := dict.fromkeys([*roles.by.columns, *names[roles.discrete]]):
        strata = len({part.stratum for part in parts})
        facts["Strata"] = f"{strata:,}, by {listing(splitting, 8)}"
    if settings.learner is not None:
        facts["Learner"] = f"{type(settings.learner).__name__} on {listing(names, 8)}"
    elif not roles.discrete.all():
        facts["Smoothing"] = _smoothing(healths, names[~roles.discrete].tolist())
        if binning is not None:
            facts["Smoothing"] += (
                f"; binned (a grid twice as coarse differs by {binning.max():.1g})"
            )
    means = "each donor's own" if settings.own_means else "the pooled donors'"
    folds = f"{settings.folds} folds (seed {seed})" if settings.folds > 1 else "none"
    if settings.splits > 1:
        folds = f"{settings.folds} folds, median of {settings.splits} splits (seed {seed})"
    facts["Moment"] = f"around {means} trend; cross-fitting: {folds}"
    return facts


def _widened(healths: list[Health]) -> float:
    return float(np.average([h.widened for h in healths], weights=[h.mass for h in healths]))


def _smoothing(healths: list[Health], names: list[str]) -> str:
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
    )


def nuisance_notes(settings: Settings, healths: list[Health]) -> list[Note]:
    """Say where the nuisance estimators leave the theory, or the bandwidth that was asked for."""
    notes = []
    if settings.learner is not None:
        finding = (
            "The theory under the synthetic control assumption covers the kernel version only. "
            "With learner=, the interval is justified under parallel trends"
        )
        if settings.folds == 1:
            finding += ", and only with cross-fitting, which folds=1 turns off"
        notes.append(info("beyond_paper", finding + "."))
        if weight_keyword(settings.learner) is None:
            finding = "The learner takes no sample_weight, so rows are repeated by their weights."
            notes.append(info("repeated_rows", finding))
        return notes
    if healths[0].part.x.shape[1] > 1 or settings.degree == 0:
        finding = (
            "With a local constant or several continuous covariates, the smoothing bias may not "
            "vanish fast enough for the theory under the synthetic control assumption."
        )
        sentence = "smoothing over the covariates may bias the estimate."
        notes.append(info("beyond_paper", finding, sentence=sentence))
    if settings.bandwidth is not None and (widened := _widened(healths)) >= 0.01:
        finding = (
            f"bandwidth= holds fewer than {NEIGHBOURS} neighbours in some cell for {widened:.0%} "
            "of the treated, and is widened there."
        )
        notes.append(info("widened_bandwidth", finding))
    return notes


def bootstrap_notes(
    coefficients: list[Ranks], alpha: float, test: HypothesisTest | str, binning: Floats | None
) -> list[Note]:
    """Say what is doubtful about the tests of the overall effect and the subgroups'."""
    overall, notes = coefficients[0], []
    reps = len(overall.errors)
    if reps < reps_needed(alpha):
        finding = (
            f"The intervals are unbounded: alpha={show(alpha)} needs at least "
            f"{reps_needed(alpha)} draws, and reps={reps}."
        )
        sentence = f"with {reps} draws, the intervals are unbounded."
        notes.append(info("unbounded", finding, sentence=sentence))
    elif reps >= 199 and np.quantile(np.abs(overall.errors), 0.95) > 3 * overall.se[0]:
        note = doubt(
            "heavy_tails",
            "The bootstrap draws are heavy-tailed or off-centre, so the standard error understates "
            "the uncertainty.",
            "Report the interval.",
            sentence="the draws are heavy-tailed, so the standard error is too small.",
        )
        notes.append(note)
    if binning is not None and (binning > [tests.se[0] / 2 for tests in coefficients]).any():
        note = alarm(
            "coarse_bins",
            "The estimate depends on the binning: a grid twice as coarse moves it by "
            f"{binning.max():.2g}.",
            "Use a larger bandwidth= or fewer continuous covariates.",
            sentence="the estimate depends on how the covariates are binned.",
        )
        notes.append(note)
    if isinstance(test, HypothesisTest) and test.pvalue <= alpha:
        finding = (
            f"The donors do not share a trend (p = {test.pvalue:.3f}), so the estimate rests on "
            "the synthetic control assumption."
        )
        sentence = (
            "the donors do not share a trend, so the estimate rests on the synthetic control."
        )
        notes.append(info("trends_differ", finding, "See by_donor().", sentence=sentence))
    return notes
