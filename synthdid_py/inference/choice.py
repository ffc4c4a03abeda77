"""Choose among the procedures for a model that can be refitted on other periods and units."""

from synthdid_py.core.model import DonorModel
from synthdid_py.core.shared import Resampling
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.crossfit import FOLDS, CrossFit
from synthdid_py.inference.end_of_sample import WINDOWS, EndOfSample
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.placebo import Placebos, count_placebos
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_count, refuse_unused

PROCEDURES = ("end_of_sample", "ttest", "placebo", "conformal", "none")
USUAL = reps_needed(0.05)  # "auto" ignores alpha, which must not change the estimate


def has_few_treated_periods(model: DonorModel) -> bool:
    """Say whether the pre-periods hold enough windows for the end-of-sample test."""
    first = model.study.cohorts[0]
    n_pre, n_post = model.n_pre, model.study.n_periods - first
    return n_pre - n_post >= max(USUAL - 1, (WINDOWS - 1) * n_post, model.min_periods)


def choose(model: DonorModel) -> str:
    """Choose the end-of-sample test if it has enough windows, else placebos, else the t-test."""
    if has_few_treated_periods(model):
        return "end_of_sample"
    if count_placebos(model.placebo_units(), model.study.n_periods) >= USUAL:
        return "placebo"
    n_pre = model.n_pre
    if n_pre >= 2 * FOLDS and n_pre - n_pre // FOLDS >= model.min_periods:
        return "ttest"
    return "end_of_sample"


def refuse_other_settings(name: str, resampling: Resampling, folds: int | None) -> None:
    """Refuse the settings that the procedure `name` would not use."""
    if name != "placebo":
        resampling.refuse_draws(name)
    if name != "ttest":
        refuse_unused(f"with inference={name!r}", folds=folds)
    if folds is not None:
        check_count("folds", folds, 2)


def procedure(model: DonorModel, name: str, resampling: Resampling, folds: int | None) -> Refits:
    """Set up one of the `PROCEDURES`, or for "auto" the one that suits the data."""
    if name == "auto":
        name = choose(model)
    refuse_other_settings(name, resampling, folds)
    if name == "ttest":
        return CrossFit(model, resampling, folds=folds or FOLDS)
    others = {"placebo": Placebos, "conformal": Conformal, "end_of_sample": EndOfSample}
    return others.get(name, Refits)(model, resampling)
