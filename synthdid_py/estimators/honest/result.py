"""The result of `honest`: a set for each m."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import SynthdidError
from synthdid_py.estimators.honest.sets import RESTRICTIONS, Sets
from synthdid_py.notes import Note
from synthdid_py.report.figures import curves
from synthdid_py.report.fits import as_views, scale_notes
from synthdid_py.report.summary import Summary, estimates_table
from synthdid_py.report.tables.api import etable
from synthdid_py.report.view import BOUNDS, FitView, interval_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

TITLE = "Bounds under violations of parallel trends (Rambachan and Roth)"
BRIEF = ("Effect", "Event study", "Assumption", "Breakdown")
SCAN = 2.0 ** np.arange(-8, 40, 0.5)  # the values of m that bracket the breakdown, in usual ones


@checked
class Honest:
    """Confidence sets for one effect, under ever larger violations of parallel trends.

    `etable`, `coefplot` and `iplot` take it beside other fits, and show each m as one of them.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("parallel")
    >>> sets = sd.honest(sd.csdid("y ~ treat | unit + time", data), m=[1, 2])
    >>> list(sets.tidy().columns)
    ['Lower bound', 'Upper bound', '2.5%', '97.5%', 'Pr(>|t|)']
    """

    def __init__(self, sets: Sequence[Sets]) -> None:
        self._sets = list(sets)

    @property
    def restriction(self) -> str:
        """One of "relative", "smoothness" and "relative_smoothness"."""
        return self._sets[0].restriction

    @property
    def alpha(self) -> float:
        """One minus the level of the sets."""
        return self._sets[0].alpha

    @property
    def notes(self) -> tuple[Note, ...]:
        """What was assumed or is doubtful, here or in the fit."""
        every = (note for sets in self._sets for note in sets.notes())
        return tuple(note for note in dict.fromkeys(every) if note.scope == "all")

    def tidy(self) -> pd.DataFrame:
        """Return, for each m, the estimated bounds, the confidence set and the p-value of zero.

        The bounds are the identified set at the estimated coefficients. They are missing where it
        is empty, which under smoothness it is if the leads change slope by more than m.
        """
        table = pd.concat([sets.overall() for sets in self._sets])
        table = table[[*BOUNDS, *interval_names(self.alpha), "Pr(>|t|)"]]
        return table.set_axis(pd.Index([sets.m for sets in self._sets], name="m"))

    def confint(self) -> pd.DataFrame:
        """Return the confidence sets alone."""
        return self.tidy()[interval_names(self.alpha)]

    def breakdown(self, value: float = 0.0) -> float:
        """Return the smallest m at which the effect `value` is not rejected.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> fit = sd.csdid("murdrate ~ treat | county + year", sd.datasets.death_penalty())
        >>> sd.honest(fit).breakdown()  # the effect is not significant to begin with
        0.0
        """
        from scipy.optimize import brentq

        if not np.isfinite(value):
            raise SynthdidError(f"value={value!r} must be a finite number.")
        main = self._sets[0].main

        def margin(m: float) -> float:
            return replace(main, m=m).margin(value, self.alpha)

        if margin(0.0) >= 0:
            return 0.0
        usual, rejected = main.target.se if self.restriction == "smoothness" else 1.0, 0.0
        for m in usual * SCAN:
            if margin(m) >= 0:
                return float(brentq(margin, rejected, m, xtol=1e-7 * m))
            rejected = m
        return np.inf

    def _breakdown_in_words(self) -> str:
        """Claim a breakdown value only for an effect that sound errors exclude at first."""
        breakdown = self.breakdown()
        if breakdown == 0:
            return "a zero effect is not rejected even at m = 0"
        if not all(note.stars for note in self.notes):
            return "the errors behind these sets are unreliable, so they cannot reject an effect"
        if np.isinf(breakdown):
            return "a zero effect is rejected at every m"
        return f"a zero effect is rejected up to m = {breakdown:.3g}"

    def summary(self, full: bool = False) -> Summary:
        """Return the sets and the serious notes; with `full`, all details and notes."""
        first, views = self._sets[0], self._views()
        facts = {"Effect": f"{first.estimand.name}, on {views[0].outcome}", **first.facts()}
        facts["Assumption"] = RESTRICTIONS[self.restriction].assumption.format(m="m")
        facts["Breakdown"] = self._breakdown_in_words()
        names = [f"m = {sets.m:g}" for sets in self._sets]
        flags = [
            flag.only_for([name])
            for name, view in zip(names, views, strict=True)
            for flag in view.flags
            if isinstance(flag, Note) and flag.scope == "all"
        ]
        tidy = pd.concat([view.tidy for view in views]).set_axis(names)
        table = estimates_table(replace(views[0], tidy=tidy, flags=tuple(flags)))
        return Summary(TITLE, table, self.notes, facts, BRIEF, full)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        beside: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> "Figure":
        """Plot the sets against m, with the breakdown marked.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        beside : fit or list of fits, optional
            Others, such as one of `spt`, whose sets for the same effect stand to the right.
        labels : dict, optional
            Names to show for the outcome and the other fits.

        Examples
        --------
        >>> import synthdid_py as sd
        >>> formula, data = "murdrate ~ treat | county + year", sd.datasets.death_penalty()
        >>> sets = sd.honest(sd.csdid(formula, data))
        >>> sets.plot(beside=sd.spt(formula, data, cluster="state")).axes[0].get_ylabel()
        'Effect on murdrate'
        """
        others = [] if beside is None else [self._same_effect(view) for view in as_views(beside)]
        m = [sets.m for sets in self._sets]
        # A figure has no row names or notes, so its footnote says what the sets are for.
        remarks = [note for note in self.notes if note.is_remark]
        views = [replace(view, flags=(*view.flags, *remarks)) for view in self._views()]
        axis = RESTRICTIONS[self.restriction].axis
        return curves.violations(m, views, self.breakdown(), others, axis, ax, labels)

    def etable(self, *arguments: Any, **options: Any) -> Any:
        """Return the table; the arguments are those of `etable` after the fits."""
        return etable(self, *arguments, **options)

    def to_latex(self, path: str | PathLike | None = None, **options: Any) -> str:
        """Return a booktabs table, and write it to `path`. `options` are those of `etable`."""
        return str(etable(self, type="tex", file_name=path, **options))

    def _same_effect(self, view: FitView) -> FitView:
        """Reduce another fit to its row for our target."""
        estimand = self._sets[0].estimand
        view = replace(view, flags=(*view.flags, *scale_notes(view)))
        if estimand.name == self._sets[0].events.treatment:
            # Only other packages' fits leave the treated uncounted. Their first row may be a lead.
            if view.treated_clusters is None and not (view.is_set or isinstance(view.events, str)):
                raise SynthdidError(
                    f"{view.name} is an event study, and has no overall effect. To set it beside "
                    "these sets, use one event time that both have."
                )
            return replace(view, tidy=view.tidy.iloc[:1])
        times, events = estimand.weights.index, view.events
        if list(estimand.weights) != [1] or isinstance(events, str) or times[0] not in events.index:
            raise SynthdidError(
                f"{view.name} has no row for {estimand.name}. To set it beside these sets, use "
                "event_time='average', or one event time that both have."
            )
        return replace(view, tidy=events.loc[times])

    def _views(self) -> list[FitView]:
        return [sets.view() for sets in self._sets]

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
