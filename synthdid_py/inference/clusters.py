"""Judge whether clustered standard errors have enough clusters, and say so if they do not.

Counting is not enough: thirty clusters of which three hold most of the weight behave like five. So
we work out how often the fit's own 5% test would reject a true null if all clusters had independent
shocks of one size. That uses the design and the weights, and never the outcome.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import count, listing
from synthdid_py.notes import Note, doubt

FEW_CLUSTERS = 5  # this many treated clusters, or fewer, are too few in any design
MOST_REJECTIONS = 0.075  # of a 5% test, for the overall effect
MOST_REJECTIONS_BY_ROW = 0.09  # for one event time or cohort
ADVICE = "Use inference='placebo', which needs more never-treated clusters than treated ones."


class Side(NamedTuple):
    """The treated or the control clusters.

    They are worth `effective` equal ones, and hold a `share` of the estimate's variance.
    """

    n: int
    effective: float
    share: float

    @classmethod
    def of(cls, variances: Floats) -> "Side":
        """Count the clusters, given each one's share of the estimate's variance."""
        n = int((variances > 1e-12 * variances.max(initial=0)).sum())
        return cls(n, effective_number(variances) if n else np.inf, variances.sum())

    def describe(self, kind: str) -> str:
        """Write, say, '12 treated clusters that count as 4 equal ones'."""
        clusters, worth = count(self.n, f"{kind} cluster"), round(self.effective)
        if worth >= 0.9 * self.n:
            return clusters
        return f"{clusters} that count as {count(worth, 'equal one')}"


class Support(NamedTuple):
    """The clusters behind one estimate, and the expected rejection rate of its 5% test."""

    treated: Side
    controls: Side
    rate: float

    @classmethod
    def of(cls, treated: Floats, controls: Floats, leverage: Floats, corrected: bool) -> "Support":
        """Judge an estimate by each cluster's part of its variance, on either side.

        `leverage` is the share of its own shock that a cluster's residual loses to the fit.
        `corrected` tests have CRV1's factor G / (G - 1) and a t distribution; others are normal.
        """
        from scipy.special import stdtr, stdtrit

        variances, n = treated + controls, max(len(treated), 2)
        # The estimated variance is this share of the true one, on average, and is as noisy as a
        # chi-squared with one degree of freedom less than the effective number of clusters.
        found = variances @ (1 - leverage).clip(0) / variances.sum()
        df = max(effective_number(variances) - 1, 1.0)
        critical = stdtrit(n - 1, 0.975) * np.sqrt(n / (n - 1)) if corrected else 1.96
        rate = 2 * stdtr(df, -critical * np.sqrt(found))
        total = variances.sum()
        return cls(Side.of(treated / total), Side.of(controls / total), float(rate))

    @classmethod
    def of_means(cls, treated: Floats, controls: Floats, corrected: bool) -> "Support":
        """Judge a difference of two weighted means, by each cluster's share of them."""
        return cls.of(treated**2, controls**2, np.abs(treated) + np.abs(controls), corrected)

    def is_thin(self, most: float = MOST_REJECTIONS) -> bool:
        """Say whether the errors are unreliable."""
        # With staggered adoption, a regression may take little from its few never-treated clusters.
        few_controls = self.controls.n <= FEW_CLUSTERS and self.controls.share > 0.25
        return self.rate > most or self.treated.n <= FEW_CLUSTERS or few_controls


def effective_number(variances: Floats) -> float:
    """Count equal clusters that would be as informative (Carter, Schnepel and Steigerwald)."""
    shares = variances / variances.sum()
    return float(1 / (shares @ shares))


def cluster_notes(
    overall: Support, events: dict[int, Support], cohorts: dict[object, Support]
) -> list[Note]:
    """Flag all errors, or else those of the event times and cohorts that rest on few clusters."""
    if overall.is_thin():
        treated, controls = overall.treated, overall.controls
        noise = [side.share**2 / side.effective for side in (treated, controls)]  # in the errors
        if treated.n <= FEW_CLUSTERS or noise[0] >= noise[1]:
            return [_few("treated", treated.describe("treated"), ADVICE)]
        return [_few("control", controls.describe("control"), "")]
    times = [time for time, own in events.items() if own.is_thin(MOST_REJECTIONS_BY_ROW)]
    labels = [label for label, own in cohorts.items() if own.is_thin(MOST_REJECTIONS_BY_ROW)]
    if not times and not labels:
        return []
    of_times = f"event {'times' if len(times) > 1 else 'time'} {_runs(times)}"
    of_cohorts = f"the {'cohorts' if len(labels) > 1 else 'cohort'} of {listing(labels)}"
    thin = " and ".join(text for text, keys in ((of_cohorts, labels), (of_times, times)) if keys)
    note = doubt(
        "small_cohorts",
        f"Few clusters stand behind {thin}. Their standard errors are unreliable and often far too "
        "small, as are those of any period or sum that rests on so few.",
        ADVICE,
        sentence=f"errors are unreliable for {of_times if times else of_cohorts}, for want of "
        "clusters.",
        scope="event study" if times else "cohorts",
        stars=False,
        rows=times,
    )
    return [note]


def few_treated_clusters(n_treated: int, errors: str, advice: str) -> Note:
    """Say that all errors are unreliable."""
    return _few("treated", count(n_treated, "treated cluster"), advice, errors)


def _few(side: str, clusters: str, advice: str, errors: str = "clustered standard errors") -> Note:
    return doubt(
        f"few_{side}_clusters",
        f"With {clusters}, {errors} are unreliable and often far too small.",
        advice,
        sentence=f"with {clusters}, the standard errors are unreliable.",
        stars=False,
    )


def _runs(times: Sequence[int]) -> str:
    """Write whole numbers in order as, say, '-9 to -5, 3, 4'."""
    runs = np.split(np.array(times, int), np.flatnonzero(np.diff(times) > 1) + 1)
    return ", ".join(
        f"{run[0]} to {run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs
    )
