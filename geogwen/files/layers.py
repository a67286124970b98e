"""Reading any layer or table into a GeoDataFrame."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geogwen.errors import InputError, warn
from geogwen.files.cells import is_codes
from geogwen.files.hints import Hints
from geogwen.files.join import join_table, key_names
from geogwen.files.opening import has_sheet, open_source
from geogwen.files.shapes import make_geometry
from geogwen.files.text import check_encoding
from geogwen.geo.space import as_crs
from geogwen.prepare.columns import fold, is_text
from geogwen.prepare.no_data import ARCGIS_NULL, has_code, is_float32_limit, limit_remark
from geogwen.prepare.options import check_location
from geogwen.prepare.spelling import Spelling

# How a GeoPackage, and any export from one, says that a layer has no CRS.
_UNDEFINED = re.compile(r"undefined[ _](?:geographic|cartesian|srs)", re.IGNORECASE)


def read(
    source: pd.DataFrame | str | PathLike[str],
    *,
    layer: str | None = None,
    crs: Any = None,
    location: Sequence[str] | None = None,
    join: pd.DataFrame | str | PathLike[str] | None = None,
    on: str | None = None,
    na: Iterable[float | str] | float | str = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> gpd.GeoDataFrame:
    """Read a GIS file or a table as a GeoDataFrame that is ready for `geogwen.fit`.

    Parameters
    ----------
    source : path or DataFrame
        A shapefile, GeoPackage, GeoJSON, FlatGeobuf, File Geodatabase, MapInfo, GeoParquet, CSV
        or Excel file, also zipped or gzipped.
    layer : str, optional
        The layer or sheet, in a file that has several.
    crs : optional
        The CRS of data that has none.
    location : two str, optional
        A table's columns of coordinates, the east-west one first. Columns named longitude and
        latitude, or one of WKT or WKB, are found without it.
    join : path or DataFrame, optional
        A table to attach. To choose a sheet or layer, add it to the path: ``"book.xlsx/Data"``.
    on : str, optional
        The key column for `join`. If the names differ, give ``"layer's=table's"``.
    na : list, optional
        Values that mean "missing", such as -9999.
    encoding : str, optional
        The encoding of a text table or shapefile that does not declare one.
    decimal : {".", ","}, optional
        The decimal mark, where numbers written as text leave it open.

    Returns
    -------
    geopandas.GeoDataFrame
        Every row of the source, in order.
    """
    return read_source(source, layer, crs, location, join, on, na, encoding, decimal, to_fit=False)


def read_source(
    source: Any,
    layer: str | None,
    crs: Any,
    location: Sequence[str] | None,
    join: Any,
    on: str | None,
    na: Any,
    encoding: str | None,
    decimal: str | None,
    to_fit: bool,
) -> gpd.GeoDataFrame:
    if (join is None) != (on is None):
        raise InputError("To attach a table, give both join= (the table) and on= (the key column).")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} must be "." or ",".')
    check_encoding(encoding)
    codes = [na] if isinstance(na, str) or not isinstance(na, Iterable) else na
    layer = layer if layer is None else str(layer)
    hints = Hints(layer, encoding, decimal, tuple(map(str, codes)), to_fit=to_fit)
    where = "centroid" if location is None else check_location(location)
    if join is None or on is None:
        return _with_geometry(_cleaned(open_source(source, hints), hints), crs, where)
    layer_key, table_key = key_names(on)
    names_sheet = has_sheet(join, hints.layer)
    hints = replace(hints, shared=not any(isinstance(one, pd.DataFrame) for one in (source, join)))
    ours = replace(hints, key=layer_key, spare_layer=names_sheet)
    theirs = replace(
        hints,
        key=table_key,
        to_fit=False,
        layer=hints.layer if names_sheet and not has_sheet(source, hints.layer) else None,
        joined=None if isinstance(join, pd.DataFrame) else str(join),
    )
    frame = _with_geometry(_cleaned(open_source(source, ours), ours), crs, where)
    return join_table(frame, _cleaned(open_source(join, theirs), theirs), on)


def as_layer(
    data: Any, *, crs: Any, location: str | list[str], to_fit: bool = True
) -> gpd.GeoDataFrame:
    """Return a copy of the data with a geometry. A CRS beside two columns describes only them."""
    if isinstance(data, gpd.GeoSeries):
        data = gpd.GeoDataFrame(geometry=data)
    frame = open_source(data, Hints(to_fit=to_fit))
    if not isinstance(data, pd.DataFrame):
        frame = _cleaned(frame, Hints())
    if not isinstance(location, str) and _has_geometry(frame) and frame.crs is not None:
        crs = None
    return _with_geometry(frame, crs, location)


def as_places(data: Any, location: str | list[str], column_crs: str | None) -> gpd.GeoDataFrame:
    """Return places to predict at. A plain table's coordinates are taken as the fit's were."""
    frame = data if isinstance(data, gpd.GeoSeries) else open_source(data, Hints())
    plain = isinstance(frame, pd.DataFrame) and not _has_geometry(frame)
    return as_layer(frame, crs=column_crs if plain else None, location=location, to_fit=False)


def _has_geometry(frame: pd.DataFrame) -> bool:
    return isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame.columns


def _cleaned(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Turn null markers into missing values, and settle a declared decimal mark."""
    codes = _as_numbers(pd.Series(hints.na, dtype=object))
    codes = codes[~np.isnan(codes)]
    for position, (name, column) in enumerate(frame.items()):
        cleaned = column
        if hints.na and (is_text(column) or isinstance(column.dtype, pd.CategoricalDtype)):
            texts = column.astype(object).map(lambda value: str(value).strip())
            cleaned = column.mask(
                texts.isin(hints.na).to_numpy() | np.isin(_as_numbers(texts), codes)
            )
        if hints.decimal and is_text(column) and fold(name) != fold(hints.key):
            cleaned = _with_decimal(cleaned, hints.decimal)
        if cleaned.dtype.kind in "iuf":
            cleaned = _without_codes(cleaned, codes)
        if cleaned is not column:
            frame.isetitem(position, cleaned)
    return frame


def _as_numbers(texts: pd.Series) -> np.ndarray:
    return pd.to_numeric(texts, errors="coerce").to_numpy(float, na_value=np.nan)


def _with_decimal(column: pd.Series, decimal: str) -> pd.Series:
    spelling = Spelling(column)
    if decimal not in spelling.marks() or not any(map(spelling.contains, ".,")):
        return column
    if decimal == "." and is_codes(spelling, None):
        return column
    numbers = pd.Series(spelling.numbers(decimal), column.index, name=column.name)
    for remark in spelling.remarks:
        warn(remark)
    return numbers


def _without_codes(column: pd.Series, codes: np.ndarray) -> pd.Series:
    values, whole = column.to_numpy(float, na_value=np.nan), column.dtype.kind != "f"
    declared = np.isin(values, codes) if whole else has_code(values, codes)
    limit = is_float32_limit(values)
    if limit.any() and not is_float32_limit(codes).any():
        warn(limit_remark(column, values))
    missing = declared | limit | (values < ARCGIS_NULL)
    if not missing.any():
        return column
    if whole:  # As floats, long IDs would be rounded.
        column = column.astype("UInt64" if column.max() >= 2**63 else "Int64")
    return column.mask(missing)


def _with_geometry(frame: pd.DataFrame, crs: Any, location: str | list[str]) -> gpd.GeoDataFrame:
    if not _has_geometry(frame):
        frame = make_geometry(pd.DataFrame(frame), location)
    if frame.crs is not None and _UNDEFINED.search(frame.crs.name):
        frame = frame.set_crs(None, allow_override=True)
    if crs is None:
        return frame
    if frame.crs is not None and not frame.crs.equals(as_crs(crs), ignore_axis_order=True):
        raise InputError(
            f"crs= is for data that has no CRS, and this layer is in {frame.crs.name}. Leave it "
            "out. If the layer's CRS is wrong, use layer.set_crs(..., allow_override=True)."
        )
    return frame if frame.crs else frame.set_crs(as_crs(crs))
