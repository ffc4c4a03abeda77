"""Synthetic parallel trends as the paper writes it, slowly, on SciPy's solvers."""

import warnings

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import linprog, minimize, nnls


def cell_means(data, weight=None):
    """Return the treated clusters pooled with fixed shares, and then the donors."""
    w = data[weight] if weight else 1.0
    sums = data.assign(w=w, wy=w * data["y"]).groupby(["state", "time"])[["wy", "w"]].sum()
    means, sizes = (sums["wy"] / sums["w"]).unstack(), sums["w"].unstack().sum(axis=1)
    treated = data.groupby("state")["treat"].max() == 1
    return np.vstack([np.average(means[treated], 0, sizes[treated]), means[~treated]])


def system(means, n_pre, post):
    """Return A and b of eq. (28); the last row is the change since the last pre-period."""
    change = means[:, post].mean(axis=1) - means[:, n_pre - 1]
    trends = np.column_stack([np.diff(means[:, :n_pre]), change]).T
    return trends[:, 1:], trends[:, 0]


def capped_least_squares(a, b, caps):
    settings = {"bounds": [(0, cap) for cap in caps], "method": "SLSQP", "tol": 1e-14}
    total = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}
    with warnings.catch_warnings():
        # The SLSQP of older SciPy steps beyond a bound by a rounding error, and says so.
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        answer = minimize(
            lambda w: (np.sum((a @ w - b) ** 2), 2 * (a @ w - b) @ a),
            caps / caps.sum(),
            jac=True,
            constraints=total,
            options={"maxiter": 1000},
            **settings,
        )
    return answer.x, answer.fun


def least_squares(a, b, caps=None):
    """Solve on the simplex exactly: the solution of this NNLS problem is proportional to it."""
    if caps is not None:
        return capped_least_squares(a, b, caps)
    gaps = a - b[:, None]
    w = nnls(np.vstack([gaps, np.ones(a.shape[1])]), np.r_[0 * b, 1.0], maxiter=5000)[0]
    return w / w.sum(), np.sum((gaps @ w / w.sum()) ** 2)


def criterion(a, b, effect):
    return least_squares(a, b - effect * np.eye(len(b))[-1])[1]


def bounds(a, b, tolerance=0.0, horizon=1.0, cap=None, rows=None, limits=None):
    """Solve eq. (9). `rows @ w <= limits` are further restrictions."""
    k, pre = a.shape[1], a[:-1]
    upper = np.vstack([pre, -pre, np.empty((0, k)) if rows is None else rows])
    room = np.r_[b[:-1] + tolerance, tolerance - b[:-1], [] if rows is None else limits]
    ends, bounds = [], [(0, most) for most in np.broadcast_to(cap, k)]
    for sign in (-1, 1):
        answer = linprog(sign * a[-1], upper, room, np.ones((1, k)), [1.0], bounds)
        if answer.status == 2:
            return None
        ends.append(b[-1] - a[-1] @ answer.x + sign * tolerance * horizon)
    return ends


def keeps(effect, a, b, draws, n, alpha=0.05):
    """Decide as in eq. (34), (37) and (39). `draws` holds bootstrap analogs of (A, b)."""
    step, own = n**-0.49, criterion(a, b, effect)
    h = step * np.sqrt(n)
    derivatives = [
        (criterion(a + h * (a_star - a), b + h * (b_star - b), effect) - own) / step
        for a_star, b_star in draws
    ]
    critical = np.quantile(derivatives, 1 - alpha + 1e-6, method="inverted_cdf")
    return np.sqrt(n) * own <= critical + 1e-6


def caps_without(i, sizes, share):
    """Return the caps of the other units when unit `i` is treated."""
    return np.delete(sizes, i) / np.delete(sizes, i).sum() / share if share else None


def permutation_pvalue(effect, means, n_pre, sizes=None, share=0.0):
    means = means.copy()
    means[0, n_pre:] -= effect
    statistics = []
    for i in range(len(means)):
        a, b = system(np.vstack([means[i], np.delete(means, i, 0)]), n_pre, slice(n_pre, None))
        caps = caps_without(i, sizes, share)
        statistics.append(least_squares(a, b, caps)[1] - least_squares(a[:-1], b[:-1], caps)[1])
    return np.mean(np.array(statistics) >= statistics[0] - 1e-10)


def scaled_points(effect, means, n_pre):
    """Return each unit's moments as docs/spt-inference.md describes them: (moments, units)."""
    means = means.copy()
    means[0, n_pre:] -= effect
    trends, d, n = np.diff(means[:, :n_pre]), n_pre - 1, means.shape[1]
    floor = 1e-6 * np.mean((np.diff(means) - np.diff(means)[1:].mean(axis=0))[1:] ** 2)
    squares = ((trends - np.median(trends, axis=0)) ** 2).sum(axis=1)
    say = 1 / (squares + np.median(squares) + floor)
    sample = np.cov(trends.T, aweights=say, ddof=0)

    order = d // 3
    by_lag = [np.trace(sample, lag) / d + floor * (lag == 0) for lag in range(order + 1)]
    slopes = np.linalg.solve(toeplitz(by_lag[:order]), by_lag[1:])
    for lag in range(order + 1, n - 1):
        by_lag.append(sum(slope * by_lag[lag - 1 - i] for i, slope in enumerate(slopes)))
    to_post = np.tri(n, n - 1, -1)[n_pre:].mean(axis=0) * (np.arange(n - 1) >= d)
    to_moments = np.vstack([np.eye(n - 1)[:d], to_post])
    stationary = to_moments @ toeplitz(by_lag) @ to_moments.T

    moments = np.diff(means) @ to_moments.T
    post = 1.5 * np.linalg.solve(np.linalg.cholesky(stationary), moments.T)[-1]
    pre = np.linalg.solve(np.linalg.cholesky(0.2 * sample + 0.8 * stationary[:d, :d]), trends.T)
    recent = np.exp(np.linspace(0, 2, d))
    return np.vstack([pre * np.sqrt(recent / recent.mean())[:, None], post])


def scaled_pvalue(effect, means, n_pre, sizes=None, share=0.0):
    """The scaled permutation test, for one treated unit."""

    def fit(z, i):
        return least_squares(np.delete(z, i, 1), z[:, i], caps_without(i, sizes, share))[1]

    points = scaled_points(effect, means, n_pre)
    full, misfit = (np.array([fit(z, i) for i in range(len(means))]) for z in (points, points[:-1]))
    statistics = (full - misfit) / ((misfit + np.median(misfit)) / (n_pre - 1) + 0.05)
    return np.mean(statistics >= statistics[0] - 1e-10)


def prediction_errors(effect, means, n_pre):
    """Return the root of the treated unit's statistic, and then of each donor's without it."""

    def fit(z, i):
        return least_squares(np.delete(z, [0, i], 1), z[:, i])[1]

    points = scaled_points(effect, means, n_pre)
    full, misfit = (np.array([fit(z, i) for i in range(len(means))]) for z in (points, points[:-1]))
    noise = (misfit + np.median(misfit[1:]) / 16) / (n_pre - 1) + 0.05
    return np.sqrt((full - misfit).clip(0) / noise)
