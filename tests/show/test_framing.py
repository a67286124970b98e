"""Insets, extents, overlays and scale bars."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from helpers import fit, points, quietly
from numpy.testing import assert_allclose
from pyproj import Geod

import geogwen
from geogwen import GeogwenWarning, InputError
from geogwen.cli import main
from geogwen.show.context import outlines
from geogwen.show.insets import split_remote


def insets(ax):
    return [child for child in ax.child_axes if not child.xaxis.get_visible()]


def corners(ax):
    return np.vstack([path.vertices for part in ax.collections for path in part.get_paths()])


def scale_bar(ax):
    """Return the bar's length on the map, and the kilometres that it claims."""
    (label,) = (text.get_text() for text in ax.texts if text.get_text().endswith(" km"))
    return np.ptp(ax.lines[-1].get_xdata()), float(label[:-3].replace(",", ""))


def test_remote_islets_go_into_an_inset_that_hides_nothing():
    i, j = np.divmod(np.arange(400), 20)
    west, south = -158.2 + i / 50, 21.3 + j / 50
    shapes = shapely.box(west, south, west + 0.02, south + 0.02)
    islets = shapely.buffer(shapely.points([(-178.3, 28.4), (-171.7, 25.8), (-162, 23)]), 0.02)
    shapes[0] = shapely.MultiPolygon([shapes[0], *islets])
    layer = points(400).set_geometry(shapes, crs=4326)
    figure = quietly(fit, layer, bandwidth=150).plot("x2")
    figure.canvas.draw()
    (ax,) = figure.axes
    (inset,) = insets(ax)
    assert sum(len(part.get_paths()) for part in ax.collections) == 400
    assert sum(len(part.get_offsets()) for part in inset.collections) == 3
    assert np.ptp(corners(ax)[:, 0]) > 0.75 * np.ptp(ax.get_xlim())
    assert not inset.bbox.count_contains(ax.transData.transform(corners(ax)))
    assert ax.bbox.padded(1).count_contains(inset.bbox.corners()) == 4


def test_which_parts_are_remote():
    def sizes(*clouds):
        xy = np.vstack(clouds)
        return [len(part) for part in split_remote(np.tile(xy, 2), np.arange(len(xy)))]

    cloud = np.random.default_rng(0).random((300, 2))
    assert sizes(cloud[:12]) == [12]
    assert sizes(cloud, cloud[:200] + np.array([1.6, 0])) == [500]
    assert sizes(cloud, cloud[:200] + 30) == [300, 200]
    assert sizes(cloud, cloud[:9] / 9 + 3, [[-40, 0]]) == [300, 9, 1]
    assert sizes(*(cloud[:40] / 20 + town for town in cloud[:8])) == [320]
    many = sizes(cloud, [[9 * i, 20] for i in range(9)])
    assert (many[0], sum(many)) == (300, 309)
    assert len(many) <= 5


def test_alaska_and_hawaii(shared):
    layer = gpd.read_file(shared / "real" / "us_counties.gpkg")
    ax = geogwen.fit(layer, "uninsured ~ hs_grad", bandwidth=300).plot().axes[0]
    assert len(insets(ax)) == 2
    assert np.ptp(ax.get_xlim()) < 5.2e6  # The other states span some 4,600 km.


def test_the_scale_bar_is_true_on_the_ground():
    layer = points()
    layer = layer.set_geometry(layer.scale(50, 50, origin=(0, 0)).translate(0, 8.4e6), crs=3857)
    length, kilometres = scale_bar(fit(layer, bandwidth=60, distance="planar").plot("x1").axes[0])
    ends = gpd.GeoSeries.from_xy([0, length], [8.425e6] * 2, crs=3857).to_crs(4326)
    assert Geod(ellps="WGS84").line_length(ends.x, ends.y) == pytest.approx(1e3 * kilometres, 0.01)
    world = gpd.points_from_xy(
        *(points().get_coordinates().to_numpy() * [0.34, 0.14] - [170, 70]).T
    )
    assert not fit(layer.set_geometry(world, crs=4326), bandwidth=60).plot("x1").axes[0].lines


def test_an_extent_and_an_overlay_in_another_crs_line_up(counties):
    layer = counties.to_crs(26916)
    result = geogwen.fit(layer, "poverty ~ hs_grad", bandwidth=90, distance="planar")
    indiana = layer[layer["state"] == "IN"]
    for extent in (indiana.to_crs(4326), indiana.total_bounds):
        ax = result.plot(extent=extent, overlay=indiana.to_crs(3857)).axes[0]
        assert_allclose(ax.get_xlim(), indiana.total_bounds[::2], atol=20_000)
        assert 92 < sum(len(part.get_paths()) for part in ax.collections) < 180
        drawn = ax.lines[0].get_xydata()
        drawn = shapely.points(drawn[np.isfinite(drawn[:, 0])])
        assert shapely.distance(drawn[::20], indiana.boundary.union_all()).max() < 100
        assert_allclose(shapely.total_bounds(drawn), indiana.total_bounds, atol=100)


def test_an_overlay_is_cut_where_the_projection_tears():
    line = gpd.GeoSeries([shapely.LineString([(170, 0), (179, 0), (181, 0), (190, 0)])], crs=4326)
    drawn, _ = outlines(line, "EPSG:8857")
    assert np.isnan(drawn[:, 0]).tolist() == [False, False, True, False, False]


def test_refusals(midwest, counties):
    for options, message in [
        ({"extent": (1, 2, 3)}, "not a box"),
        ({"extent": (-85, 40, -90, 42)}, "not a box"),
        ({"extent": (4e5, 4e6, 5e5, 5e6)}, "whole layer spans|in degrees"),
        ({"extent": (0, 40, 10, 50)}, "No place lies within"),
        ({"extent": counties[:0]}, "has no shapes"),
        ({"overlay": 3}, "takes a GeoDataFrame"),
        ({"overlay": counties.set_crs(None, allow_override=True)}, "has no CRS"),
    ]:
        with pytest.raises(InputError, match=message):
            midwest.plot("metro", **options)
    with pytest.warns(GeogwenWarning, match="falls within the map"):
        midwest.plot("metro", overlay=counties.translate(40))


def test_the_map_command(midwest, counties, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    midwest.to_file("a.shp")
    midwest.save("a.gwen")
    counties[:102].to_file("illinois.gpkg")
    for source, extent in [("a.shp", "-92 37 -87.5 43"), ("a.gwen", "illinois.gpkg")]:
        flags = f"--terms resid status --extent {extent} --overlay illinois.gpkg"
        assert main(f"map {source} -o {source}.svg {flags}".split()) == 0
        text = (tmp_path / f"{source}.svg").read_text("utf-8")
        assert "status 0: a clean fit" in text
        assert 102 <= text.count("fill: #e2ecdf") < 250  # Illinois has 102 of the 437 counties.
