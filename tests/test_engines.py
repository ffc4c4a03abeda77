"""Other data frames, and aggregation in real engines, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support import ESTIMATORS, FORMULA, assert_same, noted, simulate

import synthdid_py as sd

duckdb, pl = pytest.importorskip("duckdb"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
ADOPTED = "y ~ adopted(first) | unit + time"
ENGINES = {"duckdb": duckdb.from_df, "polars": lambda data: pl.from_pandas(data).lazy()}
engines = pytest.mark.parametrize("engine", ENGINES)


def small(shape, **options):
    return simulate(shape, **{"starts": (4, 4), "donors": 5, "periods": 4, "size": 30, **options})


def fit(data, formula=FORMULA, **options):
    options = {"cluster": "state", "reps": 59, "multiplier": "normal", "progress": False, **options}
    return sd.spt(formula, data, **options)


def check(lazy, data, *arguments, **options):
    ours, expected = fit(lazy, *arguments, **options), fit(data, *arguments, **options)
    assert_same(ours, expected)
    assert ours.sample == expected.sample and len(ours.notes) == len(expected.notes)
    return ours


@engines
@pytest.mark.parametrize("shape", ["micro", "cross"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_pushed_down_moments_equal_pandas(engine, shape, weights):
    data = small(shape)
    data["w"] *= 1 + data["x"] ** 2  # weights that change over time
    check(ENGINES[engine](data), data, weights=weights)


@engines
def test_an_aggregate_panel_with_standard_errors(engine):
    data = small("aggregate")
    check(ENGINES[engine](data), data, se="w", cluster=None)


@engines
@pytest.mark.parametrize("formula", [FORMULA, ADOPTED])
@pytest.mark.parametrize("unbalanced", ["keep", "drop"])
@pytest.mark.filterwarnings("ignore:Dropped")
def test_untidy_micro_panels(engine, formula, unbalanced):
    data = small("micro", starts=(3, 4, 1))
    data.loc[data["unit"] < 9, ["treat", "first"]] = 0, np.nan  # a cluster that is partly treated
    data.loc[data.index[40::23], "y"] = np.nan
    dates = {t: pd.Timestamp(2020, t, 1) for t in range(1, 5)}
    data = data.assign(
        time=data["time"].map(dates),
        first=pd.to_datetime(data["first"].map(dates)),
        state=data["state"].map("s{}".format).mask(data["unit"] == 0, ""),
        treat=data["treat"].map({0: "no", 1: "yes"}),
    )
    ours = check(ENGINES[engine](data), data, formula, unbalanced=unbalanced, weights="w")
    assert noted(ours, "Dropped 40 rows", "'y' is missing") and noted(ours, "first period")


@engines
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_the_weighted_test_and_min_size(engine, shape):
    data = small(shape).assign(trait=lambda d: d["state"] % 3 * 1.0)
    options = {"multiplier": "auto", "weights": "w", "balance": {"trait": 1}}
    assert check(ENGINES[engine](data), data, pre_periods=2, **options).inference == "weighted"
    data = data.drop(data.index[5::37])
    data = data.drop(data.index[data["state"] == 4][20:])
    check(ENGINES[engine](data), data, **options)
    assert noted(check(ENGINES[engine](data), data, min_size=9, **options), "Left out", "state 4")


@engines
def test_a_window_of_periods_balance_and_the_studentized_test(engine):
    data = small("micro").assign(trait=lambda d: d["state"] % 3 * 1.0)
    check(ENGINES[engine](data), data, pre_periods=2, balance="trait", tolerance=0.5)
    check(ENGINES[engine](data), data, inference="studentized", reps=None, multiplier="auto")


@engines
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_variances_survive_large_levels(engine, shape):
    data = small(shape)
    moved = data.assign(y=data["y"] + 1e6 * (data["state"] + 1) + 1e5 * data["time"])
    far, near = fit(ENGINES[engine](moved), weights="w"), fit(data, weights="w")
    errors = (f._model.inference.noise.source.covariances for f in (far, near))
    np.testing.assert_allclose(
        *(np.sort(np.einsum("gii->gi", e), axis=0) for e in errors), rtol=1e-6
    )


@engines
@pytest.mark.parametrize(
    "shape, change, options, message",
    [
        ("micro", lambda d: pd.concat([d, d.iloc[[14]]]), {}, "unit 3 has duplicate rows"),
        (
            "micro",
            lambda d: d.assign(state=d["state"].mask(d.index == 14, 5)),
            {},
            "unit 3 is in more",
        ),
        (
            "micro",
            lambda d: d.assign(treat=d["treat"].mask(d.index == 13, 1)),
            {},
            "unit 3 has a treat",
        ),
        (
            "cross",
            lambda d: d.assign(y=d["y"].mask(d.index == 14, -np.inf)),
            {},
            "infinite for state 0 in time 3",
        ),
        (
            "cross",
            lambda d: d.assign(w=d["w"].mask(d.index == 14, -1)),
            {"weights": "w"},
            "negative",
        ),
        ("cross", lambda d: d.assign(y=d["y"].map("{:.1%}".format)), {}, "Cast it"),
        ("cross", lambda d: d, {"cluster": "stat"}, "Did you mean 'state'"),
        ("cross", lambda d: d, {"multiplier": "exponential"}, "rows in memory"),
        ("cross", lambda d: d, {"balance": "x"}, "rows in memory"),
        ("cross", lambda d: d, {"formula": "y ~ treat + x | unit + time"}, "rows in memory"),
        ("cross", lambda d: d, {"formula": "log(w) ~ treat | unit + time"}, "rows in memory"),
    ],
)
def test_bad_input_is_refused_in_the_engine_too(engine, shape, change, options, message):
    with pytest.raises(sd.SynthdidError, match=message):
        fit(ENGINES[engine](change(small(shape))), **options)


@pytest.mark.parametrize("name", ["sdid", "sc", "gmmsc", "factor", "ascm"])
@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_the_other_weighting_methods_stay_in_the_engine(name, shape):
    data, (method, options) = simulate(shape), ESTIMATORS[name]
    data = data[data.index % 37 > 0]
    ours, expected = (
        method(ADOPTED, d, cluster="state", weights="w", **options)
        for d in (duckdb.from_df(data), data)
    )
    assert_same(ours, expected)
    assert ours.sample == expected.sample and not noted(ours, "loaded into memory")


@pytest.mark.parametrize("shape", ["micro", "cross"])
def test_an_experiment_is_designed_and_estimated_in_the_engine(shape):
    data = simulate(shape, starts=(), donors=6)
    data = data[data.index % 37 > 0]
    plans, fits = [], []
    for wrap in (duckdb.from_df, pd.DataFrame):
        before = wrap(data[data["time"] < 7])
        plans.append(sd.design("y ~ 1 | unit + time", before, cluster="state", max_treated=2))
        fits.append(plans[-1].estimate(wrap(data)))
    pd.testing.assert_frame_equal(*(plan.weights() for plan in plans), atol=1e-9)
    pd.testing.assert_frame_equal(*(fit.event_study() for fit in fits), atol=1e-9)
    assert fits[0].sample == fits[1].sample


def test_frames_in_memory_and_methods_that_need_rows():
    import pyarrow as pa

    data = small("micro")
    expected = sd.twfe(ADOPTED, data, cluster="state")
    for other in (pl.from_pandas(data), pa.table(data), duckdb.from_df(data)):
        ours = sd.twfe(ADOPTED, other, cluster="state")
        assert_same(ours, expected)
    assert noted(ours, "loaded into memory")
    with pytest.raises(sd.SynthdidError, match="Did you mean 'first'"):
        sd.twfe("y ~ adopted(frist) | unit + time", duckdb.from_df(data))
    with pytest.raises(sd.SynthdidError, match="not list"):
        sd.twfe(FORMULA, [])


def test_a_person_id_as_the_cluster_is_refused():
    data = simulate("aggregate", starts=(2,), donors=10_001, periods=2)
    for frame in (data, duckdb.from_df(data)):
        with pytest.raises(sd.SynthdidError, match="10,002 values"):
            sd.spt(FORMULA, frame)
    with pytest.raises(sd.SynthdidError, match="limit of 1,000,000"):
        sd.spt(FORMULA, data, reps=10**7)


@pytest.mark.filterwarnings("ignore")  # Dask's own, while it starts and stops
def test_a_dask_cluster_aggregates_and_runs_the_replications():
    distributed, dd = pytest.importorskip("distributed"), pytest.importorskip("dask.dataframe")
    import joblib

    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        for shape in ("micro", "cross"):
            data = small(shape, starts=(3, 3))
            check(dd.from_pandas(data, npartitions=3), data, ADOPTED, weights="w")
        with joblib.parallel_config(backend="dask"):
            remote = fit(data, multiplier="exponential", n_jobs=2)
    assert_same(remote, fit(data, multiplier="exponential"), tolerance=1e-12)
