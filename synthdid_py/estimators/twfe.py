"""Two-way fixed effects, fitted by pyfixest or linearmodels."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from synthdid_py.arrays import Floats
from synthdid_py.data.build import build_panel
from synthdid_py.data.collinear import independent_columns
from synthdid_py.data.panel import Panel
from synthdid_py.errors import SolverError, SynthdidError, count, listing
from synthdid_py.options import check_alpha, check_choice, check_count, checked, refuse_unused
from synthdid_py.results.frames import Wald, counterfactual_frame
from synthdid_py.results.result import Result
from synthdid_py.results.sample import Sample

_ALIASES = {"CRV1": "cluster", "HC1": "hetero", "DK": "driscoll-kraay"}
_LABELS = {
    "cluster": "clustered",
    "hetero": "robust",
    "iid": "iid",
    "driscoll-kraay": "Driscoll-Kraay",
}
FEW_TREATED = 5  # clustered errors over-reject with this many treated clusters or fewer
MOST_DUMMY_CELLS = 200_000_000  # rows times dummies; each copy of them takes 1.6 GB


@checked
def twfe(
    formula: str,
    data: Any,
    *,
    cluster: str | None = None,
    weights: str | None = None,
    alpha: float = 0.05,
    vcov: str = "cluster",
    backend: str = "pyfixest",
    lags: int | None = None,
    unbalanced: str = "keep",
) -> Result:
    """Regress the outcome on the treatment and covariates, with unit and time fixed effects.

    Parameters
    ----------
    formula : str
        ``"outcome ~ treatment + covariates | unit + time"``. The treatment may switch off again.
    data : DataFrame or path
    cluster : str, optional
        The level at which treatment is assigned and errors are clustered. Default: the unit.
    weights : str, optional
        A column of survey or population weights.
    alpha : float
        One minus the confidence level.
    vcov : {"cluster", "hetero", "iid", "driscoll-kraay"}
        The standard errors. pyfixest's names "CRV1", "HC1" and "DK" work too. Driscoll-Kraay
        errors need ``backend="linearmodels"``.
    backend : {"pyfixest", "linearmodels"}
        The package that fits the regression. Clustered errors are the same in both.
    lags : int, optional
        The lags in Driscoll-Kraay errors. Default: Newey and West's ``4 (T / 100)^(2/9)``.
    unbalanced : {"keep", "drop"}
        Whether to keep the units that lack a period.

    Returns
    -------
    Result
        Its event study and cohort effects come from two more regressions.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.death_penalty()
    >>> fit = sd.twfe("murdrate ~ treat | county + year", data, cluster="state")
    >>> fit.coef().round(3).to_dict()
    {'treat': -0.072}
    """
    check_alpha(alpha)
    check_choice("vcov", vcov, *_LABELS, *_ALIASES)
    check_choice("backend", backend, "pyfixest", "linearmodels")
    check_choice("unbalanced", unbalanced, "keep", "drop")
    vcov = _ALIASES.get(vcov, vcov)
    if vcov != "driscoll-kraay":
        refuse_unused("without vcov='driscoll-kraay'", lags=lags)
    elif backend != "linearmodels":
        raise SynthdidError("Driscoll-Kraay errors need backend='linearmodels'.")
    elif lags is not None:
        check_count("lags", lags, 0)

    panel = build_panel(formula, data, cluster, weights, absorbing=False)
    panel = _drop_singletons(panel.balanced() if unbalanced == "drop" else panel)
    if vcov == "cluster" and len(panel.clusters) < 2:
        raise SynthdidError(f"Clustered errors need more than one {panel.clusters.name}.")
    if backend == "linearmodels" and panel.shape == "repeated cross-sections":
        raise SynthdidError(
            "linearmodels needs one row for each unit and period. Use backend='pyfixest', or "
            "average the rows first."
        )
    columns = np.column_stack([panel.treated, panel.x])
    keep = _identified(panel, columns)
    if not keep[0]:
        raise SynthdidError(
            f"The fixed effects absorb {panel.names.treatment!r}: all units are treated in the "
            "same periods. Add units that adopt later or never."
        )
    if vcov == "driscoll-kraay" and lags is None:
        lags = int(4 * (panel.n_periods / 100) ** (2 / 9))
    names = pd.Index([panel.names.treatment, *panel.names.covariates])
    model = _Regression(panel, panel.x[:, keep[1:]], vcov, backend, lags)
    main = model.fit(columns[:, :1], with_covariates=True)
    tidy = main.tidy(names[keep], alpha)

    errors = {
        "cluster": f"clustered by {panel.clusters.name} (CRV1)",
        "driscoll-kraay": f"Driscoll-Kraay, {count(lags or 0, 'lag')}",
    }.get(vcov, _LABELS[vcov])
    return Result(
        method="TWFE",
        inference=_LABELS[vcov],
        alpha=alpha,
        notes=(*panel.notes, *_notes(panel, vcov, names[~keep])),
        sample=Sample.of(panel),
        _title="Two-way fixed effects",
        _facts={"Inference": f"standard errors: {errors}; t({main.df:,.0f}); fitted by {backend}"},
        _tidy=tidy,
        _intervals=main,
        _event_study=panel.irregular or _event_study(model, alpha),
        _cohorts=panel.irregular or _cohorts(model, tidy, alpha),
        _weights=_weights(panel),
        _counterfactual=panel.irregular or _counterfactual(panel, columns[:, keep], main.estimate),
        _estimand="the average effect on the treated"
        if len(panel.cohorts) == 1 and not panel.irregular
        else "a variance-weighted average of effects, some perhaps with negative weights",
    )


@dataclass(frozen=True)
class _Regression:
    """One sample, its covariates and its kind of errors, to be fitted with different treatments."""

    panel: Panel
    covariates: Floats
    vcov: str
    backend: str
    lags: int | None

    def fit(self, treatments: Floats, with_covariates: bool = False) -> Wald:
        panel = self.panel
        x = np.column_stack([treatments, self.covariates])
        # The backends' tolerances are absolute, so they get standardized variables.
        y_scale, x_scale = panel.y.std() or 1.0, x.std(axis=0)
        names = [f"x{j}" for j in range(x.shape[1])]
        frame = pd.DataFrame((x - x.mean(axis=0)) / x_scale, columns=names).assign(
            y=(panel.y - panel.y.mean()) / y_scale,
            unit=panel.unit,
            time=panel.time,
            cluster=panel.cluster[panel.unit],
            weight=panel.weight / panel.weight.mean(),
        )
        solve = self._pyfixest if self.backend == "pyfixest" else self._linearmodels
        with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
            warnings.simplefilter("ignore", DeprecationWarning)  # the backends' own, not the user's
            estimate, variance, df = solve(frame, names)
        shown, scale = slice(None if with_covariates else treatments.shape[1]), y_scale / x_scale
        return Wald((estimate * scale)[shown], (np.sqrt(variance.clip(0)) * scale)[shown], df)

    def _pyfixest(self, frame: pd.DataFrame, names: list[str]) -> tuple[Floats, Floats, float]:
        import pyfixest as pf

        fit = pf.feols(
            f"y ~ {' + '.join(names)} | unit + time",
            frame,
            vcov={"CRV1": "cluster"} if self.vcov == "cluster" else self.vcov,
            weights="weight" if self.panel.names.weights else None,
            demeaner=pf.MapDemeaner(fixef_tol=1e-11, fixef_maxiter=100_000),
            collin_tol=1e-14,
            copy_data=False,
        )
        return fit.coef()[names].to_numpy(), fit.se()[names].to_numpy() ** 2, float(fit._df_t)

    def _linearmodels(self, frame: pd.DataFrame, names: list[str]) -> tuple[Floats, Floats, float]:
        from linearmodels import PanelOLS

        frame = frame.set_index(["unit", "time"]).sort_index()
        model = PanelOLS(
            frame["y"],
            frame[names],
            weights=frame["weight"],
            entity_effects=True,
            time_effects=True,
        )
        if self.vcov != "cluster":
            kind = {"iid": "unadjusted", "hetero": "robust"}.get(self.vcov, "kernel")
            options: dict[str, Any] = {"bandwidth": self.lags} if kind == "kernel" else {}
            fit = model.fit(cov_type=kind, **options)
            return fit.params.to_numpy(), np.diag(fit.cov), float(fit.df_resid)
        fit = model.fit(
            cov_type="clustered",
            clusters=frame["cluster"],
            debiased=False,
            auto_df=False,
            count_effects=False,
        )
        # The small-sample factor of pyfixest and Stata's reghdfe, which do not count the unit
        # effects because they are nested in the clusters.
        n, g, k = len(frame), len(self.panel.clusters), len(names) + self.panel.n_periods
        return fit.params.to_numpy(), np.diag(fit.cov) * g / (g - 1) * (n - 1) / (n - k), g - 1.0

    def dummies(self, level: np.ndarray, index: pd.Index, alpha: float) -> pd.DataFrame | str:
        """Replace the treatment by one dummy for each entry of `index`; `level` is -1 elsewhere."""
        if len(level) * len(index) > MOST_DUMMY_CELLS:
            return (
                f"A regression on {len(index)} dummies and {len(level):,} rows is too large. "
                "Average the rows by cluster and period first."
            )
        dummies = (level[:, None] == np.arange(len(index))).astype(float)
        if not _identified(self.panel, np.column_stack([dummies, self.covariates])).all():
            return (
                "These dummies are collinear with the fixed effects or the covariates, as event "
                "times are without never-treated units. Use csdid with control_group='not_yet'."
            )
        return self.fit(dummies).tidy(index, alpha)


def _demean(panel: Panel, columns: Floats) -> Floats:
    from pyfixest.core.demean import demean

    scale = np.where(columns.std(axis=0) > 0, columns.std(axis=0), 1.0)
    effects = np.column_stack([panel.unit, panel.time]).astype(np.uint64)
    standard = (columns - columns.mean(axis=0)) / scale
    residuals, converged = demean(standard, effects, panel.weight, tol=1e-11)
    if not converged:
        raise SolverError("Removing the fixed effects did not converge.")
    return residuals * scale


def _identified(panel: Panel, columns: Floats) -> np.ndarray:
    return independent_columns(_demean(panel, columns), columns, panel.weight)


def _drop_singletons(panel: Panel) -> Panel:
    while True:
        alone = (np.bincount(panel.unit) == 1)[panel.unit] | (np.bincount(panel.time) == 1)[
            panel.time
        ]
        if not alone.any():
            return panel
        panel = panel.drop(alone, "that a fixed effect fits exactly (singletons)")


def _event_study(model: _Regression, alpha: float) -> pd.DataFrame | str:
    panel = model.panel
    start = panel.start[panel.unit]
    event = np.where(start < panel.n_periods, panel.time - start, -1)
    times = pd.Index(np.unique(event[event != -1]))
    table = model.dummies(times.get_indexer(event), times, alpha)
    if not isinstance(table, str):
        table = table.reindex(times.union([-1]))
        table.loc[-1, "Estimate"] = 0.0
    return table


def _cohorts(model: _Regression, tidy: pd.DataFrame, alpha: float) -> pd.DataFrame | str:
    panel = model.panel
    labels = panel.periods[panel.cohorts]
    if len(labels) == 1:
        return tidy.iloc[:1].set_axis(labels)
    level = np.searchsorted(panel.cohorts, panel.start[panel.unit])
    return model.dummies(np.where(panel.treated == 1, level, -1), labels, alpha)


def _weights(panel: Panel) -> pd.DataFrame | str:
    """Give the never-treated clusters' shares, by which a balanced regression weights them."""
    never = panel.start[panel.unit] == panel.n_periods
    if not never.any():
        return "There is no never-treated unit, so the regression has no donors to list."
    sizes = np.bincount(panel.cluster[panel.unit], panel.weight * never)
    donors = np.flatnonzero(sizes)
    return pd.DataFrame({"weight": sizes[donors] / sizes.sum()}, panel.clusters[donors])


def _counterfactual(panel: Panel, columns: Floats, estimates: Floats) -> pd.DataFrame:
    """Average the treated units. Their gap is the effect plus their residual less the donors'."""
    residual = _demean(panel, (panel.y - columns @ estimates)[:, None])[:, 0]
    ever = panel.start[panel.unit] < panel.n_periods

    def mean(values: Floats, rows: np.ndarray) -> Floats:
        totals = np.bincount(panel.time, panel.weight * rows)
        return np.bincount(panel.time, panel.weight * rows * values) / np.where(
            totals, totals, np.nan
        )

    gap = mean(estimates[0] * panel.treated + residual, ever) - np.nan_to_num(mean(residual, ~ever))
    observed = mean(panel.y, ever)
    return counterfactual_frame(panel.periods, observed, observed - gap)


def _cluster_notes(panel: Panel) -> list[str]:
    """Say which clustered errors rest on few clusters, on either side of the comparison."""
    clusters = {g: len(np.unique(panel.cluster[panel.start == g])) for g in np.unique(panel.start)}
    never, treated = clusters.pop(panel.n_periods, 0), panel.n_treated_clusters
    small = [] if panel.irregular else [g for g, n in clusters.items() if n <= FEW_TREATED]
    few = []
    if treated <= FEW_TREATED:
        few.append(count(treated, "treated cluster"))
    elif small:
        few.append(
            f"{FEW_TREATED} or fewer treated clusters in cohort {listing(panel.periods[small])}"
        )
    if 0 < never <= FEW_TREATED:
        few.append(count(never, "never-treated cluster"))
    if not few:
        return []
    which = "" if treated <= FEW_TREATED else " for the estimates that rest on them"
    return [
        f"With {' and '.join(few)}, clustered standard errors are unreliable and often far too "
        f"small{which}. spt, and sdid with placebo inference, apply to few treated clusters."
    ]


def _notes(panel: Panel, vcov: str, collinear: pd.Index) -> list[str]:
    notes = []
    if len(collinear):
        notes.append(
            f"Dropped as collinear with the fixed effects or other terms: {listing(collinear, 20)}."
        )
    if (gaps := panel.incomplete_units()).any():
        notes.append(
            f"The panel is unbalanced ({panel.units.name} {listing(panel.units[gaps])}). Every "
            "observed row is used; unbalanced='drop' uses complete units only."
        )
    if vcov == "cluster":
        notes += _cluster_notes(panel)
    elif len(panel.clusters) < len(panel.units):
        notes.append(f"With vcov={vcov!r}, the errors are not clustered by {panel.clusters.name}.")
    if vcov == "driscoll-kraay" and panel.n_periods < 100:
        notes.append(f"Driscoll-Kraay errors are often too small with {panel.n_periods} periods.")
    if panel.irregular:
        notes.append(f"{panel.irregular} There is therefore no event study.")
    elif len(panel.cohorts) > 1:
        notes.append(
            "Adoption is staggered, so treated units serve as controls for later ones. If effects "
            "differ by cohort or over time, the coefficient is biased; csdid is not."
        )
    return notes
