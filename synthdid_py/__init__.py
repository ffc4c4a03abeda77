"""Synthetic parallel trends and related panel estimators, for applied economists."""

from synthdid_py import datasets
from synthdid_py.comparison import Comparison, compare
from synthdid_py.data.adoption import adopted
from synthdid_py.errors import SolverError, SynthdidError, SynthdidWarning
from synthdid_py.estimators.csdid.api import csdid
from synthdid_py.estimators.csdid.result import CsdidResult
from synthdid_py.estimators.spt.api import spt
from synthdid_py.estimators.spt.result import SptResult
from synthdid_py.estimators.twfe import twfe
from synthdid_py.report.plots import coefplot, iplot
from synthdid_py.report.tables import etable
from synthdid_py.results.result import Result

__version__ = "0.1.0"

__all__ = [
    "Comparison",
    "CsdidResult",
    "Result",
    "SolverError",
    "SptResult",
    "SynthdidError",
    "SynthdidWarning",
    "adopted",
    "coefplot",
    "compare",
    "csdid",
    "datasets",
    "etable",
    "iplot",
    "spt",
    "twfe",
]
