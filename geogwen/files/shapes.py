"""Finding a plain table's geometry: WKT, WKB, or two columns of coordinates."""

import csv
import re
import warnings
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import shapely

from geogwen.errors import InputError, name_rows
from geogwen.files.scratch import scratch_folder
from geogwen.geo.space import as_crs
from geogwen.prepare.columns import fold, unique_name
from geogwen.prepare.coordinates import EAST_NAMES, NORTH_NAMES, points_from_columns

_USUAL_NAMES = ("wkt", "geometry", "geom", "the_geom", "shape", "wkb", "wkb_geometry")
_SRID = re.compile(r"srid=(\d{1,9});", re.IGNORECASE)  # PostGIS puts it before WKT.
_HEX = re.compile(r"(?:\\x|0x)?(0[01](?:[0-9a-f]{2}){8,})", re.IGNORECASE)
_CURVE = re.compile(r"circularstring|compoundcurve|curvepolygon|multicurve|multisurface", re.I)


def make_geometry(frame: pd.DataFrame, location: str | list[str]) -> gpd.GeoDataFrame:
    names = {fold(name): name for name in frame.columns}
    east, north = (
        next((names[name] for name in known if name in names), None)
        for known in (EAST_NAMES, NORTH_NAMES)
    )
    named = east is not None and north is not None
    if not isinstance(location, str):
        points = points_from_columns(frame, location, None)
    elif (name := _shape_column(frame, binary=not named)) is not None:
        frame = frame.copy()
        frame[name] = _shapes(frame[name])
        return gpd.GeoDataFrame(frame, geometry=name)
    elif east is not None and north is not None:
        points = points_from_columns(frame, [east, north], None)
    else:
        raise InputError(
            'The table has no geometry. Name its coordinate columns with location=("x", "y") or '
            "--location x y, or attach it to polygons with geogwen.read(polygons, join=table, "
            f"on=key). Its columns are: {', '.join(map(str, frame.columns[:20]))}."
        )
    name = unique_name("geometry", set(names))
    return gpd.GeoDataFrame(frame.assign(**{name: points.array}), geometry=name)


def _shape_column(frame: pd.DataFrame, binary: bool) -> Any:
    """Return a column that starts with a shape, trying the usual names first."""
    unique = frame.columns[~frame.columns.duplicated(keep=False)]
    usual = [name for known in _USUAL_NAMES for name in unique if fold(name) == known]
    for name in [*usual, *unique]:
        for cell in map(_encoded, frame[name].dropna().head(1)):
            if (binary or isinstance(cell, str)) and _parse(np.array([cell], object))[
                0
            ] is not None:
                return name
    return None


def _encoded(cell: Any) -> str | bytes:
    """Return a cell as WKB, or else as the text that may be WKT."""
    if isinstance(cell, bytes | bytearray | memoryview):
        return bytes(cell)
    if isinstance(cell, shapely.Geometry):
        return shapely.to_wkt(cell, rounding_precision=-1)
    text = _SRID.sub("", str(cell).strip(), count=1)
    digits = _HEX.fullmatch(text)
    return bytes.fromhex(digits[1]) if digits else text


def _parse(cells: np.ndarray) -> np.ndarray:
    """Return the shapes, with None for each cell that is not one."""
    binary = np.array([isinstance(cell, bytes) for cell in cells], bool)
    curved = np.array([isinstance(cell, str) and bool(_CURVE.search(cell)) for cell in cells], bool)
    shapes = np.full(len(cells), None, object)
    try:
        with np.errstate(all="ignore"):
            shapes[binary] = shapely.from_wkb(cells[binary], on_invalid="ignore")
            straight = ~binary & ~curved
            shapes[straight] = shapely.from_wkt(cells[straight], on_invalid="ignore")
    except NotImplementedError:
        raise InputError(
            "The table's shapes have curves, which cannot be read from WKB. Export them as WKT, "
            "or as a GeoPackage."
        ) from None
    if curved.any():
        shapes[curved] = _straightened(cells[curved])
    return shapes


def _straightened(texts: np.ndarray) -> np.ndarray:
    """Shapely has no curves. GDAL turns them into short lines, as it does in any GIS file."""
    with scratch_folder() as folder, warnings.catch_warnings(action="ignore"):
        with (folder / "curves.csv").open("w", encoding="utf-8", newline="") as file:
            rows = [
                (row, " ".join(text.replace('"', "?").split())) for row, text in enumerate(texts)
            ]
            csv.writer(file).writerows([("row", "WKT"), *rows])
        options = {"columns": [], "on_invalid": "ignore", "MAX_LINE_SIZE": "-1"}
        return np.asarray(pyogrio.read_dataframe(folder / "curves.csv", **options).geometry.array)


def _shapes(column: pd.Series) -> Any:
    if column.dtype == "geometry":
        return column.array
    present = column.notna().to_numpy()
    cells = np.array([_encoded(cell) for cell in column[present]], object)
    shapes = np.full(len(column), None, object)
    shapes[present] = _parse(cells)
    if (broken := pd.isna(shapes) & present).any():
        raise InputError(
            f"Column {column.name!r} is not valid {'WKT' if isinstance(cells[0], str) else 'WKB'} "
            f"in {name_rows(column.index[broken])}. Spreadsheets cut long cells short: export the "
            "layer as a GeoPackage instead."
        )
    written = (_SRID.match(cell.strip()) for cell in column[present] if isinstance(cell, str))
    codes = {int(found[1]) for found in written if found} | set(shapely.get_srid(shapes).tolist())
    codes = {code for code in codes if code > 0}
    if len(codes) > 1:
        raise InputError(
            f"Column {column.name!r} has shapes in several CRSs: {sorted(codes)}. Transform them "
            "to one."
        )
    return gpd.array.from_shapely(shapes, crs=as_crs(codes.pop()) if codes else None)
