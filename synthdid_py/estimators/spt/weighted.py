"""The weighted test, and the studentized test as its special case. Both go beyond the paper.

Whiten a cohort's moments by their covariance ``V(w)``. Let ``Q`` be the squared length of the ``d``
pre-trend moments, and ``z`` the post moment given them. At the true weights and effect, ``Q`` is
chi-squared and ``z`` an independent standard normal, whatever the groups' sizes. An effect stands
if for some weights ``Q + c z^2`` is within the quantile of that law, so the test is valid. The
studentized test has the *emphasis* ``c = 1``, and the weighted test ``c = sqrt(d)``, which makes
the post moment vary as much as all the others together.

With several cohorts the statistic is the mean of theirs, by their shares, at the cohort effects
that average to the effect tested. A mean of statistics is most spread out if they move as one, so
the law of one cohort with the mean ``d`` serves however the cohorts share their donors.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from synthdid_py.arrays import Floats
from synthdid_py.errors import SolverError
from synthdid_py.estimators.spt.estimands import Estimand
from synthdid_py.estimators.spt.search import MOST_ROUNDS, UNSETTLED, Search
from synthdid_py.inference.inversion import Hull

CERTAIN = 0.9995  # the guard could only raise a p-value, so above this it is spared
LEAST_LOG_TILT = -30.0


@cache
def _quadrature() -> tuple[Floats, Floats]:
    """Return Gauss and Legendre's nodes and weights between 0 and pi / 2."""
    from scipy.special import roots_legendre

    nodes, weights = roots_legendre(200)
    return (nodes + 1) * np.pi / 4, weights * np.pi / 4


def tail(value: float, df: float, emphasis: float) -> float:
    """Return the probability that ``chi2(df) + emphasis * chi2(1)`` exceeds `value`."""
    from scipy.special import chdtrc

    if value <= 0:
        return 1.0
    beyond = float(chdtrc(1, value / emphasis))  # the second term alone exceeds it
    if df == 0:
        return beyond
    # Otherwise integrate over |z| = most * sin(angle), which leaves value * cos(angle)^2.
    (angle, weights), most = _quadrature(), np.sqrt(value / emphasis)
    density = np.sqrt(2 / np.pi) * np.exp(-((most * np.sin(angle)) ** 2) / 2) * most * np.cos(angle)
    return min(beyond + float(weights @ (density * chdtrc(df, value * np.cos(angle) ** 2))), 1.0)


@cache
def critical_value(alpha: float, df: float, emphasis: float) -> float:
    """Return the value that ``chi2(df) + emphasis * chi2(1)`` exceeds with probability `alpha`."""
    from scipy.optimize import brentq
    from scipy.special import chdtri

    most = emphasis * chdtri(df + 1, alpha) + 1
    return brentq(lambda value: tail(value, df, emphasis) - alpha, 0, most, xtol=1e-12)


class Weighted:
    """The test of one estimand, with a search for each of its parts.

    Attributes
    ----------
    end_weights
        After `interval`, each part's weights at the lower end, and then at the upper end.
    """

    def __init__(
        self, estimand: Estimand, searches: list[Search], independent: list[bool], plain: bool
    ) -> None:
        """`independent` marks the cohorts that are no donors of the others; `plain` sets c = 1."""
        self._searches = searches
        self._shares = shares = np.array([part.share for part in estimand])
        self._df = float(shares @ [search.errors.df for search in searches])
        self._emphasis = 1.0 if plain else max(np.sqrt(self._df), 1.0)
        self._misfit = float(shares @ [search.pre_fits.misfit[0] for search in searches])
        self.end_weights: list[list[Floats]] = []

        # What a cohort's own pre-trends do not predict of its post moment is independent of the
        # other cohorts. So its variance enters the mean with the squared share, not the share.
        innovations = [np.linalg.cholesky(s.errors.treated)[-1, -1] ** 2 for s in searches]
        self._averaged_out = float((shares * (1 - shares) * independent) @ innovations)

    def pvalue(self, effect: float) -> float:
        """Test one value of the effect."""
        quick = tail(self._statistic(effect, guard=False), self._df, self._emphasis)
        if quick > CERTAIN:
            return quick
        return tail(self._statistic(effect, guard=True), self._df, self._emphasis)

    def interval(self, alpha: float, centre: tuple[float, float]) -> Hull:
        """Find the hull of the effects that are not rejected."""
        critical = critical_value(alpha, self._df, self._emphasis)
        if self._misfit >= critical:
            return Hull(np.nan, np.nan)
        (lower, at_lower), (upper, at_upper) = (self._end(critical, side) for side in (-1, 1))
        self.end_weights = [at_lower, at_upper]
        return Hull(lower, upper)

    def feasibility(self) -> tuple[float, float]:
        """Test that some weights fit the pre-trends."""
        from scipy.special import chdtrc

        return self._misfit, float(chdtrc(self._df, self._misfit)) if self._df else 1.0

    def _end(self, critical: float, side: int) -> tuple[float, list[Floats]]:
        if len(self._searches) == 1:
            end, weights = self._searches[0].end(critical, self._emphasis, side)
            return end, [weights]
        tilt, statistic, effect, each = self._tilt(side, lambda value, _: value - critical)
        return effect + (critical - statistic) / (2 * tilt), each

    def _statistic(self, tested: float, guard: bool) -> float:
        if len(self._searches) == 1:
            return self._searches[0].statistic(tested, self._emphasis, guard)
        side = 1 if tested > self._tilted(0.0)[1] else -1
        tilt, statistic, effect, _ = self._tilt(
            side, lambda _, effect: side * (effect - tested), guard
        )
        return max(statistic + 2 * tilt * (tested - effect), self._misfit)

    def _tilted(self, tilt: float, guard: bool = False) -> tuple[float, float, list[Floats]]:
        """Minimize ``statistic - 2 tilt effect``; return those two, and each part's weights."""
        fits = [search.tilted(tilt, self._emphasis, guard) for search in self._searches]
        misfit, effect, variance = self._shares @ [
            (fit.misfit[0], fit.effect[0], fit.sd[0] ** 2) for fit in fits
        ]
        # Q + c (effect - tau)^2 / variance - 2 tilt tau is least at tau = effect + shift.
        shift = tilt * (variance - self._averaged_out) / self._emphasis
        return misfit + tilt * shift, effect + shift, [fit.weights[0] for fit in fits]

    def _tilt(
        self, side: int, excess: Callable[[float, float], float], guard: bool = True
    ) -> tuple[float, float, float, list[Floats]]:
        """Find the tilt at which ``excess(statistic, effect)``, which grows with it, is zero.

        A tilt is a Lagrange multiplier: it lets each cohort be searched on its own. Any tilt gives
        a line below the statistic, ``statistic + 2 tilt (tau - effect)``, so an end or a p-value
        read from that line errs on the safe side. This tilt's line is the tightest.
        """
        variance = self._shares @ [search.errors.treated[-1, -1] for search in self._searches]
        log_tilt, stride = float(np.log(self._emphasis / np.sqrt(variance))), 0.5
        for _ in range(MOST_ROUNDS):
            last = log_tilt
            log_tilt = _root(lambda x: excess(*self._tilted(side * np.exp(x))[:2]), last, stride)
            tilt = side * float(np.exp(log_tilt))
            # The searches learn as they go, so a root is final only if the guard leaves it there.
            unmoved = stride < 0.5 and abs(log_tilt - last) < 1e-4
            if unmoved or not guard:
                return tilt, *self._tilted(tilt)
            self._tilted(tilt, guard=True)
            stride = 1e-5
        raise SolverError(UNSETTLED)


def _root(increasing: Callable[[float], float], guess: float, stride: float) -> float:
    """Find the root of a function of the log tilt, or a tilt so small that it is as good as 0."""
    from scipy.optimize import brentq

    increasing = cache(increasing)
    near, direction = guess, 1.0 if increasing(guess) < 0 else -1.0
    while abs(near) < -LEAST_LOG_TILT:
        far = near + direction * stride
        if direction * increasing(far) >= 0:
            return brentq(increasing, near, far, xtol=1e-7)
        near, stride = far, max(2 * stride, 0.05)
    if near > 0:
        raise SolverError(UNSETTLED)
    return near
