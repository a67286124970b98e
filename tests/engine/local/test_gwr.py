"""Unselected fits against GWR4's files, mgwr, statsmodels and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from helpers import TERMS, arrays, fit, points, quietly
from mgwr.gwr import GWR
from numpy.testing import assert_allclose
from scipy import stats

import geogwen

GEORGIA = ["PctRural", "PctPov", "PctBlack"]


def gwr4(path, prefix, terms):
    table = pd.read_csv(path, skipinitialspace=True)
    return table[[prefix + name for name in ["Intercept", *terms]]].to_numpy()


def georgia(pysal, **options):
    path = pysal / "georgia" / "GData_utm.csv"
    return geogwen.fit(path, y="PctBach", x=GEORGIA, location=("X", "Y"), method="gwr", **options)


@pytest.mark.parametrize(
    ("name", "options", "trace", "aicc"),
    [
        ("BS_NN", {"bandwidth": 90}, 14.925095, 896.462831),
        (
            "GS_F",
            {"bandwidth": 87308.298470, "bandwidth_type": "distance", "kernel": "gaussian"},
            16.304601,
            895.290158,
        ),
    ],
)
def test_georgia_matches_gwr4(pysal, name, options, trace, aicc):
    result = georgia(pysal, **options)
    expected = gwr4(pysal / "georgia" / f"georgia_{name}_listwise.csv", "est_", GEORGIA)
    assert_allclose(result.coefficients, expected, rtol=0, atol=1e-5)
    assert result.effective_parameters == pytest.approx(trace, abs=1e-5)
    assert result.aicc == pytest.approx(aicc, abs=1e-5)


@pytest.mark.parametrize(("kernel", "k"), [("bisquare", 90), ("gaussian", 20), ("exponential", 5)])
def test_georgia_matches_mgwr(pysal, kernel, k):
    table = pd.read_csv(pysal / "georgia" / "GData_utm.csv")
    data = (table[columns].to_numpy() for columns in (["X", "Y"], ["PctBach"], GEORGIA))
    peer = GWR(*data, k, kernel=kernel, n_jobs=1).fit()
    result = georgia(pysal, bandwidth=k, kernel=kernel)
    tests, close = result.significance(), {"rtol": 0, "atol": 1e-6}
    assert_allclose(result.coefficients, peer.params, **close)
    assert_allclose(result.std_errors, peer.bse, **close)
    assert_allclose(result.to_geodataframe()["local_r2"], peer.localR2.ravel(), **close)
    assert result.aicc == pytest.approx(peer.aicc, abs=1e-6)
    assert_allclose(tests.filter(regex="^t_"), peer.tvalues, **close)
    assert tests.attrs["corrected_level"] == pytest.approx(peer.adj_alpha[1])
    critical = stats.t.isf(peer.adj_alpha[1] / 2, 159 - peer.tr_S)
    assert (tests.filter(regex="^sig_").to_numpy() == (np.abs(peer.tvalues) > critical)).all()
    assert_allclose(
        result.collinearity().filter(like="vif_"), peer.local_collinearity()[1], **close
    )
    assert_allclose(result.influence(), np.hstack([peer.std_res, peer.influ, peer.cooksD]), **close)


def test_tokyo_poisson_matches_gwr4(pysal):
    terms = ["OCC_TEC", "OWNH", "POP65", "UNEMP"]
    result = geogwen.fit(
        pysal / "tokyo" / "Tokyomortality.csv",
        y="db2564",
        x=terms,
        location=("X_CENTROID", "Y_CENTROID"),
        method="gwr",
        family="poisson",
        exposure="eb2564",
        bandwidth=100,
    )
    path = pysal / "tokyo" / "tokyo_BS_NN_OFF_listwise.csv"
    assert_allclose(result.coefficients, gwr4(path, "est_", terms), rtol=0, atol=1e-4)
    assert_allclose(result.std_errors, gwr4(path, "se_", terms), rtol=0, atol=1e-4)
    assert result.aicc == pytest.approx(367.110273, abs=1e-3)


def test_clearwater_logistic_matches_gwr4(shared):
    terms = ["Elev", "Slope", "SinAspct", "CosAspct", "AbsSouth", "DistStrm"]
    result = geogwen.fit(
        shared / "clearwater" / "landslides.csv",
        y="Landslid",
        x=terms,
        location=("X", "Y"),
        method="gwr",
        family="binomial",
        bandwidth=158,
    )
    path = shared / "clearwater" / "clearwater_BS_NN_listwise.csv"
    assert_allclose(result.coefficients, gwr4(path, "est_", terms), rtol=0, atol=1e-4)
    assert_allclose(result.std_errors, gwr4(path, "se_", terms), rtol=0, atol=1e-4)
    assert result.aicc == pytest.approx(277.626646, abs=1e-3)


@pytest.mark.parametrize("kernel", reference.KERNELS)
@pytest.mark.parametrize("linear", [False, True])
def test_every_kernel_and_refit_matches_numpy(kernel, linear):
    layer = points(150)
    coords, x, y = arrays(layer)
    result = fit(layer, method="gwr", bandwidth=45, kernel=kernel, local_linear=linear)
    windows = [reference.neighborhood(coords, at, 45, kernel=kernel) for at in coords]
    hats = np.array(
        [reference.hat(reference.design(x, d if linear else None), w)[:4] for w, d in windows]
    )
    smoother = np.einsum("ij,ijk->ik", reference.design(x), hats)
    noise = ((y - smoother @ y) ** 2).sum() / (150 - np.trace(smoother))
    assert_allclose(result.coefficients, hats @ y, atol=1e-9)
    assert_allclose(result.std_errors, np.sqrt(noise * (hats**2).sum(axis=2)), rtol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_equal_weights_everywhere_give_the_global_model_with_prior_weights(family):
    layer = points(120, family=family).assign(w=np.linspace(1, 9, 120))
    options = {"method": "gwr", "bandwidth": 120, "kernel": "boxcar", "weights": "w"}
    result = quietly(fit, layer, family=family, **options)
    size = layer.get("size", 1)
    kinds = {"gaussian": "Gaussian", "poisson": "Poisson", "binomial": "Binomial"}
    peer = sm.GLM(
        layer["y"] / size,
        sm.add_constant(layer[TERMS]),
        getattr(sm.families, kinds[family])(),
        var_weights=layer["w"] / 5 * size,
    ).fit(tol=1e-12)
    assert_allclose(result.coefficients.iloc[7], peer.params, atol=1e-8)
    assert_allclose(result.std_errors.iloc[7], peer.bse, rtol=1e-4)
    assert_allclose(result.fitted, peer.fittedvalues * size, rtol=1e-7)
    r2 = result.to_geodataframe()["local_r2"]
    assert_allclose(r2, 1 - peer.deviance / peer.null_deviance, rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_radii_match_brute_force_on_clusters_and_ties(seed):
    random = np.random.default_rng(seed)
    layer = points(600, seed)
    coords = random.normal(0, 10.0 ** random.integers(0, 5, (600, 1)), (600, 2)).round(seed % 2)
    layer[["east", "north"]] = coords
    k = int(random.integers(8, 300))
    options = {"method": "gwr", "bandwidth": k, "location": ("east", "north")}
    radius = quietly(fit, layer, **options).to_geodataframe()["radius"]
    distances = np.sort(np.linalg.norm(coords[:, None] - coords, axis=2), axis=1)
    nearest_other = np.where(distances > 0, distances, np.inf).min(axis=1)
    assert_allclose(radius, np.maximum(distances[:, k - 1], nearest_other) * 1.0000001, rtol=1e-12)
