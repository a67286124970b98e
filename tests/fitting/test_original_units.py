import json

import geopandas as gpd
import numpy as np
import pytest
from helpers import fit, points, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.special import expit

import geogwen
from geogwen import InputError

UNDO = {
    "log(y)": np.exp,
    "log2(y)": lambda value: 2**value,
    "log10(y)": lambda value: 10**value,
    "log1p(y)": lambda value: np.exp(value) - 1,
    "log(y + 5)": lambda value: np.exp(value) - 5,
    "log(100 - y)": lambda value: 100 - np.exp(value),
    "logit(y / 100)": lambda value: 100 * expit(value),
    "sqrt(y)": lambda value: value**2,
}


@pytest.mark.parametrize("left", UNDO)
def test_fitted_is_the_mean_and_the_ends_are_undone_as_they_are(left):
    undo, shift = UNDO[left], 6 if left == "sqrt(y)" else 0
    layer, places = points(1500), points(60, seed=1)
    result = fit(layer.assign(y=undo(layer["y"] + shift)), f"{left} ~ x1 + x2", bandwidth=300)
    plain, undone = result.predict(places, 0.9), result.predict(places, 0.9, original_units=True)
    ends = np.sort(undo(plain[["lower", "upper"]].to_numpy()))
    assert_allclose(undone[["lower", "upper"]], ends)
    assert_frame_equal(undone.filter(like="b_"), plain.filter(like="b_"))
    # The noise is normal with a deviation of 0.5, so the mean has a known quadrature.
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    mean = undo(plain[["fitted"]].to_numpy() + 0.5 * nodes) @ weights / weights.sum()
    bias = np.abs(undo(plain["fitted"]) - mean).mean()
    assert np.abs(undone["fitted"] - mean).mean() < 0.25 * bias


def test_a_place_of_more_weight_needs_less_correction():
    layer = points(1500).assign(w=np.tile([1, 4], 750))
    layer["y"] = np.exp(layer["eta"] + (layer["y"] - layer["eta"]) * 2 / np.sqrt(layer["w"]))
    result = fit(layer, "log(y) ~ x1 + x2", weights="w", bandwidth=400)
    places = layer[:2]
    ratio = result.predict(places, original_units=True)["fitted"] / np.exp(result.fitted[:2])
    assert_allclose(np.log(ratio), [1 / 2, 1 / 8], rtol=0.15)


def test_one_wild_row_does_not_inflate_every_mean():
    layer = points(100)
    layer.loc[0, "x2"] = -40  # Left out, this row is predicted some 20 too low.
    result = quietly(fit, layer.eval("y = exp(y)"), "log(y) ~ x1 + x2", bandwidth=99, method="gwr")
    ratio = result.predict(layer[1:], original_units=True)["fitted"] / np.exp(result.fitted[1:])
    assert ratio.between(1, 2).all()


@pytest.mark.parametrize(("family", "left"), [("poisson", "y"), ("gaussian", "I(y / size)")])
def test_without_a_transformation_nothing_changes(family, left):
    layer = points(family="poisson")
    result = quietly(fit, layer, f"{left} ~ x1 + x2", family, bandwidth=100)
    assert_frame_equal(result.predict(layer, 0.9, original_units=True), result.predict(layer, 0.9))


def test_refusals():
    layer = points().eval("y = exp(y)")
    for left in ("abs(y)", "I(log(y) / x3)", "y^2"):
        with pytest.raises(InputError, match="cannot undo"):
            quietly(fit, layer, f"{left} ~ x1", bandwidth=100).predict(layer, original_units=True)
    with pytest.raises(InputError, match=r"lack \['x1'\]"):
        fit(layer, "log(y) ~ x1", bandwidth=100).predict(layer.geometry, original_units=True)


def test_the_mean_price_of_held_out_sales(shared):
    model = json.loads((shared / "real" / "models.json").read_text())["king_county"]
    sales = gpd.read_file(shared / "real" / model["file"])
    held = np.random.default_rng(0).random(len(sales)) < 0.2
    result = quietly(geogwen.fit, sales[~held], model["formula"], bandwidth=400, local_linear=False)
    prices = quietly(result.predict, sales[held], original_units=True)
    assert prices["fitted"].mean() == pytest.approx(prices["price"].mean(), rel=0.02)
