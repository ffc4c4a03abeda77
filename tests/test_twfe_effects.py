"""Further fixed effects, trends and interactions in twfe, against plain dummy regressions."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from support import FORMULA, assert_same, noted, simulate

import synthdid_py as sd
from synthdid_py.estimators.twfe import regression

DATA = simulate(starts=(4, 4, 6, 6), donors=8, size=3).sample(frac=0.93, random_state=0)
DATA = DATA.assign(region=DATA["state"] % 3, female=DATA["unit"] % 2, job=DATA.index * 7 % 5)


def levels(*names):
    return pd.get_dummies(DATA.groupby(list(names)).ngroup(), dtype=float).to_numpy()


def sloped(name, values):
    return levels(name) * np.asarray(values)[:, None]


def least_squares(columns, effects):
    """Return the weighted coefficients, and their clustered errors before any factor."""
    x, root = np.column_stack([columns, *effects]), np.sqrt(DATA["w"].to_numpy())
    hat, k = np.linalg.pinv(x * root[:, None], 1e-11) * root, np.shape(columns)[1]
    beta = hat @ DATA["y"].to_numpy()
    influence = pd.DataFrame(hat[:k].T * (DATA["y"].to_numpy() - x @ beta)[:, None])
    sums = influence.groupby(DATA["state"].to_numpy()).sum()
    return beta[:k], np.sqrt((sums**2).sum()).to_numpy()


def fit(formula, data=DATA, **options):
    return sd.twfe(formula, data, cluster="state", weights="w", **options)


UNIT, TIME, t = levels("unit"), levels("time"), DATA["time"]
# The dummies, and the parameters that count: all but the constants nested in the clusters.
EFFECTS = {
    "unit + time + job": ([UNIT, TIME, levels("job")], 8 + 4),
    "unit + time + region^time": ([UNIT, levels("region", "time")], 8 + 23),
    "unit + region^time": ([UNIT, levels("region", "time")], 24),
    "unit + region + time + i.region#i.time": ([UNIT, levels("region", "time")], 8 + 25),
    "unit[time] + time": ([UNIT, TIME, sloped("unit", t)], 8 + 35),
    "unit##c.time + time": ([UNIT, TIME, sloped("unit", t)], 8 + 35),
    "unit + time + state[[time, time^2]]": (
        [UNIT, TIME, sloped("state", t), sloped("state", t**2)],
        8 + 22,
    ),
    "unit + time + job[[w]]": ([UNIT, TIME, sloped("job", DATA["w"])], 8 + 4),
}


@pytest.mark.parametrize("backend", ["pyfixest", "linearmodels"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_absorbed_effects_equal_their_dummies(effects, backend):
    dummies, counted = EFFECTS[effects]
    found = fit(f"y ~ adopted(first) + x | {effects}", backend=backend)
    beta, se = least_squares(DATA[["treat", "x"]], dummies)
    n = len(DATA)
    np.testing.assert_allclose(found.coef(), beta, rtol=1e-8)
    np.testing.assert_allclose(found.se(), se * np.sqrt(12 / 11 * (n - 1) / (n - 2 - counted)))
    assert found.sample.time == "time"


@pytest.mark.parametrize("vcov", ["cluster", "hetero", "iid", "driscoll-kraay"])
def test_absorbed_trends_equal_trends_as_covariates(vcov):
    options = {"vcov": vcov, "backend": "linearmodels"}
    absorbed = fit("y ~ adopted(first) + x | unit[time] + time", **options)
    explicit = fit("y ~ adopted(first) + x + C(unit):time | unit + time", **options)
    pd.testing.assert_frame_equal(absorbed.tidy(), explicit.tidy().iloc[:2], rtol=1e-7)
    pd.testing.assert_frame_equal(absorbed.cohorts(), explicit.cohorts(), rtol=1e-7)
    pd.testing.assert_frame_equal(absorbed.counterfactual(), explicit.counterfactual(), atol=1e-8)
    for trended in (absorbed, explicit):
        with pytest.raises(sd.SynthdidError, match="A trend of the treated") as caught:
            trended.event_study()
        assert "not_yet" not in str(caught.value)


@pytest.mark.parametrize("effects", ["unit + time", "unit + time + region^time"])
@pytest.mark.parametrize("vcov", ["cluster", "hetero", "iid", "driscoll-kraay"])
def test_the_event_study_in_blocks_equals_the_backends_regression(vcov, effects):
    options = {"vcov": vcov, "backend": "linearmodels" if vcov == "driscoll-kraay" else "pyfixest"}
    with mock.patch.object(regression, "BLOCK_CELLS", 4 * len(DATA)):
        table = fit(f"y ~ adopted(first) + x | {effects}", **options).event_study()
    # The treatment and the dummies of all other event times span the same, with 0 as the base.
    data = DATA.assign(event=(DATA["time"] - DATA["first"]).fillna(-1).astype(int))
    terms = "adopted(first) + i(event, ref = -1:0) + x"
    theirs = fit(f"y ~ {terms} | {effects}", data, **options).tidy().iloc[:5]
    np.testing.assert_allclose(table.loc[[0, -5, -4, -3, -2]], theirs, rtol=1e-6)


@pytest.mark.parametrize("other", ["age", "job", "region"])
def test_the_order_of_further_effects_does_not_matter(other):
    data = DATA.assign(age=DATA["time"] + DATA["unit"] % 3)
    first, second = (
        fit(f"y ~ adopted(first) | unit + {effects}", data, vcov="DK", backend="linearmodels")
        for effects in (f"{other} + time", f"time + {other}")
    )
    pd.testing.assert_frame_equal(first.event_study(), second.event_study(), rtol=1e-6)
    assert first.sample.time == "time"


def test_unit_trends_recover_a_planted_effect():
    data = DATA.assign(y=DATA["unit"] * (1 + 0.3 * t) + np.sin(t) + 2 * DATA["treat"])
    assert sd.twfe("y ~ adopted(first) | unit[time] + time", data).coef().iloc[0] == pytest.approx(
        2
    )


def test_rows_without_a_level_or_alone_in_it_are_dropped():
    job = DATA["job"].mask(DATA.index == 40).mask(DATA.index == 41, 9)
    formula = "y ~ adopted(first) | unit + time + job"
    with pytest.warns(sd.SynthdidWarning):
        found = fit(formula, DATA.assign(job=job))
    assert noted(found, "1 row", "'job' is missing") and noted(found, "1 row", "singletons")
    pd.testing.assert_frame_equal(found.tidy(), fit(formula, DATA.drop([40, 41])).tidy())


@pytest.mark.parametrize(
    "effects, message",
    [
        ("unit + time + state^time", "once state\\^time is held fixed"),
        ("unit + time + unit^time", "has one row"),
        ("unit[C(job)] + time", "one column of numbers"),
    ],
)
def test_effects_that_leave_nothing_to_estimate_are_named(effects, message):
    with pytest.raises(sd.SynthdidError, match=message):
        fit(f"y ~ treat | {effects}", simulate().assign(job=lambda d: d.index % 5))


d, female = DATA["treat"], DATA["female"]
BY_REGION = sloped("region", d)


@pytest.mark.parametrize(
    "terms, columns",
    [
        ("treat:C(region)", BY_REGION),
        ("adopted(first):C(region)", BY_REGION),
        ("i(region, treat)", BY_REGION),
        ("c.treat#i.region", BY_REGION),
        ("treat * C(region)", np.c_[d, BY_REGION[:, 1:]]),
        ("i.treat##i.female", np.c_[d, d * female]),
        ("treat + treat:female", np.c_[d, d * female]),
        ("female * treat", np.c_[d, d * female]),
        ("treat:female", np.c_[d * female]),
        ("treat:x", np.c_[d * DATA["x"]]),
    ],
)
def test_the_treatment_may_be_interacted(terms, columns):
    found = fit(f"y ~ {terms} | unit + time")
    np.testing.assert_allclose(found.coef(), least_squares(columns, [UNIT, TIME])[0], rtol=1e-8)
    if terms != "treat:female":  # which is itself a 0/1 treatment
        with pytest.raises(sd.SynthdidError, match="interacted"):
            found.event_study()


@pytest.mark.parametrize("terms", ["ever:post", "ever * post", "post * ever", "ever##post"])
def test_the_product_of_a_group_and_a_period_is_the_treatment(terms):
    data = simulate().eval("ever = state < 2").eval("post = time >= 7")
    assert_same(fit(f"y ~ {terms} | unit + time", data), fit(FORMULA, data))


def test_the_event_study_waits_until_it_is_asked_for():
    data, original = DATA.copy(), regression.Regression.fit_dummies
    expected = fit(FORMULA).event_study()
    with mock.patch.object(regression.Regression, "fit_dummies", autospec=True) as dummies:
        dummies.side_effect = original
        found = fit(FORMULA, data)
        str(found.summary()), found.to_latex(), found.counterfactual()
        assert dummies.call_count == 0
        data.loc[:, ["y", "w"]] = 1.0
        pd.testing.assert_frame_equal(found.event_study(), expected)
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).event_study(), expected)
        assert dummies.call_count == 2  # once more for the cohorts, which the pickle needs


def test_a_subgroup_with_few_treated_clusters_is_noted():
    data = simulate("aggregate", starts=(7,) * 24).eval("rare = state < 2").eval("half = state % 2")
    assert noted(fit("y ~ treat:C(rare) | unit + time", data), "behind treat:C(rare)[True],")
    assert noted(fit("y ~ treat + treat:I(!rare) | unit + time", data), "unreliable")
    assert fit("y ~ treat:C(half) | unit + time", data).notes == ()


def test_a_table_shows_which_fits_absorb_what():
    fits = [fit(FORMULA), fit("y ~ treat | unit[time] + time")]
    row = next(line for line in str(sd.etable(fits)).splitlines() if "Absorbs unit" in line)
    assert row.count("Yes") == 1
