"""Every public argument is used as the user meant it, or refused by its name."""

import inspect
from functools import cache

import numpy as np
import pandas as pd
import pytest
from interface import members
from support import FORMULA, assert_same, simulate

import synthdid_py as sd

DATA = simulate("aggregate").assign(half=lambda data: data["unit"] % 2)


def public_functions():
    found = {f"datasets.{name}": value for name, value in members(sd.datasets).items()}
    for name, value in members(sd).items():
        found[name] = value
        if inspect.isclass(value) and value not in (sd.Note, sd.Latex):  # which are text
            found |= {f"{name}.{method}": own for method, own in members(value).items()}
    ours = {
        function: name
        for name, function in found.items()
        if inspect.isfunction(function) and function.__module__.startswith("synthdid_py")
    }
    return {name: function for function, name in ours.items() if function is not sd.adopted}


FUNCTIONS = public_functions()
# A value of each kind, and the words of an annotation that make it a fair one.
ODD_VALUES = [
    (object(), ("Hashable",)),
    (["a", "b", "c"], ("Iterable", "Sequence")),
    ({"a": 0.9, "b": 0.1}, ("Mapping",)),
    ("no", ("str", "Hashable", "[object]")),
    (0.5, ("float", "Hashable", "[object]")),
    (True, ("bool", "[object]")),
    (DATA, ("DataFrame",)),
    (np.ones((2, 3)), ("ndarray", "Array")),
]


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [p for p in parameters if p.name != "self" and "VAR" not in p.kind.name]


def takes_anything(parameter):
    return str(parameter.annotation) in ("typing.Any", "<class 'object'>")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_value_of_another_kind_is_refused_by_name(name):
    for parameter in arguments(FUNCTIONS[name]):
        assert parameter.annotation is not parameter.empty
        for value, fair in [] if takes_anything(parameter) else ODD_VALUES:
            if not any(word in str(parameter.annotation) for word in fair):
                with pytest.raises(sd.SynthdidError, match=f"^{parameter.name}=.* must be "):
                    FUNCTIONS[name](**{parameter.name: value})


@cache
def fitted(method="csdid", **options):
    return getattr(sd, method)(FORMULA, DATA, **options)


@cache
def plan():
    return sd.design("y ~ 1 | unit + time", DATA.query("unit < 4 and time < 7"), max_treated=1)


# The arguments that no annotation can describe, and what their errors call them.
OPEN_ARGUMENTS = {
    "data": (lambda value: sd.twfe(FORMULA, value), "data"),
    "fits": (sd.etable, "cannot be shown"),
    "fit": (sd.honest, "honest"),
    "beside": (lambda value: sd.honest(fitted(), m=1).plot(beside=value), "cannot be shown"),
    "cohorts": (lambda value: fitted().plot(cohorts=value), "cohort"),
    "learner": (lambda value: sd.drsc(FORMULA, simulate("cross"), learner=value), "learner"),
    "start": (lambda value: plan().estimate(DATA.query("unit < 4"), start=value), "start"),
    "subgroup": (lambda value: fitted(by="half").event_study(subgroup=value), "subgroup"),
    "a": (lambda value: fitted(by="half").contrast(value, 0), "subgroup"),
    "b": (lambda value: fitted(by="half").contrast(0, value), "subgroup"),
}


def test_the_arguments_that_take_anything_are_known():
    found = {p.name for own in FUNCTIONS.values() for p in arguments(own) if takes_anything(p)}
    assert found == set(OPEN_ARGUMENTS)


@pytest.mark.parametrize("name", OPEN_ARGUMENTS)
@pytest.mark.parametrize("value", [object(), ["a", "b"], {7: 0.9, 1: 0.1}, 0.5], ids=type)
def test_those_arguments_refuse_what_they_cannot_use(name, value):
    call, called = OPEN_ARGUMENTS[name]
    with pytest.raises(sd.SynthdidError, match=called):
        call(value)


@pytest.mark.parametrize(
    "call",
    [
        lambda **options: fitted().etable(**options),
        lambda **options: fitted().to_latex(**options),
        lambda **options: fitted().iplot(**options),
        lambda **options: sd.compare(FORMULA, DATA, methods=["twfe"], **options),
        lambda **options: sd.compare(FORMULA, DATA, methods={"twfe": options}),
        lambda **options: sd.backtest(FORMULA, DATA, methods=["twfe"], **options),
        lambda **options: sd.compare(FORMULA, DATA, methods=["csdid"]).etable(**options),
        lambda **options: sd.compare(FORMULA, DATA, methods=["csdid"]).iplot(**options),
        lambda **options: sd.compare(FORMULA, DATA, methods=["csdid"]).report("a.html", **options),
    ],
)
def test_options_that_are_passed_on_are_checked_too(call):
    with pytest.raises(sd.SynthdidError, match="^window=.* must be a pair"):
        call(window={-1: 0, 1: 0})


@pytest.mark.parametrize(
    "options",
    [
        {"donors": {3: 0.5, 4: 0.5}},  # weights for labels
        {"donors": [False, True] * 11},  # a mask for labels
        {"donors": [0, 1] * 11},
        {"predictors": {"x": {1: 0.9, 2: 0.1}}},
        {"predictors": ["x", "w"], "v": {0.9, 0.1}},  # no order
        {"intercept": "no"},
        {"intercept": 2},
        {"seed": 1.5},
    ],
)
def test_what_could_be_half_read_is_refused(options):
    with pytest.raises(sd.SynthdidError, match=f"^{list(options)[-1]}="):
        sd.sc(FORMULA, DATA, **options)


def test_the_names_in_a_series_or_dict_are_used_or_refused():
    fits = {"a": fitted(), "b": fitted("twfe")}
    widths = {"Left": 1, "Right": 1}
    assert sd.etable(fits, groups=pd.Series(widths)) == sd.etable(fits, groups=widths)
    for values in ({"b": "Yes", "a": "No"}, pd.Series({"b": "Yes", "a": "No"})):
        with pytest.raises(sd.SynthdidError, match="^rows="):
            sd.etable(fits, rows={"Controls": values})
    with pytest.raises(sd.SynthdidError, match="^effect="):
        fitted("sc").conformal_test(pd.Series({1: 2.0, 0: 1.0}))


def test_values_with_one_meaning_are_used():
    expected = sd.sc(FORMULA, DATA, intercept=True, window=(-2, 1), donors=list(range(2, 22)))
    for donors in (range(2, 22), set(range(2, 22)), np.arange(2, 22), iter(range(2, 22))):
        options = {"intercept": 1, "window": np.array([-2.0, 1.0]), "progress": None}
        assert_same(sd.sc(FORMULA, DATA, donors=donors, **options), expected)
    table = fitted().etable
    assert table("text", stars=1) == table("text") != table("text", stars=0)
    assert table("text", stars=None) == table("text", stars=False)
    assert table("text", labels=[]) == table("text")
    for labels in ([("treat", "2004")], pd.Series({"treat": "2004"}), {"treat": 2004}):
        assert table("text", labels=labels) == table("text", labels={"treat": "2004"})
