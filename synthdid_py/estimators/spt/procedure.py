"""Match the inference that the user asked for with what the data allow."""

from dataclasses import dataclass, replace

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.shared import Resampling
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.spt.layout import Layout
from synthdid_py.estimators.spt.model import Model, Procedure
from synthdid_py.estimators.spt.program import Assumption
from synthdid_py.estimators.spt.sampling import (
    Adjusted,
    Noise,
    check_draws,
    sampled_noise,
    stated_noise,
)
from synthdid_py.inference.inversion import reps_needed
from synthdid_py.inference.prediction import require_two_donors
from synthdid_py.options import check_choice, check_number, refuse_unused

REPS = 1000
STEP_POWER = -0.49
SAMPLING = ("weighted", "bootstrap", "studentized")  # the methods that rest on sampling error
BY_DONORS = ("placebo", "prediction")  # those that compare the treated with the donors


@dataclass(frozen=True)
class InferenceOptions:
    """The inference options of `spt`, as given."""

    method: str
    statistic: str
    se: str | None
    multiplier: str
    step: float | None
    resampling: Resampling

    def __post_init__(self) -> None:
        check_choice("inference", self.method, "auto", *SAMPLING, *BY_DONORS, "none")
        check_choice("statistic", self.statistic, "auto", "scaled", "raw")
        check_choice("multiplier", self.multiplier, "auto", "exponential", "normal")
        if self.step is not None:
            check_number("step", self.step)

    def procedure(
        self, adjusted: Adjusted, group: Ints, pulls: Floats, layout: Layout, assumption: Assumption
    ) -> Procedure:
        """Choose the procedure, refuse what it cannot use, and measure the noise that it needs.

        `pulls` are the rows' parts in the errors of the traits to balance.
        """
        panel, reps, seed = adjusted.panel, self.resampling.reps or REPS, self.resampling.seed
        n_jobs, progress = self.resampling.n_jobs, self.resampling.progress
        method = self._method(panel, assumption)
        self._refuse_unused(method)
        inference = Procedure(method, reps, seed, n_jobs, progress)
        if method == "none":
            return inference
        if method in BY_DONORS:
            return self._by_donors(replace(inference, method="placebo"), layout, assumption)

        if method == "weighted" and (assumption.over_time or assumption.affine):
            raise SynthdidError(
                "inference='weighted' is for convex weights on donors. With time or affine "
                "weights, use inference='bootstrap'."
            )
        if method == "studentized":
            _require_plain(panel, assumption)
        if method == "bootstrap":
            check_draws(reps, layout.cells.means.size)
        if self.se is not None:
            noise = stated_noise(adjusted, group, self.se, pulls.shape[1], reps, seed)
        else:
            kind = self.multiplier if method == "bootstrap" else "normal"
            adjusted = adjusted.unshrunk() if method == "weighted" else adjusted
            noise = sampled_noise(adjusted, group, pulls, kind, reps, seed, n_jobs, progress)
        if method == "studentized":
            return replace(inference, noise=noise, inflation=_inflation(noise, layout))
        h = 1.0 if noise.n is None else (self.step or noise.n**STEP_POWER) * np.sqrt(noise.n)
        return replace(inference, noise=noise, h=float(h))

    def _by_donors(self, inference: Procedure, layout: Layout, assumption: Assumption) -> Procedure:
        """Choose the statistic, and with it say when a prediction interval replaces its ranks."""
        if self.statistic == "scaled" and assumption.over_time:
            raise SynthdidError("Time weights have statistic='raw' only. Leave statistic out.")
        is_raw = self.statistic == "raw" or assumption.over_time
        if self.method == "prediction" and (is_raw or assumption.affine):
            raise SynthdidError(
                "inference='prediction' needs the scaled statistic, and convex weights on donors. "
                "With statistic='raw', over='time' or constraint='affine', use inference='placebo'."
            )
        if is_raw:
            _require_own_donors(layout)
            return inference
        if assumption.affine:  # they can fit closely by luck, so a misfit says little of an error
            return replace(inference, scaled=True)
        if self.method == "prediction":
            require_two_donors(len(layout.study.donors), "Use inference='none'.")
        least = {"auto": reps_needed(layout.study.alpha), "placebo": 0, "prediction": np.inf}
        return replace(inference, scaled=True, least_placebos=least[self.method])

    def with_prediction(self, model: Model) -> Model | None:
        """Put prediction intervals in place of a default permutation test, if they apply.

        Even with enough placebos that test can be unbounded, where many of them hold the treated.
        """
        is_default = self.method == "auto" and model.inference.least_placebos > 0
        if not is_default or model.inference_name != "placebo":
            return None
        if self.resampling.reps is not None and not model.placebos[1]:  # the user's reps are few
            return None
        other = replace(model, inference=replace(model.inference, least_placebos=np.inf))
        return other if other.inference_name == "prediction" else None

    def _method(self, panel: Panel, assumption: Assumption) -> str:
        aggregate = panel.shape == "aggregate panel"
        if self.se is not None and not aggregate:
            raise SynthdidError(
                f"se= is for aggregate panels. These data ({panel.shape}) have rows to resample."
            )
        if self.method in SAMPLING and aggregate and self.se is None:
            raise SynthdidError(
                f"inference={self.method!r} needs sampling error, and an aggregate panel "
                f"({count(panel.n_treated_clusters, 'treated unit')} of {len(panel.units)}) has "
                "one row per cell. Give the cells' standard errors with se=, name the level of "
                "treatment with cluster=, or use inference='placebo'."
            )
        if self.method != "auto":
            return self.method
        if aggregate and self.se is None:
            return "placebo"
        asks_for_draws = self.step is not None or self.multiplier != "auto"
        if asks_for_draws or assumption.over_time or assumption.affine:
            return "bootstrap"
        return "weighted"

    def _refuse_unused(self, method: str) -> None:
        reason = f"with inference={method!r}"
        multiplier = None if self.multiplier == "auto" else self.multiplier
        if method not in BY_DONORS and self.statistic != "auto":
            refuse_unused(reason, statistic=self.statistic)
        if method != "bootstrap":
            refuse_unused(reason, multiplier=multiplier, step=self.step)
        elif self.se is not None:
            exponential = None if multiplier == "normal" else multiplier
            refuse_unused("with se=, which gives no rows", multiplier=exponential, step=self.step)
        if method not in SAMPLING:
            refuse_unused(reason, se=self.se)
        if method in ("studentized", "prediction", "none"):
            refuse_unused(reason, reps=self.resampling.reps)


def _require_own_donors(layout: Layout) -> None:
    """Refuse the raw statistic where its placebos cannot mimic how the cohorts share donors."""
    donors = len(layout.cells.never_treated)
    treated = len(layout.cells.start) - donors
    if donors <= treated and len(layout.cells.cohorts) > 1:
        raise SynthdidError(
            "With several cohorts, placebos of the raw statistic need more donors than treated "
            f"units, and there are {count(donors, 'donor')} for {treated:,} treated. Use the "
            "scaled statistic with over='units', or inference='none'."
        )


def _require_plain(panel: Panel, assumption: Assumption) -> None:
    """Refuse the settings under which the moments' covariance has another form."""
    settings = {
        "staggered adoption": len(panel.cohorts) > 1,
        "covariates": panel.x.size,
        "time weights": assumption.over_time,
        "affine weights": assumption.affine,
        "a tolerance": assumption.tolerance,
        "balance": len(assumption.balance),
    }
    if used := [name for name, on in settings.items() if on]:
        raise SynthdidError(
            f"inference='studentized' does not cover {listing(used)}. Leave inference out."
        )


def _inflation(noise: Noise, layout: Layout) -> Floats:
    """Return the factors that make the inverses of the estimated covariances unbiased.

    A panel's covariance is a Wishart matrix with one dimension per moment. Cross-sections estimate
    each cell's variance on its own.
    """
    cells = layout.cells
    dim = len(layout.overall()[0].pre) if noise.pooled else 1
    n, least = noise.sample_sizes(cells), max(20, 3 * dim)
    small = n < least - 1e-6
    if small.any():
        raise SynthdidError(
            f"inference='studentized' needs {least} units or rows per cell to estimate the "
            f"covariance, and {cells.labels.name} {listing(cells.labels[small])} have fewer (down "
            f"to {n.min():.0f}). Drop or merge those clusters, or use inference='weighted'."
        )
    return 1 / (1 - (dim + 2) / n)
