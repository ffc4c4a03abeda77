"""Match the inference that the user asked for with what the data allow."""

from dataclasses import dataclass, replace

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.estimators.spt.estimands import Layout
from synthdid_py.estimators.spt.model import Inference
from synthdid_py.estimators.spt.program import Assumption
from synthdid_py.estimators.spt.sampling import Adjusted, Noise, sampled_noise, stated_noise
from synthdid_py.options import check_choice, check_number, check_resampling, refuse_unused

REPS = 1000
MOST_DRAWN = 250_000_000  # draws times cells; each copy takes 2 GB
STEP_POWER = -0.49


@dataclass(frozen=True)
class Request:
    """The inference options of `spt`, as given."""

    method: str
    se: str | None
    multiplier: str
    step: float | None
    reps: int | None
    seed: int
    n_jobs: int
    progress: bool

    def __post_init__(self) -> None:
        check_choice(
            "inference", self.method, "auto", "bootstrap", "studentized", "placebo", "none"
        )
        check_choice("multiplier", self.multiplier, "auto", "exponential", "normal")
        check_resampling(self.reps, self.seed, self.n_jobs)
        if self.step is not None:
            check_number("step", self.step)

    def settle(
        self, adjusted: Adjusted, group: Ints, layout: Layout, assumption: Assumption
    ) -> Inference:
        """Choose the procedure, refuse what it cannot use, and measure the noise that it needs."""
        panel, reps = adjusted.panel, self.reps or REPS
        method = self._method(panel)
        inference = Inference(method, reps, self.seed, self.n_jobs, self.progress)
        if method == "placebo":
            _require_placebos(layout)
        if method in ("placebo", "none"):
            return inference
        if method == "studentized":
            _require_plain(panel, assumption)
        if (held := reps * layout.cells.means.size) > MOST_DRAWN and method == "bootstrap":
            raise SynthdidError(
                f"{reps:,} draws of {layout.cells.means.size:,} cells are {held:,} numbers, and "
                f"the limit is {MOST_DRAWN:,}. Use fewer reps, or fewer periods with pre_periods."
            )
        if self.se is not None:
            noise = stated_noise(panel, group, self.se, reps, self.seed)
        else:
            kind = "normal" if method == "studentized" else self.multiplier
            noise = sampled_noise(
                adjusted, group, kind, reps, self.seed, self.n_jobs, self.progress
            )
        if method == "studentized":
            return replace(inference, noise=noise, inflation=_inflation(noise, layout))
        h = 1.0 if noise.n is None else (self.step or noise.n**STEP_POWER) * np.sqrt(noise.n)
        return replace(inference, noise=noise, h=float(h))

    def _method(self, panel: Panel) -> str:
        method, aggregate = self.method, panel.shape == "aggregate panel"
        if self.se is not None and not aggregate:
            raise SynthdidError(
                f"se= is for aggregate panels. These data ({panel.shape}) have rows to resample."
            )
        if method == "auto":
            method = "placebo" if aggregate and self.se is None else "bootstrap"
        if method in ("bootstrap", "studentized") and aggregate and self.se is None:
            raise SynthdidError(
                f"inference={method!r} needs sampling error, and an aggregate panel "
                f"({count(panel.n_treated_clusters, 'treated unit')} of {len(panel.units)}) has "
                "one row per cell. Give the cells' standard errors with se=, name the level of "
                "treatment with cluster=, or use inference='placebo'."
            )
        multiplier = None if self.multiplier == "auto" else self.multiplier
        if method != "bootstrap":
            refuse_unused(
                f"with inference={method!r}",
                multiplier=multiplier,
                step=self.step,
                se=None if method == "studentized" else self.se,
                reps=None if method == "placebo" else self.reps,
            )
        elif self.se is not None:
            exponential = None if multiplier == "normal" else multiplier
            refuse_unused("with se=, which gives no rows", multiplier=exponential, step=self.step)
        return method


def _require_placebos(layout: Layout) -> None:
    donors = len(layout.cells.never_treated)
    treated = len(layout.cells.start) - donors
    if donors <= treated:
        raise SynthdidError(
            f"Placebo inference needs more donors than treated units, and there are "
            f"{count(donors, 'donor')} for {treated:,} treated. Use the bootstrap, with se= or "
            "with micro data and cluster=; inference='none' gives the bounds alone."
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
            f"inference='studentized' does not cover {listing(used)}. Use inference='bootstrap'."
        )


def _inflation(noise: Noise, layout: Layout) -> Floats:
    """Return the factors that make the inverses of the estimated covariances unbiased.

    A panel's covariance is a Wishart matrix with one dimension per moment. Cross-sections estimate
    each cell's variance on its own.
    """
    cells = layout.cells
    dim = len(layout.overall()[0].pre) if noise.pooled else 1
    n, least = noise.sample_sizes(cells.start), max(20, 3 * dim)
    small = n < least - 1e-6
    if small.any():
        raise SynthdidError(
            f"inference='studentized' needs {least} units or rows per cell to estimate the "
            f"covariance, and {cells.labels.name} {listing(cells.labels[small])} have fewer (down "
            f"to {n.min():.0f}). Drop or merge those clusters, or use inference='bootstrap'."
        )
    return 1 / (1 - (dim + 2) / n)
