"""The public function `sdid`, and its result."""

from dataclasses import dataclass
from typing import Any, Unpack

import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.core.cell_study import cell_study
from synthdid_py.core.shared import Options, Resampling, Shared, estimator
from synthdid_py.core.study import Needs, Study, read_study
from synthdid_py.estimators.sdid.model import SyntheticDid
from synthdid_py.estimators.sdid.resampling import procedure
from synthdid_py.options import check_choice, refuse_unused
from synthdid_py.results.assemble import Fit, estimate
from synthdid_py.results.result import Result
from synthdid_py.results.robustness import DonorEffects

INFERENCES = ("auto", "placebo", "prediction", "bootstrap", "jackknife", "none")


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SdidResult(Result):
    """A `Result` that also has weights on the pre-periods.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
    >>> list(fit.time_weights().index)
    [1988, 1989, 1990, 1991, 1992, 1993, 1994]
    """

    _time_weights: pd.DataFrame

    def time_weights(self) -> pd.DataFrame:
        """Return the weight of every pre-period; with several cohorts, by cohort."""
        return self._time_weights.copy()


@estimator
def sdid(
    formula: str,
    data: Any,
    *,
    inference: str = "auto",
    solver: str = "exact",
    adjust: str = "projected",
    collapse: bool = True,
    reps: int | None = None,
    seed: int = 0,
    n_jobs: int = 1,
    progress: bool = True,
    **shared: Unpack[Shared],
) -> SdidResult:
    """Estimate a treatment effect by synthetic difference in differences.

    The method of Arkhangelsky et al. (2021) weights the donors to run parallel to the treated
    group before adoption, and the pre-periods to resemble the later ones. Under staggered adoption
    each cohort is compared with the never-treated donors.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``.
    data : DataFrame, lazy frame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    inference : {"auto", "placebo", "prediction", "bootstrap", "jackknife", "none"}
        "auto" is placebo for up to 9 treated clusters and more donors than that, else bootstrap.
        Where the placebos are too few for `alpha`, it is a prediction interval.
    solver : {"exact", "synthdid"}
        "synthdid" stops where the R and Stata packages stop, to replicate their estimates.
    adjust : {"projected", "optimized"}
        Whether the covariates' slopes come from a fixed effects regression on the donors, or are
        chosen together with each cohort's weights.
    collapse : bool
        False puts the weights on the units within the clusters. Inference still moves whole
        clusters.
    reps : int, optional
        The number of bootstrap draws, or the most placebos with several treated clusters.
        Default: 500.
    seed : int
    n_jobs : int
        Threads to use; -1 is all. The numbers do not depend on it.
    progress : bool
        Show a bar for work that takes more than two seconds.

    Returns
    -------
    SdidResult

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.sdid("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict(), fit.se().round(3).to_dict()
    ({'treat': -0.071}, {'treat': 0.147})
    """
    options, resampling = Options(**shared), Resampling(reps, seed, n_jobs, progress)
    check_choice("inference", inference, *INFERENCES)
    check_choice("solver", solver, "exact", "synthdid")
    check_choice("adjust", adjust, "projected", "optimized")
    if inference in ("prediction", "jackknife", "none"):
        resampling.refuse_draws(inference)

    def fit(study: Study) -> Fit[SdidResult]:
        if adjust == "optimized" and not study.panel.names.covariates:
            refuse_unused("without covariates", adjust=adjust)
        cells, _ = cell_study(study, collapse)
        model = SyntheticDid(cells, solver, adjust == "optimized", bool(collapse))
        return Fit(
            result=SdidResult,
            method="SDID",
            title="Synthetic difference in differences",
            study=study,
            grid=cells.grid,
            tables=DonorEffects.of(procedure(model, inference, resampling)),
            facts=model.facts(),
            notes=[*cells.notes, *model.notes()],
            base_period="the time-weighted pre-periods",
            extras={"_time_weights": model.time_weights()},
        )

    needs = Needs("sdid", 2, reads="cells" if collapse else "rows")
    return estimate(read_study(formula, data, options, needs), fit)
