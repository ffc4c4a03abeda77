"""The answer of a specification test."""

from dataclasses import dataclass

from synthdid_py.errors import SynthdidError, warn
from synthdid_py.inference.pretrends import Wald


@dataclass(frozen=True, repr=False)
class HypothesisTest:
    """A hypothesis in words, the statistic that tests it, and its p-value."""

    null: str
    statistic: float
    pvalue: float

    @classmethod
    def of_wald(cls, null: str, test: Wald) -> "HypothesisTest":
        """Name the distribution after the hypothesis."""
        return cls(f"{null} (chi-squared, df = {test.df})", test.statistic, test.pvalue)

    def __repr__(self) -> str:
        return f"H0: {self.null}\nstatistic = {self.statistic:.4g}, p-value = {self.pvalue:.3f}"


def available_test(test: HypothesisTest | str, doubt: str | None) -> HypothesisTest:
    """Return the test, with a warning of any `doubt`, or raise the reason why there is none."""
    if isinstance(test, str):
        raise SynthdidError(test)
    if doubt:
        warn(doubt)
    return test
