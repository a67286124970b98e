"""A band on another grid.

GDAL's warper never sees the file itself, in which it takes a cell for no-data only if all bands
are, and knows one range of longitudes. It gets a virtual raster: the one band, unpacked, with NaN
for no-data, and with its columns where the other grid has those longitudes.
"""

from contextlib import ExitStack
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from pyproj import Transformer

from geogwen.export.bands import Band
from geogwen.export.counts import SharedCounts
from geogwen.export.grid import Grid, Reader, gdal
from geogwen.export.uneven import EVEN, interpolated

_FLAT = 'LOCAL_CS["flat",UNIT["metre",1]]'  # GDAL resamples only between grids that have a CRS.


def resampled(band: Band, grid: Grid, method: str, files: ExitStack) -> Reader:
    """Return a reader of the band on the grid, by "bilinear", "nearest" or "sum"."""
    if band.spacing is EVEN:
        return _reader(band, grid, method, files, masked=True)
    raster = files.enter_context(gdal().open(band.address))  # GDAL's warper needs even cells.
    if method == "sum":
        return SharedCounts(raster, band.grid, grid, band.spacing).read
    return interpolated(raster, band.grid, band.spacing, grid, method)


def footprint(band: Band, grid: Grid, files: ExitStack) -> Reader:
    """Return a reader that gives 1 where a cell's centre is in the raster, on no-data or not."""
    return _reader(band._replace(scale=0, offset=1), grid, "nearest", files, masked=False)


def _reader(band: Band, grid: Grid, method: str, files: ExitStack, masked: bool) -> Reader:
    source, corners = band.grid, [(0, 0)]
    if source.in_degrees and source != grid:
        west, east = _longitudes(grid, source)
        middle = (west + east) / 2
        meridian = middle if west < -180 or east > 180 else 0
        # Interpolation needs cells beyond the seam, and a sum must meet none twice.
        source, corners = _wrapped(_near(source, middle), meridian, 0 if method == "sum" else 2)
        if meridian and source.crs != grid.crs and method != "sum":
            wrapping = f"{source.crs.to_proj4()} +lon_wrap={meridian}"
            source = source._replace(crs=gdal("crs").CRS.from_proj4(wrapping))
    document = _virtual_raster(band, source, corners, masked)
    raster = files.enter_context(files.enter_context(gdal().MemoryFile(document, ext="vrt")).open())
    if source.upright() != source:  # GDAL would take the turn for a change of scale, and blur.
        source = source.upright()
        raster = files.enter_context(_warped(raster, source, "nearest"))
    if source != grid and method == "sum":
        return SharedCounts(raster, source, grid).read
    if source != grid:
        raster = files.enter_context(_warped(raster, grid, method))
    return lambda window: raster.read(1, window=window)


def _longitudes(grid: Grid, source: Grid) -> tuple[float, float]:
    """Return the grid's western and eastern edge. Across the date line, the east is over 180."""
    x, y = grid.corners
    west, east = x.min(), x.max()
    if not grid.in_degrees or grid.has_moved_pole or source.has_moved_pole:
        to_degrees = Transformer.from_crs(grid.crs, source.crs, always_xy=True)
        west, _, east, _ = to_degrees.transform_bounds(west, y.min(), east, y.max())
        east += 360 * (east < west)
    return (float(west), float(east)) if np.isfinite([west, east]).all() else (-180, 180)


def _near(source: Grid, longitude: float) -> Grid:
    """Return the same cells, moved by whole turns. Copies of them can only move by whole cells."""
    t, shift = source.transform, 360 * round((longitude - source.centre[0]) / 360)
    return source._replace(transform=type(t)(t.a, t.b, t.c + shift, t.d, t.e, t.f))


def _wrapped(source: Grid, meridian: float, spare: int) -> tuple[Grid, list[tuple[int, int]]]:
    """Return the source's cells within 180° of the meridian, and where each copy of it starts."""
    if not (turn := source.upright().turn):  # It is rotated, so it can only move as a whole.
        return source, [(0, 0)]
    t, length = source.transform, source.upright().width
    edge = round((meridian - t.c) / (t.a or t.b) - turn / 2)
    first, end = edge - spare, edge + turn + spare
    starts = [start for start in (-turn, turn, 0) if first - length < start < end]
    first, end = max(first, min(starts)), min(end, max(starts) + length)
    if t.a:
        return source.part(((0, source.height), (first, end))), [(0, at - first) for at in starts]
    return source.part(((first, end), (0, source.width))), [(at - first, 0) for at in starts]


def _virtual_raster(band: Band, grid: Grid, corners: list[tuple[int, int]], masked: bool) -> bytes:
    def add(parent: Element, **children: object) -> None:
        for tag, value in children.items():
            SubElement(parent, tag).text = str(value)

    root = Element("VRTDataset", rasterXSize=str(grid.width), rasterYSize=str(grid.height))
    transform = ", ".join(map(str, grid.transform.to_gdal()))
    add(root, SRS=grid.crs.to_wkt() if grid.crs else _FLAT, GeoTransform=transform)
    values = SubElement(root, "VRTRasterBand", dataType="Float64", band="1")
    add(values, NoDataValue="nan")
    size = {"xSize": str(band.grid.width), "ySize": str(band.grid.height)}
    for row, column in corners:
        copy = SubElement(values, "ComplexSource")
        add(copy, SourceFilename=band.address, SourceBand=band.number, UseMaskBand=masked)
        add(copy, ScaleRatio=band.scale, ScaleOffset=band.offset)
        SubElement(copy, "SrcRect", size, xOff="0", yOff="0")
        SubElement(copy, "DstRect", size, xOff=str(column), yOff=str(row))
    return bytes(tostring(root, encoding="utf-8"))


def _warped(raster: Any, grid: Grid, method: str) -> Any:
    return gdal("vrt").WarpedVRT(
        raster,
        **grid._replace(crs=grid.crs or _FLAT)._asdict(),
        resampling=gdal("enums").Resampling[method],
        tolerance=1e-3,  # in cells
    )
