"""Reading any layer or table into a GeoDataFrame."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from geogwen.errors import InputError, name_rows, suggest
from geogwen.files.join import join_table
from geogwen.files.spreadsheets import EXCEL_ENDINGS, TEXT_ENDINGS, Hints, read_table
from geogwen.files.text import check_encoding
from geogwen.files.vector import read_parquet, read_with_gdal
from geogwen.geo.space import as_crs
from geogwen.prepare.columns import (
    ARCGIS_NULL,
    Spelling,
    fold,
    is_text,
    unique_name,
)
from geogwen.prepare.coordinates import EAST_NAMES, NORTH_NAMES, points_from_columns
from geogwen.prepare.options import check_location

_WKT_NAMES = ("wkt", "geometry", "geom", "the_geom", "shape")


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
        A shapefile (zipped too), GeoPackage, GeoJSON, FlatGeobuf, File Geodatabase, GeoParquet,
        CSV or Excel file.
    layer : str, optional
        The layer or sheet, in a file that has several.
    crs : optional
        The CRS of data that has none.
    location : two str, optional
        A table's columns of coordinates, the east-west one first. Columns named longitude and
        latitude, or one of WKT, are found without it.
    join : path or DataFrame, optional
        A table to attach.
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
    if (join is None) != (on is None):
        raise InputError("To attach a table, give both join= (the table) and on= (the key column).")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal={decimal!r} must be "." or ",".')
    check_encoding(encoding)
    codes = [na] if isinstance(na, str) or not isinstance(na, Iterable) else na
    hints = Hints(layer, encoding, decimal, tuple(map(str, codes)))
    where = "centroid" if location is None else check_location(location)
    frame = _with_geometry(_cleaned(_open(source, hints), hints), crs, where)
    if join is not None and on is not None:
        frame = join_table(frame, _cleaned(_open(join, replace(hints, layer=None)), hints), on)
    return frame


def as_layer(data: Any, *, crs: Any, location: str | list[str]) -> gpd.GeoDataFrame:
    """Return a copy of the data with a geometry. A CRS beside two columns describes only them."""
    if isinstance(data, gpd.GeoSeries):
        data = gpd.GeoDataFrame(geometry=data)
    frame = _open(data, Hints())
    if not isinstance(data, pd.DataFrame):
        frame = _cleaned(frame, Hints())
    if not isinstance(location, str) and _has_geometry(frame) and frame.crs is not None:
        crs = None
    return _with_geometry(frame, crs, location)


def as_places(data: Any, location: str | list[str], column_crs: str | None) -> gpd.GeoDataFrame:
    """Return places to predict at. A plain table's coordinates are taken as the fit's were."""
    frame = data if isinstance(data, gpd.GeoSeries) else _open(data, Hints())
    plain = isinstance(frame, pd.DataFrame) and not _has_geometry(frame)
    return as_layer(frame, crs=column_crs if plain else None, location=location)


def _has_geometry(frame: pd.DataFrame) -> bool:
    return isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name in frame.columns


def _open(source: Any, hints: Hints) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source.copy()
    if not isinstance(source, str | PathLike):
        raise InputError(f"The data must be a GeoDataFrame or a path, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if not path.exists():
        beside = [str(item) for item in path.parent.glob(f"*{path.suffix}")]
        hint = suggest(path, beside) if beside else "Check the folder and the name."
        raise InputError(f"There is no file {str(path)!r}. {hint}")
    ending = path.suffix.lower()
    if ending in TEXT_ENDINGS + EXCEL_ENDINGS:
        return read_table(path, hints)
    if ending == ".xls":
        raise InputError(f"{path.name} is in the old Excel format. Save it as .xlsx or CSV.")
    if ending in (".parquet", ".geoparquet"):
        return read_parquet(path)
    return read_with_gdal(path, hints)


def _cleaned(frame: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """Turn null markers into missing values, and settle a declared decimal mark."""
    numeric = pd.to_numeric(pd.Series(hints.na, dtype=object), errors="coerce").dropna()
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "iuf":
            missing = column.isin(numeric) | (column.astype(float) < ARCGIS_NULL)
            if missing.any():
                whole = column.dtype.kind != "f"
                frame.isetitem(
                    position, (column.astype("Int64") if whole else column).mask(missing)
                )
        elif is_text(column) and (hints.na or hints.decimal):
            column = column.mask(column.map(lambda value: str(value).strip()).isin(hints.na))
            spelling = Spelling(column)
            if hints.decimal in spelling.marks() and any(map(spelling.contains, ".,")):
                column = spelling.numbers(hints.decimal or ".")
            frame.isetitem(position, column)
    return frame


def _with_geometry(frame: pd.DataFrame, crs: Any, location: str | list[str]) -> gpd.GeoDataFrame:
    if not _has_geometry(frame):
        frame = _make_geometry(pd.DataFrame(frame), location)
    if crs is None:
        return frame
    if frame.crs is not None and not frame.crs.equals(as_crs(crs), ignore_axis_order=True):
        raise InputError(
            f"crs= is for data that has no CRS, and this layer is in {frame.crs.name}. Leave it "
            "out. If the layer's CRS is wrong, use layer.set_crs(..., allow_override=True)."
        )
    return frame if frame.crs else frame.set_crs(as_crs(crs))


def _make_geometry(frame: pd.DataFrame, location: str | list[str]) -> gpd.GeoDataFrame:
    names = {fold(name): name for name in frame.columns}
    wkt, east, north = (
        next((names[name] for name in known if name in names), None)
        for known in (_WKT_NAMES, EAST_NAMES, NORTH_NAMES)
    )
    if not isinstance(location, str):
        points = points_from_columns(frame, location, None)
    elif (wkt := _wkt_column(frame, wkt)) is not None:
        return gpd.GeoDataFrame(frame.assign(**{wkt: _shapes(frame[wkt])}), geometry=wkt)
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


def _wkt_column(frame: pd.DataFrame, likely: str | None) -> str | None:
    """Return a column that starts with a shape, trying the likeliest name first."""
    for name in ([likely] if likely else []) + list(frame.columns):
        first = frame[name].dropna().head(1).map(str)
        if len(first) and shapely.from_wkt(first.iloc[0], on_invalid="ignore") is not None:
            return name
    return None


def _shapes(column: pd.Series) -> Any:
    if column.dtype == "geometry":
        return column.array
    texts = column.map(str, na_action="ignore").to_numpy(object, na_value=None)
    shapes = shapely.from_wkt(texts, on_invalid="ignore")
    if (broken := pd.isna(shapes) & pd.notna(texts)).any():
        raise InputError(
            f"Column {column.name!r} is not valid WKT in {name_rows(column.index[broken])}. "
            "Spreadsheets cut long cells short: export the layer as a GeoPackage instead."
        )
    return gpd.array.from_shapely(shapes)
