"""Where a raster's cells lie."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS, Transformer

from geogwen.errors import require

Window = tuple[tuple[int, int], tuple[int, int]]  # the first and the end row; the same of columns
Reader = Callable[[Window], np.ndarray]


def gdal(part: str = "") -> Any:
    """Return rasterio, or one of its modules."""
    return require(f"rasterio.{part}".rstrip("."), "raster", "Work with rasters")


class Grid(NamedTuple):
    crs: Any
    transform: Any  # from a cell's column and row to its coordinates
    width: int
    height: int

    def position(self, row: Any, column: Any) -> tuple[Any, Any]:
        t = self.transform
        return t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row

    @property
    def centre(self) -> tuple[float, float]:
        return self.position(self.height / 2, self.width / 2)

    @property
    def corners(self) -> tuple[np.ndarray, np.ndarray]:
        return self.position(*np.meshgrid([0, self.height], [0, self.width]))

    @property
    def in_degrees(self) -> bool:
        geographic = self.crs and self.crs.is_geographic
        return bool(geographic and np.isclose(self.crs.units_factor[1], np.radians(1)))

    @property
    def has_moved_pole(self) -> bool:
        return self.in_degrees and CRS(self.crs).is_derived

    @property
    def turn(self) -> int:
        """The cells in 360° of longitude, or 0 if the rows do not follow parallels."""
        t = self.transform
        return round(360 / abs(t.a)) if self.in_degrees and t.b == t.d == 0 else 0

    def part(self, window: Window) -> "Grid":
        """Return the grid of a window, which may reach beyond this one."""
        (top, bottom), (left, right) = window
        t, (x, y) = self.transform, self.position(top, left)
        return Grid(self.crs, type(t)(t.a, t.b, x, t.d, t.e, y), right - left, bottom - top)

    def upright(self) -> "Grid":
        """Return the same cells with north up, if each row follows a meridian."""
        t = self.transform
        if t.a or t.e:
            return self
        x, y = self.corners
        transform = type(t)(abs(t.b), 0, x.min(), 0, -abs(t.d), y.max())
        return Grid(self.crs, transform, self.height, self.width)


def cell_mapping(source: Grid, target: Grid) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return the function from rows and columns of one grid to those of another."""
    same = source.crs == target.crs
    change = None if same else Transformer.from_crs(source.crs, target.crs, always_xy=True)
    meridian, t = target.centre[0], ~target.transform

    def mapped(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        x, y = source.position(row, column)
        x, y = change.transform(x, y) if change else (x, y)
        with np.errstate(invalid="ignore"):
            x = x - 360 * np.rint((x - meridian) / 360) if target.in_degrees else x
            return np.array([t.f + t.d * x + t.e * y, t.c + t.a * x + t.b * y])

    return mapped
