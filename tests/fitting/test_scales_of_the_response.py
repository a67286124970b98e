"""A skewed, cut or unevenly noisy response is noticed, and not taken for geography."""

import numpy as np
import pytest
from helpers import FORMULA, assert_seldom, changing, clustered, points, quietly

import geogwen
from geogwen import GeogwenWarning, InputError

# A long tail has rows that look like outliers too.
pytestmark = pytest.mark.filterwarnings("ignore:.*is an extreme outlier")


def skewed(seed=0):
    """One law holds for log(y), whose level rises to the east."""
    layer, random = points(500, seed), np.random.default_rng(seed + 1)
    logs = layer.geometry.x / 500 + 0.4 * layer["x1"] + 0.3 * layer["x2"]
    return layer.assign(y=np.exp(logs + random.normal(0, 0.2, 500)))


def test_the_logarithm_is_advised_with_the_verdicts_that_it_would_give():
    with pytest.warns(GeogwenWarning, match=r"Write log\(y\)") as caught:
        result = geogwen.fit(skewed(), FORMULA)
    assert "x1 would be constant instead of varying or regional" in str(caught[-1].message)
    assert "log(y)" in result.summary()
    assert geogwen.fit(skewed(), f"log(y){FORMULA[1:]}").structure()["verdict"]["x1"] == "constant"


def test_it_is_advised_with_times_and_an_awkward_name():
    layer = changing(100, 3)
    layer["price ($)"] = np.exp(layer["y"])
    with pytest.warns(GeogwenWarning, match=r"Write log\(`price \(\$\)`\)"):
        geogwen.fit(layer, y="price ($)", x=["x1", "x2"], time="year")


@pytest.mark.parametrize("seed", range(6))
def test_it_is_not_advised_where_the_noise_adds(seed):
    layer = clustered(300, seed)
    assert geogwen.fit(layer.assign(y=layer["y"] - layer["y"].min() + 1), FORMULA).r2 > 0.5


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ((0, None), "lowest value.*floor.*tweedie"),
        ((-0.5, None), "floor.*binomial"),
        ((None, 1), "cap"),
    ],
)
def test_a_floor_or_a_cap(limits, words):
    layer = points(300)
    with pytest.warns(GeogwenWarning, match=words):
        geogwen.fit(layer.assign(y=layer["y"].clip(*limits)), FORMULA)


def test_a_rating_has_full_ends_and_no_warning():
    layer = points(300)
    assert geogwen.fit(layer.assign(y=layer["y"].round().clip(-1, 1)), FORMULA).r2 > 0.3


def test_noise_that_grows_with_the_mean_is_no_pattern_and_hides_none():
    false, found = [], []
    for seed in range(20):
        layer, random = points(400, seed, correlation=0), np.random.default_rng(seed + 1)
        layer[["x1", "x2"]] = np.exp(layer[["x1", "x2"]])
        noise = 1 + random.normal(0, 0.3, 400)
        for slope, verdicts in ((1, false), (0.5 + layer.geometry.x / 1000, found)):
            layer["y"] = (slope * layer["x1"] + 0.6 * layer["x2"]) * noise - 1
            table = quietly(geogwen.fit, layer, "y ~ x1 + x2").structure()
            verdicts.append(table["verdict"]["x1"] != "constant")
    assert_seldom(false)
    assert np.mean(found) >= 0.9


def test_fits_of_y_and_its_logarithm_are_scored_in_the_same_units():
    layer = skewed()
    plain, logged = (quietly(geogwen.fit, layer, f"{y} ~ x1 + x2") for y in ("y", "log(y)"))
    first, second = plain.compare(logged)["error"], logged.compare(plain)["error"]
    assert first["log(y) ~ x1 + x2"] == pytest.approx(second["this model"])
    assert second["y ~ x1 + x2"] == pytest.approx(plain.compare()["error"]["this model"])
    # The least error that any model could have is the variance of the lognormal noise.
    least = np.mean(layer["y"] ** 2) * (1 - np.exp(-(0.2**2)))
    assert 0.8 * least < second["this model"] < min(1.3 * least, 0.9 * first["this model"])


def test_counts_are_scored_by_their_deviance_or_beside_a_measurement():
    layer = points(200, family="poisson")
    options = {"family": "poisson", "exposure": "size"}
    counts, fewer = (geogwen.fit(layer, formula, **options) for formula in (FORMULA, "y ~ x2"))
    table = counts.compare(fewer)
    assert table["error"]["this model"] == pytest.approx(counts.compare()["error"]["this model"])
    assert table["gap_lower"]["y ~ x2"] > 0
    mixed = counts.compare(quietly(geogwen.fit, layer, "log1p(y) ~ x2"))["error"]
    assert layer["y"].mean() / 2 < mixed["this model"] < mixed["log1p(y) ~ x2"]


def test_other_fits_must_be_of_the_same_places_and_response():
    layer = points(60)
    result = geogwen.fit(layer, FORMULA)
    with pytest.raises(InputError, match="same places"):
        result.compare(geogwen.fit(layer[1:], FORMULA))
    with pytest.raises(InputError, match="y and x3 differ in 60 rows"):
        result.compare(geogwen.fit(layer, "x3 ~ x1"))
    with pytest.raises(InputError, match="other results"):
        result.compare("log(y) ~ x1")
