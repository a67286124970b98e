"""Writing a layer in any format, with nothing lost in silence."""

import csv
import shutil
import warnings
from collections import Counter
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geogwen.errors import InputError, require, warn
from geogwen.files import shapefile
from geogwen.files.safely import check_path, refuse_existing, staged
from geogwen.prepare.columns import fold, is_text, unique_name

_DRIVERS = {
    ".gpkg": "GPKG",
    ".geojson": "GeoJSON",
    ".json": "GeoJSON",
    ".fgb": "FlatGeobuf",
    ".gdb": "OpenFileGDB",
}
ENDINGS = (".shp", ".zip", *_DRIVERS, ".parquet", ".geoparquet", ".csv")


def check_output(path: str | PathLike[str], overwrite: bool, fields: int = 0) -> Path:
    """Return the path if a layer with this many fields can be written there."""
    target = check_path(path, overwrite, ENDINGS)
    ending = target.suffix.lower()
    if ending in (".shp", ".zip"):
        shapefile.check_field_count(fields)
    if ending == ".shp" and not overwrite:
        refuse_existing(shapefile.existing_parts(target))
    if ending.endswith("parquet"):
        require("pyarrow", "parquet", "Writing GeoParquet")
    journal = target.with_name(target.name + "-wal")
    if ending == ".gpkg" and journal.exists() and journal.stat().st_size:
        raise InputError(f"{target.name} is open in another program. Close it there first.")
    return target


def write_layer(layer: gpd.GeoDataFrame, path: str | PathLike[str], overwrite: bool) -> None:
    target = check_output(path, overwrite)
    ending = target.suffix.lower()
    stale = shapefile.existing_parts(target) if ending == ".shp" else []
    try:
        with staged(target, stale) as draft, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)  # GDAL's own.
            # Shapefile values are checked after writing, which says more than GDAL's doubts.
            warnings.filterwarnings("ignore", ".*('crs' was not provided|not successfully written)")
            if ending.endswith("parquet"):
                layer.rename(columns=str).to_parquet(draft)
            elif ending == ".csv":
                write_csv(_plain(layer).to_wkt(rounding_precision=-1), draft)
            elif ending in (".shp", ".zip"):
                _write_shapefile(_plain(layer), draft)
            else:
                _write_with_gdal(_plain(layer), draft, target)
    except InputError:
        raise
    except (DataSourceError, DataLayerError, ValueError, TypeError) as error:
        raise InputError(
            f"{target.name} could not be written, and nothing was changed. A GeoPackage (.gpkg) "
            f"holds the most. The cause: {error}"
        ) from error
    for message in dict.fromkeys(str(item.message) for item in caught):
        warn(f"While writing {target.name}: {message}")


def _plain(layer: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Return the layer with a meaningful index as columns, and in types that all formats have."""
    active = str(layer.active_geometry_name)
    table = pd.DataFrame(layer).rename(columns=str)
    index = table.index
    if any(index.names) or index.dtype.kind not in "iu":
        taken = set(map(fold, table.columns))
        names = [unique_name(str(name or "index"), taken) for name in index.names]
        table = table.rename_axis(names).reset_index().set_axis(index)
    if repeated := [name for name, count in Counter(table.columns).items() if count > 1]:
        raise InputError(f"Several columns are named {repeated[0]!r}. Rename all but one of them.")
    for name, column in table.items():
        if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype == object:
            table[name] = column = column.astype(object).convert_dtypes()
        if column.dtype == "geometry" and name != active:
            table[name] = gpd.GeoSeries(column).to_wkt(rounding_precision=-1)
        elif column.dtype.kind in "biu" and not (column.astype(float).abs() >= 2**31).any():
            table[name] = column.astype("Int32" if column.hasnans else np.int32)
    return gpd.GeoDataFrame(table, geometry=active)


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
    folder = draft.parent / "parts" if zipped else draft.parent
    folder.mkdir(exist_ok=True)
    stem = draft.stem.removesuffix(".shp")
    names = shapefile.write_shapefile(layer, folder / f"{stem}.shp")
    write_csv(names, folder / (stem + shapefile.NAMES_FILE))
    if zipped:
        Path(shutil.make_archive(str(folder), "zip", folder)).rename(draft)
        shutil.rmtree(folder)


def _write_with_gdal(layer: gpd.GeoDataFrame, draft: Path, target: Path) -> None:
    driver, taken = _DRIVERS[draft.suffix.lower()], set(map(fold, layer.columns))
    options: dict[str, Any] = {"promote_to_multi": False}
    if driver in ("GPKG", "OpenFileGDB") and target.exists():
        try:
            pyogrio.list_layers(target)
        except DataSourceError:
            raise InputError(
                f"{target.name} exists but cannot be opened, so its other layers could not be "
                "kept. Delete it, or choose another name."
            ) from None
        (shutil.copytree if target.is_dir() else shutil.copy)(target, draft)
    if driver == "GPKG":
        # GDAL takes a column named like its own row ID or geometry for that, and drops it.
        own = {"FID": unique_name("fid", taken), "GEOMETRY_NAME": unique_name("geom", taken)}
        options |= {"layer_options": own, "dataset_options": {"VERSION": "1.2"}}
    elif driver == "OpenFileGDB":
        own = {"FID": unique_name("OBJECTID", taken), "GEOMETRY_NAME": unique_name("SHAPE", taken)}
        if len(layer.select_dtypes("int64").columns):
            own["TARGET_ARCGIS_VERSION"] = "ARCGIS_PRO_3_2_OR_LATER"
        options = {"layer_options": own, "promote_to_multi": layer.geom_type.nunique() > 1}
    elif driver == "FlatGeobuf":  # Its index would reorder the rows, and refuse missing shapes.
        options["layer_options"] = {"SPATIAL_INDEX": "NO"}
    elif layer.crs is None:
        warn("GeoJSON cannot say that a layer has no CRS, so readers will take it for degrees.")
    elif layer.crs.is_engineering:
        raise InputError(
            f"GeoJSON cannot hold a local CRS such as {layer.crs.name}, which has no longitude and "
            "latitude. Write a GeoPackage (.gpkg) instead."
        )
    elif layer.crs.to_epsg(100) is None:
        warn("GeoJSON cannot name this CRS, so the shapes are in longitude and latitude.")
        layer = layer.to_crs(4326)
    pyogrio.write_dataframe(layer, draft, layer=draft.stem, driver=driver, **options)
