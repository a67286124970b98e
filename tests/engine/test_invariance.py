"""Seeded property tests: what must not change a result."""

import numpy as np
import pandas as pd
import pytest
from helpers import TERMS, fit, points, quietly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from geogwen.engine.passes import dispatch

MODELS = [
    {},
    {"method": "gwr", "kernel": "gaussian"},
    {"method": "gwal", "bandwidth_type": "distance"},
    {"method": "lagr", "bandwidth": 80},
    {"method": "gwl", "bandwidth": 60},
    {"bandwidth_type": "share", "bandwidth": 0.12},
    {"bandwidth_type": "residual", "bandwidth": 0.1},
    {"family": "poisson", "bandwidth": 80},
    {"family": "binomial", "bandwidth": 80, "dispersion": "local"},
    {"constant": ["x2"]},
    {"multiscale": True},
    {"errors": "spatial"},
    {"errors": "spatial", "family": "poisson", "bandwidth": 100},
]


@pytest.fixture(scope="module", params=list(enumerate(MODELS)), ids=lambda case: str(case[1]))
def case(request):
    seed, options = request.param
    layer = points(180, seed, options.get("family", "gaussian"))
    layer = layer.set_geometry(layer.geometry.set_precision(40))  # Ties, and shared locations.
    return (
        layer,
        lambda data, **more: quietly(fit, data, **options | more),
        quietly(fit, layer, **options),
    )


def test_row_order(case):
    layer, refit, result = case
    shuffled = refit(layer.sample(frac=1, random_state=0)).to_geodataframe()
    assert_frame_equal(shuffled.sort_index(), result.to_geodataframe(), rtol=1e-5, atol=1e-7)


def test_threads_and_blocks(case, monkeypatch):
    layer, refit, result = case
    assert refit(layer, n_jobs=1).to_geodataframe().equals(result.to_geodataframe())
    monkeypatch.setattr(dispatch, "_BLOCK_COST", 10_000)
    assert refit(layer, n_jobs=3).to_geodataframe().equals(result.to_geodataframe())


def test_units_and_origin_of_a_covariate(case):
    layer, refit, result = case
    moved = refit(layer.assign(x1=layer["x1"] * 1e6 + 3e11, x2=layer["x2"] * -1e-7 + 1e-3))
    assert moved.selected.equals(result.selected)
    assert_allclose(moved.fitted, result.fitted, atol=1e-6)
    for table in ("coefficients", "std_errors"):
        rescaled = getattr(moved, table)[TERMS] * [1e6, 1e-7, 1]
        assert_allclose(rescaled.abs(), getattr(result, table)[TERMS].abs(), atol=1e-6)


def test_units_and_origin_of_the_response():
    layer = points()
    result, moved = fit(layer), fit(layer.assign(y=layer["y"] * 1e-6 + 5))
    assert (moved.bandwidth, moved.local_linear) == (result.bandwidth, result.local_linear)
    assert_allclose(moved.coefficients[TERMS] * 1e6, result.coefficients[TERMS], atol=1e-7)


def test_predict_at_the_fitted_places_returns_the_fit(case):
    layer, _, result = case
    before = result.to_geodataframe()
    predicted = quietly(result.predict, layer.iloc[::-3])
    assert_frame_equal(predicted, before.iloc[::-3][predicted.columns], rtol=1e-9)
    assert result.to_geodataframe().equals(before)


def test_a_result_cannot_be_changed_and_keeps_the_index():
    layer = points().set_axis(pd.Index(["a", "b"] * 100, name="key"))
    result = fit(layer, bandwidth=60)
    before = result.to_geodataframe()
    layer.loc[:, "y"] = 0.0
    for table in (result.coefficients, result.fitted, result.status, result.to_geodataframe()):
        assert table.index.equals(layer.index)
        table.iloc[0] = table.iloc[1]
    with pytest.raises(AttributeError):
        result.bandwidth = 3
    assert result.to_geodataframe().equals(before)
    assert np.isfinite(result.residuals).all()
