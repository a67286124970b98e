"""Every map obeys its verdict, and the verdicts are right."""

import geopandas as gpd
import joblib
import numpy as np
import pytest
import rasterio
import statsmodels.api as sm
from helpers import FORMULA, TERMS, changing, clustered, field, fit, points, quietly
from numpy.testing import assert_allclose

import geogwen

KNOWN = ["regional", "constant", "absent"]


def assert_obeys(table, maps):
    for term, verdict in table["verdict"].items():
        values = maps[term].dropna()
        share, flat = (values != 0).mean(), values.nunique() == 1
        assert {
            "absent": share == 0,
            "constant": share == 1 and flat,
            "varying": share >= 0.9 and not flat,
            "regional": 0.01 <= share < 0.9,
        }[verdict], (term, verdict, share)
        if verdict == "constant":
            assert values.iloc[0] == pytest.approx(table["effect"][term])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "gwal"},
        {"method": "lagr"},
        {"method": "gwl", "tuning": "refit_bic", "refit": True},
        {"family": "poisson"},
        {"family": "binomial"},
        {"weights": "w"},
        {"robust": True},
        {"bandwidth": "400 m", "errors": "spatial", "crs": 32616},
    ],
    ids=str,
)
def test_maps_and_predictions_obey(options):
    layer = clustered(500, 3, options.get("family", "gaussian")).eval("w = 1 + x2**2 / 4")
    result = quietly(fit, layer, **options)
    table = result.structure()
    assert table["verdict"].tolist() == KNOWN
    assert_obeys(table, result.coefficients)
    new = quietly(result.predict, points(seed=5).set_crs(options.get("crs")))
    assert_obeys(table, new[[f"b_{term}" for term in TERMS]].set_axis(TERMS, axis=1))


@pytest.mark.parametrize("span", [0, 2.5, np.inf])
def test_with_times_they_obey_in_every_period(span):
    result = fit(changing(growth=0, seed=2), time="year", time_bandwidth=span)
    assert result.structure()["verdict"].tolist() == KNOWN
    assert_obeys(result.structure(), result.coefficients)


def test_rasters_obey(tmp_path):
    result = fit(points(400).set_crs(32616))
    result.to_raster(tmp_path / "a.tif", 50)
    with rasterio.open(tmp_path / "a.tif") as source:
        bands = dict(zip(source.descriptions, source.read(masked=True), strict=True))
    assert_allclose(bands["b_x2"].compressed(), result.coefficients["x2"][0], rtol=1e-6)
    assert not bands["b_x3"].any()
    assert 0.4 < (bands["b_x1"] != 0).mean() < 0.8


def test_on_dask_they_are_the_same():
    from distributed import Client

    layer = clustered(300, 1)
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with Client(**options), joblib.parallel_config(backend="dask"):
        result = fit(layer, n_jobs=2)
    assert_obeys(result.structure(), result.coefficients)
    assert_allclose(result.coefficients, fit(layer).coefficients, atol=1e-10)


@pytest.mark.parametrize(("slope", "verdict"), [(0, "absent"), (0.5, "constant")])
def test_all_absent_or_all_constant_is_an_ordinary_result(slope, verdict, tmp_path):
    layer = points(300, 1).eval(f"y = y - eta + {slope} * (x1 + x2 + x3)")
    result = fit(layer)
    assert (result.structure()["verdict"] == verdict).all()
    assert_allclose(result.coefficients[TERMS], slope, atol=0.08)
    assert (result.status == 0).all()
    assert result.significance().filter(like="sig_x").mean(axis=None) == (slope > 0)
    assert (result.stability(2) == (slope > 0)).all(axis=None)
    assert result.cv_score == pytest.approx(0.25, rel=0.2)
    result.report(tmp_path / "a.html")
    words = "has an effect, with no sign that it differs" if slope else "shows no sign of an effect"
    assert all(f"{term} {words}" in (tmp_path / "a.html").read_text("utf-8") for term in TERMS)


def test_many_idle_terms_seldom_give_a_false_one():
    found = []
    for seed in range(20):
        layer, idle = points(300, seed), [f"z{j}" for j in range(12)]
        layer[idle] = np.random.default_rng(seed + 99).standard_normal((300, 12))
        verdicts = fit(layer, " + ".join([FORMULA, *idle])).structure()["verdict"]
        found.append((verdicts[idle] != "absent").any())
    assert sum(found) <= 3  # Tests at 5% each would give about 9.


def test_an_even_effect_of_a_smooth_covariate_is_found():
    found = []
    for seed in range(30):
        layer, random = points(400, seed), np.random.default_rng(seed + 99)
        smooth = field(layer, random, count=2)
        layer["x3"] = 0.9**0.5 * smooth[:, 0] + 0.1**0.5 * random.standard_normal(400)
        xy = layer.get_coordinates().to_numpy()
        shared = 0.25 * np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 150)
        y = layer["y"] - layer["true_x1"] * layer["x1"] + 0.5 * smooth[:, 1]
        design = sm.add_constant(layer[TERMS])
        best = sm.GLS(y, design, shared + 0.25 * np.eye(400)).fit()
        error = np.sqrt(best.normalized_cov_params["x3"]["x3"])
        found.append(fit(layer.assign(y=y + 5 * error * layer["x3"])).selected["x3"].all())
    assert np.mean(found) >= 0.9


def test_a_place_with_too_little_data_is_no_zero():
    layer = points(900, 2)
    # The effect is everywhere, but in the west the term hardly varies.
    layer["x3"] *= np.where(layer.geometry.x < 350, 0.02, 1)
    layer["y"] += (0.5 + layer.geometry.y / 1500) * layer["x3"]
    result = fit(layer)
    assert result.structure()["verdict"]["x3"] == "varying"
    assert result.coefficients["x3"][layer.geometry.x < 200].between(0.4, 1.3).all()


@pytest.mark.parametrize("whole", ["I(x3**2)", "x3:x2"])
def test_a_square_or_a_product_keeps_its_parts(whole):
    layer = points(400)
    layer["y"] += 0.5 * layer["x3"] * layer["x2" if ":" in whole else "x3"]
    result = fit(layer, f"{FORMULA} + {whole}")
    assert result.selected.iloc[:, 2:].all(axis=None)
    assert result.coefficients["x3"].abs().max() < 0.1
    assert "stays with the other terms of its variable" in result.structure().sentences()[2]


def test_a_curve_that_varies_is_whole_at_every_place():
    layer = points(600)
    layer["dose"] = 5 + layer["x3"]
    layer["y"] -= 0.4 * layer["true_x1"] * layer["x3"] ** 2
    result = quietly(fit, layer, "y ~ x1 + x2 + dose + I(dose**2)")
    dose, square = result.coefficients.iloc[:, -2:].T.to_numpy()
    assert ((dose != 0) | (square == 0)).all()
    east = layer.geometry.x > 700
    assert np.median(-dose[east] / (2 * square[east])) == pytest.approx(5, abs=0.2)


def test_the_levels_of_a_category_stay_together():
    layer = points(400).assign(kind=["a", "b", "c", "d"] * 100)
    layer["y"] += layer["kind"] == "d"
    assert fit(layer, FORMULA + " + kind").selected.filter(like="kind").all(axis=None)


def test_more_nitrogen_gives_more_yield_until_the_curve_turns(shared):
    layer = gpd.read_file(shared / "cases" / "nitrogen_trial.gpkg")
    result = quietly(geogwen.fit, layer, "corn ~ nitro + nitro^2 + bv")
    dose, square = result.coefficients.iloc[:, 1:3].T.to_numpy()
    assert (dose > 0).mean() > 0.95
    assert np.median(square) < 0


def test_the_published_method_says_when_its_map_differs():
    layer = points(900).eval("y = y - 0.38 * x2")
    assert "x2" in fit(layer, bandwidth=100, local_linear=False).summary().split("Checks")[1]
    assert "x2" not in fit(layer).summary().split("Checks")[1]


def test_an_island_whose_slopes_rest_on_gradients_is_flagged():
    layer = points(400)
    island = layer.index < 5
    xy = layer.get_coordinates().to_numpy() * np.where(island, 0.02, 1)[:, None]
    xy[island, 0] -= 4000
    layer = layer.set_geometry(gpd.points_from_xy(*xy.T))
    layer.loc[island, "y"] += 3 * layer["x2"]
    result = quietly(fit, layer, method="gwr", bandwidth=100, local_linear=True)
    assert (result.status[island] == 11).all()
    assert (result.status[~island] == 0).all()


@pytest.mark.parametrize("n", [8, 12, 25])
def test_few_rows_and_exact_fits_give_finite_answers(n):
    layer = points(n)
    assert np.isfinite(quietly(fit, layer).coefficients).all(axis=None)
    exact = quietly(fit, layer.eval("y = 1 + 2 * x1"))
    assert_allclose(exact.coefficients, np.tile([1, 2, 0, 0], (n, 1)), atol=1e-6)
