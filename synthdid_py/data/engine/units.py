"""Aggregate a micro panel in its engine: first to a row per unit, then to sums per group.

The formulas are those of `data.cells` and `inference.multipliers`, as the engine's expressions.
Trend ``t`` runs from period ``t`` to ``t + 1``, and gives each unit its weight in period ``t``.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats, Ints
from synthdid_py.data.engine.query import NO_UNIT, Query, extended, fetch, first_of, summed
from synthdid_py.errors import SynthdidError, show

GROUP = ["cluster", "start"]
# Units of one kind are dated and dropped together.
KIND = ["cluster", "on", "off", "role"]
SEEN_UNTREATED, ENTRANT, UNUSABLE = range(3)  # the roles


def coded(column: str, values: list, codes: np.ndarray, default: int) -> Any:
    """Translate a column's values into codes, as an expression."""
    members = {
        code: {values[i] for i in np.flatnonzero(codes == code)} for code in set(codes) - {default}
    }
    return first_of(
        {code: nw.col(column).is_in(list(own)) for code, own in members.items()}, default
    )


@dataclass(frozen=True, eq=False)
class Units:
    """A lazy frame with a row per unit: its kind, its group, and ``y0, w0, y1, w1, ...``.

    Both are zero in the periods in which the unit has no usable row.
    """

    frame: Any
    n: int
    weighted: bool

    @classmethod
    def of(cls, query: Query, clusters: list, n: int, period: Any, on: Any, off: Any) -> "Units":
        """Spread the rows by unit.

        `on` is the period from which a row shows its unit to be treated (`n` if it does not), and
        `off` the period until which it shows it untreated (-1 if not).
        """
        cluster = nw.col(query.keys["cluster"])
        rows = query.rows.filter(nw.col("fault") != NO_UNIT, cluster.is_in(clusters))
        rows = extended(rows, period=period, cluster=cluster).filter(nw.col("period") >= 0)
        rows = extended(rows, on=on, off=off)
        usable = (nw.col("fault") == 0) & ((nw.col("on") < n) | (nw.col("off") >= 0))
        rows = extended(rows, slot=nw.when(usable).then(nw.col("period")).otherwise(n))
        terms = {
            f"{name}{t}": nw.when(nw.col("slot") == t).then(nw.col(name)).otherwise(0.0)
            for t in range(n)
            for name in "yw"
        }
        terms["rows"] = (nw.col("slot") < n).cast(nw.Int64)
        ends = (
            nw.col("cluster", "on", "slot").min(),
            nw.col("off").max(),
            nw.col("cluster").max().alias("other"),
        )
        frame = summed(rows, ["unit"], terms, *ends)
        entry = nw.col("slot")
        role = first_of({UNUSABLE: entry == n, ENTRANT: entry >= nw.col("on")}, SEEN_UNTREATED)
        frame = extended(frame, role=role, seen=_periods_seen(n), start=nw.col("on"))
        return cls(frame, n, bool(query.weights))

    def dated(self, shared: Any) -> "Units":
        """Start units with their cluster, as `starts.share_dates` does with its `shared`."""
        frame = extended(self.frame, shared=shared)
        joins = (nw.col("shared") >= 0) & (nw.col("on") >= nw.col("shared"))
        start = nw.when(joins).then(nw.col("shared")).otherwise(nw.col("on"))
        return replace(self, frame=extended(frame, start=start))

    def during(self, periods: Ints) -> "Units":
        """Keep some periods, and number them from zero."""
        old, n = np.arange(self.n + 1), len(periods)
        start = coded("start", old.tolist(), np.searchsorted(periods, old), n)
        series = {f"{v}{new}": nw.col(f"{v}{t}") for new, t in enumerate(periods) for v in "yw"}
        frame = self.frame.select("cluster", "role", start=start, **series)
        return replace(self, frame=extended(frame, seen=_periods_seen(n)), n=n)

    def chosen(self, entrants: bool, complete: bool) -> "Units":
        """Keep the units with a usable row, or with one in every period; and perhaps `entrants`."""
        keep = nw.col("seen") >= (self.n if complete else 1)
        if not entrants:
            keep &= nw.col("role") != ENTRANT
        return replace(self, frame=self.frame.filter(keep))

    def _faults(self) -> dict[str, Any]:
        return {
            "split": nw.col("cluster") != nw.col("other"),
            "repeated": nw.col("rows") > nw.col("seen"),
            "reversed": nw.col("off") >= nw.col("on"),
        }

    def _with_trends(self) -> Any:
        """Add each unit's weight ``v`` in each trend, and its change ``d``."""
        columns = {}
        for t in range(self.n - 1):
            columns[f"v{t}"] = nw.col(f"w{t}") * _seen(t + 1)
            columns[f"d{t}"] = nw.col(f"y{t + 1}") - nw.col(f"y{t}")
        return extended(self.frame, **columns)

    def _trend_terms(self) -> dict[str, Any]:
        terms = {}
        for t in range(self.n - 1):
            terms[f"matched{t}"] = nw.col(f"v{t}")
            terms[f"change{t}"] = nw.col(f"v{t}") * nw.col(f"d{t}")
        return terms

    def census(self) -> pd.DataFrame:
        """Return `sums` by kind, with the number of units that have each fault."""
        faults = {name: test.cast(nw.Int64) for name, test in self._faults().items()}
        return self._sums(KIND, faults)

    def sums(self) -> pd.DataFrame:
        """Return each group's sums of rows, weights and weighted changes."""
        return self._sums(GROUP, {})

    def _sums(self, keys: list[str], others: dict[str, Any]) -> pd.DataFrame:
        terms = others | self._trend_terms()
        terms["level"] = nw.col("w0") * nw.col("y0")
        terms["complete"] = (nw.col("seen") == self.n).cast(nw.Int64)
        terms |= {f"rows{t}": _seen(t) for t in range(self.n)}
        if self.weighted:
            terms |= self._weight_terms()
        answer = fetch(summed(self._with_trends(), keys, terms, nw.len().alias("units")))
        # The clusters stay Python's own values, which no conversion rounds.
        table = answer.drop("cluster").to_pandas().astype(float)
        return table.assign(cluster=pd.Series(answer["cluster"].to_list(), dtype=object))

    def _weight_terms(self) -> dict[str, Any]:
        """Return the terms that, without weights, would only count units again."""
        weights = [nw.col(f"w{t}") for t in range(self.n)]
        if_constant = nw.max_horizontal(weights) * nw.col("seen")
        terms = {f"total{t}": weight for t, weight in enumerate(weights)}
        terms["drifting"] = (nw.sum_horizontal(weights) < if_constant * (1 - 1e-12)).cast(nw.Int64)
        for t in range(self.n - 1):
            weight = nw.col(f"v{t}")
            growth = weights[t + 1] / (weights[t] + (1 - _seen(t)))  # never a division by zero
            terms[f"squares{t}"] = weight * weight
            terms[f"cubes{t}"] = weight * weight * weight
            terms[f"growth{t}"] = weight * growth
            terms[f"growth_squared{t}"] = weight * growth * growth
        return terms

    def refuse(self, census: pd.DataFrame, fault: str, message: str) -> None:
        """Raise `message`, with a unit's label for ``{}``, if any unit has the fault."""
        if census[fault].any():
            unit = fetch(
                self.frame.filter(self._faults()[fault]).select(nw.col("unit").min())
            ).item()
            raise SynthdidError(message.replace("{}", show(unit)))

    def covariances(self, sums: pd.DataFrame) -> Floats:
        """Return the covariance of each group's trends and its size, in the order of `sums`."""
        frame = self._with_trends()
        frame = frame.join(summed(frame, GROUP, self._trend_terms()), on=GROUP, how="inner")
        # A unit's pull on a trend is its share times its distance from the mean change.
        pulls = {}
        for t in range(self.n - 1):
            total = nw.col(f"matched{t}").clip(1e-300)
            distance = nw.col(f"d{t}") - nw.col(f"change{t}") / total
            pulls[f"u{t}"] = nw.col(f"v{t}") / total * distance
        pulls[f"u{self.n - 1}"] = nw.sum_horizontal(f"w{t}" for t in range(self.n)) / self.n
        pairs = list(itertools.combinations_with_replacement(range(self.n), 2))
        terms = {f"c{i}_{j}": nw.col(f"u{i}") * nw.col(f"u{j}") for i, j in pairs}
        answer = fetch(summed(extended(frame, **pulls), GROUP, terms))

        groups = zip(answer["cluster"].to_list(), answer["start"].to_list(), strict=True)
        line = {group: i for i, group in enumerate(groups)}
        order = [line[group] for group in zip(sums["cluster"], sums["start"], strict=True)]
        products = answer.select(*terms).to_pandas().to_numpy(float)[order]
        covariances, (i, j) = np.empty((len(sums), self.n, self.n)), np.array(pairs).T
        covariances[:, i, j] = covariances[:, j, i] = products
        return covariances


def _seen(t: int) -> Any:
    return (nw.col(f"w{t}") > 0).cast(nw.Int64)


def _periods_seen(n: int) -> Any:
    return nw.sum_horizontal(_seen(t) for t in range(n))
