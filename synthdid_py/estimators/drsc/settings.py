"""Check the options for the nuisance functions, and match them with what the data allow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from synthdid_py.arrays import Bools, Floats
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, listing, nearest
from synthdid_py.estimators.drsc.pools import Weighting
from synthdid_py.estimators.drsc.smoothers import seeded
from synthdid_py.estimators.drsc.units import MOST_LEVELS
from synthdid_py.options import check_choice, check_count, check_number, refuse_unused

MOST_DEGREE, MOST_SMOOTHED = 3, 3
FOLDS, SPLITS = 2, 11  # the defaults where something is smoothed


@dataclass(frozen=True, eq=False)
class Settings:
    """How the nuisances are fitted. `bandwidth` has an entry per continuous covariate."""

    folds: int
    splits: int
    degree: int
    bandwidth: Floats | None
    learner: Any
    weighting: Weighting
    own_means: bool


@dataclass(frozen=True, eq=False)
class Nuisances:
    """The options of `drsc` for the nuisance functions, as given."""

    folds: int | None
    splits: int | None
    bandwidth: float | Mapping[str, float] | None
    degree: int
    learner: Any
    moment: str
    nonnegative: bool
    ridge: float

    def __post_init__(self) -> None:
        if self.folds is not None:
            check_count("folds", self.folds)
        if self.splits is not None:
            check_count("splits", self.splits)
        check_count("degree", self.degree, 0)
        if self.degree > MOST_DEGREE:
            raise SynthdidError(f"degree={self.degree} must be at most {MOST_DEGREE}.")
        check_choice("moment", self.moment, "pooled", "by_donor")
        check_number("ridge", self.ridge, zero=True)

    @property
    def weighting(self) -> Weighting:
        """How the weights are solved."""
        return Weighting(bool(self.nonnegative), float(self.ridge))

    def refuse_for_aggregates(self, panel: Panel) -> None:
        """Refuse everything that needs units within clusters."""
        reason = "on an aggregate panel, which has one row per cluster and period"
        if panel.names.covariates:
            raise SynthdidError(
                f"Covariates ({listing(panel.names.covariates)}) cannot be used {reason}. Leave "
                "them out, or give micro data and name the level of treatment with cluster=."
            )
        moment = None if self.moment == "pooled" else self.moment
        folds = None if self.folds in (1, 2) else self.folds
        refuse_unused(reason, folds=folds, splits=self.splits, learner=self.learner, moment=moment)
        self._refuse_kernel(reason)

    def for_micro_data(self, panel: Panel, discrete: Bools, seed: int) -> Settings:
        """Return the settings for micro data."""
        names = [n for n, d in zip(panel.names.covariates, discrete, strict=True) if not d]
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
        folds, splits = self._folds_and_splits(smoothed=bool(names))
        return Settings(folds, splits, self.degree, bandwidths, learner, self.weighting, own_means)

    def _folds_and_splits(self, smoothed: bool) -> tuple[int, int]:
        """Cell means cannot overfit as a smoother can, so splitting them would only add noise."""
        if self.folds == 1:
            refuse_unused("with folds=1", splits=self.splits)
        if self.folds is not None:
            return self.folds, self.splits or 1
        if smoothed:
            return FOLDS, self.splits or SPLITS
        refuse_unused("where nothing is smoothed, unless folds= is given", splits=self.splits)
        return 1, 1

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
