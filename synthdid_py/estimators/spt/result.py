"""The result of `spt`, with the questions that only bounds raise."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import SynthdidError, warn
from synthdid_py.estimators.spt import diagnostics
from synthdid_py.estimators.spt.analysis import Analysis
from synthdid_py.estimators.spt.model import Model
from synthdid_py.estimators.spt.notes import reading
from synthdid_py.estimators.spt.sensitivity import frontier, least_tolerance, point_estimates
from synthdid_py.estimators.spt.set_notes import TINY_DONOR
from synthdid_py.estimators.spt.shares import SharePath
from synthdid_py.options import check_numbers
from synthdid_py.report.figures import curves
from synthdid_py.report.figures.funnel import funnel
from synthdid_py.report.view import RANGE, interval_names
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SptResult(Result):
    """A `Result` whose effect is a set. Its own methods all concern the overall effect.

    Attributes
    ----------
    exact_fit : bool
        Whether some weights fit the sample's pre-trends. If not, `bounds` ranges over the
        closest-fitting weights; `effect_range` and the confidence set still stand.
    smallest_tolerance : float
        The smallest `tolerance` that gives an exact fit; NaN with time weights.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.exact_fit, fit.contains(0), fit.breakdown()
    (True, True, 0.0)
    """

    exact_fit: bool
    smallest_tolerance: float
    _model: Model
    _shares: SharePath
    _feasibility: HypothesisTest | None

    def effect_range(self) -> pd.DataFrame:
        """Return the range of the effect over the weights that fit about as well as the best.

        It is an estimate of the identified set, laid out like `bounds`. It measures effects and
        misfit as the test does, and lies within the 95% confidence set unless that is empty.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.simulate_spt(4, rows_per_cell=100)  # the set is [0, 5]
        >>> fit = sd.spt("y ~ treat | person + year", data, cluster="state")
        >>> fit.effect_range().round(0).abs().to_numpy()
        array([[0., 5.]])
        """
        return self.tidy()[RANGE].set_axis(["Lower bound", "Upper bound"], axis=1)

    def by_share(self, shares: Iterable[float] | None = None) -> pd.DataFrame:
        """Tabulate the range and the confidence set along `min_share`, from any weights to DiD's.

        Parameters
        ----------
        shares : list of float, optional
            From 0 to 1. The default is a grid that includes the fit's own.

        Returns
        -------
        DataFrame
            Indexed by `min_share`, with the range, the confidence set and the p-value for no
            effect. An empty set has missing ends. Where `Pre-trend p-value` is small, no such
            weights fit the pre-trends, and a short set or a small p-value is no finding.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
        >>> fit.by_share([0, 0.1, 1])[["2.5%", "97.5%"]].round(2)
                   2.5%  97.5%
        min_share
        0.0       -1.37   1.99
        0.1       -0.38   0.25
        1.0       -0.17   0.03
        """
        path = self._share_path("by_share")
        return path.table(path.usual_shares() if shares is None else shares)

    def breakdown_share(self, value: float = 0.0) -> float:
        """Return the smallest `min_share` from which on the confidence sets exclude `value`.

        It is NaN if there is none. It is also NaN if the set at that share is empty, or if its
        pre-trend p-value is at most 0.1, since a set that is about to be empty excludes anything.
        The search covers the usual shares of `by_share`, and refines the last step to 0.001.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
        >>> fit.breakdown_share(), round(fit.breakdown_share(-0.5), 2)
        (nan, 0.05)
        """
        _check_finite(value)
        if self.inference == "none":
            raise SynthdidError("breakdown_share() needs confidence sets. Fit with inference.")
        return self._share_path("breakdown_share").breakdown(float(value))

    def plot_by_share(
        self,
        shares: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot `by_share`, and mark the fit's own share and `breakdown_share`.

        Shares that the pre-trends refute are hatched. `labels` may give the outcome another name.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
        >>> fit.plot_by_share().axes[0].get_ylabel()
        'Effect on murdrate'
        """
        path, own = self._share_path("plot_by_share"), self._model.assumption.min_share
        drawn = set(self.by_share(shares).index) | {own}
        breakdown = np.nan if self.inference == "none" else self.breakdown_share()
        if min(drawn) <= breakdown <= max(drawn):
            drawn.add(breakdown)
        table = path.table(sorted(drawn))
        refuted = np.array([path.is_refuted(share) for share in table.index])
        view = replace(self._view(), tidy=table)
        fit = self._labelled(labels)
        return funnel(view, refuted, own, breakdown, fit._outcome, ax, fit._caveats())

    def frontier(self, misfits: Iterable[float] | None = None) -> pd.DataFrame:
        """Tabulate the range of the effect against the pre-trend misfit that is allowed.

        It uses the sample's cell means, keeps any cap and balance, and sets a tolerance aside.

        Parameters
        ----------
        misfits : list of float, optional
            Root mean squared misses of the one-period pre-trends, in the outcome's units. The
            default runs from the smallest possible to beyond those of DiD, SC and SDID.

        Returns
        -------
        DataFrame
            Indexed by misfit. The ends are NaN where no weights fit that well, and `Method` names
            the estimators whose own weights have that misfit.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
        >>> fit.frontier([0, 0.05]).round(2)
                Lower bound  Upper bound Method
        misfit
        0.00          -0.25         0.08
        0.05          -0.31         0.23
        """
        return frontier(self._unit_model("frontier"), self.point_estimates(), misfits)

    def plot_frontier(
        self,
        misfits: Iterable[float] | None = None,
        *,
        ax: "Axes | None" = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot `frontier`, with the estimates of DiD, SC and SDID at their own misfits.

        `labels` may give the outcome another name.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> data = sd.datasets.death_penalty()
        >>> fit = sd.spt("murdrate ~ treat | county + year", data, cluster="state")
        >>> fit.plot_frontier().axes[0].get_ylabel()
        'Effect on murdrate'
        """
        estimates = self.point_estimates()
        table = frontier(self._unit_model("plot_frontier"), estimates, misfits)
        reported, fit = self.effect_range().to_numpy()[0], self._labelled(labels)
        return curves.frontier(table, estimates, reported, fit._outcome, ax, fit._caveats())

    def contains(self, value: float) -> bool:
        """Say whether `value` is in the confidence set or, without inference, in the bounds."""
        model = self._model
        _check_finite(value)
        if model.inference.method == "none":
            lower, upper = self.bounds().iloc[0]
            return bool(lower - 1e-9 * model.scale <= value <= upper + 1e-9 * model.scale)
        pvalue = Analysis(model).overall_test.pvalue(value / model.scale)
        return pvalue > self.alpha * (1 + 1e-12)

    def feasibility_test(self) -> HypothesisTest:
        """Test that some admissible weights fit the population's pre-trends (Remark 4.2)."""
        return self._feasibility or diagnostics.feasibility(Analysis(self._model))

    def low_rank_test(self) -> HypothesisTest:
        """Test the condition under which affine weights identify a point (Proposition 3.2).

        It has power only with more donors than pre-periods (the reverse for time weights).
        """
        return diagnostics.low_rank(Analysis(self._model))

    def did_weights_test(self) -> HypothesisTest:
        """Test that the weights of difference-in-differences fit the pre-trends (eq. 13)."""
        return diagnostics.did_weights(Analysis(self._unit_model("did_weights_test")))

    def point_estimates(self) -> pd.DataFrame:
        """Set DiD, SC and SDID against the bounds, on the same cell means (sections 3.2, 3.3).

        Beside each estimate stand its distance from the bounds, the effect that its donor weights
        give when measured from the last pre-period as the bounds are, and how far those weights
        miss the one-period pre-trends.
        """
        return point_estimates(self._model, self.bounds().to_numpy()[0])

    def breakdown(self, value: float = 0.0) -> float:
        """Return the smallest `tolerance` at which exactly fitting weights give the effect `value`.

        It is computed from the sample's cell means, and ignores their sampling error. It warns if
        the number is positive although the fit does not exclude `value`: if no weights fit at any
        smaller tolerance, or if the confidence set holds `value` or is empty.
        """
        _check_finite(value)
        tolerance = self._tolerance_for(value)
        reason = self._why_no_breakdown(tolerance, value)
        if reason and tolerance > 1e-7 * self._model.scale:
            warn(f"The tolerance {tolerance:.3g} is no measure of robustness, since {reason}.")
        return tolerance

    def sensitivity(
        self, tolerances: Iterable[float] | None = None, *, confidence: bool = False
    ) -> pd.DataFrame:
        """Tabulate the bounds over the tolerance, and with `confidence` their confidence sets.

        The default tolerances run from zero to well past the breakdown, which is among them.
        """
        model = self._unit_model("sensitivity")
        if confidence and model.inference.method in ("studentized", "none"):
            raise SynthdidError("confidence=True needs weighted, bootstrap or placebo inference.")
        if tolerances is None:
            marks = [self.smallest_tolerance, self._tolerance_for(0.0)]
            grid = np.linspace(0, 1.5 * marks[1] or model.scale / 2, 11)
            tolerances = sorted(
                {*marks, *grid[~np.isclose(grid[:, None], marks, atol=0).any(axis=1)]}
            )
        rows, overall = {}, model.layout.overall()
        for tolerance in check_numbers("tolerances", tolerances):
            analysis = Analysis(model.with_tolerance(tolerance))
            bounds = analysis.bounder.bounds(overall) * model.scale
            rows[tolerance] = [*bounds, analysis.bounder.exact(overall)]
            if confidence:
                rows[tolerance] += analysis.overall_set(self.alpha)[:2]
        columns = ["Lower bound", "Upper bound", "Exact fit"]
        columns += interval_names(self.alpha) if confidence else []
        return pd.DataFrame(list(rows.values()), pd.Index(rows, name="tolerance"), columns)

    def plot_sensitivity(
        self,
        tolerances: Iterable[float] | None = None,
        *,
        confidence: bool = False,
        ax: "Axes | None" = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot `sensitivity`, and mark the breakdown if the fit excludes zero to begin with.

        `labels` may give the outcome another name.
        """
        table, fit = self.sensitivity(tolerances, confidence=confidence), self._labelled(labels)
        tolerance, reported = self._tolerance_for(0.0), self.effect_range().to_numpy()[0]
        breakdown = 0.0 if self._why_no_breakdown(tolerance) else tolerance
        return curves.sensitivity(table, breakdown, reported, fit._outcome, ax, fit._caveats())

    def placebo_in_time(  # type: ignore[override]
        self, leads: int | Iterable[int] | None = None, *, periods: int | None = None
    ) -> pd.DataFrame:
        """Do as `Result.placebo_in_time` does. Here an unnamed argument gives the `leads`."""
        return super().placebo_in_time(periods, leads=leads)

    def _reading(self, full: bool) -> list[str]:
        tiny = [note for note in self.notes if note.code == TINY_DONOR and note.scope == "all"]
        return [*reading(self._model, self.alpha), *([] if full else tiny)]

    def _tolerance_for(self, value: float) -> float:
        model = self._unit_model("breakdown")
        estimand, effect = model.layout.overall(), value / model.scale
        return model.scale * least_tolerance(model.assumption, estimand, model.data, effect)

    def _why_no_breakdown(self, tolerance: float, value: float = 0.0) -> str:
        """Say why the `tolerance` at which the bounds reach `value` measures no robustness."""
        effect, slack = f"an effect of {value:g}" if value else "zero", 1e-7 * self._model.scale
        if tolerance <= slack:
            return f"{effect} is within the bounds without any tolerance"
        if tolerance <= self.smallest_tolerance + slack:
            return f"{effect} is within the bounds as soon as any weights fit the pre-trends"
        if tolerance <= self._model.assumption.tolerance:  # a stricter fit may well exclude it
            return ""
        lower, upper = self.effect_range().iloc[0]
        if self.inference == "none":
            return f"{effect} is within the effect range already" if lower <= value <= upper else ""
        lower, upper = self.confint().iloc[0]
        if np.isnan(lower):
            return "the confidence set is empty, and so excludes every effect"
        return f"{effect} is within the confidence set already" if lower <= value <= upper else ""

    def _share_path(self, name: str) -> SharePath:
        if self._unit_model(name).assumption.affine:
            raise SynthdidError(f"{name}() caps convex weights. Fit with constraint='convex'.")
        return self._shares

    def _unit_model(self, name: str) -> Model:
        if self._model.assumption.over_time:
            raise SynthdidError(f"{name}() concerns weights on donors. Fit with over='units'.")
        return self._model


def _check_finite(value: object) -> None:
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise SynthdidError(f"value={value!r} must be a finite number.")
