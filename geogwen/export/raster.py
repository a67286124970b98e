"""Coefficient surfaces as a GeoTIFF."""

import itertools
import math
from os import PathLike

import geopandas as gpd
import numpy as np
import shapely

from geogwen.errors import InputError, require
from geogwen.files.safely import check_path, staged
from geogwen.fitting.outcome import Fit
from geogwen.fitting.prediction import estimate_at, refuse_jackknife
from geogwen.geo.units import format_length, need_crs, parse_length

MAX_CELLS = 250_000_000
_BLOCK = 1024


def write_raster(
    fit: Fit, path: str | PathLike[str], cell_size: float | str, overwrite: bool
) -> None:
    target = check_path(path, overwrite, (".tif", ".tiff"))
    refuse_jackknife(fit, "between them")
    space, size = fit.data.space, _cell_size(fit, cell_size)
    area = _study_area(fit)
    west, south, east, north = area.total_bounds
    cells = max((east - west) / size, 1) * max((north - south) / size, 1)
    if cells > MAX_CELLS:
        fitting = math.sqrt((east - west) * (north - south) / 1e6) * space.unit
        raise InputError(
            f"cell_size={cell_size!r} makes {cells:.3g} cells, and the limit is {MAX_CELLS:,}. "
            f"About {format_length(float(f'{fitting:.2g}'), space.in_metres)} makes a million."
        )
    width, height = math.ceil((east - west) / size), math.ceil((north - south) / size)
    rasterio = require("rasterio", "raster", "Writing a raster")
    features = require("rasterio.features", "raster", "Writing a raster")
    profile = {
        "driver": "GTiff",
        "width": max(width, 1),
        "height": max(height, 1),
        "count": len(fit.names),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": space.plane,
        "transform": rasterio.Affine(size, 0, west, 0, -size, north),
        "tiled": True,
        "compress": "deflate",
        "BIGTIFF": "IF_SAFER",
    }
    stale = [target.with_name(target.name + ending) for ending in (".aux.xml", ".ovr", ".msk")]
    runner, filled = fit.runner(), 0
    blocks = list(itertools.product(range(0, height, _BLOCK), range(0, width, _BLOCK)))
    with staged(target, stale) as draft, rasterio.open(draft, "w", **profile) as raster:
        raster.descriptions = [f"b_{name}" for name in fit.names]
        for top, left in runner.each("Writing the raster", blocks):
            shape = min(_BLOCK, height - top), min(_BLOCK, width - left)
            x0, y0 = west + left * size, north - top * size
            box = shapely.box(x0, y0 - shape[0] * size, x0 + shape[1] * size, y0)
            shapes = area.iloc[area.sindex.query(box)]
            bands = np.full((len(fit.names), *shape), np.nan, np.float32)
            if len(shapes):
                corner = rasterio.Affine(size, 0, x0, 0, -size, y0)
                row, column = np.nonzero(features.geometry_mask(shapes, shape, corner, invert=True))
                x, y = x0 + (column + 0.5) * size, y0 - (row + 0.5) * size
                coords = space.locate(gpd.GeoSeries.from_xy(x, y, crs=space.crs), "centroid")
                found = estimate_at(fit, coords, np.zeros((len(x), len(fit.names) - 1)), runner)
                bands[:, row, column], filled = found.coefficients.T, filled + len(x)
            raster.write(bands, window=((top, top + shape[0]), (left, left + shape[1])))
        if not filled:
            raise InputError(f"cell_size={cell_size!r} is so large that no cell is in the area.")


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
