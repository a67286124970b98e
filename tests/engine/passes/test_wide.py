"""Sums from moments, beside rows that are weighed one by one."""

import numpy as np
import pytest
from helpers import quietly, towns
from numpy.testing import assert_allclose

import geogwen
from geogwen.engine import defaults
from geogwen.engine.neighbors import tree
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes import windows
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.means import smooth
from geogwen.engine.passes.windows import Window
from geogwen.engine.surfaces.scoring import Validation


@pytest.fixture
def both_ways(monkeypatch):
    """Return what a function gives without moments and with them."""

    def run(function):
        calls, real = [], windows.sum_wide
        monkeypatch.setattr(windows, "sum_wide", lambda *given: calls.append(1) or real(*given))
        monkeypatch.setattr(defaults, "MOMENT_PAIRS", 0)
        monkeypatch.setattr(defaults, "MOMENT_NEIGHBORS", np.inf)
        plain = function()
        assert not calls
        monkeypatch.setattr(defaults, "MOMENT_NEIGHBORS", 1)
        summed = function()
        assert calls
        return plain, summed

    return run


CASES = {
    "linear": {"local_linear": True, "weights": "weight"},
    "gwr": {"method": "gwr"},
    "epanechnikov": {"kernel": "epanechnikov", "local_linear": True},
    "boxcar": {"kernel": "boxcar", "method": "gwr"},
    "distance": {"bandwidth": "25 km", "local_linear": True},
    "all rows": {"bandwidth": 900, "local_linear": False},
    "lagr": {"method": "lagr"},
    "jackknife": {"tuning": "jackknife", "local_linear": False},
    "constant": {"constant": ["x2"], "errors": "spatial", "local_linear": False},
    "spatial": {"errors": "spatial", "local_linear": 0.5},
    "sphere": {"errors": "spatial", "local_linear": 0.5, "distance": "great_circle"},
}


@pytest.mark.parametrize("name", CASES)
def test_moments_give_the_same_fit(name, both_ways):
    layer = towns(degrees=name == "sphere")

    def answers():
        result = quietly(geogwen.fit, layer, "y ~ x1 + x2 + x3", **{"bandwidth": 300} | CASES[name])
        return result.to_geodataframe().drop(columns=layer.columns), result.cv_score

    (plain, score), (summed, same) = both_ways(answers)
    assert_allclose(summed, plain, rtol=1e-6, atol=1e-7)
    assert same == pytest.approx(score, rel=1e-7)


def test_threads_change_no_bit(monkeypatch):
    monkeypatch.setattr(defaults, "MOMENT_PAIRS", 0)
    options = {"bandwidth": 700, "local_linear": True}
    first, second = (
        quietly(geogwen.fit, towns(), "y ~ x1 + x2", n_jobs=jobs, **options) for jobs in (1, 3)
    )
    assert first.coefficients.equals(second.coefficients)


@pytest.mark.parametrize("degrees", [False, True])
def test_a_blurred_rim_moves_a_score_by_under_two_percent_of_its_error(degrees, both_ways):
    options = {"errors": "spatial", "local_linear": 0.9, "bandwidth": 1200}
    result = quietly(geogwen.fit, towns(4000, degrees), "y ~ x1 + x2", **options)
    models = result._fit.surface.local_models()
    validation = Validation.at(models, models.rows.places)

    def squares():
        return np.array([validation._pass(k, (0.9,), True, Runner())[1][0] for k in (900, 1200)])

    exact, blurred = both_ways(squares)
    error = np.std(exact[0] - exact[1]) / 4000**0.5  # Of the gap between two candidates.
    assert 1e-9 < np.abs((blurred - exact).mean(axis=1)).max() / error < 0.02


@pytest.mark.parametrize("sphere", [0.0, 1.0])
@pytest.mark.parametrize("kernel", ["bisquare", "tricube", "gaussian", "exponential"])
def test_means_match_numpy(kernel, sphere):
    random = np.random.default_rng(1)
    coords = random.normal(size=(400, 3)) * (1, 1, sphere)
    coords /= np.linalg.norm(coords, axis=1, keepdims=True) ** sphere
    places = tree.group(coords)
    points, values, mass = places.points, random.normal(size=(400, 5)), random.random(400)
    radii, built = random.uniform(0.3, 3.5, 400), tree.build(places, sphere)
    given = np.column_stack([mass, values]), points, KERNELS[kernel], Window(0, radii, 400)
    found = smooth(built, *given, Runner()).means[:, 0]
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    u = (2 * np.arcsin(np.minimum(gaps / 2, 1)) if sphere else gaps) / radii[:, None]
    weights = {
        "bisquare": np.maximum(1 - u**2, 0) ** 2,
        "tricube": np.maximum(1 - u**3, 0) ** 3,
        "gaussian": np.exp(-(u**2) / 2),
        "exponential": np.exp(-u),
    }[kernel]
    assert_allclose(found, weights @ values / (weights @ mass)[:, None], atol=1e-10)


def test_means_from_moments(both_ways):
    random = np.random.default_rng(2)
    places, values = (
        tree.group(random.random((2000, 3)) * (1, 1, 0)),
        random.normal(size=(2000, 11)),
    )
    given = np.column_stack([np.ones(2000), values]), places.points, KERNELS["bisquare"]
    where = Window.nearest(600, 2000)
    plain, summed = both_ways(lambda: smooth(tree.build(places, 0), *given, where, Runner()))
    assert_allclose(summed.means, plain.means, atol=1e-12)
    assert_allclose(summed.mass, plain.mass)
    assert_allclose(summed.own, plain.own)
