"""The effect on each treated cluster, from a fit in which it is its cohort's only member."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from synthdid_py.core.study import Study
from synthdid_py.data.cells import unit_groups
from synthdid_py.errors import SynthdidError, silently
from synthdid_py.estimators.drsc.micro import NO_ROWS_KEPT
from synthdid_py.results.assemble import Fit
from synthdid_py.results.frames import tidy_frame

INVALID_BOOTSTRAP = {"cluster_shocks", "small_cells"}


@dataclass(frozen=True, eq=False)
class UnitEffects:
    """A study and the means to fit it again. The rows of micro data are not pickled."""

    study: Study | None
    fit: Callable[[Study], Fit] | None

    def __getstate__(self) -> dict:
        if self.study is not None and self.study.panel.shape == "aggregate panel":
            return self.__dict__
        return {"study": None, "fit": None}

    def table(self) -> pd.DataFrame:
        """Fit each treated cluster of the reported cohorts."""
        if self.study is None or self.fit is None:
            raise SynthdidError(NO_ROWS_KEPT)
        panel = self.study.panel
        group, cluster, start = unit_groups(panel)
        cohorts = (
            panel.cohorts if self.study.reported is None else panel.cohorts[self.study.reported]
        )
        treated = np.flatnonzero(np.isin(start, cohorts))
        with silently():
            table = pd.concat([_row(_alone(self.study, group == g), self.fit) for g in treated])
        table.insert(0, "cohort", panel.periods[start[treated]])
        return table.set_axis(panel.clusters[cluster[treated]].rename("treated"))


def _alone(study: Study, own: np.ndarray) -> Study:
    """Leave out all treated units but the `own`. Later adopters stay if they are donors."""
    panel = study.panel
    start = panel.start[own][0]
    controls = panel.start > start if study.not_yet else panel.never_treated
    panel = panel.keep((own | controls)[panel.unit])
    reported = panel.cohorts == panel.cohorts[0]
    return replace(study, panel=panel, reported=reported, as_read=None)


def _row(study: Study, fit: Callable[[Study], Fit]) -> pd.DataFrame:
    """Return the estimate and its misfit, its test if that can be trusted, and any caveats."""
    row, misfit = tidy_frame(pd.RangeIndex(1), study.options.alpha), np.nan
    try:
        fitted = fit(study)
    except SynthdidError as error:
        caveats = str(error)
    else:
        effects = fitted.extras["_effects"]
        misfit = np.sqrt(np.mean(effects.values[0, effects.grid.before[0]] ** 2))
        doubts = [note for note in fitted.all_notes() if note.casts_doubt]
        caveats = ", ".join(dict.fromkeys(note.code for note in doubts))
        invalid = any(note.code in INVALID_BOOTSTRAP for note in doubts)
        if invalid and effects.inference_name == "bootstrap":
            row["Estimate"] = effects.overall_test.estimate
        else:
            row = effects.overall()
    row.insert(1, "Pre RMSPE", misfit)
    return row.assign(Caveats=caveats)
