"""Say what the regression left out, and what is doubtful."""

import numpy as np
import pandas as pd

from synthdid_py.data.panel import Panel
from synthdid_py.errors import listing
from synthdid_py.inference import clusters
from synthdid_py.inference.clusters import FEW_CLUSTERS
from synthdid_py.notes import Note, doubt, info


def regression_notes(panel: Panel, vcov: str, collinear: pd.Index) -> list[Note]:
    """Return the notes on a fit, from which the `collinear` columns were dropped."""
    notes = []
    if len(collinear):
        finding = (
            f"Dropped as collinear with the fixed effects or other terms: {listing(collinear, 20)}."
        )
        notes.append(info("collinear_covariates", finding))
    if (gaps := panel.incomplete_units()).any():
        finding = (
            f"The panel is unbalanced ({panel.units.name} {listing(panel.units[gaps])}). Every "
            "observed row is used."
        )
        notes.append(
            info("unbalanced_panel", finding, "unbalanced='drop' uses complete units only.")
        )
    if vcov == "cluster":
        notes += _cluster_notes(panel) + _interaction_notes(panel)
    elif len(panel.clusters) < len(panel.units):
        note = doubt(
            "not_clustered",
            f"With vcov={vcov!r}, the errors are not clustered by {panel.clusters.name}.",
            sentence=f"the standard errors are not clustered by {panel.clusters.name}.",
        )
        notes.append(note)
    if vcov == "driscoll-kraay" and panel.n_periods < 100:
        finding = f"Driscoll-Kraay errors are often too small with {panel.n_periods} periods."
        notes.append(doubt("few_periods", finding, sentence=finding))
    if vcov == "driscoll-kraay" and not panel.irregular and len(panel.cohorts) == 1:
        finding = "With one cohort, Driscoll-Kraay errors do not exist for single event times."
        notes.append(info("no_standard_error", finding))
    if panel.irregular:
        notes.append(
            info("no_event_study", f"{panel.irregular} There is therefore no event study.")
        )
    elif len(panel.cohorts) > 1:
        note = doubt(
            "staggered_adoption",
            "Adoption is staggered, so treated units serve as controls for later ones. If effects "
            "differ by cohort or over time, the coefficient is biased.",
            "That of csdid is not.",
            sentence="adoption is staggered, so effects that differ by cohort or time bias it.",
        )
        notes.append(note)
    return notes


def _cluster_notes(panel: Panel) -> list[Note]:
    """Say which clustered errors rest on few clusters, on either side of the comparison."""
    by_start = {g: len(np.unique(panel.cluster[panel.start == g])) for g in np.unique(panel.start)}
    n_never, notes = by_start.pop(panel.n_periods, 0), []
    small = [] if panel.irregular else [g for g, n in by_start.items() if n <= FEW_CLUSTERS]
    if panel.n_treated_clusters <= FEW_CLUSTERS:
        notes.append(clusters.few_treated_clusters(panel.n_treated_clusters))
    elif small:
        notes.append(clusters.small_cohorts(f"the cohort of {listing(panel.periods[small])}"))
    if 0 < n_never <= FEW_CLUSTERS:
        notes.append(clusters.few_control_clusters(n_never, "never-treated"))
    return notes


def _interaction_notes(panel: Panel) -> list[Note]:
    """Say which interactions rest on few of the treated clusters."""
    cluster, few = panel.cluster[panel.unit], []
    for name, column in zip(panel.names.covariates, panel.x.T, strict=True):
        if name in panel.names.interactions:
            sides = [column != 0]
            if panel.names.treatment_alone and not column[panel.treated == 1].all():
                sides.append((column == 0) & (panel.treated == 1))  # what it is compared with
            if min(len(np.unique(cluster[side])) for side in sides) <= FEW_CLUSTERS:
                few.append(name)
    if not few or panel.n_treated_clusters <= FEW_CLUSTERS:
        return []
    note = doubt(
        "thin_interactions",
        f"With {FEW_CLUSTERS} or fewer treated clusters behind {listing(few)}, their clustered "
        "standard errors are unreliable and often far too small.",
        sentence=f"the errors of {listing(few)} are unreliable, for want of treated clusters.",
    )
    return [note]
