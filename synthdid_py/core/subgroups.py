"""Read the columns of `by`, and divide the rows by them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Ints
from synthdid_py.data.columns import as_labels, distinct_rows
from synthdid_py.data.formula.table import Table
from synthdid_py.data.panel import Panel
from synthdid_py.data.sources import as_frame
from synthdid_py.errors import show


@dataclass(frozen=True, eq=False)
class Partition:
    """The labels of each column of `by`, under the name that its codes have in `Panel.extra`."""

    labels: dict[str, pd.Index] = field(default_factory=dict)

    @property
    def columns(self) -> list[str]:
        """The user's names of the columns."""
        return [str(labels.name) for labels in self.labels.values()]

    def without_missing(self, panel: Panel) -> Panel:
        """Drop the rows that are in no subgroup."""
        for key, labels in self.labels.items():
            panel = panel.drop(np.isnan(panel.extra[key]), f"in which {labels.name!r} is missing")
        return panel

    def subgroups(self, panel: Panel) -> tuple[Ints, pd.Index]:
        """Return the subgroup of every row, and the subgroups' labels."""
        if not self.labels:
            return np.zeros(len(panel.y), np.intp), pd.RangeIndex(1)
        codes = np.column_stack([panel.extra[key] for key in self.labels])
        subgroup = distinct_rows(codes)
        examples = codes[np.unique(subgroup, return_index=True)[1]].astype(np.intp).T
        levels = [labels[c] for labels, c in zip(self.labels.values(), examples, strict=True)]
        return subgroup, levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def read_partition(data: Any, columns: list[str], mentions: Iterable) -> tuple[Any, Partition]:
    """Return the data with the codes of the `columns` added, and their labels."""
    if not columns:
        return data, Partition()
    frame = as_frame(data, [*mentions, *columns])
    table, codes, labels = Table(frame, lambda _: None), {}, {}
    for name in columns:
        own, labels[f"by={name}"] = as_labels(table.column(name), name)
        codes[f"by={name}"] = np.where(own < 0, np.nan, own)
    return frame.assign(**codes), Partition(labels)


def subgroup_names(labels: pd.Index) -> list[str]:
    """Name each subgroup, as in 'sex=female, age=young'."""
    return [
        ", ".join(f"{name}={show(value)}" for name, value in zip(labels.names, row, strict=True))
        for row in labels.to_frame().itertuples(index=False)
    ]
