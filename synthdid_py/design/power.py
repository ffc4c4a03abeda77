"""The power of the permutation test, by simulating gaps like those of the blank periods."""

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.design.gaps import BlankGaps
from synthdid_py.design.permutation import NAMES, TIE, WHITENED, Procedure, choices
from synthdid_py.errors import SynthdidError
from synthdid_py.inference.inversion import rank_needed

RIVALS = 999  # the most choices of periods in each simulated test
FEW = 15  # with fewer blank periods, power is noted as rough
BATCH = 1000  # simulated experiments that are tested at once


class PowerCurve:
    """The share of `reps` simulated experiments of `n_after` periods that reject a zero effect.

    The gaps, blank and experimental, are independent draws from `blank`. They are
    smoothed with a normal kernel, keeping their mean and variance, because ties among a few
    distinct values would distort the test. Every effect meets the same draws.
    """

    def __init__(
        self, blank: Floats, n_after: int, kind: str, alpha: float, reps: int, seed: int
    ) -> None:
        rng, shape = np.random.default_rng([seed, 1]), (reps, len(blank) + n_after)
        width, centred = 1.06 * len(blank) ** -0.2, blank - blank.mean()
        noise = rng.choice(centred, shape) + width * centred.std() * rng.standard_normal(shape)
        self.gaps = blank.mean() + noise / np.sqrt(1 + width**2)
        self.chosen, self.kind = choices(len(blank), n_after, RIVALS, seed), kind
        self.needed = rank_needed(alpha, len(self.chosen) - 1)
        self.size, self.n_blank, self.n_after = float(np.abs(blank).max()), len(blank), n_after

    @classmethod
    def of(cls, blank: BlankGaps, n_after: int, procedure: Procedure, alpha: float) -> "PowerCurve":
        """Draw from what the test would permute: the blank gaps, or their whitened stand-ins.

        The stand-ins depend on the experiment's length, but not on its gaps.
        """
        n = len(blank.values)
        if n < 3 or not np.ptp(blank.values):
            raise SynthdidError(
                f"Power needs three or more blank periods with gaps that vary, and the plan has "
                f"{n}{'' if n < 3 else ' with one and the same gap'}. Make the design again with "
                "more blank_periods."
            )
        source, _ = blank.interchangeable(np.zeros(n_after))
        return cls(source, n_after, procedure.kind, alpha, procedure.reps, procedure.seed)

    def __call__(self, effect: float) -> float:
        """Return the power against an effect that is the same in every period."""
        rejected = 0
        for start in range(0, len(self.gaps), BATCH):
            gaps = self.gaps[start : start + BATCH] + effect * self.chosen[0]
            scores = _score(self.kind, gaps, self.chosen)
            reached = scores[:, 1:] >= scores[:, :1] - TIE * self.size
            rejected += int((reached.sum(axis=1) < self.needed).sum())
        return rejected / len(self.gaps)

    def detectable(self, power: float) -> float:
        """Return the effect, negative against the alternative 'less', at which `power` is reached.

        It is infinite if the test has too few choices of periods to reject.
        """
        from scipy.optimize import brentq

        sign = -1.0 if self.kind == "less" else 1.0
        far = 100 * sign * self.size
        if self(far) < power:
            return sign * np.inf
        if self(0.0) >= power:
            return 0.0
        return float(brentq(lambda effect: self(effect) - power, 0, far, xtol=1e-4 * self.size))


def power_table(
    rows: list[tuple[PowerCurve, float, float]], level: float, procedure: Procedure
) -> pd.DataFrame:
    """Tabulate curves, each with an effect and its power, and say how they were simulated."""
    table = pd.DataFrame(
        {
            "periods": curve.n_after,
            "relative": effect / level,
            "effect": effect,
            "power": power,
            "draws": procedure.reps,
            "permutations": len(curve.chosen) - 1,
            "mc_error": np.sqrt(power * (1 - power) / procedure.reps),
        }
        for curve, effect, power in rows
    )
    source = "gaps, so that any serial correlation is ignored"
    if procedure.inference == WHITENED:
        source = "shocks, scaled for how long they last"
    table.attrs["notes"] = [
        f"The {NAMES[procedure.inference]} test in {procedure.reps:,} simulated experiments (seed "
        f"{procedure.seed}), with independent draws from the blank periods' {source}."
    ]
    if (n_blank := rows[0][0].n_blank) < FEW:
        table.attrs["notes"].append(
            f"The noise is measured on only {n_blank} blank periods, so the power is rough, and on "
            "average too high."
        )
    return table


def _score(kind: str, gaps: Floats, chosen: Floats) -> Floats:
    """Return the statistic, as a sum, for each row of `gaps` and each 0/1 row of `chosen`."""
    sums = (np.abs(gaps) if kind == "absolute" else gaps) @ chosen.T
    return np.abs(sums) if kind == "mean" else -sums if kind == "less" else sums
