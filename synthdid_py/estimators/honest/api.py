"""The public function `honest`, and its form as a method of `compare` and `backtest`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.core.shared import Shared, estimator
from synthdid_py.errors import OptionError, SynthdidError
from synthdid_py.estimators.csdid.api import csdid
from synthdid_py.estimators.honest.events import EventStudy, read_event_study
from synthdid_py.estimators.honest.result import TITLE, Honest
from synthdid_py.estimators.honest.sets import RESTRICTIONS, Sets
from synthdid_py.estimators.honest.weights import read_estimand
from synthdid_py.estimators.imputation.api import imputation
from synthdid_py.estimators.twfe.api import twfe
from synthdid_py.options import (
    check_alpha,
    check_choice,
    check_number,
    check_numbers,
    refuse_unused,
)
from synthdid_py.results.assemble import restate
from synthdid_py.results.result import Result

USUAL_MULTIPLES = (0.0, 0.5, 1.0, 1.5, 2.0)
EVENT_STUDIES: dict[str, Any] = {"csdid": csdid, "twfe": twfe, "imputation": imputation}


@checked
def honest(
    fit: Any,
    restriction: str = "relative",
    m: float | Iterable[float] | None = None,
    event_time: int | str | Iterable[float] | Mapping[int, float] | pd.Series = 0,
    *,
    alpha: float | None = None,
    vcov: pd.DataFrame | np.ndarray | Sequence[Sequence[float]] | None = None,
) -> Honest:
    """Bound an effect when parallel trends may fail by some amount (Rambachan and Roth, 2023).

    Parameters
    ----------
    fit : Result, pyfixest or linearmodels fit, or Series
        An event study that has a covariance, and one base period for all event times. A Series
        holds its coefficients, indexed by event time, and needs `vcov`.
    restriction : {"relative", "smoothness", "relative_smoothness"}
        "relative": from one period to the next, the gap in trends changes by at most `m` times its
        largest change before adoption. "smoothness": its slope changes by at most `m`.
        "relative_smoothness": its slope changes by at most `m` times its largest change before.
    m : float or list of float, optional
        Default: 0 to 2, or for "smoothness" 0 to about the largest change of slope before adoption.
    event_time : int, list of int, dict, Series or "average"
        The effect to bound: at one event time, the mean of several, or the "average" of all treated
        ones, weighted as in the fit's overall effect. Or a weight for each event time, used as it
        is given: {0: 0.9, 3: 0.1}, which on the command line is 0=0.9 3=0.1.
    alpha : float, optional
        One minus the confidence level. Default: the fit's, or 0.05.
    vcov : DataFrame or array, optional
        The covariance of a Series of coefficients: a frame labelled by event time, or an array in
        the Series' order. The base period is left out of the Series, or is zero in it.

    Returns
    -------
    Honest

    Examples
    --------
    >>> import synthdid_py as sd
    >>> fit = sd.csdid("murdrate ~ treat | county + year", sd.datasets.death_penalty())
    >>> sd.honest(fit, "smoothness", m=[0, 0.1]).confint().round(2)
         2.5%  97.5%
    m
    0.0 -0.13   0.05
    0.1 -0.22   0.27

    From coefficients and their covariance, for a weighted mean of two effects:

    >>> import numpy as np, pandas as pd
    >>> coefficients = pd.Series({-3: 0.1, -2: -0.1, 0: 1.0, 1: 2.0})
    >>> sets = sd.honest(coefficients, m=1, event_time={0: 0.9, 1: 0.1}, vcov=0.01 * np.eye(4))
    >>> sets.tidy()[["Lower bound", "Upper bound"]].round(2)
         Lower bound  Upper bound
    m
    1.0         0.88         1.32
    """
    check_choice("restriction", restriction, *RESTRICTIONS)
    sizes = None if m is None else list(dict.fromkeys(check_numbers("m", m)))
    if sizes == []:
        raise OptionError("m is empty. Give one number or several, or leave it out.")
    events = read_event_study(fit, vcov)
    alpha = events.view.alpha if alpha is None else alpha
    check_alpha(alpha)

    estimand = read_estimand(event_time, events)
    sizes = sizes or _usual_sizes(events, restriction)
    result = Honest([Sets(events, restriction, size, alpha, estimand) for size in sizes])
    result.tidy()  # any refusal comes now
    return result


def _usual_sizes(events: EventStudy, restriction: str) -> list[float]:
    """Choose the values of m. A change of slope is in the outcome's units, so the leads set it."""
    if restriction != "smoothness":
        return list(USUAL_MULTIPLES)
    leads = events.effects.loc[: events.base].to_numpy()
    last_error = np.sqrt(events.covariance.loc[events.base + 1, events.base + 1])
    largest = max(np.abs(np.diff(leads, 2)).max(initial=0), last_error)
    step = float(f"{largest / 4:.1g}")
    return [float(f"{k * step:.2g}") for k in range(5)]


@estimator
def honest_method(
    formula: str,
    data: Any,
    *,
    estimator: str = "csdid",
    restriction: str = "relative",
    m: float | None = None,
    control_group: str | None = None,
    method: str | None = None,
    trim: float | None = None,
    inference: str = "auto",
    reps: int | None = None,
    seed: int = 0,
    **shared: Unpack[Shared],
) -> Result:
    """Fit an event study, and bound its effect when parallel trends may fail.

    Parameters
    ----------
    formula : str
    data : DataFrame or path
    **shared
        `cluster`, `weights`, `alpha` and the other [shared options](options.md).
    estimator : {"csdid", "twfe", "imputation"}
        The method that fits the event study.
    restriction : {"relative", "smoothness", "relative_smoothness"}
        As in `honest`.
    m : float, optional
        As in `honest`. Default: 1, but "smoothness" needs a value.
    control_group, method : str, optional
        As in `csdid`.
    trim : float, optional
        As in `csdid`.
    inference : str
        The estimator's, which gives the covariance.
    reps : int, optional
        The estimator's draws.
    seed : int

    Returns
    -------
    Result
        It holds the sets for the average effect, and for each event time.
    """
    check_choice("restriction", restriction, *RESTRICTIONS)
    if m is None and restriction == "smoothness":
        raise OptionError("restriction='smoothness' needs m=, in the outcome's units.")
    size = 1.0 if m is None else m
    check_number("m", size, zero=True)
    of_csdid = {"control_group": control_group, "method": method, "trim": trim}
    given: dict[str, Any] = {name: value for name, value in of_csdid.items() if value is not None}
    fit = fit_event_study(
        formula, data, estimator, inference=inference, reps=reps, seed=seed, **given, **shared
    )
    events = read_event_study(fit)
    estimand = read_estimand("average", events)
    sets = Sets(events, restriction, float(size), fit.alpha, estimand, fit._tables)
    return restate(fit, sets, "Honest", TITLE, sets.range_of)


def fit_event_study(formula: str, data: Any, estimator: str = "csdid", **options: Any) -> Result:
    """Run one of the `EVENT_STUDIES`."""
    check_choice("estimator", estimator, *EVENT_STUDIES)
    if options.get("by") is not None:
        raise SynthdidError("honest has no subgroups. Leave out by=, and fit each on its own rows.")
    if estimator != "csdid":
        of_csdid = {name: options.get(name) for name in ("control_group", "method", "trim")}
        refuse_unused(f"with {estimator=}", **of_csdid)
    return EVENT_STUDIES[estimator](formula, data, **options)
