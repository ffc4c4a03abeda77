"""Aggregate a micro panel: first to a row per unit, then to a series per group.

The formulas are those of `data.cells` and `inference.multipliers`, as the engine's expressions.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.engine.query import Query, fetch, first_of, summed
from synthdid_py.errors import SynthdidError, show

GROUP = ["cluster", "start"]
SIDES = ("all", "early", "late")  # rows of any unit; of units also seen next period; last period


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
    """A lazy frame with a row per unit: its group, its faults, and ``y0, w0, y1, w1, ...``."""

    frame: Any
    n: int

    @classmethod
    def of(
        cls, query: Query, clusters: list, n: int, period: Any, on: Any, off: Any, shared: Any
    ) -> "Units":
        """Spread the rows by unit.

        `on` is the period from which a row shows its unit to be treated (`n` if it does not), `off`
        the period until which it shows it untreated (-1 if not), and `shared` the start of the
        whole cluster (-1 if its units differ).
        """
        rows = query.rows.filter(~nw.col("unit").is_null(), nw.col("cluster").is_in(clusters))
        rows = rows.with_columns(period=period).with_columns(on=on, off=off)
        usable = (nw.col("fault") == 0) & ((nw.col("on") < n) | (nw.col("off") >= 0))
        rows = rows.with_columns(slot=nw.when(usable).then(nw.col("period")).otherwise(-1))
        terms = {
            f"{name}{t}": nw.when(nw.col("slot") == t).then(nw.col(name)).otherwise(0.0)
            for t in range(n)
            for name in "yw"
        }
        terms["rows"] = (nw.col("slot") >= 0).cast(nw.Int64)
        ends = (
            nw.col("cluster", "on").min(),
            nw.col("off").max(),
            nw.col("cluster").max().alias("other"),
        )
        frame = summed(rows, ["unit"], terms, *ends).filter(nw.col("rows") > 0)
        seen = nw.sum_horizontal((nw.col(f"w{t}") > 0).cast(nw.Int64) for t in range(n))
        frame = frame.with_columns(seen=seen, shared=shared)
        start = nw.when(nw.col("shared") >= 0).then(nw.col("shared")).otherwise(nw.col("on"))
        return cls(frame.with_columns(start=start), n)

    def complete(self) -> "Units":
        """Keep the units that are seen in every period."""
        return Units(self.frame.filter(nw.col("seen") == self.n), self.n)

    def _weight(self, side: str, t: int) -> Any:
        other = t + {"all": 0, "early": 1, "late": -1}[side]
        return nw.when(nw.col(f"w{other}") > 0).then(nw.col(f"w{t}")).otherwise(0.0)

    def _cells(self) -> list[tuple[str, int]]:
        periods = range(self.n), range(self.n - 1), range(1, self.n)
        return [(side, t) for side, own in zip(SIDES, periods, strict=True) for t in own]

    def _faults(self) -> dict[str, Any]:
        weights = [nw.col(f"w{t}") for t in range(self.n)]
        on, most = nw.col("on"), nw.max_horizontal(weights)
        return {
            "undated": (nw.col("shared") < 0) & (on < self.n) & (nw.col("off") < on - 1),
            "drifting": nw.sum_horizontal(weights) < most * nw.col("seen") * (1 - 1e-12),
            "split": nw.col("cluster") != nw.col("other"),
            "repeated": nw.col("rows") > nw.col("seen"),
            "reversed": nw.col("off") >= nw.col("on"),
            "incomplete": nw.col("seen") < self.n,
        }

    def _sums(self, terms: dict[str, Any]) -> Any:
        for side, t in self._cells():
            weight = self._weight(side, t)
            terms |= {f"{side}_w{t}": weight, f"{side}_y{t}": weight * nw.col(f"y{t}")}
        return summed(self.frame, GROUP, terms, nw.len().alias("units"))

    def sums(self) -> pd.DataFrame:
        """Return each group's sums of weights and weighted outcomes, and its counts of faults."""
        terms = {name: test.cast(nw.Int64) for name, test in self._faults().items()}
        terms |= {f"rows{t}": (nw.col(f"w{t}") > 0).cast(nw.Int64) for t in range(self.n)}
        for side, t in self._cells():
            weight = self._weight(side, t)
            terms[f"{side}_squares{t}"] = weight * weight
            if side != "all":
                terms[f"{side}_cubes{t}"] = weight * weight * weight
        return fetch(self._sums(terms)).to_pandas()

    def refuse(self, sums: pd.DataFrame, fault: str, message: str) -> None:
        """Raise `message`, with a unit's label for ``{}``, if any unit has the fault."""
        if sums[fault].any():
            unit = fetch(
                self.frame.filter(self._faults()[fault]).select(nw.col("unit").min())
            ).item()
            raise SynthdidError(message.replace("{}", show(unit)))

    def covariances(self, sums: pd.DataFrame) -> Floats:
        """Return the covariance of each group's trends and its size, in the order of `sums`."""
        frame = self.frame.join(self._sums({}), on=GROUP, how="inner")

        def pull(side: str, t: int) -> Any:
            total = nw.col(f"{side}_w{t}")
            return (
                self._weight(side, t) / total * (nw.col(f"y{t}") - nw.col(f"{side}_y{t}") / total)
            )

        pulls = {f"u{t}": pull("late", t + 1) - pull("early", t) for t in range(self.n - 1)}
        pulls[f"u{self.n - 1}"] = nw.sum_horizontal(f"w{t}" for t in range(self.n)) / self.n
        pairs = list(itertools.combinations_with_replacement(range(self.n), 2))
        terms = {f"c{i}_{j}": nw.col(f"u{i}") * nw.col(f"u{j}") for i, j in pairs}
        table = fetch(summed(frame.select(*GROUP, **pulls), GROUP, terms)).to_pandas()
        products = sums[GROUP].merge(table, how="left", on=GROUP)[list(terms)].to_numpy(float)
        covariances, (i, j) = np.empty((len(sums), self.n, self.n)), np.array(pairs).T
        covariances[:, i, j] = covariances[:, j, i] = products
        return covariances
