"""Averages with the user's weights over the treated periods."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.estimators.blocks import Blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedBlocks(Blocks):
    """Blocks whose overall and cohort effects weight the cells (cohorts, periods) by `emphasis`."""

    emphasis: Floats

    @cached_property
    def masks(self) -> Any:
        """The weight of each cell in each estimand."""
        masks = Blocks(self.cells, self.cluster).masks.astype(float)
        masks[0] *= self.emphasis
        masks[-len(self.cohorts) :] *= self.emphasis
        return masks


def weigh_periods(blocks: Blocks, wanted: Any) -> WeightedBlocks:
    """Read one weight per event time from 0, or a mapping from treated periods to weights."""
    periods, first = blocks.cells.periods, blocks.cohorts[0]
    event = np.arange(len(periods)) - blocks.cells.cohorts[:, None]
    if isinstance(wanted, Mapping | pd.Series):
        given, treated = {show(k): v for k, v in wanted.items()}, [*map(show, periods[first:])]
        if unknown := [name for name in given if name not in treated]:
            raise SynthdidError(
                f"period_weights names {listing(unknown)}, but the treated periods are "
                f"{treated[0]} to {treated[-1]}."
            )
        wanted, places = [given.get(name, 0) for name in treated], event[:1]
    else:
        places = event
    values, n = np.asarray(wanted), len(periods) - first
    numbers = values.dtype.kind in "biuf" and values.shape == (n,)
    if not numbers or not (np.isfinite(values) & (values >= 0)).all():
        raise SynthdidError(
            f"period_weights must be {n} numbers, one per event time from 0, or a mapping from "
            "treated periods to numbers. None may be negative or missing."
        )
    emphasis = values[places.clip(0)] * (event >= 0) * 1.0
    if not emphasis.any(axis=1).all():
        empty = listing(periods[blocks.cells.cohorts[~emphasis.any(axis=1)]])
        raise SynthdidError(
            f"period_weights is zero in every treated period of the cohort of {empty}. Give one "
            "of them weight, or drop that cohort."
        )
    return WeightedBlocks(blocks.cells, blocks.cluster, blocks.projection, emphasis=emphasis)
