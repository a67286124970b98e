"""Where a raster's cells lie."""

from typing import Any, NamedTuple

import numpy as np

from geogwen.errors import require

Window = tuple[tuple[int, int], tuple[int, int]]  # the first and the end row; the same of columns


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
