"""A band that xarray reads, as a temporary GeoTIFF that GDAL can resample like any other.

Only the tiles that the output's grid reaches are read and written, a few at a time.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

from geogwen.errors import InputError
from geogwen.export.axes import Layout
from geogwen.export.bands import Band
from geogwen.export.decoding import Values
from geogwen.export.grid import Grid, Window, cell_mapping, gdal

_TILE = 256
_TILES_AT_ONCE = 16
_REACH = 2  # cells of the output. Resampling looks no further beyond its edge.


def copied(band: Band, grid: Grid, files: ExitStack) -> Band:
    """Return the band as one that GDAL can open, with all cells that the grid needs."""
    if band.array is None:
        return band
    values, layout = band.array
    folder = files.enter_context(TemporaryDirectory(prefix="geogwen-"))
    address, kind = os.path.join(folder, "band.tif"), np.result_type(values.variable.dtype, "f4")
    # The band's grid says where the cells lie, so the file needs no CRS and any transform.
    profile = band.grid._replace(crs=None, transform=gdal().Affine.scale(2))._asdict()
    profile |= {"tiled": True, "blockxsize": _TILE, "blockysize": _TILE, "sparse_ok": True}
    with gdal().open(address, "w", "GTiff", count=1, dtype=kind, nodata=np.nan, **profile) as copy:
        for window in _windows(_needed_tiles(band, grid), band.grid):
            copy.write(_read(values, layout, window).astype(kind), 1, window=window)
    values.report()
    return band._replace(address=address, scale=1, offset=0, array=None)


def _needed_tiles(band: Band, grid: Grid) -> np.ndarray:
    """Return which tiles meet the grid: they lie within it, or its outline runs through them."""
    source = band.grid
    wider = grid.part(((-_REACH, grid.height + _REACH), (-_REACH, grid.width + _REACH)))
    starts = (np.arange(0.5, count, _TILE) for count in (source.height, source.width))
    corners = np.meshgrid(*band.spacing.to_even(*starts), indexing="ij")
    needed = _within(wider, *cell_mapping(source, wider)(*corners))
    down, across = np.arange(grid.height + 1.0), np.arange(grid.width + 1.0)
    for side in [(down, across[[0, -1], None]), (down[[0, -1], None], across)]:
        row, column = band.spacing.to_own(*cell_mapping(grid, source)(*np.broadcast_arrays(*side)))
        known = np.isfinite(row) & np.isfinite(column)
        # An outline that passes just outside the band still draws on its outer cells.
        row, column = row[known].clip(0, source.height - 1), column[known].clip(0, source.width - 1)
        needed[row.astype(int) // _TILE, column.astype(int) // _TILE] = True
    return ndimage.maximum_filter(needed, 3, mode=["nearest", "wrap" if source.turn else "nearest"])


def _within(grid: Grid, row: np.ndarray, column: np.ndarray) -> np.ndarray:
    return (row >= 0) & (row <= grid.height) & (column >= 0) & (column <= grid.width)


def _windows(needed: np.ndarray, grid: Grid) -> Iterator[Window]:
    """Yield runs of tiles, because a compressed file is slow to read in many small pieces."""
    for row, tiles in enumerate(needed):
        rows = row * _TILE, min((row + 1) * _TILE, grid.height)
        for (run,) in ndimage.find_objects(ndimage.label(tiles)[0]):
            for first in range(run.start, run.stop, _TILES_AT_ONCE):
                end = min(first + _TILES_AT_ONCE, run.stop)
                yield rows, (first * _TILE, min(end * _TILE, grid.width))


def _read(values: Values, layout: Layout, window: Window) -> np.ndarray:
    wanted = [order[slice(*span)] for order, span in zip(layout.order, window, strict=True)]
    spans = [slice(at.min(), at.max() + 1) for at in wanted]
    try:
        block = values.read(dict(zip(layout.dimensions, spans, strict=True)), layout.dimensions)
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"The values of {values.label} cannot be read, so its file is damaged or gone. "
            f"Download or export it again. The reader says: {error}"
        ) from None
    return block[np.ix_(*(at - at.min() for at in wanted))]
