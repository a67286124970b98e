"""Resampled sums from shared patterns, beside a fit for each draw."""

import numpy as np
import pytest
from helpers import quietly, towns
from numpy.testing import assert_allclose, assert_array_equal

import geogwen
from geogwen.engine import status
from geogwen.engine.passes import mixtures, resampling, wide
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.windows import window

CASES = {
    "spatial": {"errors": "spatial", "local_linear": 0.9},
    "sphere": {"errors": "spatial", "local_linear": 0.5, "distance": "great_circle"},
    "weights": {"errors": "independent", "local_linear": 0.5, "weights": "weight"},
    "constant": {"errors": "independent", "local_linear": False, "kernel": "epanechnikov"},
    "distance": {"errors": "independent", "local_linear": 0.5, "bandwidth": "25 km"},
    "lagr": {"errors": "independent", "method": "lagr"},
}


@pytest.fixture(autouse=True)
def always_wide(monkeypatch):
    monkeypatch.setattr(wide, "_WORTH", 0)
    monkeypatch.setattr(wide, "FEWEST", 1)


def local_models(layer, **options):
    options = {"tuning": "refit_bic", "bandwidth": 400} | options
    return quietly(geogwen.fit, layer, "y ~ x1 + x2 + x3", **options)._fit.surface.local_models()


def exact(models, draw):
    rows = models.rows.changed(prior=models.rows.prior * draw)
    where = window(rows, models.model, models.bandwidth, rows.places.points, Runner())
    options = {"linear": (models.linear,), "variances": True}
    return fit_local(rows, models.model, where, rows.targets(), Runner(), **options)


def assert_close_to_exact(models, monkeypatch):
    """Check the coefficients of every term at every place, and then what is selected."""
    places, draws = models.rows.places, np.random.default_rng(0).exponential(size=(5, 900))
    counts = sum(np.abs(exact(models, draw).coefficients[0, :, 0, 1:]) > 0 for draw in draws)
    assert (counts % 5 > 0).any()
    assert (models.reselect(draws, places, Runner()) == counts).mean() > 0.995
    found, plain = [], models.unselected()
    monkeypatch.setattr(resampling, "_selected", lambda out: found.append(out) or 0)
    plain.reselect(draws[:1], places, Runner.serial())
    order = np.random.default_rng(0).permutation(len(found))
    slopes = np.vstack([found[i].coefficients[0, :, 0, 1:] for i in np.argsort(order)])
    usual = exact(plain, 1.0)
    errors = np.sqrt(usual.coefficients[0, :, 1, 1:] * usual.dispersion[0, :, None])
    gaps = np.abs(slopes - exact(plain, draws[0]).coefficients[0, :, 0, 1:]) / errors
    assert 1e-7 < np.nanmax(gaps) < 0.02
    assert_array_equal(np.isnan(slopes), np.isnan(errors))


@pytest.mark.parametrize("name", CASES)
def test_no_coefficient_moves_by_two_percent_of_its_error(name, monkeypatch):
    assert_close_to_exact(local_models(towns(degrees=name == "sphere"), **CASES[name]), monkeypatch)


@pytest.mark.parametrize(
    "change",
    [
        lambda layer: {"x2": layer["x1"] + 1e-4 * (layer["x2"] - 1e6)},
        lambda layer: {"x1": 1e25 * layer["x1"]},
        lambda layer: {"y": 1e-25 * layer["y"]},
        lambda layer: {"x1": layer["x1"] ** 5},
        lambda layer: {"x1": layer["x1"].mask(layer.index == 7, 1e4)},
    ],
    ids=["nearly collinear", "huge", "tiny", "heavy tails", "one wild value"],
)
def test_awkward_columns_too(change, monkeypatch):
    layer = towns()
    assert_close_to_exact(
        local_models(layer.assign(**change(layer)), **CASES["weights"]), monkeypatch
    )


def test_nothing_is_selected_where_there_is_one_outcome():
    layer = towns()
    layer.loc[layer.geometry.x < layer.geometry.x.quantile(0.7), "y"] = 0.3
    models = local_models(layer, bandwidth=150, **CASES["weights"])
    flat = exact(models, 1.0).status[0] == status.ONE_OUTCOME
    counts = models.reselect(np.ones((1, 900)), models.rows.places, Runner())
    assert flat.any()
    assert counts[~flat].any()
    assert not counts[flat].any()


def test_threads_change_no_count():
    models = local_models(towns(), **CASES["spatial"])
    draws = np.random.default_rng(0).exponential(size=(9, 900))
    one, three = (models.reselect(draws, models.rows.places, Runner(jobs)) for jobs in (1, 3))
    assert_array_equal(one, three)


def test_few_patterns_give_all_weights():
    at = np.linspace(0, 1, 500)
    weights = np.maximum(1 - (at - np.linspace(0.4, 0.6, 200)[:, None]) ** 2 / 0.1, 0) ** 2
    shares, patterns = mixtures._mix(weights[:, None], np.ones(500), slice(None))
    gaps = np.linalg.norm(shares @ patterns - weights, axis=1) / np.linalg.norm(weights, axis=1)
    assert_allclose(gaps, 0, atol=mixtures.TOLERANCE)
    assert len(patterns) < 20
