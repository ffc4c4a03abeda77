"""Prediction intervals from the donors' own errors, for when placebos are too few to rank.

Each donor in turn is fitted from the others, with a cohort's dates. Its gaps from then on are
errors of prediction at the real horizons, so they grow with those as far as they do in the data.
Scaled by the cohort's misfit over the donor's, they are draws of the cohort's error. This goes
beyond the papers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.core.estimands import Estimands
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.inversion import rank_needed
from synthdid_py.inference.misfit import misfit_notes
from synthdid_py.inference.refits import InSpace
from synthdid_py.inference.tests import AVERAGE_IS_ZERO, Inference, Student, Tests, around
from synthdid_py.notes import Note, doubt, info

LEAST_DONORS = 2
FEW_PERIODS = 10  # with no more, a 5% test rejects up to 12% of the time on real panels


def require_two_donors(n_donors: int, way_out: str) -> None:
    """Refuse data in which no donor can be fitted from another."""
    if n_donors < LEAST_DONORS:
        raise SynthdidError(
            f"Prediction intervals need {LEAST_DONORS} donors, and the data have one. {way_out}"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction(InSpace):
    """A t test whose standard error is the root mean square of the donors' scaled errors.

    Unless it `scales_down`, no error is made smaller, for methods whose close fit before adoption
    says little about their later error. `tests_leads` and `way_out` are those of `Placebos`.
    """

    scales_down: bool = True
    tests_leads: bool = False
    way_out: str = "Use inference='ttest' or 'end_of_sample'."

    name = "prediction"
    null = f"{AVERAGE_IS_ZERO}, and the treated can be predicted like the donors"

    @property
    def donor_gaps(self) -> Floats:
        """Each donor's gaps when it is fitted from the others: (donors, cohorts, periods)."""
        require_two_donors(len(self.donors), self.way_out)
        return self.lone_gaps

    @cached_property
    def scales(self) -> Floats:
        """Each cohort's misfit over each donor's, or NaN if those mostly fit exactly."""
        own, theirs = self._misfit(self.gaps), self._misfit(self.donor_gaps)
        if (held_out := self.model.held_out_misfits()) is not None:
            own, theirs = held_out[0], held_out[1:]
        # A very close fit is partly luck, so every misfit is drawn towards the typical one.
        typical = np.median(theirs, axis=0)
        floor = np.where(typical > self.model.exact_misfit(self.donor_gaps), typical / 4, np.nan)
        ratios = np.hypot(own, floor) / np.hypot(theirs, floor)
        return ratios if self.scales_down else np.maximum(ratios, 1.0)

    @property
    def df(self) -> float:
        """The degrees of freedom of the standard errors."""
        return (len(self.donors) - 1) * self.model.df_per_donor

    def describe(self) -> str:
        """Count the donors."""
        return f"prediction errors of {count(len(self.donors), 'donor')} in turn; t({self.df:g})"

    def notes(self) -> list[Note]:
        """Say what the intervals rest on, and if the errors may be too small."""
        finding = (
            "The intervals rest on the donors' errors of prediction, scaled by misfit, which goes "
            "beyond the paper. They take those as normal beyond the largest."
        )
        notes = [info("beyond_paper", finding)]
        if np.isnan(self.scales).any():
            notes += misfit_notes(self.model, self.donor_gaps)
        elif self.scales_down and self.model.n_pre <= FEW_PERIODS:
            periods = count(self.model.n_pre, "pre-period")
            note = doubt(
                "rough_scales",
                f"The donors' errors are scaled by misfits that rest on {periods}. A close fit may "
                "then be luck, and the intervals too short.",
                "Use inference='conservative_prediction', more pre-periods, or more donors.",
                sentence=f"with few donors and {periods}, the intervals may be too short.",
            )
            notes.append(note)
        return notes

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Compare the estimates with the donors' errors."""
        errors = self._errors(estimands)
        if not self.tests_leads:
            errors[:, estimands.is_lead] = np.nan
        return HeavierTail(estimate, errors, self.df)

    def covariance(self, estimands: Estimands) -> Floats:
        """Return the mean products of the donors' errors."""
        errors = self._errors(estimands)
        return errors.T @ errors / len(errors)

    def contrast(
        self, other: Inference, ours: Estimands, theirs: Estimands, difference: Floats
    ) -> Tests | None:
        """Take the difference within each donor, if both subgroups have the same."""
        if not isinstance(other, Prediction):
            return None
        donors, others = (each.units.labels[each.donors] for each in (self, other))
        if set(donors) != set(others):
            return None
        paired = other._errors(theirs)[others.get_indexer(donors)]
        return HeavierTail(difference, self._errors(ours) - paired, self.df)

    def _errors(self, estimands: Estimands) -> Floats:
        """Average the errors. One donor serves all cohorts, as if their errors moved as one."""
        return estimands.average(self.donor_gaps * np.nan_to_num(self.scales, nan=1.0)[..., None])

    def _misfit(self, gaps: Floats) -> Floats:
        """Return the pre-period RMSPE of gaps (..., cohorts, periods), for each cohort."""
        fitted = self.model.fitted
        return np.sqrt((gaps**2 * fitted).sum(axis=-1) / fitted.sum(axis=1))


@dataclass(frozen=True, eq=False, kw_only=True)
class ConservativePrediction(Prediction):
    """The intervals for designs in which a close fit may be luck: few periods, or many treated."""

    scales_down: bool = False

    name = "conservative_prediction"

    def describe(self) -> str:
        """Count the donors."""
        return f"conservative {super().describe()}"


@dataclass(frozen=True, eq=False)
class HeavierTail:
    """t tests from a few `errors` (donors, estimates), whose own tail counts where it is heavier.

    So with under 20 donors, a 95% interval reaches at least as far as the largest error.
    """

    estimate: Floats
    errors: Floats
    df: float

    @property
    def se(self) -> Floats:
        """The errors' root mean square."""
        return np.sqrt((self.errors**2).mean(axis=0))

    def pvalues(self) -> Floats:
        """Return the t test's p-value, or the share of errors as large, if that is more."""
        share = (np.abs(self.errors) >= np.abs(self.estimate)).mean(axis=0)
        return np.maximum(self._student.pvalues(), share)

    def intervals(self, alpha: float) -> Floats:
        """Return the effects that are not rejected at level `alpha`."""
        n_beyond = rank_needed(alpha, len(self.errors) - 1)
        observed = np.sort(np.abs(self.errors), axis=0)[-1 - n_beyond]
        normal = self._student.intervals(alpha)[:, 1] - self.estimate
        return around(self.estimate, np.maximum(normal, observed))

    @property
    def _student(self) -> Student:
        return Student(self.estimate, self.se, self.df)
