"""Distances around barriers and along networks, beside shortest paths found another way."""

import geopandas as gpd
import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist, pdist, squareform

import geogwen
from geogwen.engine import status
from geogwen.files.side_layers import read_ways
from geogwen.geo.space import choose_space
from geogwen.geo.ways.survey import with_ways

L = shapely.LineString
KM = 1000


def on_map(shapes, crs=32616):
    """Shapes are drawn in kilometres."""
    moved = shapely.transform(np.ravel(shapes), lambda xy: KM * xy + [5e5, 4.6e6])
    return gpd.GeoSeries(moved, crs=32616).to_crs(crs)


def scattered(n=150, seed=0, avoid=()):
    points = shapely.points(np.random.default_rng(seed).uniform(0, 10, (n, 2)))
    return points[~shapely.intersects(shapely.union_all(avoid), points)]


def survey(places, barriers=None, network=None, distance="auto"):
    space = choose_space(places, distance)
    ways = read_ways(barriers, network, places.crs)
    return with_ways(space, space.locate(places, "centroid"), *ways)


def by_sight(points, blocks):
    """Return exact shortest paths: through the corners, between those that see each other."""
    at = np.vstack([shapely.get_coordinates(points), shapely.get_coordinates(blocks)])
    sights = shapely.linestrings(np.stack(np.broadcast_arrays(at[:, None], at[None]), axis=2))
    blocked = shapely.intersects(shapely.union_all(blocks).buffer(-1e-7), sights)
    return shortest_path(cdist(at, at) * ~blocked)[: len(points), : len(points)]


def misses(coords, true):
    return np.abs(pdist(coords) / KM / squareform(true, checks=False) - 1)


BLOCKS = {
    "spit": [shapely.box(4.9, -40, 5.1, 7)],
    "two spits": [shapely.box(3, -40, 3.2, 7), shapely.box(6.6, 3, 6.8, 50)],
    "lake": [shapely.Point(5, 5).buffer(2.5, quad_segs=3)],
    "islands": [shapely.box(x, y, x + 0.5, y + 2.5) for x, y in [(2, 1), (5, 4), (7, 6)]],
}


@pytest.mark.parametrize(
    ("name", "left"), [("spit", 0.3), ("two spits", 0.3), ("lake", 0.8), ("islands", 0.8)]
)
def test_distances_agree_with_a_visibility_graph(name, left):
    """A share of the straight lines' error is `left`, most of it where ways pass on both sides."""
    points = scattered(avoid=BLOCKS[name])
    true, old = by_sight(points, BLOCKS[name]), len(points) - 30
    space, coords = survey(on_map(points[:old]), on_map(BLOCKS[name]))
    everywhere = space.locate(on_map(points), "centroid")
    assert np.array_equal(everywhere[:old], coords)
    errors = misses(everywhere, true)
    straight = misses(KM * shapely.get_coordinates(points), true)
    assert np.median(errors) < 0.04
    assert np.quantile(errors, 0.95) < 0.13
    assert errors[straight > 0.15].mean() < straight[straight > 0.15].mean() * left
    # What the summary says of nearby pairs is near the truth. It cannot see the mesh's own error.
    apart = pdist(shapely.get_coordinates(points))
    near = errors[apart < np.quantile(apart, 0.25)]
    assert space.chart.errors[0] == pytest.approx(near.mean(), abs=0.01)


def test_distances_along_a_winding_road_are_its_chainage():
    turns = np.linspace(0, 20, 3000)
    road = L(np.column_stack([turns / 2, 3 * np.sin(turns)]))
    along = np.random.default_rng(0).uniform(0, road.length, 200)
    places = on_map(shapely.line_interpolate_point(road, along))
    space, coords = survey(places[:150], network=on_map(road))
    coords = np.vstack([coords, space.locate(places[150:], "centroid")])
    assert_allclose(pdist(coords) / KM, pdist(along[:, None]), atol=1e-3)
    assert space.chart.moved == 0


def test_streets_that_cross_with_no_shared_vertex_are_joined():
    streets = [L([(i, 0), (i, 10)]) for i in range(11)] + [L([(0, i), (10, i)]) for i in range(11)]
    corners = np.indices((11, 11)).reshape(2, -1).T
    space, coords = survey(on_map(shapely.points(corners)), network=on_map(streets))
    errors = misses(coords, cdist(corners, corners, "cityblock"))
    assert space.chart.parts == [121]
    assert np.median(errors) < 0.12  # No Euclidean space holds a grid of streets exactly.
    assert errors.max() < 0.3


def test_of_two_roads_between_the_same_junctions_the_shorter_counts():
    short, long = L([(5, 0), (5.02, 0)]), L([(5, 0), (5.01, 0.015), (5.02, 0)])
    roads = [L([(0, 0), (5, 0)]), short, long, L([(5.02, 0), (10, 0)])]
    coords = survey(on_map(shapely.points([(0, 0), (1, 0), (10, 0)])), network=on_map(roads))[1]
    assert_allclose(pdist(coords) / KM, [1, 10, 9], atol=0.005)


@pytest.mark.parametrize(("gap", "parts", "closed"), [(0, 1, 0), (0.003, 1, 1), (0.03, 2, 0)])
def test_small_gaps_in_a_network_are_closed(gap, parts, closed):
    roads = [L([(0, 0), (9, 3)]), L([(4, 4 / 3 + gap), (4, 9)])]
    places = shapely.line_interpolate_point(np.c_[roads], np.linspace(0.1, 1, 20), normalized=True)
    chart = survey(on_map(places), network=on_map(roads))[0].chart
    assert (len(chart.parts), chart.gaps) == (parts, closed)


@pytest.mark.parametrize(("gap", "parts"), [(0.003, 2), (0.03, 1)])
def test_small_gaps_in_a_fence_are_closed(gap, parts):
    fence = L([(3, 3), (7, 3), (7, 7), (3, 7), (3, 3 + gap)])
    assert len(survey(on_map(scattered()), on_map(fence))[0].chart.parts) == parts


def test_a_strait_far_narrower_than_a_cell_stays_open():
    land = [shapely.box(4, -40, 4.3, 5), shapely.box(4, 5.001, 4.3, 50)]
    points = scattered(avoid=land)
    space, coords = survey(on_map(points), on_map(land))
    assert space.chart.parts == [len(points)]
    assert np.median(misses(coords, by_sight(points, land))) < 0.08


@pytest.mark.parametrize("seed", range(3))
def test_parts_are_the_faces_that_random_fences_make(seed):
    ends = np.random.default_rng(seed).uniform(-30, 40, (4, 2))
    fences = [L([(-60, a), (70, 10 - a + b / 10)]) for a, b in ends]
    points = scattered(60, seed)
    xy, corners = shapely.get_coordinates(points), shapely.get_coordinates(fences).reshape(-1, 2, 2)
    sides = np.array([xy[:, 1] > np.interp(xy[:, 0], *line.T) for line in corners]).T
    space, coords = survey(on_map(points), on_map(fences))
    assert np.array_equal(pdist(coords) > space.horizon, pdist(sides, "hamming") > 0)


def test_row_order_units_and_the_layers_crs_change_nothing():
    land = on_map(BLOCKS["two spits"])
    places = on_map(scattered(avoid=BLOCKS["two spits"]))
    coords = survey(places, land)[1]
    assert np.array_equal(survey(places[::-1], land[::-1].reverse())[1][::-1], coords)
    feet = "+proj=utm +zone=16 +datum=WGS84 +units=ft"
    assert_allclose(survey(places.to_crs(feet), land.to_crs(feet))[1], coords, atol=0.01)
    assert_allclose(survey(places, land.segmentize(100).to_crs(4326))[1], coords, atol=20)
    bare = [gpd.GeoSeries(one.scale(1e-7, 1e-7, origin=(0, 0)).tolist()) for one in (places, land)]
    assert_allclose(survey(*bare, distance="planar")[1] * 1e7, coords, atol=0.01)


@pytest.mark.parametrize(("size", "turn"), [(2, 0), (30, 0), (2, 360)])
def test_across_the_antimeridian_and_on_great_circles(size, turn):
    """The land is worldwide, and only its spit along 180° comes near."""
    east, north = np.random.default_rng(0).uniform([0.1, -1], [1, 1], (60, 2)).T * size
    east = np.append(180 - east[:30], east[30:] - 180)
    places = gpd.GeoSeries.from_xy(np.append(east, [179, -179]), np.append(north, [0, 0]), crs=4326)
    spit = [(179.9, -85, 180, size), (turn - 180, -85, turn - 179.9, size)]
    land = gpd.GeoSeries(shapely.box(*np.transpose([*spit, (-20, -60, 20, 60)])), crs=4326)
    space, coords = survey(places, land)
    assert space.kind == ("projected" if size == 2 else "great_circle")
    true = 2 * 6371e3 * np.arccos(np.cos(np.radians(0.9)) * np.cos(np.radians(size)))
    assert np.linalg.norm(coords[-1] - coords[-2]) == pytest.approx(true, rel=0.2)
    assert np.array_equal(space.locate(places, "centroid"), coords)


def test_a_polygon_that_crosses_itself_keeps_both_halves():
    bow = shapely.Polygon([(2, 2), (8, 8), (8, 2), (2, 8)])
    space = survey(on_map(scattered()), on_map(bow))[0]
    found = space.locate(on_map(shapely.points([(3, 5), (7, 5), (5, 3)])), "centroid")
    assert np.isnan(found[:, 0]).tolist() == [True, True, False]
    assert (status.of_unplaced(found[:2]) == status.STRANDED).all()


def test_a_poor_embedding_gives_a_warning():
    """No space of three dimensions has room for so many long arms."""
    turns = np.arange(150) * 2 * np.pi / 150
    arms = [L([(0, 0), (5 * np.cos(turn), 5 * np.sin(turn))]) for turn in turns]
    places = on_map(shapely.line_interpolate_point(np.c_[arms], [2, 4, 5]))
    with pytest.warns(geogwen.GeogwenWarning, match="too tangled"):
        survey(places, network=on_map(arms))


@pytest.mark.parametrize(
    ("ways", "message"),
    [
        ({"barriers": on_map([])}, "barriers= has no shapes"),
        ({"network": gpd.GeoSeries([None, L()], crs=4326)}, "network= has no shapes"),
        ({"barriers": on_map([L([(0, 0), (1, 1)]), shapely.Point(1, 1)])}, "points in row 1"),
        ({"network": on_map(BLOCKS["lake"])}, "polygons in row 0. Keep only lines"),
        ({"barriers": on_map(shapely.box(500, 0, 510, 10), 4326)}, "nowhere near the rows"),
        ({"barriers": on_map(shapely.box(0.5, 0.5, 9.5, 9.5))}, r"inside the polygons.*\.boundary"),
        ({"barriers": on_map(shapely.box(-99, -99, 99, 99))}, "150 of the 150 rows"),
        ({"network": on_map(L([(0, 0), (9, 9)]))}, "from the lines of network="),
        ({"barriers": gpd.GeoSeries(BLOCKS["lake"])}, "barriers= has no CRS"),
        (
            {"barriers": on_map(BLOCKS["lake"]).set_crs(4326, allow_override=True)},
            "barriers=.*degrees",
        ),
        ({"barriers": [1, 2]}, "takes a GeoDataFrame or the path"),
        ({"barriers": "a.shp", "network": "b.shp"}, "not both"),
    ],
)
def test_bad_layers(ways, message):
    with pytest.raises(geogwen.InputError, match=message):
        survey(on_map(scattered()), **ways)


def test_rows_all_over_the_world_are_refused():
    places = gpd.GeoSeries.from_xy([-120, 0, 120, 60], [10, -40, 50, 0], crs=4326)
    with pytest.raises(geogwen.InputError, match="one hemisphere"):
        survey(places, gpd.GeoSeries([shapely.box(5, 5, 9, 9)], crs=4326))
