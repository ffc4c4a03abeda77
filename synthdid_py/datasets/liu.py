"""The four simulation designs of Liu (2025), Table I."""

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.errors import SynthdidError
from synthdid_py.options import check_count, check_number

STATES, YEARS = 50, 40
VIOLATION = 0.11  # of parallel trends in design 2
SHIFT = 5.0  # of the irrelevant donors in design 4


@checked
def simulate_spt(
    design: int = 1,
    *,
    means: pd.DataFrame | np.ndarray | None = None,
    rows_per_cell: int = 423,
    sd: float = 0.7,
    effect: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a sample from one of the four designs of Liu (2025), Table I.

    One random state is treated in the last year. Synthetic parallel trends holds in all designs.

    1. Repeated cross-sections with parallel trends.
    2. The same, but the donors fan out in the last year and trends are parallel only before it.
    3. A panel with four factors, in which the treated state is a random mix of the donors.
    4. The same, but it mixes three donors. The others track it until the last year and then drop
       by 5, so that no fit to the pre-period can tell them apart.

    Parameters
    ----------
    design : {1, 2, 3, 4}
    means : DataFrame, optional
        Mean outcomes to calibrate to, states in rows and years in columns. The paper uses log wages
        from the CPS. The default is an artificial table of 50 states and 40 years that resembles
        them.
    rows_per_cell : int
    sd : float
        The standard deviation within a cell in designs 1 and 2. In 3 and 4, `means` is
        standardized, and cell means have the AR(2) covariance of its residuals from four factors.
    effect : float
        The true effect.
    seed : int

    Returns
    -------
    DataFrame
        `state`, `year`, `y` and `treat`; designs 3 and 4 add `person`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_spt(4, rows_per_cell=30)
    >>> fit = sd.spt("y ~ treat | person + year", data, cluster="state", reps=199)
    >>> fit.contains(0)
    True
    """
    if design not in (1, 2, 3, 4):
        raise SynthdidError(f"design={design!r} must be 1, 2, 3 or 4.")
    check_count("rows_per_cell", rows_per_cell, 2)
    check_number("sd", sd)
    table = _artificial_means() if means is None else np.array(means, float)
    if table.ndim != 2 or min(table.shape) < 6 or not np.isfinite(table).all():
        raise SynthdidError("means must be a complete table of at least 6 states by 6 years.")
    rng = np.random.default_rng(seed)
    k, n = table.shape
    treated = int(rng.integers(k))
    noise = rng.standard_normal((k, rows_per_cell, n))
    if design in (1, 2):
        population, noise = _cross_sections(table, treated, design, rng), sd * noise
    else:
        table = (table - table.mean()) / table.std()
        factors = _rank_four(table)
        population = _panel(factors, treated, design, rng)
        noise = noise @ np.linalg.cholesky(rows_per_cell * _ar2_covariance(table - factors)).T

    state, member, year = (index.ravel() for index in np.indices(noise.shape))
    treat = ((state == treated) & (year == n - 1)).astype(int)
    y = (population[:, None, :] + noise).ravel() + effect * treat
    columns = {"state": state, "year": year + 2019 - n, "y": y, "treat": treat}
    return pd.DataFrame(
        columns | ({"person": state * rows_per_cell + member} if design > 2 else {})
    )


def _cross_sections(table: Floats, treated: int, design: int, rng: np.random.Generator) -> Floats:
    donors = np.delete(table, treated, axis=0)
    weights = np.full(len(donors), 1 / len(donors))
    if design == 2:
        # Other weights with the same pre-trends, along which the donors' last trends are spread.
        pre = np.column_stack([np.ones(len(donors)), np.diff(donors[:, :-1])])
        direction = rng.standard_normal(len(donors))
        direction -= pre @ np.linalg.lstsq(pre, direction, rcond=None)[0]
        if np.abs(direction).max() < 1e-8:
            raise SynthdidError("Design 2 needs more donors than years before the last.")
        direction *= weights[0] / -direction.min()
        weights += direction
        last = donors[:, -1] - donors[:, -2]
        donors[:, -1] += direction * (VIOLATION - direction @ last) / (direction @ direction)
    return np.insert(donors, treated, weights @ donors, axis=0)


def _panel(factors: Floats, treated: int, design: int, rng: np.random.Generator) -> Floats:
    donors = np.delete(factors, treated, axis=0)
    if design == 3:
        return np.insert(donors, treated, rng.dirichlet(np.ones(len(donors))) @ donors, axis=0)
    irrelevant = rng.permutation(len(donors)) >= 3
    own = donors[~irrelevant].mean(axis=0)
    donors[irrelevant] = own
    donors[irrelevant, -1] -= SHIFT
    return np.insert(donors, treated, own, axis=0)


def _rank_four(table: Floats) -> Floats:
    left, values, right = np.linalg.svd(table, full_matrices=False)
    return (left[:, :4] * values[:4]) @ right[:4]


def _ar2_covariance(residuals: Floats) -> Floats:
    """Fit one AR(2) process to all rows, and return its covariance over the columns."""
    lags = np.column_stack([residuals[:, 1:-1].ravel(), residuals[:, :-2].ravel()])
    first, second = np.linalg.lstsq(lags, residuals[:, 2:].ravel(), rcond=None)[0]
    n = residuals.shape[1]
    correlations = [1.0, first / (1 - second)]
    while len(correlations) < n:
        correlations.append(first * correlations[-1] + second * correlations[-2])
    return residuals.var() * np.array(correlations)[np.abs(np.subtract.outer(range(n), range(n)))]


def _artificial_means() -> Floats:
    """Make log wages: state levels, common growth, two drifting factors, and noise."""
    rng = np.random.default_rng(1979)
    growth = 5.2 + 1.3 * np.linspace(0, 1, YEARS) ** 0.7
    drift = rng.normal(0, 0.01, (STATES, 2)) @ rng.standard_normal((2, YEARS)).cumsum(axis=1)
    return rng.normal(0, 0.12, (STATES, 1)) + growth + drift + rng.normal(0, 0.035, (STATES, YEARS))
