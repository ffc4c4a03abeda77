"""Choose the untreated clusters that stand in for the treated, and the dates that they get."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Floats, Ints
from synthdid_py.core.controls import find_clusters, onsets
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, count, listing
from synthdid_py.inference.assignments import assignments, count_assignments
from synthdid_py.inference.residuals import cell_averages
from synthdid_py.notes import Note, info

RULES = ("random", "similar")
MOST_STANDING_IN = 2 / 3  # the share of the untreated clusters that a run may treat
NEAREST = 1 / 3  # the share of them that counts as similar to a treated cluster


@dataclass(frozen=True, eq=False)
class Scenario:
    """One run: the `clusters` and `periods` that it uses, and a made-up treatment.

    `adoption` gives each stand-in, by label, its first treated period as a position in `periods`.
    """

    clusters: pd.Index
    periods: pd.Index
    adoption: pd.Series
    lead: int

    def apply(self, panel: Panel) -> Panel:
        """Keep the run's rows, and treat the stand-ins."""
        in_clusters = panel.clusters.isin(self.clusters)[panel.cluster]
        panel = panel.keep(in_clusters[panel.unit] & panel.periods.isin(self.periods)[panel.time])
        # The rows may lack some of the periods, so count those before each adoption anew.
        adoption = self.adoption.reindex(panel.clusters, fill_value=len(self.periods)).to_numpy()
        start = np.searchsorted(self.periods.get_indexer(panel.periods), adoption)[panel.cluster]
        return replace(panel, start=start, treated=(panel.time >= start[panel.unit]).astype(float))

    def controls_among(self, option: str, listed: list, everyone: pd.Index) -> list:
        """Keep, of the clusters that an option lists, those that are controls in this run."""
        controls = self.clusters[~self.clusters.isin(self.adoption.index)]
        is_listed = find_clusters(option, listed, everyone)
        return list(controls[controls.isin(everyone[is_listed])])


class Scenarios(NamedTuple):
    """All runs, a sentence on them for a table, and notes on how they differ from the data."""

    runs: list[Scenario]
    description: str
    notes: list[Note]


def draw_scenarios(
    panel: Panel,
    donors: list | None,
    anticipation: int,
    stand_ins: str | list,
    leads: list[int],
    runs: int,
    seed: int,
) -> Scenarios:
    """Draw up to `runs` scenarios for each lead. `stand_ins` is one of the `RULES`, or a list."""
    first = np.full(len(panel.clusters), panel.n_periods)  # each cluster's first adoption
    np.minimum.at(first, panel.cluster, panel.start)
    responds = onsets(panel, anticipation) < panel.n_periods  # as may one that adopts just after
    is_untreated = is_donor = np.bincount(panel.cluster, responds) == 0
    if donors is not None:
        is_donor = is_untreated & find_clusters("donors", donors, panel.clusters)
    candidates = np.flatnonzero(is_donor)
    if isinstance(stand_ins, list):
        candidates = _listed(panel, is_untreated, stand_ins)
    n_used = len(np.union1d(candidates, np.flatnonzero(is_donor)))
    _check_design(panel, n_used, max(leads))

    real = np.flatnonzero(first < panel.n_periods)
    real, notes = _fitting_share(real[np.argsort(first[real], kind="stable")], n_used)
    if (panel.never_treated & (first < panel.n_periods)[panel.cluster]).any():
        finding = (
            "Only parts of some clusters are really treated, but a run treats whole ones. Its "
            "errors are therefore smaller than those of the real design may be."
        )
        notes.append(info("whole_clusters", finding))
    if len(candidates) < len(real):
        raise SynthdidError(
            f"stand_ins= names {count(len(candidates), 'cluster')}, and each run treats "
            f"{len(real):,}. List at least as many."
        )
    if stand_ins == "similar":
        traits = cluster_traits(panel, first.min() - max(leads))
        chosen, how = _similar(traits, real, candidates, runs, seed), "like the treated"
    else:
        chosen = _at_random(first[real], candidates, runs, seed)
        how = "each in turn" if chosen.shape == (len(candidates), 1) else "drawn at random"
        if isinstance(stand_ins, list):
            how += f" from a list of {len(candidates):,}"

    scenarios, clusters = [], panel.clusters[is_untreated]
    for lead in leads:  # the sample ends earlier too, so that the treated periods stay as many
        periods = panel.periods[: panel.n_periods - lead]
        for row in chosen:
            adoption = pd.Series(first[real] - lead, panel.clusters[row])
            scenarios.append(Scenario(clusters, periods, adoption, lead))

    dates = listing(panel.periods[np.unique(first[real])])
    if leads != [0]:
        dates += f" with the {'lead' if len(leads) == 1 else 'leads'} {listing(leads, 10)}"
    description = (
        f"Each run treats {len(real):,} of {n_used:,} untreated clusters ({panel.clusters.name}), "
        f"{how}, from {dates}. The true effect is zero."
    )
    return Scenarios(scenarios, description, notes)


def _check_design(panel: Panel, n_untreated: int, lead: int) -> None:
    if panel.irregular:
        raise SynthdidError(f"{panel.irregular} A backtest copies the dates of one-time adoptions.")
    if panel.names.interactions:
        raise SynthdidError(
            f"The treatment is interacted ({listing(panel.names.interactions, 2)}), so it has no "
            "one effect to test. Leave the interaction out."
        )
    if n_untreated < 2:
        raise SynthdidError(
            f"A backtest needs at least two values of {panel.clusters.name!r} that are never "
            f"treated, and the data have {n_untreated}. End the sample before the last "
            "cohorts adopt, or name the level of treatment with cluster=."
        )
    if lead >= panel.cohorts[0]:
        raise SynthdidError(
            f"leads={lead} leaves no period before adoption: the first cohort has "
            f"{count(int(panel.cohorts[0]), 'pre-period')}. Use smaller leads."
        )


def _fitting_share(real: Ints, n_untreated: int) -> tuple[Ints, list[Note]]:
    """Thin the `real` treated clusters out, evenly over their dates, if they are too many."""
    if len(real) <= MOST_STANDING_IN * n_untreated:
        return real, []
    share = min(len(real) / (len(real) + n_untreated), MOST_STANDING_IN)
    n = max(math.floor(share * n_untreated), 1)
    finding = (
        f"The data have {len(real):,} treated clusters and only {n_untreated:,} untreated, so each "
        f"run treats {n:,}. Its errors are larger than those of the real design."
    )
    evenly = ((np.arange(n) + 0.5) * len(real) / n).astype(int)
    return real[evenly], [info("fewer_treated", finding)]


def _listed(panel: Panel, is_untreated: Bools, stand_ins: list) -> Ints:
    """Return the clusters that the user wants to stand in."""
    listed = find_clusters("stand_ins", stand_ins, panel.clusters)
    if (listed & ~is_untreated).any():
        raise SynthdidError(
            f"stand_ins= names {listing(panel.clusters[listed & ~is_untreated])}, which is "
            "treated. List untreated clusters."
        )
    return np.flatnonzero(listed)


def _at_random(dates: Ints, candidates: Ints, runs: int, seed: int) -> Ints:
    """Return the stand-ins (runs, treated): all distinct choices, or else random ones."""
    if len(dates) == 1:
        order = np.random.default_rng(seed).permutation(len(candidates))
        return candidates[np.sort(order[:runs]), None]
    roles = [*np.unique(dates, return_counts=True)[1].tolist(), len(candidates) - len(dates)]
    orders = assignments(roles, runs, seed)[0]
    if count_assignments(roles) > runs:  # the first order is no random draw
        orders = orders[1 : runs + 1]
    return candidates[orders[:, : len(dates)]]


def cluster_traits(panel: Panel, end: int) -> Floats:
    """Describe each cluster before period `end`: size, level, trend and volatility, as ranks."""
    early, n_clusters = panel.time < end, len(panel.clusters)
    cell = (panel.cluster[panel.unit] * end + panel.time)[early]
    weight = panel.weight[early]
    sizes = np.bincount(cell // end, weight, n_clusters)
    averages = cell_averages(panel.y[early], weight, cell, n_clusters * end)
    means = pd.DataFrame(averages.reshape(-1, end))
    changes = means.diff(axis=1)
    changes -= changes.mean()  # what all clusters share in a period says nothing about one
    traits = [pd.Series(sizes), means.mean(axis=1), changes.mean(axis=1)]
    ranks = pd.concat([*traits, changes.std(axis=1)], axis=1).rank(pct=True)
    return ranks.fillna(0.5).to_numpy()


def _similar(traits: Floats, real: Ints, candidates: Ints, runs: int, seed: int) -> Ints:
    """Draw each treated cluster's stand-in from its nearest candidates, without replacement."""
    from scipy.spatial.distance import cdist

    by_distance = np.argsort(cdist(traits[real], traits[candidates]), axis=1, kind="stable")
    n_near = math.ceil(NEAREST * len(candidates))
    if len(real) == 1:
        return candidates[by_distance[0, : min(n_near, runs)], None]

    rng, chosen = np.random.default_rng(seed), np.zeros((runs, len(real)), int)
    for row in chosen:
        is_free = np.ones(len(candidates), bool)
        for place in rng.permutation(len(real)):
            near = by_distance[place, :n_near]
            near = near[is_free[near]]
            if not len(near):  # all are taken, so go to the nearest of the rest
                near = by_distance[place, is_free[by_distance[place]]][:1]
            row[place] = rng.choice(near)
            is_free[row[place]] = False
    return candidates[chosen]
