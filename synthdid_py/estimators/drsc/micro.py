"""Estimate from a micro panel or repeated cross-sections, and assemble the result."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.cells import Cells
from synthdid_py.data.panel import Panel
from synthdid_py.errors import show
from synthdid_py.estimators.drsc import diagnostics, effects, notes
from synthdid_py.estimators.drsc.blocks import Part, Settings
from synthdid_py.estimators.drsc.bootstrap import Symmetric, resample
from synthdid_py.estimators.drsc.effects import Effects, Piece, add_up
from synthdid_py.estimators.drsc.moment import Block, Totals
from synthdid_py.estimators.drsc.pools import Comparison
from synthdid_py.estimators.drsc.request import Request
from synthdid_py.estimators.drsc.result import METHOD, TITLE, DrscResult
from synthdid_py.estimators.drsc.units import Roles, split
from synthdid_py.results.sample import Sample


@dataclass(frozen=True, eq=False)
class Estimates:
    """The totals of every part, and those that a grid twice as coarse gives, if any was binned."""

    pieces: list[Piece]
    coarse: list[Piece] | None
    healths: list[diagnostics.Health]


def estimate(strata: list[list[Part]], request: Request) -> Estimates:
    """Fit every part to the sample, and again in each draw."""
    blocks: list[list[Block]] = [[] for _ in strata]
    points, coarse, healths, binned = [], [], [], False
    for own, parts in zip(blocks, strata, strict=True):
        for part in parts:
            (block, exact), ones = part.block(), np.ones((len(part.stratum.y), 1))
            fitted = block.fit(ones)
            own.append(block)
            points.append(rough := block.totals(fitted))
            healths.append(diagnostics.examine(part, block, fitted))
            if not exact:
                block, binned = part.block(coarsen=2)[0], True
                rough = block.totals(block.fit(ones))
            coarse.append(Piece(part.stratum.subgroup, part.pool, rough))
    drawn = resample(blocks, request.draws, request.seed, request.n_jobs, request.progress)
    draws = [[b[j] for b in drawn[s]] for s, parts in enumerate(strata) for j in range(len(parts))]
    pieces = [
        piece._replace(
            totals=Totals(*map(partial(np.concatenate, axis=-1), zip(point, *own, strict=True)))
        )
        for piece, point, own in zip(coarse, points, draws, strict=True)
    ]
    return Estimates(pieces, coarse if binned else None, healths)


def _overall(pieces: list[Piece]) -> Floats:
    table = Effects.of(add_up(pieces), 0.0)
    return table.mean(table.post)


def _coefficients(pieces: list[Piece], treatment: str, by: pd.Index | None) -> tuple[Floats, list]:
    """Return the overall effect and that of each subgroup, with their names."""
    rows, names = [_overall(pieces)], [treatment]
    if by is not None:
        for s, values in enumerate(by.to_frame().itertuples(index=False)):
            rows.append(_overall([piece for piece in pieces if piece.subgroup == s]))
            traits = (f"{name}={show(v)}" for name, v in zip(by.names, values, strict=True))
            names.append(f"{treatment} ({', '.join(traits)})")
    return np.array(rows), names


def fit_micro(
    panel: Panel, cells: Cells, group: Ints, pools: list[Comparison], roles: Roles,
    settings: Settings, request: Request,
) -> DrscResult:  # fmt: skip
    """Estimate and bootstrap every effect."""
    subgroup, labels = roles.subgroups(panel)
    strata = split(panel, roles, group, subgroup, settings.folds, request.seed)
    parts = [
        [Part(s, pool, cells, settings) for pool in pools if pool.start in cells.start[s.group]]
        for s in strata
    ]
    found = estimate([own for own in parts if own], request)
    flat, alpha, tested = [part for own in parts for part in own], request.alpha, request.draws > 0
    totals, by = add_up(found.pieces), labels if roles.by else None
    table = Effects.of(totals, rounding := 1e-9 * panel.y.std())
    rows, names = _coefficients(found.pieces, panel.names.treatment, by)
    by_event, times = table.by_event_time()
    main, events = Symmetric.of(rows), Symmetric.of(by_event)
    tidy = main.tidy(pd.Index(names), alpha)
    test = effects.trend_test(totals) if tested else "The test needs the bootstrap."
    binning = None
    if found.coarse is not None:
        binning = np.abs(_coefficients(found.coarse, "", by)[0][:, 0] - main.estimate)
        binning[binning <= rounding] = 0.0
    findings = diagnostics.findings(found.healths, found.pieces, cells)
    findings |= notes.theory_findings(settings.weighting)
    return DrscResult(
        method=METHOD,
        inference="bootstrap" if tested else "none",
        alpha=alpha,
        notes=(
            *panel.notes,
            *findings.values(),
            *diagnostics.sample_notes(flat, strata),
            *notes.nuisance_notes(settings, found.healths),
            *notes.pool_notes(pools, cells, settings.weighting),
            *notes.inference_notes(main, alpha, test, binning),
        ),
        sample=Sample.of(panel),
        _title=TITLE,
        _facts=request.facts(pools, settings.weighting)
        | notes.micro_facts(panel, roles, found.healths, binning, request, test),
        _tidy=tidy,
        _intervals=main if tested else None,
        _event_study=events.tidy(times, alpha),
        _bands=partial(events.jointly().tidy, times, alpha) if tested else None,
        _cohorts=Symmetric.of(table.by_cohort()).tidy(cells.periods[cells.cohorts], alpha),
        _weights=effects.weights_table(totals, cells),
        _counterfactual=effects.counterfactual_table(totals, table, cells, panel.y.mean()),
        _flags=tuple(findings),
        _group_time=Symmetric.of(table.values).tidy(table.index(cells.periods), alpha),
        _subgroups="Pass by= to get subgroups." if by is None else tidy.iloc[1:].set_axis(by),
        _by_donor=effects.donor_table(totals, cells, alpha),
        _trend_test=test,
    )
