"""Choose among the procedures for a model that can be refitted on other periods and units."""

import numpy as np

from synthdid_py.core.model import DonorModel
from synthdid_py.core.shared import Resampling
from synthdid_py.inference.conformal import AverageConformal, Conformal
from synthdid_py.inference.crossfit import FOLDS, CrossFit
from synthdid_py.inference.end_of_sample import WINDOWS, EndOfSample
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.placebo import Placebos, count_placebos
from synthdid_py.inference.prediction import LEAST_DONORS, ConservativePrediction, Prediction
from synthdid_py.inference.refits import AfterOnset, Refits
from synthdid_py.inference.stationarity import gaps_drift
from synthdid_py.options import check_choice, check_count, refuse_unused

PROCEDURES: dict[str, type[Refits]] = {
    kind.name: kind
    for kind in (
        Placebos,
        Prediction,
        ConservativePrediction,
        EndOfSample,
        CrossFit,
        Conformal,
        AverageConformal,
        Refits,
    )
}
USUAL = reps_needed(0.05)  # alpha must not change the estimate, as a switch to the t-test would


def across_donors(model: DonorModel) -> str | None:
    """Name the test that compares the treated with the donors, if there are enough for one.

    Such tests come first, because they do not need the gaps to be stationary.
    """
    if count_placebos(model.placebo_units(), model.study.n_periods) >= USUAL:
        return "placebo"
    # With the fewest donors, the one degree of freedom makes prediction a last resort.
    if len(model.study.donors) > LEAST_DONORS or needs_prediction(model):
        return "prediction"
    return None


def placebos_or_prediction(model: DonorModel) -> str:
    """Name the placebo test, unless it could never reject and the donors allow another."""
    units, n_periods = model.placebo_units(), model.study.n_periods
    too_few = count_placebos(units, n_periods) < reps_needed(model.study.alpha)
    return (
        "prediction" if too_few and (units.start == n_periods).sum() >= LEAST_DONORS else "placebo"
    )


def or_prediction(default: Refits) -> Refits:
    """Replace a default test that leaves the overall effect unbounded, if the donors allow it.

    The estimate stays the same. Prediction errors that are scaled down undercover in such designs.
    """
    model, overall = default.model, default.grid.overall
    if len(model.study.donors) < LEAST_DONORS:
        return default
    if isinstance(default, Placebos):
        is_unbounded = placebos_or_prediction(model) == "prediction"
    elif isinstance(default, AfterOnset):
        test = default.test(overall, overall.average(default.gaps))
        is_unbounded = bool(np.isinf(test.intervals(model.study.alpha)).any())
    else:  # t intervals are always bounded
        is_unbounded = False
    return ConservativePrediction(model, default.resampling) if is_unbounded else default


def needs_prediction(model: DonorModel) -> bool:
    """Say whether a test over time would fail on these gaps, and the donors allow another."""
    return len(model.study.donors) >= LEAST_DONORS and gaps_drift(model)


def has_few_treated_periods(model: DonorModel) -> bool:
    """Say whether the pre-periods hold enough windows for the end-of-sample test."""
    first = model.study.cohorts[0]
    n_pre, n_post = model.n_pre, model.study.n_periods - first
    return n_pre - n_post >= max(USUAL - 1, (WINDOWS - 1) * n_post, model.min_periods)


def over_time(model: DonorModel) -> str:
    """Name the test that compares the treated periods with earlier ones."""
    n_pre = model.n_pre
    has_folds = n_pre >= 2 * FOLDS and n_pre - n_pre // FOLDS >= model.min_periods
    return "ttest" if has_folds and not has_few_treated_periods(model) else "end_of_sample"


def check_folds(name: str, folds: int | None, holdout: str | None) -> str:
    """Check the t-test's settings. Return the procedure's `name`, which they settle if "auto"."""
    if folds is not None:
        check_count("folds", folds, 2)
    if holdout is not None:
        check_choice("holdout", holdout, "last", "first")
    if name == "auto" and (folds is not None or holdout is not None):
        return "ttest"
    if name != "ttest":
        refuse_unused(f"with inference={name!r}", folds=folds, holdout=holdout)
    return name


def procedure(
    model: DonorModel, name: str, resampling: Resampling, folds: int | None, holdout: str | None
) -> Refits:
    """Set up one of the `PROCEDURES`, or for "auto" the one that suits the data."""
    if name == "auto":
        name = across_donors(model) or over_time(model)
        return or_prediction(procedure(model, name, resampling, folds, holdout))
    if name != "placebo":
        resampling.refuse_draws(name)
    if name == "ttest":
        return CrossFit(model, resampling, folds=folds or FOLDS, holdout=holdout or "last")
    return PROCEDURES[name](model, resampling)
