"""Passes that do the work of many fits at once, beside those fits."""

import numpy as np
import pytest
from helpers import clustered, quietly
from numpy.testing import assert_array_equal

import geogwen
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.windows import window

FORMULA = "logit(poverty) ~ hs_grad + graduate + log(density) + log(area_km2)"
MODELS = [
    {"local_linear": False},
    {"local_linear": True, "weights": "area_km2"},
    {"local_linear": 0.5, "errors": "spatial", "formula": "y ~ x1"},
    {"method": "lagr"},
]


def local_models(counties, options):
    layer = clustered() if "formula" in options else counties  # No term varies in the counties.
    options = {"formula": FORMULA, "bandwidth": 90} | options
    return quietly(geogwen.fit, layer, **options)._fit.surface.local_models()


def one_fit(models, rows, model, **options):
    where = window(rows, model, models.bandwidth, rows.places.points, Runner())
    return fit_local(
        rows, model, where, rows.targets(), Runner(), linear=(models.linear,), **options
    )


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_one_search_for_all_draws_equals_a_fit_for_each(counties, options):
    models = local_models(counties, options)
    rows, draws = models.rows, np.random.default_rng(0).exponential(size=(4, models.rows.n))
    fits = [one_fit(models, rows.changed(prior=rows.prior * draw), models.model) for draw in draws]
    expected = sum(np.abs(out.coefficients[0, :, 0, 1:]) > 0 for out in fits)
    assert 0 < (expected % 4 > 0).mean() < 1
    assert_array_equal(models.reselect(draws, rows.places, Runner()), expected)
