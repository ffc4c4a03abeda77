"""A contrast's error: what two subgroups share must cancel, and what they do not must add up."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, simulate

import synthdid_py as sd

LONG = {"starts": (41,), "donors": 6, "periods": 42}
LONGER = {"starts": (31,), "donors": 6, "periods": 42}
FEW = {"starts": (6, 6, 8), "donors": 12}
ONE = {"starts": (7,), "donors": 20}


def twins(**design):
    """Return two subgroups whose clusters have the same shocks, and effects of 1 and 3."""
    first = simulate("aggregate", **design).assign(g=0)
    noise = 1e-3 * np.random.default_rng(1).normal(size=len(first))
    second = first.assign(g=1, unit=first["unit"] + 100, y=first["y"] + 2 * first["treat"] + noise)
    return pd.concat([first, second])


@pytest.mark.parametrize(
    "method, design, options",
    [
        ("twfe", FEW, {}),
        ("csdid", FEW, {}),
        ("csdid", FEW, {"inference": "bootstrap"}),
        ("sdid", FEW, {"reps": 39}),
        ("sdid", ONE, {}),
        ("sdid", FEW, {"inference": "bootstrap", "reps": 39}),
        ("sdid", {"starts": (6, 6, 6), "donors": 12}, {"inference": "jackknife"}),
        ("sc", ONE, {}),
        ("factor", LONG, {"inference": "prediction", "factors": 1}),
        ("factor", LONG, {"inference": "end_of_sample", "factors": 1}),
        ("factor", LONGER, {"inference": "ttest", "factors": 1}),
        ("gmmsc", LONGER, {"inference": "subsampling", "selection": "none", "instruments": [1, 2]}),
    ],
)
def test_shared_shocks_cancel(method, design, options):
    fit = getattr(sd, method)(FORMULA, twins(**design), cluster="state", by="g", **options)
    row, own = fit.contrast(1, 0).iloc[0], fit.subgroups().iloc[0]
    assert row["Estimate"] == pytest.approx(2, abs=0.02)
    assert 0 < row["97.5%"] - row["2.5%"] < (own["97.5%"] - own["2.5%"]) / 20


@pytest.mark.parametrize(
    "method, options",
    [("twfe", {}), ("twfe", {"inference": "hetero"}), ("csdid", {}), ("sdid", {})],
)
def test_the_variances_of_different_clusters_add_up(method, options):
    data = simulate("aggregate", (6,) * 4, 30).assign(g=lambda d: d["unit"] % 2)
    fit = getattr(sd, method)(FORMULA, data, by="g", **options)
    expected = np.linalg.norm(fit.subgroups()["Std. Error"])
    assert fit.contrast(1, 0)["Std. Error"].item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("method", ["twfe", "csdid"])
def test_the_error_is_that_of_the_clusters_differences(method):
    data = simulate(starts=(6,) * 7, donors=12).assign(g=lambda d: d["unit"] % 2)
    means = data.groupby(["state", "time", "treat", "g"])["y"].mean().unstack()
    differences = (means[1] - means[0]).rename("y").reset_index()
    ours = getattr(sd, method)(FORMULA, data, cluster="state", by="g").contrast(1, 0)
    theirs = getattr(sd, method)("y ~ treat | state + time", differences).tidy()
    # The regressions' small-sample factors count different numbers of rows.
    tolerance = 0.03 if method == "twfe" else 1e-9
    np.testing.assert_allclose(ours.iloc[0, :2], theirs.iloc[0, :2], rtol=tolerance)


def test_without_paired_errors_the_intervals_are_joined_at_half_the_level():
    data = simulate(starts=(7,), donors=5, size=60).assign(g=lambda d: d["unit"] % 2)
    data["y"] += 0.7 * data["g"] * data["treat"]  # the p-value stays above its floor
    row = sd.spt(FORMULA, data, cluster="state", by="g").contrast(1, 0).iloc[0]

    def joined(alpha):
        fits = [sd.spt(FORMULA, data[data["g"] == g], cluster="state") for g in (1, 0)]
        first, second = (fit.confint(alpha / 2).to_numpy()[0] for fit in fits)
        return first - second[::-1]

    np.testing.assert_allclose(row[["2.5%", "97.5%"]], joined(0.05))
    assert joined(row["Pr(>|t|)"])[0] > 0 > joined(0.99 * row["Pr(>|t|)"])[0]
