"""Say in plain words what was left out, and what is doubtful."""

import numpy as np

from synthdid_py.arrays import Bools
from synthdid_py.core.controls import onsets
from synthdid_py.core.estimands import Estimands, Grid
from synthdid_py.core.study import Study
from synthdid_py.data.panel import Panel
from synthdid_py.errors import count, listing, show
from synthdid_py.estimators.csdid.contrast import EXTREME
from synthdid_py.estimators.csdid.effects import GroupTime
from synthdid_py.inference import clusters
from synthdid_py.inference.clusters import Support
from synthdid_py.inference.pretrends import CLUSTERS_PER_RESTRICTION, divergence_notes
from synthdid_py.notes import Note, alarm, doubt, info, warning


def all_notes(study: Study, effects: GroupTime, trim: float | None) -> list[Note]:
    """Return the notes on the estimates."""
    panel = study.panel
    return [
        *_anticipation_notes(study),
        *_sample_notes(panel, effects),
        *_covariate_notes(panel, effects),
        *_overlap_notes(panel, effects, trim),
    ]


def _anticipation_notes(study: Study) -> list[Note]:
    """Say where controls stop serving because they adopt just after the sample."""
    panel, anticipation, notes = study.panel, study.options.anticipation, []
    if not anticipation:
        return []
    onset = onsets(panel, anticipation)
    # If all units adopt, the sample was cut, and it is no surprise that its donors adopt next.
    was_cut = any(note.code == "no_never_treated" for note in panel.notes)
    if not was_cut and (late := panel.never_treated & (onset < panel.n_periods)).any():
        finding = (
            f"With anticipation={anticipation}, the units that adopt within "
            f"{count(anticipation, 'period')} of the sample's end ({panel.units.name} "
            f"{listing(panel.units[late])}) are controls only until they may respond."
        )
        notes.append(info("late_controls", finding))
    if onset.max() < panel.n_periods:
        finding = (
            f"With anticipation={anticipation}, all units may already respond, so there are no "
            f"controls in {listing(panel.periods[int(onset.max()) :])}, and no effects."
        )
        notes.append(info("no_controls", finding) if was_cut else warning("no_controls", finding))
    return notes


def _sample_notes(panel: Panel, effects: GroupTime) -> list[Note]:
    """Say how gaps in the data, and values that change over time, were handled."""
    notes, is_panel = [], panel.shape != "repeated cross-sections"
    if (gaps := panel.incomplete_units()).any():
        rule = "the units seen in both of its periods" if is_panel else "all rows of its periods"
        finding = (
            f"The data are unbalanced: {count(int(gaps.sum()), 'unit')} of {len(gaps):,} lack a "
            f"period ({panel.units.name} {listing(panel.units[gaps])}). Each group-time effect "
            f"uses {rule}."
        )
        advice = "" if gaps.all() else "unbalanced='drop' uses complete units only."
        notes.append(info("unbalanced_panel", finding, advice))
    if effects.empty:
        cells = (
            f"cohort {show(panel.periods[cell.cohort])} in {show(panel.periods[cell.time])}"
            for cell in effects.empty
        )
        finding = (
            f"Dropped {count(len(effects.empty), 'group-time effect')} from all averages, for "
            f"want of treated or control observations in both periods: {listing(cells)}."
        )
        sentence = "some cohorts lack data in some periods, which the averages leave out."
        notes.append(warning("dropped_effects", finding, sentence=sentence))
    if effects.varying:
        finding = (
            f"Values of {listing(effects.varying)} change within units. Each group-time effect "
            "uses those of the earlier of its two periods."
        )
        notes.append(info("varying_traits", finding))
    return notes


def _covariate_notes(panel: Panel, effects: GroupTime) -> list[Note]:
    """Name the covariates that were dropped."""

    def named(dropped: list[set[int]]) -> str:
        """List the covariates, given those that each comparison dropped."""
        names = []
        for j, name in enumerate(panel.names.covariates):
            hit = [g for (g, _), own in zip(effects.findings, dropped, strict=True) if j in own]
            if hit:
                everywhere = len(hit) == len(dropped)
                names.append(name if everywhere else f"{name} (for {_cohorts(panel, hit)})")
        return listing(names, 20)

    findings, notes = [each for _, each in effects.findings], []
    if names := named([each.collinear for each in findings]):
        finding = f"Dropped as constant or collinear with other covariates: {names}."
        sentence = f"left out as collinear: {names}."
        notes.append(info("collinear_covariates", finding, sentence=sentence))
    if names := named([each.unmatched for each in findings]):
        note = alarm(
            "unadjusted_term",
            "Dropped as constant or collinear among the controls, though not among the treated: "
            f"{names}. Overlap fails there, and the effects are not adjusted for it.",
            sentence=f"overlap fails, so the effects are not adjusted for {names}.",
        )
        notes.append(note)
    if names := named([each.own_collinear for each in findings]):
        finding = (
            "Dropped from the treated rows' own regression only, as constant or collinear in a "
            f"period: {names}."
        )
        notes.append(info("collinear_among_treated", finding))
    return notes


def _overlap_notes(panel: Panel, effects: GroupTime, trim: float | None) -> list[Note]:
    """Name the cohorts with poor overlap, and count the controls that were trimmed."""
    notes = []
    if trimmed := [(g, each.trimmed) for g, each in effects.findings if each.trimmed]:
        most = count(max(n for _, n in trimmed), "control")
        note = doubt(
            "trimmed_controls",
            f"Overlap is poor for {_cohorts(panel, [g for g, _ in trimmed])}: trim={trim:g} takes "
            f"the odds from up to {most} in a comparison. The treated that resemble them are left "
            "with less similar controls.",
            "See balance().",
            sentence=f"overlap is poor, and controls are trimmed at a propensity of {trim:g}.",
        )
        notes.append(note)
    if extreme := [g for g, each in effects.findings if each.extreme]:
        note = alarm(
            "poor_overlap",
            f"Poor overlap for {_cohorts(panel, extreme)}: some propensity scores exceed "
            f"{EXTREME}." + (" Nothing is trimmed." if trim is None else ""),
            "See balance(). Use fewer covariates, or drop the units without comparable controls."
            + (f" R's did sets trim={EXTREME}." if trim is None else ""),
            sentence=f"overlap is poor, with propensity scores above {EXTREME}.",
        )
        notes.append(note)
    if thin := [(g, each.thin) for g, each in effects.findings if each.thin < np.inf]:
        note = doubt(
            "limited_overlap",
            f"Limited overlap for {_cohorts(panel, [g for g, _ in thin])}: after adjusting for the "
            f"covariates, some means rest on the equivalent of {min(n for _, n in thin):,.1f} "
            "equally weighted observations. Standard errors may be too small.",
            sentence="overlap is limited, so the standard errors may be too small.",
        )
        notes.append(note)
    return notes


def cluster_notes(panel: Panel, grid: Grid, effects: GroupTime) -> list[Note]:
    """Warn of standard errors that rest on few clusters."""
    (overall,) = _supports(grid.overall, effects).values()
    rows = _supports(grid.by_event_time, effects), _supports(grid.by_cohort, effects)
    notes = clusters.cluster_notes(overall, *rows)
    if (effects.clusters.max(axis=1) == 1).any():
        finding = (
            f"Effects that compare one {panel.clusters.name} with one other have no standard error."
        )
        sentence = "effects that compare one cluster with one other have no standard error."
        notes.append(info("no_standard_error", finding, sentence=sentence, scope="event study"))
    return notes


def _supports(estimands: Estimands, effects: GroupTime) -> dict:
    """Judge the clusters behind each estimand that has an error, by its label."""
    cells, supports = (np.searchsorted(effects.cohorts, effects.cohort), effects.time), {}
    for row, label in enumerate(estimands.index):
        weight = np.bincount(effects.comparison, estimands.weights(row)[cells], len(effects.shares))
        if (used := weight > 0).any():  # a base period has no comparison
            treated, controls = np.tensordot(weight[used], effects.shares[used], 1)
            supports[label] = Support.of_means(treated, controls, corrected=False)
    return supports


def trend_notes(grid: Grid, effects: GroupTime, universal: bool) -> list[Note]:
    """Say if the cohorts and their controls move apart before the onset."""
    (overall,) = _supports(grid.overall, effects).values()
    if overall.is_thin():  # the check rests on clustered errors
        return []
    # Write each cohort's gap in each of its pre-periods, less its own mean, as a sum of effects.
    # Then average those by the periods to the onset, with the cohorts' weights in the estimate.
    weights = grid.overall.weights(0).sum(axis=1)
    mix, mass = np.zeros((grid.onset.max(), len(effects.time))), np.zeros(grid.onset.max())
    for cohort, onset, weight in zip(effects.cohorts, grid.onset, weights, strict=True):
        own = (effects.cohort == cohort) & (effects.time < onset)
        periods = np.union1d(effects.time[own], onset - 1 if universal else effects.time[own] - 1)
        is_term = np.equal if universal else np.less_equal  # varying bases give changes
        path = 1.0 * (own & is_term(effects.time, periods[:, None]))
        if own.any():
            mix[onset - 1 - periods] += weight * (path - path.mean(axis=0))
            mass[onset - 1 - periods] += weight
    mix = mix[mass > 0] / mass[mass > 0, None]
    scores = mix @ effects.scores[: len(effects.time)]
    return divergence_notes(mix @ effects.estimate, scores, mass[mass > 0])


def pretrend_doubt(panel: Panel, effects: GroupTime, before: Bools) -> str | None:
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
    return f"the {'cohorts' if len(labels) > 1 else 'cohort'} of {listing(labels)}"
