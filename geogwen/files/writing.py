"""Writing a layer in any format, with nothing lost in silence."""

import csv
import re
import warnings
import zipfile
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geogwen.errors import GeogwenWarning, InputError, require, warn
from geogwen.files import geopackage, shapefile
from geogwen.files.drivers import DRIVERS, Written, field_columns, write_geopackage, write_with_gdal
from geogwen.files.fields import plain_layer, refuse_repeated_names
from geogwen.files.safely import check_path, followed, refuse_existing, staged
from geogwen.files.scratch import copy, scratch_folder
from geogwen.files.vector import GDAL_ERRORS
from geogwen.prepare.columns import is_text

ENDINGS = (".shp", ".zip", *DRIVERS, ".parquet", ".geoparquet", ".csv")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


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
            return write_geopackage(layer, folder / "draft.gpkg", [real.stem, target.stem])
    companions = {".shp": shapefile.existing_parts, ".gpkg": geopackage.journals}
    with staged(target, companions[ending](real) if ending in companions else []) as draft:
        if ending == ".csv":
            write_csv(layer.to_wkt(rounding_precision=-1), draft)
            return Written(field_columns(layer))
        if ending in (".shp", ".zip"):
            _write_shapefile(layer, draft)
            return Written(shapefile.field_names(field_columns(layer)))
        return write_with_gdal(layer, draft, real)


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


def defused(value: Any) -> Any:
    """Return a cell, with an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return "'" + value if risky else value


def refuse_control_characters(texts: Iterable[Any], file: str) -> None:
    """XML has no way to hold most of them."""
    if odd := [text for text in texts if isinstance(text, str) and _NOT_XML.search(text)]:
        raise InputError(f"{file} cannot name {odd[0]!r}: rename it without control characters.")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a CSV file in which text that a spreadsheet would run as a formula stays text."""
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
