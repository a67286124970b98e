"""Any CRS and any geometry give the right distances."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from helpers import DEMO, POVERTY, fit, points, quietly
from numpy.testing import assert_allclose
from pyproj import Geod

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.geo import sphere


def across_antimeridian(layer, shift=270):
    def wrap(xy):
        return np.column_stack([(xy[:, 0] + shift + 180) % 360 - 180, xy[:, 1]])

    return layer.set_geometry(shapely.transform(layer.geometry.array, wrap), crs=layer.crs)


def on_globe(layer, lonlat):
    return layer.set_geometry(gpd.points_from_xy(*lonlat.T), crs=4326)


@pytest.mark.parametrize("name", ["counties", "poverty"])
def test_any_crs_gives_the_same_fit(name, request, record_property):
    layer, formula = request.getfixturevalue(name), DEMO if name == "counties" else POVERTY
    versions = [
        layer,
        *(layer.to_crs(code) for code in (5070, 3857, 3435)),
        across_antimeridian(layer),
    ]
    fitted = np.array(
        [quietly(geogwen.fit, v, formula, bandwidth="300 km").fitted for v in versions]
    )
    record_property("largest difference", float(np.ptp(fitted, axis=0).max()))
    assert np.ptp(fitted, axis=0).max() < 0.03


@pytest.mark.parametrize(
    ("crs", "words"),
    [
        (4269, "equidistant"),
        (3857, "equidistant"),
        (4807, "equidistant"),
        (5070, "equidistant"),
        (3435, "equidistant"),
    ],
)
def test_the_radius_is_in_metres_on_the_ground(counties, crs, words):
    result = quietly(geogwen.fit, counties.to_crs(crs), DEMO, bandwidth=100)
    centres = counties.to_crs(5070).centroid.to_crs(4326).get_coordinates().to_numpy()
    ground = Geod(ellps="WGS84").inv(*np.broadcast_to(centres[0], centres.shape).T, *centres.T)[2]
    table = result.to_geodataframe()
    assert words in repr(result)
    assert table["radius"][0] == pytest.approx(np.sort(ground)[99], rel=0.02)
    assert table.geometry.equals(counties.to_crs(crs).geometry)


def test_a_projection_in_feet_that_suits_the_data_is_kept(counties):
    illinois = counties.query("state == 'IL'")
    results = [
        geogwen.fit(illinois.to_crs(crs), DEMO, method="gwr", bandwidth="250 km")
        for crs in (3435, 4269)
    ]
    assert "own projection, NAD83 / Illinois East (ftUS)" in repr(results[0])
    assert results[0].bandwidth == 250_000
    assert_allclose(results[0].fitted, results[1].fitted, atol=1e-3)


def test_a_projection_that_splits_the_data_is_not_used():
    layer = points()
    layer = across_antimeridian(on_globe(layer, layer.get_coordinates().to_numpy() / 500 - 1), 180)
    assert_allclose(
        fit(layer.to_crs(3395), bandwidth=60).fitted, fit(layer, bandwidth=60).fitted, atol=1e-6
    )


def test_global_data_uses_great_circles_whatever_the_poles():
    vectors = np.random.default_rng(0).standard_normal((400, 3))
    vectors[0], vectors[1] = (0, 0, 1), (-1, 0, 0)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    results = [
        fit(on_globe(points(400), sphere.to_lonlat(turned)), bandwidth=60, local_linear=True)
        for turned in (vectors, np.roll(vectors, 1, axis=1))
    ]
    arcs = np.sort(np.arccos(np.clip(vectors @ vectors.T, -1, 1)), axis=1)[:, 59] * 6_371_008.8
    assert "great-circle" in repr(results[0])
    assert_allclose(results[0].to_geodataframe()["radius"], arcs, rtol=1e-6)
    assert_allclose(results[0].coefficients, results[1].coefficients, atol=1e-8)


@pytest.mark.parametrize("distance", ["auto", "great_circle"])
def test_the_linear_refit_is_exact_around_a_pole(distance):
    layer = points()
    flat = (layer.get_coordinates().to_numpy() - 500) * 200
    layer = layer.set_geometry(gpd.points_from_xy(*flat.T), crs="+proj=aeqd +lat_0=90").to_crs(4326)
    slope = 2 + flat[:, 0] / 1e5
    result = fit(
        layer.assign(y=slope * layer["x1"]),
        "y ~ x1",
        bandwidth=50,
        local_linear=True,
        distance=distance,
    )
    assert_allclose(result.coefficients["x1"], slope, atol=1e-3)


def test_degrees_are_never_planar(counties):
    bare = counties.set_crs(None, allow_override=True)
    with pytest.warns(GeogwenWarning, match='crs=.*distance="planar"'):
        assert "layer units" in repr(geogwen.fit(bare, DEMO, bandwidth=200))
    named = geogwen.fit(bare, DEMO, bandwidth=200, crs=4269)
    assert_allclose(named.fitted, geogwen.fit(counties, DEMO, bandwidth=200).fitted)
    for layer, options, message in [
        (counties, {"distance": "planar"}, "degrees"),
        (counties, {"crs": 5070}, "has no CRS"),
        (bare, {"crs": "Mercatr"}, "not a known CRS"),
        (bare, {"distance": "great_circle"}, "needs a CRS"),
        (counties.to_crs(5070).set_crs(4326, allow_override=True), {}, "cannot be"),
    ]:
        with pytest.raises(InputError, match=message):
            geogwen.fit(layer, DEMO, **options)


@pytest.mark.parametrize("crs", [None, 4326])
def test_every_kind_of_geometry_stands_at_its_centre(crs):
    layer = points()
    layer = layer.set_geometry(layer.scale(1e-3, 1e-3, origin=(0, 0))).set_crs(crs)
    shapes, d = list(layer.geometry), 1e-3
    makers = [
        lambda x, y: shapely.Point(x, y, 99),
        lambda x, y: shapely.LineString([(x - d, y), (x + d, y)]),
        lambda x, y: shapely.MultiPoint([(x - d, y), (x + d, y)]),
        lambda x, y: shapely.force_3d(shapely.box(x - d, y - d, x + d, y + d)),
        lambda x, y: shapely.Polygon(
            [(x - d, y - d), (x + d, y + d), (x + d, y - d), (x - d, y + d)]
        ),
        lambda x, y: shapely.MultiPolygon([shapely.Point(x + s, y).buffer(d / 2) for s in (-d, d)]),
        lambda x, y: shapely.GeometryCollection(
            [shapely.Point(x, y).buffer(d), shapely.Point(x, y)]
        ),
        lambda x, y: None,
        lambda x, y: shapely.Polygon(),
        lambda x, y: shapely.Point(np.nan, np.nan),
    ]
    shapes[:10] = [make(at.x, at.y) for make, at in zip(makers, shapes, strict=False)]
    options = {"bandwidth": 60, "distance": "auto" if crs else "planar"}
    with pytest.warns(GeogwenWarning, match=r"3 rows \(7, 8, 9\), the geometry is missing"):
        result = fit(layer.set_geometry(shapes, crs=crs), **options)
    assert_allclose(result.fitted.dropna(), fit(layer.drop([7, 8, 9]), **options).fitted, atol=1e-5)
    assert len(result.plot().axes) == 3


def test_interior_points_and_coordinate_columns(counties):
    layer = counties.query("state in ('IL', 'IN')").to_crs(26916)
    inside = layer.representative_point()
    expected = geogwen.fit(layer.set_geometry(inside), DEMO, bandwidth=100).fitted
    layer = layer.assign(
        e=inside.x, n=inside.y, lon=inside.to_crs(4269).x, lat=inside.to_crs(4269).y
    )
    for location in ("interior", ("e", "n")):
        result = geogwen.fit(layer, DEMO, bandwidth=100, location=location)
        assert_allclose(result.fitted, expected)
        assert_allclose(result.predict(layer)["fitted"], expected)
    with pytest.raises(InputError, match="far from the layer's shapes"):
        geogwen.fit(layer, DEMO, location=("lon", "lat"))
    result = geogwen.fit(
        layer, DEMO, bandwidth=100, location=("lon", "lat"), crs=4269, method="gwr"
    )
    assert result.to_geodataframe().crs == layer.crs
    assert_allclose(result.predict(layer.drop(columns="geometry"))["fitted"], result.fitted)


def test_hundreds_of_rows_at_one_point():
    layer = points(600)
    layer.loc[:399, "geometry"] = layer.geometry[0]
    result = quietly(fit, layer, bandwidth=50)
    assert result.coefficients[:400].nunique().tolist() == [1] * 4
    assert (result.to_geodataframe()["radius"] > 0).all()
    assert np.isfinite(result.fitted).all()
