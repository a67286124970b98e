"""A column is taken for what it is, or the doubt is spoken."""

import numpy as np
import pandas as pd
import pytest
from helpers import points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.prepare.columns import to_numbers
from geogwen.prepare.terms import Terms

LAYER = points(120)
DAYS = pd.date_range("2020-01-01", periods=30).repeat(4)


def matrix(values, formula="y ~ v"):
    table = LAYER.assign(v=values)
    return Terms.learn(formula, table).matrix(table)


def with_codes(*codes, kind=float):
    return np.array([*codes, *LAYER["x1"][len(codes) :]], kind)


@pytest.mark.parametrize("kind", [float, np.float32, str])
@pytest.mark.parametrize(
    "code",
    [*(-111111111 * digit for digit in (2, 3, 5, 6, 8, 9)), -9999, -999.9, -32768, 99999, 1e20],
)
def test_no_data_codes_are_pointed_out(code, kind):
    with pytest.warns(GeogwenWarning, match="'v' is .* in row 0") as caught:
        matrix(with_codes(code, kind=kind), "y ~ I(v / 1000)")
    assert f"na=[{code}]" in str(caught[0].message)


def test_one_code_hides_no_other_and_real_values_are_no_codes():
    with pytest.warns(GeogwenWarning, match=r"2 rows.*na=\[-999999999, -9999\]"):
        matrix(with_codes(-9999, -999999999))
    assert matrix(np.arange(120) * 100 - 999)[0] == -999


@pytest.mark.parametrize("code", [np.finfo("float32").min, -3.4e38, -3.40282e38, 3.4028235e38])
def test_the_32_bit_limit_is_missing(code):
    with pytest.warns(GeogwenWarning, match="row 0.*32-bit code"):
        assert np.isnan(matrix(with_codes(code))).sum() == 1


def test_numbers_are_read_past_their_flags():
    texts = [
        f"{value:.2f}{flag}"
        for value, flag in zip(LAYER["x1"], [" p", " be", ""] * 40, strict=True)
    ]
    with pytest.warns(GeogwenWarning, match="'v'.*without their flags"):
        values = matrix([*texts[:50], *[":", ": c"] * 35])
    assert_allclose(values[:, 0], [*LAYER["x1"][:50].round(2), *[np.nan] * 70])


def test_a_number_among_text_keeps_its_value():
    assert_allclose(to_numbers(pd.Series([1.234, "2,5", 1000])), [1.234, 2.5, 1000])


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        *((DAYS.strftime(form), "dates") for form in ("%F", "%d.%m.%Y", "%b %d, %Y", "%F %T")),
        (DAYS.date, "dates"),
        *(
            ([form.format(day.day) for day in DAYS], "numbers with text")
            for form in ("{}.5*", "<{}", "{} km", "EUR {}.25")
        ),
    ],
)
def test_false_categories_are_pointed_out(values, kind):
    with pytest.warns(GeogwenWarning, match=f"'v' is used as 30 categories.*looks like {kind}"):
        matrix(values)
    assert matrix(values, "y ~ C(v)").shape == (120, 29)


def test_true_categories_are_not():
    assert matrix([f"Zone {day.day}" for day in DAYS]).shape == (120, 29)
    assert matrix(["1", "none", "none"] * 40).shape == (120, 1)
    assert matrix(["18-64", "65+", "65+"] * 40).shape == (120, 1)
    with pytest.raises(InputError, match="'n/a' in 80 rows"):
        matrix([*map(str, range(40)), *["n/a"] * 80])


@pytest.mark.parametrize("words", [("no", "Yes"), ("N", "Y"), ("FALSE", "TRUE"), (False, True)])
def test_a_response_of_words_fits_and_names_its_event(words, tmp_path):
    event, options = LAYER["y"] > 0, {"family": "binomial", "bandwidth": 100}
    expected = quietly(geogwen.fit, LAYER.assign(y=1 * event), "y ~ x2", **options)
    layer = LAYER.assign(y=np.where(event, words[1], words[0]))
    quietly(geogwen.fit, layer, "y ~ x2", **options).save(tmp_path / "a.gwen")
    result = geogwen.load(tmp_path / "a.gwen")
    assert_allclose(result.coefficients, expected.coefficients)
    assert f"y is '{words[1]}' (1), against '{words[0]}' (0)" in result.summary()


@pytest.mark.parametrize(
    ("response", "message"),
    [
        (np.nan, "response, 'y', is missing in every row"),
        ("", "response, 'y', is missing in every row"),
        (None, "response, 'y', is missing in every row"),
        ([1.0, *[np.nan] * 119], "response, 'y', has a value in only 1 row"),
        (["sick", "well"] * 60, "response, 'y', holds text such as 'sick', 'well'.*0 and 1"),
    ],
)
def test_a_faulty_response_is_blamed(response, message):
    with pytest.raises(InputError, match=message):
        geogwen.fit(LAYER.assign(y=response, kind=["a", "b"] * 60), "y ~ x1 + kind")
