"""Prediction intervals from the donors' own errors, for when placebos are too few to rank.

Each donor in turn is fitted from the others, with a cohort's dates. Its gaps from then on are
errors of prediction at the real horizons, so they grow with those as far as they do in the data.
Scaled by the cohort's misfit over the donor's, they are draws of the cohort's error. This goes
beyond the papers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from synthdid_py.arrays import Floats, Ints
from synthdid_py.core.estimands import Estimands
from synthdid_py.errors import SynthdidError, count
from synthdid_py.inference.inversion import rank_needed
from synthdid_py.inference.misfit import misfit_notes
from synthdid_py.inference.refits import Refits
from synthdid_py.inference.tests import AVERAGE_IS_ZERO, Inference, Student, Tests, around
from synthdid_py.notes import Note, doubt, info

LEAST_DONORS = 2
FEW_PERIODS = 10  # with no more, a 5% test rejects up to 12% of the time on real panels


@dataclass(frozen=True, eq=False)
class Prediction(Refits):
    """A t test whose standard error is the root mean square of the donors' scaled errors."""

    name = "prediction"
    null = f"{AVERAGE_IS_ZERO}, and the treated can be predicted like the donors"

    @cached_property
    def donor_gaps(self) -> Floats:
        """Each donor's gaps when it is fitted from the others: (donors, cohorts, periods)."""
        model, study = self.model, self.model.study
        n_donors = len(study.donors)
        if n_donors < LEAST_DONORS:
            raise SynthdidError(
                f"Prediction intervals need {LEAST_DONORS} donors, and the data have one. "
                "Use inference='ttest' or 'end_of_sample'."
            )

        def fit(rows: Ints) -> Floats:
            others = np.array([np.delete(study.donors, row) for row in rows])
            gaps = []
            for cohort in study.cohorts:  # the one donor takes every place in the cohort
                stand_ins = study.donors[rows, None].repeat(len(study.members(cohort)), axis=1)
                gaps.append(model.fit_groups(cohort, stand_ins, others, None).gaps)
            return np.stack(gaps, axis=1)

        return self.in_batches(fit, np.arange(n_donors), "Placebos")

    @cached_property
    def scales(self) -> Floats:
        """Each cohort's misfit over each donor's, or NaN if those mostly fit exactly."""
        own, theirs = self._misfit(self.gaps), self._misfit(self.donor_gaps)
        if (held_out := self.model.held_out_misfits()) is not None:
            own, theirs = held_out[0], held_out[1:]
        # A very close fit is partly luck, so every misfit is drawn towards the typical one.
        typical = np.median(theirs, axis=0)
        floor = np.where(typical > self.model.exact_misfit(self.donor_gaps), typical / 4, np.nan)
        return np.hypot(own, floor) / np.hypot(theirs, floor)

    @property
    def df(self) -> float:
        """The degrees of freedom of the standard errors."""
        return (len(self.model.study.donors) - 1) * self.model.df_per_donor

    def describe(self) -> str:
        """Count the donors."""
        n_donors = len(self.model.study.donors)
        return f"prediction errors of {count(n_donors, 'donor')} in turn; t({self.df:g})"

    def notes(self) -> list[Note]:
        """Say what the intervals rest on, and if the errors may be too small."""
        finding = (
            "The intervals rest on the donors' errors of prediction, scaled by misfit, which goes "
            "beyond the paper. They take those as normal beyond the largest."
        )
        notes = [info("beyond_paper", finding)]
        if np.isnan(self.scales).any():
            notes += misfit_notes(self.model, self.donor_gaps)
        elif self.model.n_pre <= FEW_PERIODS:
            periods = count(self.model.n_pre, "pre-period")
            note = doubt(
                "rough_scales",
                f"The donors' errors are scaled by misfits that rest on {periods}. A close fit may "
                "then be luck, and the intervals too short.",
                "Use more pre-periods, or enough donors for placebos.",
                sentence=f"with few donors and {periods}, the intervals may be too short.",
            )
            notes.append(note)
        return notes

    def test(self, estimands: Estimands, estimate: Floats) -> Tests:
        """Compare the estimates with the donors' errors."""
        errors = np.where(estimands.is_lead, np.nan, self._errors(estimands))
        return HeavierTail(estimate, errors, self.df)

    def covariance(self, estimands: Estimands) -> Floats:
        """Return the mean products of the donors' errors."""
        errors = self._errors(estimands)
        return errors.T @ errors / len(errors)

    def contrast(self, other: Inference, difference: Floats) -> Tests | None:
        """Take the difference within each donor, if both subgroups have the same."""
        if not isinstance(other, Prediction):
            return None
        studies = self.model.study, other.model.study
        ours, theirs = (study.cells.labels[study.donors] for study in studies)
        if set(ours) != set(theirs):
            return None
        paired = other._errors(other.grid.overall)[theirs.get_indexer(ours)]
        return HeavierTail(difference, self._errors(self.grid.overall) - paired, self.df)

    def _errors(self, estimands: Estimands) -> Floats:
        """Average the errors. One donor serves all cohorts, as if their errors moved as one."""
        return estimands.average(self.donor_gaps * np.nan_to_num(self.scales, nan=1.0)[..., None])

    def _misfit(self, gaps: Floats) -> Floats:
        """Return the pre-period RMSPE of gaps (..., cohorts, periods), for each cohort."""
        fitted = self.model.fitted
        return np.sqrt((gaps**2 * fitted).sum(axis=-1) / fitted.sum(axis=1))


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
