import geopandas as gpd
import numpy as np
import pytest
import reference
from helpers import arrays, fit, points, quietly
from numpy.testing import assert_allclose

from geogwen import GeogwenWarning, InputError


def test_selection_is_redone_at_new_places():
    layer, new = points(), points(25, seed=1)
    predicted = fit(layer, method="gwal", bandwidth=60, local_linear=True).predict(new)
    coords, x, y = arrays(layer)
    for i, (at, values) in enumerate(zip(*arrays(new)[:2], strict=True)):
        w, offsets = reference.neighborhood(coords, at, 60)
        beta = reference.refit(x, y, w, reference.select(x, y, w, 1) != 0, offsets)
        assert_allclose(predicted.filter(regex="^b_").iloc[i], beta, atol=1e-8)
        assert predicted["fitted"][i] == pytest.approx(beta @ np.r_[1, values])


@pytest.mark.filterwarnings("ignore:Without the covariates")
def test_places_in_any_crs_with_or_without_covariates(midwest, counties, tmp_path):
    moved = counties.to_crs(3857)
    assert_allclose(midwest.predict(moved)["fitted"], midwest.fitted, atol=1e-6)
    moved.geometry.to_file(tmp_path / "bare.gpkg")
    for places in (moved.geometry, tmp_path / "bare.gpkg"):
        bare = midwest.predict(places)
        assert "fitted" not in bare
        assert bare.crs == moved.crs
        assert_allclose(bare["b_metro"], midwest.coefficients["metro"], atol=1e-6)
    with pytest.warns(GeogwenWarning, match=r"lack the columns \['metro'\]"):
        assert "fitted" not in midwest.predict(counties.drop(columns="metro"))
    with pytest.raises(InputError, match="places have no CRS"):
        midwest.predict(counties.set_crs(None, allow_override=True))
    assert list(midwest.predict(counties[:0]).columns) == list(
        midwest.predict(counties[:1]).columns
    )


def test_any_number_of_places(midwest, counties):
    for count in range(30):
        assert_allclose(midwest.predict(counties[:count])["fitted"], midwest.fitted[:count])


def test_far_and_missing_places_get_a_status(midwest):
    places = gpd.GeoSeries.from_wkt(["POINT (-88 42)", "POINT (2 48)", None], crs=4326)
    with pytest.warns(GeogwenWarning) as caught:
        predicted = midwest.predict(places)
    assert sum("status" in str(one.message) for one in caught) == 2
    assert predicted["status"].tolist() == [0, 9, 10]
    assert predicted["b_const"].isna().tolist() == [False, True, True]


def test_counts_are_predicted_for_the_exposure_given():
    layer = points(family="poisson")
    result = fit(layer, family="poisson", bandwidth=80)
    assert_allclose(result.predict(layer.eval("size = 2 * size"))["fitted"], 2 * result.fitted)
    with pytest.warns(GeogwenWarning, match="one unit"):
        rates = result.predict(layer.drop(columns="size"))["fitted"]
    assert_allclose(rates, result.fitted / layer["size"])


@pytest.mark.parametrize("options", [{}, {"bandwidth": 200, "local_linear": False}], ids=str)
@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_intervals_cover_held_out_responses(family, options):
    result = quietly(fit, points(2500, 0, family), family=family, **options)
    for level in (0.9, 0.95):
        new = result.predict(points(4000, 1, family), interval=level)
        # The 99% range of the binomial errors of the fitted rows and of the new ones.
        margin = 2.576 * np.sqrt(level * (1 - level) * (1 / 2500 + 1 / 4000))
        assert abs(new["y"].between(new["lower"], new["upper"]).mean() - level) < margin
        assert new["fitted"].between(new["lower"], new["upper"]).all()


def test_intervals_refuse_what_they_cannot_do(midwest, counties):
    with pytest.raises(InputError, match="below 1"):
        midwest.predict(counties, interval=95)
    with pytest.raises(InputError, match="needs the covariates"):
        midwest.predict(counties.geometry, interval=0.95)
    with pytest.raises(InputError, match="too few to calibrate"):
        midwest.predict(counties, interval=0.9999)


@pytest.mark.parametrize("weight", [0, np.nan])
def test_a_row_without_a_weight_gets_the_interval_of_a_usual_one(weight):
    layer = points().assign(w=np.resize([1.0, 3.0], len(points())))
    result, new = fit(layer, weights="w"), points(10, seed=1)
    found, usual = (result.predict(new.assign(w=w), interval=0.9) for w in (weight, layer.w.mean()))
    assert np.isfinite(usual["lower"]).all()
    assert_allclose(found[["lower", "upper"]], usual[["lower", "upper"]])


def test_no_exposure_gives_no_events_for_certain():
    result = fit(points(family="poisson"), family="poisson", exposure="size")
    found = result.predict(points(5, seed=1, family="poisson").assign(size=0), interval=0.9)
    assert (found[["lower", "fitted", "upper"]] == 0).all(axis=None)
