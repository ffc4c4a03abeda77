"""The untreated clusters that `donors=` leaves out. They can show what the error is like."""

from dataclasses import replace
from typing import Any

import numpy as np

from synthdid_py.core.controls import is_listed
from synthdid_py.core.shared import Options
from synthdid_py.core.study import Needs, read_study
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SynthdidError, silently
from synthdid_py.estimators.drsc import units
from synthdid_py.estimators.drsc.sample import MicroSample


def read_outsiders(formula: str, data: Any, options: Options, needs: Needs) -> Panel | None:
    """Read the rows of the never-treated clusters outside `donors`, if there are any to use."""
    if options.donors is None:
        return None
    try:
        with silently():
            panel = read_study(formula, data, replace(options, donors=None), needs).panel
    except SynthdidError:  # the estimate does not need them
        return None
    outside = panel.never_treated & ~is_listed(panel, options.donors)
    return units.fix_traits(panel.keep(outside[panel.unit])) if outside.any() else None


def with_outsiders(sample: MicroSample, outsiders: Panel | None) -> MicroSample:
    """Add the outsiders that have units like all the treated. They may not serve as donors."""
    if outsiders is None:
        return sample
    own = sample.study.panel
    with silently():
        panel = units.drop_unmatched(_joined(own, outsiders), sample.roles)
    study = replace(sample.study, panel=panel)
    kept = units.well_filled(study.responding, sample.roles, sample.settings.folds)
    kept[: len(own.units)] = True
    study = replace(study, panel=panel.keep(kept[panel.unit]))
    return MicroSample.with_settings(study, sample.roles, sample.settings, sample.rule)


def _joined(own: Panel, others: Panel) -> Panel:
    """Put never-treated `others` after a panel's units, in its periods and with its covariates."""
    others = others.keep(others.periods.isin(own.periods)[others.time])
    columns = [others.names.covariates.index(name) for name in own.names.covariates]
    time, n = own.periods.get_indexer(others.periods)[others.time], len(others.units)
    return replace(
        own,
        y=np.r_[own.y, others.y],
        treated=np.r_[own.treated, others.treated],
        x=np.vstack([own.x, others.x[:, columns]]),
        weight=np.r_[own.weight, others.weight],
        unit=np.r_[own.unit, len(own.units) + others.unit],
        time=np.r_[own.time, time],
        extra={name: np.r_[values, others.extra[name]] for name, values in own.extra.items()},
        units=own.units.append(others.units),
        clusters=own.clusters.append(others.clusters),
        cluster=np.r_[own.cluster, len(own.clusters) + others.cluster],
        start=np.r_[own.start, np.full(n, own.n_periods)],
        barred=np.r_[~own.may_serve, np.ones(n, bool)],
        effects=(),
        wait=None,
    )
