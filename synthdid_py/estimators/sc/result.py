"""The result of `sc`, with the usual checks of a synthetic control."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from synthdid_py.errors import SynthdidError, count, listing, show, warn
from synthdid_py.estimators.sc import testing
from synthdid_py.estimators.sc.model import Model
from synthdid_py.inference.placebo import Placebos
from synthdid_py.options import check_count
from synthdid_py.report import plots
from synthdid_py.results.frames import counterfactual_frame
from synthdid_py.results.hypothesis import HypothesisTest
from synthdid_py.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScResult(Result):
    """A `Result` with placebos in space and time, leave-one-out fits and conformal tests.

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

    _model: Model
    _placebos: Placebos | None

    def placebos(self) -> pd.DataFrame:
        """Compare the treated group, in the first row, with the placebos in space.

        `Ratio` is the RMSPE after adoption over that before. With one treated cluster, its
        `Pr(>=Ratio)` is the p-value of Abadie, Diamond and Hainmueller (2010) for no effect at all.
        """
        blocks, placebos = self._model.blocks, self._fitted_placebos()
        gaps = testing.with_placebos(self._model, placebos)
        before = testing.pre_rmspe(blocks, gaps)[:, 0]
        after = np.sqrt(blocks.average(gaps**2)[:, 0])
        exact = before <= testing.EXACT * self._model.spread
        ratio = np.where(exact, np.inf, after / np.where(exact, 1.0, before))
        own = np.hstack([blocks.roles(cohort)[0] for cohort in blocks.cohorts])
        groups, labels = np.vstack([own, np.hstack(placebos.treated)]), blocks.cells.labels
        names = labels[groups[:, 0]]
        if not placebos.singles:
            names = pd.Index([listing(labels[row], len(row)) for row in groups], name=labels.name)
        columns = {
            "Treated": np.arange(len(gaps)) == 0,
            "Estimate": blocks.average(gaps)[:, 0],
            "Pre RMSPE": before,
            "Post RMSPE": after,
            "Ratio": ratio,
        }
        if placebos.singles:
            columns["Pr(>=Ratio)"] = (ratio >= ratio[:, None]).mean(axis=1)
        return pd.DataFrame(columns, names).sort_values(["Treated", "Ratio"], ascending=False)

    def plot_placebos(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the treated group's gap among the placebos' gaps, by periods since adoption."""
        blocks = self._model.blocks
        paths = blocks.average(testing.with_placebos(self._model, self._fitted_placebos()))
        times = blocks.event_times
        paths = paths[:, 1 : 1 + len(times)]
        figure, ax = plots.canvas(ax)
        ax.plot(times, paths[1:].T, color="0.75", linewidth=0.6)[0].set_label("Placebos")
        ax.plot(times, paths[0], color="black", linewidth=2, label="Treated")
        plots.event_axis(ax)
        ax.set_ylabel(plots.plain(f"Gap in {self.sample.names.outcome}"))
        ax.legend(frameon=False, fontsize="small")
        return figure

    def placebo_in_time(self, periods: int) -> pd.DataFrame:
        """Refit as if adoption had come `periods` earlier, and show the time up to the real one.

        The columns are those of `counterfactual`, and `held_out`, which marks the periods that the
        weights did not see. Large gaps there speak against the synthetic control.
        """
        check_count("periods", periods)
        blocks, cells = self._model.blocks, self._model.blocks.cells
        first, least = blocks.cohorts[0], 1 + self._model.intercept
        if first - periods < least:
            raise SynthdidError(
                f"The cohort of {show(cells.periods[first])} has {count(first, 'pre-period')} and "
                f"must keep {least}, so periods={periods} is too many."
            )
        model, wanted = self._model.backdated(periods), self._model.predictors
        if wanted is not None and model.predictors is not None:
            lost = wanted.names[~wanted.names.isin(model.predictors.names)]
            if len(lost) == len(wanted.names):
                raise SynthdidError(f"No predictor is observed {count(periods, 'period')} earlier.")
            if len(lost):
                warn(f"Left out, as not observed before the earlier date: {listing(lost, 20)}.")
        tables = []
        for cohort, gap in zip(blocks.cohorts, model.own_gaps, strict=True):
            observed = cells.shares(cohort) @ cells.means
            table = counterfactual_frame(cells.periods, observed, observed - gap).iloc[:cohort]
            tables.append(table.assign(held_out=np.arange(cohort) >= cohort - periods))
        return blocks.stack(tables)

    def leave_one_out(self) -> pd.DataFrame:
        """Refit without each donor that has weight, and give the estimate and pre-period RMSPE."""
        model, blocks = self._model, self._model.blocks
        donors = blocks.cells.never_treated
        if len(donors) < 2:
            raise SynthdidError("There is one donor, so none can be left out.")
        used = np.flatnonzero(np.max([s.weights[0] for s in model.solutions], axis=0) > 1e-6)
        pools = np.array([np.delete(donors, j) for j in used])
        gaps = np.stack(
            [model.gaps(g, blocks.roles(g)[0].repeat(len(used), 0), pools) for g in blocks.cohorts],
            axis=1,
        )
        columns = {"Estimate": blocks.average(gaps), "Pre RMSPE": testing.pre_rmspe(blocks, gaps)}
        return blocks.cells.by_label(donors[used], **{k: v[:, 0] for k, v in columns.items()})

    def conformal_test(self, effect: ArrayLike = 0.0) -> HypothesisTest:
        """Test one effect for all treated periods, or a path with one effect per event time."""
        blocks = self._model.blocks
        n = blocks.n_periods - blocks.cohorts[0]
        path = np.asarray(effect)
        if path.dtype.kind not in "iuf" or path.shape not in ((), (n,)) or ~np.isfinite(path).all():
            raise SynthdidError(f"effect must be one finite number, or {n}: one per event time.")
        null = f"the effects by event time are {listing(path.ravel())}"
        if not path.ndim:
            null = f"the effect is {show(path.item())} in every treated period"
        tests = testing.conformal_tests(self._model)
        return HypothesisTest(null, *tests.test(blocks.masks[0], np.full(n, path, float)))

    def balance(self) -> pd.DataFrame:
        """Compare the predictors of the treated group, its synthetic control and all donors.

        `importance` is V, the weight of each standardized predictor in the match.
        """
        model, blocks, tables = self._model, self._model.blocks, []
        if model.predictors is None:
            raise SynthdidError("This fit matches the outcome only. Pass predictors= to sc.")
        for cohort, solution in zip(blocks.cohorts, model.solutions, strict=True):
            values = model.predictors.before(cohort)
            donors = values[blocks.cells.never_treated]
            columns = {
                "treated": blocks.cells.shares(cohort) @ values,
                "synthetic": solution.weights[0] @ donors,
                "donor_mean": donors.mean(axis=0),
                "importance": solution.matches[0].importance,
            }
            tables.append(pd.DataFrame(columns, model.predictors.names.rename("predictor")))
        return blocks.stack(tables)

    def _fitted_placebos(self) -> Placebos:
        if self._placebos is None:
            raise SynthdidError("This fit has no placebos. Pass inference='placebo' to sc.")
        return self._placebos
