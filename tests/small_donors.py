"""Samples chosen to break spt's inference: the true weights sit on the smallest donors.

The other donors fit badly and rise by 2 after adoption, so the weights are nearly pinned down and
the true effect, which is 1, is an end of the identified set.
"""

import numpy as np
import pandas as pd

DONORS = 10


def simulate(
    rng, *, shape="micro", starts=(7,), periods=8, small=15, large=300, true_donors=1, signal=1.0,
    law="normal", serial=False, covariate=False, survey=False, heavy=0.0, missing=0.0,
    miss=0.0,
    over_time=False,
):  # fmt: skip
    """Draw 'micro', 'cross' or 'se' data. Each true trend misses by `miss`, the same way.

    `heavy` is the share of each cluster's weight that goes to its first unit or row.
    """
    n_treated, n_states = len(starts), len(starts) + DONORS
    sizes = np.full(n_states, large)
    sizes[n_treated : n_treated + true_donors] = small
    means = rng.normal(0, signal, (n_states, periods))
    means[n_treated + true_donors :, min(starts) :] += 2 * signal
    trait = rng.normal(size=n_states)
    for values in (means, trait):
        values[:n_treated] = values[n_treated : n_treated + true_donors].mean(axis=0)
    means[:n_treated] -= miss * np.arange(periods)
    if over_time:  # instead, every cluster's last period mixes its first two
        means[:, -1] = means[:, :2].mean(axis=1)
    first = np.r_[starts, np.full(DONORS, np.inf)]
    means += np.arange(periods) >= first[:, None]

    # From here on, arrays have a row per unit and a column per period.
    state = np.repeat(np.arange(n_states), sizes)
    noise = rng.normal(size=(len(state), periods))
    if law == "lognormal":
        noise = (np.exp(noise) - np.exp(0.5)) / 2.16
    if law == "rare":
        noise = ((noise > 1.2816) - 0.1) / 0.3
    if serial:
        rho = rng.uniform(-0.3, 0.95, n_states)[state]
        for t in range(1, periods):
            noise[:, t] = rho * noise[:, t - 1] + np.sqrt(1 - rho**2) * noise[:, t]
    per_unit = (len(state), 1 if shape == "micro" else periods)
    x = rng.normal(0, 10, means.shape)[state] + rng.normal(size=noise.shape)
    y = means[state] + noise + covariate * x + (shape == "micro") * rng.normal(size=per_unit)
    w = rng.lognormal(0, 1.0 * survey, per_unit)
    if heavy:
        w[sizes.cumsum() - sizes] = heavy / (1 - heavy) * (sizes[:, None] - 1)
    columns = {
        "unit": (np.arange(len(state)) if shape == "micro" else state)[:, None],
        "state": state[:, None],
        "first": first[state, None],
        "time": np.arange(periods),
        "y": y,
        "x": x,
        "w": w,
        "trait": trait[state, None],
        "sampled_trait": trait[state, None] + rng.normal(size=per_unit),
    }
    data = pd.DataFrame({name: np.broadcast_to(v, y.shape).ravel() for name, v in columns.items()})
    if shape == "se":
        cells = data.groupby(["unit", "state", "first", "time", "trait"])["y"]
        return cells.agg(y="mean", sem="sem").reset_index()
    return data[rng.random(len(data)) >= missing]
