"""The weighted test by brute force: every weighting of three donors on a fine grid."""

import numpy as np
from scipy import integrate, optimize, stats

STEPS = 240
GRID = np.array([(i, j, STEPS - i - j) for i in range(STEPS + 1) for j in range(STEPS + 1 - i)])
GRID = GRID / STEPS


def tail(value, d):
    """Return P(chi2(d) + sqrt(d) chi2(1) > value), integrating over the first term."""

    def inside(q):
        return stats.chi2.pdf(q, d) * stats.chi2.cdf((value - q) / np.sqrt(d), 1)

    return 1 - integrate.quad(inside, 0, value)[0]


def critical(d, alpha=0.05):
    return optimize.brentq(lambda value: tail(value, d) - alpha, 0.1, 500)


def profile(means, errors, n_pre, post, weights=GRID):
    """Return each weighting's Q, its effect and that effect's variance given the pre-trends, and
    its plain effect. Row 0 of `means` and `errors` is treated, and the cells are independent."""
    unit = np.eye(means.shape[1])
    lag = np.vstack([np.diff(unit[:n_pre], axis=0), unit[post].mean(axis=0) - unit[n_pre - 1]])
    each = np.array([lag * row**2 @ lag.T for row in errors])
    m, v = (means[0] - weights @ means[1:]) @ lag.T, each[0] + np.tensordot(weights**2, each[1:], 1)
    precision = np.linalg.inv(v[:, :-1, :-1])
    slopes = np.einsum("nij,nj->ni", precision, v[:, :-1, -1])
    misfit = np.einsum("ni,nij,nj->n", m[:, :-1], precision, m[:, :-1])
    effect = m[:, -1] - (slopes * m[:, :-1]).sum(axis=1)
    return misfit, effect, v[:, -1, -1] - (slopes * v[:, :-1, -1]).sum(axis=1), m[:, -1]


def ends(misfit, effect, variance, d):
    room = (critical(d) - misfit) / np.sqrt(d)
    reach, effect = np.sqrt((variance * room)[room > 0]), effect[room > 0]
    return ((effect - reach).min(), (effect + reach).max()) if len(reach) else (np.nan, np.nan)
