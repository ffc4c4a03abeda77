"""Andrews' (2003) end-of-sample test, with the average gap as its statistic.

If the errors are stationary, the treated periods' average gap less the effect is like that of any
window of as many pre-periods, provided that the weights were fitted without the window.
"""

from collections.abc import Callable

import numpy as np

from synthdid_py.arrays import Floats, Ints

Refit = Callable[[Ints], Floats]
"""An estimator for one cohort. It takes the periods to fit on, (batch, n), and returns the gaps in
all periods, (batch, periods)."""


def without(periods: Ints, starts: Ints, length: int) -> Ints:
    """Return, for each start, the `periods` that are left without `length` from that position."""
    places = np.arange(len(periods) - length)
    return periods[places + length * (places >= starts[:, None])]


def held_out(refit: Refit, periods: Ints, lags: Ints, length: int) -> Floats:
    """Return the gaps (lags, length) in windows that start `lags` before the end of `periods`."""
    starts = len(periods) - lags
    gaps = refit(without(periods, starts, length))
    return np.take_along_axis(gaps, periods[starts[:, None] + np.arange(length)], axis=1)
