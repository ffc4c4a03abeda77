"""Everything that an SPT fit keeps, so that it can answer later questions without the rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.cells import Cells
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.spt.bootstrap import Bootstrap
from synthdid_py.estimators.spt.bounds import Bounder
from synthdid_py.estimators.spt.criterion import EffectTest
from synthdid_py.estimators.spt.estimands import Estimand, Layout, key
from synthdid_py.estimators.spt.permutation import Permutation, swaps
from synthdid_py.estimators.spt.program import Assumption, Groups
from synthdid_py.estimators.spt.sampling import Noise
from synthdid_py.estimators.spt.studentized import Studentized
from synthdid_py.inference.inversion import Hull
from synthdid_py.inference.multipliers import NormalDraws
from synthdid_py.inference.parallel import run
from synthdid_py.results.frames import tidy_frame


@dataclass(frozen=True, eq=False)
class Inference:
    """The procedure: 'bootstrap', 'studentized', 'placebo' or 'none', and its settings."""

    method: str
    reps: int
    seed: int
    n_jobs: int
    progress: bool
    noise: Noise | None = None
    h: float = 1.0  # the step times the root of the sample size
    inflation: Floats | None = None  # of each group's covariance, for the studentized test


def trend_scale(cells: Cells) -> float:
    """Return the typical gap between untreated groups' trends, the unit of all internal work."""
    untreated = np.arange(1, len(cells.periods)) < cells.start[:, None]
    trends = np.diff(cells.means)
    gaps = (trends - trends[cells.never_treated].mean(axis=0))[untreated]
    spread = float(np.sqrt(np.mean(gaps**2)))
    return (
        spread if spread > 1e-13 * np.abs(cells.means).max() else float(np.ptp(cells.means)) or 1.0
    )


@dataclass(frozen=True, eq=False)
class Model:
    """The cell means, the assumption and the inference. `scale` converts to the outcome's units."""

    layout: Layout
    assumption: Assumption
    inference: Inference
    traits: Floats
    scale: float

    @property
    def data(self) -> Groups:
        """The standardized cell means."""
        cells = self.layout.cells
        means = (cells.means - cells.means.mean()) / self.scale
        return Groups(means, cells.sizes, self.traits, cells.start)

    @cached_property
    def placebos(self) -> tuple[int, bool]:
        """The number of the overall effect's placebos, and whether they are all there are."""
        layout, inference = self.layout, self.inference
        tables, whole = swaps(layout.overall(), layout.cells.start, inference.reps, inference.seed)
        return len(tables[0]) - 1, whole

    def with_tolerance(self, tolerance: float) -> "Model":
        """Return the model under another tolerance, given in the outcome's units."""
        return replace(self, assumption=replace(self.assumption, tolerance=tolerance / self.scale))

    def intervals(self, alpha: float) -> Floats:
        """Return the overall confidence set at any level."""
        return np.array([Analysis(self).row(self.layout.overall(), alpha).hull[:2]])


class Row(NamedTuple):
    """What is reported of one estimand, in the outcome's units."""

    bounds: Floats
    hull: Hull
    pvalue: float
    feasible: float = np.nan  # the p-value of the test that some weights fit


def frame(rows: list[Row], index: pd.Index, alpha: float) -> pd.DataFrame:
    """Lay rows out as a tidy frame."""
    return tidy_frame(
        index,
        alpha,
        pvalue=[row.pvalue for row in rows],
        interval=[row.hull[:2] for row in rows],
        bounds=[row.bounds for row in rows],
    )


class Analysis:
    """A model at work. It holds the solvers and the draws, which a result does not keep."""

    def __init__(self, model: Model) -> None:
        self.model, self.data = model, model.data
        rounding = 8 * np.finfo(float).eps * np.abs(model.layout.cells.means).max() / model.scale
        self.bounder = Bounder(model.assumption, self.data, float(rounding))

    def __reduce__(self) -> tuple:  # a worker in another process builds its own solvers
        return Analysis, (self.model,)

    @cached_property
    def draws(self) -> Groups:
        """The data, then the perturbed data; all estimands share them."""
        return self.noise.perturb(self.data, self.model.inference.h, self.model.scale)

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
    def overall_test(self) -> EffectTest:
        """The test of the overall effect, which also tests feasibility."""
        return self._test(self.model.layout.overall())

    def _test(self, estimand: Estimand) -> EffectTest:
        assumption, inference = self.model.assumption, self.model.inference
        if inference.method == "none":
            raise SynthdidError(
                "This fit has inference='none'. Fit it with inference to run a test."
            )
        if inference.method == "placebo":
            return Permutation(assumption, estimand, self.data, inference.reps, inference.seed)
        source = self.noise.source
        if inference.inflation is not None and isinstance(source, NormalDraws):
            units = np.r_[np.full(self.data.means.shape[1], self.model.scale), 1.0]
            covariances = source.covariances / np.outer(units, units)
            return Studentized(assumption, estimand[0], self.data, covariances, inference.inflation)
        return Bootstrap(assumption, estimand, self.draws, inference.h)

    def row(self, estimand: Estimand, alpha: float) -> Row:
        """Bound an estimand and invert its test."""
        scale, bounds = self.model.scale, self.bounder.bounds(estimand)
        if self.model.inference.method == "none":
            return Row(bounds * scale, Hull(np.nan, np.nan), np.nan)
        if np.isinf(bounds).all() and self.bounder.exact(estimand):  # every effect fits exactly
            return Row(bounds, Hull(-np.inf, np.inf), 1.0)
        overall = key(estimand) == key(self.model.layout.overall())
        test = self.overall_test if overall else self._test(estimand)
        lower, upper, holes = test.interval(alpha, self.bounder.centre(estimand))
        hull = Hull(lower * scale, upper * scale, holes)
        return Row(bounds * scale, hull, test.pvalue(0.0), test.feasibility()[1])

    def rows(self, estimands: list[Estimand], alpha: float) -> list[Row]:
        """Return `row` for each estimand, solving repeated ones once."""
        distinct, inference = (
            {key(estimand): estimand for estimand in estimands},
            self.model.inference,
        )
        # What the tasks share is built first: neither the draws nor HiGHS may be raced for.
        for estimand in distinct.values():
            self.bounder.bounds(estimand)
        if inference.method == "bootstrap":
            _ = self.draws
        rows = run(
            lambda estimand: self.row(estimand, alpha),
            list(distinct.values()),
            inference.n_jobs,
            inference.progress,
            "Confidence sets",
        )
        solved = dict(zip(distinct, rows, strict=True))
        return [solved[key(estimand)] for estimand in estimands]
