"""Sun, Xie and Zhang's formulas, one evaluation point at a time and with nothing binned.

Group 0 is treated. It shares no code with the package.
"""

import functools
import itertools

import numpy as np

NEIGHBOURS = 30


def widths(point, x, cells, bandwidths):
    """Widen both bandwidths until every cell has `NEIGHBOURS` points within one."""
    distance = np.linalg.norm((x - point) / bandwidths[0], axis=1)
    reach = max(np.sort(distance[own])[:NEIGHBOURS][-1] for own in cells)
    return np.maximum(bandwidths, reach * bandwidths[0])


def local(point, x, h, degree):
    """Return the kernel weights and the polynomial terms around a point."""
    u = (x - point) / h
    powers = [
        p for p in itertools.product(range(degree + 1), repeat=x.shape[1]) if sum(p) <= degree
    ]
    return np.exp(-(u**2).sum(axis=1) / 2), np.column_stack([(u**p).prod(axis=1) for p in powers])


def regression(kernel, z, weight, y, rows):
    """Equation (9)."""
    weighted = z[rows].T * (kernel * weight)[rows]
    return np.linalg.solve(weighted @ z[rows], weighted @ y[rows])[0]


def ratio(kernel, z, weight, treated, donor):
    """Equation (7): minimize the kernel-weighted mean of r(X)^2 G_g - 2 r(X) G_1."""
    weighted = z.T * kernel * weight
    return np.linalg.solve(weighted[:, donor] @ z[donor], weighted[:, treated].sum(axis=1))[0]


def synthetic(means):
    """Equation (8), from means by group and pre-period."""
    m, m1 = (means[1:-1] - means[-1]).T, means[0] - means[-1]
    w0 = np.linalg.solve(m.T @ m, m.T @ m1)
    return np.r_[w0, 1 - w0.sum()]


def nuisances(y, group, time, x, fold, weight, start, bandwidths, degree):
    """Return a function from a point and a fold to the means, ratios and weights there.

    `y` has a column per period and `time` is zero in a panel; cross-sections have one column.
    """
    groups = [group == g for g in range(group.max() + 1)]
    periods = [time == t for t in range(time.max() + 1)]
    cells = [own & period for own in groups for period in periods]

    @functools.cache
    def at(point, own_fold):
        train = fold != own_fold if fold.any() else fold == 0
        h, h_ratio = widths(np.array(point), x, cells, bandwidths)
        fit = (*local(np.array(point), x, h, degree), weight)
        means = np.reshape([regression(*fit, y, train & c) for c in cells], (len(groups), -1))
        pooled = np.ravel([regression(*fit, y, train & ~groups[0] & t) for t in periods])
        fit = (*local(np.array(point), x, h_ratio, degree), weight)
        ratios = np.array([ratio(*fit, train & groups[0], train & own) for own in groups[1:]])
        return means[1:], pooled, ratios, synthetic(means[:, :start])

    return at


def moment(y, group, time, x, fold, weight, start, bandwidths, degree, own_means):
    """Return the sum of weight * pi_1 * phi in equations (6) and (10), for every period.

    In cross-sections, each period of a group is first scaled to the group's mean size.
    """
    k, n, total = group.max() + 1, time.max() + 1, 0.0
    mass = np.bincount(group * n + time, weight).reshape(k, n)
    weight = weight * mass.mean(axis=1)[group] / mass[group, time]
    at = nuisances(y, group, time, x, fold, weight, start, bandwidths, degree)
    for i in range(len(y)):
        means, pooled, ratios, w = at(tuple(x[i]), fold[i])
        factors = w * ((group[i] == 0) - ratios * (group[i] == np.arange(1, k)))
        residuals = y[i] - (means if own_means else np.tile(pooled, (k - 1, 1)))
        total = total + weight[i] * (factors @ residuals) * (np.arange(n) == time[i])
    return total - total[start - 1]


def part_totals(part, cells_start, multipliers):
    """Run the formulas on the units, folds and bandwidths of one of the package's parts.

    Returns the sums by period, and the treated's weight per period.
    """
    stratum, pool, settings = part.stratum, part.pool, part.settings
    group = np.where(cells_start[stratum.group] == pool.start, 0, -1)
    for g, donor in enumerate(pool.donors, 1):
        group[stratum.group == donor] = g
    time = 0 * group if stratum.time is None else stratum.time
    rows = (group >= 0) & (time < pool.stop)
    weight, group = (stratum.weight * multipliers)[rows], group[rows]
    data = stratum.y[rows, : pool.stop], group, time[rows], stratum.x[rows], stratum.fold[rows]
    total = moment(*data, weight, pool.start, part.bandwidths, settings.degree, settings.own_means)
    return total, weight[group == 0].sum() / (time[rows].max() + 1)


def rule_of_thumb(x, y, group, period):
    """Return Fan and Gijbels's c in the bandwidth c n^(-1/5), from a quartic in each period."""
    low, high = np.quantile(x, [0.025, 0.975], method="nearest")
    inside, noise, curvature = (x >= low) & (x <= high), 0.0, 0.0
    for t in np.unique(period):
        rows = inside & (period == t)
        z, powers = x[rows, None], np.arange(1, 5)
        design = np.hstack([z**powers, group[rows, None] == np.unique(group)])
        slopes, squares = np.linalg.lstsq(design, y[rows], rcond=None)[:2]
        variance = squares[0] / (len(design) - design.shape[1])
        second = powers * (powers - 1) * z ** (powers - 2).clip(0)
        error = variance * np.linalg.inv(design.T @ design)[:4, :4]
        noise += variance
        curvature += np.mean((second @ slopes[:4]) ** 2 - ((second @ error) * second).sum(axis=1))
    spread = x[inside].std()
    if curvature <= 0:
        return 3 * spread
    c = (noise * (high - low) / (2 * np.sqrt(np.pi) * curvature)) ** 0.2
    return np.clip(c, 0.3 * spread, 3 * spread)
