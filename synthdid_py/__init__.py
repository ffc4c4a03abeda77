"""Synthetic parallel trends and related panel estimators, for applied economists."""

from synthdid_py import datasets
from synthdid_py.backtesting.api import backtest
from synthdid_py.backtesting.result import Backtest
from synthdid_py.comparison import Comparison, compare
from synthdid_py.data.adoption import adopted
from synthdid_py.data.files.read import read
from synthdid_py.design.api import design
from synthdid_py.design.plan import Plan, load
from synthdid_py.design.result import ExperimentResult
from synthdid_py.errors import SolverError, SynthdidError, SynthdidWarning
from synthdid_py.estimators.ascm import AscmResult, ascm
from synthdid_py.estimators.csdid.api import csdid
from synthdid_py.estimators.csdid.result import CsdidResult
from synthdid_py.estimators.drsc.api import DrscResult, drsc
from synthdid_py.estimators.factor import factor
from synthdid_py.estimators.gmmsc.api import gmmsc
from synthdid_py.estimators.gmmsc.result import GmmscResult
from synthdid_py.estimators.honest.api import honest
from synthdid_py.estimators.honest.result import Honest
from synthdid_py.estimators.imputation.api import imputation
from synthdid_py.estimators.imputation.result import ImputationResult
from synthdid_py.estimators.sc.api import sc
from synthdid_py.estimators.sc.result import ScResult
from synthdid_py.estimators.sdid.api import SdidResult, sdid
from synthdid_py.estimators.spt.api import spt
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.estimators.twfe.api import twfe
from synthdid_py.estimators.twfe.result import TwfeResult
from synthdid_py.notes import Note
from synthdid_py.report.figures.effects import coefplot, iplot
from synthdid_py.report.formats.latex_text import Latex
from synthdid_py.report.frames import EffectsFrame
from synthdid_py.report.tables.api import etable
from synthdid_py.results.result import Result

__version__ = "0.2.0"

__all__ = [
    "AscmResult",
    "Backtest",
    "Comparison",
    "CsdidResult",
    "DrscResult",
    "EffectsFrame",
    "ExperimentResult",
    "GmmscResult",
    "Honest",
    "ImputationResult",
    "Latex",
    "Note",
    "Plan",
    "Result",
    "ScResult",
    "SdidResult",
    "SolverError",
    "SptResult",
    "SynthdidError",
    "SynthdidWarning",
    "TwfeResult",
    "adopted",
    "ascm",
    "backtest",
    "coefplot",
    "compare",
    "csdid",
    "datasets",
    "design",
    "drsc",
    "etable",
    "factor",
    "gmmsc",
    "honest",
    "imputation",
    "iplot",
    "load",
    "read",
    "sc",
    "sdid",
    "spt",
    "twfe",
]
