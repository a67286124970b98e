from itertools import product

import numpy as np
import pytest
from helpers import assert_seldom, changing, fit, points, quietly, respond
from numpy.testing import assert_allclose, assert_equal

from geogwen import InputError
from geogwen.inference.diagnostics import moran

FAMILIES = ["gaussian", "poisson", "binomial"]
MODELS = {"default": {}, "published": {"bandwidth": 160, "local_linear": False}}


@pytest.fixture(scope="module", params=list(product(MODELS, FAMILIES)), ids=" ".join)
def known(request):
    model, family = request.param
    layer, random = points(900, seed=2), np.random.default_rng(0)
    layer["x4"] = random.standard_normal(900)
    eta = layer["eta"] + (0.3 + layer.geometry.y / 1200) * layer["x4"]
    layer = respond(layer, eta, family, random)
    return layer, quietly(fit, layer, "y ~ x1 + x2 + x3 + x4", family, **MODELS[model])


def test_verdicts(known):
    table = known[1].structure()
    assert table["verdict"].tolist() == ["regional", "constant", "absent", "varying"]
    assert_allclose(table["share_selected"], known[1].selected.mean())
    assert "x1 matters in part of the map only." in str(table)


def test_stability(known):
    layer, result = known
    shares = result.stability(20)
    assert shares["x2"].mean() > 0.95
    assert shares["x1"][layer.geometry.x > 700].mean() > 0.95
    assert 0 < shares["x1"][layer.geometry.x < 200].mean() < 0.4


def test_local_tests(known):
    layer, result = known
    tests = result.significance()
    assert tests["sig_x1"][layer.geometry.x > 700].mean() > 0.9
    assert tests["sig_x3"].mean() < 0.02
    assert np.isfinite(tests["t_x3"]).all()  # Also where x3 is not selected.


def test_the_false_discovery_rate_is_benjamini_and_hochbergs(known):
    """A place's rate is the least, over the cut-offs that reject it, of expected over found."""
    p, fdr = known[1].significance()["p_x1"].to_numpy(), known[1].significance(correction="fdr")
    rejected = p[:, None] <= p  # A row for each place, and a column for each cut-off.
    rates = np.where(rejected, p * len(p) / rejected.sum(axis=0), 1).min(axis=1)
    assert_allclose(fdr["p_adj_x1"], rates, equal_nan=False)
    assert (fdr["sig_x1"] == (rates <= 0.05)).all()


def test_true_nulls_are_seldom_rejected_while_another_term_varies():
    tables = [fit(points(300, seed)).structure() for seed in range(120)]
    assert_seldom([table.loc["x3", "p_nonzero"] <= 0.05 for table in tables])
    assert_seldom([table.loc["x2", "p_varying"] <= 0.05 for table in tables])
    assert np.mean([table.loc["x1", "p_varying"] <= 0.05 for table in tables]) >= 0.95


def test_randomness_is_seeded_and_private(midwest):
    before = np.random.get_state()  # noqa: NPY002
    timed = fit(changing(60, 4), time="year")
    for method, n_boot in ((timed.structure, 199), (fit(points()).stability, 5)):
        assert method(n_boot=n_boot).equals(method(n_boot=n_boot))
        assert not method(n_boot=n_boot).equals(method(n_boot=n_boot, seed=1))
    midwest.plot(scheme="natural_breaks")
    assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_collinearity_is_found_and_reported():
    layer = points(300)
    layer["x3"] = layer["x3"].mask(layer.geometry.x < 500, layer["x1"] + 0.05 * layer["x3"])
    result = quietly(fit, layer, bandwidth=40, local_linear=False)
    table = result.collinearity()
    assert (table["vif_x3"][layer.geometry.x < 200] > 100).all()
    assert (table["vif_x3"][layer.geometry.x > 800] < 10).all()
    assert "strong local collinearity" in result.summary()
    everywhere = fit(layer, bandwidth=300, kernel="boxcar").collinearity()["condition_number"]
    assert_allclose(everywhere, np.sqrt(np.linalg.cond(layer[["x1", "x2", "x3"]].corr())))


def test_morans_i_matches_a_permutation_test():
    layer = points(300, seed=1)
    result = fit(layer, bandwidth=90)
    coords, e = (
        layer.get_coordinates().to_numpy(),
        (result.residuals - result.residuals.mean()).to_numpy(),
    )
    nearest = np.argsort(np.linalg.norm(coords[:, None] - coords, axis=2))[:, 1:9]
    random = np.random.default_rng(0)
    draws = np.array(
        [
            v @ v[nearest].mean(axis=1) / (v @ v)
            for v in [e, *(random.permutation(e) for _ in range(4000))]
        ]
    )
    found = moran(result._fit)
    assert found.statistic == pytest.approx(draws[0])
    assert found.p_value == pytest.approx((draws >= draws[0]).mean(), abs=0.03)


def test_refusals(midwest):
    with pytest.raises(InputError, match="keeps every term"):
        fit(points(), method="gwr").stability()
    with pytest.raises(InputError, match="at least 19"):
        fit(changing(60, 4), time="year", bandwidth=90).structure(n_boot=5)
    with pytest.raises(InputError, match="correction="):
        midwest.significance(correction="holm")
