"""Get micro data ready for a fit: their strata, cells and pools, and the splits into folds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from synthdid_py.arrays import Bools, Ints
from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.study import Study
from synthdid_py.estimators.drsc import units
from synthdid_py.estimators.drsc.parts import Part
from synthdid_py.estimators.drsc.pools import Pool, PoolRule, cells_and_pools
from synthdid_py.estimators.drsc.settings import Nuisances, Settings


@dataclass(frozen=True, eq=False)
class MicroSample:
    """A study of micro data, with what the options come to on it. `group` is each unit's."""

    study: Study
    roles: units.Roles
    settings: Settings
    rule: PoolRule
    cells: CellStudy
    group: Ints
    pools: list[Pool]

    @classmethod
    def of(cls, study: Study, rule: PoolRule, nuisances: Nuisances, seed: int) -> "MicroSample":
        """Decide what is smoothed, and choose the pools."""
        panel = units.drop_collinear(units.fix_traits(study.panel))
        discrete = units.discrete_columns(panel) & (nuisances.learner is None)
        roles = units.Roles(discrete, study.partition)
        study = replace(study, panel=units.drop_unmatched(panel, roles), as_read=None)
        settings = nuisances.for_micro_data(study.panel, discrete, seed)
        return cls.with_settings(study, roles, settings, rule)

    @classmethod
    def with_settings(
        cls, study: Study, roles: units.Roles, settings: Settings, rule: PoolRule
    ) -> "MicroSample":
        """Choose the pools, among the clusters that have units like all the treated."""
        cells, group, rule, pools = cells_and_pools(
            study, rule, lambda: units.well_filled(study.responding, roles, settings.folds)
        )
        return cls(study, roles, settings, rule, cells, group, pools)

    def strata(self, donors: Ints) -> tuple[list[units.Stratum], pd.Index]:
        """Return the strata of the treated and some `donors`, and the subgroups' labels."""
        panel = self.study.panel
        kept = self._with_treated(donors)
        if not kept.all():
            panel = panel.keep(kept[panel.unit])
        subgroup, labels = self.study.partition.subgroups(panel)
        return units.stratify(panel, self.roles, self.group[kept], subgroup), labels

    @property
    def donors(self) -> Ints:
        """The groups in any pool."""
        return np.concatenate([pool.donors for pool in self.pools])

    @property
    def centre(self) -> float:
        """The mean that is taken off the outcome in the strata of these `donors`."""
        panel = self.study.panel
        return float(panel.y[self._with_treated(self.donors)[panel.unit]].mean())

    def _with_treated(self, donors: Ints) -> Bools:
        """Mark the units of the treated and of some donors."""
        used = self.cells.cells.start < self.cells.n_periods
        used[donors] = True
        return used[self.group]

    def splits(self, strata: list[units.Stratum], seed: int) -> Iterator[list[list[Part]]]:
        """Yield each stratum's part in the pools of its cohorts, for every split into folds."""
        rng, settings = np.random.default_rng(seed), self.settings

        def dealt() -> list[units.Stratum]:
            return [units.deal_folds(stratum, settings.folds, rng) for stratum in strata]

        cells, first = self.cells.cells, []
        for stratum in dealt():
            onsets = cells.start[stratum.group]
            first.append(
                [Part(stratum, p, cells, settings) for p in self.pools if p.start in onsets]
            )
        yield first
        for _ in range(settings.splits - 1):
            pairs = zip(dealt(), first, strict=True)
            yield [[part.refolded(stratum) for part in parts] for stratum, parts in pairs]
