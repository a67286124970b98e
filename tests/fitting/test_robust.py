"""Fits that outliers cannot wreck."""

import numpy as np
import pytest
from helpers import TERMS, changing, clustered, fit, points, quietly
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning, InputError


def error(result, layer):
    truth = layer[["true_x1"]].assign(x2=layer.get("true_x2", 0.5), x3=0).to_numpy()
    return ((result.coefficients[TERMS].to_numpy() - truth) ** 2).mean(axis=0).sum()


def spoil(layer, seed=0):
    random = np.random.default_rng(seed)
    wrong = random.permutation(len(layer)) < 0.05 * len(layer)
    return layer.assign(y=layer["y"] + wrong * 10 ** random.uniform(0.8, 3, len(layer))), wrong


def weights(result):
    return result.to_geodataframe()["robust_w"]


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: points(500), {}),
        (lambda: clustered(500), {}),
        (lambda: points(500), {"method": "gwr"}),
        (lambda: points(300), {"multiscale": True}),
        (changing, {"time": "year"}),
    ],
)
def test_gross_errors_are_set_aside(make, options):
    layer = make()
    spoilt, wrong = spoil(layer)
    result = quietly(fit, spoilt, robust=True, **options)
    assert (weights(result)[wrong] == 0).all()
    assert (weights(result)[~wrong] > 0.5).mean() > 0.99
    without = quietly(fit, layer.assign(y=layer["y"].mask(wrong)), **options)
    assert error(result, layer) < 1.15 * error(without, layer)
    assert error(quietly(fit, spoilt, **options), layer) > 3 * error(result, layer)
    assert result.errors == without.errors


def test_one_mistyped_value(tmp_path):
    layer = clustered().rename(index=lambda i: f"site {i}")
    layer.loc["site 7", "y"] = 12345.0
    with pytest.warns(GeogwenWarning, match="add robust=True"):
        fit(layer)
    result = fit(layer, robust=True)
    assert "row site 7 set aside" in " ".join(result.summary().split())
    assert result.status["site 7"] == 1
    assert result.residuals["site 7"] == pytest.approx(12345, abs=5)
    assert result.selected["x2"].all()
    assert_allclose(
        geogwen.fit(layer[::-1], **result.settings).fitted[::-1], result.fitted, atol=1e-6
    )
    result.save(tmp_path / "a.gwen")
    loaded = geogwen.load(tmp_path / "a.gwen")
    assert weights(loaded).equals(weights(result))
    assert_allclose(loaded.predict(layer)["fitted"], result.fitted)


def test_the_fit_is_the_weighted_one():
    layer = spoil(points(300))[0]
    result = fit(layer, robust=True, method="gwr", bandwidth=80)
    same = fit(layer.assign(w=weights(result)), method="gwr", bandwidth=80, weights="w")
    assert_allclose(result.coefficients, same.coefficients, atol=1e-10)


def test_clean_rows_keep_their_weight_in_a_noisy_region_and_a_strong_spot():
    layer, random = points(900), np.random.default_rng(0)
    noisy, spot = layer.geometry.y > 850, layer.distance(layer.geometry.union_all().centroid) < 150
    layer["y"] += noisy * random.normal(0, 1.5, 900) + 2 * spot * layer["x3"]
    found = weights(fit(layer, robust=True))
    assert (found == 1).mean() > 0.97
    assert min((found[noisy] > 0).mean(), (found[spot] > 0).mean()) > 0.9


def test_a_wild_covariate_and_unusable_rows():
    layer = points(300)
    layer.loc[5, "x2"], layer.loc[6, "y"] = 800.0, np.nan
    result = quietly(fit, layer, robust=True)
    assert weights(result)[5] == 0
    assert np.isnan(weights(result)[6])
    assert result.coefficients["x2"].median() == pytest.approx(0.5, abs=0.1)


def test_counts_are_refused():
    with pytest.raises(InputError, match="for measurements"):
        fit(points(family="poisson"), family="poisson", robust=True)


def test_a_bandwidth_of_all_rows_takes_those_that_are_left():
    assert fit(spoil(points(200))[0], robust=True, bandwidth=200).bandwidth == 190
