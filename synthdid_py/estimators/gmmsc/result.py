"""The result of `gmmsc`: the units' roles, the path of the selection, and what is doubtful."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.errors import count, listing
from synthdid_py.estimators.gmmsc.model import GmmControl
from synthdid_py.estimators.gmmsc.selection import COLUMNS, USED, selection_rule
from synthdid_py.estimators.sc.model import LEVEL_GAP, NOT_UNIQUE
from synthdid_py.notes import Note, doubt, info
from synthdid_py.results.result import Result

FEW_MOMENTS = 4
MARGIN = 1.5  # under identity weighting, true models pass the critical value too often

# By code: the finding, in which {} stands for the treated clusters, the advice, and the short form.
DOUBTS = {
    "weights_not_unique": (
        "The weights of {} are not unique: many meet the moments exactly, and the most even are "
        "used. Others may give another estimate.",
        "",
        NOT_UNIQUE,
    ),
    "identical_donors": (
        "The weights of {} are not unique: a donor has the same series before adoption as another "
        "member of the pool. That one may give another estimate.",
        "",
        NOT_UNIQUE,
    ),
    "few_moments": (
        f"The weights of {{}} rest on fewer than {FEW_MOMENTS} moments, and remove the bias of no "
        "more factors than they have moments.",
        "Name more instruments=, and see selection().",
        f"the weights rest on fewer than {FEW_MOMENTS} moments, so the estimate may be biased.",
    ),
    "moments_rejected": (
        "The Sargan-Hansen statistic of {} is above its critical value: the donors may not span "
        "the factor loadings, or an instrument may share the noise.",
        "See selection().",
        "the Sargan-Hansen test rejects the moment conditions.",
    ),
    "level_gap": (
        "Before adoption, {} lies above or below all donors, so the estimate includes a gap in "
        "levels.",
        "Use intercept=True.",
        LEVEL_GAP,
    ),
}


@checked
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GmmscResult(Result):
    """A `Result` that also shows how each treated cluster was fitted.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc()
    >>> fit = sd.gmmsc("y ~ treat | country + year", data, inference="none")
    >>> list(fit.roles().columns), len(fit.roles()), len(fit.selection())
    (['role', 'eligible', 'weight'], 30, 2)
    """

    _model: GmmControl

    def roles(self) -> pd.DataFrame:
        """List, for each treated cluster, every other one as "donor", "instrument" or "unused".

        `eligible` marks those that the selection could have made donors.
        """
        return self._by_treated([_roles(self._model, group) for group in self._model.treated])

    def selection(self) -> pd.DataFrame:
        """List the models tried for each treated cluster; the last was chosen.

        The columns are the numbers of donors and moments, the GMM objective, the Sargan-Hansen
        statistic, and its degrees of freedom and critical value at `selection_alpha`. Beyond 50
        donors, the models that are sure to be rejected are not tried.
        """
        paths = []
        for fit in self._model.unit_fits.values():
            path = pd.DataFrame(fit.choice.path[0], columns=COLUMNS).rename_axis("step")
            paths.append(path.astype({"donors": int, "moments": int, "df": int}))
        return self._by_treated(paths)

    def unit_effects(self) -> pd.DataFrame:
        """Return each treated cluster's average effect, never cross-fitted, and its fit."""
        study, rows = self._model.study, []
        weights = study.grid.overall.weights(0)
        for group, fit in self._model.unit_fits.items():
            onset, gaps = study.cells.start[group], fit.gaps[0]
            effect = np.average(gaps, weights=weights[study.cohorts.index(onset)])
            rows.append((study.cells.dates[onset], effect, np.sqrt((gaps[:onset] ** 2).mean())))
        return pd.DataFrame(rows, self._treated_labels(), ["cohort", "Estimate", "Pre RMSPE"])

    def _treated_labels(self) -> pd.Index:
        return self._model.roster.labels[self._model.treated].rename("treated")

    def _by_treated(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, keys=self._treated_labels())


def _roles(model: GmmControl, group: int) -> pd.DataFrame:
    roster, choice, pool = model.roster, model.unit_fits[group].choice, model.study.donors
    role, weight = np.full(len(roster.labels), "unused", object), np.zeros(len(roster.labels))
    if model.spec.constraint != "uniform":
        role[model.instruments(group)] = "instrument"
    role[pool] = np.where(choice.donors[0], "donor", "instrument")
    weight[pool] = choice.weights[0]
    table = pd.DataFrame({"role": role, "eligible": roster.pool, "weight": weight}, roster.labels)
    table = table[np.arange(len(role)) != group]
    return table.sort_values(["role", "weight"], ascending=[True, False], kind="stable")


def facts(model: GmmControl) -> dict[str, str]:
    """Return the summary's lines on the moments and the selection."""
    spec, n_pool = model.spec, len(model.study.donors)
    terms = ["", "; with an intercept", "; with an intercept and a trend"][spec.terms]
    lines = {"Weights": f"uniform on {n_pool:,} donors{terms}"}
    if spec.constraint != "uniform":
        moments = "standardized" if spec.standardize else "raw"
        moments += " differences of units" if spec.differences else " units"
        if spec.lags:
            moments += f" and {count(spec.lags, 'lag')}"
        if model.predictors is not None:
            moments += f"; matching {listing(model.predictors.names, 20)}"
        n_outside = np.array([len(model.instruments(group)) for group in model.treated])
        n_donors = np.array([fit.choice.donors.sum() for fit in model.unit_fits.values()])
        rules = " or ".join(sorted({selection_rule(spec, n).replace("_", "-") for n in n_outside}))
        lines = {
            "Weights": ("convex" if spec.constraint == "convex" else "unconstrained") + terms,
            "Moments": f"{moments}; {'efficient' if spec.efficient else 'identity'} weighting",
            "Selection": f"{rules}; donors {_span(n_donors)}, instruments "
            f"{_span(n_outside + n_pool - n_donors)}",
        }
    lines |= model.study.facts(among="the donor pool")
    if model.study.grid.emphasis is not None:
        lines["Average"] = "treated periods by period_weights"
    return lines


def _span(counts: np.ndarray) -> str:
    return " to ".join(dict.fromkeys([f"{counts.min():,}", f"{counts.max():,}"]))


def notes(model: GmmControl, inference: str) -> list[Note]:
    """Name the units with a special role, and the fits that the moments do not support."""
    roster, labels, notes = model.roster, model.roster.labels, []
    serving = roster.outside & (model.spec.constraint != "uniform")
    short, idle = np.arange(len(labels)) >= len(model.study.cluster), ~serving & ~roster.pool
    idle[model.treated] = False
    for code, marked, text in (
        (
            "short_series",
            short & serving,
            "lack a period after adoption, and so are instruments only",
        ),
        ("unused_clusters", idle, "are neither donors nor instruments"),
    ):
        if marked.any():
            named = listing(sorted(labels[marked], key=str))
            notes.append(info(code, f"These {text}: {labels.name} {named}."))
    applying = {group: _doubt_codes(model, group) for group in model.treated}
    for code, (finding, advice, sentence) in DOUBTS.items():
        if groups := [group for group, codes in applying.items() if code in codes]:
            named = f"{labels.name} {listing(labels[groups])}"
            notes.append(doubt(code, finding.format(named), advice, sentence=sentence))
    return notes + _refit_notes(model, inference)


def _doubt_codes(model: GmmControl, group: int) -> set[str]:
    """Say which of the `DOUBTS` apply to a treated group."""
    spec, choice, codes = model.spec, model.unit_fits[group].choice, set()
    apart = (model.values[model.study.donors] - model.values[group])[:, : model.roster.until[group]]
    levels = apart.mean(axis=1)
    if spec.constraint != "none" and not spec.terms and ((levels > 0).all() or (levels < 0).all()):
        codes.add("level_gap")
    if spec.constraint == "uniform":
        return codes

    n_donors, n_moments, _, statistic, _, critical = choice.path[0, -1]
    if spec.constraint == "convex":  # summing to one is one more condition
        is_loose = choice.exact[0] and n_donors > n_moments + 1
    else:
        is_loose = n_donors > n_moments
    if is_loose:
        codes.add("weights_not_unique")
    net = apart - levels[:, None] if spec.terms else apart
    for donor in net[np.abs(choice.weights[0]) > USED]:
        if (np.abs(net - donor).max(axis=1) <= 1e-10 * np.abs(apart).max()).sum() > 1:
            codes.add("identical_donors")
    if n_moments < FEW_MOMENTS:
        codes.add("few_moments")
    rule = selection_rule(spec, len(model.instruments(group)))
    if statistic >= critical * (1.0 if spec.efficient or rule == "sequential" else MARGIN):
        codes.add("moments_rejected")
    return codes


def _refit_notes(model: GmmControl, inference: str) -> list[Note]:
    """Say if the inference's refits differ from the fit that the tables show."""
    if inference == "ttest":
        finding = "roles(), selection() and unit_effects() show the fit on all pre-periods."
        return [info("not_cross_fitted", finding)]
    n_complete = len(model.roster.serving(-1, model.study.n_periods))
    loses_some = any(len(model.instruments(group)) > n_complete for group in model.treated)
    if (
        not inference.startswith("conformal")
        or not loses_some
        or model.spec.constraint == "uniform"
    ):
        return []
    finding = (
        "Conformal tests refit on the treated periods too, so they leave out the instruments that "
        "are treated or missing then"
    )
    finding += "." if n_complete else ", and choose others from the pool sequentially."
    return [info("fewer_instruments", finding)]
