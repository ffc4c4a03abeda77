"""A formula's columns equal those computed by hand, with missing values and in any storage."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ESTIMATORS, REGRESSIONS, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel

DATA = simulate(donors=3, size=2)
N = len(DATA)


def positive(values):
    return values > 0


def twice(values):
    return 2 * values


def filled(values):
    return values.fillna(0)


STORAGE = {
    "float": lambda v: v,
    "float32": lambda v: v.astype("float32"),
    "nullable": lambda v: v.astype("Int16"),
    "arrow": lambda v: v.astype("Int64").astype("int64[pyarrow]"),
    "byte": lambda v: v if v.hasnans else v.astype("int8"),
    "object": lambda v: v.astype(object).where(v.notna(), None),
    "decimal": lambda v: v.map(Decimal, na_action="ignore").astype(object),
    "text": lambda v: v.map("{:.0f}".format, na_action="ignore"),
    "stata text": lambda v: v.map("{:.0f}".format).replace("nan", "."),
}


def observed(values, *inputs):
    return np.where(np.isnan(inputs).any(axis=0), np.nan, values)


# Expressions as pairs: the formula's text, and the same on plain floats a and b.
LEAVES = st.sampled_from([("a", lambda a, b: a), ("b", lambda a, b: b)])
UNARY = {
    "({})^2": lambda v: v * v,
    "({})^0": lambda v: np.ones(len(v)),
    "(-{})": lambda v: -v,
    "({} > 3)": lambda v: v > 3,
    "(!{})": lambda v: v == 0,
    "({} %in% c(1, 4))": lambda v: (v == 1) | (v == 4),
    "ifelse({} >= 0, 5, 7)": lambda v: np.where(v >= 0, 5, 7),
    "np.where({} < 2, 1, 0)": lambda v: v < 2,
    "abs({})": np.abs,
    "np.square({})": np.square,
    "pmax({}, 2)": lambda v: np.maximum(v, 2),
    "positive({})": lambda v: v > 0,
    "twice({})": lambda v: 2 * v,
    "({0} > np.median({0}))": lambda v: v > np.nanmedian(v),
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} < {})": np.less,
    "({} > 0 & {} != 1)": lambda u, v: (u > 0) & (v != 1),
    "({} | {} >= 2)": lambda u, v: (u != 0) | (v >= 2),
}


def _combine(table, template, *operands):
    def by_hand(a, b):
        values = [compute(a, b) for _, compute in operands]
        return observed(table[template](*values), *values)

    return template.format(*(text for text, _ in operands)), by_hand


def _extend(inner):
    unary = st.builds(_combine, st.just(UNARY), st.sampled_from(list(UNARY)), inner)
    return unary | st.builds(_combine, st.just(BINARY), st.sampled_from(list(BINARY)), inner, inner)


def quietly(formula, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SynthdidWarning)
        return build_panel(formula, data)


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.recursive(LEAVES, _extend, max_leaves=4),
    st.lists(st.sampled_from(list(STORAGE)), min_size=2, max_size=2),
    st.sampled_from([0.0, 0.1]),
    st.integers(0, 1000),
)
def test_columns_equal_those_computed_by_hand(expression, storages, share_missing, seed):
    (text, by_hand), rng = expression, np.random.default_rng(seed)
    a, b = np.where(rng.random((2, N)) < share_missing, np.nan, rng.integers(-9, 100, (2, N)))
    a[DATA["time"].isin((1, 7))] = b[DATA["time"].isin((1, 7))] = 1  # no unit loses its start
    stored = [STORAGE[kind](pd.Series(v)) for kind, v in zip(storages, (a, b), strict=True)]
    data = DATA.assign(a=stored[0], b=stored[1]).sample(frac=1, random_state=seed)
    expected = by_hand(a, b)[data.index]
    known = ~np.isnan(expected)

    covariate = quietly(f"y ~ treat + I({text}) | unit + time", data)
    np.testing.assert_allclose(covariate.x[:, 0], expected[known], rtol=1e-12)
    np.testing.assert_array_equal(covariate.y, data["y"][known])
    assert noted(covariate, f"Dropped {(~known).sum()} row", "is missing") == (not known.all())
    outcome = quietly(f"I({text}) ~ treat | unit + time", data)
    np.testing.assert_allclose(outcome.y, expected[known], rtol=1e-12)


GAPS = DATA.assign(m=DATA["x"].mask(DATA.index % 8 == 3), g=np.resize(["a", "b", None, "c"], N))
m = GAPS["m"].to_numpy()


@pytest.mark.parametrize(
    "term",
    [
        *("scale(m)", "center(m)", "poly(m, 2)", "bs(m, df=4)", "cr(m, df=3)", "C(m > 0)"),
        *("m.gt(0)", "m.between(0, 1)", "m.astype(bool)", "m.where(m > 0, 0)", "np.isin(m, [1])"),
        *("np.digitize(m, [0])", "np.select([m > 0], [1], 0)", "m.map(lambda v: v > 0)"),
        *("i(m > 0, x)", "I(w > 9 & m > 0)", "I(g == 'a')", "g.str.contains('a')", "i(g)", "g:x"),
    ],
)
def test_a_transform_drops_the_missing_rows_and_no_others(term):
    formula = f"y ~ treat + {term} | unit + time"
    complete = GAPS.dropna(subset="g" if "g" in term.replace("digit", "").split("m.")[0] else "m")
    with pytest.warns(sd.SynthdidWarning, match=f"Dropped {N - len(complete)} rows"):
        built = build_panel(formula, GAPS)
    np.testing.assert_allclose(built.x, build_panel(formula, complete).x, atol=1e-10)


@pytest.mark.parametrize(
    "term, expected",
    [
        *((term, np.nan_to_num(m)) for term in ("m.fillna(0)", "filled(m)", "coalesce(m, 0)")),
        ("ifelse(is.na(m), 0, m)", np.nan_to_num(m)),
        ("np.where(time == 4, 0, m)", np.nan_to_num(m)),
        ("I(!is.na(m) & m > 0)", m > 0),
        ("I(m.isna() | (m > 0))", ~(m <= 0)),
        ("m.replace(np.nan, 0)", np.nan_to_num(m)),
        ("pmax(m, 0, na.rm = TRUE)", np.nan_to_num(m).clip(0)),
        ("m.add(w, fill_value=0)", np.nan_to_num(m) + DATA["w"]),
        ("np.nansum([m, w], axis=0)", np.nan_to_num(m) + DATA["w"]),
        ("np.select([m.isna(), m > 0], [2, 1])", 2 * np.isnan(m) + (m > 0)),
        ("missing(m)", np.isnan(m)),
    ],
)
def test_an_expression_may_deal_with_missing_values_itself(term, expected):
    built = build_panel(f"y ~ treat + {term} | unit + time", GAPS)
    np.testing.assert_array_equal(built.x[:, 0], expected)


@pytest.mark.parametrize(
    "term", ["I(time >= first)", "I(event >= 0)", "I(state < 2 & time >= first)", "time.ge(first)"]
)
def test_a_missing_period_of_adoption_means_never(term):
    built = build_panel(f"y ~ {term} | unit + time", DATA.eval("event = time - first"))
    np.testing.assert_array_equal(built.treated, DATA["treat"])
    assert noted(built, "6 units", "never treated")


def test_one_cohort_can_be_picked_by_its_period():
    data = simulate(starts=(4, 7), donors=3)
    built = build_panel("y ~ I(first == 4 & time >= 4) | unit + time", data)
    np.testing.assert_array_equal(built.treated, data["treat"] * (data["state"] == 0))


def test_a_missing_dose_does_not_mean_untreated():
    data = DATA.assign(dose=(3.0 * DATA["treat"]).mask(DATA["unit"] == 1), time=DATA["time"] - 1)
    with pytest.warns(sd.SynthdidWarning, match="8 rows.*No row is left of unit 1"):
        build_panel("y ~ I(dose > 0) | unit + time", data)


@pytest.mark.parametrize("storage", ["int64", "uint64", "Int64", object, str])
@pytest.mark.parametrize("term", ["I(n^2)", "I(n * n)", "np.square(n)", "I(twice(n) * n / 2)"])
def test_large_whole_numbers_do_not_overflow(storage, term):
    n = 2**62 + 2**55 * np.arange(N)
    data = DATA.assign(n=pd.Series(n).astype(storage))
    built = build_panel(f"y ~ treat + {term} | unit + time", data)
    np.testing.assert_allclose(built.x[:, 0], n.astype(float) ** 2)


def test_long_labels_keep_their_digits():
    built = build_panel("y ~ treat | I(2^60 + unit) + time", DATA)
    assert list(built.units) == [2**60 + unit for unit in range(10)]


def test_text_periods_compare_in_the_order_of_time():
    data = DATA.assign(time=DATA["time"].map(lambda t: f"2008m{t + 4}"))
    built = build_panel("y ~ I(state < 2 & time >= '2008m11') | unit + time", data)
    np.testing.assert_array_equal(built.treated, DATA["treat"])


@pytest.mark.parametrize("source", ["frame", "file", "lazy"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_reads_squares_and_missing_values(name, source, tmp_path):
    estimator, options = ESTIMATORS[name]
    data = simulate(size=12, donors=8).assign(age=lambda d: 20 + d["unit"] * 7 % 31)
    data.loc[data["unit"] == 30, "y"] = np.nan
    formula = "I((y > 0) + age^2 / 1000 * time) ~ treat | unit + time"
    by_hand = data.dropna(subset="y").eval("y = (y > 0) * 1 + age ** 2 / 1000 * time")
    if source == "file":
        data.to_stata(data := tmp_path / "a.dta", write_index=False)
    elif source == "lazy":
        data = pytest.importorskip("polars").from_pandas(data).lazy()
        if name not in (*REGRESSIONS, "csdid", "drsc"):  # these only aggregate a lazy frame
            with pytest.raises(sd.SynthdidError, match="Compute the column in your engine"):
                estimator(formula, data, cluster="state", **options)
            return
    with pytest.warns(sd.SynthdidWarning, match="8 rows"):
        fit = estimator(formula, data, cluster="state", **options)
    assert_same(fit, estimator("y ~ treat | unit + time", by_hand, cluster="state", **options))


@pytest.mark.parametrize("effects", ["unit[time] + time", "unit + time + state^time"])
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name not in REGRESSIONS])
def test_other_estimators_say_that_they_absorb_nothing_further(name, effects):
    with pytest.raises(sd.SynthdidError, match="only twfe and imputation absorb"):
        ESTIMATORS[name][0](f"y ~ treat | {effects}", DATA, cluster="state")
