"""What a result remembers of its data: names and counts, never rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from synthdid_py.data.panel import Names, Panel
from synthdid_py.errors import listing


@dataclass(frozen=True)
class Sample:
    """The data behind a result. `adoptions` holds the label of each cohort's first period."""

    names: Names
    shape: str
    unit: str
    time: str
    cluster: str
    nobs: int
    n_units: int
    n_periods: int
    n_clusters: int
    n_treated_clusters: int
    adoptions: tuple[object, ...]
    further_effects: tuple[str, ...] = ()  # fixed effects beyond the units' and the periods'
    # The treated's mean outcome before they may respond. Its last digits depend on the engine.
    pre_mean: float | None = field(default=None, compare=False)
    predictors: tuple[str, ...] = ()  # the columns that donor weights match, beside the outcome

    @classmethod
    def of(cls, panel: Panel, anticipation: int = 0, predictors: tuple[str, ...] = ()) -> "Sample":
        """Describe a panel."""
        return cls(
            panel.names,
            panel.shape,
            str(panel.collapsed_unit or panel.units.name),
            str(panel.periods.name),
            str(panel.clusters.name),
            panel.n_rows(),
            panel.n_units,
            panel.n_periods,
            len(panel.clusters),
            panel.n_treated_clusters,
            () if panel.irregular else tuple(panel.periods[panel.cohorts]),
            panel.further_effects,
            _pre_mean(panel, anticipation),
            predictors,
        )

    def extent(self) -> str:
        """Give the counts by which two samples can be told apart."""
        return f"{self.nobs:,} rows, {self.n_clusters:,} clusters, {self.n_periods:,} periods"

    def counts(self) -> dict[str, Any]:
        """Return the fields of a `FitView` that describe the rows."""
        return {
            "nobs": self.nobs,
            "clusters": self.n_clusters,
            "treated_clusters": self.n_treated_clusters,
            "periods": self.n_periods,
            "pre_mean": self.pre_mean,
        }

    def covariates(self) -> tuple[str, ...]:
        """Name the formula's terms, other than those that hold the treatment."""
        names = self.names
        pairs = zip(names.covariates, names.origins, strict=True)
        terms = (origin.term for name, origin in pairs if name not in names.interactions)
        return tuple(dict.fromkeys(terms))

    def facts(self) -> dict[str, str]:
        """Return a summary's lines on the data."""
        units = f", {self.n_units:,} units ({self.unit})" if self.shape == "micro panel" else ""
        since = f" from {listing(self.adoptions)}" if self.adoptions else ""
        facts = {
            "Formula": self.names.formula,
            "Data": f"{self.shape}: {self.nobs:,} rows{units}, {self.n_periods:,} periods",
            "Clusters": f"{self.n_clusters:,} ({self.cluster}), "
            f"{self.n_treated_clusters:,} treated{since}",
        }
        return facts | ({"Row weights": self.names.weights} if self.names.weights else {})


def _pre_mean(panel: Panel, anticipation: int) -> float | None:
    """Average the treated units' rows before their onset, with the rows' weights."""
    if panel.irregular:
        return None
    onset = np.where(panel.never_treated, 0, panel.start - anticipation)
    rows = np.flatnonzero(panel.time < onset[panel.unit])
    return float(np.average(panel.y[rows], weights=panel.weight[rows])) if len(rows) else None
