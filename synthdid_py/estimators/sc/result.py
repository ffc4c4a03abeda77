"""The result of `sc`, with the usual checks of a synthetic control."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError, listing, show
from synthdid_py.estimators.sc.model import SyntheticControl
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.placebo import Placebos
from synthdid_py.inference.refits import Refits
from synthdid_py.options import check_number
from synthdid_py.report.figures.canvas import canvas, event_axis, footnote, legend, plain
from synthdid_py.report.view import within
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def require_period_refits(model: SyntheticControl) -> None:
    """Refuse conformal tests where they do not apply."""
    if not model.can_refit_periods:
        raise SynthdidError(
            "Conformal tests refit the outcome exactly in all periods, so they do not apply with "
            "predictors, fit_periods or solver='synthdid'. Leave those out, or use "
            "inference='placebo'."
        )


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScResult(Result):
    """A `Result` with the placebos themselves, conformal tests and the predictors' balance.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sc("murdrate ~ treat | county + year", data, cluster="state")
    >>> list(fit.placebos().columns)
    ['Treated', 'Estimate', 'Pre RMSPE', 'Post RMSPE', 'Ratio', 'Pr(>=Ratio)']
    >>> list(fit.placebo_in_time(2).index)
    [1988, 1989, 1990, 1991, 1992, 1993, 1994]
    """

    _model: SyntheticControl
    _procedure: Refits

    def placebos(self) -> pd.DataFrame:
        """Compare the treated group, in the first row, with the placebos in space.

        `Ratio` is the RMSPE after adoption over that before. With one treated cluster, its
        `Pr(>=Ratio)` is the p-value of Abadie, Diamond and Hainmueller (2010) for no effect at all.
        """
        placebos, gaps = self._placebos()
        grid, labels = placebos.grid, placebos.units.labels
        before = grid.pre_rmspe(gaps, self._model.fitted)
        after = np.sqrt(grid.overall.average(gaps**2)[:, 0])
        exact = before <= self._model.exact_misfit(gaps)
        ratio = np.where(exact, np.inf, after / np.where(exact, 1.0, before))
        groups = np.vstack([placebos.treated, placebos.deal.stand_ins])
        columns = {
            "Treated": np.arange(len(gaps)) == 0,
            "Estimate": grid.overall.average(gaps)[:, 0],
            "Pre RMSPE": before,
            "Post RMSPE": after,
            "Ratio": ratio,
        }
        if placebos.deal.single:
            names = labels[groups[:, 0]]
            columns["Pr(>=Ratio)"] = (ratio >= ratio[:, None]).mean(axis=1)
        else:
            names = pd.Index([listing(labels[row], len(row)) for row in groups], name=labels.name)
        return pd.DataFrame(columns, names).sort_values(["Treated", "Ratio"], ascending=False)

    def plot_placebos(
        self,
        ax: "Axes | None" = None,
        *,
        cutoff: float | None = None,
        labels: Mapping[str, str] | None = None,
        window: tuple[int | None, int | None] | None = None,
    ) -> "Figure":
        """Plot the treated group's gap among the placebos' gaps, by periods since adoption.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        cutoff : float, optional
            Show only the placebos whose mean squared gap before adoption is at most this many
            times the treated's. Abadie, Diamond and Hainmueller (2010) use 20, 5 and 2.
        labels, window
            As in `iplot`.
        """
        (placebos, gaps), hidden = self._placebos(), []
        if cutoff is not None:
            check_number("cutoff", cutoff)
            squares = placebos.grid.pre_rmspe(gaps, self._model.fitted) ** 2
            shown = squares[1:] <= cutoff * squares[0]
            if not shown.any():
                raise SynthdidError(
                    f"cutoff={cutoff:g} leaves no placebo: all fit worse than that. Raise it."
                )
            gaps = gaps[np.r_[True, shown]]
            hidden.append(
                f"Shown: the {shown.sum():,} of {len(shown):,} placebos whose mean squared gap "
                f"before adoption is at most {cutoff:g} times the treated's. Tests use all."
            )
        times, paths = placebos.grid.by_event_time.index, placebos.grid.by_event_time.average(gaps)
        if window is not None:
            times, paths = within(times, window), paths[:, times.isin(within(times, window))]
        (figure, ax), fit = canvas(ax), self._labelled(labels)
        ax.plot(times, paths[1:].T, color="0.75", linewidth=0.6)[0].set_label("Placebos")
        ax.plot(times, paths[0], color="black", linewidth=2, label="Treated")
        event_axis(ax)
        ax.set_ylabel(plain(f"Gap in {fit._outcome}"))
        legend(ax)
        footnote(ax, [*hidden, *fit._caveats()])
        return figure

    def conformal_test(self, effect: float | Sequence[float] = 0.0) -> HypothesisTest:
        """Test one effect for all treated periods, or a path with one effect per event time."""
        grid = self._model.study.grid
        n = len(grid.cumulative)
        if isinstance(effect, pd.Series) and not effect.index.is_monotonic_increasing:
            raise SynthdidError("effect= is a Series out of order. Sort it, or pass a list.")
        path = np.asarray(effect)
        if path.dtype.kind not in "iuf" or path.shape not in ((), (n,)) or ~np.isfinite(path).all():
            raise SynthdidError(f"effect must be one finite number, or {n}: one per event time.")
        null = f"the effects by event time are {listing(path.ravel())}"
        if not path.ndim:
            null = f"the effect is {show(path.item())} in every treated period"
        require_period_refits(self._model)
        tests = Conformal(self._model, self._procedure.resampling)
        return HypothesisTest(null, *tests.test_path(grid.treated, np.full(n, path, float)))

    def balance(self) -> pd.DataFrame:
        """Compare the treated group, its synthetic control and all donors in what is matched.

        The rows are the predictors or, without any, the outcome's periods. `importance` is V, the
        weight of each standardized predictor, and `std_gap` the treated less the synthetic value in
        standard deviations of the donors.
        """
        return self._model.balance()

    def _placebos(self) -> tuple[Placebos, Floats]:
        """Return the placebos, and the gaps of the real data followed by theirs."""
        placebos = self._procedure
        if not isinstance(placebos, Placebos):
            raise SynthdidError("This fit has no placebos. Pass inference='placebo' to sc.")
        return placebos, np.concatenate([placebos.gaps[None], placebos.placebo_gaps])
