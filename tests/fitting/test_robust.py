"""Fits that outliers cannot wreck."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    KINDS,
    TERMS,
    awkward,
    changing,
    clustered,
    fit,
    points,
    quietly,
    respond,
)
from numpy.testing import assert_allclose

import geogwen
from geogwen import GeogwenWarning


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


@pytest.mark.parametrize("kind", ["poisson", "amounts", "positive"])
def test_counts_and_amounts_that_are_mistyped_a_hundredfold(kind):
    errors = []
    for seed in range(3):
        layer, options = points(500, seed, "poisson"), KINDS.get(kind, {"family": kind})
        layer = awkward(layer, kind, layer["eta"], seed) if kind in KINDS else layer
        spoilt = layer.assign(y=layer["y"] * np.where(layer.index % 33 == 5, 100, 1))
        options = options | {"exposure": "size"}
        calls = (layer, False), (layer, True), (spoilt, True), (spoilt, False)
        fits = (quietly(geogwen.fit, data, FORMULA, robust=flag, **options) for data, flag in calls)
        errors.append([error(result, layer) for result in fits])
    clean, careful, mended, wrecked = np.mean(errors, axis=0)
    # A hundred times a small amount is often a likely one, so some of those stay in.
    assert careful < 1.1 * clean and mended < (1.5 * clean if kind == "poisson" else wrecked / 3)
    assert wrecked > 3 * clean


@pytest.mark.parametrize("kind", ["presences", "successes", "shares", "counts"])
def test_sound_rows_of_other_families_keep_their_weight(kind):
    layer = points(500)
    layer = awkward(layer, kind, layer["eta"] - 2)
    assert (weights(geogwen.fit(layer, FORMULA, robust=True, **KINDS[kind])) == 1).mean() > 0.99


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_small_hot_spot_is_no_outlier_but_as_many_stray_rows_are(family):
    layer, random = points(800), np.random.default_rng(0)
    spot = layer.distance(layer.geometry[0]).rank() <= 12
    stray = (layer.index % 67 == 30) & ~spot
    layer = respond(layer, layer["eta"] + 4 * (spot | stray), family, random)
    found = weights(quietly(fit, layer, family=family, robust=True))
    assert (found[spot] > 0.5).mean() > 0.8 and (found[stray] < 0.1).mean() > 0.8


def test_the_ends_of_a_curve_are_no_outliers():
    layer = points(600).eval("y = y + x3**2")
    assert (weights(fit(layer, robust=True)) > 0.5).mean() > 0.995


def test_a_bandwidth_of_all_rows_takes_those_that_are_left():
    assert fit(spoil(points(200))[0], robust=True, bandwidth=200).bandwidth == 190
