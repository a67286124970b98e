"""Spatial errors, against dense linear algebra and known truths."""

import numpy as np
import pandas as pd
import pytest
import reference
from helpers import TERMS, arrays, clustered, fit, panel, points, quietly
from numpy.testing import assert_allclose
from scipy import optimize

import geogwen

GLOBAL = {"method": "gwr", "errors": "spatial", "kernel": "boxcar", "bandwidth_type": "distance"}
GLOBAL |= {"bandwidth": 1e5}


def shared_part(noise, first, second):
    distances = np.linalg.norm(first[:, None] - second, axis=2)
    return noise.sill * np.exp(-distances / noise.range) + noise.nugget * (distances == 0)


class Dense:
    """Generalised least squares and a Gaussian process, with n by n matrices."""

    def __init__(self, layer, noise, weights=1.0):
        self.noise, (self.coords, x, y) = noise, arrays(layer)
        covariance = shared_part(noise, self.coords, self.coords) + np.eye(len(y)) / weights
        precision, z = np.linalg.inv(covariance), reference.design(x)
        inverse = np.linalg.inv(z.T @ precision @ z)
        self.beta = inverse @ z.T @ precision @ y
        self.pull = precision @ (y - z @ self.beta)
        squares = (y - z @ self.beta) @ self.pull
        self.errors = np.sqrt(np.diag(inverse) * squares / (len(y) - 4))
        self.deviance = np.linalg.slogdet(covariance)[1] + len(y) * np.log(squares)

    def predict(self, layer):
        coords, x, _ = arrays(layer)
        return (
            reference.design(x) @ self.beta
            + shared_part(self.noise, coords, self.coords) @ self.pull
        )


def noise_of(result):
    return result._fit.surface.description.noise


@pytest.mark.parametrize("repeats", [1, 3])
def test_on_few_places_it_is_exactly_the_dense_model(repeats):
    layer, random = clustered(30).loc[np.repeat(range(30), repeats)], np.random.default_rng(0)
    layer = layer.assign(
        w=random.uniform(0.5, 2, len(layer)), y=layer["y"] + np.sin(layer.geometry.x / 200)
    )
    layer[["x1", "y"]] += 0.3 * random.standard_normal((len(layer), 2))
    result, new = fit(layer, weights="w", **GLOBAL), points(20, seed=1)
    weights = (layer["w"] / layer["w"].mean()).to_numpy()
    dense = Dense(layer, noise_of(result), weights)
    assert noise_of(result).sill > 0.3
    assert_allclose(result.coefficients[TERMS], np.tile(dense.beta[1:], (len(layer), 1)), rtol=1e-8)
    assert_allclose(result.std_errors[TERMS].iloc[0], dense.errors[1:], rtol=1e-8)
    assert_allclose(result.fitted, dense.predict(layer), atol=1e-8)
    assert_allclose(result.predict(new)["fitted"], dense.predict(new), atol=1e-8)
    errors = []
    for place in range(30):
        own = layer.index == place
        without = Dense(layer[~own], noise_of(result), weights[~own])
        errors += list(weights[own] * (layer["y"][own] - without.predict(layer[own])) ** 2)
    # With several rows at a place, leaving it out also costs the others one degree of freedom.
    assert result.cv_score == pytest.approx(np.mean(errors), rel=1e-8 if repeats == 1 else 0.03)


def test_on_more_places_it_is_close_to_the_dense_model():
    layer, new = clustered(400).eval("y = y - true_x1 * x1"), points(200, seed=1)
    result = fit(layer, **GLOBAL)
    noise = noise_of(result)
    dense = Dense(layer, noise)
    assert (abs(result.coefficients[TERMS].iloc[0] - dense.beta[1:]) < 0.2 * dense.errors[1:]).all()
    assert_allclose(result.std_errors[TERMS].iloc[0], dense.errors[1:], rtol=0.03)
    assert (result.predict(new)["fitted"] - dense.predict(new)).std() < 0.03
    best = optimize.minimize(
        lambda logs: Dense(layer, type(noise)(*np.exp(logs))).deviance,
        np.log(noise[:2]),
        method="Nelder-Mead",
        options={"xatol": 0.1, "fatol": 0.1},
    )
    assert dense.deviance < best.fun + 2


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_data_decide_and_a_smooth_idle_term_is_not_selected(family):
    shares = []
    for seed in range(12):
        layer = clustered(400, seed, family)
        result = quietly(fit, layer, family=family)
        assert result.errors == "spatial"
        assert result.coefficients["x2"].mean() == pytest.approx(0.5, abs=0.15)
        published = quietly(fit, layer, family=family, tuning="bic", bandwidth=[40, 80])
        shares.append([found.selected["x3"].mean() for found in (result, published)])
        assert result.cv_score < published.cv_score
    assert np.mean(shares, axis=0)[0] < 0.2 < np.mean(shares, axis=0)[1]
    assert quietly(fit, points(400, family=family), family=family).errors == "independent"


@pytest.mark.parametrize(
    "options",
    [{"method": name} for name in ("gwen", "gwal", "lagr", "gwl", "gwr")]
    + [{"constant": "x2"}, {"tuning": "aic"}, {"criterion": "aicc"}, {"refit": False}],
    ids=str,
)
def test_every_method_takes_them_into_the_intercept(options):
    layer = clustered(200)
    layer.loc[0, "y"] = np.nan
    result = quietly(fit, layer, errors="spatial", bandwidth=[90, 150], **options)
    beta = result.coefficients
    assert result.errors == "spatial"
    assert_allclose(result.fitted, beta["const"] + (beta[TERMS] * layer[TERMS]).sum(axis=1))
    assert (result.fitted - layer["eta"]).std() < 0.43


def test_the_left_out_error_is_that_on_new_rows():
    ratios = []
    for seed in range(6):
        layer = clustered(700, seed)
        result, new = quietly(fit, layer[:250]), layer[250:]
        ratios.append(result.cv_score / ((result.predict(new)["fitted"] - new["y"]) ** 2).mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.08)


def test_the_effect_fades_and_intervals_widen_away_from_the_data():
    layer = clustered(300)
    result = fit(layer, **GLOBAL)
    away = layer[:40].assign(x1=0, x2=0, x3=0)
    near = result.predict(away, interval=0.9)
    far = quietly(result.predict, away.set_geometry(away.translate(9000, 0)), interval=0.9)
    assert far["b_const"].std() < 1e-3 * near["b_const"].std()
    assert (far["upper"] - far["lower"]).min() > 1.3 * (near["upper"] - near["lower"]).max()
    assert (far["status"] == 11).all()


def test_rows_at_one_place_share_an_effect():
    results = [fit(panel(seed=seed)) for seed in range(4)]
    assert_allclose([noise_of(r).nugget + noise_of(r).sill for r in results], 1 / 0.25, rtol=0.4)
    assert results[0].residuals.std() < 0.5
    assert "only by the rows at one place" in results[0].summary()


def test_great_circles_and_other_projections_agree():
    layer = clustered(300)
    layer = layer.set_geometry(
        layer.scale(300, 300, origin=(0, 0)).translate(3.5e5, 4.5e6)
    ).set_crs(32616)
    options = {"errors": "spatial", "bandwidth": 150, "local_linear": 0.5}
    result = fit(layer, **options)
    for other in (
        fit(layer.to_crs(4326), **options),
        fit(layer, distance="great_circle", **options),
    ):
        assert (other.fitted - result.fitted).abs().quantile(0.95) < 0.03
        assert (other.selected == result.selected).mean(axis=None) > 0.99
    turned = layer.set_geometry(layer.rotate(37, origin=(0, 0)).scale(7, 7, origin=(0, 0)))
    moved = fit(turned.set_crs(None, allow_override=True), distance="planar", **options)
    assert_allclose(moved.fitted, result.fitted, atol=1e-7)


def test_a_weak_effect_that_is_the_same_everywhere_does_not_look_regional():
    layer = points(900).eval("y = y - 0.41 * x2")
    assert 0.1 < fit(layer, tuning="bic").selected["x2"].mean() < 0.9
    assert fit(layer).coefficients["x2"].between(0.04, 0.14).all()


def test_a_given_bandwidth_is_pointed_to_spatial_errors():
    layer = clustered(300)
    assert 'Add errors="spatial"' in " ".join(fit(layer, bandwidth=200).summary().split())
    text = fit(layer, bandwidth=200, errors="spatial").summary()
    assert "of the noise is shared with places within" in text
    assert "nearby residuals are alike" not in text


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"errors": "independent", "constant": "x2", "alpha": 0.4},
        {"family": "poisson", "dispersion": "local"},
        {"family": "binomial", "method": "gwal", "bandwidth_type": "share"},
        {"method": "gwr", "errors": "spatial", "crs": 32616, "bandwidth": ["400 m", "600 m"]},
        {"method": "lagr"},
        {"method": "gwl", "bandwidth": [60, 90]},
        {"tuning": "bic", "weights": "w"},
        {"multiscale": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("draw", [clustered, points])
def test_settings_repeat_the_fit(draw, options):
    layer = draw(120, 0, options.get("family", "gaussian")).eval("w = 1 + x1**2")
    result = quietly(fit, layer, **options)
    again = quietly(geogwen.fit, layer, **result.settings)
    pd.testing.assert_frame_equal(again.to_geodataframe(), result.to_geodataframe(), rtol=1e-9)
    assert again.settings == result.settings
    assert result.settings["errors"] == result.errors != "auto"
