"""The estimators by name, for `compare` and the command line."""

from collections import ChainMap
from collections.abc import Callable, Mapping

from synthdid_py.estimators.ascm import ascm
from synthdid_py.estimators.csdid.api import csdid
from synthdid_py.estimators.drsc.api import drsc
from synthdid_py.estimators.factor import factor
from synthdid_py.estimators.gmmsc.api import gmmsc
from synthdid_py.estimators.honest.api import honest_method
from synthdid_py.estimators.imputation.api import imputation
from synthdid_py.estimators.sc.api import sc
from synthdid_py.estimators.sdid.api import sdid
from synthdid_py.estimators.spt.api import spt
from synthdid_py.estimators.twfe.api import twfe
from synthdid_py.results.result import Result

ESTIMATORS: dict[str, Callable[..., Result]] = {
    "twfe": twfe,
    "csdid": csdid,
    "imputation": imputation,
    "sdid": sdid,
    "sc": sc,
    "ascm": ascm,
    "spt": spt,
    "drsc": drsc,
    "gmmsc": gmmsc,
    "factor": factor,
}
# What `compare` and `backtest` can run. `honest` itself takes a fit, and has a command of its own.
METHODS: Mapping[str, Callable[..., Result]] = ChainMap({"honest": honest_method}, ESTIMATORS)
# What heads a method's column, if that is not its name in capitals.
SHORT_NAMES = {
    "imputation": "Imputation",
    "gmmsc": "GMM-SC",
    "factor": "Factor",
    "honest": "Honest",
}
