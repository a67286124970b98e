"""What the user sets a map in: its extent, and boundaries to draw over it."""

from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Transformer

from geogwen.errors import InputError
from geogwen.files.side_layers import read_shapes


def read_context(given: Any, option: str, own: CRS | None) -> gpd.GeoSeries:
    """Return the single parts of a layer, a file or a shape, ready to be projected."""
    given = read_shapes(given, option, own)
    parts = np.asarray(given.array)
    # Straight edges bend in another projection, and need corners to bend at.
    length = np.ptp(shapely.total_bounds(parts).reshape(2, 2), axis=0).max()
    return gpd.GeoSeries(shapely.segmentize(parts, length / 200 or 1), crs=given.crs)


def read_extent(given: Any, own: CRS | None) -> gpd.GeoSeries:
    """Return the shapes that the map must hold, from a layer or a box in the data's own CRS."""
    if isinstance(given, list | tuple | np.ndarray):
        try:
            west, south, east, north = np.asarray(given, float)
        except (TypeError, ValueError):
            west = south = east = north = np.nan
        if own is not None and own.is_geographic and east < 0 < west:
            east += 360  # across the antimeridian
        if not (-np.inf < west < east < np.inf and -np.inf < south < north < np.inf):
            raise InputError(
                f"extent={given!r} is not a box. Give four numbers in the layer's own CRS, in the "
                "order west, south, east, north, or give a layer."
            )
        given = shapely.box(west, south, east, north)
    return read_context(given, "extent", own)


def outlines(overlay: gpd.GeoSeries, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Return an overlay's lines, as corners with NaN at each break, and its points."""
    shapes = np.asarray(overlay.array)
    kinds = shapely.get_dimensions(shapes)
    lines = np.concatenate([shapely.get_rings(shapes[kinds == 2]), shapes[kinds == 1]])
    corners, line = shapely.get_coordinates(lines, return_index=True)
    middles, points = (corners[1:] + corners[:-1]) / 2, shapely.get_coordinates(shapes[kinds == 0])
    if crs is not None and crs != overlay.crs:
        move = Transformer.from_crs(overlay.crs, crs, always_xy=True).transform
        moved = (np.column_stack(move(*xy.T)) for xy in (corners, middles, points))
        corners, middles, points = (np.where(np.isfinite(xy), xy, np.nan) for xy in moved)
    # An edge that leaves the projection at one side and returns at another would cross the map.
    astray = np.hypot(*((corners[1:] + corners[:-1]) / 2 - middles).T)
    torn = astray > 0.25 * np.hypot(*np.diff(corners, axis=0).T) + 1e-3
    breaks = np.flatnonzero(torn | (np.diff(line) != 0)) + 1
    return np.insert(corners, breaks, np.nan, axis=0), points
