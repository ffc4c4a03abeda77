"""Coverage of gmmsc's and factor's 95% intervals for the overall effect, in Fry's design.

Run by hand: python tests/benchmarks/coverage_gmmsc.py [runs]. Each run draws new countries; the
designs after the third get half the runs. An interval that is always unbounded is left blank.
tables_gmmsc.py measures bias and MSE.
"""

import sys

import numpy as np
import pandas as pd
from design_gmmsc import calibrate, draw_sets
from scipy.signal import lfilter

from synthdid_py.core.cell_study import CellStudy
from synthdid_py.core.estimands import Grid
from synthdid_py.core.shared import Resampling
from synthdid_py.data.cells import Cells
from synthdid_py.estimators.factor import FactorModel
from synthdid_py.estimators.gmmsc.model import GmmControl
from synthdid_py.estimators.gmmsc.moments import Spec
from synthdid_py.estimators.gmmsc.roles import make_roster
from synthdid_py.inference import choice
from synthdid_py.inference.conformal import Conformal
from synthdid_py.inference.crossfit import CrossFit
from synthdid_py.inference.end_of_sample import EndOfSample
from synthdid_py.inference.placebo import Placebos, count_placebos
from synthdid_py.inference.prediction import Prediction
from synthdid_py.inference.subsampling import Subsampling

# Estimator, sets, donors, instruments, first treated periods, treated periods of the first.
DESIGNS = [
    *(("gmmsc", "hull", 10, k, (n,), 50) for k in (20, 0) for n in (100, 50, 25)),
    ("gmmsc", "all", 10, 20, (100,), 50),
    ("gmmsc", "all", 50, 20, (50,), 50),
    ("gmmsc", "hull", 10, 20, (50,), 10),
    ("gmmsc", "hull", 10, 20, (40,), 3),
    ("gmmsc", "hull", 20, 20, (12,), 5),
    ("gmmsc", "hull", 10, 20, (12,), 5),
    ("gmmsc", "all", 20, 19, (50, 60), 30),
    ("gmmsc", "hull", 10, 20, (80,), 10),
    ("gmmsc", "all", 20, 18, (50, 68, 69), 20),
    ("factor", "all", 30, 0, (50,), 30),
    ("factor", "all", 30, 0, (40,), 3),
    ("factor", "hull", 10, 0, (50,), 30),
]


# Departures from the first design.
VARIANTS = {
    "efficient": Spec(efficient=True),
    "unconstrained": Spec(constraint="none"),
    "intercept": Spec(terms=1),
    "AR(0.6) noise": Spec(),
    "random-walk factors": Spec(),
}


def study_of(cells):
    adoption, periods = cells.cohorts, cells.periods
    grid = Grid(
        treatment="treat",
        cohorts=periods[adoption],
        periods=periods,
        adoption=adoption,
        sizes=np.bincount(cells.start)[adoption, None] * 1.0,
        known=np.ones((len(adoption), len(periods)), bool),
    )
    return CellStudy(cells, grid, cells.cluster, cells.labels, np.ones(len(cells.start), bool))


def model_of(estimator, y, starts, donors, spec):
    """Set up the model of a panel whose rows are treated units, donors and instruments."""
    n, t = y.shape
    start = np.r_[starts, np.full(n - len(starts), t)]
    cells = Cells(y, np.ones(n), start, np.arange(n), pd.RangeIndex(n), pd.RangeIndex(t))
    if estimator == "factor":
        return FactorModel(study_of(cells), "horizon", True)
    k = len(starts) + donors
    whole = Cells(
        y[:k], cells.sizes[:k], start[:k], cells.cluster[:k], cells.labels[:k], cells.periods
    )
    end = np.full(n - k, starts[-1])
    short = Cells(y[k:, : starts[-1]], end, end, end, cells.labels[k:], cells.periods[: starts[-1]])
    return GmmControl(study_of(whole), make_roster(whole, [short], None, None), spec)


def pvalue(procedure):
    overall = procedure.grid.overall
    return procedure.test(overall, overall.average(procedure.gaps)).pvalues()[0]


def pvalues(model):
    """Return each method's p-value for the true effect, zero, where it can be 5% or less."""
    procedures = [Prediction(model), CrossFit(model)]
    n, after = model.study.cohorts[0], model.study.n_periods - model.study.cohorts[0]
    if isinstance(model, GmmControl) and after >= 4:
        procedures.append(Subsampling(model))
    if n - after >= 18:
        procedures.append(EndOfSample(model))
    if count_placebos(model.placebo_units(), n + after) >= 19:
        procedures.append(Placebos(model, Resampling(reps=99)))
    if n + after >= 20:
        procedures.append(Conformal(model))
    return {procedure.name: pvalue(procedure) for procedure in procedures}


def variants(economy, runs):
    """Return the coverage of prediction and subsampling under other options and data."""
    rng, rows = np.random.default_rng(len(DESIGNS)), {}
    for name, spec in VARIANTS.items():
        sets = draw_sets(economy, runs, 10, True, rng)[0]
        common, y = economy.draw(sets, 150, rng)
        expected = (economy.loadings[sets] @ economy.means)[..., None]
        if name == "AR(0.6) noise":
            y = common + lfilter([0.8], [1, -0.6], y - common)
        if name == "random-walk factors":
            y = y - common + (common - expected).cumsum(axis=2) / 3
        found = []
        for model in (model_of("gmmsc", panel, (100,), 10, spec) for panel in y):
            found.append([pvalue(kind(model)) > 0.05 for kind in (Prediction, Subsampling)])
        rows[name] = np.mean(found, axis=0)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["prediction", "subsampling"])


def main(runs=1000):
    economy, rows = calibrate(), {}
    for number, design in enumerate(DESIGNS):
        estimator, sets, donors, instruments, starts, after = design
        rng, found = np.random.default_rng(number), []
        for countries in draw_sets(
            economy, runs if number < 3 else runs // 2, donors, sets == "hull", rng
        )[0]:
            units = countries[None, : len(starts) + donors + instruments]
            y = economy.draw(units, starts[0] + after, rng)[1][0]
            model = model_of(estimator, y, starts, donors, Spec())
            found.append(pvalues(model))
        rows[design] = {
            "runs": len(found),
            "auto": choice.across_donors(model),
            **(pd.DataFrame(found) > 0.05).mean(),
        }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.index.names = ["estimator", "sets", "donors", "instruments", "pre", "post"]
    print(table.round(3).to_string(na_rep="", sparsify=False))
    print(variants(economy, runs // 2).round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
