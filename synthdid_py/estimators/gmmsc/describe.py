"""The tables, summary lines and notes of a fitted model."""

import numpy as np
import pandas as pd

from synthdid_py.errors import listing
from synthdid_py.estimators.gmmsc.model import Model
from synthdid_py.estimators.gmmsc.selection import COLUMNS, USED, procedure

FEW_MOMENTS = 4
MARGIN = 1.5  # under identity weighting, true models pass the critical value too often
DOUBTS = {
    "loose": "The weights of {} are not unique: many meet the moments exactly, and the most even "
    "are used. Others may give another estimate.",
    "twins": "The weights of {} are not unique: a donor has the same series before adoption as "
    "another member of the pool. That one may give another estimate.",
    "few": f"The weights of {{}} rest on fewer than {FEW_MOMENTS} moments, and remove the bias of "
    "no more factors than they have moments. Name more instruments=, and see selection().",
    "rejected": "The Sargan-Hansen statistic of {} is above its critical value: the donors may not "
    "span the factor loadings, or an instrument may share the noise. See selection().",
    "level": "Before adoption, {} lies above or below all donors, so the estimate includes a gap "
    "in levels. Use intercept=True.",
}


def tables(model: Model) -> dict[str, pd.DataFrame]:
    """Return the tables of a `GmmscResult`, as its keyword arguments."""
    blocks, labels = model.blocks, model.roster.labels
    keys, paths, effects = labels[model.treated].rename("treated"), [], []
    for g, fit in model.fits.items():
        path = pd.DataFrame(fit.choice.path[0], columns=COLUMNS).rename_axis("step")
        paths.append(path.astype({"donors": int, "moments": int, "df": int}))
        cohort, gaps = blocks.cells.start[g], fit.gaps[0]
        effect = np.average(gaps, weights=blocks.masks[0, blocks.cohorts.index(cohort)])
        effects.append((blocks.cells.periods[cohort], effect, np.sqrt((gaps[:cohort] ** 2).mean())))
    return {
        "_roles": pd.concat([_roles(model, g) for g in model.treated], keys=keys),
        "_selection": pd.concat(paths, keys=keys),
        "_effects": pd.DataFrame(effects, keys, ["cohort", "Estimate", "Pre RMSPE"]),
    }


def _roles(model: Model, group: int) -> pd.DataFrame:
    roster, choice = model.roster, model.fits[group].choice
    role, weight = np.full(len(roster.labels), "unused", object), np.zeros(len(roster.labels))
    if model.spec.constraint != "uniform":
        role[roster.serving(group, roster.until[group])] = "instrument"
    role[roster.pool] = np.where(choice.donors[0], "donor", "instrument")
    weight[roster.pool], places = choice.weights[0], np.arange(len(role))
    columns = {"role": role, "eligible": np.isin(places, roster.pool), "weight": weight}
    table = pd.DataFrame(columns, roster.labels)[places != group]
    return table.sort_values(["role", "weight"], ascending=[True, False], kind="stable")


def facts(model: Model) -> dict[str, str]:
    """Return the summary's lines on the moments and the selection."""
    spec, roster, k = model.spec, model.roster, len(model.pool)
    terms = ["", "; with an intercept", "; with an intercept and a trend"][spec.terms]
    lines = {"Weights": f"uniform on {k:,} donors{terms}"}
    if spec.constraint != "uniform":
        moments = "standardized" if spec.standardize else "raw"
        moments += " differences of units" if spec.differences else " units"
        moments += f" and {spec.lags} lag{'s' * (spec.lags > 1)}" * bool(spec.lags)
        if model.predictors is not None:
            moments += f"; matching {listing(model.predictors.names, 20)}"
        outside = [len(roster.serving(g, roster.until[g])) for g in model.treated]
        chosen = [int(fit.choice.donors.sum()) for fit in model.fits.values()]
        how = " or ".join(sorted({procedure(spec, n).replace("_", "-") for n in outside}))
        tools = [n + k - j for n, j in zip(outside, chosen, strict=True)]
        lines = {
            "Weights": ("convex" if spec.constraint == "convex" else "unconstrained") + terms,
            "Moments": f"{moments}; {'efficient' if spec.efficient else 'identity'} weighting",
            "Selection": f"{how}; donors {_span(chosen)}, instruments {_span(tools)}",
        }
    projection = model.blocks.projection
    if projection is not None:
        slopes = projection.describe(projection.slopes(model.pool[None])[0])
        lines["Adjusted for"] = f"{slopes}; fitted on the donor pool"
    return lines


def _span(counts: list[int]) -> str:
    return f"{min(counts):,}" + f" to {max(counts):,}" * (max(counts) > min(counts))


def notes(model: Model) -> list[str]:
    """Name the units with a special role, and the fits that the moments do not support."""
    roster, found, n = model.roster, [], len(model.blocks.cells.start)
    labels, serving = roster.labels, roster.outside & (model.spec.constraint != "uniform")
    short, idle = np.arange(len(labels)) >= n, ~serving
    idle[roster.pool] = idle[model.treated] = False
    for marked, text in (
        (short & serving, "These lack a period after adoption, and so are instruments only"),
        (idle, "These are neither donors nor instruments"),
    ):
        if marked.any():
            found.append(f"{text}: {labels.name} {listing(sorted(labels[marked], key=str))}.")
    doubts = {g: _doubts(model, g) for g in model.treated}
    for kind, text in DOUBTS.items():
        if groups := [g for g, own in doubts.items() if own[kind]]:
            found.append(text.format(f"{labels.name} {listing(labels[groups])}"))
    return found


def _doubts(model: Model, group: int) -> dict[str, bool]:
    """Say which of the `DOUBTS` apply to a treated group."""
    spec, choice, cohort = model.spec, model.fits[group].choice, model.roster.until[group]
    donors, moments, _, statistic, _, critical = choice.path[0, -1]
    how = procedure(spec, len(model.roster.serving(group, cohort)))
    fitted, convex = spec.constraint != "uniform", spec.constraint == "convex"
    apart = (model.values[model.pool] - model.values[group])[:, :cohort]
    levels, net = apart.mean(axis=1), apart - apart.mean(axis=1, keepdims=True) * bool(spec.terms)
    copies = (
        np.abs(net - own).max(axis=1) <= 1e-10 * np.abs(apart).max()
        for own in net[np.abs(choice.weights[0]) > USED]
    )
    margin = 1.0 if spec.efficient or how == "sequential" else MARGIN
    return {
        "loose": fitted and (choice.exact[0] or not convex) and donors > moments + convex,
        "twins": fitted and any(same.sum() > 1 for same in copies),
        "few": fitted and moments < FEW_MOMENTS,
        "rejected": fitted and statistic >= margin * critical,
        "level": spec.constraint != "none" and not spec.terms and abs(np.sign(levels).mean()) == 1,
    }
