"""A band on another grid: totals, no-data and longitudes."""

from contextlib import ExitStack

import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose
from pyproj import Transformer
from rasterio import Affine
from rasterio.crs import CRS

from geogwen.export.bands import find_band
from geogwen.export.grid import Grid
from geogwen.export.resampling import resampled
from geogwen.export.steps import When

METHODS = ["nearest", "bilinear", "sum"]
MOLLWEIDE, EASE_WIDTH = "ESRI:54009", 2 * 17367530.45


def grid(crs, west, north, cell, width, height):
    return Grid(CRS.from_user_input(crs), Affine(cell, 0, west, 0, -cell, north), width, height)


@pytest.fixture
def resample(tmp_path):
    def run(values, source, target, method, band="", side=37, **options):
        bands = values.reshape(-1, source.height, source.width)
        options |= source._asdict() | {"count": len(bands), "dtype": bands.dtype}
        with rasterio.open(tmp_path / "a.tif", "w", "GTiff", **options) as file:
            file.write(bands)
        with ExitStack() as files:
            found = find_band("a", tmp_path / "a.tif" / band, When(), True, files)
            read = resampled(found, target, method, files)
            rows, columns = (
                [(start, min(start + side, count)) for start in range(0, count, side)]
                for count in (target.height, target.width)
            )
            return np.block([[read((down, across)) for across in columns] for down in rows])

    return run


def outlines(cells, crs):
    corners = np.stack(cells.position(*np.indices((cells.height + 1, cells.width + 1))), axis=-1)
    rings = [corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]]
    shapes = shapely.polygons(np.stack(rings, axis=2).reshape(-1, 4, 2))
    change = Transformer.from_crs(cells.crs, crs, always_xy=True)
    return shapely.transform(shapes, change.transform, interleaved=False)


@pytest.mark.parametrize("seed", range(12))
def test_counts_are_shared_by_area(seed, resample):
    random = np.random.default_rng(seed)
    target = grid(32633, 5e5, 5e6, 100, 45, 40)
    crs, unit = [(32633, 1), (4326, 1e-5), (MOLLWEIDE, 1), (3413, 1)][seed % 4]
    cell = [41, 130, 700][seed % 3] * unit * random.uniform(0.9, 1.1)
    x, y = Transformer.from_crs(32633, crs, always_xy=True).transform(*target.centre)
    source = grid(crs, x - 9 * cell, y + 8 * cell, cell, 20, 15)
    counts = random.integers(-20, 100, (15, 20)).clip(-1)
    found = resample(counts, source, target, "sum", nodata=-1).ravel()

    theirs, ours = outlines(source, target.crs)[counts.ravel() >= 0], outlines(target, target.crs)
    i, j = shapely.STRtree(ours).query(theirs, "intersects")
    shares = shapely.area(shapely.intersection(theirs[i], ours[j])) / shapely.area(theirs[i])
    expected = np.bincount(j, shares * counts[counts >= 0][i], len(ours))
    assert_allclose(np.nan_to_num(found), expected, atol=2e-3 * expected.max())
    assert np.isnan(np.delete(found, j)).all()


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (grid(4326, -2.5, 80, 5, 72, 32), grid(4326, -180, 90, 4, 90, 45)),
        (grid(4326, -180, 80, 5, 72, 32), grid(4269, -2, 90, 4, 90, 45)),
        (grid(4326, 0, 80, 5, 72, 32), grid(6933, -EASE_WIDTH / 2, 8e6, EASE_WIDTH / 90, 90, 42)),
        (grid(4326, 0, 90, 2, 180, 10), grid(3413, -25e5, 25e5, 1e5, 50, 50)),
        (grid(4326, 178, -16, 0.2, 20, 10), grid(32760, 55e4, 826e4, 1e4, 60, 30)),
        (grid(MOLLWEIDE, -1e7, 5e6, 5e5, 40, 20), grid(4326, 0, 90, 4, 90, 45)),
    ],
    ids=["seam", "0 to 360", "projected world", "pole", "date line", "Mollweide"],
)
def test_the_total_is_kept_around_the_world(source, target, resample):
    counts = np.random.default_rng(0).uniform(0, 100, (source.height, source.width))
    assert np.nansum(resample(counts, source, target, "sum")) == pytest.approx(counts.sum())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kind", "code"), [("int16", -9999), ("uint8", 0), ("f4", -3.4e38), ("f4", np.nan), ("f8", 0.1)]
)
def test_each_band_of_a_stack_keeps_its_own_holes(method, kind, code, resample):
    holes = np.random.default_rng(0).random((3, 12, 12)) < 0.2
    source, target = grid(4326, 3, 50, 0.3, 12, 12), grid(4326, 3, 50, 0.1, 36, 36)
    found = resample(
        np.where(holes, code, 9).astype(kind), source, target, method, "2", nodata=code
    )
    value = 1 if method == "sum" else 9
    assert_allclose(found, np.kron(np.where(holes[1], np.nan, value), np.ones((3, 3))))


@pytest.mark.parametrize("west", [-180, 0, -0.5, -360, 20])
@pytest.mark.parametrize(
    "target",
    [
        *(grid(4326, west, 30, 0.75, 40, 8) for west in (-15, 165, 345, 200, -195)),
        grid(4326, 0, 30, 0.9, 400, 3),
        grid(4283, 170, -10, 0.75, 40, 8),
        *(grid(code, 2e5, 2e6, 3e4, 30, 8) for code in (32630, 32660, 32616)),
    ],
)
def test_any_range_of_longitudes_meets_any_other(west, target, resample):
    source = grid(4326, west, 40, 1, 360, 60)
    longitude, _ = source.position(*np.indices((60, 360)) + 0.5)
    found = resample(np.sin(np.radians(3 * longitude + 40)), source, target, "bilinear")
    centres = target.position(*np.indices(found.shape) + 0.5)
    longitude, _ = Transformer.from_crs(target.crs, 4326, always_xy=True).transform(*centres)
    assert_allclose(found, np.sin(np.radians(3 * longitude + 40)), atol=2e-3)


@pytest.mark.parametrize("west", [172, -178])
def test_cells_that_do_not_divide_the_circle_stay_in_place(west, resample):
    source, target = grid(4326, 170, 10, 0.7, 30, 10), grid(4326, west, 8, 0.5, 10, 4)
    longitudes = [
        cells.position(*np.indices((cells.height, cells.width)) + 0.5)[0]
        for cells in (source, target)
    ]
    assert_allclose(resample(longitudes[0], source, target, "bilinear"), longitudes[1] % 360)
