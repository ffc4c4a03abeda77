"""The answer of a specification test."""

from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A hypothesis in words, the statistic that tests it, and its p-value."""

    null: str
    statistic: float
    pvalue: float

    def __repr__(self) -> str:
        return f"H0: {self.null}\nstatistic = {self.statistic:.4g}, p-value = {self.pvalue:.3f}"
