"""What R's, fixest's and Stata's syntax means, and how the rest is refused."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import simulate

import synthdid_py as sd
from synthdid_py.data.build import build_panel
from synthdid_py.data.formula.atoms import term_name
from synthdid_py.data.formula.parse import parse_formula

DATA = simulate(donors=3, size=2).assign(
    k=lambda d: d.index % 5 + 1, j=lambda d: d.index % 2, g=lambda d: np.resize(list("abc"), len(d))
)
DATA["kinds"] = DATA["k"].astype(str).astype("category")
x, w, k, j, g = (DATA[name].to_numpy() for name in "xwkjg")


def panel(terms, data=DATA):
    return build_panel(f"y ~ treat + {terms} | unit + time", data)


def dummies(values, levels):
    return [values == level for level in levels]


MEANINGS = {
    "I(k^2)": [k * k],
    "I(-k^2)": [-k * k],
    "I(2^-k)": [0.5**k],
    "I(2 * k^2^j)": [2 * k ** (2**j)],
    "I((x * w)^2)": [(x * w) ** 2],
    "I(j & k >= 3)": [(j == 1) & (k >= 3)],
    "I(x > 0 | w > 1 & j == 1)": [(x > 0) | ((w > 1) & (j == 1))],
    "I(x > 0 && k || 0)": [x > 0],
    "I(!j) + I(~j & k ~= 2) + I(!x > 0)": [j == 0, (j == 0) & (k != 2), x <= 0],
    "I(w * !j)": [w * (j == 0)],
    "I((x > 0) + (w > 1))": [1 * (x > 0) + 1 * (w > 1)],
    "I((x > 0) ^ (w > 1))": [(x > 0) != (w > 1)],
    "I(k %in% c(1, 3)) + I(!k %in% 2:4)": [(k == 1) | (k == 3), (k == 1) | (k == 5)],
    "I(w * k %in% (c(1, 2) * 2L))": [w * ((k == 2) | (k == 4))],
    "I(w * k %% 2) + I(k %/% 2) + mod(k, 3)": [w * (k % 2), k // 2, k % 3],
    "I(g %in% c('a', 'b')) + I(k == '2')": [g != "c", k == 2],
    "ifelse(x > 0, w, k) + cond(j, 1, 2)": [np.where(x > 0, w, k), 2 - j],
    "inlist(k, 1, 2) + inrange(x, 0, 1)": [k <= 2, (x >= 0) & (x <= 1)],
    "log(w, 2) + ln(w) + exp10(x)": [np.log2(w), np.log(w), 10**x],
    "pmax(x, 0) + I(x - mean(x, na.rm = TRUE))": [x.clip(0), x - x.mean()],
    "poly(x, 2, raw = TRUE)": [x, x * x],
    "scale(x)": [(x - x.mean()) / x.std(ddof=1)],
    "cut(k, c(0, 2, 4, 5))": [(k == 3) | (k == 4), k == 5],
    "as.numeric(factor(g))": [np.searchsorted(list("abc"), g) + 1],
    "factor(k)": dummies(k, (2, 3, 4, 5)),
    "relevel(factor(g), ref = 'b')": dummies(g, "ac"),
    "i(g)": dummies(g, "bc"),
    "i(k, ref = 2:3)": dummies(k, (1, 4, 5)),
    "i(g, x, keep = c('a', 'c'))": [x * own for own in dummies(g, "ac")],
    "i(g, i.j, ref = 'a')": [a & b for b in dummies(j, (0, 1)) for a in dummies(g, "bc")],
    "i.g + 2.k": [*dummies(g, "bc"), k == 2],
    "ib3.k": dummies(k, (1, 2, 4, 5)),
    "c.x#c.w": [x * w],
    "c.x##c.x##c.x": [x, x**2, x**3],
    "c.x##g": [x, *dummies(g, "bc"), *(x * own for own in dummies(g, "bc"))],
    "(x + w + k)^2 - x:k": [x, x * w, w, w * k, k],
    "(g + j)#c.x": [*(x * own for own in dummies(g, "abc")), x * j],
    "x %in% g": [x * own for own in dummies(g, "abc")],
    "c.kinds#c.x + scale(kinds)": [k * x, (k - k.mean()) / k.std(ddof=1)],
    "x.map(lambda v: v^2 if v > 0 else 0)": [x.clip(0) ** 2],
}


@pytest.mark.parametrize("terms", MEANINGS)
def test_syntax_means_what_it_does_in_r_and_stata(terms):
    np.testing.assert_allclose(panel(terms).x, np.column_stack(MEANINGS[terms]) * 1.0, atol=1e-12)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("y + x ~ treat | unit + time", "one outcome"),
        ("c(y, x) ~ treat | unit + time", "in a loop"),
        ("y ~ treat + csw(x, w) | unit + time", "in a loop"),
        ("~ treat | unit + time", "one outcome"),
        ("y ~ treat", "exactly one '|'"),
        ("y ~ treat | unit + time | state", "exactly one '|'"),
        ("y ~ treat | unit + time | x ~ w", "instrumental"),
        ("y ~ 1 | unit + time", "no treatment"),
        ("y ~ | unit + time", "cannot be read"),
        ("y ~ treat | ", "two different names"),
        ("y ~ treat | unit + unit", "two different names"),
        ("y ~ treat | unit * time", "a^b"),
        ("y ~ treat | unit + time + (g + j)^time", "a^t + b^t"),
        ("y ~ treat | unit[time + I(time^2)] + time", "id[t, I(t^2)]"),
        ("y ~ treat | unit + time + i(g, time)", "a[[x]]"),
        ("y ~ ib1.treat | unit + time", "base level"),
        ("y ~ C(treat, Treatment(1)) | unit + time", "base level"),
        ("y ~ treat + c.g | unit + time", "must be numeric"),
        ("y ~ treat:j | unit + time", "I(treat * j)"),
        ("y ~ treat * x | unit + time", "only twfe"),
        ("y ~ treat + y:x | unit + time", "uses the outcome"),
        ("y ~ treat + (x | unit + time", "cannot be read"),
        ("y ~ treat x | unit + time", "no '+' before 'x'"),
        ("y ~ treat + k^2 | unit + time", "write I(k^2)"),
        ("y ~ treat + log(w)**2 | unit + time", "write I(log(w)**2)"),
        ("y ~ treat + x * x | unit + time", "write I(x^2)"),
        ("y ~ treat + x > 0 | unit + time", "inside I()"),
        ("y ~ treat + k %in% c(1, 2) | unit + time", "I(x %in% c(1, 2))"),
        ("y ~ treat + I(0 < x < 1) | unit + time", "(a < x) & (x < b)"),
        ("y ~ treat + I(!j * x) | unit + time", "(!a) * b or !(a * b)"),
        ("y ~ treat + I(k = 2) | unit + time", "compare with =="),
        ("y ~ treat + I(x != .) | unit + time", "is.na(x)"),
        ("y ~ treat + I(g == 1) | unit + time", "cannot be compared"),
        ("y ~ treat + max(x, 0) | unit + time", "pmax()"),
        ("y ~ treat + unit[time] | unit + time", "C(unit):time"),
        ("y ~ treat + .[controls] | unit + time", "f-string"),
        ("y ~ treat + i(g, ref = 'q') | unit + time", "the levels are a, b, c"),
        ("y ~ i(time, treat, ref = 6) | unit + time", "event_study()"),
        ("y ~ i(k, ref = 1) | unit + time", "event_study()"),
        ("y ~ sunab(first, time) | unit + time", "adopted(cohort)"),
        ("log(why) ~ treat | unit + time", "no column 'why'"),
        ("lgo(y) ~ treat | unit + time", "Did you mean 'log'"),
        ("np.mean(y) ~ treat | unit + time", "one value for each row"),
        *(
            (f"y ~ treat + {lag} | unit + time", "groupby(unit)[column].shift()")
            for lag in ("lag(x)", "l(x, 1:2)", "d(x)", "L.x", "F2.x", "L(1/2).x", "c.L.x#c.w")
        ),
    ],
)
def test_other_syntax_is_refused_with_a_spelling_that_works(formula, message):
    with pytest.raises(sd.SynthdidError) as caught:
        build_panel(formula, DATA)
    assert message in str(caught.value)


def test_coefficients_are_named_as_they_were_written():
    names = panel("I(k^2) + I(x**2) + i(g, x, ref='a') + c.w#c.w + log(`w`)").names.covariates
    assert names == ("I(k^2)", "I(x ** 2)", "g::b:x", "g::c:x", "c.w#c.w", "log(`w`)")


def test_the_left_side_is_arithmetic():
    np.testing.assert_allclose(build_panel("y / w^2 ~ treat | unit + time", DATA).y, DATA.y / w**2)


def test_columns_and_the_users_functions_come_before_our_names():
    from synthdid_py import factor  # noqa: F401

    def f(values):
        return 3 * values

    c = 2  # noqa: F841
    data = DATA.assign(**{"i.k": x, "first.treat": DATA["first"], "class": w, "C": x, "I": w})
    terms = "i.k + f(x) + I(c * k %in% c(1)) + log(class) + I(C + I) + factor(j)"
    built = build_panel(f"y ~ adopted(first.treat) + {terms} | unit + time", data)
    np.testing.assert_allclose(built.x.T, [x, 3 * x, 2 * (k == 1), np.log(w), x + w, j])
    np.testing.assert_array_equal(built.treated, DATA["treat"])


def test_an_interaction_may_be_the_unit():
    data = DATA.assign(member=DATA["unit"] % 2)
    built = build_panel("y ~ treat | state^member + time", data, "state")
    np.testing.assert_array_equal(built.unit, DATA["unit"])


def test_a_shift_across_units_is_not_silent():
    with pytest.warns(sd.SynthdidWarning, match="across units"):
        panel("x.shift().fillna(0)")


@pytest.mark.parametrize(
    "terms",
    [
        "C(unit)",
        "label",
        "C(unit):time",
        " * ".join(f"v{i}" for i in range(14)),
        f"({' + '.join(f'v{i}' for i in range(14))})^14",
        ":".join(f"C(v{i})" for i in range(14)),
    ],
)
def test_too_many_columns_are_refused_before_they_are_built(terms):
    unit, time = np.divmod(np.arange(200_000), 2)
    data = pd.DataFrame({"unit": unit, "time": time, "treat": time * (unit < 9), "y": 1.0})
    data = data.assign(**{f"v{i}": unit >> i & 1 for i in range(14)})
    if terms == "label":
        data["label"] = "p" + data["unit"].astype(str)
    with pytest.raises(sd.SynthdidError, match="too many|more than 2,000 terms"):
        panel(terms, data)


def _products(inner):
    pair = st.tuples(inner, st.sampled_from(["+", "-", "*", ":", "/"]), inner)
    power = st.tuples(inner, st.sampled_from("23"))
    return pair.map("({0[0]} {0[1]} {0[2]})".format) | power.map("({0[0]} + z)^{0[1]}".format)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.recursive(st.sampled_from("abcde"), _products, max_leaves=6))
def test_terms_expand_in_the_order_of_formulaic(right):
    try:
        ours = parse_formula(f"y ~ {right} | unit + time", treatment=False).covariates
        theirs = formulaic.Formula(right, _ordering="none")
    except (sd.SynthdidError, TypeError):  # we refuse a * a and z^2; it fails on (a - a)/b
        return
    assert list(map(term_name, ours)) == [str(term) for term in theirs if str(term) != "1"]
