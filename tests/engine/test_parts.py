"""The parts of a model, each beside an independent version, and all their combinations."""

import itertools

import numpy as np
import pytest
import reference
import statsmodels.api as sm
from helpers import changing, fit, points, quietly
from numpy.testing import assert_allclose, assert_array_equal

from geogwen.engine.families import FAMILIES
from geogwen.engine.neighbors.kernels import KERNELS
from geogwen.engine.passes import Runner
from geogwen.engine.regression import eliminate_backward, least_squares
from geogwen.prepare.choices import CHOICES


def test_the_options_offer_every_kernel_and_family():
    assert CHOICES["kernel"] == tuple(KERNELS)
    assert CHOICES["family"] == tuple(FAMILIES)
    assert [kernel.code for kernel in KERNELS.values()] == list(range(len(KERNELS)))


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_in_time_is_the_one_in_space(name):
    u = np.append(np.random.default_rng(0).uniform(0, 3, 101), [0, 1, 40, 1e200])
    with np.errstate(all="ignore"):
        expected = np.nan_to_num(reference.KERNELS[name](u))
    assert_allclose(KERNELS[name].weights(u), expected, rtol=1e-11, atol=1e-15)


@pytest.mark.parametrize("seed", range(5))
def test_least_squares_and_elimination_agree_with_statsmodels(seed):
    random = np.random.default_rng(seed)
    x = (random.normal(size=(80, 7)) + random.normal(size=(80, 1))) * 10.0 ** np.arange(-3, 4)
    y = x @ (random.normal(0, 0.3, 7) / x.std(axis=0)) + random.normal(size=80)
    found, peer = least_squares(x, y), sm.OLS(y, x).fit()
    assert_allclose(found.coefficients, peer.params)
    assert_allclose(np.linalg.norm(found.influence, axis=0), peer.HC0_se)

    def t_squared(kept):
        return sm.OLS(y, x[:, kept]).fit().tvalues ** 2

    kept = eliminate_backward(t_squared, np.arange(7), 2, 4.0)
    assert kept[:2].tolist() == [0, 1]
    assert (t_squared(kept)[2:] > 4).all()
    assert len(kept) < 7


@pytest.mark.parametrize("options", [{"local_linear": True}, {"method": "lagr"}], ids=str)
def test_a_resampled_selection_is_a_fit_with_those_weights(options):
    layer, draws = points(), np.random.default_rng(0).exponential(size=(4, 200))
    draws /= draws.mean(axis=1, keepdims=True)
    fits = [fit(layer.assign(w=w), weights="w", bandwidth=60, alpha=1, **options) for w in draws]
    expected = sum(one.selected.to_numpy(int) for one in fits)
    outcome = fit(layer, bandwidth=60, alpha=1, **options)._fit
    at = outcome.data.positions
    found = outcome.surface.reselect(draws[:, at], outcome.places, Runner())
    assert 0 < (expected % 4 > 0).mean() < 1
    assert_array_equal(found, expected[at])


def test_weighted_gwr_with_a_constant_term_has_intervals():
    layer = points().assign(w=np.random.default_rng(0).uniform(1, 3, 200))
    ends = fit(layer, method="gwr", weights="w", constant=["x2"], bandwidth=80).intervals()
    assert (ends["lo_x2"] < 0.5).all()
    assert (ends["hi_x2"] > 0.5).all()


PARTS = [
    ("family", ["gaussian", "poisson"]),
    ("errors", ["independent", "spatial"]),
    ("robust", [False, True]),
    ("multiscale", [False, True]),
    ("time", [None, "year"]),
]


@pytest.mark.parametrize("values", list(itertools.product(*dict(PARTS).values())), ids=str)
def test_the_parts_combine(values):
    options = dict(zip(dict(PARTS), values, strict=True))
    layer = changing(70, 3, family=options["family"], growth=0)
    beta = quietly(fit, layer, **options).coefficients
    east = layer.geometry.x
    assert beta["x1"][east > 750].mean() - beta["x1"][east < 250].mean() > 0.4
    assert beta["x3"].abs().mean() < 0.1
