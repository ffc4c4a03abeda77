"""The simulation design of Fry, section 4: a factor model fitted to growth rates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats, Ints
from synthdid_py.errors import SynthdidError
from synthdid_py.options import check_count

FACTORS, MOST_LAGS, BURN_IN = 4, 3, 100


@checked
def simulate_gmmsc(
    donors: int = 10,
    instruments: int = 20,
    *,
    pre_periods: int = 100,
    post_periods: int = 50,
    growth: pd.DataFrame | np.ndarray | None = None,
    effect: float = 0.0,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw a panel from the design of Fry's Tables 1 and 2.

    Four principal components are fitted to a table of growth rates. Countries are drawn at random
    and keep their loadings and the variance of their noise; factors and noise are drawn afresh.
    Country 0 is treated. Its loadings need not lie in the donors' convex hull.

    Parameters
    ----------
    donors : int
        The number of never-treated countries with all periods.
    instruments : int
        The number of further countries, whose rows end before the treatment: 0 in Table 1.
    pre_periods, post_periods : int
    growth : DataFrame, optional
        Growth rates to calibrate to, countries in rows and years in columns. The default is an
        artificial table of 100 countries and 60 years, in percent.
    effect : float
        The true effect.
    seed : int

    Returns
    -------
    DataFrame
        `country`, `year`, `y` and `treat`.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_gmmsc(10, 20, effect=2.0)
    >>> data.groupby("country").size().value_counts().to_dict()
    {100: 20, 150: 11}
    """
    check_count("donors", donors)
    check_count("instruments", instruments, 0)
    check_count("pre_periods", pre_periods)
    check_count("post_periods", post_periods)
    check_count("seed", seed, 0)
    economy = Economy.fit(growth)
    n, size = 1 + donors + instruments, len(economy.loadings)
    if n > size:
        raise SynthdidError(f"The design needs {n:,} countries, but growth has {size:,}.")
    rng = np.random.default_rng(seed)
    y = economy.draw(rng.permutation(size)[None, :n], pre_periods + post_periods, rng)[1][0]
    country, year = (index.ravel() for index in np.indices(y.shape))
    treat = ((country == 0) & (year >= pre_periods)).astype(int)
    columns = {"country": country, "year": year + 1, "y": y.ravel() + effect * treat}
    data = pd.DataFrame(columns | {"treat": treat})
    return data[(country <= donors) | (year < pre_periods)].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Economy:
    """Each country's loadings and noise, and each factor's mean, autoregression and shock size."""

    loadings: Floats
    noise: Floats
    means: Floats
    processes: list[tuple[Floats, float]]

    @classmethod
    def fit(cls, growth: pd.DataFrame | None) -> "Economy":
        """Fit the factor model to a table, or to the artificial one."""
        table = _artificial_growth() if growth is None else np.array(growth, float)
        if table.ndim != 2 or min(table.shape) < 10 or not np.isfinite(table).all():
            raise SynthdidError("growth must be a complete table of at least 10 rows by 10 years.")
        right = np.linalg.svd(table, full_matrices=False)[2][:FACTORS]
        factors = right * np.sign(right.sum(axis=1, keepdims=True)) * np.sqrt(table.shape[1])
        loadings = table @ factors.T / table.shape[1]
        noise = (table - loadings @ factors).std(axis=1, ddof=1)
        return cls(loadings, noise, factors.mean(axis=1), [_autoregression(f) for f in factors])

    def draw(self, countries: Ints, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return the common part and the outcomes of (batch, units) `countries` in `n` periods."""
        from scipy.signal import lfilter

        shocks = rng.standard_normal((FACTORS, len(countries), BURN_IN + n))
        pairs = zip(self.processes, shocks, strict=True)
        paths = [lfilter([size], np.r_[1, -slopes], own) for (slopes, size), own in pairs]
        factors = np.stack(paths, axis=1)[..., BURN_IN:] + self.means[:, None]
        common = self.loadings[countries] @ factors
        return common, common + self.noise[countries, None] * rng.standard_normal(common.shape)


def _autoregression(series: Floats) -> tuple[Floats, float]:
    """Return the Yule-Walker slopes and shock size of the order with the least AIC."""
    n, series = len(series), series - series.mean()
    covariances = np.correlate(series, series, "full")[n - 1 :] / n
    fits = []
    for order in range(MOST_LAGS + 1):
        lags = np.arange(order)
        slopes = np.linalg.solve(covariances[abs(lags - lags[:, None])], covariances[lags + 1])
        fits.append((slopes, float(np.sqrt(covariances[0] - slopes @ covariances[lags + 1]))))
    return min(fits, key=lambda own: n * np.log(own[1]) + len(own[0]))


def _artificial_growth() -> Floats:
    """Make growth rates: a world cycle around a positive mean, three regional ones, and noise."""
    rng = np.random.default_rng(1961)
    shocks = rng.standard_normal((FACTORS, 61))
    factors = 0.9 * shocks[:, 1:] + 0.4 * shocks[:, :-1]
    factors[0] = 0.85 + 0.5 * factors[0]
    loadings = rng.normal([2.2, 0, 0, 0], 1.4, (100, FACTORS))
    return loadings @ factors + rng.lognormal(0.9, 0.5, (100, 1)) * rng.standard_normal((100, 60))
