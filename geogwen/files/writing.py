"""Writing a layer in any format, with nothing lost in silence."""

import csv
import warnings
import zipfile
from contextlib import nullcontext
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio

from geogwen.errors import GeogwenWarning, InputError, require, warn
from geogwen.files import geopackage, shapefile
from geogwen.files.fields import is_dates, plain_layer, refuse_repeated_names
from geogwen.files.safely import check_path, followed, refuse_existing, staged
from geogwen.files.scratch import copy, is_plain, scratch_folder
from geogwen.files.vector import GDAL_ERRORS
from geogwen.prepare.columns import fold, is_text, unique_name

_DRIVERS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".fgb": "FlatGeobuf",
    ".gdb": "OpenFileGDB",
}
ENDINGS = (".shp", ".zip", *_DRIVERS, ".parquet", ".geoparquet", ".csv")
_UTC = 100  # GDAL's code for that zone


class Written(NamedTuple):
    """What a format made of a layer."""

    fields: list[str]  # in the order of the columns, without the geometry
    name: str = ""  # of the layer, in a file that can hold several
    shared: bool = False  # the file has other layers of shapes


def check_output(path: str | PathLike[str], overwrite: bool, fields: int = 0) -> Path:
    """Return the path if a layer with this many fields can be written there."""
    target = check_path(path, overwrite, ENDINGS)
    ending = target.suffix.lower()
    if ending in (".shp", ".zip"):
        shapefile.check_field_count(fields)
    if ending == ".shp" and not overwrite:
        refuse_existing(shapefile.existing_parts(followed(target)))
    if ending.endswith("parquet"):
        require("pyarrow", "parquet", "Writing GeoParquet")
    if ending == ".gpkg":
        geopackage.check_free(followed(target))
    return target


def write_layer(layer: gpd.GeoDataFrame, path: str | PathLike[str], overwrite: bool) -> Written:
    target = check_output(path, overwrite)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's own.
            warnings.simplefilter("always", GeogwenWarning)
            # GDAL doubts any shapefile number whose 15 decimals are cut, however large it is.
            warnings.filterwarnings("ignore", ".*('crs' was not provided|not successfully written)")
            written = _write(layer, target)
    except InputError:
        raise
    except (*GDAL_ERRORS, ValueError, TypeError, OverflowError, NotImplementedError) as error:
        other = (
            "GeoParquet (.parquet)" if target.suffix.lower() == ".gpkg" else "a GeoPackage (.gpkg)"
        )
        raise InputError(
            f"{target.name} could not be written, and nothing was changed. Try {other}. The "
            f"cause: {error}"
        ) from error
    for message, kind in dict.fromkeys((str(item.message), item.category) for item in caught):
        warn(message if kind is GeogwenWarning else f"While writing {target.name}: {message}")
    return written


def _write(layer: gpd.GeoDataFrame, target: Path) -> Written:
    ending, real = target.suffix.lower(), followed(target)
    if ending.endswith("parquet"):
        with staged(target) as draft:
            _for_parquet(layer).to_parquet(draft)
        return Written(field_columns(layer))
    layer = plain_layer(layer, ".shp" if ending == ".zip" else ending, target.name)
    if ending == ".gpkg" and geopackage.holds_data(real):
        with scratch_folder() as folder, geopackage.revised(real, folder / "draft.gpkg"):
            return _write_geopackage(layer, folder / "draft.gpkg", [real.stem, target.stem])
    companions = {".shp": shapefile.existing_parts, ".gpkg": geopackage.journals}
    with staged(target, companions[ending](real) if ending in companions else []) as draft:
        if ending == ".csv":
            write_csv(layer.to_wkt(rounding_precision=-1), draft)
            return Written(field_columns(layer))
        if ending in (".shp", ".zip"):
            _write_shapefile(layer, draft)
            return Written(shapefile.field_names(field_columns(layer)))
        return _write_with_gdal(layer, draft, real)


def field_columns(layer: gpd.GeoDataFrame) -> list[str]:
    return [str(name) for name in layer.columns if name != layer.active_geometry_name]


def _for_parquet(layer: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the layer with text in any column that mixes types, as one from a sheet can."""
    layer = layer.rename(columns=str)
    refuse_repeated_names(layer)
    for name, column in layer.items():
        kinds = set(map(type, column.dropna())) if column.dtype == object else set()
        if str in kinds and len(kinds) > 1:
            warn(f"Column {name!r} mixes text with other values, so all are written as text.")
            layer[name] = column.map(str, na_action="ignore")
    return layer


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which text that a spreadsheet would run as a formula stays text."""

    def defused(value: Any) -> Any:
        risky = isinstance(value, str) and (
            value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        )
        return "'" + value if risky else value

    table = pd.DataFrame(table)
    for name, column in table.items():
        if is_text(column):
            table[name] = column.astype(object).map(defused)
    # The byte-order mark tells Excel that this is UTF-8. Quotes keep a ; from starting a cell.
    table.rename(columns=defused).to_csv(
        path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC
    )


def _write_shapefile(layer: gpd.GeoDataFrame, draft: Path) -> None:
    zipped = draft.suffix.lower() == ".zip"
    stem = draft.stem.removesuffix(".shp") if zipped else draft.stem
    with scratch_folder() as folder:
        names = shapefile.write_shapefile(layer, folder / "layer.shp")
        write_csv(names, folder / f"layer{shapefile.NAMES_FILE}")
        parts = {part: part.name.removeprefix("layer") for part in sorted(folder.iterdir())}
        if zipped:
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
                for part, ending in parts.items():
                    archive.write(part, stem + ending)
            return
        for part, ending in parts.items():
            # GDAL looks for the other parts in lower case or in capitals.
            if draft.suffix.isupper() and ending != shapefile.NAMES_FILE:
                ending = ending.upper()
            copy(part, draft if ending == ".shp" else draft.with_name(stem + ending))


def _write_with_gdal(layer: gpd.GeoDataFrame, draft: Path, existing: Path) -> Written:
    ending, written = draft.suffix.lower(), Written(field_columns(layer))
    direct = is_plain(draft) and draft.suffix == ending
    with nullcontext(draft.parent) if direct else scratch_folder() as folder:
        path = draft.absolute() if direct else folder / f"layer{ending}"
        if ending == ".gpkg":
            written = _write_geopackage(layer, path, [draft.stem])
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
    pyogrio.write_dataframe(layer, path, layer=name, driver=_DRIVERS[path.suffix], **options)


def _own_fields(layer: gpd.GeoDataFrame, row_id: str, geometry: str) -> dict[str, str]:
    """GDAL takes a column named like its own row ID or geometry for that, and drops it."""
    taken = set(map(fold, layer.columns))
    return {"FID": unique_name(row_id, taken), "GEOMETRY_NAME": unique_name(geometry, taken)}


def _write_geopackage(layer: gpd.GeoDataFrame, path: Path, names: list[str]) -> Written:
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
