"""The square around the rows within which ways are looked for, and a layer cut to it."""

from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS, Transformer

from geogwen.geo import sphere
from geogwen.geo.locations import single_parts
from geogwen.geo.ways import limits

# The frame is off centre by an irrational share, so that no barrier follows a line of its grid.
_OFF_CENTRE = np.sqrt([2.0, 3.0]) / 200
_OVERHANG = 0.01  # Shapes are cut beyond the frame, so that they cross its edge.


class Frame(NamedTuple):
    """Inside it, coordinates run from 0 to 1, so that nothing depends on the map's units."""

    west: float
    south: float
    side: float

    @classmethod
    def around(cls, points: np.ndarray, in_metres: bool) -> "Frame":
        low, high = points.min(axis=0), points.max(axis=0)
        width = float((high - low).max())
        margin = min(limits.MARGIN * width, limits.WIDEST_MARGIN if in_metres else np.inf)
        side = width + 2 * margin
        west, south = ((low + high - side) / 2 + _OFF_CENTRE * side).tolist()
        return cls(west, south, side)

    def inward(self, points: np.ndarray) -> np.ndarray:
        return (points - (self.west, self.south)) / self.side

    def outward(self, points: np.ndarray) -> np.ndarray:
        return points * self.side + (self.west, self.south)

    @property
    def box(self) -> np.ndarray:
        """West, south, east and north, a little beyond the frame."""
        return self.outward(np.outer([-_OVERHANG, 1 + _OVERHANG], [1, 1])).ravel()

    def on_globe(self, points: np.ndarray) -> np.ndarray:
        """Return positions (n, 3), in sides, if the map is an azimuthal equal-area one."""
        plane = self.outward(points) / sphere.EARTH_RADIUS
        directions = sphere.unflatten(plane, np.broadcast_to(np.eye(3), (len(plane), 3, 3)))
        return directions * sphere.EARTH_RADIUS / self.side

    def cut(self, layer: gpd.GeoSeries, crs: CRS | None, unit: float) -> np.ndarray:
        """Return the layer's lines and polygons in the frame, whose plane has this CRS and unit."""
        shapes = clip(layer, crs, self.box / unit)
        return np.asarray(shapely.transform(shapes, lambda xy: self.inward(xy * unit)))


def clip(layer: gpd.GeoSeries, crs: CRS | None, box: np.ndarray) -> np.ndarray:
    """Return the layer's lines and polygons in a CRS, as far as they lie in a box of that CRS."""
    shapes = np.array(layer.array)
    if layer.crs != crs:
        # A projection that suits the rows may tear the far side of a worldwide layer.
        windows = _windows(box, crs, layer.crs)
        shapes = np.concatenate([_within(shapes, window) for window in windows])
        # Straight edges bend in another projection, and need corners to bend at.
        shapes = shapely.segmentize(shapes, (windows[0][3] - windows[0][1]) / 500)
        move = Transformer.from_crs(layer.crs, crs, always_xy=True).transform
        shapes = shapely.transform(shapes, move, interleaved=False)
        shapes = shapes[np.isfinite(shapely.bounds(shapes)).all(axis=1)]
    return _within(shapes, box)


def _windows(box: np.ndarray, crs: CRS | None, other: CRS) -> list[np.ndarray]:
    """Return boxes in another CRS that cover this one, however its longitudes are counted."""
    west, south, east, north = box
    move = Transformer.from_crs(crs, other, always_xy=True)
    bounds = move.transform_bounds(west, south, east, north, densify_pts=101)
    found = np.where(np.isfinite(bounds), bounds, [-1e8, -1e8, 1e8, 1e8])
    if not other.is_geographic:
        return [found]
    turn = np.round(2 * np.pi / other.axis_info[0].unit_conversion_factor)
    found[2] += turn * (found[2] < found[0])
    return [found + np.array([shift, 0, shift, 0]) for shift in (0, -turn, turn)]


def _within(shapes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Return the valid lines and polygons that a box cuts from these."""
    window = shapely.box(*box)
    shapes = shapes[shapely.intersects(window, shapely.envelope(shapes))]
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure")
    crossing = ~shapely.covers(window, shapely.envelope(shapes))
    shapes[crossing] = shapely.intersection(shapes[crossing], window)
    parts = single_parts(shapes)[0]
    return parts[shapely.get_dimensions(parts) > 0]
