import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import reference
from helpers import FORMULA, TERMS, arrays, clustered, fit, points, quietly
from mgwr.gwr import MGWR
from mgwr.sel_bw import Sel_BW
from numpy.testing import assert_allclose
from reference_default import Atlas
from scipy import optimize

import geogwen
from geogwen.engine import defaults
from geogwen.engine.surfaces.multiscale import backfitting, standard, term


@pytest.mark.filterwarnings("ignore")
def test_georgia_matches_mgwr(pysal):
    table = pd.read_csv(pysal / "georgia" / "GData_utm.csv")
    terms = ["PctFB", "PctBlack", "PctRural"]
    values = table[["PctBach", *terms]]
    values = (values - values.mean()) / values.std(ddof=0)
    data = table[["X", "Y"]].to_numpy(), values[["PctBach"]].to_numpy(), values[terms].to_numpy()
    selector = Sel_BW(*data, multi=True, n_jobs=1)
    bandwidths = selector.search(tol_multi=1e-7)
    peer = MGWR(*data, selector, n_jobs=1).fit()
    layer = gpd.GeoDataFrame(values, geometry=gpd.points_from_xy(*data[0].T))
    options = {"y": "PctBach", "x": terms, "method": "gwr", "multiscale": True}
    result = geogwen.fit(layer, bandwidth=list(bandwidths), **options)
    assert_allclose(result.coefficients, peer.params, rtol=0, atol=1e-3)
    assert_allclose(result.std_errors, peer.bse, rtol=0, atol=1e-3)
    assert result.aicc == pytest.approx(peer.aicc, abs=0.01)
    assert geogwen.fit(layer, **options).aicc < peer.aicc + 1


@pytest.fixture(scope="module")
def selected():
    return fit(points(800), multiscale=True)


def test_terms_come_out_regional_constant_and_absent(selected):
    layer = points(800)
    assert np.isfinite(selected.bandwidths["x1"])
    assert selected.selected["x1"][layer.geometry.x < 250].mean() < 0.1
    assert selected.bandwidths["x2"] == np.inf
    assert np.isnan(selected.bandwidths["x3"])
    assert (selected.coefficients["x3"] == 0).all()
    truth = np.column_stack([layer["true_x1"], np.full(800, 0.5), np.zeros(800)])
    errors = [((r.coefficients[TERMS] - truth) ** 2).mean().sum() for r in (selected, fit(layer))]
    assert errors[0] < 1.1 * errors[1]  # With one term that varies, they are much alike.


def scales(seed):
    """x1 has a step, x2 a gentle trend, and x3 is idle, under noise that clusters."""
    layer = clustered(700, seed).assign(true_x2=lambda t: 0.1 + 0.8 * t.geometry.y / 1000)
    return layer.eval("y = y + (true_x2 - 0.5) * x2")


def test_it_has_the_defaults_noise_and_verdicts_and_a_bandwidth_for_each():
    errors = []
    for seed in range(3):
        layer = scales(seed)
        result, default = fit(layer, multiscale=True), fit(layer)
        assert result.errors == "spatial"
        tests = ["p_nonzero", "p_varying", "effect", "lower", "upper"]
        assert_allclose(result.structure()[tests], default.structure()[tests])
        assert result.bandwidths["x2"] > 1.5 * result.bandwidths["x1"]
        truth = layer[["true_x1", "true_x2"]].to_numpy()
        maps = (one.coefficients[["x1", "x2"]] for one in (result, default))
        errors.append([((beta - truth) ** 2).mean(axis=None) for beta in maps])
    assert np.divide(*np.mean(errors, axis=0)) < 1


def test_settings_repeat_it_without_a_search():
    layer = scales(0)
    result = fit(layer, multiscale=True)
    again = geogwen.fit(layer, **result.settings)
    assert len(result.search) > 0 == len(again.search)
    pd.testing.assert_frame_equal(again.to_geodataframe(), result.to_geodataframe())


def test_a_varying_term_is_the_local_regression_of_what_the_others_leave(monkeypatch):
    monkeypatch.setattr(defaults, "BLOCK_SWEEPS", 40)
    layer = points(150)
    options = {"method": "gwr", "multiscale": True, "errors": "spatial"}
    result = fit(layer, bandwidth=[150, 50, 120, 90], **options)
    (coords, x, y), beta = arrays(layer), result.coefficients[TERMS].to_numpy()
    whitener = Atlas(coords).whitener(result._fit.surface.description.noise[:2])
    ones, x, y = whitener.sum(axis=1), whitener @ (x - x.mean(axis=0)), whitener @ (y - y.mean())

    def local(design, response, k):
        weights = (reference.neighborhood(coords, at, k)[0] for at in coords)
        return np.array([reference.hat(design, w) @ response for w in weights])

    residuals = y - (x * beta).sum(axis=1)
    residuals -= ones * local(ones[:, None], residuals, 150)[:, 0]
    for j, k in enumerate([50, 120, 90]):
        expected = local(np.c_[ones, x[:, j]], residuals + x[:, j] * beta[:, j], k)
        assert_allclose(beta[:, j], expected[:, 1], atol=1e-7)


def test_a_curve_has_one_bandwidth_and_no_origin():
    layer = points(500).eval("y = y + true_x1 * x3**2 / 2")
    result = quietly(fit, layer, FORMULA + " + x3^2", multiscale=True)
    assert result.bandwidths["x3"] == result.bandwidths["x3_pow_2"] < np.inf
    moved = quietly(fit, layer.eval("x1 = 1e3 * x1 + 1e5"), FORMULA + " + x3^2", multiscale=True)
    assert_allclose(moved.fitted, result.fitted, atol=1e-6)


@pytest.mark.parametrize("constant", [[], ["const"], ["const", *TERMS]], ids=str)
def test_it_is_saved_and_predicts_its_own_rows(constant, tmp_path):
    layer = clustered(200)
    result = quietly(fit, layer, multiscale=True, constant=constant)
    result.save(tmp_path / "a.gwen")
    loaded = geogwen.load(tmp_path / "a.gwen")
    assert_allclose(loaded.predict(layer)["fitted"], result.fitted)
    assert loaded.summary() == result.summary()


def test_the_left_out_error_is_close_to_that_on_new_rows(selected):
    new = selected.predict(points(20_000, seed=1))
    excess = ((new["fitted"] - new["eta"]) ** 2).mean()
    layer = points(800)
    assert selected.cv_score == pytest.approx(
        ((layer["y"] - layer["eta"]) ** 2).mean() + excess, rel=0.04
    )


def test_cells_and_probes_stay_close_to_the_exact_fit(monkeypatch):
    options = {"method": "gwr", "multiscale": True, "bandwidth": [1000, 100, 1100, 600]}
    quick = fit(points(1100), **options)
    monkeypatch.setattr(term, "EXACT_ROWS", 10**6)
    monkeypatch.setattr(standard, "EXACT_ERRORS", 10**6)
    exact = fit(points(1100), **options)
    assert (
        0
        < ((quick.coefficients - exact.coefficients) / exact.std_errors).abs().max(axis=None)
        < 0.3
    )
    assert (quick.std_errors / exact.std_errors - 1).abs().mean(axis=None) < 0.07
    assert quick.effective_parameters == pytest.approx(exact.effective_parameters, rel=0.05)


def test_a_held_term_matches_the_mixed_gwr_formula():
    layer = points()
    coords, x, y = arrays(layer)
    z = reference.design(x[:, [0, 2]])
    hats = np.array([reference.hat(z, reference.neighborhood(coords, at, 60)[0]) for at in coords])
    rest = np.eye(200) - np.einsum("ij,ijk->ik", z, hats)
    value = np.linalg.lstsq(rest @ x[:, [1]], rest @ y)[0][0]
    result = fit(layer, method="gwr", bandwidth=60, constant=["x2"])
    assert_allclose(result.coefficients["x2"], value)
    assert_allclose(
        result.coefficients[["const", "x1", "x3"]], hats @ (y - value * x[:, 1]), atol=1e-9
    )
    assert result.std_errors["x2"][0] == pytest.approx(0.5 / np.sqrt(200 * 0.8), rel=0.3)


@pytest.mark.parametrize(
    "options", [{"constant": TERMS}, {"constant": ["const", "x3"], "multiscale": True}], ids=str
)
def test_held_terms_have_one_value(options):
    result = quietly(fit, points(), **options)
    assert (result.coefficients[options["constant"]].nunique() == 1).all()
    beta = result.coefficients
    assert_allclose(result.fitted, beta["const"] + (beta[TERMS] * points()[TERMS]).sum(axis=1))


def test_backfitting_that_does_not_converge_warns(monkeypatch):
    monkeypatch.setattr(backfitting, "MAX_SWEEPS", 1)
    with pytest.warns(geogwen.GeogwenWarning, match="did not converge") as caught:
        result = fit(points(correlation=0.95), method="gwr", multiscale=True, bandwidth=40)
    assert re.search(r"converge for .*'x\d'.*constant=\['x\d'\]", str(caught[0].message))
    assert (result.status == 6).all()


def test_extrapolated_sweeps_solve_the_same_equations(monkeypatch):
    options = {"method": "gwr", "multiscale": True, "bandwidth": 60}
    monkeypatch.setattr(backfitting, "_PLAIN_SWEEPS", 10**6)
    plain = fit(points(120, correlation=0.9), **options)
    monkeypatch.setattr(backfitting, "_PLAIN_SWEEPS", 2)
    monkeypatch.setattr(backfitting, "MAX_SWEEPS", 60)
    quick = fit(points(120, correlation=0.9), **options)
    assert_allclose(quick.coefficients, plain.coefficients, atol=1e-4)
    assert_allclose(quick.std_errors, plain.std_errors, rtol=1e-3)


def test_every_tool_works(selected):
    layer = points(800)
    assert selected.structure()["verdict"].tolist() == ["regional", "constant", "absent"]
    tests, shares = selected.significance(), selected.stability(10)
    assert tests["sig_x1"][layer.geometry.x > 700].mean() > 0.9 > 0.02 > tests["sig_x3"].mean()
    assert shares["x2"].min() == 1
    assert shares["x1"][layer.geometry.x < 200].mean() < 0.4 > shares["x3"].mean()
    assert selected.collinearity()["vif_x1"].between(1, 3).all()
    new = selected.predict(points(4000, seed=1), interval=0.9)
    assert new["y"].between(new["lower"], new["upper"]).mean() == pytest.approx(0.9, abs=0.03)


def test_leverage_is_how_a_rows_own_response_moves_its_fit():
    layer, options = (
        points(100),
        {"method": "gwr", "multiscale": True, "bandwidth": [60, 30, 90, 90]},
    )
    result = fit(layer, **options)
    layer.loc[7, "y"] += 1
    moved = fit(layer, **options).fitted[7] - result.fitted[7]
    assert result.influence()["leverage"][7] == pytest.approx(moved, abs=1e-4)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_and_proportions(family, tmp_path):
    layer = points(500, family=family)
    result = fit(layer, family=family, multiscale=True)
    assert (result.coefficients["x1"] - layer["true_x1"]).abs().mean() < 0.13
    assert ((result.coefficients["x2"] - 0.5).abs() < 3 * result.std_errors["x2"]).mean() > 0.9
    assert result.std_errors["x2"].median() < 0.08
    assert np.isnan(result.bandwidths["x3"])
    assert result.fitted.sum() == pytest.approx(layer["y"].sum(), rel=0.03)
    result.save(tmp_path / "a.gwen")
    assert_allclose(geogwen.load(tmp_path / "a.gwen").predict(layer)["fitted"], result.fitted)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_held_term_of_counts_matches_numpy(family):
    layer = points(120, family=family)
    (coords, x, y), size = arrays(layer), layer["size"].to_numpy()
    z, held = reference.design(x[:, [0, 2]]), x[:, 1]
    kernels = [reference.neighborhood(coords, at, 70)[0] for at in coords]

    def moments(eta):
        mean = np.exp(eta) if family == "poisson" else 1 / (1 + np.exp(-eta))
        return size * mean, size * mean * (1 if family == "poisson" else 1 - mean)

    def local_fits(value):
        fits = np.zeros((120, 3))
        for beta, w in list(zip(fits, kernels, strict=True)) * 9:
            mean, variance = moments(z @ beta + value * held)
            beta += reference.hat(z, w * variance) @ ((y - mean) / variance)
        return fits

    def score(value):
        mean, variance = moments((z * local_fits(value)).sum(axis=1) + value * held)
        smoothed = [z[i] @ reference.hat(z, w * variance) @ held for i, w in enumerate(kernels)]
        return (held - smoothed) @ (y - mean)

    value = optimize.newton(score, 0.5, tol=1e-10)
    result = fit(layer, family=family, method="gwr", bandwidth=70, constant=["x2"])
    assert_allclose(result.coefficients["x2"], value, atol=1e-6)
    assert_allclose(result.coefficients[["const", "x1", "x3"]], local_fits(value), atol=1e-6)
    searched = fit(layer, family=family, constant=["x2"]).coefficients["x2"]
    assert_allclose(searched, value, atol=result.std_errors["x2"][0])
