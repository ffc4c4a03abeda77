"""Say what the regression left out, and what is doubtful."""

import numpy as np
import pandas as pd

from synthdid_py.data.panel import Panel
from synthdid_py.errors import count, listing

FEW_TREATED = 5  # clustered errors over-reject with this many treated clusters or fewer


def _cluster_notes(panel: Panel) -> list[str]:
    """Say which clustered errors rest on few clusters, on either side of the comparison."""
    clusters = {g: len(np.unique(panel.cluster[panel.start == g])) for g in np.unique(panel.start)}
    never, treated = clusters.pop(panel.n_periods, 0), panel.n_treated_clusters
    small = [] if panel.irregular else [g for g, n in clusters.items() if n <= FEW_TREATED]
    few = []
    if treated <= FEW_TREATED:
        few.append(count(treated, "treated cluster"))
    elif small:
        few.append(
            f"{FEW_TREATED} or fewer treated clusters in cohort {listing(panel.periods[small])}"
        )
    if 0 < never <= FEW_TREATED:
        few.append(count(never, "never-treated cluster"))
    if not few:
        return []
    which = "" if treated <= FEW_TREATED else " for the estimates that rest on them"
    return [
        f"With {' and '.join(few)}, clustered standard errors are unreliable and often far too "
        f"small{which}. spt, and sdid with placebo inference, apply to few treated clusters."
    ]


def _interaction_notes(panel: Panel) -> list[str]:
    """Say which interactions rest on few of the treated clusters."""
    cluster, few = panel.cluster[panel.unit], []
    for name, column in zip(panel.names.covariates, panel.x.T, strict=True):
        if name in panel.names.interactions:
            sides = [column != 0]
            if panel.names.treatment_alone and not column[panel.treated == 1].all():
                sides.append((column == 0) & (panel.treated == 1))  # what it is compared with
            if min(len(np.unique(cluster[side])) for side in sides) <= FEW_TREATED:
                few.append(name)
    if not few or panel.n_treated_clusters <= FEW_TREATED:
        return []
    return [
        f"With {FEW_TREATED} or fewer treated clusters behind {listing(few)}, their clustered "
        "standard errors are unreliable and often far too small."
    ]


def regression_notes(panel: Panel, vcov: str, collinear: pd.Index) -> list[str]:
    """Return the notes on a fit, from which the `collinear` columns were dropped."""
    notes = []
    if len(collinear):
        notes.append(
            f"Dropped as collinear with the fixed effects or other terms: {listing(collinear, 20)}."
        )
    if (gaps := panel.incomplete_units()).any():
        notes.append(
            f"The panel is unbalanced ({panel.units.name} {listing(panel.units[gaps])}). Every "
            "observed row is used; unbalanced='drop' uses complete units only."
        )
    if vcov == "cluster":
        notes += _cluster_notes(panel) + _interaction_notes(panel)
    elif len(panel.clusters) < len(panel.units):
        notes.append(f"With vcov={vcov!r}, the errors are not clustered by {panel.clusters.name}.")
    if vcov == "driscoll-kraay" and panel.n_periods < 100:
        notes.append(f"Driscoll-Kraay errors are often too small with {panel.n_periods} periods.")
    if panel.irregular:
        notes.append(f"{panel.irregular} There is therefore no event study.")
    elif len(panel.cohorts) > 1:
        notes.append(
            "Adoption is staggered, so treated units serve as controls for later ones. If effects "
            "differ by cohort or over time, the coefficient is biased; csdid is not."
        )
    return notes
