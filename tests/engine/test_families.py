"""Each family's link and likelihood, and its one regression, beside statsmodels and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import KINDS, TERMS, awkward, points, quietly
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import geogwen
from geogwen.engine import canonical, status
from geogwen.engine.compiling import entry, lanes
from geogwen.engine.families import FAMILIES, Shares
from geogwen.engine.passes import Rows
from geogwen.engine.passes.glm import fit_global

LOG = sm.families.links.Log()
PEERS = {
    "gaussian": (FAMILIES["gaussian"], sm.families.Gaussian()),
    "binomial": (FAMILIES["binomial"], sm.families.Binomial()),
    "shares": (Shares(), sm.families.Binomial()),
    "poisson": (FAMILIES["poisson"], sm.families.Poisson()),
    "negative binomial": (
        replace(FAMILIES["poisson"], dispersion=0.7),
        sm.families.NegativeBinomial(alpha=0.7),
    ),
    "tweedie": (replace(FAMILIES["tweedie"], power=1.3), sm.families.Tweedie(LOG, 1.3)),
    "gamma": (FAMILIES["gamma"], sm.families.Gamma(LOG)),
}


def test_every_family_has_a_peer():
    assert set(FAMILIES) <= set(PEERS)


@pytest.mark.parametrize("name", PEERS)
def test_a_family_agrees_with_statsmodels(name):
    (family, peer), ones = PEERS[name], np.ones(50)
    eta, other = np.random.default_rng(0).normal(size=(2, 50))
    mean, y = family.mean(eta), family.mean(other)
    assert_allclose(mean, peer.link.inverse(eta))
    assert_allclose(family.link(mean), eta)
    assert_allclose(family.link.slope(mean), peer.link.inverse_deriv(eta))
    assert_allclose(family.row_variance(mean, ones), peer.variance(mean))
    assert_allclose(family.row_deviance(y, mean, ones).sum(), peer.deviance(y, mean))
    score, information = family.score_and_information(y, mean, ones)
    up, down = (family.row_deviance(y, family.mean(eta + step), ones) for step in (1e-6, -1e-6))
    assert_allclose(score, (down - up) / 4e-6, rtol=1e-5)
    assert_allclose(information, peer.weights(mean))


def test_likelihoods_agree_with_scipy():
    random = np.random.default_rng(0)
    mu, size = random.uniform(0.05, 0.9, 40), random.integers(1, 30, 40).astype(float)
    k = random.binomial(size.astype(int), 0.4)
    for name, phi, expected in [
        ("poisson", 0.0, stats.poisson.logpmf(k, size * mu)),
        ("poisson", 0.5, stats.nbinom.logpmf(k, 2, 2 / (2 + size * mu))),
        ("binomial", 0.0, stats.binom.logpmf(k, size, mu)),
        ("binomial", 0.25, stats.betabinom.logpmf(k, size, 4 * mu, 4 * (1 - mu))),
    ]:
        family = replace(FAMILIES[name], dispersion=phi)
        assert_allclose(family.log_likelihood(k / size, mu, size), expected)
    variance = stats.betabinom.var(size, 4 * mu, 4 * (1 - mu)) / size**2
    assert_allclose(family.row_variance(mu, size), variance)
    y, shape = k + 0.5, size / 3
    found = replace(FAMILIES["gamma"], dispersion=3).log_likelihood(y, mu, size)
    assert_allclose(found, stats.gamma.logpdf(y, shape, scale=mu / shape))
    found = replace(FAMILIES["gaussian"], dispersion=3).log_likelihood(y, mu, size)
    assert_allclose(found, stats.norm.logpdf(y, mu, shape**-0.5))


@pytest.mark.parametrize("power", [1.15, 1.5, 1.9])
def test_the_tweedie_density_is_a_poisson_sum_of_gammas(power):
    y, mu, phi = np.append(0, np.geomspace(0.01, 60, 39)), 2.0, 1.7
    rate, parts = mu ** (2 - power) / (phi * (2 - power)), np.arange(1, 400)[:, None]
    shape, scale = (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)
    terms = stats.poisson.logpmf(parts, rate) + stats.gamma.logpdf(y[1:], parts * shape, 0, scale)
    family = replace(FAMILIES["tweedie"], dispersion=phi, power=power)
    found = family.log_likelihood(y, np.full(40, mu), np.ones(40))
    assert_allclose(found, [-rate, *special.logsumexp(terms, axis=0)])


@pytest.mark.parametrize("name", ["binomial", "poisson"])
def test_the_shift_gives_the_mean_over_unseen_noise(name):
    family, eta = replace(FAMILIES[name], fitted=True), np.array([-9, -3, -0.4, 0, 2.5])
    for variance in (0.1, 2.0):
        noise = stats.norm(0, variance**0.5)
        expected = integrate.quad_vec(lambda u, at=noise.pdf: family.mean(eta + u) * at(u), -15, 15)
        found = family.mean(eta + family.mean_shift(eta, variance))
        assert_allclose(found, expected[0], rtol=1e-3)


@entry
def compiled_forms(code, y, eta, out):
    for i in range(0, len(y), 8):
        given = lanes.read(y, i), lanes.read(eta, i)
        residual, variance = canonical.residual_and_variance(code, given[0], given[1])
        lanes.write(out, (0, i), residual)
        lanes.write(out, (1, i), variance)
        lanes.write(out, (2, i), canonical.unit_loss(code, given[0], given[1]))
    for i in range(len(y)):
        out[3, i] = canonical.link(code, y[i])


@pytest.mark.parametrize(
    ("name", "cumulant"), [("binomial", lambda eta: np.logaddexp(0, eta)), ("poisson", np.exp)]
)
def test_a_family_is_the_same_when_compiled(name, cumulant):
    family, out = FAMILIES[name], np.empty((4, 48))
    eta, other = np.random.default_rng(0).normal(size=(2, 48))
    mean, y = family.mean(eta), family.mean(other)
    compiled_forms(family.link.code, y, eta, out)
    assert_allclose(out, [y - mean, family.variance(mean), 2 * (cumulant(eta) - y * eta), other])


def as_rows(x, y, weight):
    coords = np.random.default_rng(0).random((len(y), 3))
    return Rows.build(coords, np.vstack([x.T, y, weight, np.ones(len(y))]), 0)


@pytest.mark.parametrize("name", PEERS)
def test_one_regression_agrees_with_statsmodels(name):
    (family, peer), random = PEERS[name], np.random.default_rng(1)
    x, weight = random.normal(size=(200, 2)) * [1e-3, 1e4] + [0, 1e6], random.uniform(1, 3, 200)
    y = family.mean(600 * x[:, 0] + random.normal(size=200))
    found = fit_global(as_rows(x, y, weight), family)
    expected = sm.GLM(y, sm.add_constant(x), peer, var_weights=weight).fit(scale=1.0, tol=1e-12)
    assert_allclose(found.coefficients, expected.params, rtol=1e-5)
    assert_allclose(found.variances, expected.bse**2, rtol=1e-5)
    assert found.dispersion == pytest.approx(expected.pearson_chi2 / weight.sum())


def test_separated_outcomes_get_a_finite_regression_and_a_status():
    x = np.linspace(-1, 1, 60)[:, None]
    found = fit_global(as_rows(x, 1.0 * (x[:, 0] > 0), np.ones(60)), FAMILIES["binomial"])
    assert found.status == status.SEPARATION
    assert 3 < found.coefficients[1] < 30


@pytest.mark.parametrize("kind", KINDS)
def test_the_global_model_of_each_kind_agrees_with_statsmodels(kind):
    layer = points(500, 2)
    layer = awkward(layer, kind, 0.7 * layer["x1"] - 0.5)
    result = quietly(geogwen.fit, layer, y="y", x=TERMS, errors="independent", **KINDS[kind])
    family, size, x = result._fit.family, layer["size"], sm.add_constant(layer[TERMS])
    if kind == "counts":
        both = sm.NegativeBinomial(layer["y"], x, exposure=size).fit(disp=0)
        assert family.dispersion == pytest.approx(both.params["alpha"], rel=0.03)
        peer = sm.families.NegativeBinomial(alpha=family.dispersion)
        expected = sm.GLM(layer["y"], x, peer, exposure=size).fit()
    elif kind in ("amounts", "positive"):
        peer = sm.families.Tweedie(LOG, getattr(family, "power", 2))
        expected = sm.GLM(layer["y"], x, peer).fit()
    else:  # Williams's weights, for trials that correlate.
        weights = size / (1 + (size - 1) * family.dispersion / (1 + family.dispersion))
        model = sm.GLM(layer["y"] / size, x, sm.families.Binomial(), var_weights=weights)
        expected = model.fit(scale="X2" if kind == "shares" else 1.0)
    table = result.global_model()
    assert_allclose(table["estimate"], expected.params, atol=1e-5)
    assert_allclose(table["std_error"], expected.bse, rtol=1e-4)
