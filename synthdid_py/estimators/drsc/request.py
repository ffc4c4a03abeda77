"""Check the options, and match them with what the data allow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing, nearest
from synthdid_py.estimators.drsc.blocks import Settings
from synthdid_py.estimators.drsc.pools import Comparison
from synthdid_py.estimators.drsc.smoothers import seeded
from synthdid_py.estimators.drsc.units import MOST_LEVELS, Roles
from synthdid_py.estimators.drsc.weights import Weighting
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_count,
    check_number,
    check_resampling,
    refuse_unused,
)

REPS, MOST_DEGREE, MOST_SMOOTHED = 500, 3, 3


@dataclass(frozen=True)
class Request:
    """The options of `drsc` for pools and inference, as given."""

    alpha: float
    control_group: str
    horizon: int | None
    inference: str
    reps: int | None
    seed: int
    n_jobs: int
    progress: bool

    def __post_init__(self) -> None:
        check_alpha(self.alpha)
        check_choice("control_group", self.control_group, "never", "not_yet")
        check_choice("inference", self.inference, "auto", "bootstrap", "placebo", "none")
        check_resampling(self.reps, self.seed, self.n_jobs)
        if self.horizon is not None:
            check_count("horizon", self.horizon, 0)
        if self.inference == "none":
            refuse_unused("with inference='none'", reps=self.reps)

    @property
    def not_yet(self) -> bool:
        """Whether later adopters are donors."""
        return self.control_group == "not_yet"

    @property
    def draws(self) -> int:
        """The number of bootstrap draws."""
        return 0 if self.inference == "none" else self.reps or REPS

    def check_shape(self, panel: Panel) -> None:
        """Refuse an inference that does not fit the data's shape."""
        aggregate = panel.shape == "aggregate panel"
        if aggregate and self.inference == "bootstrap":
            raise SynthdidError(
                "inference='bootstrap' resamples units within clusters, and an aggregate panel "
                f"({count(panel.n_treated_clusters, 'treated unit')} of {len(panel.units)}) has "
                "one row per cell. Name the level of treatment with cluster=, or use "
                "inference='placebo'."
            )
        if not aggregate and self.inference == "placebo":
            raise SynthdidError(
                f"inference='placebo' is for aggregate panels. Average these data ({panel.shape}) "
                "by cluster and period first, or use inference='bootstrap'."
            )

    def facts(self, pools: list[Comparison], weighting: Weighting) -> dict[str, str]:
        """Return the summary's lines on donors and weights."""
        sizes = sorted({len(pool.donors) for pool in pools})
        donors = f"{sizes[0]}" + (f" to {sizes[-1]}" if len(sizes) > 1 else "")
        kind = "never treated"
        if self.not_yet:
            kind = "not yet treated, " + (
                "by period" if self.horizon is None else "fixed by cohort"
            )
        reach = "" if self.horizon is None else f"; effects up to event time {self.horizon}"
        return {"Donors": f"{donors}, {kind}{reach}", "Weights": str(weighting)}


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The options of `drsc` for the nuisance functions, as given."""

    folds: int
    bandwidth: float | Mapping[str, float] | None
    degree: int
    learner: Any
    moment: str
    nonnegative: bool
    ridge: float

    def __post_init__(self) -> None:
        check_count("folds", self.folds)
        check_count("degree", self.degree, 0)
        if self.degree > MOST_DEGREE:
            raise SynthdidError(f"degree={self.degree} must be at most {MOST_DEGREE}.")
        check_choice("moment", self.moment, "pooled", "by_donor")
        check_number("ridge", self.ridge, zero=True)
        if not isinstance(self.nonnegative, bool | np.bool_):
            raise SynthdidError(f"nonnegative={self.nonnegative!r} must be True or False.")

    @property
    def weighting(self) -> Weighting:
        """How the weights are solved."""
        return Weighting(bool(self.nonnegative), float(self.ridge))

    def refuse_for_aggregates(self, panel: Panel, by: object) -> None:
        """Refuse everything that needs units within clusters."""
        reason = "on an aggregate panel, which has one row per cluster and period"
        if panel.names.covariates:
            raise SynthdidError(
                f"Covariates ({listing(panel.names.covariates)}) cannot be used {reason}. Leave "
                "them out, or give micro data and name the level of treatment with cluster=."
            )
        moment = None if self.moment == "pooled" else self.moment
        folds = self.folds if self.folds > 2 else None
        refuse_unused(reason, by=by, folds=folds, learner=self.learner, moment=moment)
        self._refuse_kernel(reason)

    def settle(self, panel: Panel, roles: Roles, seed: int) -> Settings:
        """Return the settings for micro data."""
        names = [n for n, d in zip(panel.names.covariates, roles.discrete, strict=True) if not d]
        learner = None if self.learner is None else seeded(self.learner, seed)
        if not names:
            refuse_unused("without covariates", learner=learner)
            self._refuse_kernel(f"without a covariate of more than {MOST_LEVELS} values")
        elif learner is not None:
            self._refuse_kernel("with learner=")
        elif len(names) > MOST_SMOOTHED:
            raise SynthdidError(
                f"At most {MOST_SMOOTHED} continuous covariates can be smoothed, and there are "
                f"{len(names)}: {listing(names)}. Use fewer, write C(x) for discrete ones, or pass "
                "learner=."
            )
        own_means = self.moment == "by_donor"
        bandwidths = self._bandwidths(names)
        return Settings(self.folds, self.degree, bandwidths, learner, self.weighting, own_means)

    def _refuse_kernel(self, reason: str) -> None:
        degree = None if self.degree == 1 else self.degree
        refuse_unused(reason, bandwidth=self.bandwidth, degree=degree)

    def _bandwidths(self, names: list[str]) -> Floats | None:
        if self.bandwidth is None:
            return None
        given = (
            self.bandwidth if isinstance(self.bandwidth, Mapping) else {names[0]: self.bandwidth}
        )
        for name, value in given.items():
            if name not in names:
                raise SynthdidError(
                    f"bandwidth= names {name!r}, which is not a continuous covariate. "
                    f"{nearest(name, names)}"
                )
            check_number("bandwidth", value)
        if len(given) < len(names):
            raise SynthdidError(
                f"bandwidth= must be a dict with an entry for each of {listing(names)}."
            )
        return np.array([given[name] for name in names], float)
