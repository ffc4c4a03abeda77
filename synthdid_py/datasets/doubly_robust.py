"""Simulated data in which parallel trends, synthetic control, both or neither hold."""

import numpy as np
import pandas as pd

from synthdid_py.arguments import checked
from synthdid_py.arrays import Floats
from synthdid_py.options import check_choice, check_count

PERIODS = 6
# The three donors' paths until their trends become parallel, if they do, and their later slopes.
PATHS = np.array([[1.5, -1.5, 0.0, 0.0], [0.0, 1.5, -1.5, 0.3], [-1.5, 0.0, 1.5, -0.3]])
SLOPES = np.array([0.6, -0.1, -0.5])


@checked
def simulate_drsc(
    holds: str = "both",
    *,
    cross_sections: bool = False,
    staggered: bool = False,
    size: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate the designs on which `drsc` is checked.

    Three states are never treated, and one adopts in period 5 of 5. With `staggered`, a second
    adopts in period 6 of 6. The states differ in their covariates, on which the common trend, the
    synthetic control weights and the effect all depend.

    Parameters
    ----------
    holds : {"both", "parallel", "always_parallel", "synthetic", "neither"}
        Which assumption is true. Where synthetic control fails, treated states lie above a mix of
        donors, and under "neither" drift off. Trends are parallel from period 4 on, which is all
        that the method asks. Under "always_parallel" states differ by constants alone, which
        leaves the weights unidentified.
    cross_sections : bool
        Draw new people in every period, in cells whose sizes vary by up to 30%.
    staggered : bool
        Add the second cohort.
    size : int
        The number of people per state and period.
    seed : int

    Returns
    -------
    DataFrame
        `unit` (the state, in cross-sections), `state`, `time`, `y`, `treat`, a continuous `x` and a
        binary `d`. ``attrs["effect"]`` is the population's average effect on the treated.

    Examples
    --------
    >>> import synthdid_py as sd
    >>> data = sd.datasets.simulate_drsc("parallel", staggered=True)
    >>> data.shape, round(data.attrs["effect"], 3)
    ((30000, 7), 1.186)
    """
    check_choice("holds", holds, "both", "parallel", "always_parallel", "synthetic", "neither")
    check_count("size", size)
    check_count("seed", seed, 0)
    rng, states, periods = np.random.default_rng(seed), 4 + staggered, 5 + staggered
    if cross_sections:
        cells = np.arange(states * periods)
        state, time = np.divmod(
            cells.repeat(np.ceil(size * (1 + 0.3 * np.sin(cells))).astype(int)), periods
        )
        person, home = np.arange(len(state)), state
    else:
        person, time = np.divmod(np.arange(states * size * periods), periods)
        state, home = person // size, np.arange(states * size) // size

    tilt = np.array([-0.4, 0.0, 0.2, 0.5, 0.3])  # the density of x is 1 + tilt * (2x - 1)
    share = np.array([0.4, 0.5, 0.45, 0.55, 0.6])
    u, a = rng.random(len(home)), tilt[home]
    x = (2 * u / (1 - a + np.sqrt((1 - a) ** 2 + 4 * a * u)))[person]
    d = (rng.random(len(home)) < share[home]).astype(int)[person]
    event = time - np.array([PERIODS, PERIODS, PERIODS, 4, 5])[state]

    def effect(x: Floats, d: Floats, event: Floats) -> Floats:
        return 0.5 + 0.5 * x + 0.5 * d + 0.35 * event

    y = _state_path(holds, state, time, x, d) + 0.25 * time * (np.sin(2.5 * x) + 0.5 * d)
    y += (event >= 0) * effect(x, d, event) + rng.normal(0, 0.5, len(home))[person]
    y += rng.normal(size=len(y))
    unit, treat = state if cross_sections else person, (event >= 0).astype(int)
    data = pd.DataFrame(
        {"unit": unit, "state": state, "time": time + 1, "y": y, "treat": treat, "x": x, "d": d}
    )
    cohort, since = np.array([(3, 0), (3, 1), (4, 0)][: 1 + 2 * staggered]).T
    expected = effect(0.5 + tilt[cohort] / 6, share[cohort], since)
    data.attrs["effect"] = float(np.average(expected, weights=np.bincount(state)[cohort]))
    return data


def _state_path(holds: str, state: np.ndarray, time: np.ndarray, x: Floats, d: Floats) -> Floats:
    """Return each row's untreated mean, apart from the trend that all states share."""
    if holds == "always_parallel":
        return np.array([-0.5, 0.0, 0.5, 1.0, 0.8])[state]
    later = (time - 3).clip(0)
    apart = holds in ("synthetic", "neither")
    donors = (PATHS[:, time.clip(max=3)] + apart * SLOPES[:, None] * later) * (1 + 0.3 * x)
    first = 0.5 + 0.2 * x + 0.1 * d - 0.2 * (state == 4)
    mix = first * donors[0] + (1 - first) * (0.6 * donors[1] + 0.4 * donors[2])
    if holds in ("parallel", "neither"):
        mix += 0.8 + 0.3 * apart * later
    return np.where(state < 3, donors[state.clip(max=2), np.arange(len(x))], mix)
