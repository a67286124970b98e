"""Passes that do the work of many fits at once, beside those fits."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import quietly
from numpy.testing import assert_allclose, assert_array_equal

import geogwen
from geogwen.engine.passes.dispatch import Runner
from geogwen.engine.passes.fits import fit_local
from geogwen.engine.passes.windows import window

FORMULA = "logit(poverty) ~ hs_grad + graduate + log(density) + log(area_km2)"
MODELS = [
    {"local_linear": False},
    {"local_linear": True, "weights": "area_km2"},
    {"local_linear": 0.5, "errors": "spatial"},
    {"method": "lagr"},
]


def local_models(counties, options):
    return quietly(
        geogwen.fit, counties, FORMULA, bandwidth=90, **options
    )._fit.surface.local_models()


def one_fit(models, rows, model, **options):
    where = window(rows, model, models.bandwidth, rows.places.points, Runner())
    return fit_local(
        rows, model, where, rows.targets(), Runner(), linear=(models.linear,), **options
    )


@pytest.mark.parametrize("leave_out", [False, True])
@pytest.mark.parametrize("options", MODELS[:3], ids=str)
def test_dropping_each_term_equals_fitting_without_it(counties, options, leave_out):
    models, dropped = local_models(counties, options), [None, 0, 1, 2]
    columns = np.random.default_rng(0).normal(size=(models.rows.n, 4, 9))
    found, leverage = models.residuals_without(dropped, columns, Runner(), leave_out=leave_out)
    for v, j in enumerate(dropped):
        rows = models.rows.without([] if j is None else [j]).changed(y=columns[:, v, 2 * v + 2])
        out = one_fit(models, rows, models.model.unselected(), leave_out=leave_out)
        assert_allclose(found[:, v, 2 * v + 2], rows.y - out.predictions[0, :, 0], atol=2e-5)
        assert_allclose(leverage[:, v], out.predictions[0, :, 2], rtol=1e-4)


@pytest.mark.parametrize("options", MODELS[:3], ids=str)
def test_a_left_out_residual_and_its_leverage_give_the_usual_one(counties, options):
    models = local_models(counties, options)
    column = models.rows.x[:, :1, None]
    usual, left = (
        models.residuals_without([0], column, Runner(), leave_out=o) for o in (False, True)
    )
    shrunk = left.values[:, 0, 0] / (1 + models.rows.mass * left.unit_leverage[:, 0])
    # A guarded model shrinks its gradients by a little less without the row.
    margin = 0.01 if models.model.guarded else 1e-6
    assert np.std(shrunk - usual.values[:, 0, 0]) < margin * usual.values.std()
    assert np.std(left.values - usual.values) > 0.05 * usual.values.std()


def test_a_twin_stands_in_for_a_dropped_term(counties):
    models = local_models(counties, MODELS[0])
    table = models.rows.table.copy()
    table[1] = 2 * table[0]
    twins = replace(models, rows=replace(models.rows, table=table))
    left = twins.residuals_without([0], table[0][:, None, None], Runner(), leave_out=False)
    assert np.abs(left.values).max() < 1e-5 * table[0].std()


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_one_search_for_all_draws_equals_a_fit_for_each(counties, options):
    models = local_models(counties, options)
    rows, draws = models.rows, np.random.default_rng(0).exponential(size=(4, models.rows.n))
    fits = [one_fit(models, rows.changed(prior=rows.prior * draw), models.model) for draw in draws]
    expected = sum(np.abs(out.coefficients[0, :, 0, 1:]) > 0 for out in fits)
    assert 0 < (expected % 4 > 0).mean() < 1
    assert_array_equal(models.reselect(draws, rows.places, Runner()), expected)
