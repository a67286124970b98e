"""Whole fits with barriers or a network."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from helpers import quietly
from matplotlib.patches import PathPatch
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.base import clone

import geogwen
from geogwen.cli import main
from geogwen.engine import defaults, status
from geogwen.engine.passes import windows
from geogwen.export.charts import restore_chart, store_chart
from geogwen.show.regions import Regions

MODEL = "y ~ a + b"
SPIT = shapely.box(4.7, -40, 5.3, 8)


def in_metres(shapes):
    return gpd.GeoSeries(np.ravel(shapes), crs=32616).affine_transform([1e3, 0, 0, 1e3, 5e5, 4.6e6])


def layer_at(xy, slope, seed=0):
    a, b, noise = np.random.default_rng(seed).standard_normal((3, len(xy)))
    columns = {"a": a, "b": b, "slope": slope, "y": slope * a + 0.5 * b + 0.3 * noise}
    return gpd.GeoDataFrame(columns, geometry=in_metres(shapely.points(xy)))


def shores(n=400, seed=0):
    """The slope of a runs from -1 to 1 around the spit."""
    xy = np.random.default_rng(seed).uniform([2.6, 0], [7.4, 10], (n, 2))
    xy[:, 0] += 0.3 * np.sign(xy[:, 0] - 5)
    return layer_at(xy, np.sign(xy[:, 0] - 5) * np.maximum(1 - xy[:, 1] / 8, 0), seed + 1)


def islands(sizes, slopes):
    """Return rows in fenced squares that lie side by side, and the fences."""
    part = np.repeat(range(len(sizes)), sizes)
    xy = np.random.default_rng(1).uniform(0.05, 0.95, (len(part), 2))
    squares = np.column_stack(np.divmod(range(len(sizes)), 4))
    fences = in_metres(shapely.boundary(shapely.box(*squares.T, *(squares + 1).T)))
    return layer_at(xy + squares[part], np.resize(slopes, len(sizes))[part]).assign(
        part=part
    ), fences


@pytest.fixture(scope="module")
def bay():
    return geogwen.fit(shores(), MODEL, barriers=in_metres(SPIT))


def test_a_barrier_keeps_two_shores_apart(bay):
    layer, new = shores(), shores(100, seed=5)
    straight = geogwen.fit(layer, MODEL)
    errors = [((one.coefficients["a"] - layer["slope"]) ** 2).mean() for one in (bay, straight)]
    assert errors[0] < errors[1] / 3
    errors = [((one.predict(new)["b_a"] - new["slope"]) ** 2).mean() for one in (bay, straight)]
    assert errors[0] < errors[1] / 3
    assert_allclose(bay.predict(layer)["fitted"], bay.fitted, atol=1e-9)
    assert "Distance" not in str(straight.summary())
    assert "barriers" not in straight.settings
    # The words for where rows lie still follow the compass.
    ninths = [
        Regions.of(one._fit).of_rows[one._fit.data.positions.argsort()] for one in (bay, straight)
    ]
    assert np.array_equal(*ninths)


def test_compare_has_a_row_for_straight_lines(bay):
    assert bay.compare().loc["straight lines", "gap"] > 0.05


def test_a_barrier_that_blocks_nothing_changes_next_to_nothing():
    layer = shores()
    plain = geogwen.fit(layer, MODEL)
    beside = geogwen.fit(layer, MODEL, barriers=in_metres(shapely.box(11, 0, 13, 10)))
    assert beside.bandwidth == plain.bandwidth
    assert_allclose(beside.coefficients, plain.coefficients, atol=1e-4)


def test_settings_files_and_pickles_repeat_a_fit(bay, tmp_path):
    new = shores(30, seed=5).to_crs(4326)
    bay.save(tmp_path / "bay.gwen")
    for stored in geogwen.load(tmp_path / "bay.gwen"), pickle.loads(pickle.dumps(bay)):
        assert stored.predict(new).equals(bay.predict(new))
        assert str(stored.summary()) == str(bay.summary())
    again = geogwen.fit(shores()[::-1], **stored.settings, n_jobs=2)
    assert_allclose(again.coefficients[::-1], bay.coefficients, atol=1e-9)


@pytest.mark.parametrize("key", ["members", "starts", "coords"])
def test_a_damaged_chart_is_refused(bay, key):
    stored = store_chart(bay._fit.data.space.chart)
    with pytest.raises(ValueError):
        restore_chart(stored | {key: stored[key][1:]})


def test_rows_inside_a_barrier_are_moved_or_named():
    layer = shores()
    layer.loc[[3, 4, 5, 6], "geometry"] = [
        *in_metres(shapely.points([(4.75, 1), (5.25, 1), (5, 4)])),
        None,
    ]
    with pytest.warns(geogwen.GeogwenWarning) as caught:
        result = geogwen.fit(layer, MODEL, barriers=in_metres(SPIT))
    assert any("In row 5, the place is inside a barrier" in str(one.message) for one in caught)
    for table in result.to_geodataframe(), quietly(result.predict, layer):
        assert table["status"][3:7].tolist() == [0, 0, status.STRANDED, status.NO_LOCATION]
        assert table["b_a"][3] < -0.5 < 0.5 < table["b_a"][4]
        assert np.isnan(table["b_a"][5])
    text = " ".join(str(result.summary()).split())
    assert "Moved 2 rows that lay up to 50 m inside a barrier" in text
    assert "Left out 1 row that lay over 220 m inside a barrier" in text


def test_a_raster_is_blank_inside_a_barrier(bay, tmp_path):
    bay.to_raster(tmp_path / "a.tif", 100)
    with rasterio.open(tmp_path / "a.tif") as raster:
        values, profile = raster.read(2).ravel(), raster.profile | {"count": 1}
        x, y = map(np.ravel, raster.xy(*np.indices(raster.shape).reshape(2, -1)))
    on_land = shapely.contains_xy(in_metres(SPIT)[0], x, y)
    at_sea = shapely.contains_xy(shores().union_all().convex_hull, x, y) & ~on_land
    assert on_land.sum() > 400
    assert np.isnan(values[on_land]).all()
    assert np.isfinite(values[at_sea]).all()
    with rasterio.open(tmp_path / "ones.tif", "w", **profile) as raster:
        raster.write(np.ones((1, raster.height, raster.width), "float32"))
    with pytest.warns(geogwen.GeogwenWarning, match="status 13"):
        bay.to_raster(tmp_path / "b.tif", covariates=dict.fromkeys("ab", tmp_path / "ones.tif"))
    with rasterio.open(tmp_path / "b.tif") as raster:
        assert np.array_equal(np.isnan(raster.read(1).ravel()), on_land)


def test_places_that_are_all_stranded(bay):
    inland = layer_at(np.array([[5, 1], [5, 2]]), 0.0)
    assert (quietly(bay.predict, inland, confidence=0.9)["status"] == status.STRANDED).all()


def test_the_report_says_what_distance_means(bay, tmp_path):
    bay.report(tmp_path / "a.html")
    text = (tmp_path / "a.html").read_text("utf-8")
    assert "shortest paths around the barriers" in text
    assert "barriers=barriers" in text


def test_maps_draw_the_barrier(bay):
    drawn = [one for one in bay.plot("a").axes[0].get_children() if isinstance(one, PathPatch)]
    inside, outside = in_metres(shapely.points([(5, 4), (6, 4)])).get_coordinates().to_numpy()
    assert drawn[0].get_path().contains_point(inside)
    assert not drawn[0].get_path().contains_point(outside)
    assert "LineString" in bay.explore().get_root().render().split("JSON.parse")[1]


@pytest.mark.parametrize(
    "options",
    [
        {"bandwidth": 150},
        {"bandwidth": 150, "kernel": "gaussian", "local_linear": True},
        {"bandwidth": "900 km"},
        {"bandwidth": 0.6, "bandwidth_type": "share"},
    ],
)
def test_parts_that_no_way_joins_share_no_rows(options):
    layer, fences = islands([150, 20], [0, 2])
    changed = layer.assign(y=layer["y"].where(layer["part"] == 1, 100 * layer["b"] ** 2))
    first, second = (
        quietly(geogwen.fit, one, MODEL, barriers=fences, method="gwr", **options)
        for one in (layer, changed)
    )
    assert_allclose(second.coefficients[150:], first.coefficients[150:], atol=1e-9)
    assert_allclose(first.coefficients["a"][150:], 2, atol=0.4)


def test_tiny_parts_do_not_stop_the_search():
    layer, fences = islands([150, 100, 6, *[1] * 9], [0, 2])
    with pytest.warns(geogwen.GeogwenWarning, match="In 9 rows .* too few rows"):
        result = geogwen.fit(layer, MODEL, barriers=fences)
    assert_allclose(result.coefficients["a"][:256], layer["slope"][:256], atol=0.3)
    assert result.coefficients["b"][:256].nunique() == 1
    assert "12 that no way joins, with 150, 100, 6," in " ".join(str(result.summary()).split())
    beyond = layer_at(np.array([[-0.01, 0.5]]), 0.0)
    assert quietly(result.predict, beyond)["status"][0] == status.STRANDED


def test_parts_share_no_noise():
    layer, fences = islands([100, 8, 5], [1])
    rows = geogwen.fit(layer, MODEL, barriers=fences)._fit.data.rows
    neighbors = rows.layout.neighbors(rows.places.points, rows.layout.others())
    part, real = layer["part"].to_numpy()[rows.index], neighbors >= 0
    assert (part[neighbors] == part[:, None])[real].all()
    assert (real.sum(axis=1)[part == 1] == 7).all()


@pytest.mark.parametrize("crs", [None, "+proj=utm +zone=16 +datum=WGS84 +units=ft"])
def test_a_layer_in_feet_or_with_no_crs_is_stored_and_drawn(bay, crs):
    layer, land = (
        one.to_crs(crs) if crs else one.set_crs(None, allow_override=True)
        for one in (shores(), in_metres(SPIT))
    )
    result = pickle.loads(pickle.dumps(geogwen.fit(layer, MODEL, barriers=land)))
    assert_allclose(result.predict(layer)["b_a"], bay.coefficients["a"], atol=1e-6)
    drawn = [one for one in result.plot("a").axes[0].get_children() if isinstance(one, PathPatch)]
    assert_allclose(drawn[0].get_path().get_extents().intervalx, land.total_bounds[::2])
    assert "LineString" in result.explore().get_root().render().split("JSON.parse")[1]


def test_one_regression_is_shared_by_all_parts():
    layer, fences = islands([150, 100, 1], [1])
    result = geogwen.fit(layer, MODEL, barriers=fences)
    design = np.column_stack([np.ones(len(layer)), layer[["a", "b"]]])
    expected = np.linalg.lstsq(design, layer["y"])[0]
    assert_allclose(result.coefficients, np.tile(expected, (len(layer), 1)), atol=0.005)
    assert np.ptp(result.coefficients.to_numpy(), axis=0).max() < 1e-12


def test_wide_neighbourhoods_are_summed_rightly_off_the_plane(monkeypatch):
    xy = np.random.default_rng(0).uniform(0, 10, (3500, 2))
    lake = shapely.Point(5, 5).buffer(3)
    layer = layer_at(xy, np.sin(xy[:, 0]))[~shapely.contains_xy(lake, *xy.T)]
    calls, real = [], windows.sum_wide
    monkeypatch.setattr(windows, "sum_wide", lambda *given: calls.append(1) or real(*given))
    options = {"method": "gwr", "bandwidth": 900, "local_linear": True}
    summed = geogwen.fit(layer, MODEL, barriers=in_metres(lake), **options)
    coords, design = summed._fit.data.coords, np.c_[np.ones(len(layer)), layer[["a", "b"]]]
    assert calls
    assert coords[:, 2].std() > 0.05 * coords[:, 0].std()
    for row in range(0, len(layer), 100):
        distances = cdist(coords[[row]], coords)[0]
        roots = np.maximum(1 - (distances / np.sort(distances)[899]) ** 2, 0)
        east, north, _ = (coords - coords[row]).T[:, :, None] / 1e4
        wide = np.hstack([design, design * east, design * north]) * roots[:, None]
        expected = np.linalg.lstsq(wide, layer["y"] * roots)[0][:3]
        assert_allclose(summed.coefficients.iloc[row], expected, atol=1e-5)
    monkeypatch.setattr(defaults, "MOMENT_NEIGHBORS", np.inf)
    plain = geogwen.fit(layer, MODEL, barriers=in_metres(lake), **options)
    assert_allclose(summed.std_errors, plain.std_errors, rtol=1e-6)


def test_a_network_on_the_command_line_and_in_the_estimator(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    road = shapely.LineString([(0, 0), (10, 0), (10, 1), (0, 1)])
    along = np.random.default_rng(3).random(200)
    on = shapely.line_interpolate_point(road, along, normalized=True)
    layer = layer_at(shapely.get_coordinates(on) + 0.01, 2 * along)
    layer.to_file("rows.gpkg")
    in_metres(road).to_crs(4326).to_file("road.geojson")
    flags = ["--network", "road.geojson", "-o", "out.gpkg", "--map", "out.png"]
    assert main(["fit", "rows.gpkg", "-f", MODEL, *flags]) == 0
    assert "the shortest way along the network" in capsys.readouterr().out
    written = geogwen.read("out.gpkg")
    assert np.abs(written["b_a"] - layer["slope"]).mean() < 0.12
    table = layer[["a", "b", "geometry"]]
    estimator = clone(geogwen.GWENRegressor(network=gpd.read_file("road.geojson")))
    assert_allclose(estimator.fit(table, layer["y"]).predict(table), written["fitted"], atol=1e-8)


def test_with_times():
    layer = shores(120)
    years = [
        layer_at(layer.get_coordinates().to_numpy() / 1e3 - [500, 4600], layer["slope"], year)
        for year in range(3)
    ]
    panel = pd.concat([one.assign(year=2000 + i) for i, one in enumerate(years)], ignore_index=True)
    result = geogwen.fit(panel, MODEL, time="year", barriers=in_metres(SPIT))
    assert (result.coefficients["a"] - panel["slope"]).abs().mean() < 0.1
