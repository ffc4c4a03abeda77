"""Lazy frames with any column names and types, and with untidy units, against pandas."""

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, noted, simulate

import synthdid_py as sd

duckdb, pl = pytest.importorskip("duckdb"), pytest.importorskip("polars")
pytestmark = pytest.mark.filterwarnings("ignore")
ADOPTED = "y ~ adopted(first) | unit + time"
ENGINES = {"duckdb": duckdb.from_df, "polars": lambda data: pl.from_pandas(data).lazy()}
engines = pytest.mark.parametrize("engine", ENGINES)


def small(shape="micro", **options):
    return simulate(shape, **{"starts": (3, 3), "donors": 3, "periods": 4, "size": 8, **options})


def check(lazy, data, formula=FORMULA, method=sd.sdid, **options):
    options = {"cluster": "state", **options}
    ours, expected = method(formula, lazy, **options), method(formula, data, **options)
    assert_same(ours, expected)
    assert ours.sample.extent() == expected.sample.extent()
    assert ours.sample.n_units == expected.sample.n_units
    return ours


def categorical(data):
    seasons = ["winter", "spring", "summer", "fall"]
    return data.assign(
        state=pd.Categorical(data["state"].map("s{}".format).mask(data["unit"] == 20)),
        unit=pd.Categorical(data["unit"].map("u{}".format)),
        time=pd.Categorical.from_codes(data["time"] - 1, seasons, ordered=True),
        treat=pd.Categorical.from_codes(data["treat"], ["no", "yes"]),
    )


@engines
def test_categorical_labels(engine):
    data = categorical(small())
    lazy = ENGINES[engine](data)
    if engine == "polars":  # whose categories have an order only in an enum
        lazy = lazy.cast({"time": pl.String}).cast({"time": pl.Enum(data["time"].cat.categories)})
    for method in (sd.spt, sd.csdid):
        check(lazy, data, method=method)


def test_categorical_labels_and_odd_names_in_dask():
    dd = pytest.importorskip("dask.dataframe")
    data = categorical(small()).rename(columns={"state": "*", "y": "w", "w": "y"})
    check(dd.from_pandas(data, 2), data, "w ~ treat | unit + time", cluster="*", weights="y")


def test_an_arrow_table_that_remembers_a_pandas_index():
    import pyarrow as pa

    data = small().drop([5, 50])
    check(pa.table(data), data)


def test_uuids():
    data = small()
    ids = "md5(unit::varchar)::uuid AS unit, md5(state::varchar)::uuid AS state"
    lazy = duckdb.from_df(data).project(f"{ids}, time, treat, y")
    for method in (sd.spt, sd.csdid):
        check(lazy, data, method=method)


@engines
def test_ids_beyond_the_precision_of_floats(engine):
    data = small()
    ids = {name: (data[name] + 2**60).astype("Int64") for name in ("unit", "state")}
    large = data.assign(**ids)
    large.loc[data["unit"] == 20, ["unit", "state"]] = pd.NA
    for method in (sd.sdid, sd.csdid):
        fit = check(ENGINES[engine](large), data[data["unit"] != 20], method=method)
        assert list(fit.weights().index) == [2**60 + 2, 2**60 + 3, 2**60 + 4]


@engines
@pytest.mark.parametrize(
    "shape, names",
    [
        ("micro", ["w", "fault", "cluster", "unit", "time", "y", "#rows"]),
        ("cross", ["#rows", "a b", "a.b", 'say "a"', "*", "^a$", "it's"]),
    ],
)
def test_any_column_names(engine, shape, names):
    data = small(shape).assign(trait=lambda d: d["state"] % 3 * 1.0)
    roles = ["y", "treat", "unit", "time", "state", "w", "trait"]
    renamed = data[roles].set_axis(names, axis=1)
    formula = "`{}` ~ `{}` | `{}` + `{}`".format(*names)
    options = {"cluster": names[4], "weights": names[5]}
    for method, more in ((sd.sc, {"predictors": [names[6]]}), (sd.csdid, {})):
        check(ENGINES[engine](renamed), renamed, formula, method, **options, **more)


def test_names_that_differ_only_in_case():
    data = small().rename(columns={"w": "Y", "state": "Unit"})
    check(ENGINES["polars"](data), data, cluster="Unit", weights="Y")


@engines
def test_numbers_held_as_text(engine):
    data = small()
    data["y"] = data["y"].map(" {!r}".format).mask(data.index == 50, ".")
    assert noted(check(ENGINES[engine](data), data), "'y'", "read as numbers", "'.' as missing")


@engines
@pytest.mark.parametrize("unbalanced", ["keep", "drop"])
def test_gaps_entrants_changing_weights_and_a_window(engine, unbalanced):
    data = small(starts=(4, 4, 5), periods=5)
    data["w"] *= np.exp(data["x"])
    data = data[(data.index % 13 > 0) & ((data["unit"] != 1) | (data["time"] > 3))]
    options = {"weights": "w", "pre_periods": 2, "unbalanced": unbalanced}
    assert noted(check(ENGINES[engine](data), data, method=sd.spt, **options), "already treated")


def test_a_rotating_panel_and_dates_within_a_month():
    data = simulate(starts=(3, 3), donors=3, periods=5, size=12)
    entry = data["unit"] % 6 - 1
    data = data[data["time"].between(entry, entry + 2)]
    data = data.assign(
        time=data["time"].map("2020-{:02}".format),
        first=pd.to_datetime(data["first"].map({3: "2020-03-05"})),
    )
    for formula in (FORMULA, ADOPTED):
        assert noted(check(duckdb.from_df(data), data, formula), "Kept", "already treated")


@pytest.mark.parametrize(
    "rows, unbalanced, words",
    [
        ("state > 1 and time == 2", "keep", "have no row.*'w' is missing.*Fill the gaps"),
        ("state > 1 and time == 2", "drop", "no never-treated unit.*'w' is missing"),
        ("state > 1", "keep", "'w' is missing leaves no never-treated unit"),
        ("state == 4 and time == 2", "keep", "4 in 2.*'w' is missing.*Pass unbalanced='drop'"),
    ],
)
def test_gaps_are_blamed_on_their_column(rows, unbalanced, words):
    data = small()
    data["w"] = data["w"].mask(data.eval(rows))
    for frame in (data, ENGINES["polars"](data)):
        with pytest.raises(sd.SynthdidError, match=words):
            sd.sdid(FORMULA, frame, cluster="state", weights="w", unbalanced=unbalanced)
