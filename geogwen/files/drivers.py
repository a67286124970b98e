"""The formats that GDAL writes whole: GeoPackage, File Geodatabase, FlatGeobuf and GeoJSON."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geogwen.errors import InputError, warn
from geogwen.files import geopackage
from geogwen.files.fields import is_dates
from geogwen.files.scratch import copy, is_plain, scratch_folder
from geogwen.files.vector import GDAL_ERRORS
from geogwen.prepare.columns import fold, unique_name

DRIVERS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".fgb": "FlatGeobuf",
    ".gdb": "OpenFileGDB",
}
_UTC = 100  # GDAL's code for that zone


class Written(NamedTuple):
    """What a format made of a layer."""

    fields: list[str]  # in the order of the columns, without the geometry
    name: str = ""  # of the layer, in a file that can hold several
    shared: bool = False  # the file has other layers of shapes


def field_columns(layer: gpd.GeoDataFrame) -> list[str]:
    return [str(name) for name in layer.columns if name != layer.active_geometry_name]


def write_with_gdal(layer: gpd.GeoDataFrame, draft: Path, existing: Path) -> Written:
    ending, written = draft.suffix.lower(), Written(field_columns(layer))
    direct = is_plain(draft) and draft.suffix == ending
    with nullcontext(draft.parent) if direct else scratch_folder() as folder:
        path = draft.absolute() if direct else folder / f"layer{ending}"
        if ending == ".gpkg":
            written = write_geopackage(layer, path, [draft.stem])
        elif ending == ".gdb":
            written = _write_geodatabase(layer, path, draft.stem, existing)
        elif ending == ".fgb":  # Its index would reorder the rows, and refuse missing shapes.
            _write_to(path, layer, draft.stem, layer_options={"SPATIAL_INDEX": "NO"})
        else:
            _write_to(path, _for_geojson(layer), draft.stem)
        if not direct:
            copy(path, draft)
    return written


def _write_to(path: Path, layer: gpd.GeoDataFrame, name: str, **options: Any) -> None:
    options = {"promote_to_multi": False} | options
    pyogrio.write_dataframe(layer, path, layer=name, driver=DRIVERS[path.suffix], **options)


def _own_fields(layer: gpd.GeoDataFrame, row_id: str, geometry: str) -> dict[str, str]:
    """GDAL takes a column named like its own row ID or geometry for that, and drops it."""
    taken = set(map(fold, layer.columns))
    return {"FID": unique_name(row_id, taken), "GEOMETRY_NAME": unique_name(geometry, taken)}


def write_geopackage(layer: gpd.GeoDataFrame, path: Path, names: list[str]) -> Written:
    own, name = _own_fields(layer, "fid", "geom"), geopackage.layer_name(path, names)
    own["DATETIME_PRECISION"] = "MILLISECOND"
    options = {"layer_options": own, "dataset_options": {"VERSION": "1.2"}}
    if any(is_dates(column) for _, column in layer.items()):
        _write_with_dates(path, layer, name, options)
    else:
        _write_to(path, layer, name, **options)
    return _inspect(path, name)


def _write_with_dates(path: Path, layer: gpd.GeoDataFrame, name: str, options: dict) -> None:
    """Only from arrays does pyogrio make fields of dates. A few rows show its other choices."""
    kinds = pd.DataFrame({"type": layer.geom_type, "z": layer.has_z})
    _write_to(path, layer[~kinds.duplicated().to_numpy()], name, **options)
    info = pyogrio.read_info(path, layer=name)
    fields, arrays, zones = field_columns(layer), [], {}
    for field, kind in zip(fields, info["dtypes"], strict=True):
        column = layer[field]
        if is_dates(column):
            arrays.append(column.to_numpy().astype("M8[D]"))
        elif column.dtype.kind == "M":
            arrays.append(column.dt.tz_localize(None).to_numpy().astype("M8[ms]"))
            zones[field] = np.full(len(layer), _UTC)
        else:
            arrays.append(column.to_numpy(kind, na_value=None if kind == "object" else 0))
    pyogrio.raw.write(
        path,
        layer.geometry.to_wkb().to_numpy(),
        arrays,
        fields,
        field_mask=[layer[field].isna().to_numpy() for field in fields],
        layer=name,
        geometry_type=info["geometry_type"],
        crs=info["crs"],
        promote_to_multi=False,
        gdal_tz_offsets=zones,
        **options,
    )


def _write_geodatabase(layer: gpd.GeoDataFrame, path: Path, name: str, existing: Path) -> Written:
    own = _own_fields(layer, "OBJECTID", "SHAPE")
    if any(column.dtype.kind == "i" and column.dtype.itemsize > 4 for _, column in layer.items()):
        own["TARGET_ARCGIS_VERSION"] = "ARCGIS_PRO_3_2_OR_LATER"
    name = _laundered(layer, name)
    if existing.exists():
        copy(existing, path)
        try:
            names = {fold(other): other for other, _ in pyogrio.list_layers(path)}
        except GDAL_ERRORS:
            raise geopackage.cannot_keep_layers(existing) from None
        name = names.get(fold(name), name)
    _write_to(path, layer, name, layer_options=own, promote_to_multi=layer.geom_type.nunique() > 1)
    return _inspect(path, name)


def _inspect(path: Path, name: str) -> Written:
    shared = any(kind and other != name for other, kind in pyogrio.list_layers(path))
    return Written(list(pyogrio.read_info(path, layer=name)["fields"]), name, shared)


def _laundered(layer: gpd.GeoDataFrame, name: str) -> str:
    """Return what a geodatabase makes of a name. Only under that is an old layer replaced."""
    with scratch_folder() as folder, warnings.catch_warnings(action="ignore"):
        empty = layer[[layer.active_geometry_name]].iloc[:0]
        _write_to(folder / "trial.gdb", empty, name, geometry_type="Point")
        return str(pyogrio.list_layers(folder / "trial.gdb")[0, 0])


def _for_geojson(layer: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    if layer.crs is None:
        warn("GeoJSON cannot say that a layer has no CRS, so readers will take it for degrees.")
    elif layer.crs.is_engineering:
        raise InputError(
            f"GeoJSON cannot hold a local CRS such as {layer.crs.name}, which has no longitude and "
            "latitude. Write a GeoPackage (.gpkg) instead."
        )
    elif layer.crs.to_epsg(100) is None:
        warn("GeoJSON cannot name this CRS, so the shapes are in longitude and latitude.")
        return layer.to_crs(4326)
    return layer
