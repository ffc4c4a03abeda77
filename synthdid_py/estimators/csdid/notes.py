"""Say in plain words what was left out, and what is doubtful."""

import numpy as np

from synthdid_py.arrays import Bools
from synthdid_py.data.panel import Panel
from synthdid_py.errors import count, listing, show, warn
from synthdid_py.estimators.csdid.contrast import EXTREME
from synthdid_py.estimators.csdid.effects import Effects
from synthdid_py.estimators.twfe.notes import FEW_TREATED

CLUSTERS_PER_RESTRICTION = 10  # with fewer, a 5% Wald test rejects about 10% of the time or more


def sample_notes(panel: Panel, effects: Effects) -> list[str]:
    """Say how gaps in the data, and values that change over time, were handled."""
    notes, is_panel = [], panel.shape != "repeated cross-sections"
    if (gaps := panel.incomplete_units()).any():
        rule = "the units seen in both of its periods" if is_panel else "all rows of its periods"
        option = "" if gaps.all() else "; unbalanced='drop' uses complete units only"
        notes.append(
            f"The data are unbalanced: {count(int(gaps.sum()), 'unit')} of {len(gaps):,} lack a "
            f"period ({panel.units.name} {listing(panel.units[gaps])}). Each group-time effect "
            f"uses {rule}{option}."
        )
    if effects.empty:
        cells = (
            f"cohort {show(panel.periods[cell.cohort])} in {show(panel.periods[cell.time])}"
            for cell in effects.empty
        )
        notes.append(
            warn(
                f"Dropped {count(len(effects.empty), 'group-time effect')} from all averages, for "
                f"want of treated or control observations in both periods: {listing(cells)}."
            )
        )
    if effects.varying:
        notes.append(
            f"Values of {listing(effects.varying)} change within units. Each group-time effect "
            "uses those of the earlier of its two periods."
        )
    return notes


def covariate_notes(panel: Panel, effects: Effects) -> list[str]:
    """Name the covariates that were dropped, and the cohorts with poor overlap."""
    notes = []
    for kind, text in (
        ("collinear", "Dropped as constant or collinear with other covariates: {}."),
        (
            "unmatched",
            "Dropped as constant or collinear among the controls, though not among the treated: "
            "{}. Overlap fails there, and the effects are not adjusted for it.",
        ),
        (
            "own_collinear",
            "Dropped from the treated rows' own regression only, as constant or collinear in a "
            "period: {}.",
        ),
    ):
        names = []
        for j, name in enumerate(panel.names.covariates):
            hit = [g for g, found in effects.findings if j in getattr(found, kind)]
            if hit:
                everywhere = len(hit) == len(effects.findings)
                names.append(name if everywhere else f"{name} (for {_cohorts(panel, hit)})")
        if names:
            note = text.format(listing(names, 20))
            notes.append(warn(note) if kind == "unmatched" else note)
    if extreme := [g for g, found in effects.findings if found.extreme]:
        notes.append(
            warn(
                f"Poor overlap for {_cohorts(panel, extreme)}: some propensity scores exceed "
                f"{EXTREME}. Nothing is trimmed; use fewer covariates, or drop the units that "
                "have no comparable controls."
            )
        )
    if thin := [(g, found.thin) for g, found in effects.findings if found.thin < np.inf]:
        notes.append(
            f"Limited overlap for {_cohorts(panel, [g for g, _ in thin])}: after adjusting for the "
            f"covariates, some means rest on the equivalent of {min(n for _, n in thin):,.1f} "
            "equally weighted observations. Standard errors may be too small."
        )
    return notes


def cluster_notes(panel: Panel, effects: Effects) -> list[str]:
    """Warn of standard errors that rest on few clusters."""
    notes, treated = [], panel.n_treated_clusters
    own, controls = effects.clusters.T
    if treated <= FEW_TREATED:
        notes.append(
            f"With {count(treated, 'treated cluster')}, clustered standard errors are unreliable "
            "and often far too small. spt, and sdid with placebo inference, apply to this case."
        )
    elif (own <= FEW_TREATED).any():
        notes.append(
            f"There are {FEW_TREATED} or fewer treated clusters in "
            f"{_cohorts(panel, effects.cohort[own <= FEW_TREATED].tolist())}. Standard errors are "
            "unreliable, and often far too small, for the cohorts, event times and periods that "
            "rest on so few. spt, and sdid with placebo inference, apply to this case."
        )
    if controls.min() <= FEW_TREATED:
        notes.append(
            f"Some effects have only {count(int(controls.min()), 'control cluster')}, so their "
            "standard errors are unreliable."
        )
    if (effects.clusters.max(axis=1) == 1).any():
        notes.append(
            f"Effects that compare one {panel.clusters.name} with one other have no standard error."
        )
    return notes


def pretrend_doubt(panel: Panel, effects: Effects, before: Bools) -> str | None:
    """Say if the Wald test has too few clusters for its restrictions."""
    tested = np.bincount(effects.cohort, before)[effects.cohort]
    few = before & (effects.clusters.min(axis=1) < CLUSTERS_PER_RESTRICTION * tested)
    if not few.any():
        return None
    return (
        f"The pre-trend test rejects too often here: there are under {CLUSTERS_PER_RESTRICTION} "
        "treated or control clusters for each effect tested in "
        f"{_cohorts(panel, effects.cohort[few].tolist())}."
    )


def _cohorts(panel: Panel, cohorts: list[int]) -> str:
    labels = panel.periods[sorted(set(cohorts))]
    return f"the cohort{'s' * (len(labels) > 1)} of {listing(labels)}"
