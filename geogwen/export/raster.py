"""Writing a GeoTIFF by windows, and the coefficient surfaces as one."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from geogwen.engine.passes import Runner
from geogwen.engine.passes.dispatch import cost
from geogwen.errors import InputError
from geogwen.export.grid import Grid, Window, gdal
from geogwen.files.safely import check_path, staged
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import (
    estimate_at,
    no_covariates,
    one_time,
    refuse_jackknife,
    warn_of_bare_intercept,
)
from geogwen.geo.units import format_length, need_crs, parse_length
from geogwen.prepare.spots import Spots

ENDINGS = (".tif", ".tiff")
MAX_CELLS = 250_000_000
_BLOCK = 512


def windows(grid: Grid, bands: int) -> list[Window]:
    side = _BLOCK if bands <= 20 else _BLOCK // 2
    return [
        ((top, min(top + side, grid.height)), (left, min(left + side, grid.width)))
        for top in range(0, grid.height, side)
        for left in range(0, grid.width, side)
    ]


def locate(fit: Fit, grid: Grid, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the engine's coordinates of these cells' centres. One in a barrier has none."""
    centres = gpd.GeoSeries.from_xy(*grid.position(row + 0.5, column + 0.5), crs=grid.crs or None)
    return fit.data.space.locate(centres, "centroid", strict=True)


@contextmanager
def create(target: Path, grid: Grid, names: list[str]) -> Iterator[Any]:
    """Yield a raster with these bands, in which what is not written is no-data."""
    profile = grid._asdict() | {
        "driver": "GTiff",
        "count": len(names),
        "dtype": "float32",
        "nodata": np.nan,
        "tiled": True,
        "compress": "deflate",
        "BIGTIFF": "IF_SAFER",
    }
    stale = [target.with_name(target.name + ending) for ending in (".aux.xml", ".ovr", ".msk")]
    with staged(target, stale) as draft, gdal().open(draft, "w", **profile) as raster:
        raster.descriptions = names
        yield raster


def with_progress(runner: Runner, windows: list[Window]) -> Iterator[Window]:
    # Until one window has shown the real cost, a guess keeps the bar from running to 100%.
    guess = cost(len(windows) * _BLOCK**2, neighbors=200) if len(windows) > 1 else 1
    return runner.each("Writing the raster", windows, guess)


def write_cells(
    raster: Any, window: Window, row: np.ndarray, column: np.ndarray, values: np.ndarray
) -> None:
    """Write a window in which these cells of the whole grid have values (cells, bands)."""
    (top, bottom), (left, right) = window
    bands = np.full((raster.count, bottom - top, right - left), np.nan, np.float32)
    with np.errstate(over="ignore"):
        bands[:, row - top, column - left] = values.T
    raster.write(bands, window=window)


def write_raster(
    fit: Fit, path: str | PathLike[str], cell_size: float | str, overwrite: bool, time: Any
) -> None:
    target, times = check_path(path, overwrite, ENDINGS), one_time(fit, time)
    refuse_jackknife(fit, "between them")
    area = _study_area(fit)
    grid, runner, filled = _grid_over(fit, area, cell_size), fit.runner(), 0
    with create(target, grid, [f"b_{name}" for name in fit.names]) as raster:
        for window in with_progress(runner, windows(grid, len(fit.names))):
            row, column = _cells_inside(area, grid, window)
            if len(row):
                x = no_covariates(fit.surface, len(row))
                coords = locate(fit, grid, row, column)
                found = estimate_at(fit, Spots.at_time(coords, times), x, runner)
                write_cells(raster, window, row, column, found.coefficients)
                filled += np.isfinite(coords[:, 0]).sum()
        if not filled:
            raise InputError(f"cell_size={cell_size!r} is so large that no cell is in the area.")
    warn_of_bare_intercept(fit)


def _grid_over(fit: Fit, area: gpd.GeoSeries, cell_size: float | str) -> Grid:
    space, size = fit.data.space, _cell_size(fit, cell_size)
    west, south, east, north = area.total_bounds
    across, down = max((east - west) / size, 1), max((north - south) / size, 1)
    if across * down > MAX_CELLS:
        fitting = math.sqrt((east - west) * (north - south) / 1e6) * space.unit
        raise InputError(
            f"cell_size={cell_size!r} makes {across * down:.3g} cells, and the limit is "
            f"{MAX_CELLS:,}. About {format_length(float(f'{fitting:.2g}'), space.in_metres)} makes "
            "a million."
        )
    transform = gdal().Affine(size, 0, west, 0, -size, north)
    return Grid(space.plane, transform, math.ceil(across), math.ceil(down))


def _cells_inside(area: gpd.GeoSeries, grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the window's cells whose centres are in the area."""
    (top, bottom), (left, right) = window
    (west, north), (east, south) = grid.position(top, left), grid.position(bottom, right)
    shapes = area.iloc[area.sindex.query(shapely.box(west, south, east, north))]
    if not len(shapes):
        return np.zeros(0, int), np.zeros(0, int)
    corner = grid.part(window).transform
    inside = gdal("features").geometry_mask(
        shapes, (bottom - top, right - left), corner, invert=True
    )
    row, column = np.nonzero(inside)
    return row + top, column + left


def _cell_size(fit: Fit, given: float | str) -> float:
    """Return the cell size in the units of the raster's CRS."""
    if isinstance(given, str):
        if not fit.data.space.in_metres:
            raise need_crs("cell_size")
        given = parse_length(given, "cell_size")
    if not isinstance(given, int | float | np.number) or not 0 < given < np.inf:
        raise InputError(f'cell_size={given!r} must be a number above 0, or a length: "5 km".')
    return float(given) / fit.data.space.unit


def _study_area(fit: Fit) -> gpd.GeoSeries:
    """Return the polygons, or the convex hull of other shapes."""
    shapes = fit.data.space.project(
        fit.data.layer.geometry[~np.isnan(fit.data.coords[:, 0])].dropna()
    )
    if (shapely.get_dimensions(shapes.array) == 2).all():
        return shapes
    return gpd.GeoSeries([shapely.multipoints(shapely.get_coordinates(shapes.array)).convex_hull])
