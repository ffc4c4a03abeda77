"""The simulation of Abadie and Zhao (2021, section 4)."""

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.options import check_count, check_number


@checked
def simulate_experiment(
    units: int = 15,
    periods: int = 30,
    *,
    covariates: int = 7,
    factors: int = 11,
    variance: float = 1.0,
    null: bool = False,
    seed: int = 0,
) -> pd.DataFrame:
    """Draw both potential outcomes of every unit from the factor model of Abadie and Zhao (2021).

    Each outcome is a rising common trend, uniform on [0, 20], plus observed and unobserved traits,
    uniform on [0, 1], times coefficients that are uniform on [0, 10] and new in each period, plus
    normal noise. The paper fits on periods 1 to 20, leaves 21 to 25 blank, and treats from 26.

    Parameters
    ----------
    units, periods : int
    covariates, factors : int
        The numbers of observed and unobserved traits.
    variance : float
        The variance of the noise.
    null : bool
        Give the treated outcome the untreated one's trend and coefficients, and only its own
        noise. This is the paper's null hypothesis.
    seed : int

    Returns
    -------
    DataFrame
        `unit` and `time` (both from 1), `y` without treatment, `y_treated`, and `z1`, `z2`, ...

    Examples
    --------
    >>> import synthdid_py as sd
    >>> list(sd.datasets.simulate_experiment(covariates=2).columns)
    ['unit', 'time', 'y', 'y_treated', 'z1', 'z2']
    """
    check_count("units", units)
    check_count("periods", periods)
    check_count("covariates", covariates, 0)
    check_count("factors", factors, 0)
    check_number("variance", variance, zero=True)
    check_count("seed", seed, 0)
    rng = np.random.default_rng(seed)
    traits = rng.uniform(size=(units, covariates + factors))
    trends = np.sort(rng.uniform(0, 20, (2, 1, periods)))
    means = trends + traits @ rng.uniform(0, 10, (2, covariates + factors, periods))
    untreated, treated = means[[0, 0 if null else 1]] + rng.normal(0, variance**0.5, means.shape)
    unit, time = (codes.ravel() for codes in np.indices((units, periods)))
    columns = {"unit": unit + 1, "time": time + 1, "y": untreated.ravel()}
    observed = {f"z{k + 1}": traits[unit, k] for k in range(covariates)}
    return pd.DataFrame(columns | {"y_treated": treated.ravel()} | observed)
