import re

import numpy as np
import pandas as pd
import pytest
from helpers import fit, points
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.prepare.columns import to_numbers
from geogwen.prepare.terms import Terms

A, B = np.array([1.0, 2, 4]), np.array([0.5, 0.25, 0.2])
TABLE = pd.DataFrame(
    {"y": 1.0, "a": A, "b": B, "high school": A, "class": B, "09.pop": A, "a-`b ($)": B}
).assign(g=["u", "v", "w"], const=A, größe=B)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("1 + log(a) + np.sqrt(b)", {"log_a": np.log(A), "sqrt_b": np.sqrt(B)}),
        ("logit(b)", {"logit_b": np.log(B / (1 - B))}),
        ("I(a - b) + {a * 1e-2}", {"a_minus_b": A - B, "a_times_0_01": A / 100}),
        ("a + a^2 + a/b + 2*b", {"a": A, "a_pow_2": A**2, "a_per_b": A / B, "2_times_b": 2 * B}),
        ("a*b", {"a": A, "b": B, "a_x_b": A * B}),
        ("high school + class + 09.pop", {"high school": A, "class": B, "09.pop": A}),
        ('Q("high school") + `a-``b ($)` + größe', {"high school": A, "a-`b ($)": B, "größe": B}),
        ("g", {"g_v": [0, 1, 0], "g_w": [0, 0, 1]}),
        ("C(a)", {"a_2": [0, 1, 0], "a_4": [0, 0, 1]}),
        ("a:g", {"a_x_g_u": [1, 0, 0], "a_x_g_v": [0, 2, 0], "a_x_g_w": [0, 0, 4]}),
        ("const", {"const_2": A}),
        ("A", {"A": A}),
    ],
)
def test_terms(right, expected):
    terms = Terms.learn(f"y ~ {right}", TABLE)
    assert terms.names == list(expected)
    assert_allclose(terms.matrix(TABLE).T, list(expected.values()))


@pytest.mark.parametrize(
    "formula",
    [
        *("y", "y ~", "y ~ a ~ b", "y ~ a +", "y ~ log(a", "y ~ log()", "y ~ (a)(b)", "y ~ y"),
        *("y ~ a - 1", "y ~ 0 + a", "y ~ a - b", "C(g) ~ a", "y ~ log(C(a))", "y ~ I(a:b)"),
        *("y ~ a // b", "y ~ I(*a)", "y ~ ()", "y ~ a[0]", "y ~ I(9**9**9**9 * a)", "y ~ a.T"),
        *("y ~ open('made', 'w')", "y ~ __import__('os').mkdir('made')", "y ~ I(lambda: a)"),
        "y ~ " + "(" * 500 + "a" + ")" * 500,
    ],
    ids=lambda formula: formula[:30],
)
def test_anything_else_is_refused_and_nothing_runs(formula, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        Terms.learn(formula, TABLE).matrix(TABLE)
    assert not list(tmp_path.iterdir())


def test_y_and_x_take_any_names():
    layer = points()
    renamed = layer.rename(columns={"y": "1 ~ y", "x1": "`a` + b", "x2": 2})
    result = geogwen.fit(renamed, y="1 ~ y", x=["`a` + b", 2, "x3"], bandwidth=60)
    assert_allclose(result.coefficients, fit(layer, bandwidth=60).coefficients)


def test_categories_are_applied_again_at_prediction():
    layer = points().assign(kind=["b", "a", "c", "A "] * 50)
    layer["y"] += 3 * (layer["kind"] == "c")
    with pytest.warns(GeogwenWarning, match="differ only in letter case"):
        result = fit(layer, "y ~ x1 + x2 + kind", bandwidth=90)
    assert result.coefficients["kind_c"].mean() == pytest.approx(3, abs=0.2)
    assert_allclose(result.predict(layer[2::4])["fitted"], result.fitted[2::4])
    with pytest.warns(GeogwenWarning) as caught:
        assert result.predict(layer[:1].assign(kind="new"))["fitted"].isna().all()
    assert "such as 'new', in row 0" in str(caught[0].message)


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        ([" 1.5", "2e3", "", None], [1.5, 2000, np.nan, np.nan]),
        (["1,234.5", "12", "(3)", "\u22124", "$5"], [1234.5, 12, -3, -4, 5]),
        (["1.234,5", "0,25", "1 000"], [1234.5, 0.25, 1000]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["12.5%", "3 %"], [0.125, 0.03]),
        ([1, "2", 3.5], [1, 2, 3.5]),
        (["TRUE", "false", None], [1, 0, np.nan]),
        ([1.0, -1.7976931348623157e308], [1, np.nan]),
    ],
)
def test_numbers_stored_as_text(texts, numbers):
    assert_allclose(to_numbers(pd.Series(texts)), numbers)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["1,234", "12"], "decimal or be thousands"),
        (["5%", "0.2"], "percent signs"),
        (["1,5", "2.5", "3.5"], "'1,5'"),
    ],
)
def test_ambiguous_numbers_are_not_guessed(texts, message):
    with pytest.raises(InputError, match=message):
        to_numbers(pd.Series(texts, name="rate"))


def test_what_means_something_else_in_r_is_pointed_out():
    layer = points().assign(size=lambda table: np.exp(table["x3"]))
    for formula, advice in [
        ("y ~ poly(x1, 2)", "x1 + x1^2."),
        ("y ~ poly(log(size), degree = 3) + x2", "log(size) + log(size)^2 + log(size)^3."),
    ]:
        with pytest.raises(InputError, match=re.escape(advice)):
            Terms.learn(formula, layer)
    with pytest.warns(GeogwenWarning, match=re.escape("write x1 + x2 + x1:x2. If")):
        terms = Terms.learn("y ~ (x1 + x2)^2", layer)
    assert_allclose(terms.matrix(layer)[:, 0], layer.eval("(x1 + x2) ** 2"))
    assert len(Terms.learn("y ~ I(x1 + x2)^2 + (x3 + 1)^2", layer).names) == 2  # No warning.
