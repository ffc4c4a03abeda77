"""The unit and the time come from the data, so the order of the fixed effects never matters."""

import itertools
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyfixest as pf
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ESTIMATORS, REGRESSIONS, assert_same, simulate

import synthdid_py as sd

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pyfixest's own


def with_traits(shape, seed=0, treated_last=False):
    """Add effects that could pass for the unit or the time."""
    data = simulate(shape, starts=(5, 5, 5), donors=9, size=4, seed=seed)
    rng = np.random.default_rng(seed)
    if treated_last:  # then the treatment also switches on, and stays on, from unit to unit
        data[["unit", "state"]] = data[["unit", "state"]].max() - data[["unit", "state"]]
    return data.assign(
        region=data["state"] % 2,
        female=(data["unit"] if shape == "micro" else np.arange(len(data)) // 8) % 2,
        born=data["time"] - rng.integers(0, 4, len(data)),
        job=rng.integers(0, 3, len(data)),
    )


def by_pyfixest(formula, data, cluster):
    exact = pf.MapDemeaner(fixef_tol=1e-12)
    return pf.feols(formula, data, vcov={"CRV1": cluster}, demeaner=exact)


def outcome(method, formula, data, **options):
    """Return a fit's roles and numbers, or its error with the parts of interactions sorted."""
    function, quick = ESTIMATORS[method]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = function(formula, data, **quick, **options)
        except sd.SynthdidError as error:
            return sorted(re.split(r"[\W_]+", str(error).replace(formula, ""))), []
    sample = fit.sample
    roles = sorted(sample.unit.split("^")), sample.time, sample.n_clusters, bool(caught)
    return roles, fit.tidy().select_dtypes("number").to_numpy()


def assert_same_outcome(first, second):
    assert first[0] == second[0]
    np.testing.assert_allclose(first[1], second[1], rtol=1e-6, atol=1e-8)


@st.composite
def reordered(draw, effects):
    """Shuffle the effects, and the parts of each interaction."""
    shuffled = draw(st.permutations(effects.split(" + ")))
    return " + ".join("^".join(draw(st.permutations(effect.split("^")))) for effect in shuffled)


@pytest.mark.parametrize("method", ESTIMATORS)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.data())
def test_every_estimator_takes_the_unit_and_the_time_in_any_order(method, choices):
    draw = choices.draw
    shape = draw(st.sampled_from(["micro", "cross", "aggregate"]))
    data = with_traits(shape, draw(st.integers(0, 99)), treated_last=draw(st.booleans()))
    treatment = draw(st.sampled_from(["treat", "adopted(first)"]))
    effects = draw(st.sampled_from(["unit + time", "unit^region + time", "unit + region^time"]))
    cluster = draw(st.sampled_from([None, "state"]))
    swapped = " + ".join("^".join(e.split("^")[::-1]) for e in effects.split(" + ")[::-1])
    assert_same_outcome(
        outcome(method, f"y ~ {treatment} | {effects}", data, cluster=cluster),
        outcome(method, f"y ~ {treatment} | {swapped}", data, cluster=cluster),
    )


FURTHER = [
    "unit + time + born",
    "unit + region^time",
    "unit + state + time",
    "unit + time + job + region^time",
    "state + time + female",
    "state^female + female^time + region^time",
    "region^time + female^time",
    "unit[time] + time + job",
]


@pytest.mark.parametrize("method", REGRESSIONS)
@pytest.mark.parametrize("effects", FURTHER)
@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.data())
def test_regressions_take_further_effects_in_any_order(method, effects, choices):
    draw = choices.draw
    shape = draw(st.sampled_from(["micro", "cross"]))
    data = with_traits(shape, draw(st.integers(0, 99)), treated_last=draw(st.booleans()))
    treatment = draw(st.sampled_from(["treat", "adopted(first)", "I(treat * female)"]))
    cluster = draw(st.sampled_from([None, "state"]))
    other = draw(reordered(effects))
    if draw(st.booleans()) and effects.count("+") > 1:  # names that give nothing away
        data = data.rename(columns={"time": "p"})
        effects, other = effects.replace("time", "p"), other.replace("time", "p")
    assert_same_outcome(
        outcome(method, f"y ~ {treatment} | {effects}", data, cluster=cluster),
        outcome(method, f"y ~ {treatment} | {other}", data, cluster=cluster),
    )


@pytest.mark.parametrize("method", REGRESSIONS)
@pytest.mark.parametrize("order", list(itertools.permutations(["state", "time", "born"])))
def test_adoption_is_dated_by_the_survey_year_with_a_warning(method, order):
    data, fit = with_traits("cross"), ESTIMATORS[method][0]
    with pytest.warns(sd.SynthdidWarning, match="could also be 'born'.*time\\(time\\)"):
        found = fit(f"y ~ adopted(first) | {' + '.join(order)}", data)
    expected = fit("y ~ treat | state + time + born", data)
    np.testing.assert_allclose(found.tidy(), expected.tidy())


def test_two_readings_are_refused_until_the_time_is_marked():
    data = with_traits("cross").rename(columns={"time": "asked"})
    with pytest.raises(sd.SynthdidError, match="any of asked, born.*time\\(asked\\)"):
        sd.twfe("y ~ adopted(first) | state + born + asked", data)
    for time, other in itertools.permutations(["asked", "born"]):
        found = sd.twfe(f"y ~ adopted(first) | state + {other} + time({time})", data)
        by_hand = data.assign(d=1 * (data[time] >= data["first"]))
        theirs = by_pyfixest("y ~ d | state + born + asked", by_hand, "state")
        np.testing.assert_allclose(found.tidy().iloc[0, :2], theirs.tidy().iloc[0, :2], rtol=1e-6)
        assert found.sample.time == time


def test_a_treatment_by_year_of_birth_makes_that_the_time():
    data = with_traits("cross").eval("d = (state < 3) & (born >= 4)")
    assert sd.twfe("y ~ d | state + time + born", data).sample.time == "born"


def test_a_formula_that_nothing_decides_is_read_as_written_with_a_warning():
    data = with_traits("aggregate", treated_last=True)
    renamed = data.rename(columns={"unit": "a", "time": "b"})
    with pytest.warns(sd.SynthdidWarning, match="'a' is taken as the unit.*time\\(b\\)"):
        found = sd.csdid("y ~ treat | a + b", renamed)
    assert_same(found, sd.csdid("y ~ treat | unit + time", data))
    assert_same(sd.csdid("y ~ treat | time(b) + a", renamed), found)


def test_a_fault_in_the_data_does_not_swap_the_roles():
    data = with_traits("aggregate", treated_last=True)
    data.loc[data["time"] == 8, "treat"] = 0  # read across the units, it would stay on
    with pytest.raises(sd.SynthdidError, match="switches off again for unit 9 in time 8"):
        sd.sdid("y ~ treat | time + unit", data)
    with pytest.raises(sd.SynthdidError, match="in more than one time"):
        sd.twfe("y ~ treat | unit + time", data, cluster="time")


@pytest.mark.parametrize("time", ["time", "p"])
@pytest.mark.parametrize("cluster", [None, "unit", "state"])
def test_a_lazy_frame_finds_the_same_roles(time, cluster):
    data = with_traits("micro").rename(columns={"time": time})
    lazy = pl.from_pandas(data).lazy()
    with warnings.catch_warnings():
        warnings.simplefilter("error" if time == "time" else "ignore")
        found = sd.sdid(f"y ~ treat | {time} + unit", lazy, cluster=cluster, inference="none")
    assert_same(
        found, sd.sdid(f"y ~ treat | unit + {time}", data, cluster=cluster, inference="none")
    )


def test_a_design_takes_either_order():
    data = simulate("aggregate", donors=4, periods=30)
    first, second = (
        sd.design(f"y ~ 1 | {effects}", data, max_treated=2)
        for effects in ("unit + time", "time + unit")
    )
    pd.testing.assert_frame_equal(first.weights(), second.weights())


def test_the_default_cluster_is_the_unit_and_not_an_interaction():
    data = with_traits("micro")
    found = sd.twfe("y ~ treat | region^time + unit", data)
    theirs = by_pyfixest("y ~ treat | region^time + unit", data, "unit")
    np.testing.assert_allclose(found.tidy().iloc[0, :2], theirs.tidy().iloc[0, :2], rtol=1e-6)


def test_a_doubtful_default_cluster_is_a_warning():
    data = with_traits("micro").eval("d = (state < 3) * female * (time > 4)")
    with pytest.warns(sd.SynthdidWarning, match="levels of 'unit'.*assigned by 'state'.*cluster="):
        sd.twfe("y ~ treat | state + unit + time", data)
    with pytest.warns(sd.SynthdidWarning, match="'state\\^time' is taken as the unit.*no cluster"):
        sd.twfe("y ~ d | female^time + state^time", data)


@pytest.mark.parametrize(
    "shape, effects",
    [
        ("cross", "unit + time + ever"),
        ("cross", "unit + time + ever[time]"),
        ("aggregate", "unit + year^month"),
        ("aggregate", "unit + year + unit^month"),
        ("aggregate", "unit + year + month"),
        ("aggregate", "unit + time + wave"),
    ],
)
def test_no_other_effect_takes_the_place_of_the_unit(shape, effects):
    data = with_traits(shape).eval("ever = state < 3").eval("wave = time + 7")
    data = data.assign(year=2000 + (data["time"] - 1) // 4, month=(data["time"] - 1) % 4)
    for written in (effects, " + ".join(effects.split(" + ")[::-1])):
        found = sd.twfe(f"y ~ treat | {written}", data)
        assert (found.sample.unit, found.sample.n_clusters) == ("unit", 12)


def test_years_may_be_the_units():
    data = with_traits("aggregate", treated_last=True)
    renamed = data.rename(columns={"unit": "year", "time": "doy"})
    expected = sd.csdid("y ~ treat | unit + time", data)
    with pytest.warns(sd.SynthdidWarning, match="'year' is taken as the unit"):
        assert_same(sd.csdid("y ~ treat | year + doy", renamed), expected)
    assert_same(sd.csdid("y ~ adopted(first) | year + doy", renamed), expected)
    with pytest.warns(sd.SynthdidWarning, match="could also be 'position'"):
        sd.csdid("y ~ treat | year + position", renamed.rename(columns={"doy": "position"}))


def survey(seed=0):
    """Draw rows of counties within states, many of them alone in their county and year."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"county": rng.integers(0, 60, 1200), "year": rng.integers(0, 8, 1200)})
    data = data.assign(state=data["county"] // 3, female=rng.integers(0, 2, 1200))
    data["d"] = 1 * ((data["state"] < 10) & (data["year"] >= 4))
    data["triple"] = data["d"] * data["female"]
    return data.assign(y=rng.normal(size=60)[data["county"]] + rng.normal(size=1200))


def imputed_by_dummies(data, treatment, effects):
    levels = (data.groupby(effect.split("^")).ngroup() for effect in effects.split(" + "))
    x = np.hstack([pd.get_dummies(level, dtype=float) for level in levels])
    on, y = data[treatment].to_numpy() == 1, data["y"].to_numpy()
    return (y[on] - x[on] @ np.linalg.lstsq(x[~on], y[~on], rcond=None)[0]).mean()


@pytest.mark.parametrize(
    "treatment, effects",
    [("d", "county + year"), ("triple", "state^female + female^year + state^year")],
)
def test_survey_rows_may_have_effects_finer_than_the_cluster(treatment, effects):
    data, formula = pd.concat([survey(0), survey(1)]), f"y ~ {treatment} | {effects}"
    found = sd.twfe(formula, data, cluster="state")
    theirs = by_pyfixest(formula, data, "state")
    np.testing.assert_allclose(found.tidy().iloc[0, :2], theirs.tidy().iloc[0, :2], rtol=1e-6)
    assert found.sample.shape == "repeated cross-sections"
    imputed = sd.imputation(formula, data, cluster="state").coef().iloc[0]
    assert imputed == pytest.approx(imputed_by_dummies(data, treatment, effects))


def test_duplicates_within_a_cluster_are_still_refused():
    data = with_traits("micro")
    for again in (data.iloc[:9].assign(y=0.0), data):
        with pytest.raises(sd.SynthdidError, match="duplicate rows"):
            sd.twfe("y ~ treat | unit + time", pd.concat([data, again]), cluster="state")


def test_imputation_with_further_effects_survives_a_dropped_unit():
    data = with_traits("micro")
    formula = "y ~ treat | unit + region^time"
    with pytest.warns(sd.SynthdidWarning, match="No row is left"):
        found = sd.imputation(formula, data.assign(y=data["y"].mask(data["unit"] == 20)))
    np.testing.assert_allclose(
        found.tidy(), sd.imputation(formula, data.query("unit != 20")).tidy()
    )
